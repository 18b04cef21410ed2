"""Bringing the rows of each subject or cluster into one partition."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import holds_numbers, normalised, numbers
from .._data.expression import Bound
from .._data.frame import Frame
from .._data.table import Table
from .._types import Data
from .partitions import Work, client

_KEY = "riskset key"


def regrouped(data: Data, unit: Bound, scope: Mapping[str, Any], types: pd.Series) -> Data:
    """`types` are those of the columns other than ids, over the whole table."""
    if data.npartitions == 1:
        return data
    meta = _conformed(data._meta, types).assign(**{_KEY: np.int64(0)})
    keyed = data.map_partitions(
        Work(partial(_keyed, unit, scope, types)), meta=meta, enforce_metadata=False
    )
    # Without a cluster, Dask's default would write the rows to a temporary folder.
    return keyed.shuffle(on=_KEY, shuffle_method=None if client() else "tasks")


def _conformed(partition: pd.DataFrame, types: pd.Series) -> pd.DataFrame:
    """Partitions may not agree on their categories."""
    kinds = partition.dtypes.items()
    return partition.astype({n: types.get(n, object) for n, kind in kinds if kind == "category"})


def _keyed(
    unit: Bound, scope: Mapping[str, Any], types: pd.Series, partition: pd.DataFrame
) -> pd.DataFrame:
    """Equal labels get equal keys, whichever type each partition holds them in."""
    frame = Frame(Table(partition), unit.columns)
    # Rows with no label are dropped later, and must not all go to one worker.
    keys = np.arange(len(partition), dtype=np.int64)
    if len(frame):
        column = normalised(unit.series(frame, scope))
        if holds_numbers(column):
            hashes = pd.util.hash_array(numbers(column, unit.text).astype(np.float64) + 0.0)
        else:
            # Ids that differ in outer spaces then meet, and get their warning.
            codes, levels = pd.factorize(column)
            hashes = pd.util.hash_array(levels.astype(str).str.strip().to_numpy(object))[codes]
        keys[slice(None) if frame.kept is None else frame.kept] = hashes >> 12
    return _conformed(partition, types).assign(**{_KEY: keys})
