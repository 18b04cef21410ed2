"""The cohort methods: sampled designs, second time scales, shared and separate baselines, and checks."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import populations as studies
import riskset as rs
from populations import COEF
from scenarios import (
    CONSTANT,
    DESIGNS,
    OF_NEW,
    RIGHT,
    ROWS,
    SAMPLED,
    STATES,
    TIMES,
    WEIBULL,
    Z_ALONE,
    Scenario,
    areas,
    at,
    of_coefficients,
)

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


def _switching(rng: np.random.Generator, size: int, effect: Any) -> pd.DataFrame:
    """The rate doubles at each subject's own time."""
    switch = rng.uniform(0, 2, size)

    def inverse(e: Any, eta: Any) -> Any:
        time = 2 * e * np.exp(-eta)
        return np.minimum(time, (time + switch) / 2)

    return studies.lifetimes(rng, size, effect, inverse).assign(switch=lambda own: switch[own.id])


def _two_shapes(rng: np.random.Generator, size: int, effect: Any) -> pd.DataFrame:
    """log T = 0.5 - eta + scale W, with the scale 0.5 or 1 by `site`."""
    site = np.arange(size) % 2
    people = studies.lifetimes(
        rng, size, effect, lambda e, eta: np.exp(0.5 - eta) * e ** ((1 + site) / 2)
    )
    return people.assign(site=people.id % 2)


def _two_baselines(rng: np.random.Generator, size: int, effect: Any) -> pd.DataFrame:
    """The cumulative baseline is t^2 / 2 or t / 2 by `site`."""
    site = np.arange(size) % 2
    people = studies.lifetimes(
        rng, size, effect, lambda e, eta: (2 * e * np.exp(-eta)) ** ((1 + site) / 2)
    )
    return people.assign(site=people.id % 2)


def _regressions() -> list[Scenario]:
    curves = f"fit.survival(new.assign(site=0, switch=1)).at({TIMES})"
    switched = {
        "fit.summary()": np.exp([*COEF, np.log(2)]),
        curves: at(lambda t, eta: np.exp(-np.exp(eta) * (t + max(t - 1, 0)) / 2), OF_NEW),
    }
    scales = of_coefficients([0.5, *-COEF], False) | {
        "fit.parameters": [0.5, 1],
        curves: at(lambda t, eta: np.exp(-((t * np.exp(eta - 0.5)) ** 2)), OF_NEW),
    }
    baselines = of_coefficients(COEF, False) | {
        "fit.baseline_parameters": [0.5, 2, 0.5, 1],
        curves: at(lambda t, eta: np.exp(-np.exp(eta) * t**2 / 2), OF_NEW),
    }
    cox = rs.CoxPH(f"{ROWS} ~ {RIGHT} + tt(switch, lambda x, t: t > x)")
    stratified = f"{ROWS} ~ {RIGHT} + strata(site)"
    return [
        Scenario("a switch at each subject's own time", 500, _switching, cox.fit, switched),
        Scenario("a scale for each stratum", 600, _two_shapes, rs.AFT(stratified).fit, scales),
        Scenario(
            "a baseline for each stratum",
            600,
            _two_baselines,
            rs.ParametricPH(stratified).fit,
            baselines,
        ),
    ]


def _checks() -> list[Scenario]:
    sums = {
        f"fit.cumulative_residuals({own!r}, draws=400)": None for own in ("x", "linear", "time")
    }
    constant = {
        "fit.summary()": [0.5 * np.expm1(COEF[0]), 0],
        "fit.contrast('2 * const(x)')": 0,
        "fit.wald_test('const(x)')": None,
        f"fit.at({TIMES})": np.outer([0.5, 0], TIMES).ravel(),
        "fit.term_tests().loc[['noise', 'const(x)']]": None,
        "fit.constancy_test(draws=400)": None,
    }
    found = []
    for design, (size, options) in DESIGNS.items():
        cox, study = rs.CoxPH(f"{ROWS} ~ {RIGHT}", **options), partial(CONSTANT, design=design)
        additive = rs.AalenAdditive(f"{ROWS} ~ const(z) + const(x) + noise", **options)
        found.append(Scenario(f"sums of residuals, {design}", size, study, cox.fit, sums))
        found.append(
            Scenario(f"constant effects, {design}", size, study, additive.fit, constant, Z_ALONE)
        )
    rates = rs.AndersenGill(f"{ROWS} ~ {RIGHT}", "id")
    return [*found, Scenario("sums of residuals", 300, studies.recurrences, rates.fit, sums)]


def _states() -> list[Scenario]:
    curves = "fit.probabilities(new[1:])"
    checks = {
        f"{curves}.at(1.5)": studies.state_chances(1.5, OF_NEW[1]),
        f"{curves}.time_in_state(2)": areas(studies.state_chances, OF_NEW[1:]).ravel(),
    }
    model = partial(rs.MultiStateCox, f"{STATES} ~ {RIGHT}", "id", "state", robust=False)
    pooled = checks | {"fit.summary()": np.exp([*np.tile(COEF, 4), np.log(2)])}
    return [
        Scenario(
            "proportional baselines",
            600,
            studies.illnesses,
            model(baselines=[[(1, 3), (2, 3)]]).fit,
            pooled,
        ),
        Scenario("a clock that restarts", 600, studies.illnesses, model(clock="reset").fit, checks),
    ]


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
    *_regressions(),
    *_checks(),
    *_states(),
]
