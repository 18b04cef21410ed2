"""Cox fits with inverse probability of censoring weights: what Ghosh-Lin and Fine-Gray share."""

from .._data.formula import Formula
from .._data.varying import tt_parts
from .._errors import DataError, FormulaError, check_choice
from .likelihood import Inputs, Likelihood


def check_options(name: str, formula: Formula, ties: str) -> None:
    check_choice(f"ties in {name}", ties, ("efron", "breslow"))
    if any(map(tt_parts, formula.factors())):
        raise FormulaError(
            f"{name} takes no tt(). To see whether an effect changes, use ph_test()."
        )


def weighted_likelihood(inputs: Inputs) -> Likelihood:
    try:
        return Likelihood(inputs)
    except ValueError as error:
        raise DataError(
            f"The censoring weights cannot be estimated: {error}. Start the analysis at a time when "
            "more subjects are at risk, or merge small strata."
        ) from None
