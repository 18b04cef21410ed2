"""Which state each row is in, which it enters, and whether those make a possible history."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, listing, name_rows, show
from .._types import Array, Codes, Flags, Floats
from .columns import as_text, labels
from .grouping import places_among
from .history import History, run_starts
from .limits import MAX_STATES
from .request import Request
from .sample import Rows, Sample

INITIAL = "initial"


class Diagram(NamedTuple):
    labels: pd.Index
    # The codes of the states that anyone leaves, in a row that is used or not.
    leavable: Sequence[int]


@dataclass(frozen=True)
class States:
    """Codes into `labels` for each row of the table. A row without an event enters its own state."""

    labels: pd.Index
    occupied: Codes
    entered: Codes

    @staticmethod
    def of(request: Request, histories: Sample) -> "States":
        """`histories` has the rows that are left out too, so that their transitions still count."""
        event, target = histories.rows.event, histories.categories["entered"]
        given = histories.categories.get("state")
        found = ordered_states(*levels_of_states(histories))
        entered = np.append(places_among(found, target.levels), 0)[target.codes]
        if given is None:
            occupied = _follow(request, histories, entered)
        else:
            occupied = np.append(places_among(found, given.levels), 0)[given.codes]
            _refuse_jumps(request, histories, occupied, entered)
        entered = np.where(event, entered, occupied)
        # A state that only rows without weight are in is no state of the model.
        counts = ~_flags(histories, "weightless")
        is_used = np.full(len(found), "weightless" not in histories.extras)
        if not is_used.all():
            is_used[entered[counts & event]] = True
            is_used[occupied[counts & ~_flags(histories, "unknown state")]] = True
        is_used[:1] |= given is None
        check_state_count(found[is_used])
        if given is not None:
            _refuse_censored_as_state(request, histories, found, occupied, counts)
        if not is_used.all():
            renumbered = np.maximum(np.cumsum(is_used) - 1, 0)
            occupied, entered = renumbered[occupied], renumbered[entered]
        codes = np.zeros((2, len(histories.placement.index)), np.uint32)
        kept = slice(None) if histories.placement.kept is None else histories.placement.kept
        codes[0][kept], codes[1][kept] = occupied, entered
        return States(found[is_used], *codes)

    def of_rows(self, sample: Sample) -> "States":
        kept = sample.placement.kept
        return (
            self if kept is None else States(self.labels, self.occupied[kept], self.entered[kept])
        )

    @staticmethod
    def held_by(sample: Sample, labels: pd.Index) -> "States":
        return States(labels, sample.extras["occupied"], sample.extras["entered"])

    def added_to(self, sample: Sample) -> Sample:
        own = self.of_rows(sample)
        extras = {**sample.extras, "occupied": own.occupied, "entered": own.entered}
        return replace(sample, extras=extras)

    def among(self, labels: pd.Index) -> "States":
        """With the codes of a larger table, which has these states and maybe more."""
        places = places_among(labels, self.labels).astype(np.uint32)
        return States(labels, places[self.occupied], places[self.entered])

    def leavable(self, histories: Sample) -> list[int]:
        left = np.unique(self.of_rows(histories).occupied[histories.rows.event])
        return [code for code in left.tolist() if code < len(self.labels)]

    def code(self, state: Any, name: str) -> int:
        if (state := as_text(state)) not in self.labels.tolist():
            raise ValueError(
                f"{name} must be one of the states {listing(self.labels)}, not {show(state)}."
            )
        return self.labels.tolist().index(state)

    def transitions(self, event: Array) -> list[tuple[int, int]]:
        """The pairs of codes that occur, in order."""
        size = len(self.labels)
        pairs = np.flatnonzero(np.bincount(self.occupied[event] * size + self.entered[event]))
        return [(pair // size, pair % size) for pair in pairs.tolist()]

    def at_start(
        self, rows: Rows, start: float | None, from_state: Any, is_exit: Flags | None = None
    ) -> tuple[Floats, Floats]:
        """Each stratum's share in each state at the start, and each row's influence on its own.

        That is among those at risk at `start`, or if nobody is, just before the first transition.
        `is_exit` is that of aggregated rows.
        """
        size, shares = len(self.labels), np.zeros(len(rows.exit))
        if from_state is not None or (self.occupied == self.occupied[0]).all():
            code = self.occupied[0] if from_state is None else self.code(from_state, "from_state")
            return np.tile(np.eye(size)[code], rows.strata), shares
        stratum = (
            np.zeros(len(shares), np.intp) if rows.stratum is None else rows.stratum.astype(np.intp)
        )
        entry = np.full(len(shares), -np.inf) if rows.entry is None else rows.times[rows.entry]
        stop, firsts = rows.times[rows.exit], np.full((2, rows.strata), np.inf)
        np.minimum.at(firsts[0], stratum[rows.event], stop[rows.event])
        np.minimum.at(
            firsts[1], stratum, stop if is_exit is None else np.where(is_exit, stop, np.inf)
        )
        time = np.where(np.isfinite(firsts[0]), *firsts)
        if start is not None:
            time = np.where(
                np.bincount(stratum, (entry < start) & (start <= stop), rows.strata) > 0,
                start,
                time,
            )
        at_risk = (entry < time[stratum]) & (time[stratum] <= stop)
        counts = np.bincount(
            stratum * size + self.occupied, rows.weighted(at_risk), rows.strata * size
        )
        totals = counts.reshape(-1, size).sum(axis=1)
        return counts / np.maximum(totals, 1e-300).repeat(size), at_risk / totals[stratum]

    def unseen(self, rows: Rows, initial: Floats, leavable: Collection[int]) -> Flags:
        """The strata that have nobody, or begin in a state that can be left and has nobody in it."""
        size = len(self.labels)
        cells = self.occupied + (0 if rows.stratum is None else rows.stratum.astype(np.intp) * size)
        is_empty = np.bincount(cells, minlength=rows.strata * size).reshape(-1, size) == 0
        begins = initial.reshape(-1, size) * np.isin(np.arange(size), list(leavable)) > 0
        unseen: Flags = is_empty.all(axis=1) | (is_empty & begins).any(axis=1)
        return unseen


def check_state_count(states: pd.Index) -> None:
    if len(states) > MAX_STATES:
        raise DataError(
            f"There are {len(states):,} states ({listing(states)}), and the limit is {MAX_STATES}. "
            "Check that the last argument of Surv is the state entered."
        )


def levels_of_states(histories: Sample) -> tuple[pd.Index | None, pd.Index]:
    """Those of any column of states, and those that a transition leads to."""
    target, given = histories.categories["entered"], histories.categories.get("state")
    entries = np.bincount(target.codes[histories.rows.event], minlength=len(target.levels))
    return None if given is None else given.levels, target.levels[np.flatnonzero(entries)]


def ordered_states(given: pd.Index | None, reached: pd.Index) -> pd.Index:
    """In categorical order where there is one, and otherwise sorted, after any "initial"."""
    parts = [levels for levels in (given, reached) if levels is not None]
    values = [
        int(v) if isinstance(v, float) and v.is_integer() else v
        for part in parts
        for v in part.tolist()
    ]
    distinct = list(dict.fromkeys(values))
    if not any(isinstance(part, pd.CategoricalIndex) for part in parts) and distinct:
        distinct = labels(pd.Series(distinct), "state").levels.tolist()
    return pd.Index(distinct if given is not None else list(dict.fromkeys([INITIAL, *distinct])))


def _naming(request: Request, sample: Sample, rows: Array) -> str:
    if sample.subjects is not None:
        return sample.whose(rows, request.id)
    return name_rows(sample.placement.index, sample.placement.positions()[rows])


def _flags(histories: Sample, name: str) -> Flags:
    return histories.extras.get(name, np.zeros(len(histories), dtype=bool))


def _refuse_censored_as_state(
    request: Request, histories: Sample, states: pd.Index, occupied: Array, counts: Flags
) -> None:
    known = counts & ~_flags(histories, "unknown state")
    for code, state in enumerate(states.tolist()):
        if state in (request.censored or ()) and (rows := known & (occupied == code)).any():
            raise DataError(
                f"censored={show(state)} means no transition, but it is also a state in "
                f"`{request.state}`, for {_naming(request, histories, rows)}. Give `censored` "
                "the value that marks no transition."
            )


def _history(request: Request, histories: Sample) -> History | None:
    if histories.subjects is None:
        return None
    history = History.of(histories.rows, histories.subjects)
    if histories.rows.entry is None and not history.is_first.all():
        whose = histories.whose(history.unordered(~history.is_first), request.id)
        raise DataError(
            f"Rows overlap in time for {whose}, as each starts at 0. For several rows of a subject, "
            "write Surv(start, stop, state_entered)."
        )
    return history


def _follow(request: Request, histories: Sample, entered: Array) -> Array:
    """The states that each subject's own transitions lead to, from the initial one."""
    if (history := _history(request, histories)) is None:
        return np.zeros(len(histories), np.intp)
    order = history.order
    latest = run_starts(history.is_first | np.roll(histories.rows.event[order], 1))
    return history.unordered(np.where(history.is_first[latest], 0, entered[order][latest - 1]))


def _refuse_jumps(request: Request, histories: Sample, occupied: Array, entered: Array) -> None:
    """Each row must be in the state that the one before led to, where both are known."""
    if (history := _history(request, histories)) is None:
        return
    event, previous = histories.rows.event, history.previous()
    is_vague = _flags(histories, "unknown state") | _flags(histories, "weightless")
    leads = (
        ~_flags(histories, "unknown event") & ~_flags(histories, "weightless") & (event | ~is_vague)
    )
    led_to = np.where(event, entered, occupied)[previous]
    if (jumps := (previous >= 0) & leads[previous] & ~is_vague & (led_to != occupied)).any():
        raise DataError(
            f"`{request.state}` changes with no transition for {histories.whose(jumps, request.id)}. "
            "Each row must be in the state that the one before led to; check_intervals lists them all."
        )
