"""What stands behind a Cox fit: its estimates, and its rows for as long as it has them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..._backends.aggregated import AggregatedCohort
from ..._backends.interface import Cohort, PartialLikelihood
from ..._backends.memory.cox import MemoryLikelihood
from ..._backends.memory.frailty import FrailtyLikelihood
from ..._data.held import Held
from ..._data.newdata import Coder
from ..._errors import NoSuchResult, needs_rows
from ..._inference.baseline import METHODS, OWN_METHOD, Baseline, Estimates, Hazards
from ..._inference.hypotheses import Scores
from ..._inference.likelihood import NullModel, null_model
from ..._inference.wald import Coefficients, sandwiched
from ..._results import TestResult
from ..._types import Evaluation, Floats, Maximised, Maximum
from ..curves.meaning import MEANINGS, SURVIVAL, Meaning
from ..regression.fit import NOT_NESTED, REFITTING, has_terms_of
from ..regression.wald import Wording
from ..reports.lines import Equation

FRAILTIES = ("gamma", "lognormal")


@dataclass(frozen=True)
class Frailty:
    variance: float
    # The log-likelihood without it.
    independent: float
    # The standard error of the log variance. While a fit has its rows, they give it when asked.
    error: float = 0.0
    dist: str = "gamma"

    def is_sound(self) -> bool:
        return self.dist in FRAILTIES and 0 <= self.variance < 1e6


@dataclass(frozen=True)
class CoxEstimates:
    wording: Wording
    coefficients: Coefficients
    coder: Coder
    ties: str
    # Whether rows stay in the risk sets with censoring weights.
    has_ipcw: bool = False
    frailty: Frailty | None = None
    # Whether it is one transition of a model in which it shares coefficients with others.
    is_shared: bool = False
    # Whether it shares its baseline too, and so has no rows of its own.
    is_pooled: bool = field(default=False, kw_only=True)
    # While a fit has its rows, these are worked out when they are asked for.
    null: NullModel | None = None
    baselines: Mapping[str, Hazards] = field(default_factory=dict)

    def is_sound(self) -> bool:
        has_baselines = all(own.suits(self.coder) for own in self.baselines.values())
        return (
            has_baselines
            and self.wording.curves in MEANINGS
            and self.coefficients.names == self.coder.design.names
        )


@dataclass(frozen=True, eq=False)
class FittedCox:
    # Of it, only the options are used.
    model: Any
    cohort: Cohort
    estimates: CoxEstimates
    likelihood: PartialLikelihood | None = None
    # The evaluation at zero, if the fit made it.
    at_zero: Evaluation | None = None
    # For shared coefficients, what gives each cluster's influence on them through all transitions.
    influence: Callable[[], Floats] | None = None

    @property
    def meaning(self) -> Meaning:
        return MEANINGS[self.wording.curves]

    @property
    def coefficients(self) -> Coefficients:
        return self.estimates.coefficients

    @property
    def wording(self) -> Wording:
        return self.estimates.wording

    @property
    def coder(self) -> Coder:
        return self.estimates.coder

    @property
    def mean_meaning(self) -> Meaning:
        """That of a mean over subjects, for which any frailty is integrated out."""
        return SURVIVAL if self.estimates.frailty else self.meaning

    def rows(self, what: str) -> PartialLikelihood:
        if self.estimates.is_pooled:
            raise NoSuchResult(
                f"{what} needs a likelihood of the transition's own, and its baseline is shared. Fit "
                "the model without `baselines` for that."
            )
        if self.likelihood is None:
            raise needs_rows(what)
        return self.likelihood

    def in_memory(self, what: str) -> MemoryLikelihood:
        rows = self.rows(what)
        self.cohort.sample(what)
        return cast(MemoryLikelihood, rows)

    def covariates(self, what: str) -> Held:
        return self.in_memory(what).covariates()

    def equation(self) -> Equation:
        return Equation(self.coder, range(len(self.coefficients)), self.cohort, self.covariates)

    def with_sandwich(self, what: str, of_coefficients: bool) -> "FittedCox":
        """With robust baselines, and if asked a robust covariance too."""
        rows, fitted = self.in_memory(what).with_sandwich(), self.coefficients
        if of_coefficients and not fitted.is_robust:
            if self.influence is not None:
                cov = (influence := self.influence()).T @ influence
            else:
                cov = sandwiched(fitted.model_cov, cast(Floats, rows.score_variance(fitted.values)))
            fitted = replace(fitted, cov=cov, is_robust=True)
        estimates = replace(self.estimates, coefficients=fitted)
        return replace(self, cohort=rows.cohort, likelihood=rows, estimates=estimates)

    def fit_within(self, start: Floats, free: Sequence[int]) -> Maximum:
        if self.estimates.is_shared:
            raise ValueError(
                "This transition shares coefficients with others. Ask the whole fit instead."
            )
        options = self.coefficients.estimable, max(self.model.max_iter, 100), self.model.firth
        return self.rows(REFITTING).fit_within(start, free, *options)

    def score_variance(self, coef: Floats) -> Floats | None:
        return self.rows(REFITTING).score_variance(coef)

    @cached_property
    def _at_zero(self) -> Evaluation:
        return self.at_zero or self.fit_within(np.zeros(len(self.coefficients)), [])["at"]

    def null_loglik(self) -> float:
        return self.estimates.null.loglik if self.estimates.null else self._at_zero["loglik"]

    @cached_property
    def _null(self) -> NullModel:
        null = null_model(self.coefficients, self._at_zero, self)
        tests, at, kept = dict(null.tests), self._at_zero, self.coefficients.estimable
        if self.estimates.frailty is not None:
            tests["score"] = Scores(at["score"], at["information"]).test([], kept)
        if self.estimates.is_shared:
            # Its own likelihood is not at a maximum, and its scores are of its own rows alone.
            tests |= dict.fromkeys(tests.keys() - {"wald"}, TestResult(np.nan, len(kept), np.nan))
        return replace(null, tests=tests)

    def null(self) -> NullModel:
        return self.estimates.null or self._null

    def default_method(self) -> str:
        return OWN_METHOD[self.estimates.ties]

    def methods(self) -> tuple[str, ...]:
        if getattr(self.model, "marks", None) is not None:
            return METHODS[:2]
        return tuple(dict.fromkeys((*METHODS, self.default_method())))

    def frailty(self) -> Frailty | None:
        """With its error."""
        own = self.estimates.frailty
        if own is None or not isinstance(self.likelihood, FrailtyLikelihood):
            return own
        return replace(own, error=self.likelihood.variance_error(Estimates.of(self.coefficients)))

    def baseline(self, method: str, start: float, is_pointwise: bool = True) -> Baseline:
        table = self.estimates.baselines.get(method)
        if table is not None and (table.robust is None or start == -np.inf):
            return Baseline.of_table(table, start)
        if table is None and self.likelihood is None:
            raise NoSuchResult("This fit's file holds no curves. Fit the model to the data again.")
        rows = self.rows("A robust curve from a later start_time")
        influence = self.influence() if self.influence and self.cohort.is_robust else None
        estimates = Estimates.of(self.coefficients, influence)._replace(is_pointwise=is_pointwise)
        return rows.baseline(estimates, method, start)

    def without_rows(self) -> tuple[AggregatedCohort, CoxEstimates]:
        baselines: dict[str, Hazards] = {}
        # A fit that has run to infinity may have no covariance, and then has no curves.
        has_curves = np.isfinite(self.coefficients.cov).all() and (
            self.likelihood is not None or bool(self.estimates.baselines)
        )
        for method in self.methods() if has_curves else ():
            table = self.baseline(method, -np.inf).table()
            if baselines and np.array_equal(means := baselines[METHODS[0]].means, table.means):
                table = replace(table, means=means)
            baselines[method] = table
        cohort = AggregatedCohort.of(self.cohort, self.cohort.risk_table() if has_curves else None)
        frailty = self.frailty() if has_curves else self.estimates.frailty
        return cohort, replace(
            self.estimates, null=self.null(), baselines=baselines, frailty=frailty
        )

    def check_nested_in(self, larger: Any) -> None:
        ours, digests = self.estimates, self.cohort.digests()
        if not isinstance(larger, FittedCox) or _kind(larger.estimates) != _kind(ours):
            raise ValueError(
                "The fits have different tie methods or kinds of model. Use one for both. To test a "
                "frailty itself, use frailty_test()."
            )
        if ours.frailty and digests.clusters != larger.cohort.digests().clusters:
            raise ValueError("The fits have frailties of different groupings. Use one for both.")
        if self.model.firth or larger.model.firth:
            raise ValueError(
                'Firth fits have different penalties. Use term_tests("lr") on the larger.'
            )
        if digests.strata != larger.cohort.digests().strata:
            raise ValueError("The fits have different strata. Give both the same strata().")
        own, other = self.likelihood, larger.likelihood
        are_cut = self.coder.design.joint_functions or larger.coder.design.joint_functions
        if (
            isinstance(own, MemoryLikelihood)
            and isinstance(other, MemoryLikelihood)
            and not are_cut
        ):
            is_within = own.rank_beside(other) <= len(larger.coefficients.estimable)
        else:
            is_within = has_terms_of(self.coder.design, larger.coder.design)
        if not is_within:
            raise ValueError(NOT_NESTED)


def _kind(estimates: CoxEstimates) -> tuple[str, bool, str | None]:
    return estimates.ties, estimates.has_ipcw, getattr(estimates.frailty, "dist", None)


def fitted_cox(
    model: Any,
    wording: Wording,
    likelihood: PartialLikelihood,
    found: Maximised,
    cov: Floats | None = None,
) -> FittedCox:
    """`cov` is for a covariance that is known already."""
    maximum, estimable, at_zero = found
    cohort = likelihood.cohort
    design = likelihood.coder.design
    terms = design.columns_by_term()
    meat = likelihood.score_variance(maximum["coef"]) if cov is None else None
    fitted = Coefficients.of(design.names, terms, maximum, estimable, meat)
    fitted = fitted if cov is None else replace(fitted, cov=cov, is_robust=cohort.is_robust)
    estimates = CoxEstimates(
        wording, fitted, likelihood.coder, likelihood.ties, likelihood.has_ipcw
    )
    return FittedCox(model, cohort, estimates, likelihood, at_zero)
