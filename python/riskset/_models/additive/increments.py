"""The least squares behind additive hazards, and the influence on it.

See "Additive hazards" in docs/methods.md.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._data.limits import check_memory
from ..._data.sample import Clusters, Sample
from ..._inference.hazards import Slots
from ..._inference.influence import Units
from ..._inference.linear import REDUNDANT, independent
from ..._inference.operators import Linear, blocks, chosen, diagonal, matrix, ranges, stacked
from ..._types import Array, Flags, Floats


class Terms(NamedTuple):
    """The estimable columns whose effects change with time, and those with constant effects."""

    # Centred, with 1 for any intercept.
    varying: list[Floats]
    constant: list[Floats]
    # From all their coefficients to the curves that are shown, whose intercept is for covariates of zero.
    shown: Floats
    # Whether the rows at risk at each slot can tell the varying columns apart.
    used: Flags
    # Where every time has a slot, for how long each one's risk set lasts.
    widths: Floats | None = None

    def sweep(
        self, sample: Sample, offset: Floats, clusters: Clusters | None
    ) -> tuple[Flags, Floats]:
        """At every time: `used`, and the curves' variances if `offset` were a known part of the hazard."""
        size, has_intercept = len(self.varying), bool((self.varying[0] == 1).all())
        centres = np.append(-self.shown[0, 1:size], 0) if has_intercept else np.zeros(size + 1)
        given = zip((*self.varying[has_intercept:], offset), centres, strict=True)
        columns = [[(own + centre, None)] for own, centre in given]
        _, used, (_, _, variances, _), _ = _core.fit_additive(
            sample.rows, columns, centres.tolist(), has_intercept, clusters, _widths(sample)
        )
        return used, variances.reshape(len(used), -1)[:, 1 - has_intercept : -1]

    def at_every_time(self, sample: Sample) -> "Terms":
        if self.widths is not None:
            return self
        used = self.sweep(sample, np.zeros(len(sample)), None)[0]
        return self._replace(used=used, widths=_widths(sample))


def _widths(sample: Sample) -> Floats:
    return np.diff(sample.rows.times, prepend=sample.origin)


def _inverses(products: Floats, is_regular: Flags) -> Floats:
    """Any generalised inverse gives the same residuals."""
    found = np.zeros_like(products)
    found[is_regular] = np.linalg.inv(products[is_regular])
    lengths = np.sqrt(products[~is_regular].diagonal(0, 1, 2))
    scales = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    scales = scales[:, :, None] * scales[:, None, :]
    found[~is_regular] = scales * np.linalg.pinv(scales * products[~is_regular], REDUNDANT, True)
    return found


def _transposing(rows: int, columns: int) -> Linear:
    return chosen(np.arange(rows * columns).reshape(rows, columns).T.ravel(), rows * columns)


