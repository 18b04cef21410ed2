"""State probabilities from a Cox model of each transition. See "Multi-state models" in docs/methods.md."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ..._data.grouping import Keys, places_among
from ..._data.outcome import as_time, snapped
from ..._data.sample import Sample
from ..._data.states import States
from ..._errors import DataError, listing, needs_rows, show, warn
from ..._inference.baseline import Baseline, Predicted
from ..._inference.hazards import Slots
from ..._inference.influence import Linearised
from ..._inference.source import Areas, Computed, Scale, Source
from ..._types import Array, Data, Floats
from ..cox.prediction import checked_start, subjects_of
from ..curves.curves import Curves
from .chain import Chain, Link, Start
from .curves import NOBODY, StateSource, by_state, state_curves
from .fitted import FittedMultiState
from .lattice import Lattices
from .renewal import Renewal

# The two methods are compared for up to this many of the new rows.
_TRIED = 8


@dataclass(frozen=True, eq=False)
class Chained(Computed, StateSource):
    chain: Chain
    # None once it has been pickled.
    made_by: "Chaining | None"
    wants_errors: bool = True

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)} | {"made_by": None}

    def origin_time(self) -> float:
        return self.chain.start.time

    def origins(self) -> tuple[Floats, Floats]:
        return self.values_at(np.array([-np.inf]))

    def last_times(self) -> Floats:
        return np.full(len(self.keys), self.observed[-1])

    def without_errors(self) -> Source:
        return replace(self, wants_errors=False)

    def estimates_at(self, times: Floats, scale: Scale) -> Floats:
        return self.chain.estimates(self.snapped(times))

    def values_at(self, times: Floats, is_area: bool = False) -> tuple[Floats, Floats]:
        if not self.wants_errors and not is_area:
            return (estimate := self.estimates_at(times, self.native)), 0 * estimate
        # A robust error follows each cluster through all earlier times.
        if self.wants_errors and not self.chain.baselines[0].is_complete:
            raise needs_rows(
                "matrix() and plot(ci=False) give these probabilities, but their robust error"
            )
        estimate, std_error = self.chain.values(self.snapped(times), is_area)
        return estimate, std_error

    def corners(self) -> Floats | None:
        return self.chain.corners()

    def known_areas(self, tau: float, scale: Scale, reference: int | None) -> Areas | None:
        if reference is not None or self.chain.is_swept:
            return None
        estimate, std_error = self.values_at(np.array([tau]), is_area=True)
        return Areas(estimate, std_error**2, std_error**2)

    def restricted(self, curves: Array) -> tuple[Source, Array]:
        states = self.chain.start.shares.shape[1]
        rows, places = np.unique(curves // states, return_inverse=True)
        keys = self.keys.take((rows[:, None] * states + np.arange(states)).ravel())
        own = replace(self, keys=keys, chain=self.chain.of_curves(rows))
        return own, places * states + curves % states

    def linearised(self) -> Linearised:
        return self.chain.linearised(self.chain.baselines, self.chain.start)

    def by_unit(self, what: str) -> tuple[Sample, Linearised]:
        if self.made_by is None:
            raise needs_rows(what)
        robust = self.made_by._replace(whole=self.made_by.whole.with_sandwich(what, False))
        baselines = robust.baselines(self.chain.is_product)
        start = robust.start(np.empty(0, np.intp))
        return robust.whole.cohort.sample(what), self.chain.linearised(baselines, start)


class Chaining(NamedTuple):
    """A fit, and where its curves begin."""

    whole: FittedMultiState
    since: float | None
    from_state: Any
    # For each transition that is observed from then on, when it begins to count.
    begins: dict[int, float]
    # Those at which a table is given.
    times: Floats
    # Where a clock restarts on the way.
    lattices: Lattices | None = None

    @staticmethod
    def of(whole: FittedMultiState, start_time: float | None, from_state: Any) -> "Chaining":
        model, transitions = whole.model, whole.estimates.transitions
        since = None if start_time is None else as_time(start_time, "start_time")
        start = _start(whole, since, from_state, np.empty(0, np.intp))
        origins, is_first = {own.origin for own in transitions}, np.nansum(start.shares, axis=0) > 0
        exits = [whole.exit_times(k) for k in range(len(transitions))]
        if model.clock == "reset" and any(
            is_first[own.origin] and own.target in origins for own in transitions
        ):
            _check_renewal(model, since, from_state, start)
            lattices = _lattices(whole, exits)
            begins = dict.fromkeys(range(len(transitions)), -np.inf)
            times = lattices.times[lattices.times >= (since or 0)]
            return Chaining(whole, since, from_state, begins, times, lattices)
        begins = {
            index: checked_start(whole.longest_followed(index), since, model.time_tolerance)
            for index, own in enumerate(exits)
            if since is None or own[-1] >= since
        }
        if not begins:
            raise DataError("No transition is observed after start_time. Lower it.")
        times = np.unique(
            np.concatenate([exits[k][exits[k] >= begin] for k, begin in begins.items()])
        )
        return Chaining(whole, since, from_state, begins, times)

    def start(self, stratum: Array) -> Start:
        return _start(self.whole, self.since, self.from_state, stratum)

    def baselines(self, is_product: bool) -> list[Baseline]:
        return self.whole.baselines(self.begins, is_product)

    def chain(self, hazards: Sequence[Predicted], start: Start, is_product: bool) -> Chain:
        transitions = (self.whole.estimates.transitions[k] for k in self.begins)
        links = [
            Link(own.origin, own.target, found)
            for own, found in zip(transitions, hazards, strict=True)
        ]
        if self.lattices is None:
            return Chain(links, start, is_product)
        since = -np.inf if self.since is None else start.time * (1 - 1e-9)
        return Renewal(
            links, start._replace(time=max(start.time, 0.0)), is_product, self.lattices, since
        )

    def doubt_clock(self, chain: Chain, method: str | None) -> None:
        """Whether the method suits the ties."""
        whole = self.whole
        if method is None and len(tied := _tied_times(whole, chain.start.time)):
            hazards = [own.hazards for own in chain.links]
            if whole.estimates.ties == "efron":
                pairs = zip(self.baselines(True), hazards, strict=True)
                hazards = [Predicted(new, own.subjects, own.core.projected()) for new, own in pairs]
            _doubt_coarse_clock(chain, self.chain(hazards, chain.start, True), tied)
        if chain.is_product and not whole.cohort.is_robust and _is_coarse(whole):
            warn(
                "Many of those at risk move at one time, and the model's errors take that number as "
                "Poisson, so they are too large. For exact errors, fit with robust=True."
            )


def probabilities(chaining: Chaining, newdata: Data, conf_type: str, method: str | None) -> Curves:
    whole, is_product = chaining.whole, method == "product"
    model, transitions = whole.model, whole.estimates.transitions
    keys, _, stratum = subjects_of(transitions[0].coder, newdata)
    hazards = [
        Predicted(baseline, subjects_of(transitions[k].coder, newdata)[1])
        for k, baseline in zip(chaining.begins, chaining.baselines(is_product), strict=True)
    ]
    chain = chaining.chain(hazards, chaining.start(stratum), is_product)
    chaining.doubt_clock(chain, method)
    settings = conf_type, model.conf_level, chaining.times, model.time_tolerance
    curves = by_state(keys, state=whole.estimates.states)
    return state_curves(Chained(curves, "survival", *settings, chain, chaining))


def _check_renewal(model: Any, since: float | None, from_state: Any, start: Start) -> None:
    if since is not None and (from_state is None or since < 0):
        raise ValueError(
            'With clock="reset", start_time is how long the present stay has lasted. Give from_state '
            "too, and a time of at least 0."
        )
    if model.id is None and (np.count_nonzero(start.shares > 0, axis=1) > 1).any():
        warn(
            "The curves begin in a mixture of states. Without `id`, any later stay that is timed from 0 "
            "counts as someone who begins there. Say from_state."
        )


def _lattices(whole: FittedMultiState, exits: Sequence[Floats]) -> Lattices:
    """They reach as far as follow-up does. Without `id`, that may be the longest stay in every state."""
    pairs = zip(whole.estimates.transitions, exits, strict=True)
    longest = {own.origin: last[-1] for own, last in pairs}
    end = max(whole.estimates.follow_up or sum(longest.values()), *longest.values())
    sets = (whole.cohort_of(k).risk_sets().rows for k in range(len(exits)))
    times = np.unique(np.concatenate([own.times[own.exit[own.event]] for own in sets]))
    return Lattices.of(times, float(end))


def _is_coarse(whole: FittedMultiState) -> bool:
    rows, occupied = whole.by_state()
    states = len(whole.estimates.states)
    return Slots.of(rows._replace(stratum=occupied, strata=states, weight=None)).is_coarse


def _start(whole: FittedMultiState, since: float | None, from_state: Any, stratum: Array) -> Start:
    """`stratum` is each new row's in the first transition, or -1."""
    (rows, occupied), estimates, strata = whole.by_state(), whole.estimates, whole.cohort.strata
    time = whole.cohort.origin
    if since is not None:
        since = time = snapped(np.array([since]), rows.times, whole.model.time_tolerance)[0]
    if not len(later := np.flatnonzero(rows.times[rows.exit] >= time)):
        raise DataError(
            f"start_time is after the last follow-up, at {show(rows.times[-1])}. Lower it."
        )
    rows, states = rows.take(later), States(estimates.states, occupied[later], occupied[later])
    initial, influence = states.at_start(rows, since, from_state)
    shares = initial.reshape(rows.strata, -1)
    unseen = states.unseen(rows, initial, {own.origin for own in estimates.transitions})
    shares[unseen] = np.nan
    of_curves = np.zeros(len(stratum), np.intp)
    if strata.columns:
        own = estimates.transitions[0].coder.strata_keys.columns
        shared = Keys({name: own[name] for name in strata.columns}).index()
        # A stratum whose rows were all left out is as one that has nobody.
        of_curves = places_among(strata.index(), shared)[stratum] % (rows.strata + 1)
    if (lost := np.append(unseen, True)[of_curves] & (stratum >= 0)).any():
        warn(NOBODY.format(f" for the new rows at {listing(np.flatnonzero(lost))}"))
    of_rows = np.zeros(len(later), np.uint32) if rows.stratum is None else rows.stratum
    counted, sizes = np.flatnonzero(influence), np.ones(rows.strata + 1)
    sizes[of_rows[counted]] = 1 / influence[counted]
    members, scales, units = np.empty(0, np.uint32), np.empty(0), 0
    if whole.held is not None and (clusters := whole.held.cohort.clusters) is not None:
        cluster = later if clusters.codes is None else clusters.codes[later]
        members = (
            np.column_stack([of_rows, states.occupied, cluster])[counted].astype(np.uint32).ravel()
        )
        scales, units = clusters.scale(rows)[counted], clusters.size
    shares = np.vstack([shares, np.full(len(estimates.states), np.nan)])
    return Start(time, shares, sizes, of_curves.astype(np.uint32), members, scales, units)


