"""The rows of a negative binomial or joint frailty model, in a form that can be pickled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._data.design import Column
from ..._data.limits import check_rows
from ..._data.outcome import snapped
from ..._data.read import Covariates
from ..._data.request import Request
from ..._data.sample import Rows, Sample
from ..._inference.influence import Units
from ..._types import Array, Codes, Flags, Floats, Maximum
from ..interface import RateLayout, RateRows
from .cohort import MemoryCohort


class Inputs(NamedTuple):
    rows: Rows
    subject: Codes
    subjects: int
    counts: Sequence[Floats] | None
    terminal: Flags | None
    cuts: Sequence[float]
    # `size` covariates, and then any offset.
    columns: Sequence[Column]
    centres: Sequence[float]
    size: int


class Spells:
    def __init__(self, inputs: Inputs, centres: Sequence[float] | None = None) -> None:
        """`centres` is for columns that an earlier instance centred."""
        self.core = _core.Spells(inputs)
        self.inputs = inputs._replace(columns=(), centres=centres or inputs.centres)

    def centred_columns(self) -> list[Column]:
        spell = self.core.spell_of_rows()
        return [[(self.core.centred_column(j), spell)] for j in range(len(self.inputs.centres))]

    def raw_column(self, index: int) -> Floats:
        return (self.core.centred_column(index) + self.inputs.centres[index])[
            self.core.spell_of_rows()
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        zeros = [0.0] * len(self.inputs.centres)
        return Spells, (
            self.inputs._replace(columns=self.centred_columns(), centres=zeros),
            self.inputs.centres,
        )


def layout_of(
    request: Request, covariates: Covariates, rows: int, times: Floats, cuts: Sequence[float]
) -> RateLayout:
    columns = covariates.with_offset()
    centres = _core.centres(columns, rows) if request.has_intercept else [0.0] * len(columns)
    on_times = snapped(np.array(cuts, dtype=float), times, request.time_tolerance)
    return RateLayout(on_times.tolist(), centres, len(covariates.columns))


@dataclass(frozen=True, eq=False)
class Subjects:
    """Some whole subjects. The parameters are as `recurrent/likelihood.rs` has them."""

    held: Spells
    # A row of each subject, and that row's unit in a sandwich.
    examples: Array
    units: Units

    @staticmethod
    def of(
        sample: Sample, columns: Sequence[Column], layout: RateLayout, terminal: Flags | None
    ) -> "Subjects":
        check_rows(len(sample), len(columns))
        (subject, examples), extras = sample.subject_codes(), sample.extras
        counts = [extras["events"], extras["exposure"]] if "events" in extras else None
        outcomes = sample.rows, subject, len(examples), counts, terminal
        spells = Spells(Inputs(*outcomes, layout.cuts, columns, layout.centres, layout.size))
        codes, size, scale = Units.of(sample.clusters, sample.rows)
        return Subjects(spells, examples, Units(codes[examples], size, scale[examples]))

    @cached_property
    def weight(self) -> Floats:
        rows = self.held.inputs.rows.take(self.examples)
        return rows.weighted(np.ones(len(self.examples)))

    def band_totals(self) -> Floats:
        return np.array(self.held.core.totals())

    def overdispersion(self, coef: Floats) -> Floats:
        events, expected = self.held.core.counts(coef)
        terms = (events - expected) ** 2 - events, expected**2
        return np.array([np.sum(self.weight * own) for own in terms])

    def loglik_of_counts(self, coef: Floats) -> float:
        from scipy.special import gammaln, xlogy

        events = self.held.core.counts(coef)[0]
        time = self.held.core.exposures([1.0] * (len(self.held.inputs.cuts) + 1))
        return float(
            np.sum(self.weight * (xlogy(events, np.where(time > 0, time, 1)) - gammaln(events + 1)))
        )

    def cluster_scores(self, coef: Floats) -> Floats:
        check_rows(len(self.examples), 3 * len(coef))
        scores = self.held.core.scores(self.held.inputs.terminal is not None, coef)
        return self.units.to_rows().T(scores)

    def score_variance(self, coef: Floats) -> Floats:
        totals = self.cluster_scores(coef)
        return totals.T @ totals


class MemoryRates(RateRows):
    def __init__(
        self,
        request: Request,
        sample: Sample,
        covariates: Covariates,
        cuts: Sequence[float],
        terminal: Flags | None = None,
    ) -> None:
        self.layout = layout_of(request, covariates, len(sample), sample.rows.times, cuts)
        self.subjects = Subjects.of(sample, covariates.with_offset(), self.layout, terminal)
        self.cohort = MemoryCohort.of(request, sample, covariates.levels())
        self.coder, self.retained = covariates.coder, covariates.retained
        self.held, self.is_joint = self.subjects.held, terminal is not None

    def band_totals(self) -> Floats:
        return self.subjects.band_totals()

    def maximum(self, is_joint: bool, start: Floats, free: Sequence[int], max_iter: int) -> Maximum:
        return self.held.core.fit_within(is_joint, start, free, max_iter)

    def overdispersion(self, coef: Floats) -> Floats:
        return self.subjects.overdispersion(coef)

    def loglik_of_counts(self, coef: Floats) -> float:
        return self.subjects.loglik_of_counts(coef)

    def score_variance(self, coef: Floats) -> Floats | None:
        return self.subjects.score_variance(coef) if self.cohort.is_robust else None
