"""The one path from a table and a formula to a validated sample."""

import gc
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from .. import _core
from .._errors import DataError, FormulaError, counted, join, quoted, warn
from .._types import Array, Data, Flags, Floats
from .census import Levels
from .columns import Labels
from .design import Column, Design, columns_on_rows, learn_design
from .evaluation import learnt
from .expression import Bound, Expression
from .factors import NumericFactor
from .follow_up import (
    Endings,
    changes_within,
    deaths_without_time,
    follow_on,
    lost_deaths,
    previous_stops,
    read_histories,
    refuse_overlaps,
    repeats,
    with_gaps,
)
from .formula import Formula, constant_part, special
from .frame import Frame, Omission, Result
from .grouping import UNGROUPED, group_rows, labels_of, nested_labels
from .limits import FEW_COLUMNS, check_rows
from .newdata import Coder
from .other_outcomes import read_counts, read_intervals, with_marks
from .outcome import Outcome, read_floats
from .request import Request
from .sample import Clusters, Placement, Rows, Sample
from .steps import Constant
from .table import Table
from .varying import SPLINE, arguments_of, bind_function, joint_function, time_function, tt_parts

STATES_WITHOUT_ID = (
    "Many rows begin just when another ends, as the rows of one subject do, but each is taken as a "
    "new subject in the first state. Give `id`, or `state` for the state that each row is in."
)


@dataclass(frozen=True)
class Covariates:
    """They may be views of the user's table, so they must be copied before a fit returns."""

    columns: list[Column]
    offset: Column | None
    coder: Coder
    # With any `.` written out.
    formula: Formula
    # Copies of the columns that cannot be recovered from the design, as they are mixed or transformed.
    retained: Mapping[Hashable, pd.Series]

    def take(self, rows: Array) -> "Covariates":
        taken = columns_on_rows(self.with_offset(), rows)
        offset = taken.pop() if self.offset else None
        retained = {name: column.iloc[rows] for name, column in self.retained.items()}
        return replace(self, columns=taken, offset=offset, retained=retained)

    def with_offset(self) -> list[Column]:
        return [*self.columns, *([self.offset] if self.offset else [])]

    def levels(self) -> Levels:
        return Levels.of(self.coder.design, self.columns)

    def change_within(self, subjects: Labels) -> bool:
        # With these multiples, changes in two columns do not cancel.
        multiples = np.exp(np.sin(np.arange(len(self.columns)))).tolist()
        mixed = _core.combine(self.columns, multiples, len(subjects.codes))
        return bool(changes_within(subjects, mixed).any())

    def with_terms(self, terms: Sequence[tuple[str, ...]]) -> "Covariates":
        design = self.coder.design
        columns = [self.columns[j] for term in terms for j in design.terms[term]]
        coder = replace(self.coder, design=design.with_terms(terms))
        return replace(self, columns=columns, coder=coder)


def read_groups(request: Request, data: Data) -> Sample:
    """For curves and tests, whose right side lists the grouping columns."""
    return Reader(request, data).read_groups()


def read_regression(request: Request, data: Data) -> tuple[Sample, Covariates]:
    table = data if isinstance(data, Table) else Table(data)
    # The collector would go through the objects of a very wide formula again and again as they are made.
    is_paused = request.formula.is_open and len(table.names) > FEW_COLUMNS and gc.isenabled()
    if is_paused:
        gc.disable()
    try:
        return Reader(request, table).read_regression()
    finally:
        if is_paused:
            gc.enable()


