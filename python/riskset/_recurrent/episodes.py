"""Reshaping a sample by episode: strata, gap times, and effects for each episode."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .. import _core
from .._data.columns import Labels, labels
from .._data.expression import Bound, Expression
from .._data.factors import CategoricalFactor
from .._data.grouping import crossed
from .._data.history import History
from .._data.limits import check_design_size
from .._data.read import Covariates, Request, read_outcomes
from .._data.sample import Sample
from .._types import Array, Data, Floats


@dataclass(frozen=True)
class Episodes:
    """By the table's rows, NaN where a row has no usable outcome.

    They are counted before rows are left out for a missing covariate, so that an event in such a
    row still moves its subject on to the next episode.
    """

    number: Floats
    # When the subject came at risk for the episode.
    origin: Floats

    @staticmethod
    def of(request: Request, data: Data, column: Hashable) -> "Episodes":
        numbers = {} if column is None else {"episode": Expression.named(column)}
        sample = read_outcomes(replace(request, numbers=numbers), data)
        rows = sample.rows
        assert sample.subjects is not None and rows.entry is not None
        history = History.of(rows, sample.subjects)
        number = (
            history.count_before(rows.event) + 1.0 if column is None else sample.extras["episode"]
        )
        origin = rows.times[rows.entry[history.first_with_same(number)]]
        return Episodes(sample.placement.filled(number), sample.placement.filled(origin))

    def of_rows(self, sample: Sample) -> "Episodes":
        kept = sample.placement.kept
        return self if kept is None else Episodes(self.number[kept], self.origin[kept])


def on_gap_time(sample: Sample, origin: Floats, tolerance: float) -> Sample:
    rows = sample.rows
    assert rows.entry is not None
    start, stop = np.maximum(rows.times[rows.entry] - origin, 0), rows.times[rows.exit] - origin
    times, entry, exit_ = _core.timeline(start, stop, tolerance)
    return replace(sample, rows=rows._replace(times=times, entry=entry, exit=exit_))


def numbered(number: Array, name: str) -> Labels:
    return labels(pd.Series(number.astype(np.int64) if (number % 1 == 0).all() else number), name)


def stratified(
    sample: Sample, covariates: Covariates, name: Hashable, episode: Labels, own_effects: bool
) -> tuple[Sample, Covariates]:
    """A baseline for each episode. New rows give theirs in the column `name`."""
    column, coder, columns = Bound(str(name), (name,)), covariates.coder, covariates.columns
    if column not in coder.strata:
        strata = crossed(sample.strata, name, episode)
        sample = replace(sample, rows=sample.rows.within(strata), strata=strata)
        coder = replace(coder, strata=(*coder.strata, column), strata_keys=strata.keys)
    if own_effects:
        size = len(episode.levels)
        check_design_size(
            len(sample),
            {f"{':'.join(t)}:{name}": size * len(j) for t, j in coder.design.terms.items()},
        )
        factor = CategoricalFactor(str(name), (column,), episode.levels)
        coder = replace(coder, design=coder.design.within_levels(factor))
        columns = [[*parts, (level, episode.codes)] for parts in columns for level in np.eye(size)]
    return sample, replace(covariates, columns=columns, coder=coder)
