"""Competing risks and multi-state models."""

import pickle

import direct
import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from estimators import ANY_ROWS, CAUTIONS
from numpy.testing import assert_allclose
from scipy import linalg

pytestmark = CAUTIONS

OUTCOME = "Surv(start, stop, to)"
NEW = pd.DataFrame({"x": [0.5, -1], "z": [1, 0], "site": [0, 1]})


def same(a, b):
    assert_allclose(a, b, rtol=1e-7, atol=1e-10)


def occupation(right="1", **keywords):
    return rs.AalenJohansen(f"{OUTCOME} ~ {right}", "id", "state", **keywords)


def transitions(right, **keywords):
    return rs.MultiStateCox(f"{OUTCOME} ~ {right}", "id", "state", **keywords)


def test_tied_transitions_and_recovery_by_hand():
    rows = [
        (1, 0, 1, "well", "ill"),
        (1, 1, 3, "ill", "well"),
        (2, 0, 1, "ill", "dead"),
        (3, 0, 3, "well", "-"),
        (4, 2, 3, "ill", "-"),
    ]
    fit = occupation(censored="-").fit(
        pd.DataFrame(rows, columns=["id", "start", "stop", "state", "to"])
    )
    same(
        fit.matrix([0, 1, 3]).loc[["well", "ill", "dead"]],
        np.array([[4, 2, 3], [2, 2, 1], [0, 2, 2]]) / 6,
    )
    same(
        fit.time_in_state(3).set_index("state").estimate[["well", "ill", "dead"]], [4 / 3, 1, 2 / 3]
    )
    assert fit.transitions().to_numpy().tolist() == [
        ["ill", "dead", 1],
        ["ill", "well", 1],
        ["well", "ill", 1],
    ]
    same(fit.cumulative_hazard().matrix([3]), [[1], [0.5], [0.5]])
    counts = ["at_risk", "events", "censored"]
    assert fit.at([1, 3])[counts].equals(fit.table()[counts])
    with pytest.raises(ValueError, match="time_in_state"):
        fit.median()


@pytest.mark.parametrize("seed", range(4))
@ANY_ROWS
def test_probabilities_are_probabilities(seed):
    data = simulate.illness(seed, 12 + 40 * (seed % 2))
    tables = [occupation("z", weights="w").fit(data).table().rename(columns={"z": "row"})]
    tables.append(transitions("x", max_iter=0, init=None).fit(data).probabilities(NEW).table())
    for table in tables:
        assert (
            (table.lower >= 0)
            & (table.lower <= table.estimate)
            & (table.estimate <= table.upper)
            & (table.upper <= 1)
        ).all()
        assert_allclose(table.groupby(["row", "time"]).estimate.sum(), 1, rtol=1e-13)


@pytest.mark.parametrize(
    "keywords", [{}, {"weights": "w", "cluster": "family"}, {"freq": "count", "start_time": 4}]
)
def test_two_states_give_kaplan_meier(keywords):
    data, formula = simulate.rows(1), "Surv(start, stop, event) ~ z"
    fit = rs.AalenJohansen(formula, **keywords).fit(data)
    km = rs.KaplanMeier(formula, robust=True, **keywords).fit(data)
    same(
        fit.at([5, 9, 14]).query("state == 'initial'").iloc[:, 2:8], km.at([5, 9, 14]).iloc[:, 1:7]
    )
    area = fit.time_in_state(9).query("state == 'initial'")
    same(
        [area.estimate + keywords.get("start_time", 0), area.std_error],
        km.rmst(9)[["estimate", "std_error"]].T,
    )
    same(fit.pseudo_values([5, 9])["initial"], km.pseudo_values([5, 9]))


@pytest.mark.parametrize("keywords", [{}, {"start_time": 3}, {"from_state": 2, "start_time": 2.5}])
@pytest.mark.parametrize("tied", [True, False])
def test_errors_are_the_infinitesimal_jackknife(keywords, tied):
    data = simulate.illness(1, 24, tied)
    model = occupation("z", weights="w", cluster="family", **keywords)

    def results(rows, column="estimate"):
        fit = model.fit(rows)
        return np.concatenate(
            [
                t[column]
                for t in (fit.at([0, 4, 8]), fit.time_in_state(8), fit.cumulative_hazard().at(8))
            ]
        )

    variance = direct.cross_product(direct.weight_derivatives(results, data), data.family)
    assert_allclose(results(data, "std_error"), np.sqrt(variance.diagonal()), rtol=1e-6, atol=1e-8)


