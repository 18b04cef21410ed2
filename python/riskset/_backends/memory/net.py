"""A penalised Cox model's rows. Rust holds the one copy of the covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._data.design import Column
from ..._data.newdata import Coder
from ..._data.sample import Rows
from ..._types import Codes, Flags, Floats
from .cohort import MemoryCohort


class Problem(NamedTuple):
    rows: Rows
    offset: Floats | None
    ties: str
    l1_ratio: float
    standardize: bool
    is_penalised: Flags
    max_steps: int


class Folds(NamedTuple):
    size: int
    first: Codes
    # Whether the further copies that `freq` stands for go to the next folds in turn.
    are_dealt: bool


class Solution(NamedTuple):
    """At one penalty: the columns whose coefficients are not zero, and those coefficients."""

    alpha: float
    columns: Codes
    values: Floats
    loglik: float


class Solved(NamedTuple):
    """A fold has no coefficients. Its `loglik` and `events` are those of the rows that it holds out."""

    counts: list[int]
    columns: Codes
    values: Floats
    loglik: Floats
    converged: Flags
    events: float

    def solutions(self, alphas: Sequence[float]) -> list[Solution]:
        ends = np.cumsum(self.counts)[:-1]
        parts = np.split(self.columns, ends), np.split(self.values, ends), self.loglik.tolist()
        return [Solution(*own) for own in zip(alphas, *parts, strict=True)]


class Standardised:
    """The covariates, in a form that can be pickled."""

    def __init__(self, rows: Rows, columns: Sequence[Column]) -> None:
        self.core, self._rows = _core.NetColumns(rows, columns), rows
        self.means, self.scales = self.core.scalings()

    def __reduce__(self) -> tuple[Any, ...]:
        one = np.ones(1)
        raw = (self.combination(np.array([j]), one) for j in range(len(self.means)))
        return Standardised, (self._rows, [[(values, None)] for values in raw])

    def combination(self, columns: Any, coef: Floats) -> Floats:
        """That of the columns as they were given."""
        terms = list(zip(columns.tolist(), (coef * self.scales[columns]).tolist(), strict=True))
        total: Floats = self.core.combine(terms) + coef @ self.means[columns]
        return total


@dataclass(frozen=True, eq=False)
class NetRows:
    cohort: MemoryCohort
    coder: Coder
    table: Standardised
    problem: Problem

    def largest_alpha(self) -> float:
        return self.table.core.largest_alpha(self.problem)

    def solve(self, alphas: Sequence[float], folds: Folds | None = None) -> list[Solved]:
        """The path of all rows, and then that of each fold."""
        return [Solved(*own) for own in self.table.core.paths(self.problem, alphas, folds)]

    def linear_predictor(self, solution: Solution) -> Floats:
        linear = self.table.combination(solution.columns, solution.values)
        return linear if self.problem.offset is None else linear + self.problem.offset
