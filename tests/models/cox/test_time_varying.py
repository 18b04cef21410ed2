"""tt() terms against rows that are split at every event time, where they are ordinary covariates."""

import io

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::riskset.DataWarning")

OUTCOME = "Surv(start, stop, event)"
# With tt(), and the same on split rows.
TERMS = {
    "few values": ("tt(z, log)", "I(z * log(stop))"),
    "many values": ("tt(x, log)", "I(x * log(stop))"),
    "one function": ("tt(x, sqrt) + tt(off, sqrt)", "I(x * sqrt(stop)) + I(off * sqrt(stop))"),
    "one covariate": ("tt(x, log) + tt(x, lambda t: t / 9)", "I(x * log(stop)) + I(x * stop / 9)"),
    "two of each": ("tt(x, log) + tt(off, sqrt)", "I(x * log(stop)) + I(off * sqrt(stop))"),
    "steps": ("tt(x, lambda t: t > 3)", "I(x * (stop > 3))"),
    "waves": ("tt(x, np.sin)", "I(x * np.sin(stop))"),
}


def cohort(size=700, per_unit=25):
    """Times are tied, and yet many enough for the nodes to be used."""
    data = simulate.rows(7, size, tied=False)
    start, stop = np.floor(data.start * per_unit), np.ceil(data.stop * per_unit)
    return data.assign(start=start / per_unit, stop=stop / per_unit)


def at_every_time(data, times):
    ends = np.unique(np.append(times, [0, 1e3]))
    first, last = (
        np.searchsorted(ends, data.start, "right"),
        np.searchsorted(ends, data.stop, "right"),
    )
    parts = data.loc[data.index.repeat(last - first)]
    place = np.concatenate([np.arange(*own) for own in zip(first, last, strict=True)])
    event = parts.event * (parts.stop == ends[place])
    return parts.assign(start=ends[place - 1], stop=ends[place], event=event).reset_index(drop=True)


def both(data, terms, rest="", **options):
    split = at_every_time(data, data.stop[data.event == 1])
    return [
        rs.CoxPH(f"{OUTCOME} ~ x + z + {own}{rest}", **options).fit(rows)
        for own, rows in zip(TERMS[terms], (data, split), strict=True)
    ], split


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("size", [0.1, 1.2])
def test_the_likelihood_and_its_residuals(terms, size):
    init = [0.4, -0.5, *[size, -size / 2][: 1 + ("+" in TERMS[terms][0])]]
    options = {"cluster": "family", "weights": "w", "init": init, "max_iter": 0}
    (fit, expected), split = both(cohort(), terms, " + strata(site) + offset(off)", **options)
    assert_allclose(fit.loglik, expected.loglik, rtol=1e-11)
    assert_allclose(fit.cov, expected.cov, rtol=1e-8)
    scores = expected.residuals("score").groupby(split.id).sum()
    assert_allclose(fit.residuals("score").loc[scores.index], scores, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("change", [own for own in simulate.HARD if own != "all tied"])
def test_hostile_rows(change):
    data = simulate.HARD[change](simulate.rows(3, 400).eval("stop = stop + id % 9 * 7"))
    options = {"cluster": "id", "weights": "w", "init": [0.4, -0.5, 0.1], "max_iter": 0}
    (fit, expected), _ = both(data, "few values", " + strata(site)", **options)
    assert_allclose(fit.loglik, expected.loglik, rtol=1e-9)
    assert_allclose(fit.cov, expected.cov, rtol=1e-7, atol=1e-8 * np.abs(fit.cov).max().max())


def test_a_subsample_leads_to_the_same_maximum():
    data, formula = cohort(12_000), f"{OUTCOME} ~ x + tt(x, log) + strata(site)"
    fit, expected = (rs.CoxPH(formula, init=init).fit(data) for init in (None, [0, 0]))
    assert fit._cox.at_zero is None
    assert_allclose(fit.coef, expected.coef, atol=1e-6 * expected.se.min())


def paths(split, count):
    """New subjects, and each as a path through every event time."""
    rng = np.random.default_rng(1)
    new = pd.DataFrame({"x": rng.normal(size=count), "off": rng.normal(0, 0.3, count)})
    new = new.assign(z=new.index % 2, site=new.index // 2 % 2, start=0.0, stop=999.0, event=0)
    return new, at_every_time(new.assign(id=new.index), split.stop)


def assert_same(found, expected, tolerance=1e-7):
    columns = ["estimate", "std_error"]
    assert_allclose(found[columns], expected[columns], rtol=tolerance, atol=1e-10)


@pytest.mark.parametrize("terms", ["few values", "many values", "two of each", "waves"])
@pytest.mark.parametrize("options", [{}, {"cluster": "family", "weights": "w"}, {"freq": "count"}])
@pytest.mark.parametrize("method", ["efron", "kalbfleisch-prentice"])
def test_curves_are_those_of_paths(terms, options, method):
    (fit, plain), split = both(cohort(), terms, " + strata(site) + offset(off)", **options)
    new, rows = paths(split, 3)
    found = fit.survival(new, method, start_time=0.5)
    expected = plain.survival(rows, method, id="id", start_time=0.5)
    assert_same(found.at([0.2, 2, 9]), expected.at([0.2, 2, 9]))
    assert_same(found.rmst(9), expected.rmst(9))
    assert_same(found.compare([2, 9]), expected.compare([2, 9]))
    assert_allclose(found.median().estimate, expected.median().estimate)


@pytest.mark.parametrize("ties", ["discrete", "marginal"])
def test_curves_after_exact_ties(ties):
    (fit, plain), split = both(simulate.rows(1), "many values", ties=ties, cluster="family")
    new, rows = paths(split, 2)
    found, expected = fit.survival(new), plain.survival(rows, id="id")
    assert_same(found.at([2, 9]), expected.at([2, 9]))
    assert_same(found.compare([2, 9]), expected.compare([2, 9]))


@pytest.mark.parametrize("method", ["efron", "kalbfleisch-prentice"])
def test_many_curves_at_once_are_as_each_alone(method):
    data = cohort()
    data.loc[data.stop.idxmax(), "event"] = 1
    fit = rs.CoxPH(f"{OUTCOME} ~ x + z + tt(x, log) + strata(site)").fit(data)
    new, times = paths(data[:1], 2000)[0], [9, 0, 2, 999]
    new.loc[3, "x"] = np.nan
    found = fit.survival(new, method).at(times)
    assert_same(found[: 4 * 9], fit.survival(new[:9], method).at(times), 1e-9)


def test_a_saved_fit_keeps_its_curves():
    fit = rs.CoxPH(f"{OUTCOME} ~ x + z + tt(x, log)").fit(data := cohort())
    fit.save(file := io.BytesIO())
    loaded = rs.load(io.BytesIO(file.getvalue()))
    assert_same(loaded.survival(data[:3]).rmst(9), fit.survival(data[:3]).rmst(9), 1e-12)


def test_the_mean_function_of_a_rate_that_changes():
    data = simulate.recurrent(1)
    fit = rs.AndersenGill(f"{OUTCOME} ~ x + tt(x, log)", "id").fit(data)
    split = at_every_time(data, data.stop)
    plain = rs.AndersenGill(f"{OUTCOME} ~ x + I(x * log(stop))", "id").fit(split)
    new, rows = paths(split, 2)
    assert_same(fit.mean_function(new).at([6]), plain.mean_function(rows, id="id").at([6]))
