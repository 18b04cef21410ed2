"""A regression's coefficients as the lines of a table: by variable and level, with their counts."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..._backends.interface import Cohort
from ..._data.design import Design
from ..._data.factors import CategoricalFactor
from ..._data.held import Held
from ..._data.newdata import Coder
from ..._inference.wald import Coefficients
from ..._report.labels import ARROW, TIMES, Labels, Level, Name, worded
from ..._results import normal_limits, z_scores
from ..._types import Floats

_OUTCOMES = {"event": "Recurrent events", "terminal": "Terminal event"}


class Equation(NamedTuple):
    """One linear predictor of a fit. Most fits have only one."""

    coder: Coder
    # The parameter that each column of the design is.
    parameters: Sequence[int]
    cohort: Cohort
    # Given what needs them, the covariates of the fitted rows.
    held: Callable[[str], Held]
    # Its outcome, or its two states.
    section: tuple[tuple[str, Any], ...] = ()

    def counts(self, codes: Mapping[str, int]) -> tuple[float, float]:
        """The subjects and events at one level of each of some factors."""
        if (census := self.cohort.census()) is None or tuple(codes) not in census.cells:
            return math.nan, math.nan
        cell = 0
        for text, code in codes.items():
            cell = cell * self.coder.design.factors[text].width(False) + code
        own = census.cells[tuple(codes)][:, cell]
        return float(own[0]), float(own[1 + (("outcome", "terminal") in self.section)])


def section_title(section: tuple[tuple[str, Any], ...]) -> str:
    own = dict(section)
    return _OUTCOMES[own["outcome"]] if "outcome" in own else ARROW.join(map(worded, own.values()))


class Scale(NamedTuple):
    """What a fit's effects are."""

    measure: str
    is_ratio: bool
    conf_level: float

    @property
    def has_limits(self) -> bool:
        return not math.isnan(self.conf_level)

    def heading(self) -> str:
        return self.measure + f" ({100 * self.conf_level:g}% CI)" * self.has_limits

    def of(self, fitted: Coefficients, weights: Floats, constant: Any = 0.0) -> dict[str, Floats]:
        """An effect for each row of `weights`. It is NaN unless the parameters in it are finite."""
        is_known = fitted.is_estimable & ~np.isin(np.arange(len(fitted)), fitted.infinite)
        used = np.flatnonzero(weights.any(axis=0) & is_known)
        own, cov = weights[:, used], fitted.cov[np.ix_(used, used)]
        estimate = own @ fitted.values[used] + constant
        estimate[(np.abs(weights[:, ~is_known]) > 1e-12).any(axis=1)] = np.nan
        with np.errstate(over="ignore", invalid="ignore"):
            std_error = np.sqrt(np.abs(np.sum(own @ cov * own, axis=1))) + 0 * estimate
            found = normal_limits(estimate, std_error, self.conf_level)
            if self.is_ratio:
                found = {name: np.exp(values) for name, values in found.items()}
                found["std_error"] = found["estimate"] * std_error
        return found | z_scores(estimate, std_error)


class Line(NamedTuple):
    section: tuple[tuple[str, Any], ...]
    # The factors whose effect it is, and those within whose levels it holds.
    names: tuple[Name, ...]
    within: tuple[Name, ...] = ()
    levels: tuple[Level, ...] = ()
    reference: bool = False
    subjects: float = math.nan
    events: float = math.nan
    estimate: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    p_value: float = math.nan
    # What stands in place of an estimate for a joint test.
    remark: str = ""
    # For a subgroup: the level and the reference that are compared, and the subjects and events of each.
    versus: tuple[Level, ...] = ()
    arms: tuple[float, ...] = ()
    p_interaction: float = math.nan

    def variable(self, labels: Labels) -> str:
        names = TIMES.join(own.under(labels) for own in self.names) or "Overall"
        by = " and ".join(own.under(labels) for own in self.within)
        if len(self.names) == 1 and not (self.levels or self.remark):
            names += self.names[0].step(labels)
        return f"{names}, by {by}" if by else names

    def key(self) -> tuple[Any, Any]:
        """The variable and any level, whatever their labels and the order of an interaction."""
        names = (frozenset(own.under({}) for own in part) for part in (self.names, self.within))
        return tuple(names), frozenset((own.name.plain, worded(own.value)) for own in self.levels)

    def level(self, labels: Labels) -> Any:
        """The value itself, if it is of the variable alone."""
        if len(self.levels) < 2 and not self.within:
            return self.levels[0].under(labels) if self.levels else None
        own = [level for level in self.levels if level.name not in self.within]
        crossed = TIMES.join(worded(level.under(labels)) for level in own)
        within = [level.in_words(labels) for level in self.levels if level.name in self.within]
        return ", ".join(filter(None, [crossed, *within]))


