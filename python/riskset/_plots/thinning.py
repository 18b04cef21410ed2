"""Leaving out points that no print or screen could show, so that large data draw quickly."""

import numpy as np
import pandas as pd

from .._types import Array, Floats

# Up to this many points are all drawn. Beyond it, lines are right to one part in this of their range.
DETAIL = 4_000
_MARKER_CELLS = 400


def _cells(values: Floats, count: int) -> Array:
    finite = np.isfinite(values)
    low, high = values.min(initial=np.inf, where=finite), values.max(initial=-np.inf, where=finite)
    scaled = (values - low) * (count / (high - low)) if high > low else 0 * values
    return np.where(finite, scaled, -1).astype(np.int64)


def visible_steps(*coordinates: Floats) -> Array:
    """The ends of a line, and the points on both sides of each visible move."""
    size = len(coordinates[0])
    if size <= DETAIL:
        return np.arange(size)
    moves = np.logical_or.reduce([np.diff(_cells(values, DETAIL)) != 0 for values in coordinates])
    return np.flatnonzero(np.append(True, moves) | np.append(moves, True))


def visible_points(x: Floats, y: Floats) -> Array:
    """One of the points in each cell of a fine grid, which keeps every outlier."""
    if len(x) <= DETAIL:
        return np.arange(len(x))
    cells = _cells(x, _MARKER_CELLS) * (_MARKER_CELLS + 2) + _cells(y, _MARKER_CELLS)
    return np.flatnonzero(~pd.Index(cells).duplicated())
