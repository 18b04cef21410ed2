"""Times, events and weights, checked and turned into the rows that Rust takes."""

from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from .. import _core
from .._errors import DataError, counted, listing, show
from .._types import Array, Codes, Flags, Floats
from .columns import Labels, as_text, holds_numbers, labels, normalised, numbers
from .evaluation import learnt, series
from .expression import Bound
from .frame import Frame, LeaveOut, Omission
from .grouping import labels_of
from .sample import Rows
from .syntax import written
from .text import looks_numeric, may_mark_censoring, text_error

_ORDER = "Check that the time comes first: Surv(time, event), or Surv(start, stop, event)."


@dataclass(frozen=True)
class Outcome:
    start: Bound | None
    stop: Bound
    event: Bound | None
    freq: Bound | None
    weights: Bound | None
    # Where the event is the state entered, its values for none.
    censored: tuple[Any, ...] | None = None
    # To fill gaps: for each row of the table, when its subject's previous row ended, or NaN.
    resumed: Floats | None = None
    # For a part of a table: the merged times of the whole, since merging depends on all of them.
    grid: Floats | None = None

    def timeline(
        self, start: Floats | None, stop: Floats, tolerance: float
    ) -> tuple[Floats, Codes | None, Codes]:
        if self.grid is None:
            return _core.timeline(start, stop, tolerance)
        times, entry, exit_ = _core.timeline(start, stop, 0.0)
        times, ticks = np.unique(_merged_into(self.grid, times, tolerance), return_inverse=True)
        codes = ticks.astype(np.uint32)
        return times, None if entry is None else codes[entry], codes[exit_]

    def without_gaps(self, start: Floats, stop: Floats, rows: Codes | None) -> Floats:
        if self.resumed is None:
            return start
        resumed = self.resumed if rows is None else self.resumed[rows]
        # A reversed row is left for its error.
        return np.where((resumed < start) & (start - stop <= 1e-8 * np.abs(stop)), resumed, start)

    def parts(self) -> list[Bound]:
        return [part for part in (self.start, self.stop, self.event) if part]

    def as_learnt(self, frame: Frame) -> "Outcome":
        start, event = (part and learnt(part, frame) for part in (self.start, self.event))
        return replace(self, start=start, stop=learnt(self.stop, frame), event=event)

    def _spelt(self, event: str) -> str:
        times = (_spelling(time) for time in (self.start, self.stop) if time)
        return f"Surv({', '.join(times)}, {event})"

    def read_weights(self, frame: Frame) -> tuple[Floats | None, Floats | None]:
        freq = self.freq and _read_weights(self.freq, frame, "freq")
        return self.weights and _read_weights(self.weights, frame, "weights"), freq

    def read(
        self,
        frame: Frame,
        tolerance: float,
        start_time: float | None,
        freq: Floats | None,
    ) -> tuple[Rows, Labels | None]:
        """The rows, and the states entered if the model has states."""
        start = self.start and read_floats(self.start, frame)
        stop = read_floats(self.stop, frame)
        start = None if start is None else self.without_gaps(start, stop, frame.kept)
        entered = (
            None if self.censored is None or self.event is None else labels_of(self.event, frame)
        )
        event = (
            self.read_flags(self.event, frame)
            if entered is None
            else self._is_transition(entered, frame)
        )
        self._doubt_the_event(frame, stop, entered)
        times, entry, exit_ = self.timeline(start, stop, tolerance)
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
                raise self._leaving_out(frame, early, "ended before start_time")

    def _leaving_out(
        self, frame: Frame, rows: Flags, reason: str, events: float | None = None
    ) -> LeaveOut:
        looked = any(
            learnt(time, frame).looks_at_others for time in (self.start, self.stop) if time
        )
        return LeaveOut(rows, reason, events=events, still_learnt_from=looked)

    def _doubt_the_event(self, frame: Frame, stop: Floats, entered: Labels | None) -> None:
        event = self.event
        if event is None:
            return
        if event.root is None and self.censored in (None, (0,)) and may_mark_censoring(event.text):
            name = _spelling(event)
            frame.doubts.append(
                f"`{event.text}` is read as 1 for an event, but its name says that 1 is a censoring. "
                f"If it is, write {self._spelt(f'{name} == 0')}. If not, write {name} != 0."
            )
        is_many = (
            entered is not None
            and len(entered.levels) > 10
            and holds_numbers(pd.Series(entered.levels))
        )
        if is_many and entered and len(np.unique(stop)) < len(entered.levels) / 2:
            frame.doubts.append(
                f"`{event.text}` has more states than `{self.stop.text}` has times. {_ORDER}"
            )

    def _is_transition(self, entered: Labels, frame: Frame) -> Flags:
        assert self.event is not None and self.censored is not None
        levels, name = entered.levels.tolist(), self.event.text
        absent = [code for code in self.censored if code not in levels]
        message = f"`{name}` has the values {listing(levels)}, and never censored={listing(absent)}"
        if len(absent) < len(self.censored):
            frame.doubts += [f"{message}. Check `censored`."] * bool(absent)
            moved: Flags = np.array([level not in self.censored for level in levels])[entered.codes]
            return moved
        is_text = [any(isinstance(own, str) for own in part) for part in (levels, self.censored)]
        if is_text == [True, False]:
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
        raise self._leaving_out(frame, empty, "start equals stop", rows.total(empty & rows.event))

    def warning_of(self, empty: Omission) -> str:
        assert self.start is not None and empty.events is not None
        return (
            f"Left out {counted(empty.count, 'row')} with no time at risk, where `{self.start.text}` "
            f"equals `{self.stop.text}` ({empty.where()}), and with them "
            f"{counted(empty.events, 'event')}. To keep such a row, move its stop a little later."
        )

    def read_flags(self, flags: Bound | None, frame: Frame) -> Flags:
        if flags is None:
            return np.ones(len(frame), dtype=bool)
        if frame.holds_array(flags):
            values = frame.array(flags.columns[0])
            if (event := _as_flags(values)) is not None:
                return event
        name, column = flags.text, series(flags, frame)
        if holds_numbers(column):
            values = numbers(column, name)
            if (event := _as_flags(values)) is not None:
                return event
            frame.require_finite(name, values)
        elif column.dtype.kind == "M":
            raise DataError(
                f"`{name}` holds dates, but an event must be 0/1 or True/False. If the date is "
                f"missing where there was no event, write {_spelling(flags)}.notna()."
            )
        distinct, odd = labels(column, name).levels, ""
        if holds_numbers(column):
            odd = f" (see {frame.rows((values != 0) & (values != 1))})"
        elif looks_numeric(distinct):
            raise text_error(column, name)
        raise DataError(
            f"`{name}` has the values {listing(distinct)}, but an event must be 0/1 or True/False"
            f"{odd}.\n{self._how_to_say(flags, distinct, frame)}"
        )

    def _how_to_say(self, flags: Bound, distinct: pd.Index, frame: Frame) -> str:
        """It never guesses which value is the event."""

        def example(value: str) -> str:
            condition = f"{_spelling(flags)} == {value}"
            return self._spelt(condition) if flags is self.event else f'terminal="{condition}"'

        if not holds_numbers(pd.Series(distinct)):
            return f"Say which value is the event: {example(repr('...'))}."
        if flags is self.event and any(
            len(np.unique(read_floats(time, frame))) <= min(3, len(distinct) - 2)
            for time in self.parts()[:-1][-1 if len(distinct) < 10 else 0 :]
        ):
            return _ORDER
        options = [f"{example(value)} if it is {value}" for value in map(show, distinct[-2:])]
        return f"Say which value is the event: {', or '.join(options)}."


