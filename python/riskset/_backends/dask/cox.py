"""The partial likelihood as sums over partitions. docs/scaling.md says what is sent."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ... import _core
from ..._data.newdata import Coder
from ..._data.risk_table import FollowUp
from ..._inference.baseline import Baseline, Estimates
from ..._inference.residuals import BY_EVENT
from ..._inference.wald import Coefficients
from ..._types import Data, Evaluation, Floats, Maximised, Maximum
from ..interface import PartialLikelihood
from .baseline import DaskBaseline
from .encoding import Encoded, check_unchanged
from .extrapolation import Evaluated, is_exact
from .objective import Objective
from .partitions import mapped
from .per_row import partition_predictor, partition_residuals
from .prepared import Hazard, Layout, Prepared, Round

# Below this many rows a round costs little, and none is worth saving.
_FEW_ROWS = 1_000_000


class DaskLikelihood(PartialLikelihood):
    def __init__(self, encoded: Encoded, coder: Coder, layout: Layout, ties: str) -> None:
        self.coder, self.layout, self.ties, self.size = coder, layout, ties, layout.size
        self.table, self._columns = encoded.table, layout.centres.shape[1]
        self._is_cheap, self._start = encoded.sums.rows < _FEW_ROWS or not self.size, None
        if not self._is_cheap:
            self._start = encoded.first.total(partial(layout.own_maximum, ties))
        self.parts, first = encoded.partitions.map(layout.read).kept_with_total(
            partial(Prepared.first_round, start=self._start),
            partial(Round.plus, columns=self._columns),
        )
        check_unchanged(first and first.rows, encoded.sums.rows)
        self.cohort = encoded.with_clusters(first.clusters)
        self._unit = encoded.sums.weight / min(encoded.sums.freq, 1e9)
        self._events = float(layout.events.weighted(layout.events.event).sum())
        plain = first.means[0]
        self._event_means = self._by_slot(plain)[:, 2 + self._columns :].copy()
        # All of these are by the bytes of their coefficients.
        self._kept_means = {} if self._columns > self.size else {self._zero: plain}
        self._last_means: dict[bytes, Floats] = {}
        self._exact: dict[bytes, Evaluation] = {}
        self._rough: dict[bytes, Evaluation] = {}
        self._last: Evaluated | None = None
        self._baselines: dict[tuple[str, float], DaskBaseline] = {}
        if self._start is not None:
            self._last_means = {self._start.tobytes(): first.means[1]}
            found = self._from_squares(self._start, first.squares[0])
            if found and self._beats_zero(found):
                self._remember(self._start, found, False)
            else:
                # The first partition has missed something, such as an outlier.
                self._start = None

    def _beats_zero(self, found: Evaluation) -> bool:
        """As far as that can be told without a round."""
        if self._zero not in self._kept_means:
            return True
        zeros, no_variances = np.zeros(self.size), np.zeros((self._columns, self._columns))
        null = self.merged(zeros).evaluate(zeros, None, no_variances, None)
        return null is None or found["loglik"] >= null["loglik"]

    @property
    def _zero(self) -> bytes:
        return np.zeros(self.size).tobytes()

    def _by_slot(self, means: Floats) -> Floats:
        return means.reshape(-1, 2 + 2 * self._columns)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"table": None}

    def _means(self, coef: Floats, stably: bool = False) -> Floats:
        key, known = coef.tobytes(), self._kept_means | self._last_means
        if key in known and not stably:
            return known[key]
        work = partial(Prepared.means, coef=coef, stably=stably)
        means = self.parts.total(work, partial(_core.merge_means, columns=self._columns))
        self._last_means = {key: means}
        if not coef.any():
            self._kept_means[key] = means
        return means

    def _sets(self, means: Floats, ties: str | None = None) -> _core.MergedSets:
        layout = self.layout
        events = _core.Cox.of_packed(layout.events, self._event_means, layout.centres, self.size)
        return _core.MergedSets(events, means, ties or self.ties)

    def merged(
        self, coef: Floats, ties: str | None = None, stably: bool = False
    ) -> _core.MergedSets:
        return self._sets(self._means(coef, stably), ties)

    def _square(self, sums: Floats) -> Floats:
        return sums[:-1].reshape(self._columns, self._columns)

    def _from_squares(
        self, coef: Floats, sums: Floats, factors: Floats | None = None
    ) -> Evaluation | None:
        """None if too many digits are lost."""
        return self.merged(coef).evaluate(coef, factors, self._square(sums), sums[-1])

    def _remember(self, coef: Floats, found: Evaluation, exactly: bool) -> None:
        key, means = coef.tobytes(), self._by_slot(self._means(coef))
        self._last = Evaluated(coef.copy(), means, found["information"] / self._events)
        self._rough = {key: found}
        if exactly:
            self._exact = {k: own for k, own in self._exact.items() if k == self._zero}
            self._exact[key] = found

    def evaluate(self, coef: Floats, weights: Floats | None = None) -> Evaluation:
        if weights is None and coef.tobytes() in self._exact:
            return self._exact[coef.tobytes()]
        factors = None if weights is None else weights[self.layout.events.exit]
        hazards = self.merged(coef).hazards(factors)
        sums = self.parts.total(partial(Prepared.squares, coef=coef, hazards=hazards))
        if (found := self._from_squares(coef, sums, factors)) is None:
            merged = self.merged(coef, stably=True)
            work = partial(Prepared.variances, coef=coef, table=merged.table(), factors=factors)
            found = merged.evaluate(coef, factors, self.parts.total(work), None)
        assert found is not None
        if weights is None:
            self._remember(coef, found, True)
        return found

    def _evaluate_in_one_round(self, coef: Floats) -> Evaluation:
        """The likelihood and the score are exact. The information rests on foreseen hazards."""
        if found := (self._rough | self._exact).get(key := coef.tobytes()):
            return found
        foreseen = self._last.means_at(coef) if self._last else None
        if foreseen is None or key in self._kept_means:
            return self.evaluate(coef)
        hazards, zeros = self._sets(foreseen).hazards(None), np.zeros(self.size)
        # Every report needs the null model, whose squares can share this round.
        has_null = self._zero in self._kept_means and self._zero not in self._exact
        at_zero = self.merged(zeros).hazards(None) if has_null else None
        sums = self.parts.total(
            partial(Prepared.whole_round, coef=coef, hazards=hazards, at_zero=at_zero),
            partial(Round.plus, columns=self._columns),
        )
        self._last_means = {key: sums.means[0]}
        if has_null and (null := self._from_squares(zeros, sums.squares[1])):
            self._exact[self._zero] = null
        if (found := self._from_squares(coef, sums.squares[0])) is None:
            return self.evaluate(coef)
        true, squares = self.merged(coef).hazards(None), self._square(sums.squares[0])
        self._remember(coef, found, is_exact(hazards, true, squares, found["information"]))
        return found

    def _objective(self) -> Objective:
        roughly = None if self._is_cheap else self._evaluate_in_one_round
        return Objective(
            self.evaluate, self.size, self._unit, self._is_cheap, True, roughly, self._start
        )

    def maximise(self, init: Sequence[float] | None, max_iter: int, firth: bool) -> Maximised:
        found = _core.fit_distributed(self._objective(), init, max_iter, firth)
        # Baselines then need no worker.
        coef = found[0]["coef"]
        self._kept_means[coef.tobytes()] = self._means(coef)
        return found

    def fit_within(
        self,
        start: Floats,
        free: Sequence[int],
        estimable: Sequence[int],
        max_iter: int,
        firth: bool,
    ) -> Maximum:
        return _core.fit_distributed_within(
            self._objective(), start, free, estimable, max_iter, firth
        )

    def score_variance(self, coef: Floats, weights: Floats | None = None) -> Floats | None:
        if not self.cohort.is_robust:
            return None
        table = self.merged(coef).table()
        factors = None if weights is None else weights[self.layout.events.exit]
        return self.parts.total(
            partial(Prepared.score_variance, coef=coef, table=table, factors=factors)
        )

    def baseline(self, estimates: Estimates, method: str, start: float) -> Baseline:
        """It is kept, and so outlives the workers."""
        if (method, start) not in self._baselines:
            coef, product_limit = estimates.coef, None
            merged = self.merged(coef, "efron" if method == "efron" else "breslow")
            if method == "kalbfleisch-prentice":
                work = partial(Prepared.product_limit_sums, coef=coef)
                product_limit = merged.product_limit(
                    lambda at: self.parts.total(partial(work, at=at))
                )
            hazard = Hazard(self.layout.events.times, estimates, start, method, product_limit)
            tables = [self.merged(coef).table(), merged.table()] if self.cohort.is_robust else None
            self._baselines[method, start] = DaskBaseline.of(
                merged, self.layout, hazard, tables, self.parts
            )
        return self._baselines[method, start]

    def _fitted_table(self) -> Data:
        if self.layout.encoding.episodes is not None:
            self.cohort.sample("A value for each fitted row, which depends on its episode,")
        if self.table is None:
            raise ValueError(
                "A pickled fit does not hold its Dask DataFrame. Give the rows to predict() as `newdata`; "
                "for residuals, fit again."
            )
        return self.table

    def predictor(self, coef: Floats, kind: str) -> Any:
        encoding = self.layout.encoding
        if encoding.reading.on_gap_time:
            encoding = replace(
                encoding, reading=replace(encoding.reading, gap_grid=None, on_gap_time=False)
            )
        return mapped(self._fitted_table(), partial(partition_predictor, encoding, coef, kind))

    def residuals(self, fitted: Coefficients, kind: str) -> Any:
        if kind in BY_EVENT:
            self.cohort.sample("A table of Schoenfeld residuals in time order")
        data = self._fitted_table()
        if self.layout.encoding.reading.on_gap_time:
            self.cohort.sample("A residual on gap time")
        table = self.merged(fitted.values).table()
        return mapped(data, partial(partition_residuals, self.layout, fitted, table, kind))

    def unweighted(self) -> FollowUp:
        if self.cohort.risk_table().is_weighted:
            return self.parts.total(Prepared.unweighted_table).follow_up
        return self.cohort.follow_up()
