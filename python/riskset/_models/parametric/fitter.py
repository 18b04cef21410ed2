"""What the parametric models share: their options, and the way from rows to a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ... import _core
from ..._backends.memory.cohort import MemoryCohort
from ..._backends.memory.parametric import Inputs, ParametricColumns, ParametricLikelihood
from ..._data.limits import check_rows
from ..._data.read import read_regression
from ..._data.risk_table import FollowUp
from ..._data.sample import Sample
from ..._data.syntax import unparse
from ..._data.varying import SPLINE, tt_parts
from ..._errors import (
    DataError,
    FormulaError,
    check_choice,
    check_count,
    counted,
    name_rows,
)
from ..._inference.wald import Coefficients
from ..._types import Data, Floats, Maximum
from ..model import Model
from ..regression.fit import announced
from ..regression.wald import Wording
from . import spline
from .fit import ParametricFit, SplineFit, VaryingSplineFit
from .fitted import FittedParametric, ParametricEstimates
from .strata import Layout, independent_in_strata


@dataclass(frozen=True)
class Typical:
    """Rough figures that starting values are made from."""

    mean_log_time: float
    sd_log_time: float
    # Of events for each unit of time at risk.
    log_rate: float

    @staticmethod
    def of(sample: Sample) -> "Typical":
        rows = sample.rows
        # An evenly spaced sample is as good for this as all the rows.
        some = np.s_[:: max(1, len(sample) // 20_000)]
        times = (
            rows.times[rows.exit[some]] + rows.times[sample.extras.get("left", rows.exit)[some]]
        ) / 2
        logs = np.log(times[times > 0]) if times.any() else np.zeros(1)
        exposure = sample.time_at_risk
        return Typical(
            logs.mean(), logs.std() or 1.0, np.log(sample.n_events / exposure) if exposure else 0.0
        )


def _nearest_to_constant(likelihood: ParametricColumns, rows: int, constant: float) -> Floats:
    """Without an intercept, the fit starts from the coefficients that come nearest to one."""
    some, size = np.s_[:: max(1, rows // 20_000)], likelihood.inputs.size
    columns = [
        likelihood.centred_column(j)[some].copy() for j in range(len(likelihood.inputs.centres))
    ]
    start, estimable = np.zeros(size), [j - 1 for j in likelihood.independent_columns(False)]
    if estimable:
        design = np.column_stack([columns[j] for j in estimable])
        lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        wanted = constant - sum(columns[size:], np.zeros(len(design)))
        start[estimable] = np.linalg.lstsq(design / lengths, wanted, rcond=None)[0] / lengths
    return start


def _uncentring(inputs: Inputs, count: int) -> tuple[Floats, Floats]:
    """The affine map from one stratum's `count` parameters to those for covariates of zero."""
    size, uncentring, shift = inputs.size, np.eye(count), np.zeros(count)
    # The parameters that take up the centring: the intercept, or else every band's log rate.
    levels = list(range(size + 1, count)) if inputs.distribution == "piecewise" else [0]
    uncentring[levels, 1 : size + 1] = np.negative(inputs.centres[:size])
    for j, function in enumerate(inputs.functions, 1):
        # A column that a spline multiplies moves the baseline at that spline's knot instead.
        if function:
            uncentring[[0, size + function], j] = 0.0, -inputs.centres[j - 1]
    shift[levels] = -sum(inputs.centres[size:])
    return uncentring, shift


