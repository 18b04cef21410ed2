from collections.abc import Sequence
from typing import TypedDict, final, type_check_only

from typing_extensions import Self

from ._cox.likelihood import Inputs
from ._cox.prediction import Estimates, Subjects
from ._curves.influence import Moves
from ._data.design import Column
from ._data.sample import Clusters, Rows
from ._parametric.likelihood import Inputs as ParametricInputs
from ._types import Array, Codes, Flags, Floats

__all__ = [
    "Baseline",
    "Chain",
    "Cox",
    "Forecast",
    "Parametric",
    "Predicted",
    "aalen_johansen",
    "all_finite",
    "area_variances",
    "centres",
    "combine",
    "compare_means",
    "continued",
    "counts_at",
    "crossing",
    "dense_codes",
    "fit",
    "fit_additive",
    "fit_frailty",
    "fit_within",
    "generalised_inverse",
    "gray_sums",
    "history_order",
    "limits",
    "locate",
    "mean_function",
    "overlaps",
    "product_limit",
    "quadratic_form",
    "rank_sums",
    "restricted_mean",
    "set_threads",
    "smoothed_hazard",
    "state_influence",
    "threads",
    "timeline",
    "turnbull",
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
def crossing(bounds: Codes, time: Floats, survival: Floats, level: float) -> Floats: ...
def restricted_mean(bounds: Codes, time: Floats, survival: Floats, tau: float) -> Floats: ...
def rank_sums(
    rows: Rows,
    group: Codes,
    groups: int,
    weighting: tuple[str, float, float],
    clusters: Clusters | None,
) -> tuple[list[Floats], Floats]: ...
def quadratic_form(vector: Floats, variance: Floats) -> tuple[float, int]: ...
def history_order(rows: Rows, subject: Codes, subjects: int) -> Codes: ...
def mean_function(rows: Rows, terminal: Flags, clusters: Clusters) -> list[Floats]: ...
def compare_means(rows: Rows, terminal: Flags, clusters: Clusters) -> tuple[Floats, Floats]: ...
def fit_frailty(
    inputs: Inputs, clusters: Clusters, start: Floats, free: Sequence[int], max_iterations: int
) -> tuple[_Maximum, float, Floats, float]: ...
def fit(
    parts: Sequence[tuple[Cox, list[int]]],
    init: Sequence[float] | None,
    max_iterations: int,
    firth: bool,
) -> tuple[_Maximum, list[int], _Evaluation | None]: ...
def fit_within(
    parts: Sequence[tuple[Cox, list[int]]],
    start: Floats,
    free: Sequence[int],
    estimable: Sequence[int],
    max_iterations: int,
    firth: bool,
) -> _Maximum: ...
def aalen_johansen(
    moves: Moves, clusters: Clusters, continued: Flags | None
) -> tuple[Codes, list[Floats]]: ...
def state_influence(moves: Moves, since: float | None, until: float) -> list[Floats]: ...
def gray_sums(
    rows: Rows, competing: Flags, group: Codes, groups: int
) -> tuple[list[Floats], Floats]: ...
def centres(columns: Sequence[Column], rows: int) -> list[float]: ...
def turnbull(first: Codes, end: Codes, weight: Array, cells: int) -> tuple[Floats, bool]: ...
def smoothed_hazard(
    rows: Rows,
    clusters: Clusters | None,
    windows: Sequence[Sequence[float]],
    points: Sequence[tuple[int, float]],
) -> Floats: ...
def fit_additive(
    rows: Rows, columns: Sequence[Column], centres: Sequence[float], clusters: Clusters | None
) -> tuple[list[int], Flags, list[Floats], Floats]: ...
def generalised_inverse(matrix: Floats) -> tuple[Floats, list[int]]: ...

@type_check_only
class _Evaluation(TypedDict):
    loglik: float
    score: Floats
    information: Floats

@type_check_only
class _Maximum(TypedDict):
    coef: Floats
    cov: Floats
    at: _Evaluation
    iterations: int
    converged: bool
    infinite: list[int]

@final
class Cox:
    def __new__(cls, inputs: Inputs) -> Self: ...
    def evaluate(self, coef: Floats, weights: Floats | None) -> _Evaluation: ...
    def score_variance(self, coef: Floats, clusters: Clusters) -> Floats: ...
    def concordance(self, coef: Floats, clusters: Clusters) -> list[float]: ...
    def linear_predictor(self, coef: Floats) -> Floats: ...
    def expected_events(self, coef: Floats) -> Floats: ...
    def score_residuals(self, coef: Floats) -> Floats: ...
    def schoenfeld_residuals(self, coef: Floats) -> tuple[Codes, Floats]: ...
    def centred_column(self, column: int) -> Floats: ...
    def centres(self) -> Floats: ...

@final
class Baseline:
    def __new__(
        cls, cox: Cox, times: Floats, estimates: Estimates, method: str, start_time: float
    ) -> Self: ...

@final
class Predicted:
    def __new__(cls, baseline: Baseline, subjects: Subjects, projected: Floats | None) -> Self: ...
    def projected(self) -> Floats: ...
    def values(
        self, times: Floats, ranges: Codes | None, of_hazard: bool, errors: bool
    ) -> list[Floats]: ...
    def crossings(self, level: float, conf_type: str, z: float) -> Floats: ...
    def areas(self, tau: float) -> Floats: ...

@final
class Chain:
    def __new__(
        cls, transitions: Sequence[tuple[int, int, Predicted]], initial: Sequence[float]
    ) -> Self: ...
    def values(self, times: Floats) -> list[Floats]: ...

@final
class Parametric:
    def __new__(cls, inputs: ParametricInputs) -> Self: ...
    def fit_within(self, start: Floats, free: Sequence[int], max_iterations: int) -> _Maximum: ...
    def independent_columns(self) -> list[int]: ...
    def centred_column(self, column: int) -> Floats: ...
    def score_residuals(self, parameters: Floats) -> Floats: ...
    def expected_events(self, parameters: Floats) -> Floats: ...

@final
class Forecast:
    def __new__(
        cls,
        model: Parametric,
        estimates: tuple[Floats, Floats],
        columns: Sequence[Column],
        centres: Sequence[float],
        rows: int,
        start: float,
    ) -> Self: ...
    def centred_column(self, column: int) -> Floats: ...
    def values(self, quantity: str, at: Floats | list[float]) -> list[Floats]: ...
