"""Factors that stay codes give what their dummies give when they are written out."""

import pickle
import warnings

import answers
import direct
import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from numpy.testing import assert_allclose
from riskset._data import dummies

OUTCOME = "Surv(start, stop, event)"


@pytest.fixture(autouse=True)
def with_small_factors_coded(monkeypatch):
    monkeypatch.setattr(dummies, "_FEWEST", 4)


def with_wards(data, count=7, seed=0):
    ward = np.random.default_rng(seed).integers(0, count, data.id.max() + 1)[data.id]
    return data.assign(ward=[f"w{own:03}" for own in ward])


def quietly(make, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return make(*arguments)


def both_ways(monkeypatch, work):
    """With codes, which it checks were used, and without."""
    found, of_term = [], dummies._Term.coded
    monkeypatch.setattr(dummies._Term, "coded", lambda t: found.append(of_term(t)) or found[-1])
    with_codes = quietly(work)
    assert any(found)
    monkeypatch.setattr(dummies, "_FEWEST", 10**9)
    return with_codes, quietly(work)


@pytest.mark.parametrize("change", simulate.HARD)
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_against_direct_sums(change, ties):
    data = simulate.HARD[change](with_wards(simulate.rows(3)))
    columns = pd.get_dummies(data.ward, drop_first=True, dtype=float)
    columns = pd.concat([data.x, columns, columns.mul(data.off, axis=0).add_suffix(":")], axis=1)
    beta = np.append(0.4, np.linspace(-0.6, 0.6, 12))
    model = rs.CoxPH(
        f"{OUTCOME} ~ x + ward + off + ward:off + strata(site)",
        ties,
        max_iter=0,
        init=[*beta[:7], 0, *beta[7:]],
        weights="w",
    )
    fit = quietly(model.fit, data)
    written = data.drop(columns="x").join(columns)
    expected = direct.cox(written, list(columns), beta, ties, "site", "w")
    assert_allclose(fit.loglik, expected.loglik, rtol=1e-9)
    scores = fit.residuals("score").drop(columns="off").dropna(axis=1)
    assert_allclose(scores, expected.scores, rtol=1e-7, atol=1e-7)
    found = np.delete(np.delete(fit._cox.likelihood.evaluate(fit.coef)["information"], 7, 0), 7, 1)
    scale = np.sqrt(np.outer(*[expected.information.diagonal()] * 2))
    assert_allclose(found / scale, expected.information / scale, atol=1e-8)


MODELS = {
    "plain": lambda right: rs.CoxPH(f"{OUTCOME} ~ {right} + offset(off)"),
    "robust": lambda right: rs.AndersenGill(f"{OUTCOME} ~ {right} + strata(z)", "id", weights="w"),
    "tt": lambda right: rs.CoxPH(f"{OUTCOME} ~ {right} + tt(ward, log)", cluster="id"),
    "firth": lambda right: rs.CoxPH(f"{OUTCOME} ~ {right}", firth=True, freq="count"),
    "ghosh-lin": lambda right: rs.GhoshLin(f"{OUTCOME} ~ {right}", "id", "death"),
    "frailty": lambda right: rs.SharedFrailty(f"{OUTCOME} ~ {right}", "id"),
    "pwp": lambda right: rs.PWP(f"{OUTCOME} ~ {right}", "id", max_episode=2, by_episode=True),
}


@pytest.mark.parametrize("model", MODELS)
def test_every_answer_is_that_of_the_dummies(model, monkeypatch):
    data = with_wards(simulate.recurrent(1, 150), 5)
    data = data.assign(w=1 + data.id % 3, count=1 + data.id % 2, off=data.id % 5 / 10)
    monkeypatch.setattr(answers, "NEW", answers.NEW.assign(ward=["w000", "w003", "w000"]))

    def work():
        fit = pickle.loads(pickle.dumps(MODELS[model]("x + ward").fit(data)))
        return answers.answers(fit)

    found, expected = both_ways(monkeypatch, work)
    numbers = [call for call, own in expected.items() if isinstance(own, pd.DataFrame | pd.Series)]
    assert len(numbers) > 15
    # A band's draws depend on which root of the covariance is taken.
    for call in (own for own in numbers if "band" not in own):
        answers.assert_same_answer(found[call], expected[call], call, 1e-5)


@pytest.mark.parametrize(
    "right",
    [
        "ward * grade",
        "ward:x + C(ward, ref='w003')",
        "ward:x:z + grade",
        "x + ward + strata(ward)",
        "ward:I(x + 1e7) + strata(ward)",
        "x + ward + strata(ward == 'w002')",
        "x + common",
    ],
)
def test_interactions_and_levels_that_strata_absorb(right, monkeypatch):
    data = with_wards(simulate.rows(5, 900))
    data["common"] = data.ward.where(data.id % 15 == 0, "z")
    found, expected = both_ways(monkeypatch, lambda: rs.CoxPH(f"{OUTCOME} ~ {right}").fit(data))
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-7)
    pd.testing.assert_series_equal(found.predict(), expected.predict(), rtol=1e-7)


@pytest.mark.parametrize("eventless", [False, True])
def test_many_levels_take_rough_steps_to_the_same_maximum(eventless, monkeypatch):
    data = with_wards(simulate.rows(2, 9000, tied=False), 300)
    data["stop"] = np.ceil(300 * data.stop) / 300
    data["event"] *= ~(eventless & (data.ward == "w007"))
    formula = f"{OUTCOME} ~ x + ward"
    fit = quietly(rs.CoxPH(formula, robust=True).fit, data)
    assert fit._fitted.infinite == [7] * eventless
    monkeypatch.setattr(dummies, "_FEWEST", 10**9)
    expected = quietly(rs.CoxPH(formula, robust=True, init=fit.coef, max_iter=2).fit, data)
    pd.testing.assert_frame_equal(
        *(own.summary().drop("ward[T.w007]") for own in (fit, expected)), rtol=1e-6, atol=1e-6
    )


def test_wide_sums_are_the_same_on_any_number_of_threads():
    data, found = with_wards(simulate.rows(2, 40_000), 300), []
    try:
        for threads in (1, 3):
            rs.set_threads(threads)
            found.append(rs.CoxPH(f"{OUTCOME} ~ x + ward", cluster="family").fit(data).cov)
    finally:
        rs.set_threads(None)
    assert found[0].equals(found[1])


@pytest.mark.slow
def test_more_than_two_thousand_coefficients():
    data = with_wards(simulate.rows(4, 60_000), 2500)
    fit = rs.CoxPH(f"{OUTCOME} ~ x + ward", "breslow").fit(data)
    assert len(fit.coef) == 2500
    assert_allclose(fit.residuals().groupby(data.ward).sum(), 0, atol=1e-5)


def test_a_test_of_nearly_redundant_columns_warns():
    data = with_wards(simulate.rows(5, 900)).eval("year = x + 2e5")
    with pytest.warns(rs.DataWarning, match="loses digits.*center"):
        rs.CoxPH(f"{OUTCOME} ~ ward * year").fit(data).ph_test()
    found, expected = (
        rs.CoxPH(f"{OUTCOME} ~ ward * {own}").fit(data).ph_test() for own in ("center(year)", "x")
    )
    assert_allclose(found.loc["global"], expected.loc["global"], rtol=1e-7)
