"""The sums against a fit's residuals, and their simulation against the derivative by each weight."""

import numpy as np
import pytest
import riskset as rs
import simulate
from estimators import CAUTIONS
from numpy.testing import assert_allclose
from riskset._models.cox import cumulative

pytestmark = CAUTIONS
FORMULA = "Surv(start, stop, event) ~ x + z + strata(site) + offset(off)"


def sums(fit, data, against):
    if against == "time":
        own = fit.residuals("schoenfeld")
        return own.mul(data.w[own.index], axis=0).groupby(data.stop).sum().cumsum().to_numpy().T
    return (fit.residuals() * data.w).groupby(data[against]).sum().cumsum().to_numpy()[None]


@pytest.mark.parametrize("against", ["time", "x"])
@pytest.mark.parametrize("model", [rs.CoxPH, rs.AndersenGill])
def test_the_noise_is_the_infinitesimal_jackknife(trial, against, model):
    data = trial.eval("unit = family % 7").round({"x": 9})
    marks = {"marks": "w"} if model is rs.AndersenGill else {}

    def fitted(rows):
        options = {"id": "id", "ties": "breslow", "weights": "w", "cluster": "unit"}
        return model(FORMULA, **options, **dict.fromkeys(marks, "size")).fit(
            rows.assign(size=trial.w)
        )

    cox, expected = fitted(data)._cox, sums(fitted(data), data, against)
    found = (
        cumulative.by_time(cox)
        if against == "time"
        else cumulative.by_value(cox, "x", data.x.to_numpy())
    )
    scales = np.abs(found.observed).reshape(expected.shape).max(1) / np.abs(expected).max(1)
    assert_allclose(found.observed, (expected * scales[:, None]).ravel(), atol=1e-7)
    for unit in range(7):
        above, below = (
            data.assign(w=data.w * (1 + step * (data.unit == unit))) for step in (1e-5, -1e-5)
        )
        slope = (sums(fitted(above), above, against) - sums(fitted(below), below, against)) / 2e-5
        assert_allclose(found.noise(np.eye(7)[unit]), (slope * scales[:, None]).ravel(), atol=1e-5)


def test_it_finds_what_is_wrong_and_nothing_else():
    rng, data = np.random.default_rng(0), simulate.rows(1, 1000, tied=False)
    time = rng.weibull(1 + data.z) * np.exp(-0.5 * data.x**2 - data.off)
    data = data.assign(stop=time, event=1)
    wrong, right = (
        rs.CoxPH(f"Surv(stop, event) ~ off + {own}").fit(data)
        for own in ("x + z", "I(x ** 2):strata(z) + off:z + strata(z)")
    )
    assert wrong.cumulative_residuals("x").p_value == 1 / 2001
    assert wrong.cumulative_residuals("time").table().p_value["z"] == 1 / 2001
    assert min(right.cumulative_residuals(own).p_value for own in ("x", "time", "linear")) > 0.01
    check = wrong.cumulative_residuals("off", 3, draws=500)
    assert_allclose(check.statistic, np.abs(sums(wrong, data.assign(w=1), "off")).max())
    assert check.p_value == wrong.cumulative_residuals(data.off, 3, draws=500).p_value
    assert len(check.plot().lines) == 21 and "off" in repr(check)
    assert [
        ax.get_title()[:2] for ax in wrong.cumulative_residuals("time").plot(terms=["x", "z"])
    ] == ["x:", "z:"]


def test_what_cannot_be_checked():
    data = simulate.rows(1, tied=False)
    fit = rs.CoxPH(f"{FORMULA} + grade").fit(data)
    with pytest.warns(rs.DataWarning, match="nothing to test"):
        assert np.isnan(fit.cumulative_residuals("z").p_value)
    with pytest.raises(rs.DataError, match="has categories"):
        fit.cumulative_residuals("grade")
    with pytest.warns(rs.DataWarning, match="p-value is too large"):
        rs.CoxPH("Surv(stop // 5, event) ~ x", "breslow").fit(data).cumulative_residuals("x")
    for other, message in [
        (rs.CoxPH(f"{FORMULA} + tt(x, log)"), "not defined with tt"),
        (rs.FineGray("Surv(stop, event + death) ~ x", 1), "censoring weights"),
        (rs.SharedFrailty("Surv(stop, event) ~ x", cluster="family"), "frailties"),
    ]:
        with pytest.raises(AttributeError, match=message):
            other.fit(data).cumulative_residuals("x")


def test_values_for_the_rows_serve_their_records(trial):
    fit = rs.WLW("Surv(start, stop, event) ~ x", "id", 2, ties="efron").fit(trial)
    checks = (fit.cumulative_residuals(own, draws=100).table() for own in ("x", trial.x))
    assert_allclose(*checks)
