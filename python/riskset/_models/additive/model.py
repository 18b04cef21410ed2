"""Aalen's (1989) additive hazards model. See "Additive hazards" in docs/methods.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ... import _core
from ..._backends.memory.cohort import MemoryCohort
from ..._data.design import Column, Design
from ..._data.formula import constant_part
from ..._data.grouping import Keys
from ..._data.limits import check_memory, check_rows
from ..._data.read import read_regression, refuse_regression_terms
from ..._data.sample import Clusters, Sample
from ..._errors import DataError, FormulaError, counted, quoted, show, warn
from ..._inference.hypotheses import quadratic_test
from ..._inference.source import Steps
from ..._inference.wald import Coefficients
from ..._results import TestResult
from ..._types import Array, Data, Flags, Floats
from ..model import Model
from .fit import AalenAdditiveFit, CumulativeCoefficients, SemiparametricAdditiveFit
from .increments import Increments, Terms


class _Estimated(NamedTuple):
    """At the event times, with a row for each curve."""

    estimate: Floats
    variance: Floats
    # Those of Aalen's tests.
    score: Floats
    score_variance: Floats
    constant: Coefficients | None = None


def _centred(columns: Sequence[Column], centres: Sequence[float], size: int) -> list[Floats]:
    return [_core.combine([x], [1.0], size) - c for x, c in zip(columns, centres, strict=True)]


def _with_constant_effects(
    sample: Sample, terms: Terms, design: Design, clusters: Clusters | None, known: Array
) -> _Estimated:
    """McKeague and Sasieni's estimator. `known` lists the curves that can be estimated."""
    own = Increments(sample, terms)
    (fixed, moved), totals = own.influence(clusters), own.totals(own.event_slots)
    cov, drifts, curves = moved.T @ moved, totals(own.drifts), len(terms.shown)
    variance = np.sum(drifts * (2 * totals(fixed(moved)) + drifts @ cov), axis=1).reshape(
        curves, -1
    )
    variance[known] += terms.sweep(sample, own.z @ own.coef, clusters)[1][own.event_slots].T
    weights = (own.precisions().T[None] * np.eye(curves)[:, None]).reshape(-1, curves)
    values = own.values()
    scores = fixed.T(weights) + moved @ (own.drifts.T @ weights)
    names, is_robust = (design.names, design.columns_by_term()), clusters is not None
    constant = Coefficients(*names, own.coef, cov, cov, own.estimable, [], 0.0, True, 0, is_robust)
    estimate = totals(values).reshape(curves, -1)
    return _Estimated(estimate, variance, values @ weights, scores.T @ scores, constant)


def _last_estimable(time: Floats, used: Flags) -> float:
    if not used.any():
        raise DataError(
            "No risk set at an event time can tell the covariates apart. Use fewer of them."
        )
    until = float(time[used][-1])
    if (skipped := ~used & (time < until)).any():
        warn(
            "The rows at risk cannot tell the covariates apart at "
            f"{counted(skipped.sum(), 'event time')} from {show(time[skipped][0])} on, so those add "
            "nothing. Use fewer covariates."
        )
    return until


def _tests(found: _Estimated, terms: Mapping[str, Sequence[int]]) -> dict[str, TestResult]:
    tests = {term: quadratic_test(*found[2:4], list(own)) for term, own in terms.items()}
    if (constant := found.constant) is not None:
        tests |= {term: constant.wald_test(own) for term, own in constant.terms.items()}
    return tests


