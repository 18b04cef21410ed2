"""Axes, colours and labels, as every plot needs them. No global setting is ever changed."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.grouping import Keys

try:
    import matplotlib
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
except ImportError as error:
    raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib") from error

# Okabe and Ito's colours, which readers with each kind of colour blindness can tell apart. Their
# yellow is too faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MAX_LEGEND = 20
# Marks the artists whose labels belong in a legend even if they begin with an underscore.
LABELLED = "riskset-labelled"


def panel_axes(ax: Any, count: int, sharey: bool = False, extra_height: float = 0) -> list[Axes]:
    """The user's Axes, or those of a new figure. Each panel gets `extra_height` inches."""
    if ax is not None:
        if np.size(ax) < count:
            raise ValueError(
                f"This plot has {count} panels. Give `ax` as that many Axes, or leave it out."
            )
        return list(np.ravel(ax)[:count])
    from matplotlib import pyplot

    columns = count if count <= 3 else 2 if count == 4 else 3
    rows, (width, height) = math.ceil(count / columns), matplotlib.rcParams["figure.figsize"]
    if count > 1:
        width, height = 0.6 * width * columns, 0.65 * height
    size = width, rows * (height + extra_height)
    _, grid = pyplot.subplots(
        rows, columns, figsize=size, sharey=sharey, squeeze=False, layout="constrained"
    )
    for spare in grid.flat[count:]:
        spare.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return list(grid.flat[:count])


def as_result(axes: Sequence[Axes], has_panels: bool) -> Any:
    return np.array(axes, dtype=object) if has_panels else axes[0]


def draw_line(ax: Axes, x: Any, y: Any, **style: Any) -> Line2D:
    """In the Axes' next colour. matplotlib's default ones give way to ours, but a style's do not."""
    (line,) = ax.plot(x, y, **style)
    defaults = matplotlib.rcParamsDefault["axes.prop_cycle"].by_key()["color"]
    known = [matplotlib.colors.to_hex(colour) for colour in defaults]
    if (
        not {"color", "c"} & style.keys()
        and (own := matplotlib.colors.to_hex(line.get_color())) in known
    ):
        line.set_color(COLOURS[known.index(own) % len(COLOURS)])
        if known.index(own) >= len(COLOURS) and not {"linestyle", "ls"} & style.keys():
            line.set_linestyle("--")
    return line


def ink() -> Any:
    """The colour of text in the style in use, which may have a dark background."""
    return matplotlib.rcParams["text.color"]


def group_labels(keys: Keys) -> list[str]:
    """Text stands alone, and a number comes with the name of its column."""

    def worded(name: Any, value: Any) -> str:
        if isinstance(value, str):
            return value
        return f"{name} {value:.10g}" if isinstance(value, float) else f"{name} {value}"

    columns = {name: values.tolist() for name, values in keys.columns.items()}
    moves = [columns.pop(name) for name in ("from_state", "to_state") if "to_state" in columns]
    parts = [[worded(name, value) for value in values] for name, values in columns.items()]
    if moves:
        parts.append([f"{a} \u2192 {b}" for a, b in zip(*moves, strict=True)])
    return [", ".join(words) for words in zip(*parts, strict=True)] or [""]


def wrapped(text: str, width: int = 36) -> str:
    return textwrap.fill(text, width) if len(text) > width else text


def name_axes(ax: Axes, x: str, y: str, title: str = "") -> None:
    """Labels that the user has already set stay."""
    ax.set_xlabel(ax.get_xlabel() or x, parse_math=bool(ax.get_xlabel()))
    ax.set_ylabel(ax.get_ylabel() or y, parse_math=bool(ax.get_ylabel()))
    if title:
        ax.set_title(wrapped(title), parse_math=False, fontsize="medium")


def label(artist: Artist, text: str) -> None:
    if text:
        artist.set_label(text)
        artist.set_gid(LABELLED)


def add_legend(ax: Axes, may_widen: bool, outside: bool = False) -> None:
    """With the user's own entries too. A long legend goes beside the Axes, and a huge one is left out."""
    listed = ax.get_legend_handles_labels()[0]
    handles = [a for a in ax.get_children() if a.get_gid() == LABELLED or a in listed]
    if not 0 < len(handles) <= MAX_LEGEND:
        return
    texts = [str(handle.get_label()) for handle in handles]
    place: dict[str, Any] = {"loc": "best"}
    if outside or sum(len(text) + 8 for text in texts) > 100:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        if may_widen:
            page = ax.figure.figure
            page.set_figwidth(page.get_figwidth() + 0.7 + 0.075 * min(max(map(len, texts)), 24))
    # Some versions of matplotlib skip a label that begins with an underscore.
    legend = ax.legend(handles, ["-"] * len(handles), frameon=False, **place)
    for entry, handle, text in zip(legend.get_texts(), handles, texts, strict=True):
        is_ours = handle.get_gid() == LABELLED
        entry.set(text=wrapped(text, 24) if is_ours else text, parse_math=not is_ours)


def make_room(ax: Axes, below: float = 0) -> None:
    """Without a layout engine, shrinks the Axes by `below` points, and until its text is in the figure."""
    figure: Any = ax.figure
    if figure.figure.get_layout_engine() is not None or (drawn := ax.get_tightbbox()) is None:
        return
    box, page, margin = ax.get_position(), figure.bbox, 4.0
    left = box.x0 + max(0, page.x0 + margin - drawn.x0) / page.width
    right = box.x1 - max(0, drawn.x1 + margin - page.x1) / page.width
    bottom = box.y0 + max(below * figure.dpi / 72, page.y0 + margin - drawn.y0) / page.height
    if left < right and bottom < box.y1 and (left, right, bottom) != (box.x0, box.x1, box.y0):
        ax.set_position((left, bottom, right - left, box.y1 - bottom))
        ax.set_in_layout(True)


def use_log_x(ax: Axes) -> None:
    """With round numbers as the ticks, however narrow the range."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    decades = math.log10(high / low)
    steps = (1, 2, 5) if decades < 3 else (1,)
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(6) if decades < 0.8 else ticker.LogLocator(subs=steps)
    )
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
