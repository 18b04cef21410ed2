"""What a row owes to its subject's other rows, written into columns while they are in one partition."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from ..._data.columns import labels
from ..._data.episodes import Episodes
from ..._data.follow_up import previous_stops
from ..._data.states import Diagram, States, check_state_count, levels_of_states, ordered_states
from ..._types import Data, Floats
from . import limits
from .partitions import Partitions, empty_partition, mapped
from .reading import CARRIED, EPISODE, ORIGIN, RESUMED, Encoding, PartitionReader, Reading


def _outcomes(reading: Reading, partition: pd.DataFrame) -> PartitionReader:
    request = reading.request.without_covariates()
    return PartitionReader(replace(reading, request=request, is_regression=False), partition)


def history_times(reading: Reading, partition: pd.DataFrame) -> Floats | None:
    times = _outcomes(reading, partition).history_times() if len(partition) else np.empty(0)
    limits.check_times(len(times))
    return times if len(times) else None


def _with_columns(data: Data, names: list[str], function: Any) -> Data:
    meta = empty_partition(data).assign(**dict.fromkeys(names, 0.0))
    return mapped(data, partial(function, names), meta) if names else data


def with_histories(reading: Reading, data: Data) -> Data:
    """Each row's episode, when that began, and when the row before it ended."""
    request = reading.request
    is_wanted = {
        EPISODE: request.episodes is not None,
        ORIGIN: request.on_gap_time,
        RESUMED: request.gaps == "observed",
    }
    names = [name for name in is_wanted if is_wanted[name]]
    return _with_columns(data, names, partial(_with_histories, reading))


def _with_histories(reading: Reading, names: list[str], partition: pd.DataFrame) -> pd.DataFrame:
    histories = _outcomes(reading, partition).histories()
    if RESUMED in names:
        return partition.assign(**{RESUMED: previous_stops(histories)})
    episodes = Episodes.of(histories)
    columns = {EPISODE: episodes.number, ORIGIN: episodes.origin}
    return partition.assign(**{name: columns[name] for name in names})


def with_outcomes(encoding: Encoding, data: Data) -> Data:
    """The terminal events and states, for a regrouping by cluster that may part a subject's rows."""
    names = ["terminal"] * (encoding.reading.request.terminal is not None)
    names += ["occupied", "entered"] * (encoding.states is not None)
    return _with_columns(data, [CARRIED[own] for own in names], partial(_with_outcomes, encoding))


def _with_outcomes(encoding: Encoding, names: list[str], partition: pd.DataFrame) -> pd.DataFrame:
    if (sample := encoding.sample(partition)) is None:
        return partition.assign(**dict.fromkeys(names, np.nan))
    wanted = {column: sample.extras[own] for own, column in CARRIED.items() if column in names}
    filled = sample.placement.filled
    return partition.assign(**{name: filled(own.astype(float)) for name, own in wanted.items()})


class _Seen(NamedTuple):
    """The states of some whole subjects. The first two have their columns' types, and so their order."""

    given: pd.Series | None
    reached: pd.Series
    used: frozenset[Any]
    left: frozenset[Any]

    def plus(self, other: "_Seen") -> "_Seen":
        def joined(first: Any, second: Any) -> Any:
            if first is None or not (len(first) and len(second)):
                return first if first is None or len(first) else second
            return concat([first, second], uniform=True).drop_duplicates()

        check_state_count(pd.Index(list(used := self.used | other.used)))
        levels = joined(self.given, other.given), joined(self.reached, other.reached)
        return _Seen(*levels, used, self.left | other.left)


def _seen(reading: Reading, partition: pd.DataFrame) -> _Seen | None:
    if not len(partition):
        return None
    histories = PartitionReader(reading, partition).histories()
    if not len(histories):
        return None
    states, (given, reached) = States.of(reading.request, histories), levels_of_states(histories)
    return _Seen(
        None if given is None else pd.Series(given),
        pd.Series(reached),
        frozenset(states.labels.tolist()),
        frozenset(states.labels[states.leavable(histories)].tolist()),
    )


def diagram_of(reading: Reading, data: Data) -> Diagram:
    """For partitions that hold whole subjects."""
    seen = Partitions.of(data).total(partial(_seen, reading), _Seen.plus)
    given = None if seen.given is None else labels(seen.given, "state").levels
    found = ordered_states(given, labels(seen.reached, "state").levels).tolist()
    states = [state for state in found if state in seen.used]
    return Diagram(pd.Index(states), [k for k, state in enumerate(states) if state in seen.left])
