"""The scores of some models with their covariances, and the tables that follow from those alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data.grouping import Keys
from ..._results import clipped, normal_limits, z_scores
from ..._types import Floats

# In the order of Rust's.
METRICS = ("brier", "ipa", "auc", "observed_expected")
LIMITS = ["estimate", "std_error", "lower", "upper"]


class Correlated(NamedTuple):
    values: Floats
    covariance: Floats

    def is_sound(self) -> bool:
        return self.covariance.shape == self.values.shape * 2

    def every(self, first: int, step: int) -> "Correlated":
        return Correlated(self.values[first::step], self.covariance[first::step, first::step])

    def limits(self, metric: str, conf_level: float) -> dict[str, Floats]:
        errors = np.sqrt(self.covariance.diagonal())
        if metric != "observed_expected":
            limits = normal_limits(self.values, errors, conf_level)
            return clipped(limits, -np.inf if metric == "ipa" else 0, 1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            of_log = normal_limits(np.log(self.values), errors / self.values, conf_level)
            ends = {name: np.exp(of_log[name]) for name in ("lower", "upper")}
        return {"estimate": self.values, "std_error": errors, **ends}

    def difference(self, model: int, reference: int) -> tuple[float, float]:
        block = self.covariance[np.ix_([model, reference], [model, reference])]
        return self.values[model] - self.values[reference], np.sqrt(
            abs(block.trace() - 2 * block[0, 1])
        )


@dataclass(frozen=True)
class Scores:
    models: Keys
    times: Floats
    # For each time, the metrics of each model in turn.
    by_time: list[Correlated]
    integrated: Correlated
    # At the last time. While there are rows, it is worked out when it is asked for.
    concordance: Correlated | None = None

    def is_sound(self) -> bool:
        sizes = [
            len(own.values) for own in (*self.by_time, self.integrated, self.concordance) if own
        ]
        count = len(self.models)
        return (
            list(self.models.columns) == ["model"]
            and sizes == [len(METRICS) * count] * len(self.times) + [count] * 2
        )

    def each(self) -> Iterator[tuple[str, float, Correlated]]:
        for k, metric in enumerate(METRICS):
            for time, own in zip(self.times.tolist(), self.by_time, strict=True):
                yield metric, time, own.every(k, len(METRICS))

    def table(self, conf_level: float) -> pd.DataFrame:
        metrics, times, found = zip(*self.each(), strict=True)
        limits = [
            own.limits(metric, conf_level) for metric, own in zip(metrics, found, strict=True)
        ]
        columns = {name: np.array([own[name] for own in limits]).T.ravel() for name in LIMITS}
        labels = {
            "metric": list(metrics) * len(self.models),
            "time": np.tile(times, len(self.models)),
        }
        return self.models.beside(labels | columns, len(times))

    def pairwise(self, concordance: Correlated, conf_level: float) -> pd.DataFrame:
        found = [own for own in self.each() if own[0] != "observed_expected"]
        found += [("integrated_brier", self.times[-1], self.integrated)] * (len(self.times) > 1)
        found.append(("concordance", self.times[-1], concordance))
        names = self.models.index()
        table = pd.DataFrame(
            [
                (names[model], names[reference], metric, time, *own.difference(model, reference))
                for reference, model in combinations(range(len(names)), 2)
                for metric, time, own in found
            ],
            columns=["model", "reference", "metric", "time", *LIMITS[:2]],
        )
        estimate, std_error = (table[name].to_numpy() for name in LIMITS[:2])
        return table.assign(
            **normal_limits(estimate, std_error, conf_level), **z_scores(estimate, std_error)
        )
