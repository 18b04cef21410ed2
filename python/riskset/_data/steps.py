"""An expression as a tree of operations, each of which knows how it treats the other rows."""

import ast
import copy
import enum
import pickle
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._errors import FormulaError
from .operators import (
    ALIASES,
    COMPARISONS,
    TESTS_OF_MISSING,
    library_name,
    placeholder,
    plain_constant,
)
from .scope import SPECIAL, Scope, categories, exp10, functions, identity, own_copy
from .syntax import from_r, name_of, root_of, unescaped, unparse
from .table import Table


class Kind(enum.Enum):
    # Each row's value comes from that row alone, and is missing if an operand is.
    ROWWISE = enum.auto()
    # The same, except that it deals with missing values itself.
    FILLING = enum.auto()
    CATEGORIES = enum.auto()
    # Anything else, until it has been tried on some rows.
    UNKNOWN = enum.auto()
    # It depends on the order of the rows, and sees them all.
    LAG = enum.auto()
    # These learn from the fitted rows, and keep what they learn in `state`.
    TRANSFORM = enum.auto()
    BINS = enum.auto()
    BY_GROUP = enum.auto()
    # It has values for the fitted rows alone.
    UNKEPT = enum.auto()


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_FILLING = _words(
    "fillna combine_first where mask select isfinite nan_to_num fmin fmax replace nanmin nanmax "
    "nansum nanmean"
).union(TESTS_OF_MISSING)
_LAGS = _words(
    "shift lag diff pct_change cumsum cumprod cummax cummin cumcount ffill bfill interpolate roll "
    "rolling expanding ewm duplicated"
)
_ROWWISE = _words("abs astype between clip isin round logical_not days total_seconds year month")
# What stands between a column and the operation on it.
_ACCESSORS = _words("dt str cat iloc loc iat at")
_GROUPERS = _words("groupby rolling expanding ewm")
_GROUP_SUMMARIES = _words("mean median min max sum std var count size nunique quantile")
_LOGICAL = ("BitAnd", "BitOr", "BitXor")


@dataclass(frozen=True, eq=False)
class Column:
    text: str
    name: Hashable
    # Whether it is wanted as labels, rather than as float64 where it holds numbers.
    as_given: bool = False
    # The categories, or the kind of dates, that it had in the fit. False for anything else.
    dtype: Any = None
    # Whether whole numbers stay integers, lest they become the text "101.0".
    keeps_integers: bool = False


@dataclass(frozen=True, eq=False)
class Constant:
    text: str
    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle refuses modules, lambdas and the functions of a notebook.
        import cloudpickle

        # Some of formulaic's splines can be pickled only by name.
        for name, function in functions().items():
            if function is self.value:
                return _built_in, (self.text, name)
        return _loaded, (self.text, cloudpickle.dumps(self.value))


def _built_in(text: str, name: str) -> Constant:
    return Constant(text, functions()[name])


def _loaded(text: str, value: bytes) -> Constant:
    return Constant(text, pickle.loads(value))


@dataclass(frozen=True, eq=False)
class Step:
    text: str
    # Python code, with a `placeholder` for each operand. A function that it calls is the first.
    code: str
    operands: tuple["Node", ...]
    kind: Kind
    # The operator, or the method or library function.
    name: str = ""
    state: Any = None
    dtype: Any = None


Node: TypeAlias = Column | Constant | Step


def walk(node: Node) -> Iterator[Node]:
    yield node
    for operand in node.operands if isinstance(node, Step) else ():
        yield from walk(operand)


def columns_in(node: Node) -> tuple[Hashable, ...]:
    return tuple(dict.fromkeys(own.name for own in walk(node) if isinstance(own, Column)))


def required_columns(node: Node) -> tuple[Hashable, ...]:
    """Those in which a missing value is sure to leave the expression without one."""
    if isinstance(node, Column):
        return (node.name,)
    if isinstance(node, Constant) or node.kind in (Kind.FILLING, Kind.LAG):
        return ()
    return tuple(dict.fromkeys(name for own in node.operands for name in required_columns(own)))


