"""Sampled cohorts, and the MaxCombo test."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import populations as studies
import riskset as rs
from populations import COEF
from scenarios import RIGHT, ROWS, SAMPLED, WEIBULL, Scenario

RARE = partial(studies.lifetimes, inverse=lambda e, eta: 25 * e * np.exp(-eta))
WALD = {
    "fit.summary()": np.exp(COEF),
    "fit.contrast('2 * noise')": 1,
    "fit.wald_test('noise')": None,
    "fit.term_tests().loc[['noise']]": None,
}


def _with_subcohort(rng: np.random.Generator, size: int, effect: Any) -> pd.DataFrame:
    data = RARE(rng, size, effect)
    return data.assign(sampled=rng.permutation(len(data)) < len(data) // 6)


def _case_cohort(data: pd.DataFrame) -> Any:
    return rs.CaseCohort(f"{ROWS} ~ {RIGHT}", "sampled", len(data)).fit(data)


def _nested(data: pd.DataFrame) -> Any:
    sets = rs.nested_case_control(f"{ROWS} ~ 1", data, 2)
    return rs.CoxPH(f"Surv(set_time, case) ~ {RIGHT} + strata(set)").fit(sets)


ALONE = {"fit": None, "fit.table()": None}
COHORTS = [
    Scenario("a sixth sampled, late entry", 3000, _with_subcohort, _case_cohort, WALD),
    Scenario("two nested controls, late entry", 3000, RARE, _nested, WALD),
    Scenario("late entry", 500, WEIBULL, partial(rs.maxcombo_test, f"{ROWS} ~ z"), ALONE, 0),
    Scenario(
        "sampled",
        900,
        partial(WEIBULL, design="sampled"),
        partial(rs.maxcombo_test, f"{ROWS} ~ z", **SAMPLED),
        ALONE,
        0,
    ),
]
