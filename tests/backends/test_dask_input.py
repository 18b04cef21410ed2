"""Awkward partitions, and what a Dask DataFrame cannot give."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import riskset as rs
from estimators import ANY_ROWS, CAUTIONS
from partitioned import CUTS, assert_same, assert_same_cox, assert_same_curves, cut, histories
from riskset._backends.dask import limits

pytestmark = CAUTIONS

ROWS = "Surv(start, stop, event)"
MODEL = rs.AndersenGill(f"{ROWS} ~ x + grade", id="id")


@pytest.fixture(scope="module")
def data():
    return histories()


def with_warnings(model, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return model.fit(data), [str(warning.message) for warning in caught]


def test_rows_left_out_are_reported_as_in_memory(data):
    data = data.assign(
        x=data.x.mask(data.index < len(data) // 3 + 5),
        start=data.start.mask(data.index % 19 == 0, data.stop),
        w=data.w.mask(data.index % 23 == 0, 0),
        grade=data.grade.mask(data.index % 10 == 0, "A"),
    )
    model = rs.CoxPH(f"{ROWS} ~ log(x + 1.5) + I(grade == 'a')", weights="w", id="id")
    (found, ours), (expected, theirs) = (
        with_warnings(model, d) for d in (CUTS["three"](data), data)
    )
    assert ours == theirs and len(ours) == 3
    assert found.dropped.equals(expected.dropped)
    assert_same_cox(found, expected)
    assert str(found) == str(expected)


def test_a_level_of_dropped_rows_gets_no_column(data):
    data = data.assign(grade=data.grade.mask(data.x < -1, "low"))
    model = rs.CoxPH(f"{ROWS} ~ grade + sqrt(x + 1)")
    with pytest.warns(rs.DataWarning, match="has no value"):
        assert_same_cox(model.fit(CUTS["shuffled"](data)), model.fit(data))


def test_events_in_dropped_rows_still_restart_gap_time(data):
    data = data.assign(x=data.x.mask(data.index % 7 == 0))
    model = rs.AndersenGill(f"{ROWS} ~ x", id="id", timescale="gap")
    with pytest.warns(rs.DataWarning, match="missing value in x"):
        assert_same_cox(model.fit(CUTS["shuffled"](data)), model.fit(data))


@pytest.mark.parametrize(
    "pieces",
    [
        lambda a, b: [a, b.astype({"id": float, "event": bool, "x": "Float64"})],
        lambda a, b: [piece.assign(id="p" + piece.id.astype(str)) for piece in (a, b)],
        lambda a, b: [piece.astype({"id": "category", "grade": "category"}) for piece in (a, b)],
        lambda a, b: [a.set_axis([7] * len(a)), b.set_axis([7] * len(b))],
    ],
    ids=["mixed types", "text ids", "own categories", "one label"],
)
def test_partitions_need_not_agree_on_types(data, pieces):
    table = cut(pieces(data[data.grade != "c"], data[data.grade == "c"]))
    assert_same_cox(MODEL.fit(table), MODEL.fit(data))


@ANY_ROWS
def test_categories_keep_their_order(data):
    data = data.assign(grade=pd.Categorical(data.grade, ["unused", "c", "a", "b"]))
    assert_same_cox(MODEL.fit(CUTS["by level"](data)), MODEL.fit(data))
    curves = rs.NelsonAalen(f"{ROWS} ~ grade", id="id")
    assert_same_curves(curves.fit(CUTS["by level"](data)), curves.fit(data))


def test_ordered_categories_compare_by_their_order_after_a_shuffle(data):
    data = data.assign(grade=pd.Categorical(data.grade, ["c", "a", "b"], ordered=True))
    model = rs.AndersenGill(f"{ROWS} ~ I(grade > 'a')", id="id")
    assert_same_cox(model.fit(CUTS["three"](data)), model.fit(data))


def test_labels_are_judged_over_all_partitions(data):
    data = data.assign(grade=data.grade.replace({"a": "1"}))
    assert_same_cox(MODEL.fit(CUTS["by level"](data)), MODEL.fit(data))
    with pytest.raises(rs.DataError, match="numbers held as text"):
        MODEL.fit(CUTS["by level"](data.replace({"grade": {"b": "2", "c": "3"}})))
    spaced = data.assign(id=data.id.astype(str).mask(data.index == 1, " 0"))
    with pytest.warns(rs.DataWarning, match="outer spaces"):
        MODEL.fit(CUTS["shuffled"](spaced))


def test_near_equal_times_merge_across_partitions(data):
    data = data.assign(start=0.1 * data.start, stop=data.stop / 10 * (1 + 1e-10 * data.site))
    # On its own this row has a length, but not once its ends have joined the time below them.
    base = data.stop[data.site == 0].iloc[0]
    brief = data.iloc[[0]].assign(start=base * (1 + 2e-9), stop=base * (1 + 9e-9), site=2, id=-1)
    data = pd.concat([data, brief], ignore_index=True)
    with pytest.warns(rs.DataWarning, match="1 row with no time at risk"):
        found, expected = MODEL.fit(CUTS["by level"](data)), MODEL.fit(data)
    assert_same_cox(found, expected)
    assert_same_curves(found.baseline(), expected.baseline())


@ANY_ROWS
def test_a_dot_stands_for_the_other_columns(data):
    model, data = rs.CoxPH(f"{ROWS} ~ .", id="id"), data[["id", "start", "stop", "event", "x", "z"]]
    assert_same(model.fit(CUTS["three"](data)).coef, model.fit(data).coef)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: pd.concat([d, d.iloc[[0]]], ignore_index=True), "Rows overlap in time"),
        (lambda d: d.assign(event=0), "No row that is used has an event"),
        (lambda d: d.assign(x=np.nan), "Every row was left out: missing value in x"),
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: d.assign(event=d.event + 1), "must be 0/1"),
        (lambda d: d.assign(x=d.x.mask(d.index == 100, np.inf)), "infinite .* row 100"),
    ],
)
def test_bad_data_get_the_usual_errors(data, change, message):
    with pytest.raises(rs.DataError, match=message):
        MODEL.fit(CUTS["shuffled"](change(data)))


def test_missing_values_can_be_refused_and_columns_misspelt(data):
    table = CUTS["three"](data.assign(x=data.x.mask(data.index % 100 == 0)))
    with pytest.raises(rs.DataError, match=r"missing value in x \(rows 0 and 100"):
        rs.CoxPH(f"{ROWS} ~ x", missing="raise").fit(table)
    with pytest.raises(rs.FormulaError, match="Did you mean `grade`"):
        rs.CoxPH(f"{ROWS} ~ Grade").fit(table)


@pytest.mark.parametrize(
    "term",
    [
        "center(x)",
        "scale(x)",
        "poly(x, 2)",
        "bs(x, df=4)",
        "bs(x, knots=[0])",
        "I(x - x.mean())",
        "I(x > x.median())",
        "I(x.rank())",
        "np.minimum(x, x.quantile(0.9))",
        "pd.qcut(x, 3)",
        "strata(pd.cut(x, 2))",
        "offset(x / x.max())",
        "I(grade.astype('category').cat.codes)",
        # Constant within each partition.
        "I(site - site.mean())",
    ],
)
def test_stateful_terms_are_refused(data, term):
    with pytest.raises(rs.FormulaError, match="stateful"):
        rs.CoxPH(f"{ROWS} ~ z + {term}").fit(CUTS["by level"](data))


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("MAX_TIMES", "Round the times"),
        ("MAX_SLOTS", "Round the times"),
        ("MAX_MESSAGE_BYTES", "Round the times"),
        ("MAX_LEVELS", "`family` has over 12 levels"),
    ],
)
def test_what_is_too_large_to_send_is_refused(monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 12)
    with pytest.raises(rs.DataError, match=message):
        rs.CoxPH(f"{ROWS} ~ x + strata(family)").fit(CUTS["three"](histories(tied=False)))


def test_too_many_dropped_rows_are_counted_but_not_listed(data, monkeypatch):
    monkeypatch.setattr(limits, "MAX_DROPPED", 10)
    with pytest.warns(rs.DataWarning, match="Left out 50 rows"):
        fit = MODEL.fit(CUTS["shuffled"](data.assign(x=data.x.mask(data.index < 50))))
    assert "missing value in x (50)" in str(fit)
    with pytest.raises(ValueError, match="too many to collect"):
        _ = fit.dropped


def test_a_table_that_changes_between_passes_is_refused(data):
    calls = itertools.count()
    table = CUTS["one"](data).map_partitions(lambda d: d.iloc[next(calls) :], meta=data.iloc[:0])
    with pytest.raises(rs.DataError, match="on one pass"):
        rs.CoxPH(f"{ROWS} ~ x").fit(table)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.concordance(),
        lambda fit: fit.goodness_of_fit(),
        lambda fit: fit.adjusted_survival("grade"),
        lambda fit: fit.residuals("schoenfeld"),
        lambda fit: fit.plot_schoenfeld(),
        lambda fit: fit.plot_observed_expected("grade"),
    ],
)
def test_results_that_need_the_rows_say_so(data, ask):
    with pytest.raises(ValueError, match="never collected"):
        ask(rs.CoxPH(f"{ROWS} ~ grade").fit(CUTS["three"](data)))


def test_other_models_and_options_say_why_not(data):
    table = CUTS["three"](data)
    with pytest.raises(ValueError, match="never collected"):
        rs.KaplanMeier("Surv(stop, event) ~ 1").fit(table).pseudo_values([1])
    with pytest.raises(ValueError, match='"efron" or "breslow"'):
        rs.CoxPH(f"{ROWS} ~ x", "discrete").fit(table)
    with pytest.raises(rs.FormulaError, match="Split the rows"):
        rs.CoxPH(f"{ROWS} ~ tt(x, log)").fit(table)
    with pytest.raises(TypeError, match="can go to CoxPH"):
        rs.select(rs.CoxPH(f"{ROWS} ~ x"), table)


@ANY_ROWS
def test_every_estimator_agrees_or_refuses(estimator, trial):
    table = CUTS["three"](trial)
    try:
        found = estimator.fit(table)
    except (TypeError, ValueError) as error:
        assert "Dask DataFrame" in str(error)
    else:
        assert str(found) == str(estimator.fit(trial))
