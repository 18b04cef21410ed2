"""Who is at risk and who leaves at each time. A few rows for each time can then stand in for all."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.columns import whole_number_codes
from .._data.sample import Rows
from .._types import Array, Flags, Floats
from . import limits


class StandIns(NamedTuple):
    """Rows with the same risk sets, events and censorings as the data. The events come first."""

    rows: Rows
    cell: Array
    # Whether each row ends where some of the data's do, and whether its end is no censoring.
    is_exit: Flags
    continued: Flags


@dataclass(frozen=True)
class Census:
    """Weighted counts at each time at which a row begins or ends, within cells such as strata."""

    # The cell times the number of times, plus the time's index. Increasing.
    keys: Array
    # A row each: the events without their sampling weights and with them, the censored, and the
    # rows that their subject continues.
    exits: Floats
    # Of the rows that begin before the time and end after it, and of all at risk just after it.
    # Both are zero for rows with no start, whose exits say everything.
    passing: Floats
    ongoing: Floats

    @staticmethod
    def of(rows: Rows, cell: Array, continued: Flags | None) -> "Census":
        size, first_key = len(rows.exit), cell.astype(np.int64) * len(rows.times)
        ends = [first_key + ticks for ticks in (rows.exit, rows.entry) if ticks is not None]
        slots, keys = whole_number_codes(np.concatenate(ends))
        limits.check_slots(len(keys))
        exit_, mass = slots[:size], rows.weighted(np.ones(size))
        goes_on = ~rows.event & (False if continued is None else continued)
        weights = (
            rows.event * (1.0 if rows.freq is None else rows.freq),
            mass * rows.event,
            mass * ~(rows.event | goes_on),
            mass * goes_on,
        )
        exits = np.array([np.bincount(exit_, weight, len(keys)) for weight in weights], float)
        if rows.entry is None:
            return Census(keys, exits, *np.zeros((2, len(keys))))
        # On this clock, 2k is the time of key k and 2k + 1 is just after it.
        clock = np.arange(2.0 * len(keys))
        spans = Rows(clock, 2 * slots[size:], 2 * exit_ - 1, rows.event, weight=mass)
        at_risk = _core.counts_at(spans, None, clock)[0]
        return Census(keys, exits, at_risk[::2], at_risk[1::2])

    def __add__(self, other: "Census") -> "Census":
        keys = np.union1d(self.keys, other.keys)
        limits.check_slots(len(keys))
        return Census(keys, *map(np.add, self._at(keys), other._at(keys)))

    def _at(self, keys: Array) -> tuple[Floats, Floats, Floats]:
        # Before the first key this wraps round to the last, after which nobody is at risk either.
        last = np.searchsorted(self.keys, keys, side="right") - 1
        is_own, ongoing = self.keys[last] == keys, self.ongoing[last]
        return self.exits[:, last] * is_own, np.where(is_own, self.passing[last], ongoing), ongoing

    def stand_ins(self, times: Floats, has_entry: bool, is_weighted: bool) -> StandIns:
        """Each is at risk from the time before its own."""
        masses = np.array([*self.exits[1:], self.passing])
        kind, slot = np.nonzero(masses)
        cells, ticks = np.divmod(self.keys, len(times))
        ticks, mass, event = ticks.astype(np.uint32), masses[kind, slot], kind == 0
        freq = np.where(event, self.exits[0, slot], 1.0) if is_weighted else mass
        rows = Rows(
            times,
            ticks[slot - 1] if has_entry else None,
            ticks[slot],
            event,
            weight=mass / freq if is_weighted else None,
            freq=freq,
        )
        return StandIns(rows, cells[slot], kind < 3, kind >= 2)
