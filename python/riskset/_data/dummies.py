"""Finds the columns that are one factor's dummies, perhaps times a number, so that they stay codes."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array, Codes
from .design import Column
from .factors import Part, indicators

# Fewer columns than this are faster written out.
_FEWEST = 7
# A level with more of the rows than this is written out, so that it can be centred.
_DOMINANT = 0.9


class Dummies(NamedTuple):
    places: list[int]
    # Which of them each row has, counted from zero, and its value there.
    level: Column
    value: Column

    @staticmethod
    def written_out(level: Array, value: Array, count: int) -> list[Column]:
        codes = level.astype(np.uint32)
        return [[(row, codes), (value, None)] for row in indicators(count)]


def _marked_level(part: Part) -> int | None:
    """The one level at which a lookup is 1, if it is 0 at all others."""
    values, lookup = part
    if lookup is None or np.count_nonzero(values[:64]) > 1 or np.count_nonzero(values) != 1:
        return None
    return level if values[level := int(values.argmax())] == 1 else None


class _Term(NamedTuple):
    """Columns that differ only in the levels that they mark."""

    factors: list[Part]
    numbers: list[Part]
    places: dict[tuple[int, ...], int]

    def coded(self) -> Dummies | None:
        shape = [len(values) for values, _ in self.factors]
        if len(self.places) < _FEWEST or math.prod(shape) > 64 * len(self.places):
            return None
        first, *others = (lookup for _, lookup in self.factors if lookup is not None)
        cell: Codes = first
        for lookup, size in zip(others, shape[1:], strict=True):
            cell = cell * np.uint32(size) + lookup
        cells = np.ravel_multi_index(np.transpose(list(self.places)), shape)
        some = cell[:: len(cell) // 256 + 1]
        is_rare = np.bincount(some, minlength=math.prod(shape))[cells] <= _DOMINANT * len(some)
        level, present = np.zeros((2, math.prod(shape)))
        level[cells[is_rare]], present[cells[is_rare]] = np.arange(is_rare.sum()), 1
        places = np.array(list(self.places.values()))[is_rare].tolist()
        return Dummies(places, [(level, cell)], [(present, cell), *self.numbers])


def coded(columns: Sequence[Column]) -> tuple[Sequence[Column], list[Dummies]]:
    """The columns that are left, and the factors."""
    if len(columns) < _FEWEST:
        return columns, []
    terms: dict[Hashable, _Term] = {}
    for place, parts in enumerate(columns):
        if all(lookup is None for _, lookup in parts):
            continue
        marked = [(part, _marked_level(part)) for part in parts]
        factors = [part for part, level in marked if level is not None]
        numbers = [part for part, level in marked if level is None]
        key = (
            tuple((len(values), id(lookup)) for values, lookup in factors),
            tuple((id(values), id(lookup)) for values, lookup in numbers),
        )
        levels = tuple(level for _, level in marked if level is not None)
        terms.setdefault(key, _Term(factors, numbers, {})).places.setdefault(levels, place)
    found = [own for term in terms.values() if (own := term.coded()) is not None]
    taken = {place for own in found for place in own.places}
    return [own for place, own in enumerate(columns) if place not in taken], found
