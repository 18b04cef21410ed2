"""What every regression shares, with a likelihood or without: coefficients and Wald inference."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..._backends.interface import Cohort
from ..._errors import ConvergenceWarning
from ..._inference.hypotheses import quadratic_test
from ..._inference.wald import Coefficients, ratio_columns
from ..._report.labels import Labels, checked_labels
from ..._results import TestResult
from ..._types import Floats
from ..reports.effects import Effect
from ..reports.lines import Equation, Scale, conditions, identified, lines_of
from ..reports.report import Effects, Report
from ..result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Wording(NamedTuple):
    title: str
    # The ratio's column, and its name in a plot. Without one, the coefficients are differences.
    column: str = "hazard_ratio"
    ratio: str = "Hazard ratio"
    # For a coefficient that runs to infinity.
    remedy: str = "Use firth=True, or merge levels."
    note: str = ""
    # The key of its curves' meaning.
    curves: str = "survival"


class Tabulated(NamedTuple):
    """What tables need of a fit."""

    equations: list[Equation]
    fitted: Coefficients
    scale: Scale
    counted: str
    notes: list[str]

    def effects(self, terms: Sequence[tuple[str, ...]] | None = None) -> Effects:
        fitted = identified(self.equations, self.fitted)
        lines = [
            line for own in self.equations for line in lines_of(own, fitted, self.scale, terms)
        ]
        crossed = [found for own in self.equations for found in conditions(own.coder.design)]
        return Effects(lines, self.scale, self.counted, self.notes, crossed * (terms is None))


class CoefficientsFit(Fit):
    """It has coefficients and their covariance."""

    def __init__(self, model: Any, cohort: Cohort, fitted: Coefficients, wording: Wording) -> None:
        super().__init__(model, cohort)
        self._fitted, self._wording = fitted, wording

    @cached_property
    def _index(self) -> pd.Index:
        index: pd.Index = pd.Index([self._fitted.names[j] for j in self._fitted.places], dtype=str)
        return index

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(self._fitted.masked(values), self._index.copy(), name=name, copy=False)

    def _matrix(self, cov: Floats) -> pd.DataFrame:
        fitted = self._fitted
        values = fitted.masked(fitted.masked(fitted.uncentred_cov(cov)).T)
        return pd.DataFrame(values, self._index.copy(), self._index.copy())

    @property
    def coef(self) -> pd.Series:
        """The coefficients. NaN for a redundant column."""
        return self._series(self._fitted.uncentred(), "coef")

    @property
    def se(self) -> pd.Series:
        """Standard errors, robust where the fit is."""
        return self._series(self._fitted.errors(self._fitted.cov), "std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients, robust where the fit is."""
        return self._matrix(self._fitted.cov)

    def _ratio_table(
        self, index: pd.Index, coef: Floats, std_error: Floats, limits: Floats | None = None
    ) -> pd.DataFrame:
        columns = ratio_columns(
            self._wording.column, coef, std_error, self._model.conf_level, limits
        )
        return pd.DataFrame(columns, index)

    def wald_test(self, hypothesis: str | Sequence[str]) -> TestResult:
        """The joint Wald test of some equations.

        Parameters
        ----------
        hypothesis : str or list of str
            Linear equations in the coefficients, such as "a = 0, b = 2 * c".

        Returns
        -------
        TestResult
            It is robust where the fit is.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> round(fit.wald_test("age = 0, sex = 0").statistic, 2)
        13.47
        """
        return quadratic_test(*self._fitted.combinations(hypothesis, equations=True)[1:])

    def contrast(self, combination: str | Sequence[str]) -> pd.DataFrame:
        """Linear combinations of the coefficients, with their limits.

        Parameters
        ----------
        combination : str or list of str
            Sums of coefficients, such as "a - b" or "10 * age".

        Returns
        -------
        DataFrame
            The columns of `summary()`, with a row for each combination.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.contrast("10 * age").hazard_ratio.round(2).tolist()
        [1.19]
        """
        labels, estimate, cov = self._fitted.combinations(combination, equations=False)
        return self._ratio_table(pd.Index(labels), estimate, np.sqrt(np.abs(cov.diagonal())))