@dataclass(frozen=True, repr=False)
class AalenAdditive(Model):
    """The hazard as b0(t) + x'b(t), with every coefficient free to change over time.

    A term in `const()` has one constant effect instead. The curves stop once the rows at risk can no
    longer tell their covariates apart.

    References
    ----------
    Aalen (1989), Statistics in Medicine 8, 907-925.

    Lin and Ying (1994), Biometrika 81, 61-71.

    Martinussen and Scheike (2006), Dynamic Regression Models for Survival Data, Springer.

    Examples
    --------
    >>> import riskset as rs
    >>> fit = rs.AalenAdditive("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
    >>> fit.matrix([5]).round(3)
    time         5.0
    term
    Intercept  0.527
    trt       -0.527
    """

    _fit_type = SemiparametricAdditiveFit

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_regression_terms(self._request.formula, "AalenAdditive")
        if self._request.formula.strata:
            raise FormulaError(
                "AalenAdditive needs no strata(): C(x) gives each level its own baseline."
            )
        self._ask(may_lose_intercept=True, has_constant_effects=True)

    def fit(self, data: Data) -> AalenAdditiveFit:
        """Estimate the cumulative coefficients, and any constant effects.

        Returns
        -------
        AalenAdditiveFit
            The estimates, as a `SemiparametricAdditiveFit` with `const()`. The model itself stays as it was.
        """
        sample, covariates = read_regression(self._request, data)
        rows, formula, size = sample.rows, covariates.formula, len(sample)
        self._request.require_events(rows)
        has_intercept = formula.has_intercept
        pairs = zip(formula.term_texts, formula.terms, strict=True)
        is_constant = {texts: any(map(constant_part, term)) for texts, term in pairs}
        varying, constant = (
            covariates.with_terms([term for term, own in is_constant.items() if own == kind])
            for kind in (False, True)
        )
        cohort = MemoryCohort.of(
            self._request, sample, constant.levels() if constant.columns else None
        )
        names, columns = ["Intercept", *varying.coder.design.names], varying.columns
        check_memory(64.0 * len(names) * size, f"{len(names):,} curves", "Round the times.")
        if not (has_intercept or columns):
            raise FormulaError("Nothing in the formula can change with time. Keep the intercept.")
        check_rows(size, len(columns) + 5 * len(constant.columns))
        centres, of_constant = (
            _core.centres(own, size) if has_intercept else [0.0] * len(own)
            for own in (columns, constant.columns)
        )
        clusters = None if constant.columns else cohort.clusters
        estimable, used, (time, estimate, variance, score), score_variance = _core.fit_additive(
            rows, columns, centres, has_intercept, clusters, None
        )
        until, shown = _last_estimable(time, used), np.arange(1 - has_intercept, len(names))
        is_known = np.isin(shown, estimable)
        if not is_known.all():
            warn(
                f"{quoted([names[j] for j in shown[~is_known]])} is constant, or a combination of "
                "earlier columns. Its curve is NaN; take it out."
            )
        uncentring = np.eye(len(names), len(names) + len(of_constant))
        uncentring[0, 1:] = np.negative([*centres, *of_constant])
        centred = [np.ones(size), *_centred(columns, centres, size)]
        terms = Terms(
            [centred[j] for j in estimable],
            _centred(constant.columns, of_constant, size),
            uncentring[shown][:, [*estimable, *range(len(names), uncentring.shape[1])]],
            used,
        )
        if constant.columns:
            terms, design = terms.at_every_time(sample), constant.coder.design
            found = _with_constant_effects(sample, terms, design, cohort.clusters, is_known)
        else:
            estimate, variance = (
                own.reshape(len(time), -1).T[shown] for own in (estimate, variance)
            )
            found = _Estimated(
                estimate, variance, score[shown], score_variance[np.ix_(shown, shown)]
            )
        estimate, std_error = (
            np.where(is_known[:, None], own, np.nan).ravel()
            for own in (found.estimate, np.sqrt(np.abs(found.variance)))
        )
        bounds = (np.arange(len(shown) + 1) * len(time)).astype(np.uint32)
        steps = Steps(bounds, np.tile(time, len(shown)), estimate, std_error, {})
        tested = {"Intercept": (0,)} if has_intercept else {}
        tests = _tests(found, tested | varying.coder.design.columns_by_term(has_intercept))
        keys = Keys({"term": pd.Index(names)[shown]})
        settings = self.conf_level, rows.times, self.time_tolerance
        kept: dict[str, Any] = {"is_robust": cohort.is_robust, "sample": sample, "terms": terms}
        kept["coder"] = constant.coder if constant.columns else None
        source = CumulativeCoefficients(
            keys, "hazard", "plain", *settings, steps, tests, until, found.constant, **kept
        )
        if found.constant is None:
            return AalenAdditiveFit(self, cohort, source)
        for message, category in found.constant.cautions(0, ""):
            warn(message, category)
        return SemiparametricAdditiveFit(self, cohort, source)
