"""The folds of a cross-validation, and what they say of each penalty."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._backends.memory.net import Folds, Solved
from ..._data.columns import Labels
from ..._data.follow_up import are_continued, changes_within
from ..._data.request import Request
from ..._data.sample import Sample
from ..._errors import DataError, counted, listing, warn
from ..._types import Array, Floats


@dataclass(frozen=True)
class CrossValidation:
    folds: int
    # For each penalty, minus twice the held-out log-likelihood for each event.
    deviance: Floats
    std_error: Floats

    @staticmethod
    def of(folds: Sequence[Solved]) -> "CrossValidation":
        events = np.array([own.events for own in folds])
        each = -2 * np.array([own.loglik for own in folds]) / events[:, None]
        deviance = np.average(each, 0, events)
        variance = np.average((each - deviance) ** 2, 0, events) / (len(folds) - 1)
        return CrossValidation(len(folds), deviance, np.sqrt(variance))

    def is_sound(self) -> bool:
        return self.deviance.ndim == 1 and self.deviance.shape == self.std_error.shape

    def best(self) -> int:
        """Of penalties that differ by rounding alone, the largest."""
        least = self.deviance.min()
        return int((self.deviance <= least + 1e-12 * abs(least)).argmax())

    def within_one_error(self) -> int:
        best = self.best()
        return int((self.deviance <= self.deviance[best] + self.std_error[best]).argmax())


def _units(sample: Sample) -> tuple[Array, int]:
    codes, size = sample.clusters[:2]
    return np.arange(size) if codes is None else codes, size


def dealt_folds(request: Request, sample: Sample, count: int, seed: int) -> Folds:
    """Units are shuffled, and those with events are dealt out first, so that every fold has some."""
    (units, size), rows, are_dealt = _units(sample), sample.rows, not sample.clusters.hold_copies
    if sample.clusters.codes is None and are_continued(rows):
        warn(
            "Many rows begin just when another ends, as the rows of one subject do, but they go to "
            "different folds, which makes the cross-validation too hopeful. Give `id`."
        )
    copies, has_events = np.ones(size, np.int64), np.bincount(units, rows.event, size) > 0
    if rows.freq is not None and are_dealt:
        copies[units] = rows.freq
    if (with_events := copies[has_events].sum()) < count:
        unit = request.cluster_name or request.id
        who = "row" if unit is None else f"`{unit}` value"
        raise DataError(
            f"With cv={count} a fold would have no events, as they are in only "
            f"{counted(with_events, who)}. Lower `cv`, or give cv=None."
        )
    order = np.random.default_rng(seed).permutation(size)
    order = order[np.argsort(~has_events[order], kind="stable")]
    first = np.empty(size, np.uint32)
    first[order] = (np.cumsum(copies[order]) - copies[order]) % count
    return Folds(count, first[units], are_dealt)


def given_folds(request: Request, sample: Sample, name: Hashable) -> Folds:
    fold, (units, size) = sample.categories["allocation"], _units(sample)
    if (count := len(fold.levels)) < 2:
        raise DataError(f"`{name}` makes one fold. Give it at least two values, or give cv=None.")
    whole = Labels(units, sample.unit_labels())
    if size < len(sample) and (differs := changes_within(whole, fold.codes)).any():
        raise DataError(
            f"`{name}` changes within `{request.cluster_name or request.id}` "
            f"{listing(whole.levels[np.unique(units[differs])])}. Keep each in one fold."
        )
    if (is_empty := np.bincount(fold.codes, sample.rows.event, count) == 0).any():
        raise DataError(
            f"The fold {listing(fold.levels[is_empty])} of `{name}` has no events. Merge it with "
            "another, or give `cv` as a number of folds."
        )
    return Folds(count, fold.codes, False)