class WaldFit(CoefficientsFit):
    """Its coefficients are the whole of a linear predictor, and were found by iteration."""

    def _cautions(self) -> list[tuple[str, type[Warning]]]:
        return self._fitted.cautions(self._model.max_iter, self._wording.remedy)

    @property
    def converged(self) -> bool:
        """Whether the coefficients are at a finite maximum."""
        return self._fitted.converged

    @property
    def iterations(self) -> int:
        """The Newton steps taken."""
        return self._fitted.iterations

    def _equations(self) -> list[Equation]:
        raise NotImplementedError

    def _scale(self) -> Scale:
        return Scale(self._wording.ratio, True, self._model.conf_level)

    def _footnotes(self) -> list[str]:
        notes = self._cohort_notes()
        if not self._fitted.infinite and any(
            own is ConvergenceWarning for _, own in self._cautions()
        ):
            notes.append("The fit did not converge.")
        if not self._fitted.is_estimable[self._fitted.places].all():
            notes.append(
                "A redundant coefficient is held at zero, which can change what the others compare."
            )
        return notes

    def _tabulated(self) -> Tabulated:
        return Tabulated(
            self._equations(), self._fitted, self._scale(), self._counted(), self._footnotes()
        )

    def report(self, labels: Labels | None = None, digits: int = 2) -> Report:
        """A table for a paper: each variable and level, with its counts, effect, limits and p-value.

        A reference level has its row, and a spline is one row with its joint Wald test. Counts
        allow for `freq` but not for weights, and a subject counts in each level that they are ever in.

        Returns
        -------
        Report
            Its `table()` has `variable`, `level`, `reference`, `subjects`, `events`, `estimate`,
            `lower`, `upper` and `p_value`.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ C(sex)").fit(rs.datasets.load("lung"))
        >>> fit.report({"sex": "Sex"}).table().iloc[:, :6].round(2)
          variable level  reference  subjects  events  estimate
        0      Sex     1       True       138     112      1.00
        1      Sex     2      False        90      53      0.59
        """
        return Report({None: self._tabulated().effects()}, labels, digits)

    def effect(
        self,
        x: Hashable,
        reference: Any,
        at: Any = None,
        *,
        given: Mapping[Hashable, Any] | None = None,
    ) -> pd.DataFrame:
        """The ratio at each value of a covariate against a reference value, through every term that holds it.

        Parameters
        ----------
        reference : value
            The value of `x` that the others are compared with.

        Returns
        -------
        DataFrame
            `x` under its own name, `estimate`, `std_error`, `lower` and `upper`, `z` and `p_value`.
            Before those come any transition or outcome, and the columns that `x` interacts with.

        References
        ----------
        Harrell (2015), Regression Modeling Strategies, 2nd edition, Springer.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ rcs(age, 3)").fit(rs.datasets.load("lung"))
        >>> fit.effect("age", reference=60, at=[50, 60, 75]).estimate.round(2).tolist()
        [0.9, 1.0, 1.48]
        """
        return Effect.of(self._equations(), self._fitted, self._scale(), x).table(
            reference, at, given
        )

    def plot_effect(
        self,
        x: Hashable,
        reference: Any,
        at: Any = None,
        ax: Any = None,
        *,
        given: Mapping[Hashable, Any] | None = None,
        labels: Labels | None = None,
    ) -> "Axes":
        """Draws the `effect` with its limits, over a rug of the fitted values if the fit has its rows.

        Parameters
        ----------
        reference : value
            The value of `x` that the others are compared with.

        Returns
        -------
        Axes
            The one that was drawn on.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ rcs(age, 3)").fit(rs.datasets.load("lung"))
        >>> fit.plot_effect("age", reference=60).get_ylabel()
        'Hazard ratio (95% CI)'
        """
        effect = Effect.of(self._equations(), self._fitted, self._scale(), x)
        return effect.plot(reference, at, given, checked_labels(labels), ax)
