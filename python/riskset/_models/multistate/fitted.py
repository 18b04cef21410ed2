"""What stands behind a multi-state Cox fit: its estimates, and its rows for as long as it has them."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ... import _core
from ..._backends.aggregated import AggregatedCohort
from ..._backends.interface import Cohort
from ..._backends.memory.cohort import MemoryCohort
from ..._backends.memory.cox import MemoryLikelihood
from ..._data.held import Held
from ..._data.limits import MAX_STATES, check_rows
from ..._data.newdata import Coder
from ..._data.risk_table import RiskTable
from ..._data.sample import Rows
from ..._errors import needs_rows
from ..._inference.baseline import METHODS, OWN_METHOD, Baseline, Borrowed, Estimates, Hazards
from ..._inference.likelihood import NullModel, null_model
from ..._inference.wald import Coefficients
from ..._results import TestResult
from ..._types import Array, Codes, Evaluation, Floats, Maximised, Maximum
from ..cox.fitted import CoxEstimates, FittedCox, fitted_cox
from ..regression.fit import REFITTING
from ..regression.wald import Wording
from .pools import Pool


@dataclass(frozen=True)
class SavedTransition:
    cohort: AggregatedCohort
    estimates: CoxEstimates
    # Model-based baselines by method, in the coordinates that all transitions share.
    hazards: Mapping[str, Hazards]


@dataclass(frozen=True)
class Transition:
    # Codes of states.
    origin: int
    target: int
    formula: str
    coder: Coder
    # The parameter that each of its coefficients is.
    parameters: list[int]
    saved: SavedTransition | None = None
    # With `baselines`: the first transition of its group, and the parameter of its log ratio to that.
    lender: int | None = None
    ratio: int | None = None

    @property
    def shown(self) -> list[int]:
        return self.parameters + ([] if self.ratio is None else [self.ratio])

    def is_sound(self) -> bool:
        hazards = self.saved.hazards.values() if self.saved else ()
        return len(self.parameters) == len(self.coder.design.names) and all(
            own.suits(self.coder) for own in hazards
        )


@dataclass(frozen=True)
class MultiStateEstimates:
    wording: Wording
    coefficients: Coefficients
    ties: str
    states: pd.Index
    transitions: list[Transition]
    # While a fit has its rows, these are worked out when they are asked for.
    null: NullModel | None = None
    # A cell for each state within each stratum that all transitions have.
    by_state: RiskTable | None = None
    # The longest of any subject, on a clock that restarts.
    follow_up: float | None = None

    def is_sound(self) -> bool:
        states = range(len(self.states))
        saved = [own.saved for own in self.transitions if own.saved]
        return (
            all(own.origin in states and own.target in states for own in self.transitions)
            and [j for own in self.transitions for j in own.shown] == self.coefficients.shown
            and all(own.lender in (None, *range(len(self.transitions))) for own in self.transitions)
            and len({table.root.shape[1] for own in saved for table in own.hazards.values()}) <= 1
            and len(self.states) <= MAX_STATES
        )


class MultiStateRows(NamedTuple):
    cohort: MemoryCohort
    occupied: Codes
    likelihoods: list[MemoryLikelihood]
    # For each right side, its covariates in the first rows of subjects that none of its transitions has.
    elsewhere: Mapping[str, tuple[Array, Held]]
    # The factors of the whole likelihood, by their first transitions.
    pools: Mapping[int, Pool]

    def with_sandwich(self) -> "MultiStateRows":
        cohort = MemoryCohort(self.cohort.risk_sets(), True)
        likelihoods = [own.with_sandwich() for own in self.likelihoods]
        pools = {k: Pool(own.with_sandwich(), chosen) for k, (own, chosen) in self.pools.items()}
        return self._replace(cohort=cohort, likelihoods=likelihoods, pools=pools)

    def parts(self) -> list[tuple[_core.Cox, list[int]]]:
        return [(own.held.core, chosen) for own, chosen in self.pools.values()]

    def score_variance(self, coef: Floats) -> Floats | None:
        totals = self.cluster_scores(coef) if self.cohort.is_robust else None
        return None if totals is None else totals.T @ totals

    def cluster_scores(self, coef: Floats) -> Floats:
        check_rows(len(self.occupied), 2 * len(coef))
        totals = np.zeros((self.cohort.risk_sets().clusters.size, len(coef)))
        for own, chosen in self.pools.values():
            scores = own.held.score_residuals(coef[chosen])
            totals[:, chosen] += own.sample.clusters.totals(own.sample.rows, scores)
        return totals

    def influence(self, fitted: Coefficients, chosen: Sequence[int]) -> Floats:
        """Each cluster's on the `chosen` parameters."""
        return self.cluster_scores(fitted.values) @ fitted.model_cov[:, chosen]


