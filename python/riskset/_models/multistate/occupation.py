"""The probabilities of states behind an Aalen-Johansen fit, from their rows or as they were saved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ... import _core
from ..._backends.interface import Cohort, Found
from ..._backends.memory.cohort import MemoryCohort
from ..._data.columns import Labels
from ..._data.grouping import Grouping, Keys, places_among
from ..._data.limits import check_memory
from ..._data.risk_table import FollowUp, RiskTable
from ..._data.sample import Clusters, Sample
from ..._data.states import States
from ..._inference.areas import Quadratics
from ..._inference.baseline import Combine
from ..._inference.contrasts import area_sums
from ..._inference.hazards import Moves, aalen_johansen
from ..._inference.influence import Linearised
from ..._inference.source import SPANNING, Areas, Scale, Steps, Stored
from ..._types import Array, Codes, Flags, Floats
from ..curves.steps import ProductLimit, SavedSteps, are_groups_independent
from .curves import StateSource, by_state


def _counts_at(in_state: FollowUp, into_state: FollowUp, times: Floats) -> dict[str, Array]:
    return in_state.counts_at(times) | {"events": into_state.counts_at(times)["events"]}


def _moves(source: "Occupation | SavedOccupation") -> Array:
    """The count of each transition: by group, by the state left and by the state entered."""
    (keys, counts), states = source.transitions(), list(source.keys.columns.values())[-1].unique()
    moves = np.zeros((len(source.keys) // len(states), len(states), len(states)), np.int64)
    if len(counts):
        origin, target = (places_among(states, own) for own in list(keys.columns.values())[-2:])
        moves[np.arange(len(counts)) // (len(counts) // len(moves)), origin, target] = counts
    return moves


def entries_into(source: "Occupation | SavedOccupation") -> Array:
    """For each curve, with `freq` but no weights."""
    entries: Array = _moves(source).sum(axis=1).ravel()
    return entries


def _feeders(source: "Occupation | SavedOccupation") -> Flags:
    leads = _moves(source).sum(axis=0) > 0
    for state in range(len(leads)):
        leads |= np.outer(leads[:, state], leads[state])
    # A state that nobody enters keeps its own numbers.
    feeders: Flags = leads.T | np.diag(~leads.any(axis=0))
    return feeders


class _Recoder(NamedTuple):
    """The moves of whichever rows a cohort measures."""

    moves: Moves
    labels: pd.Index
    # The time and any state from which the curves begin.
    start: tuple[float | None, Any]

    def measure(
        self,
        work: Callable[[Moves, Clusters], tuple[Found, Floats]],
        sample: Sample,
        clusters: Clusters | None,
    ) -> tuple[Found, Floats]:
        moves = self.moves
        # Rows that have no weight were put beside the aggregated ones.
        if sample.clusters.scales is not None:
            rows, states = sample.rows.within(sample.groups), States.held_by(sample, self.labels)
            shares = states.at_start(rows, *self.start, sample.extras["is exit"])[1]
            moves = Moves(
                rows, moves.states, states.occupied, states.entered, moves.initial, shares
            )
        return work(moves, clusters or sample.clusters)


def _estimated(
    known: Flags | None, moves: Moves, clusters: Clusters
) -> tuple[tuple[Codes, list[Floats]], Floats]:
    """The errors are the initial ones and then those at each step."""
    continued = known if clusters.scales is None else None
    bounds, columns = _core.aalen_johansen(moves, clusters, continued)
    errors = np.append(columns.pop(1), columns.pop(2))
    return (bounds, columns), errors


def _area_variances(
    origin: float, moves: Moves, clusters: Clusters
) -> tuple[tuple[Codes, Floats], Floats]:
    bounds, time, terms = _core.state_area_variances(moves, clusters, origin)
    return (bounds, time), terms


def _of_influence(
    work: Callable[[Linearised], Floats], moves: Moves, clusters: Clusters
) -> tuple[None, Floats]:
    return None, work(aalen_johansen(moves, clusters))


def _by_transition(pairs: list[tuple[int, int]], keys: Keys, sample: Sample) -> Sample:
    """A record of each row for each transition that it is at risk of."""
    (origin, target), occupied, entered = (
        np.array(pairs).T,
        sample.extras["occupied"],
        sample.extras["entered"],
    )
    source, transition = np.nonzero(occupied[:, None] == origin)
    records = sample.take(source)
    group = 0 if records.groups.codes is None else records.groups.codes.astype(np.intp)
    codes, used = pd.factorize(group * len(pairs) + transition, sort=True)
    event = records.rows.event & (entered[source] == target[transition])
    subjects = records.subjects
    if subjects is not None:
        # A subject's records for one transition follow on from each other alone.
        own, found = pd.factorize(subjects.codes.astype(np.int64) * len(pairs) + transition)
        subjects = Labels(own.astype(np.uint32), pd.Index(found))
    return replace(
        records,
        subjects=subjects,
        rows=records.rows._replace(event=event),
        groups=Grouping(codes.astype(np.uint32), keys.take(used)),
    )


@dataclass(frozen=True, eq=False)
class Occupation(StateSource):
    # The cohort's risk sets.
    sample: Sample
    moves: Moves
    states: States
    cohort: Cohort
    start: tuple[float | None, Any]

    is_empirical = True

    @staticmethod
    def of(
        sample: Sample,
        states: States,
        first: tuple[Floats, Floats],
        settings: tuple[str, float, Floats, float],
        cohort: Cohort | None = None,
        start: tuple[float | None, Any] = (None, None),
    ) -> "Occupation":
        """`first` has the first states of each group, and each row's share in them."""
        rows, keys = (
            sample.rows.within(sample.groups),
            by_state(sample.groups.keys, state=states.labels),
        )
        moves = Moves(rows, len(states.labels), states.occupied, states.entered, *first)
        cohort = cohort or MemoryCohort(sample, True)
        return Occupation(keys, "survival", *settings, sample, moves, states, cohort, start)

    def _measured(
        self, work: Callable[[Moves, Clusters], tuple[Found, Floats]], combine: Combine = np.add
    ) -> tuple[Found, Floats]:
        recoder = _Recoder(self.moves, self.states.labels, self.start)
        return self.cohort.measured(partial(recoder.measure, work), combine)

    def origin_time(self) -> float:
        return self.sample.origin

    def _curves(self, state: Codes) -> Codes:
        return self.moves.strata() * np.uint32(self.moves.states) + state

    def feeders(self) -> Flags:
        return _feeders(self)

    def are_exposed(self) -> Flags:
        return np.bincount(self._curves(self.moves.occupied), minlength=len(self.keys)) > 0

    @cached_property
    def continued(self) -> Flags | None:
        return self.sample.continued(self.moves.rows)

    def _estimate(self) -> tuple[Steps, Floats]:
        states, rows = self.moves.states, self.moves.rows
        what = f"{states} states at up to {len(rows.times):,} times"
        check_memory(
            8.0 * states * min(len(rows.exit), len(rows.times) * rows.strata) * (2 * states + 12),
            what,
            "Round the times.",
        )
        (bounds, (time, estimate, *counts)), errors = self.cohort.remembered(
            "occupation", partial(self._measured, partial(_estimated, self.continued), np.hypot)
        )
        initial_error, std_error = np.split(errors, [len(self.keys)])
        lengths = np.diff(bounds).astype(np.intp).repeat(states)
        ends = np.append(0, np.cumsum(lengths))
        slot = np.arange(ends[-1]) + (bounds[:-1].repeat(states) - ends[:-1]).repeat(lengths)
        columns = [time[slot], estimate, std_error, *counts]
        follow_up = FollowUp(rows, None, self.sample.extras.get("is exit"))
        if not isinstance(is_real := follow_up.real_steps(), slice):
            columns = [own[is_real[slot]] for own in columns]
            ends = np.append(0, np.cumsum(is_real[slot]))[ends]
        time, estimate, std_error, *counts = columns
        steps = Steps(ends.astype(np.uint32), time, estimate, std_error, follow_up.named(counts))
        return steps, initial_error.copy()

    def fresh_steps(self) -> Steps:
        return self._estimate()[0]

    @cached_property
    def _cached(self) -> tuple[Steps, Floats]:
        steps, initial_error = self._estimate()
        return steps._replace(counts={}), initial_error

    @property
    def steps(self) -> Steps:
        return self._cached[0]

    def origins(self) -> tuple[Floats, Floats]:
        return self.moves.initial, self._cached[1]

    def _follow_ups(self) -> list[FollowUp]:
        """By the state occupied, and by that entered."""
        moves, curves = self.moves, len(self.keys)
        rows = (
            moves.rows._replace(stratum=self._curves(own), strata=curves)
            for own in (moves.occupied, moves.entered)
        )
        return [FollowUp(own, self.continued) for own in rows]

    def counts_at(self, times: Floats) -> Mapping[str, Array]:
        in_state, into_state = self._follow_ups()
        return _counts_at(in_state, into_state, self.snapped(times))

    def influence(self, clusters: Clusters) -> Linearised:
        return aalen_johansen(self.moves, clusters)

    def linearised(self) -> Linearised:
        return self.by_unit(SPANNING)[1]

    def measured(self, work: Callable[[Linearised], Floats]) -> Floats:
        return self._measured(partial(_of_influence, work))[1]

    def by_unit(self, what: str) -> tuple[Sample, Linearised]:
        sample = self.cohort.sample(what)
        return sample, self.influence(sample.clusters)

    def are_independent(self) -> bool:
        return are_groups_independent(self.cohort)

    def _pairs(self) -> tuple[list[tuple[int, int]], Keys]:
        pairs, labels = self.states.transitions(self.sample.rows.event), self.states.labels
        ends = {
            name: labels.take([pair[k] for pair in pairs])
            for k, name in enumerate(("from_state", "to_state"))
        }
        return pairs, by_state(self.sample.groups.keys, **ends)

    def transitions(self) -> tuple[Keys, Array]:
        (pairs, keys), rows, size = self._pairs(), self.moves.rows, self.moves.states
        cells = self._curves(self.states.occupied).astype(np.intp) * size + self.states.entered
        events = rows.event * (1 if rows.freq is None else rows.freq)
        counts = np.bincount(cells, events, rows.strata * size * size).reshape(rows.strata, -1)
        return keys, counts[:, [a * size + b for a, b in pairs]].ravel().astype(np.int64)

    def hazards(self) -> ProductLimit | None:
        """None without transitions."""
        pairs, keys = self._pairs()
        if not pairs:
            return None
        records = self.cohort.reshaped(partial(_by_transition, pairs, keys))
        return ProductLimit(records.groups, "hazard", "log", *self.settings()[3:], records)

    def saved(self) -> "SavedOccupation":
        in_state, into_state = (RiskTable.of(own.rows, own.continued) for own in self._follow_ups())
        grid, terms = self._measured(partial(_area_variances, self.sample.origin))
        hazards = self.hazards()
        return SavedOccupation(
            *self.settings(),
            self.fresh_steps(),
            self.sample.origin,
            np.array(self.origins()),
            in_state,
            into_state,
            Quadratics(*grid, terms),
            *self.transitions(),
            None if hazards is None else hazards.saved(),
            are_separate=self.are_independent(),
        )


