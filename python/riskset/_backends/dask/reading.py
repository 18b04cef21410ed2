"""One partition through the usual input path, and then onto the times and levels of the whole."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ... import _core
from ..._data.census import Levels
from ..._data.columns import Labels
from ..._data.design import Column
from ..._data.episodes import after, by_episode, numbered, on_gap_time
from ..._data.evaluation import evaluate, learnt
from ..._data.expression import Bound
from ..._data.factors import CategoricalFactor, levels_in
from ..._data.follow_up import Endings, placed_rows
from ..._data.formula import special
from ..._data.grouping import Grouping, Keys, match_groups, places_among
from ..._data.newdata import Coder
from ..._data.outcome import Outcome, read_floats
from ..._data.read import Covariates, Reader
from ..._data.request import Request
from ..._data.sample import Sample
from ..._data.states import States
from ..._errors import FormulaError
from ..._types import Codes, Flags, Floats

# Columns that `histories.py` adds: each row's episode, when its gap time began, and when the row
# before it ended. Then those that carry some of a sample's extras.
EPISODE, ORIGIN, RESUMED = "riskset episode", "riskset origin", "riskset resumed"
CARRIED = {name: f"riskset {name}" for name in ("terminal", "occupied", "entered")}


class OwnLevels(NamedTuple):
    """With the partition's own levels."""

    sample: Sample
    factors: list[Labels]


@dataclass(frozen=True)
class Reading:
    """How every partition is read."""

    request: Request
    is_regression: bool
    # The merged times of all partitions, once they are known. Merging can leave rows with no time at
    # risk, and the rest are then merged anew, as in memory. The last is that of the rows in use.
    grids: tuple[Floats, ...] = ()
    # The same with the rows that are left out, if the subjects' histories need it.
    history_grid: Floats | None = None
    # Whether the partitions have the column `ORIGIN` yet, and then the merged gap times.
    on_gap_time: bool = False
    gap_grid: Floats | None = None


class PartialReader(Reader):
    """For rows that need not be all those of their subjects, whose histories are in columns."""

    def __init__(self, request: Request, partition: pd.DataFrame) -> None:
        self.partition = partition
        # They mean something only if the rows are whole subjects.
        self.history_doubts: list[str] = []
        self.endings: Endings | None = None
        super().__init__(request, partition)
        most = request.episodes and request.episodes.most
        if most is not None and EPISODE in partition:
            self.frame.begin(after(most, partition[EPISODE].to_numpy()))

    def _resumed(self) -> Floats | None:
        return self.partition[RESUMED].to_numpy() if RESUMED in self.partition else None

    def _doubt_histories(self, message: str) -> None:
        self.history_doubts.append(message)

    def _doubt_endings(self, endings: Endings) -> None:
        self.endings = endings

    def added(self, name: str) -> Floats:
        """One of the added columns, on the rows that are still in."""
        values: Floats = self.partition[name].to_numpy()
        return values if self.frame.kept is None else values[self.frame.kept]

    def episodes(self) -> Labels | None:
        return numbered(self.added(EPISODE), "episode") if EPISODE in self.partition else None


class ExampleReader(PartialReader):
    """Its doubts are the table's. A `cluster(...)` is there for those about its comparisons alone."""

    def __init__(self, request: Request, examples: pd.DataFrame) -> None:
        super().__init__(request, examples)
        self.checked, self.clusters = self.clusters, ()

    def unchecked_sample(self, groups: Sequence[Bound]) -> Sample:
        for expression in self.checked:
            evaluate(expression, self.frame)
        return super().unchecked_sample(groups)


class PartitionReader(PartialReader):
    def __init__(self, reading: Reading, partition: pd.DataFrame) -> None:
        super().__init__(reading.request, partition)
        self.reading, self.frame.is_partition = reading, True
        if reading.grids:
            self.outcome = replace(self.outcome, grid=reading.grids[-1])

    def _histories(self, outcome: Outcome) -> Sample:
        grid = self.reading.history_grid
        return super()._histories(outcome if grid is None else replace(outcome, grid=grid))

    def history_times(self) -> Floats:
        """The distinct times of `histories`, before any are merged."""
        self.frame.settle(lambda: self.outcome.read_weights(self.frame))
        outcome, tolerance = self.outcome.as_learnt(self.frame), self.request.time_tolerance
        return np.union1d(*placed_rows(self.frame, outcome, self.id, tolerance)[:2])

    def require_rowwise(self) -> None:
        """A formula is evaluated a partition at a time, so a row's value must depend on it alone."""
        for expression in self.expressions if len(self.frame) else ():
            if learnt(expression, self.frame).looks_at_others:
                raise FormulaError(
                    f"`{expression.text}` is stateful: a row's value depends on the other rows, so it "
                    "would differ between the partitions of a Dask DataFrame. Write its constants out, "
                    "such as a mean, cut points, or a spline's knots and bounds, or make it a column first."
                )

    def settled(self) -> OwnLevels | None:
        """None if no row is left."""
        return self.frame.settle(self._attempt)

    def _attempt(self) -> OwnLevels | None:
        frame, reading, self.history_doubts = self.frame, self.reading, []
        if not len(frame):
            return None
        for grid in reading.grids[:-1]:
            _, freq = self.outcome.read_weights(frame)
            earlier = replace(self.outcome, grid=grid)
            earlier.read(frame, self.request.time_tolerance, self.request.start_time, freq)
        sample, found = self.unchecked_sample(() if reading.is_regression else self.groups()), []
        if reading.is_regression:
            named = [self.factors[f.text] for f in self.formula.factors() if not special(f)]
            found = [levels_in(factor, frame) for factor in (*named, *self.offsets)]
        return OwnLevels(self._on_clock(sample), [labels for labels in found if labels is not None])

    def _on_clock(self, sample: Sample) -> Sample:
        """With ticks that mean the same in every partition."""
        reading = self.reading
        if not reading.grids:
            return sample
        is_counts = self.formula.kind == "Counts"
        sample = _on_grid(
            sample, reading.grids[-1], *(self.exact_timeline() if is_counts else sample.rows[:3])
        )
        if reading.on_gap_time:
            sample = on_gap_time(sample, self.added(ORIGIN), 0.0)
        if reading.gap_grid is not None:
            sample = _on_grid(sample, reading.gap_grid, *sample.rows[:3])
        return sample

    def exact_timeline(self) -> tuple[Floats, Codes | None, Codes]:
        """Near-equal times are merged later, when all of them are known."""
        frame, outcome = self.frame, self.outcome
        start = outcome.start and read_floats(outcome.start, frame)
        if self.formula.kind == "Counts":
            return _core.timeline(None, np.zeros(len(frame)) if start is None else start, 0.0)
        stop = read_floats(outcome.stop, frame)
        if start is not None:
            start = outcome.without_gaps(start, stop, frame.kept)
        return _core.timeline(start, stop, 0.0)


