"""Transitions that share a baseline, against one Cox model of rows stacked by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from estimators import ANY_ROWS, CAUTIONS
from numpy.testing import assert_allclose
from scipy import linalg
from storage.files import loaded, saved

pytestmark = [ANY_ROWS, CAUTIONS]
DEATHS, COLUMNS = [(1, 3), (2, 3)], ["estimate", "std_error"]
NEW = pd.DataFrame({"x": [0.5, -1], "z": [1, 0], "site": [0, 1]})


def model(right="x + z + strata(site)", baselines=(DEATHS,), **options):
    formula = f"Surv(start, stop, to) ~ {right}"
    return rs.MultiStateCox(formula, "id", "state", baselines=baselines, **options)


@pytest.fixture
def data():
    return simulate.illness(8, 300).assign(w=lambda d: 1 + d.id % 3, family=lambda d: d.id // 3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ties": "efron", "freq": "w"},
        {"weights": "w", "cluster": "family"},
        {"ties": "discrete"},
    ],
    ids=str,
)
def test_it_is_the_stacked_model(data, options):
    terms = {(2, 3): "x + z + offset(z / 2) + strata(site)"}
    fit = model(shared={"x": DEATHS}, terms=terms, **options).fit(data)
    right = "x + I(z * (1 - ill)) + I(z * ill) + ill + offset(ill * z / 2) + strata(site)"
    stacked = rs.CoxPH(
        f"Surv(start, stop, to == 3) ~ {right}", id="id", **{"ties": "breslow"} | options
    )
    other = stacked.fit(data.assign(ill=data.state - 1))
    places = [(1, 3, "x"), (1, 3, "z"), (2, 3, "z"), (2, 3, "(baseline)")]
    assert_allclose(fit.summary().loc[places], other.summary(), 1e-6)
    assert_allclose(fit.wald_test("(baseline)[2->3]").p_value, other.summary().p_value["ill"], 1e-6)
    assert_allclose(fit.report().table().estimate.dropna().size, len(fit.coef))
    assert "as a ratio to that of 1" in str(fit.report()) and "at covariates of zero" in repr(fit)
    for copy in (fit, loaded(saved(fit))):
        for ill, pair in enumerate(DEATHS):
            found, expected = copy[pair].survival(NEW), other.survival(NEW.assign(ill=ill))
            assert_allclose(found.at([4, 9])[COLUMNS], expected.at([4, 9])[COLUMNS], 1e-6)


def test_as_r_has_it():
    fit = model("x").fit(simulate.illness(8, 200, tied=False, late=False))
    assert_allclose(fit.coef, [-0.17205788, -0.0940232, 0.01697204, -0.08084315, 1.21867489], 1e-6)


def test_two_causes_of_one_state(data):
    """Lunn and McNeil's model: without covariates, the ratio is that of the numbers of events."""
    fit = model("1", [[(1, 2), (1, 3)]]).fit(data)
    counts = data[data.state == 1].to.value_counts()
    assert_allclose(fit.coef, np.log(counts[3] / counts[2]))
    assert_allclose(fit.se, np.sqrt(1 / counts[2] + 1 / counts[3]))
    hazards = [fit[1, to].baseline().cumulative_hazard().matrix([5]) for to in (2, 3)]
    assert_allclose(hazards[1] / hazards[0], counts[3] / counts[2])


def test_probabilities_multiply_the_shared_hazards(data):
    fit, times = model().fit(data), np.arange(1, 9)
    rates = np.zeros((len(times), 3, 3))
    for a, b in fit:
        hazard = fit[a, b].survival(NEW[:1]).cumulative_hazard().matrix(times).iloc[0]
        rates[:, a - 1, b - 1] = np.diff(hazard, prepend=0)
    rates -= rates.sum(axis=2)[:, :, None] * np.eye(3)
    curves = fit.probabilities(NEW, 1, method="exponential")
    assert_allclose(curves.at(8).estimate[:3], np.linalg.multi_dot([*map(linalg.expm, rates)])[0])
    for copy in (
        loaded(saved(fit)).probabilities(NEW, 1, method="exponential"),
        pickle.loads(pickle.dumps(curves)),
    ):
        assert_allclose(copy.at(8)[COLUMNS], curves.at(8)[COLUMNS])
        assert_allclose(copy.time_in_state(8)[COLUMNS], curves.time_in_state(8)[COLUMNS])


def test_model_based_errors_allow_for_the_one_baseline(data):
    """With all causes pooled and no covariates, staying is exp(-H) of any event."""
    first = data[data.state == 1].drop_duplicates("id")
    curves = model("1", [[(1, 2), (1, 3)]]).fit(first).probabilities(NEW[:1], method="exponential")
    whole = rs.CoxPH("Surv(start, stop, to > 0) ~ 1", "breslow").fit(first).baseline()
    assert_allclose(curves.select(state=1).at([3, 7])[COLUMNS], whole.at([3, 7])[COLUMNS])


def test_refusals(data):
    for baselines, message in [
        (DEATHS, "list of lists"),
        ([DEATHS[:1]], "two or more"),
        ([DEATHS] * 2, "in no other"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(baselines=baselines)
    for own, message in [
        (model(baselines=[[(1, 3), (3, 1)]]), "No row has the transition"),
        (model(terms={(2, 3): "x"}), "same strata"),
        (model("tt(x, log)"), "no tt"),
    ]:
        with pytest.raises(ValueError, match=message):
            own.fit(data)
    with pytest.raises(ValueError, match="baseline is shared"):
        model().fit(data)[2, 3].residuals()
    with pytest.raises(ValueError, match="`baselines`"):
        rs.lr_test(model(baselines=None).fit(data), model().fit(data))
    test = rs.lr_test(model("x + strata(site)").fit(data), model().fit(data))
    assert test.df == len(list(model().fit(data)))
