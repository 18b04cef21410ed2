"""Royston and Parmar's model against its likelihood, written with truncated powers."""

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from numpy.testing import assert_allclose
from scipy import integrate

ROWS = "Surv(start, stop, event)"


def basis(time, knots, derivative=False):
    u, k = np.log(np.maximum(time, 1e-300))[:, None], np.log(knots)
    cubes = 3 * np.maximum(u - k, 0) ** 2 if derivative else np.maximum(u - k, 0) ** 3
    share = (k[-1] - k[1:-1]) / (k[-1] - k[0])
    bends = cubes[:, 1:-1] - share * cubes[:, :1] - (1 - share) * cubes[:, -1:]
    return np.hstack([0 * u, 1 + 0 * u, bends] if derivative else [1 + 0 * u, u, bends])


def loglik(parameters, data, knots, varies):
    gamma, effect, changes = np.split(parameters, [len(knots), len(knots) + 2])
    rows = gamma + np.outer(data.z, np.append(0, changes)) if varies else gamma

    def hazard(time):
        linear = data[["x", "z"]].to_numpy() @ effect + data.off.to_numpy()
        return np.exp((basis(time, knots) * rows).sum(axis=1) + linear) * (time > 0)

    start, left, right = (data[name].to_numpy() for name in ("start", "left", "stop"))
    slope = (basis(right, knots, True) * rows).sum(axis=1)
    with np.errstate(all="ignore"):
        exact = np.log(slope * hazard(right) / right) - hazard(right)
        between = np.log(np.exp(-hazard(left)) - np.exp(-hazard(right)))
    own = np.where(data.event == 0, -hazard(right), np.where(left == right, exact, between))
    return np.nan_to_num(data.w @ (own + hazard(start)), nan=-1e9)


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("intervals", [False, True])
def test_the_likelihood_is_maximised(varies, intervals):
    data = simulate.rows(2, 300, tied=False)
    data["left"] = np.where(
        intervals & (data.id % 3 == 0) & (data.event == 1),
        np.maximum(data.start, data.stop - 2),
        data.stop,
    )
    outcome = "Interval(start, left, right)" if intervals else ROWS
    formula = f"{outcome} ~ x + z + offset(off)" + " + tt(z, spline)" * varies
    model = rs.ParametricPH(formula, "spline", df=2, weights="w", robust=False)
    fit = model.fit(data.assign(right=data.stop.where(data.event == 1)))
    assert_allclose(
        fit.knots,
        np.exp(np.quantile(np.log((data.left + data.stop)[data.event == 1] / 2), [0, 0.5, 1])),
    )
    at_knots = basis(np.array(fit.knots), fit.knots)
    to_powers = np.eye(5 + 2 * varies)
    if varies:
        # From z's effect at the first knot and its rises to the others.
        to_powers[4:, 4:] = np.linalg.solve(at_knots, [[1, 0, 0], [1, 1, 0], [1, 0, 1]])
    ours = np.append(fit.baseline_parameters.estimate, fit.coef)

    def function(parameters):
        return loglik(to_powers @ parameters, data, fit.knots, varies)

    assert_allclose(fit.loglik, function(ours), rtol=1e-10)
    errors = np.append(fit.baseline_parameters.std_error, fit.se)
    steps = np.diag(2e-4 * errors)
    assert np.abs([function(ours + own) - function(ours - own) for own in steps]).max() < 1e-7
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    second = [
        [sum(s * t * function(ours + s * a + t * b) for s, t in signs) for a in steps]
        for b in steps
    ]
    assert_allclose(np.sqrt(np.linalg.inv(-np.array(second) / 4).diagonal()), 1 / 2e-4, rtol=2e-3)


def test_one_piece_is_the_weibull_and_with_tt_one_for_each_group():
    data, new = simulate.rows(3, 200), {"x": [0.0, 1], "z": [0, 1]}
    spline, weibull = (
        rs.ParametricPH(f"{ROWS} ~ x + z", *own).fit(data) for own in (("spline", None, 1), ())
    )
    assert_allclose(spline.summary(), weibull.summary(), rtol=1e-7)
    assert_allclose(spline.standardize("z").at(5), weibull.standardize("z").at(5), rtol=1e-7)
    apart = [rs.ParametricPH(f"{ROWS} ~ 1").fit(own) for _, own in data.groupby("z")]
    for right in ("z + tt(z, spline)", "tt(C(z), spline)"):
        fit = rs.ParametricPH(f"{ROWS} ~ {right}", "spline", df=1).fit(data)
        for read in (
            lambda f, n: f.survival(n).at(5),
            lambda f, n: f.hazard(n).at(5),
            lambda f, n: f.survival(n, 2).median(),
            lambda f, n: f.survival(n).rmst(9),
            lambda f, n: f.survival(n, 3).mean(),
        ):
            expected = pd.concat(read(own, {"z": [0]}) for own in apart)
            assert_allclose(read(fit, new).iloc[:, 1:], expected.iloc[:, 1:], rtol=1e-6)
        assert isinstance(fit, rs.ParametricPHFit) and not hasattr(fit, "predict")
    assert rs.lr_test(weibull, rs.ParametricPH(f"{ROWS} ~ x + z", "spline").fit(data)).df == 2
    with pytest.raises(ValueError, match="not a special case"):
        rs.lr_test(*(rs.ParametricPH(f"{ROWS} ~ x", "spline", df=df).fit(data) for df in (2, 3)))


