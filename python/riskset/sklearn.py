"""Cox regression as scikit-learn estimators, and scorers for them."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ._data.limits import check_rows
from ._data.outcome import as_times
from ._data.table import Table, is_table
from ._docstrings import complete
from ._errors import DataError, check_choice, quoted, warn
from ._models.cox.model import CoxPH
from ._models.curves.curves import Curves
from ._models.loading import without_rows
from ._models.net.model import CoxNet
from ._models.scores.evaluate import evaluate
from ._models.scores.risks import since
from ._types import Floats

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.model_selection import check_cv
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'This needs scikit-learn. Install it with: pip install "scikit-learn>=1.6"'
    ) from error

__all__ = ["CoxNetRegressor", "CoxRegressor", "auc_scorer", "brier_scorer", "concordance_scorer"]

_OUTCOME = "start", "time", "event"
_Regressor = TypeVar("_Regressor", bound="_BaseRegressor")


def _outcome(y: Any, sample_weight: Any, rows: int) -> tuple[str, dict[str, Any]]:
    """The left side of a formula, and its columns."""
    if y is None:
        raise DataError("This requires y to be passed, but the target y is None.")
    fields: Any = getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(fields) == 2 and set(fields) != {"time", "event"} and y.dtype[0].kind == "b":
        # scikit-survival's arrays have the event first, under any name.
        y = {"event": y[fields[0]], "time": y[fields[1]]}
    elif not (fields or is_table(y)) and np.shape(array := np.asarray(y))[1:] in ((2,), (3,)):
        y = dict(zip(_OUTCOME[-array.shape[1] :], array.T, strict=True))
    try:
        table = Table(y)
    except TypeError:
        table = Table({})
    if "time" not in table or "event" not in table:
        raise DataError(
            "y must be a table with `time` and `event`, and any `start`, an array with those columns, or "
            f"a structured array as scikit-survival makes. Its columns are: {quoted(table.names) or 'none'}."
        )
    if "entry" in table and "start" not in table:
        warn("y has a column `entry`, which is not used. For delayed entry, name it `start`.")
    names = [name for name in _OUTCOME if name in table]
    columns: dict[str, Any] = {name: table[name].array for name in names}
    if len(columns["time"]) != rows:
        raise DataError(f"X has {rows:,} rows and y has {len(columns['time']):,}. Make them match.")
    if lacking := [name for name in names if pd.isna(columns[name]).any()]:
        raise DataError(
            f"y has a missing value in {', '.join(lacking)} (NaN). Take those rows out of X and y."
        )
    if sample_weight is not None:
        columns["sample_weight"] = np.asarray(sample_weight)
    return f"Surv({', '.join(names)})", columns


def _keywords(sample_weight: Any) -> dict[str, Any]:
    return {"weights": None if sample_weight is None else "sample_weight", "missing": "raise"}


class _BaseRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    keep_rows: bool

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # `score` is a concordance, and no share of variance.
        tags.input_tags.sparse = tags.regressor_tags.poor_score = True
        return tags

    def _model(self, formula: str, **keywords: Any) -> CoxPH | CoxNet:
        raise NotImplementedError

    def _folds(self, X: Any, y: Any, rows: int) -> dict[str, Any]:
        return {}

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        types = np.float64, np.float32
        values = validate_data(
            self,
            X,
            reset=reset,
            dtype=types,
            accept_sparse="csc",
            order="F",
            ensure_min_samples=1 + reset,
        )
        if hasattr(values, "toarray"):
            check_rows(
                values.shape[0],
                values.shape[1],
                "A sparse matrix is written out in full. Use fewer columns.",
            )
            values = values.toarray(order="F")
        return pd.DataFrame(values, columns=self._names(), copy=False)

    def _names(self) -> list[str]:
        names = list(getattr(self, "feature_names_in_", ()))
        if names and {*_OUTCOME, "sample_weight", "cv_fold"}.isdisjoint(names):
            return names
        return [f"x{k}" for k in range(self.n_features_in_)]

    def fit(self: _Regressor, X: Any, y: Any, sample_weight: Any = None) -> _Regressor:
        """A missing value is an error, as is usual in scikit-learn.

        Returns
        -------
        estimator
            Itself.
        """
        table = self._table(X, reset=True)
        left, columns = _outcome(y, sample_weight, len(table))
        check_choice("keep_rows", np.asarray(self.keep_rows).tolist(), (True, False))
        model = self._model(f"{left} ~ .", **_keywords(sample_weight))
        columns |= self._folds(X, y, len(table))
        fit = model.fit(dict(zip(table.columns, table.to_numpy().T, strict=True)) | columns)
        self.result_: Any = fit if self.keep_rows else without_rows(fit)
        self.coef_ = self.result_.coef.to_numpy()
        return self

    def predict(self, X: Any) -> Floats:
        """The linear predictor x'b. A higher one means an earlier event.

        Returns
        -------
        array
            A value for each row.
        """
        check_is_fitted(self)
        return np.array(self.result_.predict(self._table(X, reset=False)), dtype=np.float64)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance between the predictions and `y`.

        Returns
        -------
        float
            0.5 is chance, and 1 is perfect.

        References
        ----------
        Harrell, Califf, Pryor, Lee and Rosati (1982), JAMA 247, 2543-2546.
        """
        return concordance_scorer(self, X, y, sample_weight)

    def predict_survival(self, X: Any, times: Any = None) -> Curves | pd.DataFrame:
        """`Curves` for the rows of `X`, or with `times` a row for each and a column for each time.

        Returns
        -------
        Curves or DataFrame
            A table where `times` are given.
        """
        check_is_fitted(self)
        table = self._table(X, reset=False)
        curves: Curves = self.result_.survival(
            table.set_axis(X.index) if isinstance(X, pd.DataFrame) else table
        )
        return curves if times is None else curves.matrix(times)


