"""From a table of subjects and a log of events to (start, stop] rows."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from .._data.columns import holds_numbers, normalised
from .._data.history import begins_run, run_starts
from .._data.limits import check_rows
from .._data.table import Table
from .._errors import DataError, check_choice, listing, name_rows, quoted
from .._progress import with_progress
from .._types import Array, Data, Floats
from .inputs import (
    NOTES,
    as_frame,
    complete_rows,
    copied_rows,
    is_dated,
    on_one_clock,
    own_days,
    positions_of,
    report,
    sort_keys,
)

_BUILT = ("start", "stop", "event", "episode")


@with_progress
def episodes(
    subjects: Data,
    events: Data,
    id: Hashable,
    end: Hashable,
    time: Hashable,
    entry: Hashable = None,
    duration: Hashable = None,
    *,
    terminal: Hashable = None,
    keep_end: bool = False,
    count: Hashable = None,
) -> pd.DataFrame:
    """Makes (start, stop] rows from a table of subjects and a log of their events.

    Events outside follow-up, at entry, or while not at risk (so a second one at the same time)
    get no row, and a warning names them.

    Parameters
    ----------
    subjects : table
        A row for each subject.
    events : table
        A row for each event.
    id : column
        The subject, in both tables.
    end : column of subjects
        When follow-up ends.
    time : column of events
        When the event occurs.
    entry : column of subjects
        When follow-up begins. Numbers keep their scale, and dates become days since it.
    duration : column of events
        How long the subject is not at risk after the event.
    terminal : column of subjects
        1 where follow-up ended in an event such as death. It comes back as 1 on the subject's last
        row alone.
    keep_end : bool
        Gives a subject whose follow-up ends while not at risk a last row with start == stop, which
        carries `terminal`. One whose follow-up begins so gets such a first row.
    count : str
        Names a new column with the number of events that each row stands for, those merged into its
        own included, for a model's `marks`.

    Returns
    -------
    DataFrame
        `start`, `stop`, `event` and `episode`, beside the other columns of both tables.

    Examples
    --------
    >>> import riskset as rs
    >>> rs.episodes({"id": [1], "end": [10]}, {"id": [1, 1], "t": [7, 3]}, "id", "end", "t")
       id  start  stop  event  episode  end    t
    0   1    0.0   3.0      1        1   10  3.0
    1   1    3.0   7.0      1        2   10  7.0
    2   1    7.0  10.0      0        3   10  NaN
    """
    check_choice("keep_end", keep_end, (True, False))
    if isinstance(count, bool) or not is_hashable(count) or count in (*_BUILT, id):
        raise ValueError(f"count must be a name for a new column, such as 'n', not {count!r}.")
    (people, by_subject), (log, by_event) = (
        complete_rows(subjects, [id], "subject"),
        as_frame(events),
    )
    check_rows(len(people) + len(log), 2 * (people.shape[1] + log.shape[1]), "Keep fewer columns.")
    ids = pd.Index(normalised(by_subject[id]))
    if (bad := ids.duplicated(keep=False)).any():
        raise DataError(
            f"`{id}` is repeated among the subjects ({listing(ids[bad].unique())}, in "
            f"{name_rows(people.index, bad)}). Give each subject one row."
        )
    origin = None
    if is_dated(by_subject[end]):
        if entry is None or not is_dated(by_subject[entry]):
            raise DataError(
                f"`{end}` holds dates. Give `entry`, a column of the dates that time counts from."
            )
        origin = normalised(by_subject[entry]).array
    sizes = [name for name in log if name not in (id, time, duration) and holds_numbers(log[name])]
    stops = _stops(by_subject, by_event, ids, origin, (id, end, time, entry, duration))
    built, source, owner = _at_risk(stops, people.index, log.index, keep_end, count, sizes)
    first, last = stops.first, stops.last
    # The copies below are most of the memory, and can have that of these.
    del stops
    of_subject = copied_rows(people, owner)
    if terminal is not None:
        of_subject[terminal] = _on_last_rows(
            by_subject[terminal], terminal, owner, built["stop"] == last[owner], first < last
        )
    of_event = copied_rows(log.drop(columns=id), source)
    return _joined(id, built, of_subject, of_event, entry if origin is not None else None, terminal)


class _Stops(NamedTuple):
    """The events and the ends of follow-up, by subject and time."""

    # The row of the log, or -1 for an end.
    source: Array
    owner: Array
    stop: Floats
    # When the event's episode is over.
    over: Floats
    # For each subject, when follow-up begins and ends.
    first: Floats
    last: Floats


def _stops(
    by_subject: Table, by_event: Table, ids: pd.Index, origin: Any, names: Sequence[Hashable]
) -> _Stops:
    """Those that cannot be used are reported."""
    id, end, time, entry, duration = names
    subjects, events = by_subject[id].index, by_event[id].index
    who = positions_of(by_event[id], ids, id)
    first = np.zeros(len(ids)) if entry is None else own_days(by_subject[entry], entry, origin)
    last = own_days(by_subject[end], end, origin)
    at = (
        own_days(by_event[time], time, None if origin is None else origin.take(who))
        if len(events)
        else np.empty(0)
    )
    lasts = (
        np.zeros(len(events)) if duration is None else own_days(by_event[duration], duration, None)
    )
    if (bad := ~(lasts >= 0) & ~np.isnan(at)).any():
        raise DataError(
            f"`{duration}` is negative or missing in {name_rows(events, bad)}. Fill it in; for an "
            "episode that has not ended, any duration past the end of follow-up will do."
        )
    times, ticks = on_one_clock(first, last, at, at + lasts)
    first, last, at, over = (times[own] for own in ticks)
    if (bad := first > last).any():
        raise DataError(
            f"`{end}` is before the entry in {name_rows(subjects, bad)}. Correct those rows."
        )
    followed = first < last
    report(subjects, np.isnan(first + last), "subject", "left out for a missing entry or end")
    report(subjects, first == last, "subject", "left out for having no follow-up")
    usable = (who >= 0) & np.append(followed, False)[who]
    report(events, ~usable, "event", f"left out, as no subject with follow-up has that `{id}`")
    report(events, usable & np.isnan(at), "event", f"left out for a missing `{time}`")
    report(
        events,
        late := usable & (at > np.append(last, 0)[who]),
        "event",
        "left out for being after the end of follow-up",
    )
    usable &= ~np.isnan(at) & ~late

    # The end of follow-up joins each subject's events as one more, after any at the same time.
    logged, everyone = np.flatnonzero(usable), np.flatnonzero(followed)
    source = np.concatenate([logged, np.full(len(everyone), -1)])
    owner = np.concatenate([who[logged], everyone])
    stop, over = (np.concatenate([times[logged], last[everyone]]) for times in (at, over))
    order = np.argsort(
        sort_keys(owner, np.append(ticks[2][logged], ticks[1][everyone])), kind="stable"
    )
    return _Stops(source[order], owner[order], stop[order], over[order], first, last)


def _at_risk(
    stops: _Stops,
    subjects: pd.Index,
    events: pd.Index,
    keep_end: bool,
    count: Hashable,
    sizes: Sequence[Hashable],
) -> tuple[dict[Hashable, np.ndarray], Array, Array]:
    """The new columns, with each row's event and subject. `sizes` are the log's columns of numbers."""
    source, owner, stop, over, first, last = stops
    free_from = pd.Series(over).groupby(owner).cummax().to_numpy()
    start = np.maximum(first[owner], np.where(begins_run(owner), -np.inf, np.roll(free_from, 1)))
    at_risk, is_event = start < stop, source >= 0
    holder = run_starts(at_risk | begins_run(owner))
    is_counted = is_event & at_risk[holder] & (count is not None)
    for lost, why in [
        (stop <= first[owner], "left out for being at or before entry"),
        (
            (stop > first[owner]) & ~is_counted,
            "merged into the one before, for being at the same time or during it (`count` counts them)"
            if count is None
            else "left out for being during one from before entry",
        ),
    ]:
        report(
            events,
            np.isin(np.arange(len(events)), source[is_event & ~at_risk & lost]),
            "event",
            why,
        )
    if sizes:
        why = f"counted in `{count}`, with the values of {quoted(sizes)} lost. For a total, sum those first"
        report(events, np.isin(np.arange(len(events)), source[is_counted & ~at_risk]), "event", why)
    # By the log's rows. The last, which is 0, serves the rows that have no event.
    counts = np.bincount(source[holder[is_counted]], minlength=len(events) + 1)
    last_at_risk = np.full(len(first), np.nan)
    np.fmax.at(last_at_risk, owner[at_risk], stop[at_risk])
    kept = np.flatnonzero(at_risk)
    if keep_end:
        closes = ~is_event & ~(last_at_risk[owner] >= stop)
        start = np.where(closes, stop, start)
        kept = np.flatnonzero(at_risk | closes)
    else:
        never = (first < last) & np.isnan(last_at_risk)
        report(subjects, never, "subject", "left out for never being at risk")
    source, owner, start, stop = source[kept], owner[kept], start[kept], stop[kept]
    episode = np.arange(len(owner)) - run_starts(begins_run(owner)) + 1
    if keep_end:
        late = np.flatnonzero(begins_run(owner) & (start > first[owner]))
        opening: tuple[Any, ...] = -1, owner[late], first[owner[late]], first[owner[late]], 1
        source, owner, start, stop, episode = (
            np.insert(own, late, new)
            for own, new in zip((source, owner, start, stop, episode), opening, strict=True)
        )
    built: dict[Hashable, np.ndarray] = dict(
        zip(_BUILT, (start, stop, (source >= 0).astype(np.int64), episode), strict=True)
    )
    if count is not None:
        built[count] = counts[source]
    return built, source, owner


def _on_last_rows(
    column: pd.Series, name: Hashable, owner: np.ndarray, at_end: np.ndarray, followed: np.ndarray
) -> np.ndarray:
    column = normalised(column)
    if not holds_numbers(column) or not column[followed].isin([0, 1]).all():
        raise DataError(f"`{name}` must be 0/1 or True/False for every subject. Recode it.")
    ended = (column == 1).to_numpy(dtype=bool, na_value=False) & followed
    unseen = ended & (np.bincount(owner[at_end], minlength=len(ended)) == 0)
    report(
        column.index,
        unseen,
        "terminal event",
        "left out for coming while the subject was not at risk (keep_end=True keeps them)",
    )
    flags: np.ndarray = (ended[owner] & at_end).astype(np.int64)
    return flags


def _joined(
    id: Hashable,
    built: dict[Hashable, np.ndarray],
    of_subject: pd.DataFrame,
    of_event: pd.DataFrame,
    origin: Hashable,
    terminal: Hashable,
) -> pd.DataFrame:
    """A column whose name is taken gets the suffix `_subject` or `_event`."""
    if id in built:
        raise DataError(f"The result has its own {quoted(_BUILT)}. Rename the column `{id}`.")
    taken: set[Hashable] = set(built)
    renames = []
    for table, suffix in ((of_subject, "_subject"), (of_event, "_event")):
        names: dict[Hashable, Hashable] = {}
        for name in table.columns:
            new = name
            while new in taken or (new != name and new in table.columns):
                new = f"{new}{suffix}"
            names[name] = new
            taken.add(new)
        renames.append(names)
    parts = [
        of_subject[[id]],
        pd.DataFrame(built, copy=False),
        of_subject.drop(columns=id).rename(columns=renames[0]),
    ]
    rows = pd.concat([*parts, of_event.rename(columns=renames[1])], axis=1)
    rows.attrs = {
        NOTES: {
            "origin": renames[0].get(origin),
            "terminal": renames[0].get(terminal),
            "of_event": [*renames[1].values(), *list(built)[len(_BUILT) :]],
        }
    }
    return rows
