"""The rows of a shared frailty model. See "Frailty" in docs/methods.md."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._data.limits import check_memory
from ..._data.read import Covariates
from ..._data.sample import Sample
from ..._errors import DataError
from ..._inference.baseline import Baseline, Estimates, Hazards
from ..._inference.hypotheses import Scores
from ..._types import Floats, Maximum
from .cohort import MemoryCohort
from .cox import CoxColumns, Inputs, MemoryBaseline, MemoryLikelihood

# The pieces of a baseline through which the frailties' errors are followed: of one stratum, and of all.
_PIECES, _ALL_PIECES = 16, 64


class Frailties(NamedTuple):
    dist: str
    variance: float
    logs: Floats
    # What Laplace's determinant adds to the information of the log variance.
    laplace_information: float


def fit_frailty(
    inputs: Inputs, sample: Sample, dist: str, start: Floats, free: Sequence[int], max_iter: int
) -> tuple[Maximum, Frailties, float]:
    """With the log-likelihood without them."""
    try:
        found = _core.fit_frailty(inputs.with_codes(), sample.clusters, dist, start, free, max_iter)
        return found[0], Frailties(dist, *found[1]), found[2]
    except OverflowError:
        raise DataError(
            "The frailty's likelihood overflows. Rescale the largest covariates, and check any offset "
            "and `init`."
        ) from None


def _log_means(expected: Floats, copies: Floats, variance: float) -> Floats:
    """Those of log-normal frailties given their events, less their modes. `expected` is at the modes.

    A baseline that is fitted to the modes is too high. So it is lowered, and the modes found again,
    until the events that are expected at the means are those observed.
    """
    precision, moved, lowered = 1 / variance, np.zeros(len(expected)), 0.0
    for _ in range(100):
        own = expected * np.exp(moved - lowered)
        curvature = own + precision
        gain = precision / (2 * curvature**2)
        step = (expected - own - precision * moved) / curvature
        excess = copies @ (own * np.exp(gain + step) - expected)
        change = float(excess / (copies @ (own * np.exp(gain) * precision / curvature)))
        moved += step + change * own / curvature
        lowered += change
        if max(abs(change), np.abs(step).max()) < 1e-12:
            break
    return moved + gain


class FrailtyLikelihood(MemoryLikelihood):
    """Its offset holds the estimated log frailties, beside the formula's own."""

    def __init__(
        self,
        cohort: MemoryCohort,
        covariates: Covariates,
        inputs: Inputs,
        offset: Floats,
        frailties: Frailties,
    ) -> None:
        self.offset, self._frailties = offset, frailties
        self.variance, self.log_frailties = frailties.variance, frailties.logs
        whole = offset + self.log_frailties[cohort.risk_sets().clusters.codes]
        super().__init__(cohort, covariates, inputs._replace(offset=[(whole, None)]))
        self._errors: tuple[float, Floats, Floats] | None = None
        self._tables: dict[str, Hazards] = {}

    def _inputs(self) -> Inputs:
        return self.held.inputs()._replace(offset=[(self.offset, None)])

    def fit_within(
        self,
        start: Floats,
        free: Sequence[int],
        estimable: Sequence[int],
        max_iter: int,
        firth: bool,
    ) -> Maximum:
        return fit_frailty(
            self._inputs(), self.sample, self._frailties.dist, start, free, max_iter
        )[0]

    def linear_predictor(self, coef: Floats) -> Floats:
        return super().linear_predictor(coef) - self.log_frailties[self.sample.clusters.codes]

    def covariate(self, index: int) -> Floats:
        return super().covariate(index) if index < self.held.size else self.offset

    def for_prediction(self) -> CoxColumns:
        return CoxColumns(self._inputs())

    def _terms(
        self, coef: Floats, weights: Floats | None, pieces: int
    ) -> tuple[Floats, Floats, Floats]:
        return self.held.core.frailty_terms(
            coef, self.sample.clusters, self._frailties, weights, pieces
        )

    def scores(self, coef: Floats, weights: Floats | None = None) -> Scores:
        """Those of the marginal likelihood, at its maximum over the variance."""
        partial = super().scores(coef, weights)
        if not self.variance:
            return partial
        terms = self._terms(coef, weights, 0)[0]
        explained = np.outer(terms[0, 1:], terms[0, 1:]) / terms[0, 0] if terms[0, 0] > 0 else 0
        return partial._replace(information=partial.information + terms[1:, 1:] - explained)

    def _joint_errors(self, estimates: Estimates) -> tuple[float, Floats, Floats]:
        """How the log variance, the coefficients and the log frailties move with independent errors.

        The log variance moves with the first alone.
        """
        if self._errors is None:
            strata, size = self.sample.rows.strata, len(estimates.coef)
            pieces = int(np.clip(_ALL_PIECES // strata, 2, _PIECES))
            what = f"The error of a curve with frailties and {strata:,} strata"
            check_memory(40.0 * len(self.sample) * (2 * size + pieces * strata), what, "Use fewer.")
            terms, directions, between = self._terms(estimates.coef, None, pieces)
            slopes, of_pieces = np.split(
                directions.reshape(-1, len(self.log_frailties)), [1 + size]
            )
            with_variance = -estimates.root @ (estimates.root.T @ terms[0, 1:])
            left = terms[0, 0] + terms[0, 1:] @ with_variance
            error = left**-0.5 if left > 0 else 0.0
            root = np.column_stack([error * with_variance, estimates.root])
            moves = -root.T @ slopes[1:]
            moves[0] -= error * slopes[0]
            information, axes = np.linalg.eigh(between)
            kept = information > 1e-12 * information[-1]
            moves = np.vstack([moves, (axes[:, kept] / np.sqrt(information[kept])).T @ of_pieces])
            self._errors = error, np.pad(root, [(0, 0), (0, kept.sum())]), moves
        return self._errors

    def variance_error(self, estimates: Estimates) -> float:
        return self._joint_errors(estimates)[0] if self.variance else 0.0

    def baseline(self, estimates: Estimates, method: str, start: float) -> Baseline:
        if not self.variance:
            return super().baseline(estimates, method, start)
        if method not in self._tables:
            self._tables[method] = self._table(estimates, method)
        return Baseline.of_table(self._tables[method], start)

    def _to_means(self, coef: Floats) -> Floats:
        rows, clusters = self.sample.rows, self.sample.clusters
        assert clusters.codes is not None
        expected, copies = self.held.core.expected_events(coef), np.ones(clusters.size)
        if clusters.hold_copies:
            expected = rows.weighted(expected)
        elif rows.freq is not None:
            copies[clusters.codes] = rows.freq
        totals = np.bincount(clusters.codes, expected).astype(np.float64)
        return _log_means(totals, copies, self.variance)

    def _table(self, estimates: Estimates, method: str) -> Hazards:
        """Each way in which the frailties may be in error is a covariate that new rows have at zero."""
        _, root, moves = self._joint_errors(estimates)
        inputs, codes = self.held.inputs(), self.sample.clusters.codes
        if self._frailties.dist == "lognormal":
            offset = _core.combine([inputs.offset or []], [1.0], len(self.sample))
            inputs = inputs._replace(
                offset=[(offset + self._to_means(estimates.coef)[codes], None)]
            )
        columns = [*inputs.columns, *([(own, codes)] for own in moves)]
        wider = CoxColumns(inputs._replace(columns=columns))
        coef, roots = (
            np.append(estimates.coef, np.zeros(len(moves))),
            np.vstack([root, np.eye(len(moves))]),
        )
        table = MemoryBaseline(wider, Estimates(coef, roots, roots), method, -np.inf).table()
        added = np.s_[len(root) : len(coef)]
        return replace(
            table,
            coef=np.delete(table.coef, added),
            root=root,
            centres=self.held.centres() + np.delete(table.centres, added, axis=1),
            means=table.means + table.centres[:, added].repeat(np.diff(table.bounds), axis=0),
        )
