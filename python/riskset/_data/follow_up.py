"""Subjects' whole follow-up, with the rows that a model leaves out: those still move a subject on."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from .._errors import DataError
from .._types import Array, Codes, Flags, Floats
from .columns import Labels, holds_numbers, labels, numbers
from .evaluation import on_all_rows
from .expression import Bound
from .frame import Frame
from .grouping import UNGROUPED
from .history import History, run_starts
from .limits import MAX_STATES
from .outcome import Outcome
from .sample import Clusters, Placement, Rows, Sample
from .values import take


def read_histories(
    frame: Frame,
    outcome: Outcome,
    id: Bound | None,
    further: Mapping[str, Bound | None],
    tolerance: float,
) -> Sample:
    """Every row that can be placed in time. What is wrong with a row that is used is told later.

    `extras` flags the rows that are "weightless", "untimed" at one end, or "unknown" in their event
    or state. It has the `further` values too, with NaN where they are missing.
    """
    start, stop, kept, extras = placed_rows(frame, outcome, id, tolerance)
    chosen = np.s_[:] if kept is None else kept
    extras |= {
        k: _numbers(own, frame)[chosen] for k, own in further.items() if own and k != "state"
    }

    categories, unknown = {}, np.zeros(len(stop), dtype=bool)
    if outcome.censored is not None and outcome.event is not None:
        entered, unknown = _labels(outcome.event, frame, kept)
        is_move = [level not in outcome.censored for level in entered.levels.tolist()]
        event = np.append(is_move, False).astype(bool)[entered.codes] & ~unknown
        categories["entered"] = entered
    else:
        event = (_numbers(outcome.event, frame) == 1)[chosen] if outcome.event else ~unknown
    extras["unknown event"] = unknown
    if state := further["state"]:
        categories["state"], extras["unknown state"] = _labels(state, frame, kept)
    times = (np.zeros(1), np.empty(0, np.uint32), np.empty(0, np.uint32))
    if len(stop):
        times = outcome.timeline(outcome.start and start, stop, tolerance)  # type: ignore[assignment]
    histories = Sample(
        Rows(*times, event),
        UNGROUPED,
        UNGROUPED,
        id and labels(take(on_all_rows(id, frame), kept), id.text, ordered=False),
        Clusters(None, len(stop), False),
        Placement(frame.index, kept),
        extras=extras | {"unmerged stop": stop},
        categories=categories,
    )
    if id is None or outcome.start is None or not len(stop):
        return histories
    return _with_starts(_without_strays(histories, id.columns[0]))


def placed_rows(
    frame: Frame, outcome: Outcome, id: Bound | None, tolerance: float
) -> tuple[Floats, Floats, Codes | None, dict[str, Array]]:
    """The histories' starts and stops before any are merged, their places in the table, and flags."""
    stop = _numbers(outcome.stop, frame)
    start = stop if outcome.start is None else _numbers(outcome.start, frame)
    start = outcome.without_gaps(start, stop, None)
    flags = {"weightless": np.zeros(len(stop), dtype=bool), "untimed": np.isnan(start + stop)}
    for column in filter(None, (outcome.freq, outcome.weights)):
        flags["weightless"] |= _numbers(column, frame) == 0
    flags["has start"] = has_start = ~np.isnan(start)
    start, stop = np.where(has_start, start, stop), np.where(np.isnan(stop), start, stop)
    is_placed = start - stop <= tolerance * np.abs(stop)
    if id is not None:
        is_placed &= on_all_rows(id, frame).notna().to_numpy()
    if outcome.start is None:
        is_placed &= ~flags["weightless"]
    kept = None if is_placed.all() else np.flatnonzero(is_placed).astype(np.uint32)
    chosen = np.s_[:] if kept is None else kept
    flags = {name: values[chosen] for name, values in flags.items()}
    return np.minimum(start, stop)[chosen], stop[chosen], kept, flags


def _numbers(expression: Bound, frame: Frame) -> Floats:
    column = on_all_rows(expression, frame)
    if column.dtype.kind == "M":
        return np.full(len(column), np.nan)
    if not holds_numbers(column):
        column = pd.to_numeric(column.astype(object), errors="coerce")
    values = numbers(column, expression.text).astype(np.float64, copy=False)
    return values if np.isfinite(values).all() else np.where(np.isinf(values), np.nan, values)


def _labels(expression: Bound, frame: Frame, rows: Array | None) -> tuple[Labels, Flags]:
    """A row with no value gets the first code, and is flagged."""
    column = take(on_all_rows(expression, frame), rows)
    unknown = column.isna().to_numpy()
    found = labels(take(column, np.flatnonzero(~unknown)), expression.text)
    codes = np.zeros(len(column), np.uint32)
    codes[~unknown] = found.codes
    return Labels(codes, found.levels), unknown


def _overlaps(sample: Sample) -> Array:
    assert sample.subjects is not None
    return _core.overlaps(sample.rows, sample.subjects.codes, len(sample.subjects.levels))


