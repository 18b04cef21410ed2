"""Cutting (start, stop] rows at fixed times, or where a measurement changes."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.columns import holds_numbers, labels, normalised
from .._data.history import begins_run
from .._data.limits import check_rows
from .._data.outcome import censoring_codes
from .._data.table import Table
from .._data.text import looks_numeric, marks_censoring, may_mark_censoring, text_error
from .._errors import DataError, name_rows, quoted, warn
from .._progress import with_progress
from .._types import Array, Codes, Data, Flags, Floats
from .inputs import (
    NOTES,
    as_days,
    as_frame,
    as_list,
    complete_rows,
    copied_rows,
    is_dated,
    on_one_clock,
    own_days,
    positions_of,
    report,
    sort_keys,
    terminal_flags,
)


class _Unsaid(int):
    """A default that can be told from the same value given on purpose."""


_ZERO = _Unsaid(0)


class _Pieces(NamedTuple):
    """Each row becomes a `number` of pieces, at the `cuts` in turn from its `first` on."""

    cuts: Floats
    first: Codes
    number: Array

    @staticmethod
    def between(cuts: Floats, first: Array, end: Array) -> "_Pieces":
        first, count = first.astype(np.uint32, copy=False), end.astype(np.intp)
        np.maximum(count, first, out=count)
        count -= first
        count += 1
        return _Pieces(cuts, first, count)

    def passed(self) -> Array:
        """How many of the cuts precede each piece."""
        return _runs(self.first, self.number)

    def inner(self) -> tuple[Flags, Floats]:
        """Which pieces are their row's last, and the times at which the others end."""
        rows = np.flatnonzero(self.number > 1)
        count = self.number[rows] - 1
        is_last = np.ones(int(self.number.sum()), dtype=bool)
        is_last[_runs(rows + np.cumsum(count) - count, count)] = False
        return is_last, self.cuts[_runs(self.first[rows], count)]


def _runs(first: Array, count: Array) -> Array:
    """End to end, `count` whole numbers from each `first` on."""
    runs: Array = (first - (np.cumsum(count) - count)).repeat(count)
    runs += np.arange(len(runs))
    return runs


