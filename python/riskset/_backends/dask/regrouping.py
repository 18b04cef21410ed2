"""Bringing the rows of each subject or cluster into one partition."""

from collections.abc import Collection, Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from ..._data.columns import holds_numbers, numbers
from ..._data.evaluation import series
from ..._data.expression import Bound
from ..._data.frame import Frame
from ..._data.table import Table
from ..._data.text import folded
from ..._types import Array, Data
from .partitions import Partitions, client, empty_partition, mapped

_KEY = "riskset key"


def regrouped(data: Data, unit: Sequence[Bound], types: pd.Series) -> Data:
    """`types` are those of the columns other than ids, over the whole table."""
    if data.npartitions == 1:
        return data
    meta = _conformed(empty_partition(data), types).assign(**{_KEY: np.int64(0)})
    keyed = mapped(data, partial(_keyed, unit, types), meta)
    # Without a cluster, Dask's default would write the rows to a temporary folder.
    return keyed.shuffle(on=_KEY, shuffle_method=None if client() else "tasks")


def category_types(data: Data, ids: Collection[Hashable]) -> pd.Series:
    """Those of the categorical columns other than `ids`, over the whole table."""
    types = empty_partition(data).dtypes
    names = [name for name, kind in types.items() if kind == "category" and name not in ids]
    if not names:
        return pd.Series(dtype=object)
    empty = Partitions.of(data[names]).total(_without_rows, _joined)
    return empty.dtypes


def _without_rows(partition: pd.DataFrame) -> pd.DataFrame:
    return partition.iloc[:0].copy()


def _joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    both: pd.DataFrame = concat([first, second], uniform=True)
    return both


def _conformed(partition: pd.DataFrame, types: pd.Series) -> pd.DataFrame:
    """Partitions may not agree on their categories."""
    kinds = partition.dtypes.items()
    return partition.astype({n: types.get(n, object) for n, kind in kinds if kind == "category"})


def _keyed(unit: Sequence[Bound], types: pd.Series, partition: pd.DataFrame) -> pd.DataFrame:
    """Equal labels get equal keys, whichever type each partition holds them in."""
    frame = Frame(Table(partition), unit)
    # Rows with no label are dropped later, and must not all go to one worker.
    keys = np.arange(len(partition), dtype=np.int64)
    columns = frame.settle(lambda: [(series(own, frame), own.text) for own in unit])
    if len(frame):
        hashes = sum(_hashes(*own) >> (12 + k) for k, own in enumerate(columns))
        keys[slice(None) if frame.kept is None else frame.kept] = hashes
    return _conformed(partition, types).assign(**{_KEY: keys})


def _hashes(column: pd.Series, name: str) -> Array:
    if holds_numbers(column):
        return pd.util.hash_array(numbers(column, name).astype(np.float64) + 0.0)
    codes, levels = pd.factorize(column)
    # One at a time, as pandas prints dates without a time of day only if all are at midnight.
    # Ids that differ in outer spaces meet, and get their warning.
    words = [
        str(level.timestamp()) if isinstance(level, pd.Timestamp) else folded(level, False)
        for level in levels.tolist()
    ]
    hashes: Array = pd.util.hash_array(np.array(words, dtype=object))[codes]
    return hashes
