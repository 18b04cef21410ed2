"""What a model asks of a table."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._errors import DataError, warn
from .._types import Array
from .expression import Expression
from .formula import Formula
from .sample import Rows, Sample
from .scope import Scope


class ByEpisode(NamedTuple):
    """A baseline for each episode."""

    # Later episodes are left out.
    most: int | None
    has_own_effects: bool


@dataclass(frozen=True)
class Request:
    formula: Formula
    scope: Scope
    freq: Hashable
    weights: Hashable
    id: Hashable
    # A column, or a list of them for nested labels.
    cluster: Any
    missing: str
    time_tolerance: float
    # As the user gave it, and what None means without weights or clusters.
    robust: bool | None = None
    robust_by_default: bool = False
    start_time: float | None = None
    on_gap_time: bool = False
    terminal: Expression | None = None
    # Whether the time between a subject's rows is "unobserved" or "observed", or that is "unsaid".
    gaps: str = "unobserved"
    # False for a model that has its own warnings about gaps.
    doubts_gaps: bool = True
    # The column of the events' sizes, and those of the groups that each have a curve of censoring.
    marks: Hashable = None
    censoring_by: tuple[Hashable, ...] | None = None
    # The column that numbers each subject's episodes.
    episode: Hashable = None
    episodes: ByEpisode | None = None
    # For a model of states: the event's values for none, and the column of the state occupied.
    censored: tuple[Any, ...] | None = None
    state: Hashable = None
    # For curves, strata are only more groups.
    strata_are_groups: bool = False
    # Whether the model has an intercept that `- 1` can remove.
    may_lose_intercept: bool = False
    # Whether it takes const().
    has_constant_effects: bool = False
    # A penalised model takes more coefficients than rows.
    is_penalised: bool = False
    # The column that allots rows to folds, or to a subcohort.
    allocation: Hashable = None
    # Whether `tt(x, spline)` means the spline of the model's own baseline.
    has_spline: bool = False

    @property
    def cluster_name(self) -> Hashable:
        if isinstance(self.cluster, list):
            return " / ".join(map(str, self.cluster))
        return self.formula.cluster.text if self.formula.cluster else self.cluster

    @property
    def is_robust(self) -> bool:
        if self.robust is not None:
            return self.robust
        return self.robust_by_default or self.weights is not None or self.cluster_name is not None

    @property
    def has_intercept(self) -> bool:
        return self.formula.has_intercept or not self.may_lose_intercept

    @property
    def doubts_repeats(self) -> bool:
        """Whether the errors take a subject's events as independent, without the user having said so."""
        return self.id is not None and self.robust is None and not self.is_robust

    def by_subject(self, sample: Sample) -> dict[Hashable, Array | None]:
        """The columns that must not change within a subject who is taken as a whole."""
        clusters = sample.clusters.codes if sample.clusters.hold_copies else None
        return {self.weights: sample.rows.weight} | {self.cluster_name: clusters}

    def no_events(self) -> str:
        return f"No row that is used has an event by `{self.formula.event and self.formula.event.text}`"

    def require_events(self, rows: Rows) -> None:
        if not rows.event.any():
            raise DataError(
                f"{self.no_events()}, so there is nothing to fit. Check how it is coded."
            )

    def doubt_flat_curves(self, rows: Rows) -> None:
        if not rows.event.any():
            warn(f"{self.no_events()}, so the curves are flat. Check how the event is coded.")

    def without_covariates(self) -> "Request":
        formula = self.formula.with_right_side("1")
        return replace(self, formula=replace(formula, cluster=self.formula.cluster))
