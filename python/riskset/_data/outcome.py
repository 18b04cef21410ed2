"""Times, events and weights, checked and turned into the rows that Rust takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from .._errors import DataError, counted, listing, show
from .._types import Array, Flags, Floats
from .columns import Labels, holds_numbers, labels, looks_numeric, normalised, numbers, text_error
from .expression import Bound
from .frame import Frame, LeaveOut, Omission
from .grouping import labels_of
from .sample import Rows


@dataclass(frozen=True)
class Outcome:
    start: Bound | None
    stop: Bound
    event: Bound | None
    freq: Bound | None
    weights: Bound | None
    # Where the event is the state entered, its value for none.
    censored: Any = None

    def read_weights(self, frame: Frame) -> tuple[Floats | None, Floats | None]:
        freq = self.freq and _read_weights(self.freq, frame, "freq")
        return self.weights and _read_weights(self.weights, frame, "weights"), freq

    def read(
        self,
        frame: Frame,
        scope: Mapping[str, Any],
        tolerance: float,
        start_time: float | None,
        freq: Floats | None,
    ) -> tuple[Rows, Labels | None]:
        """The rows, and the states entered if the model has states."""
        start = self.start and read_floats(self.start, frame, scope)
        stop = read_floats(self.stop, frame, scope)
        entered = (
            None
            if self.censored is None or self.event is None
            else labels_of(self.event, frame, scope)
        )
        event = (
            self.read_flags(self.event, frame, scope)
            if entered is None
            else self._is_transition(entered, frame)
        )
        times, entry, exit_ = _core.timeline(start, stop, tolerance)
        rows = Rows(times, entry, exit_, event, freq=freq)
        if start is None and times[0] < 0:
            step = (
                "A time counts from the start of follow-up. Correct those rows, or for another "
                "origin use Surv(start, stop, event)."
            )
            frame.refuse(self.stop.text, stop, stop < 0, "is negative", step)
        self.check_times(frame, rows, tolerance, start_time)
        return rows, entered

    def check_times(
        self, frame: Frame, rows: Rows, tolerance: float, start_time: float | None
    ) -> None:
        times, entry, exit_ = rows[:3]
        if entry is not None and (entry >= exit_).any():
            self._handle_empty_intervals(frame, rows, entry > exit_, entry == exit_)
        if start_time is not None:
            early = exit_ < np.searchsorted(
                times, snapped(np.array([start_time]), times, tolerance)[0]
            )
            if early.any():
                raise LeaveOut(early, "ended before start_time")

    def _is_transition(self, entered: Labels, frame: Frame) -> Flags:
        assert self.event is not None
        levels, name = entered.levels.tolist(), self.event.text
        if self.censored in levels:
            moved: Flags = entered.codes != levels.index(self.censored)
            return moved
        message = (
            f"`{name}` has the values {listing(levels)}, and never censored={show(self.censored)}"
        )
        if any(isinstance(level, str) for level in levels) and not isinstance(self.censored, str):
            if looks_numeric(entered.levels):
                raise text_error(
                    pd.Series(levels),
                    name,
                    ". Give `censored` the text for no transition if these are states",
                )
            raise DataError(f"{message}. Give `censored` the text that means no transition.")
        frame.doubts.append(f"{message}, so every row ends in a transition. Check `censored`.")
        return np.ones(len(frame), dtype=bool)

    def _handle_empty_intervals(
        self, frame: Frame, rows: Rows, reversed_: Flags, empty: Flags
    ) -> None:
        assert self.start is not None
        start, stop = self.start.text, self.stop.text
        if reversed_.any():
            raise DataError(
                f"`{start}` is after `{stop}` in {frame.rows(reversed_)}. Correct those rows, and "
                "check that the order is Surv(start, stop, event)."
            )
        if self.censored is not None and (moves := empty & rows.event).any():
            raise DataError(
                f"`{start}` equals `{stop}` in {frame.rows(moves)}, which would change state in no "
                "time. Move such a stop a little later, or record one direct transition."
            )
        raise LeaveOut(empty, "start equals stop", events=rows.total(empty & rows.event))

    def warning_of(self, empty: Omission) -> str:
        assert self.start is not None and empty.events is not None
        return (
            f"Left out {counted(empty.count, 'row')} with no time at risk, where `{self.start.text}` "
            f"equals `{self.stop.text}` ({empty.where()}), and with them "
            f"{counted(empty.events, 'event')}. To keep such a row, move its stop a little later."
        )

    def read_flags(self, flags: Bound | None, frame: Frame, scope: Mapping[str, Any]) -> Flags:
        if flags is None:
            return np.ones(len(frame), dtype=bool)
        if flags.is_array_of(frame):
            values = frame.array(flags.columns[0])
            if (event := _as_flags(values)) is not None:
                return event
        name, column = flags.text, normalised(flags.series(frame, scope))
        if holds_numbers(column):
            values = numbers(column, name)
            if (event := _as_flags(values)) is not None:
                return event
            frame.require_finite(name, values)
        distinct = labels(column, name).levels
        if holds_numbers(column):
            odd = f" (see {frame.rows((values != 0) & (values != 1))})"
        elif looks_numeric(distinct):
            raise text_error(column, name)
        else:
            odd = ""
        times = ", ".join(time.text for time in (self.start, self.stop) if time)
        column_name = name if name.isidentifier() or flags.tree else f"`{name}`"
        condition = f"{column_name} == {show(distinct[-1])}"
        example = (
            f"Surv({times}, {condition})" if flags is self.event else f'terminal="{condition}"'
        )
        raise DataError(
            f"`{name}` has the values {listing(distinct)}, but an event must be 0/1 or True/False"
            f"{odd}.\nSay which value is the event: {example}."
        )


def _as_flags(values: Array) -> Flags | None:
    """None unless all are 0 or 1."""
    flags: Flags = values == 1
    return flags if np.count_nonzero(flags) == np.count_nonzero(values) else None


def read_floats(expression: Bound, frame: Frame, scope: Mapping[str, Any]) -> Floats:
    """Finite and contiguous. It may be the user's own array."""
    if expression.is_array_of(frame):
        values = frame.array(expression.columns[0])
    else:
        values = numbers(normalised(expression.series(frame, scope)), expression.text)
    if expression.tree is not None or expression.columns[0] not in frame.finite:
        frame.require_finite(expression.text, values)
    return np.ascontiguousarray(values, dtype=np.float64)


