"""Tables that fit in memory, as an `interface.Backend`."""

from collections.abc import Callable, Sequence
from typing import Any

from ..._data.episodes import read_on_clock
from ..._data.read import Reader, read_groups, read_regression
from ..._data.request import Request
from ..._data.sample import Sample
from ..._data.states import Diagram, States
from ..._errors import warn
from ..._types import Data
from ..interface import Review, unreviewed
from .cohort import MemoryCohort
from .cox import Inputs, MemoryLikelihood
from .rates import MemoryRates


def _reviewed(request: Request, sample: Sample, review: Review) -> Sample:
    sample, doubts = review(request, sample)
    for message in doubts:
        warn(message)
    return sample


def read_cohort(request: Request, data: Data, review: Review = unreviewed) -> MemoryCohort:
    return MemoryCohort.of(request, _reviewed(request, read_groups(request, data), review))


def read_states(request: Request, data: Data) -> tuple[MemoryCohort, Diagram]:
    reader = Reader(request, data)
    sample = reader.read_groups()
    states = States.of(request, histories := reader.histories(sample))
    diagram = Diagram(states.labels, states.leavable(histories))
    return MemoryCohort.of(request, states.added_to(sample)), diagram


def read_rates(request: Request, data: Data, review: Review, cuts: Sequence[float]) -> MemoryRates:
    sample, covariates = read_regression(request, data)
    request.require_events(sample.rows)
    return MemoryRates(request, _reviewed(request, sample, review), covariates, cuts)


def read_cox(request: Request, data: Data, ties: str) -> MemoryLikelihood:
    sample, covariates = read_on_clock(request, data)
    request.require_events(sample.rows)
    cohort = MemoryCohort.of(request, sample, covariates.levels())
    return MemoryLikelihood(cohort, covariates, Inputs.of(sample, covariates, ties))


def by_rows(data: Data, function: Callable[[Data], Any]) -> Any:
    return function(data)
