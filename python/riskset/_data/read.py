"""The one path from a table and a formula to a validated sample."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from .. import _core
from .._errors import DataError, FormulaError, counted, join, quoted, warn
from .._types import Array, Data, Flags
from .columns import Labels
from .design import Column, columns_on_rows, learn_design
from .expression import Bound, Expression
from .formula import Formula, Scope, special
from .frame import Frame, LeaveOut, Omission
from .grouping import UNGROUPED, group_rows, labels_of
from .limits import check_rows
from .newdata import Coder
from .other_outcomes import read_counts, read_intervals
from .outcome import Outcome, read_floats
from .sample import Clusters, Placement, Rows, Sample
from .table import Table
from .varying import tt_parts

Result = TypeVar("Result")


@dataclass(frozen=True)
class Request:
    """What a model asks of a table."""

    formula: Formula
    scope: Scope
    freq: Hashable
    weights: Hashable
    id: Hashable
    cluster: Hashable
    missing: str
    time_tolerance: float
    start_time: float | None = None
    # Further values for the sample's `extras`: a terminal event, and numbers by name.
    terminal: Expression | None = None
    numbers: Mapping[str, Expression] = field(default_factory=dict)
    # For a model of states: the event's value for none, and the column of the state occupied.
    censored: Any = None
    state: Hashable = None
    # Further columns in which a missing value leaves the row out.
    required: tuple[Hashable, ...] = ()
    # Rows of the table to leave out, and why.
    excluded: tuple[Flags, str] | None = None

    def of_outcomes(self) -> "Request":
        formula = replace(
            self.formula, terms=(), strata=(), offsets=(), cluster=None, is_open=False
        )
        return replace(self, formula=formula, cluster=None)


@dataclass(frozen=True)
class Covariates:
    """They may be views of the user's table, so they must be copied before a fit returns."""

    columns: list[Column]
    offset: Column | None
    coder: Coder

    def take(self, rows: Array) -> "Covariates":
        taken = columns_on_rows([*self.columns, *([self.offset] if self.offset else [])], rows)
        offset = taken.pop() if self.offset else None
        coder = replace(
            self.coder, retained={name: c.iloc[rows] for name, c in self.coder.retained.items()}
        )
        return Covariates(taken, offset, coder)

    def with_terms(self, terms: Sequence[tuple[str, ...]]) -> "Covariates":
        design = self.coder.design
        columns = [self.columns[j] for term in terms for j in design.terms[term]]
        return Covariates(
            columns, self.offset, replace(self.coder, design=design.with_terms(terms))
        )


def read_groups(request: Request, data: Data) -> Sample:
    """For curves and tests, whose right side lists the grouping columns."""
    reader = Reader(request, data)
    groups = reader.groups()
    return reader.finish(lambda: reader.sample(groups))


def read_outcomes(request: Request, data: Data) -> Sample:
    """The left side alone, and silently, for what must be known of a history before the rest is read."""
    reader = Reader(request.of_outcomes(), data)
    return reader.frame.settle(lambda: reader.sample(()))


def read_regression(
    request: Request, data: Data, quietly: bool = False
) -> tuple[Sample, Covariates]:
    reader = Reader(request, data)

    def build() -> tuple[Sample, Covariates]:
        sample = reader.sample(())
        return sample, reader.covariates(sample)

    return reader.frame.settle(build) if quietly else reader.finish(build)


