"""A Cox model's baseline hazard, and the hazards that it predicts for new rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .. import _core
from .._data.design import Column, columns_on_rows
from .._data.limits import check_memory
from .._data.newdata import Coder
from .._data.sample import Clusters
from .._errors import DataError, needs_rows
from .._types import Array, Codes, Floats
from .influence import Points
from .operators import Linear, beside, diagonal, matrix, part, ranges, stacked
from .source import SPANNING, Areas, are_bounds
from .wald import Coefficients

METHODS = ("breslow", "efron", "kalbfleisch-prentice")
# For each tie method, the baseline that belongs to its model.
OWN_METHOD = {
    "breslow": "breslow",
    "efron": "efron",
    "marginal": "kalbfleisch-prentice",
    "discrete": "logistic",
}
_MOST_LOG_RISK = 600

# Given some curves, their estimates and the uncertainty of those.
ReadCurves: TypeAlias = Callable[[_core.Predicted], Sequence[Floats]]
Combine: TypeAlias = Callable[[Floats, Floats], Floats]


class Estimates(NamedTuple):
    coef: Floats
    # Its product with its transpose is the covariance.
    root: Floats
    # Turns a score residual into its influence on the coefficients, in the coordinates of `root`.
    loading: Floats
    clusters: Clusters | None = None
    # Each cluster's influence in those coordinates, where other rows than the baseline's have a part.
    loadings: Floats | None = None
    # False where only the influence is wanted, which spares a robust baseline most of its work.
    is_pointwise: bool = True

    @staticmethod
    def of(fitted: Coefficients, influence: Floats | None = None) -> "Estimates":
        """The root skips directions with no variance. `influence` is each cluster's on the coefficients."""
        scale = np.sqrt(np.abs(fitted.cov.diagonal()))[:, None]
        inverse = np.divide(1, scale, where=scale > 0, out=np.zeros_like(scale))
        variances, axes = np.linalg.eigh(inverse * fitted.cov * inverse.T)
        kept = variances > 1e-15 * len(fitted)
        lengths = np.sqrt(variances[kept])
        root, whitening = scale * axes[:, kept] * lengths, inverse * axes[:, kept] / lengths
        loadings = None if influence is None else influence @ whitening
        return Estimates(fitted.values, root, fitted.model_cov @ whitening, None, loadings)

    def take(self, parameters: list[int]) -> "Estimates":
        return self._replace(
            coef=self.coef[parameters], root=self.root[parameters], loading=self.loading[parameters]
        )


class Subjects(NamedTuple):
    """Rows to predict for. The rows of one curve are averaged, or with `intervals` form a path."""

    columns: Sequence[Column]
    stratum: Codes | None
    curve: Codes
    curves: int
    weight: Floats | None = None
    intervals: tuple[Floats, Floats] | None = None
    # To integrate a frailty out: its distribution and variance, and the standard error of the log of that.
    frailty: tuple[str, float, float] | None = None
    # Whether the rows' cumulative hazards are averaged, rather than their survival.
    is_rate: bool = False

    def take(self, rows: Array) -> "Subjects":
        """A curve that is left without rows is NaN."""
        return self._replace(
            columns=columns_on_rows(self.columns, rows),
            stratum=None if self.stratum is None else self.stratum[rows],
            curve=self.curve[rows],
            weight=None if self.weight is None else self.weight[rows],
            intervals=self.intervals and (self.intervals[0][rows], self.intervals[1][rows]),
        )


@dataclass(frozen=True)
class Varying:
    """The functions of time of `tt()` terms."""

    # For each column, the number of its function. 0 is none.
    of_column: list[int]
    # A row for each function, and a column for each event time.
    values: Floats

    def at(self, slot: int) -> Floats:
        """With the constant first."""
        return np.append(1.0, self.values[:, slot])


@dataclass(frozen=True)
class Hazards:
    """A baseline as plain arrays, with a row for each event time. docs/storage.md explains them."""

    # Followed by 1 for any offset.
    coef: Floats
    root: Floats
    centres: Floats
    bounds: Codes
    time: Floats
    increments: Floats
    means: Floats
    robust: Floats | None
    method: str
    varying: Varying | None = None

    def suits(self, coder: Coder) -> bool:
        size, design = len(self.root), coder.design
        return (
            size == len(design.names)
            and size + bool(design.offsets) <= len(self.coef) <= size + 1
            and len(self.bounds) == len(coder.strata_keys) + 1
            and (self.varying is not None)
            == (len(design.time_functions) > len(design.joint_functions))
        )

    def is_sound(self) -> bool:
        _core.Baseline.of_table(self, -np.inf)
        return are_bounds(self.bounds, self.time) and not np.isnan(self.time).any()


