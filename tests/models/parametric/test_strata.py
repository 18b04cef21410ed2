"""strata() in parametric models, against R and against fits to each stratum alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from estimators import CAUTIONS
from numpy.testing import assert_allclose
from storage.files import loaded, saved

pytestmark = CAUTIONS
ROWS, COLUMNS = "Surv(start, stop, event)", ["estimate", "std_error"]
NEW = pd.DataFrame(
    {"x": [0.5, np.nan, -1, 0], "site": [2, 1, 0, 2], "off": 0.1, "so_far": [1, 2, 3, 0]}
)
MODELS = {
    **{dist: (rs.AFT, {"dist": dist}) for dist in ("weibull", "lognormal", "gamma")},
    **{
        f"{dist} hazard": (rs.ParametricPH, {"dist": dist})
        for dist in ("weibull", "exponential", "gompertz")
    },
    "piecewise": (rs.ParametricPH, {"dist": "piecewise", "cuts": [3, 8]}),
    "spline": (rs.ParametricPH, {"dist": "spline", "knots": [1, 6, 30]}),
}


@pytest.fixture
def data():
    return simulate.rows(5, 450, sites=3)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("left", [ROWS, "Interval(start, stop - 0.5, stop.where(event == 1))"])
@pytest.mark.parametrize("options", [{}, {"weights": "w"}], ids=str)
def test_with_effects_by_stratum_it_is_a_fit_to_each(data, name, left, options):
    model, own = MODELS[name]
    right = "x:strata(site) + strata(site) + offset(off)" + " + C(site)" * (model is rs.AFT)
    fit = model(f"{left} ~ {right}", **own, **options).fit(data)
    apart = [
        model(f"{left} ~ x + offset(off)", **own, **options).fit(rows)
        for _, rows in data.groupby("site")
    ]
    assert_allclose(fit.loglik, sum(own.loglik for own in apart))
    assert_allclose(fit.summary()[-3:], [own.summary().loc["x"] for own in apart], 1e-5)
    assert_allclose(
        fit.residuals(), pd.concat(own.residuals() for own in apart).sort_index(), 1e-5, 1e-7
    )
    table = "parameters" if model is rs.AFT else "baseline_parameters"
    assert_allclose(getattr(fit, table).loc[1], getattr(apart[1], table), 1e-5)
    for copy in (fit, loaded(saved(fit))):
        curves = pickle.loads(pickle.dumps(copy.survival(NEW, "so_far")))
        for row, site in NEW.site.items():
            alone = apart[site].survival(NEW.loc[[row]], "so_far")
            assert_allclose(curves.select(row=row).at(7)[COLUMNS], alone.at(7)[COLUMNS], 1e-5)
            assert_allclose(curves.rmst(9)[COLUMNS].loc[[row]], alone.rmst(9)[COLUMNS], 1e-5)
    each = fit.survival(data.assign(x=1.0)).matrix([7])
    mean = np.average(each, 0, data.w if options else None)
    assert_allclose(fit.standardize({"x": [1]}).at(7).estimate, mean, 1e-7)


def test_as_survreg_has_it():
    lung = rs.datasets.load("lung")
    fit = rs.AFT("Surv(time, status == 2) ~ age + sex + strata(sex)").fit(lung)
    expected = [
        6.210205,
        -0.01120008,
        0.3704371,
        0.4711526,
        0.006825942,
        0.1173606,
        0.8034428,
        0.6425366,
        -1145.69,
    ]
    assert_allclose([*fit.coef, *fit.se, *fit.scale, fit.loglik], expected, 1e-6)
    assert fit.scale.index.tolist() == [1, 2]
    test = rs.lr_test(rs.AFT("Surv(time, status == 2) ~ age + sex").fit(lung), fit)
    assert test.df == 1
    assert_allclose(fit.wald_test("log(scale)[1] = log(scale)[2]").p_value, test.p_value, 0.2)


def test_the_generalised_gamma_keeps_one_shape(data):
    fit = rs.AFT(f"{ROWS} ~ x + strata(site)", "gengamma").fit(data)
    assert fit.converged and fit.scale.nunique() == 3
    assert fit.parameters.xs("shape", level=1).estimate.nunique() == 1
    assert rs.lr_test(rs.AFT(f"{ROWS} ~ x + strata(site)").fit(data), fit).df == 1


def test_baselines_take_the_place_of_a_covariate(data):
    def fit(right):
        return rs.ParametricPH(f"{ROWS} ~ {right}").fit(data)

    with pytest.warns(rs.DataWarning, match="No coefficient can be estimated for `site`"):
        assert_allclose(fit("site + x + strata(site)").coef["x"], fit("x + strata(site)").coef)
    assert rs.lr_test(fit("x + C(site)"), fit("x + strata(site)")).df == 2
    assert rs.lr_test(fit("x + strata(site)"), fit("x + strata(site, z)")).df == 6
    for smaller in ("x + z", "x + strata(z)"):
        with pytest.raises(ValueError, match="not a special case"):
            rs.lr_test(fit(smaller), fit("x + strata(site)"))


def test_tabulated_rates():
    table = {
        "deaths": [10, 30, 5, 40],
        "years": [1000, 1500, 200, 900],
        "x": [0, 1, 0, 1],
        "site": [0, 0, 1, 1],
    }
    fit, other = (
        rs.ParametricPH(f"Counts(deaths, years) ~ x + {own}(site)", "exponential").fit(table)
        for own in ("strata", "C")
    )
    assert_allclose(fit.summary(), other.summary()[:1], 1e-6)


def test_refusals(data):
    with pytest.raises(rs.FormulaError, match="the exponential has none"):
        rs.AFT(f"{ROWS} ~ strata(site)", "exponential")
    with pytest.raises(rs.DataError, match=r"band .*20.* of the stratum 1"):
        rs.ParametricPH(f"{ROWS} ~ strata(site)", "piecewise", [20]).fit(
            data.query("site != 1 or stop < 20")
        )
    with pytest.raises(ValueError, match="site"):
        rs.AFT(f"{ROWS} ~ x + strata(site)").fit(data).survival({"x": [0]})


@pytest.mark.filterwarnings("ignore::riskset.ConvergenceWarning")
def test_a_stratum_of_one_event(data):
    for row in data.index[data.event == 1][:8]:
        with pytest.warns(rs.DataWarning, match="under two event times"):
            fit = rs.AFT(f"Surv(stop, event) ~ x + strata(id == {row})").fit(data)
        assert np.isnan(fit.tests().p_value["lr"]) == (fit.loglik_null > fit.loglik + 0.01)