def test_states_follow_the_transitions_and_rows_may_be_split_or_shuffled():
    data = simulate.illness(2, late=False)
    data = data[data.groupby("id").state.transform("first") == 1]
    halves = rs.split(data, [2.5, 5], event="to").sample(frac=1, random_state=0)
    same(occupation().fit(halves).at([3, 9]), occupation().fit(data).at([3, 9]))
    followed = rs.AalenJohansen(f"{OUTCOME} ~ 1", "id").fit(halves).transitions()
    assert (
        followed.query("from_state == 'initial'")["count"].sum()
        == (data.groupby("id").to.first() > 0).sum()
    )
    assert followed["count"].sum() == (data.to > 0).sum()


def test_without_censoring_pseudo_values_are_the_outcomes():
    data = pd.DataFrame({"t": [1, 2, 2, 5, 7, 9], "to": [1, 2, 1, 2, 0, 0]}, list("abcdef"))
    fit = rs.AalenJohansen("Surv(t, to) ~ 1").fit(data)
    same(fit.pseudo_values([2, 6])[1], [[1, 1], [0, 0], [1, 1], [0, 0], [0, 0], [0, 0]])
    km = rs.KaplanMeier("Surv(t, to > 0) ~ 1").fit(data)
    same(km.pseudo_values([6], "rmst")[6], data.t.clip(upper=6))
    assert km.pseudo_values([6]).index.equals(data.index)


@pytest.mark.parametrize("model", [occupation, transitions])
@pytest.mark.parametrize(
    "change, keywords, message",
    [
        (lambda d: d.assign(start=0), {}, "overlap in time for `id`"),
        (
            lambda d: d.assign(state=d.state.mask(d.id == 1, 1)),
            {},
            "changes with no transition for `id` 1 ",
        ),
        (lambda d: d, {"censored": 1}, "also a state in `state`, for `id`"),
        (
            lambda d: d.assign(
                stop=d.stop.mask(d.index == 0, d.start), to=d.to.mask(d.index == 0, 3)
            ),
            {},
            "in no time",
        ),
        (lambda d: d.astype({"to": str}), {}, "Give `censored` the text"),
    ],
)
def test_impossible_histories(model, change, keywords, message):
    data = pd.DataFrame(
        {
            "id": [1, 1, 2],
            "start": [0, 2, 0],
            "stop": [2, 4, 5],
            "state": [1, 2, 2],
            "to": [2, 0, 1],
            "x": [0, 1, 2],
        }
    )
    with pytest.raises(rs.DataError, match=message):
        model("x", **keywords).fit(change(data))


@pytest.mark.parametrize("ties", ["breslow", "efron", "discrete", "marginal"])
@pytest.mark.parametrize("clock", ["forward", "reset"])
@ANY_ROWS
def test_each_transition_is_a_cox_fit(ties, clock):
    data = simulate.illness(3, 150)
    fit = transitions("x + z + strata(site)", ties=ties, clock=clock, terms={(2, 1): "z"}).fit(data)
    times, loglik = "start, stop" if clock == "forward" else "stop - start", 0
    for a, b in fit:
        right = "z" if (a, b) == (2, 1) else "x + z + strata(site)"
        alone = rs.CoxPH(f"Surv({times}, to == {b}) ~ {right}", ties).fit(data.query("state == @a"))
        same(fit[a, b].summary(), alone.summary())
        same(fit.summary().loc[a, b], alone.summary())
        same(fit[a, b].tests(), alone.tests())
        pd.testing.assert_series_equal(fit[a, b].residuals(), alone.residuals(), rtol=1e-7)
        loglik += alone.loglik
    assert (fit.loglik, list(fit)) == (pytest.approx(loglik), [(1, 2), (1, 3), (2, 1), (2, 3)])


