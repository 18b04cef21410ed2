"""Validated arrays and their labels: all that an estimator sees of the user's table."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import _core
from .._errors import listing, name_rows
from .._types import Array, Codes, Flags, Floats
from .columns import Labels, whole_number_codes
from .grouping import UNGROUPED, Grouping


class Rows(NamedTuple):
    """Counting-process rows as Rust takes them. `entry` and `exit` are indices into `times`."""

    times: Floats
    entry: Codes | None
    exit: Codes
    event: Flags
    stratum: Codes | None = None
    strata: int = 1
    weight: Floats | None = None
    freq: Floats | None = None
    # The size of each event, and 1 in the other rows.
    mark: Floats | None = None

    def with_event(self, event: Flags) -> "Rows":
        """Of another kind, which has no marks."""
        return self._replace(event=event, mark=None)

    def observed(self) -> Array:
        """Each row's event, times any mark."""
        return self.event if self.mark is None else self.event * self.mark

    def within(self, grouping: Grouping) -> "Rows":
        return self._replace(stratum=grouping.codes, strata=len(grouping))

    def unstratified(self) -> "Rows":
        return self._replace(stratum=None, strata=1)

    def take(self, rows: Array) -> "Rows":
        def part(values: Array | None) -> Array | None:
            return None if values is None else values[rows]

        return self._replace(
            entry=part(self.entry),
            exit=self.exit[rows],
            event=self.event[rows],
            stratum=part(self.stratum),
            weight=part(self.weight),
            freq=part(self.freq),
            mark=part(self.mark),
        )

    def weighted(self, values: Array) -> Array:
        """Times weight and frequency."""
        for factor in (self.freq, self.weight):
            values = values if factor is None else values * factor
        return values

    def total(self, values: Array) -> float:
        """The sum over subjects, for which rows count `freq` times."""
        return float(values.sum() if self.freq is None else (values * self.freq).sum())


class Clusters(NamedTuple):
    """The independent units of a sandwich. Without `codes`, each row is one."""

    codes: Codes | None
    size: int
    # Whether the copies that `freq` stands for share their row's cluster.
    hold_copies: bool
    # In place of `scale`, for rows that have no weight in the risk sets.
    scales: Floats | None = None

    def scale(self, rows: Rows) -> Floats:
        """What each row's influence is multiplied by before it is summed within its cluster."""
        scale = rows.weighted(np.ones(len(rows.exit)))
        return scale if rows.freq is None or self.hold_copies else scale / np.sqrt(rows.freq)

    def totals(self, rows: Rows, influence: Floats) -> Floats:
        """The rows of `influence`, scaled and summed within each cluster."""
        scaled = influence * self.scale(rows)[:, None]
        if self.codes is None:
            return scaled
        sums = [np.bincount(self.codes, column, self.size) for column in scaled.T]
        return np.array(sums, dtype=float).reshape(-1, self.size).T

    def take(self, rows: Array) -> "Clusters":
        return self._replace(
            codes=None if self.codes is None else self.codes[rows],
            scales=None if self.scales is None else self.scales[rows],
        )


@dataclass(frozen=True)
class Placement:
    """Where the rows that were used lie in the user's table."""

    index: pd.Index
    # None where every row was used.
    kept: Codes | None = None
    dropped: tuple[Codes, "pd.Categorical[str]"] | None = None

    def positions(self) -> Codes:
        return np.arange(len(self.index), dtype=np.uint32) if self.kept is None else self.kept

    def filled(self, values: Floats) -> Floats:
        """Per-row values for the whole table, with NaN in the rows left out."""
        if self.kept is None:
            return values
        whole = np.full((len(self.index), *values.shape[1:]), np.nan)
        whole[self.kept] = values
        return whole

    def series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(self.filled(values), index=self.index.copy(), name=name, copy=False)

    def reasons(self) -> pd.Series:
        positions, reasons = self.dropped or (np.empty(0, np.uint32), [])
        return pd.Series(
            np.asarray(reasons, dtype=object), self.index[positions], name="reason", dtype=str
        )


