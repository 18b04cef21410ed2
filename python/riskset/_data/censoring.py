"""The rows from which censoring weights are estimated. See "IPCW residuals" in docs/methods.md."""

from typing import NamedTuple

import numpy as np

from .._types import Array, Codes, Flags
from .columns import whole_number_codes
from .limits import check_memory
from .sample import Rows


class Copies(NamedTuple):
    source: Codes
    # Whether each is the row in its own stratum. The others serve only the curve of censoring.
    is_own: Flags
    # Of each cell.
    stratum: Codes


class Censoring(NamedTuple):
    """Each stratum of `rows` is a cell: those of one of the model's strata who share a curve of censoring."""

    rows: Rows
    # The rows that stay in later risk sets with a weight, and all that end in a terminal event.
    stays: Flags
    terminal: Flags
    # None where the cells are the model's strata.
    copies: Copies | None = None
    # Each row's group, until `in_cells` has made the copies. Those are too large for a fit to keep.
    group: Array | None = None

    def in_cells(self) -> "Censoring":
        """A cell gets every row of its group, and an event of no weight at each of its stratum's."""
        if (group := self.group) is None:
            return self
        rows, count = self.rows, int(group.max()) + 1
        stratum = np.zeros(len(group), np.uint32) if rows.stratum is None else rows.stratum
        of_cell = np.divmod(cells_in_use(rows, group), count)
        terminal, outlived = self._ending_groups(group, count)
        members, markers, carried = (
            _matched(own, keys[own], wanted)
            for own, keys, wanted in (
                (np.arange(len(group), dtype=np.uint32), group, of_cell[1]),
                (_first_events(rows), stratum, of_cell[0]),
                (outlived, group, of_cell[1]),
            )
        )
        # The members come first, and then the markers of event times and the rows carried on.
        marked = np.s_[len(members[0]) : len(members[0]) + len(markers[0])]
        source, cell = map(np.concatenate, zip(members, markers, carried, strict=True))
        copied, of_stratum = rows.unstratified().take(source), of_cell[0].astype(np.uint32)
        is_own, terminal = stratum[source] == of_stratum[cell], terminal[source]
        is_own[marked.start :] = terminal[marked.start :] = False
        # Every row needs an entry, so the clock gains a tick before all others.
        exit_ = copied.exit + np.uint32(1)
        entry = np.zeros_like(exit_) if copied.entry is None else copied.entry + np.uint32(1)
        entry[marked], entry[marked.stop :] = copied.exit[marked], exit_[marked.stop :]
        exit_[marked.stop :] = len(rows.times)
        stays = is_own & self.stays[source]
        event = stays | (is_own & copied.event)
        weight = np.ones(len(source)) if copied.weight is None else copied.weight
        event[marked], weight[marked] = True, 0
        times = np.append(-np.inf, rows.times)
        whole = Rows(times, entry, exit_, event, cell, len(of_stratum), weight, copied.freq)
        return Censoring(whole, stays, terminal, Copies(source, is_own, of_stratum))

    def _ending_groups(self, group: Array, count: int) -> tuple[Flags, Codes]:
        """If a group's last exits are all terminal, its curve of censoring keeps its value.

        So those rows are followed on to the end in its stead. Returns the other terminal rows, and those.
        """
        exit_, last = self.rows.exit, np.zeros(count, np.uint32)
        np.maximum.at(last, group, exit_)
        at_end = np.flatnonzero((exit_ == last[group]) & (exit_ < len(self.rows.times) - 1))
        others = np.bincount(group[at_end], ~self.terminal[at_end], count)
        outlived, terminal = at_end[others[group[at_end]] == 0], self.terminal.copy()
        terminal[outlived] = False
        return terminal, outlived.astype(np.uint32)


def cells_in_use(rows: Rows, group: Array) -> Array:
    """The stratum times the number of groups plus the group, in increasing order."""
    if rows.stratum is None:
        return whole_number_codes(group)[1]
    return whole_number_codes(rows.stratum.astype(np.int64) * (int(group.max()) + 1) + group)[1]


def _first_events(rows: Rows) -> Codes:
    """The first row with an event at each time of each stratum, in order of those."""
    events = np.flatnonzero(rows.event).astype(np.uint32)
    keys = rows.exit[events].astype(np.int64)
    if rows.stratum is not None:
        keys += rows.stratum[events].astype(np.int64) * len(rows.times)
    time, distinct = whole_number_codes(keys)
    first = np.full(len(distinct), len(rows.event), np.uint32)
    np.minimum.at(first, time, events)
    return first


def _matched(rows: Codes, keys: Array, wanted: Array) -> tuple[Codes, Codes]:
    """For each cell in turn, the `rows` that have its `wanted` key, and that cell beside each."""
    counts = np.bincount(keys, minlength=wanted.max() + 1)
    sizes, what = counts[wanted], "A curve of censoring that several strata share"
    check_memory(300.0 * sizes.sum(), what, "Put the strata in `censoring_by` too.")
    # NumPy sorts narrow integers in linear time.
    found = rows[np.argsort(keys.astype(np.min_scalar_type(len(counts))), kind="stable")]
    if not np.array_equal(wanted, np.arange(len(counts))):
        places = (np.cumsum(counts)[wanted] - np.cumsum(sizes)).repeat(sizes)
        places += np.arange(len(places))
        found = found[places]
    return found, np.arange(len(wanted), dtype=np.uint32).repeat(sizes)
