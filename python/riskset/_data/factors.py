"""One factor of a formula as columns of numbers, and what it takes to repeat that on new rows."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._errors import DataError, FormulaError, listing, show
from .._types import Array, Codes, Floats
from .columns import Labels, holds_numbers, numbers
from .evaluation import evaluate, learnt, one_column, series
from .expression import Bound
from .frame import Frame
from .grouping import group_rows, labels_of, relabelled
from .scope import Categories
from .text import labelled_codes, labelled_codes_message, looks_numeric, text_error
from .values import Basis

# Row i is values[lookup[i]], or values[i] with no lookup. So dummies and subsets are never stored.
Part: TypeAlias = tuple[Array, Codes | None]

# What a factor is on some rows: columns by their field, or the code of each row's level.
Values: TypeAlias = Mapping[Hashable, Part] | Codes


@dataclass(frozen=True)
class NumericFactor:
    expression: Bound
    # The names of a spline's columns; None alone for a single column.
    fields: tuple[Hashable, ...] = (None,)
    # The field that is redundant beside a constant, if the columns add up to one.
    spare: Hashable = None
    # As the time of an event that never comes may be, for a function to compare with.
    may_be_infinite: bool = False

    @property
    def expressions(self) -> tuple[Bound, ...]:
        return (self.expression,)

    @property
    def sources(self) -> tuple[Hashable, ...]:
        return self.expression.columns

    @property
    def spans_constant(self) -> bool:
        return self.spare is not None

    def width(self, reduced: bool) -> int:
        return len(self.fields) - reduced

    def coding(self, reduced: bool) -> dict[str, Hashable]:
        text = self.expression.text
        fields = [own for own in self.fields if not (reduced and own == self.spare)]
        return {text if own is None else f"{text}[{own}]": own for own in fields}

    def evaluate(self, frame: Frame) -> Values:
        if self.may_be_infinite:
            return {None: (numbers(series(self.expression, frame), self.expression.text), None)}
        if self.expression.root is None:
            return {None: column_part(self.expression.columns[0], frame)}
        return _numeric_parts(self.expression, evaluate(self.expression, frame), frame)

    def offers(self, choice: Any) -> bool:
        return choice in self.fields

    @staticmethod
    def part(values: Any, choice: Hashable) -> Part:
        part: Part = values[choice]
        return part


@dataclass(frozen=True)
class CategoricalFactor:
    text: str
    # More than one only for `strata(a, b)` in an interaction.
    expressions: tuple[Bound, ...]
    levels: pd.Index
    # Once the design has its columns, this is not needed.
    contrasts: Any = field(default=None, metadata={"saved": False})
    reference: Any = None
    spans_constant = True

    @property
    def sources(self) -> tuple[Hashable, ...]:
        return tuple(name for expression in self.expressions for name in expression.columns)

    def width(self, reduced: bool) -> int:
        return len(self.levels) - reduced

    def coding(self, reduced: bool) -> dict[str, Floats]:
        """Each column's name, and its value at each level."""
        names = [_level_name(level) for level in self.levels]
        if len(names) == 1 and reduced:
            return {}
        if self.contrasts is None:
            mark, rows = "T." * reduced, indicators(len(names))
            return {f"{self.text}[{mark}{names[k]}]": rows[k] for k in range(reduced, len(names))}
        try:
            matrix = self.contrasts.get_coding_matrix(names, reduced_rank=reduced)
            pattern = self.contrasts.get_factor_format(names, reduced_rank=reduced)
        except (ValueError, TypeError, IndexError) as error:
            raise FormulaError(f"Cannot code `{self.text}`: {error}") from error
        return {
            pattern.format(name=self.text, field=name): column.to_numpy(dtype=np.float64)
            for name, column in matrix.items()
        }

    def evaluate(self, frame: Frame) -> Values:
        if len(self.expressions) > 1:
            found = _combined(self.expressions, frame)
        else:
            found = labels_of(self.expressions[0], frame)
        return relabelled(found, self.levels, self.text, frame, "the fitted levels").codes

    def offers(self, choice: Any) -> bool:
        return bool(choice.shape == self.levels.shape and choice.dtype == np.float64)

    @staticmethod
    def part(values: Any, choice: Any) -> Part:
        return choice, values


Factor: TypeAlias = NumericFactor | CategoricalFactor


def indicators(count: int) -> list[Floats]:
    """The rows of an identity matrix, as views of one short array."""
    line = np.eye(1, 2 * count, count)[0]
    return [line[count - level : 2 * count - level] for level in range(count)]