@dataclass(frozen=True)
class Sample:
    """It shares no array with the user's table, so that a later change there cannot reach a fit."""

    # Stratified by `strata`.
    rows: Rows
    strata: Grouping
    # What curves and tests compare.
    groups: Grouping
    subjects: Labels | None
    clusters: Clusters
    placement: Placement
    # Follow-up before this time does not count.
    start_time: float | None = None
    # Further values for each row that the model asked for.
    extras: Mapping[str, Array] = field(default_factory=dict)
    categories: Mapping[str, Labels] = field(default_factory=dict)
    cluster_labels: pd.Index | None = None
    # Where rows were copied into several records, the sample as it was read.
    source: "Sample | None" = None
    # The user's variables that the formula may have used, other than those with a value for each row.
    variables: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows.exit)

    def whose(self, rows: Array, id: Hashable) -> str:
        """Names some rows and their subjects: '`id` 4 (rows 7 and 8)'."""
        assert self.subjects is not None
        positions, kept = (
            np.unique(np.flatnonzero(rows) if rows.dtype == bool else rows),
            self.placement.kept,
        )
        ids = listing(self.subjects.levels[np.unique(self.subjects.codes[positions])])
        where = name_rows(self.placement.index, positions if kept is None else kept[positions])
        return f"`{id}` {ids} ({where})"

    def take(self, rows: Array) -> "Sample":
        """Some rows, or copies of them. Per-row results are then for these alone."""
        placement, clusters, subjects = self.placement, self.clusters, self.subjects
        index = placement.index[rows if placement.kept is None else placement.kept[rows]]
        # Copies of a row are not independent of each other.
        codes = rows.astype(np.uint32) if clusters.codes is None else clusters.codes[rows]
        are_subjects = subjects is not None and subjects.codes is clusters.codes
        return replace(
            self,
            rows=self.rows.take(rows),
            strata=self.strata.take(rows),
            groups=self.groups.take(rows),
            subjects=subjects
            and Labels(codes if are_subjects else subjects.codes[rows], subjects.levels),
            clusters=clusters.take(rows)._replace(codes=codes),
            cluster_labels=self.unit_labels(),
            placement=Placement(index),
            extras={name: values[rows] for name, values in self.extras.items()},
            categories={},
        )

    def records(self, rows: Array, event: Flags, name: Hashable, kind: Labels) -> "Sample":
        """Copies of rows with events of their own, told apart by `kind`."""
        copies = self.take(rows)
        index = copies.placement.index
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        index = pd.MultiIndex.from_arrays(
            [*levels, kind.levels.take(kind.codes)], names=[*index.names, name]
        )
        return replace(
            copies, rows=copies.rows._replace(event=event), placement=Placement(index), source=self
        )

    @cached_property
    def n_events(self) -> int:
        return round(self.rows.total(self.extras.get("events", self.rows.event)))

    @cached_property
    def n_subjects(self) -> int:
        return int(self.subjects_by(None, 1)[0])

    def subjects_by(self, group: Array | None, groups: int) -> Array:
        """The subjects who are ever in each group."""
        group = np.zeros(len(self), np.uint32) if group is None else group
        freq = self.rows.freq
        if self.subjects is not None:
            pairs = group.astype(np.int64) * len(self.subjects.levels) + self.subjects.codes
            first = ~pd.Index(pairs).duplicated()
            group, freq = group[first], None if freq is None else freq[first]
        return np.bincount(group, freq, groups).astype(np.int64)

    def are_groups_separate(self) -> bool:
        """Whether each cluster lies in one group."""
        group, codes = self.groups.codes, self.clusters.codes
        if group is None or codes is None:
            return True
        of_cluster = np.zeros(self.clusters.size, np.uint32)
        of_cluster[codes] = group
        return np.array_equal(of_cluster[codes], group)

    def unit_labels(self) -> pd.Index:
        """Those of the clusters, or of the rows where each is one."""
        if self.cluster_labels is not None:
            return self.cluster_labels
        index, kept = self.placement.index, self.placement.kept
        return index if kept is None else index[kept]

    def first_rows(self, groups: Grouping = UNGROUPED) -> Array:
        """Each subject's first row in each of the groups that they are ever in."""
        if self.subjects is None or self.rows.entry is None:
            return np.arange(len(self))
        pairs, size = self.subjects.codes, len(self.subjects.levels)
        if groups.codes is not None:
            pairs, used = whole_number_codes(pairs.astype(np.int64) * len(groups) + groups.codes)
            size = len(used)
        # The rows of one transition leave some subjects out.
        rows, count = np.arange(len(self)), np.count_nonzero(np.bincount(pairs))
        # On gap time, the `origin` of a row's clock comes first.
        for key in (self.extras.get("origin"), self.rows.entry, rows):
            if key is not None and len(rows) > count:
                own, least = key[rows], np.full(size, key.max())
                np.minimum.at(least, pairs[rows], own)
                rows = rows[own == least[pairs[rows]]]
        return rows

    def subject_codes(self) -> tuple[Codes, Array]:
        """Each row's subject, and a row of each subject. Without `id`, each row is one."""
        rows = np.arange(len(self), dtype=np.uint32)
        if self.subjects is None:
            return rows, rows
        example = np.empty(len(self.subjects.levels), np.uint32)
        example[self.subjects.codes] = rows
        return self.subjects.codes, example

    @property
    def origin(self) -> float:
        """The time from which curves and time in a state count."""
        return min(0.0, self.rows.times[0]) if self.start_time is None else self.start_time

    @cached_property
    def time_at_risk(self) -> float:
        if "exposure" in self.extras:
            return self.rows.total(self.extras["exposure"])
        times, entry = self.rows.times, self.rows.entry
        start = 0.0 if entry is None else times[entry]
        if self.start_time is not None:
            start = np.maximum(start, self.start_time)
        return self.rows.total(times[self.rows.exit] - start)

    def continued(self, rows: Rows) -> Flags | None:
        """Which rows end in no censoring: the subject goes on in the stratum, or has a competing event."""
        ended = self.extras.get("competing")
        if self.subjects is None or rows.entry is None:
            return ended
        codes, count = self.subjects.codes, len(self.subjects.levels)
        # On gap time, a subject's records for different episodes overlap.
        if (episode := self.extras.get("origin")) is not None:
            episodes = pd.factorize(episode)[0]
            codes, pairs = whole_number_codes(episodes * count + codes)
            count = len(pairs)
        goes_on = _core.continued(rows, codes, count)
        return goes_on if ended is None else goes_on | ended
