"""The effects of one or more regressions as a table for a paper, and as a forest plot."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from ..._report import numbers
from ..._report.labels import Name, worded
from ..._report.sheet import Row, Sheet, Span
from .base import BaseReport
from .lines import Condition, Line, Scale, section_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUMBERS = "reference", "subjects", "events", "estimate", "lower", "upper", "p_value"
_ARMS = "subjects_compared", "events_compared", "subjects_reference", "events_reference"


class Effects(NamedTuple):
    """Those of one model."""

    lines: list[Line]
    scale: Scale
    # "Subjects" or "Rows".
    counted: str
    notes: list[str]
    conditions: list[Condition]
    # For subgroups, the term whose effect each line has.
    term: Name | None = None


class Column(NamedTuple):
    heading: str
    cell: Callable[[Line], str]


class Place(NamedTuple):
    """A row of the printed table, with each model's line in it."""

    label: str
    indent: int
    lines: Mapping[Any, Line]
    is_heading: bool = False
    # Each model's first line under a variable's name.
    first: Mapping[Any, Line] = {}


class Report(BaseReport):
    """A table for a paper. It prints as text, and shows itself in a notebook.

    Users' labels stay text in every format. A report of curves has no `plot`.

    Examples
    --------
    >>> import riskset as rs
    >>> fit = rs.CoxPH("Surv(time, status == 2) ~ C(sex) + age").fit(rs.datasets.load("lung"))
    >>> fit.report({"sex": "Sex", ("sex", 1): "Men", ("sex", 2): "Women", "age": "Age, years"})
    Variable    Subjects  Events  Hazard ratio (95% CI)  P value
    Sex
      Men            138     112              Reference
      Women           90      53    0.60 (0.43 to 0.83)    0.002
    Age, years       228     165    1.02 (1.00 to 1.04)    0.065
    <BLANKLINE>
    CI, confidence interval.
    """

    _parts: Mapping[Any, Effects]

    def _all_lines(self) -> list[Line]:
        return [line for own in self._parts.values() for line in own.lines]

    def _versus(self, line: Line) -> str:
        return " vs ".join(own.in_words(self._labels) for own in line.versus)

    def _has_contrasts(self) -> bool:
        return len(set(map(self._versus, self._all_lines()))) > 1

    def _table(self) -> pd.DataFrame:
        lines, labels = self._all_lines(), self._labels
        columns: dict[str, Any] = {}
        if None not in self._parts:
            columns["model"] = [name for name, own in self._parts.items() for _ in own.lines]
        for name in dict.fromkeys(name for line in lines for name, _ in line.section):
            columns[name] = [dict(line.section).get(name) for line in lines]
        if self._has_contrasts():
            columns["contrast"] = list(map(self._versus, lines))
        columns["variable"] = [line.variable(labels) for line in lines]
        columns["level"] = pd.Series([line.level(labels) for line in lines], dtype=object)
        columns |= {name: [getattr(line, name) for line in lines] for name in _NUMBERS}
        if any(own.term for own in self._parts.values()):
            columns["p_interaction"] = [line.p_interaction for line in lines]
        for k, name in enumerate(_ARMS if any(line.arms for line in lines) else ()):
            columns[name] = [line.arms[k] if line.arms else math.nan for line in lines]
        table = pd.DataFrame(columns)
        whole = [
            name
            for name in columns
            if name.startswith(("subjects", "events")) and table[name].notna().all()
        ]
        return table.astype(dict.fromkeys(whole, "int64") | {"reference": bool})

    def _places(self) -> Iterator[Place]:
        """The models' lines are matched by their names before any labels."""
        tree: dict[str, dict[Any, dict[Any, dict[Any, Line]]]] = {}
        has_contrasts = self._has_contrasts()
        for name, own in self._parts.items():
            seen: Counter[Any] = Counter()
            for line in own.lines:
                parts = section_title(line.section), self._versus(line) * has_contrasts
                title, (variable, level) = ": ".join(filter(None, parts)), line.key()
                seen[title, variable, level] += 1
                levels = tree.setdefault(title, {}).setdefault(
                    (variable, seen[title, variable, level]), {}
                )
                levels.setdefault(level, {})[name] = line
        for title, variables in tree.items():
            if title:
                yield Place(title, 0, {}, True)
            for levels in variables.values():
                first = {
                    name: line
                    for lines in reversed(levels.values())
                    for name, line in lines.items()
                }
                label = next(iter(first.values())).variable(self._labels)
                yield Place(label, bool(title), levels.pop(frozenset(), {}), first=first)
                for lines in levels.values():
                    yield Place(
                        worded(next(iter(lines.values())).level(self._labels)),
                        1 + bool(title),
                        lines,
                    )

    def _counts(self, own: Effects, is_narrow: bool) -> list[Column]:
        def share(subjects: float, events: float) -> str:
            return "/".join(filter(None, map(numbers.count, (events, subjects))))

        heading = f"Events/{own.counted.lower()}"
        if line := next((line for line in own.lines if line.arms), None):
            arms = [level.in_words(self._labels) for level in line.versus]
            compared, reference = ["Compared", "Reference"] if self._has_contrasts() else arms
            return [
                Column(f"{compared} ({heading.lower()})", lambda line: share(*line.arms[:2])),
                Column(f"{reference} ({heading.lower()})", lambda line: share(*line.arms[2:])),
            ]
        if all(math.isnan(line.subjects) for line in own.lines):
            return []
        if is_narrow:
            return [Column(heading, lambda line: share(line.subjects, line.events))]
        return [
            Column(own.counted, lambda line: numbers.count(line.subjects)),
            Column("Events", lambda line: numbers.count(line.events)),
        ]

    def _effect(self, line: Line, scale: Scale) -> str:
        if line.reference or line.remark:
            return line.remark or "Reference"
        return numbers.interval(
            (line.estimate, line.lower, line.upper), self._digits, scale.is_ratio
        )

    def _p_value(self, name: Any, place: Place) -> str:
        if self._parts[name].term:
            return numbers.p_value(place.first[name].p_interaction) if name in place.first else ""
        return numbers.p_value(place.lines[name].p_value) if name in place.lines else ""

    @staticmethod
    def _p_heading(own: Effects) -> str:
        return "P for interaction" if own.term else "P value"

    def _first_heading(self) -> str:
        return "Subgroup" if all(own.term for own in self._parts.values()) else "Variable"

    def _shared_counts(self, places: list[Place], is_narrow: bool) -> list[list[str]] | None:
        """Each column with its heading, unless the models' counts differ."""
        counts = {name: self._counts(own, is_narrow) for name, own in self._parts.items()}
        headings = {tuple(column.heading for column in own) for own in counts.values()}
        cells = [
            {
                tuple(column.cell(line) for column in counts[name])
                for name, line in place.lines.items()
            }
            for place in places
        ]
        if any(len(own) > 1 for own in (headings, *cells)):
            return None
        rows = [own.pop() if own else () for own in (headings, *cells)]
        return [[row[k] if row else "" for row in rows] for k in range(len(rows[0]))]

    def _sheet(self) -> Sheet:
        places, is_lone = list(self._places()), None in self._parts
        shared = self._shared_counts(places, False)
        columns = [[self._first_heading(), *(place.label for place in places)], *(shared or ())]
        spans = [Span("", len(columns))]
        for name, own in self._parts.items():
            effect = Column(own.scale.heading(), partial(self._effect, scale=own.scale))
            parts = [*(self._counts(own, True) if shared is None else ()), effect]
            for heading, cell in parts:
                columns.append(
                    [heading, *(cell(p.lines[name]) if name in p.lines else "" for p in places)]
                )
            if own.scale.has_limits:
                columns.append(
                    [self._p_heading(own), *(self._p_value(name, place) for place in places)]
                )
            spans.append(Span(str(name), len(parts) + own.scale.has_limits))
        header, *cells = zip(*columns, strict=True)
        rows = [
            Row(own, place.indent, place.is_heading)
            for own, place in zip(cells, places, strict=True)
        ]
        return Sheet(header, rows, self._notes(), () if is_lone else spans)

    def _notes_of(self, own: Effects) -> list[str]:
        notes, labels = list(own.notes), self._labels
        if own.term:
            notes.insert(
                0,
                "P for interaction is of all contrasts together."
                if self._has_contrasts()
                else f"Effects are for {self._compared(own)}.",
            )
        if own.scale.has_limits and any(line.remark for line in own.lines):
            notes.append("A joint test is of any association, linear or not.")
        return notes + [condition.in_words(labels) for condition in own.conditions]

    def _compared(self, own: Effects) -> str:
        assert own.term is not None
        return self._versus(own.lines[0]) or f"each unit of {own.term.under(self._labels)}"

    def _notes(self) -> list[str]:
        is_absent = any(math.isnan(line.estimate) and not line.remark for line in self._all_lines())
        by_model = {name: self._notes_of(own) for name, own in self._parts.items()}
        notes = ["CI, confidence interval" + "; NE, not estimable" * is_absent + "."]
        notes *= any(own.scale.has_limits for own in self._parts.values())
        parts = list(by_model.values())
        notes += [note for note in parts[0] if all(note in own for own in parts)]
        for name, own in by_model.items():
            if left := [note for note in own if note not in notes]:
                notes.append(f"{name}: {' '.join(left)}")
        return list(dict.fromkeys(notes))

    def plot(self, ax: Any = None) -> "Axes":
        """A forest plot, with the table's columns beside it.

        The text is sized to the room that the Axes has. Where that is too narrow for all the
        columns, the counts are left out, and then the p-values.

        Returns
        -------
        Axes
            The one that was drawn on.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ C(sex) + age").fit(rs.datasets.load("lung"))
        >>> [label.get_text() for label in fit.report().plot().get_yticklabels()]
        ['sex', '1', '2', 'age']
        """
        from ..._plots import forest

        scales = list(dict.fromkeys(own.scale for own in self._parts.values()))
        if len({(own.is_ratio, own.conf_level) for own in scales}) > 1:
            raise ValueError(
                "The models' effects or limits are on different scales. Plot each alone."
            )
        measure = "Ratio" if scales[0].is_ratio else "Difference"
        scale = scales[0]._replace(measure=measure) if scales[1:] else scales[0]
        counts = {name: self._counts(own, True) for name, own in self._parts.items()}
        headings = {tuple(column.heading for column in own) for own in counts.values()}
        shown = list(headings.pop()) if len(headings) == 1 else []
        names, is_lone, entries = list(self._parts), None in self._parts, []
        for place in self._places():
            label = Row([place.label], place.indent, place.is_heading)
            tested = [name for name in place.first if self._p_value(name, place)]
            # A reference that is the same in each model is drawn once.
            alike = {(own.reference, own.subjects, own.events) for own in place.lines.values()}
            is_once = all(own[0] for own in alike) and (len(alike) < 2 or not shown)
            for name in list(place.lines)[: 1 if is_once else None] or tested or [names[0]]:
                line = place.lines.get(name)
                cells = [column.cell(line) if line else "" for column in counts[name]][: len(shown)]
                model = str(name) * bool((line and not is_once) or name in tested)
                effect = self._effect(line, scale) if line else ""
                cells = [
                    *label.cells,
                    *[model] * (not is_lone),
                    *cells,
                    effect,
                    self._p_value(name, place),
                ]
                values = (line.estimate, line.lower, line.upper) if line else (math.nan,) * 3
                entries.append(
                    forest.Entry(
                        label._replace(cells=cells),
                        values,
                        names.index(name),
                        bool(line and line.reference),
                    )
                )
                label = Row([""])
        p_heading = " or ".join(dict.fromkeys(map(self._p_heading, self._parts.values())))
        header = [
            self._first_heading(),
            *["Model"] * (not is_lone),
            *shown,
            scale.heading(),
            p_heading,
        ]
        first = 1 + (not is_lone)
        spare = [list(range(first, first + len(shown))), [len(header) - 1]]
        compared = {self._compared(own) for own in self._parts.values() if own.term}
        title = ", ".join(
            [
                scale.heading(),
                *(compared if len(compared) == 1 and not self._has_contrasts() else ()),
            ]
        )
        drawn = forest.Forest(header, entries, len(header) - 2, spare, title, scale.is_ratio)
        return forest.plot(drawn, ax)
