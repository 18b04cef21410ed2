"""Every estimator, reduced to the numbers that it gives. Invariants are run over this one list."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytest
import riskset as rs

OUTCOME = "Surv(start, stop, event)"
# Many tests give the same recurrent rows to every estimator, whether or not those suit it.
ANY_ROWS = pytest.mark.filterwarnings(
    "ignore:Many rows begin just when another ends",
    "ignore:Some subjects by .* have several events",
    "ignore:With delayed entry, pseudo-values",
    "ignore:Follow-up ends at an event",
    "ignore:Covariates change within subjects",
    "ignore:There is no overdispersion",
    "ignore:A standard error rests on about",
)
# Small and awkward data, on which only the arithmetic is tested. validity/test_cautions.py has these.
CAUTIONS = pytest.mark.filterwarnings(
    "ignore:.* clusters, and with under 20",
    "ignore:.*change with (the unit of the weights|their unit)",
    "ignore:Some subjects have delayed entry",
    "ignore:Some subjects enter late",
    "ignore:With delayed entry, pseudo-values",
    "ignore:.*each counts as a subject in this mean",
    "ignore:This is 1 less the incidence",
    "ignore:(aic|bic) takes the rows as independent",
    "ignore:There are gaps between the rows",
    "ignore:Transitions are so heavily tied",
    "ignore:Many of those at risk move at one time",
    "ignore:Follow-up ends at an event",
    "ignore:Covariates change within subjects",
    "ignore:A robust score statistic cannot exceed",
    "ignore:There is no overdispersion",
)


@dataclass(frozen=True)
class Estimator:
    name: str
    make: Callable[..., Any]
    right: str
    numbers: Callable[[Any], Any]
    # The keywords that it refuses, and which of these features it lacks. "start": takes entry times.
    # "no start": can do without them. "binary": has a 0/1 event, not a state. "anonymous": can do
    # without `id`. "repeats": allows rows after an event. "ranks": uses only the order of the times.
    without: tuple[str, ...] = ()

    @property
    def is_regression(self):
        return "x" in self.right.split()

    def fit(self, data, outcome=OUTCOME, **keywords):
        if "start" in self.without:
            outcome = re.sub(r"\(([^,]*), ([^,]*, )", r"(\2", outcome)
        if "anonymous" in self.without:
            keywords = {"id": "id"} | keywords
        return self.make(f"{outcome} ~ {self.right}", data, **keywords)

    def flat(self, fit):
        return np.concatenate([np.ravel(np.asarray(p, dtype=float)) for p in self.numbers(fit)])

    def __call__(self, data, outcome=OUTCOME, **keywords):
        return self.flat(self.fit(data, outcome, **keywords))


def fitted(model, **fixed):
    return lambda formula, data, **keywords: model(formula, **fixed | keywords).fit(data)


def curve_numbers(fit):
    return [
        fit.table().query("events > 0")[["estimate", "std_error", "lower", "at_risk", "events"]]
    ]


def step_numbers(fit):
    return [
        fit.table().query("std_error > 0").drop_duplicates("estimate")[["estimate", "std_error"]]
    ]


def coefficients(fit):
    return [fit.coef, fit.cov, fit.loglik]


def cox_numbers(fit):
    return [fit.coef, fit.cov, fit.loglik, fit.tests()]


def diagnostic_numbers(fit):
    curves = fit.baseline().table().query("events > 0")[["estimate", "std_error"]]
    return [curves, fit.ph_test(), fit.term_tests("score"), list(fit.concordance())]


def rank_test(weighting):
    return lambda formula, data, **keywords: rs.logrank_test(formula, data, weighting, **keywords)


REGRESSION = "x + z + grade + strata(site) + offset(off)"
PLAIN = "x + z + grade + offset(off)"
GAPS = {"gaps": "unobserved"}
HISTORIES, UNWEIGHTED = ("anonymous", "no start"), ("weights", "robust", "cluster")
ESTIMATORS = [
    Estimator("kaplan-meier", fitted(rs.KaplanMeier), "z", curve_numbers),
    Estimator("nelson-aalen", fitted(rs.NelsonAalen), "z", curve_numbers),
    Estimator("logrank", rank_test("logrank"), "z + strata(site)", lambda test: test),
    Estimator("peto-peto", rank_test("peto-peto"), "z + grade", lambda test: test),
    Estimator("efron", fitted(rs.CoxPH), REGRESSION, cox_numbers),
    Estimator("breslow", fitted(rs.CoxPH, ties="breslow"), REGRESSION, cox_numbers),
    Estimator("discrete", fitted(rs.CoxPH, ties="discrete"), REGRESSION, cox_numbers, ("weights",)),
    Estimator("marginal", fitted(rs.CoxPH, ties="marginal"), REGRESSION, cox_numbers, UNWEIGHTED),
    Estimator("firth", fitted(rs.CoxPH, firth=True), "x + z", cox_numbers),
    Estimator("after the fit", fitted(rs.CoxPH), REGRESSION, diagnostic_numbers),
    Estimator("andersen-gill", fitted(rs.AndersenGill), REGRESSION, cox_numbers, HISTORIES),
    Estimator("pwp", fitted(rs.PWP, timescale="gap"), REGRESSION, cox_numbers, HISTORIES),
    Estimator("wlw", fitted(rs.WLW, max_episode=50), PLAIN, cox_numbers, HISTORIES),
    Estimator("mean function", fitted(rs.MeanFunction, **GAPS), "z", curve_numbers, HISTORIES),
    Estimator(
        "cook-lawless",
        fitted(rs.MeanFunction, terminal="death", **GAPS),
        "z",
        curve_numbers,
        HISTORIES,
    ),
    Estimator(
        "ghosh-lin", fitted(rs.GhoshLin, terminal="death", **GAPS), PLAIN, coefficients, HISTORIES
    ),
    Estimator("frailty", fitted(rs.SharedFrailty), PLAIN, coefficients, ("anonymous", *UNWEIGHTED)),
    Estimator(
        "negative binomial",
        fitted(rs.NegativeBinomial, cuts=[6]),
        PLAIN,
        coefficients,
        ("ranks",),
    ),
    Estimator("aalen-johansen", fitted(rs.AalenJohansen), "z", curve_numbers, ("binary",)),
    Estimator("multi-state cox", fitted(rs.MultiStateCox), REGRESSION, coefficients, ("binary",)),
    Estimator(
        "fine-gray", fitted(rs.FineGray, cause=1), PLAIN, coefficients, ("binary", "repeats")
    ),
    Estimator(
        "gray", partial(rs.gray_test, cause=1), "z", tuple, ("binary", "repeats", *UNWEIGHTED)
    ),
    Estimator("weibull", fitted(rs.AFT), PLAIN, coefficients, ("ranks",)),
    Estimator(
        "gompertz", fitted(rs.ParametricPH, dist="gompertz"), PLAIN, coefficients, ("ranks",)
    ),
    Estimator(
        "piecewise",
        fitted(rs.ParametricPH, dist="piecewise", cuts=[6]),
        PLAIN,
        coefficients,
        ("ranks",),
    ),
    Estimator(
        "spline", fitted(rs.ParametricPH, dist="spline", df=2), PLAIN, coefficients, ("ranks",)
    ),
    Estimator("additive", fitted(rs.AalenAdditive), "x + z", lambda fit: [fit.table().iloc[:, 2:]]),
    Estimator(
        "life table", fitted(rs.LifeTable, breaks=[0, 5, 10, 15]), "z", curve_numbers, ("ranks",)
    ),
    Estimator(
        "pseudo-values",
        fitted(rs.PseudoRegression, times=[4, 9]),
        PLAIN,
        lambda fit: [fit.coef, fit.cov],
        ("start", "robust", "repeats", "ranks"),
    ),
    Estimator("turnbull", fitted(rs.Turnbull), "z", step_numbers, ("start",)),
]


def each(*features, where=lambda estimator: True, name="estimator"):
    """Runs a test on the estimators that have these features."""
    chosen = [e for e in ESTIMATORS if set(features).isdisjoint(e.without) and where(e)]
    return pytest.mark.parametrize(name, chosen, ids=lambda estimator: estimator.name)


def each_with(name, needs):
    """Runs a test on each key of `needs`, with the estimators that have the feature that it needs."""
    pairs = [
        pytest.param(e, case, id=f"{e.name}-{case}")
        for e in ESTIMATORS
        for case, feature in needs.items()
        if feature not in e.without
    ]
    return pytest.mark.parametrize(["estimator", name], pairs)
