"""What a fit holds of a Dask DataFrame: its risk table, and the partitions for robust errors."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._data.grouping import Grouping
from ..._data.risk_table import FollowUp, RiskTable
from ..._data.sample import Clusters, Placement, Rows, Sample
from ..._inference.baseline import Combine
from ..._types import Floats
from ..aggregated import AggregatedCohort
from ..interface import Found, Measure
from . import limits
from .partitions import Partitions


@dataclass(frozen=True)
class Probe:
    """A partition of whole clusters, whose influence is measured against the aggregated rows."""

    # Without its labels.
    sample: Sample

    @staticmethod
    def of(sample: Sample) -> "Probe":
        rows, nowhere = sample.rows, Placement(pd.RangeIndex(len(sample)))
        bare = Sample(rows, sample.strata, sample.groups, None, sample.clusters, nowhere)
        return Probe(replace(bare, extras=sample.extras))

    def __sizeof__(self) -> int:
        own = self.sample
        return bytes_in(*own.rows, own.groups.codes, *own.clusters, *own.extras.values())

    def beside(self, aggregated: Sample) -> Sample:
        """Its rows have no weight, and the aggregated rows no influence."""
        own, others, count = self.sample, aggregated.rows, len(self.sample)
        weight = others.weighted(np.ones(len(others.exit)))
        weightless = own.rows._replace(times=others.times, weight=np.zeros(count), freq=None)
        rows = joined(weightless, others._replace(weight=weight, freq=None))
        clusters = padded(own.clusters._replace(scales=own.clusters.scale(own.rows)), len(weight))
        # Which of its rows go on matters to counts alone, where they have no weight.
        extras = {**own.extras, "is exit": np.ones(count, bool), "competing": np.zeros(count, bool)}
        groups = _joined(own.groups.codes, aggregated.groups.codes)
        return replace(
            aggregated,
            rows=rows,
            groups=Grouping(groups, aggregated.groups.keys),
            clusters=clusters._replace(size=len(rows.exit)) if clusters.codes is None else clusters,
            placement=Placement(pd.RangeIndex(len(rows.exit))),
            extras={name: _joined(extras[name], rest) for name, rest in aggregated.extras.items()},
        )


def bytes_in(*values: Any) -> int:
    """Dask asks for the size of what it holds, to know when to move it to disk."""
    return sum(value.nbytes for value in values if isinstance(value, np.ndarray))


def _joined(first: Any, second: Any) -> Any:
    return np.concatenate([first, second]) if isinstance(first, np.ndarray) else first


def joined(first: Rows, second: Rows) -> Rows:
    return Rows(first.times, *map(_joined, first[1:], second[1:]))


def padded(clusters: Clusters, extra: int) -> Clusters:
    """With further rows that have no influence."""
    return clusters._replace(
        codes=_joined(clusters.codes, np.full(extra, clusters.size, np.uint32)),
        size=clusters.size + 1,
        scales=_joined(clusters.scales, np.zeros(extra)),
    )


def _uncertainty(
    work: Callable[..., tuple[Any, Floats]],
    aggregated: Sample,
    reshape: Callable[[Sample], Sample] | None,
    probe: Probe,
) -> Floats:
    sample = probe.beside(aggregated)
    sample = sample if reshape is None else reshape(sample)
    return work(sample, sample.clusters)[1]


def _of_probe(work: Callable[[Sample], Floats], probe: Probe) -> Floats:
    return work(probe.sample)


def _follow_up(detailed: Sample) -> FollowUp:
    rows = detailed.rows.within(detailed.groups)
    return FollowUp(rows, detailed.continued(rows), detailed.extras["is exit"])


@dataclass(frozen=True)
class DaskCohort(AggregatedCohort):
    # None if there are too many to list.
    left_out: pd.Series | None
    # Aggregated rows with terminal events, marks or states, if the data have any.
    detailed: Sample | None = None
    is_split: bool = False
    probes: Partitions[Probe] = field(default_factory=lambda: Partitions(None))
    # For a cohort of records: the aggregated rows that they were made of, and how.
    source: tuple[Sample, Callable[[Sample], Sample]] | None = None
    _known: dict[str, Any] = field(default_factory=dict)

    def risk_sets(self) -> Sample:
        return super().risk_sets() if self.detailed is None else self.detailed

    def follow_up(self) -> FollowUp:
        return super().follow_up() if self.detailed is None else _follow_up(self.detailed)

    def dropped(self) -> pd.Series:
        if self.left_out is None:
            raise ValueError(
                f"Over {limits.MAX_DROPPED:,} rows were left out, which is too many to collect. The "
                "fit's report counts them by reason; find them with data.isna()."
            )
        return self.left_out.copy()

    def sample(self, what: str) -> Sample:
        raise ValueError(
            f"{what} needs the rows in one place, and those of a Dask DataFrame are never "
            "collected. Fit a sample in memory for it: data.sample(frac=0.01).compute()."
        )

    def measured(
        self, work: Measure[Found], combine: Combine = np.add, always_robust: bool = False
    ) -> tuple[Found, Floats]:
        aggregated = self.risk_sets()
        estimates, uncertainty = work(aggregated, None)
        if self.is_robust or always_robust:
            rows, reshape = self.source or (aggregated, None)
            uncertainty = self.probes.total(partial(_uncertainty, work, rows, reshape), combine)
        return estimates, uncertainty

    def are_rows_split(self) -> bool:
        return self.is_split

    def summed(self, work: Callable[[Sample], Floats]) -> Floats:
        return self.probes.total(partial(_of_probe, work))

    def reshaped(self, reshape: Callable[[Sample], Sample]) -> "DaskCohort":
        records = reshape(rows := self.risk_sets())
        table = RiskTable.of(*_follow_up(records)[:2])
        own = replace(self, groups=records.groups.keys, is_robust=True, table=table)
        return replace(own, detailed=records, source=(rows, reshape), _known={})

    def remembered(self, name: str, work: Callable[[], Found]) -> Found:
        if name not in self._known:
            self._known[name] = work()
        found: Found = deepcopy(self._known[name])
        return found

    def _robust_errors(self, of_hazard: bool) -> Floats:
        return self.remembered(f"errors {of_hazard}", partial(super()._robust_errors, of_hazard))
