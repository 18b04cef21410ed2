"""New rows, coded as the fitted ones were."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from .._errors import DataError, listing, warn
from .._types import Codes, Data, Floats
from .columns import Labels, labels, normalised
from .design import Column, Design
from .expression import Bound
from .frame import Frame, LeaveOut, Result
from .grouping import Keys, group_rows, match_groups
from .limits import check_rows
from .outcome import read_floats
from .sample import Placement, Rows
from .table import Table


@dataclass(frozen=True)
class NewRows:
    # The design's, and then the offset if there is one.
    columns: list[Column]
    stratum: Codes | None
    size: int
    placement: Placement


@dataclass(frozen=True)
class Paths:
    subjects: Labels
    start: Floats
    stop: Floats


@dataclass(frozen=True)
class Coder:
    design: Design
    strata: tuple[Bound, ...]
    strata_keys: Keys
    # The start and stop of a row, if the model has a start.
    clock: tuple[Bound, Bound] | None

    def _strata_columns(self) -> list[Hashable]:
        return [name for stratum in self.strata for name in stratum.columns]

    def _stratum(self, frame: Frame) -> Codes | None:
        return match_groups(group_rows(self.strata, frame), self.strata_keys, frame)

    def _code(self, frame: Frame, with_strata: bool) -> NewRows:
        placement = Placement(frame.index, frame.kept)
        if not len(frame):
            nothing: list[Column] = [[(np.empty(0), None)]]
            return NewRows(
                nothing * (len(self.design.names) + bool(self.design.offsets)), None, 0, placement
            )
        columns = self.design.evaluate(frame, range(len(self.design.names)))
        offset = self.design.evaluate_offset(frame)
        stratum = self._stratum(frame) if with_strata else None
        return NewRows([*columns, *([offset] if offset else [])], stratum, len(frame), placement)

    def read(self, data: Data, needs_strata: bool, copied: bool = True) -> NewRows:
        """Rows with a missing value are left out, to come back as NaN.

        Strata are checked whenever their columns are there, even if the result does not need them.
        `copied` says that the caller will hold a copy of the covariates.
        """
        table = Table(data)
        with_strata = needs_strata or all(name in table for name in self._strata_columns())
        frame = _new_frame(table, [*self.design.expressions(), *(self.strata * with_strata)])
        check_rows(len(frame), len(self.design.names) * copied)
        return _settled(frame, lambda: self._code(frame, with_strata))

    def read_paths(self, data: Data, id: Hashable, tolerance: float) -> tuple[NewRows, Paths]:
        """A subject with a missing value in any row is left out whole."""
        table = Table(data)
        if self.clock is None and not ("start" in table and "stop" in table):
            raise DataError(
                "A path of covariates needs columns `start` and `stop`. Add them, or leave out `id`."
            )
        start, stop = self.clock or (Bound(name, (name,)) for name in ("start", "stop"))
        frame = _new_frame(table, [*self.design.expressions(), *self.strata, start, stop])
        if (unnamed := table[id].isna().to_numpy()).any():
            raise DataError(
                f"`{id}` is missing in {frame.table_rows(np.flatnonzero(unnamed))}. Fill it in."
            )
        everyone = labels(normalised(table[id], id), str(id))

        def build() -> tuple[NewRows, Paths]:
            codes = everyone.codes if frame.kept is None else everyone.codes[frame.kept]
            broken = np.bincount(codes, minlength=len(everyone.levels)) < np.bincount(
                everyone.codes
            )
            if broken[codes].any():
                raise LeaveOut(broken[codes], "missing value in another row")
            times = [
                read_floats(end, frame) if len(frame) else np.empty(0) for end in (start, stop)
            ]
            paths = Paths(Labels(codes, everyone.levels), *times)
            if len(frame):
                _check_paths(paths, frame, id, tolerance)
            return self._code(frame, with_strata=True), paths

        return _settled(frame, build)

    def recode(
        self, data: Mapping[Hashable, Any], changed: set[Hashable]
    ) -> tuple[dict[int, Column], Codes | None]:
        """The design's columns that depend on the `changed` ones, and the strata if they do."""
        columns = [j for j in range(len(self.design.names)) if changed & self.design.sources(j)]
        strata = self.strata if changed & set(self._strata_columns()) else ()
        frame = _new_frame(Table(data), [*self.design.expressions(columns), *strata])

        def build() -> tuple[dict[int, Column], Codes | None]:
            if frame.left_out:
                raise DataError(f"With those values, {frame.left_out[0][1].reason}. Choose others.")
            values = self.design.evaluate(frame, columns)
            return dict(zip(columns, values, strict=True)), self._stratum(frame) if strata else None

        return _settled(frame, build)


@dataclass(frozen=True)
class ScoreCoder(Coder):
    """It gives each row one column: its linear predictor, with any offset."""

    coef: Floats

    def _code(self, frame: Frame, with_strata: bool) -> NewRows:
        new = super()._code(frame, with_strata)
        linear = _core.combine(new.columns, [*self.coef, 1.0], new.size)
        return replace(new, columns=[[(linear, None)]])


def start_of_each(data: Data, name: str, id: Hashable, subjects: pd.Index) -> Floats:
    codes = subjects.get_indexer(pd.Index(normalised(Table(data)[id], id)))
    by_subject = pd.Series(read_start_times(data, name)).groupby(codes)
    if (differs := (by_subject.nunique() > 1).to_numpy()).any():
        raise DataError(
            f"`{name}` changes within `{id}` {listing(subjects[differs])}. Give each path one start."
        )
    return np.asarray(by_subject.first(), np.float64)


def read_start_times(data: Data, name: str) -> Floats:
    """A column of the times that rows have survived, with NaN where one is missing."""
    frame = _new_frame(Table(data), [column := Bound(name, (name,))])
    known = read_floats(column, frame).copy() if len(frame) else np.empty(0)
    return Placement(frame.index, frame.kept).filled(known)


def _new_frame(table: Table, expressions: Sequence[Bound]) -> Frame:
    frame = Frame(table, expressions)
    frame.is_new = True
    return frame


def _settled(frame: Frame, work: Callable[[], Result]) -> Result:
    result = frame.settle(work)
    for message in dict.fromkeys(frame.misspellings):
        warn(message)
    return result


def _check_paths(paths: Paths, frame: Frame, id: Hashable, tolerance: float) -> None:
    if (backwards := paths.start > paths.stop).any():
        raise DataError(
            f"The start is after the stop in {frame.rows(backwards)}. Correct those rows."
        )
    rows = Rows(
        *_core.timeline(paths.start, paths.stop, tolerance), np.zeros(len(frame), dtype=bool)
    )
    overlaps = _core.overlaps(rows, paths.subjects.codes, len(paths.subjects.levels))
    if len(overlaps):
        whose = listing(paths.subjects.levels[np.unique(paths.subjects.codes[overlaps])])
        raise DataError(
            f"Rows overlap in time for `{id}` {whose}. Give each time one set of covariates."
        )
