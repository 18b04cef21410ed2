"""The columns that a model uses, on the rows that are still in."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .. import _core
from .._errors import SHOWN, DataError, listing, name_labels, name_rows
from .._types import Array, Codes, Flags
from .columns import NATIVE, normalised
from .table import Table

Result = TypeVar("Result")


class LeaveOut(Exception):
    """Asks for some of a frame's rows to be left out, and for the work to start again.

    Starting again means that levels, knots and merged times depend on the final rows alone.
    """

    def __init__(
        self, rows: Flags, reason: str, missing: bool = False, events: float | None = None
    ) -> None:
        """`events` are those lost with rows that have no time at risk."""
        self.rows, self.reason, self.missing, self.events = rows, reason, missing, events


@dataclass(frozen=True)
class Omission:
    """The rows left out for one reason."""

    reason: str
    missing: bool
    events: float | None
    count: int
    first_labels: tuple[Any, ...]

    def where(self) -> str:
        return name_labels(self.first_labels, self.count)


class Frame:
    def __init__(
        self,
        table: Table,
        names: Iterable[Hashable],
        unwanted: LeaveOut | None = None,
        optional: Sequence[Hashable] = (),
    ) -> None:
        # The columns that Rust can read in place, and then the rest.
        self.arrays: dict[Hashable, Array] = {}
        self._others: dict[Hashable, pd.Series] = {}
        self._table, names = table, dict.fromkeys(names)
        for name in names:
            values = table.array(name)
            if not (type(values) is np.ndarray and values.dtype in NATIVE):
                column = self._others[name] = normalised(table[name])
                values = column.to_numpy() if column.dtype in NATIVE else None
            if values is not None:
                self.arrays[name] = values if values.flags.aligned else values.copy()
        self.index = table.index
        self._length = len(self.index)
        # Positions in the table of the rows still in; None while that is all of them.
        self.kept: Codes | None = None
        self.left_out: list[tuple[Codes, LeaveOut]] = []
        # Warnings, held back until the rows are settled.
        self.doubts: list[str] = []
        # Columns known to have neither NaN nor infinity.
        self.finite: set[Hashable] = set()
        if unwanted is not None:
            self.leave_out(unwanted)
        self._leave_out_missing([name for name in names if name not in optional])

    def __len__(self) -> int:
        return self._length if self.kept is None else len(self.kept)

    def __getitem__(self, name: Hashable) -> pd.Series:
        column = self.whole(name)
        return column if self.kept is None else pd.Series(column.array.take(self.kept), copy=False)

    def whole(self, name: Hashable) -> pd.Series:
        """A column with all the table's rows."""
        return self._others[name] if name in self._others else self._table[name]

    def array(self, name: Hashable) -> Array:
        """One of `arrays`, on the rows that are still in."""
        return self.arrays[name] if self.kept is None else self.arrays[name][self.kept]

    def _leave_out_missing(self, required: Sequence[Hashable]) -> None:
        floats = {name: values for name, values in self.arrays.items() if values.dtype.kind == "f"}
        finite = _core.all_finite([[(values, None)] for values in floats.values()], self._length)
        self.finite = self.arrays.keys() - {
            n for n, ok in zip(floats, finite, strict=True) if not ok
        }
        for name in required:
            if name not in self.finite and (missing := self.whole(name).isna().to_numpy()).any():
                rows = missing if self.kept is None else missing[self.kept]
                self.leave_out(LeaveOut(rows, f"missing value in {name}", missing=True))

    def leave_out(self, request: LeaveOut) -> None:
        if request.rows.any():
            kept = np.arange(len(self), dtype=np.uint32) if self.kept is None else self.kept
            self.left_out.append((kept[request.rows], request.with_traceback(None)))
            self.kept = kept[~request.rows]

    def settle(self, work: Callable[[], Result]) -> Result:
        """Runs `work` until it has no more rows to leave out."""
        while True:
            self.doubts = []
            try:
                return work()
            except LeaveOut as request:
                self.leave_out(request)

    def omissions(self) -> list[Omission]:
        return [
            Omission(why.reason, why.missing, why.events, len(at), tuple(self.index[at[:SHOWN]]))
            for at, why in self.left_out
        ]

    def dropped(self) -> tuple[Codes, "pd.Categorical[str]"]:
        """The positions of the rows left out, in the table's order, and the reasons."""
        positions = np.concatenate([rows for rows, _ in self.left_out])
        reasons = pd.Categorical([request.reason for _, request in self.left_out])
        order = np.argsort(positions, kind="stable")
        return positions[order], reasons.repeat([len(rows) for rows, _ in self.left_out])[order]

    def rows(self, where: Flags | Codes) -> str:
        """Names some of the frame's rows by their labels: 'rows 3, 8 and 11'."""
        positions = np.flatnonzero(where) if where.dtype == bool else where
        return self.table_rows(positions if self.kept is None else self.kept[positions])

    def table_rows(self, positions: Array) -> str:
        return name_rows(self.index, positions)

    def refuse(self, name: str, values: np.ndarray, bad: Flags, problem: str, step: str) -> None:
        """Raises a DataError that shows the bad values and their rows, if there are any."""
        if bad.any():
            shown = listing(pd.unique(values[bad]))
            raise DataError(f"`{name}` {problem} ({shown}) in {self.rows(bad)}. {step}")

    def require_finite(self, name: str, values: np.ndarray) -> None:
        """Leaves out the rows where an expression has no value, and refuses infinite ones."""
        if values.dtype.kind != "f" or np.isfinite(values).all():
            return
        if (undefined := np.isnan(values)).any():
            raise LeaveOut(undefined, f"{name} has no value", missing=True)
        step = "Correct those rows, or set them to NaN to leave them out."
        self.refuse(name, values, np.isinf(values), "is infinite", step)
