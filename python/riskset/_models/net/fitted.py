"""What stands behind a penalised fit. For its curves, it is a Cox fit with an offset alone."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._backends.aggregated import AggregatedCohort
from ..._backends.interface import Cohort
from ..._backends.memory.cox import Inputs, MemoryLikelihood
from ..._backends.memory.net import NetRows, Solution
from ..._data.newdata import Coder, ScoreCoder
from ..._data.read import Covariates
from ..._data.sample import Sample
from ..._errors import (
    ConvergenceWarning,
    DataWarning,
    NoSuchResult,
    listing,
    needs_rows,
    quoted,
    warn,
)
from ..._inference.baseline import METHODS, Hazards
from ..._inference.influence import Linearised
from ..._inference.source import Areas, Scale, Source, Steps
from ..._inference.wald import Coefficients
from ..._types import Codes, Floats
from ..cox.fitted import CoxEstimates, FittedCox
from ..cox.prediction import CoxCurves
from ..regression.wald import Wording
from .folds import CrossValidation

WORDING = Wording("Penalised Cox regression")
NO_ERRORS = (
    "A penalised fit has no standard errors, limits or tests, since the usual ones are wrong after "
    "selection. Judge it on other rows, with evaluate() or concordance()."
)
Cautions = list[tuple[str, type[Warning]]]


def _unconverged(alphas: Sequence[float]) -> Cautions:
    message = (
        f"The fit did not converge at alpha {listing([float(f'{own:.3g}') for own in alphas])}. Raise "
        "`max_iter`, or end the path at a larger penalty."
    )
    return [(message, ConvergenceWarning)] if alphas else []


@dataclass(frozen=True)
class NetEstimates:
    names: tuple[str, ...]
    coder: Coder
    path: list[Solution]
    chosen: Solution
    validation: CrossValidation | None
    # The penalties that did not converge, and the columns that do not vary.
    failed: list[float]
    constant: list[str]
    curves: str = "survival"
    # In a file, `coder` has only these columns, and some penalties have their baselines.
    coded: Codes | None = None
    baselines: Mapping[float, Mapping[str, Hazards]] = field(default_factory=dict)

    def is_sound(self) -> bool:
        if self.coded is None or not self.path:
            return False
        strata, tables = (
            len(self.coder.strata_keys),
            [t for own in self.baselines.values() for t in own.values()],
        )
        return (
            tuple(self.names[j] for j in self.coded) == self.coder.design.names
            and all(
                own.columns.shape == own.values.shape and np.isin(own.columns, self.coded).all()
                for own in (*self.path, self.chosen)
            )
            and (self.validation is None or len(self.validation.deviance) == len(self.path))
            and all(
                (len(own.root), len(own.coef), len(own.bounds)) == (0, 1, strata + 1)
                for own in tables
            )
            and self.curves in ("survival", "episode")
        )

    def cautions(self) -> Cautions:
        message = (
            f"{quoted(self.constant)} is constant, in all rows or within each stratum, so its "
            "coefficient is 0 throughout. Take it out of the formula."
        )
        constant: Cautions = [(message, DataWarning)] if self.constant else []
        return constant + _unconverged(self.failed)


@dataclass(frozen=True, eq=False)
class FittedNet:
    model: Any
    cohort: Cohort
    estimates: NetEstimates
    rows: NetRows | None = None

    def in_memory(self, what: str) -> NetRows:
        if self.rows is None:
            raise needs_rows(what)
        return self.rows

    def at(self, alpha: float) -> "FittedNet":
        known = (*self.estimates.path, self.estimates.chosen)
        chosen = next((own for own in known if abs(own.alpha - alpha) <= 1e-12 * alpha), None)
        if chosen is None:
            (solved,) = self.in_memory("A penalty that is not on the path").solve([alpha])
            (chosen,) = solved.solutions([alpha])
            for message, category in _unconverged([] if solved.converged[0] else [alpha]):
                warn(message, category)
        return replace(self, estimates=replace(self.estimates, chosen=chosen))

    def places(self, columns: Codes) -> list[int]:
        """Those of some columns in the coder's design."""
        coded = self.estimates.coded
        return list((columns if coded is None else np.searchsorted(coded, columns)).tolist())

    @cached_property
    def coder(self) -> ScoreCoder:
        """It asks new rows only for what the chosen coefficients use."""
        whole, chosen = self.estimates.coder, self.estimates.chosen
        design = whole.design.with_columns(self.places(chosen.columns))
        return ScoreCoder(design, whole.strata, whole.strata_keys, whole.clock, chosen.values)

    @cached_property
    def cox(self) -> FittedCox:
        chosen, ties, square = self.estimates.chosen, self.model.ties, np.zeros((0, 0))
        none = Coefficients(
            (), {}, np.zeros(0), square, square, [], [], chosen.loglik, True, 0, False
        )
        baselines, likelihood = self.estimates.baselines.get(chosen.alpha, {}), None
        if self.rows is not None:
            offset, formula = [(self.rows.linear_predictor(chosen), None)], self.model.formula
            inputs = Inputs(self.rows.problem.rows, [], offset, ties)
            covariates = Covariates([], offset, self.coder, formula, {})
            likelihood = MemoryLikelihood(self.rows.cohort, covariates, inputs)
        elif not baselines:
            raise needs_rows("A curve at another penalty than `alpha`, `alpha_1se` or the best")
        wording = WORDING._replace(curves=self.estimates.curves)
        estimates = CoxEstimates(wording, none, self.coder, ties, baselines=baselines)
        return FittedCox(self.model, self.cohort, estimates, likelihood)

    def without_rows(self) -> tuple[AggregatedCohort, NetEstimates]:
        own, cohort = self.estimates, AggregatedCohort.of(self.cohort, self.cohort.risk_table())
        if self.rows is None:
            return cohort, own
        marked = (
            (own.validation.best(), own.validation.within_one_error()) if own.validation else ()
        )
        fits = {own.path[k].alpha: self.at(own.path[k].alpha) for k in marked} | {
            own.chosen.alpha: self
        }
        baselines = {
            alpha: {method: fit.cox.baseline(method, -np.inf).table() for method in METHODS}
            for alpha, fit in fits.items()
        }
        coded = np.unique(
            np.concatenate([solution.columns for solution in (*own.path, own.chosen)])
        )
        coder = replace(own.coder, design=own.coder.design.with_columns(coded.tolist()))
        return cohort, replace(own, coder=coder, coded=coded, baselines=baselines)


@dataclass(frozen=True, eq=False)
class CurvesWithoutErrors(CoxCurves):
    @staticmethod
    def of(curves: CoxCurves) -> Source:
        fields = {own.name: getattr(curves, own.name) for own in dataclasses.fields(curves)}
        return CurvesWithoutErrors(**fields).without_errors()

    def fresh_steps(self) -> Steps:
        steps = super().fresh_steps()
        return steps._replace(std_error=np.full(len(steps.time), np.nan))

    def values_at(self, times: Floats) -> tuple[Floats, Floats]:
        estimate = self.estimates_at(times, self.native)
        return estimate, np.full(len(estimate), np.nan)

    def first_times(self, level: float) -> Floats:
        times = super().first_times(level)
        times[1:] = np.nan
        return times

    def known_areas(self, tau: float, scale: Scale, reference: int | None) -> Areas | None:
        found = super().known_areas(tau, scale, reference)
        return found and Areas(found.estimate, *[np.full(len(self.keys), np.nan)] * 2)

    def linearised(self) -> Linearised:
        raise NoSuchResult(NO_ERRORS)

    def by_unit(self, what: str) -> tuple[Sample, Linearised]:
        raise NoSuchResult(NO_ERRORS)
