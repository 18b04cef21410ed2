"""tt() of a covariate and time, against rows that are split by hand at every time."""

import pickle

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from estimators import CAUTIONS
from numpy.testing import assert_allclose
from riskset._data import pieces
from storage.files import loaded, saved

pytestmark = CAUTIONS
ROWS = "Surv(start, stop, event)"
FUNCTIONS = {
    "lambda s, t: t > s": lambda s, t: t > s,
    "lambda s, t: log(1 + (t - s) ** 2)": lambda s, t: np.log(1 + (t - s) ** 2),
    "lambda s, t: max(t - s, 0)": lambda s, t: np.maximum(t - s, 0),
}
REST = "x + strata(site) + offset(off)"


@pytest.fixture
def data():
    return simulate.rows(3).assign(switch=lambda d: 1.0 + d.id % 9)


def by_hand(data, text):
    return simulate.in_unit_rows(data).assign(on=lambda d: 1.0 * FUNCTIONS[text](d.switch, d.stop))


def both(data, text, model=rs.CoxPH, right="{} + " + REST, **options):
    own = model(f"{ROWS} ~ {right.format(f'tt(switch, {text})')}", **options).fit(data)
    return own, model(f"{ROWS} ~ {right.format('on')}", **options | {"id": "id"}).fit(
        by_hand(data, text)
    )


@pytest.mark.parametrize("text", FUNCTIONS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ties": "discrete"},
        {"ties": "marginal", "freq": "count"},
        {"weights": "w"},
        {"freq": "count", "robust": True},
        {"ties": "breslow", "cluster": "family"},
    ],
    ids=str,
)
def test_it_is_the_fit_to_split_rows(data, text, options, monkeypatch):
    monkeypatch.setattr(pieces, "_BLOCK", 37)
    fit, split = both(data, text, **options)
    assert_allclose(fit.summary(), split.summary(), 1e-7)
    assert_allclose(fit.tests(), split.tests(), 1e-7)
    assert_allclose(fit.ph_test("identity"), split.ph_test("identity"), 1e-6)
    assert (fit.n_rows, fit.time_at_risk) == (len(data), split.time_at_risk)
    for kind in ("martingale", "dfbeta"):
        summed = split.residuals(kind).groupby(by_hand(data, text).id).sum()
        assert_allclose(fit.residuals(kind), summed, 1e-6, 1e-9)
    assert_allclose(fit.residuals("schoenfeld"), split.residuals("schoenfeld"), 1e-6, 1e-9)
    assert data.event[fit.residuals("schoenfeld").index].all()

    new = pd.DataFrame({"switch": [2.5, 6], "x": [0, 1], "site": [0, 1], "off": 0.1, "id": [0, 1]})
    paths = by_hand(new.assign(start=0, stop=60, event=0), text)
    columns, times = ["estimate", "std_error"], [1, 3, 7, 12]
    for start in (None, 3):
        found = fit.survival(new, start_time=start)
        expected = split.survival(paths, id="id", start_time=start)
        assert_allclose(found.at(times[1:])[columns], expected.at(times[1:])[columns], 1e-6)
    assert_allclose(found.rmst(9)[columns], expected.rmst(9)[columns], 1e-6)
    assert_allclose(found.compare(7)[columns], expected.compare(7)[columns], 1e-6)


@pytest.mark.parametrize(
    "right", ["{0} + tt(x, log) + x", "grade:{0} + z", "{0}:tt(z, sqrt) + C(family)"]
)
def test_beside_other_terms(data, right):
    data = pd.concat([data, simulate.rows(4, 400).assign(switch=4.0)], ignore_index=True)
    data = data.assign(id=data.index, family=data.family % 9)
    fit, split = both(data, "lambda s, t: t > s", right=right, robust=True)
    assert_allclose([fit.coef, fit.se], [split.coef, split.se], 1e-6)


def test_an_event_at_the_first_time_counts(data):
    data = data.assign(stop=data.stop - data.stop.min(), start=-1)
    right = "~ x + tt(switch, lambda s, t: np.abs(t - s))"
    fit, late = (
        rs.CoxPH(f"{left} {right}", robust=True).fit(data) for left in ("Surv(stop, event)", ROWS)
    )
    assert data.query("stop == 0").event.any()
    assert_allclose(fit.summary(), late.summary())
    assert_allclose(fit.ph_test(), late.ph_test(), 1e-6)
    assert_allclose(fit.survival(data[:2]).matrix([0, 4]), late.survival(data[:2]).matrix([0, 4]))


def test_a_product_is_the_other_kind_of_tt(trial):
    for model, options in [
        (rs.AndersenGill, {"marks": "w"}),
        (rs.PWP, {"timescale": "gap"}),
        (rs.MultiStateCox, {"robust": True}),
    ]:
        rows = trial.assign(
            event=trial.event * (model is not rs.MultiStateCox or ~trial.id.duplicated(keep="last"))
        )
        fit, other = (
            model(f"{ROWS} ~ x + tt(x, {f})", id="id", **options).fit(rows)
            for f in ("lambda x, t: x * log(t)", "log")
        )
        assert_allclose([fit.coef, fit.se], [other.coef, other.se], 1e-7)


