"""Tests and limits after a Cox fit, each against its definition."""

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from estimators import CAUTIONS
from numpy.testing import assert_allclose
from scipy import optimize, stats

pytestmark = CAUTIONS

TIES = pytest.mark.parametrize("ties", ["efron", "breslow", "discrete", "marginal"])


def cox(right, data, *options, **keywords):
    return rs.CoxPH(f"Surv(start, stop, event) ~ {right}", *options, **keywords).fit(data)


@TIES
def test_term_tests(trial, ties):
    fit, without = cox("x + grade", trial, ties), cox("x", trial, ties)
    assert tuple(fit.term_tests("lr").loc["grade"]) == pytest.approx(
        tuple(rs.lr_test(without, fit))
    )
    assert tuple(fit.term_tests().loc["grade"]) == pytest.approx(
        tuple(fit.wald_test("grade[T.b] = grade[T.c] = 0"))
    )
    held = cox("x + grade + offset(b * x)", trial.assign(b=without.coef["x"]), ties)
    assert fit.term_tests("score").statistic["grade"] == pytest.approx(
        held.tests().statistic["score"]
    )
    assert fit.term_tests("score").df.tolist() == [1, 2]


def test_a_robust_fit_has_robust_score_tests_and_doubts_likelihood_ratios(trial):
    fit = cox("grade", trial, weights="w", cluster="family")
    assert_allclose(fit.term_tests("score").loc["grade"], fit.tests().loc["robust_score"])
    for doubted in (lambda: fit.term_tests("lr"), lambda: fit.summary("profile")):
        with pytest.warns(rs.DataWarning, match="independent"):
            doubted()


def test_contrasts_are_other_codings(trial):
    fit = cox("x * z + grade + log(w)", trial, cluster="id")
    other = cox("I(x / 10) * z + C(grade, ref='c') + log(w)", trial, cluster="id").summary()
    found = fit.contrast("grade[T.b] - `grade[T.c]`, 10 * x, x:z / 1e-1, -(-log(w))")
    assert_allclose(found, other.iloc[[3, 0, 5, 4]], rtol=1e-7)
    assert found.index[0] == "grade[T.b] - grade[T.c]"
    z = (fit.coef["x"] - 0.25) / fit.se["x"]
    assert tuple(fit.wald_test(["x = 0.25", "2 * x == 0.5"])) == pytest.approx(
        (z**2, 1, stats.chi2.sf(z**2, 1))
    )


@pytest.mark.parametrize("text", ["xx = 0", "x * z", "1 = 2", "x +", "x / z", "x - x"])
def test_bad_hypotheses_list_the_coefficients(trial, text):
    with pytest.raises(ValueError, match="`x` and `z`"):
        cox("x + z", trial).wald_test(text)


@TIES
def test_profile_limits(trial, ties):
    fit = cox("x + z", trial[:60], ties, conf_level=0.9)
    for limit in np.log(fit.summary("profile").loc["z", ["lower", "upper"]]):
        held = cox("x + offset(b * z)", trial[:60].assign(b=limit), ties)
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.9, 1), rel=1e-7)


def test_profile_limits_of_an_infinite_coefficient(trial):
    data = trial.assign(spared=(trial.event == 0) & (trial.index % 9 == 0))
    with pytest.warns(rs.ConvergenceWarning):
        fit = cox("x + spared", data)
    lower, upper = fit.summary("profile").loc["spared", ["lower", "upper"]]
    held = cox("x + offset(b * spared)", data.assign(b=np.log(upper)))
    assert (lower, 2 * (fit.loglik - held.loglik)) == (0, pytest.approx(stats.chi2.ppf(0.95, 1)))


def test_firth_adds_a_half_to_each_kind_of_discordant_pair():
    data = {
        "t": np.ones(14),
        "case": np.tile([1, 0], 7),
        "x": np.tile([1, 0], 7),
        "pair": np.arange(14) // 2,
    }
    fit = rs.CoxPH("Surv(t, case) ~ x + strata(pair)", firth=True).fit(data)
    assert fit.converged
    assert_allclose([*fit.coef, *fit.se], [np.log(15), (7 * 15 / 256) ** -0.5], rtol=1e-7)


