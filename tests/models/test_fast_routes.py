"""Routes that only large data take, against direct sums."""

import direct
import numpy as np
import pytest
import riskset as rs
import simulate
from numpy.testing import assert_allclose
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::riskset.DataWarning")

OUTCOME = "Surv(start, stop, event)"


@pytest.mark.parametrize("change", [own for own in simulate.HARD if "ing" not in own])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_many_rows_at_few_times(change, ties):
    data = simulate.HARD[change](simulate.rows(2, 9000).eval("stop = stop // 2 % 20 + 1"))
    data, beta = data.assign(start=0.0), np.array([0.4, -0.5])
    formula = f"{OUTCOME} ~ x + z + strata(site) + offset(off)"
    fit = rs.CoxPH(formula, ties, 0, beta, weights="w", robust=False).fit(data)
    expected = direct.cox(data, ["x", "z"], beta, ties, "site", "w", "off")
    found = fit._cox.likelihood.evaluate(beta)
    assert_allclose(found["loglik"], expected.loglik, rtol=1e-11)
    assert_allclose(found["score"], expected.score, rtol=1e-9)
    assert_allclose(found["information"], expected.information, rtol=1e-8)


def additive_errors(data, clusters):
    """Of the cumulative coefficients at each time whose risk set has full rank."""
    x, w = np.column_stack([np.ones(len(data)), data.x, data.z]), data.w.to_numpy()
    influence, errors = np.zeros((len(data), 3)), {}
    for time, rows, fails in direct.risk_sets(data):
        left, values, right = np.linalg.svd(x[rows] * np.sqrt(w[rows, None]), full_matrices=False)
        if len(values) < 3 or values[-1] < 1e-13 * values[0]:
            break
        effects = (left / values) @ right * np.sqrt(w[rows, None])
        moved = effects * (fails - x[rows] @ (fails @ effects))[:, None]
        influence[rows] += moved
        errors[time] = np.sqrt(direct.cross_product(influence, data[clusters]).diagonal())
    return errors


ADDITIVE = {
    "ordinary": lambda d: d,
    "visitor": lambda d: simulate.with_visitor(d, 1e4),
    "drifting": lambda d: d.eval("x = x + 30 * start"),
    "wild weights": lambda d: d.assign(w=10.0 ** (3 * np.sin(d.index))),
    "waves": lambda d: d.eval("start = start + 40 * site").eval("stop = stop % 50 + 40 * site + 4"),
}


@pytest.mark.parametrize("change", ADDITIVE)
@pytest.mark.parametrize("clusters", ["id", "family"])
def test_robust_additive_errors(change, clusters):
    data = ADDITIVE[change](simulate.rows(4, 900, tied=False)).round({"start": 2, "stop": 2})
    data = data[data.stop > data.start]
    expected = additive_errors(data, clusters)
    fit = rs.AalenAdditive(f"{OUTCOME} ~ x + z", cluster=clusters, weights="w").fit(data)
    times = list(expected)[:-5]
    found = fit.at(times).std_error.to_numpy().reshape(3, -1).T
    assert len(times) > 300
    assert_allclose(found, [expected[time] for time in times], rtol=1e-8)


@pytest.mark.parametrize("shape", [-1.5, 0.4, 3.0])
def test_the_tabulated_tails_of_the_generalised_gamma(shape):
    """Rows that `freq` stands for are too few for a table, and the same rows written out are not."""
    rng = np.random.default_rng(1)
    data = simulate.rows(1, 900, tied=False).assign(count=3)
    noise = np.log(stats.gamma.rvs(shape**-2, scale=shape**2, size=900, random_state=rng)) / shape
    data["stop"] = np.exp(0.3 * data.x + 0.6 * noise)
    data["start"] = data.stop * rng.uniform(0, 0.5, 900) * (data.z == 1)
    few = rs.AFT(f"{OUTCOME} ~ x", "gengamma", freq="count").fit(data)
    many = rs.AFT(f"{OUTCOME} ~ x", "gengamma").fit(data.loc[data.index.repeat(3)])
    assert_allclose(many.loglik, few.loglik, rtol=1e-12)
    assert_allclose(many.parameters, few.parameters, rtol=1e-8)
    assert_allclose(many.residuals().iloc[::3], few.residuals(), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("groups", [None, ["z"]])
def test_ghosh_lin_from_a_subsample(groups):
    data = simulate.recurrent(3, 14_000)
    found, expected = (
        rs.GhoshLin(f"{OUTCOME} ~ x + z", "id", "death", censoring_by=groups, init=init).fit(data)
        for init in (None, [0, 0])
    )
    assert found._cox.at_zero is None
    assert_allclose(found.coef, expected.coef, atol=1e-6 * expected.se.min())
    assert_allclose(found.se, expected.se, rtol=1e-7)
