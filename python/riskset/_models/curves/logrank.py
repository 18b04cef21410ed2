"""Weighted log-rank tests between groups (Mantel 1966). See "Rank tests" in docs/methods.md."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ... import _core
from ..._backends.aggregated import AggregatedCohort
from ..._backends.choice import backend_for
from ..._backends.interface import Cohort, Measure
from ..._data.limits import MAX_GROUPS, check_rows
from ..._data.read import refuse_regression_terms
from ..._data.sample import Clusters, Rows, Sample
from ..._errors import (
    DataError,
    FormulaError,
    check_choice,
    is_number,
    listing,
    needs_rows,
    quoted,
    warn,
)
from ..._progress import with_progress
from ..._report.printout import Printout
from ..._results import TestResult, chi_square
from ..._types import Array, Codes, Data, Floats
from ..model import Model
from ..result import Fit

Trend: TypeAlias = Sequence[float] | Mapping[Any, float] | pd.Series | Array | None

# With more, the tests between pairs would take too long to be worked out for a saved result.
_GROUPS_WITH_PAIRS = 50
_TITLES = {
    "logrank": "Log-rank test",
    "gehan": "Gehan-Breslow test",
    "tarone-ware": "Tarone-Ware test",
    "peto-peto": "Peto-Peto test",
    "fleming-harrington": "Fleming-Harrington test",
}


@dataclass(frozen=True, repr=False)
class LogRank(Model):
    weighting: str = "logrank"
    rho: float = 0
    gamma: float = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("weighting", self.weighting, _TITLES)
        if not all(is_number(power) and power >= 0 for power in (self.rho, self.gamma)):
            raise ValueError(
                f"rho and gamma must be 0 or more, not {self.rho!r} and {self.gamma!r}."
            )
        if (self.rho or self.gamma) and self.weighting != "fleming-harrington":
            raise ValueError(
                'rho and gamma apply only with weighting="fleming-harrington". Add that.'
            )
        formula = self._request.formula
        refuse_regression_terms(formula, "logrank_test")
        if not formula.terms and not formula.is_open:
            raise FormulaError("The right side must name the groups to compare, as in '~ arm'.")

    def _wording(self) -> tuple[str, str]:
        """The test's title, and the name of its model-based variance."""
        powers = f" (rho = {self.rho:g}, gamma = {self.gamma:g})"
        return _TITLES[self.weighting] + powers * (
            self.weighting == "fleming-harrington"
        ), "hypergeometric"

    def _read(self, data: Data) -> Cohort:
        return backend_for(data).read_cohort(self._request, data)

    def _check(self, sample: Sample) -> None:
        groups, names = len(sample.groups), quoted(sample.groups.keys.columns)
        if groups < 2:
            raise DataError(f"{names} has one group in the rows used. A test needs two or more.")
        if groups > MAX_GROUPS:
            raise DataError(
                f"{names} makes {groups:,} groups, and the limit is {MAX_GROUPS:,}. For a continuous "
                "covariate, use the score test of CoxPH."
            )
        if not sample.rows.event.any():
            raise DataError(
                f"{self._request.no_events()}, so there is nothing to compare. Check how it is coded."
            )

    def _test(self, data: Data, trend: Trend) -> "LogRankResult":
        cohort = self._read(data)
        self._check(cohort.risk_sets())
        groups = cohort.groups
        given = None if trend is None else _trend_scores(trend, groups.index())
        unit = self._unit(cohort.risk_sets().rows)
        sums, variance = cohort.measured(partial(self._of_all, unit))
        score, wanted = sums[2], len(groups) - 1
        if given is not None:
            scores = (given - given.mean()) / np.ptp(given)
            # As a sum over pairs, the variance is exactly zero where the scores cannot be compared.
            variance = -0.5 * np.sum(
                variance * np.subtract.outer(scores, scores) ** 2, keepdims=True
            )
            score, wanted = np.array([scores @ score]), 1
        test = chi_square(*_core.quadratic_form(score, variance))
        if test.df < wanted:
            warn(
                f"The test has {test.df} of its {wanted} degrees of freedom, because some groups of "
                f"{quoted(groups.columns)} are never at risk together at an event time within "
                "a stratum, or there are too few clusters. Check the groups against the strata."
            )
        found = RankSums(*self._wording(), test, np.array(sums), given)
        return LogRankResult(self, cohort, found, partial(self._of_pairs, unit))

    def _among(self, cohort: Cohort, groups: Array) -> TestResult:
        """Of some groups of a cohort that was read for their curves."""
        sums, variance = cohort.measured(partial(self._of_some, groups))
        return chi_square(*_core.quadratic_form(sums[2], variance))

    def _of_some(
        self, groups: Array, sample: Sample, clusters: Clusters | None
    ) -> tuple[list[Floats], Floats]:
        assert sample.groups.codes is not None
        rows = np.flatnonzero(np.isin(sample.groups.codes, groups))
        group = np.searchsorted(groups, sample.groups.codes[rows]).astype(np.uint32)
        return self._sums(sample, rows, group, len(groups), clusters and clusters.take(rows), 1.0)

    def _unit(self, rows: Rows) -> float:
        """The weight of one subject. Sampling weights have no unit, so the events' mean serves."""
        if self.weighting != "peto-peto" or not self._request.is_robust:
            return 1.0
        return float(rows.weighted(rows.event).sum() / rows.total(rows.event))

    def _sums(
        self,
        sample: Sample,
        chosen: Array | None,
        group: Codes,
        groups: int,
        clusters: Clusters | None,
        unit: float,
    ) -> tuple[list[Floats], Floats]:
        """Events observed and expected and the score, by group, and the score's variance."""
        rows = sample.rows if chosen is None else sample.rows.take(chosen)
        if clusters is not None:
            check_rows(len(group), 2 * groups * min(1, len(rows.times) * rows.strata / len(group)))
        first = unit if self.weighting == "peto-peto" else self.rho
        return _core.rank_sums(rows, group, groups, (self.weighting, first, self.gamma), clusters)

    def _of_all(
        self, unit: float, sample: Sample, clusters: Clusters | None
    ) -> tuple[list[Floats], Floats]:
        assert sample.groups.codes is not None
        return self._sums(sample, None, sample.groups.codes, len(sample.groups), clusters, unit)

    def _of_pairs(
        self, unit: float, sample: Sample, clusters: Clusters | None
    ) -> tuple[list[Floats], Floats]:
        """The score of each pair of groups on its own rows, and its variance."""
        groups, scores, variances = sample.groups, [], []
        members = [np.flatnonzero(groups.codes == group) for group in range(len(groups))]
        for first, second in itertools.combinations(members, 2):
            rows = np.concatenate([first, second])
            group = np.repeat(np.arange(2, dtype=np.uint32), [len(first), len(second)])
            sums, variance = self._sums(
                sample, rows, group, 2, clusters and clusters.take(rows), unit
            )
            scores.append(sums[2])
            variances.append(variance)
        return scores, np.array(variances)


