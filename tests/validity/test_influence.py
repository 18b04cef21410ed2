"""The two operations of every curve agree with its pointwise errors, with each other, and with refits."""

import numpy as np
import pytest
import riskset as rs
import simulate
from answers import FITS, UNWEIGHTED, attempt, calls, with_states
from numpy.testing import assert_allclose
from riskset._inference.influence import Points

pytestmark = pytest.mark.filterwarnings("ignore::riskset.DataWarning")

MAKERS = ("survival", "failure", "cumulative_hazard", "baseline", "mean_function", "probabilities")
MAKERS += ("cumulative_incidence", "hazard", "smoothed_hazard", "standardize", "adjusted_survival")
MAKERS += ("while_alive",)
TIMES = np.array([6.0, 11.0])
NO_CURVES = ("logrank", "peto-peto", "gray", "negative binomial", "joint frailty", "win ratio")
NO_CURVES += ("maxcombo", "case-cohort", "scores", "scores of a cause", "elastic net")
# A transition that shares its baseline has no rows of its own, and so no influence.
NO_CURVES += ("one that borrows",)
WITH_CURVES = [
    name for name in FITS if name not in NO_CURVES and ("tt" not in name or "spline" in name)
]


def all_curves(fit):
    found = {"": fit} if isinstance(fit, rs.Curves) else {}
    for name in (name for name in MAKERS if hasattr(fit, name)):
        for number, keywords in enumerate(calls(fit, name)):
            found[f"{name} {number}"] = attempt(fit, name, keywords)
    return {call: own for call, own in found.items() if not isinstance(own, ValueError)}


@pytest.mark.parametrize("robust", [None, True])
@pytest.mark.parametrize("name", WITH_CURVES)
def test_the_sources_of_noise_add_up_to_the_errors(name, robust):
    data = with_states(simulate.trial())
    options = {"robust": True, "cluster": "family"} if robust and "frailty" not in name else {}
    rng = np.random.default_rng(0)
    for call, curves in all_curves(FITS[name](data, freq="count", **options)).items():
        source = curves._source
        whole = source.linearised().at(Points.grid(np.arange(len(source.keys)), TIMES))
        influence, std_error = whole.rows_at(np.arange(whole.rows)), source.values_at(TIMES)[1]
        known = np.isfinite(std_error)
        assert_allclose(
            np.linalg.norm(influence, axis=0)[known], std_error[known], 1e-7, 1e-8, err_msg=call
        )
        multipliers = rng.normal(size=(whole.columns, 9))
        assert_allclose(
            whole(multipliers)[known], (influence.T @ multipliers)[known], 1e-8, 1e-12, err_msg=call
        )


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    "name", [name for name in WITH_CURVES if name not in UNWEIGHTED and "pseudo" not in name]
)
def test_the_influence_is_the_derivative_by_a_weight(name, robust):
    data, step = with_states(simulate.trial()), 1e-4
    options = {"cluster": "family", "robust": True}
    if not robust:
        data, options = data.assign(w=1.0), {"robust": False}

    def fit(weights):
        try:
            return FITS[name](data.assign(weight=weights), weights="weight", **options)
        except ValueError as error:
            assert "robust" in str(error)
            return FITS[name](data.assign(weight=weights), weights="weight")

    found = {call: own.influence(TIMES) for call, own in all_curves(fit(data.w)).items()}
    units = next(iter(found.values())).index
    chosen = units[::3]
    is_chosen = (data[units.name] if units.name else data.index.to_series()).isin(chosen)
    above, below = (all_curves(fit(data.w * (1 + own * is_chosen))) for own in (step, -step))
    for call, influence in found.items():
        if not call.startswith("adjusted"):
            moved = (above[call].matrix(TIMES) - below[call].matrix(TIMES)).to_numpy().ravel() / (
                2 * step
            )
            assert_allclose(influence.loc[chosen].sum(min_count=1), moved, 1e-5, 1e-7, err_msg=call)
