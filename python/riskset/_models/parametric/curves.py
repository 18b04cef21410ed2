"""The smooth curves that a parametric model predicts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ... import _core
from ..._data.design import Column, columns_on_rows
from ..._data.grouping import Strata
from ..._data.sample import Placement, Sample
from ..._errors import needs_rows, warn
from ..._inference.influence import Linearised, Points
from ..._inference.operators import Linear, codes, matrix
from ..._inference.source import Areas, Computed, Scale, Source, Steps, hazard_view
from ..._results import critical_z
from ..._types import Array, Codes, Flags, Floats
from ..curves.curves import Curves


class Distributions(NamedTuple):
    """A model, with the parameters of all its strata."""

    # Its distribution, the constants of that, a spline's functions, and the number of coefficients.
    model: tuple[str, Sequence[float], Sequence[int], int]
    values: Floats
    cov: Floats
    # For each stratum, those of its own parameters.
    places: Array


class Forecasts:
    """The Rust side of some rows' distributions, in a form that can be pickled."""

    def __init__(
        self,
        fitted: Distributions,
        rows: int,
        start: Floats,
        columns: Sequence[Column],
        centres: Sequence[float],
        stratum: Codes | None,
    ) -> None:
        self.fitted, self._rows, self._start, self._size = fitted, rows, start, len(columns)
        self.stratum = np.zeros(rows, np.uint32) if stratum is None else stratum
        self._strata, self._parts = Strata(self.stratum, len(fitted.places)), []
        self._within = codes(
            self._strata.joined(
                [np.arange(len(self.stratum[own]), dtype=float) for own in self._strata.rows]
            )
        )
        for own, places in zip(self._strata.rows, fitted.places, strict=True):
            estimates = (fitted.values[places], fitted.cov[np.ix_(places, places)])
            size = len(self.stratum[own])
            taken = columns if isinstance(own, slice) else columns_on_rows(columns, own)
            starts = start[own] if len(start) > 1 and size else start
            self._parts.append(
                _core.Forecast(fitted.model, estimates, taken, centres, size, starts)
            )

    def __reduce__(self) -> tuple[Any, ...]:
        columns = self._columns(None), [0.0] * self._size
        return Forecasts, (self.fitted, self._rows, self._start, *columns, self.stratum)

    def _columns(self, rows: Codes | None) -> list[Column]:
        found = ([own.centred_column(j) for own in self._parts] for j in range(self._size))
        return [[(self._strata.joined(own), rows)] for own in found]

    def take(self, rows: Array) -> "Forecasts":
        start = self._start[rows] if len(self._start) > 1 and len(rows) else self._start
        columns = self._columns(codes(rows)), [0.0] * self._size
        return Forecasts(self.fitted, len(rows), start, *columns, self.stratum[rows])

    def negative_hazards(self) -> Floats:
        """For each row, a time at which a spline's hazard is negative, or NaN."""
        return self._strata.joined([own.negative_hazards() for own in self._parts])

    def values(self, quantity: str, at: Floats | list[float]) -> list[Floats]:
        """Estimates and standard errors, by row and then each of `at`."""
        shapes = [(len(self.stratum[own]), len(at)) for own in self._strata.rows]
        found = zip(*(own.values(quantity, at) for own in self._parts), strict=True)
        return [self._strata.joined([*map(np.reshape, own, shapes)]) for own in found]

    def gradients(
        self, quantity: str, points: Points, by_own: bool = False
    ) -> tuple[Floats, Floats]:
        """The values, and a row of their derivatives by all parameters, or `by_own` stratum's alone."""
        asked, places = quantity.replace("survival", "cumulative hazard"), self.fitted.places
        strata, rows = Strata(self.stratum[points.curve], len(places)), self._within[points.curve]
        found = [
            part.gradients(asked, rows[own], points.time[own]).reshape(-1, 1 + places.shape[1])
            for part, own in zip(self._parts, strata.rows, strict=True)
        ]
        values, parts = strata.joined([own[:, 0] for own in found]), [own[:, 1:] for own in found]
        slopes = strata.joined(parts) if by_own else strata.spread(parts, places.tolist())
        if quantity != "survival":
            return values, slopes
        survival = np.exp(-np.minimum(values, 700))
        return survival, np.where(values[:, None] < 700, -survival[:, None] * slopes, 0.0)