class Baseline:
    """As it is here, it has no rows. A backend adds them where robust errors need them."""

    def __init__(
        self,
        core: _core.Baseline,
        estimates: Estimates | Hazards,
        centres: Floats,
        method: str,
        start: float,
    ) -> None:
        self.method = method
        self.core, self.root, self.centres, self.start = core, estimates.root, centres, start
        self.coef = np.append(estimates.coef, np.ones(centres.shape[1] - len(estimates.coef)))
        # Whether `core` alone has the errors that span several times.
        self.is_complete = True
        of_column, values = core.varying()
        self.varying = Varying(of_column, np.array(values)) if values else None
        self.is_proportional = method != "logistic" and self.varying is None

    @staticmethod
    def of_table(table: Hazards, start: float) -> "Baseline":
        baseline = Baseline(
            _core.Baseline.of_table(table, start), table, table.centres, table.method, start
        )
        baseline.is_complete = table.robust is None
        return baseline

    @property
    def slots(self) -> int:
        return self.core.slots()

    def table(self) -> Hazards:
        table = self.core.table()
        return Hazards(self.coef, self.root, self.centres, *table, self.method, self.varying)

    def __reduce__(self) -> tuple[Any, ...]:
        return Baseline.of_table, (self.table(), self.start), {"is_complete": self.is_complete}

    @property
    def lender(self) -> "Baseline":
        """The baseline whose noise it has."""
        return self

    def as_complete(self) -> "Baseline":
        """One without rows, with model-based errors."""
        return Baseline.of_table(replace(self.table(), robust=None), self.start)

    def projected(self, columns: Sequence[Column], stratum: Codes | None, size: int) -> Floats:
        """For each of some rows, its centred linear predictor and then its point."""
        return Predicted(
            self, Subjects(columns, stratum, np.zeros(size, np.uint32), 1)
        ).core.projected()

    def pointwise(self) -> "Baseline":
        """With the errors at each time, if it was made without."""
        return self

    def noise(self, table: Hazards) -> tuple[Linear, Linear, bool]:
        """To the hazards at fixed coefficients, and to those. With whether the two share their sources."""
        if not self.is_complete:
            raise needs_rows(SPANNING)
        _, hazard, variance = table.increments.T
        errors = np.sqrt(np.where(np.isfinite(hazard), variance, 0))
        return diagonal(errors), diagonal(np.ones(self.root.shape[1])), False

    def spanning(
        self, predicted: "Predicted", read: ReadCurves, combine: Combine
    ) -> Sequence[Floats]:
        """For errors that span several times. `combine` joins those of two sets of clusters."""
        if not self.is_complete:
            raise needs_rows(
                "The robust error of a restricted mean, a path of covariates, a logistic hazard or "
                "a curve with tt()"
            )
        return read(predicted.core)


class Borrowed(Baseline):
    """A multiple of another baseline, which other transitions may borrow too."""

    def __init__(self, table: Hazards, lender: Baseline) -> None:
        core = _core.Baseline.of_table(replace(table, robust=None), lender.start)
        super().__init__(core, table, table.centres, table.method, lender.start)
        self._lender, self.is_complete = lender, lender.is_complete

    def __reduce__(self) -> tuple[Any, ...]:
        return Borrowed, (self.table(), self._lender)

    @property
    def lender(self) -> Baseline:
        return self._lender