class ScanReader(PartitionReader):
    """Subjects are checked later, when they are whole and their times are merged."""

    def _check_subjects(self, sample: Sample, subjects: Labels) -> None:
        pass

    def _deaths_without_time(self, sample: Sample) -> Flags:
        return np.zeros(len(sample), dtype=bool)


def _on_grid(
    sample: Sample, grid: Floats, times: Floats, entry: Codes | None, exit_: Codes
) -> Sample:
    ticks = (np.searchsorted(grid, times, side="right") - 1).astype(np.uint32)
    entry = None if entry is None else ticks[entry]
    return replace(sample, rows=sample.rows._replace(times=grid, entry=entry, exit=ticks[exit_]))


class Coded(NamedTuple):
    """With the levels of the whole table."""

    sample: Sample
    # The design's, and then the offset if there is one.
    columns: list[Column]
    history_doubts: list[str]
    endings: Endings | None


@dataclass(frozen=True)
class Encoding:
    """The global encoding: the times, levels and design of the whole table."""

    reading: Reading
    strata: Keys
    groups: Keys
    coder: Coder | None
    # For a baseline by episode: all episodes, and the coder that knows nothing of them.
    episodes: tuple[pd.Index, Coder] | None = None
    states: pd.Index | None = None

    @property
    def has_levels(self) -> bool:
        factors = self.coder.design.factors.values() if self.coder else ()
        return any(isinstance(own, CategoricalFactor) for own in factors)

    def read(self, partition: pd.DataFrame) -> Coded | None:
        return self._coded(partition, self.coder is not None)

    def sample(self, partition: pd.DataFrame) -> Sample | None:
        coded = self._coded(partition, False)
        return coded and coded.sample

    def with_levels(self, partition: pd.DataFrame) -> tuple[Coded, Levels | None] | None:
        coder = self.coder if self.has_levels else None
        coded = self._coded(partition, coder is not None)
        return coded and (coded, Levels.of(coder.design, coded.columns) if coder else None)

    def _coded(self, partition: pd.DataFrame, with_columns: bool) -> Coded | None:
        reader = PartitionReader(self.reading, partition)
        if (own := reader.settled()) is None:
            return None
        sample, frame = self._with_outcomes(reader, own.sample), reader.frame
        coder, columns, offset = self.episodes[1] if self.episodes else self.coder, [], None
        if coder and with_columns:
            columns = coder.design.evaluate(frame, range(len(coder.design.names)))
            offset = coder.design.evaluate_offset(frame)
        if self.episodes and (found := reader.episodes()):
            levels, plain = self.episodes
            codes = places_among(levels, found.levels).astype(np.uint32)[found.codes]
            covariates = Covariates(columns, offset, plain, reader.formula, {})
            sample, covariates = by_episode(
                reader.request, sample, covariates, Labels(codes, levels)
            )
            columns = covariates.columns
        strata = Grouping(match_groups(sample.strata, self.strata, frame), self.strata)
        groups = Grouping(match_groups(sample.groups, self.groups, frame), self.groups)
        sample = replace(sample, rows=sample.rows.within(strata), strata=strata, groups=groups)
        columns = [*columns, *([offset] if offset else [])]
        return Coded(sample, columns, reader.history_doubts, reader.endings)

    def _with_outcomes(self, reader: PartitionReader, sample: Sample) -> Sample:
        carried = {
            name: reader.added(column).astype(bool if name == "terminal" else np.uint32)
            for name, column in CARRIED.items()
            if column in reader.partition
        }
        if carried or self.states is None:
            return replace(sample, extras={**sample.extras, **carried})
        states = States.of(reader.request, reader.histories(sample))
        return states.among(self.states).added_to(sample)