def build(tree: ast.expr, table: Table, scope: Scope, is_function: bool = False) -> Node:
    builder = _Builder(table, scope, tree)
    tree = _Unchained().visit(copy.deepcopy(tree))
    root = builder.function(tree) if is_function else builder.node(tree)
    if scope.vet is not None:
        scope.vet(root)
    tested = {
        name
        for own in walk(root)
        if isinstance(own, Step) and own.name in TESTS_OF_MISSING
        for name in columns_in(own)
    }
    return _with_guards(root, tested) if tested else root


def _with_guards(node: Node, tested: set[Hashable]) -> Node:
    """In `x.notna() & (x > 0)` the first part settles the rows where the second has no value."""
    if not isinstance(node, Step):
        return node
    is_logical = ALIASES.get(node.name, node.name) in _LOGICAL
    is_guarded = is_logical and not tested.isdisjoint(columns_in(node))
    operands = tuple(_with_guards(operand, tested) for operand in node.operands)
    return replace(node, operands=operands, kind=Kind.FILLING if is_guarded else node.kind)


def _with_integers(node: Node) -> Node:
    if isinstance(node, Step) and node.name in ("Add", "Sub", "FloorDiv", "Mod"):
        return replace(node, operands=tuple(map(_with_integers, node.operands)))
    return replace(node, keeps_integers=True) if isinstance(node, Column) else node


class _Unchained(ast.NodeTransformer):
    """`a < x < b` is two comparisons."""

    def visit_Compare(self, node: ast.Compare) -> Any:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        whole: ast.expr = ast.Compare(sides[0], node.ops[:1], sides[1:2])
        for k, symbol in enumerate(node.ops[1:], 1):
            part = ast.Compare(copy.deepcopy(sides[k]), [symbol], [sides[k + 1]])
            whole = ast.BinOp(whole, ast.BitAnd(), part)
        return whole


def _own_names(node: ast.AST) -> set[str]:
    """The arguments of a lambda, or the variables of a comprehension."""
    if isinstance(node, ast.Lambda):
        return {own.arg for own in ast.walk(node.args) if isinstance(own, ast.arg)}
    targets = [part.target for part in getattr(node, "generators", ())]
    return {own.id for target in targets for own in ast.walk(target) if isinstance(own, ast.Name)}


def _free_names(node: ast.AST) -> set[str]:
    if isinstance(node, ast.Name):
        return {node.id}
    return set().union(*map(_free_names, ast.iter_child_nodes(node))) - _own_names(node)


def _is_link(node: ast.AST) -> bool:
    """Whether it is no value of its own, but a way to an operation: `x.dt` or `x.groupby(k)`."""
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Attribute) and node.func.attr in _GROUPERS
    return isinstance(node, ast.Attribute) and node.attr in _ACCESSORS


def _chain(node: ast.AST) -> list[str]:
    """The attributes and methods of one operation, from the last back."""
    node = node.func if isinstance(node, ast.Call) else node
    if not isinstance(node, ast.Attribute):
        return []
    return [node.attr, *(_chain(node.value) if _is_link(node.value) else ())]


