"""The steps of Kaplan-Meier and Nelson-Aalen curves, from their rows or as they were saved."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ... import _core
from ..._backends.interface import Cohort
from ..._data.limits import check_memory
from ..._data.risk_table import FollowUp, RiskTable
from ..._data.sample import Clusters, Sample
from ..._errors import warn
from ..._inference.areas import AreaVariances, Quadratics
from ..._inference.contrasts import area_sums
from ..._inference.hazards import product_limit
from ..._inference.influence import Linearised, Units
from ..._inference.source import SPANNING, Areas, Scale, Source, Steps, Stored
from ..._types import Array, Codes, Floats


@dataclass(frozen=True, eq=False)
class ProductLimit(Source):
    cohort: Cohort

    is_empirical = True

    def origin_time(self) -> float:
        return self.cohort.origin

    def follow_up(self) -> FollowUp:
        return self.cohort.follow_up()

    def _columns(self) -> tuple[Codes, list[Floats]]:
        return self.cohort.product_limit(self.native == "hazard")

    def fresh_steps(self) -> Steps:
        bounds, columns = self._columns()
        time, estimate, std_error = (columns.pop(0) for _ in range(3))
        return Steps(bounds, time, estimate, std_error, self.follow_up().named(columns))

    def counts_at(self, times: Floats) -> dict[str, Array]:
        return self.follow_up().counts_at(self.snapped(times))

    def influence(self, clusters: Clusters | None) -> Linearised:
        sample = self.cohort.risk_sets() if clusters is None else self.cohort.sample(SPANNING)
        return _linearised(self.native == "hazard", sample, clusters)

    def linearised(self) -> Linearised:
        cohort = self.cohort
        return self.influence(cohort.sample(SPANNING).clusters if cohort.is_robust else None)

    def by_unit(self, what: str) -> tuple[Sample, Linearised]:
        sample = self.cohort.sample(what)
        return sample, self.influence(sample.clusters)

    def measured(self, work: Callable[[Linearised], Floats]) -> Floats:
        return self.cohort.measured(partial(_measured, self.native == "hazard", work))[1]

    def are_independent(self) -> bool:
        return are_groups_independent(self.cohort)

    def saved(self) -> "SavedSteps":
        variances = self._area_variances() if self.cohort.is_robust else None
        table, flags = self.cohort.risk_table(), self._flags()
        return SavedSteps(
            *self.settings(), self.fresh_steps(), self.origin_time(), table, variances, **flags
        )

    def _flags(self) -> dict[str, Any]:
        return {"is_robust": self.cohort.is_robust, "are_separate": self.are_independent()}

    def _area_variances(self) -> AreaVariances:
        cohort, curves, reference = self.cohort, len(self.keys), self.keys.reference()

        def of_pairs(pairs: list[tuple[int, int]]) -> Quadratics:
            grid, terms = cohort.measured(
                partial(_area_covariances, self.native == "hazard", pairs)
            )
            return Quadratics(*grid, terms)

        shares = cohort.measured(_shared_rows)[1] * (np.arange(curves) != reference) > 0
        pieces = np.diff(self.steps.bounds)
        what = f"Saving {shares.sum():,} curves that share clusters with the reference"
        check_memory(
            100.0 * (pieces[shares] + float(pieces[reference])).sum(), what, "Use fewer groups."
        )
        shared = of_pairs([(curve, reference) for curve in np.flatnonzero(shares).tolist()])
        bounds = shared.bounds[np.append(0, np.cumsum(shares))]
        return AreaVariances(
            of_pairs([(curve, curve) for curve in range(curves)]), shared._replace(bounds=bounds)
        )

    def check_for_early_zero(self) -> None:
        steps = self.steps
        first, last = steps.bounds[:-1], steps.bounds[1:] - 1
        if (stuck := (last > first) & (steps.estimate[np.maximum(last, 1) - 1] == 0)).any():
            warn(
                f"The risk set empties before later entries{self.naming(stuck)}, so the curve falls "
                "to 0 and stays there. Use `start_time` to begin where enough subjects are at risk."
            )


def _linearised(of_hazard: bool, sample: Sample, clusters: Clusters | None) -> Linearised:
    return product_limit(sample.rows.within(sample.groups), of_hazard, clusters)


def _measured(
    of_hazard: bool, work: Callable[[Linearised], Floats], sample: Sample, clusters: Clusters | None
) -> tuple[None, Floats]:
    return None, work(_linearised(of_hazard, sample, clusters))


def are_groups_independent(cohort: Cohort) -> bool:
    return not (cohort.is_robust and cohort.measured(_shared_clusters)[1].any())


def _shared_clusters(sample: Sample, clusters: Clusters | None) -> tuple[None, Floats]:
    """Whether any lies in several groups."""
    if clusters is None or clusters.codes is None:
        return None, np.zeros(1)
    return None, np.ones(1) * (Units.of(clusters, sample.rows).groups(sample.groups.codes) is None)


def _shared_rows(sample: Sample, clusters: Clusters | None) -> tuple[None, Floats]:
    """For each group, its rows whose cluster is in the reference group too."""
    groups = sample.groups
    if clusters is None or clusters.codes is None or groups.codes is None:
        return None, np.zeros(len(groups))
    in_reference = np.zeros(clusters.size)
    in_reference[clusters.codes[groups.codes == groups.keys.reference()]] = 1
    counts = in_reference[clusters.codes] * (1 if clusters.scales is None else clusters.scales > 0)
    return None, np.bincount(groups.codes, counts, len(groups)).astype(np.float64)


def _area_covariances(
    of_hazard: bool, pairs: list[tuple[int, int]], sample: Sample, clusters: Clusters | None
) -> tuple[tuple[Codes, Floats], Floats]:
    rows = sample.rows.within(sample.groups)
    bounds, time, terms = _core.area_covariances(
        rows, of_hazard, clusters or sample.clusters, pairs
    )
    return (bounds, time), terms


@dataclass(frozen=True, eq=False)
class SavedSteps(Stored):
    origin: float
    risk_table: RiskTable
    # Model-based ones follow from the risk table.
    robust_areas: AreaVariances | None

    is_empirical = True

    def is_sound(self) -> bool:
        has_areas = self.robust_areas is None or self.robust_areas.has(len(self.keys))
        return super().is_sound() and has_areas and self.risk_table.cells == len(self.keys)

    def origin_time(self) -> float:
        return self.origin

    def counts_at(self, times: Floats) -> dict[str, Array]:
        return self.risk_table.follow_up.counts_at(self.snapped(times))

    def known_areas(self, tau: float, scale: Scale, reference: int | None) -> Areas | None:
        return saved_areas(self, self.robust_areas, tau, scale, reference)

    def influence(self, clusters: Clusters | None) -> Linearised:
        return product_limit(self.risk_table.follow_up.rows, self.native == "hazard", clusters)


def saved_areas(
    source: Source, variances: AreaVariances | None, tau: float, scale: Scale, reference: int | None
) -> Areas | None:
    """Those under survival, whose covariances were saved for one reference alone."""
    base = source.keys.reference()
    if variances is None or scale != "survival" or reference not in (None, base):
        return None
    return Areas(area_sums(source, scale, tau)[0], *variances.at(tau, base))
