"""A parametric model's survival, averaged over the fitted subjects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._data.grouping import Strata
from ..._data.held import settings
from ..._inference.influence import Points
from ..._inference.members import Members, interpolated
from ..._inference.operators import Linear, beside, matrix
from ..._inference.standardized import (
    Population,
    Standardized,
    by_weights,
    doubt_redundant,
    member_blocks,
)
from ..._types import Array, Codes, Flags, Floats
from .curves import Distributions, Forecasts
from .fitted import FittedParametric, ParametricEstimates


class Mixture(NamedTuple):
    """One curve's members. Their predictors are an offset, so the intercept's slope is theirs."""

    forecasts: Forecasts
    weight: Floats
    # Of the intercept and the centred covariates, and the function of time of each.
    means: Floats
    functions: Array
    # For each stratum, those of its parameters among all.
    places: Array

    def gradients(self, quantity: str, times: Floats) -> tuple[Floats, Floats]:
        """By time and member: the values, and its derivatives by the predictor and the distribution's own."""
        count = len(self.weight)
        points = Points.grid(np.arange(count), times)
        values, slopes = self.forecasts.gradients(quantity, points, by_own=True)
        return values.reshape(count, -1).T, slopes.reshape(count, len(times), -1).transpose(1, 0, 2)


@dataclass(frozen=True, eq=False)
class MeanParametric(Standardized):
    mixtures: Sequence[Mixture]
    # Each cluster's, on the parameters.
    influence: Floats
    cuts: Sequence[float]
    quantity: str = "survival"

    is_smooth = True

    @property
    def _bounds(self) -> Floats:
        return np.cumsum([0, *(len(own.weight) for own in self.mixtures)])

    def _lost(self, curve: int, times: Floats) -> Floats:
        """Survival less 1, so that the weights' rounding does not show where it is 1."""
        return self.mixtures[curve].gradients(self.quantity, times)[0] - 1

    def _gradient(self, curve: int, times: Floats) -> Floats:
        own = self.mixtures[curve]
        slopes = own.gradients(self.quantity, times)[1] * own.weight[:, None]
        # The slopes end with one for each function of time after the first, or are the distribution's own.
        count = own.places.shape[1] - own.means.shape[1]
        by_function = np.concatenate(
            [slopes[:, :, :1], slopes[:, :, slopes.shape[2] - count :]], axis=2
        )
        gradient = np.zeros((len(times), self.influence.shape[1]))
        strata = Strata(own.forecasts.stratum, len(own.places))
        for members, places in zip(strata.rows, own.places, strict=True):
            slopes, means = by_function[:, members], own.means[members]
            for function in np.unique(own.functions):
                columns = np.flatnonzero(own.functions == function)
                gradient[:, places[columns]] += slopes[:, :, function] @ means[:, columns]
            gradient[:, places[means.shape[1] :]] += slopes[:, :, 1:].sum(axis=1)
        return gradient

    def estimates(self, times: Floats) -> Floats:
        points = Points.grid(np.arange(len(self.keys)), times)
        weight = np.concatenate([own.weight for own in self.mixtures])
        values: Floats = 1 + by_weights(points, self._bounds, self._lost)(weight)
        return values.clip(1e-300, 1) if self.quantity == "survival" else values

    def whole_areas(self) -> tuple[Floats, Floats, Floats]:
        of_means, once = replace(self, quantity="mean"), np.zeros(1)
        if np.isinf([own.gradients("mean", once)[0].max() for own in self.mixtures]).any():
            return (
                np.full(len(self.keys), np.inf),
                np.full(len(self.keys), np.nan),
                np.zeros(len(self.keys)),
            )
        return of_means.estimates(once), np.sqrt(of_means.variances(once)), np.zeros(len(self.keys))

    def jacobian(self, points: Points) -> Linear:
        gradient = np.empty((len(points.time), self.influence.shape[1]))
        for own, _, found in member_blocks(points, self._bounds, self._gradient):
            gradient[own] = found
        return beside([matrix(gradient), by_weights(points, self._bounds, self._lost)])

    def model_noise(self) -> Linear:
        return matrix(self.influence.T)

    def origin_time(self) -> float:
        return 0.0

    def knots(self) -> Floats:
        return np.array(self.cuts, dtype=float)

    def past_follow_up(self, times: Floats) -> Flags:
        return np.zeros(len(self.keys) * len(times), dtype=bool)

    def _excess(self, level: float, part: str, curve: int, log_time: float) -> float:
        band = self.band(*self.values_at(np.exp([log_time])))
        return float(getattr(band, part)[curve]) - level

    def crossings(self, level: float, midpoint: bool) -> Floats:
        """A grid that reaches far past the data brackets each."""
        from scipy.optimize import brentq

        grid, curves = np.log(self.observed[-1]) + np.linspace(-30, 30, 121), len(self.keys)
        band, found = self.band(*self.values_at(np.exp(grid))), np.full((3, curves), np.nan)
        for row, part in enumerate(("estimate", "lower", "upper")):
            for curve, is_below in enumerate(getattr(band, part).reshape(curves, -1) <= level):
                # Far into either tail the limits run to 0 and 1, so the search is from the estimate's.
                middle = int((band.estimate.reshape(curves, -1)[curve] <= level).argmax()) or len(
                    grid
                )
                firsts = np.flatnonzero(is_below[1:] & ~is_below[:-1]) + 1
                if len(firsts):
                    first = firsts[np.abs(firsts - middle).argmin()]
                    excess = partial(self._excess, level, part, curve)
                    found[row, curve] = np.exp(
                        brentq(excess, grid[first - 1], grid[first], xtol=1e-12)
                    )
        return found


