"""Every robust error against a numerical jackknife, with ties, late entry, strata and clusters."""

import re

import numpy as np
import pandas as pd
import pytest
import simulate
from answers import FITS, UNWEIGHTED, answers, with_states
from numpy.testing import assert_allclose

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::riskset.DataWarning")]

EXCUSED = {
    "adjusted_survival": "it holds the covariates fixed, and a weight would move them",
    "band": "its errors are those of table()",
    "concordance": "it takes the coefficients as known, as R's does",
}
WITHOUT_ERRORS = ("logrank", "peto-peto", "maxcombo", "elastic net")
# Regressions of pseudo-values take those as data, and models/test_pseudo_regression.py has their jackknife.
STEP = 1e-4


def estimates_and_errors(found):
    """Any table's column of standard errors, beside the column that they are of."""
    pairs = {}
    for call, table in found.items():
        if isinstance(table, pd.DataFrame) and not re.search("|".join(EXCUSED), call):
            for name in (own for own in table if str(own).endswith("std_error")):
                own = name.removesuffix("_std_error") if name != "std_error" else "estimate"
                pairs[call, name] = (
                    table[next(k for k in (own, "coef", "observed") if k in table)],
                    table[name],
                )
    return pairs


@pytest.mark.parametrize(
    "name",
    [name for name in FITS if name not in (*UNWEIGHTED, *WITHOUT_ERRORS) and "pseudo" not in name],
)
def test_every_robust_error_is_the_infinitesimal_jackknife(name):
    data = with_states(simulate.trial()).eval("unit = family % 7")

    def fit(weights):
        return FITS[name](
            data.assign(weight=weights), weights="weight", cluster="unit", robust=True
        )

    pairs = estimates_and_errors(answers(fit(data.w)))
    assert pairs
    calls, variances = {call for call, _ in pairs}, dict.fromkeys(pairs, 0)
    for unit in range(7):
        above, below = (
            estimates_and_errors(
                answers(fit(data.w * (1 + step * (data.unit == unit))), only=calls)
            )
            for step in (STEP, -STEP)
        )
        for key in pairs:
            variances[key] += ((above[key][0] - below[key][0]) / (2 * STEP)) ** 2
    for key, (estimate, std_error) in pairs.items():
        # A curve that has fallen to zero has no error.
        known = std_error.notna() | (estimate.abs().between(1e-9, 1e9) & (estimate != 1))
        expected = np.sqrt(variances[key][known])
        assert_allclose(std_error[known], expected, rtol=1e-5, atol=1e-6, err_msg=str(key))
