"""Stacked rows for a landmark analysis."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import normalised
from .._data.history import begins_run
from .._data.limits import check_rows
from .._data.outcome import as_time
from .._errors import DataError, listing, name_rows, warn
from .._progress import with_progress
from .._types import Array, Data, Flags
from .inputs import (
    as_list,
    complete_rows,
    copied_rows,
    is_dated,
    merged,
    own_days,
    sort_keys,
)


def _is_event(column: pd.Series, name: Hashable, censored: Any) -> Flags:
    is_none = column.isin([censored]).to_numpy() | (column == censored).to_numpy(
        bool, na_value=False
    )
    if len(column) and not is_none.any():
        if isinstance(column.iloc[0], str) != isinstance(censored, str):
            raise DataError(
                f"`{name}` has values like {column.iloc[0]!r}, and `censored` is {censored!r}. Say which "
                "value means no event, or make one up if every row has an event."
            )
        if not column.isin([1]).all():
            warn(
                f"`{name}` is never {censored!r}, so every row counts as an event. If another value "
                "means no event, give it as `censored`."
            )
    is_event: Flags = ~is_none
    return is_event


def _next_flagged(flags: Flags) -> Array:
    """For each place, the first from it on that is flagged. The last must be."""
    places = np.flatnonzero(flags)
    return places[np.cumsum(flags) - flags]


@with_progress
def landmarks(
    rows: Data,
    at: Any,
    window: float,
    id: Hashable,
    *,
    start: Hashable = "start",
    stop: Hashable = "stop",
    event: Hashable | Sequence[Hashable] = "event",
    censored: Any = 0,
) -> pd.DataFrame:
    """A row for each subject who is at risk just after each landmark, with their covariates as they are then.

    It runs from the landmark, on the original clock, to the subject's next event, the next gap in their
    rows, or the end of the `window`, whichever comes first.

    Parameters
    ----------
    at : list of float
        The landmarks.
    window : float
        How long after its landmark each row is censored. It may be infinite.
    id : column
        The subject.
    event : column or list of columns
        They are taken from where the row ends. Any of them ends it.
    censored : value
        The value of `event` for no event.

    Returns
    -------
    DataFrame
        The rows' columns and `landmark`. A subject has several rows, so fit them with `cluster`.

    References
    ----------
    van Houwelingen (2007), Scandinavian Journal of Statistics 34, 70-85.

    Examples
    --------
    >>> import riskset as rs
    >>> rows = {"id": [1, 1], "start": [0, 2], "stop": [2, 7], "event": [0, 1], "x": [0, 1]}
    >>> rs.landmarks(rows, at=[1, 3], window=5, id="id")
       id  start  stop  event  x  landmark
    0   1    1.0   6.0      0  0       1.0
    1   1    3.0   7.0      1  1       3.0
    """
    events = as_list(event)
    frame, table = complete_rows(rows, [id, start, stop, *events], "row")
    if "landmark" in table:
        raise DataError("The rows' `landmark` would be replaced. Rename it.")
    if (length := np.inf if window == np.inf else as_time(window, "window")) <= 0:
        raise ValueError(f"window must be a positive length of time, not {window!r}.")
    origin = normalised(table[start]).min() if is_dated(table[start]) else None
    marks = (
        np.unique(own_days(pd.Series([at] if np.ndim(at) == 0 else at), "at", origin))
        if np.size(at)
        else np.empty(0)
    )
    if not len(marks) or np.isnan(marks).any():
        raise ValueError("at must be one or more times, with none missing.")
    ends = np.where(np.isfinite(length), marks + length, np.nan)
    begin, end, marks, ends = merged(
        *(own_days(table[name], name, origin) for name in (start, stop)), marks, ends
    )
    subject = pd.factorize(normalised(table[id]))[0]
    ticks = (
        np.unique(np.append(begin, end), return_inverse=True)[1].astype(np.uint32).reshape(2, -1)
    )
    order = np.lexsort((ticks[1], sort_keys(subject, ticks[0])))
    begin, end, is_last = begin[order], end[order], np.roll(begins_run(subject[order]), -1)
    following = np.where(is_last, np.inf, np.roll(begin, -1))
    if (wrong := (following < end) | (end < begin)).any():
        raise DataError(
            f"The time runs backward or overlaps within `{id}` in {name_rows(frame.index, order[wrong])}. "
            "check_intervals() lists such rows."
        )
    has_event = np.any([_is_event(table[name], name, censored) for name in events], axis=0)
    closing = _next_flagged(has_event[order] | (following > end))

    # Each row holds the landmarks from its start up to its stop.
    first, counts = np.searchsorted(marks, begin), np.searchsorted(marks, end)
    counts -= first
    check_rows(int(counts.sum()), frame.shape[1], "Use fewer landmarks.")
    held = np.arange(len(order)).repeat(counts)
    mark = first[held] + np.arange(len(held)) - (np.cumsum(counts) - counts)[held]
    by_mark = np.argsort(mark, kind="stable")
    held, mark = held[by_mark], mark[by_mark]
    if (is_empty := np.bincount(mark, minlength=len(marks)) == 0).any():
        warn(
            f"Nobody is at risk at the landmarks {listing(np.flatnonzero(is_empty) + 1)} "
            "of `at`, counted in order of time."
        )
    stacked, last = copied_rows(frame, order[held]), closing[held]
    is_cut = end[last] > ends[mark]
    times = {
        start: marks[mark],
        stop: np.where(is_cut, ends[mark], end[last]),
        "landmark": marks[mark],
    }
    for name in events:
        values = pd.Series(table[name].array.take(order[last]))
        if isinstance(values.dtype, pd.CategoricalDtype) and censored not in values.cat.categories:
            values = values.cat.add_categories([censored])
        stacked[name] = values.mask(
            is_cut, bool(censored) if values.dtype.kind == "b" else censored
        )
    for name, days in times.items():
        stacked[name] = days if origin is None else origin + pd.to_timedelta(days, "D").round("us")
    return stacked