@TIES
def test_firth_maximises_the_penalised_likelihood(ties):
    data = simulate.rows(1, 40).eval("spared = (1 - event) * z")

    def penalised(coef):
        fit = cox("x + spared", data, ties, 0, coef)
        return fit.loglik - 0.5 * np.linalg.slogdet(fit.cov)[1]

    fit = cox("x + spared", data, ties, firth=True)
    best = optimize.minimize(
        lambda b: -penalised(b), [0, 0], method="BFGS", jac="3-point", tol=1e-9
    )
    assert_allclose(
        [*fit.coef, fit.loglik, fit.loglik_null], [*best.x, -best.fun, penalised([0, 0])], rtol=1e-6
    )
    lower = np.log(fit.summary("profile").lower["spared"])
    profile = -optimize.minimize_scalar(lambda b: -penalised([b, lower]), (0, 0.5)).fun
    assert 2 * (fit.loglik - profile) == pytest.approx(stats.chi2.ppf(0.95, 1))


def test_lr_test_takes_nested_fits_only(trial):
    larger = cox("bs(x, df=4) + z + strata(site)", trial)
    assert rs.lr_test(cox("x + offset(z) + strata(-site)", trial), larger).df == 4
    for smaller, message in [
        (cox("z + strata(site)", trial[1:]), "different rows"),
        (cox("z + strata(grade)", trial), "different strata"),
        (cox("z", trial), "different strata"),
        (cox("z + strata(site)", trial, "breslow"), "different tie methods"),
        (cox("w + strata(site)", trial), "not a special case"),
        (cox("z + offset(off) + strata(site)", trial), "not a special case"),
        (cox("z + strata(site)", trial, firth=True), "Firth"),
        (cox("z + strata(site)", trial, max_iter=0), "at its maximum"),
        (larger, "smaller one first"),
    ]:
        with pytest.raises(ValueError, match=message):
            rs.lr_test(smaller, larger)


def test_proportion_explained(trial):
    without, with_marker = cox("C(z)", trial), cox("C(z) + x", trial)
    expected = 1 - with_marker.coef.iloc[0] / without.coef.iloc[0]
    assert rs.proportion_explained(without, with_marker, "C(z)") == expected
    with pytest.warns(rs.DataWarning, match="different rows"):
        rs.proportion_explained(without, cox("C(z) + x", trial[1:]), "C(z)[T.1]")


def test_selection_follows_the_tests_and_the_hierarchy(trial):
    model = rs.CoxPH("Surv(start, stop, event) ~ x * z + grade + off + strata(site)")
    chosen = rs.select(model, trial, enter=0.001)
    assert chosen.steps.term.tolist() == ["x", "z"]
    assert chosen.fit.model == rs.CoxPH("Surv(start, stop, event) ~ x + z + strata(site)")
    refit = chosen.fit.model.fit(trial)
    assert_allclose(chosen.fit.predict(trial[["x", "z"]]), refit.predict())
    assert chosen.steps.statistic[2] == pytest.approx(refit.term_tests("score").statistic["z"])

    backward = rs.select(model, trial, "backward", keep=["off"], stay=1e-300)
    terms = backward.steps.term.tolist()
    assert terms.index("x:z") < min(terms.index("x"), terms.index("z"))
    assert backward.fit.coef.index.tolist() == ["off"]
    assert backward.steps.p_value[1] == pytest.approx(
        model.fit(trial).term_tests().p_value[["x:z", "grade"]].max()
    )


def test_stepwise_removes_a_proxy_and_keeps_one_set_of_rows():
    data = simulate.rows(3, 20_000)
    data = data.assign(
        proxy=0.4 * data.x - 0.5 * data.z + 0.5 * data.off, w=data.w.mask(data.index < 5)
    )
    model = rs.CoxPH("Surv(start, stop, event) ~ x + z + proxy + w")
    with pytest.warns(rs.DataWarning, match="Left out 5 rows"):
        chosen = rs.select(model, data, "stepwise", enter=0.01, stay=0.01)
    assert chosen.steps.query("term == 'proxy'").action.tolist() == ["enter", "remove"]
    assert (chosen.fit.coef.index.tolist(), chosen.fit.n_rows) == (["x", "z"], 19_995)


