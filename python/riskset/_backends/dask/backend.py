"""Dask DataFrames, as an `interface.Backend`. docs/scaling.md says what is sent."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._data.request import Request
from ..._data.varying import tt_parts
from ..._errors import FormulaError
from ..._types import Data
from ..interface import Cohort, PartialLikelihood
from ..memory.cox import CoxColumns, Inputs
from . import limits
from .cohort import Probe
from .cox import DaskLikelihood
from .encoding import encode
from .partitions import mapped
from .prepared import Layout
from .reading import Encoding


def read_cohort(request: Request, data: Data) -> Cohort:
    """Curves and rank tests run on aggregated rows. Only robust errors go back to the workers."""
    encoded = encode(request, data, is_regression=False)
    if not request.is_robust:
        return encoded.cohort
    probes = encoded.partitions.map(partial(_probe, encoded.encoding))
    probes, clusters = probes.kept_with_total(_count_clusters)
    return replace(encoded.with_clusters(clusters), probes=probes)


def _probe(encoding: Encoding, partition: pd.DataFrame) -> Probe | None:
    sample = encoding.sample(partition)
    return None if sample is None else Probe.of(sample)


def _count_clusters(probe: Probe) -> int:
    return probe.clusters.size


def read_cox(request: Request, data: Data, ties: str) -> PartialLikelihood:
    if ties not in ("efron", "breslow"):
        raise ValueError(
            f"ties={ties!r} needs all rows of a risk set in one place, so it takes no Dask "
            'DataFrame. Use "efron" or "breslow".'
        )
    if request.marks is not None:
        raise ValueError("`marks` takes no Dask DataFrame. Use compute() for the rows in memory.")
    if any(map(tt_parts, request.formula.factors())):
        raise FormulaError(
            "tt() takes no Dask DataFrame. Split the rows in time, and put the changing covariate in "
            "a column of its own."
        )
    encoded = encode(request, data, is_regression=True)
    rows, (examples, covariates) = encoded.cohort.risk_sets().rows, encoded.examples
    assert covariates is not None
    request.require_events(rows)
    events = rows.take(rows.event)._replace(entry=None)
    example_rows = examples.rows._replace(event=np.ones(len(examples), dtype=bool))
    centres = CoxColumns(
        Inputs(example_rows, covariates.columns, covariates.offset, ties)
    ).centres()
    limits.check_slots(len(events.exit), 2 + 2 * centres.shape[1])
    layout = Layout(encoded.encoding, events, centres, len(covariates.columns))
    return DaskLikelihood(encoded, covariates.coder, layout, ties)


def by_rows(data: Data, function: Callable[[Data], Any]) -> Any:
    return mapped(data, function)