def refuse_overlaps(sample: Sample, id: Hashable) -> None:
    if sample.rows.entry is not None and len(overlaps := _overlaps(sample)):
        raise DataError(
            f"Rows overlap in time for {sample.whose(overlaps, id)}. A subject is at risk once "
            "at a time: correct the intervals, or if these are different subjects in one "
            "cluster, use `cluster` in place of `id`."
        )


def _without_strays(histories: Sample, id: Hashable) -> Sample:
    """A row with no weight or no length that lies within others is no part of the history."""
    for by_weight in (True, False):
        if not len(overlaps := _overlaps(histories)):
            return histories
        stays = np.ones(len(histories), dtype=bool)
        is_empty = np.equal(histories.rows.entry, histories.rows.exit)  # type: ignore[arg-type]
        stays[overlaps] = ~(histories.extras["weightless"] if by_weight else is_empty)[overlaps]
        rows, placement = np.flatnonzero(stays).astype(np.uint32), histories.placement
        histories = replace(
            histories.take(rows),
            placement=Placement(placement.index, placement.positions()[rows]),
            categories={
                k: Labels(v.codes[rows], v.levels) for k, v in histories.categories.items()
            },
        )
    refuse_overlaps(histories, id)
    return histories


def _with_starts(histories: Sample) -> Sample:
    """A row with no start takes over from the one before."""
    rows, has_start = histories.rows, histories.extras["has start"]
    if has_start.all():
        return histories
    assert histories.subjects is not None and rows.entry is not None
    previous = History.of(rows, histories.subjects).previous()
    entry = np.where(has_start | (previous < 0), rows.entry, rows.exit[previous])
    return replace(histories, rows=rows._replace(entry=entry))


def deaths_without_time(histories: Sample, sample: Sample) -> tuple[Flags, Array]:
    """The sample's rows that end at a death on a start == stop row, and the deaths that have none."""
    rows = histories.rows
    assert histories.subjects is not None and rows.entry is not None
    is_empty = (rows.entry == rows.exit) & ~histories.extras["untimed"]
    deaths = np.flatnonzero(is_empty & (histories.extras["terminal"] == 1))
    flags = np.zeros(len(sample.placement.index), dtype=bool)
    if not len(deaths):
        return flags[sample.placement.kept], deaths
    history = History.of(rows, histories.subjects)
    begins = history.is_first | (rows.entry != rows.exit)[history.order]
    before = history.unordered(history.order[run_starts(begins)])[deaths]
    places = histories.placement.positions()[before]
    counts = (rows.exit[before] == rows.exit[deaths]) & np.isin(
        places, sample.placement.positions()
    )
    flags[places[counts]] = True
    return flags[sample.placement.kept], deaths[~counts & ~histories.extras["weightless"][deaths]]


def previous_stops(histories: Sample) -> Floats:
    """For each row of the table, or NaN. Unmerged, as the rows in use may merge in another way."""
    if not len(histories):
        return histories.placement.filled(np.empty(0))
    assert histories.subjects is not None
    previous = History.of(histories.rows, histories.subjects).previous()
    stops = histories.extras["unmerged stop"][previous]
    return histories.placement.filled(np.where(previous < 0, np.nan, stops))


def with_gaps(histories: Sample) -> Flags:
    """The rows of the subjects whose rows leave time uncovered."""
    rows, subjects = histories.rows, histories.subjects
    assert subjects is not None and rows.entry is not None
    first, last = (np.full(len(subjects.levels), end, np.uint32) for end in (len(rows.times), 0))
    np.minimum.at(first, subjects.codes, rows.entry)
    np.maximum.at(last, subjects.codes, rows.exit)
    covered = np.bincount(subjects.codes, rows.exit - rows.entry, len(last))
    return (covered + first < last)[subjects.codes]


@dataclass(frozen=True)
class Endings:
    """How often follow-up ends at a recurrent event. It adds up over parts that hold whole subjects."""

    at_events: int
    events: int
    # An empty row closes a follow-up, and gaps have a warning of their own.
    is_excused: bool
    # Names some of the subjects, if there are any.
    whose: str

    @staticmethod
    def of(histories: Sample, id: Hashable, has_gaps: bool) -> "Endings":
        rows, subjects = histories.rows, histories.subjects
        assert subjects is not None
        last = np.zeros(len(subjects.levels), np.uint32)
        np.maximum.at(last, subjects.codes, rows.exit)
        is_open = rows.event & (rows.exit == last[subjects.codes])
        is_open &= histories.extras.get("terminal", 0) != 1
        is_excused = has_gaps or bool(np.any(rows.entry == rows.exit))
        whose = histories.whose(is_open, id) if is_open.any() and not is_excused else ""
        return Endings(int(is_open.sum()), int(rows.event.sum()), is_excused, whose)

    def __add__(self, other: "Endings") -> "Endings":
        counts = self.at_events + other.at_events, self.events + other.events
        return Endings(*counts, self.is_excused or other.is_excused, self.whose or other.whose)

    def doubts(self) -> list[str]:
        """A warning, if they are too many for chance."""
        if self.is_excused or self.at_events <= 2 + 0.02 * self.events:
            return []
        return [
            f"Follow-up ends at an event for {self.whose}, which inflates the "
            "mean if the event is why it ends. For stays that outlast follow-up, use "
            'episodes(keep_end=True) and gaps="observed". If it is chance, say gaps="unobserved".'
        ]