def logrank_among(cohort: Cohort, groups: Array, state: int) -> tuple[str, TestResult]:
    test = LogRank("Surv(time) ~ group")._among(cohort, groups)
    return "Robust log-rank" if cohort.is_robust else "Log-rank", test


@dataclass(frozen=True)
class RankSums:
    title: str
    variance: str
    test: TestResult
    # A row each for the events observed and expected and the score, and a column for each group.
    sums: Floats
    trend: Floats | None
    # The test of each pair of groups, in a saved result.
    pairs: list[TestResult] | None = None


class LogRankResult(Fit, TestResult):
    """A `TestResult` that also has the sums by group and the tests between pairs of groups.

    With two groups or a trend, `z` is the signed root of `statistic`: positive for more events than
    the reference, or a rising trend.

    Examples
    --------
    >>> import riskset as rs
    >>> test = rs.logrank_test("Surv(time, dead) ~ stage", rs.datasets.load("lymphoma"))
    >>> test.table().round(2)
       stage  observed  expected  score
    0      3       8.0     16.69  -8.69
    1      4      46.0     37.31   8.69
    """

    def __init__(
        self,
        model: LogRank,
        cohort: Cohort,
        estimates: RankSums,
        of_pairs: Measure[list[Floats]] | None = None,
    ) -> None:
        super().__init__(model, cohort)
        self._estimates, self._of_pairs = estimates, of_pairs
        vars(self).update(vars(estimates.test))
        if (scores := estimates.trend) is None and len(cohort.groups) == 2:
            scores = np.where(np.arange(2) == cohort.groups.reference(), 0.0, 1.0)
        if scores is not None:
            direction = (scores - scores.mean()) @ estimates.sums[2]
            vars(self)["z"] = float(np.copysign(np.sqrt(estimates.test.statistic), direction))

    def _without_rows(self) -> tuple[AggregatedCohort, RankSums]:
        pairs = self._pair_tests() if len(self._cohort.groups) <= _GROUPS_WITH_PAIRS else None
        return AggregatedCohort.of(self._cohort, None), replace(self._estimates, pairs=pairs)

    def _instead_of(self, name: str) -> str | None:
        advice = "With over two groups the test has no direction. See table(), or give `trend`."
        return advice if name == "z" else None

    def _pair_tests(self) -> list[TestResult]:
        if self._estimates.pairs is not None:
            return self._estimates.pairs
        if self._of_pairs is None:
            raise needs_rows(f"A table of the pairs of over {_GROUPS_WITH_PAIRS} groups")
        sums = zip(*self._cohort.measured(self._of_pairs), strict=True)
        return [chi_square(*_core.quadratic_form(*pair)) for pair in sums]

    def table(self) -> pd.DataFrame:
        """For each group, the events `observed` and `expected`, and the test's weighted `score`.

        Returns
        -------
        DataFrame
            A row for each group.
        """
        sums = zip(("observed", "expected", "score"), self._estimates.sums, strict=True)
        return self._cohort.groups.beside({name: values.copy() for name, values in sums})

    def pairwise(self, adjust: str | None = "holm") -> pd.DataFrame:
        """The same test on the rows of each pair of groups alone.

        Parameters
        ----------
        adjust : {"holm", "bonferroni", "bh", "none"}
            How to allow for the number of pairs. "bh" is the false discovery rate of Benjamini and
            Hochberg.

        Returns
        -------
        DataFrame
            `group_1`, `group_2`, `statistic`, `df`, `p_value` and `p_adjusted`.

        Examples
        --------
        >>> import riskset as rs
        >>> test = rs.logrank_test("Surv(time, dead) ~ stage", rs.datasets.load("lymphoma"))
        >>> test.pairwise().p_adjusted.round(3).tolist()
        [0.01]
        """
        check_choice("adjust", adjust, ("holm", "bonferroni", "bh", "none", None))
        groups = self._cohort.groups
        pairs = np.array(list(itertools.combinations(range(len(groups)), 2)))
        swapped = pairs[:, 1] == groups.reference()
        pairs[swapped] = pairs[swapped, ::-1]
        labels = groups.index().to_flat_index()
        tests = pd.DataFrame([vars(test) for test in self._pair_tests()])
        tests.insert(0, "group_1", labels[pairs[:, 0]])
        tests.insert(1, "group_2", labels[pairs[:, 1]])
        return tests.assign(p_adjusted=_adjusted(tests["p_value"].to_numpy(), adjust))

    def _printout(self) -> Printout:
        own = self._estimates
        title = own.title + " for trend" * (own.trend is not None)
        sums = self.table().iloc[:, -3:].set_axis(self._cohort.groups.index())
        if own.trend is not None:
            sums.insert(0, "trend", own.trend)
        test = pd.DataFrame([tuple(self)], columns=["statistic", "df", "p_value"])
        return Printout(title, self._facts(own.variance), [sums, test])


