"""Python expressions of columns, as they stand in a formula."""

import ast
import builtins
import copy
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, final

import numpy as np
import pandas as pd

from .._errors import DataError, FormulaError, listing, show
from .columns import doubts_about, holds_numbers, looks_numeric, numbers, text_error
from .frame import Frame
from .table import Table

# Strings come first, so that a backtick inside one is left alone.
QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_ESCAPE = "_riskset_"


@dataclass(frozen=True)
class Categories:
    """What `C()` returns: values marked as categorical, and how to code them."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    ref: Any = None


def _categories(
    values: Any, contrasts: Any = None, *, levels: Any = None, ref: Any = None
) -> Categories:
    return Categories(values, contrasts, levels, ref)


@cache
def functions() -> dict[str, Any]:
    """The names that need no prefix in a formula."""
    from formulaic.transforms import TRANSFORMS

    known = {name: value for name, value in TRANSFORMS.items() if name not in ("hashed", "Q")}
    return known | {"C": _categories, "factor": _categories, "sqrt": np.sqrt, "pd": pd}


def escaped(name: str) -> str:
    """Any column name as a Python identifier."""
    return _ESCAPE + name.encode().hex()


def unescaped(identifier: str) -> str:
    hidden = identifier.removeprefix(_ESCAPE)
    return identifier if hidden == identifier else bytes.fromhex(hidden).decode()


def parse(text: str) -> ast.expr:
    code = QUOTED.sub(lambda found: found[1] or f" {escaped(found[2])} ", text)
    try:
        return ast.parse(f"({code.strip()})", mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise FormulaError(
            f"Cannot read `{text.strip()}` in the formula: {getattr(error, 'msg', error)}. Put "
            "backticks around a column name that has spaces or is a Python keyword."
        ) from None


def unparse(node: ast.AST) -> str:
    return re.sub(
        _ESCAPE + "[0-9a-f]*", lambda found: f"`{unescaped(found[0])}`", ast.unparse(node)
    )


def _dotted(node: ast.AST) -> str | None:
    """The name that a node spells, such as `ph.ecog`, if it spells one."""
    if isinstance(node, ast.Name):
        return unescaped(node.id)
    if isinstance(node, ast.Attribute) and (owner := _dotted(node.value)) is not None:
        return f"{owner}.{node.attr}"
    if isinstance(node, ast.Call) and _dotted(node.func) == "Q" and len(node.args) == 1:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return None


@final
@dataclass(frozen=True)
class Expression:
    """One column or one piece of code. Which of its names are columns depends on the table."""

    text: str
    # None for a bare column.
    tree: ast.expr | None = field(default=None, compare=False)
    column: Hashable = None

    @staticmethod
    def named(column: Hashable) -> "Expression":
        return Expression(str(column), column=column)

    @staticmethod
    def of(node: ast.expr) -> "Expression":
        if not isinstance(node, ast.Attribute) and (name := _dotted(node)) is not None:
            return Expression.named(name)
        return Expression(unparse(node), node)

    def names(self) -> set[str]:
        nodes = ast.walk(self.tree) if self.tree else ()
        return {node.id for node in nodes if isinstance(node, ast.Name)}

    @cached_property
    def _bare(self) -> "Bound":
        return Bound(self.text, (self.column,))

    def bind(self, table: Table, scope: Mapping[str, Any]) -> "Bound":
        if self.tree is None:
            if self.column not in table:
                raise table.unknown(self.column)
            return self._bare
        binder = _Binder(table, scope, self.tree)
        tree = binder.visit(copy.deepcopy(self.tree))
        if not binder.columns:
            if isinstance(self.tree, ast.Attribute):
                raise table.unknown(self.text)
            raise FormulaError(f"`{self.text}` in the formula uses no column of the data.")
        return Bound(self.text, tuple(binder.columns), None if isinstance(tree, ast.Name) else tree)


class _Binder(ast.NodeTransformer):
    """Replaces each column by its escaped name, and checks that every other name is known."""

    def __init__(self, table: Table, scope: Mapping[str, Any], tree: ast.expr) -> None:
        self.table, self.scope = table, scope
        self.columns: dict[str, None] = {}
        self.local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }

    def _is_known(self, name: str) -> bool:
        return name in self.scope or name in functions() or hasattr(builtins, name)

    def visit(self, node: ast.AST) -> Any:
        name = _dotted(node)
        if name is not None and name.partition(".")[0] in self.local:
            return node
        if name is not None and name in self.table:
            self.columns[name] = None
            return ast.Name(escaped(name), ast.Load())
        if name is not None:
            owners = {name.rsplit(".", depth)[0] for depth in range(name.count(".") + 1)}
            if not any(owner in self.table or self._is_known(owner) for owner in owners):
                raise self.table.unknown(name)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            # A function keeps its meaning even where a column has the same name.
            if not (self._is_known(node.func.id) or node.func.id in self.local):
                raise FormulaError(
                    f"The formula calls `{node.func.id}`, which is not defined. Define or import "
                    "it before making the model, or use NumPy's functions through `np`."
                )
            node.args = [self.visit(argument) for argument in node.args]
            node.keywords = [self.visit(keyword) for keyword in node.keywords]
            return node
        return self.generic_visit(node)


@final
@dataclass(frozen=True)
class Bound:
    """An expression whose columns are known."""

    text: str
    columns: tuple[Hashable, ...]
    # None for a bare column.
    tree: ast.expr | None = field(default=None, compare=False)

    def is_array_of(self, frame: Frame) -> bool:
        """Whether it is a bare column that Rust can read in place."""
        return self.tree is None and self.columns[0] in frame.arrays

    def evaluate(
        self, frame: Frame, scope: Mapping[str, Any], state: dict[str, Any] | None = None
    ) -> Any:
        """`state` is where splines and the like keep their knots between calls."""
        if self.tree is None:
            return frame[self.columns[0]]
        from formulaic.utils.stateful_transforms import stateful_eval

        columns = {name: frame[name].reset_index(drop=True) for name in self.columns}
        self._check_comparisons(frame, columns)
        names = {**functions(), **scope, **dict(self._operands(columns))}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                return stateful_eval(ast.unparse(self.tree), names, None, state, None)
        except Exception as error:
            raise self._explained(error, columns) from error

    def series(self, frame: Frame, scope: Mapping[str, Any]) -> pd.Series:
        return self.one_column(self.evaluate(frame, scope), frame)

    def one_column(self, values: Any, frame: Frame) -> pd.Series:
        if self.tree is None:
            return frame[self.columns[0]] if values is None else values
        values = values.values if isinstance(values, Categories) else values
        values = getattr(values, "__wrapped__", values)
        if isinstance(values, dict) or np.shape(values) != (len(frame),):
            raise FormulaError(f"`{self.text}` in the formula must give one value for each row.")
        return pd.Series(values, copy=False)

    def _nodes(self) -> Iterator[ast.AST]:
        return ast.walk(self.tree) if self.tree else iter(())

    def _operands(self, columns: Mapping[Hashable, pd.Series]) -> Iterator[tuple[str, pd.Series]]:
        """Numbers become float64, so that narrow and unsigned types cannot wrap around."""
        nodes = list(self._nodes())
        logical = any(isinstance(node, ast.BitAnd | ast.BitOr | ast.Invert) for node in nodes)
        dated = any(column.dtype.kind == "M" for column in columns.values()) or any(
            isinstance(node, ast.Attribute)
            and node.attr.lower() in ("dt", "timedelta", "timedelta64")
            for node in nodes
        )
        labelled = {
            _dotted(node.args[0])
            for node in nodes
            if isinstance(node, ast.Call) and node.args and _dotted(node.func) in ("C", "factor")
        }
        for name, column in columns.items():
            kind = column.dtype.kind
            as_given = name in labelled or (kind == "b" and logical) or (kind == "m" and dated)
            if not as_given and holds_numbers(column):
                column = pd.Series(numbers(column, str(name)).astype(np.float64))
            yield escaped(str(name)), column

    def _check_comparisons(self, frame: Frame, columns: Mapping[Hashable, pd.Series]) -> None:
        """`status != 0` is true of every row if `status` is text, and Python would not object."""
        for node in self._nodes():
            if not isinstance(node, ast.Compare):
                continue
            sides = [node.left, *node.comparators]
            constants = [side.value for side in sides if isinstance(side, ast.Constant)]
            for name in filter(columns.__contains__, map(_dotted, sides)):
                if constants and columns[name].dtype.kind not in "mM":
                    self._check_comparison(frame, str(name), columns[name], constants[0])

    def _check_comparison(self, frame: Frame, name: str, column: pd.Series, constant: Any) -> None:
        if holds_numbers(column):
            if isinstance(constant, str):
                raise DataError(
                    f"`{self.text}` compares the numbers in `{name}` with text. Leave out the quotes."
                )
        elif not isinstance(constant, str):
            raise text_error(column, name, ", or compare it with text in quotes")
        else:
            levels = pd.Index(column.unique())
            frame.doubts += doubts_about(levels, name)
            nearly = [
                level for level in levels if str(level).strip().lower() == constant.strip().lower()
            ]
            if nearly and constant not in nearly:
                frame.doubts.append(
                    f"`{name}` is never {show(constant)}, but it does have {listing(nearly)}. "
                    f"Check the spelling in `{self.text}`."
                )

    def _explained(self, error: Exception, columns: Mapping[Hashable, pd.Series]) -> ValueError:
        for name, column in columns.items():
            is_text = column.dtype.kind != "M" and not holds_numbers(column)
            if is_text and looks_numeric(pd.Index(column.unique())):
                return text_error(column, str(name))
        hint = ""
        if any(isinstance(node, ast.BitXor) for node in self._nodes()):
            hint = " A power is written with **."
        elif any(
            isinstance(node, ast.BoolOp | ast.BitAnd | ast.BitOr | ast.In) for node in self._nodes()
        ):
            hint = " Combine conditions as (a == 1) | (a == 2), or use a.isin([1, 2])."
        return FormulaError(f"Cannot evaluate `{self.text}`: {str(error).rstrip('.')}.{hint}")
