"""const() in an additive model, against least squares at every time."""

from itertools import pairwise

import numpy as np
import pytest
import riskset as rs
import simulate
from estimators import CAUTIONS
from numpy.testing import assert_allclose

pytestmark = CAUTIONS
ROWS = "Surv(start, stop, event)"


def directly(data, x, z, time):
    """The constant effects and then the curves at `time`, and each row's two kinds of influence."""
    weight, sets = data.w.to_numpy(), []
    grid = np.unique([data.start, data.stop])
    for before, now in pairwise(grid):
        risk = ((data.start < now) & (now <= data.stop)).to_numpy()
        if risk.any():
            solver = np.linalg.pinv(x.T * weight * risk @ x, 1e-10) @ (x.T * weight * risk)
            sets.append(
                (now, now - before, risk, (data.event * (data.stop == now)).to_numpy(), solver)
            )
    left = [((z - x @ solver @ z).T * weight * risk) for _, _, risk, _, solver in sets]
    bread = np.linalg.inv(sum(own[1] * rest @ z for own, rest in zip(sets, left, strict=True)))
    coef = bread @ sum(rest @ own[3] for own, rest in zip(sets, left, strict=True))
    last = data.stop[(data.event == 1) & (data.stop <= time)].max()
    curves, drift, moved = 0, 0, np.zeros((2, z.shape[1] + x.shape[1], len(data)))
    for (now, width, risk, events, solver), rest in zip(sets, left, strict=True):
        step = solver @ (events - width * z @ coef)
        is_used = now <= last and np.linalg.matrix_rank(x[risk]) == x.shape[1]
        curves, drift = curves + is_used * step, drift + is_used * width * solver @ z
        for own, residual in zip(
            moved, (events, events - x @ step - width * z @ coef), strict=True
        ):
            own += np.vstack([bread @ rest, is_used * solver]) * residual
    moved[:, len(coef) :] -= drift @ moved[:, : len(coef)]
    return np.append(coef, curves), moved


@pytest.mark.filterwarnings("ignore:The rows at risk cannot tell")
@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("varying", ["1", "z", "z + off", "0 + C(z)"])
def test_estimates_and_errors(varying, tied):
    data = simulate.rows(2, 400, tied).assign(year=lambda d: 2000 + d.family % 5)
    columns = {
        "1": [1],
        "z": [1, data.z],
        "z + off": [1, data.z, data.off],
        "0 + C(z)": [1 - data.z, data.z],
    }
    x = np.column_stack([own + 0 * data.z for own in columns[varying]]).astype(float)
    estimate, moved = directly(data, x, data[["x", "year"]].to_numpy(), 9)
    by_family = np.array([np.bincount(data.family, own) for own in moved[1]])
    for options, influence in [
        ({"robust": False}, moved[0]),
        ({}, moved[1]),
        ({"cluster": "family"}, by_family),
    ]:
        fit = rs.AalenAdditive(
            f"{ROWS} ~ {varying} + const(x) + const(year)", weights="w", **options
        ).fit(data)
        curves = fit.at(9)
        assert_allclose([*fit.coef, *curves.estimate], estimate, 1e-6)
        assert_allclose([*fit.se, *curves.std_error], np.linalg.norm(influence, axis=1), 1e-6)
    assert_allclose(np.linalg.norm(fit.influence(9), axis=0), curves.std_error, 1e-6)
    assert_allclose(fit.term_tests().p_value[-2:], fit.summary().p_value)


def test_as_timereg_has_it():
    """It needs both values of z at risk throughout."""
    data = simulate.rows(1, 200, tied=False)
    data = data.assign(start=0, stop=data.stop.clip(upper=15), event=data.event * (data.stop < 15))
    fit = rs.AalenAdditive(f"{ROWS} ~ z + const(x) + const(off)").fit(data)
    expected = [
        0.02685363,
        0.01525777,
        0.007945238,
        0.02059877,
        0.4994035,
        -0.2248325,
        0.08342215,
        0.09841015,
    ]
    assert_allclose([*fit.coef, *fit.se, *fit.at(6).estimate, *fit.at(6).std_error], expected, 1e-6)


def test_terms(trial):
    fit = rs.AalenAdditive(f"{ROWS} ~ z + const(grade) * const(x)").fit(trial)
    assert fit.term_tests().df.to_dict() == {
        "Intercept": 1,
        "z": 1,
        "const(grade)": 2,
        "const(x)": 1,
        "const(grade):const(x)": 2,
    }
    assert_allclose(fit.report().table().dropna(subset="p_value").estimate.dropna(), fit.coef)
    assert "Adjusted for z" in str(fit.report()) and fit.report(5).table().term.tolist() == [
        "Intercept",
        "z",
    ]
    with pytest.warns(rs.DataWarning, match=r"No coefficient can be estimated for `const\(z\)`"):
        both = rs.AalenAdditive(f"{ROWS} ~ z + const(z) + const(x)").fit(trial)
    assert_allclose(
        both.at(9).iloc[:, 1:],
        rs.AalenAdditive(f"{ROWS} ~ z + const(x)").fit(trial).at(9).iloc[:, 1:],
    )
    for model, right, message in [
        (rs.AalenAdditive, "const(x + z)", "one covariate"),
        (rs.AalenAdditive, "0 + const(x)", "Keep the intercept"),
        (rs.CoxPH, "const(x)", "AalenAdditive alone"),
    ]:
        with pytest.raises(rs.FormulaError, match=message):
            model(f"{ROWS} ~ {right}").fit(trial)
    with pytest.raises(AttributeError, match="Only terms in const"):
        rs.AalenAdditive(f"{ROWS} ~ z").fit(trial).summary()


@pytest.mark.parametrize("right", ["z + off", "z + off + const(x)"])
def test_the_test_of_constancy_finds_an_effect_that_ends(right):
    data = simulate.rows(3, 1500, tied=False)
    early = np.random.default_rng(0).exponential(3, len(data))
    is_struck = (data.z == 1) & (data.start < early) & (early < np.minimum(data.stop, 2))
    data = data.assign(stop=data.stop.mask(is_struck, early), event=data.event | is_struck)
    fit = rs.AalenAdditive(f"{ROWS} ~ {right}").fit(data)
    table = fit.constancy_test(draws=500)
    assert table.p_value["z"] == 1 / 501 < 0.05 < table.p_value["off"]
    assert table.equals(fit.constancy_test(draws=500))
    assert not table.equals(fit.constancy_test(1, draws=500))