@dataclass(frozen=True, eq=False)
class Forecast(Computed):
    predicted: Forecasts
    placement: Placement
    survival_conf_type: str
    # One time, or one for each curve.
    start: Floats
    # Its product with its transpose is the covariance of the parameters.
    root: Floats
    cuts: Sequence[float]
    # Given what it is for, the rows and each cluster's influence on the parameters. None once pickled.
    influence: Callable[[str], tuple[Sample, Floats]] | None
    quantity: str = "cumulative hazard"

    is_smooth = True

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)} | {"influence": None}

    @property
    def is_rate(self) -> bool:
        return self.quantity == "hazard"

    def origin_time(self) -> float:
        return float(np.nanmin(self.start))

    def fresh_steps(self) -> Steps:
        steps = super().fresh_steps()
        if len(self.start) == 1:
            return steps
        kept = ~(
            steps.time.reshape(len(self.start), -1)
            < np.minimum(self.start, steps.time.max(initial=0))[:, None]
        )
        bounds = codes(np.append(0, kept.sum(axis=1).cumsum()))
        return Steps(bounds, *(own[kept.ravel()] for own in steps[1:4]), {})  # type: ignore[call-arg]

    def whole_areas(self) -> tuple[Floats, Floats, Floats]:
        estimate, std_error = self._values("mean", [0.0])
        return estimate, std_error, np.broadcast_to(self.start, estimate.shape)

    def viewed_as(self, scale: Scale) -> Source:
        return self if self.is_rate else hazard_view(self, scale, self.survival_conf_type)

    def _values(self, quantity: str, at: Floats | list[float]) -> list[Floats]:
        return [self.placement.filled(own).ravel() for own in self.predicted.values(quantity, at)]

    def values_at(self, times: Floats) -> tuple[Floats, Floats]:
        estimate, std_error = self._values(self.quantity, times)
        if self.native == "hazard":
            return estimate, std_error
        # A finite hazard never gives exactly zero, which would have no limits.
        survival = np.exp(-np.minimum(estimate, 700))
        return survival, np.where(estimate > 700, 0.0, survival * std_error)

    def crossings(self, level: float, midpoint: bool) -> Floats:
        time, std_error = self._values("quantile", [-np.log(level)])
        with np.errstate(over="ignore"):
            factor = np.exp(critical_z(self.conf_level) * std_error / time)
        return np.stack([time, time / factor, time * factor])

    def past_follow_up(self, times: Floats) -> Flags:
        """Going past the data is what a parametric model is for."""
        return np.zeros(len(self.keys) * len(times), dtype=bool)

    def knots(self) -> Floats:
        return np.array(self.cuts, dtype=float)

    def _rows_of(self, curves: Array) -> Array:
        """Each curve's row among those that could be used, or -1."""
        rows, kept = np.full(len(self.keys), -1), self.placement.positions()
        rows[kept] = np.arange(len(kept))
        return rows[curves]

    def _gradients(self, quantity: str, points: Points) -> tuple[Floats, Floats]:
        rows = self._rows_of(points.curve)
        values, slopes = np.full(len(rows), np.nan), np.zeros((len(rows), len(self.root)))
        known = np.flatnonzero(rows >= 0)
        values[known], slopes[known] = self.predicted.gradients(
            quantity, Points(codes(rows[known]), points.time[known])
        )
        return values, slopes

    def _jacobian(self, points: Points) -> Linear:
        slopes = self._gradients(self.quantity if self.native == "hazard" else "survival", points)[
            1
        ]
        # An infinite hazard has no error, and must not spoil those of the other points.
        return matrix(np.where(np.isnan(slopes), 0.0, slopes))

    def linearised(self) -> Linearised:
        return Linearised(matrix(self.root), self._jacobian)

    def by_unit(self, what: str) -> tuple[Sample, Linearised]:
        if self.influence is None:
            raise needs_rows(what)
        sample, influence = self.influence(what)
        return sample, Linearised(matrix(influence.T), self._jacobian)

    def known_areas(self, tau: float, scale: Scale, reference: int | None) -> Areas | None:
        if scale == "hazard" and not self.is_rate:
            return None
        points = Points.grid(np.arange(len(self.keys)), np.array([tau]))
        estimate, slopes = self._gradients(
            "cumulative hazard" if self.is_rate else "restricted mean", points
        )
        errors = slopes @ self.root + 0 * estimate[:, None]
        return Areas(
            estimate, *(np.sum(own**2, axis=1) for own in (errors, errors - errors[reference or 0]))
        )

    def restricted(self, curves: Array) -> tuple[Source, Array]:
        rows = self._rows_of(curves)
        placement = Placement(self.placement.index[curves], codes(np.flatnonzero(rows >= 0)))
        predicted = self.predicted.take(rows[rows >= 0])
        start = self.start[curves] if len(self.start) > 1 else self.start
        fewer = replace(
            self, keys=self.keys.take(curves), predicted=predicted, placement=placement, start=start
        )
        return fewer, np.arange(len(curves))


class ParametricCurves(Curves):
    """They go on past the data, and so have a mean."""

    def mean(self) -> pd.DataFrame:
        """The mean event time, on the data's clock. The time left is that less any `start_time`.

        It rests on the model's tail, past the data. Where that falls too slowly, it is infinite.

        Returns
        -------
        DataFrame
            The groups, `estimate`, `std_error`, `lower` and `upper`.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.AFT("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> fit.survival({"trt": [0]}).mean().estimate.round(1).tolist()
        [8.7]
        """
        estimate, std_error, start = self._source.whole_areas()
        if np.isinf(estimate).any():
            warn(
                f"Survival falls so slowly{self._source.naming(np.isinf(estimate))} that the mean is "
                "infinite. Use median() or rmst(tau)."
            )
        left = estimate - start
        with np.errstate(over="ignore", invalid="ignore"):
            factor = np.exp(critical_z(self._source.conf_level) * std_error / left)
            limits = {"lower": start + left / factor, "upper": start + left * factor}
        return self._source.keys.beside({"estimate": estimate, "std_error": std_error, **limits})
