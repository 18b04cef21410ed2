"""Functions of time, as `tt()` and tests of proportional hazards use them."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import DataError, FormulaError, listing
from .._types import Floats
from .evaluation import constant
from .expression import Bound, Expression
from .frame import Frame
from .operators import number
from .sample import Rows
from .scope import Scope
from .steps import Constant, build, columns_in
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
    if found is None or not callable(found.value):
        raise FormulaError(
            f"`{function.text}` in tt() must be a function of time alone, such as log or "
            "lambda t: t > 365."
            + (found is None)
            * f" Here `{next(iter(function.columns), '')}` is a column."
        )
    return found


def at_event_times(function: Callable[[Any], Any], name: str, rows: Rows) -> Floats:
    """The function at each of `rows.times` that has an event, and zero at the others."""
    ticks = np.flatnonzero(np.bincount(rows.exit[rows.event]))
    times, values = rows.times[ticks], np.zeros(len(rows.times))
    with np.errstate(all="ignore"):
        try:
            values[ticks] = number(function(times.copy()))
        except Exception:
            # Perhaps it takes one number at a time, as math.log does.
            try:
                values[ticks] = [number(function(time)) for time in times.tolist()]
            except Exception as error:
                raise FormulaError(
                    f"Cannot evaluate `{name}` at the event times: {error}."
                ) from error
    if not (finite := np.isfinite(values[ticks])).all():
        raise DataError(
            f"`{name}` is not finite at the event times {listing(times[~finite])}. Choose another "
            "function of time, such as np.log1p."
        )
    return values
