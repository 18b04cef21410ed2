"""The plots of fits that have a residual for each row, and the values that they are drawn against."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..._backends.memory.cohort import MemoryCohort
from ..._data.columns import Labels, holds_numbers, labels, normalised, numbers
from ..._data.factors import CategoricalFactor
from ..._data.grouping import Grouping, Keys
from ..._data.held import rounded
from ..._data.newdata import Coder
from ..._data.sample import Sample
from ..._errors import DataError, name_rows, quoted
from ..._results import critical_z
from ..._types import Floats
from ..curves.steps import ProductLimit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A model's curve is drawn at up to this many times.
_TIMES = 200
MAX_GROUPS = 20


class FittedRows(NamedTuple):
    """What the plots of residuals need of the rows that a regression was fitted to."""

    sample: Sample
    coder: Coder
    retained: Mapping[Hashable, pd.Series]
    # A column of the design as it was given, up to rounding.
    raw_column: Callable[[int], Floats]
    predictor: Callable[[], Floats]
    # For each group, the mean of its subjects' predicted curves at some times.
    mean_survival: Callable[[Grouping, Floats], Floats]
    is_smooth: bool
    title: str = "Survival"


class HasRows(Protocol):
    """A fit with a residual for each row. The functions below are its methods."""

    @property
    def model(self) -> Any: ...

    @property
    def coef(self) -> pd.Series: ...

    def residuals(self, kind: str = ...) -> pd.Series | pd.DataFrame: ...

    def _fitted_rows(self) -> FittedRows: ...


def plot_residuals(
    self: HasRows,
    kind: str = "martingale",
    against: Any = None,
    ax: Any = None,
    *,
    terms: Any = None,
) -> Any:
    """Residuals with a smooth and its band. Those by coefficient get a panel for each.

    Parameters
    ----------
    kind : str
        Any that `residuals` takes.
    against : str or array
        "linear" for the linear predictor (the default), "time", a covariate of the model, or a
        value for each row of the data.

    Returns
    -------
    Axes or array of Axes
        An array where there are panels.

    Examples
    --------
    >>> import riskset as rs
    >>> lung = rs.datasets.load("lung")
    >>> fit = rs.CoxPH("Surv(time, status == 2) ~ sex").fit(lung)
    >>> fit.plot_residuals("martingale", lung["age"]).get_xlabel()
    'age'
    """
    from ..._plots import regression

    fitted = self._fitted_rows()
    residuals, rows, kept = self.residuals(kind), fitted.sample.rows, fitted.sample.placement.kept
    chosen = np.arange(len(rows.exit))
    if "schoenfeld" in kind:
        # They are in order of time, then stratum, then row.
        events = np.flatnonzero(rows.event)
        strata = 0 * events if rows.stratum is None else rows.stratum[events]
        chosen = events[np.lexsort((strata, rows.exit[events]))]
    elif kept is not None:
        residuals = residuals.iloc[kept]
    if against is None:
        against = "time" if "schoenfeld" in kind or fitted.coder.design.time_functions else "linear"
    name, x = fitted_values(fitted, against, "against")
    x = labels(pd.Series(x.levels[x.codes[chosen]]), name) if isinstance(x, Labels) else x[chosen]
    weight = rows.weighted(np.ones(len(rows.exit)))[chosen]
    freq = 1.0 if rows.freq is None else rows.freq[chosen]
    points, z = regression.Points(name, x, weight, freq), critical_z(self.model.conf_level)
    return regression.plot_residuals(residuals, kind, points, self.coef, z, ax, terms)


def plot_observed_expected(self: HasRows, by: Any, ax: Any = None, **style: Any) -> "Axes":
    """Each group's Kaplan-Meier curve beside the mean of its subjects' predicted curves.

    Parameters
    ----------
    by : column or array
        A covariate or stratum of the model, or a value for each row of the data.

    Returns
    -------
    Axes
        The one that was drawn on.

    Examples
    --------
    >>> import riskset as rs
    >>> fit = rs.CoxPH("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
    >>> fit.plot_observed_expected("trt").get_ylabel()
    'Survival'
    """
    from ..._plots import regression
    from ..curves.drawing import drawing_of

    fitted = self._fitted_rows()
    name, values = fitted_values(fitted, by, "by")
    found = values if isinstance(values, Labels) else labels(pd.Series(rounded(values)), name)
    if len(found.levels) > MAX_GROUPS:
        raise DataError(
            f"`{name}` has {len(found.levels):,} values. Group them, as in by=pandas.qcut(data[...], 3)."
        )
    groups, rows = Grouping(found.codes, Keys({name: found.levels})), fitted.sample.rows
    ticks = np.unique(np.append(rows.exit[rows.event], rows.exit.max()))
    times = rows.times[np.unique(ticks[np.linspace(0, len(ticks) - 1, _TIMES).astype(int)])]
    expected = fitted.mean_survival(groups, times)
    cohort = MemoryCohort(replace(fitted.sample, groups=groups), False)
    observed = ProductLimit(
        groups.keys, "survival", "plain", self.model.conf_level, rows.times, 0.0, cohort
    )
    drawing = drawing_of(observed, "survival")
    drawn = regression.plot_observed_expected(drawing, times, expected, fitted.is_smooth, ax, style)
    drawn.set_ylabel(fitted.title)
    return drawn


def fitted_values(fit: FittedRows, wanted: Any, keyword: str) -> tuple[str, Floats | Labels]:
    """A name, and a number or label for each fitted row."""
    if not isinstance(wanted, str):
        return _given_values(fit, wanted, keyword)
    sample, design = fit.sample, fit.coder.design
    for term, columns in design.terms.items():
        factor = design.factors.get(term[0])
        is_named = len(term) == 1 and factor and (term[0] == wanted or factor.sources == (wanted,))
        if is_named and isinstance(factor, CategoricalFactor) and columns:
            # Each level has its own combination of the term's columns, so a generic sum tells them apart.
            weights = np.random.default_rng(0).random(len(columns))
            rows: Any = sum(w * fit.raw_column(j) for w, j in zip(weights, columns, strict=True))
            marks = pd.Series(
                weights @ np.array([design.recipes[j][0][1] for j in columns])
            ).sort_values()
            nearest = pd.Index(marks).get_indexer(pd.Index(rows), method="nearest")
            return wanted, Labels(marks.index.to_numpy(np.uint32)[nearest], factor.levels)
    if wanted in design.names:
        return wanted, fit.raw_column(design.names.index(wanted))
    if wanted in fit.retained:
        return wanted, _as_values(fit.retained[wanted], wanted)
    if wanted in sample.strata.keys.columns and sample.strata.codes is not None:
        return wanted, labels(
            pd.Series(sample.strata.keys.columns[wanted][sample.strata.codes]), wanted
        )
    if wanted == "time":
        return "Time", sample.rows.times[sample.rows.exit]
    if wanted == "linear" and not design.time_functions:
        return "Linear predictor", fit.predictor()
    sources = design.factors[wanted].sources if wanted in design.factors else ()
    known = [*design.names, *fit.retained, *sample.strata.keys.columns]
    raise ValueError(
        f"The fit holds no `{wanted}`{f', only {quoted(dict.fromkeys(known))}' * bool(known)}. "
        f"Give the values themselves: {keyword}=data[{next(iter(sources), wanted)!r}]."
    )


def _by_record(sample: Sample, values: Any) -> Any:
    """Where a fit is to several records of each row, they take that row's value."""
    records: Any = sample.placement.index
    if sample.source is None or not (read := sample.source.placement.index).is_unique:
        return values
    is_by_row = (
        values.index.equals(read)
        if isinstance(values, pd.Series)
        else np.shape(values) == read.shape
    )
    if not is_by_row or len(read) == len(records):
        return values
    return pd.Series(values).iloc[read.get_indexer(records.droplevel(-1))].set_axis(records)


def _given_values(fit: FittedRows, values: Any, keyword: str) -> tuple[str, Floats | Labels]:
    placement, values = fit.sample.placement, _by_record(fit.sample, values)
    if np.ndim(values) != 1 or len(values) != len(placement.index):
        raise DataError(
            f"{keyword} must have a value for each of the {len(placement.index):,} rows."
        )
    if isinstance(values, pd.Series) and not values.index.equals(placement.index):
        raise DataError(f"{keyword} is not on the index of the fitted data. Reindex it.")
    column = pd.Series(values)
    name = "Value" if column.name is None else str(column.name)
    kept = np.arange(len(column)) if placement.kept is None else placement.kept
    if (missing := column.isna().to_numpy()[kept]).any():
        where = name_rows(placement.index, kept[missing])
        raise DataError(f"{keyword} is missing in {where}. Fill it in, or fit without those rows.")
    return name, _as_values(column.iloc[kept], name)


def _as_values(column: pd.Series, name: str) -> Floats | Labels:
    column = normalised(column)
    if holds_numbers(column) and not isinstance(column.dtype, pd.CategoricalDtype):
        return numbers(column, name).astype(np.float64)
    return labels(column, name)
