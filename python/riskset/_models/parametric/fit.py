"""Fitted parametric models."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ... import _core
from ..._data.bands import band_names
from ..._data.design import columns_on_rows
from ..._data.grouping import Grouping, Keys
from ..._data.newdata import read_start_times
from ..._data.outcome import as_time, names_column
from ..._data.sample import Placement
from ..._errors import DataWarning, check_choice, name_rows, overflow_allowed, warn
from ..._inference.baseline import Estimates
from ..._inference.residuals import BY_COEFFICIENT, BY_ROW, from_expected
from ..._inference.source import CONF_TYPES
from ..._inference.wald import Coefficients
from ..._report.printout import Printout
from ..._results import Estimate
from ..._types import By, Data, Floats
from ..cox import concordance
from ..curves.curves import Curves, functions_of_time
from ..regression import rowwise
from ..regression.fit import RegressionFit
from ..regression.rowwise import FittedRows
from ..reports.lines import Equation
from .curves import Forecast, ParametricCurves
from .fitted import FittedParametric
from .spline import negative_hazard, to_truncated_powers
from .standardized import standardized


class ParametricFit(RegressionFit):
    def __init__(self, model: Any, fitted: FittedParametric) -> None:
        super().__init__(model, fitted)
        self._whole, self._estimates = fitted, fitted.estimates

    def _cautions(self) -> list[tuple[str, type[Warning]]]:
        doubt = self._estimates.doubt
        return [*[(doubt, DataWarning)] * bool(doubt), *super()._cautions()]

    def _equations(self) -> list[Equation]:
        own = self._estimates
        return [Equation(own.coder, range(1, own.size + 1), self._cohort, self._whole.covariates)]

    def _fitted_rows(self) -> FittedRows:
        rows = self._whole.rows("This plot")
        values = (
            rows.held.raw_column,
            lambda: cast(ConstantEffectsFit, self).predict().dropna().to_numpy(),
            self._mean_survival,
        )
        return FittedRows(
            rows.cohort.risk_sets(), self._estimates.coder, rows.retained, *values, is_smooth=True
        )

    plot_residuals = rowwise.plot_residuals
    plot_observed_expected = rowwise.plot_observed_expected

    def _mean_survival(self, groups: Grouping, times: Floats) -> Floats:
        if self._request.formula.kind != "Surv":
            raise ValueError(
                "Kaplan-Meier curves need Surv(). Plot survival() beside Turnbull's curves."
            )
        assert groups.codes is not None
        sample = self._cohort.sample("This plot")
        centred = self._whole.rows("This plot").held.centred_columns()
        first = sample.first_rows(groups)
        weight = sample.rows.weighted(np.ones(len(sample)))
        means = []
        for group in range(len(groups)):
            rows = first[groups.codes[first] == group].astype(np.uint32)
            columns = [[(column[0][0], rows)] for column in centred]
            stratum = sample.strata.take(rows).codes
            own = self._estimates.predicted(columns, stratum, len(rows), 0.0, is_centred=True)
            hazards = (own.values("cumulative hazard", [time])[0].ravel() for time in times)
            means.append([np.average(np.exp(-hazard), weights=weight[rows]) for hazard in hazards])
        return np.array(means)

    def _forecast(self, newdata: Data, start_time: Any, conf_type: str) -> Forecast:
        own = self._estimates
        new = own.coder.read(newdata, needs_strata=True)
        columns, stratum, placement = new.columns, new.stratum, new.placement
        if names_column(start_time):
            start = np.maximum(read_start_times(newdata, start_time), 0.0)
            known = np.flatnonzero(~np.isnan(start[placement.positions()]))
            columns = columns_on_rows(columns, known)
            placement = Placement(placement.index, placement.positions()[known])
            stratum = None if stratum is None else stratum[known]
            starts, start = start[placement.positions()], np.nan_to_num(start)
        else:
            start = starts = np.array(
                [0.0 if start_time is None else max(as_time(start_time, "start_time"), 0.0)]
            )
        predicted = own.predicted(columns, stratum, len(placement.positions()), starts)
        if own.functions and (is_wrong := ~np.isnan(times := predicted.negative_hazards())).any():
            warn(
                negative_hazard(
                    times, f" in {name_rows(placement.index, placement.positions()[is_wrong])}"
                )
            )
        elif own.doubt and not own.functions:
            warn(own.doubt)
        start = start if len(start) else np.zeros(1)
        settings = conf_type, self._model.conf_level, own.times[own.times >= start.min()], 0.0
        errors = Estimates.of(self._fitted).root, own.cuts, self._whole.influence
        keys = Keys({"row": placement.index.to_flat_index()})
        return Forecast(
            keys, "survival", *settings, predicted, placement, conf_type, start, *errors
        )

    def survival(
        self, newdata: Data, start_time: float | str | None = None, conf_type: str = "log-log"
    ) -> ParametricCurves:
        """A smooth survival curve for each row of `newdata`, given survival to any `start_time`.

        Its quantiles, restricted means and `mean()` have delta-method limits, and may lie past the data.

        Parameters
        ----------
        start_time : float or column
            The time survived, or each row's own.

        Returns
        -------
        Curves
            A curve for each `row` of `newdata`.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.AFT("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> fit.survival({"trt": [0, 1]}).at(10).estimate.round(2).tolist()
        [0.34, 0.83]
        """
        check_choice("conf_type", conf_type, CONF_TYPES)
        return ParametricCurves(self._forecast(newdata, start_time, conf_type), "survival")

    def standardize(self, by: By = None, *, conf_type: str = "log-log") -> ParametricCurves:
        """The mean of the fitted subjects' survival, had they all the same value of `by`.

        The errors are for the population, and are robust whatever the fit's are.

        Returns
        -------
        Curves
            A curve for each value of `by`.

        References
        ----------
        Robins (1986), Mathematical Modelling 7, 1393-1512.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.AFT("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> fit.standardize("trt").compare(10).estimate.round(2).tolist()
        [0.49]
        """
        check_choice("conf_type", conf_type, CONF_TYPES)
        if self._request.formula.kind == "Counts":
            raise ValueError(
                "standardize() averages over subjects, and Counts() does not say how many each row "
                "has. Fit their own rows, or average survival() over a table of them."
            )
        return ParametricCurves(standardized(self._whole, by, conf_type), "survival")

    def hazard(self, newdata: Data) -> Curves:
        """The hazard for each row of `newdata`, as `Curves`.

        Returns
        -------
        Curves
            A smooth curve for each `row`.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.AFT("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> fit.hazard({"trt": [0, 1]}).at(10).estimate.round(3).tolist()
        [0.147, 0.026]
        """
        source = replace(self._forecast(newdata, 0.0, "log"), native="hazard", quantity="hazard")
        advice = "A hazard is no survival curve. Use survival() for that."
        return functions_of_time(source, "hazard", "Hazard", advice)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Each row's residual. For an event in an interval, Cox and Snell's is its mean over that interval.

        Parameters
        ----------
        kind : {"martingale", "deviance", "cox-snell", "score", "dfbeta", "dfbetas"}
            Which residual.

        Returns
        -------
        Series or DataFrame
            On the data's index. The last three kinds have a column for each coefficient.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.AFT("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> fit.residuals("dfbeta").shape
        (42, 2)
        """
        check_choice("kind", kind, (*BY_ROW, *BY_COEFFICIENT))
        rows, coef = self._whole.rows("A residual"), self._fitted.values
        sample = rows.cohort.risk_sets()
        if kind in BY_ROW:
            events = sample.extras.get("events", sample.rows.event)
            return sample.placement.series(
                from_expected(kind, events, rows.held.expected_events(coef)), kind
            )
        with overflow_allowed():
            values = self._from_scores(kind, rows.held.scores(coef), sample.rows.weight)
        return pd.DataFrame(
            sample.placement.filled(values), sample.placement.index.copy(), self.coef.index
        )

    def _from_scores(self, kind: str, scores: Floats, weight: Floats | None) -> Floats:
        fitted = self._fitted
        assert fitted.uncentring is not None
        if kind == "score":
            return fitted.masked(np.linalg.solve(fitted.uncentring.T, scores.T).T)
        values = fitted.masked(scores @ fitted.model_cov @ fitted.uncentring.T)
        if weight is not None:
            values *= weight[:, None]
        if kind == "dfbetas":
            values /= (self.model_se if weight is None else self.se).to_numpy()
        return values

    def _natural(self, fitted: Coefficients) -> dict[str, tuple[float, Floats, bool]]:
        """The distribution's parameters: each one's value, its gradient, and whether those are of its log."""
        raise NotImplementedError

    def _natural_table(self) -> pd.DataFrame:
        strata, level = self._estimates.coder.strata_keys, self._model.conf_level
        tables = [own.derived(self._natural(own), level) for own in self._estimates.of_strata()]
        return (
            pd.concat(tables, keys=strata.index(), names=[*strata.columns, None])
            if strata.columns
            else tables[0]
        )

    def _distribution(self) -> str:
        return str(self._model.dist)

    def _printout(self) -> Printout:
        facts = self._likelihood_facts(Distribution=self._distribution())
        has_terms = bool(self._estimates.slopes)
        tables = [self.summary(), self._natural_table(), *([self._tests()] if has_terms else [])]
        notes = self._notes()
        return Printout(
            self._whole.wording.title, facts, [table for table in tables if len(table)], notes
        )


class ConstantEffectsFit(ParametricFit):
    """Without tt(), a row has one linear predictor."""

    def predict(self, newdata: Data = None) -> pd.Series:
        """The linear predictor: x'b over the coefficients in `coef`, plus any offset.

        Returns
        -------
        Series
            On the index of `newdata`, or else of the fitted data.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.AFT("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> fit.predict({"trt": [0, 1]}).round(2).tolist()
        [2.25, 3.52]
        """
        own, fitted = self._estimates, self._fitted
        weights = [*fitted.values[1 : own.size + 1], *[1.0] * (len(own.centres) - own.size)]
        constant = self.coef.iloc[0] if 0 in fitted.places else 0.0
        if newdata is not None:
            new = own.coder.read(newdata, needs_strata=False, copied=False)
            return new.placement.series(
                constant + _core.combine(new.columns, weights, new.size), "linear"
            )
        rows = self._whole.rows("A prediction without `newdata`")
        sample = rows.cohort.risk_sets()
        linear = _core.combine(rows.held.centred_columns(), weights, len(sample))
        return sample.placement.series(linear + constant + np.dot(weights, own.centres), "linear")

    def concordance(self, newdata: Data = None) -> Estimate:
        """Harrell's C: how often the row that fails has a higher risk than one that outlasts it.

        Parameters
        ----------
        newdata : table
            Other rows, with their outcomes.

        Returns
        -------
        Estimate
            Its error takes the coefficients as fixed.

        References
        ----------
        Harrell, Califf, Pryor, Lee and Rosati (1982), JAMA 247, 2543-2546.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.AFT("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> round(fit.concordance().estimate, 2)
        0.6
        """
        if self._request.formula.kind != "Surv":
            raise ValueError(
                "Concordance needs the order of the events, and so Surv(). Compare fits by `aic`."
            )
        scores = self.predict(newdata) * (-1 if isinstance(self, AFTFit) else 1)
        if newdata is not None:
            return concordance.of_new_rows(self._model, newdata, scores)
        sample = self._cohort.risk_sets()
        own = scores.to_numpy()[sample.placement.positions()]
        return concordance.of_scores(sample, [(own, None)], self._model.conf_level)


class AFTFit(ConstantEffectsFit):
    """`coef` begins with `Intercept`, and holds log ratios of times.

    Examples
    --------
    >>> import riskset as rs
    >>> fit = rs.AFT("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
    >>> fit.survival({"trt": [0, 1]}).median().estimate.round(1).tolist()
    [7.2, 25.7]
    """

    @property
    def scale(self) -> Any:
        """The multiple of W, or with `strata()` a Series of them.

        It is 1 for the exponential, and the inverse of a Weibull's shape.
        """
        own, strata = self._estimates, self._estimates.coder.strata_keys
        scales = np.exp(
            self._fitted.values[own.by_stratum[:, own.size + 1 : own.size + 2]].sum(axis=1)
        )
        return (
            pd.Series(scales, strata.index(), name="scale") if strata.columns else float(scales[0])
        )

    @property
    def parameters(self) -> pd.DataFrame:
        """The `scale`, and the `shape` of a gamma or generalised gamma, with errors and limits."""
        return self._natural_table()

    def _natural(self, fitted: Coefficients) -> dict[str, tuple[float, Floats, bool]]:
        units = np.eye(len(fitted.values))[self._estimates.size + 1 :]
        found = {
            name: (unit @ fitted.values, unit, name == "scale")
            for name, unit in zip(("scale", "shape"), units, strict=False)
        }
        if self._model.dist == "gamma":
            found["shape"] = -2 * found["scale"][0], -2 * units[0], True
        return found


class ParametricPHFit(ConstantEffectsFit):
    """`coef` holds log hazard ratios alone, and `baseline_parameters` has the rest.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.ParametricPH("Surv(weeks, relapse) ~ trt", "piecewise", cuts=[10])
    >>> model.fit(rs.datasets.load("leukemia")).baseline_parameters.index.tolist()
    ['rate(0, 10]', 'rate(10, inf]']
    """

    @property
    def baseline_parameters(self) -> pd.DataFrame:
        """With all covariates zero, the `rate` and any `shape`, or a rate for each band.

        The Weibull hazard is rate * shape * t^(shape - 1), and Gompertz's rate * exp(shape * t). A
        spline has Royston and Parmar's `gamma0`, `gamma1` and so on.
        """
        return self._natural_table()

    def _natural(self, fitted: Coefficients) -> dict[str, tuple[float, Floats, bool]]:
        values, gradients = fitted.uncentred(), cast(Floats, fitted.uncentring)
        if self._estimates.distribution == "piecewise":
            bands = band_names(self._model.cuts) if self._model.cuts else [""]
            places = enumerate(bands, self._estimates.size + 1)
            return {f"rate{band}": (values[j], gradients[j], True) for j, band in places}
        unit, own, by_own = self._estimates.constants[0], values[-1], gradients[-1]
        if self._model.dist == "weibull":
            shift = np.exp(own) * np.log(unit)
            return {
                "rate": (values[0] - shift, gradients[0] - shift * by_own, True),
                "shape": (own, by_own, True),
            }
        return {
            "rate": (values[0] - own - np.log(unit), gradients[0] - by_own, True),
            "shape": (own / unit, by_own / unit, False),
        }


class VaryingSplineFit(ParametricFit):
    """With tt(), a row has a curve but no one risk."""

    baseline_parameters = ParametricPHFit.baseline_parameters

    def _instead_of(self, name: str) -> str | None:
        if name not in ("predict", "concordance"):
            return None
        return (
            f"{name}() is not defined with tt(), as a row's risk then changes with time. Use "
            "survival() and evaluate()."
        )

    @property
    def knots(self) -> list[float]:
        """The times at the spline's knots, with the outer two."""
        return list(self._estimates.constants)

    def _natural(self, fitted: Coefficients) -> dict[str, tuple[float, Floats, bool]]:
        own = [0, *range(self._estimates.size + 1, len(fitted.values))]
        linear = to_truncated_powers(self.knots)
        values = fitted.uncentred()[own]
        gradients = cast(Floats, fitted.uncentring)[own]
        return {f"gamma{k}": (row @ values, row @ gradients, False) for k, row in enumerate(linear)}

    def _distribution(self) -> str:
        return "spline, with knots at " + ", ".join(f"{own:.4g}" for own in self.knots)


ParametricPHFit.register(VaryingSplineFit)


class SplineFit(VaryingSplineFit, ParametricPHFit):
    """Without tt(), the hazards are proportional."""
