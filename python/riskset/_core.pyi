from collections.abc import Sequence
from typing import TypedDict, final, type_check_only

from typing_extensions import Self

from ._data.design import Column
from ._data.sample import Clusters, Rows
from ._types import Array, Codes, Flags, Floats

__all__ = [
    "Cox",
    "all_finite",
    "area_variances",
    "combine",
    "continued",
    "counts_at",
    "crossing",
    "dense_codes",
    "limits",
    "locate",
    "overlaps",
    "product_limit",
    "quadratic_form",
    "rank_sums",
    "restricted_mean",
    "set_threads",
    "threads",
    "timeline",
]

def set_threads(count: int) -> None: ...
def threads() -> int: ...
def timeline(
    start: Floats | None, stop: Floats, tolerance: float
) -> tuple[Floats, Codes | None, Codes]: ...
def dense_codes(values: Array) -> tuple[Codes, Array] | None: ...
def all_finite(columns: Sequence[Column], rows: int) -> list[bool]: ...
def combine(columns: Sequence[Column], coefficients: Sequence[float], rows: int) -> Floats: ...
def overlaps(rows: Rows, subject: Codes, subjects: int) -> Codes: ...
def continued(rows: Rows, subject: Codes, subjects: int) -> Flags: ...
def product_limit(
    rows: Rows, of_hazard: bool, clusters: Clusters | None, continued: Flags | None
) -> tuple[Codes, list[Floats]]: ...
def area_variances(
    rows: Rows, of_hazard: bool, clusters: Clusters | None, tau: float
) -> list[Floats]: ...
def counts_at(rows: Rows, continued: Flags | None, times: Floats) -> list[Floats]: ...
def limits(
    estimate: Floats, std_error: Floats, conf_type: str, z: float, ceiling: float
) -> list[Floats]: ...
def locate(bounds: Codes, time: Floats, times: Floats) -> Array: ...
def crossing(
    bounds: Codes, time: Floats, survival: Floats, level: float, midpoint: bool
) -> Floats: ...
def restricted_mean(bounds: Codes, time: Floats, survival: Floats, tau: float) -> Floats: ...
def rank_sums(
    rows: Rows,
    group: Codes,
    groups: int,
    weighting: tuple[str, float, float],
    clusters: Clusters | None,
) -> tuple[list[Floats], Floats]: ...
def quadratic_form(vector: Floats, variance: Floats) -> tuple[float, int]: ...

@type_check_only
class _Fitted(TypedDict):
    coef: Floats
    cov: Floats
    loglik: float
    iterations: int
    converged: bool
    infinite: list[int]
    estimable: list[int]
    null_loglik: float
    null_score: Floats
    null_information: Floats

@final
class Cox:
    def __new__(
        cls,
        rows: Rows,
        columns: Sequence[Column],
        offset: Column | None,
        ties: str,
        centres: Floats | None,
    ) -> Self: ...
    def fit(self, init: Sequence[float] | None, max_iterations: int) -> _Fitted: ...
    def score_variance(self, coef: Floats, clusters: Clusters) -> Floats: ...
    def linear_predictor(self, coef: Floats) -> Floats: ...
    def centres(self) -> Floats: ...
    def centred_column(self, column: int) -> Floats: ...