class Reader:
    # Whether the result has `dropped`.
    lists_dropped = True

    def __init__(self, request: Request, data: Data) -> None:
        table = data if isinstance(data, Table) else Table(data)
        self.request = request
        self.expressions: list[Bound] = []

        def bind(expression: Expression) -> Bound:
            self.expressions.append(expression.bind(table, request.scope))
            return self.expressions[-1]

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
        nested = request.cluster if isinstance(request.cluster, list) else [request.cluster]
        named = [Expression.named(name) for name in nested if name is not None]
        clusters = tuple(map(bind, [formula.cluster] if formula.cluster else named))
        # Empty where the clusters are the subjects or the rows.
        self.clusters = () if clusters == (self.id,) else clusters
        self.strata = {text: tuple(map(bind, columns)) for text, columns in formula.strata}
        self.state = bind_column(request.state)
        self.terminal = request.terminal and bind(request.terminal)
        self.episode = bind_column(request.episode)
        self.marks = bind_column(request.marks)
        self.allocation = bind_column(request.allocation)
        self.censoring = [bind(Expression.named(name)) for name in request.censoring_by or ()]
        self.offsets = tuple(map(bind, formula.offsets))
        if formula.is_open:
            used = set(self.used)
            table.index_names()
            formula = formula.closed(name for name in table.names if name not in used)
        self.formula = formula
        self.factors, self.time_functions = {}, {}
        for factor in formula.factors():
            if factor.tree is None:
                self.factors[factor.text] = bind(factor)
            elif parts := tt_parts(factor):
                self.factors[factor.text] = replace(bind(parts[0]), text=factor.text)
                if not request.has_spline:
                    self.time_functions[factor.text] = bind_function(parts[1], table, request.scope)
            elif request.has_constant_effects and (part := constant_part(factor)):
                self.factors[factor.text] = replace(bind(part), text=factor.text)
            elif not special(factor):
                self.factors[factor.text] = bind(factor)
        self.expressions += self.time_functions.values()
        self.strata_columns = tuple(dict.fromkeys(c for cs in self.strata.values() for c in cs))
        check_rows(table.length(self.expressions[0].columns[0]))
        # The ends of an interval may be missing.
        first = (formula.start is not None) * (formula.kind == "Interval")
        ends = self.expressions[first : first + 2 * (formula.kind == "Interval")]
        needed = self.expressions[:first] + self.expressions[first + len(ends) :]
        # A mark is needed only beside an event.
        optional = [*ends, *filter(None, [self.marks])]
        self.frame = Frame(table, [own for own in needed if own is not self.marks], optional)
        self.variables = request.scope.constants(table, (len(self.frame), len(self.frame.index)))
        self.frame.freq = self.outcome.freq and self.outcome.freq.columns[0]
        if request.gaps == "observed":
            resumed = self._resumed()
            self.outcome = replace(self.outcome, resumed=resumed)

    def _resumed(self) -> Floats | None:
        # As they were written, before the gaps are closed.
        self.written = self.histories()
        return previous_stops(self.written)

    def _doubt_histories(self, message: str) -> None:
        """For a doubt that only all the rows of some subjects can raise."""
        self.frame.doubts.append(message)

    def _doubt_endings(self, endings: Endings) -> None:
        self.frame.doubts += endings.doubts()

    @property
    def used(self) -> list[Hashable]:
        return [name for expression in self.expressions for name in expression.columns]

    def read_groups(self) -> Sample:
        groups = self.groups()
        return self.finish(lambda: self.sample(groups))

    def read_regression(self, quietly: bool = False) -> tuple[Sample, Covariates]:
        def build() -> tuple[Sample, Covariates]:
            sample = self.sample(())
            return sample, self.covariates(sample)

        return self.frame.settle(build) if quietly else self.finish(build)

    def histories(self, sample: Sample | None = None) -> Sample:
        """The outcomes of the rows left out too, since those still move their subjects on.

        A `sample` that was read already serves if it has every row.
        """
        frame = self.frame
        if sample is not None and frame.kept is None:
            return sample
        # Whichever rows go later, the times must stay those that the histories have.
        if sample is None:
            frame.settle(lambda: self.outcome.read_weights(frame))
            self.outcome = self.outcome.as_learnt(frame)
        return self._histories(self.outcome)

    def _histories(self, outcome: Outcome) -> Sample:
        further = {"state": self.state, "terminal": self.terminal, "episode": self.episode}
        return read_histories(self.frame, outcome, self.id, further, self.request.time_tolerance)

    def groups(self) -> list[Bound]:
        named = [self.factors[f.text] for f in self.formula.factors() if not special(f)]
        return list(
            dict.fromkeys([*named, *(self.strata_columns * self.request.strata_are_groups)])
        )

    def finish(self, build: Callable[[], Result]) -> Result:
        result = self.frame.settle(build)
        self.announce()
        return result

    def announce(self, *others: "Reader") -> None:
        """Warns of the rows left out, and of its own doubts and those of `others`, once each."""
        if self.frame.left_out:
            self.warn_of(self.frame.omissions())
        doubts = [d for own in (self, *others) for d in (*own.formula.doubts, *own.frame.doubts)]
        for message in dict.fromkeys(doubts):
            warn(message)

    def warn_of(self, omissions: Sequence[Omission]) -> None:
        if missing := _missing_rows(omissions):
            warn(f"Left out {missing}." + " `dropped` lists them." * self.lists_dropped)
        for omission in omissions:
            if self.marks and omission.reason == f"missing value in {self.marks.text}":
                warn(
                    f"Every row without `{self.marks.text}` has an event, so leaving them out lowers "
                    "the result. Fill those marks in."
                )
            # With observed gaps, an empty row marks where follow-up begins.
            is_marker = self.request.gaps == "observed" and omission.events == 0
            if omission.events is not None and not is_marker:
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
        return self.unchecked_sample(groups)

    def unchecked_sample(self, groups: Sequence[Bound]) -> Sample:
        frame, request = self.frame, self.request
        outcome, kind, entered = self.outcome, self.formula.kind, None
        weight, freq = outcome.read_weights(frame)
        extras: dict[str, Array] = {}
        if kind == "Surv":
            rows, entered = outcome.read(frame, request.time_tolerance, request.start_time, freq)
        else:
            rows, extras = (read_intervals if kind == "Interval" else read_counts)(
                outcome.parts(), frame, request.time_tolerance
            )
        if self.marks is not None:
            rows = with_marks(rows, self.marks, frame)
        if self.censoring:
            extras["censoring"] = cast(Array, group_rows(self.censoring, frame).codes)
        strata = group_rows(() if request.strata_are_groups else self.strata_columns, frame)
        subjects = self.id and labels_of(self.id, frame, is_id=True)
        units = subjects
        if self.clusters:
            units = nested_labels(self.clusters, frame)
        if self.episode is not None:
            extras["episode"] = read_floats(self.episode, frame).copy()
        if self.terminal is not None:
            extras["terminal"] = self.outcome.read_flags(self.terminal, frame)
        states = {
            "entered": entered,
            "state": self.state and labels_of(self.state, frame),
            "allocation": self.allocation and labels_of(self.allocation, frame),
        }
        sample = Sample(
            Rows(*rows[:4], strata.codes, len(strata), weight, freq, rows.mark),
            strata,
            group_rows(groups, frame) if groups else UNGROUPED,
            subjects,
            Clusters(None, len(frame), False)
            if units is None
            else Clusters(units.codes, len(units.levels), units is not subjects),
            Placement(frame.index, frame.kept, frame.dropped() if frame.left_out else None),
            request.start_time,
            extras,
            {name: found for name, found in states.items() if found is not None},
            None if units is None else _named(units.levels, request.cluster_name or request.id),
            variables=self.variables,
        )
        frame.doubts += sample.groups.keys.absent_references()
        if subjects is not None:
            self._check_subjects(sample, subjects)
        elif entered is not None and self.state is None and follow_on(rows, entered):
            self._doubt_histories(STATES_WITHOUT_ID)
        if self.terminal is not None and frame.kept is not None:
            extras["terminal"] |= self._deaths_without_time(sample)
        return sample

    def _deaths_without_time(self, sample: Sample) -> Flags:
        """A terminal event on a start == stop row goes to the row that ends at that time."""
        assert self.terminal is not None
        histories = self.histories(sample)
        flags, lost = deaths_without_time(histories, sample)
        if len(lost):
            self._doubt_histories(
                f"`{self.terminal.text}` does not count for {histories.whose(lost, self.request.id)}, "
                "as no row that is used has the subject at risk up to that time."
            )
        if (dropped := lost_deaths(histories, sample)).any():
            self._doubt_histories(
                f"The rows with `{self.terminal.text}` are left out for "
                f"{histories.whose(dropped, self.request.id)}, who so count as censored. That biases "
                "the result: fill in their missing values."
            )
        return flags

    def _check_subjects(self, sample: Sample, subjects: Labels) -> None:
        rows, id = sample.rows, self.request.id
        refuse_overlaps(sample, id)
        if self.request.doubts_repeats and repeats(sample):
            self._doubt_histories(repeats_warning(id))
        if self.request.gaps != "unobserved" and self.request.doubts_gaps:
            self._doubt_gaps(self.histories(sample))
        if rows.freq is not None and (differs := changes_within(subjects, rows.freq)).any():
            raise DataError(
                f"`{self.request.freq}` changes within {sample.whose(differs, id)}. With `id`, "
                "`freq` counts identical subjects, so give all rows of one the same value."
            )

    def _doubt_gaps(self, histories: Sample) -> None:
        id = self.request.id
        has_gaps = self.request.gaps == "unsaid" and bool((gapped := with_gaps(histories)).any())
        if has_gaps:
            self._doubt_histories(
                f"There are gaps between the rows of {histories.whose(gapped, id)}, and they are "
                "taken to hide events, which the result counts. If none can occur in them, as in "
                'hospital, say gaps="observed", on rows from episodes(keep_end=True). Otherwise say '
                'gaps="unobserved".'
            )
        self._doubt_endings(Endings.of(histories, id, has_gaps))

    def covariates(self, sample: Sample) -> Covariates:
        frame = self.frame
        formula, strata = self.formula, tuple(learnt(own, frame) for own in self.strata_columns)
        functions = {text: time_function(f, frame) for text, f in self.time_functions.items()}
        joint = {
            text: joint_function(self.time_functions[text], frame)
            for text, own in functions.items()
            if arguments_of(own.value) == 2
        }
        options = self.request.has_intercept, self.request.is_penalised, joint
        design, columns = learn_design(
            formula.term_texts, self.factors, self.strata, self.offsets, frame, *options
        )
        if self.request.has_spline:
            splined = (own.text for own in formula.factors() if tt_parts(own))
            functions = dict.fromkeys(splined, Constant(SPLINE, None))
        if functions:
            design = replace(design, time_functions=functions, joint_functions=joint)
        if joint:
            design = replace(design, time_tolerance=self.request.time_tolerance)
        offset = design.evaluate_offset(frame)
        self._doubt_use_of_exit_time(design)
        self._doubt_ratios(design)
        hidden = design.hidden_columns.union(*(own.columns for own in strata if own.root))
        retained = {name: frame[name].copy() for name in hidden}
        start, stop = self.outcome.start, self.outcome.stop
        clock = start and (learnt(start, frame), learnt(stop, frame))
        coder = Coder(design, strata, sample.strata.keys, clock)
        return Covariates(columns, offset, coder, formula, retained)

    def _doubt_ratios(self, design: Design) -> None:
        for pair in self.formula.nestings:
            if all(isinstance(design.factors.get(own.text), NumericFactor) for own in pair):
                a, b = (own.as_term() for own in pair)
                self.frame.doubts.append(
                    f"In a formula, `{a} / {b}` means {a} + {a}:{b}. For a ratio, write I({a} / {b})."
                )

    def _doubt_use_of_exit_time(self, design: Design) -> None:
        # In `stop - start` or `age + years`, one column is known on entry and is a fair covariate.
        if self.formula.kind == "Counts":
            return
        known = self.outcome.start.columns if self.outcome.start else ()
        exit_time = next((name for name in self.outcome.stop.columns if name not in known), None)
        if peeking := [text for text, own in design.factors.items() if exit_time in own.sources]:
            self.frame.doubts.append(
                f"{quoted(peeking)} uses `{exit_time}`, the row's own exit time, which is not "
                "known while the row is at risk; the estimates will be badly biased. For an effect "
                "that changes with time, use tt(), as in `age + tt(age, log)`."
            )


def repeats_warning(id: Hashable) -> str:
    return (
        f"Some subjects by `{id}` have several events, which these standard errors take as "
        "independent. Say robust=True to allow for that, or robust=False to keep them. "
        "A survival curve of such rows is not the chance of being event-free: see MeanFunction."
    )


def _named(labels: pd.Index, name: Hashable) -> pd.Index:
    return labels if labels.nlevels > 1 else labels.rename(name)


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
