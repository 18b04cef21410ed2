"""The counts that a table for a paper gives: subjects and events by level, and the length of follow-up."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import _core
from .._types import Array, Codes, Flags, Floats
from .design import Column, Design
from .factors import CategoricalFactor
from .follow_up import are_continued
from .sample import Rows, Sample


class Levels(NamedTuple):
    """Each row's level of each categorical factor."""

    design: Design
    codes: Mapping[str, Codes]
    # The events to count, if not all.
    event: Flags | None = None

    @staticmethod
    def of(design: Design, columns: Sequence[Column]) -> "Levels":
        if design.is_plain:
            return Levels(design, {})
        codes = {
            text: lookup
            for recipe, column in zip(design.recipes, columns, strict=False)
            for (text, _), (_, lookup) in zip(recipe, column, strict=True)
            if lookup is not None and isinstance(design.factors[text], CategoricalFactor)
        }
        return Levels(design, codes)


@dataclass(frozen=True)
class Census:
    # By the factors that are crossed, a column for each combination of their levels, with the last
    # varying fastest. The rows are the subjects who are ever in it, the events, and the terminal
    # events. No factors stands for the groups of the sample, or for everyone.
    cells: Mapping[tuple[str, ...], Array]
    # Whether what is counted as a subject is plainly a row, for want of an id.
    counts_rows: bool
    # The median of each group.
    follow_up: Floats | None = None

    @staticmethod
    def of(sample: Sample, levels: Levels | None) -> "Census":
        rows, event = sample.rows, None if levels is None else levels.event
        event = sample.extras.get("events", rows.event) if event is None else event

        def counts(cell: Array | None, size: int) -> Array:
            cell = np.zeros(len(sample), np.uint32) if cell is None else cell
            outcomes = event, sample.extras.get("terminal", np.zeros(len(sample)))
            freq = 1 if rows.freq is None else rows.freq
            totals = [np.bincount(cell, own * freq, size).round() for own in outcomes]
            return np.array([sample.subjects_by(cell, size), *totals], dtype=np.int64)

        cells: dict[tuple[str, ...], Array] = {(): counts(sample.groups.codes, len(sample.groups))}
        for recipe in levels.design.recipes if levels else ():
            assert levels is not None
            if (crossed := tuple(text for text, _ in recipe if text in levels.codes)) not in cells:
                sizes = [levels.design.factors[text].width(False) for text in crossed]
                cell = np.ravel_multi_index([levels.codes[text] for text in crossed], sizes)
                cells[crossed] = counts(cell, math.prod(sizes))
        is_split = sample.subjects is None and are_continued(rows)
        return Census(cells, "exposure" in sample.extras or is_split)

    def __add__(self, other: "Census") -> "Census":
        cells = {crossed: own + other.cells[crossed] for crossed, own in self.cells.items()}
        return Census(cells, self.counts_rows or other.counts_rows)

    def with_follow_up(self, sample: Sample) -> "Census":
        if self.counts_rows or "left" in sample.extras:
            return self
        return replace(self, follow_up=lengths_followed(sample).medians())

    def is_sound(self) -> bool:
        has_rows = all(own.ndim == 2 and len(own) == 3 for own in self.cells.values())
        groups = self.cells[()].shape[1:]
        return has_rows and (self.follow_up is None or self.follow_up.shape == groups)


class Followed(NamedTuple):
    """For how long each subject of each group is followed."""

    lengths: Floats
    # Its event is that follow-up was cut short, and its strata are the groups. Its times are not used.
    rows: Rows

    def medians(self) -> Floats:
        """The reverse Kaplan-Meier estimate, in which the event that ends follow-up censors it."""
        # A difference of times keeps their rounding, which would part those that are tied.
        times, _, ticks = _core.timeline(None, self.lengths, 1e-10)
        reverse = self.rows._replace(times=times, entry=None, exit=ticks)
        bounds, (time, followed, *_) = _core.product_limit(reverse, False, None, None)
        return _core.crossing(bounds, time, followed, 0.5 + 1e-10)


def lengths_followed(sample: Sample) -> Followed:
    rows, first = sample.rows, sample.first_rows(sample.groups)
    (subject, examples), ends = sample.subject_codes(), sample.extras.get("final", rows.event)
    start = np.full(len(sample), sample.origin) if rows.entry is None else rows.times[rows.entry]
    entry, exit_ = np.full(len(examples), np.inf), np.zeros(len(examples), np.uint32)
    np.minimum.at(entry, subject, np.maximum(start, sample.origin))
    np.maximum.at(exit_, subject, rows.exit)
    is_ended = np.bincount(subject, ends & (rows.exit == exit_[subject])) > 0
    lengths = np.maximum(rows.times[exit_] - entry, 0)[subject[first]]
    own = rows.within(sample.groups).take(first)
    return Followed(lengths, own.with_event(~is_ended[subject[first]]))
