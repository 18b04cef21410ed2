"""The transitions' predicted hazards, multiplied out in time. See "Multi-state models" in docs/methods.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._inference.baseline import Baseline, Borrowed, Predicted, joint_noise
from ..._inference.hazards import as_shares
from ..._inference.influence import Linearised, Points, variances
from ..._inference.operators import Linear, codes, diagonal, ranges, stacked, zeros
from ..._types import Array, Codes, Floats


class Start(NamedTuple):
    """The states at the beginning, as Rust takes them."""

    time: float
    # For each stratum: its shares in the states, and how many those were counted among.
    shares: Floats
    sizes: Floats
    # Of each curve.
    stratum: Codes
    # For robust errors: the stratum, state and cluster of each row that was counted, and its scale.
    members: Codes
    scales: Floats
    # How many clusters there are, or 0 for model-based errors.
    units: int


class Link(NamedTuple):
    origin: int
    target: int
    hazards: Predicted


@dataclass(frozen=True, eq=False)
class Chain:
    """Some new rows on their way through the states."""

    links: list[Link]
    start: Start
    is_product: bool

    @property
    def core(self) -> tuple[list[tuple[int, int, _core.Predicted]], Start, bool]:
        return [(a, b, own.core) for a, b, own in self.links], self.start, self.is_product

    def of_curves(self, curves: Array) -> "Chain":
        links = [own._replace(hazards=own.hazards.of_curves(curves)) for own in self.links]
        return replace(
            self, links=links, start=self.start._replace(stratum=self.start.stratum[curves])
        )

    @property
    def baselines(self) -> list[Baseline]:
        return [own.hazards.baseline for own in self.links]

    @property
    def is_swept(self) -> bool:
        """Whether each error takes a sweep of its own. Rust's takes the baselines as independent."""
        return isinstance(self.baselines[0], Borrowed)

    def corners(self) -> Floats | None:
        """The times between which the curves are straight, unless they step at those of their table."""
        return None

    def _traced(self, times: Floats, is_area: bool) -> list[Floats]:
        order = np.argsort(times)
        found = _core.state_probabilities(self.core, times[order], is_area)
        return [part.reshape(-1, len(times))[:, np.argsort(order)].ravel() for part in found]

    def estimates(self, times: Floats) -> Floats:
        return self._traced(times, False)[0]

    def values(self, times: Floats, is_area: bool = False) -> list[Floats]:
        """With errors, which are model-based if the fit has lost its rows."""
        if not self.is_swept:
            return self._traced(times, is_area)
        baselines = [own if own.is_complete else own.as_complete() for own in self.baselines]
        estimate = self.estimates(times)
        curves = len(self.start.stratum) * self.start.shares.shape[1]
        spread = variances(
            Points.grid(np.arange(curves), times), self.linearised(baselines, self.start)
        )
        return [estimate, np.sqrt(np.abs(spread)) + 0 * estimate]

    def linearised(self, baselines: Sequence[Baseline], start: Start) -> Linearised:
        noise, count = self.noise(baselines, start), len(self.start.stratum)
        jacobian = partial(self.jacobian, codes(np.arange(count)), np.ones(count))
        return Linearised(stacked([noise, zeros(count, noise.columns)]), jacobian)

    def noise(self, baselines: Sequence[Baseline], start: Start) -> Linear:
        """To the baselines, the coefficients and the first states."""
        shares, states = np.nan_to_num(start.shares).ravel(), start.shares.shape[1]
        counts = diagonal(np.sqrt(shares / start.sizes.repeat(states)))
        if start.units:
            stratum, state, cluster = start.members.reshape(-1, 3).T
            cell, scales = stratum * states + state, start.scales / start.sizes[stratum]
            counts = ranges(cluster, cell, cell + 1, scales, (start.units, len(shares))).T
        return joint_noise(baselines, [as_shares(counts, shares, states)])

    def jacobian(self, group: Codes, weight: Floats, points: Points) -> Linear:
        """For the sums of the curves in each `group`. Their weights are the last of the parameters."""
        asked, back = points.by_group(int(group.max(initial=0)) + 1, self.start.shares.shape[1])
        size = sum(own.slots for own in self.baselines) + self.baselines[0].root.shape[1]
        apply = partial(_core.apply_chain, self.core, (group, weight), asked)
        return back @ Linear(back.columns, size + self.start.shares.size + len(group), apply)