def _scale(own: ParametricEstimates) -> float:
    """How far the linear predictor must move for the log hazard to move by about 1."""
    if own.is_of_hazard or own.distribution == "exponential":
        return 1.0
    log_scale, *shape = own.coefficients.values[own.by_stratum[:, own.size + 1 :]].T
    steepness = np.exp(log_scale) if own.distribution == "gamma" else abs(sum(shape))
    return float(np.min(np.exp(log_scale) / np.maximum(steepness, 1)))


def _members(
    own: ParametricEstimates, centred: Floats, stratum: Codes | None, functions: Array
) -> tuple[Members, Forecasts]:
    """Subjects whose tt() terms agree differ in one number, over which their curves are interpolated."""
    values, varying = own.coefficients.values, np.unique(functions)[1:]
    covariates, offset = np.hsplit(centred, [own.size + 1])
    linear, *multiples = (
        covariates @ (values[: own.size + 1] * (functions == k)) for k in (0, *varying)
    )
    group = 0 * linear if stratum is None else stratum
    if multiples:
        group = np.unique([group, *multiples], axis=1, return_inverse=True)[1].ravel()
    members = interpolated(linear - values[0] + offset.sum(axis=1), group, _scale(own))
    # Each tt() part is a column with a coefficient of 1.
    parameters = np.append(values, 1.0)
    intercepts, _, others = np.hsplit(own.by_stratum, [1, own.size + 1])
    places = np.hstack([intercepts, np.full((len(others), len(varying)), len(values)), others])
    columns = [
        [(part, None)] for part in (*(of[members.subject] for of in multiples), members.predictor)
    ]
    model = own.distribution, own.constants, varying.tolist(), 1 + len(varying)
    fitted = Distributions(model, parameters, np.zeros((len(parameters),) * 2), places)
    of_members = None if stratum is None else stratum[members.subject]
    size, centres = len(members.predictor), [0.0] * len(columns)
    return members, Forecasts(fitted, size, np.zeros(1), columns, centres, of_members)


def standardized(whole: FittedParametric, by: Any, conf_type: str) -> MeanParametric:
    (sample, influence), own = whole.influence(what := "A standardised curve"), whole.estimates
    held = whole.covariates(what)
    keys, population = settings([held], by), Population.of(sample, whole.model)
    doubt_redundant(own.coefficients, keys)
    size, functions = len(population.rows), np.array([0, *(own.functions or [0] * own.size)])
    mixtures, shares = [], []
    for columns, stratum in held.recoded(population.rows, keys):
        centred = np.ones((size, 1 + held.width))
        for j, (column, centre) in enumerate(zip(columns, own.centres, strict=True)):
            centred[:, j + 1] = _core.combine([column], [1.0], size) - centre
        members, forecasts = _members(own, centred, stratum, functions)
        weight, means = members.means(population.weight, centred[:, : own.size + 1])
        mixtures.append(Mixture(forecasts, weight, means, functions, own.by_stratum))
        shares.append(members.shares)
    shared = conf_type, whole.model.conf_level, own.times, 0.0
    ends, sampling = np.full(len(keys), own.times[-1]), population.sampling(shares)
    return MeanParametric(
        keys, "survival", *shared, sample, sampling, ends, mixtures, influence, own.cuts
    )
