"""One partition through the usual input path, and then onto the times and levels of the whole."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ... import _core
from ..._data.census import Levels
from ..._data.columns import Labels
from ..._data.design import Column
from ..._data.episodes import after, by_episode, numbered
from ..._data.evaluation import learnt
from ..._data.factors import CategoricalFactor, levels_in
from ..._data.formula import special
from ..._data.grouping import Grouping, Keys, match_groups, places_among
from ..._data.newdata import Coder
from ..._data.outcome import read_floats
from ..._data.read import Covariates, Reader
from ..._data.request import Request
from ..._data.sample import Sample
from ..._data.states import States
from ..._errors import FormulaError
from ..._types import Codes, Floats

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
    # The distinct times of all partitions, once they are known.
    grid: Floats | None = None
    # Whether the partitions have the column `ORIGIN` yet.
    on_gap_time: bool = False


class PartialReader(Reader):
    """For rows that need not be all those of their subjects, whose histories are in columns."""

    def __init__(self, request: Request, partition: pd.DataFrame) -> None:
        self.partition = partition
        # They mean something only if the rows are whole subjects.
        self.history_doubts: list[str] = []
        super().__init__(request, partition)
        most = request.episodes and request.episodes.most
        if most is not None and EPISODE in partition:
            self.frame.begin(after(most, partition[EPISODE].to_numpy()))

    def _resumed(self) -> Floats | None:
        return self.partition[RESUMED].to_numpy() if RESUMED in self.partition else None

    def _doubt_histories(self, message: str) -> None:
        self.history_doubts.append(message)

    def added(self, name: str) -> Floats:
        """One of the added columns, on the rows that are still in."""
        values: Floats = self.partition[name].to_numpy()
        return values if self.frame.kept is None else values[self.frame.kept]

    def episodes(self) -> Labels | None:
        return numbered(self.added(EPISODE), "episode") if EPISODE in self.partition else None


class PartitionReader(PartialReader):
    def __init__(self, reading: Reading, partition: pd.DataFrame) -> None:
        super().__init__(reading.request, partition)
        self.reading, self.frame.is_partition = reading, True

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
        sample = self.unchecked_sample(() if reading.is_regression else self.groups())
        if reading.grid is not None:
            times, entry, exit_ = self.exact_timeline()
            ticks = (np.searchsorted(reading.grid, times, side="right") - 1).astype(np.uint32)
            rows = sample.rows._replace(
                times=reading.grid, entry=None if entry is None else ticks[entry], exit=ticks[exit_]
            )
            self.outcome.check_times(frame, rows, self.request.time_tolerance, sample.start_time)
            sample = replace(sample, rows=rows)
        if not reading.is_regression:
            return OwnLevels(sample, [])
        named = [self.factors[f.text] for f in self.formula.factors() if not special(f)]
        found = [levels_in(factor, frame) for factor in (*named, *self.offsets)]
        return OwnLevels(sample, [labels for labels in found if labels is not None])

    def exact_timeline(self) -> tuple[Floats, Codes | None, Codes]:
        """Near-equal times are merged later, when all of them are known."""
        frame, outcome = self.frame, self.outcome
        start = outcome.start and read_floats(outcome.start, frame)
        if self.formula.kind == "Counts":
            return _core.timeline(None, np.zeros(len(frame)) if start is None else start, 0.0)
        stop = read_floats(outcome.stop, frame)
        if start is not None:
            start = outcome.without_gaps(start, stop, frame.kept)
        if self.reading.on_gap_time and start is not None:
            origin = self.added(ORIGIN)
            start, stop = np.maximum(start - origin, 0), stop - origin
        return _core.timeline(start, stop, 0.0)


class Coded(NamedTuple):
    """With the levels of the whole table."""

    sample: Sample
    # The design's, and then the offset if there is one.
    columns: list[Column]
    history_doubts: list[str]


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
        return Coded(sample, [*columns, *([offset] if offset else [])], reader.history_doubts)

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
