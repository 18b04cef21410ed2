"""Who is at risk and who leaves at each time. A few aggregated rows a time then have the same risk sets."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from .. import _core
from .._types import Array, Codes, Flags, Floats
from .columns import whole_number_codes
from .sample import Clusters, Rows


class FollowUp(NamedTuple):
    """Real or aggregated rows, with a stratum for each curve."""

    rows: Rows
    # Whether each row ends only because its subject goes on, and so is not censored.
    continued: Flags | None = None
    # For aggregated rows, whether each ends where some of the data's do.
    is_exit: Flags | None = None

    def since(self, start: float) -> "FollowUp":
        if start == -np.inf:
            return self
        later = self.rows.times[self.rows.exit] >= start
        flags = (None if own is None else own[later] for own in (self.continued, self.is_exit))
        return FollowUp(self.rows.take(later), *flags)

    def exit_times(self) -> Floats:
        exits = self.rows.exit if self.is_exit is None else self.rows.exit[self.is_exit]
        return self.rows.times[np.flatnonzero(np.bincount(exits))]

    def real_steps(self) -> Flags | slice:
        """Among the distinct exit times of each stratum, those at which some of the data's rows end."""
        if self.is_exit is None:
            return np.s_[:]
        keys = _keys(self.rows.exit, self.rows.stratum, self.rows.times)
        return np.isin(np.unique(keys), keys[self.is_exit])

    def named(self, counts: list[Floats]) -> dict[str, Array]:
        """Counts are whole numbers unless they are weighted. `counts` is emptied as they convert."""
        dtype = np.int64 if self.rows.weight is None else np.float64
        names = "at_risk", "events", "censored"
        return {name: counts.pop(0).astype(dtype, copy=False) for name in names}

    def counts_at(self, times: Floats) -> dict[str, Array]:
        return self.named(_core.counts_at(self.rows, self.continued, times))

    def product_limit(
        self, of_hazard: bool, clusters: Clusters | None, std_error: Floats | None = None
    ) -> tuple[Codes, list[Floats]]:
        """A step for each exit time. `std_error` is for aggregated rows, at each of their own."""
        rows = self.rows
        bounds, columns = _core.product_limit(rows, of_hazard, clusters, self.continued)
        if self.is_exit is None:
            return bounds, columns
        columns[2] = columns[2] if std_error is None else std_error
        kept = cast(Flags, self.real_steps())
        bounds = np.append(0, np.cumsum(kept))[bounds].astype(np.uint32)
        return bounds, [column[kept] for column in columns]


def _keys(ticks: Array, cell: Array | None, times: Floats) -> Array:
    return ticks.astype(np.int64) + (0 if cell is None else cell.astype(np.int64) * len(times))


@dataclass(frozen=True)
class RiskTable:
    """Weighted counts at each time at which a row begins or ends, within cells such as strata."""

    times: Floats
    cells: int
    # The cell times the number of times, plus the time's index. Increasing.
    keys: Array
    # A row each: the events without their sampling weights and with them, the censored, and the
    # rows that their subject continues.
    exits: Floats
    # A row for those that begin before the time and end after it, and one for all at risk just
    # after it. None for rows with no start, whose exits say everything.
    at_risk: Floats | None
    is_weighted: bool

    @staticmethod
    def of(rows: Rows, continued: Flags | None = None) -> "RiskTable":
        """A cell for each stratum."""
        size, ends = len(rows.exit), [own for own in (rows.exit, rows.entry) if own is not None]
        slots, keys = whole_number_codes(
            np.concatenate([_keys(ticks, rows.stratum, rows.times) for ticks in ends])
        )
        exit_, weight = slots[:size], rows.weighted(np.ones(size))
        goes_on = ~rows.event & (False if continued is None else continued)
        weights = (
            rows.event * (1.0 if rows.freq is None else rows.freq),
            weight * rows.event,
            weight * ~(rows.event | goes_on),
            weight * goes_on,
        )
        exits = np.array([np.bincount(exit_, own, len(keys)) for own in weights], float)
        at_risk = None
        if rows.entry is not None:
            # On this clock, 2k is the time of key k and 2k + 1 is just after it.
            clock = np.arange(2.0 * len(keys))
            spans = Rows(clock, 2 * slots[size:], 2 * exit_ - 1, rows.event, weight=weight)
            at_risk = _core.counts_at(spans, None, clock)[0].reshape(-1, 2).T.copy()
        return RiskTable(rows.times, rows.strata, keys, exits, at_risk, rows.weight is not None)

    def __add__(self, other: "RiskTable") -> "RiskTable":
        keys = np.union1d(self.keys, other.keys)
        exits, at_risk = map(np.add, _at(self, keys), _at(other, keys))
        return replace(
            self, keys=keys, exits=exits, at_risk=None if self.at_risk is None else at_risk
        )

    @cached_property
    def follow_up(self) -> FollowUp:
        """Aggregated rows, with the events first. Each is at risk from the time before its own."""
        has_entry = self.at_risk is not None
        weights = np.array([*self.exits[1:], *(() if self.at_risk is None else self.at_risk[:1])])
        kind, slot = np.nonzero(weights)
        cells, ticks = (part.astype(np.uint32) for part in np.divmod(self.keys, len(self.times)))
        weight, event = weights[kind, slot], kind == 0
        freq = np.where(event, self.exits[0, slot], 1.0) if self.is_weighted else weight
        rows = Rows(
            self.times,
            ticks[slot - 1] if has_entry else None,
            ticks[slot],
            event,
            cells[slot] if self.cells > 1 else None,
            self.cells,
            weight / freq if self.is_weighted else None,
            freq,
        )
        return FollowUp(rows, kind >= 2, kind < 3)

    def is_sound(self) -> bool:
        size, counts = (
            len(self.keys),
            [self.exits, *([] if self.at_risk is None else [self.at_risk])],
        )
        if not (
            is_increasing(self.times)
            and is_increasing(self.keys)
            and self.keys.dtype == np.int64
            and 0 <= self.keys[0] <= self.keys[-1] < self.cells * len(self.times)
            and [own.shape for own in counts] == [(4, size), (2, size)][: len(counts)]
            and all((np.isfinite(own) & (own >= 0)).all() for own in counts)
            and np.array_equal(self.exits[0] > 0, self.exits[1] > 0)
        ):
            return False
        rows = self.follow_up.rows
        return bool(self.exits.any() and (rows.entry is None or (rows.entry < rows.exit).all()))


def _at(table: RiskTable, keys: Array) -> tuple[Floats, Floats]:
    # Before the first key this wraps round to the last, after which nobody is at risk either.
    last = np.searchsorted(table.keys, keys, side="right") - 1
    is_own = table.keys[last] == keys
    passing, ongoing = np.zeros((2, len(keys))) if table.at_risk is None else table.at_risk[:, last]
    return table.exits[:, last] * is_own, np.array([np.where(is_own, passing, ongoing), ongoing])


def is_increasing(values: Array) -> bool:
    return values.ndim == 1 and bool((np.diff(values) > 0).all())
