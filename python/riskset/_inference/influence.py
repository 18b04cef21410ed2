"""The one mechanism behind comparisons, areas, bands and pseudo-values. See "Influence" in docs/methods.md.

To first order, the error of a curve is linear in independent sources of noise. For robust errors those
are the clusters, and for model-based ones the event times and the directions of the coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.sample import Clusters, Rows
from .._types import Array, Codes, Floats
from .operators import Linear, chosen, codes, unit_vectors


class Points(NamedTuple):
    """Pairs of a curve and a time."""

    curve: Codes
    time: Floats

    @staticmethod
    def grid(curves: Array, times: Floats) -> "Points":
        return Points(codes(curves).repeat(len(times)), np.tile(times, len(curves)))

    def take(self, points: Array | slice) -> "Points":
        return Points(self.curve[points], self.time[points])

    def passed(self, bounds: Codes, time: Floats) -> Codes:
        """For each, one past the last of these steps that its curve has taken."""
        return _core.passed(bounds, time, self.curve, self.time)

    def by_group(self, groups: int, states: int) -> tuple[tuple[Codes, Floats, Codes], Linear]:
        """For curves by group and state: the points as Rust takes them, and the map back to this order."""
        group, state = np.divmod(self.curve, np.uint32(states))
        order = np.lexsort([self.time, group])
        bounds = codes(np.append(0, np.cumsum(np.bincount(group, minlength=groups))))
        return (bounds, self.time[order], state[order]), chosen(order, len(order)).T


class Units(NamedTuple):
    """Each row's independent unit, and what its influence is multiplied by there."""

    codes: Codes
    size: int
    scale: Floats

    @staticmethod
    def of(clusters: Clusters, rows: Rows) -> "Units":
        own = (
            np.arange(len(rows.exit), dtype=np.uint32) if clusters.codes is None else clusters.codes
        )
        scale = clusters.scale(rows) if clusters.scales is None else clusters.scales
        return Units(own, max(clusters.size, len(own) * (clusters.codes is None)), scale)

    @staticmethod
    def unscaled(rows: int) -> "Units":
        """Each row is one, whatever its weight."""
        return Units(np.arange(rows, dtype=np.uint32), rows, np.ones(rows))

    def to_rows(self) -> Linear:
        return chosen(self.codes, self.size, self.scale)

    def of_rows(self, rows: Array) -> Linear:
        """To some rows, as to one of each subject."""
        return chosen(self.codes[rows], self.size, self.scale[rows])

    def groups(self, group: Codes | None) -> Codes | None:
        """The group of each unit, given that of each row. None if any unit is in several."""
        found = np.zeros(self.size, np.uint32)
        if group is None:
            return found
        counted = np.s_[:] if self.scale.all() else self.scale != 0
        found[self.codes[counted]] = group[counted]
        return found if np.array_equal(found[self.codes[counted]], group[counted]) else None


class Linearised(NamedTuple):
    """Applied, it gives the curves that multipliers make. Transposed, the influence on a weighted sum."""

    # From the sources of noise to parameters, such as the hazard's increments.
    noise: Linear
    # From those to the values at some points, on the native scale.
    jacobian: Callable[[Points], Linear]
    # Where groups share no source of noise, the group of each source and of each curve.
    groups: tuple[Codes, Codes] | None = None

    def at(self, points: Points) -> Linear:
        return self.jacobian(points) @ self.noise


class Sums(NamedTuple):
    """For each curve, a weighted sum of its values. The points are in order of curve."""

    points: Points
    weights: Floats
    curves: int

    def influence(self, linearised: Linearised, curves: Array) -> Floats:
        """That on the total of some curves' sums."""
        ends = (np.searchsorted(self.points.curve, codes(curves) + k) for k in (0, 1))
        own = np.concatenate([np.arange(*pair) for pair in zip(*ends, strict=True)])
        return linearised.at(self.points.take(own)).T(self.weights[own])

    def variances(self, reference: Array | None, linearised: Linearised) -> Floats:
        """A row for the sums, and one for their differences from the sum of each one's `reference`."""
        found = np.zeros((2, self.curves))
        if linearised.groups is not None:
            source, group = linearised.groups
            # Curves of different groups go through one sweep.
            order = np.argsort(group, kind="stable")
            rank = np.arange(self.curves) - np.searchsorted(group[order], group[order])
            for curves in (order[rank == own] for own in range(rank.max() + 1)):
                squares = self.influence(linearised, curves) ** 2
                found[0, curves] = np.bincount(source, squares, group.max() + 1)[group[curves]]
            if (
                reference is None
                or (group != group[reference])[reference != np.arange(self.curves)].all()
            ):
                found[1] = 0 if reference is None else found[0] + found[0, reference]
                return found
        bases = np.zeros(self.curves, np.intp) if reference is None else reference
        for base in np.unique(bases):
            first = self.influence(linearised, np.array([base]))
            for curve in np.flatnonzero(bases == base):
                own = first if curve == base else self.influence(linearised, np.array([curve]))
                found[:, curve] = np.sum(own**2), np.sum((own - first) ** 2)
        return found


def covariances(points: Points, reference: Array, linearised: Linearised) -> Floats:
    """Of each point with the one that is its `reference`. Two sweeps serve all that share one."""
    whole, (bases, which) = linearised.at(points), np.unique(reference, return_inverse=True)
    found = np.zeros(len(reference))
    for batch in whole.batches(len(bases)):
        own = np.flatnonzero((batch[0] <= which) & (which <= batch[-1]))
        found[own] = whole(whole.rows_at(bases[batch]))[own, which[own] - batch[0]]
    return found


def variances(points: Points, linearised: Linearised) -> Floats:
    """By a sweep for each point, or for each parameter if those are far fewer."""
    if len(points.time) > 3 * linearised.noise.rows:
        return variances_through(points, linearised, 0)
    found = np.zeros(len(points.time))
    for batch in linearised.noise.batches(len(found)):
        influence = linearised.at(points.take(batch)).rows_at(np.arange(len(batch)))
        found[batch] = np.einsum("ij,ij->j", influence, influence)
    return found


def variances_through(points: Points, linearised: Linearised, first: int) -> Floats:
    """What the parameters from `first` on add to the variances, with their covariance with the others."""
    noise, jacobian = linearised.noise, linearised.jacobian(points)
    found = np.zeros(len(points.time))
    for batch in (jacobian @ noise).batches(noise.rows - first):
        covariance = noise(noise.rows_at(first + batch))
        covariance[:first] *= 2
        slopes = jacobian(unit_vectors(noise.rows, first + batch))
        found += np.einsum("ij,ij->i", slopes, jacobian(covariance))
    return found