def test_a_negative_hazard_is_named():
    rng = np.random.default_rng(0)
    time = np.append(rng.uniform(1, 1.2, 150), rng.uniform(50, 60, 150))
    with pytest.warns(rs.DataWarning, match="hazard is negative near the time"):
        fit = rs.ParametricPH("Surv(t) ~ 1", "spline", df=4).fit({"t": time})
    with pytest.warns(rs.DataWarning, match="hazard is negative"):
        assert fit.hazard({"t": [1]}).matrix(np.geomspace(1, 60, 50)).min(axis=None) < 0
    varying = rs.ParametricPH(f"{ROWS} ~ x + tt(x, spline)", "spline", df=1).fit(
        simulate.rows(3, 200)
    )
    with pytest.warns(rs.DataWarning, match="hazard is negative .* in row [01],"):
        varying.survival({"x": [-1e3, 1e3]})


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("x", {"dist": "spline", "df": 18}, "some coincide"),
        ("x", {"dist": "spline", "knots": [3, 1]}, "knots must be"),
        ("x", {"df": 2}, "go with dist"),
        ("x + tt(x, log)", {"dist": "spline"}, r"no tt\(\) but tt\(x, spline\)"),
        ("x + tt(x, spline)", {}, r"no tt\(\) but tt\(x, spline\)"),
    ],
)
def test_bad_input_is_named(right, options, message):
    with pytest.raises(ValueError, match=message):
        rs.ParametricPH(f"{ROWS} ~ {right}", **options).fit(
            simulate.rows(1).eval("stop = start + 1 + id % 2")
        )


@pytest.mark.parametrize(
    "model",
    [
        *(
            rs.AFT(f"{ROWS} ~ x", own)
            for own in ("weibull", "lognormal", "loglogistic", "gamma", "gengamma")
        ),
        rs.ParametricPH(f"{ROWS} ~ x", "piecewise", [3, 8]),
        rs.ParametricPH(f"{ROWS} ~ x", "spline"),
    ],
    ids=lambda model: model.dist,
)
def test_the_mean_is_the_whole_area(model):
    fit = model.fit(simulate.rows(5, 300, tied=False))
    curves = fit.survival({"x": [0.3]}, start_time=2)

    def in_log_time(u):
        return np.exp(u - curves.cumulative_hazard().matrix(np.exp(u)).iloc[0, 0])

    area = sum(
        integrate.quad(in_log_time, *ends)[0]
        for ends in np.log([[2, 3], [3, 8], [8, 1e3], [1e3, 1e90]])
    )
    assert_allclose(curves.mean().estimate, 2 + area, rtol=1e-6)
    each = fit.survival(simulate.rows(5, 300, tied=False)).mean().estimate
    assert_allclose(fit.standardize().mean().estimate, each.mean(), rtol=1e-7)


def test_heavy_tails():
    rng = np.random.default_rng(1)
    logs = rng.logistic(size=400)
    logs /= rs.AFT("Surv(t) ~ 1", "loglogistic").fit({"t": np.exp(logs)}).scale
    fit = rs.AFT("Surv(t) ~ 1", "loglogistic").fit({"t": np.exp(0.995 * logs)})
    angle = np.pi * fit.scale
    assert_allclose(
        fit.survival({"t": [1]}).mean().estimate, np.exp(fit.coef.iloc[0]) * angle / np.sin(angle)
    )
    with pytest.warns(rs.DataWarning, match="mean is infinite"):
        heavier = rs.AFT("Surv(t) ~ 1", "loglogistic").fit({"t": np.exp(1.05 * logs)})
        assert heavier.survival({"t": [1]}).mean().estimate[0] == np.inf
    with pytest.raises(AttributeError, match="Use rmst"):
        rs.KaplanMeier("Surv(t) ~ 1").fit({"t": [1, 2]}).mean()
