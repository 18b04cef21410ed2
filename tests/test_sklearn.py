"""The estimators inside scikit-learn's own tools, and under its checks."""

import numpy as np
import pytest
import riskset as rs
import simulate
from numpy.testing import assert_allclose
from riskset.sklearn import (
    CoxNetRegressor,
    CoxRegressor,
    auc_scorer,
    brier_scorer,
    concordance_scorer,
)
from scipy import sparse
from sklearn.ensemble import BaggingRegressor
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

DATA = simulate.rows(1, 300).eval("time = stop - start")
X, Y = DATA[["x", "z", "off", "w"]], DATA[["time", "event"]]
BOTH = pytest.mark.parametrize(
    "estimator", [CoxRegressor(), CoxNetRegressor(alphas=0.02, cv=None)], ids=["cox", "net"]
)


def as_outcome(y):
    """The checks give one column of numbers, whose order then stands for that of the events."""
    if y is None or np.asarray(y).ndim != 1 or np.iscomplexobj(np.asarray(y)):
        return y
    y = np.asarray(y, dtype=float)
    return np.column_stack([np.exp(-np.arcsinh(y)), np.where(np.isfinite(y), 1, np.nan)])


class OnOneColumn:
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, as_outcome(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, as_outcome(y), sample_weight)


class Cox(OnOneColumn, CoxRegressor):
    pass


class Net(OnOneColumn, CoxNetRegressor):
    pass


CANNOT_APPLY = {
    "check_supervised_y_2d": "y is a time and an event, and never a single column",
}
UNPENALISED = {
    f"check_sample_weight_equivalence_on_{kind}_data": "with 30 columns and 15 rows, no maximum is finite"
    for kind in ("dense", "sparse")
}


@pytest.mark.filterwarnings("ignore::riskset.DataWarning", "ignore::riskset.ConvergenceWarning")
@parametrize_with_checks(
    [Cox("breslow"), Net(0.5, 0.05, ties="breslow", cv=None)],
    expected_failed_checks=lambda own: CANNOT_APPLY | (UNPENALISED if isinstance(own, Cox) else {}),
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@BOTH
def test_other_forms_of_input(estimator):
    expected = estimator.fit(X, Y).coef_
    for covariates in (sparse.csr_matrix(X), sparse.coo_array(X.to_numpy()), X.to_numpy()):
        assert_allclose(estimator.fit(covariates, Y.to_numpy()).coef_, expected)
        assert_allclose(estimator.predict(covariates), X @ expected)
    assert_allclose(estimator.fit(X, np.column_stack([0 * Y.time, Y])).coef_, expected)


def test_numpy_scalars_are_options():
    cox = CoxRegressor(np.str_("efron"), np.int64(30), np.False_, np.False_).fit(X, Y)
    assert_allclose(cox.coef_, CoxRegressor().fit(X, Y).coef_)
    net = CoxNetRegressor(
        np.float32(0.5),
        None,
        np.int32(5),
        standardize=np.True_,
        cv=np.int64(3),
        unpenalized=[3],
        keep_rows=np.False_,
    )
    direct = rs.CoxNet(
        "Surv(time, event) ~ x + z + off + w", 0.5, n_alphas=5, cv=3, unpenalized="w"
    ).fit(DATA)
    assert_allclose([net.fit(X, Y).alpha_, *net.coef_], [direct.alpha, *direct.coef])


@BOTH
@pytest.mark.parametrize("y", [Y, Y.to_numpy()], ids=["table", "array"])
def test_inside_other_estimators(estimator, y):
    chosen = RFE(estimator, n_features_to_select=2).fit(X, y)
    assert chosen.support_[0]
    assert SelectFromModel(estimator, max_features=2).fit(X, y).get_support()[0]
    bagged = BaggingRegressor(estimator, 5, random_state=0).fit(X, y)
    assert np.corrcoef(bagged.predict(X), estimator.fit(X, y).predict(X))[0, 1] > 0.9
    for wrapper in (chosen, bagged):
        assert_allclose(auc_scorer(6)(wrapper, X, y), auc_scorer(6)(estimator, X, y), atol=0.03)


def test_a_scorer_counts_from_a_landmark():
    fitted, later = CoxRegressor().fit(X, Y), DATA.query("time > 3").assign(start=3)
    expected = rs.evaluate("Surv(start, time, event)", later, fitted.result_, 8).table().estimate[0]
    assert_allclose(
        brier_scorer(8)(fitted, later[X.columns], later[["start", "time", "event"]]), -expected
    )


def test_unpenalized_columns_by_name_position_or_flag():
    for given in (["off"], [2], np.arange(4) == 2):
        assert CoxNetRegressor(alphas=9, cv=None, unpenalized=given).fit(X, Y).coef_.nonzero()[
            0
        ].tolist() == [2]


def test_the_scorers_serve_a_grid_search():
    scoring = {"c": concordance_scorer, "brier": brier_scorer([4, 8]), "auc": auc_scorer([4, 8])}
    pipeline, grid = (
        make_pipeline(StandardScaler(), CoxNetRegressor(cv=None)),
        {"coxnetregressor__alphas": [0.02, 5]},
    )
    search = GridSearchCV(pipeline, grid, scoring=scoring, refit="brier", cv=3, n_jobs=1).fit(X, Y)
    assert all(search.cv_results_[f"rank_test_{name}"].tolist() == [1, 2] for name in scoring)
    fit = rs.CoxNet("Surv(time, event) ~ x + z + off + w", alphas=0.02, cv=None).fit(DATA)
    means = (
        rs.evaluate("Surv(time, event)", DATA, fit, [4, 8])
        .table()
        .groupby("metric")
        .estimate.mean()
    )
    assert_allclose(
        [own(search, X, Y) for own in scoring.values()],
        [fit.concordance().estimate, -means.brier, means.auc],
    )