def _read_weights(column: Bound, frame: Frame, keyword: str) -> Floats:
    values = read_floats(column, frame, {})
    frame.refuse(
        column.text, values, values < 0, "is negative", f"`{keyword}` must be zero or more."
    )
    if keyword == "freq":
        step = "`freq` counts identical subjects. For sampling weights, use `weights`."
        frame.refuse(column.text, values, values != np.floor(values), "is not a whole number", step)
    if (zero := values == 0).any():
        raise LeaveOut(zero, f"{column.text} is zero")
    return values.copy()


def snapped(asked: Floats, times: Floats, tolerance: float) -> Floats:
    """Times that the user asks for, with each moved onto an observed time that it nearly equals."""
    above = np.searchsorted(times, asked, side="right")
    result = asked
    for neighbour in (times[np.minimum(above, len(times) - 1)], times[np.maximum(above - 1, 0)]):
        close = np.abs(asked - neighbour) <= tolerance * np.abs(neighbour)
        both_whole = (asked == np.floor(asked)) & (neighbour == np.floor(neighbour))
        result = np.where(close & (~both_whole | (asked == neighbour)), neighbour, result)
    return result


def as_times(times: Any, name: str = "times") -> Floats:
    """Times given as an argument: one or several numbers or durations."""
    is_single = np.ndim(times) == 0
    column = normalised(pd.Series([times] if is_single else times))
    if not holds_numbers(column) or column.hasnans:
        raise ValueError(f"{name} must be numbers or durations, with none missing, not {times!r}.")
    values: Array = numbers(column, name)
    return values.astype(np.float64)


def as_time(time: Any, name: str) -> float:
    if np.ndim(time) != 0 or not np.isfinite(value := as_times(time, name)[0]):
        raise ValueError(f"{name} must be one finite number or duration, not {time!r}.")
    return float(value)