@ANY_ROWS
def test_shared_coefficients_and_robust_errors_are_those_of_stacked_rows():
    data = simulate.illness(4, 150)
    keywords = {"weights": "w", "cluster": "family", "ties": "efron"}
    fit = transitions("x + z", shared={"x": [(1, 3), (2, 3)]}, **keywords).fit(data)
    stacked = pd.concat(
        data.query("state == @a").assign(move=f"{a}{b}", event=lambda d, b=b: d.to == b)
        for a, b in fit
    )
    stacked["kind"] = stacked.move.replace("23", "13")
    expected = rs.CoxPH(
        "Surv(start, stop, event) ~ x:C(kind) + z:C(move) + strata(move)", **keywords
    ).fit(stacked)
    order = [0, 3, 1, 4, 2, 5, 1, 6]
    same(fit.coef, expected.coef.iloc[order])
    same(fit.cov, expected.cov.iloc[order, order])
    same(fit[2, 3].se, fit.se[2, 3])
    same(
        fit.wald_test("z[1->3] = z[2->3]").statistic,
        expected.wald_test("z:C(move)[13] = z:C(move)[23]").statistic,
    )
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    plain = [
        transitions("x + z", shared=shared).fit(data) for shared in ({"x": [(1, 3), (2, 3)]}, None)
    ]
    assert rs.lr_test(*plain).df == 1


@ANY_ROWS
def test_predicted_probabilities_multiply_matrix_exponentials():
    fit = transitions("x + z + strata(site)").fit(simulate.illness(5, 80))
    steps = {
        pair: np.diff(fit[pair].survival(NEW[:1]).cumulative_hazard().matrix(range(1, 9)))[0]
        for pair in fit
    }
    expected = np.array([0.0, 1, 0])
    for time in range(7):
        hazards = np.zeros((3, 3))
        for (a, b), step in steps.items():
            hazards[a - 1, b - 1] = step[time]
        expected = expected @ linalg.expm(hazards - np.diag(hazards.sum(axis=1)))
    same(fit.probabilities(NEW[:1], from_state=2, start_time=2).at(8).estimate, expected)


@pytest.mark.parametrize("tied", [True, False])
def test_robust_errors_of_predictions_are_the_infinitesimal_jackknife(tied):
    data = simulate.illness(6, 40, tied)
    model = transitions(
        "x + strata(site)", shared={"x": [(1, 3), (2, 3)]}, weights="w", cluster="family"
    )

    def results(rows, column="estimate"):
        return model.fit(rows).probabilities(NEW, 1, 2).at([4, 8])[column]

    variance = direct.cross_product(direct.weight_derivatives(results, data, 1e-4), data.family)
    assert_allclose(results(data, "std_error"), np.sqrt(variance.diagonal()), rtol=1e-5, atol=1e-9)


@ANY_ROWS
def test_model_based_errors_of_predictions_match_a_bootstrap():
    data, rng = simulate.illness(7, 600, tied=False), np.random.default_rng(0)
    draws = [
        transitions("x + z", freq="n")
        .fit(data.assign(n=np.bincount(rng.integers(600, size=600), minlength=600)[data.id]))
        .probabilities(NEW[:1], 1)
        .matrix([3, 8])
        for _ in range(200)
    ]
    errors = transitions("x + z").fit(data).probabilities(NEW[:1], 1).at([3, 8]).std_error
    # Three standard errors of a standard deviation from 200 draws.
    assert_allclose(errors, np.std(draws, axis=0, ddof=1).ravel(), rtol=3 / np.sqrt(400))


def test_one_transition_predicts_as_cox_does():
    data, formula = simulate.rows(2), "Surv(start, stop, event) ~ x + z"
    found = (
        rs.MultiStateCox(formula, ties="efron")
        .fit(data)
        .probabilities(NEW)
        .at([3, 9])
        .query("state == 'initial'")
    )
    same(found.iloc[:, 2:], rs.CoxPH(formula).fit(data).survival(NEW).at([3, 9]).iloc[:, 1:6])


@ANY_ROWS
def test_one_step_on_a_reset_clock_is_competing_risks():
    data = simulate.illness(8, 150)
    stays = data.query("state == 1").assign(id=lambda d: d.index)
    reset = transitions("x", clock="reset").fit(stays).probabilities(NEW).at([2, 5])
    same(
        reset.iloc[:, 2:],
        rs.MultiStateCox("Surv(stop - start, to) ~ x")
        .fit(stays)
        .probabilities(NEW)
        .at([2, 5])
        .iloc[:, 2:],
    )


