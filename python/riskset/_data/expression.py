"""Expressions of columns, as they stand in a formula and once a table has given their names meaning."""

import ast
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import final

from .._errors import FormulaError
from .scope import Scope
from .steps import Column, Kind, Node, Step, build, columns_in, required_columns
from .syntax import name_of, names_in, parse, unparse, written
from .table import Table


@final
@dataclass(frozen=True)
class Expression:
    """One column or one piece of code. Which of its names are columns depends on the table."""

    text: str
    # None for a bare column.
    tree: ast.expr | None = field(default=None, compare=False)
    # With a `tree`, the column that is meant instead if the table has it.
    column: Hashable = None

    @staticmethod
    def named(column: Hashable) -> "Expression":
        return Expression(str(column), column=column)

    @staticmethod
    def of(node: ast.expr) -> "Expression":
        if not isinstance(node, ast.Attribute) and (name := name_of(node)) is not None:
            return Expression.named(name)
        return Expression(unparse(node), node)

    @staticmethod
    def of_keyword(given: Hashable) -> "Expression":
        """A column's name, or else code."""
        try:
            parsed = Expression.of(parse(given)) if isinstance(given, str) else None
        except FormulaError:
            parsed = None
        if parsed is None or parsed.column == given:
            return Expression.named(given)
        return Expression(parsed.text, parsed.tree or parse(str(given)), given)

    def names(self) -> set[str]:
        return set(names_in(self.tree)) if self.tree else set()

    def as_term(self) -> str:
        """As the right side of a formula spells it."""
        if self.tree is None:
            return written(self.column)
        return self.text if isinstance(self.tree, ast.Call) else f"{{{self.text}}}"

    def bind(self, table: Table, scope: Scope) -> "Bound":
        if self.tree is None and self.column in table:
            # Not a cached_property, whose lock would be most of the time for a very wide table.
            known: dict[str, Bound] = vars(self)
            return known.get("bare") or known.setdefault("bare", Bound(self.text, (self.column,)))
        if self.column is not None and (column := table.find(self.column)) is not None:
            return Bound(str(self.column), (column,))
        if self.tree is None:
            raise table.unknown(self.column)
        root = build(self.tree, table, scope)
        if not (columns := columns_in(root)):
            if isinstance(self.tree, ast.Attribute):
                raise table.unknown(self.text)
            raise FormulaError(f"`{self.text}` in the formula uses no column of the data.")
        is_bare = isinstance(root, Column) and name_of(self.tree) is not None
        return Bound(self.text, columns, None if is_bare else root)


@final
@dataclass(frozen=True)
class Bound:
    """An expression whose columns are known."""

    text: str
    columns: tuple[Hashable, ...]
    # None for a bare column.
    root: Node | None = field(default=None, compare=False)
    # Whether `root` holds what was learnt from the fitted rows, and whether it looked beyond each.
    is_learnt: bool = field(default=False, compare=False)
    looks_at_others: bool = field(default=False, compare=False)
    # Where a step's values are known for the fitted rows alone, the columns as they were written.
    unkept_columns: tuple[Hashable, ...] = field(default=(), compare=False)

    @property
    def required(self) -> tuple[Hashable, ...]:
        """The columns in which a missing value leaves a row out, whatever else it has."""
        return self.columns if self.root is None else required_columns(self.root)

    @property
    def labelled_column(self) -> Hashable:
        """The column, if the expression is that alone or C() of it. Otherwise None."""
        root = self.root
        if isinstance(root, Step) and root.kind is Kind.CATEGORIES:
            root = root.operands[1]
        return self.columns[0] if root is None or isinstance(root, Column) else None