@dataclass(frozen=True, eq=False)
class SavedOccupation(Stored, StateSource):
    origin: float
    # A row of estimates and one of standard errors.
    initial: Floats
    in_state: RiskTable
    into_state: RiskTable
    area_variances: Quadratics
    transition_keys: Keys
    transition_counts: Array
    transition_hazards: SavedSteps | None

    is_empirical = True

    def is_sound(self) -> bool:
        curves = self.in_state.cells, self.into_state.cells, len(self.area_variances.bounds) - 1
        return (
            super().is_sound()
            and {*curves} == {len(self.keys)}
            and self.initial.shape == (2, len(self.keys))
        )

    def origin_time(self) -> float:
        return self.origin

    def origins(self) -> tuple[Floats, Floats]:
        return self.initial[0], self.initial[1]

    def feeders(self) -> Flags:
        return _feeders(self)

    def are_exposed(self) -> Flags:
        return (
            np.bincount(self.in_state.keys // len(self.in_state.times), minlength=len(self.keys))
            > 0
        )

    def counts_at(self, times: Floats) -> Mapping[str, Array]:
        return _counts_at(self.in_state.follow_up, self.into_state.follow_up, self.snapped(times))

    def known_areas(self, tau: float, scale: Scale, reference: int | None) -> Areas | None:
        if reference is not None:
            return None
        variance = np.abs(self.area_variances.at(tau))
        return Areas(area_sums(self, scale, tau)[0], variance, variance)

    def transitions(self) -> tuple[Keys, Array]:
        return self.transition_keys, self.transition_counts.copy()

    def hazards(self) -> SavedSteps | None:
        return self.transition_hazards
