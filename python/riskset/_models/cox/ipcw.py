"""Cox fits with inverse probability of censoring weights: what Ghosh-Lin and Fine-Gray share."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from pandas.api.types import is_hashable

from ..._backends.memory.cohort import MemoryCohort
from ..._backends.memory.cox import Inputs, MemoryLikelihood
from ..._data.censoring import Censoring, cells_in_use
from ..._data.follow_up import refuse_changes
from ..._data.formula import Formula
from ..._data.limits import MAX_CENSORING_GROUPS
from ..._data.read import Covariates
from ..._data.request import Request
from ..._data.sample import Sample
from ..._data.varying import tt_parts
from ..._errors import DataError, FormulaError, check_choice, warn
from ..._types import Flags


def check_ipcw_options(name: str, formula: Formula, ties: str) -> None:
    check_choice(f"ties in {name}", ties, ("efron", "breslow"))
    if any(map(tt_parts, formula.factors())):
        raise FormulaError(
            f"{name} takes no tt(). To see whether an effect changes, use ph_test()."
        )


def checked_groups(censoring_by: Any) -> tuple[Hashable, ...] | None:
    if censoring_by is None:
        return None
    names = tuple(censoring_by) if isinstance(censoring_by, list | tuple) else (censoring_by,)
    if len(names) > 10 or not all(map(is_hashable, names)):
        raise ValueError(
            "censoring_by must be a list of columns' names. Add the values to the data."
        )
    return names


def _grouped(request: Request, sample: Sample, censoring: Censoring) -> Censoring:
    if request.censoring_by is None:
        return censoring
    group = sample.extras.get("censoring", np.zeros(len(sample), np.uint32))
    name = ", ".join(map(str, request.censoring_by))
    refuse_changes(sample, request.id, {name: group}, "A subject has one curve of censoring")
    strata = cells_in_use(sample.rows, group) // (int(group.max()) + 1)
    if (most := np.bincount(strata).max()) > MAX_CENSORING_GROUPS:
        raise DataError(
            f"`{name}` makes {most:,} curves of censoring in one stratum, and the limit is "
            f"{MAX_CENSORING_GROUPS}. Use a few groups, such as quantiles of it."
        )
    return censoring._replace(group=group)


def _doubt_changing_covariates(sample: Sample, covariates: Covariates) -> None:
    if sample.subjects is None or len(sample.subjects.levels) == len(sample):
        return
    if covariates.change_within(sample.subjects):
        warn(
            "Covariates change within subjects. This model keeps those who have a terminal or "
            "competing event at their last values, and gives an observed gap the values that follow "
            "it, which biases the coefficients. Use the values at entry, or a model of the hazard."
        )


def ipcw_likelihood(
    request: Request,
    cohort: MemoryCohort,
    covariates: Covariates,
    inputs: Inputs,
    stays: Flags,
    terminal: Flags,
) -> MemoryLikelihood:
    """`stays` marks the rows that are kept in later risk sets, and `terminal` all that end for good."""
    _doubt_changing_covariates(sample := cohort.risk_sets(), covariates)
    censoring = _grouped(request, sample, Censoring(sample.rows, stays, terminal))
    try:
        return MemoryLikelihood(cohort, covariates, inputs._replace(ipcw=censoring))
    except DataError:
        raise
    except ValueError as error:
        raise DataError(
            f"The censoring weights cannot be estimated: {error}. Start the analysis at a time when "
            "more subjects are at risk, or merge small strata or groups."
        ) from None


WITHOUT_IPCW = {
    "cumulative_residuals": "Its simulation does not allow for censoring weights. Use ph_test(), "
    "and for a covariate's form a spline.",
    "concordance": "Concordance is not defined with censoring weights. Use a Cox model of the hazard.",
    "plot_observed_expected": (
        "This model does not predict Kaplan-Meier curves. Plot its own predictions beside those of "
        "AalenJohansen or MeanFunction."
    ),
}
