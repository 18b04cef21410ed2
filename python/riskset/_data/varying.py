"""Functions of time, as `tt()` and tests of proportional hazards use them."""

import ast
import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import DataError, FormulaError, listing
from .._types import Floats
from .evaluation import constant
from .expression import Bound, Expression
from .frame import Frame
from .operators import number, run
from .sample import Rows
from .scope import Scope
from .steps import Constant, Node, Step, build, columns_in
from .syntax import called, unparse
from .table import Table

# In Royston and Parmar's model, the name of the one function of time.
SPLINE = "spline"


def tt_parts(factor: Expression) -> tuple[Expression, ast.expr] | None:
    """The covariate and the function, if the factor is a `tt()`."""
    call = factor.tree
    if not isinstance(call, ast.Call) or called(call) != "tt":
        return None
    if len(call.args) != 2 or call.keywords:
        raise FormulaError(
            f"`{factor.text}`: tt() takes a covariate and a function, as in tt(age, log)."
        )
    return Expression.of(call.args[0]), call.args[1]


def bind_function(tree: ast.expr, table: Table, scope: Scope) -> Bound:
    if unparse(tree) == SPLINE and SPLINE not in scope:
        raise FormulaError(
            'tt(x, spline) is for ParametricPH(formula, "spline"). Here, give a function such as log.'
        )
    root = build(tree, table, scope, is_function=True)
    return Bound(unparse(tree), columns_in(root), root)


def time_function(function: Bound, frame: Frame) -> Constant:
    """It may use a summary of a column, such as the median time."""
    found = constant(function, frame)
    if found is None or not callable(found.value) or arguments_of(found.value) > 2:
        raise FormulaError(
            f"`{function.text}` in tt() must be a function of time, such as log or lambda t: t > 365, "
            "or of the covariate and time, such as lambda x, t: t > x."
            + (found is None)
            * f" Here `{next(iter(function.columns), '')}` is a column."
        )
    return found


def arguments_of(function: Callable[..., Any]) -> int:
    """Those that it requires."""
    if isinstance(function, np.ufunc):
        return function.nin
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(
        own.default is own.empty and own.kind <= own.POSITIONAL_OR_KEYWORD for own in parameters
    )


def joint_function(function: Bound, frame: Frame) -> Bound:
    """New rows need it again, so it stays an expression, with any summaries worked out."""

    def settled(node: Node) -> Node:
        found = constant(Bound(function.text, columns_in(node), node), frame)
        if found is None:
            raise FormulaError(
                f"`{function.text}` in tt() may use only its arguments and fixed numbers. Here "
                f"`{columns_in(node)[0]}` is a column."
            )
        if isinstance(node, Step) and callable(found.value):
            return replace(node, operands=tuple(map(settled, node.operands)))
        return found

    if re.match(r"lambda (t|time),", function.text):
        frame.doubts.append(
            f"The first argument of `{function.text}` gets the covariate, and the second the time. "
            "Write it as lambda x, t."
        )
    assert function.root is not None
    return Bound(function.text, (), settled(function.root), is_learnt=True)


def function_of(function: Bound) -> Any:
    def value(node: Any) -> Any:
        return (
            run(node.code, [*map(value, node.operands)]) if isinstance(node, Step) else node.value
        )

    return value(function.root)


def values_of(function: Callable[..., Any], name: str, *arguments: Floats) -> Floats:
    values = np.empty(len(arguments[0]))
    with np.errstate(all="ignore"):
        try:
            values[:] = number(function(*(own.copy() for own in arguments)))
        except FormulaError:
            raise
        except Exception:
            # Perhaps it takes one number at a time, as math.log does.
            try:
                each = zip(*(own.tolist() for own in arguments), strict=True)
                values[:] = [number(function(*own)) for own in each]
            except Exception as error:
                raise FormulaError(
                    f"Cannot evaluate `{name}` at the event times: {str(error).rstrip('.')}. It must "
                    "give one number for each."
                ) from error
    return values


def at_event_times(function: Callable[[Any], Any], name: str, rows: Rows) -> Floats:
    """The function at each of `rows.times` that has an event, and zero at the others."""
    ticks = np.flatnonzero(np.bincount(rows.exit[rows.event]))
    times, values = rows.times[ticks], np.zeros(len(rows.times))
    values[ticks] = values_of(function, name, times)
    if not (finite := np.isfinite(values[ticks])).all():
        raise DataError(
            f"`{name}` is not finite at the event times {listing(times[~finite])}. Choose another "
            "function of time, such as np.log1p."
        )
    return values
