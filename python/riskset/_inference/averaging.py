"""The members of a mean of Cox curves, and their covariates. See "Standardised curves" in docs/methods.md.

The subjects' covariates are read a column or a factor at a time, and only the members' are projected.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.design import Column
from .._data.grouping import Keys
from .._data.held import Block, Held, blocks_of
from .._data.limits import check_memory
from .._types import Array, Codes, Floats
from .baseline import Baseline
from .members import Members, interpolated, of_mean_risk


class Averaged(NamedTuple):
    members: Members
    stratum: Codes
    weight: Floats
    # As `Baseline.projected` gives it.
    projected: Floats


class Averaging:
    """Over some `rows` of a fit. `is_rate` averages their cumulative hazards and not their survival."""

    def __init__(
        self, held: Held, baseline: Baseline, rows: Array, weight: Floats, is_rate: bool
    ) -> None:
        self._held, self._baseline, self._weight, self._is_rate = held, baseline, weight, is_rate
        is_all = len(rows) == rows[-1] + 1 and bool((rows[1:] > rows[:-1]).all())
        self._rows, self._chosen = rows, np.s_[:] if is_all else rows
        self._factors = [
            Block(places, None if level is None else level[self._chosen], value[self._chosen])
            for places, level, value in held.factors()
        ]

    def at(self, keys: Keys) -> list[Averaged]:
        """For each of `keys`, had all the rows its values."""
        held, rows, centres = self._held, self._rows, self._baseline.centres
        if not held.sets_alike(keys):
            return [
                self._averaged(partial(self._blocks, changed), stratum, len(keys))
                for changed, stratum in held.changes(rows, keys)
            ]
        # The values only shift each stratum's predictors, so the curves share their members.
        settings = [changed for changed, _ in held.changes(rows[:1], keys)]
        places, stratum = list(settings[0]), held.stratum
        stratum = None if stratum is None else stratum[self._chosen]
        shared, found = self._averaged(partial(self._kept, places), stratum, len(keys)), []
        for changed in settings:
            values = [_core.combine([changed[j]], [1.0], 1)[0] for j in places]
            moved = self._projected(places, values - centres[:, places])[shared.stratum]
            found.append(shared._replace(projected=shared.projected + moved))
        return found

    def _kept(self, changed: Collection[int]) -> Iterator[Block]:
        """The columns that stay as they were."""
        # A factor's columns all come from the same columns of the table.
        yield from (own for own in self._factors if own.places[0] not in changed)
        dense = set(range(self._held.width)).difference(*(own.places for own in self._factors))
        for j in sorted(dense.difference(changed)):
            yield Block([j], None, self._held.covariate(j)[self._chosen])

    def _blocks(self, changed: Mapping[int, Column]) -> Iterator[Block]:
        yield from self._kept(changed)
        yield from blocks_of(changed, len(self._rows))

    def _projected(self, places: list[int], centred: Floats) -> Floats:
        """Some columns' part of the predictor and of the point. An offset has none of the latter."""
        coef, root = self._baseline.coef, self._baseline.root
        has_point = np.array(places, np.intp) < len(root)
        point = centred[:, has_point] @ root[np.array(places, np.intp)[has_point]]
        return np.column_stack([centred @ coef[places], point])

    def _predictor(self, blocks: Iterator[Block], stratum: Codes | int) -> Floats:
        coef, centres, width = self._baseline.coef, self._baseline.centres, self._held.width
        # Columns that the rows lack are zero, as a fit's log frailties are.
        linear = np.zeros(len(self._rows))
        linear -= (centres[:, width:] @ coef[width:])[stratum]
        for places, level, value in blocks:
            if level is None:
                linear += (value - centres[stratum, places[0]]) * coef[places[0]]
            else:
                linear += value * coef[places][level] - (centres[:, places] @ coef[places])[stratum]
        return linear

    def _averaged(
        self, blocks: Callable[[], Iterator[Block]], stratum: Codes | None, curves: int
    ) -> Averaged:
        weight, centres = self._weight, self._baseline.centres
        own = 0 if stratum is None else stratum
        strata = np.broadcast_to(np.asarray(own, np.uint32), len(weight))
        choose = partial(of_mean_risk, weight=weight) if self._is_rate else interpolated
        members = choose(self._predictor(blocks(), own), strata)
        totals, strata = members.totals(weight), strata[members.subject]
        what = f"Averaging {len(weight):,} subjects at {curves:,} values"
        need = 8.0 * len(totals) * centres.shape[1] * (2 + 3 * curves)
        check_memory(need, what, "Ask for fewer values, or use fewer strata.")
        means = np.zeros((len(totals), centres.shape[1]))
        for places, level, value in blocks():
            if level is None:
                centred = value - centres[own, places[0]]
                means[:, places[0]] = members.shares(weight * centred) / totals
            else:
                sums = members.sums_by_level(level, len(places), weight * value)
                means[:, places] = sums / totals[:, None] - centres[:, places][strata]
        projected = self._projected(list(range(centres.shape[1])), means)
        projected[:, 0] = members.predictor
        return Averaged(members, strata, totals, projected)
