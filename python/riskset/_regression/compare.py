"""Comparing two fits."""

from typing import Any

import numpy as np

from .._data.sample import Sample
from .._errors import quoted, warn
from .._progress import with_progress
from .._results import TestResult, chi_square
from .fit import RegressionFit


def _require_fits(*fits: Any) -> None:
    for fit in fits:
        if not isinstance(fit, RegressionFit):
            raise TypeError(f"Give what a regression's fit() returned, not {type(fit).__name__}.")


def _have_same_rows(a: RegressionFit[Any], b: RegressionFit[Any]) -> bool:
    def parts(sample: Sample) -> list[Any]:
        extras = [sample.extras.get(name) for name in ("left", "events", "exposure")]
        return [*sample.rows._replace(stratum=None, strata=1), *extras]

    return all(map(np.array_equal, parts(a._sample), parts(b._sample)))


@with_progress
def lr_test(smaller: RegressionFit[Any], larger: RegressionFit[Any]) -> TestResult:
    """The likelihood-ratio test of a fit against a larger one that contains it.

    It refuses fits that differ in their rows, strata or tie method, or that are not nested.

    >>> import riskset as rs
    >>> lung = rs.datasets.load("lung")
    >>> fits = [rs.CoxPH(f"Surv(time, status == 2) ~ {x}").fit(lung) for x in ("age", "age + sex")]
    >>> round(rs.lr_test(*fits).statistic, 3)
    9.882
    """
    _require_fits(smaller, larger)
    if not _have_same_rows(smaller, larger):
        raise ValueError(
            f"The fits are on different rows ({smaller.n_rows:,} and {larger.n_rows:,}), outcomes or "
            "weights. Fit both to the same table, without the rows that miss a covariate of either."
        )
    df = len(larger._estimable) - len(smaller._estimable)
    if df <= 0:
        raise ValueError("The second fit must have more coefficients. Give the smaller one first.")
    smaller._check_nested_in(larger)
    larger._check_likelihood_inference("A likelihood-ratio test", smaller)
    return chi_square(2 * (larger.loglik - smaller.loglik), df)


def proportion_explained(
    without: RegressionFit[Any], with_marker: RegressionFit[Any], term: str
) -> float:
    """Freedman's share of an effect that a marker explains: 1 - b2 / b1.

    b1 and b2 are the coefficients of `term` in the fits without and with the marker.

    >>> import riskset as rs
    >>> lung = rs.datasets.load("lung")
    >>> fits = [rs.CoxPH(f"Surv(time, status == 2) ~ {x}").fit(lung) for x in ("sex", "sex + age")]
    >>> round(rs.proportion_explained(*fits, "sex"), 3)
    0.034
    """
    _require_fits(without, with_marker)
    estimates = []
    for fit in (without, with_marker):
        names = [fit._names[j] for j in fit._terms.get(term, ())] or [term]
        if len(names) > 1 or names[0] not in fit._names:
            raise ValueError(
                f"`{term}` is not one coefficient of both fits. Choose from {quoted(fit._names)}."
            )
        estimates.append(fit.coef[names[0]])
    if not _have_same_rows(without, with_marker):
        warn(
            f"The fits are on different rows ({without.n_rows:,} and {with_marker.n_rows:,}), which "
            "moves the coefficient too. Fit both to the rows that have the marker."
        )
    return float(1 - estimates[1] / estimates[0])