class Block(NamedTuple):
    """The columns of a term that are products of the same factors."""

    design: Design
    texts: tuple[str, ...]
    columns: list[int]

    @staticmethod
    def all_of(design: Design, terms: Sequence[tuple[str, ...]]) -> Iterator["Block"]:
        def texts_of(column: int) -> tuple[str, ...]:
            return tuple(text for text, _ in design.recipes[column])

        for term in terms:
            for texts, columns in itertools.groupby(design.terms[term], texts_of):
                yield Block(design, texts, list(columns))

    def choices(self, place: int) -> list[Any]:
        return [self.design.recipes[j][place][1] for j in self.columns]

    def indicated(self, place: int) -> list[int] | None:
        """The level that each column picks out. None for numbers, and for other contrasts."""
        if not isinstance(self.design.factors[self.texts[place]], CategoricalFactor):
            return None
        choices = np.array(self.choices(place))
        are_dummies = (np.count_nonzero(choices, axis=1) == 1).all() and (
            choices.sum(axis=1) == 1
        ).all()
        return choices.argmax(axis=1).tolist() if are_dummies else None


def lines_of(
    equation: Equation,
    fitted: Coefficients,
    scale: Scale,
    terms: Sequence[tuple[str, ...]] | None = None,
) -> list[Line]:
    design = equation.coder.design
    blocks = Block.all_of(design, list(design.terms) if terms is None else terms)
    return [line for block in blocks for line in _Lines(equation, fitted, scale, block).all()]