def joint_noise(baselines: Sequence[Baseline], further: Sequence[Linear] = ()) -> Linear:
    """To the increments at the strata's centres, the coefficients, and any `further` parameters."""
    tables = [own.table() for own in baselines]
    if any(np.abs(table.increments[:, 0]).max(initial=0) > _MOST_LOG_RISK for table in tables):
        raise DataError(
            f"Some risks differ by a factor of over exp({_MOST_LOG_RISK}), which is too far for the "
            "influence on a curve. Look for outliers among the covariates, and for infinite coefficients."
        )
    lenders = list(dict.fromkeys(own.lender for own in baselines))
    pairs = zip(baselines, tables, strict=True)
    noises = (
        own.noise(table if own is baseline else own.table())
        for own, (baseline, table) in {pair[0].lender: pair for pair in pairs}.items()
    )
    hazards, coefficients, is_shared = zip(*noises, strict=True)
    whole = stacked(parts := [*hazards, coefficients[0], *further], is_shared[0])
    if len(lenders) < len(baselines):
        bounds = np.cumsum([0, *(own.rows for own in parts)])
        order = [
            *(lenders.index(own.lender) for own in baselines),
            *range(len(lenders), len(parts)),
        ]
        whole = stacked([part(bounds[k], bounds[k + 1], whole.rows) for k in order]) @ whole
    log_total, hazard, _ = np.vstack([table.increments for table in tables]).T
    slots, size, end = len(hazard), whole.rows, len(hazard) + coefficients[0].rows
    means = matrix(np.nan_to_num(np.vstack([table.means for table in tables]))) @ part(
        slots, end, size
    )
    moved = part(0, slots, size) + means.times(-np.nan_to_num(hazard, posinf=0))
    return stacked([moved.times(np.exp(-log_total)), part(slots, size, size)]) @ whole


class Predicted:
    """The Rust side of some curves, in a form that can be pickled."""

    def __init__(
        self, baseline: Baseline, subjects: Subjects, projected: Floats | None = None
    ) -> None:
        """Columns that `subjects` lack are zero: all for a baseline, and a fit's log frailties."""
        lacking = (len(baseline.coef) - len(subjects.columns)) * (projected is None)
        zeros: list[Column] = [[(np.zeros(len(subjects.curve)), None)]] * lacking if lacking else []
        whole = subjects._replace(columns=[*subjects.columns, *zeros])
        self.core = _core.Predicted(baseline.core, whole, projected)
        self.baseline, self.subjects = baseline, subjects._replace(columns=())

    def __reduce__(self) -> tuple[Any, ...]:
        return Predicted, (self.baseline, self.subjects, self.core.projected())

    @property
    def has_errors(self) -> bool:
        """Whether `core` alone has the pointwise errors."""
        is_proportional = self.subjects.intervals is None and self.baseline.is_proportional
        return self.baseline.is_complete or is_proportional

    def of_curves(self, curves: Array) -> "Predicted":
        """Some of the curves, which must be in increasing order."""
        rows = np.flatnonzero(np.isin(self.subjects.curve, curves))
        chosen = self.subjects.take(rows)
        codes = np.searchsorted(curves, chosen.curve).astype(np.uint32)
        chosen = chosen._replace(curve=codes, curves=len(curves))
        return Predicted(self.baseline, chosen, self.core.projected()[rows])

    def values(self, times: Floats, ranges: Codes | None, of_hazard: bool) -> Sequence[Floats]:
        """Estimates and standard errors."""
        read = partial(_values, times, ranges, of_hazard)
        return read(self.core) if self.has_errors else self.baseline.spanning(self, read, np.hypot)

    def jacobian(self, of_hazard: bool, points: Points) -> Linear:
        """From the parameters of `joint_noise`."""
        count, slots, size = len(points.time), self.baseline.slots, self.baseline.root.shape[1]
        terms = count * (1.0 if self.baseline.is_proportional else slots)
        check_memory(
            40.0 * terms + 16 * count * size, f"The errors of {count:,} values", "Ask for fewer."
        )
        (owner, first, end), (value, gradient) = self.core.jacobian(*points, of_hazard)
        by_increments = ranges(owner, first, end, value, (count, slots))
        return beside([by_increments, matrix(gradient.reshape(count, size))])

    def areas(self, tau: float, reference: int) -> Areas:
        estimate, variances = self.baseline.spanning(self, partial(_areas, tau, reference), np.add)
        return Areas(estimate, *variances)


def _values(
    times: Floats, ranges: Codes | None, of_hazard: bool, curves: _core.Predicted
) -> list[Floats]:
    return curves.values(times, ranges, of_hazard, True)


def _areas(tau: float, reference: int, curves: _core.Predicted) -> list[Floats]:
    areas = curves.areas(tau, reference).reshape(-1, 3).T.copy()
    return [areas[0], areas[1:]]
