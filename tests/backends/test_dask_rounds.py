"""A large Cox fit saves rounds, and gives the same results."""

import dask
import numpy as np
import pytest
import riskset as rs
import simulate
from estimators import CAUTIONS
from partitioned import CUTS, TIMES, assert_same, cut, with_counted_reads
from riskset._backends.dask import cox, extrapolation
from riskset._backends.dask.partitions import Partitions

pytestmark = CAUTIONS

ROWS = "Surv(start, stop, event)"


@pytest.fixture(autouse=True)
def every_table_is_large(monkeypatch):
    monkeypatch.setattr(cox, "_FEW_ROWS", 0)


@pytest.fixture(scope="module")
def data():
    return simulate.rows(5, 60_000)


@pytest.fixture
def rounds(monkeypatch):
    names, total = [], Partitions.total

    def counted(self, function, *rest):
        names.append(getattr(function, "func", function).__name__)
        return total(self, function, *rest)

    monkeypatch.setattr(Partitions, "total", counted)
    return names


def assert_same_maximum(found, expected):
    """Each search stops within 1e-7 of a standard error."""
    assert np.nanmax(abs(found.coef - expected.coef) / expected.se) < 2e-7
    for name in ("se", "loglik", "loglik_null", "converged"):
        assert_same(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("how", ["three", "by time", "by level", "empty and eventless"])
@pytest.mark.parametrize(
    "model",
    [
        rs.CoxPH("Surv(stop, event) ~ x + z"),
        rs.CoxPH(f"{ROWS} ~ x + grade + strata(site) + offset(z / 2)", "breslow", weights="w"),
        rs.CoxPH(f"{ROWS} ~ x + z + strata(grade) + cluster(family)"),
    ],
    ids=repr,
)
def test_results_are_those_in_memory(data, model, how):
    found, expected = model.fit(CUTS[how](data)), model.fit(data)
    assert_same_maximum(found, expected)
    assert_same(*(fit.tests().statistic[["lr", "score"]] for fit in (found, expected)))
    assert_same(*(fit.baseline().at(TIMES).estimate for fit in (found, expected)), 1e-8)


def test_an_evaluation_takes_one_round_and_the_null_model_none(data, rounds):
    fit = rs.CoxPH("Surv(stop, event) ~ x + z").fit(CUTS["three"](data))
    str(fit)
    # With so few rows the last step is long, and its information takes a round more.
    assert rounds == ["scan", "_sums", "own_maximum", "whole_round", "whole_round", "squares"]


def test_the_start_reads_one_partition_though_clusters_are_regrouped(data):
    table, reads = with_counted_reads(data)
    rs.CoxPH("Surv(stop, event) ~ x + z", cluster="family").fit(table)
    assert sum(reads) == 3 * len(data) + len(data) // 3


def test_an_information_from_hazards_that_are_out_is_never_the_last(data, rounds, monkeypatch):
    foresee = extrapolation.Evaluated.means_at

    def badly(self, coef):
        means = foresee(self, coef).reshape(self.means.shape)
        means[:, :2] += 1e-3
        return means.ravel()

    monkeypatch.setattr(extrapolation.Evaluated, "means_at", badly)
    model = rs.CoxPH("Surv(stop, event) ~ x + z")
    assert_same_maximum(model.fit(CUTS["three"](data)), model.fit(data))
    assert rounds[-1] == "squares"


def test_a_first_partition_that_misleads_changes_nothing(data):
    first, rest = data.iloc[:3000], data.iloc[3000:]
    table = cut([first.assign(x=-first.x / 100), rest])
    model = rs.CoxPH("Surv(stop, event) ~ x + z")
    assert_same_maximum(model.fit(table), model.fit(table.compute()))


def test_redundant_and_infinite_coefficients_are_still_found(data):
    with pytest.warns(rs.DataWarning, match="I\\(2 \\* x\\)"):
        rs.CoxPH(f"{ROWS} ~ x + I(2 * x)").fit(CUTS["three"](data))
    with pytest.warns(rs.ConvergenceWarning, match="runs to infinity"):
        rs.CoxPH(f"{ROWS} ~ safe").fit(CUTS["three"](data.eval("safe = (event == 0) & (z == 1)")))


@pytest.mark.parametrize("change", simulate.HARD)
def test_data_that_ruin_running_sums(change, monkeypatch):
    data, model = simulate.HARD[change](simulate.rows(3, 3000)), rs.CoxPH(f"{ROWS} ~ x + z")
    found = model.fit(table := CUTS["three"](data))
    monkeypatch.setattr(cox, "_FEW_ROWS", np.inf)
    expected = model.fit(table)
    assert_same(found.loglik, expected.loglik)
    assert_same(found.se, expected.se, 1e-7)


def test_the_bits_do_not_depend_on_threads(data):
    model, table = rs.CoxPH(f"{ROWS} ~ x + z"), CUTS["three"](data)
    with dask.config.set(scheduler="threads", num_workers=3):
        threaded = model.fit(table)
    with dask.config.set(scheduler="sync"):
        assert model.fit(table).summary().equals(threaded.summary())


@pytest.mark.parametrize("outlier", [40.0, 1e5])
def test_a_start_that_missed_an_outlier_is_not_used(data, outlier):
    rows, model = data.copy(), rs.CoxPH("Surv(stop, event) ~ x + z")
    rows.loc[rows.index[-1], ["x", "event"]] = outlier, 0
    found, expected = model.fit(cut([rows[:30_000], rows[30_000:]])), model.fit(rows)
    assert found._cox.at_zero is not None
    assert np.max(abs(found.coef - expected.coef) / expected.se) < 2e-7
