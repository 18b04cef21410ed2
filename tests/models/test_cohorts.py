"""MaxCombo and the sampled designs, against direct calculation."""

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from numpy.testing import assert_allclose

ROWS = "Surv(start, stop, event)"


def scores_by_time(data):
    """Each event time's weights, the second group's excess of events, and its variance."""
    for _, own in data.groupby("site"):
        survival = 1
        for time in np.unique(own.stop[own.event == 1]):
            risk = own[(own.start < time) & (time <= own.stop)]
            failed, n, share = (
                risk[(risk.stop == time) & (risk.event == 1)],
                len(risk),
                risk.z.mean(),
            )
            d, weights = len(failed), [1, survival, 1 - survival, survival * (1 - survival)]
            yield (
                *weights,
                failed.z.sum() - d * share,
                d * share * (1 - share) * (n - d) / max(n - 1, 1),
            )
            survival *= 1 - d / n


@pytest.mark.parametrize("seed", [1, 2])
def test_maxcombo(seed):
    data, formula = simulate.rows(seed), f"{ROWS} ~ z + strata(site)"
    *weights, excess, variance = np.array(list(scores_by_time(data))).T
    covariance = (weights * variance) @ np.transpose(weights)
    errors, test = np.sqrt(covariance.diagonal()), rs.maxcombo_test(formula, data)
    assert_allclose(test.table().z, weights @ excess / errors)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, 10**6) / errors
    simulated = (np.abs(draws).max(axis=1) > test.statistic).mean()
    assert abs(test.p_value - simulated) < 4 * np.sqrt(simulated / 10**6)
    assert_allclose(rs.logrank_test(formula, data).z, test.table().z[0])
    flipped = formula.replace("~ z", "~ C(z, ref=1)")
    assert_allclose(rs.maxcombo_test(flipped, data).table().z, -test.table().z)
    assert_allclose(rs.logrank_test(flipped, data).z, -test.table().z[0])


def test_robust_maxcombo_has_each_robust_test():
    data, options = simulate.rows(3), {"weights": "w", "cluster": "family"}
    test = rs.maxcombo_test(f"{ROWS} ~ z", data, **options)
    each = [
        rs.logrank_test(f"{ROWS} ~ z", data, "fleming-harrington", *own, **options)
        for own in test.table().iloc[:, :2].to_numpy()
    ]
    assert_allclose(test.table().z, [own.z for own in each])
    assert 1 < test.p_value / test.table().p_value.min() < 4


def test_maxcombo_at_one_event_time_is_the_logrank_test():
    data = {"t": [1] * 40, "e": [1] * 14 + [0] * 20 + [1] * 6, "g": [0] * 20 + [1] * 20}
    test, single = rs.maxcombo_test("Surv(t, e) ~ g", data), rs.logrank_test("Surv(t, e) ~ g", data)
    assert_allclose(test.p_value, single.p_value, rtol=1e-4)
    with pytest.raises(rs.DataError, match="compares two"):
        rs.maxcombo_test(f"{ROWS} ~ grade", simulate.rows(1))
    assert not hasattr(rs.logrank_test(f"{ROWS} ~ grade", simulate.rows(1)), "z")


@pytest.mark.parametrize("robust", [None, True])
def test_case_cohort_has_the_variance_of_both_phases(robust):
    data = simulate.rows(4, 400).eval("event = event * (id % 3 == 0)").eval("sampled = id % 4 == 1")
    formula = f"{ROWS} ~ x + z + strata(site)"
    fit = rs.CaseCohort(formula, "sampled", 400, robust=robust).fit(data)
    used = data[data.sampled | (data.event == 1)]
    share = (used.event == 0).sum() / (data.event == 0).sum()
    used = used.assign(w=np.where(used.event == 1, 1, 1 / share))
    cox = rs.CoxPH(formula, weights="w").fit(used)
    influence = cox.residuals("dfbeta")
    first = (influence.T / used.w) @ influence if robust else cox.model_cov
    second = (1 - share) * influence[used.event == 0].cov(ddof=0) * (used.event == 0).sum()
    assert_allclose([fit.coef, *fit.cov.to_numpy()], [cox.coef, *(first + second).to_numpy()])
    assert (fit.n_rows, set(fit.dropped)) == (len(used), {"neither a case nor in the subcohort"})
    whole = rs.CaseCohort(formula, "all", 400).fit(data.assign(all=1))
    assert_allclose(whole.summary(), rs.CoxPH(formula).fit(data).summary())