def _spelling(expression: Bound) -> str:
    return written(expression.columns[0]) if expression.root is None else expression.text


def _as_flags(values: Array) -> Flags | None:
    """None unless all are 0 or 1."""
    flags: Flags = values == 1
    return flags if np.count_nonzero(flags) == np.count_nonzero(values) else None


def read_floats(expression: Bound, frame: Frame) -> Floats:
    """Finite and contiguous. It may be the user's own array."""
    if frame.holds_array(expression):
        values = frame.array(expression.columns[0])
    else:
        values = numbers(series(expression, frame), expression.text)
    if expression.root is not None or expression.columns[0] not in frame.finite:
        frame.require_finite(expression.text, values)
    return np.ascontiguousarray(values, dtype=np.float64)


def _read_weights(column: Bound, frame: Frame, keyword: str) -> Floats:
    values = read_floats(column, frame)
    frame.refuse(
        column.text, values, values < 0, "is negative", f"`{keyword}` must be zero or more."
    )
    if keyword == "freq":
        step = "`freq` counts identical subjects. For sampling weights, use `weights`."
        frame.refuse(column.text, values, values != np.floor(values), "is not a whole number", step)
    if (zero := values == 0).any():
        raise LeaveOut(zero, f"{column.text} is zero")
    return values.copy()


def _merged_into(grid: Floats, times: Floats, tolerance: float) -> Floats:
    """By the rule of `_core.timeline`. A time that the grid was not made from may stay as it is."""
    first = grid[np.maximum(np.searchsorted(grid, times, side="right") - 1, 0)]
    is_close = (first <= times) & (times - first <= tolerance * np.maximum(times, -first))
    are_whole = (times == np.floor(times)) & (first == np.floor(first))
    return np.where(is_close & ~are_whole, first, times)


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


def names_column(start_time: Any) -> TypeGuard[str]:
    """Text that is a number stands for that number."""
    return isinstance(start_time, str) and not holds_numbers(normalised(pd.Series([start_time])))


def as_time(time: Any, name: str) -> float:
    if name == "start_time" and (np.ndim(time) or names_column(time)):
        raise ValueError(
            f"start_time must be one finite number or duration here, not {time!r:.60}. For a time for each "
            "row, a fit's survival(newdata) takes the name of a column."
        )
    if np.ndim(time) != 0 or not np.isfinite(value := as_times(time, name)[0]):
        raise ValueError(f"{name} must be one finite number or duration, not {time!r}.")
    return float(value)


def censoring_codes(censored: Any) -> tuple[Any, ...]:
    codes = tuple(censored) if pd.api.types.is_list_like(censored) else (censored,)
    if not codes or any(np.ndim(code) or pd.isna(code) for code in codes):
        raise ValueError(
            f"censored must be a value or a list of them, such as 0 or 'none', not {censored!r}."
        )
    return tuple(map(as_text, codes))
