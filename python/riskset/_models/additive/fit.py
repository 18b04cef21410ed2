"""A fitted additive hazards model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..._backends.aggregated import AggregatedCohort
from ..._backends.interface import Cohort
from ..._data.newdata import Coder
from ..._data.sample import Clusters
from ..._errors import join, needs_rows, show
from ..._inference.bands import largest_errors, supremum_tests
from ..._inference.influence import Linearised, Points
from ..._inference.operators import Linear, chosen, diagonal, ranges
from ..._inference.source import SPANNING, Band, Stored
from ..._inference.wald import Coefficients
from ..._report.labels import Labels
from ..._report.printout import Printout
from ..._results import TestResult, normal_limits, table_of_tests
from ..._types import Flags, Floats
from ..curves.curves import AreaCurves
from ..regression.wald import CoefficientsFit, Tabulated, Wording
from ..reports.lines import Equation, Scale
from ..reports.report import Report
from ..result import Fit
from .increments import Increments, Terms


@dataclass(frozen=True, eq=False)
class CumulativeCoefficients(Stored):
    tests: Mapping[str, TestResult]
    # The last time at which they can be estimated.
    until: float
    constant: Coefficients | None = None
    # That of the constant effects.
    coder: Coder | None = field(default=None, kw_only=True)
    terms: Terms | None = field(default=None, kw_only=True, metadata={"saved": False})

    def is_sound(self) -> bool:
        names = self.constant and self.constant.names, self.coder and self.coder.design.names
        return super().is_sound() and names[0] == names[1]

    def saved(self) -> Stored:
        return replace(self, sample=None, terms=None)

    def influence(self, clusters: Clusters | None) -> Linearised:
        sample = self.rows(SPANNING)
        assert self.terms is not None
        own = Increments(sample, self.terms)
        noise, ends = own.noise(clusters), own.event_slots + 1
        if self.terms.widths is not None:
            noise = own.sums(np.append(0, ends[:-1]), ends) @ noise
        return Linearised(noise, self._jacobian)

    def constancy(self, seed: int, draws: int) -> pd.DataFrame:
        """Unweighted, the few who are at risk at either end of follow-up would decide it."""
        sample = self.rows("A test of constancy")
        assert self.terms is not None
        own = Increments(sample, self.terms.at_every_time(sample))
        slots = own.event_slots[own.terms.used[own.event_slots]]
        totals = own.totals(slots) @ diagonal(own.precisions().ravel())
        clock = totals(np.tile(own.clock, len(self.keys)))
        firsts = np.arange(0, totals.rows, len(slots))
        last = (firsts + len(slots) - 1).repeat(len(slots))
        shares = np.divide(clock, clock[last], out=np.ones(len(clock)), where=clock[last] > 0)
        noise = totals @ own.noise(sample.clusters if self.is_robust else None)
        errors = np.linalg.norm(noise.rows_at(firsts + len(slots) - 1), axis=0).repeat(len(slots))
        gaps = diagonal(np.ones(totals.rows)) + chosen(last, totals.rows, -shares)
        gaps = gaps.times(np.divide(1, errors, out=np.zeros(len(errors)), where=errors > 0))
        largest = largest_errors(gaps @ noise, firsts, seed, draws)
        statistic = np.maximum.reduceat(np.abs(gaps(totals(own.values()))), firsts)
        return pd.DataFrame(supremum_tests(statistic, largest), self.keys.index().rename(None))

    def _jacobian(self, points: Points) -> Linear:
        bounds, time, count = self.stored.bounds, self.stored.time, len(points.time)
        return ranges(
            np.arange(count),
            bounds[points.curve],
            points.passed(bounds, time),
            1.0,
            (count, len(time)),
        )

    def area_limits(self, estimate: Floats, std_error: Floats, span: Floats) -> dict[str, Floats]:
        return normal_limits(estimate, std_error, self.conf_level)

    def past_follow_up(self, times: Floats) -> Flags:
        return np.tile(self.snapped(times) > self.until, len(self.keys))

    def last_times(self) -> Floats:
        return np.full(len(self.keys), self.until)

    def band(self, estimate: Floats, std_error: Floats) -> Band:
        return Band(self.native, **normal_limits(estimate, std_error, self.conf_level))

    def origins(self) -> tuple[Floats, Floats]:
        zeros = 0 * self.stored.estimate[self.stored.bounds[:-1]]
        return zeros, zeros


class AalenAdditiveFit(Fit, AreaCurves):
    """`Curves` of the cumulative coefficients, by `term`. A slope is an added hazard.

    Examples
    --------
    >>> import riskset as rs
    >>> fit = rs.AalenAdditive("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
    >>> fit.term_tests().index.tolist()
    ['Intercept', 'age', 'sex']
    """

    def __init__(self, model: Any, cohort: Cohort, estimates: CumulativeCoefficients) -> None:
        Fit.__init__(self, model, cohort)
        advice = "Cumulative coefficients are no survival curves. Read them with at()."
        AreaCurves.__init__(self, estimates, "hazard", "Cumulative coefficient", advice)
        self._estimates = estimates

    def _without_rows(self) -> tuple[AggregatedCohort, Stored]:
        return AggregatedCohort.of(self._cohort, None), self._estimates.saved()

    def term_tests(self) -> pd.DataFrame:
        """For each term, the test that it never adds to the hazard: Aalen's, or for `const()` Wald's.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `p_value`.

        References
        ----------
        Aalen (1989), Statistics in Medicine 8, 907-925.
        """
        return table_of_tests(self._estimates.tests)

    def constancy_test(self, seed: int = 0, *, draws: int = 2000) -> pd.DataFrame:
        """For each curve, the test that it is a straight line, so that its effect is constant.

        Returns
        -------
        DataFrame
            The curve's greatest distance from that, with each step weighted by its precision, as
            `statistic`, and a simulated `p_value`.

        References
        ----------
        Martinussen and Scheike (2006), Dynamic Regression Models for Survival Data, Springer.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.AalenAdditive("Surv(time, status == 2) ~ sex").fit(rs.datasets.load("lung"))
        >>> bool(fit.constancy_test().p_value["sex"] > 0.05)
        True
        """
        return self._estimates.constancy(seed, draws)

    def _instead_of(self, name: str) -> str | None:
        advice = f"Only terms in const() have `{name}`. Read the curves of the others with at()."
        return advice if hasattr(SemiparametricAdditiveFit, name) else super()._instead_of(name)

    def _tables(self) -> list[pd.DataFrame]:
        last = self.at(self._estimates.until).drop(columns="time").set_index("term")
        return [last, self.term_tests()]

    def _printout(self) -> Printout:
        facts = self._facts("model-based") | {"Estimable up to": show(self._estimates.until)}
        return Printout("Aalen additive hazards regression", facts, self._tables())


def _no_covariates(what: str) -> NoReturn:
    raise needs_rows(what)


class SemiparametricAdditiveFit(AalenAdditiveFit, CoefficientsFit):
    """An `AalenAdditiveFit` that also has the effects of its `const()` terms.

    Each is the hazard that a unit of its covariate adds, in events per unit of time.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.AalenAdditive("Surv(time / 365.25, status == 2) ~ age + const(sex)")
    >>> model.fit(rs.datasets.load("lung")).coef.round(2).to_dict()
    {'const(sex)': -0.42}
    """

    def __init__(self, model: Any, cohort: Cohort, estimates: CumulativeCoefficients) -> None:
        assert estimates.constant is not None
        AalenAdditiveFit.__init__(self, model, cohort, estimates)
        CoefficientsFit.__init__(self, model, cohort, estimates.constant, Wording("", ""))

    def summary(self) -> pd.DataFrame:
        """A row for each constant effect.

        Returns
        -------
        DataFrame
            `coef`, `std_error`, its `lower` and `upper` limits, `z` and `p_value`.
        """
        return self._ratio_table(self.coef.index, self.coef.to_numpy(), self.se.to_numpy())

    def report(self, times: Any = None, labels: Labels | None = None, digits: int = 2) -> Report:
        """A table for a paper: of the constant effects, or with `times` of the curves.

        Returns
        -------
        Report
            As for a regression, or for curves.
        """
        if times is not None:
            return super().report(times, labels, digits)
        coder = self._estimates.coder
        scale = Scale("Hazard difference", False, self._model.conf_level)
        assert coder is not None
        equation = Equation(coder, range(len(self._fitted)), self._cohort, _no_covariates)
        others = [str(own) for own in self._estimates.keys.index() if own != "Intercept"]
        notes = [f"Adjusted for {join(others)}, whose effects change with time."] if others else []
        table = Tabulated(
            [equation], self._fitted, scale, self._counted(), notes + self._cohort_notes()
        )
        return Report({None: table.effects()}, labels, digits)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.summary(), *super()._tables()]
