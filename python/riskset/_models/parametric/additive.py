"""Aalen's (1989) additive hazards model. See "Parametric and additive models" in docs/methods.md."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ... import _core
from ..._backends.aggregated import AggregatedCohort
from ..._backends.interface import Cohort
from ..._backends.memory.cohort import MemoryCohort
from ..._data.grouping import Keys
from ..._data.limits import check_memory, check_rows
from ..._data.read import read_regression, refuse_regression_terms
from ..._data.sample import Clusters, Rows
from ..._errors import DataError, FormulaError, counted, quoted, show, warn
from ..._inference.hazards import Slots
from ..._inference.hypotheses import quadratic_test
from ..._inference.influence import Linearised, Points, Units
from ..._inference.operators import Linear, blocks, chosen, codes, diagonal, ranges, stacked
from ..._inference.source import SPANNING, Band, Steps, Stored
from ..._report.printout import Printout
from ..._results import TestResult, normal_limits, table_of_tests
from ..._types import Data, Flags, Floats
from ..curves.curves import AreaCurves
from ..model import Model
from ..result import Fit


class Design(NamedTuple):
    """What the influence on the increments needs beside the rows."""

    # The estimable columns, centred, with 1 for any intercept.
    columns: list[Floats]
    # From their coefficients to those that are shown, whose intercept is for covariates of zero.
    shown: Floats
    # Whether the rows at risk at each event time can tell the columns apart.
    used: Flags

    def noise(self, rows: Rows, clusters: Clusters | None) -> Linear:
        """To the increments by term and time. Without `clusters`, each event is a source of noise."""
        slots, size, count = Slots.of(rows), len(self.columns), len(self.used)
        each, weight = (
            Units(codes(np.arange(len(rows.exit))), len(rows.exit), np.ones(len(rows.exit))),
            rows.weighted(np.ones(len(rows.exit))),
        )
        at_risk, events, x = slots.at_risk(each), slots.events(each), np.column_stack(self.columns)
        check_memory(24.0 * count * size**2, "The influence on the increments", "Round the times.")
        products = np.stack([at_risk(x * (weight * own)[:, None]) for own in self.columns], axis=1)
        inverse = np.zeros_like(products)
        inverse[self.used] = np.linalg.inv(products[self.used])
        residuals = events
        if clusters is not None:
            steps = np.einsum("kij,kj->ik", inverse, events(x * weight[:, None]))
            for step, column in zip(steps, self.columns, strict=True):
                residuals += at_risk.times(-step) @ diagonal(column)
        scores = stacked([residuals @ diagonal(own) for own in self.columns])
        by_time, by_term = (
            chosen(np.arange(a * b).reshape(a, b).T.ravel(), a * b)
            for a, b in ((size, count), (count, len(self.shown)))
        )
        units = Units.of(clusters or Clusters(None, len(weight), False), rows)
        return by_term @ blocks(self.shown @ inverse) @ by_time @ scores @ units.to_rows()


@dataclass(frozen=True, eq=False)
class CumulativeCoefficients(Stored):
    tests: Mapping[str, TestResult]
    # The last time at which they can be estimated.
    until: float
    design: Design | None = field(default=None, kw_only=True, metadata={"saved": False})

    def saved(self) -> Stored:
        return replace(self, sample=None, design=None)

    def influence(self, clusters: Clusters | None) -> Linearised:
        sample = self.rows(SPANNING)
        assert self.design is not None
        return Linearised(self.design.noise(sample.rows, clusters), self._jacobian)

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

    def __init__(
        self, model: "AalenAdditive", cohort: Cohort, estimates: CumulativeCoefficients
    ) -> None:
        Fit.__init__(self, model, cohort)
        advice = "Cumulative coefficients are no survival curves. Read them with at()."
        AreaCurves.__init__(self, estimates, "hazard", "Cumulative coefficient", advice)
        self._estimates = estimates

    def _without_rows(self) -> tuple[AggregatedCohort, Stored]:
        return AggregatedCohort.of(self._cohort, None), self._estimates.saved()

    def term_tests(self) -> pd.DataFrame:
        """For each term, Aalen's test that it never adds to the hazard.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `p_value`.

        References
        ----------
        Aalen (1989), Statistics in Medicine 8, 907-925.
        """
        return table_of_tests(self._estimates.tests)

    def _printout(self) -> Printout:
        facts = self._facts("model-based") | {"Estimable up to": show(self._estimates.until)}
        last = self.at(self._estimates.until).drop(columns="time").set_index("term")
        return Printout("Aalen additive hazards regression", facts, [last, self.term_tests()])


@dataclass(frozen=True, repr=False)
class AalenAdditive(Model):
    """The hazard as b0(t) + x'b(t), with every coefficient free to change over time.

    Estimation stops once the rows at risk can no longer tell the covariates apart.

    References
    ----------
    Aalen (1989), Statistics in Medicine 8, 907-925.

    Examples
    --------
    >>> import riskset as rs
    >>> fit = rs.AalenAdditive("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
    >>> fit.matrix([5]).round(3)
    time         5.0
    term
    Intercept  0.527
    trt       -0.527
    """

    _fit_type = AalenAdditiveFit

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_regression_terms(self._request.formula, "AalenAdditive")
        if self._request.formula.strata:
            raise FormulaError(
                "AalenAdditive needs no strata(): C(x) gives each level its own baseline."
            )
        self._ask(may_lose_intercept=True)

    def fit(self, data: Data) -> AalenAdditiveFit:
        """Estimate the cumulative coefficients.

        Returns
        -------
        AalenAdditiveFit
            The estimates. The model itself stays as it was.
        """
        sample, covariates = read_regression(self._request, data)
        rows, design, columns = sample.rows, covariates.coder.design, covariates.columns
        self._request.require_events(rows)
        cohort = MemoryCohort.of(self._request, sample)
        names = ["Intercept", *design.names]
        check_memory(64.0 * len(names) * len(sample), f"{len(names):,} curves", "Round the times.")
        has_intercept = covariates.formula.has_intercept
        if not (has_intercept or columns):
            raise FormulaError("The formula has neither an intercept nor a term. Write ~ 1.")
        check_rows(len(sample), len(columns))
        centres = _core.centres(columns, len(sample)) if has_intercept else [0.0] * len(columns)
        estimable, used, arrays, score_variance = _core.fit_additive(
            rows, columns, centres, has_intercept, cohort.clusters
        )
        shown = np.arange(not has_intercept, len(names), dtype=np.intp)
        time, estimate, variance, score = arrays
        if not used.any():
            raise DataError(
                "No risk set at an event time can tell the covariates apart. Use fewer of them."
            )
        if redundant := [names[j] for j in shown if j not in estimable]:
            warn(
                f"{quoted(redundant)} is constant, or a combination of earlier columns. "
                "Its curve is NaN; take it out."
            )
        until = time[used][-1]
        if (skipped := ~used & (time < until)).any():
            warn(
                f"The rows at risk cannot tell the covariates apart at "
                f"{counted(skipped.sum(), 'event time')} "
                f"from {show(time[skipped][0])} on, so those add nothing. Use fewer covariates."
            )
        known = np.where(np.isin(np.arange(len(names)), estimable), 1.0, np.nan)
        estimate, std_error = (
            (part.reshape(len(time), -1) * known).T[shown].ravel()
            for part in (estimate, np.sqrt(np.abs(variance)))
        )
        bounds = (np.arange(len(shown) + 1) * len(time)).astype(np.uint32)
        steps = Steps(bounds, np.tile(time, len(shown)), estimate, std_error, {})
        terms = ({"Intercept": [0]} if has_intercept else {}) | {
            ":".join(term): [j + 1 for j in js] for term, js in design.terms.items()
        }
        tests = {term: quadratic_test(score, score_variance, js) for term, js in terms.items()}
        keys, settings = (
            Keys({"term": pd.Index(names)[shown]}),
            (self.conf_level, rows.times, self.time_tolerance),
        )
        uncentring = np.eye(len(names))
        uncentring[0, 1:] = np.negative(centres)
        centred = [
            _core.combine([columns[j - 1]], [1.0], len(sample)) - centres[j - 1]
            if j
            else np.ones(len(sample))
            for j in estimable
        ]
        kept: dict[str, Any] = {"is_robust": cohort.is_robust, "sample": sample}
        kept["design"] = Design(centred, uncentring[shown][:, estimable], used)
        source = CumulativeCoefficients(
            keys, "hazard", "plain", *settings, steps, tests, until, **kept
        )
        return AalenAdditiveFit(self, cohort, source)
