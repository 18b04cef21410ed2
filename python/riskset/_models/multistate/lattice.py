"""The evenly spaced times on which the lengths of stays are added up."""

from typing import NamedTuple

import numpy as np

from ..._inference.operators import Linear, ranges
from ..._types import Array, Floats

# The cells of a lattice that only approximates the times, and the most of one that holds them exactly.
_CELLS, _MOST_EXACT = 1 << 12, 1 << 14
# Each lattice is so many times as long as the one before.
_GROWTH = 8
_TABLE_TIMES = 100


class Lattice(NamedTuple):
    step: float
    end: float
    # Whether every event time is a multiple of the step.
    is_exact: bool

    @staticmethod
    def of(times: Floats, end: float) -> "Lattice":
        """Euclid's algorithm finds the unit that the `times` were recorded in, if there is one."""
        times, step = times[times > 0], end or 1.0
        step = times.min(initial=step)
        while step >= end / _MOST_EXACT:
            left = np.abs(times - step * (multiples := np.round(times / step)))
            if left.max(initial=0) <= 1e-6 * step:
                return Lattice(
                    float(times.sum() / multiples.sum()) if len(times) else step, end, True
                )
            step = left[left > 1e-6 * step].min()
        return Lattice(end / _CELLS, end, False)

    def spread(self, times: Floats, link: Array, links: int, cells: int) -> Linear:
        """Shares each time's mass between its link's points on either side, so that its mean stays."""
        places = np.round(times / self.step) if self.is_exact else times / self.step
        below, owner = np.floor(places), np.tile(np.arange(len(times)), 2)
        cell, share = np.append(below, below + 1), np.append(1 - places + below, places - below)
        kept = (
            (cell < cells) & (share > 0) & ~(self.is_exact & (times[owner] > self.end * (1 + 1e-9)))
        )
        first = (cell + cells * link[owner])[kept]
        return ranges(owner[kept], first, first + 1, share[kept], (len(times), links * cells)).T

    def read(self, times: Floats, state: Array, states: int, cells: int) -> Linear:
        """The mass of one state up to each time. Shared masses are spread evenly over their cells."""
        places = times.clip(-self.step, self.end) / self.step
        if self.is_exact:
            whole, share = np.floor(places + 1e-6) + 1, 0 * places
        else:
            whole, share = np.divmod(np.where(places < 0.5, 2 * places.clip(0), places + 0.5), 1)
        first, owner = state * cells, np.arange(len(times))
        ends = np.append(first + whole, first + whole + 1)
        terms = (
            np.tile(owner, 2),
            np.append(first, first + whole),
            ends,
            np.append(1 + 0 * share, share),
        )
        return ranges(*terms, (len(times), states * cells))


class Lattices(NamedTuple):
    """A time is read from the shortest that reaches it, so one long stay coarsens no early time."""

    levels: list[Lattice]
    # Those of a table. The error at each takes a transform.
    times: Floats

    @staticmethod
    def of(times: Floats, end: float) -> "Lattices":
        """`times` are the distinct lengths of the stays that end in a move."""
        levels, times = [Lattice.of(times, end)], times[times > 0]
        # Two of the very shortest stays in a row are too rare to need a lattice of their own.
        while (
            not levels[0].is_exact
            and (shorter := levels[0].end / _GROWTH) > times[len(times) // 200]
        ):
            levels.insert(0, Lattice.of(times[times <= shorter], shorter))
        table, whole = np.linspace(0, end, _TABLE_TIMES + 1)[1:], levels[-1]
        if whole.is_exact:
            table = np.append(np.floor(table / whole.step + 1e-6) * whole.step, end)
        places = np.linspace(0, len(times) - 1, min(len(times), _TABLE_TIMES)).astype(int)
        table = np.unique(np.append(table, times[places]))
        return Lattices(levels, table[np.diff(table, prepend=-np.inf) > 1e-9 * table])

    def level_of(self, times: Floats) -> Array:
        return np.searchsorted([own.end for own in self.levels[:-1]], times)

    def corners(self) -> Floats:
        found, first = [], 0.0
        for step, end, is_exact in self.levels:
            cells = step * (np.arange(end / step + 1) + 0.5 * (not is_exact))
            found += [cells[(first <= cells) & (cells < end)], np.array([first := end])]
        return np.concatenate(found)
