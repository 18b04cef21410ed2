"""One or more columns of labels as a single code for each row: groups and strata."""

from collections.abc import Container, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, FormulaError, listing, quoted, show
from .._types import Array, Codes, Floats
from .columns import Labels, labels, whole_number_codes
from .evaluation import evaluate, one_column
from .expression import Bound
from .frame import Frame
from .scope import Categories
from .steps import Kind, Step
from .text import doubts_about
from .values import Values


@dataclass(frozen=True)
class Keys:
    """The labels of some groups: for each grouping column, its value in each group."""

    columns: Mapping[Hashable, pd.Index]
    # For some columns, the level that `C(x, ref=...)` chose to compare the others with.
    references: Mapping[Hashable, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return next(map(len, self.columns.values()), 1)

    def is_sound(self) -> bool:
        return all(len(values) == len(self) for values in self.columns.values())

    def index(self) -> pd.Index:
        if len(self.columns) > 1:
            return pd.MultiIndex.from_arrays(list(self.columns.values()), names=list(self.columns))
        return next(
            (values.rename(name) for name, values in self.columns.items()), pd.RangeIndex(1)
        )

    def take(self, groups: Array | Sequence[int]) -> "Keys":
        return replace(self, columns={k: own.take(groups) for k, own in self.columns.items()})

    def absent_references(self) -> list[str]:
        return [
            f"No row that is used has the reference level {show(level)} of `{name}`. Choose one of "
            f"{listing(self.columns[name].unique())}."
            for name, level in self.references.items()
            if level not in self.columns[name].tolist()
        ]

    def reference(self) -> int:
        """The group that the others are compared with: the first that has the chosen levels."""
        chosen = np.ones(len(self), dtype=bool)
        for name, level in self.references.items():
            if (narrowed := chosen & self.columns[name].isin([level])).any():
                chosen = narrowed
        return int(chosen.argmax())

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


def free_name(name: Hashable, taken: Container[Hashable]) -> Hashable:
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


class Strata:
    """Each stratum's rows, for work that is done on them apart."""

    def __init__(self, stratum: Codes | None, count: int) -> None:
        self.rows: list[Any] = [np.s_[:]]
        if stratum is not None and count > 1:
            self._order = np.argsort(stratum, kind="stable")
            self.rows = np.split(self._order, np.bincount(stratum, minlength=count).cumsum()[:-1])

    def joined(self, parts: Sequence[Floats]) -> Floats:
        """In the order of the rows."""
        if len(parts) == 1:
            return parts[0]
        whole = np.empty((len(self._order), *parts[0].shape[1:]))
        whole[self._order] = np.concatenate(parts)
        return whole

    def spread(self, parts: Sequence[Floats], places: Sequence[Sequence[int]]) -> Floats:
        """The same, with each part's columns in its own `places`."""
        if len(parts) == 1:
            return parts[0]
        whole = np.zeros((len(self._order), 1 + int(np.max(places))))
        for rows, own, values in zip(self.rows, places, parts, strict=True):
            whole[np.ix_(rows, own)] = values
        return whole


def labels_of(
    expression: Bound, frame: Frame, values: "Values | None" = None, is_id: bool = False
) -> Labels:
    """An expression's values as labels. Ids need no order, and may differ by case alone."""
    values = evaluate(expression, frame) if values is None else values
    found = labels(one_column(expression, values), expression.text, ordered=not is_id)
    frame.doubts += doubts_about(found.levels, expression.text, ignore_case=not is_id)
    if not isinstance(values, Categories):
        return found
    if values.levels is not None:
        wanted = [level for level in dict.fromkeys(values.levels) if level in found.levels]
        found = relabelled(found, pd.Index(wanted), expression.text, frame, "its `levels`")
    return replace(found, reference=_reference(values, expression))


def _reference(values: Categories, expression: Bound) -> Any:
    from formulaic.transforms.contrasts import UNSET

    if pd.api.types.is_scalar(values.contrasts) and values.contrasts is not None:
        assert isinstance(expression.root, Step)
        labelled = expression.root.operands[1].text
        raise FormulaError(
            f"`{expression.text}`: the second argument is for contrasts. To choose the reference "
            f"level, write C({labelled}, ref={show(values.contrasts)})."
        )
    base = getattr(values.contrasts, "base", UNSET)
    is_chosen = values.ref is None and base is not UNSET and pd.api.types.is_scalar(base)
    return base if is_chosen else values.ref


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


def group_rows(expressions: Sequence[Bound], frame: Frame) -> Grouping:
    """The combinations that occur, ordered by the first column, then the second, and so on."""
    grouping = UNGROUPED
    for expression in expressions:
        found = labels_of(expression, frame)
        is_marked = getattr(expression.root, "kind", None) is Kind.CATEGORIES
        name = expression.columns[0]
        if expression.root is not None and (
            not is_marked or len(expression.columns) > 1 or name in grouping.keys.columns
        ):
            name = expression.text
        grouping = crossed(grouping, name, found)
    return grouping


def nested_labels(expressions: Sequence[Bound], frame: Frame) -> Labels:
    """The ids that one column makes, or several together."""
    parts = [labels_of(own, frame, is_id=True) for own in expressions]
    if len(parts) == 1:
        return parts[0]
    grouping = UNGROUPED
    for own, found in zip(expressions, parts, strict=True):
        grouping = crossed(grouping, own.columns[0], found)
    assert grouping.codes is not None
    return Labels(grouping.codes, grouping.keys.index())


def crossed(grouping: Grouping, name: Hashable, found: Labels) -> Grouping:
    chosen = {} if found.reference is None else {name: found.reference}
    if grouping.codes is None:
        return Grouping(found.codes, Keys({name: found.levels}, chosen))
    size = len(found.levels)
    codes, used = whole_number_codes(grouping.codes.astype(np.int64) * size + found.codes)
    outer = grouping.keys.take(used // size)
    columns = {**outer.columns, free_name(name, outer.columns): found.levels.take(used % size)}
    return Grouping(codes, Keys(columns, {**outer.references, **chosen}))


def match_groups(found: Grouping, fitted: Keys, frame: Frame) -> Codes | None:
    """New rows' codes among the groups of a fit."""
    if found.codes is None:
        return None
    own = Labels(found.codes, found.keys.index())
    return relabelled(own, fitted.index(), quoted(fitted.columns), frame, "the fitted strata").codes
