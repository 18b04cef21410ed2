"""Plots of a regression: its ratios, its residuals, and its curves beside the observed ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._curves.product_limit import ProductLimit
from .._data.columns import Labels, labels
from .._data.grouping import Grouping, Keys
from .._errors import DataError, quoted
from .._regression.rowwise import RowwiseFit, fitted_values
from .._results import critical_z
from .._types import Array, Floats
from . import canvas
from .curves import MAX_PANELS, draw_trace, traces
from .thinning import visible_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._regression.fit import RegressionFit

_KNOTS, _GRID = 5, 200
MAX_GROUPS = 20


def plot_forest(fit: "RegressionFit[Any]", ax: Any, conf: str) -> "Axes":
    table = fit.summary(conf)
    # An intercept belongs to no term, and is no ratio.
    shown = np.arange(len(fit._names))[fit._shown]
    in_terms = np.isin(shown, [j for columns in fit._terms.values() for j in columns])
    table, is_infinite = table[in_terms], np.isin(shown, fit._maximum["infinite"])[in_terms]
    if table.empty:
        raise DataError("The fit has no ratios to draw. Add a covariate.")
    names = [
        canvas.wrapped(
            f"{name[0]} \u2192 {name[1]}: {name[2]}" if isinstance(name, tuple) else name
        )
        for name in table.index
    ]
    lines = len(names) * (0.6 + max(name.count("\n") + 1 for name in names))
    (panel,) = canvas.panel_axes(ax, 1)
    if ax is None:
        width = 5.2 + 0.075 * max(len(line) for name in names for line in name.split("\n"))
        panel.figure.figure.set_size_inches(width, 1.1 + 0.19 * lines)
    ratio, lower, upper = table[[fit._ratio_name, "lower", "upper"]].to_numpy().T
    places = np.arange(len(table))
    is_drawn = (lower > 0) & np.isfinite(upper) & ~is_infinite
    points = canvas.draw_line(
        panel, ratio[is_drawn], places[is_drawn], linestyle="none", marker="s"
    )
    panel.hlines(places[is_drawn], lower[is_drawn], upper[is_drawn], color=points.get_color())
    panel.axvline(1, color=canvas.ink(), linewidth=0.8, linestyle=":")
    panel.update_datalim([(1, 0)])
    canvas.use_log_x(panel)
    panel.set_yticks(places, names, parse_math=False)
    panel.set_ylim(len(table) - 0.5, -0.5)
    for place, values in enumerate(zip(ratio, lower, upper, strict=True)):
        words = "{:#.3g} ({:#.3g} to {:#.3g})".format(*values).replace(". ", " ").replace(".)", ")")
        words = "no finite estimate" if is_infinite[place] or np.isnan(values[0]) else words
        at: Any = ("axes fraction", "data")
        panel.annotate(words, (1, place), (8, 0), at, "offset points", va="center")
    canvas.name_axes(panel, f"{fit._ratio_label} ({100 * fit.model.conf_level:g}% limits)", "")
    canvas.make_room(panel)
    return panel


def _smooth(
    basis: Floats, grid: Floats, y: Floats, mass: Floats, freq: Any
) -> tuple[Floats, Floats]:
    """Weighted least squares, with errors that allow each point its own variance."""
    inverse = np.linalg.pinv(basis.T @ (mass[:, None] * basis))
    coef = inverse @ (basis.T @ (mass * y))
    scores = basis * (mass * (y - basis @ coef) / np.sqrt(freq))[:, None]
    loadings = grid @ inverse
    return grid @ coef, np.sqrt(np.abs((loadings @ (scores.T @ scores) * loadings).sum(axis=1)))


def _scatter(ax: "Axes", fit: RowwiseFit[Any], rows: Array, x: Floats | Labels, y: Floats) -> None:
    """Residuals of some fitted rows, with a natural spline through them or each level's mean."""
    from scipy.interpolate import CubicSpline

    sample, z = fit._sample.rows, critical_z(fit.model.conf_level)
    mass = sample.weighted(np.ones(len(sample.exit)))[rows]
    freq = 1 if sample.freq is None else sample.freq[rows]
    places = x.codes.astype(float) if isinstance(x, Labels) else x
    shown = visible_points(places, y)
    dots: dict[str, Any] = {"linestyle": "none", "marker": ".", "markersize": 6, "alpha": 0.4}
    ax.plot(places[shown], y[shown], color=canvas.ink(), markeredgewidth=0, **dots)
    if isinstance(x, Labels):
        grid = np.arange(len(x.levels), dtype=float)
        total = np.bincount(x.codes, mass)
        middle = np.bincount(x.codes, mass * y) / total
        error = np.sqrt(np.bincount(x.codes, (mass * (y - middle[x.codes])) ** 2 / freq)) / total
        colour = canvas.draw_line(ax, grid + 0.1, middle, linestyle="none", marker="s").get_color()
        ax.vlines(grid + 0.1, middle - z * error, middle + z * error, color=colour)
        is_crowded = len(grid) > 8
        names = [canvas.wrapped(str(v), 36 if is_crowded else 64 // len(grid)) for v in x.levels]
        ax.set_xticks(grid, names, parse_math=False, rotation=90 * is_crowded)
        ax.set_xlim(-0.5, len(grid) - 0.5)
        return
    count = min(_KNOTS, len(x) // 4)
    knots = np.unique(np.quantile(x, np.linspace(0, 1, count), method="nearest"))
    if len(knots) > 1:
        spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        grid = np.linspace(knots[0], knots[-1], _GRID)
        middle, error = _smooth(spline(x), spline(grid), y, mass, freq)
        colour = canvas.draw_line(ax, grid, middle, linewidth=2).get_color()
        ax.fill_between(
            grid, middle - z * error, middle + z * error, color=colour, alpha=0.25, lw=0
        )


def plot_residuals(fit: RowwiseFit[Any], kind: str, against: Any, ax: Any, terms: Any) -> Any:
    residuals, sample = fit.residuals(kind), fit._sample
    kept, rows = sample.placement.kept, np.arange(len(sample))
    if "schoenfeld" in kind:
        rows, kept = fit._event_rows(), None
    if against is None:
        against = "time" if "schoenfeld" in kind or fit._varies_with_time else "linear"
    name, x = fitted_values(fit, against, "against")
    x = labels(pd.Series(x.levels[x.codes[rows]]), name) if isinstance(x, Labels) else x[rows]
    table = (
        _chosen(residuals, terms) if isinstance(residuals, pd.DataFrame) else residuals.to_frame("")
    )
    axes = canvas.panel_axes(ax, table.shape[1])
    is_effect = kind == "scaled-schoenfeld"
    for panel, (term, values) in zip(axes, table.items(), strict=True):
        _scatter(panel, fit, rows, x, values.to_numpy()[np.s_[:] if kept is None else kept])
        level = {"scaled-schoenfeld": fit.coef.get(term, 0), "cox-snell": None}.get(kind, 0)
        if level is not None:
            panel.axhline(level, color=canvas.ink(), linewidth=0.8, linestyle="--")
        wording = "Scaled Schoenfeld residual" if is_effect else f"{kind.title()} residual"
        canvas.name_axes(panel, name, wording, str(term))
        canvas.make_room(panel)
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
    fit: RowwiseFit[Any], by: Any, ax: Any, style: Mapping[str, Any]
) -> "Axes":
    name, values = fitted_values(fit, by, "by")
    # Uncentring a covariate can leave its last digit changed.
    found = values if isinstance(values, Labels) else labels(pd.Series(_rounded(values)), name)
    if len(found.levels) > MAX_GROUPS:
        raise DataError(
            f"`{name}` has {len(found.levels):,} values. Group them, as in by=pandas.qcut(data[...], 3)."
        )
    groups, sample, model = (
        Grouping(found.codes, Keys({name: found.levels})),
        fit._sample,
        fit.model,
    )
    times = fit._drawn_times()
    expected = fit._mean_survival(groups, times)
    observed = ProductLimit(
        groups.keys,
        "survival",
        "plain",
        model.conf_level,
        sample.rows.times,
        0.0,
        replace(sample, groups=groups),
        None,
    )
    (panel,) = canvas.panel_axes(ax, 1)
    texts = canvas.group_labels(groups.keys)
    for trace, text, own in zip(traces(observed, "survival"), texts, expected, strict=True):
        colour = draw_trace(panel, trace, text, False, False, style)
        seen = times <= trace.time[-1]
        drawstyle = "default" if fit._is_smooth else "steps-post"
        x, y = np.append(trace.time[0], times[seen]), np.append(1, own[seen])
        panel.plot(x, y, color=colour, linestyle="--", linewidth=1.2, drawstyle=drawstyle)
    for text, linestyle in (("Kaplan-Meier", "-"), ("Model", "--")):
        canvas.label(panel.plot([], [], color=canvas.ink(), linestyle=linestyle, lw=1.2)[0], text)
    canvas.name_axes(panel, "Time", "Survival")
    canvas.add_legend(panel, ax is None)
    canvas.make_room(panel)
    return panel


def _rounded(values: Floats) -> Floats:
    digits = 12 - int(np.ceil(np.log10(np.abs(values).max() or 1)))
    return values.round(digits) + 0.0
