"""The largest of four weighted log-rank tests. See "Rank tests" in docs/methods.md."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import numpy as np
import pandas as pd

from ... import _core
from ..._backends.aggregated import AggregatedCohort
from ..._backends.interface import Cohort
from ..._data.sample import Clusters, Sample
from ..._errors import DataError, quoted, show
from ..._progress import with_progress
from ..._report.printout import Printout
from ..._results import two_sided_p
from ..._types import Codes, Data, Floats
from ..result import Fit
from .logrank import LogRank

POWERS = (0, 0), (1, 0), (0, 1), (1, 1)
# With S the survival, each test's weight is a sum of S, 1 - S and S (1 - S).
_OF_THREE = np.array([[1, 1, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
_DIRECTIONS = 200_000


@cache
def _directions() -> Floats:
    """A Fibonacci lattice on half of the sphere."""
    steps = np.arange(_DIRECTIONS)
    height, angle = (steps + 0.5) / _DIRECTIONS, np.pi * (3 - np.sqrt(5)) * steps
    return np.array(
        [np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height]
    )


def chance_of_exceeding(largest: float, covariance: Floats) -> float:
    """The four are linear in three standard normals, whose squared length is chi-square in any direction."""
    from scipy.special import chdtrc

    variances, axes = np.linalg.eigh(covariance)
    loadings = _OF_THREE @ (axes * np.sqrt(variances.clip(0)))
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
    is_known = lengths[:, 0] > 1e-6 * lengths.max()
    reach = np.abs(loadings[is_known] / lengths[is_known] @ _directions()).max(axis=0)
    return float(chdtrc(3, (largest / reach.clip(1e-100)) ** 2).mean())


def _of_three(sample: Sample, clusters: Clusters | None) -> tuple[Floats, Floats]:
    """The second group's three scores. Their covariances follow from the variances of their sums."""

    def sums(name: str, first: float, second: float) -> tuple[float, float]:
        group = cast(Codes, sample.groups.codes)
        found, variance = _core.rank_sums(sample.rows, group, 2, (name, first, second), clusters)
        return found[2][1], variance[1, 1]

    scores, variances = np.array([sums("fleming-harrington", *own) for own in POWERS]).T
    of_sums = {(0, 1): variances[0], (0, 2): sums("mixed", 1, 0)[1], (1, 2): sums("mixed", 0, 1)[1]}
    covariance = np.diag(variances[1:])
    for (a, b), variance in of_sums.items():
        covariance[a, b] = covariance[b, a] = (variance - covariance[a, a] - covariance[b, b]) / 2
    return scores[1:], covariance


@dataclass(frozen=True)
class Combination:
    z: Floats
    p_value: float

    def is_sound(self) -> bool:
        return self.z.shape == (len(POWERS),) and not np.isnan(self.z).all()


class MaxComboResult(Fit):
    """The largest |z| of four tests, with a two-sided p-value that allows for choosing it.

    Examples
    --------
    >>> import riskset as rs
    >>> test = rs.maxcombo_test("Surv(weeks, relapse) ~ trt", rs.datasets.load("leukemia"))
    >>> round(test.statistic, 2)
    4.1
    """

    def __init__(self, model: Any, cohort: Cohort, estimates: Combination) -> None:
        super().__init__(model, cohort)
        self._estimates = estimates

    def _without_rows(self) -> tuple[AggregatedCohort, Combination]:
        return AggregatedCohort.of(self._cohort, None), self._estimates

    @property
    def statistic(self) -> float:
        """The largest |z|."""
        return float(np.nanmax(np.abs(self._estimates.z)))

    @property
    def p_value(self) -> float:
        """The chance that the largest |z| is at least so large."""
        return self._estimates.p_value

    def table(self) -> pd.DataFrame:
        """Each test alone. `z` is positive where the group that is not the reference has more events.

        Returns
        -------
        DataFrame
            `rho`, `gamma`, `z` and `p_value`.
        """
        table = pd.DataFrame(POWERS, columns=["rho", "gamma"])
        return table.assign(z=self._estimates.z.copy(), p_value=two_sided_p(self._estimates.z))

    def _printout(self) -> Printout:
        groups = self._cohort.groups
        reference, labels = groups.reference(), groups.index()
        facts = self._facts("hypergeometric") | {
            "Compares": f"{show(labels[1 - reference])} with {show(labels[reference])}"
        }
        whole = pd.DataFrame({"statistic": [self.statistic], "p_value": [self.p_value]})
        return Printout("MaxCombo test", facts, [self.table().set_index(["rho", "gamma"]), whole])


@dataclass(frozen=True, repr=False)
class MaxCombo(LogRank):
    def combine(self, data: Data) -> MaxComboResult:
        cohort = self._read(data)
        self._check(cohort.risk_sets())
        if len(groups := cohort.groups) > 2:
            raise DataError(
                f"{quoted(groups.columns)} makes {len(groups):,} groups, and MaxCombo "
                "compares two. Choose them."
            )
        scores, covariance = cohort.measured(_of_three)
        variances = np.einsum("ij,jk,ik->i", _OF_THREE, covariance, _OF_THREE)
        if not variances[0] > 0:
            raise DataError(
                "The two groups are never at risk together at an event time. Check them against any strata."
            )
        errors = np.sqrt(np.where(variances > 1e-12 * variances.max(), variances, np.nan))
        z = _OF_THREE @ scores / errors * (1 - 2 * groups.reference())
        return MaxComboResult(
            self, cohort, Combination(z, chance_of_exceeding(np.nanmax(np.abs(z)), covariance))
        )


@with_progress
def maxcombo_test(
    formula: str,
    data: Data,
    *,
    freq: Hashable = None,
    weights: Hashable = None,
    id: Hashable = None,
    cluster: Any = None,
    robust: bool | None = None,
    missing: Any = "drop",
    time_tolerance: float = 1.5e-8,
) -> MaxComboResult:
    """Compare two groups by the largest of Fleming and Harrington's tests (0, 0), (1, 0), (0, 1) and (1, 1).

    It keeps its power where an effect comes early or late. It does not say which group does better.

    Returns
    -------
    MaxComboResult
        With `statistic`, `p_value`, and each test in `table()`.

    References
    ----------
    Lee (1996), Biometrics 52, 721-725.

    Examples
    --------
    >>> import riskset as rs
    >>> test = rs.maxcombo_test("Surv(weeks, relapse) ~ trt", rs.datasets.load("leukemia"))
    >>> test.table().z.round(1).tolist()
    [-4.1, -3.8, -3.6, -3.6]
    """
    shared: dict[str, Any] = {
        "freq": freq,
        "weights": weights,
        "id": id,
        "cluster": cluster,
        "robust": robust,
    }
    return MaxCombo(formula, missing=missing, time_tolerance=time_tolerance, **shared).combine(data)