class _Cutter:
    def __init__(
        self,
        rows: Data,
        start: Hashable,
        stop: Hashable,
        event: Any,
        censored: Any,
        id: Hashable = None,
    ) -> None:
        self.frame, self.table = complete_rows(rows, [*as_list(id), start, stop], "row")
        self.names, self.notes, self.censored = (
            (start, stop),
            self.frame.attrs.get(NOTES, {}),
            censored,
        )
        self.events = [self.table[name].name or name for name in as_list(event)]
        self.named = set(self.events)
        if self.notes.get("terminal") in self.frame.columns:
            self.events.append(self.notes["terminal"])
        elif self.notes.get("terminal", True) is not None and not isinstance(event, list | tuple):
            self.events += self._terminal_flags(id)
        # Dates are cut as days since the earliest, and come back as dates.
        self.origin = normalised(self.table[start]).min() if is_dated(self.table[start]) else None
        self.start, self.stop = (
            own_days(self.table[name], name, self.origin) for name in self.names
        )
        if (bad := self.start > self.stop).any():
            raise DataError(
                f"`{start}` is after `{stop}` in {name_rows(self.frame.index, bad)}. "
                "Correct or leave out those rows."
            )

    def _terminal_flags(self, id: Hashable) -> list[Hashable]:
        """For rows that `episodes` made, once a merge or a renaming has spoilt its note."""
        found = terminal_flags(self.frame, id, [*self.names, *self.events])
        if found:
            warn(
                f"{quoted(found)} is 1 on subjects' last rows alone, so it is taken as a terminal "
                "event and stays with the last piece. Say which columns are events in a list, as in "
                f"event={[*self.events, *found]}; all others are copied to every piece."
            )
        return found

    def cut(self, pieces: _Pieces) -> pd.DataFrame:
        advice = "Cut at fewer times, or keep fewer columns."
        check_rows(int(pieces.number.sum()), self.frame.shape[1], advice)
        is_last, ends = self._ends(pieces)
        # Columns that are to be replaced only hold their places, which spares copies of them.
        frame = self.frame.copy(deep=False)
        for name in ends:
            frame[name] = False
        result = copied_rows(frame, np.arange(len(frame)).repeat(pieces.number))
        for name, column in ends.items():
            result[name] = column
        for name in dict.fromkeys(self.events):
            result[name] = self._blanked(result[name], is_last)
        for name in result.columns.intersection(self.notes.get("of_event", [])):
            result[name] = result[name].where(is_last)
        return result

    def _ends(self, pieces: _Pieces) -> tuple[Flags, dict[Hashable, pd.Series]]:
        """Which pieces are their row's last, and the columns of their starts and stops."""
        (is_last, inner), ends = pieces.inner(), {}
        for name, times, is_own in zip(
            self.names, (self.start, self.stop), (np.roll(is_last, 1), is_last), strict=True
        ):
            at = times.repeat(pieces.number)
            at[~is_own] = inner
            if self.origin is None:
                ends[name] = pd.Series(at, copy=False)
            else:
                at[is_own] = 0
                dates = pd.Series(self.origin + pd.to_timedelta(np.round(at * 86_400e3), unit="ms"))
                own = normalised(self.table[name]).array.repeat(pieces.number)
                ends[name] = dates.mask(is_own, pd.Series(own))
        return is_last, ends

    def _blank(self, event: pd.Series) -> Any:
        """The column's value for no event. `censored` is not that of a terminal flag."""
        name, codes = event.name, censoring_codes(self.censored)
        blank = next((code for code in codes if (event == code).any()), codes[0])
        # Beside a censoring indicator, whose value for no event is 1, a plain flag keeps its 0.
        is_plain = not may_mark_censoring(name) and (
            self.censored is _ZERO or (blank == 1 and any(map(may_mark_censoring, self.named)))
        )
        if name not in self.named or is_plain:
            blank = 0
        elif self.censored is _ZERO:
            blank = int(marks_censoring(name) and holds_numbers(event))
            warn(
                f"`{name}` has the name of a censoring indicator. The earlier pieces of a row get "
                f"{blank}, for no event. Give that value as `censored`, or {1 - blank} if it is wrong."
            )
        is_flag = event.dtype.kind == "b"
        return (bool(blank) if blank in (0, 1) else False) if is_flag else blank

    def _blanked(self, event: pd.Series, is_last: Array) -> pd.Series:
        """An event stays with the last piece of its row."""
        blank = self._blank(event)
        if event.dtype == object:
            event = normalised(event) if isinstance(blank, str) else event
        if pd.api.types.is_string_dtype(event.dropna().infer_objects()) != isinstance(blank, str):
            if not isinstance(blank, str) and looks_numeric(pd.Index(event.dropna().unique())):
                raise text_error(event, str(event.name), ", or give `censored` as text")
            raise DataError(
                f"`{event.name}` cannot hold {blank!r}. Give its value for no event as `censored`."
            )
        if isinstance(event.dtype, pd.CategoricalDtype) and blank not in event.cat.categories:
            event = event.cat.add_categories([blank])
        return event.where(is_last, blank)


@with_progress
def split(
    rows: Data,
    at: Any,
    start: Hashable = "start",
    stop: Hashable = "stop",
    event: Hashable | Sequence[Hashable] = "event",
    *,
    censored: Any = _ZERO,
    period: Hashable = None,
) -> pd.DataFrame:
    """Cuts every row at fixed times. The event stays with the last piece.

    Parameters
    ----------
    at : list of float
        The times at which to cut.
    censored : value
        The value of `event` for no event.
    period : str
        Names a new column for the interval that each piece lies in, from 1 up.

    Returns
    -------
    DataFrame
        The rows after cutting.

    Examples
    --------
    >>> import riskset as rs
    >>> rs.split({"start": [0], "stop": [10], "event": [1]}, [4, 12], period="period")
       start  stop  event  period
    0    0.0   4.0      0       1
    1    4.0  10.0      1       2
    """
    cutter = _Cutter(rows, start, stop, event, censored)
    cuts = (
        as_days(pd.Series([at] if np.ndim(at) == 0 else at), "at", cutter.origin)
        if np.size(at)
        else np.empty(0)
    )
    if np.isnan(cuts).any():
        raise ValueError("at must have no missing times.")
    result = cutter.cut(pieces := _at_fixed_times(cutter, cuts))
    if period is not None:
        result[period] = pieces.passed() + 1
    return result


