"""Accelerated failure time and parametric proportional hazards models.

See "Parametric and additive models" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ..._backends.memory.parametric import Inputs, ParametricColumns
from ..._data.bands import band_names, checked_cuts
from ..._data.outcome import snapped
from ..._data.sample import Sample
from ..._data.varying import SPLINE
from ..._errors import (
    DataError,
    FormulaError,
    check_count,
    listing,
    warn,
)
from ..._types import Data, Floats, Maximum
from ..regression.wald import Wording
from . import spline
from .fit import AFTFit, ParametricPHFit
from .fitter import ParametricModel, Typical
from .strata import doubt_scales

_REMEDY = "Merge levels or bands, or choose a simpler distribution."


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

    def _distribution(self, sample: Sample, typical: Typical) -> tuple[str, list[float], list[str]]:
        doubt_scales(sample)
        return self.dist, [], self._own_names[self.dist]

    def _starts(
        self, typical: Typical, own: int, constants: list[float]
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

    def _distribution(self, sample: Sample, typical: Typical) -> tuple[str, list[float], list[str]]:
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
        first = np.searchsorted(cuts, start, "right")
        last = np.searchsorted(cuts, rows.times[rows.exit])
        if "events" in sample.extras:
            first = last = np.searchsorted(cuts, rows.times[rows.exit], "right")
        cells = 0 if rows.stratum is None else rows.stratum.astype(np.int64) * len(edges)
        size = rows.strata * len(edges)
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
        self, typical: Typical, own: int, constants: list[float]
    ) -> tuple[float, list[float]]:
        if self.dist == SPLINE:
            logs = np.log(constants)
            return typical.log_rate + logs[0], list(logs[1:] - logs[0])
        if self.dist in ("weibull", "gompertz"):
            return typical.log_rate + typical.mean_log_time, [0.0]
        return 0.0, [typical.log_rate] * own
