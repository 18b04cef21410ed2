"""Least squares on the scale of a link, with an intercept for each time."""

from typing import NamedTuple

import numpy as np

from ... import _core
from ..._types import Floats, Maximum

LINKS = ("identity", "log", "logit", "cloglog")


class Link(NamedTuple):
    name: str
    # Whether the link is of one less the mean, as for survival under "cloglog".
    is_flipped: bool = False

    def of(self, mean: Floats) -> Floats:
        mean = 1 - mean if self.is_flipped else mean
        if self.name in ("identity", "log"):
            return np.log(mean) if self.name == "log" else mean
        return np.log(mean / (1 - mean) if self.name == "logit" else -np.log1p(-mean))

    def inverse(self, linear: Floats) -> tuple[Floats, Floats]:
        """The mean, and its derivative."""
        if self.name == "identity":
            return linear, np.ones_like(linear)
        risk = np.exp(np.minimum(linear, 300))
        if self.name == "log":
            return risk, risk
        if self.name == "logit":
            return risk / (1 + risk), risk / (1 + risk) ** 2
        spared = np.exp(-risk)
        return (spared, -risk * spared) if self.is_flipped else (-np.expm1(-risk), risk * spared)

    def bend(self, linear: Floats) -> Floats | float:
        """The second derivative of the mean over the first."""
        if self.name in ("identity", "log"):
            return float(self.name == "log")
        risk: Floats = np.exp(np.minimum(linear, 300))
        return (1 - risk) / (1 + risk) if self.name == "logit" else 1 - risk


class LeastSquares(NamedTuple):
    """The parameters are the intercepts, and then the coefficients of the centred covariates."""

    # A row for each time or covariate, and a column for each subject.
    values: Floats
    covariates: Floats
    offset: Floats
    weight: Floats
    link: Link
    # The parameters that can be estimated, once that is known.
    rank: int = 0

    def _linear(self, coef: Floats) -> Floats:
        times = len(self.values)
        linear: Floats = coef[:times, None] + (coef[times:] @ self.covariates + self.offset)
        return linear

    def _residuals(self, coef: Floats) -> tuple[Floats, Floats]:
        """With the derivatives of the means."""
        mean, slope = self.link.inverse(self._linear(coef))
        return self.values - mean, slope

    def scores(self, coef: Floats) -> Floats:
        """A row for each subject, without its weight."""
        by_time = np.multiply(*self._residuals(coef))
        times = len(by_time)
        scores = np.empty((len(self.weight), times + len(self.covariates)))
        scores[:, :times] = by_time.T
        np.multiply(self.covariates.T, by_time.sum(axis=0)[:, None], out=scores[:, times:])
        return scores

    def _products(self, weights: Floats) -> Floats:
        """Of the design, with a weight for each time and subject."""
        x = self.covariates
        mixed, own = weights @ x.T, (x * weights.sum(axis=0)) @ x.T
        return np.block([[np.diag(weights.sum(axis=1)), mixed], [mixed.T, own]])

    def information(self, coef: Floats) -> Floats:
        """Gauss and Newton's."""
        return self._products(self.weight * self._residuals(coef)[1] ** 2)

    def evaluate(self, coef: Floats) -> tuple[float, Floats, Floats]:
        """Minus half the sum of squares, its gradient, and its negated Hessian where that is positive.

        With Gauss and Newton's information alone, the steps can shrink as slowly as on the way to infinity.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            residual, slope = self._residuals(coef)
            weighted = self.weight * slope
            moved, squares = weighted * residual, weighted * slope
            information = self._products(squares - moved * self.link.bend(self._linear(coef)))
            if len(_core.generalised_inverse(information)[1]) < self.rank:
                information = self._products(squares)
            by_subject = moved.sum(axis=0)
            score = np.append(moved.sum(axis=1), np.einsum("ij,j->i", self.covariates, by_subject))
            return -0.5 * float(np.sum(self.weight * residual**2)), score, information

    def solve(self, max_iter: int) -> tuple[Maximum, list[int]]:
        """With the parameters that can be estimated."""
        means = np.average(self.values, axis=1, weights=self.weight)
        first = self.link.of(means) - np.average(self.offset, weights=self.weight)
        start = np.append(first, np.zeros(len(self.covariates)))
        # Over the mean square it is on the scale of a log-likelihood, by which convergence is judged.
        unit = float(np.mean(self.weight * (self.values - means[:, None]) ** 2)) or 1.0
        estimable = _core.generalised_inverse(self.information(start))[1]
        objective = self._replace(weight=self.weight / unit, rank=len(estimable)).evaluate
        maximum = _core.maximise(objective, start, estimable, max_iter)
        is_kept = np.isin(np.arange(len(start)), estimable)
        information = self.information(maximum["coef"]) * np.outer(is_kept, is_kept)
        maximum["cov"] = _core.generalised_inverse(information)[0]
        return maximum, estimable
