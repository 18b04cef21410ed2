"""What stands behind a fit whose null model keeps parameters of its own, and so is fitted anew."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ..._backends.aggregated import AggregatedCohort
from ..._backends.interface import Cohort
from ..._data.held import Held
from ..._errors import needs_rows
from ..._inference.likelihood import NullModel, refit, term_test
from ..._inference.wald import Coefficients
from ..._results import chi_square
from ..._types import Floats, Maximum
from .fit import REFITTING
from .wald import Wording


@dataclass(frozen=True, eq=False)
class Refitted:
    # Of it, only the options are used.
    model: Any
    cohort: Cohort
    # It has `wording`, `coefficients`, the `slopes` among those, and once it is saved the `null` model.
    estimates: Any
    # A `Likelihood` that has its `start`.
    likelihood: Any = None

    @property
    def coefficients(self) -> Coefficients:
        fitted: Coefficients = self.estimates.coefficients
        return fitted

    @property
    def wording(self) -> Wording:
        wording: Wording = self.estimates.wording
        return wording

    def rows(self, what: str) -> Any:
        if self.likelihood is None:
            raise needs_rows(what)
        return self.likelihood

    def covariates(self, what: str) -> Held:
        rows = self.rows(what)
        width = len(rows.held.inputs.centres)
        return Held(self.estimates.coder, rows.held.raw_column, width, rows.retained, None)

    def fit_within(self, start: Floats, free: Sequence[int]) -> Maximum:
        found: Maximum = self.rows(REFITTING).fit_within(start, free)
        return found

    def score_variance(self, coef: Floats) -> Floats | None:
        meat: Floats | None = self.rows(REFITTING).score_variance(coef)
        return meat

    @cached_property
    def _null_loglik(self) -> float:
        start = self.rows(REFITTING).start
        return refit(self.coefficients, self, start, self.estimates.slopes)["at"]["loglik"]

    def null_loglik(self) -> float:
        return float(self.estimates.null.loglik) if self.estimates.null else self._null_loglik

    @cached_property
    def _null(self) -> NullModel:
        fitted, slopes = self.coefficients, self.estimates.slopes
        # A null model whose scale has collapsed onto one event has no maximum to compare with.
        gain = fitted.loglik - self._null_loglik
        tests = {
            "lr": chi_square(
                2 * gain if gain > -1e-6 * abs(fitted.loglik) - 1e-6 else math.nan, len(slopes)
            ),
            "wald": fitted.wald_test(slopes),
            "score": term_test(fitted, self, slopes, "score"),
        }
        return NullModel(self._null_loglik, tests)

    def null(self) -> NullModel:
        return self.estimates.null or self._null

    def without_rows(self) -> tuple[AggregatedCohort, Any]:
        return AggregatedCohort.of(self.cohort, None), replace(self.estimates, null=self.null())
