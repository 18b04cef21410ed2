"""Changes to the data that must change nothing."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from estimators import ESTIMATORS
from numpy.testing import assert_allclose, assert_array_equal


def same(a, b):
    assert_allclose(a, b, rtol=1e-7, atol=1e-10)


@pytest.fixture(params=[(1, True), (2, False)], ids=["tied", "untied"])
def data(request):
    seed, tied = request.param
    return simulate.rows(seed, tied=tied)


@pytest.fixture(params=[{}, {"robust": True}, {"weights": "w", "cluster": "family"}], ids=str)
def keywords(request, estimator):
    return {name: value for name, value in request.param.items() if name not in estimator.without}


def test_shuffling_rows(estimator, data, keywords):
    same(estimator(data.sample(frac=1, random_state=0), **keywords), estimator(data, **keywords))


def test_splitting_rows(estimator, data, keywords):
    data = data.assign(id=data.index)
    middle = (data.start + 2 * data.stop) / 3
    halves = pd.concat([data.assign(stop=middle, event=0), data.assign(start=middle)])
    same(estimator(halves, id="id", **keywords), estimator(data, id="id", **keywords))


@pytest.mark.parametrize("change", [lambda t: t / 365.25, lambda t: 1e6 * t, lambda t: t - 50])
def test_changing_the_time_scale(estimator, data, change):
    same(estimator(data.assign(start=change(data.start), stop=change(data.stop))), estimator(data))


def test_entry_before_every_event_is_no_entry(estimator, data):
    same(estimator(data.assign(start=0)), estimator(data, "Surv(stop, event)"))


def test_freq_equals_repeating_rows(estimator, data, keywords):
    repeated = data.loc[data.index.repeat(data["count"])]
    same(estimator(data, freq="count", **keywords), estimator(repeated, **keywords))
    fits = estimator.fit(data, freq="count"), estimator.fit(repeated)
    same(*([fit.n_subjects, fit.n_events, fit.time_at_risk] for fit in fits))


def test_freq_with_id_repeats_whole_subjects(estimator, trial):
    trial = trial.assign(count=trial.id % 3 + 1)
    copies = pd.concat(trial[trial["count"] > k].eval(f"id = id + 1000 * {k}") for k in range(3))
    keywords = {"id": "id"} | ({} if "robust" in estimator.without else {"robust": True})
    same(estimator(trial, freq="count", **keywords), estimator(copies, **keywords))
    assert estimator.fit(trial, freq="count", id="id").n_subjects == copies.id.nunique()


@pytest.mark.parametrize("scale, shift", [(1e9, 0), (1e-9, 0), (-1, 1e9)])
def test_rescaling_a_covariate(data, scale, shift):
    data = data.round({"x": 0})
    model = rs.CoxPH("Surv(start, stop, event) ~ x + z", cluster="family")
    fit, moved = model.fit(data), model.fit(data.assign(x=data.x * scale + shift))
    same(moved.coef * [scale, 1], fit.coef)
    same(moved.tests(), fit.tests())


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_rescaling_weights(data, scale):
    model = rs.CoxPH("Surv(start, stop, event) ~ x + z", weights="w")
    same(model.fit(data.assign(w=data.w * scale)).summary(), model.fit(data).summary())


def test_tie_methods_agree_without_ties():
    data = simulate.rows(3, tied=False)
    efron, *others = (
        e(data) for e in ESTIMATORS if e.name in ("efron", "breslow", "discrete", "marginal")
    )
    for other in others:
        same(other, efron)


@pytest.mark.parametrize("ties", ["breslow", "efron", "discrete", "marginal"])
def test_derivatives_match_finite_differences(data, ties):
    def at(b):
        return rs.CoxPH("Surv(start, stop, event) ~ x + offset(off)", ties, 0, [b]).fit(data)

    step = 1e-3
    below, zero, above = at(-step), at(0), at(step)
    slope = (above.loglik - below.loglik) / (2 * step)
    curvature = (2 * zero.loglik - above.loglik - below.loglik) / step**2
    assert_allclose(zero.se["x"] ** -2, curvature, rtol=1e-5)
    assert_allclose(zero.tests().statistic["score"], slope**2 / curvature, rtol=1e-5)


def test_pickling_keeps_every_bit(estimator, data, keywords):
    fit = estimator.fit(data, **keywords)
    copy = pickle.loads(pickle.dumps(fit))
    assert repr(copy) == repr(fit)
    assert copy.model == fit.model
    for ours, theirs in zip(estimator.numbers(copy), estimator.numbers(fit), strict=True):
        assert_array_equal(ours, theirs)


def test_a_fit_neither_changes_nor_follows_the_data(estimator, data, keywords):
    original = data.copy()
    columns = {name: column.to_numpy().copy() for name, column in data.items()}
    fit = estimator.fit(columns, **keywords)
    pd.testing.assert_frame_equal(pd.DataFrame(columns), original)
    for column in columns.values():
        column[:] = column[0]
    assert repr(fit) == repr(estimator.fit(original, **keywords))


def large_results():
    data = simulate.rows(4, 40_000, tied=False)
    return np.concatenate(
        [estimator(data, freq="count") for estimator in ESTIMATORS]
        + [
            estimator(simulate.rows(5, 40_000))
            for estimator in ESTIMATORS
            if "weights" in estimator.without
        ]
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_same_bits_for_any_threads_callers_and_forks():
    try:
        rs.set_threads(1)
        alone = large_results()
        rs.set_threads(3)
        with ThreadPoolExecutor(2) as callers:
            for found in [callers.submit(large_results) for _ in range(2)]:
                assert_array_equal(found.result(), alone)
        if "fork" in multiprocessing.get_all_start_methods():
            with multiprocessing.get_context("fork").Pool(1) as children:
                assert_array_equal(children.apply_async(large_results).get(120), alone)
    finally:
        rs.set_threads(None)
