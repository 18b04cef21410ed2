"""Functions of time, as `tt()` and tests of proportional hazards use them."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import DataError, FormulaError, listing
from .._types import Floats
from .expression import Expression, functions
from .sample import Rows


def tt_parts(factor: Expression) -> tuple[Expression, str] | None:
    """The covariate and the code of the function, if the factor is a `tt()`."""
    call = factor.tree
    if not isinstance(call, ast.Call) or getattr(call.func, "id", None) != "tt":
        return None
    if len(call.args) != 2 or call.keywords:
        raise FormulaError(
            f"`{factor.text}`: tt() takes a covariate and a function, as in tt(age, log)."
        )
    return Expression.of(call.args[0]), ast.unparse(call.args[1])


def time_function(code: str, scope: Mapping[str, Any]) -> Callable[[Any], Any]:
    try:
        function = eval(code, {**functions(), "identity": np.positive, **scope})
    except Exception as error:
        raise FormulaError(f"Cannot evaluate `{code}` in tt(): {error}.") from error
    if not callable(function):
        raise FormulaError(
            f"`{code}` in tt() must be a function of time, such as log or lambda t: t > 365."
        )
    return function  # type: ignore[no-any-return]


def at_event_times(function: Callable[[Any], Any], name: str, rows: Rows) -> Floats:
    """The function at each of `rows.times` that has an event, and zero at the others."""
    ticks = np.flatnonzero(np.bincount(rows.exit[rows.event]))
    times, values = rows.times[ticks], np.zeros(len(rows.times))
    with np.errstate(all="ignore"):
        try:
            values[ticks] = function(times.copy())
        except Exception:
            # Perhaps it takes one number at a time, as math.log does.
            try:
                values[ticks] = [function(time) for time in times.tolist()]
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
