"""Harrell's concordance between a score and the outcomes."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ..._backends.memory.cox import CoxColumns, Inputs
from ..._data.design import Column
from ..._data.sample import Sample
from ..._errors import warn
from ..._results import Estimate, critical_z
from ..._types import Data, Floats


def of_columns(sample: Sample, columns: CoxColumns, coef: Floats, conf_level: float) -> Estimate:
    estimate, std_error = columns.core.concordance(coef, sample.clusters)
    if math.isnan(estimate):
        warn("No row outlasts an event within its stratum, so concordance is NaN.")
        return Estimate(*[math.nan] * 4)
    margin = critical_z(conf_level) * std_error
    return Estimate(estimate, std_error, max(estimate - margin, 0.0), min(estimate + margin, 1.0))


def of_scores(sample: Sample, scores: Column | None, conf_level: float) -> Estimate:
    """A higher score should mean an earlier event."""
    return of_columns(
        sample, CoxColumns(Inputs(sample.rows, [], scores, "breslow")), np.empty(0), conf_level
    )


def of_new_rows(model: Any, newdata: Data, scores: pd.Series) -> Estimate:
    sample, covariates = model._read_scored(newdata, scores)
    return of_scores(sample, covariates.offset, model.conf_level)