def _trend_scores(trend: Any, groups: pd.Index) -> Floats:
    if isinstance(trend, Mapping | pd.Series):
        trend = [trend.get(group) for group in groups]
    if np.ndim(trend) != 1 or len(trend) != len(groups) or not all(map(is_number, trend)):
        raise ValueError(
            f"trend must give a number for each of the groups {listing(groups)}: a list in that "
            "order, or a dict by group."
        )
    scores = np.array(trend, dtype=np.float64)
    if scores.min() == scores.max():
        raise ValueError("trend gives every group the same score. Give scores that differ.")
    return scores


def _adjusted(p_values: Floats, method: str | None) -> Floats:
    """Pairs that could not be tested do not count."""
    count = np.count_nonzero(~np.isnan(p_values))
    order, adjusted = np.argsort(p_values)[:count], p_values.copy()
    ranked, rank = p_values[order], np.arange(count)
    if method == "holm":
        ranked = np.maximum.accumulate(ranked * (count - rank))
    elif method == "bonferroni":
        ranked = ranked * count
    elif method == "bh":
        ranked = np.minimum.accumulate((ranked * count / (rank + 1))[::-1])[::-1]
    adjusted[order] = np.minimum(ranked, 1.0)
    return adjusted


@with_progress
def logrank_test(
    formula: str,
    data: Data,
    weighting: str = "logrank",
    rho: float = 0,
    gamma: float = 0,
    trend: Trend = None,
    *,
    freq: Hashable = None,
    weights: Hashable = None,
    id: Hashable = None,
    cluster: Hashable | list[Hashable] = None,
    robust: bool | None = None,
    missing: Literal["drop", "raise"] = "drop",
    conf_level: float = 0.95,
    time_tolerance: float = 1.5e-8,
) -> LogRankResult:
    """Test whether the groups on the right side have the same hazard, within any `strata()`.

    Parameters
    ----------
    weighting : {"logrank", "gehan", "tarone-ware", "peto-peto", "fleming-harrington"}
        The weight of each event time.
    rho : float
        Fleming and Harrington's power of survival.
    gamma : float
        Their power of one less survival.
    trend : list or dict
        A score for each group, for a test of trend on one degree of freedom.

    Returns
    -------
    LogRankResult
        The test, with `table()` and `pairwise()`.

    References
    ----------
    Mantel (1966), Cancer Chemotherapy Reports 50, 163-170.

    Examples
    --------
    >>> import riskset as rs
    >>> leukemia = rs.datasets.load("leukemia")
    >>> round(rs.logrank_test("Surv(weeks, relapse) ~ trt", leukemia, "gehan").statistic, 2)
    13.46
    """
    model = LogRank(
        formula,
        weighting,
        rho,
        gamma,
        freq=freq,
        weights=weights,
        id=id,
        cluster=cluster,
        robust=robust,
        missing=missing,
        conf_level=conf_level,
        time_tolerance=time_tolerance,
    )
    return model._test(data, trend)
