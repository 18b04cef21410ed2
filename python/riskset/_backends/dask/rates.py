"""The negative binomial likelihood, which is a plain sum over partitions of whole subjects."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from ... import _core
from ..._data.newdata import Coder
from ..._types import Evaluation, Floats, Maximum
from ..interface import RateLayout, RateRows
from ..memory.rates import Subjects
from .cohort import bytes_in
from .encoding import Encoded, check_unchanged
from .objective import Objective
from .partitions import added
from .reading import Encoding

# As in memory, so that the search takes the same steps.
_FEW_SUBJECTS = 20_000


class _Held:
    """It tells Dask the size of what Rust holds."""

    def __init__(self, subjects: Subjects, clusters: int) -> None:
        self.subjects, self.clusters = subjects, clusters

    def __sizeof__(self) -> int:
        inputs = self.subjects.held.inputs
        in_rust = len(inputs.subject) * (8 * len(inputs.centres) + 32) + 48 * inputs.subjects
        return bytes_in(*inputs.rows, inputs.subject, *self.subjects.units) + in_rust


def _read(encoding: Encoding, layout: RateLayout, partition: pd.DataFrame) -> _Held | None:
    coded = encoding.read(partition)
    return coded and _Held(
        Subjects.of(coded.sample, coded.columns, layout, None), coded.sample.clusters.size
    )


def _summary(part: _Held) -> tuple[Any, ...]:
    own = part.subjects
    inputs = own.held.inputs
    copies = inputs.rows.take(own.examples).total(1 + 0 * own.weight)
    counts = len(inputs.subject), inputs.subjects, part.clusters
    return *counts, own.weight.sum(), copies, own.band_totals()


def _evaluate(coef: Floats, part: _Held) -> tuple[Any, ...]:
    found = part.subjects.held.core.evaluate(False, coef)
    return found["loglik"], found["score"], found["information"]


def _overdispersion(coef: Floats, part: _Held) -> Floats:
    return part.subjects.overdispersion(coef)


def _loglik_of_counts(coef: Floats, part: _Held) -> float:
    return part.subjects.loglik_of_counts(coef)


def _score_variance(coef: Floats, part: _Held) -> Floats:
    return part.subjects.score_variance(coef)


class DaskRates(RateRows):
    def __init__(self, encoded: Encoded, coder: Coder, layout: RateLayout) -> None:
        self.coder, self.layout = coder, layout
        parts = encoded.partitions.map(partial(_read, encoded.encoding, layout))
        self._parts, summary = parts.kept_with_total(_summary, added)
        check_unchanged(summary[0] if summary else None, encoded.sums.rows)
        _, subjects, clusters, weight, copies, self._band_totals = summary
        self.cohort = encoded.with_clusters(clusters)
        self._unit, self._is_cheap = weight / min(copies, 1e9), subjects < _FEW_SUBJECTS

    def band_totals(self) -> Floats:
        totals: Floats = self._band_totals
        return totals

    def _evaluate(self, coef: Floats) -> Evaluation:
        loglik, score, information = self._parts.total(partial(_evaluate, coef), added)
        return {"loglik": loglik, "score": score, "information": information}

    def maximum(self, is_joint: bool, start: Floats, free: Sequence[int], max_iter: int) -> Maximum:
        assert not is_joint
        objective = Objective(self._evaluate, len(start), self._unit, self._is_cheap, False)
        return _core.fit_distributed_within(objective, start, free, free, max_iter, False)

    def overdispersion(self, coef: Floats) -> Floats:
        return self._parts.total(partial(_overdispersion, coef))

    def loglik_of_counts(self, coef: Floats) -> float:
        return self._parts.total(partial(_loglik_of_counts, coef))

    def score_variance(self, coef: Floats) -> Floats | None:
        return self._parts.total(partial(_score_variance, coef)) if self.cohort.is_robust else None
