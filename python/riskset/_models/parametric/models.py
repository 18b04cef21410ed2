"""Accelerated failure time and parametric proportional hazards models.

See "Parametric and additive models" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ... import _core
from ..._backends.memory.cohort import MemoryCohort
from ..._backends.memory.parametric import Inputs, ParametricColumns, ParametricLikelihood
from ..._data.bands import band_names, checked_cuts
from ..._data.limits import check_rows
from ..._data.outcome import snapped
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
    listing,
    name_rows,
    warn,
)
from ..._inference.wald import Coefficients
from ..._types import Data, Floats, Maximum
from ..model import Model
from ..regression.fit import announced
from ..regression.wald import Wording
from . import spline
from .fit import AFTFit, ParametricFit, ParametricPHFit, SplineFit, VaryingSplineFit
from .fitted import FittedParametric, ParametricEstimates
from .strata import Layout, independent_in_strata

_REMEDY = "Merge levels or bands, or choose a simpler distribution."


@dataclass(frozen=True)
class _Typical:
    """Rough figures that starting values are made from."""

    mean_log_time: float
    sd_log_time: float
    # Of events for each unit of time at risk.
    log_rate: float

    @staticmethod
    def of(sample: Sample) -> "_Typical":
        rows = sample.rows
        # An evenly spaced sample is as good for this as all the rows.
        some = np.s_[:: max(1, len(sample) // 20_000)]
        times = (
            rows.times[rows.exit[some]] + rows.times[sample.extras.get("left", rows.exit)[some]]
        ) / 2
        logs = np.log(times[times > 0]) if times.any() else np.zeros(1)
        exposure = sample.time_at_risk
        return _Typical(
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

    def _distribution(
        self, sample: Sample, typical: _Typical
    ) -> tuple[str, list[float], list[str]]:
        """Its name in Rust, its constants, and the names of its own parameters."""
        raise NotImplementedError

    def _starts(
        self, typical: _Typical, own: int, constants: list[float]
    ) -> tuple[float, list[float]]:
        """The intercept, and the distribution's own parameters."""
        raise NotImplementedError

    def _separate(self, own: range) -> Sequence[int]:
        """The parameters that each stratum has to itself, given those of the distribution."""
        raise NotImplementedError

    def _fit(self, data: Data) -> ParametricFit:
        sample, covariates = read_regression(self._request, data)
        self._check_times(sample)
        typical, extras = _Typical.of(sample), sample.extras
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
        start, estimable = (
            start[layout.source],
            np.flatnonzero(np.isin(layout.source, free)).tolist(),
        )
        try:
            maximum = self._maximise(inputs, likelihood, start, estimable)
        except OverflowError:
            raise DataError(
                "The likelihood overflows at the starting values. Look for huge covariates, offsets or "
                "times, and for intervals that cannot hold an event."
            ) from None
        cohort = MemoryCohort.of(self._request, sample, covariates.levels())
        rows = ParametricLikelihood(cohort, likelihood, covariates.retained, start, self.max_iter)
        terms = {
            ":".join(term): [j + 1 for j in own]
            for term, own in covariates.coder.design.terms.items()
        }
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


