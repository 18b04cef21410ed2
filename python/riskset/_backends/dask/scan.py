"""The schema scan, which is the first pass: the distinct times, the rows left out, and an example
row of every level. The usual input path then learns the levels and the design from those alone.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from ..._data.columns import holds_numbers
from ..._data.frame import Omission
from ..._data.grouping import crossed
from ..._errors import SHOWN, quoted
from ..._types import Array, Codes, Floats
from . import limits
from .reading import EPISODE, RESUMED, OwnLevels, PartitionReader, Reading, ScanReader

# Examples of each stratum, whose median centres its covariates.
_OF_A_STRATUM = 5


@dataclass(frozen=True)
class Scan:
    rows: int
    times: Floats
    # With those of the rows that have no time at risk, which take part in the first merging.
    first_times: Floats
    examples: pd.DataFrame
    omissions: list[Omission]
    # None once there are too many to list.
    dropped: pd.Series | None


def of_examples(reading: Reading) -> Reading:
    """Examples are no whole subjects, and have no column of ids. None is left out for its times."""
    request, cluster = reading.request, reading.request.formula.cluster
    formula = replace(request.formula, cluster=cluster if cluster and cluster.tree else None)
    plain = replace(
        request, formula=formula, id=None, cluster=None, time_tolerance=0.0, start_time=None
    )
    return Reading(plain, reading.is_regression)


def scan(reading: Reading, partition: pd.DataFrame) -> Scan:
    reader, own = _checked(reading, partition)
    frame = reader.frame
    names = list(dict.fromkeys(PartitionReader(of_examples(reading), partition.iloc[:0]).used))
    names += [name for name in (EPISODE, RESUMED) if name in partition]
    times = first_times = np.empty(0) if own is None else _used(*reader.exact_timeline())
    if not reading.grids and any(left.events is not None for left in frame.omissions()):
        first_times = _first_times(ScanReader(reading, partition))
    dropped = pd.Series(index=partition.index[:0], name="reason", dtype=str)
    if frame.left_out:
        positions, reasons = frame.dropped()
        dropped = pd.Series(np.asarray(reasons), frame.index[positions], name="reason", dtype=str)
    examples = _examples(reader, own, names)
    return Scan(len(frame), times, first_times, examples, frame.omissions(), dropped)


def merged(reading: Reading, a: Scan, b: Scan) -> Scan:
    times = first_times = merged_times(a.times, b.times)
    if any(len(own.first_times) > len(own.times) for own in (a, b)):
        first_times = merged_times(a.first_times, b.first_times)
    # Dask's own way of joining partitions, so that categories come in the order of `compute()`.
    examples = concat([a.examples, b.examples], uniform=True)
    examples = _examples(*_checked(of_examples(reading), examples), list(examples.columns))
    omissions = _added([*a.omissions, *b.omissions])
    dropped = None
    if sum(left.count for left in omissions) <= limits.MAX_DROPPED:
        lists = [part for part in (a.dropped, b.dropped) if part is not None and len(part)]
        dropped = pd.concat(lists) if lists else a.dropped
    return Scan(a.rows + b.rows, times, first_times, examples, omissions, dropped)


def gap_times(reading: Reading, partition: pd.DataFrame) -> Floats | None:
    own = PartitionReader(reading, partition).settled()
    return None if own is None else _used(*own.sample.rows[:3])


def merged_times(a: Floats, b: Floats) -> Floats:
    times = np.union1d(a, b)
    limits.check_times(len(times))
    return times


def _first_times(reader: PartitionReader) -> Floats:
    reader.frame.settle(lambda: reader.outcome.read_weights(reader.frame))
    return _used(*reader.frame.settle(reader.exact_timeline))


def _used(times: Floats, entry: Codes | None, exit_: Codes) -> Floats:
    is_used = np.zeros(len(times), dtype=bool)
    is_used[exit_] = is_used[exit_ if entry is None else entry] = True
    limits.check_times(int(is_used.sum()))
    return times[is_used]


def _checked(reading: Reading, partition: pd.DataFrame) -> tuple[PartitionReader, OwnLevels | None]:
    reader = ScanReader(reading, partition)
    reader.frame.settle(lambda: reader.outcome.read_weights(reader.frame))
    reader.require_rowwise()
    return reader, reader.settled()


def _examples(reader: PartitionReader, own: OwnLevels | None, names: list[Any]) -> pd.DataFrame:
    frame = reader.frame
    if own is None:
        return reader.partition.iloc[:0][names]
    strata, groups = own.sample.strata, own.sample.groups
    if episodes := reader.episodes():
        strata = crossed(strata, "episode", episodes)
    chosen = [np.arange(min(_OF_A_STRATUM, len(frame)))]
    for grouping, each in ((strata, _OF_A_STRATUM), (groups, 1)):
        if grouping.codes is not None:
            limits.check_levels(len(grouping), quoted(grouping.keys.columns))
            chosen.append(_first_rows(grouping.codes, each))
    for factor in own.factors:
        limits.check_levels(len(factor.levels), "A categorical covariate")
        chosen.append(_first_rows(factor.codes, 1))
    chosen += [_first_rows(states.codes, 1)[:1000] for states in own.sample.categories.values()]
    # Text inside an expression gets examples too, so that odd spellings are noticed.
    inside = {name for e in reader.expressions if e.root for name in e.columns if name in names}
    for name in inside - frame.arrays.keys():
        if frame[name].dtype.kind != "M" and not holds_numbers(frame[name]):
            chosen.append(_first_rows(pd.factorize(frame[name])[0], 1)[:1000])
    # A warning that a number never occurs lists those that do, if they are few.
    for name in inside & frame.arrays.keys() if frame.doubts else ():
        chosen.append(_first_rows(pd.factorize(frame.array(name))[0], 1)[: SHOWN + 1])
    kept = own.sample.placement.positions()
    # So do the values that comparisons look for, lest they seem never to occur.
    rows = np.union1d(kept[np.concatenate(chosen)], kept[np.isin(kept, frame.witnesses)])
    return reader.partition.iloc[rows.astype(np.intp)][names]


def _first_rows(codes: Array, each: int) -> Array:
    return pd.Series(codes).groupby(codes, sort=False).head(each).index.to_numpy()


def _added(omissions: list[Omission]) -> list[Omission]:
    by_reason: dict[str, Omission] = {}
    for left in omissions:
        if (known := by_reason.setdefault(left.reason, left)) is not left:
            by_reason[left.reason] = replace(
                known,
                events=None if left.events is None else left.events + (known.events or 0),
                count=known.count + left.count,
                first_labels=(*known.first_labels, *left.first_labels)[:SHOWN],
            )
    return list(by_reason.values())
