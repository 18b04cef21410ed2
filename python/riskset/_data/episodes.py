"""Reshaping a sample by episode: strata, gap times, and effects for each episode."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .. import _core
from .._types import Array, Data, Floats
from .columns import Labels, labels
from .expression import Bound
from .factors import CategoricalFactor, indicators
from .frame import LeaveOut
from .grouping import crossed
from .history import History, run_starts
from .limits import check_design_size
from .read import Covariates, Reader, read_regression
from .request import Request
from .sample import Sample


@dataclass(frozen=True)
class Episodes:
    """By the table's rows, NaN where a row cannot be placed in a history.

    They are counted before rows are left out, so that an event in such a row still moves its
    subject on to the next episode.
    """

    number: Floats
    # When the subject came at risk for the episode.
    origin: Floats

    @staticmethod
    def of(histories: Sample) -> "Episodes":
        rows, filled = histories.rows, histories.placement.filled
        assert histories.subjects is not None and rows.entry is not None
        history, given = History.of(rows, histories.subjects), histories.extras.get("episode")
        number = history.count_before(rows.event) + 1.0 if given is None else given
        ordered = number[history.order]
        change = ordered - np.roll(ordered, 1)
        begins = np.where(np.isnan(change), np.roll(rows.event[history.order], 1), change != 0)
        first = history.unordered(history.order[run_starts(history.is_first | begins)])
        return Episodes(filled(number), filled(rows.times[rows.entry[first]]))

    def of_rows(self, sample: Sample) -> "Episodes":
        kept = sample.placement.kept
        return self if kept is None else Episodes(self.number[kept], self.origin[kept])


def on_gap_time(sample: Sample, origin: Floats, tolerance: float) -> Sample:
    rows = sample.rows
    assert rows.entry is not None
    start, stop = np.maximum(rows.times[rows.entry] - origin, 0), rows.times[rows.exit] - origin
    times, entry, exit_ = _core.timeline(start, stop, tolerance)
    extras = {**sample.extras, "origin": origin}
    return replace(sample, rows=rows._replace(times=times, entry=entry, exit=exit_), extras=extras)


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
        levels = indicators(size)
        columns = [[*parts, (level, episode.codes)] for parts in columns for level in levels]
    return sample, replace(covariates, columns=columns, coder=coder)


def counted_episode_name(covariates: Covariates) -> str:
    """A counted episode goes by "episode", unless the formula has a column of that name."""
    coder = covariates.coder
    used = [*coder.design.columns_used(), *(name for s in coder.strata for name in s.columns)]
    return "counted_episode" if "episode" in used else "episode"


def by_episode(
    request: Request, sample: Sample, covariates: Covariates, episode: Labels
) -> tuple[Sample, Covariates]:
    """`stratified`, as the request's `episodes` ask."""
    assert request.episodes is not None
    name = counted_episode_name(covariates) if request.episode is None else request.episode
    return stratified(sample, covariates, name, episode, request.episodes.has_own_effects)


def after(most: int, number: Floats) -> LeaveOut:
    return LeaveOut(number > most, "after max_episode")


def read_episodes(
    request: Request, data: Data, most: int | None
) -> tuple[Sample, Covariates, Episodes]:
    """Without the episodes after the `most`th, and on the clock that the request asks for."""
    reader = Reader(request, data)
    episodes = Episodes.of(reader.histories())
    if most is not None:
        reader.frame.begin(after(most, episodes.number))
    sample, covariates = reader.read_regression()
    episodes = episodes.of_rows(sample)
    if request.on_gap_time:
        sample = on_gap_time(sample, episodes.origin, request.time_tolerance)
    return sample, covariates, episodes


def read_on_clock(request: Request, data: Data) -> tuple[Sample, Covariates]:
    if request.episodes is not None:
        sample, covariates, episodes = read_episodes(request, data, request.episodes.most)
        return by_episode(request, sample, covariates, numbered(episodes.number, "episode"))
    return (
        read_episodes(request, data, None)[:2]
        if request.on_gap_time
        else read_regression(request, data)
    )
