"""The influence on the increments of nonparametric hazards, and on the curves that are made of them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._data.columns import whole_number_codes
from .._data.sample import Clusters, Rows
from .._types import Array, Codes, Flags, Floats
from .influence import Linearised, Points, Units
from .operators import Linear, chosen, codes, diagonal, ranges, stacked, zeros


class Slots(NamedTuple):
    """The event times within each stratum, and each row's range of them."""

    bounds: Codes
    first: Codes
    end: Codes
    time: Floats
    survivors: Floats
    failing: Floats
    event: Flags
    # `failing` times any marks, and each row's.
    observed: Floats
    mark: Floats | None

    @staticmethod
    def of(rows: Rows, every_time: bool = False) -> "Slots":
        """`every_time` gives one stratum a slot at each of its times, with events or without."""
        (bounds, first, end), (time, survivors, failing, observed) = _core.slots(rows, every_time)
        return Slots(bounds, first, end, time, survivors, failing, rows.event, observed, rows.mark)

    @property
    def total(self) -> Floats:
        return self.survivors + self.failing

    @property
    def hazard(self) -> Floats:
        return self.observed / self.total

    @property
    def is_coarse(self) -> bool:
        """Whether a typical event is tied with those of over a twentieth of the others at risk."""
        return bool(self.failing @ ((self.failing - 1) / self.total) > 0.05 * self.failing.sum())

    @property
    def stratum(self) -> Codes:
        return codes(np.arange(len(self.bounds) - 1)).repeat(np.diff(self.bounds))

    @property
    def sensitivity(self) -> Floats:
        """Of minus log survival to the hazard. It is zero where survival falls to zero, and stays there."""
        out = np.zeros(len(self.time))
        return np.divide(self.total, self.survivors, out=out, where=self.survivors > 0)

    def at_risk(self, units: Units, exposure: Any = 1.0) -> Linear:
        """From a multiplier for each unit, to its sum over each risk set."""
        value, shape = units.scale * exposure, (units.size, len(self.time))
        # A unit's rows that follow on from each other are often one term.
        goes_on = (self.first[1:] == self.end[:-1]) & (units.codes[1:] == units.codes[:-1])
        first = np.flatnonzero(np.append(True, ~(goes_on & (value[1:] == value[:-1]))))
        last = np.append(first[1:], len(value)) - 1
        return ranges(units.codes[first], self.first[first], self.end[last], value[first], shape).T

    def events(self, units: Units, jump: Any = 1.0) -> Linear:
        """The same, over the events alone."""
        own = np.flatnonzero(self.event)
        end, shape = self.end[own], (units.size, len(self.time))
        return ranges(units.codes[own], end - 1, end, (units.scale * jump)[own], shape).T

    def noise(self, units: Units) -> Linear:
        """From the units to the hazards."""
        events = self.events(units, 1.0 if self.mark is None else self.mark)
        return (events + self.at_risk(units).times(-self.hazard)).times(1 / self.total)

    def model_noise(self, is_binomial: bool) -> Linear:
        spared = self.survivors / self.total if is_binomial else 1
        return diagonal(np.sqrt(self.hazard * spared / self.total))

    def until(self, points: Points) -> Linear:
        """The sums over each point's stratum up to its time."""
        count, end = len(points.time), points.passed(self.bounds, self.time)
        return ranges(
            np.arange(count), self.bounds[points.curve], end, 1.0, (count, len(self.time))
        )

    def before(self, other: "Slots") -> Linear:
        """The sums up to just before each of the `other` slots."""
        return self.until(Points(other.stratum, np.nextafter(other.time, -np.inf)))

    def survival(self, sums: Linear) -> Floats:
        """Kaplan and Meier's product over each of some sums."""
        with np.errstate(divide="ignore"):
            return np.exp(sums(np.log(self.survivors / self.total)))


def _groups(units: Units, group: Codes | None, of_curves: Array) -> tuple[Codes, Codes] | None:
    found = units.groups(group)
    return None if found is None else (found, codes(of_curves))


def _survival(slots: Slots, points: Points) -> Linear:
    sums = slots.until(points)
    return sums.times(-slots.survival(sums)) @ diagonal(slots.sensitivity)


