"""Fitted negative binomial and joint frailty models."""

import math
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from ... import _core
from ..._backends.choice import backend_for
from ..._data.bands import band_names
from ..._data.held import settings
from ..._data.newdata import Coder
from ..._data.sample import Placement
from ..._errors import ConvergenceWarning, DataWarning, check_choice
from ..._inference.standardized import Population, doubt_redundant
from ..._report.printout import Printout
from ..._results import critical_z
from ..._types import By, Data, Floats
from ..recurrent.event_rates import check_per
from ..regression.fit import RegressionFit
from ..reports.lines import Equation
from .fitted import FittedRates

OUTCOMES = ("event", "terminal")


def _labelled(linear: Floats, placement: Placement, kind: str) -> pd.Series:
    return placement.series(linear if kind == "linear" else np.exp(linear), kind)


def _predicted(
    coder: Coder, intercept: float, weights: list[float], kind: str, newdata: Data
) -> pd.Series:
    new = coder.read(newdata, needs_strata=False, copied=False)
    return _labelled(intercept + _core.combine(new.columns, weights, new.size), new.placement, kind)


class MixedRatesFit(RegressionFit):
    _variance_name: str
    _without_frailty: str

    def __init__(self, model: Any, fitted: FittedRates) -> None:
        super().__init__(model, fitted)
        self._whole, self._estimates = fitted, fitted.estimates
        if self._estimates.processes != 1 + hasattr(model, "terminal"):
            raise ValueError("the coefficients are of another model")

    def _cautions(self) -> list[tuple[str, type[Warning]]]:
        cautions = super()._cautions()
        return cautions + [(self._without_frailty, DataWarning)] * (not self._estimates.has_frailty)

    def _equations(self) -> list[Equation]:
        own = self._estimates
        sections = [(("outcome", name),) for name in OUTCOMES] if own.processes > 1 else [()]
        return [
            Equation(
                own.coder,
                range(k * own.width + own.bands, (k + 1) * own.width),
                self._cohort,
                self._whole.covariates,
                section,
            )
            for k, section in enumerate(sections)
        ]

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of subjects as the sample size."""
        return self._criterion("bic", math.log(self.n_subjects))

    @property
    def cuts(self) -> list[float]:
        """The times at which the baseline rates change."""
        return list(self._estimates.cuts)

    @property
    def parameters(self) -> pd.DataFrame:
        """Those of the frailty, with errors and limits. At a variance of zero they have none."""
        fitted, first = self._fitted, self._estimates.variance_index
        functions = {
            name: (fitted.values[j], np.eye(len(fitted))[j], j == first)
            for name, j in zip(
                (self._variance_name, "association"), range(first, len(fitted)), strict=False
            )
        }
        table = fitted.derived(functions, self._model.conf_level)
        if not self._estimates.has_frailty:
            table.iloc[:] = np.nan
            table.iloc[0, 0] = 0.0
        return table

    @property
    def baseline_parameters(self) -> pd.DataFrame:
        """The rate in each band, with all covariates zero and a frailty of 1."""
        own, fitted = self._estimates, self._fitted
        values, gradients = fitted.uncentred(), cast(Floats, fitted.uncentring)
        short = [float(f"{cut:.6g}") for cut in own.cuts]
        bands = band_names(short if len(set(short)) == len(short) else own.cuts)
        names = ["rate" + band * bool(own.cuts) for band in bands]
        labels = (
            names if own.processes == 1 else [(kind, name) for kind in OUTCOMES for name in names]
        )
        places = [k * own.width + j for k in range(own.processes) for j in range(own.bands)]
        functions = {
            label: (values[j], gradients[j], True) for label, j in zip(labels, places, strict=True)
        }
        return fitted.derived(functions, self._model.conf_level)

    def _printout(self) -> Printout:
        tables = [self.summary(), self.parameters]
        tables += [self.baseline_parameters] * bool(self._estimates.cuts)
        tables += [self._tests()] if self._estimates.slopes else []
        kept = [table for table in tables if len(table)]
        return Printout(self._wording.title, self._likelihood_facts(), kept, self._notes())


class NegativeBinomialFit(MixedRatesFit):
    """`coef` begins with `Intercept`, which with `cuts` is that of the first band.

    `loglik` is that of the subjects' counts. The errors are from the observed information of all
    parameters, the dispersion included.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.NegativeBinomial("Surv(tstart, tstop, status) ~ treat", id="id")
    >>> model.fit(rs.datasets.load("cgd")).rates("treat", per=365.25).estimate.round(2).tolist()
    [1.07, 0.38]
    """

    _variance_name = "dispersion"
    _without_frailty = (
        "There is no overdispersion, so the dispersion is 0 and this is the Poisson fit. For errors "
        "that do not assume that, say robust=True."
    )

    @property
    def dispersion(self) -> float:
        """The variance of the frailty. A count with the mean m has the variance m + dispersion * m^2."""
        return float(self.parameters.estimate.iloc[0])

    def predict(self, newdata: Data = None, kind: str = "linear") -> pd.Series:
        """The log rate x'b plus any offset. With `cuts`, it is the first band's.

        Parameters
        ----------
        kind : {"linear", "rate"}
            The log rate, or the rate.

        Returns
        -------
        Series
            On the index of `newdata`, or else of the fitted data. A Dask DataFrame gives a Dask
            Series.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.NegativeBinomial("Surv(tstart, tstop, status) ~ treat", id="id")
        >>> fit = model.fit(rs.datasets.load("cgd"))
        >>> fit.predict({"treat": ["placebo"]}, "rate").round(4).tolist()
        [0.0029]
        """
        check_choice("kind", kind, ("linear", "rate"))
        own, values = self._estimates, self._fitted.uncentred()
        weights = [*values[own.bands : own.width], *[1.0] * bool(own.coder.design.offsets)]
        if newdata is not None:
            of_rows = partial(_predicted, own.coder, values[0], weights, kind)
            return cast(pd.Series, backend_for(newdata).by_rows(newdata, of_rows))
        what = "A prediction without `newdata`"
        rows = self._whole.rows(what).in_memory(what)
        sample = rows.cohort.risk_sets()
        centred = _core.combine(rows.held.centred_columns(), weights, len(sample))
        return _labelled(self._fitted.values[0] + centred, sample.placement, kind)

    def rates(self, by: By = None, per: float = 1) -> pd.DataFrame:
        """The fitted subjects' mean number of events in `per` units of time, had they all one value of `by`.

        With `cuts`, each band counts by its share of all the time at risk. The errors allow for the
        coefficients and the sampling of the subjects.

        Returns
        -------
        DataFrame
            `by`, `estimate`, `std_error`, `lower` and `upper`.

        References
        ----------
        Robins (1986), Mathematical Modelling 7, 1393-1512.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.NegativeBinomial("Surv(tstart, tstop, status) ~ treat", id="id")
        >>> fit = model.fit(rs.datasets.load("cgd"))
        >>> fit.rates("treat", per=365.25).estimate.round(2).tolist()
        [1.07, 0.38]
        """
        check_per(per)
        own, fitted, what = self._estimates, self._fitted, "A standardised rate"
        rows = self._whole.rows(what).in_memory(what)
        sample, spells = rows.cohort.risk_sets(), rows.held
        centres, size = np.array(spells.inputs.centres), spells.inputs.size
        held = self._whole.covariates(what)
        keys, population = settings([held], by), Population.of(sample, self._model)
        doubt_redundant(fitted, keys)
        weight, count = population.weight, len(population.rows)
        levels, subject = np.exp(fitted.values[: own.bands]), spells.inputs.subject[population.rows]
        by_band = levels * np.array(spells.core.totals())[:, 0]
        expected, time = (spells.core.exposures(list(f))[subject] for f in (levels, 1 + 0 * levels))
        base = np.sum(weight * expected) / np.sum(weight * time)
        of_time = (expected / base - time) / np.sum(weight * time)
        slopes = np.append(fitted.values[own.bands : own.width], np.ones(len(centres) - size))
        influence = (
            rows.subjects.cluster_scores(fitted.values) @ fitted.model_cov
            if fitted.is_robust
            else None
        )
        found = []
        for columns, _ in held.recoded(population.rows, keys):
            risk = np.exp(_core.combine(columns, list(slopes), count) - slopes @ centres)
            mean, gradient = np.sum(weight * risk), np.zeros(len(fitted))
            sums = [
                np.sum(_core.combine([x], [1.0], count) * weight * risk) for x in columns[:size]
            ]
            gradient[: own.width] = np.append(
                by_band / by_band.sum(), np.divide(sums, mean) - centres[:size]
            )
            sampling = population.noise.T(risk / mean - 1 + of_time) / population.total
            if influence is None:
                variance = float(np.sum(sampling**2) + gradient @ fitted.cov @ gradient)
            else:
                variance = float(np.sum((sampling + influence @ gradient) ** 2))
            found.append((per * base * mean, np.sqrt(variance)))
        estimate, relative = np.array(found).T
        with np.errstate(over="ignore"):
            factor = np.exp(critical_z(self._model.conf_level) * relative)
        limits = {"lower": estimate / factor, "upper": estimate * factor}
        return keys.beside({"estimate": estimate, "std_error": estimate * relative, **limits})


class JointFrailtyFit(MixedRatesFit):
    """Results are indexed by `outcome`, which is "event" or "terminal", and `term`.

    The ratios compare subjects of the same frailty. In `wald_test` and `contrast`, a coefficient is
    written `x[event]` or `x[terminal]`.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.JointFrailty("Surv(start, stop, event) ~ treated", "id", terminal="died")
    >>> model.fit(rs.datasets.simulate_trial()).wald_test("treated[event] = treated[terminal]").df
    1
    """

    _variance_name = "frailty_variance"
    _without_frailty = (
        "The events show no overdispersion, so the frailty's variance is 0 and the association has no "
        "meaning. The events and the deaths are fitted as independent."
    )

    @cached_property
    def _index(self) -> pd.Index:
        names = self._estimates.coder.design.names
        codes: Any = np.divmod(np.arange(2 * len(names)), max(len(names), 1))
        return pd.MultiIndex([OUTCOMES, list(names)], codes, names=["outcome", "term"])

    def _cautions(self) -> list[tuple[str, type[Warning]]]:
        fitted, first = self._fitted, self._estimates.variance_index
        log_variance, association = fitted.values[first:]
        is_far = abs(association) > 10 or log_variance > np.log(25)
        if fitted.converged or not (is_far or max(fitted.infinite, default=0) >= first):
            return super()._cautions()
        message = (
            f"The association ({association:.3g}) or the frailty's variance ({np.exp(log_variance):.3g}) "
            "runs to a bound, as with few deaths or little overdispersion, so the estimates mean "
            "little. Use NegativeBinomial for the events and CoxPH for death."
        )
        return [(message, ConvergenceWarning)]

    @property
    def frailty_variance(self) -> float:
        """The variance of the gamma frailty, whose mean is 1."""
        return float(self.parameters.estimate.iloc[0])

    @property
    def association(self) -> float:
        """The power of the frailty in the hazard of death. At 0, death is independent of the events."""
        return float(self.parameters.estimate.iloc[1])

    def term_tests(self, method: str = "wald") -> pd.DataFrame:
        """For each outcome and term, the test that its coefficients are zero.

        Parameters
        ----------
        method : {"wald", "lr", "score"}
            The kind of test. Wald and score tests are robust where the fit is.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `p_value`.
        """
        terms = [":".join(term) for term in self._estimates.coder.design.terms]
        index = pd.MultiIndex.from_product([OUTCOMES, terms], names=["outcome", "term"])
        return super().term_tests(method).set_axis(index)