@dataclass(frozen=True, repr=False)
class AFT(ParametricModel):
    """The accelerated failure time model: log T = x'b + scale * W.

    The left side is `Surv(...)`, `Interval(left, right)` or `Interval(entry, left, right)`. `strata(a)`
    gives each stratum its own scale.

    Parameters
    ----------
    dist : {"weibull", "exponential", "lognormal", "loglogistic", "gamma", "gengamma"}
        The distribution of the times.

    References
    ----------
    Kalbfleisch and Prentice (2002), The Statistical Analysis of Failure Time Data, Wiley.

    Prentice (1974), Biometrika 61, 539-544.

    Examples
    --------
    >>> import riskset as rs
    >>> fit = rs.AFT("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
    >>> fit.summary().time_ratio.round(2).to_dict(), round(fit.scale, 3)
    ({'Intercept': 9.47, 'trt': 3.55}, 0.732)
    """

    _fit_type = AFTFit
    _wording = Wording("Accelerated failure time regression", "time_ratio", "Time ratio", _REMEDY)
    _own_names: ClassVar[dict[str, list[str]]] = {
        "exponential": [],
        **{name: ["log(scale)"] for name in ("weibull", "lognormal", "loglogistic", "gamma")},
        "gengamma": ["log(scale)", "shape"],
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._request.formula.strata and self.dist == "exponential":
            raise FormulaError(
                "strata() gives each stratum a scale, and the exponential has none. Make it a "
                "covariate, or use ParametricPH."
            )
        self._ask(may_lose_intercept=True)

    def _separate(self, own: range) -> Sequence[int]:
        return own[:1]

    def fit(self, data: Data) -> AFTFit:
        """Maximise the likelihood.

        Returns
        -------
        AFTFit
            The estimates. The model itself stays as it was.
        """
        return self._fit(data)  # type: ignore[return-value]

    def _distribution(
        self, sample: Sample, typical: _Typical
    ) -> tuple[str, list[float], list[str]]:
        return self.dist, [], self._own_names[self.dist]

    def _starts(
        self, typical: _Typical, own: int, constants: list[float]
    ) -> tuple[float, list[float]]:
        if not own:
            return -typical.log_rate, []
        return typical.mean_log_time + typical.sd_log_time, [np.log(typical.sd_log_time), 1.0][:own]

    def _maximise(
        self, inputs: Inputs, likelihood: ParametricColumns, start: Floats, free: list[int]
    ) -> Maximum:
        if self.dist != "gengamma":
            return super()._maximise(inputs, likelihood, start, free)
        # It starts from the better of its two special cases, which are far cheaper to fit.
        without_shape = inputs._replace(places=[own[:-1] for own in inputs.places])
        special_cases = {
            shape: ParametricColumns(without_shape._replace(distribution=distribution)).fit_within(
                start[:-1], free[:-1], self.max_iter
            )
            for distribution, shape in (("lognormal", 0.0), ("weibull", 1.0))
        }
        shape = max(special_cases, key=lambda shape: special_cases[shape]["at"]["loglik"])
        try:
            return likelihood.fit_within(
                np.append(special_cases[shape]["coef"], shape), free, self.max_iter
            )
        except OverflowError:
            # That special case has itself run off towards a scale of zero.
            return super()._maximise(inputs, likelihood, start, free)


@dataclass(frozen=True, repr=False)
class ParametricPH(ParametricModel):
    """Proportional hazards with a parametric baseline.

    The left side is as for `AFT`, or for tabulated data `Counts(events, person_time)` or
    `Counts(band_start, events, person_time)`. `strata(a)` gives each stratum its own baseline.

    Parameters
    ----------
    dist : {"weibull", "exponential", "gompertz", "piecewise", "spline"}
        The baseline hazard. "piecewise" needs `cuts`. With "spline" the log cumulative hazard is a
        natural cubic spline in log time, and `x + tt(x, spline)` lets an effect change with time.
    df : int
        The spline's pieces, between equally spaced quantiles of the log event times. 1 is the Weibull.
    knots : list of float
        In place of `df`, the times at the spline's knots, with the outer two.

    References
    ----------
    Kalbfleisch and Prentice (2002), The Statistical Analysis of Failure Time Data, Wiley.

    Royston and Parmar (2002), Statistics in Medicine 21, 2175-2197.

    Examples
    --------
    >>> import riskset as rs
    >>> table = {"deaths": [10, 30], "years": [1000, 1500], "smoker": [0, 1]}
    >>> fit = rs.ParametricPH("Counts(deaths, years) ~ smoker", "exponential").fit(table)
    >>> fit.summary().hazard_ratio.round(6).tolist()
    [2.0]
    """

    cuts: Sequence[float] | None = None
    df: int = 3
    knots: Sequence[float] | None = field(default=None, kw_only=True)

    _outcomes = ("Surv", "Interval", "Counts")
    _fit_type = ParametricPHFit
    _wording = Wording("Parametric proportional hazards regression", remedy=_REMEDY)
    _own_names: ClassVar[dict[str, list[str]]] = {
        "exponential": [],
        "weibull": ["log(shape)"],
        "gompertz": ["growth"],
        "piecewise": [],
        "spline": [],
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        formula = self._request.formula
        if (self.cuts is None) == (self.dist == "piecewise"):
            raise ValueError(
                'dist="piecewise" needs `cuts`, the times at which the rate changes, and no other takes them.'
            )
        check_count("df", self.df, 1)
        if self.df > spline.MOST_DF:
            raise ValueError(f"df can be at most {spline.MOST_DF}. Most hazards need 2 to 5.")
        if (self.df != 3 or self.knots is not None) and self.dist != SPLINE:
            raise ValueError('`df` and `knots` go with dist="spline". Say that, or leave them out.')
        if self.knots is not None:
            object.__setattr__(self, "knots", knots := spline.checked_knots(self.knots))
            if self.df not in (3, len(knots) - 1):
                raise ValueError("Give `df` or `knots`, and not both.")
        if self.cuts is not None:
            object.__setattr__(self, "cuts", checked_cuts(self.cuts))
        if formula.kind == "Counts" and self.dist != (
            "piecewise" if formula.start else "exponential"
        ):
            raise FormulaError(
                'Counts(events, person_time) goes with dist="exponential", and Counts(band_start, '
                'events, person_time) with dist="piecewise".'
            )

    def fit(self, data: Data) -> ParametricPHFit:
        """Maximise the likelihood.

        Returns
        -------
        ParametricPHFit
            The estimates. The model itself stays as it was.
        """
        if not self._request.formula.has_intercept:
            warn(
                "ParametricPH has a baseline hazard and no intercept, so `- 1` or `0 +` removes "
                "nothing. Take it out, or use AFT."
            )
        return self._fit(data)  # type: ignore[return-value]

    def _separate(self, own: range) -> Sequence[int]:
        return own if self.dist in ("exponential", "piecewise") else [0, *own]

    def _allows_zero(self) -> tuple[str, ...]:
        return "exponential", "gompertz", "piecewise"

    def _distribution(
        self, sample: Sample, typical: _Typical
    ) -> tuple[str, list[float], list[str]]:
        if self.dist == SPLINE:
            knots = list(self.knots or spline.default_knots(sample, self.df))
            return SPLINE, knots, [f"spline[{k}]" for k in range(1, len(knots))]
        if self.dist in ("weibull", "gompertz"):
            distribution = "weibull hazard" if self.dist == "weibull" else self.dist
            return distribution, [np.exp(typical.mean_log_time)], self._own_names[self.dist]
        rows, edges = sample.rows, [0, *(self.cuts or ()), np.inf]
        cuts = snapped(np.array(edges[1:-1], dtype=float), rows.times, self.time_tolerance)
        bands = band_names(self.cuts or ())
        start = np.zeros(len(sample)) if rows.entry is None else rows.times[rows.entry]
        first, last = (
            np.searchsorted(cuts, start, "right"),
            np.searchsorted(cuts, rows.times[rows.exit]),
        )
        if "events" in sample.extras:
            first = last = np.searchsorted(cuts, rows.times[rows.exit], "right")
        cells, size = (
            (0 if rows.stratum is None else rows.stratum.astype(np.int64) * len(edges)),
            rows.strata * len(edges),
        )
        changes = np.bincount(cells + first, minlength=size) - np.bincount(
            cells + last + 1, minlength=size
        )
        is_empty = np.cumsum(changes).reshape(rows.strata, -1)[:, :-1] == 0
        if is_empty.any():
            strata = sample.strata.keys.index()[is_empty.any(axis=1)]
            where = f" of the stratum {listing(strata)}" * (rows.strata > 1)
            empty = [band for band, own in zip(bands, is_empty.any(axis=0), strict=True) if own]
            raise DataError(
                f"Nobody is at risk in the band {listing(empty)}{where}. Choose `cuts` within the follow-up."
            )
        return "piecewise", cuts.tolist(), ["log(rate)" + band * bool(self.cuts) for band in bands]

    def _starts(
        self, typical: _Typical, own: int, constants: list[float]
    ) -> tuple[float, list[float]]:
        if self.dist == SPLINE:
            logs = np.log(constants)
            return typical.log_rate + logs[0], list(logs[1:] - logs[0])
        if self.dist in ("weibull", "gompertz"):
            return typical.log_rate + typical.mean_log_time, [0.0]
        return 0.0, [typical.log_rate] * own