def _level_name(level: Any) -> Any:
    """A missing value turns a column of whole numbers into floats; that should not rename them."""
    if isinstance(level, tuple):
        return ", ".join(str(_level_name(part)) for part in level)
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _combined(expressions: tuple[Bound, ...], frame: Frame) -> Labels:
    grouping = group_rows(expressions, frame)
    assert grouping.codes is not None
    return Labels(grouping.codes, grouping.keys.index())


def column_part(name: Hashable, frame: Frame) -> Part:
    """A numeric column, read where it lies if its type allows."""
    if name not in frame.arrays:
        values = numbers(frame[name], str(name))
        frame.require_finite(str(name), values)
        return values, None
    if name not in frame.finite:
        frame.require_finite(str(name), frame.array(name))
    return frame.arrays[name], frame.kept


def _numeric_parts(expression: Bound, values: Any, frame: Frame) -> dict[Hashable, Part]:
    columns = (
        values.columns if isinstance(values, Basis) else {None: one_column(expression, values)}
    )
    parts: dict[Hashable, Part] = {}
    for name, column in columns.items():
        array = numbers(column, expression.text)
        frame.require_finite(expression.text, array)
        parts[name] = array, None
    return parts


def learn_strata(text: str, expressions: tuple[Bound, ...], frame: Frame) -> tuple[Factor, Values]:
    found, kept = _combined(expressions, frame), tuple(learnt(own, frame) for own in expressions)
    return CategoricalFactor(text, kept, found.levels), found.codes


def learn_argument(expression: Bound, frame: Frame) -> tuple[Factor, Values]:
    values = evaluate(expression, frame)
    if isinstance(values, Basis) or _are_labels(values):
        raise FormulaError(
            f"`{expression.text}`: a function of the covariate and time takes one column of numbers. "
            "For categories, multiply the term by them, as in group:tt(x, f)."
        )
    factor = NumericFactor(learnt(expression, frame), may_be_infinite=True)
    return factor, factor.evaluate(frame)


def learn_factor(expression: Bound, frame: Frame) -> tuple[Factor, Values]:
    """Decides what kind of factor an expression is, from its values on the rows being fitted."""
    if frame.holds_array(expression):
        return NumericFactor(expression), {None: column_part(expression.columns[0], frame)}
    values, kept, text = evaluate(expression, frame), learnt(expression, frame), expression.text
    if _are_labels(values):
        found = labels_of(expression, frame, values)
        if isinstance(values, pd.Series):
            _check_labels(values, found.levels, text, frame)
        contrasts = _contrasts(values, found.levels, text)
        return CategoricalFactor(
            text, (kept,), found.levels, contrasts, found.reference
        ), found.codes
    parts = _numeric_parts(expression, values, frame)
    return NumericFactor(kept, tuple(parts), getattr(values, "spare", None)), parts


def _check_labels(column: pd.Series, levels: pd.Index, text: str, frame: Frame) -> None:
    """Numbers spoilt by a few words must not become a column for each value."""
    alternative = f". For categories, write C({text})"
    if not isinstance(column.dtype, pd.CategoricalDtype):
        if looks_numeric(levels):
            raise text_error(column, text, alternative)
    elif codes := labelled_codes(column):
        # A few numbers and a word may well be a scale, such as 0, 1, 2 and '3+'.
        if len(column.cat.categories) - len(codes) >= 10:
            raise text_error(column, text, alternative)
        frame.doubts.append(f"{labelled_codes_message(column, text)}{alternative}.")


def levels_in(expression: Bound, frame: Frame) -> Labels | None:
    """Checks a factor as far as some of the rows allow. None if it is numeric."""
    if frame.holds_array(expression):
        column_part(expression.columns[0], frame)
        return None
    if _are_labels(values := evaluate(expression, frame)):
        return labels_of(expression, frame, values)
    _numeric_parts(expression, values, frame)
    return None


def _are_labels(values: Any) -> bool:
    if not isinstance(values, pd.Series):
        return isinstance(values, Categories)
    is_declared = isinstance(values.dtype, pd.CategoricalDtype)
    return is_declared or not (holds_numbers(values) or values.dtype.kind in "Mc")


def _contrasts(values: Any, levels: pd.Index, text: str) -> Any:
    from formulaic.transforms import contrasts

    if not isinstance(values, Categories):
        return None
    chosen = values.contrasts() if isinstance(values.contrasts, type) else values.contrasts
    if values.ref is None:
        is_ready = chosen is None or isinstance(chosen, contrasts.Contrasts)
        return chosen if is_ready else contrasts.CustomContrasts(chosen)
    if chosen is not None:
        raise FormulaError(f"`{text}` has both contrasts and `ref`. Keep one of them.")
    if values.ref not in levels.tolist():
        raise DataError(
            f"`{text}`: no row that is used has the reference level {show(values.ref)}. "
            f"Choose one of {listing(levels)}."
        )
    return contrasts.TreatmentContrasts(base=values.ref)