class CoxRegressor(_BaseRegressor):
    """`CoxPH` on a matrix of numbers, as a scikit-learn estimator.

    After fitting, `coef_` has the coefficients and `result_` is the whole `CoxFit`.

    Parameters
    ----------
    keep_rows : bool
        With False, `result_` has only its estimates, as if it had been saved and loaded. Those grow
        with the distinct event times, and are not anonymous.

    References
    ----------
    Cox (1972), Journal of the Royal Statistical Society B 34, 187-220.

    Examples
    --------
    >>> import riskset as rs
    >>> from riskset.sklearn import CoxRegressor
    >>> lung = rs.datasets.load("lung").eval("event = status == 2")
    >>> X, y = lung[["age", "sex"]], lung[["time", "event"]]
    >>> round(CoxRegressor().fit(X, y).score(X, y), 3)
    0.603
    """

    def __init__(
        self, ties: str = "efron", max_iter: int = 50, firth: bool = False, keep_rows: bool = True
    ) -> None:
        self.ties, self.max_iter, self.firth, self.keep_rows = ties, max_iter, firth, keep_rows

    def _model(self, formula: str, **keywords: Any) -> CoxPH:
        return CoxPH(formula, self.ties, self.max_iter, firth=self.firth, **keywords)

    @property
    def n_iter_(self) -> int:
        """The Newton steps taken."""
        return int(self.result_.iterations)


class CoxNetRegressor(_BaseRegressor):
    """`CoxNet` on a matrix of numbers, as a scikit-learn estimator.

    After fitting, `coef_` has the coefficients at the penalty `alpha_`, and `result_` is the whole
    `CoxNetFit`. For a grid search, give one number as `alphas`, with `cv=None`.

    Parameters
    ----------
    l1_ratio : float
        1 is the lasso, and 0 is ridge regression.
    alphas : float or list of float
        The penalties. By default they are a path from the least that leaves every coefficient zero.
    n_alphas : int
        How many penalties that path has.
    min_ratio : float
        Its last penalty over its first.
    ties : {"efron", "breslow"}
        The likelihood at tied event times.
    standardize : bool
        Whether the penalty is on the coefficients of columns scaled to variance 1.
    unpenalized : list of str or int
        The names, positions or flags of the columns that have no penalty. Positions are of the `X` that
        this estimator is given, so they do not suit `RFE` or bagging of columns.
    cv : int, splitter or None
        The number of folds, or splits whose test sets hold each row once. With None, the fit is at
        the last penalty.
    seed : int
        Of the folds.
    keep_rows : bool
        With False, `result_` has only its estimates, as if it had been saved and loaded.

    References
    ----------
    Simon, Friedman, Hastie and Tibshirani (2011), Journal of Statistical Software 39(5), 1-13.

    Examples
    --------
    >>> import riskset as rs
    >>> from riskset.sklearn import CoxNetRegressor
    >>> lung = rs.datasets.load("lung").eval("event = status == 2")
    >>> X, y = lung[["age", "sex"]], lung[["time", "event"]]
    >>> CoxNetRegressor(alphas=0.1, cv=None).fit(X, y).coef_.round(2).tolist()
    [0.0, -0.23]
    """

    def __init__(
        self,
        l1_ratio: float = 1,
        alphas: Any = None,
        n_alphas: int = 100,
        min_ratio: float | None = None,
        ties: str = "efron",
        standardize: bool = True,
        unpenalized: Any = (),
        cv: Any = 5,
        seed: int = 0,
        keep_rows: bool = True,
    ) -> None:
        self.l1_ratio, self.alphas, self.n_alphas, self.min_ratio = (
            l1_ratio,
            alphas,
            n_alphas,
            min_ratio,
        )
        self.ties, self.standardize, self.unpenalized = ties, standardize, unpenalized
        self.cv, self.seed, self.keep_rows = cv, seed, keep_rows

    def _model(self, formula: str, **keywords: Any) -> CoxNet:
        options, names = self.get_params(), self._names()
        given = {
            own: names[j] for j, own in enumerate(getattr(self, "feature_names_in_", ()))
        } | dict(enumerate(names))
        wanted = np.ravel(np.array(self.unpenalized, object)).tolist()
        if wanted and all(isinstance(own, bool | np.bool_) for own in wanted):
            if len(wanted) != len(names):
                raise ValueError(
                    f"unpenalized has {len(wanted)} flags, and X {len(names)} columns. Make them match."
                )
            wanted = np.flatnonzero(wanted).tolist()
        options["unpenalized"] = [given.get(own, own) for own in wanted]
        del options["keep_rows"]
        return CoxNet(
            formula, **options | {"cv": "cv_fold" if self._has_splits else self.cv}, **keywords
        )

    @property
    def _has_splits(self) -> bool:
        return not (self.cv is None or np.isscalar(self.cv))

    def _folds(self, X: Any, y: Any, rows: int) -> dict[str, Any]:
        if not self._has_splits:
            return {}
        fold, counts = np.zeros(rows, int), np.zeros(rows, int)
        for k, (_, test) in enumerate(check_cv(self.cv).split(X, y)):
            fold[test], counts[test] = k, counts[test] + 1
        if (counts != 1).any():
            raise ValueError(
                "The test sets of `cv` must hold each row once. Use KFold, or a number."
            )
        return {"cv_fold": fold}

    @property
    def alpha_(self) -> float:
        """The penalty of `coef_`."""
        return float(self.result_.alpha)


