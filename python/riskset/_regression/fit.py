"""Coefficients, and the inference that every likelihood-based regression shares."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from .._data.sample import Clusters
from .._errors import (
    ConvergenceWarning,
    DataWarning,
    check_choice,
    counted,
    overflow_allowed,
    quoted,
    warn,
)
from .._model import Fit, ModelType
from .._results import TestResult, chi_square, critical_z, normal_limits, table_of_tests, z_scores
from .._types import Floats
from .hypotheses import added_score_test, linear_forms, quadratic_test
from .profile import profile_limit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from typing_extensions import Self

    from .._core import _Evaluation, _Maximum


def _sandwiched(bread: Floats, meat: Floats) -> Floats:
    with overflow_allowed():
        product = bread @ meat @ bread.T
        return (product + product.T) / 2


class RegressionFit(Fit[ModelType]):
    """Redundant coefficients are zero inside, and NaN only on their way out."""

    _ratio_name: str = "hazard_ratio"
    _ratio_label = "Hazard ratio"
    _remedy_for_infinity: ClassVar[str]
    _known_null: "_Evaluation | None"
    # The parameters that `coef` shows, if not all, and the map that undoes any centring.
    _shown: Any = np.s_[:]
    _uncentring: Any = None
    _shift: Any = 0.0

    def _set_estimates(
        self,
        names: Sequence[str],
        terms: Mapping[str, Sequence[int]],
        maximum: "_Maximum",
        estimable: list[int],
    ) -> None:
        self._names, self._terms, self._maximum = names, terms, maximum
        self._estimable = estimable
        self._clusters: Clusters | None = self._model._clusters(self._sample)
        self._coef, self._cov = maximum["coef"], maximum["cov"]
        if self._clusters is not None:
            meat = self._score_variance(self._coef, self._clusters)
            self._cov = _sandwiched(self._cov, meat)

    def _score_variance(self, coef: Floats, clusters: Clusters) -> Floats:
        raise NotImplementedError

    def _fit_within(self, start: Floats, free: Sequence[int]) -> "_Maximum":
        """The maximum over the `free` coefficients, with the others held at `start`."""
        raise NotImplementedError

    @cached_property
    def _null(self) -> "_Evaluation":
        return self._known_null or self._fit_within(np.zeros(len(self._coef)), [])["at"]

    def _meat(self, coef: Floats) -> Floats | None:
        return None if self._clusters is None else self._score_variance(coef, self._clusters)

    def _cautions(self, max_iter: int) -> list[tuple[str, type[Warning]]]:
        cautions: list[tuple[str, type[Warning]]] = []
        if len(self._estimable) < len(self._names) and (
            redundant := self._shown_names(~self._mask)
        ):
            message = (
                f"No coefficient can be estimated for {quoted(redundant)}: constant within each risk "
                "set, or a combination of earlier columns. The result is NaN; take it out of the formula."
            )
            cautions.append((message, DataWarning))
        if infinite := [self._names[j] for j in self._maximum["infinite"]]:
            message = (
                f"The coefficient of {quoted(infinite)} runs to infinity, as when a group has no "
                f"events, so its estimate and Wald test mean nothing. {self._remedy_for_infinity}"
            )
            cautions.append((message, ConvergenceWarning))
        elif not self.converged and max_iter > 0:
            message = (
                f"The fit did not converge in {counted(self.iterations, 'iteration')}. Raise "
                "`max_iter`, and look for outliers and nearly redundant covariates."
            )
            cautions.append((message, ConvergenceWarning))
        return cautions

    def _announced(self) -> "Self":
        for message, category in self._cautions(vars(self._model)["max_iter"]):
            warn(message, category)
        return self

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self._shown_names(np.ones(len(self._names), dtype=bool)), dtype=str)

    def _shown_names(self, wanted: np.ndarray) -> list[str]:
        return [self._names[j] for j in np.arange(len(wanted))[self._shown] if wanted[j]]

    @cached_property
    def _mask(self) -> np.ndarray:
        return np.isin(np.arange(len(self._names)), self._estimable)

    def _masked(self, values: Floats) -> Floats:
        shown: Floats = np.where(self._mask, values, np.nan)[..., self._shown]
        return shown

    def _uncentred(self, cov: Floats) -> Floats:
        return cov if self._uncentring is None else _sandwiched(self._uncentring, cov)

    def _uncentred_coef(self) -> Floats:
        return (
            self._coef if self._uncentring is None else self._uncentring @ self._coef + self._shift
        )

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(self._masked(values), self._index.copy(), name=name, copy=False)

    def _matrix(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(
            self._masked(self._masked(values).T), self._index.copy(), self._index.copy()
        )

    @property
    def coef(self) -> pd.Series:
        """The coefficients. NaN for a redundant column."""
        return self._series(self._uncentred_coef(), "coef")

    @property
    def se(self) -> pd.Series:
        """Standard errors, robust where the fit is."""
        return self._series(np.sqrt(np.abs(self._uncentred(self._cov).diagonal())), "std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients, robust where the fit is."""
        return self._matrix(self._uncentred(self._cov))

    @property
    def model_se(self) -> pd.Series:
        """Standard errors from the information alone."""
        return self._series(
            np.sqrt(np.abs(self._uncentred(self._maximum["cov"]).diagonal())), "std_error"
        )

    @property
    def model_cov(self) -> pd.DataFrame:
        """The inverse of the information."""
        return self._matrix(self._uncentred(self._maximum["cov"]))

    @property
    def loglik(self) -> float:
        """The log-likelihood at the coefficients, with Firth's penalty if there is one."""
        return self._maximum["at"]["loglik"]

    @property
    def loglik_null(self) -> float:
        """The log-likelihood with the coefficient of every covariate zero."""
        return self._null["loglik"]

    @property
    def _parameters(self) -> int:
        return len(self._estimable)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the parameters that could be estimated."""
        return -2 * self.loglik + 2 * self._parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of events as the sample size."""
        return -2 * self.loglik + math.log(self.n_events) * self._parameters

    @property
    def converged(self) -> bool:
        """Whether the coefficients are at a finite maximum."""
        return self._maximum["converged"]

    @property
    def iterations(self) -> int:
        """The Newton steps taken."""
        return self._maximum["iterations"]

    def _ratio_table(
        self, index: pd.Index, coef: Floats, std_error: Floats, limits: Floats | None = None
    ) -> pd.DataFrame:
        wald = normal_limits(coef, std_error, self._model.conf_level)
        lower, upper = (wald["lower"], wald["upper"]) if limits is None else limits
        with np.errstate(over="ignore"):
            ratios = {
                self._ratio_name: np.exp(coef),
                "lower": np.exp(lower),
                "upper": np.exp(upper),
            }
        return pd.DataFrame(
            {"coef": coef, "std_error": std_error, **ratios, **z_scores(coef, std_error)}, index
        )

    def summary(self, conf: str = "wald") -> pd.DataFrame:
        """A row for each coefficient. `lower` and `upper` are the limits of the ratio.

        With `conf="profile"` they come from the profile likelihood, and may be 0 or infinite.
        """
        check_choice("conf", conf, ("wald", "profile"))
        limits = self._masked(self._profile_limits()) if conf == "profile" else None
        return self._ratio_table(self.coef.index, self.coef.to_numpy(), self.se.to_numpy(), limits)

    def plot_forest(self, ax: Any = None, conf: str = "wald") -> "Axes":
        """The ratios of `summary(conf)` and their limits, on a log axis.

        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.plot_forest().get_xlabel()
        'Hazard ratio (95% limits)'
        """
        from .._plots import regression

        return regression.plot_forest(self, ax, conf)

    def _check_likelihood_inference(self, what: str, *others: "RegressionFit[Any]") -> None:
        if not all(fit.converged or fit._maximum["infinite"] for fit in (self, *others)):
            raise ValueError(f"{what} needs a fit that is at its maximum. Raise `max_iter`.")
        if any(fit._clusters is not None for fit in (self, *others)):
            warn(
                f"{what} takes the rows as independent and unweighted, unlike this fit's robust "
                "errors. Use a Wald test or Wald limits instead."
            )

    def _refit(self, start: Floats, held: Sequence[int]) -> "_Maximum":
        """Infinite coefficients start again from zero, since from far out they cannot come back."""
        free = [j for j in self._estimable if j not in held]
        start = start.copy()
        start[[j for j in self._maximum["infinite"] if j not in held]] = 0
        maximum = self._fit_within(start, free)
        if not maximum["converged"] and not maximum["infinite"]:
            names = quoted(self._names[j] for j in held)
            warn(
                f"The fit with {names} held fixed did not converge. Do not rely on it.",
                ConvergenceWarning,
            )
        return maximum

    def _profile_limits(self) -> Floats:
        self._check_likelihood_inference("A profile likelihood")
        z, cov = critical_z(self._model.conf_level), self._maximum["cov"]
        # An intercept belongs to no term, and keeps its Wald limits.
        limits: Floats = self._uncentred_coef() + np.outer(
            [-z, z], np.sqrt(np.abs(self._uncentred(cov).diagonal()))
        )
        for j in {j for columns in self._terms.values() for j in columns if self._mask[j]}:
            estimate, is_infinite = self._coef[j], j in self._maximum["infinite"]
            # How the others move with this coefficient, which gives each refit a good start.
            slopes = np.eye(len(cov))[j] if self._maximum["infinite"] else cov[j] / cov[j, j]

            def profile(value: float, j: int = j, slopes: Floats = slopes) -> tuple[float, float]:
                at = self._refit(self._coef + (value - self._coef[j]) * slopes, [j])["at"]
                return at["loglik"], at["score"][j]

            step = abs(estimate) if is_infinite else z * math.sqrt(cov[j, j])
            for side, sign in enumerate((-1, 1)):
                is_open = is_infinite and sign * estimate > 0
                limits[side, j] = (
                    sign * math.inf
                    if is_open
                    else profile_limit(profile, estimate, self.loglik, sign * step, z)
                )
        return limits

    def tests(self) -> pd.DataFrame:
        """Tests that all coefficients are zero: `lr`, `wald`, `score`, and `robust_score` if robust.

        `lr` and `score` take the rows as independent. `wald` is robust where the fit is.
        """
        return table_of_tests(self._tests)

    @cached_property
    def _tests(self) -> dict[str, TestResult]:
        score, kept = self._null["score"], self._estimable
        tests = {
            "lr": chi_square(2 * (self.loglik - self.loglik_null), len(kept)),
            "wald": quadratic_test(self._coef, self._cov, kept),
            "score": quadratic_test(score, self._null["information"], kept),
        }
        if (meat := self._meat(np.zeros_like(score))) is not None:
            tests["robust_score"] = quadratic_test(score, meat, kept)
        return tests

    def term_tests(self, method: str = "wald") -> pd.DataFrame:
        """For each term, the test that its coefficients are zero, with all other terms in.

        `method` is "wald", "lr" or "score". Wald and score tests are robust where the fit is.
        """
        check_choice("method", method, ("wald", "lr", "score"))
        if method == "lr":
            self._check_likelihood_inference("A likelihood-ratio test")
        return table_of_tests(
            {term: self._term_test(columns, method) for term, columns in self._terms.items()}
        )

    def _term_test(self, columns: Sequence[int], method: str) -> TestResult:
        columns = [j for j in columns if self._mask[j]]
        if method == "wald" or not columns:
            return quadratic_test(self._coef, self._cov, columns)
        start = self._coef.copy()
        start[columns] = 0
        without = self._refit(start, columns)
        at = without["at"]
        if method == "lr":
            return chi_square(2 * (self.loglik - at["loglik"]), len(columns))
        others = [j for j in self._estimable if j not in columns]
        return added_score_test(
            at["score"], at["information"], others, columns, self._meat(without["coef"])
        )

    def _combinations(
        self, text: str | Sequence[str], equations: bool
    ) -> tuple[list[str], Floats, Floats]:
        forms = linear_forms(text, self._names, equations)
        matrix = np.array(list(forms.values())).reshape(len(forms), len(self._names) + 1)
        weights, constants = matrix[:, :-1], matrix[:, -1]
        moved = weights if self._uncentring is None else weights @ self._uncentring
        if (unknown := weights.any(axis=0) & ~self._mask).any():
            raise ValueError(
                f"{quoted(np.array(self._names)[unknown])} could not be estimated. Leave it out."
            )
        return (
            list(forms),
            weights @ self._uncentred_coef() + constants,
            moved @ self._cov @ moved.T,
        )

    def wald_test(self, hypothesis: str | Sequence[str]) -> TestResult:
        """The joint test of linear equations in the coefficients, such as "a = 0, b = 2 * c"."""
        return quadratic_test(*self._combinations(hypothesis, equations=True)[1:])

    def contrast(self, combination: str | Sequence[str]) -> pd.DataFrame:
        """A table like `summary()` for sums of coefficients, such as "a - b" or "10 * age"."""
        labels, estimate, cov = self._combinations(combination, equations=False)
        return self._ratio_table(pd.Index(labels), estimate, np.sqrt(np.abs(cov.diagonal())))

    def _check_nested_in(self, larger: "RegressionFit[ModelType]") -> None:
        """Raises ValueError unless this is a special case of `larger`, which has the same rows."""
        raise NotImplementedError
