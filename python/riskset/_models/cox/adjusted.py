"""A Cox model's curves, averaged over the covariates of the fitted subjects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.design import Column
from ..._data.grouping import Grouping
from ..._data.held import settings, subject_rows
from ..._data.sample import Sample
from ..._inference.averaging import Averaging
from ..._inference.baseline import Baseline, Predicted, Subjects
from ..._inference.influence import Linearised, Points, variances_through
from ..._inference.members import Members
from ..._inference.operators import Linear, beside, codes
from ..._inference.standardized import (
    Population,
    Standardized,
    by_weights,
    doubt_redundant,
    last_exits,
    mixed_strata,
)
from ..._types import Array, Floats
from .fitted import FittedCox
from .prediction import NO_INFLUENCE, CoxCurves, Predictor

NOTE = (
    "The errors hold these subjects' covariates fixed, so are too small for a population. For that, "
    "use standardize()."
)


def _means(
    predictor: Predictor, by: Any, rows: Array, weight: Floats, is_rate: bool = False
) -> tuple[CoxCurves, list[Members]]:
    held, baseline = predictor.cox.in_memory("A mean of curves").covariates(), predictor.baseline
    keys = settings([held], by)
    doubt_redundant(predictor.cox.coefficients, keys)
    parts = Averaging(held, baseline, rows, weight, is_rate).at(keys)
    members = [own.members for own in parts]
    stratum, totals, projected = map(np.concatenate, zip(*(own[1:] for own in parts), strict=True))
    curve = codes(np.arange(len(keys)).repeat([len(own.subject) for own in members]))
    subjects = Subjects((), stratum, curve, len(keys), totals, is_rate=is_rate)
    return predictor.curves(keys, subjects, projected=projected), members


def curves(predictor: Predictor, by: Any) -> CoxCurves:
    """With errors that hold the covariates fixed."""
    sample = predictor.cox.cohort.sample("Adjusted survival")
    rows = subject_rows(sample)
    return _means(predictor, by, rows, sample.rows.weighted(np.ones(len(sample)))[rows])[0]


@dataclass(frozen=True, eq=False)
class MeanCox(Standardized):
    mean: CoxCurves
    # For each curve, one for each of its members.
    members: Sequence[Predicted]

    def estimates(self, times: Floats) -> Floats:
        return self.mean.estimates_at(times, self.native)

    def _of_members(self, curve: int, times: Floats) -> Floats:
        values = self.members[curve].core.values(times, None, self.native == "hazard", False)[0]
        return values.reshape(-1, len(times)).T

    def jacobian(self, points: Points) -> Linear:
        bounds = np.cumsum([0, *(own.subjects.curves for own in self.members)])
        of_model = self.mean.predicted.jacobian(self.native == "hazard", points)
        return beside([of_model, by_weights(points, bounds, self._of_members)])

    def model_noise(self) -> Linear:
        return self.mean.linearised().noise

    def by_unit(self, what: str) -> tuple[Sample, Linearised]:
        if not self.is_robust:
            raise ValueError(NO_INFLUENCE)
        return super().by_unit(what)

    def variances(self, times: Floats) -> Floats:
        """For many times, a sweep for each member adds to the errors at fixed covariates."""
        if len(self.keys) * len(times) <= max(self.sampling.rows, 64):
            return super().variances(times)
        points, linearised = Points.grid(np.arange(len(self.keys)), times), self.linearised()
        added = variances_through(points, linearised, linearised.noise.rows - self.sampling.rows)
        own = self.mean.predicted
        fixed = Predicted(own.baseline.pointwise(), own.subjects, own.core.projected())
        return np.nan_to_num(fixed.values(times, None, self.native == "hazard")[1]) ** 2 + added


def standardized(
    cox: FittedCox, by: Any, method: str | None, conf_type: str, is_rate: bool = False
) -> MeanCox:
    sample = cox.in_memory(what := "A standardised curve").sample
    is_robust = cox.estimates.frailty is None and (cox.cohort.is_robust or not cox.model.firth)
    robust = cox.with_sandwich(what, True) if is_robust else cox
    predictor = Predictor(robust, method, None, conf_type, marginal=True, is_pointwise=False)
    population = Population.of(sample, cox.model)
    mean, members = _means(predictor, by, population.rows, population.weight, is_rate)
    mean = replace(mean, native="hazard", conf_type="log") if is_rate else mean
    # The members' own curves need no errors.
    plain = Baseline.of_table(replace(predictor.baseline.table(), robust=None), -np.inf)
    subjects, projected, each = mean.predicted.subjects, mean.core.projected(), []
    for own in (np.flatnonzero(subjects.curve == curve) for curve in range(len(members))):
        alone = subjects.take(own)._replace(curve=codes(np.arange(len(own))), curves=len(own))
        each.append(Predicted(plain, alone, projected[own]))
    assert subjects.stratum is not None
    rows, ends = sample.rows, np.full(len(members), -np.inf)
    np.maximum.at(ends, subjects.curve, last_exits(sample)[subjects.stratum])
    exits = rows.times[np.flatnonzero(np.bincount(rows.exit))]
    sampling = population.sampling([own.shares for own in members])
    shared = *mean.settings()[:4], exits, mean.time_tolerance
    mixed = mixed_strata(subjects.curve, subjects.stratum)
    return MeanCox(
        *shared, sample, sampling, ends, mean, each, is_robust=is_robust, mixed_strata=mixed
    )


def group_means(cox: FittedCox, groups: Grouping, times: Floats) -> Floats:
    """The mean curve of the fitted subjects in each group, with their own covariates."""
    fit = cox.in_memory("This plot")
    held, sample = fit.held, fit.sample
    first = sample.first_rows(groups).astype(np.uint32)
    rows, count = sample.rows.take(first), held.width
    columns: list[Column] = [[(fit.covariate(j), first)] for j in range(count)]
    assert groups.codes is not None
    weight = rows.weighted(np.ones(len(first)))
    subjects = Subjects(columns, rows.stratum, groups.codes[first], len(groups), weight)
    means = Predictor(cox, None, None, "plain", marginal=True).curves(groups.keys, subjects)
    return means.estimates_at(times, "survival").reshape(len(groups), len(times))
