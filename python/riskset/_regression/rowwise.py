"""Fits that have a residual for each row, and the values that their plots are drawn against."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data.columns import Labels, holds_numbers, labels, normalised, numbers
from .._data.factors import CategoricalFactor
from .._data.grouping import Grouping
from .._data.newdata import Coder
from .._errors import DataError, name_rows, quoted
from .._model import ModelType
from .._types import Array, Floats
from .fit import RegressionFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A model's curve is drawn at up to this many times.
_TIMES = 200


class RowwiseFit(RegressionFit[ModelType]):
    _coder: Coder
    _is_smooth = False

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        raise NotImplementedError

    def _fitted_predictor(self) -> Floats:
        raise NotImplementedError

    def _raw_column(self, index: int) -> Floats:
        """A column of the design as it was given, up to rounding."""
        raise NotImplementedError

    def _mean_survival(self, groups: Grouping, times: Floats) -> Floats:
        """For each group, the mean of its subjects' predicted curves."""
        raise NotImplementedError

    @property
    def _varies_with_time(self) -> bool:
        return bool(self._coder.design.time_functions)

    def _event_rows(self) -> Array:
        """In the order of the Schoenfeld residuals: by time, then stratum, then row."""
        rows = self._sample.rows
        events = np.flatnonzero(rows.event)
        strata = 0 * events if rows.stratum is None else rows.stratum[events]
        return events[np.lexsort((strata, rows.exit[events]))]

    def _drawn_times(self) -> Floats:
        rows = self._sample.rows
        ticks = np.unique(np.append(rows.exit[rows.event], rows.exit.max()))
        spaced = np.linspace(0, len(ticks) - 1, _TIMES).astype(int)
        times: Floats = rows.times[np.unique(ticks[spaced])]
        return times

    def plot_residuals(
        self, kind: str = "martingale", against: Any = None, ax: Any = None, *, terms: Any = None
    ) -> Any:
        """Residuals with a smooth and its band. Returns the Axes, or an array of them for panels.

        `against` is "linear" for the linear predictor (the default), "time", a covariate of the
        model, or a value for each row of the data. Residuals by coefficient get a panel for each, or
        for those in `terms`.

        >>> import riskset as rs
        >>> lung = rs.datasets.load("lung")
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ sex").fit(lung)
        >>> fit.plot_residuals("martingale", lung["age"]).get_xlabel()
        'age'
        """
        from .._plots import regression

        self._sample.require_rows("This plot")
        return regression.plot_residuals(self, kind, against, ax, terms)

    def plot_observed_expected(self, by: Any, ax: Any = None, **style: Any) -> "Axes":
        """Each group's Kaplan-Meier curve beside the mean of its subjects' predicted curves.

        `by` is a covariate or stratum of the model, or a value for each row of the data.

        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> fit.plot_observed_expected("trt").get_ylabel()
        'Survival'
        """
        from .._plots import regression

        self._sample.require_rows("This plot")
        return regression.plot_observed_expected(self, by, ax, style)


def fitted_values(fit: RowwiseFit[Any], wanted: Any, keyword: str) -> tuple[str, Floats | Labels]:
    """A name, and a number or label for each fitted row."""
    if not isinstance(wanted, str):
        return _given_values(fit, wanted, keyword)
    sample, coder, design = fit._sample, fit._coder, fit._coder.design
    for term, columns in design.terms.items():
        factor = design.factors.get(term[0])
        is_named = len(term) == 1 and factor and (term[0] == wanted or factor.sources == (wanted,))
        if is_named and isinstance(factor, CategoricalFactor) and columns:
            # Each level has its own combination of the term's columns, so a generic sum tells them apart.
            weights = np.random.default_rng(0).random(len(columns))
            rows: Any = sum(w * fit._raw_column(j) for w, j in zip(weights, columns, strict=True))
            marks = pd.Series(
                weights @ np.array([design.recipes[j][0][1] for j in columns])
            ).sort_values()
            nearest = pd.Index(marks).get_indexer(pd.Index(rows), method="nearest")
            return wanted, Labels(marks.index.to_numpy(np.uint32)[nearest], factor.levels)
    if wanted in design.names:
        return wanted, fit._raw_column(design.names.index(wanted))
    if wanted in coder.retained:
        return wanted, _as_values(coder.retained[wanted], wanted)
    if wanted in sample.strata.keys.columns and sample.strata.codes is not None:
        return wanted, labels(
            pd.Series(sample.strata.keys.columns[wanted][sample.strata.codes]), wanted
        )
    if wanted == "time":
        return "Time", sample.rows.times[sample.rows.exit]
    if wanted == "linear" and not fit._varies_with_time:
        return "Linear predictor", fit._fitted_predictor()
    raise ValueError(
        f"The fit holds no `{wanted}`, only {quoted([*design.names, *sample.strata.keys.columns])}. "
        f"Give the values themselves: {keyword}=data[{wanted!r}]."
    )


def _given_values(fit: RowwiseFit[Any], values: Any, keyword: str) -> tuple[str, Floats | Labels]:
    placement = fit._sample.placement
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
