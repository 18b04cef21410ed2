"""Does a Cox model fit, and how well does it discriminate?"""

from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ..._backends.interface import PartialLikelihood
from ..._data.factors import indicators
from ..._data.sample import Sample
from ..._data.varying import at_event_times
from ..._errors import DataError, check_choice, check_count, quoted, warn
from ..._report.printout import Printout
from ..._results import TestResult, table_of_tests, z_scores
from ..._types import Array, Codes, Floats
from ..result import Result
from .fitted import FittedCox

# Of a coefficient's variance, by the other columns. Past it a test keeps under about four digits.
_MAX_INFLATION = 1e8


def transformed_times(likelihood: PartialLikelihood, transform: Any) -> Floats:
    """The function of time that a test of proportional hazards uses, at each of the rows' times."""
    rows, _, is_exit = likelihood.unweighted()
    if callable(transform):
        return at_event_times(transform, "transform", rows)
    check_choice("transform", transform, ("km", "rank", "log", "identity"))
    if transform == "km":
        time, survival = _core.product_limit(rows.unstratified(), False, None, None)[1][:2]
        failed: Floats = 1 - np.append(1.0, survival)[np.searchsorted(time, rows.times)]
        return failed
    if transform == "rank":
        rows = rows if is_exit is None else rows.take(is_exit)
        exits = np.bincount(rows.exit, rows.freq, len(rows.times))
        ranks: Floats = np.cumsum(exits) - (exits - 1) / 2
        return ranks
    return at_event_times(np.log if transform == "log" else np.positive, transform, rows)


def ph_test(cox: FittedCox, transform: Any) -> pd.DataFrame:
    """The score test for adding each column times g(t), which weights each time's terms by g."""
    likelihood, fitted = cox.rows("A test of proportional hazards"), cox.coefficients
    rows, size = cox.cohort.risk_sets().rows, len(fitted)
    if not fitted.estimable:
        raise DataError("The fit has no hazard ratios to test. Add a covariate that varies.")
    times = transformed_times(likelihood, transform)
    at_events = times[rows.exit[rows.event]]
    # The test is the same for any origin and unit of g, and the weights must be positive.
    g = np.clip((times - at_events.min()) / (np.ptp(at_events) or 1.0), 1e-30, 1)
    scores = likelihood.scores(fitted.values, g)
    _doubt_digits(cox, scores.information.diagonal()[:size])

    def test(columns: Any) -> TestResult:
        return scores.test(fitted.estimable, [size + j for j in columns if fitted.is_estimable[j]])

    tests = {term: test(columns) for term, columns in fitted.terms.items()}
    _doubt_power(cox, len(fitted.estimable), "Rely on the tests of single terms.")
    return pd.concat([table_of_tests(tests), table_of_tests({"global": test(range(size))})])


def _doubt_digits(cox: FittedCox, information: Floats) -> None:
    """The added columns are nearer still to a combination of the others, and may be lost as redundant."""
    fitted = cox.coefficients
    inflated = np.flatnonzero(information * fitted.model_cov.diagonal() > _MAX_INFLATION)
    if len(inflated) and not fitted.infinite:
        warn(
            f"{quoted([fitted.names[j] for j in inflated])} is so nearly a combination of other columns "
            "that this test loses digits, and may lose degrees of freedom. Centre the numbers in "
            "interactions and powers, as in `group * center(year)`."
        )


def _doubt_power(cox: FittedCox, df: int, advice: str) -> None:
    if not (cox.coefficients.is_robust and cox.model.freq is None):
        return
    if (clusters := cox.cohort.totals().clusters) < 4 * df:
        warn(
            f"A robust score statistic cannot exceed the {clusters} clusters, so with {df} degrees "
            f"of freedom this test has little power. {advice}"
        )


class GoodnessOfFit(Result, TestResult):
    """A `TestResult` that also has the events observed and expected in each group of risk.

    Examples
    --------
    >>> import riskset as rs
    >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
    >>> fit.goodness_of_fit(groups=4).table().observed.tolist()
    [30.0, 43.0, 43.0, 49.0]
    """

    def __init__(self, test: TestResult, table: pd.DataFrame, facts: dict[str, str]) -> None:
        vars(self).update(vars(test), _table=table, _facts=facts)

    def table(self) -> pd.DataFrame:
        """From the lowest risk up: `rows`, `observed`, `expected`, and the `z` of their difference.

        Returns
        -------
        DataFrame
            A row for each group.
        """
        table: pd.DataFrame = vars(self)["_table"]
        return table.copy()

    def _printout(self) -> Printout:
        test = table_of_tests({"score": self})
        return Printout(
            "May-Hosmer goodness of fit",
            vars(self)["_facts"],
            [self.table().set_index("group"), test],
        )


def _risk_groups(sample: Sample, predictor: Floats, groups: int) -> Codes:
    """Of equally many subjects. Equal risks stay together, in the group of their middle rank."""
    rows, (distinct, codes) = sample.rows, np.unique(predictor, return_inverse=True)
    # Risks in different strata are centred differently, so equal ones may differ by rounding.
    noise = 1e-12 * np.maximum(np.abs(distinct[1:]), max(np.median(np.abs(distinct)), 1))
    codes = np.append(0, np.cumsum(np.diff(distinct) > noise))[codes]
    shares = np.ones(len(sample)) if rows.freq is None else rows.freq
    if sample.subjects is not None and rows.entry is not None:
        length, subject = rows.times[rows.exit] - rows.times[rows.entry], sample.subjects.codes
        shares = shares * length / np.bincount(subject, length)[subject]
    subjects = np.bincount(codes, shares)
    middle = (np.cumsum(subjects) - subjects / 2) / subjects.sum()
    places = np.minimum(np.floor(middle * groups + 1e-9), groups - 1)
    return np.unique(places, return_inverse=True)[1].astype(np.uint32)[codes]


def goodness_of_fit(cox: FittedCox, groups: int, facts: dict[str, str]) -> GoodnessOfFit:
    check_count("groups", groups, 2)
    fit, fitted = cox.in_memory("A test by groups of risk"), cox.coefficients
    group = _risk_groups(fit.sample, fit.linear_predictor(fitted.values), groups)
    rows, count, kept = fit.sample.rows, int(group.max()) + 1, fitted.estimable
    larger = fit.extended([[(indicator, group)] for indicator in indicators(count)])
    scores = larger.scores(np.append(fitted.values, np.zeros(count)))
    added = range(len(fitted), len(fitted) + count)
    if not (test := scores.test(kept, added[1:])).df:
        warn("The model already fits each group of risk freely, so there is nothing to test.")
    _doubt_power(cox, test.df, "Use fewer groups.")

    def by_group(values: Array) -> Floats:
        return np.bincount(group, rows.weighted(values)).astype(np.float64)

    observed = by_group(rows.observed())
    expected = by_group(fit.held.expected_events(fitted.values))
    difference, variance = observed - expected, expected
    if fitted.is_robust or cox.estimates.frailty or fit.ties in ("discrete", "marginal"):
        # The counts are then not Poisson, and each group gets its own score test.
        difference, covariance = scores.adjusted(kept, added)
        is_free = [bool(scores.independent(kept, [j])) for j in added]
        variance = np.where(is_free, np.abs(covariance.diagonal()), np.nan)
    columns = {
        "group": np.arange(1, count + 1),
        "rows": np.bincount(group),
        "observed": observed,
        "expected": expected,
    }
    return GoodnessOfFit(
        test, pd.DataFrame(columns | z_scores(difference, np.sqrt(variance))), facts
    )
