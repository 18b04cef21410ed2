"""The path of a penalised fit, and the calibration and discrimination of risks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._types import Floats
from . import canvas
from .legend import add_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond the named ones, so many coefficients are drawn in grey.
_MOST_LINES = 2000


def _guide(ax: "Axes", x: Any, y: Any, **style: Any) -> None:
    ax.plot(x, y, color=canvas.ink(), linewidth=0.8, alpha=0.6, **style)


def _mark(ax: "Axes", alpha: float, linestyle: str) -> None:
    if alpha > 0:
        ax.axvline(alpha, color=canvas.ink(), linewidth=0.8, linestyle=linestyle)


def _by_penalty(ax: Any, title: str) -> "Axes":
    (axes,) = canvas.panel_axes(ax, 1)
    axes.set_xscale("log", nonpositive="mask")
    canvas.name_axes(axes, "Penalty, alpha", title)
    return axes


def _with_legend(axes: "Axes", is_own: bool) -> "Axes":
    add_legend(axes, axes.xaxis.label.get_fontproperties().get_size_in_points(), is_own)
    return axes


def plot_path(path: pd.DataFrame, alpha: float, ax: Any) -> "Axes":
    axes, values, alphas = _by_penalty(ax, "Coefficient"), path.to_numpy(), path.index.to_numpy()
    used = np.flatnonzero(values.any(axis=0))
    used = used[np.lexsort((-np.abs(values[-1, used]), (values[:, used] != 0).argmax(axis=0)))]
    named, rest = np.split(used, [len(canvas.COLOURS) - 1])
    marker = "o" if np.count_nonzero(alphas) == 1 else ""
    if len(rest):
        axes.plot(alphas, values[:, rest[:_MOST_LINES]], color="0.7", linewidth=0.5, marker=marker)
    for j in named:
        canvas.label(
            canvas.draw_line(axes, alphas, values[:, j], marker=marker), str(path.columns[j])
        )
    _mark(axes, alpha, "--")
    return _with_legend(axes, ax is None) if len(named) else axes


def plot_cv(table: pd.DataFrame, best: float, simplest: float, ax: Any) -> "Axes":
    axes = _by_penalty(ax, "Cross-validated deviance for each event")
    line = canvas.draw_line(axes, table.alpha, table.deviance, marker="o", markersize=3)
    ends = table.deviance - table.std_error, table.deviance + table.std_error
    axes.fill_between(table.alpha, *ends, color=line.get_color(), alpha=0.2, linewidth=0)
    _mark(axes, best, "--")
    _mark(axes, simplest, ":")
    return axes


def plot_calibration(table: pd.DataFrame, time: str, ax: Any) -> "Axes":
    (axes,), models = canvas.panel_axes(ax, 1), table.groupby("model", sort=False)
    _guide(
        axes,
        *[[0, np.nanmax(table[["predicted", "upper", "observed"]].to_numpy())]] * 2,
        linestyle="--",
    )
    for name, own in models:
        line = canvas.draw_line(axes, own.predicted, own.observed, marker="o", markersize=4)
        axes.vlines(own.predicted, own.lower, own.upper, color=line.get_color(), linewidth=0.8)
        canvas.label(line, str(name))
    canvas.name_axes(axes, f"Predicted risk by time {time}", "Observed risk")
    return _with_legend(axes, ax is None) if len(models) > 1 else axes


def plot_roc(curves: Mapping[Any, tuple[Floats, Floats]], time: str, ax: Any) -> "Axes":
    (axes,) = canvas.panel_axes(ax, 1)
    _guide(axes, [0, 1], [0, 1], linestyle="--")
    for name, (false, true) in curves.items():
        area = np.diff(false) @ (true[1:] + true[:-1]) / 2
        # Points closer than this cannot be told apart.
        apart = np.diff(np.floor(2000 * (false + true))) > 0
        shown = np.append(True, apart) | np.append(apart, True)
        line = canvas.draw_line(axes, false[shown], true[shown])
        canvas.label(line, f"{name}, " * (len(curves) > 1) + f"AUC {area:.2f}")
    canvas.name_axes(axes, "1 - specificity", f"Sensitivity at time {time}")
    return _with_legend(axes, ax is None)