class Increments:
    """Of the curves that are shown. Its maps give them by curve and then slot."""

    def __init__(self, sample: Sample, terms: Terms) -> None:
        rows, size, count = sample.rows, len(terms.varying), len(terms.used)
        self.rows, self.terms, self.slots = rows, terms, Slots.of(rows, terms.widths is not None)
        what, advice = "The influence on the increments", "Round the times."
        check_memory(32.0 * count * size * (size + len(terms.constant)), what, advice)
        each = Units.unscaled(len(sample))
        self.at_risk, self.events = self.slots.at_risk(each), self.slots.events(each)
        self.weight, x = rows.weighted(np.ones(len(sample))), np.column_stack(terms.varying)
        x *= self.weight[:, None]
        self.inverse = _inverses(self._products(x, terms.varying), terms.used)
        self.steps = np.einsum("kij,kj->ki", self.inverse, self.events(x))
        self.widths = np.zeros(count) if terms.widths is None else terms.widths
        # The regression of the constant columns on the others, at each slot.
        crossed = self._products(x, terms.constant)
        self.slopes = self.inverse @ crossed
        self.z = np.reshape(terms.constant, (-1, len(sample))).T
        self.bread, self.estimable = self._bread(crossed)
        score = self.weight * rows.event @ self.z - np.einsum("kiq,ki->q", crossed, self.steps)
        self.coef = self.bread @ score
        self.steps -= self.widths[:, None] * (self.slopes @ self.coef)

    def _products(self, weighted: Floats, columns: Sequence[Floats]) -> Floats:
        found = np.empty((len(self.terms.used), weighted.shape[1], len(columns)))
        for j, own in enumerate(columns):
            found[:, :, j] = self.at_risk(weighted * own[:, None])
        return found

    def _bread(self, crossed: Floats) -> tuple[Floats, list[int]]:
        whole = self.z.T * (self.weight * self.at_risk.T(self.widths)) @ self.z
        explained = np.tensordot(
            crossed * self.widths[:, None, None], self.slopes, ((0, 1), (0, 1))
        )
        return independent(whole - explained, whole.diagonal())

    @property
    def _shown(self) -> list[Floats]:
        return np.hsplit(self.terms.shown, [len(self.terms.varying)])

    @cached_property
    def clock(self) -> Floats:
        """The time that each slot adds to the curves."""
        return self.widths * self.terms.used

    @cached_property
    def drifts(self) -> Floats:
        """The derivatives by the constant effects."""
        varying, constant = self._shown
        found: Floats = (constant - varying @ self.slopes) * self.clock[:, None, None]
        return found.transpose(1, 0, 2).reshape(len(varying) * len(found), -1)

    def values(self) -> Floats:
        varying, constant = self._shown
        steps: Floats = varying @ self.steps.T * self.terms.used
        steps += np.outer(constant @ self.coef, self.clock)
        return steps.ravel()

    def precisions(self) -> Floats:
        """The inverse of each increment's diagonal entry of (X'X)^-1."""
        varying = self._shown[0]
        entries = np.einsum("ai,kij,aj->ak", varying, self.inverse, varying) * self.terms.used
        found: Floats = np.divide(1, entries, out=np.zeros_like(entries), where=entries > 0)
        return found

    def influence(self, clusters: Clusters | None) -> tuple[Linear, Floats]:
        """That on the increments at fixed constant effects, and that on those, a row for each unit.

        Without `clusters`, each event is a source of noise.
        """
        residuals, (count, size) = self.events, self.steps.shape
        if clusters is not None:
            fitted = list(zip(self.steps.T, self.terms.varying, strict=True))
            fitted += [(self.widths, self.z @ self.coef)] * bool(self.terms.constant)
            for step, column in fitted:
                residuals += self.at_risk.times(-step) @ diagonal(column)
        by_term = stacked([residuals @ diagonal(own) for own in self.terms.varying])
        scores = _transposing(size, count) @ by_term
        units = Units.of(clusters or Clusters(None, len(self.weight), False), self.rows).to_rows()
        moved = np.empty((units.columns, 0))
        if self.terms.constant:
            explained = scores.T(self.slopes.reshape(count * size, -1))
            moved = units.T(self.z * residuals.T(np.ones(count))[:, None] - explained) @ self.bread
        effects = self._shown[0] @ self.inverse * self.terms.used[:, None, None]
        return _transposing(count, effects.shape[1]) @ blocks(effects) @ scores @ units, moved

    def noise(self, clusters: Clusters | None) -> Linear:
        fixed, moved = self.influence(clusters)
        return fixed + matrix(self.drifts) @ matrix(moved.T) if self.terms.constant else fixed

    @cached_property
    def event_slots(self) -> Array:
        return np.flatnonzero(self.slots.failing > 0)

    def sums(self, first: Array, end: Array) -> Linear:
        """For each curve, those over some ranges of slots."""
        curves, count = len(self.terms.shown), len(self.terms.used)
        begins = count * np.arange(curves)[:, None]
        first, end = ((begins + own).ravel() for own in (first, end))
        return ranges(np.arange(len(end)), first, end, 1.0, (len(end), curves * count))

    def totals(self, slots: Array) -> Linear:
        """The curves at these."""
        return self.sums(0 * slots, slots + 1)