class _Lines:
    def __init__(
        self, equation: Equation, fitted: Coefficients, scale: Scale, block: Block
    ) -> None:
        self.equation, self.fitted, self.scale, self.block = equation, fitted, scale, block
        self.parameters = [equation.parameters[j] for j in block.columns]
        self.names = {text: Name.of(block.design, text) for text in block.texts}
        factors = {text: block.design.factors[text] for text in block.texts}
        self.levels = {
            t: f.levels.tolist() for t, f in factors.items() if isinstance(f, CategoricalFactor)
        }
        found = {text: block.indicated(place) for place, text in enumerate(block.texts)}
        self.codes = {text: own for text, own in found.items() if own is not None}
        # A spline of time has one recipe for all its columns.
        self.is_spline = any(len(getattr(own, "fields", ())) > 1 for own in factors.values()) or (
            len(block.columns) > 1
            and not block.design.time_functions.keys().isdisjoint(block.texts)
            and len({repr(block.design.recipes[j]) for j in block.columns}) < len(block.columns)
        )
        # A factor that keeps all its levels says where an effect holds.
        whole = [
            text for text, own in self.codes.items() if len(set(own)) == len(self.levels[text])
        ]
        self.is_of_cells = len(whole) == len(block.texts)
        self.within = [] if self.is_of_cells else whole

    def _line(self, codes: Mapping[str, int]) -> Line:
        names = tuple(own for text, own in self.names.items() if text not in self.within)
        within = tuple(self.names[text] for text in self.within)
        levels = tuple(
            Level(self.names[text], self.levels[text][code]) for text, code in codes.items()
        )
        return Line(
            self.equation.section, names, within, levels, False, *self.equation.counts(codes)
        )

    def _with_effects(self, lines: list[Line], less: int | None = None) -> list[Line]:
        weights = np.zeros((len(lines), len(self.fitted)))
        weights[range(len(lines)), self.parameters] = 1
        found = self.scale.of(self.fitted, weights if less is None else weights - weights[less])
        names = "estimate", "lower", "upper", "p_value"
        return [
            line._replace(**{name: found[name][k].item() for name in names})
            for k, line in enumerate(lines)
        ]

    def _reference(self, line: Line) -> Line:
        nothing: Any = dict.fromkeys(("lower", "upper", "p_value"), math.nan)
        return line._replace(reference=True, estimate=float(self.scale.is_ratio), **nothing)

    def by_column(self) -> list[Line]:
        """Without their effects."""
        columns = range(len(self.parameters))
        lines = [self._line({text: own[k] for text, own in self.codes.items()}) for k in columns]
        if self.codes.keys() == self.levels.keys():
            return lines
        return list(map(self._of_contrast, lines, self.block.columns))

    def bare(self, values: Mapping[int, float]) -> list[Line]:
        if self.is_spline:
            return [self._line({})._replace(remark="Spline")]
        return [
            line._replace(estimate=math.exp(min(values[j], 700)))
            for j, line in zip(self.block.columns, self.by_column(), strict=True)
            if j in values
        ]

    def all(self) -> list[Line]:
        if self.is_spline:
            test = self.fitted.wald_test(self.parameters)
            is_finite = set(self.fitted.infinite).isdisjoint(self.parameters)
            line = self._line({})._replace(remark=f"Joint test, {test.df} df")
            return [line._replace(p_value=test.p_value if is_finite else math.nan)]
        lines, columns = self.by_column(), range(len(self.parameters))
        if self.codes.keys() != self.levels.keys():
            return self._with_effects(lines)
        if self.is_of_cells:
            # Without an intercept each coefficient is a level's own, and only their differences are effects.
            factors: Any = self.block.design.factors
            chosen = tuple(factors[text].reference for text in self.codes)
            base = next(
                (k for k in columns if tuple(own.value for own in lines[k].levels) == chosen), 0
            )
            lines = self._with_effects(lines, base)
            return [self._reference(lines.pop(base)), *lines]
        lines = self._with_effects(lines)
        if len(self.block.texts) - len(self.within) > 1 or len(self.codes) == len(self.within):
            return lines
        return self._with_references(lines)

    def _with_references(self, lines: list[Line]) -> list[Line]:
        """For one factor, perhaps within the levels of others. Its reference comes first."""
        (text,) = self.codes.keys() - self.within
        found = dict(zip(zip(*self.codes.values(), strict=True), lines, strict=True))
        order = sorted(range(len(self.levels[text])), key=lambda code: code in self.codes[text])
        ranges = [*(range(len(self.levels[own])) for own in self.within), order]
        lines = []
        for cell in itertools.product(*ranges):
            given = dict(zip((*self.within, text), cell, strict=True))
            codes = {own: given[own] for own in self.codes}
            lines.append(found.get(tuple(codes.values())) or self._reference(self._line(codes)))
        return lines

    def _of_contrast(self, line: Line, column: int) -> Line:
        """Contrasts that the user chose go by the names in their coefficient's brackets."""
        name, levels = self.block.design.names[column], list(line.levels)
        for text in (own for own in self.levels if own not in self.codes):
            own = name.partition(f"{text}[")[2]
            levels.append(Level(self.names[text], own.partition("]:")[0].removesuffix("]")))
        return line._replace(levels=tuple(levels), subjects=math.nan, events=math.nan)


def bare_lines(equation: Equation, values: Mapping[int, float]) -> list[Line]:
    """The ratios of some columns, from their coefficients alone."""
    design, nothing = equation.coder.design, cast(Coefficients, None)
    terms = [
        term for term, columns in design.terms.items() if not values.keys().isdisjoint(columns)
    ]
    blocks = (
        own for own in Block.all_of(design, terms) if not values.keys().isdisjoint(own.columns)
    )
    scale = Scale("", True, math.nan)
    return [line for own in blocks for line in _Lines(equation, nothing, scale, own).bare(values)]


