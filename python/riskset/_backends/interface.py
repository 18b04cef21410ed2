"""What a fit may ask of its rows, wherever they are."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from .._data.census import Census
from .._data.follow_up import are_continued
from .._data.grouping import Keys
from .._data.newdata import Coder
from .._data.request import Request
from .._data.risk_table import FollowUp, RiskTable
from .._data.sample import Clusters, Sample
from .._data.states import Diagram
from .._errors import needs_rows, warn
from .._inference.baseline import Baseline, Combine, Estimates
from .._inference.hypotheses import Scores
from .._inference.wald import Coefficients
from .._types import Array, Codes, Data, Evaluation, Floats, Maximised, Maximum

FEW_CLUSTERS = 20

Found = TypeVar("Found")
# Given rows and any clusters, some estimates and their uncertainty.
Measure: TypeAlias = Callable[[Sample, Clusters | None], tuple[Found, Floats]]
# A model's own look at some whole subjects. It raises, or gives their sample and its warnings.
Review: TypeAlias = Callable[[Request, Sample], tuple[Sample, list[str]]]


def unreviewed(request: Request, sample: Sample) -> tuple[Sample, list[str]]:
    return sample, []


@dataclass(frozen=True)
class Totals:
    rows: int
    subjects: int
    events: int
    time_at_risk: float
    clusters: int
    subjects_by_group: Array
    # The rows left out for each reason, with the commonest first.
    dropped: Mapping[str, int]


class Digests(NamedTuple):
    """They tell whether two fits are to the same outcomes, in the same strata and clusters."""

    rows: str
    strata: str
    clusters: str

    @staticmethod
    def of(sample: Sample) -> "Digests":
        def digest(*arrays: Any) -> str:
            found = hashlib.sha256()
            for values in arrays:
                found.update(
                    np.ascontiguousarray(-1 if values is None else values, np.float64).data
                )
            return found.hexdigest()

        rows, extras = sample.rows, map(sample.extras.get, ("left", "events", "exposure"))
        groupings = (
            None if codes is None or not np.ptp(codes) else pd.factorize(codes)[0]
            for codes in (rows.stratum, sample.clusters.codes)
        )
        *outcomes, mark = rows.unstratified()
        further = (own for own in (mark, sample.extras.get("terminal")) if own is not None)
        return Digests(digest(*outcomes, *extras, *further), *map(digest, groupings))


class Cohort(ABC):
    """The outcomes, groups and counts."""

    strata: Keys
    groups: Keys
    is_robust: bool
    # The time from which curves count.
    origin: float
    # As in `Sample`.
    variables: tuple[str, ...]

    @abstractmethod
    def totals(self) -> Totals: ...

    @abstractmethod
    def census(self) -> Census | None:
        """None if a file does not hold it."""

    @abstractmethod
    def digests(self) -> Digests: ...

    @abstractmethod
    def dropped(self) -> pd.Series: ...

    @abstractmethod
    def sample(self, what: str) -> Sample:
        """The rows themselves, or a ValueError that says why `what` cannot have them."""

    @abstractmethod
    def risk_sets(self) -> Sample:
        """The rows themselves, or aggregated rows with the same risk sets and events."""

    @abstractmethod
    def follow_up(self) -> FollowUp:
        """By group, or without groups by stratum."""

    @abstractmethod
    def risk_table(self) -> RiskTable: ...

    @abstractmethod
    def measured(
        self, work: Measure[Found], combine: Combine = np.add, always_robust: bool = False
    ) -> tuple[Found, Floats]:
        """Robust where the fit is. `combine` joins the uncertainty from two sets of clusters."""

    def are_rows_split(self) -> bool:
        """Whether rows plainly continue each other, though no `id` says so."""
        sample = self.sample("This")
        return sample.subjects is None and are_continued(sample.rows)

    def summed(self, work: Callable[[Sample], Floats]) -> Floats:
        """Over parts of the rows themselves, which hold whole clusters if the fit is robust."""
        return work(self.sample("This"))

    def reshaped(self, reshape: Callable[[Sample], Sample]) -> "Cohort":
        """That of the records which `reshape` makes of each row, with robust errors."""
        raise needs_rows("This")

    def remembered(self, name: str, work: Callable[[], Found]) -> Found:
        """The work's result as new arrays. It is done once if the rows may go out of reach."""
        return work()

    @abstractmethod
    def product_limit(self, of_hazard: bool) -> tuple[Codes, list[Floats]]:
        """That of `follow_up`, with robust errors where the fit has them."""

    @abstractmethod
    def secure(self, work: Callable[[], object]) -> None:
        """Does some cached work now, if the rows may be out of reach when it is asked for."""