@pytest.fixture
def causes():
    data = simulate.rows(9, 70)
    return data.assign(to=data.event * (1 + (data.grade == "a")))


@pytest.mark.parametrize("cluster", ["family", None])
def test_fine_gray_is_cox_on_weighted_rows_with_jackknife_errors(causes, cluster):
    model = rs.FineGray(
        f"{OUTCOME} ~ x + z + strata(site)", 1, weights="w", cluster=cluster, ties="breslow"
    )
    marked = causes.assign(event=(causes.to == 1) * 1, other=causes.to == 2, any=causes.to > 0)
    rows = direct.ipcw_rows(marked, "other", "any", "site")
    same(
        model.fit(causes).coef,
        rs.CoxPH("Surv(start, stop, event) ~ x + z + strata(site)", "breslow", weights="w")
        .fit(rows)
        .coef,
    )

    def results(data, first="coef", second="estimate"):
        fit = model.fit(data)
        return np.concatenate(
            [fit.summary()[first], fit.cumulative_incidence(NEW).at([4, 9])[second]]
        )

    influence = direct.weight_derivatives(results, causes, 1e-4)
    variance = direct.cross_product(influence, causes[cluster or "id"])
    assert_allclose(
        results(causes, "std_error", "std_error"), np.sqrt(variance.diagonal()), rtol=1e-5
    )


def test_freq_equals_repeating_rows(causes):
    repeated = causes.loc[causes.index.repeat(causes["count"])]
    for numbers in (
        lambda data, **freq: rs.FineGray(f"{OUTCOME} ~ x", 1, **freq).fit(data).summary(),
        lambda data, **freq: tuple(rs.gray_test(f"{OUTCOME} ~ z", data, 2, **freq)),
        lambda data, **freq: (
            rs.AalenJohansen(f"{OUTCOME} ~ z", **freq).fit(data).time_in_state(9).iloc[:, 2:]
        ),
        lambda data, **freq: (
            rs.MultiStateCox(f"{OUTCOME} ~ x", robust=True, **freq)
            .fit(data)
            .probabilities(NEW)
            .at(9)
            .iloc[:, 2:]
        ),
    ):
        same(numbers(causes, freq="count"), numbers(repeated))


def test_an_unknown_cause_lists_the_causes(causes):
    with pytest.raises(rs.DataError, match="causes are: 1 and 2"):
        rs.FineGray(f"{OUTCOME} ~ x", 3).fit(causes)


@pytest.mark.parametrize("keywords", [{}, {"weights": "w"}, {"freq": "n"}], ids=str)
@pytest.mark.parametrize("tied", [True, False])
def test_rows_without_entry_match_rows_that_all_enter_at_zero(keywords, tied):
    data = simulate.illness(4, 200, tied, late=False).query("start == 0")
    # Some leave before the first transition, and so have no part in the initial probabilities.
    early = data.id % 9 == 0
    data = data.assign(stop=data.stop.mask(early, 1e-6), to=data.to.mask(early, 0), n=data.site + 1)
    found, expected = (
        rs.AalenJohansen(f"Surv({times}, to) ~ z", state="state", **keywords).fit(data).table()
        for times in ("stop", "start, stop")
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*every row ends in a transition")
def test_states_may_be_booleans():
    rng = np.random.default_rng(0)
    ill = rng.random(80) < 0.5
    flags = pd.DataFrame(
        {"t": rng.exponential(size=80), "x": rng.normal(size=80), "was": ill, "to": ~ill}
    )
    numbers = flags.astype({"was": int, "to": int})
    model = rs.MultiStateCox("Surv(t, to) ~ x", state="was", censored=-1)
    assert model.fit(flags).coef.index.tolist() == [(False, True, "x"), (True, False, "x")]
    same(model.fit(flags).coef, model.fit(numbers).coef)
    curves = rs.AalenJohansen("Surv(t, to) ~ 1", state="was", censored=-1)
    same(curves.fit(flags).table().estimate, curves.fit(numbers).table().estimate)
    with pytest.raises(rs.DataError, match=r"also a state in `was`, for rows \d"):
        rs.AalenJohansen("Surv(t, to) ~ 1", state="was", censored=False).fit(flags)