class _Builder:
    def __init__(self, table: Table, scope: Scope, whole: ast.expr) -> None:
        self.table, self.scope, self.whole = table, scope, whole

    def node(self, tree: ast.expr) -> Node:
        if isinstance(tree, ast.Constant):
            return Constant(unparse(tree), plain_constant(tree.value))
        return self._named(tree) or self._step(tree)

    def function(self, tree: ast.expr) -> Node:
        if not isinstance(tree, ast.Name):
            return self.node(tree)
        name = unescaped(tree.id)
        if name in SPECIAL:
            raise FormulaError(
                f"`{unparse(self.whole)}`: "
                + (
                    "const() is for AalenAdditive alone, outside any other call. Name "
                    "your own function otherwise."
                    if name == "const"
                    else f"{name}() must be a term of its own, outside any other call."
                )
            )
        for meaning in self.scope.meanings(name, is_called=True):
            return Constant(name, meaning)
        hint = from_r(f"{name}(") or (
            "Define or import it before making the model, or use NumPy's functions through `np`."
        )
        raise FormulaError(f"The formula calls `{name}`, which is not defined. {hint}")

    def _named(self, tree: ast.expr) -> Node | None:
        """A column, a variable, or something in a module. None for any other attribute."""
        if (name := name_of(tree)) is None:
            return None
        if (column := self.table.find(name)) is not None:
            return Column(str(name), column)
        if isinstance(tree, ast.Attribute):
            owner = self._owner(tree)
            if isinstance(owner, Constant) and isinstance(owner.value, ModuleType):
                if not hasattr(owner.value, tree.attr):
                    raise FormulaError(f"`{owner.text}` has no `{tree.attr}`. Check the spelling.")
                return Constant(str(name), getattr(owner.value, tree.attr))
            return None
        for meaning in self.scope.meanings(str(name)) if isinstance(tree, ast.Name) else ():
            return Constant(str(name), plain_constant(own_copy(meaning)))
        raise self._unknown(name)

    def _owner(self, tree: ast.Attribute) -> Node | None:
        """The first meaning that has the attribute, so that a column `pd` does not hide `pd.cut`."""
        if not isinstance(tree.value, ast.Name):
            root = root_of(tree)
            names = [name_of(part) for part in ast.walk(tree.value)]
            is_known = not isinstance(root, ast.Name) or any(
                self.table.find(name) is not None or list(self.scope.meanings(str(name)))
                for name in filter(None, names)
            )
            if not is_known:
                raise self._unknown(name_of(tree))
            return self._named(tree.value)
        name = unescaped(tree.value.id)
        column = self.table.find(name)
        if column is None or not hasattr(pd.Series, tree.attr):
            for meaning in self.scope.meanings(name):
                if hasattr(meaning, tree.attr):
                    return Constant(name, plain_constant(own_copy(meaning)))
        if column is None or not (hasattr(pd.Series, tree.attr) or hasattr(np.ndarray, tree.attr)):
            is_method = hasattr(pd.Series, tree.attr)
            raise self._unknown(name if is_method else name_of(tree))
        return Column(name, column)

    def _unknown(self, name: Hashable) -> FormulaError:
        error, hint = self.table.unknown(name), from_r(unparse(self.whole))
        if self.scope.vet is not None:
            hint = "If it is a variable of yours, the file does not hold it: make a new model."
        return FormulaError(f"{error} {hint}") if hint else error

    def _step(self, tree: ast.expr) -> Node:
        text, chain = unparse(tree), _chain(tree)
        operands: list[Node] = []
        code = ast.unparse(self._hollowed(tree, operands, set()))
        function = None
        if isinstance(tree, ast.Call) and code.startswith(f"{placeholder(0)}("):
            function, chain = getattr(operands[0], "value", None), []
        if function is identity and len(tree.args) == 1 == len(operands) - 1:  # type: ignore[attr-defined]
            return operands[1]
        symbol = tree.ops[0] if isinstance(tree, ast.Compare) else getattr(tree, "op", None)
        name = type(symbol).__name__ if symbol else chain[0] if chain else library_name(function)
        kind = _kind(tree, name or "", function, chain, operands)
        if kind is Kind.CATEGORIES or isinstance(tree, ast.Subscript):
            labels = [own for own in operands[1:2] if isinstance(own, Column)]
            operands[1 : 1 + len(labels)] = [replace(own, as_given=True) for own in labels]
        if "cat" in chain and isinstance(operands[0], Column):
            operands[0] = replace(operands[0], as_given=True)
        is_users = function is not None and kind is Kind.UNKNOWN and not name
        if is_users or name in ("astype", "map", "apply"):
            operands = [_with_integers(own) for own in operands]
        return Step(text, code, tuple(operands), kind, name or "")

    def _hollowed(self, tree: ast.AST, operands: list[Node], local: set[str]) -> ast.AST:
        """One operation's code, with the values that it works on moved to `operands`."""
        local = local | _own_names(tree)

        def held(node: Node) -> ast.Name:
            operands.append(node)
            return ast.Name(placeholder(len(operands) - 1), ast.Load())

        def visit(child: Any, field: str) -> Any:
            if not isinstance(child, ast.AST):
                return child
            is_closed = isinstance(child, ast.expr) and local.isdisjoint(_free_names(child))
            if not is_closed or isinstance(child, _STRUCTURE) or isinstance(tree, ast.JoinedStr):
                return (
                    child if isinstance(child, ast.Name) else self._hollowed(child, operands, local)
                )
            assert isinstance(child, ast.expr)
            if field == "func":
                if not isinstance(child, ast.Attribute):
                    return held(self.function(child))
                owner = self._owner(child) if name_of(child) else None
                if isinstance(owner, Constant) and isinstance(owner.value, ModuleType):
                    return held(self.node(child))
                return self._hollowed(child, operands, local)
            if isinstance(tree, ast.Attribute) and isinstance(child, ast.Name):
                return held(self._owner(tree) or self.node(child))
            if _is_link(child) and self._named(child) is None:
                return self._hollowed(child, operands, local)
            node = self.node(child)
            # A list of columns is part of the operation that takes it.
            if isinstance(child, ast.List | ast.Tuple | ast.Dict) and columns_in(node):
                return self._hollowed(child, operands, local)
            return held(node)

        fields = {
            field: [visit(item, field) for item in value]
            if isinstance(value, list)
            else visit(value, field)
            for field, value in ast.iter_fields(tree)
        }
        return type(tree)(**fields)


