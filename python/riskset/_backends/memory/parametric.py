"""A parametric model's rows, in a form that can be pickled."""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ... import _core
from ..._data.design import Column
from ..._data.limits import check_rows
from ..._data.sample import Rows
from ..._types import Codes, Floats, Maximum
from .cohort import MemoryCohort


class Inputs(NamedTuple):
    rows: Rows
    left: Codes | None
    counts: tuple[Floats, Floats] | None
    distribution: str
    # The unit of time, the cuts, or the knots.
    constants: Sequence[float]
    # `size` covariates, and then any offset.
    columns: Sequence[Column]
    centres: Sequence[float]
    size: int
    # For a spline with tt(), each column's function of time.
    functions: Sequence[int] = ()


class ParametricColumns:
    def __init__(self, inputs: Inputs, centres: Sequence[float] | None = None) -> None:
        """`centres` is for columns that an earlier instance centred."""
        self.core = _core.Parametric(inputs)
        self.inputs = inputs._replace(
            columns=(), centres=inputs.centres if centres is None else centres
        )

    def centred_columns(self) -> list[Column]:
        return [[(self.core.centred_column(j), None)] for j in range(len(self.inputs.centres))]

    def raw_column(self, index: int) -> Floats:
        return self.core.centred_column(index) + self.inputs.centres[index]

    def __reduce__(self) -> tuple[Any, ...]:
        zeros = [0.0] * len(self.inputs.centres)
        inputs = self.inputs._replace(columns=self.centred_columns(), centres=zeros)
        return ParametricColumns, (inputs, self.inputs.centres)


@dataclass(frozen=True)
class ParametricLikelihood:
    cohort: MemoryCohort
    held: ParametricColumns
    retained: Mapping[Hashable, pd.Series]
    # The starting values.
    start: Floats
    max_iter: int

    def scores(self, coef: Floats) -> Floats:
        rows = len(self.held.inputs.rows.exit)
        check_rows(rows, 3 * len(coef))
        return self.held.core.score_residuals(coef).reshape(rows, -1)

    def score_variance(self, coef: Floats) -> Floats | None:
        if self.cohort.clusters is None:
            return None
        totals = self.cohort.clusters.totals(self.held.inputs.rows, self.scores(coef))
        return totals.T @ totals

    def fit_within(self, start: Floats, free: Sequence[int]) -> Maximum:
        """A fresh start serves where holding a coefficient has carried the others far from their fit."""
        with contextlib.suppress(OverflowError):
            if (found := self.held.core.fit_within(start, free, self.max_iter))["converged"]:
                return found
        afresh = np.where(np.isin(np.arange(len(start)), free), self.start, start)
        return self.held.core.fit_within(afresh, free, self.max_iter)
