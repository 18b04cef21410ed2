"""Dask DataFrames, as an `interface.Backend`. docs/scaling.md says what is sent."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._data.request import Request
from ..._data.states import Diagram
from ..._data.varying import tt_parts
from ..._errors import FormulaError
from ..._types import Data
from ..interface import Cohort, PartialLikelihood, RateRows, Review, unreviewed
from ..memory.cox import CoxColumns, Inputs
from ..memory.rates import layout_of
from . import limits
from .cohort import Probe
from .cox import DaskLikelihood
from .encoding import Encoded, check_unchanged, encode
from .partitions import added, mapped
from .prepared import Layout
from .rates import DaskRates
from .reading import Encoding


def read_cohort(request: Request, data: Data, review: Review = unreviewed) -> Cohort:
    return _with_probes(encode(request, data, False, review))


def read_states(request: Request, data: Data) -> tuple[Cohort, Diagram]:
    encoded = encode(request, data, is_regression=False)
    assert encoded.diagram is not None
    return _with_probes(encoded), encoded.diagram


def _with_probes(encoded: Encoded) -> Cohort:
    """Curves and rank tests run on aggregated rows. Only robust errors go back to the workers."""
    probes = encoded.partitions.map(partial(_probe, encoded.encoding))
    if not encoded.cohort.is_robust:
        return replace(encoded.cohort, probes=probes)
    probes, counts = probes.kept_with_total(_counts, added)
    check_unchanged(counts[0] if counts else None, encoded.sums.rows)
    return replace(encoded.with_clusters(counts[1]), probes=probes)


def _probe(encoding: Encoding, partition: pd.DataFrame) -> Probe | None:
    sample = encoding.sample(partition)
    return None if sample is None else Probe.of(sample)


def _counts(probe: Probe) -> tuple[int, int]:
    return len(probe.sample), probe.sample.clusters.size


def read_rates(request: Request, data: Data, review: Review, cuts: Sequence[float]) -> RateRows:
    encoded = encode(request, data, True, review)
    rows, (examples, covariates) = encoded.cohort.risk_sets().rows, encoded.examples
    assert covariates is not None
    request.require_events(rows)
    layout = layout_of(request, covariates, len(examples), rows.times, cuts)
    return DaskRates(encoded, covariates.coder, layout)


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
