"""A cohort whose rows are all at hand."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._data.census import Census, Levels
from ..._data.limits import check_rows
from ..._data.request import Request
from ..._data.risk_table import FollowUp, RiskTable
from ..._data.sample import Sample
from ..._errors import listing, warn
from ..._inference.baseline import Combine
from ..._types import Array, Codes, Floats
from ..interface import FEW_CLUSTERS, Cohort, Digests, Found, Measure, Totals, warn_of_few_clusters


def _doubt_narrow_groups(request: Request, sample: Sample) -> None:
    """Each group's curve has a sandwich of its own."""
    clusters, groups = sample.clusters, sample.groups
    if groups.codes is None or clusters.codes is None or not clusters.hold_copies:
        return
    pairs = pd.unique(groups.codes.astype(np.int64) * clusters.size + clusters.codes)
    is_narrow = np.bincount(pairs // clusters.size) < FEW_CLUSTERS // 2
    if is_narrow.any() and clusters.size >= FEW_CLUSTERS:
        warn(
            f"The groups {listing(groups.keys.index()[is_narrow])} lie in under {FEW_CLUSTERS // 2} "
            f"clusters of `{request.cluster_name}`, so their robust errors are too small, and with "
            "one cluster are zero. Merge groups, or use smaller clusters."
        )


class MemoryCohort(Cohort):
    def __init__(self, sample: Sample, is_robust: bool, levels: Levels | None = None) -> None:
        """A regression has `levels`."""
        self._levels = levels
        self._sample, self.is_robust, self.variables = sample, is_robust, sample.variables
        self.strata, self.groups, self.origin = (
            sample.strata.keys,
            sample.groups.keys,
            sample.origin,
        )
        # The units of the sandwich, or None for model-based errors.
        self.clusters = sample.clusters if is_robust else None

    @staticmethod
    def of(request: Request, sample: Sample, levels: Levels | None = None) -> "MemoryCohort":
        cohort = MemoryCohort(sample, request.is_robust, levels)
        warn_of_few_clusters(request, sample.clusters, cohort)
        if request.strata_are_groups and request.is_robust:
            _doubt_narrow_groups(request, sample)
        return cohort

    @property
    def _as_read(self) -> Sample:
        return self._sample if self._sample.source is None else self._sample.source

    @cached_property
    def _totals(self) -> Totals:
        read, groups = self._as_read, self._sample.groups
        by_group = (
            np.array([read.n_subjects])
            if groups.codes is None
            else read.subjects_by(groups.codes, len(groups))
        )
        reasons: Any = self.dropped().value_counts() if read.placement.dropped else {}
        return Totals(
            len(read),
            read.n_subjects,
            self._sample.n_events,
            read.time_at_risk,
            self._sample.clusters.size,
            by_group,
            {str(reason): int(count) for reason, count in reasons.items()},
        )

    def totals(self) -> Totals:
        return self._totals

    @cached_property
    def _census(self) -> Census:
        census = Census.of(self._sample, self._levels)
        return census.with_follow_up(self._sample) if self._levels is None else census

    def census(self) -> Census:
        return self._census

    def digests(self) -> Digests:
        return Digests.of(self._sample)

    def dropped(self) -> pd.Series:
        return self._as_read.placement.reasons()

    def sample(self, what: str) -> Sample:
        return self._sample

    def risk_sets(self) -> Sample:
        return self._sample

    @cached_property
    def _follow_up(self) -> FollowUp:
        sample = self._sample
        rows = sample.rows if sample.groups.codes is None else sample.rows.within(sample.groups)
        return FollowUp(rows, sample.continued(rows))

    def follow_up(self) -> FollowUp:
        return self._follow_up

    def risk_table(self) -> RiskTable:
        sample, (rows, continued, _) = self._sample, self._follow_up
        if sample.strata.codes is not None and sample.groups.codes is not None:
            cells: Array = (
                sample.strata.codes.astype(np.int64) * len(self.groups) + sample.groups.codes
            )
            rows = rows._replace(stratum=cells, strata=len(self.strata) * len(self.groups))
        return RiskTable.of(rows, continued)

    def measured(
        self, work: Measure[Found], combine: Combine = np.add, always_robust: bool = False
    ) -> tuple[Found, Floats]:
        return work(self._sample, self._sample.clusters if always_robust else self.clusters)

    def reshaped(self, reshape: Callable[[Sample], Sample]) -> Cohort:
        return MemoryCohort(reshape(self._sample), True)

    def product_limit(self, of_hazard: bool) -> tuple[Codes, list[Floats]]:
        check_rows(len(self._sample))
        return self._follow_up.product_limit(of_hazard, self.clusters)

    def secure(self, work: Callable[[], object]) -> None:
        pass
