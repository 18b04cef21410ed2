"""A Dask DataFrame gives the results of the same rows in memory."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from estimators import ANY_ROWS, CAUTIONS
from partitioned import (
    CUTS,
    TIMES,
    assert_same,
    assert_same_counts,
    assert_same_cox,
    assert_same_curves,
    histories,
    with_counted_reads,
)

pytestmark = CAUTIONS

ROWS = "Surv(start, stop, event)"
COX = {
    "plain": rs.CoxPH("Surv(stop, event) ~ x + z"),
    "breslow": rs.CoxPH(f"{ROWS} ~ x + grade + strata(site) + offset(off)", "breslow"),
    "weights": rs.CoxPH(f"{ROWS} ~ x * C(grade, ref='b') + strata(site, z)", weights="w"),
    "freq": rs.CoxPH(f"{ROWS} ~ x + z", freq="count", id="id", robust=True),
    "clusters": rs.CoxPH(f"{ROWS} ~ x + z:strata(site) + cluster(family)", id="id", freq="count"),
    "rates": rs.AndersenGill(f"{ROWS} ~ x + grade + offset(off)", id="id", weights="w"),
    "gap time": rs.AndersenGill(f"{ROWS} ~ x + z", id="id", timescale="gap", cluster="centre"),
}
OPTIONS = {
    "plain": {},
    "id": {"id": "id", "freq": "count"},
    "weights": {"weights": "w"},
    "weights, not robust": {"weights": "w", "robust": False},
    "robust by id": {"id": "id", "robust": True, "freq": "count"},
    "clusters": {"id": "id", "cluster": "family", "weights": "w"},
}


@pytest.fixture(scope="module")
def data():
    return histories()


def both(model, data, how="shuffled"):
    return model.fit(CUTS[how](data)), model.fit(data)


@pytest.mark.parametrize("how", CUTS)
@pytest.mark.parametrize("name", COX)
def test_cox_fits_and_their_curves(data, name, how):
    found, expected = both(COX[name], data, how)
    assert_same_cox(found, expected)
    assert_same_curves(found.baseline(), expected.baseline())
    assert_same_curves(found.survival(data.head(3)), expected.survival(data.head(3)))
    assert str(found) == str(expected)


@pytest.mark.parametrize("name", COX)
def test_what_follows_a_cox_fit(name):
    data = histories(1, tied=False)
    found, expected = both(COX[name], data, "three")
    assert_same_cox(found, expected)
    assert_same(found.term_tests("score"), expected.term_tests("score"))
    for transform in ("km", "rank"):
        assert_same(found.ph_test(transform), expected.ph_test(transform))
    curves = [
        fit.survival(data.head(2), "breslow", start_time=1.5).table() for fit in (found, expected)
    ]
    assert_same(*curves)
    assert_same(found.predict(data), expected.predict(data))
    assert_same(found.predict(kind="risk").compute(), expected.predict(kind="risk"))
    assert_same(expected.predict(CUTS["three"](data)).compute(), expected.predict(data))


@pytest.mark.parametrize("kind", ["martingale", "deviance", "cox-snell", "score", "dfbetas"])
@pytest.mark.parametrize("how", ["three", "empty and eventless"])
def test_residuals_are_dask_collections(data, kind, how):
    data = data.assign(x=data.x.mask(data.index % 17 == 0))
    with pytest.warns(rs.DataWarning, match="missing value in x"):
        found, expected = both(COX["rates"], data, how)
    residuals = found.residuals(kind)
    assert isinstance(residuals, dd.Series | dd.DataFrame)
    assert_same(residuals.compute().sort_index(), expected.residuals(kind))


def test_likelihood_inference(data):
    found, expected = both(COX["plain"], data, "three")
    assert_same(found.summary("profile"), expected.summary("profile"), 1e-7)
    smaller = both(rs.CoxPH("Surv(stop, event) ~ x"), data, "by time")
    assert_same(tuple(rs.lr_test(smaller[0], found)), tuple(rs.lr_test(smaller[1], expected)))
    with pytest.raises(ValueError, match="not a special case"):
        rs.lr_test(rs.CoxPH("Surv(stop, event) ~ off").fit(CUTS["three"](data)), found)


@pytest.mark.parametrize(
    "model",
    [
        rs.CoxPH(f"{ROWS} ~ 1"),
        rs.CoxPH(f"{ROWS} ~ offset(off) + strata(grade)", cluster="id"),
        rs.CoxPH(f"{ROWS} ~ x + z", init=[0.2, -0.1], max_iter=0),
        rs.CoxPH(f"{ROWS} ~ bs(x, knots=[0], lower_bound=-9, upper_bound=9) + I(x > 1)"),
        rs.CoxPH(f"{ROWS} ~ pd.cut(x, [-9, 0, 1, 9]) + C(site, contr.sum)"),
    ],
    ids=repr,
)
def test_unusual_models(data, model):
    found, expected = both(model, data, "by level")
    assert_same_cox(found, expected)
    assert_same_curves(found.baseline(), expected.baseline())


def test_firths_penalty(data):
    found, expected = both(rs.CoxPH(f"{ROWS} ~ z", firth=True), data, "three")
    # The penalty's gradient is a central difference.
    assert_same(found.coef, expected.coef, 1e-7)


@pytest.mark.filterwarnings("ignore:tau is past")
@pytest.mark.parametrize("method", [None, "kalbfleisch-prentice"])
@pytest.mark.parametrize("name", ["breslow", "weights", "clusters", "rates"])
def test_areas_paths_and_methods(data, name, method):
    paths = data[data.id.isin(data.id.value_counts().index[:3])]
    fits = both(COX[name], data, "empty and eventless")
    for options in ({}, {"id": "id"}):
        found, expected = (fit.survival(paths, method, **options) for fit in fits)
        assert_same_curves(found, expected)
        assert_same(found.rmst(5), expected.rmst(5))
        assert_same(found.rmst_difference(5).estimate, expected.rmst_difference(5).estimate)
        assert_same(found.rmst_difference(5).std_error, expected.rmst_difference(5).std_error)


def test_mean_functions(data):
    found, expected = (fit.mean_function(data.head(4), id="id") for fit in both(COX["rates"], data))
    assert_same(found.at(TIMES), expected.at(TIMES))


@pytest.mark.parametrize("how", ["shuffled", "by time"])
@pytest.mark.parametrize("change", simulate.HARD)
def test_data_that_ruin_running_sums(change, how):
    data = simulate.HARD[change](simulate.rows(3))
    model = rs.CoxPH(
        f"{ROWS} ~ x + z + strata(site)",
        weights="w",
        cluster="family",
        init=[0.5, -0.3],
        max_iter=0,
    )
    found, expected = both(model, data, how)
    for name in ("loglik", "model_cov", "cov"):
        assert_same(getattr(found, name), getattr(expected, name), 1e-8)


def test_redundant_and_infinite_coefficients(data):
    data = simulate.in_unit_rows(data).assign(clock=lambda d: 0.1 * d.stop, same=2.5)
    model = rs.CoxPH(f"{ROWS} ~ x + clock + same + I(2 * x)")
    with pytest.warns(rs.DataWarning, match="`clock`, `same` and `I"):
        found, expected = both(model, data)
    assert_same_cox(found, expected)
    with pytest.warns(rs.ConvergenceWarning, match="runs to infinity"):
        rs.CoxPH(f"{ROWS} ~ safe").fit(CUTS["three"](data.eval("safe = (event == 0) & (z == 1)")))


@pytest.mark.parametrize("entry", ["", "start, "])
def test_partitions_of_many_chunks(entry):
    data = simulate.rows(5, 150_000)
    model = rs.CoxPH(f"Surv({entry}stop, event) ~ x + grade + strata(site)", cluster="family")
    found, expected = both(model, data, "three")
    # The searches start from different points, and each stops within 1e-7 of a standard error.
    assert_same(np.exp(found.coef), np.exp(expected.coef))
    assert_same(found.se, expected.se)
    assert_same(found.baseline().at(TIMES), expected.baseline().at(TIMES))


@pytest.mark.filterwarnings("ignore:The risk set empties")
@pytest.mark.parametrize("how", ["shuffled", "by level", "empty and eventless"])
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(
    ("estimator", "formula", "tied"),
    [
        (rs.KaplanMeier, f"{ROWS} ~ z + site", False),
        (rs.KaplanMeier, "Surv(stop, event) ~ 1", True),
        (rs.NelsonAalen, f"{ROWS} ~ grade", True),
    ],
)
@ANY_ROWS
def test_curves(estimator, formula, tied, options, how):
    found, expected = both(estimator(formula, **OPTIONS[options]), histories(2, tied=tied), how)
    assert_same_counts(found, expected)
    assert_same_curves(found, expected)
    assert_same(found.rmst(4), expected.rmst(4))
    assert_same(found.smoothed_hazard().table(), expected.smoothed_hazard().table())
    assert str(found) == str(expected)


def test_start_time_and_differences_of_areas(data):
    found, expected = both(rs.KaplanMeier(f"{ROWS} ~ grade", start_time=2, cluster="id"), data)
    assert_same_counts(found, expected)
    assert_same_curves(found, expected)
    assert_same(found.rmst_difference(6), expected.rmst_difference(6))
    assert found.dropped.sort_index().equals(expected.dropped)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(
    ("formula", "test", "how"),
    [
        ("Surv(stop, event) ~ grade", {"trend": [1, 2, 4]}, "by level"),
        (f"{ROWS} ~ grade + strata(site)", {"weighting": "peto-peto"}, "shuffled"),
        (f"{ROWS} ~ z + site", {"weighting": "gehan"}, "empty and eventless"),
    ],
)
@ANY_ROWS
def test_rank_tests(data, formula, test, how, options):
    found, expected = (
        rs.logrank_test(formula, rows, **test, **OPTIONS[options])
        for rows in (CUTS[how](data), data)
    )
    assert_same_counts(found, expected)
    assert_same(tuple(found), tuple(expected))
    assert_same(found.table(), expected.table())
    assert_same(found.pairwise(), expected.pairwise())


def test_parquet_files_are_read_for_the_used_columns_alone(data, tmp_path):
    dd.from_pandas(data.assign(note="text"), npartitions=4).to_parquet(tmp_path)
    found = COX["clusters"].fit(dd.read_parquet(tmp_path))
    assert_same_cox(found, COX["clusters"].fit(data))
    assert "note" not in found._cox.likelihood.table.columns


def test_a_pickle_holds_the_results_but_no_rows():
    data = simulate.rows(0, 40_000)
    model = rs.CoxPH(f"{ROWS} ~ x * grade", cluster="family")
    found, expected = both(model, data, "three")
    curves = found.survival(data.head(2))
    pickled = pickle.dumps((found, curves))
    assert len(pickled) < 8 * len(data)
    found, curves = pickle.loads(pickled)
    assert str(found) == str(expected)
    assert_same(curves.at(TIMES), expected.survival(data.head(2)).at(TIMES))
    with pytest.raises(ValueError, match="gone once"):
        found.ph_test()
    with pytest.raises(ValueError, match="pickled fit"):
        found.residuals()


def test_iterations_do_not_read_the_table_again(data):
    table, reads = with_counted_reads(data)
    fit = COX["weights"].fit(table)
    fit.term_tests("score")
    assert fit.iterations > 2
    assert sum(reads) == 3 * len(data)


def test_curves_can_be_plotted(data):
    found, expected = both(rs.KaplanMeier("Surv(stop, event) ~ z"), data)
    lines = [
        np.concatenate([line.get_xydata() for line in f.plot().lines]) for f in (found, expected)
    ]
    assert_same(*lines)
    assert isinstance(found.dropped, pd.Series)
