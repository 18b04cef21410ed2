"""The tables, ids and times that the row builders take."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from .._data.columns import normalised, numbers
from .._data.grouping import places_among
from .._data.table import Table
from .._errors import DataError, counted, listing, name_rows, quoted, warn
from .._types import Array, Codes, Data, Flags, Floats

# Where `episodes` notes, in `DataFrame.attrs`, which of its columns are the origin and the events.
NOTES = "riskset"
TOLERANCE = 1.5e-8


def as_frame(data: Data) -> tuple[pd.DataFrame, Table]:
    table = Table(data)
    if isinstance(data, pd.DataFrame):
        return data, table
    return pd.DataFrame({name: table[name].array for name in table.names}), table


def complete_rows(data: Data, names: Sequence[Hashable], noun: str) -> tuple[pd.DataFrame, Table]:
    """As `as_frame`, without the rows that miss a value in one of `names`. Those are reported."""
    frame, table = as_frame(data)
    missing = {name: rows for name in names if (rows := table[name].isna().to_numpy()).any()}
    if not missing:
        return frame, table
    rows = np.logical_or.reduce(list(missing.values()))
    report(frame.index, rows, noun, f"left out for a missing value in {quoted(missing)}")
    return as_frame(frame[~rows])


def is_dated(column: pd.Series) -> bool:
    return bool(normalised(column).dtype.kind == "M")


def as_days(column: pd.Series, name: Hashable, origin: Any = None) -> Floats:
    """Numbers as they are, durations in days, and dates in days since `origin`. Missing is NaN.

    It may be a view of the user's column.
    """
    column = normalised(column, name)
    if is_dated(column) != (origin is not None):
        kinds = ("dates", "numbers") if origin is None else ("numbers", "dates")
        raise DataError(
            f"`{name}` holds {kinds[0]}, but the other times are {kinds[1]}. Make them alike."
        )
    if origin is not None:
        try:
            column = pd.Series(column.array - origin)
        except TypeError:
            raise DataError(
                f"`{name}` and the other dates differ in having a time zone. Make them alike."
            ) from None
    values = numbers(column, str(name)).astype(np.float64, copy=False)
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"`{name}` is infinite ({listing(np.unique(values[infinite]))}) in "
            f"{name_rows(column.index, infinite)}. Correct it."
        )
    return values


def own_days(column: pd.Series, name: Hashable, origin: Any) -> Floats:
    """As `as_days`, with text refused for being text before it is for not being dates."""
    if not is_dated(column):
        numbers(normalised(column), str(name))
    return as_days(column, name, origin)


def positions_of(ids: pd.Series, among: pd.Index, name: Hashable) -> Array:
    """Each id's place in `among`, or -1."""
    found = places_among(among, pd.Index(normalised(ids)))
    if len(ids) and len(among) and (found < 0).all():
        raise DataError(
            f"No `{name}` is in both tables: they have values like {ids.iloc[0]!r} and {among[0]!r}. "
            "Give the column the same type in both."
        )
    return found


def on_one_clock(*parts: Floats) -> tuple[Floats, list[Codes]]:
    """The times in order, with near-equal ones as one and then NaN, and each part's places among them."""
    pooled = np.concatenate(parts)
    known = ~np.isnan(pooled)
    if not known.any():
        times, ticks = np.empty(0), np.zeros(len(pooled), np.uint32)
    elif known.all():
        times, _, ticks = _core.timeline(None, pooled, TOLERANCE)
    else:
        times, _, own = _core.timeline(None, pooled[known], TOLERANCE)
        ticks = np.full(len(pooled), len(times), np.uint32)
        ticks[known] = own
    return np.append(times, np.nan), np.split(ticks, np.cumsum([len(own) for own in parts[:-1]]))


def merged(*parts: Floats) -> list[Floats]:
    """The times with near-equal ones made equal across all parts. NaN stays NaN."""
    times, ticks = on_one_clock(*parts)
    return [times[own] for own in ticks]


def sort_keys(subject: Array, ticks: Codes) -> Array:
    """Integers that order as the pairs of subject and time do."""
    keys = subject.astype(np.int64)
    keys <<= 32
    keys |= ticks
    return keys


def copied_rows(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Numbered afresh. The row -1 is all missing."""
    numbered = frame.copy(deep=False)
    if rows.min(initial=0) < 0:
        numbered.index = pd.RangeIndex(len(frame))
        taken = numbered.reindex(rows)
    else:
        # The index is taken too, so it is made the smallest that there is.
        numbered.index = pd.Index(np.zeros(len(frame), dtype=bool))
        taken = numbered.take(rows)
    taken.index = pd.RangeIndex(len(rows))
    # pandas hands back the same arrays when it is asked for every row in order.
    is_same = len(rows) == len(frame) and np.array_equal(rows, np.arange(len(rows)))
    return taken.copy() if is_same else taken


def report(index: pd.Index, rows: Flags, noun: str, what: str) -> None:
    if rows.any():
        warn(f"{counted(rows.sum(), noun)} {what} ({name_rows(index, rows)}).")


def as_list(names: Hashable | Sequence[Hashable]) -> list[Hashable]:
    return (
        []
        if names is None
        else list(names)
        if isinstance(names, list | tuple | pd.Index)
        else [names]
    )


def terminal_flags(rows: pd.DataFrame, id: Hashable, known: Sequence[Hashable]) -> list[Hashable]:
    """The 0/1 columns that are 1 on last rows alone, in rows that `episodes` made.

    Its id stands just before `start`. A covariate that the episode settles does not count.
    """
    names: list[Hashable] = list(rows.columns)
    if not rows.columns.is_unique or "episode" not in names or not len(rows):
        return []
    id = names[max(names.index(known[0]) - 1, 0)] if id is None else id
    if id in known or rows[known[1]].dtype.kind not in "iuf":
        return []
    subject, stop = pd.factorize(rows[id])[0], rows[known[1]].to_numpy()
    is_last = stop == pd.Series(stop).groupby(subject).transform("max").to_numpy()
    has_earlier, found = np.isin(subject, subject[~is_last]), []
    for name in names:
        column = rows[name]
        if name in (id, "episode", *known) or column.dtype.kind not in "biuf":
            continue
        ones = (column == 1).to_numpy(dtype=bool, na_value=False)
        is_flag = (
            (ones & has_earlier).any()
            and is_last[ones].all()
            and column.dropna().isin([0, 1]).all()
        )
        if is_flag and not _is_settled_by(ones, rows["episode"]):
            found.append(name)
    return found


def _is_settled_by(flags: Flags, episode: pd.Series) -> bool:
    """Whether it is 1 in just the rows of some episodes, and in enough of them to tell."""
    return bool(flags.sum() > 3 and not episode[~flags].isin(episode[flags]).any())
