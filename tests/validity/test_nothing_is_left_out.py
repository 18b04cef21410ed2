"""Every model and public method is in the harnesses, or is listed here with the reason why not."""

import inspect
import re
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from answers import FITS, answers, with_states

sys.path.append(str(Path(__file__).parents[2] / "validation"))
import run as validation

pytestmark = pytest.mark.filterwarnings("ignore::riskset.DataWarning")

# The invariance and jackknife harnesses take all that `answers` gives, and it gives all but these.
NOT_ASKED = {
    "model": "it is what was given",
    "save": "tests/storage asks a loaded fit for every answer",
    "plot.*": "they draw other answers, and tests/plots checks that they do",
}
FUNCTIONS = {
    "episodes|add_covariate|split|check_intervals": "they make rows, and estimate nothing",
    "stays|landmarks|nested_case_control": "they make rows, and estimate nothing",
    "load|set_threads|set_progress|plot_event_history": "they estimate nothing",
    "proportion_explained": "it is a ratio of two coefficients, with no limits",
    "report|univariable": "they print the limits of fits that are simulated",
    "CoxNet": "it has no limits or tests, and models/prediction has its optimality conditions",
    "select": "its tests are those of a fit, and the manual says that selection spoils p-values",
}
NOT_SIMULATED = {
    r".*\.(table|failure|median|select)": "they give the limits of at() and quantile() again",
    r".*\.report": "it gives those of summary(), or of at() and quantile(), again",
    r"(?!CoxPH).*\.effect": "it is one function for all, of the covariance that summary() has",
    r"(KaplanMeier|NelsonAalen|Turnbull|LifeTable)\.(survival|cumulative_hazard)": "the same",
    r"NelsonAalen\.(at|quantile|rmst.*)": "they are simulated through survival()",
    r"(Turnbull|LifeTable)\.quantile": "their limits are rounded out to the visits or breaks",
    r"CoxNet\.(baseline|survival)": "their limits are NaN",
    r"(CoxNet|AFT)\.concordance": "it is one function of the linear predictor for all",
    r"(PWP|WLW|MultiStateCox)\.cumulative_residuals": "they are a Cox fit's, on their own rows",
    r"Turnbull\.intervals": "they are steps of the curve",
    r"WLW\.concordance": "WLW is simulated without effects, where estimated ones order by noise",
    r"MultiStateCox\.(baseline|adjusted_survival|concordance|goodness_of_fit)": (
        "those of one transition are a Cox fit's, on its rows"
    ),
}


def is_listed(name, reasons):
    return any(re.fullmatch(pattern, name) for pattern in reasons)


@cache
def asked(name):
    fit = FITS[name](with_states(simulate.trial()))
    return fit, answers(fit)


def test_every_model_and_function_is_simulated():
    models = {validation.model_of(index) for index in range(len(validation.SCENARIOS))}
    calls = {validation.method_of(call) for own in validation.SCENARIOS for call in own.checks}
    for name in rs.__all__:
        own = getattr(rs, name)
        if inspect.isfunction(own) or inspect.isfunction(getattr(own, "fit", None)):
            assert name in models | calls or is_listed(name, FUNCTIONS), name


def test_every_method_is_asked():
    """Of each fit, and of the curves that it gives."""
    names = {}
    for fit, found in map(asked, FITS):
        tried = names.setdefault(type(fit), set())
        tried |= {
            re.match(r"\.(\w+)", call)[1]
            for call, own in found.items()
            if not isinstance(own, ValueError)
        }
    for kind, tried in names.items():
        public = {name for name in dir(kind) if not name.startswith("_")}
        assert [name for name in public - tried if not is_listed(name, NOT_ASKED)] == [], kind
    assert {kind.__name__ for kind in names} == set(rs._models.loading.KINDS)


@pytest.mark.parametrize("name", FITS)
def test_every_interval_and_test_is_simulated(name):
    (fit, found), simulated, anywhere = asked(name), set(), set()
    model = validation.FUNCTIONS.get(own := type(fit.model).__name__, own)
    for index, scenario in enumerate(validation.SCENARIOS):
        for methods in (validation.method_of(call).split(".") for call in scenario.checks):
            simulated |= {methods[0]} if validation.model_of(index) == model else set()
            anywhere |= set(methods[1:])
    for call, table in found.items():
        if isinstance(table, pd.DataFrame) and not {"lower", "p_value"}.isdisjoint(table):
            first, *later = re.findall(r"\.([a-z_]+)", call)
            assert first in simulated or is_listed(f"{model}.{first}", NOT_SIMULATED), call
            views = {"table", "report", "median", "failure", "survival", "cumulative_hazard"}
            assert set(later) <= anywhere | views, call


@pytest.mark.slow
@pytest.mark.parametrize("index", range(len(validation.SCENARIOS)))
def test_the_simulations_still_run(index):
    scenario = validation.SCENARIOS[index]
    truths = {
        call: 0.5 if own is validation.LARGE else own for call, own in scenario.checks.items()
    }
    found = validation.outcomes(scenario, truths, np.random.default_rng(0))
    assert all(len(own) for own in found.values())
