"""A few members stand for many subjects in a mean. See "Standardised curves" in docs/methods.md."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import _core
from .._types import Array, Codes, Floats
from .operators import Linear, blocks, chosen, codes

# On a panel of `_WIDTH` in the log hazard, so many nodes give survival to 1e-10.
_NODES, _WIDTH = 20, 2.0


class Members(NamedTuple):
    """Each subject's curve is a sum of the members' curves, with `shares` as the weights."""

    predictor: Floats
    # A subject of each member's stratum.
    subject: Array
    # From the subjects to the members.
    shares: Linear
    # Each subject's cell and their number, and what makes `shares` of those. Cells have equally many members.
    cells: tuple[Codes, int]
    shares_of: Callable[[Codes, int], Linear]

    @staticmethod
    def of(
        predictor: Floats,
        subject: Array,
        cells: tuple[Codes, int],
        shares_of: Callable[[Codes, int], Linear],
    ) -> "Members":
        return Members(predictor, subject, shares_of(*cells), cells, shares_of)

    def totals(self, weight: Floats) -> Floats:
        """The members' weights, which may be negative but are never zero."""
        totals = self.shares(weight)
        totals[np.abs(totals) < 1e-100] = 1e-100
        return totals

    def means(self, weight: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The members' weights, and their means of some columns."""
        totals = self.totals(weight)
        if not values.shape[1]:
            return totals, np.empty((len(totals), 0))
        return totals, self.shares(weight[:, None] * values) / totals[:, None]

    def sums_by_level(self, level: Codes, levels: int, values: Floats) -> Floats:
        """A column for each level, from one pass over the subjects."""
        cell, count = self.cells
        finer = self.shares_of(level * np.uint32(count) + cell, levels * count)
        return finer(values).reshape(levels, -1).T


def _patterns(columns: Sequence[Array]) -> tuple[Codes, Array]:
    """A code for each distinct row, and a row of each."""
    found = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        if (column != column[0]).any():
            own, levels = pd.factorize(column, use_na_sentinel=False)
            found = pd.factorize(found * len(levels) + own)[0] if found.any() else own
    example = np.empty(found.max() + 1, np.intp)
    example[found] = np.arange(len(found))
    return codes(found), example


def _whole(value: Floats | float, cell: Codes, cells: int) -> Linear:
    """One member for each cell."""
    return chosen(cell, cells, value).T


def _at_nodes(position: Floats, panel: Codes, panels: int) -> Linear:
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    of_series = (
        np.cos(np.outer(angles, np.arange(_NODES))) * np.append(1, [2] * (_NODES - 1)) / _NODES
    )
    series = partial(_core.apply_interpolation, panel, position, (panels, _NODES))
    sums = Linear(len(position), panels * _NODES, series).T
    return blocks(np.broadcast_to(of_series, (panels, _NODES, _NODES))) @ sums


def distinct(predictor: Floats, others: Sequence[Array]) -> Members:
    """A member for all who agree in `predictor` and the `others`."""
    member, subject = _patterns([predictor, *others])
    return Members.of(predictor[subject], subject, (member, len(subject)), partial(_whole, 1.0))


def _ends(cell: Array, values: Floats) -> tuple[Floats, Floats]:
    low, high = np.full(cell.max() + 1, np.inf), np.full(cell.max() + 1, -np.inf)
    np.minimum.at(low, cell, values)
    np.maximum.at(high, cell, values)
    return low, high


def of_mean_risk(predictor: Floats, stratum: Array, weight: Floats) -> Members:
    """For curves that are proportional to the risk, one member serves a stratum."""
    member, subject = _patterns([stratum])
    highest = _ends(member, predictor)[1]
    risk = np.exp(predictor - highest[member])
    mean = np.bincount(member, weight * risk) / np.bincount(member, weight)
    shares_of = partial(_whole, risk / mean[member])
    return Members.of(highest + np.log(mean), subject, (member, len(subject)), shares_of)


def interpolated(predictor: Floats, stratum: Array, scale: float = 1.0) -> Members:
    """For curves that are smooth in the predictor, which moves the log hazard by 1 over `scale`."""
    cell = _patterns([stratum])[0]
    low, high = _ends(cell, predictor)
    counts = np.maximum(np.ceil((high - low) / (_WIDTH * scale)), 1)
    widths = np.maximum((high - low) / counts, 1e-3 * scale)
    position = (predictor - low[cell]) / widths[cell]
    place = np.minimum(np.floor(position), counts[cell] - 1)
    panel, subject = _patterns([cell, place])
    # The first subjects alone can show that too many differ.
    few = 4 * _NODES * len(subject)
    may_be_few = len(pd.unique(predictor[: 4 * few])) <= few
    if may_be_few and len((exact := distinct(predictor, [cell])).subject) <= few:
        return exact
    own, angles = cell[subject, None], np.pi * (np.arange(_NODES) + 0.5) / _NODES
    nodes = low[own] + widths[own] * (place[subject, None] + (1 + np.cos(angles)) / 2)
    position -= place
    shares_of = partial(_at_nodes, 2 * position - 1)
    return Members.of(nodes.ravel(), subject.repeat(_NODES), (panel, len(subject)), shares_of)