@dataclass(frozen=True, eq=False)
class FittedMultiState:
    # Of it, only the options are used.
    model: Any
    cohort: Cohort
    estimates: MultiStateEstimates
    held: MultiStateRows | None = None
    # The evaluation at zero, if the fit made it.
    at_zero: Evaluation | None = None

    def __post_init__(self) -> None:
        table, cells = self.estimates.by_state, len(self.cohort.strata) * len(self.estimates.states)
        if table is not None and table.cells != cells:
            raise ValueError("the counts are of other strata or states")

    @property
    def coefficients(self) -> Coefficients:
        return self.estimates.coefficients

    @property
    def wording(self) -> Wording:
        return self.estimates.wording

    def pairs(self) -> list[tuple[Any, Any]]:
        states = self.estimates.states
        return [(states[own.origin], states[own.target]) for own in self.estimates.transitions]

    def rows(self) -> MultiStateRows:
        if self.held is None:
            raise needs_rows(REFITTING)
        return self.held

    def with_sandwich(self, what: str, of_coefficients: bool) -> "FittedMultiState":
        """With robust baselines, and if asked a robust covariance too."""
        self.cohort.sample(what)
        held, fitted = self.rows().with_sandwich(), self.coefficients
        if of_coefficients and not fitted.is_robust:
            influence = held.influence(fitted, range(len(fitted)))
            fitted = replace(fitted, cov=influence.T @ influence, is_robust=True)
        estimates = replace(self.estimates, coefficients=fitted)
        return replace(self, cohort=held.cohort, held=held, estimates=estimates)

    def covariates(self, index: int) -> list[tuple[Array, Held]]:
        """Those of one transition's right side, in pieces that are each for some of the rows."""
        held, transitions = self.rows(), self.estimates.transitions
        formula = transitions[index].formula
        origins = {own.origin: k for k, own in enumerate(transitions) if own.formula == formula}
        pieces = [
            (np.flatnonzero(held.occupied == origin), held.likelihoods[k].covariates())
            for origin, k in origins.items()
        ]
        return [*pieces, held.elsewhere[formula]] if formula in held.elsewhere else pieces

    def fit_within(self, start: Floats, free: Sequence[int]) -> Maximum:
        options = self.coefficients.estimable, max(self.model.max_iter, 100), self.model.firth
        return _core.fit_within(self.rows().parts(), start, free, *options)

    def score_variance(self, coef: Floats) -> Floats | None:
        return self.rows().score_variance(coef)

    @cached_property
    def _at_zero(self) -> Evaluation:
        return self.at_zero or self.fit_within(np.zeros(len(self.coefficients)), [])["at"]

    def null_loglik(self) -> float:
        return self.estimates.null.loglik if self.estimates.null else self._at_zero["loglik"]

    @cached_property
    def _null(self) -> NullModel:
        return null_model(self.coefficients, self._at_zero, self)

    def null(self) -> NullModel:
        return self.estimates.null or self._null

    def sharing(self) -> Array:
        """For each parameter, how many transitions have it."""
        return np.bincount(self.coefficients.places, minlength=len(self.coefficients))

    def cohort_of(self, index: int) -> Cohort:
        saved = self.estimates.transitions[index].saved
        return saved.cohort if saved else self.rows().likelihoods[index].cohort

    def group_of(self, index: int) -> list[int]:
        """The transitions whose baselines are proportional to this one's, itself among them."""
        transitions = self.estimates.transitions
        lender = transitions[index].lender
        return [
            k
            for k, own in enumerate(transitions)
            if k == index or (lender is not None and own.lender == lender)
        ]

    def exit_times(self, index: int) -> Floats:
        found = (self.cohort_of(k).follow_up().exit_times() for k in self.group_of(index))
        return np.unique(np.concatenate(list(found)))

    def longest_followed(self, index: int) -> Cohort:
        cohorts = map(self.cohort_of, self.group_of(index))
        return max(cohorts, key=lambda own: own.follow_up().exit_times()[-1])

    def _pooled(self, index: int, model: Any) -> FittedCox:
        """It has estimates and curves, as a saved fit does."""
        own, fitted, rows = self.estimates.transitions[index], self.coefficients, self.rows()
        pool, chosen = rows.pools[cast(int, own.lender)], own.parameters
        at = pool.likelihood.evaluate(fitted.values[pool.parameters])
        maximum, estimable = self._block(chosen, at)
        design, block = own.coder.design, np.ix_(chosen, chosen)
        terms = design.columns_by_term()
        found = Coefficients.of(design.names, terms, maximum, estimable, None)
        found = replace(found, cov=fitted.cov[block], is_robust=fitted.is_robust)
        untested = TestResult(np.nan, len(estimable), np.nan)
        tests = {"lr": untested, "wald": found.wald_test(estimable), "score": untested}
        null = NullModel(pool.likelihood.evaluate(np.zeros(len(pool.parameters)))["loglik"], tests)
        tables = {}
        if np.isfinite(fitted.cov).all():
            estimates = self._estimates().take(pool.parameters)
            for method in dict.fromkeys((*METHODS, OWN_METHOD[self.estimates.ties])):
                table = pool.likelihood.baseline(estimates, method, -np.inf).table()
                tables[method] = pool.own_table(table, chosen, own.ratio, bool(design.offsets))
        wording, cohort = Wording(self.wording.title, curves="transition"), self.cohort_of(index)
        options: dict[str, Any] = {
            "is_shared": True,
            "is_pooled": True,
            "null": null,
            "baselines": tables,
        }
        whole = CoxEstimates(wording, found, own.coder, self.estimates.ties, **options)
        return FittedCox(model, AggregatedCohort.of(cohort, cohort.risk_table()), whole)

    def _block(self, chosen: list[int], at: Evaluation) -> tuple[Maximum, list[int]]:
        """Some parameters as if they had been fitted alone, and the estimable ones among them."""
        fitted = self.coefficients
        infinite = [k for k, j in enumerate(chosen) if j in fitted.infinite]
        maximum: Maximum = {
            "coef": fitted.values[chosen],
            "cov": fitted.model_cov[np.ix_(chosen, chosen)],
            "at": at,
            "iterations": fitted.iterations,
            "converged": fitted.converged or (bool(fitted.infinite) and not infinite),
            "infinite": infinite,
        }
        return maximum, [k for k, j in enumerate(chosen) if fitted.is_estimable[j]]

    def transition(self, index: int) -> FittedCox:
        own = self.estimates.transitions[index]
        model = copy.copy(self.model)
        fitted = self.coefficients
        object.__setattr__(model, "formula", own.formula)
        if own.saved:
            return FittedCox(model, own.saved.cohort, own.saved.estimates)
        if own.lender is not None:
            return self._pooled(index, model)
        likelihood, chosen = self.rows().likelihoods[index], own.parameters
        block, coef = np.ix_(chosen, chosen), fitted.values[chosen]
        maximum, estimable = self._block(chosen, likelihood.evaluate(coef))
        found: Maximised = maximum, estimable, likelihood.evaluate(0 * coef)
        is_shared = bool((self.sharing()[chosen] > 1).any())
        if model.firth and not is_shared:
            found = likelihood.maximise(coef.tolist(), model.max_iter, firth=True)
        wording = Wording(self.wording.title, curves="transition")
        cox = fitted_cox(model, wording, likelihood, found, fitted.cov[block])
        # Through a shared coefficient, the other transitions' rows move all of these.
        influence = partial(self.rows().influence, fitted, chosen) if is_shared else None
        return replace(
            cox, estimates=replace(cox.estimates, is_shared=is_shared), influence=influence
        )

    def _method(self, is_product: bool) -> str:
        """Efron's increments are hazards, and no chances."""
        ties = self.estimates.ties
        return "breslow" if is_product and ties == "efron" else OWN_METHOD[ties]

    def _estimates(self) -> Estimates:
        fitted, is_robust = self.coefficients, self.cohort.is_robust
        return Estimates.of(
            fitted, self.rows().influence(fitted, range(len(fitted))) if is_robust else None
        )

    def _saved_baseline(self, index: int, method: str, start: float) -> Baseline:
        saved = self.estimates.transitions[index].saved
        if saved is None or method not in saved.hazards:
            raise needs_rows("A curve from this fit")
        baseline = Baseline.of_table(saved.hazards[method], start)
        baseline.is_complete = not self.cohort.is_robust
        return baseline

    def baselines(self, starts: Mapping[int, float], is_product: bool) -> list[Baseline]:
        """Those of some transitions from their own starts, in the coordinates that all share."""
        method, transitions, held = self._method(is_product), self.estimates.transitions, self.held
        firsts = {k: k if (own := transitions[k].lender) is None else own for k in starts}
        if held is None:
            found = {k: self._saved_baseline(k, method, start) for k, start in starts.items()}
        else:
            estimates = self._estimates()
            found = {
                k: pool.likelihood.baseline(estimates.take(pool.parameters), method, starts[k])
                for k, pool in held.pools.items()
                if k in starts
            }
        if all(own.lender is None for own in transitions):
            return [found[k] for k in starts]

        def table(index: int) -> Hazards:
            if held is None or (own := transitions[index]).lender is None:
                return found[index].table()
            options = own.parameters, own.ratio, bool(own.coder.design.offsets)
            return held.pools[own.lender].own_table(found[own.lender].table(), *options)

        return [Borrowed(table(k), found[first]) for k, first in firsts.items()]

    def by_state(self) -> tuple[Rows, Codes]:
        """Real or aggregated rows, and the state that each is in."""
        if self.estimates.by_state is None:
            return self.cohort.risk_sets().rows, self.rows().occupied
        rows, strata = self.estimates.by_state.follow_up.rows, len(self.cohort.strata)
        cells = np.zeros_like(rows.exit) if rows.stratum is None else rows.stratum
        stratum, occupied = np.divmod(cells, np.uint32(len(self.estimates.states)))
        return rows._replace(stratum=stratum, strata=strata), occupied

    def without_rows(self) -> tuple[AggregatedCohort, MultiStateEstimates]:
        if self.held is None:
            return AggregatedCohort.of(self.cohort, None), self.estimates
        count, states = len(self.estimates.transitions), len(self.estimates.states)
        parts = [self.transition(index).without_rows() for index in range(count)]
        hazards: list[dict[str, Hazards]] = [{} for _ in parts]
        if all(own.baselines for _, own in parts) and np.isfinite(self.coefficients.cov).all():
            for method, is_product in {self._method(own): own for own in (False, True)}.items():
                baselines = self.baselines(dict.fromkeys(range(count), -np.inf), is_product)
                for tables, baseline in zip(hazards, baselines, strict=True):
                    tables[method] = replace(baseline.table(), robust=None)
        transitions = [
            replace(own, saved=SavedTransition(*part, tables))
            for own, part, tables in zip(self.estimates.transitions, parts, hazards, strict=True)
        ]
        rows, occupied = self.by_state()
        cells = occupied if rows.stratum is None else rows.stratum * np.uint32(states) + occupied
        table = RiskTable.of(rows._replace(stratum=cells, strata=rows.strata * states))
        whole = replace(self.estimates, transitions=transitions, null=self.null(), by_state=table)
        return AggregatedCohort.of(self.cohort, None), whole

    def check_nested_in(self, larger: Any) -> None:
        if not (
            isinstance(larger, FittedMultiState)
            and larger.pairs() == self.pairs()
            and larger.model.clock == self.model.clock
            and all(self.group_of(k) == larger.group_of(k) for k in range(len(self.pairs())))
        ):
            raise ValueError(
                "The fits have different transitions, clocks or `baselines`. Use the same for both."
            )
        pairs = zip(self.estimates.transitions, larger.estimates.transitions, strict=True)
        for index, (own, theirs) in enumerate(pairs):
            self.transition(index).check_nested_in(larger.transition(index))
            # Each coefficient that they share must be shared or absent here too.
            sharing = dict(
                zip(theirs.coder.design.names, larger.sharing()[theirs.parameters], strict=True)
            )
            ours = zip(own.coder.design.names, self.sharing()[own.parameters], strict=True)
            if any(count < sharing.get(name, 1) for name, count in ours):
                raise ValueError(
                    "The second fit shares coefficients that the first does not. Compare them by `aic`."
                )
