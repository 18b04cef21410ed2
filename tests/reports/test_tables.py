"""The numbers and the names in tables for a paper."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import riskset as rs
import simulate
from answers import EVENTS, FITS, with_states
from estimators import ANY_ROWS, CAUTIONS
from numpy.testing import assert_allclose
from partitioned import CUTS

pytestmark = [ANY_ROWS, CAUTIONS]

LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture
def data():
    return simulate.rows(3, 300)


def cox(right, data, **keywords):
    return rs.CoxPH(f"{EVENTS} ~ {right}", **keywords).fit(data)


@pytest.mark.parametrize("name", FITS)
def test_every_regression_reports_its_summary(trial, name):
    fit = FITS[name](with_states(trial))
    if isinstance(fit, rs.CoxNetFit):
        assert_allclose(fit.report().table().estimate, fit.summary().hazard_ratio)
        return
    if isinstance(fit, rs.Evaluation):
        assert fit.report().table().equals(fit.table())
        return
    if isinstance(fit, rs.Curves) or not hasattr(fit, "coef"):
        assert hasattr(fit, "report") == isinstance(fit, rs.Curves)
        return
    table = fit.report().table().dropna(subset="lower")
    summary = fit.summary().filter(regex=r"^(?!Intercept|bs\()", axis=0)
    assert len(table) == len(summary)
    for column in ("lower", "upper", "p_value"):
        assert_allclose(np.sort(table[column].astype(float)), np.sort(summary[column]))
    assert not any(mark in variable for variable in table.variable for mark in ("C(", "[T."))


@pytest.mark.parametrize("kind", ["memory", "loaded", "dask"])
def test_counts_are_of_subjects_and_events_by_level(trial, kind):
    data = with_states(trial).assign(side=lambda d: np.where(d.x > 0, "up", "down"))
    data = data.astype({"grade": "string", "side": "string"})
    model = rs.AndersenGill(f"{EVENTS} ~ C(grade, ref='b') * side", "id", freq="count", weights="w")
    fit = model.fit(CUTS["shuffled"](data) if kind == "dask" else data)
    if kind == "loaded":
        fit.save(file := io.BytesIO())
        fit = rs.load(io.BytesIO(file.getvalue()))
    table = fit.report().table()
    cells = [data.grade == own for own in "bac"] + [data.side == own for own in ("down", "up")]
    cells += [cells[k] & cells[4] for k in (1, 2)]
    assert table.subjects.tolist() == [
        data[own].drop_duplicates("id")["count"].sum() for own in cells
    ]
    assert table.events.tolist() == [data[own].event @ data[own]["count"] for own in cells]
    assert table.level.tolist() == ["b", "a", "c", "down", "up", "a \u00d7 up", "c \u00d7 up"]
    assert table.reference.tolist() == [True, False, False, True, False, False, False]


def test_each_outcome_has_its_own_events(trial):
    data = with_states(trial)
    joint = FITS["joint frailty"](data).report().table()
    assert joint[["outcome", "events"]].values.tolist() == [
        ["event", data.event.sum()],
        ["terminal", data.death.sum()],
    ]
    states = FITS["multi-state cox"](data).report().table()
    assert (
        states.groupby("to_state").events.sum().to_dict()
        == data.to.value_counts().drop("none").to_dict()
    )
    pseudo = FITS["pseudo-values of a state"](data).report()
    assert pseudo.table().events[0] == len(data.query("to == 'ill' and stop <= 11"))
    assert "Difference in probability of state 'ill'" in repr(pseudo)


def test_rows_are_not_called_subjects(trial):
    assert "Rows" in repr(cox("z", trial).report())
    assert "Subjects" in repr(cox("z", trial, id="id", robust=True).report())


@pytest.mark.parametrize(
    "name, ratio",
    [("cox", "Hazard"), ("andersen-gill", "Rate"), ("ghosh-lin", "Mean"), ("aft", "Time")],
)
def test_the_ratio_is_named_for_the_model(trial, name, ratio):
    assert f"{ratio} ratio (90% CI)" in repr(
        FITS[name](with_states(trial), conf_level=0.9).report()
    )


@pytest.mark.parametrize(
    "term, variable",
    [
        ("I(x / 10)", "Age (per 10)"),
        ("log(w)", "log(w)"),
        ("I(x >= 0)", "Age \u2265 0"),
        ("I(x ** 2)", "Age squared"),
        ("exp(x)", "exp(Age)"),
        ("I(x*2)", "Doubled"),
        ("tt(x, log)", "Age \u00d7 log(time)"),
        ("rcs(x, 3)", "Age"),
        ("pd.cut(x, [-9, 0, 9])", "Age"),
        ("x:strata(site)", "Age, by site"),
        ("z", "z: Drug vs Placebo"),
        ("`odd name`", "odd name"),
        ("C(`odd name` > 1)", "odd name > 1"),
    ],
)
def test_names_are_the_users(data, term, variable):
    labels = {"x": "Age", "I(x*2)": "Doubled", ("z", 0): "Placebo", ("z", 1): "Drug"}
    report = cox(term, data.assign(**{"odd name": data.w})).report(labels)
    assert set(report.table().variable) == {variable}


def test_a_spline_is_one_row_with_its_joint_test(data):
    fit = cox("ns(x, 3) + z", data)
    row = fit.report().table().iloc[0]
    assert np.isnan(row.estimate) and row.p_value == fit.term_tests().p_value.iloc[0]
    assert "Joint test, 3 df" in repr(fit.report())


def test_without_an_intercept_levels_are_still_compared(data):
    tables = [
        rs.AFT(f"{EVENTS} ~ {own} + C(grade, ref='b')").fit(data).report().table() for own in "01"
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


@pytest.mark.parametrize(
    "right, note",
    [
        (
            "z * C(grade, ref='c')",
            "The effect of z is where grade is c. The effect of grade is where z is 0.",
        ),
        ("C(site):grade", "The effect of grade is where site is 0."),
        ("z * ns(x, 2)", "The effect of z is where the columns of ns(x, 2) are 0."),
        ("z * C(grade, contr.sum)", "where the columns of C(grade, contr.sum) are 0."),
        ("z + tt(z, log)", "The effect of z is where log(time) is 0."),
    ],
)
def test_an_effect_in_an_interaction_says_where_it_holds(data, right, note):
    assert note in " ".join(repr(cox(right, data).report()).split())


@pytest.mark.parametrize(
    "cell, known", [("z == 0 and grade == 'a'", 0), ("z == 1 and grade == 'c'", 4)]
)
def test_an_empty_cell_gives_no_effect_under_a_wrong_name(data, cell, known):
    with pytest.warns(rs.DataWarning, match="No coefficient"):
        fit = cox("C(z) * grade", data.query(f"not ({cell})"))
    assert fit.report().table().lower.count() == known


def test_an_infinite_coefficient_has_no_estimate(data):
    with pytest.warns(rs.ConvergenceWarning):
        report = cox("grade", data.assign(event=data.event * (data.grade != "c"))).report()
    assert report.table().estimate.isna().tolist() == [False, False, True]
    assert "NE, not estimable" in repr(report)


def test_each_term_alone_keeps_the_rest_of_the_model(data):
    data, cut = data.assign(x=data.x.mask(data.index < 9)), 0.5  # noqa: F841
    rest, keywords = (
        "strata(site) + offset(off)",
        {"weights": "w", "cluster": "family", "ties": "breslow"},
    )
    model = rs.CoxPH(f"{EVENTS} ~ I(x > cut) + z * grade + {rest}", init={"z": 1}, **keywords)
    with pytest.warns(rs.DataWarning, match="Left out 9 rows"):
        table = rs.univariable(model, data).table()
        parts = [
            cox(f"{own} + {rest}", data, **keywords).report().table()
            for own in ("I(x > 0.5)", "z", "grade", "z * grade")
        ]
    expected = pd.concat([*parts[:3], parts[3][-2:]])
    assert_allclose(table[["subjects", *LIMITS]], expected[["subjects", *LIMITS]])


def test_models_side_by_side_share_their_rows(data):
    fits = {"One": cox("z * x", data), "Two": cox("x * z + grade", data)}
    report = rs.report(fits, {"x": "Age"})
    assert report.table().model.tolist() == ["One"] * 3 + ["Two"] * 6
    assert (
        repr(report).count("Subjects") == 1
        and len(report.to_markdown().split("\n\n")[0].splitlines()) == 9
    )
    assert (
        repr(rs.report({"All": fits["One"], "Some": cox("z", data[:99])})).count("Events/subjects")
        == 2
    )
    with pytest.raises(TypeError, match="different rows"):
        rs.report({"a": fits["One"], "b": rs.KaplanMeier(f"{EVENTS} ~ z").fit(data)})


@pytest.mark.parametrize("table", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("rest", ["x", "x + site", "x + strata(site)", "x * C(site)"])
def test_subgroups_are_separate_fits_with_a_pooled_test(data, rest, table):
    keywords = {"weights": "w", "cluster": "family", "freq": "count"}
    model = rs.CoxPH(f"{EVENTS} ~ z + {rest}", **keywords)
    found = rs.subgroups(model, table(data), "z", ["site"]).table()
    fits = [model.fit(data), *(cox("z + x", rows, **keywords) for _, rows in data.groupby("site"))]
    assert_allclose(
        found[LIMITS], [fit.summary().loc["z", "hazard_ratio":"upper"] for fit in fits], 1e-7
    )
    pooled = cox(f"z + {rest} + z:site" + " + site" * (rest == "x"), data, **keywords)
    assert_allclose(found.p_interaction[1:], pooled.term_tests().p_value["z:site"], 1e-6)
    arms = data.eval("events = event * count").groupby(["z", "site"])
    assert found.events_compared[1:].tolist() == arms.events.sum()[1].tolist()
    assert found.subjects_reference[1:].tolist() == arms["count"].sum()[0].tolist()


def test_a_subgroup_without_the_reference_has_no_estimate(data):
    data = data.query("not (site == 0 and grade == 'a')")
    found = rs.subgroups(rs.CoxPH(f"{EVENTS} ~ grade"), data, "grade", "site").table()
    assert found.contrast.tolist() == ["b vs a"] * 3 + ["c vs a"] * 3
    assert found.estimate.isna().tolist() == [False, True, False] * 2
    assert found.p_interaction.isna().all() and found.subjects_reference[1] == 0


def test_a_subgroup_without_events_keeps_its_counts(data):
    data = data.assign(event=data.event * (data.x < 1.5))
    with (
        pytest.warns(rs.DataWarning, match="Where `x >= 1.5` is True: there is no estimate"),
        pytest.warns(rs.ConvergenceWarning, match="In the test of interaction"),
    ):
        row = rs.subgroups(rs.CoxPH(f"{EVENTS} ~ z"), data, "z", "x >= 1.5").table().iloc[-1]
    assert (row.subjects, row.events, np.isnan(row.estimate)) == ((data.x >= 1.5).sum(), 0, True)


def test_a_shared_effect_has_a_shared_interaction():
    rows, deaths = simulate.illness(1, 300), [(1, 3), (2, 3)]

    def model(right, *shared):
        formula = f"Surv(start, stop, to) ~ {right}"
        return rs.MultiStateCox(formula, "id", "state", shared=dict.fromkeys(shared, deaths))

    found = (
        rs.subgroups(model("z", "z"), rows, "z", "site")
        .table()
        .query("to_state == 3 and level == 1")
    )
    assert_allclose(
        found.estimate,
        model("z", "z").fit(rows.query("site == 1")).summary().hazard_ratio[1, 3, "z"],
    )
    expected = model("z * site", "z", "z:site").fit(rows).summary().p_value[1, 3, "z:site"]
    assert_allclose(found.p_interaction, expected, 1e-6)


@pytest.mark.parametrize(
    "right, term, by, message",
    [
        ("z", "x", "site", "one of the model's terms"),
        ("z * x", "z", "site", "no single effect"),
        ("z + tt(z, log)", "z", "site", "no single effect"),
        ("scale(x)", "x", "site", "depends on the other rows"),
        ("z", "z", "x", "Cut a number into groups"),
        ("z", "z", "x > 0", "changes within subjects"),
        ("z", "z", "z", "the term itself"),
    ],
)
def test_what_has_no_subgroup_effect_is_refused(trial, right, term, by, message):
    with pytest.raises(ValueError, match=message):
        rs.subgroups(rs.AndersenGill(f"{EVENTS} ~ {right}", "id"), trial, term, by)


@pytest.mark.parametrize("keywords", [{}, {"freq": "count"}, {"weights": "w"}])
def test_a_table_of_curves(data, keywords):
    km = rs.KaplanMeier(f"{EVENTS} ~ grade", **keywords).fit(data)
    table, counts = (
        km.report([4, 1e3]).table(),
        data[keywords.get("freq", "count")] ** ("freq" in keywords),
    )
    assert table.subjects.tolist() == counts.groupby(data.grade).sum().tolist()
    assert table.events.tolist() == (counts * data.event).groupby(data.grade).sum().tolist()
    assert_allclose(table[["median", "lower", "upper"]], km.median()[LIMITS])
    assert_allclose(table[[f"{own}_4" for own in LIMITS]], km.at(4)[LIMITS])
    assert table.estimate_1000.isna().equals(km.at(1e3).estimate > 0)
    reverse = rs.KaplanMeier("Surv(stop - start, event == 0) ~ grade", **keywords).fit(data)
    assert_allclose(table.median_follow_up, reverse.median().estimate)
    pd.testing.assert_frame_equal(
        km.select(grade="b").report([4, 1e3]).table(), table[1:2].reset_index(drop=True)
    )


def test_follow_up_of_recurrent_events_ends_at_death_alone():
    rows = simulate.recurrent(1, 200)
    people = rows.groupby("id").agg({"start": "min", "stop": "max", "death": "max", "z": "first"})
    table = (
        rs.MeanFunction(f"{EVENTS} ~ z", "id", "death", gaps="unobserved")
        .fit(rows)
        .report()
        .table()
    )
    reverse = rs.KaplanMeier("Surv(stop - start, death == 0) ~ z").fit(people)
    assert_allclose(table.median_follow_up, reverse.median().estimate)


def test_a_life_table_is_reported_at_its_breaks_alone(data):
    table = rs.LifeTable(f"{EVENTS} ~ 1", [0, 5, 10]).fit(data).report([5, 7]).table()
    assert "median" not in table and table[["estimate_5", "estimate_7"]].isna().values.tolist() == [
        [False, True]
    ]


def test_those_at_risk_of_a_state_can_still_enter_it():
    rows = simulate.illness(2, 200)
    rows = rows[~(rows.to == 1).groupby(rows.id).shift(fill_value=False).groupby(rows.id).cummax()]
    rows = rows.assign(to=rows.to.mask(rows.to == 1, 0))
    fit = rs.AalenJohansen("Surv(start, stop, to) ~ z", "id", "state").fit(rows)
    for state, leading in {1: [1], 2: [1], 3: [1, 2]}.items():
        curve, own = (
            fit.select(state=state).select(z=1),
            rows[(rows.z == 1) & rows.state.isin(leading)],
        )
        table = curve.table()
        assert table.at_risk.tolist() == [
            ((own.start < t) & (t <= own.stop)).sum() for t in table.time
        ]
        assert curve.at(table.time).at_risk.equals(table.at_risk)
        assert curve.report().table().events[0] == len(rows.query("z == 1 and to == @state"))
