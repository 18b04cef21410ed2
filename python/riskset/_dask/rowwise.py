"""A formula is evaluated one partition at a time, so each row's value must depend on that row alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.expression import Bound, Categories
from .._data.frame import Frame
from .._data.table import Table
from .._errors import DataError, FormulaError
from .._types import Array


def require_rowwise(
    expression: Bound, partition: pd.DataFrame, frame: Frame, scope: Mapping[str, Any]
) -> None:
    """Tries some rows on their own, which catches `x - x.mean()` as well as splines."""
    if expression.tree is None or len(frame) < 2:
        return
    together = _columns(expression, frame, scope)
    inputs = [frame.array(name) for name in expression.columns if name in frame.arrays]
    tried = {0, len(frame) // 2, len(frame) - 1}
    for values in [*together[:2], *inputs]:
        ranked = values if values.dtype.kind in "biuf" else pd.factorize(values)[0]
        tried |= {int(ranked.argmin()), int(ranked.argmax())}
    for row in tried:
        table = Table(partition.iloc[[row if frame.kept is None else frame.kept[row]]])
        try:
            alone = _columns(expression, Frame(table, expression.columns), scope)
        except (DataError, FormulaError):
            alone = []
        if len(alone) != len(together) or not all(
            _same(own[0], whole[row]) for own, whole in zip(alone, together, strict=True)
        ):
            raise FormulaError(
                f"`{expression.text}` is stateful: a row's value depends on the other rows, so it would "
                "differ between the partitions of a Dask DataFrame. Write its constants out, such as a "
                "mean, cut points, or a spline's knots and bounds, or make it a column first."
            )


def _columns(expression: Bound, frame: Frame, scope: Mapping[str, Any]) -> list[Array]:
    values = expression.evaluate(frame, scope, {})
    values = values.values if isinstance(values, Categories) else values
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict | pd.DataFrame):
        return [np.asarray(v) for name, v in values.items() if not str(name).startswith("__")]
    if np.ndim(values) == 2:
        return list(np.asarray(values).T)
    return [expression.one_column(values, frame).to_numpy()]


def _same(a: Any, b: Any) -> bool:
    if pd.isna(a) or pd.isna(b):
        return bool(pd.isna(a) and pd.isna(b))
    if isinstance(a, float | np.floating) and isinstance(b, float | np.floating):
        # Vector and scalar code may round differently.
        return bool(np.isclose(a, b, rtol=1e-12, atol=0))
    return bool(a == b)
