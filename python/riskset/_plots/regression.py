"""Plots of a regression: its effects, its residuals, and its curves beside the observed ones."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.columns import Labels
from .._errors import quoted
from .._report.labels import group_labels
from .._types import Floats
from . import canvas, layout
from .curves import MAX_PANELS, Drawing, draw_trace
from .legend import add_legend
from .thinning import visible_points, visible_steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KNOTS, _GRID = 5, 200


def plot_effect(
    curves: Sequence[tuple[str, Sequence[Floats]]],
    reference: float,
    rug: Floats,
    titles: tuple[str, str],
    is_ratio: bool,
    ax: Any,
) -> "Axes":
    """Each curve has a label, and then the values of x, the estimates and their limits."""
    (panel,) = canvas.panel_axes(ax, 1)
    size, null = layout.fit_text(panel), float(is_ratio)
    if is_ratio:
        canvas.use_log(panel.yaxis)
    estimates = np.concatenate([[null], *(values[1] for _, values in curves)])
    # A limit that runs away where there are few rows must not flatten the curves.
    reach = (np.nanmin(estimates) / 8, np.nanmax(estimates) * 8) if is_ratio else (-np.inf, np.inf)
    for text, values in curves:
        x, estimate, lower, upper = np.array(values)[:, np.argsort(values[0])]
        canvas.label(line := canvas.draw_line(panel, x, estimate), text)
        before = panel.dataLim.frozen()
        panel.fill_between(x, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0)
        panel.dataLim.set(before)
        for limit in (lower, upper):
            panel.update_datalim(np.column_stack([x, limit.clip(*reach)]))
    panel.axhline(null, color=canvas.ink(), linewidth=0.7, linestyle=":")
    panel.plot([reference], [null], "o", color=canvas.ink(), markersize=0.4 * size)
    if len(rug := np.unique(rug[(x[0] <= rug) & (rug <= x[-1])])):
        rug = rug[visible_points(rug, 0 * rug)]
        style: dict[str, Any] = {
            "linestyle": "none",
            "marker": 2,
            "markersize": 0.6 * size,
            "alpha": 0.4,
        }
        panel.plot(
            rug,
            0 * rug,
            color=canvas.ink(),
            markeredgewidth=0.6,
            transform=panel.get_xaxis_transform(),
            **style,
        )
    panel.autoscale_view()
    canvas.name_axes(panel, *titles)
    add_legend(panel, size, ax is None)
    layout.make_room(panel)
    return panel


def _smooth(
    basis: Floats, grid: Floats, y: Floats, weight: Floats, freq: Any
) -> tuple[Floats, Floats]:
    """Weighted least squares, with errors that allow each point its own variance."""
    inverse = np.linalg.pinv(basis.T @ (weight[:, None] * basis))
    coef = inverse @ (basis.T @ (weight * y))
    scores = basis * (weight * (y - basis @ coef) / np.sqrt(freq))[:, None]
    loadings = grid @ inverse
    return grid @ coef, np.sqrt(np.abs((loadings @ (scores.T @ scores) * loadings).sum(axis=1)))


class Points(NamedTuple):
    """What residuals are drawn against, and how much each counts."""

    name: str
    x: Floats | Labels
    weight: Floats
    freq: Floats | float


def _scatter(ax: "Axes", points: Points, y: Floats, z: float) -> None:
    """With a natural spline through the residuals, or each level's mean."""
    from scipy.interpolate import CubicSpline

    _, x, weight, freq = points
    places = x.codes.astype(float) if isinstance(x, Labels) else x
    shown = visible_points(places, y)
    dots: dict[str, Any] = {"linestyle": "none", "marker": ".", "markersize": 6, "alpha": 0.4}
    ax.plot(places[shown], y[shown], color=canvas.ink(), markeredgewidth=0, **dots)
    if isinstance(x, Labels):
        grid = np.arange(len(x.levels), dtype=float)
        total = np.bincount(x.codes, weight)
        middle = np.bincount(x.codes, weight * y) / total
        error = np.sqrt(np.bincount(x.codes, (weight * (y - middle[x.codes])) ** 2 / freq)) / total
        colour = canvas.draw_line(ax, grid + 0.1, middle, linestyle="none", marker="s").get_color()
        ax.vlines(grid + 0.1, middle - z * error, middle + z * error, color=colour)
        (width, height), size = layout.room(ax), layout.fit_text(ax)
        each = (0.8 * width - 30) / len(grid) - size / 2
        words = (
            word for own in map(str, x.levels) for word in (own.split() if len(own) > 12 else [own])
        )
        is_crowded = any(layout.width_of(word, size) > each for word in words)
        names = [
            layout.wrapped(str(own), 0.4 * height if is_crowded else each, size) for own in x.levels
        ]
        ax.set_xticks(grid, names, parse_math=False, rotation=90 * is_crowded)
        ax.set_xlim(-0.5, len(grid) - 0.5)
        return
    count = min(_KNOTS, len(x) // 4)
    knots = np.unique(np.quantile(x, np.linspace(0, 1, count), method="nearest"))
    if len(knots) > 1:
        spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        grid = np.linspace(knots[0], knots[-1], _GRID)
        middle, error = _smooth(spline(x), spline(grid), y, weight, freq)
        colour = canvas.draw_line(ax, grid, middle, linewidth=2).get_color()
        ax.fill_between(
            grid, middle - z * error, middle + z * error, color=colour, alpha=0.25, lw=0
        )


def plot_residuals(
    residuals: pd.Series | pd.DataFrame,
    kind: str,
    points: Points,
    coef: pd.Series,
    z: float,
    ax: Any,
    terms: Any,
) -> Any:
    table = (
        _chosen(residuals, terms) if isinstance(residuals, pd.DataFrame) else residuals.to_frame("")
    )
    axes = canvas.panel_axes(ax, table.shape[1])
    is_effect = kind == "scaled-schoenfeld"
    for panel, (term, values) in zip(axes, table.items(), strict=True):
        layout.fit_text(panel)
        _scatter(panel, points, values.to_numpy(), z)
        level = {"scaled-schoenfeld": coef.get(term, 0), "cox-snell": None}.get(kind, 0)
        if level is not None:
            panel.axhline(level, color=canvas.ink(), linewidth=0.8, linestyle="--")
        wording = "Scaled Schoenfeld residual" if is_effect else f"{kind.title()} residual"
        canvas.name_axes(panel, points.name, wording, str(term))
        layout.make_room(panel)
    return canvas.as_result(axes, len(axes) > 1)


class Sums(NamedTuple):
    """Running sums of residuals, a row for each."""

    name: str
    x: Floats
    observed: Floats
    # With a last axis for the draws.
    simulated: Floats


def plot_sums(sums: Sums, p_values: pd.Series, ax: Any, terms: Any) -> Any:
    places = _chosen(pd.DataFrame([range(len(p_values))], columns=p_values.index), terms).iloc[0]
    axes = canvas.panel_axes(ax, len(places))
    for panel, (term, place) in zip(axes, places.items(), strict=True):
        layout.fit_text(panel)
        for own in sums.simulated[place].T:
            shown = visible_steps(sums.x, own)
            panel.step(
                sums.x[shown], own[shown], where="post", color=canvas.ink(), alpha=0.2, lw=0.6
            )
        shown = visible_steps(sums.x, own := sums.observed[place])
        canvas.draw_line(panel, sums.x[shown], own[shown], drawstyle="steps-post", linewidth=2)
        title = f"{term}: p = {p_values.iloc[place]:.2g}"
        canvas.name_axes(panel, sums.name, "Cumulative residual", title)
        layout.make_room(panel)
    return canvas.as_result(axes, len(axes) > 1)


def _chosen(residuals: pd.DataFrame, terms: Any) -> pd.DataFrame:
    known = residuals.dropna(axis=1, how="all")
    names = list(known) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not set(names) <= set(known) or not 0 < len(names) <= MAX_PANELS:
        raise ValueError(
            f"terms must be from 1 to {MAX_PANELS} of the coefficients {quoted(known)}."
        )
    return known[names]


def plot_observed_expected(
    observed: Drawing,
    times: Floats,
    expected: Floats,
    is_smooth: bool,
    ax: Any,
    style: Mapping[str, Any],
) -> "Axes":
    """`expected` has a row for each curve, at `times`."""
    (panel,) = canvas.panel_axes(ax, 1)
    texts, size = group_labels(observed.keys), layout.fit_text(panel)
    for trace, text, own in zip(observed.traces, texts, expected, strict=True):
        colour = draw_trace(panel, trace, text, False, False, style).get_color()
        seen = times <= trace.time[-1]
        drawstyle = "default" if is_smooth else "steps-post"
        x, y = np.append(trace.time[0], times[seen]), np.append(1, own[seen])
        panel.plot(x, y, color=colour, linestyle="--", linewidth=1.2, drawstyle=drawstyle)
    for text, linestyle in (("Kaplan-Meier", "-"), ("Model", "--")):
        canvas.label(panel.plot([], [], color=canvas.ink(), linestyle=linestyle, lw=1.2)[0], text)
    canvas.name_axes(panel, "Time", "Survival")
    add_legend(panel, size, ax is None)
    layout.make_room(panel)
    return panel
