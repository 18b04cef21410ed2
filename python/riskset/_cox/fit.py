"""A fitted Cox model."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .. import _core
from .._data.read import Coder
from .._data.sample import Sample
from .._errors import ConvergenceWarning, DataWarning, check_choice, counted, quoted, warn
from .._model import Fit
from .._report.report import Report
from .._results import TestResult, chi_square, normal_limits, z_scores
from .._types import Data, Floats
from .likelihood import Likelihood

if TYPE_CHECKING:
    from .._core import _Fitted
    from .model import CoxModel


class CoxFit(Fit["CoxModel"]):
    """What `CoxPH.fit` returns, as do the models built on it.

    >>> import riskset as rs
    >>> fit = rs.CoxPH("Surv(weeks, relapse) ~ trt", ties="breslow").fit(rs.datasets.load("leukemia"))
    >>> fit.tests().round(4)
           statistic  df  p_value
    lr       15.2109   1   0.0001
    wald     13.5783   1   0.0002
    score    15.9305   1   0.0001
    """

    def __init__(
        self,
        model: "CoxModel",
        sample: Sample,
        coder: Coder,
        likelihood: Likelihood,
        maximum: "_Fitted",
    ) -> None:
        self._model, self._sample, self._coder = model, sample, coder
        self._likelihood, self._maximum = likelihood, maximum
        self._names = coder.design.names
        # Redundant coefficients are zero here, and NaN only on their way out.
        self._coef, self._cov = maximum["coef"], maximum["cov"]
        self._estimable = np.zeros(len(self._names), dtype=bool)
        self._estimable[maximum["estimable"]] = True
        self._clusters = model._clusters(sample)
        if self._clusters is not None:
            sandwich = (
                self._cov @ likelihood.core.score_variance(self._coef, self._clusters) @ self._cov
            )
            self._cov = (sandwich + sandwich.T) / 2
        for message, category in self._cautions():
            warn(message, category)

    def _cautions(self) -> list[tuple[str, type[Warning]]]:
        cautions: list[tuple[str, type[Warning]]] = []
        if redundant := [
            n for n, kept in zip(self._names, self._estimable, strict=True) if not kept
        ]:
            message = (
                f"No coefficient can be estimated for {quoted(redundant)}: constant within each risk "
                "set, or a combination of earlier columns. The result is NaN; take it out of the formula."
            )
            cautions.append((message, DataWarning))
        if infinite := [self._names[j] for j in self._maximum["infinite"]]:
            message = (
                f"The coefficient of {quoted(infinite)} runs to infinity, as when a group has no "
                "events, so its estimate and Wald test mean nothing. Use firth=True, or merge levels."
            )
            cautions.append((message, ConvergenceWarning))
        elif not self.converged and self._model.max_iter > 0:
            message = (
                f"The fit did not converge in {counted(self.iterations, 'iteration')}. Raise "
                "`max_iter`, and look for outliers and nearly redundant covariates."
            )
            cautions.append((message, ConvergenceWarning))
        return cautions

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self._names, dtype=str)

    def _masked(self, values: Floats) -> Floats:
        return np.where(self._estimable, values, np.nan)

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(self._masked(values), self._index.copy(), name=name, copy=False)

    def _matrix(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(
            self._masked(self._masked(values).T), self._index.copy(), self._index.copy()
        )

    @property
    def coef(self) -> pd.Series:
        """Log hazard ratios. NaN for a redundant column."""
        return self._series(self._coef, "coef")

    @property
    def se(self) -> pd.Series:
        """Standard errors, robust where the fit is."""
        return self._series(np.sqrt(np.abs(self._cov.diagonal())), "std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients, robust where the fit is."""
        return self._matrix(self._cov)

    @property
    def model_se(self) -> pd.Series:
        """Standard errors from the information alone."""
        return self._series(np.sqrt(self._maximum["cov"].diagonal()), "std_error")

    @property
    def model_cov(self) -> pd.DataFrame:
        """The inverse of the information."""
        return self._matrix(self._maximum["cov"])

    @property
    def loglik(self) -> float:
        """The partial log-likelihood at the coefficients."""
        return self._maximum["loglik"]

    @property
    def loglik_null(self) -> float:
        """The partial log-likelihood with every coefficient zero."""
        return self._maximum["null_loglik"]

    @property
    def _df(self) -> int:
        return len(self._maximum["estimable"])

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the coefficients that could be estimated."""
        return -2 * self.loglik + 2 * self._df

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of events as the sample size."""
        return -2 * self.loglik + math.log(self.n_events) * self._df

    @property
    def converged(self) -> bool:
        """Whether the coefficients are at a finite maximum."""
        return self._maximum["converged"]

    @property
    def iterations(self) -> int:
        """The Newton steps taken."""
        return self._maximum["iterations"]

    def summary(self, conf: str = "wald") -> pd.DataFrame:
        """A row for each coefficient. `lower` and `upper` are the limits of the hazard ratio."""
        check_choice("conf", conf, ("wald",))
        coef, std_error = self.coef.to_numpy(), self.se.to_numpy()
        limits = normal_limits(coef, std_error, self._model.conf_level)
        with np.errstate(over="ignore"):
            ratios = {name: np.exp(limits[name]) for name in ("lower", "upper")}
            columns = {"coef": coef, "std_error": std_error, "hazard_ratio": np.exp(coef), **ratios}
        return pd.DataFrame(columns | z_scores(coef, std_error), self._index.copy())

    def tests(self) -> pd.DataFrame:
        """Tests that all coefficients are zero: `lr`, `wald`, `score`, and `robust_score` if robust.

        `lr` and `score` take the rows as independent. `wald` is robust where the fit is.
        """
        return pd.DataFrame(map(vars, self._tests.values()), list(self._tests))

    @cached_property
    def _tests(self) -> dict[str, TestResult]:
        kept = self._estimable

        def test(vector: Floats, variance: Floats) -> TestResult:
            return chi_square(*_core.quadratic_form(vector[kept], variance[np.ix_(kept, kept)]))

        score = self._maximum["null_score"]
        tests = {
            "lr": chi_square(2 * (self.loglik - self.loglik_null), self._df),
            "wald": test(self._coef, self._cov),
            "score": test(score, self._maximum["null_information"]),
        }
        if self._clusters is not None:
            variance = self._likelihood.core.score_variance(np.zeros_like(score), self._clusters)
            tests["robust_score"] = test(score, variance)
        return tests

    def predict(self, newdata: Data = None, kind: str = "linear") -> pd.Series:
        """The linear predictor x'b plus any offset, not centred, or with "risk" its exponential.

        The result is on the index of `newdata`, or of the fitted data. A row with a missing value,
        or one that was left out of the fit, gets NaN.
        """
        check_choice("kind", kind, ("linear", "risk"))
        if newdata is None:
            linear, placement = (
                self._likelihood.core.linear_predictor(self._coef),
                self._sample.placement,
            )
        else:
            new = self._coder.read(newdata, needs_strata=False)
            coefficients = [*self._coef, *[1.0] * len(new.offsets)]
            linear = _core.combine([*new.columns, *new.offsets], coefficients, new.size)
            placement = new.placement
        if kind == "risk" and np.abs(linear).max(initial=0) > 700:
            warn(
                "Some risks are too large or too small to hold, as x'b is not centred. Use "
                'kind="linear", or centre the covariates before fitting.'
            )
        with np.errstate(over="ignore"):
            return placement.series(np.exp(linear) if kind == "risk" else linear, kind)

    def _report(self) -> Report:
        model = self._model
        facts = self._facts("model-based") | {
            "Ties": self._likelihood.ties,
            "Limits": f"{100 * model.conf_level:g}%",
            "Log-likelihood": f"{self.loglik:.3f} (null {self.loglik_null:.3f})",
        }
        notes = [message for message, _ in self._cautions()]
        if self._clusters is not None and self._names:
            notes.insert(0, "lr and score assume independent rows; wald and robust_score do not.")
        return Report(
            model._title, facts, [self.summary(), self.tests()] if self._names else [], notes
        )
