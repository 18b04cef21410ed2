"""From a column of times for each state to a row for each stay in one."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import normalised
from .._data.history import begins_run, run_starts
from .._data.table import Table
from .._errors import DataError, listing, name_rows, quoted, show
from .._progress import with_progress
from .._types import Array, Data, Flags, Floats
from .inputs import (
    as_frame,
    as_list,
    complete_rows,
    copied_rows,
    is_dated,
    merged,
    own_days,
    report,
)

_MADE = "start", "stop", "state", "to"


def _columns_of(times: Any, absorbing: list[Any], censored: Any) -> list[tuple[Any, Hashable]]:
    """Each state beside a column of its times. Those that end follow-up come last."""
    by_state = times if isinstance(times, Mapping) else {name: name for name in as_list(times)}
    pairs = [(state, name) for state, names in by_state.items() for name in as_list(names)]
    if not pairs:
        raise ValueError("times must give a column for each state, as in {'ill': 'ill_at'}.")
    if unknown := [state for state in absorbing if state not in by_state]:
        raise ValueError(
            f"absorbing names {listing(unknown)}, but the states are {listing(by_state)}."
        )
    if taken := [state for state in by_state if state in (censored, "initial")]:
        raise ValueError(
            f"The state {show(taken[0])} would mean the first state or no event. Rename it."
        )
    return sorted(pairs, key=lambda pair: pair[0] in absorbing)


def _on_the_clock(
    table: Table, names: list[Hashable], end: Hashable, entry: Hashable
) -> list[Floats]:
    """The entry, the end, and then each column. Dates count in days from the entry."""
    origin = None
    if is_dated(table[end]):
        if entry is None:
            raise DataError(f"`{end}` holds dates. Give `entry`, the column of the dates of day 0.")
        origin = normalised(table[entry]).array
    size = len(table.index)

    def days(name: Hashable) -> Floats:
        is_empty = table[name].isna().all()
        return np.full(size, np.nan) if is_empty else own_days(table[name], name, origin)

    return merged(np.zeros(size) if entry is None else days(entry), days(end), *map(days, names))


def _apart(who: Array, time: Floats, before: Floats, unit: float) -> tuple[Floats, Flags]:
    """Of a subject's moves at one time, all but the last go back, within half a `unit`."""
    begins = begins_run(who) | begins_run(time)
    run, first = np.cumsum(begins) - 1, run_starts(begins)
    size = np.bincount(run)[run]
    later = first + size - 1 - np.arange(len(who))
    room = np.minimum(unit, time - before[first])
    return time - 0.5 * room * later / np.maximum(size - 1, 1), later > 0


