"""The mean number of events over the restricted mean lifetime (Mao 2023).

See "While alive" in docs/methods.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._backends.interface import Cohort
from ..._data.sample import Clusters, Sample
from ..._inference.hazards import Slots
from ..._inference.influence import Linearised, Points, Units
from ..._inference.operators import Linear, beside, diagonal, stacked
from ..._inference.source import SPANNING, Source, Steps
from ..._types import Array, Codes, Floats


class Lifetimes(NamedTuple):
    # For each curve, from when the time alive counts.
    origins: Floats
    # A column for each step of the mean, and a row for each result of `while_alive` in Rust.
    terms: Floats

    @staticmethod
    def of(cohort: Cohort) -> "Lifetimes":
        """Nobody of a group is seen to live before its first entry."""
        follow_up = cohort.follow_up()
        rows = follow_up.rows
        assert rows.entry is not None
        first = np.full(rows.strata, len(rows.times) - 1, np.uint32)
        group = np.zeros(len(rows.exit), np.intp) if rows.stratum is None else rows.stratum
        np.minimum.at(first, group, rows.entry)
        origins = np.maximum(rows.times[first], cohort.origin)
        terms = np.vstack(cohort.measured(partial(_terms, origins)))
        return Lifetimes(origins, np.ascontiguousarray(terms[:, follow_up.real_steps()]))


def _terms(origins: Floats, sample: Sample, clusters: Clusters | None) -> tuple[Floats, Floats]:
    rows, terminal = sample.rows.within(sample.groups), sample.extras["terminal"]
    terms = np.array(_core.while_alive(rows, terminal, clusters or sample.clusters, origins))
    return terms[:3], terms[3:]


@dataclass(frozen=True, eq=False)
class WhileAlive(Source):
    means: Source
    lifetimes: Lifetimes
    # The bounds and times of the means' steps, which come faster without their errors.
    bounds: Codes
    time: Floats

    is_empirical = True

    def origin_time(self) -> float:
        return self.means.origin_time()

    def _at(self, points: Points) -> tuple[Floats, Floats, Floats]:
        """The rate, its error and the lifetime. Past a curve's follow-up, they are its last."""
        origins, terms = self.lifetimes
        time = np.minimum(points.time, self.last_times()[points.curve])
        step = points.passed(self.bounds, self.time).astype(np.intp) - 1
        has_begun = step >= self.bounds[points.curve]
        mean, lived, alive, of_events, between, of_life = terms[:, step] * has_begun
        lived += np.where(has_begun, alive * (time - self.time[step]), time - origins[points.curve])
        # Before any time has been lived there is no rate.
        divisor = np.where(lived > 0, lived, np.nan)
        rate = mean / divisor
        variance = np.abs(of_events - rate * (2 * between - rate * of_life))
        return rate, np.sqrt(variance) / divisor, lived

    def values_at(self, times: Floats) -> tuple[Floats, Floats]:
        return self._at(Points.grid(np.arange(len(self.keys)), self.snapped(times)))[:2]

    def fresh_steps(self) -> Steps:
        bounds, time, *_, counts = self.means.fresh_steps()
        curve = np.arange(len(self.keys), dtype=np.uint32).repeat(np.diff(bounds))
        return Steps(bounds, time, *self._at(Points(curve, time))[:2], counts)

    def counts_at(self, times: Floats) -> Mapping[str, Array]:
        return self.means.counts_at(times)

    def last_times(self) -> Floats:
        return self.time[self.bounds[1:] - 1]

    def are_independent(self) -> bool:
        return self.means.are_independent()

    def by_unit(self, what: str) -> tuple[Sample, Linearised]:
        sample, mean = self.means.by_unit(what)
        rows = sample.rows.within(sample.groups)
        deaths = Slots.of(rows.with_event(sample.extras["terminal"]))
        of_deaths = deaths.noise(Units.of(sample.clusters, rows)).times(deaths.sensitivity)
        jacobian = partial(self._jacobian, mean, deaths)
        return sample, Linearised(stacked([mean.noise, of_deaths]), jacobian, mean.groups)

    def linearised(self) -> Linearised:
        return self.by_unit(SPANNING)[1]

    def _jacobian(self, mean: Linearised, deaths: Slots, points: Points) -> Linear:
        """A death takes away the life that would have followed it."""
        (rate, _, lived), until = self._at(points), deaths.until(points)
        rate, per_life = np.nan_to_num(rate), 1 / np.where(lived > 0, lived, np.inf)
        lost = until.times(lived) + until @ diagonal(
            -self._at(Points(deaths.stratum, deaths.time))[2]
        )
        return beside([mean.jacobian(points), lost.times(rate)]).times(per_life)
