"""The table of numbers at risk under a plot."""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.transforms import Bbox, offset_copy

from .._types import Floats

# A longer label gets a line of its own above its numbers.
_SHORT = 14


def _font_size() -> float:
    return FontProperties(size=matplotlib.rcParams["xtick.labelsize"]).get_size_in_points()


def table_height(labels: Sequence[str]) -> float:
    """In points."""
    lines = len(labels) * (1 + (max(map(len, labels)) > _SHORT))
    return 1.35 * _font_size() * (lines + 1.3)


class AtRiskTable(Artist):
    """It reads the ticks each time that it is drawn, so it follows later changes to them."""

    def __init__(
        self,
        counts_at: Callable[[Floats], Floats],
        labels: Sequence[str],
        colours: Sequence[Any],
        above: float,
    ) -> None:
        """`counts_at` gives a row for each label. Earlier tables take up `above` points."""
        super().__init__()
        self._counts_at, self.labels, self._colours = counts_at, labels, colours
        self._size, self._ink, self._above = _font_size(), matplotlib.rcParams["text.color"], above
        self._ticks: list[float] | None = None
        self._texts: list[Text] = []
        self.set_clip_on(False)

    def get_children(self) -> list[Artist]:
        ax: Any = self.axes
        low, high = sorted(ax.get_xlim())
        slack = 1e-9 * (high - low)
        ticks = sorted(t for t in ax.get_xticks() if low - slack <= t <= high + slack)
        if ticks != self._ticks:
            self._ticks, self._texts = ticks, self._typeset(ax, ticks)
        return list(self._texts)

    def _typeset(self, ax: Any, ticks: list[float]) -> list[Text]:
        def text(words: str, x: float, line: int, colour: Any, align: str, left: float = 0) -> Text:
            base = ax.get_xaxis_transform() if align == "center" else ax.transAxes
            drop = self._above + 10 + self._size * (2.8 + 1.35 * line)
            made = Text(x, 0, words, color=colour, size=self._size, ha=align, va="top")
            made.set(parse_math=False, figure=ax.figure)
            made.set_transform(offset_copy(base, ax.figure, -left, -drop, units="points"))
            return made

        counts = self._counts_at(np.array(ticks)) if ticks else np.empty((len(self.labels), 0))
        indent = self._size * (0.8 + 0.32 * len(f"{counts.max(initial=0):,.0f}"))
        is_stacked, texts = max(map(len, self.labels)) > _SHORT, []
        for row, (label, colour) in enumerate(zip(self.labels, self._colours, strict=True)):
            line = (row + 1) * (1 + is_stacked)
            side = ("left", 0.0) if is_stacked else ("right", indent)
            texts.append(text(label, 0, line - is_stacked, colour, *side))
            for tick, count in zip(ticks, counts[row], strict=True):
                texts.append(text(f"{count:,.0f}", tick, line, self._ink, "center"))
        return [text("Number at risk", 0, 0, self._ink, "left"), *texts]

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        return Bbox.union([text.get_window_extent(renderer) for text in self.get_children()])

    def draw(self, renderer: Any) -> None:
        if self.get_visible():
            for text in self.get_children():
                text.draw(renderer)