def product_limit(rows: Rows, of_hazard: bool, clusters: Clusters | None) -> Linearised:
    """For Kaplan-Meier or Nelson-Aalen curves. Without `clusters`, the errors are Greenwood's or Aalen's."""
    slots, curves = Slots.of(rows), codes(np.arange(rows.strata))
    jacobian = slots.until if of_hazard else partial(_survival, slots)
    if clusters is None:
        return Linearised(slots.model_noise(not of_hazard), jacobian, (slots.stratum, curves))
    units = Units.of(clusters, rows)
    return Linearised(slots.noise(units), jacobian, _groups(units, rows.stratum, curves))


def mean_function(rows: Rows, terminal: Flags, clusters: Clusters) -> Linearised:
    """The mean sums the rate of events times the chance of no `terminal` event before."""
    events, deaths = Slots.of(rows), Slots.of(rows.with_event(terminal))
    units, earlier = Units.of(clusters, rows), deaths.before(events)
    lost = earlier.times(-events.hazard) @ deaths.noise(units).times(deaths.sensitivity)
    noise = (events.noise(units) + lost).times(deaths.survival(earlier))
    return Linearised(noise, events.until, _groups(units, rows.stratum, np.arange(rows.strata)))


class Moves(NamedTuple):
    """Rows with states, as Rust takes them. Each stratum of `rows` is one set of curves."""

    rows: Rows
    states: int
    occupied: Codes
    entered: Codes
    initial: Floats
    initial_shares: Floats

    def strata(self) -> Codes:
        own = self.rows.stratum
        return np.zeros(len(self.occupied), np.uint32) if own is None else own


class Transitions(NamedTuple):
    """The increments of an Aalen-Johansen estimate, by stratum and time, as Rust takes them."""

    bounds: Codes
    time: Floats
    origin: Codes
    target: Codes
    hazard: Floats
    initial: Floats

    def jacobian(self, points: Points) -> Linear:
        strata = len(self.bounds) - 1
        asked, back = points.by_group(strata, len(self.initial) // strata)
        size = len(self.time) + len(self.initial)
        return back @ Linear(back.columns, size, partial(_core.apply_hazards, self, asked))


def as_shares(counts: Linear, shares: Floats, states: int) -> Linear:
    """From changes in the counts over their totals, to those in the `shares`, which add up to 1."""
    first = np.arange(len(shares)) // states * states
    total = ranges(np.arange(len(shares)), first, first + states, -shares, (len(shares),) * 2)
    return (diagonal(np.ones(len(shares))) + total) @ counts


def aalen_johansen(moves: Moves, clusters: Clusters) -> Linearised:
    rows, states, units = moves.rows, moves.states, Units.of(clusters, moves.rows)
    cell, cells = moves.strata() * np.uint32(states) + moves.occupied, len(moves.initial)
    event = rows.event & (moves.entered != moves.occupied)
    slots = Slots.of(rows._replace(event=event, stratum=cell, strata=cells))
    moved = np.flatnonzero(event)
    # An increment is a time, a state that is left and one that is entered.
    keys = (moves.strata()[moved].astype(np.int64) * len(rows.times) + rows.exit[moved]) * states
    increment, keys = whole_number_codes(
        (keys + moves.occupied[moved]) * states + moves.entered[moved]
    )
    slot = np.zeros(len(keys), np.intp)
    slot[increment] = slots.end[moved] - 1
    stratum, origin = np.divmod(slots.stratum[slot], np.uint32(states))
    hazard = np.bincount(increment, rows.weighted(event)[moved], len(keys)) / slots.total[slot]
    shape = units.size, len(keys)
    events = ranges(units.codes[moved], increment, increment + 1, units.scale[moved], shape).T
    at_risk = chosen(slot, len(slots.time), -hazard) @ slots.at_risk(units)
    initial = zeros(cells, units.size)
    if moves.initial_shares.any():
        counted = units.scale * moves.initial_shares
        counts = ranges(units.codes, cell, cell + 1, counted, (units.size, cells)).T
        initial = as_shares(counts, moves.initial, states)
    bounds = codes(np.searchsorted(stratum, np.arange(rows.strata + 1)))
    steps = Transitions(
        bounds, slots.time[slot], origin, codes(keys % states), hazard, moves.initial
    )
    noise = stacked([(events + at_risk).times(1 / slots.total[slot]), initial])
    return Linearised(
        noise, steps.jacobian, _groups(units, rows.stratum, np.arange(cells) // states)
    )
