"""Aggregated rows that keep what a risk table alone loses: terminal events, marks and states."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._data.grouping import UNGROUPED, Grouping, Keys
from ..._data.risk_table import RiskTable
from ..._data.sample import Clusters, Placement, Sample
from ..._types import Array
from . import limits


@dataclass(frozen=True)
class Outcomes:
    # It has a cell for each group and each combination of the extras.
    table: RiskTable
    # The same with each weight times its mark.
    marked: RiskTable | None
    # How many values each of the extras has.
    sizes: dict[str, int]

    @staticmethod
    def of(sample: Sample, states: int) -> "Outcomes | None":
        """None where the risk table says everything."""
        rows, extras = sample.rows.within(sample.groups), dict(sample.extras)
        sizes = {"terminal": 2} if "terminal" in extras else {}
        if not (states or sizes or rows.mark is not None):
            return None
        continued = sample.continued(rows)
        if states:
            sizes = {"occupied": states, "entered": states, "goes on": 2}
            # A subject who enters the state that they were in stays at risk of leaving it.
            stays = rows.event & (extras["occupied"] == extras["entered"])
            extras["goes on"] = stays & (False if continued is None else continued)
        group = np.zeros(len(sample), np.uint32) if rows.stratum is None else rows.stratum
        shape = rows.strata, *sizes.values()
        cell = np.ravel_multi_index([group, *(extras[name].astype(int) for name in sizes)], shape)
        rows = rows._replace(stratum=cell.astype(np.uint32), strata=int(np.prod(shape)))
        marked = None
        if rows.mark is not None:
            weight = rows.mark * (1 if rows.weight is None else rows.weight)
            marked = RiskTable.of(rows._replace(weight=weight))
        return Outcomes(RiskTable.of(rows, continued), marked, sizes)

    def __add__(self, other: "Outcomes") -> "Outcomes":
        limits.check_slots(len((table := self.table + other.table).keys))
        marked = self.marked and other.marked and self.marked + other.marked
        return replace(self, table=table, marked=marked)

    def sample(self, groups: Keys, start_time: float | None) -> Sample:
        rows, continued, is_exit = self.table.follow_up
        assert continued is not None and is_exit is not None
        size, mark = len(rows.exit), None
        cell = np.zeros(size, np.uint32) if rows.stratum is None else rows.stratum
        shape = len(groups), *self.sizes.values()
        group, *codes = (own.astype(np.uint32) for own in np.unravel_index(cell, shape))
        extras: dict[str, Array] = dict(zip(self.sizes, codes, strict=True))
        # The other rows only pass through their time, and have no outcome there.
        if "terminal" in extras:
            extras["terminal"] = is_exit & (extras["terminal"] == 1)
        if "entered" in extras:
            extras["entered"] = np.where(rows.event, extras["entered"], extras["occupied"])
            continued = continued | (extras.pop("goes on") == 1)
        if self.marked is not None:
            events, mark = self.table.exits[1], np.ones(size)
            mark[rows.event] = self.marked.exits[1][events > 0] / events[events > 0]
        return Sample(
            rows.unstratified()._replace(mark=mark),
            UNGROUPED,
            Grouping(group if groups.columns else None, groups),
            None,
            Clusters(None, size, False),
            Placement(pd.RangeIndex(size)),
            start_time,
            extras | {"competing": continued, "is exit": is_exit},
        )
