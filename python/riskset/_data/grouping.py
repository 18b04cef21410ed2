"""One or more columns of labels as a single code for each row: groups and strata."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, listing, quoted
from .._types import Array, Codes
from .columns import Labels, doubts_about, labels, whole_number_codes
from .expression import Bound, Categories
from .frame import Frame, LeaveOut


@dataclass(frozen=True)
class Keys:
    """The labels of some groups: for each grouping column, its value in each group."""

    columns: Mapping[Hashable, pd.Index]

    def __len__(self) -> int:
        return next(map(len, self.columns.values()), 1)

    def index(self) -> pd.Index:
        if len(self.columns) > 1:
            return pd.MultiIndex.from_arrays(list(self.columns.values()), names=list(self.columns))
        return next(
            (values.rename(name) for name, values in self.columns.items()), pd.RangeIndex(1)
        )

    def take(self, groups: Array | Sequence[int]) -> "Keys":
        return Keys({name: values.take(groups) for name, values in self.columns.items()})

    def beside(self, results: Mapping[str, Any], repeats: Array | int = 1) -> pd.DataFrame:
        """A long table: the labels, each repeated, and then `results`, which it takes over."""
        taken: set[Hashable] = {*results, *self.columns}
        columns: dict[Hashable, Any] = {}
        for name, values in self.columns.items():
            columns[free_name(name, taken) if name in results else name] = values.array.repeat(
                repeats
            )
        columns.update(results.items())
        return pd.DataFrame(columns, copy=False)


def free_name(name: Hashable, taken: Collection[Hashable]) -> Hashable:
    while name in taken:
        name = f"{name}_group"
    return name


@dataclass(frozen=True)
class Grouping:
    # None where there is no grouping column, and so one group.
    codes: Codes | None
    keys: Keys

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: Array) -> "Grouping":
        return Grouping(None if self.codes is None else self.codes[rows], self.keys)


UNGROUPED = Grouping(None, Keys({}))


def labels_of(
    expression: Bound,
    frame: Frame,
    scope: Mapping[str, Any],
    values: Any = None,
    is_id: bool = False,
) -> Labels:
    """An expression's values as labels. Ids need no order, and may differ by case alone."""
    values = expression.evaluate(frame, scope) if values is None else values
    column = expression.one_column(values, frame)
    if expression.tree is not None and (undefined := column.isna().to_numpy()).any():
        raise LeaveOut(undefined, f"{expression.text} has no value", missing=True)
    found = labels(column, expression.text, ordered=not is_id)
    frame.doubts += doubts_about(found.levels, expression.text, ignore_case=not is_id)
    if isinstance(values, Categories) and values.levels is not None:
        wanted = [level for level in dict.fromkeys(values.levels) if level in found.levels]
        return relabelled(found, pd.Index(wanted), expression.text, frame, "its `levels`")
    return found


def relabelled(found: Labels, levels: pd.Index, name: str, frame: Frame, source: str) -> Labels:
    """The same rows coded by `levels`, which must hold every level found."""
    places = places_among(levels, found.levels)
    if (unseen := places < 0).any():
        raise DataError(
            f"{name if name.startswith('`') else f'`{name}`'} has {listing(found.levels[unseen])} in "
            f"{frame.rows(unseen[found.codes])}, which is not among {source} "
            f"({listing(levels)}). Correct or leave out those rows."
        )
    return Labels(places.astype(np.uint32)[found.codes], levels)


def places_among(levels: pd.Index, wanted: pd.Index) -> Array:
    """Where each of `wanted` is in `levels`, or -1."""
    return _plain_levels(levels).get_indexer(_plain_levels(wanted))


def _plain_levels(levels: pd.Index) -> pd.Index:
    """Levels that match by value, whether held as categories, booleans or numbers."""
    if isinstance(levels, pd.MultiIndex):
        parts = [_plain_levels(levels.get_level_values(level)) for level in range(levels.nlevels)]
        return pd.MultiIndex.from_arrays(parts)
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.astype(levels.categories.dtype)
    # A new object, as threads that share an Index race to build its hash table.
    own: pd.Index = pd.Index(levels.array, dtype=np.int64 if levels.dtype == bool else levels.dtype)
    return own


def group_rows(expressions: Sequence[Bound], frame: Frame, scope: Mapping[str, Any]) -> Grouping:
    """The combinations that occur, ordered by the first column, then the second, and so on."""
    grouping = UNGROUPED
    for expression in expressions:
        found = labels_of(expression, frame, scope)
        is_marked = expression.text.startswith(("C(", "factor(")) and len(expression.columns) == 1
        name = expression.columns[0] if is_marked or expression.tree is None else expression.text
        grouping = crossed(grouping, name, found)
    return grouping


def crossed(grouping: Grouping, name: Hashable, found: Labels) -> Grouping:
    if grouping.codes is None:
        return Grouping(found.codes, Keys({name: found.levels}))
    size = len(found.levels)
    codes, used = whole_number_codes(grouping.codes.astype(np.int64) * size + found.codes)
    outer = grouping.keys.take(used // size).columns
    return Grouping(codes, Keys({**outer, name: found.levels.take(used % size)}))


def match_groups(found: Grouping, fitted: Keys, frame: Frame) -> Codes | None:
    """New rows' codes among the groups of a fit."""
    if found.codes is None:
        return None
    own = Labels(found.codes, found.keys.index())
    return relabelled(own, fitted.index(), quoted(fitted.columns), frame, "the fitted strata").codes
