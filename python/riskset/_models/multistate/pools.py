"""Transitions with proportional baselines are one Cox model of their stacked rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backends.memory.cohort import MemoryCohort
from ..._backends.memory.cox import Inputs, MemoryLikelihood
from ..._data.design import Column, Design
from ..._data.expression import Bound
from ..._data.factors import NumericFactor
from ..._data.limits import check_rows
from ..._data.read import Covariates
from ..._data.sample import Sample
from ..._inference.baseline import Hazards
from ..._types import Array

# The term of a transition's log ratio to the first baseline of its group.
RATIO = "(baseline)"
# For its line in a report.
RATIO_DESIGN = Design(
    {RATIO: NumericFactor(Bound(RATIO, ()))},
    (RATIO,),
    (((RATIO, None),),),
    {(RATIO,): range(1)},
    (),
)


class Member(NamedTuple):
    likelihood: MemoryLikelihood
    # Among all the rows of the fit.
    rows: Array
    parameters: list[int]
    ratio: int | None


class Pool(NamedTuple):
    likelihood: MemoryLikelihood
    parameters: list[int]

    @staticmethod
    def of(members: Sequence[Member], clocked: Sample, covariates: Covariates) -> "Pool":
        """Of the `covariates` nothing is used, as the columns have no one design."""
        listed = (j for own in members for j in (*own.parameters, own.ratio))
        parameters = sorted({j for j in listed if j is not None})
        likelihoods = [own.likelihood for own in members]
        sample = clocked.take(np.concatenate([own.rows for own in members]))
        check_rows(len(sample), 2 * len(parameters))
        values, first = np.zeros((len(parameters) + 1, len(sample))), 0
        for own in members:
            block = values[:, first : (first := first + len(own.rows))]
            places = [*map(parameters.index, own.parameters), len(parameters)]
            for j in range(own.likelihood.held.width):
                block[places[j]] = own.likelihood.covariate(j)
            if own.ratio is not None:
                block[parameters.index(own.ratio)] = 1
        strata, parts = likelihoods[0].sample.strata, [own.sample for own in likelihoods]
        if strata.codes is not None:
            strata = replace(strata, codes=np.concatenate([own.strata.codes for own in parts]))
        rows = sample.rows.with_event(np.concatenate([own.rows.event for own in parts])).within(
            strata
        )
        columns: list[Column] = [[(own, None)] for own in values]
        cohort = MemoryCohort(
            replace(sample, rows=rows, strata=strata), likelihoods[0].cohort.is_robust
        )
        inputs = Inputs(rows, columns[:-1], columns[-1], likelihoods[0].ties)
        return Pool(MemoryLikelihood(cohort, covariates, inputs), parameters)

    def own_table(
        self, table: Hazards, parameters: list[int], ratio: int | None, has_offset: bool
    ) -> Hazards:
        """One member's hazards, into which the columns that are fixed for it have gone."""
        size, places = len(self.parameters), [*map(self.parameters.index, parameters)]
        kept = [*places, size] if has_offset else places
        fixed = np.array([float(j == ratio) for j in (*self.parameters, -1)]) - table.centres
        fixed[:, kept] = 0
        fixed = fixed.repeat(np.diff(table.bounds), axis=0)
        increments, shift = table.increments.copy(), fixed[:, :size] @ table.root
        increments[:, 0] -= fixed @ table.coef
        return replace(
            table,
            coef=table.coef[kept],
            root=table.root[places],
            centres=np.ascontiguousarray(table.centres[:, kept]),
            increments=increments,
            means=table.means - shift,
            robust=None if table.robust is None else table.robust - np.pad(shift, [(0, 0), (1, 0)]),
        )
