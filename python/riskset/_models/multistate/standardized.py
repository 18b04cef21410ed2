"""State probabilities averaged over the fitted subjects."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data.grouping import Keys
from ..._data.held import Held, settings
from ..._data.limits import check_memory
from ..._errors import DataError, name_rows, warn
from ..._inference.baseline import Baseline, Predicted, Subjects
from ..._inference.influence import Points
from ..._inference.members import distinct
from ..._inference.operators import Linear, codes
from ..._inference.standardized import Population, Standardized, doubt_redundant, mixed_strata
from ..._types import Array, Codes, Floats
from ..curves.curves import Curves
from .chain import Chain
from .curves import StateSource, by_state, state_curves
from .probabilities import Chaining


@dataclass(frozen=True, eq=False)
class MeanStates(Standardized, StateSource):
    # It has a curve for each member.
    chain: Chain
    group: Codes
    weight: Floats

    def jacobian(self, points: Points) -> Linear:
        return self.chain.jacobian(self.group, self.weight, points)

    def estimates(self, times: Floats) -> Floats:
        """The mean is linear in the weights."""
        jacobian = self.jacobian(Points.grid(np.arange(len(self.keys)), times))
        found = jacobian(np.append(np.zeros(jacobian.columns - len(self.weight)), self.weight))
        is_lost = np.isnan(self.chain.start.shares[self.chain.start.stratum, 0])
        unknown = np.bincount(self.group, is_lost) > 0
        return np.where(unknown.repeat(len(found) // len(unknown)), np.nan, found.clip(0, 1))

    def origins(self) -> tuple[Floats, Floats]:
        return self.values_at(np.array([-np.inf]))

    def model_noise(self) -> Linear:
        return self.chain.noise(self.chain.baselines, self.chain.start)

    def corners(self) -> Floats | None:
        return self.chain.corners()


def _projected(
    baseline: Baseline, pieces: list[tuple[Array, Held]], population: Population, keys: Keys
) -> tuple[Floats, Codes]:
    """By curve and subject: the linear predictor and the point, and the stratum."""
    shape, first = (len(keys), len(population.rows)), population.rows
    points, strata = np.empty((*shape, 1 + baseline.root.shape[1])), np.zeros(shape, np.uint32)
    is_known = np.zeros(len(first), dtype=bool)
    for rows, held in pieces:
        if not (is_own := np.isin(first, rows)).any():
            continue
        is_known |= is_own
        for curve, (columns, stratum) in enumerate(
            held.recoded(np.searchsorted(rows, first[is_own]), keys)
        ):
            points[curve, is_own] = baseline.projected(columns, stratum, int(is_own.sum()))
            strata[curve, is_own] = 0 if stratum is None else stratum
    if not is_known.all():
        placement = population.sample.placement
        where = name_rows(placement.index, placement.positions()[first[~is_known]])
        raise DataError(
            f"A covariate of a later transition is missing in the first rows of subjects ({where}), "
            "so their curves are unknown. Fill it in, or leave it out of the model."
        )
    return points, strata


def standardized(chaining: Chaining, by: Any, conf_type: str, method: str | None) -> Curves:
    whole, is_product = chaining.whole, method == "product"
    pieces = [whole.covariates(index) for index in chaining.begins]
    keys = settings([held for own in pieces for _, held in own], by)
    doubt_redundant(whole.coefficients, keys)
    for message in whole.coefficients.firth_cautions() * whole.model.firth:
        warn(message)
    population = Population.of(whole.cohort.risk_sets(), whole.model)
    baselines = chaining.baselines(is_product)
    width = sum(1 + own.root.shape[1] for own in baselines)
    what = f"Averaging {len(population.rows):,} subjects at {len(keys):,} values"
    check_memory(32.0 * len(population.rows) * len(keys) * width, what, "Ask for fewer values.")
    found = [_projected(*own, population, keys) for own in zip(baselines, pieces, strict=True)]
    members = []
    for curve in range(len(keys)):
        first, *others = (
            own for points, strata in found for own in (points[curve, :, 0], strata[curve])
        )
        members.append(distinct(first, others))
    weights = [own.shares(population.weight) for own in members]
    hazards, count = [], sum(map(len, weights))
    for baseline, (points, strata) in zip(baselines, found, strict=True):
        means = [own.means(population.weight, points[k])[1] for k, own in enumerate(members)]
        stratum = np.concatenate([strata[k, own.subject] for k, own in enumerate(members)])
        subjects = Subjects((), stratum, codes(np.arange(count)), count)
        hazards.append(Predicted(baseline, subjects, np.vstack(means)))
    first_strata = np.asarray(hazards[0].subjects.stratum)
    start = chaining.start(first_strata)
    group = codes(np.arange(len(keys)).repeat([len(own) for own in weights]))
    chain = chaining.chain(hazards, start, is_product)
    chaining.doubt_clock(chain, method)
    curves, times = by_state(keys, state=whole.estimates.states), chaining.times
    source = MeanStates(
        curves,
        "survival",
        conf_type,
        whole.model.conf_level,
        times,
        whole.model.time_tolerance,
        population.sample,
        population.sampling([own.shares for own in members]),
        np.full(len(curves), times[-1]),
        chain,
        group,
        np.concatenate(weights),
        mixed_strata=mixed_strata(group, first_strata),
    )
    return state_curves(source)
