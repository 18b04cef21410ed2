"""Data as people have it, run over every estimator."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import riskset as rs
from numpy.testing import assert_allclose

DAY = pd.Timedelta(days=1)
NUMBERS = ["start", "stop", "event", "x", "z", "off"]


def read_only_and_strided(data):
    block = np.ascontiguousarray(data[NUMBERS], dtype=float)[::-1]
    block.flags.writeable = False
    return dict(data[::-1].items()) | dict(zip(NUMBERS, block.T, strict=True))


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "narrow": lambda d: d.astype(
        {"start": "uint8", "stop": "float32", "event": bool, "z": "int16"}
    ),
    "categorical": lambda d: d.astype(
        dict.fromkeys(["stop", "event", "z", "site", "off"], "category")
    ),
    "unused category": lambda d: d.assign(grade=pd.Categorical(d.grade, ["_", "a", "b", "c"])),
    "decimal": lambda d: d.assign(x=[decimal.Decimal(str(x)) for x in d.x]),
    "big-endian": lambda d: dict(d.items()) | {"x": d.x.to_numpy().astype(">f8")},
    "timedelta": lambda d: d.assign(start=d.start * DAY, stop=d.stop * DAY),
    "repeated index": lambda d: d.set_index("family"),
    "multi-index": lambda d: d.set_index(["family", "id"]),
    "unused missing": lambda d: d.assign(note=None, other=np.inf),
    "lists": lambda d: d.to_dict("list"),
    "strided": read_only_and_strided,
    "records": lambda d: d.to_records(),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")).cast({"grade": pl.Enum(["a", "b", "c"])}),
    "arrow": pa.Table.from_pandas,
    "epoch seconds": lambda d: d.assign(start=d.start + 1_700_000_000, stop=d.stop + 1_700_000_000),
    "rounding noise": lambda d: d.assign(stop=(d.stop / 7 + d.x) - d.x, start=d.start / 7),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_the_same_data(estimator, trial, form):
    assert_allclose(estimator(FORMS[form](trial)), estimator(trial), rtol=1e-7)


def test_differences_of_dates_are_days(estimator, trial):
    origin = pd.Timestamp("2020-01-01") + trial.id * DAY
    dated = trial.assign(
        born=origin.dt.date, a=origin + trial.start * DAY, b=origin + trial.stop * DAY
    )
    assert_allclose(estimator(dated, "Surv(a - born, b - born, event)"), estimator(trial))
    with pytest.raises(rs.DataError, match=r"`a` holds dates.*Subtract an origin"):
        estimator(dated, "Surv(a, b, event)")


def at_row_7(column, value):
    return lambda d: d.assign(**{column: d[column].astype(object).mask(d.index == 7, value)})


REFUSED = {
    "one-two": (
        lambda d: d.eval("event = event + 1"),
        r"(?s)`event` has the values 1 and 2.*event == 2",
    ),
    "text event": (lambda d: d.assign(event=d.event.map({0: "no", 1: "yes"})), "event == 'yes'"),
    "stray code": (at_row_7("event", 9), r"0, 1 and 9.*row 7"),
    "decimal comma": (lambda d: d.assign(stop=d.stop.astype(str) + ",5"), r"`stop` has text.*,5'"),
    "dot": (at_row_7("stop", "."), r"`stop` has text that is not a number \('\.'\)"),
    "numerals": (lambda d: d.astype({"stop": str}), "`stop` has numbers held as text"),
    "text dates": (lambda d: d.assign(stop="2020-03-01"), "`stop` has dates held as text"),
    "infinite": (at_row_7("stop", np.inf), r"`stop` is infinite \(inf\) in row 7"),
    "reversed": (at_row_7("start", 999), "`start` is after `stop` in row 7"),
    "negative freq": (at_row_7("count", -1), r"`count` is negative \(-1\) in row 7"),
    "fractional freq": (at_row_7("count", 1.5), r"`count` is not a whole number \(1.5\) in row 7"),
    "overlap": (lambda d: d.assign(id=d.id.mask(d.id == 2, 1)), "overlap in time for `id` 1 "),
    "freq within id": (lambda d: d.assign(count=d.index + 1), "`count` changes within `id`"),
    "no rows": (lambda d: d.head(0), "no rows"),
    "all missing": (lambda d: d.assign(z=None), "Every row was left out: missing value in z"),
    "twice named": (lambda d: pd.concat([d, d.z], axis=1), "more than one column named `z`"),
    "ragged": (lambda d: dict(d.items()) | {"z": [0, 1]}, "`z` has 2 values"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_refusals_name_the_cause(estimator, trial, fault):
    change, message = REFUSED[fault]
    with pytest.raises(rs.DataError, match=message):
        estimator(change(trial.assign(count=1)), freq="count", id="id")


def test_negative_times_need_a_start(estimator, trial):
    with pytest.raises(rs.DataError, match=r"`stop` is negative \(-3\) in row 7"):
        estimator(at_row_7("stop", -3)(trial), "Surv(stop, event)")


@pytest.mark.parametrize(
    "form", [lambda d: d, FORMS["nullable"], FORMS["object"], FORMS["arrow-backed"]]
)
def test_missing_rows_are_dropped_with_one_warning(estimator, trial, form):
    holed = trial.assign(event=trial.event.mask(trial.index == 3), z=trial.z.mask(trial.index == 1))
    holed, outcome = (
        form(holed.set_axis("r" + holed.index.astype(str))),
        "Surv(start, stop, event == 1)",
    )
    with pytest.warns(rs.DataWarning, match="Left out 2 rows.*'r3'.*'r1'") as caught:
        fit = estimator.fit(holed, outcome)
    assert [warning.filename for warning in caught] == [estimator.fit.__code__.co_filename]
    assert fit.dropped.to_dict() == {"r1": "missing value in z", "r3": "missing value in event"}
    assert fit.n_rows == len(trial) - 2
    assert "2 rows: missing value in" in repr(fit)
    assert_allclose(
        *(
            np.ravel(next(iter(estimator.numbers(f))))
            for f in (fit, estimator.fit(trial.drop([1, 3])))
        )
    )
    with pytest.raises(rs.DataError, match="missing value in event"):
        estimator.fit(holed, outcome, missing="raise")


def test_rows_without_time_at_risk_are_dropped_and_their_events_counted(estimator, trial):
    extra = trial.head(2).assign(start=0.3, stop=[0.3, 0.1 + 0.2], event=1)
    with pytest.warns(rs.DataWarning, match="Left out 2 rows with no time at risk.* 2 events"):
        assert_allclose(estimator(pd.concat([trial, extra])), estimator(trial))


@pytest.mark.parametrize("keyword", ["freq", "weights"])
def test_zero_weight_is_an_absent_row(estimator, trial, keyword):
    if keyword not in estimator.without:
        trial = trial.assign(n=2)
        ghost = trial.head(1).assign(n=0, grade="ghost", z=7, stop=1e6)
        with_ghost = estimator(pd.concat([trial, ghost]), **{keyword: "n"})
        assert_allclose(with_ghost, estimator(trial, **{keyword: "n"}))


def test_unknown_column_suggests_the_nearest(estimator, trial):
    with pytest.raises(
        rs.FormulaError, match="no column `stop`. Did you mean ` Stop`.*stray spaces"
    ):
        estimator(trial.rename(columns={"stop": " Stop"}))
    with pytest.raises(rs.FormulaError, match="no column `famly`. Did you mean `family`"):
        estimator(trial, id="famly")


def test_text_is_never_quietly_compared_with_a_number(estimator, trial):
    with pytest.raises(rs.DataError, match="`event` has numbers held as text"):
        estimator(trial.astype({"event": str}), "Surv(start, stop, event != 0)")
    with pytest.raises(rs.DataError, match="compares the numbers in `event` with text"):
        estimator(trial, "Surv(start, stop, event != '0')")
    spelt = trial.assign(event=trial.event.map({0: "Alive", 1: "Dead"}))
    with pytest.warns(rs.DataWarning, match="`event` is never 'alive', but it does have 'Alive'"):
        estimator(spelt, "Surv(start, stop, event != 'alive')")


def test_no_events(trial):
    formula = "Surv(start, stop, grade == 'dead') ~ z"
    with pytest.warns(rs.DataWarning, match="flat"):
        assert (rs.KaplanMeier(formula).fit(trial).table().estimate == 1).all()
    for refused in (rs.CoxPH(formula).fit, lambda data: rs.logrank_test(formula, data)):
        with pytest.raises(rs.DataError, match="grade == 'dead'"):
            refused(trial)


def test_doubtful_levels_are_named(trial):
    model = rs.KaplanMeier("Surv(stop, event) ~ grade")
    with pytest.warns(rs.DataWarning, match="differ only in case or outer spaces: 'A ' / 'a'"):
        model.fit(at_row_7("grade", "A ")(trial))
    with pytest.warns(rs.DataWarning, match="'n/a' as a level"):
        model.fit(at_row_7("grade", "n/a")(trial))


def test_a_curve_stuck_at_zero_points_to_start_time():
    data = {"a": [0, 2, 2], "b": [1, 3, 4], "d": [1, 1, 0]}
    with pytest.warns(rs.DataWarning, match="start_time"):
        rs.KaplanMeier("Surv(a, b, d) ~ 1").fit(data)
    assert rs.KaplanMeier("Surv(a, b, d) ~ 1", start_time=2).fit(data).at(3).estimate[0] == 0.5


def test_time_tolerance_covers_requested_times_and_can_be_turned_off():
    data = {"t": [0.3, 0.1 + 0.2, 0.1 + 0.7 + 1e-12, 1]}
    assert rs.KaplanMeier("Surv(t) ~ 1").fit(data).at([0.3, 0.8]).estimate.tolist() == [0.5, 0.25]
    exact = rs.KaplanMeier("Surv(t) ~ 1", time_tolerance=0).fit(data)
    assert exact.at([0.3, 0.8]).estimate.tolist() == [0.75, 0.5]


def test_large_ids_stay_distinct_beside_a_missing_one(trial):
    ids = pd.array(trial.id + 2**60, dtype="Int64")
    ids[0] = pd.NA
    with pytest.warns(rs.DataWarning):
        fit = rs.AndersenGill("Surv(start, stop, event) ~ x", "id").fit(trial.assign(id=ids))
    assert fit.n_subjects == trial.id[1:].nunique()
