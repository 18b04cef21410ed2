"""Probabilities on a clock that restarts, against sums over every path."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from estimators import ANY_ROWS, CAUTIONS
from numpy.testing import assert_allclose
from storage.files import loaded, saved

pytestmark = [ANY_ROWS, CAUTIONS]
NEW = pd.DataFrame({"x": [0.5], "site": [1]})


def fitted(data, right="x", **options):
    return rs.MultiStateCox(
        f"Surv(start, stop, to) ~ {right}", "id", "state", clock="reset", **options
    ).fit(data)


def by_recursion(fit, data, first, is_product=False, since=0):
    """The chances at a time, from the first move and the chances in the time that is left after it."""
    states = sorted({state for pair in fit for state in pair})
    times = np.unique((data.stop - data.start)[data.to != 0])
    steps = {
        pair: np.diff(fit[pair].survival(NEW).cumulative_hazard().matrix(times).iloc[0], prepend=0)
        for pair in fit
    }

    @cache
    def chances(state, time, since=0):
        found, left = np.zeros(len(states)), 1.0
        for k in np.flatnonzero((since <= times) & (times <= time)):
            sizes = {b: own[k] for (a, b), own in steps.items() if a == state and own[k] > 0}
            total = sum(sizes.values())
            leaving = min(total, 1) if is_product else -np.expm1(-total)
            for target, size in sizes.items():
                found += left * leaving * size / total * chances(target, time - times[k])
            left *= 1 - leaving
        return found + left * (np.array(states) == state)

    return lambda time: chances(first, time, since)


@pytest.mark.parametrize("method", ["exponential", "product"])
@pytest.mark.parametrize("since", [None, 3])
def test_whole_times_with_recovery_are_exact(method, since):
    fit = fitted(data := simulate.illness(8, 200), "x + strata(site)")
    curves = fit.probabilities(NEW, from_state=1, start_time=since, method=method)
    exact, times = by_recursion(fit, data, 1, method == "product", since or 0), [3, 4.5, 9, 12]
    assert_allclose(curves.matrix(times).T, [exact(t) for t in times], atol=1e-9)
    assert_allclose(
        curves.time_in_state(9).estimate, sum(map(exact, range(since or 0, 9))), atol=1e-9
    )
    assert curves.at(0).estimate.tolist() == [1, 0, 0]
    assert not curves.at(0).std_error.any()


def progressive(stay, size=300, seed=0):
    rng = np.random.default_rng(seed)
    x, end = rng.normal(size=size), rng.uniform(2, 12, size)
    ill, dead = rng.exponential(4 * np.exp(-0.5 * x)), rng.exponential(15, size)
    first = pd.DataFrame(
        {"id": range(size), "x": x, "start": 0.0, "stop": np.min([ill, dead, end], 0), "state": 1}
    )
    first["to"] = np.select([first.stop == ill, first.stop == dead], [2, 3], 0)
    leaves = ill + stay * rng.weibull(3, size)
    second = first.assign(start=ill, stop=np.minimum(leaves, end), state=2, to=3 * (leaves < end))
    return pd.concat([first, second[first.to == 2]], ignore_index=True)


@pytest.mark.parametrize("stay", [3, 0.002])
def test_other_times_are_close_even_where_stays_are_shorter_than_a_cell(stay):
    fit, times = fitted(data := progressive(stay)), np.array([0.5, 2, 4, 8])
    first = rs.MultiStateCox("Surv(stop, to) ~ x").fit(data[data.state == 1]).probabilities(NEW)
    table = first.select(state=2).table()
    second = fit.probabilities(NEW, from_state=2).select(state=2)
    onset, chance = table.time.to_numpy(), np.diff(table.estimate, prepend=0)
    ill = [chance[onset <= t] @ second.matrix(t - onset[onset <= t]).iloc[0] for t in times]
    curves = fit.probabilities(NEW)
    assert_allclose(curves.matrix(times).iloc[0], first.matrix(times).iloc[0], 1e-10)
    assert_allclose(curves.matrix(times).iloc[1], ill, atol=2e-4 if stay > 1 else chance.max())
    assert_allclose(curves.matrix(times).sum(), 1, atol=chance.max() * (stay < 1) + 1e-10)
    spent = sum(
        own * second.area(8 - t).estimate[0]
        for t, own in zip(onset, chance, strict=True)
        if t < 8 and own
    )
    assert_allclose(curves.time_in_state(8).estimate[1], spent, 1e-5 if stay > 1 else 0.01)


def test_errors_of_the_first_state_are_those_of_competing_risks():
    data, columns = progressive(3), ["estimate", "std_error"]
    for robust in (False, True):
        curves = fitted(data, robust=robust).probabilities(NEW).select(state=1)
        first = rs.MultiStateCox("Surv(stop, to) ~ x", robust=robust).fit(data[data.state == 1])
        other = first.probabilities(NEW).select(state="initial")
        assert_allclose(curves.at([1, 5])[columns], other.at([1, 5])[columns], 1e-7)
        assert_allclose(curves.area(5)[columns], other.area(5)[columns], 1e-7)


def test_many_rows_files_and_pickles():
    fit, new = fitted(progressive(3)), pd.DataFrame({"x": [0.5, np.nan, -1]})
    curves = fit.probabilities(new)
    table = curves.at([2, 6])
    assert table.estimate.isna().tolist() == [False] * 6 + [True] * 6 + [False] * 6
    assert_allclose(table[:6].iloc[:, 2:], fit.probabilities(NEW).at([2, 6]).iloc[:, 2:])
    for copy in (loaded(saved(fit)).probabilities(new), pickle.loads(pickle.dumps(curves))):
        assert_allclose(copy.at([2, 6]).iloc[:, 2:], table.iloc[:, 2:])
    each = fit.probabilities(progressive(3).drop_duplicates("id")).matrix([4])
    assert_allclose(fit.standardize().matrix([4]), each.groupby("state").mean(), 1e-7)


@pytest.mark.filterwarnings("ignore:.*every row ends in a transition")
@pytest.mark.parametrize("digits", [12, 2])
def test_a_heavy_tail_leaves_early_times_right(digits):
    first, second = np.random.default_rng(0).lognormal(0, 3, (2, 400)).round(digits) + 0.01
    ends = {"start": np.r_[0 * first, first], "stop": np.r_[first, first + second]}
    data = pd.DataFrame(ends | {"id": np.tile(range(400), 2), "state": np.repeat([1, 2], 400)})
    curves = fitted(data.eval("to = state + 1"), "1", time_tolerance=1e-13).probabilities(
        NEW, method="product"
    )
    dead, times = np.add.outer(first, second), [0.105, 0.505, 3.005, 50.005, 2000.005]
    assert_allclose(curves.matrix(times).iloc[2], [np.mean(dead <= t) for t in times], atol=3e-4)
    assert_allclose(curves.time_in_state(3).estimate[2], np.mean(np.maximum(3 - dead, 0)), 1e-5)
    assert np.mean(curves.table().time < 1) > 0.1


def test_the_curves_end_with_the_longest_follow_up_on_any_scale():
    data = progressive(3)
    aged = data.assign(start=data.start + 40 + data.id % 30, stop=data.stop + 40 + data.id % 30)
    curves, other = (fitted(own).probabilities(NEW, from_state=1) for own in (data, aged))
    assert_allclose(curves.matrix([5, 60]), other.matrix([5, 60]), 1e-7)


def test_the_start_must_be_clear():
    fit = fitted(data := progressive(3))
    for options in ({"start_time": 1}, {"start_time": -1, "from_state": 1}):
        with pytest.raises(ValueError, match="how long the present stay has lasted"):
            fit.probabilities(NEW, **options)
    gaps = rs.MultiStateCox("Surv(stop - start, to) ~ x", state="state", clock="reset").fit(data)
    with pytest.warns(rs.DataWarning, match="Say from_state"):
        gaps.probabilities(NEW)
    assert_allclose(
        gaps.probabilities(NEW, 1).matrix([5]), fit.probabilities(NEW).matrix([5]), atol=2e-4
    )
