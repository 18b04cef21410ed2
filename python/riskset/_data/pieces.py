"""Rows cut wherever a function of a covariate and time changes, for `tt(x, lambda x, t: ...)`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _core
from .._errors import DataError, FormulaError, show
from .._types import Array, Codes, Flags, Floats
from .design import Column, Design, columns_on_rows
from .limits import check_rows
from .outcome import snapped
from .varying import function_of, values_of

# Pairs of a covariate and a time that a function is given at once.
_BLOCK, _TRIED = 1 << 18, 600
_TOO_MANY = (
    "Each row is cut at every event time at which its tt() changes. Round the times, let the "
    "function change in steps, or write a product x * f(t) as tt(x, f)."
)


class Pieces(NamedTuple):
    """In order of row, and then of time. Every row has at least one."""

    row: Codes
    # The slot with which each begins, unless it is its row's first.
    slot: Array
    is_first: Flags
    columns: list[Column]

    @property
    def is_last(self) -> Flags:
        return np.append(self.is_first[1:], True)

    def ends(self, start: Array, stop: Array, before: Array) -> tuple[Array, Array]:
        """From those of the rows, and the moment just `before` each slot."""
        starts, stops = start[self.row], stop[self.row]
        starts[~self.is_first] = stops[~self.is_last] = before[self.slot[~self.is_first]]
        return starts, stops


def _checked(function: Callable[..., Any], text: str, x: Floats, time: Floats) -> Floats:
    """A function that looks at other rows would give what depends on the size of a block.

    So it is tried again where its values are extreme, and on those with the least and greatest arguments.
    """
    values = values_of(function, text, x, time)
    some = np.arange(0, len(x), len(x) // _TRIED + 1)
    ends = (np.array_split(some[np.argsort(own[some])], 3) for own in (x, time))
    extremes = np.array([[own(np.nan_to_num(values))] for own in (np.argmin, np.argmax)])
    for own in filter(len, (*extremes, *(part for thirds in ends for part in thirds[::2]))):
        if not np.allclose(
            values_of(function, text, x[own], time[own]), values[own], 1e-9, 1e-12, True
        ):
            raise FormulaError(
                f"`{text}` depends on other rows or times than its own, as a rank or a mean does. "
                "Write it with fixed numbers."
            )
    return values


def _runs(
    functions: Mapping[str, Callable[..., Any]],
    x: Floats,
    bounds: Array,
    first: Array,
    time: Floats,
) -> tuple[Array, Floats]:
    """Where any function changes, and the values from there, in a list of all groups' slots.

    A group has a column of `x`, and the places within its `bounds` for the slots from its `first`.
    """
    starts, found, count = [np.empty(0, np.intp)], [np.empty((len(x), 0))], 0
    for begin in range(0, bounds[-1], _BLOCK):
        # With the place before, from which the first may be no change.
        places = np.arange(max(begin - 1, 0), min(begin + _BLOCK, bounds[-1]))
        low, high = np.searchsorted(bounds, places[[0, -1]], "right") - 1
        lengths = np.diff(bounds[low : high + 2].clip(places[0], places[-1] + 1))
        group = np.arange(low, high + 1).repeat(lengths)
        times = time[places + (first - bounds[:-1])[low : high + 1].repeat(lengths)]
        pairs = zip(functions.items(), x, strict=True)
        values = np.array([_checked(f, text, own[group], times) for (text, f), own in pairs])
        bits = values.view(np.uint64)
        is_new = (bits[:, 1:] != bits[:, :-1]).any(axis=0) | (group[1:] != group[:-1])
        is_new = np.append(begin == 0, is_new)
        starts.append(places[is_new])
        found.append(values[:, is_new])
        check_rows(count := count + len(starts[-1]), len(x), _TOO_MANY)
    return np.concatenate(starts), np.hstack(found)


def cut(
    design: Design, columns: Sequence[Column], stratum: Codes | None, slots: Sequence[Array]
) -> Pieces:
    """`slots` has each row's first slot, one past its last, and the time of each slot."""
    (first, end), time = (own.astype(np.intp) for own in slots[:2]), slots[2]
    functions = {text: function_of(own) for text, own in design.joint_functions.items()}
    parts = {
        text: part
        for recipe, column in zip(design.recipes, columns, strict=False)
        for (text, _), part in zip(recipe, column, strict=True)
    }
    x = np.array([_core.combine([[parts[text]]], [1.0], len(first)) for text in functions])
    # In `t > x`, an x that is nearly an event time is that time.
    x = snapped(x, np.unique(time), design.time_tolerance) if len(time) else x
    # Rows that are alike share one pass over their times.
    group, is_exposed = np.zeros(len(first), np.intp) if stratum is None else stratum, first < end
    for own in x:
        group = pd.factorize(pd.factorize(own)[0] + len(own) * group.astype(np.int64))[0]
    low, high = np.full(group.max() + 1, len(time)), np.zeros(group.max() + 1, np.intp)
    np.minimum.at(low, group[is_exposed], first[is_exposed])
    np.maximum.at(high, group[is_exposed], end[is_exposed])
    bounds = np.append(0, np.cumsum(np.maximum(high - low, 0)))
    shared = np.empty((len(x), len(low)))
    shared[:, group] = x
    starts, values = _runs(functions, shared, bounds, low, time)

    shift = (bounds[:-1] - low)[group]
    begins = np.searchsorted(starts, shift + first, "right") - 1
    counts = np.where(is_exposed, np.searchsorted(starts, shift + end) - begins, 1)
    check_rows(int(counts.sum()), len(columns) + 2 * len(x), _TOO_MANY)
    row = np.arange(len(first), dtype=np.uint32).repeat(counts)
    within = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    # A row that is never at risk takes the zeros that are added last.
    run = np.where(is_exposed, begins, len(starts))[row] + within
    values = np.pad(values, [(0, 0), (0, 1)])[:, run]
    slot = np.maximum(np.append(starts, 0)[run] - shift[row], first[row])
    for text, own, given in zip(functions, values, x, strict=True):
        if len(wrong := np.flatnonzero(~np.isfinite(own))):
            raise DataError(
                f"`{text}` is not finite for x = {show(given[row[wrong[0]]])} at the event time "
                f"{show(time[slot[wrong[0]]])}. Give it a value there, as with np.where(t > x, ..., 0)."
            )
    changing, taken = dict(zip(functions, values, strict=True)), columns_on_rows(columns, row)
    for j, recipe in enumerate(design.recipes):
        taken[j] = [
            (np.ascontiguousarray(changing[text]), None) if text in changing else part
            for (text, _), part in zip(recipe, taken[j], strict=True)
        ]
    return Pieces(row, slot, within == 0, taken)
