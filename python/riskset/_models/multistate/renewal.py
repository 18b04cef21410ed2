"""State probabilities when the clock restarts at each move.

See "Semi-Markov probabilities" in docs/methods.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._data.limits import check_memory
from ..._inference.baseline import Hazards
from ..._inference.influence import Points
from ..._inference.operators import (
    Linear,
    chosen,
    codes,
    diagonal,
    matrix,
    part,
    ranges,
    stacked,
    zeros,
)
from ..._types import Array, Codes, Floats
from .chain import Chain
from .lattice import Lattices

# A transform is three times as long as its lattice, and damps what wraps around by the exponential of this.
_DAMPING = 27.0


class Jumps(NamedTuple):
    """One row's increments of the hazards, by link and then time."""

    link: Array
    time: Floats
    size: Floats
    # From all the parameters.
    changes: Linear

    def chances(self, origin: Array, is_product: bool, since: float) -> tuple[Floats, Linear]:
        """That a stay ends by each, if it has lasted until `since`, and their changes with the sizes."""
        counts = 1.0 * (self.time >= since)
        (times, tick) = np.unique(self.time, return_inverse=True)
        # A step is a time at which some link leaves a state.
        steps, step = np.unique(origin[self.link] * len(times) + tick, return_inverse=True)
        first, size = np.searchsorted(steps, steps // len(times) * len(times)), self.size * counts
        total, each = np.bincount(step, size, len(steps)), np.arange(len(steps))
        with np.errstate(divide="ignore", invalid="ignore"):
            if is_product:
                share, lost = 1 / np.maximum(total, 1), np.where(total < 1, -np.log1p(-total), 1e3)
                slope, falls = -(share**2) * (total > 1), np.where(total < 1, 1 / (1 - total), 0)
            else:
                share, lost = np.where(total > 0, -np.expm1(-total) / total, 1), total
                slope = np.where(total > 1e-6, (np.exp(-total) - share) / total, -0.5)
                falls = 1 + 0 * total
        earlier = ranges(each, first, each, 1.0, (len(steps),) * 2)
        of_step = chosen(step, len(steps))
        left = np.exp(-earlier(lost))
        by_total = diagonal(left * slope) + earlier.times(-left * share) @ diagonal(falls)
        own = (left * share)[step]
        changes = diagonal(own) + of_step.times(size) @ by_total @ of_step.T
        return own * size, changes @ diagonal(counts)


def _filtered(transfer: Array, damping: Floats, length: int, x: Floats, transposed: bool) -> Floats:
    from scipy import fft

    scale = (1 / damping if transposed else damping)[:, None]
    spectra = fft.rfft(x.reshape(-1, len(scale), x.shape[1]) * scale, length, axis=1)
    pattern, own = ("jik,jkc->ikc", transfer.conj()) if transposed else ("ijk,jkc->ikc", transfer)
    found: Floats = (
        fft.irfft(np.einsum(pattern, own, spectra), length, axis=1)[:, : len(scale)] / scale
    )
    return found.reshape(-1, x.shape[1])


def _skipping(read: Linear, moves: Linear, x: Floats, transposed: bool) -> Floats:
    if not transposed:
        return read(moves(x))
    x, out = read.T(x), np.zeros((moves.columns, x.shape[1]))
    if len(used := np.flatnonzero(x.any(axis=0))):
        out[:, used] = moves.T(x[:, used])
    return out


def _where_needed(read: Linear, moves: Linear) -> Linear:
    """Their product. The influence on one time needs the transforms of one lattice alone."""
    return replace(read @ moves, apply=partial(_skipping, read, moves))


def _solved(system: Array, right: Array) -> Array:
    """By elimination at every frequency at once. The diagonal dominates, so it needs no pivots."""
    for k in range(len(system)):
        right[k], system[k] = right[k] / system[k, k], system[k] / system[k, k]
        for other in np.flatnonzero(system[:, k].any(axis=1) & (np.arange(len(system)) != k)):
            right[other] -= system[other, k] * right[k]
            system[other] -= system[other, k] * system[k]
    return right


def _later_moves(ends: Array, states: int, first: Floats, later: Floats) -> tuple[Floats, Linear]:
    """What the moves after the first add to each state in each cell, and its change with both arguments.

    They have a row for each link: the masses of the first move, and of the end of any later stay.
    """
    from scipy import fft

    (origin, target), (links, cells) = ends.T, first.shape
    length = fft.next_fast_len(3 * cells, real=True)
    damping, each = np.exp(-_DAMPING * np.arange(cells) / length), np.arange(links)
    check_memory(
        32.0 * length * states * (states + links), "The renewal equation", "Merge some states."
    )
    first_spectra, spectra = (fft.rfft(own * damping, length) for own in (first, later))
    system = np.eye(states, dtype=complex)[:, :, None].repeat(spectra.shape[1], axis=2)
    entering, net = np.zeros((states, *spectra.shape), complex), np.zeros((states, links))
    entering[target, each] = net[target, each] = 1
    net[origin, each] -= 1
    system[target, origin] -= spectra
    # The entries into each link's origin that follow from one move by each link.
    entries = _solved(system, entering)[origin]
    by_first = np.einsum("il,ljk->ijk", net, spectra[:, None] * entries)
    by_later = (net[:, :, None] + by_first) * np.einsum("ljk,jk->lk", entries, first_spectra)
    apply = partial(_filtered, np.hstack([by_first, by_later]), damping, length)
    moved = _filtered(by_first, damping, length, first.reshape(-1, 1), False)[:, 0]
    return moved, Linear(states * cells, 2 * links * cells, apply, length * (states + 2 * links))


@dataclass(frozen=True, eq=False)
class Renewal(Chain):
    """The first stay is exact, and later ones are added up on a lattice."""

    lattices: Lattices
    # The first stay is known to have lasted until this time.
    since: float

    @property
    def is_swept(self) -> bool:
        return True

    @cached_property
    def _tables(self) -> list[Hazards]:
        return [own.hazards.baseline.table() for own in self.links]

    @cached_property
    def _bounds(self) -> Array:
        """Where the parameters begin: each link's increments, the coefficients, and the first states."""
        sizes = [*(len(own.time) for own in self._tables), self._tables[0].root.shape[1]]
        return np.cumsum([0, *sizes, self.start.shares.size])

    def corners(self) -> Floats:
        return np.concatenate([self.lattices.corners(), *(own.time for own in self._tables)])

    def _jumps(self, rows: Array, projected: Floats) -> Jumps:
        """For each link, a curve has a row, and from that a linear predictor and a point."""
        parts, bounds = [], self._bounds
        for k, table in enumerate(self._tables):
            strata = self.links[k].hazards.subjects.stratum
            stratum = 0 if strata is None else strata[rows[k]]
            own = np.arange(table.bounds[stratum], table.bounds[stratum + 1], dtype=np.intp)
            parts.append(
                (0 * own + k, bounds[k] + own, table.time[own], *table.increments[own, :2].T)
            )
        link, place, time, log_total, hazard = map(np.concatenate, zip(*parts, strict=True))
        odds = np.exp(np.minimum(projected[link, 0] - log_total, 300)) * hazard
        method = self._tables[0].method
        with np.errstate(invalid="ignore"):
            size, slope = (np.log1p(odds), 1 / (1 + odds)) if method == "logistic" else (odds, 1.0)
            if self.is_product and method != "breslow":
                size, slope = -np.expm1(-size), slope * np.exp(-size)
        slope, odds = np.where(np.isfinite(odds), slope, 0), np.nan_to_num(odds, posinf=0)
        by_own = chosen(place, bounds[-1], slope * np.exp(projected[link, 0]))
        by_predictors = matrix(projected[:, 1:]) @ part(bounds[-3], bounds[-2], bounds[-1])
        changes = by_own + chosen(link, len(rows), slope * odds) @ by_predictors
        return Jumps(link, time, np.nan_to_num(size, posinf=700), changes)

    def _curve(
        self, jumps: Jumps, stratum: int, state: Array, times: Floats
    ) -> tuple[Floats, Linear]:
        """One row's chances of some states at some times, and their changes."""
        shares, size = self.start.shares[stratum], self._bounds[-1]
        times = np.minimum(times, self.lattices.levels[-1].end)
        ends, links = np.array([own[:2] for own in self.links]), len(self.links)
        (origin, target), place = ends.T, self._bounds[-2] + stratum * len(shares)
        later, by_later = jumps.chances(origin, self.is_product, -np.inf)
        first, by_first = (
            (later, by_later)
            if self.since < 0
            else jumps.chances(origin, self.is_product, self.since)
        )
        by_shares = chosen(place + origin[jumps.link], size, first)
        first = shares[origin[jumps.link]] * first
        by_first = by_first.times(shares[origin[jumps.link]])
        count, bounds = len(first), codes(np.searchsorted(jumps.link, np.arange(links + 1)))
        by_both = stacked([by_first, by_later]) @ jumps.changes
        by_both += stacked([by_shares, zeros(count, size)])

        signs = 1.0 * (state[:, None] == target) - (state[:, None] == origin)
        point, link = np.nonzero(signs)
        passed = Points(codes(link), times[point] * (1 + 1e-9)).passed(bounds, jumps.time)
        so_far = ranges(point, bounds[link], passed, signs[point, link], (len(times), 2 * count))
        both, level = np.append(first, later), self.lattices.level_of(times)
        values, rows = shares[state] + so_far(both), np.append(jumps.link, links + jumps.link)
        for k in np.unique(level).tolist():
            lattice, own = self.lattices.levels[k], np.flatnonzero(level == k)
            cells = int(max(times[own].max(), 0) / lattice.step) + 3
            spread = lattice.spread(np.tile(jumps.time, 2), rows, 2 * links, cells)
            read = chosen(own, len(times)).T @ lattice.read(
                times[own], state[own], len(shares), cells
            )
            moved, by_masses = _later_moves(
                ends, len(shares), *spread(both).reshape(2, links, cells)
            )
            values, so_far = values + read(moved), so_far + _where_needed(read, by_masses @ spread)
        changes = chosen(place + state, size) + so_far @ by_both
        # A transform leaves rounding where nothing has happened.
        is_free = (values > 1e-11) & (values < 1 - 1e-11)
        return np.where(is_free, values, values.round() + 0.0), changes.times(1.0 * is_free)

    def _curves(self, group: Codes, points: Points) -> Iterator[tuple[int, Array, Floats, Linear]]:
        """Each known curve whose group has points, with those, and its values and changes there."""
        of_point, state = np.divmod(points.curve.astype(np.intp), self.start.shares.shape[1])
        rows, projected = np.full((len(self.links), len(group)), -1), []
        for own, link in zip(rows, self.links, strict=True):
            own[link.hazards.subjects.curve] = np.arange(len(link.hazards.subjects.curve))
            projected.append(link.hazards.core.projected())
        is_known = (rows >= 0).all(axis=0) & ~np.isnan(self.start.shares[self.start.stratum, 0])
        for curve in np.flatnonzero(is_known & np.isin(group, of_point)).tolist():
            own = rows[:, curve]
            jumps = self._jumps(
                own, np.array([of_link[k] for of_link, k in zip(projected, own, strict=True)])
            )
            asked = np.flatnonzero(of_point == group[curve])
            stratum = int(self.start.stratum[curve])
            yield curve, asked, *self._curve(jumps, stratum, state[asked], points.time[asked])

    def estimates(self, times: Floats) -> Floats:
        count, states = len(self.start.stratum), self.start.shares.shape[1]
        points = Points.grid(np.arange(count * states), times)
        found = np.full(len(points.time), np.nan)
        for _, asked, values, _ in self._curves(np.arange(count, dtype=np.uint32), points):
            found[asked] = values
        return found

    def jacobian(self, group: Codes, weight: Floats, points: Points) -> Linear:
        apply = partial(self._apply, group, weight, points)
        return Linear(len(points.time), self._bounds[-1] + len(group), apply)

    def _apply(
        self, group: Codes, weight: Floats, points: Points, x: Floats, transposed: bool
    ) -> Floats:
        """Each curve is worked out again, as thousands of them could not be held."""
        size = self._bounds[-1]
        out = np.zeros((size + len(group) if transposed else len(points.time), x.shape[1]))
        for curve, asked, values, changes in self._curves(group, points):
            if transposed:
                out[size + curve] = values @ x[asked]
            else:
                out[asked] += np.outer(values, x[size + curve])
            given, places = (x[asked], np.arange(size)) if transposed else (x[:size], asked)
            used, own = np.flatnonzero(given.any(axis=0)), changes.T if transposed else changes
            for batch in own.batches(len(used)):
                out[np.ix_(places, used[batch])] += weight[curve] * own(given[:, used[batch]])
        return out
