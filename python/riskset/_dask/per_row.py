"""Predictions and residuals as Dask collections, on the partitions and the index of their table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from .._cox import linear
from .._cox.fit import CoxFit
from .._cox.residuals import BY_EVENT, BY_ROW, from_expected, from_scores
from .._data.sample import Placement
from .._types import Data, Flags, Floats
from .likelihood import PooledLikelihood
from .partitions import Work
from .prepared import Layout
from .reading import Coding


def _mapped(table: Data, function: Callable[[pd.DataFrame], Any]) -> Any:
    return table.map_partitions(Work(function), meta=function(table._meta), enforce_metadata=False)


def _nowhere(partition: pd.DataFrame) -> Placement:
    return Placement(partition.index, np.empty(0, np.uint32))


def _with_table(fit: CoxFit) -> PooledLikelihood:
    likelihood = fit._likelihood
    assert isinstance(likelihood, PooledLikelihood)
    if likelihood.table is None:
        raise ValueError(
            "A pickled fit does not hold its Dask DataFrame. Give the rows to predict() as `newdata`; "
            "for residuals, fit again."
        )
    return likelihood


def predictions(fit: CoxFit, newdata: Data, kind: str) -> Any:
    if newdata is not None:
        return _mapped(newdata, partial(linear.of_new_rows, fit._coder, fit._coefficients, kind))
    likelihood = _with_table(fit)
    coding = likelihood.layout.coding
    if coding.reading.on_gap_time:
        coding = replace(coding, reading=replace(coding.reading, grid=None, on_gap_time=False))
    return _mapped(likelihood.table, partial(_fitted, coding, fit._coefficients, kind))


def _fitted(
    coding: Coding, coefficients: list[float], kind: str, partition: pd.DataFrame
) -> pd.Series:
    if (coded := coding.read(partition)) is None:
        return linear.labelled(kind, np.empty(0), _nowhere(partition))
    values = _core.combine(coded.columns, coefficients, len(coded.sample))
    return linear.labelled(kind, values, coded.sample.placement)


def residuals(fit: CoxFit, kind: str) -> Any:
    if kind in BY_EVENT:
        fit._sample.require_rows("A table of Schoenfeld residuals in time order")
    likelihood = _with_table(fit)
    if likelihood.layout.coding.reading.on_gap_time:
        fit._sample.require_rows("A residual on gap time")
    table, cov = likelihood.pooled(fit._coef).table(), fit._maximum["cov"]
    own = _Residuals(kind, likelihood.layout, fit._coef, table, cov, fit._mask, fit.coef.index)
    return _mapped(likelihood.table, own.residuals)


@dataclass(frozen=True)
class _Residuals:
    kind: str
    layout: Layout
    coef: Floats
    table: Floats
    cov: Floats
    is_estimable: Flags
    names: pd.Index

    def residuals(self, partition: pd.DataFrame) -> pd.Series | pd.DataFrame:
        if (coded := self.layout.coding.read(partition)) is None:
            shape = 0 if self.kind in BY_ROW else (0, len(self.coef))
            return self._labelled(np.empty(shape), _nowhere(partition))
        part, rows = self.layout.prepare(coded), coded.sample.rows
        expected, scores = part.core.row_values(self.coef, self.table)
        if self.kind in BY_ROW:
            values = from_expected(self.kind, rows.event, expected[: part.count])
        else:
            scores = scores.reshape(len(expected), len(self.coef))[: part.count]
            values = from_scores(self.kind, scores, self.cov, rows.weight)
            values[:, ~self.is_estimable] = np.nan
        return self._labelled(values, coded.sample.placement)

    def _labelled(self, values: Floats, placement: Placement) -> pd.Series | pd.DataFrame:
        if values.ndim == 1:
            return placement.series(values, self.kind)
        return pd.DataFrame(placement.filled(values), placement.index, self.names)
