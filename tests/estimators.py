"""Every estimator, reduced to the numbers that it gives. Invariants are run over this one list."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import riskset as rs

OUTCOME = "Surv(start, stop, event)"


@dataclass(frozen=True)
class Estimator:
    name: str
    make: Callable[..., Any]
    right: str
    numbers: Callable[[Any], Any]
    # The keywords that it refuses.
    without: tuple[str, ...] = ()

    def fit(self, data, outcome=OUTCOME, **keywords):
        return self.make(f"{outcome} ~ {self.right}", data, **keywords)

    def __call__(self, data, outcome=OUTCOME, **keywords):
        parts = self.numbers(self.fit(data, outcome, **keywords))
        return np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in parts])


def fitted(model, **fixed):
    return lambda formula, data, **keywords: model(formula, **fixed | keywords).fit(data)


def curve_numbers(fit):
    return [
        fit.table().query("events > 0")[["estimate", "std_error", "lower", "at_risk", "events"]]
    ]


def cox_numbers(fit):
    return [fit.coef, fit.cov, fit.loglik, fit.tests()]


def diagnostic_numbers(fit):
    curves = fit.baseline().table().query("events > 0")[["estimate", "std_error"]]
    return [curves, fit.ph_test(), fit.term_tests("score"), list(fit.concordance())]


def rank_test(weighting):
    return lambda formula, data, **keywords: rs.logrank_test(formula, data, weighting, **keywords)


REGRESSION = "x + z + grade + strata(site) + offset(off)"
ESTIMATORS = [
    Estimator("kaplan-meier", fitted(rs.KaplanMeier), "z", curve_numbers),
    Estimator("nelson-aalen", fitted(rs.NelsonAalen), "z", curve_numbers),
    Estimator("logrank", rank_test("logrank"), "z + strata(site)", lambda test: test),
    Estimator("peto-peto", rank_test("peto-peto"), "z + grade", lambda test: test),
    Estimator("efron", fitted(rs.CoxPH), REGRESSION, cox_numbers),
    Estimator("breslow", fitted(rs.CoxPH, ties="breslow"), REGRESSION, cox_numbers),
    Estimator("discrete", fitted(rs.CoxPH, ties="discrete"), REGRESSION, cox_numbers, ("weights",)),
    Estimator(
        "marginal",
        fitted(rs.CoxPH, ties="marginal"),
        REGRESSION,
        cox_numbers,
        ("weights", "robust", "cluster"),
    ),
    Estimator("firth", fitted(rs.CoxPH, firth=True), "x + z", cox_numbers),
    Estimator("after the fit", fitted(rs.CoxPH), REGRESSION, diagnostic_numbers),
]