def coefficient_names(equation: Equation, fitted: Coefficients) -> list[str]:
    """In words, for each column of the design."""
    design, names = equation.coder.design, []
    for block in Block.all_of(design, list(design.terms)):
        own = _Lines(equation, fitted, Scale("", True, 0.95), block)
        lines = [] if own.is_spline or own.is_of_cells else own.all()
        bases = [worded(line.level({})) for line in lines if line.reference]
        versus = f" vs {bases[0]}" if len(bases) == 1 else ""
        # With `within`, the table has another order than the columns.
        lines = own.by_column() if lines else []
        names += [
            f"{line.variable({})}: {worded(line.level({}))}{versus}"
            if line.levels
            else line.variable({})
            for line in lines
        ] or [design.names[j] for j in block.columns]
    title = section_title(equation.section)
    return [f"{title}: {name}" if title else name for name in names]


class Condition(NamedTuple):
    """Where the effect of some factors holds, as they are in an interaction with others."""

    names: tuple[Name, ...]
    # A reference level, or a factor whose columns are zero, and whether it has just one.
    where: tuple[Level | tuple[Name, bool], ...]

    def in_words(self, labels: Labels) -> str:
        def clause(own: Level | tuple[Name, bool]) -> str:
            if isinstance(own, Level):
                return f"{own.name.under(labels)} is {worded(own.under(labels))}"
            if own[0].suffix:
                return f"{own[0].suffix.removeprefix(TIMES)} is 0"
            return (
                f"{own[0].under(labels)} is 0" if own[1] else f"the columns of {own[0].text} are 0"
            )

        names = TIMES.join(own.under(labels) for own in self.names)
        return f"The effect of {names} is where {' and '.join(map(clause, self.where))}."


def conditions(design: Design) -> list[Condition]:
    blocks, found = list(Block.all_of(design, list(design.terms))), []

    def at_zero(block: Block, text: str) -> Level | tuple[Name, bool]:
        factor, codes = design.factors[text], block.indicated(block.texts.index(text))
        unused = [] if codes is None else sorted(set(range(factor.width(False))) - set(codes))
        if isinstance(factor, CategoricalFactor) and unused:
            return Level(Name.of(design, text), factor.levels.tolist()[unused[0]])
        return Name.of(design, text), len(getattr(factor, "fields", ())) == 1

    for block in blocks:
        where = {
            text: at_zero(larger, text)
            for larger in blocks
            if len(larger.texts) > 1 and set(block.texts) < set(larger.texts)
            for text in larger.texts
            if text not in block.texts
        }
        used = {name for text in block.texts for name in design.factors[text].sources}
        for text in (
            design.time_functions.keys()
            if design.time_functions.keys().isdisjoint(block.texts)
            else ()
        ):
            if text in design.factors and used & set(design.factors[text].sources):
                where[text] = Name.of(design, text), True
        if where:
            found.append(
                Condition(
                    tuple(Name.of(design, text) for text in block.texts), tuple(where.values())
                )
            )
    return found


def identified(equations: Sequence[Equation], fitted: Coefficients) -> Coefficients:
    """Without the coefficients that no longer mean what their names say.

    Where a cell of an interaction is empty, the column that goes as redundant is often of another
    cell. That one's effect is then taken up by the rest of the interaction and by its parts.
    """
    lost = set()
    for equation in equations if len(fitted.estimable) < len(fitted) else ():
        design = equation.coder.design
        blocks = list(Block.all_of(design, list(design.terms)))
        for block in (own for own in blocks if len(own.texts) > 1):
            own = _Lines(equation, fitted, Scale("", True, 0.95), block)
            gone = [
                line
                for line, j in zip(own.by_column(), own.parameters, strict=True)
                if not fitted.is_estimable[j]
            ]
            if own.levels and not own.is_spline and any(line.subjects != 0 for line in gone):
                parts = (other for other in blocks if set(other.texts) <= set(block.texts))
                lost |= {equation.parameters[j] for other in parts for j in other.columns}
    return replace(fitted, estimable=[j for j in fitted.estimable if j not in lost])
