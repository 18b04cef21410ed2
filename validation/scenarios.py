"""Each model on data for which it is right, with the true value of each of its intervals.

A check is an expression of the `fit`, a fit to a `null` study, the `data` and the `new` rows. With a
true value it counts how often the limits cover that, and with None how often the p-value is under 0.05.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import populations as studies
import riskset as rs
from populations import COEF, COVARIATES, DEATH_RATE, FRAILTY
from scipy import integrate, optimize, special, stats

Checks = dict[str, Any]
# Of the time and the linear predictor.
Curve = Callable[[Any, Any], Any]

NEW = pd.DataFrame({"z": [0, 1], "x": [0, 0.5], "noise": 0.0, "episode": 1})
OF_NEW, OF_Z = NEW[COVARIATES].to_numpy() @ COEF, np.array([0, COEF[0]])
TIMES, TAU = [0.5, 1.5], 2
# Only `z` has an effect, so that each of its groups has a known curve.
Z_ALONE = np.array([1, 0, 0])
ROWS, STATES, RIGHT = "Surv(start, stop, event)", "Surv(start, stop, to)", "z + x + noise"
SAMPLED = {"weights": "w", "cluster": "family"}
# The true value is that of a very large study.
LARGE = "large"


@dataclass(frozen=True)
class Scenario:
    title: str
    size: int
    study: Callable[..., pd.DataFrame]
    fit: Callable[[pd.DataFrame], Any]
    checks: Checks
    effect: Any = 1


def at(curve: Curve, predictors: Any, times: Any = TIMES) -> Any:
    return np.ravel([[curve(time, eta) for time in times] for eta in predictors])


def areas(curve: Curve, predictors: Any, step: float = 0, tau: float = TAU) -> Any:
    if step:
        return np.array(
            [step * sum(curve(t, eta) for t in np.arange(0, tau, step)) for eta in predictors]
        )
    return np.array(
        [integrate.quad_vec(lambda t, e=eta: curve(t, e), 0, tau)[0] for eta in predictors]
    )


def of_survival(call: str, curve: Curve, predictors: Any, step: float = 0) -> Checks:
    times, tau = ([1, 3], 4) if step == 1 else (TIMES, TAU)
    means = areas(curve, predictors, step, tau)
    checks = {
        f"{call}.at({times})": at(curve, predictors, times),
        f"{call}.rmst({tau})": means,
        f"{call}.rmst_difference({tau})": np.diff(means),
    }
    if not step:
        quartiles = [
            optimize.brentq(lambda t, e=eta: curve(t, e) - 0.75, 1e-9, 99) for eta in predictors
        ]
        checks[f"{call}.quantile(0.25)"] = quartiles
    return checks


def of_coefficients(coef: Any, is_robust: bool, term: str = "noise") -> Checks:
    """`term` is one without an effect."""
    checks = {
        "fit.summary()": np.exp(coef),
        f"fit.contrast('2 * {term}')": 1,
        f"fit.wald_test('{term}')": None,
        f"fit.term_tests().loc[['{term}']]": None,
        f"fit.term_tests('score').loc[['{term}']]": None,
    }
    if is_robust:
        return checks | {"null.tests().filter(regex='wald|robust', axis=0)": None}
    return checks | {"null.tests()": None, f"fit.term_tests('lr').loc[['{term}']]": None}


DIAGNOSTICS = {"fit.ph_test()": None, "fit.goodness_of_fit(5)": None}


def of_cox(
    curve: Curve, is_robust: bool, step: float = 0, effect: float = 1, mean: Any = None
) -> Checks:
    """`mean` is the curve that is averaged over subjects, if it is another."""
    time = 3 if step else 1.5

    def adjusted(data: pd.DataFrame) -> Any:
        first = data.drop_duplicates("id")
        others = effect * COEF[1] * first.x
        return [
            np.average((mean or curve)(time, effect * z + others), weights=first.w) for z in OF_Z
        ]

    return (
        of_coefficients(effect * COEF, is_robust)
        | of_survival("fit.survival(new)", curve, effect * OF_NEW, step)
        | DIAGNOSTICS
        | {
            f"fit.baseline().at({time})[:1]": curve(time, 0),
            f"fit.adjusted_survival('z').at({time})": adjusted,
            "fit.concordance()": LARGE,
        }
    )


def exponential(time: Any, eta: Any, rate: float = 0.5) -> Any:
    return np.exp(-rate * time * np.exp(eta))


def weibull(time: Any, eta: Any) -> Any:
    return exponential(time**1.3, eta)


def with_frailty(curve: Curve) -> Curve:
    return lambda time, eta: (1 - FRAILTY * np.log(curve(time, eta))) ** (-1 / FRAILTY)


CONSTANT = partial(studies.lifetimes, inverse=lambda e, eta: 2 * e * np.exp(-eta))
WEIBULL = partial(studies.lifetimes, inverse=lambda e, eta: (2 * e * np.exp(-eta)) ** (1 / 1.3))
DESIGNS = {"late entry": (500, {}), "sampled": (900, SAMPLED)}


def curves() -> list[Scenario]:
    found = []
    for design, (size, options) in DESIGNS.items():
        study = partial(CONSTANT, design=design)
        smooth = {"fit.smoothed_hazard(0.6).at(0.8)": 0.5 * np.exp(OF_Z)}
        tests = {"fit": None, "fit.pairwise()": None} | {
            f"rs.logrank_test('{ROWS} ~ group', data, {own}, **{options})": None
            for own in (
                "'gehan'",
                "'tarone-ware'",
                "'peto-peto'",
                "'fleming-harrington', 1, 1",
                "trend=[0, 1, 3]",
            )
        }
        for model, checks in [
            (rs.KaplanMeier, of_survival("fit", exponential, OF_Z) | smooth),
            (rs.NelsonAalen, of_survival("fit.survival()", exponential, OF_Z) | smooth),
            (
                partial(rs.LifeTable, breaks=np.arange(13) / 4),
                {f"fit.at({TIMES})": at(exponential, OF_Z)},
            ),
        ]:
            fit = model(f"{ROWS} ~ z", **options).fit
            found.append(Scenario(design, size, study, fit, checks, Z_ALONE))
        test = partial(rs.logrank_test, f"{ROWS} ~ group + strata(z)", **options)
        found.append(Scenario(design, size, study, test, tests))
    study = partial(studies.visits, inverse=CONSTANT.keywords["inverse"])
    checks = of_survival("fit", exponential, OF_Z, 0.25)
    fit = rs.Turnbull("Interval(left, right) ~ z").fit
    return [*found, Scenario("scheduled visits", 500, study, fit, checks, Z_ALONE)]


def cox() -> list[Scenario]:
    formula, found = f"{ROWS} ~ {RIGHT}", []
    for design, (size, options) in DESIGNS.items():
        checks = of_cox(weibull, bool(options))
        if not options:
            smaller = f"rs.CoxPH('{ROWS} ~ z + x').fit(data)"
            checks |= {"fit.summary('profile')": np.exp(COEF), f"rs.lr_test({smaller}, fit)": None}
        fit = rs.CoxPH(formula, **options).fit
        found.append(Scenario(design, size, partial(WEIBULL, design=design), fit, checks))
    chances = {
        "marginal": lambda eta: 1 - exponential(1, eta, 0.2),
        "discrete": lambda eta: special.expit(eta - 1.4),
    }
    for ties, chance in chances.items():
        for families, options in ((1, {}), (3, {"cluster": "family"})):
            study = partial(studies.periods, chance=chance, families=families)
            checks = of_cox(lambda t, eta, own=chance: (1 - own(eta)) ** t, bool(options), 1)
            title = f"{ties} ties in six periods" + ", families" * bool(options)
            found.append(
                Scenario(title, 600, study, rs.CoxPH(formula, ties, **options).fit, checks)
            )
    matched = rs.CoxPH(f"{formula} + strata(family)", "discrete", cluster="family").fit
    title, checks = "conditional logistic, robust", of_coefficients(COEF, True)
    varying = rs.CoxPH(f"{formula} + tt(z, log)", firth=True).fit
    return [
        *found,
        Scenario(title, 1200, studies.matched_sets, matched, checks),
        Scenario(
            "tt() and Firth's penalty", 200, WEIBULL, varying, {"fit.summary()": np.exp([*COEF, 0])}
        ),
        *(_growing_effect(design) for design in DESIGNS),
    ]


def _growing_effect(design: str) -> Scenario:
    """Those with `z` have a clock of their own, on which its hazard ratio grows as t^0.4."""

    def study(rng: np.random.Generator, size: int, effect: Any) -> pd.DataFrame:
        data = CONSTANT(rng, size, effect, design=design)
        power = 1 / (1 + 0.4 * data.z)
        return data.assign(start=data.start**power, stop=data.stop**power)

    def curve(time: Any, eta: Any) -> Any:
        return exponential(time ** (1.4 if eta else 1), eta)

    size, options = DESIGNS[design]
    checks = {"fit.summary()": np.exp([COEF[0] + np.log(1.4), *COEF[1:], 0.4])}
    checks |= of_survival("fit.survival(new)", curve, OF_NEW)
    fit = rs.CoxPH(f"{ROWS} ~ {RIGHT} + tt(z, log)", **options).fit
    return Scenario(f"an effect that grows, {design}", size, study, fit, checks)


def recurrent() -> list[Scenario]:
    formula, unit = f"{ROWS} ~ {RIGHT}", partial(exponential, rate=1)
    study, poisson = studies.recurrences, partial(studies.recurrences, frailty=0, late=False)

    def rate(time: Any, eta: Any) -> Any:
        return time * np.exp(eta)

    def total(time: Any, eta: Any) -> Any:
        return -np.expm1(-DEATH_RATE * time) / DEATH_RATE * np.exp(eta)

    def of_frailty(curve: Curve) -> Checks:
        marginal = of_survival("fit.survival(new, marginal=True)", with_frailty(curve), OF_NEW)
        return of_cox(curve, False, mean=with_frailty(curve)) | marginal

    frail, means = "frailty, late entry", f"fit.mean_function(new).at({TIMES})"
    smooth = {"fit.smoothed_hazard(0.6).at(0.8)": np.exp(OF_Z)}
    found = [
        Scenario(
            title,
            500,
            study,
            rs.MeanFunction(f"{ROWS} ~ z", "id", terminal).fit,
            {f"fit.at({TIMES})": at(mean, OF_Z), "null.test()": None} | smooth,
            Z_ALONE,
        )
        for title, terminal, mean in ((frail, None, rate), (f"{frail}, deaths", "died", total))
    ]
    of_rates = of_cox(unit, True) | {means: at(rate, OF_NEW)}
    of_totals = of_coefficients(COEF, True) | DIAGNOSTICS | {means: at(total, OF_NEW)}
    first = of_cox(with_frailty(unit), True, effect=0)
    del first["fit.concordance()"]
    shared = rs.SharedFrailty(formula, cluster="family").fit
    return [
        *found,
        Scenario(frail, 1000, study, rs.AndersenGill(formula, "id").fit, of_rates),
        Scenario(
            f"{frail}, deaths", 1000, study, rs.GhoshLin(formula, "id", "died").fit, of_totals
        ),
        Scenario(
            "gap time",
            500,
            poisson,
            rs.PWP(formula, "id", "gap", max_episode=3).fit,
            of_cox(unit, True),
        ),
        Scenario(
            "frailty, no effect",
            500,
            partial(study, late=False),
            rs.WLW(formula, "id", 3).fit,
            first,
            0,
        ),
        Scenario("recurrences", 300, study, rs.SharedFrailty(formula, "id").fit, of_frailty(unit)),
        Scenario(
            "families of four", 800, partial(WEIBULL, design="frailty"), shared, of_frailty(weibull)
        ),
        Scenario(
            "no frailty",
            500,
            poisson,
            rs.SharedFrailty(formula, "id").fit,
            {"fit.frailty_test()": None},
        ),
    ]


def multi_state() -> list[Scenario]:
    def of_states(
        call: str, predictors: Any, step: float = 0, first: Any = studies.FIRST_STATES
    ) -> Checks:
        chances = partial(studies.state_chances, step=step, first=first)
        values = [np.array([chances(time, eta) for time in TIMES]).T for eta in predictors]
        return {
            f"{call}.at({TIMES})": np.ravel(values),
            f"{call}.time_in_state({TAU})": areas(chances, predictors, step).ravel(),
        }

    def event_free(time: Any, eta: Any) -> Any:
        return (1 + np.expm1(-time) / 2) ** np.exp(eta)

    moves, found = {"id": "id", "state": "state"}, []
    rates = np.outer(np.exp(OF_Z), studies.RATES[[0, 0, 1, 1], [1, 2, 0, 2]]).ravel()
    checks = of_states("fit", OF_Z) | {"fit.cumulative_hazard().at(1.5)": 1.5 * rates}
    fit = rs.AalenJohansen(f"{STATES} ~ z", **moves).fit
    found.append(Scenario("illness with recovery", 600, studies.illnesses, fit, checks, Z_ALONE))
    for title, options in [
        ("illness with recovery", {}),
        ("shared coefficients, robust", {"robust": True}),
    ]:
        shared = {term: [(1, 3), (2, 3)] for term in ("z", "x")} if options else None
        checks = (
            of_coefficients(np.tile(COEF, 4), bool(options), "noise[1->2]")
            | of_states("fit.probabilities(new)", OF_NEW)
            | of_states("fit.probabilities(new, 2)", OF_NEW, first=np.eye(3)[1])
            | {
                "fit[2, 3].survival(new).at(1.5)": exponential(1.5, OF_NEW, 0.4),
                "fit[2, 3].ph_test()": None,
            }
        )
        fit = rs.MultiStateCox(f"{STATES} ~ {RIGHT}", **moves, **options, shared=shared).fit
        found.append(Scenario(title, 600, studies.illnesses, fit, checks))
    for title, options in [("coarse clock", {}), ("coarse clock, robust", {"robust": True})]:
        checks = of_states("fit.probabilities(new, method='product')", OF_Z, 0.25)
        fit = rs.MultiStateCox(f"{STATES} ~ z", **moves, **options).fit
        found.append(
            Scenario(title, 600, partial(studies.illnesses, step=0.25), fit, checks, Z_ALONE)
        )
    checks = of_cox(event_free, True) | {
        f"fit.cumulative_incidence(new).at({TIMES})": 1 - at(event_free, OF_NEW)
    }
    del checks["fit.concordance()"]
    gray = partial(rs.gray_test, "Surv(stop, to) ~ group + strata(z)", cause=1)
    return [
        *found,
        Scenario(
            "two causes",
            600,
            studies.causes,
            rs.FineGray(f"Surv(stop, to) ~ {RIGHT}", 1).fit,
            checks,
        ),
        Scenario("two causes", 500, studies.causes, gray, {"fit": None, "fit.pairwise()": None}),
    ]


def of_parametric(curve: Curve, coef: Any, is_robust: bool) -> Checks:
    def hazard(time: Any, eta: Any) -> Any:
        return np.log(curve(time - 1e-6, eta) / curve(time + 1e-6, eta)) / 2e-6

    return (
        of_coefficients(coef, is_robust)
        | of_survival("fit.survival(new)", curve, OF_NEW)
        | {f"fit.hazard(new).at({TIMES})": at(hazard, OF_NEW)}
    )


def parametric() -> list[Scenario]:
    formula, found = f"{ROWS} ~ {RIGHT}", []
    # The distribution of W, and the parameters. The log time is 0.5 - eta + scale W.
    shapes = {
        "weibull": (stats.gumbel_l(), [0.8]),
        "lognormal": (stats.norm(), [0.8]),
        "loglogistic": (stats.logistic(), [0.5]),
        "gamma": (stats.loggamma(0.8**-2, np.log(0.8**2) / 0.8, 1 / 0.8), [0.8, 0.8**-2]),
        "gengamma": (stats.loggamma(4, np.log(0.25) / 0.5, 2), [0.8, 0.5]),
    }
    for dist, (noise, parameters) in shapes.items():

        def curve(time: Any, eta: Any, noise: Any = noise, scale: float = parameters[0]) -> Any:
            return noise.sf((np.log(time) - 0.5 + eta) / scale)

        def inverse(e: Any, eta: Any, noise: Any = noise, scale: float = parameters[0]) -> Any:
            return np.exp(0.5 - eta + scale * noise.isf(np.exp(-e)))

        checks = of_parametric(curve, [0.5, *-COEF], False) | {"fit.parameters": parameters}
        study, fit = partial(studies.lifetimes, inverse=inverse), rs.AFT(formula, dist).fit
        if dist == "lognormal":
            study, fit = (
                partial(studies.visits, inverse=inverse),
                rs.AFT(f"Interval(left, right) ~ {RIGHT}", dist).fit,
            )
        found.append(
            Scenario(
                f"{dist}, {'visits' if dist == 'lognormal' else 'late entry'}",
                500,
                study,
                fit,
                checks,
            )
        )
    gompertz = partial(studies.lifetimes, inverse=lambda e, eta: np.log1p(e * np.exp(-eta)) / 0.4)
    for dist, design, study, curve_of, parameters in [
        ("weibull", "sampled", WEIBULL, weibull, [0.5, 1.3]),
        ("piecewise", "late entry", CONSTANT, exponential, [0.5, 0.5]),
        (
            "gompertz",
            "late entry",
            gompertz,
            lambda t, eta: np.exp(-np.expm1(0.4 * t) * np.exp(eta)),
            [0.4, 0.4],
        ),
    ]:
        size, options = DESIGNS[design]
        checks = of_parametric(curve_of, COEF, bool(options)) | {
            "fit.baseline_parameters": parameters
        }
        fit = rs.ParametricPH(formula, dist, [1] if dist == "piecewise" else None, **options).fit
        found.append(
            Scenario(f"{dist}, {design}", size, partial(study, design=design), fit, checks)
        )
    slopes = [0.5, 0.5 * np.expm1(COEF[0]), 0]
    checks = {
        f"fit.at({TIMES})": np.outer(slopes, TIMES).ravel(),
        "fit.term_tests().loc[['noise']]": None,
    }
    for design, (size, options) in DESIGNS.items():
        fit = rs.AalenAdditive(f"{ROWS} ~ z + noise", **options).fit
        found.append(Scenario(design, size, partial(CONSTANT, design=design), fit, checks, Z_ALONE))
    return found


MODELS = [*curves(), *cox(), *recurrent(), *multi_state(), *parametric()]
