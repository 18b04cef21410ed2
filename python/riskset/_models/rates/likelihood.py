"""The search for the maximum of a negative binomial or joint frailty likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ..._backends.interface import RateRows
from ..._backends.memory.rates import MemoryRates
from ..._types import Floats, Maximum

# As a log variance. It is finite for the sake of matrix products, and its exponential is zero.
NO_FRAILTY = -1000.0


@dataclass(frozen=True, eq=False)
class RatesLikelihood:
    """Its parameters are as `recurrent/likelihood.rs` has them."""

    rows: RateRows
    start: Floats
    max_iter: int

    def in_memory(self, what: str) -> MemoryRates:
        self.rows.cohort.sample(what)
        return cast(MemoryRates, self.rows)

    @property
    def _width(self) -> int:
        """The parameters of one process."""
        return len(self.rows.layout.cuts) + 1 + self.rows.layout.size

    @cached_property
    def _of_counts(self) -> float:
        return self.rows.loglik_of_counts(np.append(self.start[: self._width], NO_FRAILTY))

    def score_variance(self, coef: Floats) -> Floats | None:
        return self.rows.score_variance(coef)

    def _again(self, found: Maximum, free: Sequence[int]) -> Floats:
        """Coefficients that have run off start afresh, so that the next fit can see them run."""
        is_afresh = np.isin(np.arange(len(self.start)), free) & bool(found["infinite"])
        return np.where(
            is_afresh[: len(found["coef"])], self.start[: len(found["coef"])], found["coef"]
        )

    def _negative_binomial(self, start: Floats, free: list[int]) -> Maximum:
        """It is the Poisson fit unless the likelihood rises from a variance of zero."""
        rows, width = self.rows, self._width
        plain = rows.maximum(False, np.append(start[:width], NO_FRAILTY), free, self.max_iter)
        excess, scale = rows.overdispersion(plain["coef"])
        if not excess > 1e-8 * scale:
            return plain
        first = np.append(self._again(plain, free)[:width], np.log(min(excess / scale, 5)))
        return rows.maximum(False, first, [*free, width], self.max_iter)

    def _joint(self, start: Floats, free: list[int]) -> Maximum:
        """It starts from no association, at which events and death are fitted apart."""
        rows, width = self.rows, self._width
        frailty = [2 * width, 2 * width + 1]
        apart = rows.maximum(
            True, np.append(start[: 2 * width], [NO_FRAILTY, 0]), free, self.max_iter
        )
        first, of_events = self._again(apart, free), [j for j in free if j < width]
        events = self._negative_binomial(first, of_events)
        if not events["infinite"]:
            first[:width] = events["coef"][:width]
        first[2 * width] = np.clip(events["coef"][-1], np.log(0.02), np.log(20))
        # With no overdispersion, the search mostly drifts to a variance of zero or a huge association.
        is_spread, every = events["coef"][-1] != NO_FRAILTY, [*free, *frailty]
        brief = min(self.max_iter, 25)
        found = rows.maximum(True, first, every, self.max_iter if is_spread else brief)
        weight = self.in_memory("A joint frailty").subjects.weight.sum()
        tried, unit = [found], weight / rows.cohort.totals().subjects
        if not found["infinite"] and not (found["converged"] and found["cov"][-1, -1] * unit < 0.5):
            # An association that is poorly known can have a second maximum.
            tried += [rows.maximum(True, np.append(first[:-1], a), every, brief) for a in (-3, 3)]
        best = found if is_spread else apart
        for own in tried:
            if own["converged"] and own["at"]["loglik"] > best["at"]["loglik"] + 1e-6 * unit:
                best = own
        return best

    def fit_within(self, start: Floats, free: Sequence[int]) -> Maximum:
        """The frailty's parameters are always free."""
        rest = [j for j in free if j < self._width * (1 + self.rows.is_joint)]
        if self.rows.is_joint:
            return self._joint(start, rest)
        found = self._negative_binomial(start, rest)
        found["at"]["loglik"] += self._of_counts
        return found