def test_an_event_that_never_comes(data):
    never, formula = data.switch.where(data.z == 1), f"{ROWS} ~ x + tt({{}}, lambda s, t: t > s)"
    fit = rs.CoxPH(formula.format("switch.fillna(np.inf)")).fit(data.assign(switch=never))
    late = rs.CoxPH(formula.format("switch")).fit(data.assign(switch=never.fillna(1e6)))
    assert_allclose(fit.coef, late.coef)
    curves = (
        fit.survival({"x": [0], "switch": [np.nan]}),
        late.survival({"x": [0], "switch": [np.inf]}),
    )
    assert_allclose(*(own.matrix([5]) for own in curves))


def test_the_function_is_needed_only_where_a_row_is_at_risk(data):
    fit = rs.CoxPH(f"{ROWS} ~ x + tt(start, lambda s, t: log(t - s))").fit(data)
    new = {"x": [0], "start": [3]}
    assert 0 < fit.survival(new, start_time=4).at(8).estimate[0] < 1
    with pytest.raises(rs.DataError, match="not finite for x = 3 at the event time 1"):
        fit.survival(new)


def test_a_switch_at_an_event_time_is_the_same_in_any_unit(data):
    days, others = (
        rs.CoxPH(
            f"Surv(start * {a}, stop * {a}, event) ~ tt(switch / {b}, lambda s, t: t > s)"
        ).fit(data)
        for a, b in ((1, 1), (0.1, 10))
    )
    assert_allclose(days.coef, others.coef)
    assert_allclose(days.survival(data).matrix([8]), others.survival(data).matrix([0.8]))


def test_its_words(data):
    terms = "tt(switch, lambda x, t: t > x) + tt(w + 1, lambda x, t: x * t) + tt(id, np.minimum)"
    table = str(rs.CoxPH(f"{ROWS} ~ {terms}").fit(data).report({"switch": "Surgery"}))
    assert all(own in table for own in ("t > Surgery", "(w + 1) * t", "np.minimum(id, time)"))
    with pytest.warns(rs.DataWarning, match="gets the covariate"):
        rs.CoxPH(f"{ROWS} ~ tt(switch, lambda t, x: t > x)").fit(data)


def test_as_r_has_it():
    formula = "Surv(time, status == 2) ~ sex + tt(age, lambda x, t: log(x + t / 365.25))"
    fit = rs.CoxPH(formula).fit(rs.datasets.load("lung"))
    assert_allclose([fit.coef, fit.se], [[-0.5132606, 1.0196487], [0.1674558, 0.5646954]], 1e-6)


def since(switch, time, cap=5):
    return np.clip(time - switch, 0, cap)


def test_files_and_pickles_keep_the_function(data):
    for text in ("lambda s, t: t > s + stop.median() / 4", "since", "np.minimum"):
        fit = rs.CoxPH(f"{ROWS} ~ tt(x, log) + tt(switch, {text})").fit(data)
        expected = fit.survival(data[:3]).at([4, 9])
        for copy in (
            loaded(saved(fit), functions={"since": since}),
            pickle.loads(pickle.dumps(fit)),
        ):
            assert_allclose(copy.survival(data[:3][["x", "switch"]]).at([4, 9]), expected)
    with pytest.raises(rs.FormulaError, match="your function `since`"):
        loaded(saved(rs.CoxPH(f"{ROWS} ~ tt(switch, since)").fit(data))).survival(data)


def test_models_are_compared_and_selected(data):
    model = rs.CoxPH(f"{ROWS} ~ x + tt(switch, lambda s, t: t > s)")
    fit, smaller = model.fit(data), rs.CoxPH(f"{ROWS} ~ x").fit(data)
    assert_allclose(rs.lr_test(smaller, fit).statistic, fit.term_tests("lr").statistic.iloc[1])
    chosen = loaded(saved(rs.select(model, data, enter=0.01).fit))
    assert_allclose(chosen.predict(data), smaller.predict(data))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("tt(x, lambda x, t: x - x.mean())", "depends on other rows"),
        ("tt(x, lambda x, t: np.argsort(np.argsort(x)))", "depends on other rows"),
        ("tt(x, lambda x, t: (x > np.median(x)) * (t > 9))", "depends on other rows"),
        ("tt(x, lambda x, t: x * (t > np.median(t)))", "depends on other rows"),
        ("tt(grade, lambda x, t: t)", "one column of numbers"),
        ("tt(x, lambda x, t: np.column_stack([x, t]))", "one number for each"),
        ("tt(x, lambda x, y, t: t)", "of the covariate and time"),
        ("tt(x, lambda x, t: x * t * z)", "`z` is a column"),
    ],
)
def test_refusals(data, term, message):
    with pytest.raises(rs.FormulaError, match=message):
        rs.CoxPH(f"{ROWS} ~ {term}").fit(data)
