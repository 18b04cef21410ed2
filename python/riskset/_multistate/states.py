"""Which state each row is in, which it enters, and whether those make a possible history."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import labels
from .._data.grouping import places_among
from .._data.history import History, run_starts
from .._data.limits import MAX_STATES
from .._data.read import read_outcomes
from .._data.sample import Rows, Sample
from .._errors import DataError, FormulaError, listing, name_rows, show
from .._model import Model
from .._types import Array, Codes, Data, Floats

INITIAL = "initial"


@dataclass(frozen=True, repr=False)
class StateOptions(Model):
    state: Hashable = None
    censored: Any = 0


def ask_for_states(model: Model, censored: Any, state: Hashable = None) -> None:
    if model._request.formula.event is None:
        raise FormulaError(
            "Give the state entered as the last argument of Surv, as in Surv(time, status)."
        )
    if np.ndim(censored) or pd.isna(censored):
        raise ValueError(f"censored must be one value, such as 0 or 'none', not {censored!r}.")
    model._ask(censored=censored, state=state)


@dataclass(frozen=True)
class States:
    """Codes into `labels` for each row of the table. A row without an event enters its own state."""

    labels: pd.Index
    occupied: Codes
    entered: Codes

    @staticmethod
    def of(model: Model, data: Data, whole: Sample | None) -> "States":
        """Read before rows are left out for a covariate, so that their transitions still count.

        `whole` is the sample, if it has every row of the table.
        """
        sample = (
            read_outcomes(replace(model._request, start_time=None), data)
            if whole is None
            else whole
        )
        rows, given, target = (
            sample.rows,
            sample.categories.get("state"),
            sample.categories["entered"],
        )
        reached = np.flatnonzero(
            np.bincount(target.codes[rows.event], minlength=len(target.levels))
        )
        found = _ordered(None if given is None else given.levels, target.levels[reached])
        if len(found) > MAX_STATES:
            raise DataError(
                f"There are {len(found):,} states ({listing(found)}), and the limit is {MAX_STATES}. "
                "Check that the last argument of Surv is the state entered."
            )
        entered = places_among(found, target.levels)[target.codes]
        occupied = np.zeros(len(sample), np.intp)
        if given is not None:
            occupied = places_among(found, given.levels)[given.codes]
            _refuse_censored_as_state(model, sample, found, occupied)
        if sample.subjects is not None:
            occupied = _follow(model, sample, occupied, entered, given is not None)
        codes = [np.zeros(len(sample.placement.index), np.uint32) for _ in range(2)]
        kept = slice(None) if sample.placement.kept is None else sample.placement.kept
        codes[0][kept], codes[1][kept] = occupied, np.where(rows.event, entered, occupied)
        return States(found, *codes)

    def of_rows(self, sample: Sample) -> "States":
        kept = sample.placement.kept
        return (
            self if kept is None else States(self.labels, self.occupied[kept], self.entered[kept])
        )

    def code(self, state: Any, name: str) -> int:
        if state not in self.labels.tolist():
            raise ValueError(
                f"{name} must be one of the states {listing(self.labels)}, not {show(state)}."
            )
        return self.labels.tolist().index(state)

    def transitions(self, event: Array) -> list[tuple[int, int]]:
        """The pairs of codes that occur, in order."""
        size = len(self.labels)
        pairs = np.flatnonzero(np.bincount(self.occupied[event] * size + self.entered[event]))
        return [(pair // size, pair % size) for pair in pairs.tolist()]

    def at_start(self, rows: Rows, start: float | None, from_state: Any) -> tuple[Floats, Floats]:
        """Each stratum's share in each state at the start, and each row's influence on its own.

        That is among those at risk at `start`, or if nobody is, just before the first transition.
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
        np.minimum.at(firsts[1], stratum, stop)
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
        return counts / totals.repeat(size), at_risk / totals[stratum]


def _ordered(given: pd.Index | None, reached: pd.Index) -> pd.Index:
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


def _naming(model: Model, sample: Sample, rows: Array) -> str:
    if sample.subjects is not None:
        return sample.whose(rows, model.id)
    kept = sample.placement.kept
    return name_rows(sample.placement.index, rows if kept is None else kept[rows])


def _refuse_censored_as_state(
    model: Model, sample: Sample, states: pd.Index, occupied: Array
) -> None:
    censored = model._request.censored
    if censored in states.tolist():
        whose = _naming(model, sample, occupied == states.tolist().index(censored))
        raise DataError(
            f"censored={show(censored)} means no transition, but it is also a state in "
            f"`{model._request.state}`, for {whose}. Give `censored` the value that marks no transition."
        )


def _follow(model: Model, sample: Sample, occupied: Array, entered: Array, is_given: bool) -> Array:
    """The states that each subject's own transitions lead to. Given ones must agree with them."""
    assert sample.subjects is not None
    history, event = History.of(sample.rows, sample.subjects), sample.rows.event
    if sample.rows.entry is None and not history.is_first.all():
        raise DataError(
            f"Rows overlap in time for {sample.whose(history.unordered(~history.is_first), model.id)}, as "
            "each starts at 0. For several rows of a subject, write Surv(start, stop, state_entered)."
        )
    order = history.order
    latest = run_starts(history.is_first | np.roll(event[order], 1))
    followed = history.unordered(
        np.where(history.is_first[latest], occupied[order][latest], entered[order][latest - 1])
    )
    if is_given and (jumps := followed != occupied).any():
        raise DataError(
            f"`{model._request.state}` changes with no transition for {sample.whose(jumps, model.id)}. "
            "Each row must be in the state that the one before led to; check_intervals lists them all."
        )
    return followed
