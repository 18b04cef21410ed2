"""One factor of a formula as columns of numbers, and what it takes to repeat that on new rows."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._errors import DataError, FormulaError, listing, show
from .._types import Array, Codes, Floats
from .columns import Labels, holds_numbers, looks_numeric, normalised, numbers, text_error
from .expression import Bound, Categories
from .frame import Frame
from .grouping import group_rows, labels_of, relabelled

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
    state: Mapping[str, Any] = field(default_factory=dict)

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
        fields = [field for field in self.fields if not (reduced and field == self.spare)]
        return {text if field is None else f"{text}[{field}]": field for field in fields}

    def evaluate(self, frame: Frame, scope: Mapping[str, Any]) -> Values:
        if self.expression.tree is None:
            return {None: column_part(self.expression.columns[0], frame)}
        values = self.expression.evaluate(frame, scope, copy.deepcopy(dict(self.state)))
        return _numeric_parts(self.expression, values, frame)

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
    contrasts: Any = None
    state: Mapping[str, Any] = field(default_factory=dict)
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
            mark, rows = "T." * reduced, np.eye(len(names))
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

    def evaluate(self, frame: Frame, scope: Mapping[str, Any]) -> Values:
        if len(self.expressions) > 1:
            found = _combined(self.expressions, frame, scope)
        else:
            values = self.expressions[0].evaluate(frame, scope, copy.deepcopy(dict(self.state)))
            found = labels_of(self.expressions[0], frame, scope, values)
        return relabelled(found, self.levels, self.text, frame, "the fitted levels").codes

    @staticmethod
    def part(values: Any, choice: Any) -> Part:
        return choice, values


Factor: TypeAlias = NumericFactor | CategoricalFactor


def _level_name(level: Any) -> Any:
    """A missing value turns a column of whole numbers into floats; that should not rename them."""
    if isinstance(level, tuple):
        return ", ".join(str(_level_name(part)) for part in level)
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _combined(expressions: tuple[Bound, ...], frame: Frame, scope: Mapping[str, Any]) -> Labels:
    grouping = group_rows(expressions, frame, scope)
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
    names = getattr(getattr(values, "__formulaic_metadata__", None), "column_names", None)
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, np.ndarray) and values.ndim == 2:
        values = dict(zip(names or range(values.shape[1]), values.T, strict=True))
    columns = values.items() if isinstance(values, dict | pd.DataFrame) else [(None, values)]
    parts: dict[Hashable, Part] = {}
    for name, column in columns:
        if not str(name).startswith("__"):
            array = numbers(normalised(expression.one_column(column, frame)), expression.text)
            frame.require_finite(expression.text, array)
            parts[name] = array, None
    return parts


def learn_strata(
    text: str, expressions: tuple[Bound, ...], frame: Frame, scope: Mapping[str, Any]
) -> tuple[Factor, Values]:
    found = _combined(expressions, frame, scope)
    return CategoricalFactor(text, expressions, found.levels), found.codes


def learn_factor(
    expression: Bound, frame: Frame, scope: Mapping[str, Any]
) -> tuple[Factor, Values]:
    """Decides what kind of factor an expression is, from its values on the rows being fitted."""
    if expression.is_array_of(frame):
        return NumericFactor(expression), {None: column_part(expression.columns[0], frame)}
    state: dict[str, Any] = {}
    values = expression.evaluate(frame, scope, state)
    if (column := _column_of_labels(expression, values, frame)) is not None:
        found = labels_of(expression, frame, scope, values)
        if not _is_declared(values, column) and looks_numeric(found.levels):
            raise text_error(
                column, expression.text, f". For categories, write C({expression.text})"
            )
        contrasts = _contrasts(values, found.levels, expression.text)
        factor = CategoricalFactor(expression.text, (expression,), found.levels, contrasts, state)
        return factor, found.codes
    parts = _numeric_parts(expression, values, frame)
    metadata = getattr(values, "__formulaic_metadata__", None)
    spare = metadata.drop_field if metadata and metadata.spans_intercept else None
    return NumericFactor(expression, tuple(parts), spare if spare in parts else None, state), parts


def levels_in(expression: Bound, frame: Frame, scope: Mapping[str, Any]) -> Labels | None:
    """Checks a factor as far as some of the rows allow. None if it is numeric."""
    if expression.is_array_of(frame):
        column_part(expression.columns[0], frame)
        return None
    values = expression.evaluate(frame, scope)
    if _column_of_labels(expression, values, frame) is not None:
        return labels_of(expression, frame, scope, values)
    _numeric_parts(expression, values, frame)
    return None


def _column_of_labels(expression: Bound, values: Any, frame: Frame) -> pd.Series | None:
    plain = getattr(values, "__wrapped__", values)
    if isinstance(plain, dict | pd.DataFrame) or getattr(plain, "ndim", 1) == 2:
        return None
    column = normalised(expression.one_column(values, frame))
    if _is_declared(values, column) or not (holds_numbers(column) or column.dtype.kind in "Mc"):
        return column
    return None


def _is_declared(values: Any, column: pd.Series) -> bool:
    return isinstance(values, Categories) or isinstance(column.dtype, pd.CategoricalDtype)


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
