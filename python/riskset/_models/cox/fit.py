"""A fitted Cox model."""

from collections.abc import Hashable
from functools import partial
from typing import Any, cast

import pandas as pd

from ..._backends.choice import backend_for
from ..._errors import check_choice
from ..._inference.linear import predictor_of_new_rows
from ..._inference.residuals import BY_COEFFICIENT, BY_EVENT, BY_ROW
from ..._report.printout import Printout
from ..._results import Estimate
from ..._types import By, Data
from ..curves.curves import Curves
from ..regression import rowwise
from ..regression.fit import BY_UNIT, RegressionFit
from ..regression.rowwise import FittedRows
from ..reports.lines import Equation
from . import adjusted, concordance, cumulative, diagnostics
from .fitted import FittedCox
from .prediction import Predictor

VARIES_WITH_TIME = (
    "is not defined with tt(), as a row's risk then changes with time. Split the rows in time, and "
    "put the changing covariate in a column of its own."
)


class BaseCoxFit(RegressionFit):
    """What every fit by the partial likelihood answers, with tt() too."""

    def __init__(self, model: Any, cox: FittedCox) -> None:
        super().__init__(model, cox)
        self._cox = cox

    def _instead_of(self, name: str) -> str | None:
        return f"{name}() {VARIES_WITH_TIME}" if hasattr(CoxFit, name) else None

    def _equations(self) -> list[Equation]:
        return [self._cox.equation()]

    def _notes_on_units(self) -> list[str]:
        return super()._notes_on_units() + [BY_UNIT.format("marks")] * (
            self._request.marks is not None
        )

    def _fitted_rows(self) -> FittedRows:
        rows, coef = self._cox.in_memory("This plot"), self._fitted.values
        values = (
            rows.covariate,
            partial(rows.linear_predictor, coef),
            partial(adjusted.group_means, self._cox),
        )
        return FittedRows(
            rows.sample,
            rows.coder,
            rows.retained,
            *values,
            False,
            self._cox.mean_meaning.titles["survival"],
        )

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals on the data's index, with NaN for rows left out.

        Parameters
        ----------
        kind : str
            "martingale", "deviance" and "cox-snell" give a Series. "score", "dfbeta" and "dfbetas"
            give a column for each coefficient. So do "schoenfeld" and "scaled-schoenfeld", for the
            event rows in time order.

        Returns
        -------
        Series or DataFrame
            A fit to a Dask DataFrame gives Dask collections.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.residuals("schoenfeld").shape
        (165, 2)
        """
        check_choice("kind", kind, (*BY_ROW, *BY_COEFFICIENT, *BY_EVENT))
        return cast(pd.Series, self._cox.rows("A residual").residuals(self._fitted, kind))

    def ph_test(self, transform: Any = "km") -> pd.DataFrame:
        """Score tests of proportional hazards, for each term and `global`. They are robust where the fit is.

        Parameters
        ----------
        transform : {"km", "rank", "log", "identity"} or function
            The function of time with which an effect may change.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `p_value`.

        References
        ----------
        Grambsch and Therneau (1994), Biometrika 81, 515-526.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.ph_test().p_value.round(2).to_dict()
        {'age': 0.65, 'sex': 0.11, 'global': 0.25}
        """
        return diagnostics.ph_test(self._cox, transform)

    plot_residuals = rowwise.plot_residuals

    def plot_schoenfeld(self, ax: Any = None, *, terms: Any = None) -> Any:
        """Scaled Schoenfeld residuals against time, a panel for each coefficient or those in `terms`.

        The smooth estimates the coefficient as it changes with time, and a dashed line is the fitted one.

        Returns
        -------
        Axes or array of Axes
            An array where there are panels.

        References
        ----------
        Grambsch and Therneau (1994), Biometrika 81, 515-526.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> [ax.get_title() for ax in fit.plot_schoenfeld()]
        ['age', 'sex']
        """
        return self.plot_residuals("scaled-schoenfeld", "time", ax, terms=terms)

    def _printout(self) -> Printout:
        wording, has_terms = self._cox.wording, len(self._fitted) > 0
        penalty = {"Penalty": "Firth"} if self._model.firth else {}
        facts = self._likelihood_facts(Ties=self._cox.estimates.ties, **penalty)
        tables = [self.summary(), self._tests()] if has_terms else []
        notes = [*filter(None, [wording.note]), *self._notes()]
        if self._cox.estimates.is_shared:
            pooled = (
                " The log-likelihood is that of all that share its baseline."
                * self._cox.estimates.is_pooled
            )
            notes.insert(
                0, f"It shares parameters with other transitions, so only wald applies.{pooled}"
            )
        elif self._fitted.is_robust and has_terms:
            notes.insert(0, "lr and score assume independent rows; wald and robust_score do not.")
        return Printout(wording.title, facts, tables, notes)


class CoxFit(BaseCoxFit):
    """What `CoxPH.fit` returns, as do the models built on it.

    Examples
    --------
    >>> import riskset as rs
    >>> leukemia = rs.datasets.load("leukemia")
    >>> fit = rs.CoxPH("Surv(weeks, relapse) ~ trt", ties="breslow").fit(leukemia)
    >>> fit.tests().round(4)
           statistic  df  p_value
    lr       15.2109   1   0.0001
    wald     13.5783   1   0.0002
    score    15.9305   1   0.0001
    """

    @classmethod
    def __subclasshook__(cls, other: type) -> Any:
        return True if cls is CoxFit and BaseCoxFit in other.__mro__ else NotImplemented

    def predict(self: BaseCoxFit, newdata: Data = None, kind: str = "linear") -> pd.Series:
        """The linear predictor x'b plus any offset, not centred.

        A row with a missing value, or one that was left out of the fit, gets NaN.

        Parameters
        ----------
        kind : {"linear", "risk"}
            The linear predictor, or its exponential.

        Returns
        -------
        Series
            On the index of `newdata`, or else of the fitted data. A Dask DataFrame gives a Dask
            Series.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.predict({"age": [60], "sex": [2]}, "risk").round(2).tolist()
        [1.0]
        """
        check_choice("kind", kind, ("linear", "risk"))
        cox, coef = self._cox, self._fitted.values
        if newdata is None:
            return cast(pd.Series, cox.rows("A prediction without `newdata`").predictor(coef, kind))
        of_rows = partial(predictor_of_new_rows, cox.coder, coef, kind)
        return cast(pd.Series, backend_for(newdata).by_rows(newdata, of_rows))

    def baseline(
        self: BaseCoxFit,
        method: str | None = None,
        *,
        start_time: float | None = None,
        conf_type: str = "log-log",
    ) -> Curves:
        """Survival with every covariate and any offset at zero.

        The default method for marginal ties is "kalbfleisch-prentice", and for discrete ones their own
        "logistic" hazard.

        Returns
        -------
        Curves
            A curve for each stratum.

        References
        ----------
        Breslow (1974), Biometrics 30, 89-99.

        Kalbfleisch and Prentice (2002), The Statistical Analysis of Failure Time Data, Wiley.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.baseline().at(365).estimate.round(2).tolist()
        [0.54]
        """
        source = Predictor(self._cox, method, start_time, conf_type).at_zero()
        return Curves(source, "survival", meaning=self._cox.meaning)

    def survival(
        self: BaseCoxFit,
        newdata: Data,
        method: str | None = None,
        id: Hashable = None,
        start_time: float | str | None = None,
        conf_type: str = "log-log",
    ) -> Curves:
        """Predicted survival, computed only where it is asked for.

        Parameters
        ----------
        id : column
            Makes each subject's (start, stop] rows of `newdata` one path of covariates, with one
            curve.
        start_time : float or column
            Conditions on being event-free just before this time, or each row on its own.

        Returns
        -------
        Curves
            A curve for each `row` of `newdata`, or for each `id`.

        References
        ----------
        Breslow (1974), Biometrics 30, 89-99.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.survival({"age": [60], "sex": [2]}).median().estimate.tolist()
        [428.0]
        """
        source = Predictor(self._cox, method, start_time, conf_type).of(newdata, id)
        return Curves(source, "survival", meaning=self._cox.meaning).survival()

    def adjusted_survival(
        self: BaseCoxFit,
        by: By = None,
        method: str | None = None,
        *,
        start_time: float | None = None,
        conf_type: str = "log-log",
    ) -> Curves:
        """The mean of the fitted subjects' curves, had they all the same value of `by`.

        The errors hold the subjects' covariates fixed, as SAS's do; `standardize` has those for a population.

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
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.adjusted_survival("sex").at(365).estimate.round(2).tolist()
        [0.34, 0.52]
        """
        self._cox.in_memory("Adjusted survival")
        predictor = Predictor(self._cox, method, start_time, conf_type, marginal=True)
        meaning = self._cox.mean_meaning._replace(note=adjusted.NOTE)
        return Curves(adjusted.curves(predictor, by), "survival", meaning=meaning).survival()

    def standardize(
        self: BaseCoxFit, by: By = None, method: str | None = None, *, conf_type: str = "log-log"
    ) -> Curves:
        """The g-formula: the mean of the fitted subjects' survival, had they all the same value of `by`.

        A subject's other covariates are those of their first row. The errors allow for the baseline, the
        coefficients and the sampling of the subjects, and are robust whatever the fit's are.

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
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.standardize("sex").compare(365)[["sex", "estimate", "std_error"]].round(3)
           sex  estimate  std_error
        0    2     0.183      0.056
        """
        source = adjusted.standardized(self._cox, by, method, conf_type)
        return Curves(source, "survival", meaning=self._cox.mean_meaning)

    def goodness_of_fit(self: BaseCoxFit, groups: int = 10) -> diagnostics.GoodnessOfFit:
        """May and Hosmer's test, which compares observed and expected events by group of risk.

        Parameters
        ----------
        groups : int
            How many groups of risk to make.

        Returns
        -------
        GoodnessOfFit
            The test, with its `table()`.

        References
        ----------
        May and Hosmer (1998), Lifetime Data Analysis 4, 109-120.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.goodness_of_fit(4).df
        3
        """
        facts = self._facts("model-based") | {"Ties": self._cox.estimates.ties}
        return diagnostics.goodness_of_fit(self._cox, groups, facts)

    def cumulative_residuals(
        self: BaseCoxFit, against: Any, seed: int = 0, *, draws: int = 2000
    ) -> cumulative.CumulativeResiduals:
        """Lin, Wei and Ying's check of a covariate's form, or of proportional hazards.

        It is robust where the fit is.

        Parameters
        ----------
        against : str or array
            A term or a column to check its form, "linear" to check the exponential link, or a value
            for each row. "time" checks that each effect is constant.

        Returns
        -------
        CumulativeResiduals
            With `p_value`, `table()` and `plot()`.

        References
        ----------
        Lin, Wei and Ying (1993), Biometrika 80, 557-572.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.cumulative_residuals("age").p_value > 0.05
        True
        """
        cox = self._cox
        cox.in_memory(cumulative.WHAT)
        if isinstance(against, str) and against == "time":
            found = cumulative.by_time(cox)
        else:
            found = cumulative.by_value(
                cox, *rowwise.fitted_values(self._fitted_rows(), against, "against")
            )
        return cumulative.CumulativeResiduals(found, seed, draws, self._facts("model-based"))

    def concordance(self: BaseCoxFit, newdata: Data = None) -> Estimate:
        """Harrell's C: how often the row that fails has a higher risk than one that outlasts it.

        Parameters
        ----------
        newdata : table
            Other rows, with their outcomes. Any `weights`, `freq` and `cluster` count if they are there.

        Returns
        -------
        Estimate
            With the infinitesimal jackknife's error.

        References
        ----------
        Harrell, Califf, Pryor, Lee and Rosati (1982), JAMA 247, 2543-2546.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> round(fit.concordance().estimate, 3)
        0.603
        """
        if newdata is not None:
            return concordance.of_new_rows(self._model, newdata, CoxFit.predict(self, newdata))
        rows = self._cox.in_memory("Concordance without `newdata`")
        options = self._fitted.values, self._model.conf_level
        return concordance.of_columns(rows.sample, rows.for_prediction(), *options)

    plot_observed_expected = rowwise.plot_observed_expected


class VaryingCoxFit(BaseCoxFit):
    """With tt(), a row has a curve but no one risk."""

    baseline = CoxFit.baseline
    survival = CoxFit.survival
