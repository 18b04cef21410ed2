"""Cox and Andersen-Gill fits to a Dask DataFrame."""

from dataclasses import replace

import numpy as np

from .._cox.fit import CoxFit
from .._cox.likelihood import Inputs, Likelihood
from .._cox.model import CoxModel
from .._data.read import Covariates
from .._data.sample import Sample
from .._data.varying import tt_parts
from .._errors import FormulaError
from .._types import Data, Floats
from . import limits
from .agreement import agree
from .likelihood import PooledLikelihood
from .prepared import Layout


def fit(model: CoxModel, data: Data) -> CoxFit:
    _check_options(model)
    on_gap_time = getattr(model, "timescale", "total") == "gap"
    agreed = agree(model, data, is_regression=True, on_gap_time=on_gap_time)
    sample, coder, (examples, covariates) = agreed.sample, agreed.coding.coder, agreed.examples
    assert coder is not None and covariates is not None
    model._require_events(sample)
    events = sample.rows.take(sample.rows.event)._replace(entry=None)
    centres = _centres(examples, covariates)
    limits.check_slots(len(events.exit), 2 + 2 * centres.shape[1])
    layout = Layout(agreed.coding, events, centres, len(coder.design.names))
    parts = agreed.partitions.map(layout.read).kept()
    likelihood = PooledLikelihood(sample, layout, parts, model.ties, agreed.table)
    sample = replace(sample, clusters=sample.clusters._replace(size=likelihood.clusters))
    result = model._maximised(sample, coder, likelihood)
    # The report needs the robust score test, and may be printed when the workers are gone.
    result.tests()
    return result


def _check_options(model: CoxModel) -> None:
    if model.ties not in ("efron", "breslow"):
        raise ValueError(
            f"ties={model.ties!r} needs all rows of a risk set in one place, so it takes no Dask "
            'DataFrame. Use "efron" or "breslow".'
        )
    if any(map(tt_parts, model._request.formula.factors())):
        raise FormulaError(
            "tt() takes no Dask DataFrame. Split the rows in time, and put the changing covariate in "
            "a column of its own."
        )


def _centres(examples: Sample, covariates: Covariates) -> Floats:
    rows = examples.rows._replace(event=np.ones(len(examples), dtype=bool))
    return Likelihood(Inputs(rows, covariates.columns, covariates.offset, "breslow")).centres()
