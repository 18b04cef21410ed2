"""scikit-learn, polars and Arrow."""

import subprocess
import sys

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
import riskset as rs
import simulate
from numpy.testing import assert_allclose
from riskset.sklearn import CoxRegressor
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

FORMULA = "Surv(start, time, event) ~ x + z + grade"


@pytest.fixture
def data():
    return simulate.rows(1, 240).rename(columns={"stop": "time"})


def pipeline():
    coder = make_column_transformer(
        (StandardScaler(), ["x", "z"]), (OneHotEncoder(drop="first"), ["grade"])
    )
    return make_pipeline(coder, CoxRegressor())


def direct_concordance(risk, rows):
    time, start, event = (rows[name].to_numpy() for name in ("time", "start", "event"))
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    pairs = outlasts & (start < time[:, None]) & (event == 1)[:, None]
    return ((np.sign(risk[:, None] - risk) + 1) / 2)[pairs].mean()


def test_a_pipeline_gives_the_cox_model(data):
    fitted, fit = (
        pipeline().fit(data, data[["start", "time", "event"]]),
        rs.CoxPH(FORMULA).fit(data),
    )
    assert_allclose(np.diff(fitted.predict(data)), np.diff(fit.predict()), atol=1e-8)
    found = fitted[-1].predict_survival(fitted[0].transform(data), [3, 8])
    assert_allclose(found, fit.survival(data).matrix([3, 8]), rtol=1e-7)


def test_cross_validation_scores_the_held_out_rows(data):
    y, folds = data[["start", "time", "event"]], KFold(3)
    expected = [
        direct_concordance(
            rs.CoxPH(FORMULA).fit(data.iloc[train]).predict(data.iloc[test]).to_numpy(),
            y.iloc[test],
        )
        for train, test in folds.split(data)
    ]
    assert_allclose(cross_val_score(pipeline(), data, y, cv=3), expected)
    search = GridSearchCV(pipeline(), {"coxregressor__ties": ["efron", "discrete"]}, cv=3).fit(
        data, y
    )
    assert_allclose(search.cv_results_["mean_test_score"][0], np.mean(expected))
    assert (
        search.best_estimator_[-1].result_.model.ties == search.best_params_["coxregressor__ties"]
    )


def test_structured_arrays_weights_and_names(data):
    y = np.array(list(zip(data.event, data.time, strict=True)), [("died", bool), ("days", float)])
    X = data[["x", "z"]].rename(columns={"z": "my arm"}).set_axis(data.index + 7)
    fitted = CoxRegressor().fit(X, y, sample_weight=data.w)
    assert_allclose(fitted.coef_, rs.CoxPH("Surv(time, event) ~ x + z", weights="w").fit(data).coef)
    assert fitted.result_.coef.index.tolist() == ["x", "my arm"]
    assert fitted.predict_survival(X[:2]).median().row.tolist() == [7, 8]


def test_refusals(data):
    with pytest.raises(NotFittedError):
        CoxRegressor().predict(data[["x"]])
    with pytest.raises(rs.DataError, match="`time` and `event`"):
        CoxRegressor().fit(data[["x"]], data.time)
    with pytest.raises(rs.DataError, match="X has 5 rows and y has 240"):
        CoxRegressor().fit(data[["x"]][:5], data)
    with pytest.raises(rs.DataError, match="missing value in time"):
        CoxRegressor().fit(data[["x"]], data.assign(time=data.time.mask(data.index == 2)))


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_only_the_columns_in_use_are_converted(data, make, monkeypatch):
    from riskset._data import table

    converted, convert = [], table._foreign_column
    monkeypatch.setattr(table, "_foreign_column", lambda c: converted.append(c.name) or convert(c))
    holed = data.to_dict("list") | {"z": [None, *data.z[1:]], "nested": [[1, 2]] * len(data)}
    with pytest.warns(rs.DataWarning, match=r"missing value in z \(row 0\)"):
        fit = rs.CoxPH(FORMULA).fit(make(holed))
    assert sorted(converted) == ["event", "grade", "start", "time", "x", "z"]
    assert_allclose(fit.coef, rs.CoxPH(FORMULA).fit(data[1:]).coef)


def test_importing_riskset_loads_no_extras():
    extras = {"matplotlib", "sklearn", "dask", "scipy", "formulaic", "polars"}
    code = f"import sys, riskset; print(sorted({extras} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