def test_stepwise_does_not_cycle(trial):
    chosen = rs.select(rs.CoxPH("Surv(start, stop, event) ~ w"), trial, "stepwise", enter=1, stay=0)
    assert chosen.steps.action.tolist() == ["enter", "remove"]


@TIES
def test_tt_equals_splitting_the_rows(trial, ties):
    robust = {} if ties == "marginal" else {"cluster": "id"}
    fit = cox("x + grade + tt(grade, log) + tt(x, sqrt):z + strata(site)", trial, ties, **robust)
    split = simulate.in_unit_rows(trial.assign(row=trial.index)).eval("t = stop")
    columns = {
        "b": (split.grade == "b") * np.log(split.t),
        "c": (split.grade == "c") * np.log(split.t),
    }
    plain = cox(
        "x + grade + b + c + x:z:sqrt(t) + strata(site)", split.assign(**columns), ties, **robust
    )
    assert_allclose(fit.summary(), plain.summary(), rtol=1e-7)
    assert_allclose(
        fit.residuals("score"), plain.residuals("score").groupby(split.row).sum(), atol=1e-8
    )
    assert_allclose(fit.residuals(), plain.residuals().groupby(split.row).sum(), atol=1e-8)
    assert_allclose(fit.residuals("schoenfeld"), plain.residuals("schoenfeld"), atol=1e-8)
    assert_allclose(fit.ph_test("identity").iloc[-1], plain.ph_test("identity").iloc[-1], rtol=1e-6)
    with pytest.raises(ValueError, match="not defined with tt"):
        fit.predict(trial)


def test_a_function_of_time_must_be_finite(trial):
    with pytest.raises(rs.DataError, match=r"`tt\(x, log\)` is not finite at the event times 0"):
        rs.CoxPH("Surv(stop // 10, event) ~ tt(x, log)").fit(trial)


@TIES
def test_ph_test_is_the_score_test_for_a_tt_term(trial, ties):
    expected = cox("x + z + tt(z, sqrt)", trial, ties).term_tests("score").iloc[-1]
    assert_allclose(cox("x + z", trial, ties).ph_test(np.sqrt).loc["z"], expected, rtol=1e-7)


@pytest.mark.parametrize("keywords", [{}, {"weights": "w", "cluster": "family"}])
def test_goodness_of_fit_is_the_score_test_for_risk_groups(keywords):
    data = simulate.rows(2, 200)
    fit = cox("x + z + strata(site)", data, **keywords)
    test, group = fit.goodness_of_fit(5), pd.qcut(fit.predict(), 5, labels=False)
    expected = cox("x + z + C(g) + strata(site)", data.assign(g=group), **keywords).term_tests(
        "score"
    )
    assert tuple(test) == pytest.approx(tuple(expected.loc["C(g)"]))
    weight = data.w if keywords else 1
    sums = (
        pd.DataFrame({"o": data.event * weight, "e": fit.residuals("cox-snell") * weight})
        .groupby(group)
        .sum()
    )
    assert_allclose(test.table()[["observed", "expected"]], sums)


def test_per_row_results_keep_the_datas_index(trial):
    data = trial.sample(frac=1, random_state=1).set_index(["family", "id"])
    data.loc[data.stop == 10, "x"] = np.nan
    with pytest.warns(rs.DataWarning):
        fit = cox("x + z", data)
    for kind in ("martingale", "deviance", "cox-snell", "score", "dfbeta", "dfbetas"):
        found = pd.DataFrame(fit.residuals(kind))
        assert found.index.equals(data.index)
        assert found.isna().all(axis=1).tolist() == data.x.isna().tolist()
    events = data.dropna().query("event == 1").sort_values("stop", kind="stable")
    assert fit.residuals("schoenfeld").index.equals(events.index)
