"""Means of curves, which go through a few members, against sums over every subject and time."""

import pickle
import tracemalloc

import numpy as np
import pytest
import riskset as rs
import simulate
from estimators import ANY_ROWS, CAUTIONS
from numpy.testing import assert_allclose
from riskset._backends.memory import cox as memory
from riskset._data.grouping import Keys
from riskset._inference.contrasts import area_sums
from riskset._models.cox.prediction import Predictor, subjects_of

pytestmark = [ANY_ROWS, CAUTIONS]

OUTCOME, TIMES = "Surv(start, stop, event)", np.array([0.5, 3, 8, 20])
TOO_FAR = ("visitor 10000", "visitor 1e+09", "racing", "far strata")


def with_wards(data, count):
    return data.assign(ward=[f"w{own:03}" for own in data.id * 7919 % 1009 % count])


def summed(fit, data, weight=None):
    """The mean of the rows' curves, in which each row is a member."""
    subjects = subjects_of(fit._cox.coder, data)[1]
    whole = subjects._replace(curve=np.zeros(len(data), np.uint32), curves=1, weight=weight)
    return Predictor(fit._cox, None, None, "plain", marginal=True).curves(Keys({}), whole)


def check_area(fit, data, tau, weight=None, has_errors=True):
    found, source = (
        fit.adjusted_survival({"z": [1]}).rmst(tau),
        summed(fit, data.assign(z=1), weight),
    )
    estimate, sums = area_sums(source, "survival", tau)
    assert_allclose(found.estimate, estimate, 1e-9)
    if has_errors:
        variance = sums.variances(None, source.linearised())[0]
        assert_allclose(found.std_error, np.sqrt(variance), 1e-8)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("method", ["efron", "marginal"])
def test_the_area_is_the_sum_over_the_times(method, robust):
    data = simulate.rows(1, 2000, tied=False)
    model = rs.CoxPH(f"{OUTCOME} ~ x * z + offset(off) + strata(site)", method, robust=robust)
    check_area(model.fit(data), data, 25)


@pytest.mark.parametrize("dist", ["gamma", "lognormal"])
def test_the_area_with_a_frailty(dist):
    data = simulate.recurrent(1, 400, tied=False)
    fit = rs.SharedFrailty(f"{OUTCOME} ~ x + z", "id", dist=dist).fit(data)
    check_area(fit, data.drop_duplicates("id"), 9)


@pytest.mark.parametrize("hard", simulate.HARD)
def test_the_area_with_hostile_risks(hard):
    is_split = hard in ("rising", "falling", "racing")
    data = simulate.HARD[hard](simulate.rows(2, 150 if is_split else 1500, tied=is_split))
    if is_split:
        data["stop"] -= np.random.default_rng(0).random(len(data)) * data.event / 2
    model = rs.CoxPH(f"{OUTCOME} ~ x + z", weights="w", robust=False, init=[1, 0.2], max_iter=0)
    check_area(
        model.fit(data), data, min(12, data.stop.max()), data.w.to_numpy(), hard not in TOO_FAR
    )


@pytest.mark.parametrize("size", [150, 3000])
@pytest.mark.parametrize(
    ("right", "by"),
    [
        ("x + z + ward + offset(off)", {"z": [0, 1]}),
        ("x + z + ward + strata(site)", {"ward": ["w000", "w004"]}),
        ("x + z * ward", {"z": [0, 1]}),
        ("z + x * ward", {"ward": ["w000", "w004"]}),
        ("x + ward + strata(z)", {"z": [0, 1]}),
        ("z + ward:I(x + 50) + strata(ward)", {"z": [0, 1]}),
        ("z + ward:I(x + 50) + strata(ward)", {"ward": ["w000", "w004"]}),
        ("z + x + ward", {}),
    ],
)
def test_factors_stay_codes(right, by, size):
    data = with_wards(simulate.rows(3, size), 8)
    fit = pickle.loads(pickle.dumps(rs.CoxPH(f"{OUTCOME} ~ {right}", weights="w").fit(data)))
    assert fit._cox.covariates("").factors()
    settings = [{name: value} for name, values in by.items() for value in values] or [{}]
    each = [summed(fit, data.assign(**own), data.w.to_numpy()).values_at(TIMES) for own in settings]
    found = fit.adjusted_survival(by).at(TIMES)
    assert_allclose([found.estimate, found.std_error], np.hstack(each), 1e-8, 1e-10)


MANY_LEVELS = {
    "rows": rs.CoxPH(f"{OUTCOME} ~ x + z + ward + offset(off) + strata(site)", freq="count"),
    "clusters": rs.CoxPH(f"{OUTCOME} ~ x + z + ward", weights="w", cluster="family"),
    "rates": rs.AndersenGill(f"{OUTCOME} ~ x + z + ward", "id"),
    "fine-gray": rs.FineGray("Surv(stop, event + death) ~ x + z + ward", 1),
}


@pytest.mark.parametrize("name", MANY_LEVELS)
def test_influences_that_are_not_written_out(name, monkeypatch):
    fit = MANY_LEVELS[name].fit(with_wards(simulate.rows(4, 1200), 24))

    def answers(is_lazy):
        curves = pickle.loads(pickle.dumps(fit.standardize("z")))
        assert curves._source.mean.predicted.baseline._is_lazy == is_lazy
        many = curves.at(np.linspace(1, 20, 300))
        return curves.influence(TIMES), curves.compare(TIMES).std_error, many.std_error

    found = answers(True)
    monkeypatch.setattr(memory, "_MOST_WRITTEN_OUT", 100)
    for own, expected in zip(found, answers(False), strict=True):
        assert_allclose(own, expected, 1e-8, 1e-13)


def test_no_dummy_is_written_out():
    data = with_wards(simulate.rows(5, 20_000), 200)
    fit = rs.CoxPH(f"{OUTCOME} ~ x + z + ward").fit(data)
    tracemalloc.start()
    try:
        fit.adjusted_survival("z")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200 * len(data)