def concordance_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """Harrell's concordance of `estimator.predict(X)`. Give it as `scoring`.

    Parameters
    ----------
    estimator : estimator
        A fitted one, whose higher predictions mean earlier events.

    Returns
    -------
    float
        0.5 is chance, and 1 is perfect.

    Examples
    --------
    >>> import riskset as rs
    >>> from riskset.sklearn import CoxRegressor, concordance_scorer
    >>> lung = rs.datasets.load("lung").eval("event = status == 2")
    >>> X, y = lung[["age", "sex"]], lung[["time", "event"]]
    >>> round(concordance_scorer(CoxRegressor().fit(X, y), X, y), 3)
    0.603
    """
    risk = np.asarray(estimator.predict(X))
    left, columns = _outcome(y, sample_weight, len(risk))
    model = CoxPH(f"{left} ~ offset(risk)", **_keywords(sample_weight))
    return model.fit(columns | {"risk": risk}).concordance().estimate


def _survival(estimator: Any, X: Any, times: Floats) -> Floats:
    """Through the estimators that wrap others, since they do not pass `predict_survival` on."""
    if hasattr(estimator, "predict_survival"):
        return np.asarray(estimator.predict_survival(X, times))
    if isinstance(estimator, Pipeline):
        return _survival(
            estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X, times
        )
    if hasattr(estimator, "best_estimator_"):
        return _survival(estimator.best_estimator_, X, times)
    if hasattr(estimator, "estimators_features_"):
        values = X.tocsc() if hasattr(X, "tocsc") else np.asarray(X)
        members = zip(estimator.estimators_, estimator.estimators_features_, strict=True)
        return np.asarray(
            np.mean([_survival(own, values[:, used], times) for own, used in members], 0)
        )
    if hasattr(estimator, "support_"):
        return _survival(estimator.estimator_, estimator.transform(X), times)
    raise TypeError(
        f"{type(estimator).__name__} has no predict_survival(X, times). Use concordance_scorer, or "
        "give its risks to riskset.evaluate."
    )


def _mean_score(
    metric: str,
    sign: float,
    times: Floats,
    estimator: Any,
    X: Any,
    y: Any,
    sample_weight: Any = None,
) -> float:
    left, columns = _outcome(y, sample_weight, np.shape(X)[0])
    origin = as_times(columns["start"], "start").min() if "start" in columns else -np.inf
    risks = since(origin, times, partial(_survival, estimator, X))
    table = evaluate(left, columns, risks, times, **_keywords(sample_weight)).table()
    return sign * float(table.estimate[table.metric == metric].mean(skipna=False))


def brier_scorer(times: Any) -> Callable[..., float]:
    """A scorer of minus the mean Brier score at `times`, so that higher is better.

    Parameters
    ----------
    times : float or list of float
        Some subjects of every fold must be followed past them.

    Returns
    -------
    function
        To give as `scoring`.

    Examples
    --------
    >>> import riskset as rs
    >>> from riskset.sklearn import CoxRegressor, brier_scorer
    >>> lung = rs.datasets.load("lung").eval("event = status == 2")
    >>> X, y = lung[["age", "sex"]], lung[["time", "event"]]
    >>> round(brier_scorer(365)(CoxRegressor().fit(X, y), X, y), 2)
    -0.24
    """
    return partial(_mean_score, "brier", -1.0, as_times(times))


def auc_scorer(times: Any) -> Callable[..., float]:
    """A scorer of the mean AUC at `times`.

    Parameters
    ----------
    times : float or list of float
        Some subjects of every fold must be followed past them.

    Returns
    -------
    function
        To give as `scoring`.

    Examples
    --------
    >>> import riskset as rs
    >>> from riskset.sklearn import CoxRegressor, auc_scorer
    >>> lung = rs.datasets.load("lung").eval("event = status == 2")
    >>> X, y = lung[["age", "sex"]], lung[["time", "event"]]
    >>> round(auc_scorer(365)(CoxRegressor().fit(X, y), X, y), 1)
    0.6
    """
    return partial(_mean_score, "auc", 1.0, as_times(times))


complete(map(globals().get, __all__))