@with_progress
def stays(
    subjects: Data,
    id: Hashable,
    times: Mapping[Any, Any] | list[Hashable],
    end: Hashable,
    entry: Hashable = None,
    absorbing: Any = (),
    censored: Any = 0,
) -> pd.DataFrame:
    """Turns a row for each subject, with the time of entering each state, into a row for each stay.

    Subjects begin in "initial", or in the last state that they have entered by `entry`. Two moves at
    one time are taken in the order of `times`, with absorbing states last, and the earlier is put back
    by half a unit: half a day with whole days, and otherwise half the least gap between two times.

    Parameters
    ----------
    subjects : table
        A row for each subject.
    id : column
        The subject.
    times : dict
        For each state, the column of the times at which it is entered, which are missing if it never
        is. A state that recurs has a list of columns.
    end : column
        When follow-up ends. It may be missing after an absorbing state.
    entry : column
        When follow-up begins. By default that is time 0. With dates, times are days since it.
    absorbing : list
        The states that end follow-up.
    censored : value
        The value of `to` for no move.

    Returns
    -------
    DataFrame
        The id, `start`, `stop`, `state` and `to`, and the subjects' other columns.

    Examples
    --------
    >>> import riskset as rs
    >>> wide = {"id": [1], "ill_at": [2], "dead_at": [5], "end": [5]}
    >>> rs.stays(wide, "id", {"ill": "ill_at", "dead": "dead_at"}, "end", absorbing="dead")
       id  start  stop    state    to
    0   1    0.0   2.0  initial   ill
    1   1    2.0   5.0      ill  dead
    """
    absorbing = list(absorbing) if isinstance(absorbing, set) else as_list(absorbing)
    states, names = map(list, zip(*_columns_of(times, absorbing, censored), strict=True))
    frame, table = complete_rows(subjects, [id, *as_list(entry)], "subject")
    if (repeated := table[id].duplicated(keep=False).to_numpy()).any():
        raise DataError(
            f"`{id}` repeats in {name_rows(frame.index, repeated)}. Give each subject one row."
        )
    others = frame.drop(columns=list({*names, end, *as_list(entry)} & set(frame.columns) - {id}))
    if clash := [name for name in _MADE if name in others]:
        raise DataError(f"The subjects' {quoted(clash)} would be replaced. Rename it.")
    first, last, *columns = _on_the_clock(table, names, end, entry)
    at, is_final = np.column_stack(columns), np.array([state in absorbing for state in states])
    final = np.fmin.reduce(np.where(is_final, at, np.nan), axis=1)
    last = np.fmin(last, final)
    if entry is None and (early := (last < 0) | (at < 0).any(axis=1)).any():
        raise DataError(
            f"A time is negative in {name_rows(frame.index, early)}. Make it missing if the state is "
            "never entered, or give `entry`."
        )
    report(frame.index, np.isnan(last), "subject", f"left out for a missing `{end}`")
    report(frame.index, last <= first, "subject", "left out, with no time at risk")
    is_in = last > first
    report(
        frame.index,
        is_in & (at > last[:, None]).any(axis=1),
        "subject",
        "had a move after follow-up ended, which is not used",
    )
    is_last = is_final & (at == last[:, None])
    report(
        frame.index,
        is_in & (is_last.sum(axis=1) > 1),
        "subject",
        "entered two absorbing states at once, and the first in `times` counts",
    )
    is_used = is_in[:, None] & (at <= last[:, None]) & ~(is_last & (is_last.cumsum(axis=1) > 1))

    # The end of follow-up is one more move, to nowhere, unless another comes just then.
    is_cut = is_in & ~(at == last[:, None]).any(axis=1)
    at = np.column_stack([at, last])
    who, move = np.nonzero(np.column_stack([is_used, is_cut]))
    order = np.lexsort((at[who, move], who))
    who, move = who[order], move[order]
    time, is_first = at[who, move], begins_run(who)
    state = np.where(is_first, len(states), np.roll(move, 1))
    kept = time > first[who]
    who, move, time, state = who[kept], move[kept], time[kept], state[kept]
    is_first, known = begins_run(who), np.unique(np.append(time, first[is_in]))
    is_whole = bool((known == np.floor(known)).all())
    unit = 1.0 if is_whole else max(np.diff(known).min(initial=np.inf), 1e-6 * np.abs(known).max())
    stop, is_moved = _apart(who, time, np.where(is_first, first[who], np.roll(time, 1)), unit)
    what = f"had two moves at one time, and the earlier is put back by up to {unit / 2:.3g}"
    report(frame.index, np.isin(np.arange(len(frame)), who[is_moved]), "subject", what)

    codes = pd.factorize(pd.Series([*states, "initial"]))[0]
    is_loop = (move < len(states)) & (codes[move] == codes[state])
    what = "entered a state that they were already in"
    report(frame.index, np.isin(np.arange(len(frame)), who[is_loop]), "subject", what)

    rows = copied_rows(as_frame(others)[0], who)
    made = {
        "start": np.where(is_first, first[who], np.roll(stop, 1)),
        "stop": stop,
        "state": pd.Series([*states, "initial"]).array.take(state),
        "to": pd.Series([*states, censored]).array.take(move),
    }
    return pd.concat([rows[[id]], pd.DataFrame(made), rows.drop(columns=[id])], axis=1)
