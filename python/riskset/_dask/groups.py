"""Curves and rank tests, which run on the stand-in rows. Only robust errors go back to the workers."""

from dataclasses import replace
from functools import partial

import pandas as pd

from .._data.sample import Sample
from .._model import Model
from .._types import Data
from .agreement import agree
from .reading import Coding
from .sample import Probe


def read(model: Model, data: Data) -> Sample:
    agreed = agree(model, data, is_regression=False)
    sample = agreed.sample
    if not model._is_robust():
        return sample
    probes = agreed.partitions.map(partial(_probe, agreed.coding)).kept()
    clusters = sample.clusters._replace(size=probes.total(_count_clusters))
    return replace(sample, clusters=clusters, probes=probes)


def _probe(coding: Coding, partition: pd.DataFrame) -> Probe | None:
    sample = coding.sample(partition)
    return None if sample is None else Probe.of(sample)


def _count_clusters(probe: Probe) -> int:
    return probe.clusters.size