def _at_fixed_times(cutter: _Cutter, cuts: Floats) -> _Pieces:
    times, (starts, stops, at) = on_one_clock(cutter.start, cutter.stop, cuts)
    at = np.unique(at)
    # For each time, the cuts before it.
    earlier = np.searchsorted(at, np.arange(len(times) + 1)).astype(np.uint32)
    return _Pieces.between(times[at], earlier[1:][starts], earlier[stops])


@with_progress
def add_covariate(
    rows: Data,
    measurements: Data,
    id: Hashable,
    time: Hashable,
    columns: Hashable | Sequence[Hashable],
    initial: Any = None,
    *,
    start: Hashable = "start",
    stop: Hashable = "stop",
    event: Hashable | Sequence[Hashable] = "event",
    censored: Any = _ZERO,
    origin: Hashable = None,
) -> pd.DataFrame:
    """Adds measured `columns`, and cuts the rows where they change. A value at t applies after t.

    A missing measurement leaves the last value in force.

    Parameters
    ----------
    measurements : table
        A row for each subject and time of measuring.
    id : column
        The subject, in both tables.
    time : column
        When each measurement was made.
    columns : column or list of columns
        What was measured.
    initial : value or dict
        The value before the first measurement, for all or by column. Without it, that is the rows'
        own column of that name, or else missing.
    censored : value
        The value of `event` for no event.
    origin : column
        Where the measurements have dates and the rows have days, the rows' date of day 0. Rows from
        `episodes` know theirs.

    Returns
    -------
    DataFrame
        The rows after cutting, with the new columns.

    Examples
    --------
    >>> import riskset as rs
    >>> rows = {"id": [1], "start": [0], "stop": [10], "event": [1]}
    >>> rs.add_covariate(rows, {"id": [1], "t": [4], "dose": [2.5]}, "id", "t", "dose", initial=0)
       id  start  stop  event  dose
    0   1    0.0   4.0      0   0.0
    1   1    4.0  10.0      1   2.5
    """
    cutter, (log, table), names = (
        _Cutter(rows, start, stop, event, censored, id),
        as_frame(measurements),
        as_list(columns),
    )
    if clash := [name for name in names if name in (id, start, stop, *cutter.events)]:
        raise DataError(
            f"`{clash[0]}` would replace a column that the rows need. Rename it in the measurements."
        )
    before = {
        name: initial.get(name) if isinstance(initial, Mapping) else initial for name in names
    }
    values, pieces, begins = _at_changes(cutter, log.index, table, (id, time, origin), before)
    dtypes, values = dict(values.dtypes), copied_rows(values, _in_force(pieces, begins))
    result = cutter.cut(pieces)
    for name in names:
        earlier = result.get(name) if before[name] is None else before[name]
        result[name] = _filled(values[name], earlier, dtypes[name])
    return result


def _in_force(pieces: _Pieces, begins: Codes) -> Array:
    """Each piece's latest change, or -1 before its subject's first."""
    passed = pieces.passed()
    passed[passed == begins.repeat(pieces.number)] = 0
    return passed - 1