class Reader:
    def __init__(self, request: Request, data: Data) -> None:
        table = Table(data)
        self.request, self.scope = request, request.scope
        used: list[Hashable] = []

        def bind(expression: Expression) -> Bound:
            bound = expression.bind(table, self.scope)
            used.extend(bound.columns)
            return bound

        def bind_column(name: Hashable) -> Bound | None:
            return None if name is None else bind(Expression.named(name))

        formula = request.formula
        self.outcome = Outcome(
            formula.start and bind(formula.start),
            bind(formula.stop),
            formula.event and bind(formula.event),
            bind_column(request.freq),
            bind_column(request.weights),
            request.censored,
        )
        self.id = bind_column(request.id)
        self.cluster = bind(formula.cluster) if formula.cluster else bind_column(request.cluster)
        self.strata = {text: tuple(map(bind, columns)) for text, columns in formula.strata}
        self.state = bind_column(request.state)
        self.terminal = request.terminal and bind(request.terminal)
        self.numbers = {name: bind(expression) for name, expression in request.numbers.items()}
        used.extend(request.required)
        self.offsets = tuple(map(bind, formula.offsets))
        if formula.is_open:
            formula = formula.closed(n for n in table.names if isinstance(n, str) and n not in used)
        self.formula = formula
        self.factors, self.time_functions = {}, {}
        for factor in formula.factors():
            if factor.tree is None:
                self.factors[factor.text] = bind(factor)
            elif parts := tt_parts(factor):
                self.factors[factor.text] = replace(bind(parts[0]), text=factor.text)
                self.time_functions[factor.text] = parts[1]
            elif not special(factor):
                self.factors[factor.text] = bind(factor)
        self.strata_columns = tuple(dict.fromkeys(c for cs in self.strata.values() for c in cs))
        # The ends of an interval may be missing, unless something else needs those columns.
        ends = [
            name for end in (self.outcome.stop, self.outcome.event) if end for name in end.columns
        ]
        optional = [
            name
            for name in ends
            if formula.kind == "Interval" and used.count(name) == ends.count(name)
        ]
        check_rows(table.length(used[0]))
        self.used = used
        self.frame = Frame(table, used, request.excluded and LeaveOut(*request.excluded), optional)

    def groups(self) -> list[Bound]:
        return [self.factors[f.text] for f in self.formula.factors() if not special(f)]

    def finish(self, build: Callable[[], Result]) -> Result:
        result = self.frame.settle(build)
        if self.frame.left_out:
            self.warn_of(self.frame.omissions())
        for message in dict.fromkeys(self.frame.doubts):
            warn(message)
        return result

    def warn_of(self, omissions: Sequence[Omission]) -> None:
        if missing := _missing_rows(omissions):
            warn(f"Left out {missing}. `dropped` lists them.")
        for omission in omissions:
            if omission.events is not None:
                warn(self.outcome.warning_of(omission))

    def check_omissions(self, omissions: Sequence[Omission], rows_left: int) -> None:
        if self.request.missing == "raise" and (missing := _missing_rows(omissions)):
            raise DataError(f'Cannot use {missing}. Fill those values in, or use missing="drop".')
        if not rows_left:
            reasons = join(f"{left.reason} ({counted(left.count, 'row')})" for left in omissions)
            raise DataError(
                f"Every row was left out: {reasons}. Check those columns."
                if reasons
                else "The data have no rows. Check any filter that made them."
            )

    def sample(self, groups: Sequence[Bound]) -> Sample:
        self.check_omissions(self.frame.omissions(), len(self.frame))
        return self._sample(groups)

    def _sample(self, groups: Sequence[Bound]) -> Sample:
        frame, request = self.frame, self.request
        outcome, kind, entered = self.outcome, self.formula.kind, None
        weight, freq = outcome.read_weights(frame)
        extras: dict[str, Array] = {}
        if kind == "Surv":
            rows, entered = outcome.read(
                frame, self.scope, request.time_tolerance, request.start_time, freq
            )
        else:
            parts = [part for part in (outcome.start, outcome.stop, outcome.event) if part]
            rows, extras = (read_intervals if kind == "Interval" else read_counts)(
                parts, frame, self.scope, request.time_tolerance
            )
        strata = group_rows(self.strata_columns, frame, self.scope)
        subjects = self.id and labels_of(self.id, frame, self.scope, is_id=True)
        units = subjects
        if self.cluster is not None and self.cluster != self.id:
            units = labels_of(self.cluster, frame, self.scope, is_id=True)
        extras |= {
            name: read_floats(e, frame, self.scope).copy() for name, e in self.numbers.items()
        }
        if self.terminal is not None:
            extras["terminal"] = self.outcome.read_flags(self.terminal, frame, self.scope)
        states = {
            "entered": entered,
            "state": self.state and labels_of(self.state, frame, self.scope),
        }
        sample = Sample(
            Rows(*rows[:4], strata.codes, len(strata), weight, freq),
            strata,
            group_rows(groups, frame, self.scope) if groups else UNGROUPED,
            subjects,
            Clusters(None, len(frame), False)
            if units is None
            else Clusters(units.codes, len(units.levels), units is not subjects),
            Placement(frame.index, frame.kept, frame.dropped() if frame.left_out else None),
            request.start_time,
            extras,
            {name: found for name, found in states.items() if found is not None},
            None if units is None else units.levels,
        )
        if subjects is not None:
            self._check_subjects(sample, subjects)
        return sample

    def _check_subjects(self, sample: Sample, subjects: Labels) -> None:
        rows, id = sample.rows, self.request.id
        if rows.entry is not None:
            overlaps = _core.overlaps(rows, subjects.codes, len(subjects.levels))
            if len(overlaps):
                raise DataError(
                    f"Rows overlap in time for {sample.whose(overlaps, id)}. A subject is at risk once "
                    "at a time: correct the intervals, or if these are different subjects in one "
                    "cluster, use `cluster` in place of `id`."
                )
        if rows.freq is not None:
            of_subject = np.empty(len(subjects.levels))
            of_subject[subjects.codes] = rows.freq
            if (differs := of_subject[subjects.codes] != rows.freq).any():
                raise DataError(
                    f"`{self.request.freq}` changes within {sample.whose(differs, id)}. With `id`, "
                    "`freq` counts identical subjects, so give all rows of one the same value."
                )

    def covariates(self, sample: Sample) -> Covariates:
        frame = self.frame
        design, columns = learn_design(
            self.formula.term_texts, self.factors, self.strata, self.offsets, frame, self.scope
        )
        if self.time_functions:
            design = replace(design, time_functions=self.time_functions)
        offset = design.evaluate_offset(frame, self.scope)
        self._doubt_use_of_exit_time()
        mixed = design.mixed_columns.union(*(s.columns for s in self.strata_columns if s.tree))
        retained = {name: frame[name].copy() for name in mixed}
        coder = Coder(design, self.strata_columns, sample.strata.keys, self.scope, retained)
        return Covariates(columns, offset, coder)

    def _doubt_use_of_exit_time(self) -> None:
        # In `stop - start` or `age + years`, one column is known on entry and is a fair covariate.
        if self.formula.kind == "Counts":
            return
        known = self.outcome.start.columns if self.outcome.start else ()
        exit_time = next((name for name in self.outcome.stop.columns if name not in known), None)
        if peeking := [
            text for text, factor in self.factors.items() if exit_time in factor.columns
        ]:
            self.frame.doubts.append(
                f"{quoted(peeking)} uses `{exit_time}`, the row's own exit time, which is not "
                "known while the row is at risk; the estimates will be badly biased. For an effect "
                "that changes with time, use tt(), as in `age + tt(age, log)`."
            )


def _missing_rows(omissions: Sequence[Omission]) -> str:
    missing = [left for left in omissions if left.missing]
    if not missing:
        return ""
    reasons = join(f"{left.reason} ({left.where()})" for left in missing)
    return f"{counted(sum(left.count for left in missing), 'row')}: {reasons}"


def refuse_regression_terms(formula: Formula, user: str) -> None:
    if formula.offsets or any(map(tt_parts, formula.factors())):
        raise FormulaError(
            f"{user} takes no offset() or tt(). Take it out of the formula, or use CoxPH."
        )
