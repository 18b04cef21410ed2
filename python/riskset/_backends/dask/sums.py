"""The counts and risk tables of partitions that hold whole subjects, which add up to those of the table."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.census import Census, Followed, Levels, lengths_followed
from ..._data.follow_up import Endings, Joins
from ..._data.risk_table import RiskTable
from ..._data.sample import Rows, Sample
from ..._types import Array, Floats
from ..memory.cohort import MemoryCohort
from . import limits
from .outcomes import Outcomes


class Sums(NamedTuple):
    table: RiskTable
    rows: int
    subjects: int
    events: int
    subjects_by_group: Array
    time_at_risk: float
    # The rows, each counted `freq` times, and then with their weights too.
    freq: float
    weight: float
    # The events, with their weights and marks.
    observed: float
    census: Census
    outcomes: Outcomes | None
    # The weight of the subjects by group, by length of follow-up and by whether that was cut short.
    # None if it is not wanted, or has too many entries.
    lengths: pd.Series | None
    # For rows that have a start and no id: without their states, and then with any.
    joins: list[Joins]
    # One warning of each kind.
    doubts: dict[str, str]
    endings: Endings | None

    @staticmethod
    def of(
        sample: Sample,
        levels: Levels | None,
        doubts: dict[str, str],
        outcomes: Outcomes | None,
        has_lengths: bool,
        endings: Endings | None,
    ) -> "Sums":
        cohort, rows, ones = MemoryCohort(sample, False), sample.rows, np.ones(len(sample))
        own, table = cohort.totals(), cohort.risk_table()
        limits.check_slots(len(table.keys))
        counts = own.rows, own.subjects, own.events, own.subjects_by_group, own.time_at_risk
        observed = rows.weighted(sample.extras.get("events", rows.observed())).sum()
        totals = rows.total(ones), rows.weighted(ones).sum(), observed
        lengths = _lengths(sample) if has_lengths else None
        joins = []
        if sample.subjects is None and rows.entry is not None:
            entered = sample.categories.get("entered")
            joins = [Joins.of(rows), *([Joins.of(rows, entered)] if entered else [])]
        census = Census.of(sample, levels)
        return Sums(table, *counts, *totals, census, outcomes, lengths, joins, doubts, endings)

    def plus(self, other: "Sums") -> "Sums":
        sums: list[Any] = [a + b for a, b in zip(self[:-5], other[:-5], strict=True)]  # type: ignore[operator]
        limits.check_slots(len(sums[0].keys))
        outcomes, lengths = (
            self.outcomes and other.outcomes and self.outcomes + other.outcomes,
            None,
        )
        if self.lengths is not None and other.lengths is not None:
            lengths = _tallied(pd.concat([self.lengths, other.lengths]))
        joins = [a + b for a, b in zip(self.joins, other.joins, strict=True)]
        later = {kind: own for kind, own in other.doubts.items() if kind not in self.doubts}
        endings = self.endings and other.endings and self.endings + other.endings
        return Sums._make([*sums, outcomes, lengths, joins, self.doubts | later, endings])


def _tallied(weights: pd.Series) -> pd.Series | None:
    totals = weights.groupby(level=[0, 1, 2]).sum()
    return totals if len(totals) <= limits.MAX_SLOTS else None


def _lengths(sample: Sample) -> pd.Series | None:
    lengths, rows = lengths_followed(sample)
    group = np.zeros(len(lengths), np.uint32) if rows.stratum is None else rows.stratum
    index = pd.MultiIndex.from_arrays([group, lengths, rows.event])
    return _tallied(pd.Series(rows.weighted(np.ones(len(lengths))), index))


def medians_of(lengths: pd.Series, groups: int) -> Floats:
    group, length, is_cut = (lengths.index.get_level_values(k).to_numpy() for k in range(3))
    group, weight = group.astype(np.uint32), lengths.to_numpy(float)
    rows = Rows(np.empty(0), None, group, is_cut.astype(bool), group, groups, weight)
    return Followed(length.astype(float), rows).medians()