_STRUCTURE = (ast.Lambda, ast.Starred, ast.Slice, ast.GeneratorExp, ast.FormattedValue)


def _kind(tree: ast.expr, name: str, function: Any, chain: list[str], operands: list[Node]) -> Kind:
    if function is categories:
        return Kind.CATEGORIES
    if getattr(function, "__is_stateful_transform__", False):
        return Kind.TRANSFORM
    if function is pd.cut or function is pd.qcut:
        return Kind.BINS
    if name == "transform" and "groupby" in chain:
        constants = (own.value for own in operands[1:] if isinstance(own, Constant))
        how = next((value for value in constants if isinstance(value, str)), "")
        if how in _LAGS or how in ("first", "last"):
            return Kind.LAG
        return Kind.BY_GROUP if how in _GROUP_SUMMARIES else Kind.UNKNOWN
    if not _LAGS.isdisjoint([name, *chain]):
        return Kind.LAG
    keywords = {keyword.arg for keyword in getattr(tree, "keywords", ())}
    if name == "fillna" and "method" in keywords:
        return Kind.LAG
    if "groupby" in chain:
        return Kind.UNKNOWN
    is_across = re.search(r"axis=(1|'columns')\)$", unparse(tree))
    if is_across and (name == "concat" or (name in ("min", "max") and chain)):
        return Kind.FILLING
    if (name in _FILLING and "str" not in chain) or keywords & {"na", "fill_value"}:
        is_summary = name.startswith("nan") and name != "nan_to_num" and "axis" not in keywords
        return Kind.UNKNOWN if is_summary else Kind.FILLING
    is_operator = isinstance(tree, ast.BinOp | ast.UnaryOp) or name in COMPARISONS
    is_plain = isinstance(function, np.ufunc) or function is exp10 or name in _ROWWISE
    is_plain &= name != "astype" or "categor" not in unparse(tree).lower()
    return Kind.ROWWISE if is_operator or is_plain or name in ALIASES else Kind.UNKNOWN
