"""A partition in time order, as a worker keeps it between the iterations of a Cox fit."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ... import _core
from ..._data.design import columns_on_rows
from ..._data.limits import check_rows
from ..._data.risk_table import RiskTable
from ..._data.sample import Clusters, Rows
from ..._inference.baseline import Estimates
from ..._types import Floats
from ..memory.cox import CoxColumns, Inputs
from .cohort import bytes_in, joined, padded
from .reading import Coded, Encoding

# A partition's own fit is a good start if it has this many events for each coefficient.
_EVENTS_EACH = 50


class Hazard(NamedTuple):
    """What a baseline is made from, beside the risk sets."""

    times: Floats
    estimates: Estimates
    start_time: float
    method: str
    product_limit: Floats | None


@dataclass(frozen=True)
class Layout:
    """What puts every partition on the same slots."""

    encoding: Encoding
    # A row for each event time of each stratum.
    events: Rows
    centres: Floats
    size: int

    def read(self, partition: pd.DataFrame) -> "Prepared | None":
        coded = self.encoding.read(partition)
        return coded and self.prepare(coded)

    def own_maximum(self, ties: str, partition: pd.DataFrame) -> Floats | None:
        """That of one partition alone. None unless every coefficient is finite and can be estimated."""
        coded, size = self.encoding.read(partition), self.size
        if coded is None or np.count_nonzero(coded.sample.rows.event) < _EVENTS_EACH * size:
            return None
        offset = coded.columns[size] if len(coded.columns) > size else None
        inputs = Inputs(coded.sample.rows, coded.columns[:size], offset, ties)
        try:
            maximum, estimable, _ = CoxColumns(inputs).maximise(None, 20)
        except OverflowError:
            return None
        return maximum["coef"] if maximum["converged"] and len(estimable) == size else None

    def prepare(self, coded: Coded) -> "Prepared":
        own, events = coded.sample.rows, self.events
        count, slots = len(own.exit), len(events.exit)
        check_rows(count + slots, len(coded.columns), "Use smaller partitions: data.repartition().")
        own = own._replace(weight=np.ones(count) if own.weight is None else own.weight)
        markers = events._replace(
            entry=events.exit - 1, weight=np.zeros(slots), freq=np.ones(slots)
        )
        rows = joined(own, markers)
        # A marker's covariates are never used, so it may read those of any row.
        columns = columns_on_rows(coded.columns, np.append(np.arange(count), np.zeros(slots, int)))
        core = _core.Partition(rows, columns, self.size, self.centres)
        shape = (count + slots, len(columns))
        return Prepared(core, rows, count, padded(coded.sample.clusters, slots), shape, self.size)


class Round(NamedTuple):
    """What one visit to each partition gives."""

    means: list[Floats]
    # Each is flat, with the events missed before entry at the end.
    squares: list[Floats]
    rows: int = 0
    clusters: int = 0

    def plus(self, other: "Round", columns: int) -> "Round":
        return Round(
            [_core.merge_means(*own, columns) for own in zip(self.means, other.means, strict=True)],
            [a + b for a, b in zip(self.squares, other.squares, strict=True)],
            self.rows + other.rows,
            self.clusters + other.clusters,
        )


@dataclass(frozen=True)
class Prepared:
    core: _core.Partition
    # The partition's own, and then the markers.
    rows: Rows
    count: int
    clusters: Clusters
    shape: tuple[int, int]
    size: int

    def __sizeof__(self) -> int:
        return bytes_in(*self.rows, *self.clusters) + self.shape[0] * (8 * self.shape[1] + 30)

    def __reduce__(self) -> tuple[Any, ...]:
        packed = self.core.packed().reshape(self.shape)
        return _restored, (packed, self.rows, self.count, self.clusters, self.size)

    def first_round(self, start: Floats | None) -> Round:
        """The plain means, and at any `start` the means, and the squares under its own hazards."""
        plain, counts = self.core.plain_means(), (self.count, self.clusters.size - 1)
        if start is None:
            return Round([plain], [], *counts)
        means, width = self.means(start, False), 2 + 2 * self.shape[1]
        log_events, log_risk = plain[1::width], np.logaddexp(means[::width], means[1::width])
        hazards = np.zeros((len(log_risk), 2))
        # Squares that are not finite are never used.
        with np.errstate(over="ignore"):
            hazards[:, 0] = np.exp(log_events - np.where(np.isfinite(log_events), log_risk, 0))
        return Round([plain, means], [self.squares(start, hazards.ravel())], *counts)

    def whole_round(self, coef: Floats, hazards: Floats, at_zero: Floats | None) -> Round:
        """The means and the squares, and with the hazards `at_zero` the null model's squares."""
        null = [] if at_zero is None else [self.squares(np.zeros(self.size), at_zero)]
        return Round([self.means(coef, False)], [self.squares(coef, hazards), *null])

    def means(self, coef: Floats, stably: bool) -> Floats:
        return self.core.means(coef, stably)

    def squares(self, coef: Floats, hazards: Floats) -> Floats:
        """Flat, with the events missed before entry at the end."""
        return np.append(*self.core.squares(coef, hazards))

    def variances(self, coef: Floats, table: Floats, factors: Floats | None) -> Floats:
        return self.core.variances(coef, table, factors)

    def score_variance(self, coef: Floats, table: Floats, factors: Floats | None) -> Floats:
        return self.core.score_variance(coef, table, self.clusters, factors)

    def product_limit_sums(self, coef: Floats, at: Floats) -> Floats:
        return self.core.product_limit_sums(coef, at)

    def share(self, tables: list[Floats], hazard: Hazard) -> tuple[_core.Baseline, Floats]:
        estimates = hazard.estimates._replace(clusters=self.clusters)
        return self.core.share(tables, hazard._replace(estimates=estimates))

    def unweighted_table(self) -> RiskTable:
        return RiskTable.of(
            self.rows.take(np.arange(self.count))._replace(weight=None).unstratified()
        )


def _restored(packed: Floats, rows: Rows, count: int, clusters: Clusters, size: int) -> Prepared:
    core = _core.Partition.of_packed(rows, packed, size)
    return Prepared(core, rows, count, clusters, (len(packed), packed.shape[1]), size)
