"""Two worker processes on this machine."""

import os
import signal

import dask
import pytest
import riskset as rs
from distributed import Client, LocalCluster
from estimators import CAUTIONS
from partitioned import CUTS, assert_same, assert_same_cox, assert_same_curves, followed, histories
from riskset._backends.dask.cox import DaskLikelihood

pytestmark = [pytest.mark.slow, CAUTIONS]

ROWS = "Surv(start, stop, event)"
MODEL = rs.AndersenGill(f"{ROWS} ~ x + grade + strata(site) + offset(off)", id="id", weights="w")


@pytest.fixture
def client(tmp_path):
    with (
        dask.config.set(temporary_directory=str(tmp_path), scheduler=None),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_results_agree_and_outlive_the_cluster(client):
    data = histories().astype({"grade": "category"})
    table, expected = CUTS["shuffled"](data), MODEL.fit(data)
    found = MODEL.fit(table)
    assert_same_curves(found.survival(data.head(2)), expected.survival(data.head(2)))
    assert_same(found.residuals().compute().sort_index(), expected.residuals())
    plain = rs.CoxPH(f"{ROWS} ~ x + z")
    curves = rs.NelsonAalen(f"{ROWS} ~ z", id="id", cluster="centre")
    others = plain.fit(table), curves.fit(table)
    tests = [rs.logrank_test(f"{ROWS} ~ grade", d, cluster="family") for d in (table, data)]
    assert_same(*map(tuple, tests))

    client.close()
    assert_same_cox(found, expected)
    assert_same_curves(found.baseline(), expected.baseline())
    assert_same_curves(others[0].baseline(), plain.fit(data).baseline())
    assert_same_curves(others[1], curves.fit(data))
    with pytest.raises(ValueError, match="gone once their cluster closes"):
        found.ph_test()


@pytest.mark.filterwarnings("ignore::riskset.DataWarning")
def test_models_of_histories_agree_and_outlive_the_cluster(client):
    data = followed().astype({"grade": "category", "to": "category"})
    table, moves = CUTS["shuffled"](data), "Surv(start, stop, to) ~ z"
    models = [
        rs.MeanFunction(f"{ROWS} ~ z", "id", "died", gaps="observed", cluster="family"),
        rs.AalenJohansen(moves, id="id", censored="none", cluster="family"),
        rs.NegativeBinomial(f"{ROWS} ~ x + grade", "id", cluster="ward"),
        rs.PWP(f"{ROWS} ~ x + grade", "id", "gap", max_episode=2),
    ]
    fits = [model.fit(table) for model in models]
    assert_same(*(rs.event_rates(f"{ROWS} ~ grade", own, id="id") for own in (table, data)))
    assert_same(*(fit.cumulative_hazard().table() for fit in (fits[1], models[1].fit(data))))

    client.close()
    for model, fit in zip(models, fits, strict=True):
        assert str(fit) == str(model.fit(data))
        assert_same(fit.report().table(), model.fit(data).report().table())


def test_a_worker_that_is_lost_midway_changes_nothing(client, monkeypatch):
    data, evaluate, lost = histories(), DaskLikelihood.evaluate, []

    def evaluate_and_lose(self, coef, weights=None):
        if coef.any() and not lost:
            held = client.has_what()
            lost.append(max(held, key=lambda worker: len(held[worker])))
            assert any("read" in str(key) for key in held[lost[0]])
            os.kill(client.run(os.getpid)[lost[0]], signal.SIGTERM)
        return evaluate(self, coef, weights)

    monkeypatch.setattr(DaskLikelihood, "evaluate", evaluate_and_lose)
    found = MODEL.fit(CUTS["shuffled"](data))
    assert lost and lost[0] not in client.has_what()
    assert_same_cox(found, MODEL.fit(data))
    assert_same_curves(found.baseline(), MODEL.fit(data).baseline())