@pytest.mark.parametrize(
    ("change", "size", "message"),
    [
        ("sampled = z + 1", 500, "must be 0/1"),
        ("sampled = z", 100, "size of the whole cohort"),
        ("sampled = event", 500, "marks 0 without an event"),
    ],
)
def test_a_bad_subcohort_is_named(change, size, message):
    with pytest.raises(rs.DataError, match=message):
        rs.CaseCohort(f"{ROWS} ~ x", "sampled", size).fit(simulate.rows(1).eval(change))


@pytest.mark.filterwarnings("ignore:.* had fewer than")
def test_nested_controls_are_matched_and_at_risk():
    data, formula = simulate.rows(5, 150), f"{ROWS} ~ site"
    sets = rs.nested_case_control(formula, data, 3, seed=1)
    by_set = sets.groupby("set")
    assert ((sets.start < sets.set_time) & (sets.set_time <= sets.stop)).all()
    assert (by_set.site.nunique() == 1).all() and (by_set.case.sum() == 1).all()
    assert by_set.id.nunique().equals(by_set.at_risk.first().clip(upper=4).rename("id"))
    assert sorted(sets.id[sets.case == 1]) == data.id[data.event == 1].tolist()
    assert sets.equals(rs.nested_case_control(formula, data, 3, seed=1))
    assert not sets.equals(rs.nested_case_control(formula, data, 3, seed=2))
    everyone = rs.nested_case_control(formula, data, 1000)
    fits = (
        rs.CoxPH("Surv(set_time, case) ~ x + z + strata(set)").fit(everyone),
        rs.CoxPH(f"{ROWS} ~ x + z + strata(site)", "breslow").fit(data),
    )
    assert_allclose(*(own.summary() for own in fits), rtol=1e-7)


def test_every_control_is_as_likely():
    sets = pd.DataFrame({"t": [1, 2, 2, 3, 4, 5], "e": [1, 0, 0, 0, 0, 0], "k": range(6)})
    data = pd.concat([sets] * 5000).assign(group=np.arange(30_000) // 6)
    drawn = rs.nested_case_control("Surv(t, e) ~ group", data, 2).query("case == 0")
    assert_allclose(drawn.k.value_counts(), 2000, atol=4 * np.sqrt(5000 * 0.4 * 0.6))


def test_a_case_cohort_warns_of_split_rows_and_of_lost_cases():
    data = rs.datasets.load("mgus2").assign(start=0.0, sampled=lambda rows: rows.index % 5 == 0)
    data = data[data.sampled | (data.pstat == 1)]
    model = rs.CaseCohort("Surv(start, ptime, pstat) ~ age", "sampled", 1384)
    cut = data.ptime - 0.5
    with pytest.warns(rs.DataWarning) as caught:
        model.fit(pd.concat([data.assign(ptime=cut, pstat=0), data.assign(start=cut)]))
    assert any("give `id`" in str(own.message) for own in caught)
    with pytest.warns(rs.DataWarning) as caught:
        model.fit(data.assign(age=data.age.mask(data.pstat.cumsum() * data.pstat > 112)))
    assert any("Leaving out 3 cases" in str(own.message) for own in caught)


def test_a_table_of_sets_promises_no_list_of_dropped_rows():
    with pytest.warns(rs.DataWarning, match=r"missing value in t \(row 2\)\.$"):
        rs.nested_case_control("Surv(t, e) ~ 1", {"t": [1, 2, None], "e": [1, 0, 1]})