def changes_within(subjects: Labels, values: Array) -> Flags:
    """The rows at which a subject has another value than in one row of theirs."""
    of_subject = np.empty(len(subjects.levels), values.dtype)
    of_subject[subjects.codes] = values
    differs: Flags = of_subject[subjects.codes] != values
    return differs


def refuse_changes(
    sample: Sample, id: Hashable, columns: Mapping[Any, Array | None], why: str
) -> None:
    """`columns` has each one's values by its name, or None if there is no such column."""
    if sample.subjects is None or len(sample.subjects.levels) == len(sample):
        return
    for name, own in columns.items():
        if own is not None and (differs := changes_within(sample.subjects, own)).any():
            raise DataError(
                f"`{name}` changes within {sample.whose(differs, id)}. {why}, so give all of a "
                "subject's rows one value."
            )


def repeats(sample: Sample) -> bool:
    """Whether any subject has several events, or enters one state several times."""
    assert sample.subjects is not None
    event, entered = sample.rows.event, sample.categories.get("entered")
    keys = sample.subjects.codes[event].astype(np.int64)
    if entered is not None:
        keys = keys * len(entered.levels) + entered.codes[event]
    keys.sort()
    return bool((keys[1:] == keys[:-1]).any())


def are_continued(rows: Rows) -> bool:
    """`follow_on`, for rows without states."""
    return follow_on(rows, None)


def lost_deaths(histories: Sample, sample: Sample) -> Flags:
    """The terminal rows with time at risk that were left out, of subjects who have others."""
    assert histories.subjects is not None
    rows, subject = histories.rows, histories.subjects.codes
    is_used = np.isin(histories.placement.positions(), sample.placement.positions())
    has_time = (rows.entry != rows.exit) | histories.extras["untimed"]
    is_lost = (
        (histories.extras["terminal"] == 1) & ~is_used & has_time & ~histories.extras["weightless"]
    )
    flags: Flags = is_lost & (np.bincount(subject, is_used)[subject] > 0)
    return flags


def follow_on(rows: Rows, entered: Labels | None) -> bool:
    """Whether more rows begin where another ends than delayed entry gives by chance."""
    if rows.entry is None or rows.entry.min() == rows.entry.max():
        return False
    return Joins.of(rows, entered).are_many()


@dataclass(frozen=True)
class Joins:
    """The counts behind `follow_on`, which add up over parts of a table."""

    # The rows that begin where the row above ends, and where the row below does.
    neighbours: Array
    # At each time.
    starts: Array
    stops: Array
    # The same, for each state that is entered.
    entries: Mapping[Hashable, Array]

    @staticmethod
    def of(rows: Rows, entered: Labels | None = None) -> "Joins":
        assert rows.entry is not None
        count = partial(np.bincount, minlength=len(rows.times))
        pairs = (rows.exit[:-1], rows.entry[1:]), (rows.entry[:-1], rows.exit[1:])
        neighbours, stops = np.array([np.count_nonzero(a == b) for a, b in pairs]), count(rows.exit)
        entries: dict[Hashable, Array] = {0: stops} if rows.event.any() else {}
        if entered is not None:
            entries = {
                entered.levels[state]: count(rows.exit[entered.codes == state])
                for state in np.unique(entered.codes[rows.event])[:MAX_STATES]
            }
        return Joins(neighbours, count(rows.entry), stops, entries)

    def __add__(self, other: "Joins") -> "Joins":
        entries = dict(self.entries)
        for state, own in other.entries.items():
            entries[state] = own + entries.get(state, 0)
        counts = self.starts + other.starts, self.stops + other.stops
        return Joins(self.neighbours + other.neighbours, *counts, entries)

    def are_many(self) -> bool:
        starts, stops, rows = self.starts.copy(), self.stops, self.stops.sum()
        starts[starts.nonzero()[0][0]] = 0
        if not starts.any():
            return False
        # In a table sorted by subject they are neighbours, in one direction alone.
        chance = max(self.neighbours.min(), starts.astype(float) @ stops / rows)
        if self.neighbours.max() > 2 * chance + 4 * np.sqrt(chance) + 2:
            return True
        # In any order: some states are nearly always left by a row that begins on entering them.
        continuing = np.zeros_like(starts)
        for entries in self.entries.values():
            if np.minimum(entries, starts).sum() >= 0.9 * entries.sum():
                continuing += entries
        matched = np.minimum(continuing, starts).sum()
        are_ties_rare = np.count_nonzero(stops) >= 0.95 * rows
        return bool(matched >= max(2, 0.9 * starts.sum()) or (matched >= 5 and are_ties_rare))
