"""A parametric model's rows, in a form that can be pickled."""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ... import _core
from ..._data.design import Column, columns_on_rows
from ..._data.grouping import Strata
from ..._data.limits import check_rows
from ..._data.sample import Rows
from ..._inference.operators import codes
from ..._types import Array, Codes, Floats, Maximum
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
    # For each stratum, the places of its parameters among all.
    places: Sequence[Sequence[int]] = ()

    def of_rows(self, own: Array) -> "Inputs":
        """With their times alone, as each stratum holds its own copy."""
        rows = self.rows.take(own).unstratified()
        given = [rows.entry, None if self.left is None else self.left[own], rows.exit]
        used = np.unique(np.concatenate([ticks for ticks in given if ticks is not None]))
        entry, left, exit_ = (None if t is None else codes(np.searchsorted(used, t)) for t in given)
        return self._replace(
            rows=rows._replace(times=rows.times[used], entry=entry, exit=cast(Codes, exit_)),
            left=left,
            counts=self.counts and (self.counts[0][own], self.counts[1][own]),
            columns=columns_on_rows(self.columns, own),
        )


class ParametricColumns:
    def __init__(self, inputs: Inputs, centres: Sequence[float] | None = None) -> None:
        """`centres` is for columns that an earlier instance centred."""
        self._strata = Strata(inputs.rows.stratum, inputs.rows.strata)
        self._parts = [
            _core.Parametric(inputs if isinstance(own, slice) else inputs.of_rows(own))
            for own in self._strata.rows
        ]
        self.inputs = inputs._replace(
            columns=(), centres=inputs.centres if centres is None else centres
        )

    def fit_within(self, start: Floats, free: Sequence[int], max_iter: int) -> Maximum:
        parts = list(zip(self._parts, self.inputs.places, strict=True))
        return _core.Parametric.fit_within(parts, start, free, max_iter)

    def expected_events(self, coef: Floats) -> Floats:
        pairs = zip(self._parts, self.inputs.places, strict=True)
        return self._strata.joined([own.expected_events(coef[list(at)]) for own, at in pairs])

    def scores(self, coef: Floats) -> Floats:
        check_rows(len(self.inputs.rows.exit), 3 * len(coef))
        pairs = zip(self._parts, self.inputs.places, strict=True)
        found = [own.score_residuals(coef[list(at)]).reshape(-1, len(at)) for own, at in pairs]
        return self._strata.spread(found, self.inputs.places)

    def centred_column(self, index: int) -> Floats:
        return self._strata.joined([own.centred_column(index) for own in self._parts])

    def centred_columns(self) -> list[Column]:
        return [[(self.centred_column(j), None)] for j in range(len(self.inputs.centres))]

    def independent_columns(self, intercept: bool) -> list[int]:
        """Over all rows, with 0 for the intercept."""
        if len(self._parts) == 1:
            return self._parts[0].independent_columns(intercept)
        whole = self.inputs._replace(
            columns=self.centred_columns(), centres=[0.0] * len(self.inputs.centres)
        )
        return _core.Parametric(whole).independent_columns(intercept)

    def raw_column(self, index: int) -> Floats:
        return self.centred_column(index) + self.inputs.centres[index]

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

    def score_variance(self, coef: Floats) -> Floats | None:
        if self.cohort.clusters is None:
            return None
        totals = self.cohort.clusters.totals(self.held.inputs.rows, self.held.scores(coef))
        return totals.T @ totals

    def fit_within(self, start: Floats, free: Sequence[int]) -> Maximum:
        """A fresh start serves where holding a coefficient has carried the others far from their fit."""
        with contextlib.suppress(OverflowError):
            if (found := self.held.fit_within(start, free, self.max_iter))["converged"]:
                return found
        afresh = np.where(np.isin(np.arange(len(start)), free), self.start, start)
        return self.held.fit_within(afresh, free, self.max_iter)
