"""A cohort of which only the counts are at hand, as in a saved fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from .. import _core
from .._data.census import Census
from .._data.grouping import Grouping, Keys
from .._data.risk_table import FollowUp, RiskTable
from .._data.sample import Clusters, Placement, Sample
from .._errors import needs_rows
from .._inference.baseline import Combine
from .._types import Codes, Floats
from .interface import Cohort, Digests, Found, Measure, Totals


@dataclass(frozen=True)
class AggregatedCohort(Cohort):
    strata: Keys
    groups: Keys
    is_robust: bool
    origin: float
    variables: tuple[str, ...]
    counts: Totals
    hashes: Digests
    # By stratum and then group. None for a fit that has no use for it.
    table: RiskTable | None
    by_level: Census | None = field(default=None, kw_only=True)

    @staticmethod
    def of(cohort: Cohort, table: RiskTable | None) -> "AggregatedCohort":
        labels = cohort.strata, cohort.groups, cohort.is_robust, cohort.origin, cohort.variables
        counts = cohort.totals(), cohort.digests(), table
        return AggregatedCohort(*labels, *counts, by_level=cohort.census())

    def is_sound(self) -> bool:
        has_cells = self.table is None or self.table.cells == len(self.strata) * len(self.groups)
        has_groups = self.by_level is None or self.by_level.cells[()].shape[1] == len(self.groups)
        return (
            has_cells and has_groups and self.counts.subjects_by_group.shape == (len(self.groups),)
        )

    def totals(self) -> Totals:
        return self.counts

    def census(self) -> Census | None:
        return self.by_level

    def digests(self) -> Digests:
        return self.hashes

    def dropped(self) -> pd.Series:
        if self.counts.dropped:
            raise needs_rows("The list of what was left out")
        return Placement(pd.RangeIndex(0)).reasons()

    def sample(self, what: str) -> Sample:
        raise needs_rows(what)

    def risk_table(self) -> RiskTable:
        if self.table is None:
            raise needs_rows("This")
        return self.table

    def risk_sets(self) -> Sample:
        return aggregated_sample(self.risk_table(), self.strata, self.groups)

    def follow_up(self) -> FollowUp:
        return self.risk_table().follow_up

    def measured(
        self, work: Measure[Found], combine: Combine = np.add, always_robust: bool = False
    ) -> tuple[Found, Floats]:
        if self.is_robust or always_robust:
            raise needs_rows("This robust error")
        return work(self.risk_sets(), None)

    def product_limit(self, of_hazard: bool) -> tuple[Codes, list[Floats]]:
        std_error = self._robust_errors(of_hazard) if self.is_robust else None
        return self.follow_up().product_limit(of_hazard, None, std_error)

    def _robust_errors(self, of_hazard: bool) -> Floats:
        return self.measured(partial(_errors, of_hazard), np.hypot)[1]

    def secure(self, work: Callable[[], object]) -> None:
        work()


def aggregated_sample(table: RiskTable, strata: Keys, groups: Keys) -> Sample:
    rows = table.follow_up.rows
    codes = np.divmod(
        np.zeros_like(rows.exit) if rows.stratum is None else rows.stratum, len(groups)
    )
    by_stratum, by_group = (
        Grouping(own.astype(np.uint32) if keys.columns else None, keys)
        for own, keys in zip(codes, (strata, groups), strict=True)
    )
    nobody = Clusters(None, 0, False), Placement(pd.RangeIndex(0))
    return Sample(rows.within(by_stratum), by_stratum, by_group, None, *nobody)


def _errors(of_hazard: bool, sample: Sample, clusters: Clusters | None) -> tuple[None, Floats]:
    rows = sample.rows.within(sample.groups)
    return None, _core.product_limit(rows, of_hazard, clusters, None)[1][2]
