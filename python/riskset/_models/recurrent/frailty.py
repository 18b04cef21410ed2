"""Shared frailty models (Therneau, Grambsch and Pankratz 2003; Ripatti and Palmgren 2000).

See "Frailty" in docs/methods.md.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NoReturn, cast

import numpy as np
import pandas as pd

from ... import _core
from ..._backends.memory.cohort import MemoryCohort
from ..._backends.memory.cox import CoxColumns
from ..._backends.memory.frailty import FrailtyLikelihood, fit_frailty
from ..._data.follow_up import repeats
from ..._data.sample import Sample
from ..._data.varying import tt_parts
from ..._errors import FormulaError, check_choice, counted, warn
from ..._report.printout import Printout, format_value
from ..._results import TestResult, chi_square
from ..._types import Data
from ..cox.fit import BaseCoxFit, CoxFit
from ..cox.fitted import FRAILTIES, Frailty, fitted_cox
from ..cox.model import CoxModel, refuse_selection
from ..cox.prediction import Predictor
from ..curves.curves import Curves
from ..curves.meaning import SURVIVAL
from ..regression.fit import announced
from ..regression.wald import Wording


def _is_truncated(sample: Sample) -> bool:
    """Whether subjects enter late who would not have been seen had they had an event before."""
    rows, codes = sample.rows, sample.clusters.codes
    if rows.entry is None or codes is None:
        return False
    if sample.subjects is None:
        cluster = codes.astype(np.int64) * len(rows.times)
        first = rows.entry[~np.isin(cluster + rows.entry, cluster + rows.exit)]
    elif repeats(sample):
        return False
    else:
        first = rows.entry[sample.first_rows()]
    return bool(first.max() >= rows.exit[rows.event].min())


class FrailtyFit(BaseCoxFit):
    """A `CoxFit` whose coefficients compare subjects of the same frailty.

    `loglik` is the marginal likelihood. Residuals take the estimated frailties as known.
    Predictions are for a frailty of 1, except that `adjusted_survival` and `standardize`
    integrate it out.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.SharedFrailty("Surv(tstart, tstop, status) ~ treat", id="id")
    >>> round(model.fit(rs.datasets.load("cgd")).frailty_variance, 2)
    0.83
    """

    predict = CoxFit.predict
    baseline = CoxFit.baseline
    adjusted_survival = CoxFit.adjusted_survival
    standardize = CoxFit.standardize
    goodness_of_fit = CoxFit.goodness_of_fit
    concordance = CoxFit.concordance
    plot_observed_expected = CoxFit.plot_observed_expected

    def _instead_of(self, name: str) -> str | None:
        advice = "The frailties take up part of each residual. Check a fit with `cluster` instead."
        return advice if name == "cumulative_residuals" else None

    @property
    def _frailty(self) -> Frailty:
        assert self._cox.estimates.frailty is not None
        return self._cox.estimates.frailty

    @property
    def frailty_variance(self) -> float:
        """That of a gamma frailty, whose mean is 1, or of the logarithm of a log-normal one."""
        return self._frailty.variance

    @property
    def frailties(self) -> pd.Series:
        """Each subject's or cluster's frailty given its events: a gamma's mean, or at a log-normal's mode."""
        rows = cast(FrailtyLikelihood, self._cox.rows("Each one's frailty"))
        frailties = pd.Series(np.exp(rows.log_frailties), rows.sample.unit_labels(), name="frailty")
        try:
            return frailties.sort_index()
        except TypeError:
            return frailties

    def survival(
        self,
        newdata: Data,
        method: str | None = None,
        id: Hashable = None,
        start_time: float | str | None = None,
        conf_type: str = "log-log",
        *,
        marginal: bool = False,
    ) -> Curves:
        """Predicted survival at a frailty of 1, or averaged over the frailty.

        Parameters
        ----------
        id : column
            Makes each subject's (start, stop] rows of `newdata` one path of covariates, with one
            curve.
        marginal : bool
            Whether to average over the frailty. That is the curve to expect of a new subject.

        Returns
        -------
        Curves
            A curve for each `row` of `newdata`, or for each `id`.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.SharedFrailty("Surv(tstart, tstop, status) ~ treat", id="id")
        >>> fit = model.fit(rs.datasets.load("cgd"))
        >>> fit.survival({"treat": ["placebo"]}, marginal=True).at(200).estimate.round(2).tolist()
        [0.7]
        """
        check_choice("marginal", marginal, (True, False))
        source = Predictor(self._cox, method, start_time, conf_type, marginal).of(newdata, id)
        return Curves(source, "survival", meaning=SURVIVAL if marginal else self._cox.meaning)

    def frailty_test(self) -> TestResult:
        """The likelihood-ratio test of no frailty.

        A variance cannot be negative, so the p-value is half the chi-square one, or 1 at zero.

        Returns
        -------
        TestResult
            On one degree of freedom.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.SharedFrailty("Surv(tstart, tstop, status) ~ treat", id="id")
        >>> fit = model.fit(rs.datasets.load("cgd"))
        >>> round(fit.frailty_test().statistic, 1)
        10.9
        """
        test = chi_square(2 * (self.loglik - self._frailty.independent), 1)
        return replace(test, p_value=test.p_value / 2 if test.statistic else 1.0)

    def _parameters(self) -> int:
        return super()._parameters() + 1

    def _printout(self) -> Printout:
        printout, clusters = super()._printout(), counted(self._cohort.totals().clusters, "cluster")
        p_value = format_value(self.frailty_test().p_value, "p_value")
        frailty = (
            f"{self._frailty.dist}, {clusters}, variance {self._frailty.variance:.4g} (p {p_value})"
        )
        return replace(printout, facts={**printout.facts, "Frailty": frailty})


@dataclass(frozen=True, repr=False)
class SharedFrailty(CoxModel):
    """A Cox model in which each subject's hazard is multiplied by an unseen frailty.

    It takes `Surv(time, event)` too. The errors allow for the frailties being unknown.

    Parameters
    ----------
    dist : {"gamma", "lognormal"}
        The frailty's distribution. The second is fitted by Laplace's approximation.
    ties : {"efron", "breslow"}
        The likelihood at tied event times.
    cluster : column or list of columns
        The family or centre that shares a frailty, in place of the subject.
    weights : None
        Not taken. Use `freq` for counts.
    robust : None
        Not taken: the errors are model-based.
    firth : False
        Not taken.

    References
    ----------
    Therneau, Grambsch and Pankratz (2003), Journal of Computational and Graphical Statistics 12,
    156-175.

    Ripatti and Palmgren (2000), Biometrics 56, 1016-1022.

    Examples
    --------
    >>> import riskset as rs
    >>> fit = rs.SharedFrailty("Surv(tstart, tstop, status) ~ treat", id="id").fit(rs.datasets.load("cgd"))
    >>> round(float(fit.coef.iloc[0]), 2)
    -1.05
    """

    id: Hashable = field(default=None)
    dist: str = field(default="gamma", kw_only=True)

    _fit_type: ClassVar[type[Any]] = FrailtyFit

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("ties in SharedFrailty", self.ties, ("efron", "breslow"))
        check_choice("dist", self.dist, FRAILTIES)
        if self.id is None and self._request.cluster_name is None:
            raise ValueError(
                "SharedFrailty needs `id` or `cluster`, the column of those who share a frailty."
            )
        if self.weights is not None or self.robust or self.firth:
            raise ValueError(
                "SharedFrailty takes no `weights`, `robust` or `firth`. For those, use AndersenGill."
            )
        if any(map(tt_parts, self._request.formula.factors())):
            raise FormulaError("SharedFrailty takes no tt(). Split the rows in time instead.")
        self._ask(robust=False)

    def _wording(self) -> Wording:
        return Wording(
            "Shared frailty regression",
            remedy="Merge levels, or take it out of the formula.",
            curves="frailty",
        )

    def _candidates(self, data: Data) -> NoReturn:
        refuse_selection(self)

    def fit(self, data: Data) -> FrailtyFit:  # type: ignore[override]
        """Maximise the marginal likelihood.

        Returns
        -------
        FrailtyFit
            The estimates. The model itself stays as it was.
        """
        sample, covariates = self._read_regression(data)
        inputs = self._inputs(sample, covariates)
        if _is_truncated(sample):
            warn(
                "Some subjects have delayed entry. Those who survive to enter are less frail than "
                "others, which this model ignores, so the variance and the coefficients may be biased "
                "towards zero. For an effect on the population, use CoxPH with `cluster`."
            )
        offset = _core.combine([inputs.offset] if inputs.offset else [], [1.0], len(sample))
        start, estimable, _ = CoxColumns(inputs).maximise(
            self._start(covariates.coder.design.names), 0
        )
        free = estimable if self.max_iter else []
        found = fit_frailty(
            inputs._replace(offset=[(offset, None)]),
            sample,
            self.dist,
            start["coef"],
            free,
            self.max_iter or 50,
        )
        maximum, frailties, independent = found
        if not self.max_iter:
            information = maximum["at"]["information"] * np.outer(
                *[start["cov"].diagonal() > 0] * 2
            )
            maximum["cov"], maximum["converged"] = _core.generalised_inverse(information)[0], False
        cohort = MemoryCohort(sample, False, covariates.levels())
        likelihood = FrailtyLikelihood(cohort, covariates, inputs, offset, frailties)
        cox = fitted_cox(self, self._wording(), likelihood, (maximum, estimable, None))
        estimates = replace(
            cox.estimates, frailty=Frailty(frailties.variance, independent, dist=self.dist)
        )
        return announced(FrailtyFit(self, replace(cox, estimates=estimates)))