def _tied_times(whole: FittedMultiState, since: float) -> Floats:
    """Some times that divide the transitions evenly, if any of those are tied."""
    rows = whole.by_state()[0]
    counts = rows.event * (rows.times[rows.exit] >= since) * (1 if rows.freq is None else rows.freq)
    events = np.bincount(rows.exit, counts)
    if events.max() < 2:
        return np.empty(0)
    shares = np.linspace(0.05, 0.95, 10) * events.sum()
    times: Floats = rows.times[np.unique(np.searchsorted(np.cumsum(events), shares))]
    return times


def _doubt_coarse_clock(exponential: Chain, product: Chain, times: Floats) -> None:
    first = exponential.links[0].hazards
    if not len(order := np.argsort(first.core.projected()[:, 0])):
        return
    curves = np.unique(
        first.subjects.curve[order[np.linspace(0, len(order) - 1, _TRIED).astype(int)]]
    )
    exponential, product = exponential.of_curves(curves), product.of_curves(curves)
    gap = np.abs(exponential.estimates(times) - product.estimates(times))
    # A state that the product has not yet reached differs by little, but by many errors.
    if (gap > 1e-3).any() and (gap > np.maximum(exponential.values(times)[1], 1e-3)).any():
        warn(
            f"Transitions are so heavily tied that the probabilities change by up to {np.nanmax(gap):.2g}, "
            'which is over a standard error, with the method. Say method="product" if the times are '
            'rounded or discrete, or method="exponential" to keep these.'
        )
