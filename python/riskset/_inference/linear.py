"""The linear predictor, labelled."""

import numpy as np
import pandas as pd

from .. import _core
from .._data.newdata import Coder
from .._data.sample import Placement
from .._errors import warn
from .._types import Data, Floats


def predictor_of_new_rows(coder: Coder, coef: Floats, kind: str, newdata: Data) -> pd.Series:
    new = coder.read(newdata, needs_strata=False, copied=False)
    return labelled_predictor(
        kind, _core.combine(new.columns, [*coef, 1.0], new.size), new.placement
    )


# A column is redundant if others leave less than this of its sum of squares.
REDUNDANT = 1e-9


def labelled_predictor(kind: str, linear: Floats, placement: Placement) -> pd.Series:
    if kind == "risk" and np.abs(linear).max(initial=0) > 700:
        warn(
            "Some risks are too large or too small to hold, as x'b is not centred. Use "
            'kind="linear", or centre the covariates before fitting.'
        )
    with np.errstate(over="ignore"):
        return placement.series(np.exp(linear) if kind == "risk" else linear, kind)


def independent(products: Floats, before: Floats) -> tuple[Floats, list[int]]:
    """A generalised inverse, and the columns that it keeps.

    The `products` are of what a regression has left of columns whose squares were these `before`.
    """
    is_left = products.diagonal() > REDUNDANT * before
    return _core.generalised_inverse(products * np.outer(is_left, is_left))