@dataclass(frozen=True, repr=False)
class ParametricModel(Model):
    dist: str = "weibull"
    max_iter: int = field(default=200, kw_only=True)

    _outcomes: ClassVar[tuple[str, ...]] = ("Surv", "Interval")
    _fit_type: ClassVar[type[ParametricFit]]
    _wording: ClassVar[Wording]
    # For each distribution, the names of its own parameters as they are fitted.
    _own_names: ClassVar[dict[str, list[str]]]

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("dist", self.dist, self._own_names)
        check_count("max_iter", self.max_iter, 1)
        formula = self._request.formula
        functions = [unparse(own[1]) for own in map(tt_parts, formula.factors()) if own]
        if functions and not {self.dist, *functions} <= {SPLINE}:
            raise FormulaError(
                'A parametric model takes no tt() but tt(x, spline), in ParametricPH(formula, "spline"). '
                "For another function of time, use CoxPH."
            )
        self._ask(has_spline=self.dist == SPLINE)

    def _has_intercept(self) -> bool:
        return self._request.formula.has_intercept or not self._request.may_lose_intercept

    def _distribution(self, sample: Sample, typical: Typical) -> tuple[str, list[float], list[str]]:
        """Its name in Rust, its constants, and the names of its own parameters."""
        raise NotImplementedError

    def _starts(
        self, typical: Typical, own: int, constants: list[float]
    ) -> tuple[float, list[float]]:
        """The intercept, and the distribution's own parameters."""
        raise NotImplementedError

    def _separate(self, own: range) -> Sequence[int]:
        """The parameters that each stratum has to itself, given those of the distribution."""
        raise NotImplementedError

    def _fit(self, data: Data) -> ParametricFit:
        sample, covariates = read_regression(self._request, data)
        self._check_times(sample)
        typical, extras = Typical.of(sample), sample.extras
        distribution, constants, own_names = self._distribution(sample, typical)
        covariates, functions = spline.with_functions(covariates, len(own_names))
        size = len(covariates.columns)
        columns = [*covariates.columns, *([covariates.offset] if covariates.offset else [])]
        check_rows(len(sample), len(columns))
        has_intercept = self._has_intercept()
        counts = (extras["events"], extras["exposure"]) if "events" in extras else None
        names = ["Intercept", *covariates.coder.design.names, *own_names]
        separate = self._separate(range(size + 1, len(names)))
        layout = Layout.of(names, size, separate, sample.strata.keys, len(sample))
        inputs = Inputs(
            sample.rows,
            extras.get("left"),
            counts,
            distribution,
            constants,
            columns,
            _core.centres(columns, len(sample)) if has_intercept else [0.0] * len(columns),
            size,
            functions,
            layout.places.tolist(),
        )
        likelihood = ParametricColumns(inputs)
        if len(sample.strata) > 1 and not self._request.may_lose_intercept:
            free = [
                0,
                *(1 + j for j in independent_in_strata(covariates.columns, functions, sample.rows)),
            ]
        else:
            free = likelihood.independent_columns(has_intercept)
        # Each band has a rate of its own, which leaves no room for an intercept.
        free = [*free[distribution == "piecewise" :], *range(size + 1, len(names))]
        intercept, own = self._starts(typical, len(own_names), constants)
        start = np.array([intercept, *[0.0] * size, *own])
        if not has_intercept:
            start[: size + 1] = [0.0, *_nearest_to_constant(likelihood, len(sample), intercept)]
        start = start[layout.source]
        estimable = np.flatnonzero(np.isin(layout.source, free)).tolist()
        try:
            maximum = self._maximise(inputs, likelihood, start, estimable)
        except OverflowError:
            raise DataError(
                "The likelihood overflows at the starting values. Look for huge covariates, offsets or "
                "times, and for intervals that cannot hold an event."
            ) from None
        cohort = MemoryCohort.of(self._request, sample, covariates.levels())
        rows = ParametricLikelihood(cohort, likelihood, covariates.retained, start, self.max_iter)
        terms = covariates.coder.design.columns_by_term(1)
        fitted = Coefficients.of(
            layout.names, terms, maximum, estimable, rows.score_variance(maximum["coef"])
        )
        uncentring, shift = _uncentring(inputs, len(names))
        shown = list(range(not (has_intercept and self._request.may_lose_intercept), size + 1))
        estimates = ParametricEstimates(
            self._wording,
            replace(
                fitted, shown=shown, uncentring=layout.whole(uncentring), shift=shift[layout.source]
            ),
            covariates.coder,
            distribution,
            constants,
            list(inputs.centres),
            FollowUp(sample.rows.unstratified()).exit_times(),
            functions=functions,
            places=layout.places.tolist() * (len(sample.strata) > 1),
        )
        kind = self._fit_type
        if distribution == SPLINE:
            kind = VaryingSplineFit if functions else SplineFit
            # Without tt(), the rows of a stratum have hazards of one sign.
            stratum, count = sample.rows.stratum, len(sample)
            if not functions:
                stratum, count = np.arange(sample.rows.strata, dtype=np.uint32), sample.rows.strata
            predicted = estimates.predicted(columns, stratum, count, 0.0)
            if wrong := np.count_nonzero(~np.isnan(times := predicted.negative_hazards())):
                whose = f" in {counted(int(wrong), 'row')}" * bool(functions)
                estimates = replace(estimates, doubt=spline.negative_hazard(times, whose))
        return announced(kind(self, FittedParametric(self, cohort, estimates, rows)))

    def _maximise(
        self, inputs: Inputs, likelihood: ParametricColumns, start: Floats, free: list[int]
    ) -> Maximum:
        return likelihood.fit_within(start, free, self.max_iter)

    def _check_times(self, sample: Sample) -> None:
        rows, placement = sample.rows, sample.placement
        self._request.require_events(rows)
        index = placement.index if placement.kept is None else placement.index[placement.kept]
        if rows.times[0] < 0 and rows.entry is not None:
            raise DataError(
                f"The start is negative in {name_rows(index, rows.times[rows.entry] < 0)}, but a "
                "parametric hazard begins at time 0. Count time from an earlier origin."
            )
        if (
            rows.times[0] == 0
            and self.dist not in self._allows_zero()
            and (zero := rows.exit == 0).any()
        ):
            raise DataError(
                f"The time is 0 in {name_rows(index, zero)}, and the {self.dist} model takes its "
                "logarithm. Give an event before the first unit of time as Interval(0, 1), or a small "
                "time such as 0.5. Leave out rows censored at 0."
            )

    def _allows_zero(self) -> tuple[str, ...]:
        return ()
