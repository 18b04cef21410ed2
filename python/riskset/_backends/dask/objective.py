"""What the optimiser in Rust needs of a likelihood that is a sum over partitions."""

from collections.abc import Callable
from typing import NamedTuple

from ..._types import Evaluation, Floats


class Objective(NamedTuple):
    evaluate: Callable[[Floats], Evaluation]
    size: int
    # The weight of a typical subject.
    unit: float
    # Whether an iteration more than convergence needs costs little.
    is_cheap: bool
    is_concave: bool = True
    # Its information alone may be approximate. The search always ends with `evaluate`.
    evaluate_roughly: Callable[[Floats], Evaluation] | None = None
    # A point near the maximum, at which no coefficient is redundant.
    warm_start: Floats | None = None
