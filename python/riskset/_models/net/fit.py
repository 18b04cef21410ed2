"""A fitted path of penalised Cox models."""

import math
from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ..._backends.aggregated import AggregatedCohort
from ..._backends.choice import backend_for
from ..._data.limits import check_memory
from ..._errors import NoSuchResult, check_choice, is_number
from ..._inference.linear import labelled_predictor, predictor_of_new_rows
from ..._report.labels import Labels
from ..._report.printout import Printout
from ..._results import Estimate
from ..._types import Data
from ..cox import concordance
from ..cox.fit import CoxFit
from ..cox.prediction import CoxCurves, Predictor
from ..curves.curves import Curves
from ..reports.lines import Equation, Scale, bare_lines, conditions
from ..reports.report import Effects, Report
from ..result import Fit
from .fitted import NO_ERRORS, WORDING, CurvesWithoutErrors, FittedNet, NetEstimates
from .folds import CrossValidation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CoxNetFit(Fit):
    """A path of coefficients, and the model at one penalty on it.

    It has no standard errors or p-values, and those of its curves are NaN.

    Examples
    --------
    >>> import riskset as rs
    >>> fit = rs.CoxNet("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
    >>> fit.path.shape, fit.alpha <= fit.alpha_1se
    ((100, 2), True)
    """

    def __init__(self, model: Any, net: FittedNet) -> None:
        super().__init__(model, net.cohort)
        self._net, self._estimates, self._chosen = net, net.estimates, net.estimates.chosen

    def _instead_of(self, name: str) -> str | None:
        return NO_ERRORS if hasattr(CoxFit, name) else None

    def _without_rows(self) -> tuple[AggregatedCohort, NetEstimates]:
        return self._net.without_rows()

    def _validation(self) -> CrossValidation:
        if self._estimates.validation is None:
            raise NoSuchResult("This needs a cross-validation. Fit the model with cv=5.")
        return self._estimates.validation

    def _alphas(self) -> pd.Index:
        return pd.Index([own.alpha for own in self._estimates.path], name="alpha")

    @property
    def alpha(self) -> float:
        """The penalty of `coef`: the best by cross-validation, or without that the last."""
        return self._chosen.alpha

    @property
    def alpha_1se(self) -> float:
        """The largest penalty whose deviance is within a standard error of the least."""
        return self._estimates.path[self._validation().within_one_error()].alpha

    @property
    def coef(self) -> pd.Series:
        """The coefficients at `alpha`, on the data's scale."""
        values = np.zeros(len(self._estimates.names))
        values[self._chosen.columns] = self._chosen.values
        return pd.Series(values, pd.Index(self._estimates.names, dtype=str), name="coef")

    @property
    def path(self) -> pd.DataFrame:
        """The coefficients, with a row for each penalty."""
        path, names = self._estimates.path, self._estimates.names
        check_memory(8.0 * len(path) * len(names), "The path", "Use at_alpha(a).coef instead.")
        values = np.zeros((len(path), len(names)))
        for row, own in zip(values, path, strict=True):
            row[own.columns] = own.values
        return pd.DataFrame(values, self._alphas(), pd.Index(names, dtype=str), copy=False)

    @property
    def loglik(self) -> float:
        """The partial log-likelihood at `coef`, without the penalty."""
        return self._chosen.loglik

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold at every penalty, in every fold too."""
        return not self._estimates.failed

    def at_alpha(self, alpha: float) -> "CoxNetFit":
        """The same fit at another penalty. One that is not on the path is solved for, not interpolated.

        Parameters
        ----------
        alpha : float
            The penalty, such as `fit.alpha_1se`.

        Returns
        -------
        CoxNetFit
            Its `coef`, `predict` and `survival` are at that penalty.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxNet("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.at_alpha(0.1).coef.round(2).to_dict()
        {'age': 0.0, 'sex': -0.23}
        """
        if not (is_number(alpha) and (alpha > 0 or alpha == self._estimates.path[-1].alpha)):
            raise ValueError(
                f"alpha must be a positive number, such as fit.alpha_1se, not {alpha!r}."
            )
        return CoxNetFit(self._model, self._net.at(float(alpha)))

    def summary(self) -> pd.DataFrame:
        """A row for each coefficient that is not zero.

        Returns
        -------
        DataFrame
            `coef` and `hazard_ratio`.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.CoxNet("Surv(time, status == 2) ~ age + sex", alphas=0.15, cv=None)
        >>> model.fit(rs.datasets.load("lung")).summary().index.tolist()
        ['sex']
        """
        coef = self.coef.iloc[self._chosen.columns]
        with np.errstate(over="ignore"):
            return pd.DataFrame({"coef": coef, "hazard_ratio": np.exp(coef)})

    def cv_table(self) -> pd.DataFrame:
        """The cross-validated deviance: minus twice the held-out log-likelihood, for each event.

        Returns
        -------
        DataFrame
            `alpha`, `deviance`, its `std_error` over the folds, and the `nonzero` coefficients.

        References
        ----------
        Verweij and van Houwelingen (1993), Statistics in Medicine 12, 2305-2314.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxNet("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.cv_table().nonzero.unique().tolist()
        [0, 1, 2]
        """
        own, counts = self._validation(), [len(own.columns) for own in self._estimates.path]
        columns = {"deviance": own.deviance, "std_error": own.std_error, "nonzero": counts}
        return pd.DataFrame({"alpha": self._alphas(), **columns})

    def predict(self, newdata: Data = None, kind: str = "linear") -> pd.Series:
        """The linear predictor x'b plus any offset, not centred.

        New rows need only the columns whose coefficients are not zero.

        Parameters
        ----------
        kind : {"linear", "risk"}
            The linear predictor, or its exponential.

        Returns
        -------
        Series
            On the index of `newdata`, or else of the fitted data.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.CoxNet("Surv(time, status == 2) ~ age + sex", alphas=0.15, cv=None)
        >>> model.fit(rs.datasets.load("lung")).predict({"sex": [1]}).round(2).tolist()
        [-0.09]
        """
        check_choice("kind", kind, ("linear", "risk"))
        if newdata is None:
            rows = self._net.in_memory("A prediction without `newdata`")
            placement = rows.cohort.risk_sets().placement
            return labelled_predictor(kind, rows.linear_predictor(self._chosen), placement)
        of_rows = partial(predictor_of_new_rows, self._net.coder, np.empty(0), kind)
        return cast(pd.Series, backend_for(newdata).by_rows(newdata, of_rows))

    def _curves(self, source: CoxCurves) -> Curves:
        return Curves(CurvesWithoutErrors.of(source), "survival", meaning=self._net.cox.meaning)

    def baseline(self, method: str | None = None, *, start_time: float | None = None) -> Curves:
        """Survival with every covariate and any offset at zero.

        Returns
        -------
        Curves
            A curve for each stratum.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.CoxNet("Surv(time, status == 2) ~ age + sex", alphas=1, cv=None)
        >>> model.fit(rs.datasets.load("lung")).baseline().at(365).estimate.round(2).tolist()
        [0.41]
        """
        return self._curves(Predictor(self._net.cox, method, start_time, "log-log").at_zero())

    def survival(
        self,
        newdata: Data,
        method: str | None = None,
        id: Hashable = None,
        start_time: float | str | None = None,
    ) -> Curves:
        """Predicted survival, as for a `CoxFit` but without errors or limits.

        Parameters
        ----------
        id : column
            Makes each subject's (start, stop] rows of `newdata` one path of covariates.
        start_time : float or column
            Conditions on being event-free just before this time, or each row on its own.

        Returns
        -------
        Curves
            A curve for each `row` of `newdata`, or for each `id`.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.CoxNet("Surv(time, status == 2) ~ age + sex", alphas=1, cv=None)
        >>> model.fit(rs.datasets.load("lung")).survival({"sex": [2]}).median().estimate.tolist()
        [310.0]
        """
        predictor = Predictor(self._net.cox, method, start_time, "log-log")
        return self._curves(predictor.of(newdata, id)).survival()

    def concordance(self, newdata: Data = None) -> Estimate:
        """Harrell's C. On the fitted rows it flatters the model, so give others.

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
        >>> lung = rs.datasets.load("lung")
        >>> fit = rs.CoxNet("Surv(time, status == 2) ~ age + sex", cv=None).fit(lung[::2])
        >>> fit.concordance(lung[1::2]).estimate > 0.5
        True
        """
        if newdata is not None:
            return concordance.of_new_rows(self._model, newdata, self.predict(newdata))
        rows = self._net.in_memory("Concordance without `newdata`")
        linear = [(rows.linear_predictor(self._chosen), None)]
        return concordance.of_scores(rows.cohort.risk_sets(), linear, self._model.conf_level)

    def report(self, labels: Labels | None = None, digits: int = 2) -> Report:
        """A table for a paper, of the hazard ratios that are not 1. They are shrunk, and have no limits.

        Returns
        -------
        Report
            As for a `CoxFit`.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.CoxNet("Surv(time, status == 2) ~ age + sex", alphas=0.15, cv=None)
        >>> model.fit(rs.datasets.load("lung")).report({"sex": "Sex"}).table().variable.tolist()
        ['Sex']
        """
        coder, chosen = self._estimates.coder, self._chosen
        values = dict(zip(self._net.places(chosen.columns), chosen.values.tolist(), strict=True))
        equation = Equation(
            coder, range(len(coder.design.names)), self._cohort, self._no_covariates
        )
        notes = [
            f"Penalised, with alpha {chosen.alpha:.3g}. Ratios of 1 are not shown.",
            *self._cohort_notes(),
        ]
        scale, crossed = Scale(WORDING.ratio, True, math.nan), conditions(self._net.coder.design)
        effects = Effects(bare_lines(equation, values), scale, self._counted(), notes, crossed)
        return Report({None: effects}, labels, digits)

    @staticmethod
    def _no_covariates(what: str) -> Any:
        raise NoSuchResult(NO_ERRORS)

    def plot_path(self, ax: Any = None) -> "Axes":
        """Each coefficient against the penalty. The first few to enter are named, and a line marks `alpha`.

        Returns
        -------
        Axes
            The one that was drawn on.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxNet("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> [text.get_text() for text in fit.plot_path().get_legend().get_texts()]
        ['sex', 'age']
        """
        from ..._plots import prediction

        return prediction.plot_path(self.path, self.alpha, ax)

    def plot_cv(self, ax: Any = None) -> "Axes":
        """The `cv_table`, with a standard error to each side. Lines mark the best penalty and `alpha_1se`.

        Returns
        -------
        Axes
            The one that was drawn on.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxNet("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.plot_cv().get_xscale()
        'log'
        """
        from ..._plots import prediction

        best = self._estimates.path[self._validation().best()].alpha
        return prediction.plot_cv(self.cv_table(), best, self.alpha_1se, ax)

    def _printout(self) -> Printout:
        model, own, summary = self._model, self._estimates, self.summary()
        kind = {0: "ridge", 1: "lasso"}.get(
            model.l1_ratio, f"elastic net, l1_ratio {model.l1_ratio:g}"
        )
        facts = self._facts("") | {"Ties": model.ties, "Penalty": f"{kind}, alpha {self.alpha:.4g}"}
        del facts["Variance"]
        facts["Nonzero"] = f"{len(summary):,} of {len(own.names):,} coefficients"
        notes = [message for message, _ in own.cautions()]
        if own.validation:
            best = own.path[own.validation.best()].alpha
            facts["Validation"] = (
                f"{own.validation.folds} folds, best alpha {best:.4g}, alpha_1se {self.alpha_1se:.4g}"
            )
            if len(own.path) > 1 and best == own.path[-1].alpha:
                notes.append(
                    "The best penalty is the last on the path, so a smaller one may be better."
                )
        return Printout(WORDING.title, facts, [summary] * (len(summary) > 0), notes)