class PartialLikelihood(ABC):
    """A Cox model's rows with their covariates."""

    cohort: Cohort
    coder: Coder
    ties: str
    has_ipcw: bool = False

    @abstractmethod
    def maximise(self, init: Sequence[float] | None, max_iter: int, firth: bool) -> Maximised: ...

    @abstractmethod
    def fit_within(
        self,
        start: Floats,
        free: Sequence[int],
        estimable: Sequence[int],
        max_iter: int,
        firth: bool,
    ) -> Maximum: ...

    @abstractmethod
    def evaluate(self, coef: Floats, weights: Floats | None = None) -> Evaluation:
        """Each time's terms are multiplied by any `weights`, which are at the rows' `times`."""

    @abstractmethod
    def score_variance(self, coef: Floats, weights: Floats | None = None) -> Floats | None:
        """With `weights`, which must be positive, that of the score and then of the weighted score."""

    def scores(self, coef: Floats, weights: Floats | None = None) -> Scores:
        """Those of the columns, and then of the columns times any `weights` at each time."""
        plain, meat = self.evaluate(coef), self.score_variance(coef, weights)
        if weights is None:
            return Scores(plain["score"], plain["information"], meat)
        once, twice = self.evaluate(coef, weights), self.evaluate(coef, weights * weights)
        blocks = [[a["information"], b["information"]] for a, b in ((plain, once), (once, twice))]
        return Scores(np.append(plain["score"], once["score"]), np.block(blocks), meat)

    @abstractmethod
    def baseline(self, estimates: Estimates, method: str, start: float) -> Baseline: ...

    @abstractmethod
    def predictor(self, coef: Floats, kind: str) -> Any:
        """That of the fitted rows, on their index."""

    @abstractmethod
    def residuals(self, fitted: Coefficients, kind: str) -> Any: ...

    @abstractmethod
    def unweighted(self) -> FollowUp:
        """Without sampling weights."""


class RateLayout(NamedTuple):
    """What the parameters of a model of rates are of."""

    cuts: Sequence[float]
    # Of `size` covariates, and then of any offset.
    centres: Sequence[float]
    size: int


class RateRows(ABC):
    """The subjects of a negative binomial or joint frailty model, with their covariates."""

    cohort: Cohort
    coder: Coder
    layout: RateLayout
    is_joint: bool = False

    @abstractmethod
    def band_totals(self) -> Floats:
        """For each band, the weighted time at risk, events and terminal events."""

    @abstractmethod
    def maximum(
        self, is_joint: bool, start: Floats, free: Sequence[int], max_iter: int
    ) -> Maximum: ...

    @abstractmethod
    def overdispersion(self, coef: Floats) -> Floats:
        """The numerator and the denominator of the frailty's variance by moments."""

    @abstractmethod
    def loglik_of_counts(self, coef: Floats) -> float:
        """It makes the likelihood that of each subject's count, as other software has it."""

    @abstractmethod
    def score_variance(self, coef: Floats) -> Floats | None: ...


class Backend(Protocol):
    def read_cohort(self, request: Request, data: Data, review: Review = ...) -> Cohort: ...

    def read_states(self, request: Request, data: Data) -> tuple[Cohort, Diagram]:
        """Its samples hold their states, for `States.held_by`."""

    def read_rates(
        self, request: Request, data: Data, review: Review, cuts: Sequence[float]
    ) -> RateRows: ...

    def read_cox(self, request: Request, data: Data, ties: str) -> PartialLikelihood: ...

    def by_rows(self, data: Data, function: Callable[[Data], Any]) -> Any:
        """A function that treats each row on its own, over a whole table."""


def warn_of_few_clusters(request: Request, clusters: Clusters, cohort: Cohort) -> None:
    if not cohort.is_robust or clusters.size >= FEW_CLUSTERS:
        return
    # The copies of a subject that `freq` stands for are independent.
    units = clusters.size if clusters.hold_copies else cohort.totals().subjects
    if units == 1:
        warn(
            "All rows are in one cluster, so robust standard errors are zero and mean nothing. "
            "Check `cluster` and `id`, or use robust=False."
        )
    elif units < FEW_CLUSTERS and request.cluster_name is not None:
        warn(
            f"`{request.cluster_name}` makes {units} clusters, and with under {FEW_CLUSTERS} robust "
            "standard errors are too small. If its labels repeat within larger units, give `cluster` "
            "a list of both columns. Otherwise make it a covariate or strata() instead."
        )