def _measured_at(
    cutter: _Cutter, table: Table, id: Hashable, time: Hashable, origin: Hashable
) -> tuple[Codes, Array, Floats]:
    """Each row's subject, and each measurement's subject and time on the rows' clock."""
    subjects = labels(normalised(cutter.table[id]), str(id), ordered=False)
    who, zero = positions_of(table[id], subjects.levels, id), cutter.origin
    if zero is None and is_dated(table[time]):
        origin = cutter.notes.get("origin") if origin is None else origin
        if origin is None:
            raise DataError(
                f"`{time}` holds dates. Give `origin`, the rows' column of the date of day 0."
            )
        a_row = np.empty(len(subjects.levels), np.intp)
        a_row[subjects.codes] = np.arange(len(subjects.codes))
        zero = normalised(cutter.table[origin]).array.take(a_row[who])
    return subjects.codes, who, own_days(table[time], time, zero) if len(who) else np.empty(0)


def _at_changes(
    cutter: _Cutter,
    index: pd.Index,
    table: Table,
    names: tuple[Hashable, Hashable, Hashable],
    before: Mapping[Hashable, Any],
) -> tuple[pd.DataFrame, _Pieces, Codes]:
    """The values from each change on, the pieces, and the first change of each row's subject.

    `names` are those of the id, the time and the origin.
    """
    id, time, _ = names
    subject, who, at = _measured_at(cutter, table, *names)
    times, (starts, stops, ticks) = on_one_clock(cutter.start, cutter.stop, at)
    report(index, who < 0, "measurement", f"left out, as no row has that `{id}`")
    report(index, (who >= 0) & np.isnan(at), "measurement", f"left out for a missing `{time}`")
    used = np.flatnonzero((who >= 0) & ~np.isnan(at))
    used = used[np.argsort(sort_keys(who[used], ticks[used]), kind="stable")]
    who, ticks = who[used], ticks[used]
    values: pd.DataFrame = pd.DataFrame({name: table[name].array.take(used) for name in before})
    carried, keys = values.groupby(who).ffill(), sort_keys(who, ticks)
    changes = _changes(values, carried, who, keys, used, index)
    if all(value is not None for value in before.values()):
        as_before = [(own.isin([before[n]]) | own.isna()).to_numpy() for n, own in carried.items()]
        changes[changes] = ~(begins_run(who[changes]) & np.logical_and.reduce(as_before)[changes])
    keys = keys[changes]
    first = np.searchsorted(keys, sort_keys(subject, starts), side="right")
    end = np.searchsorted(keys, sort_keys(subject, stops))
    counts = np.bincount(who[changes], minlength=int(subject.max(initial=0)) + 1)
    begins = (np.cumsum(counts) - counts).astype(np.uint32)[subject]
    return carried[changes], _Pieces.between(times[ticks[changes]], first, end), begins


def _changes(
    values: pd.DataFrame,
    carried: pd.DataFrame,
    who: Array,
    keys: Array,
    used: Array,
    index: pd.Index,
) -> Flags:
    """Which of the ordered measurements alter a `carried` value. Of several at one time, the last counts."""
    codes = np.column_stack([pd.factorize(column)[0] for _, column in carried.items()])
    is_last_at_time = np.roll(begins_run(keys), -1)
    overruled = ~is_last_at_time & (
        (codes != np.roll(codes, -1, axis=0)) & values.notna().to_numpy()
    ).any(axis=1)
    report(
        index,
        np.isin(np.arange(len(index)), used[overruled]),
        "measurement",
        "overruled by a later row for the same time",
    )
    standing = np.flatnonzero(is_last_at_time)
    previous = np.where(begins_run(who[standing])[:, None], -1, np.roll(codes[standing], 1, axis=0))
    changes = np.zeros(len(keys), dtype=bool)
    changes[standing] = (codes[standing] != previous).any(axis=1)
    return changes


def _filled(column: pd.Series, before: Any, dtype: Any) -> pd.Series:
    if before is not None:
        column = (
            column.astype(object).where(column.notna(), before).infer_objects()
            if column.dtype.kind != "f"
            else column.where(column.notna(), before)
        )
    try:
        restored = column.astype(dtype)
    except (TypeError, ValueError):
        return column
    return (
        restored
        if restored.isna().equals(column.isna()) and (restored == column).sum() == column.count()
        else column
    )
