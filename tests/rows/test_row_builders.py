"""Building, cutting and checking (start, stop] rows."""

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from numpy.testing import assert_allclose

DAY = pd.Timedelta(days=1)
BUILT = ["start", "stop", "event", "episode"]
SUBJECTS = pd.DataFrame(
    {"id": ["b", "a"], "entry": [2, 0], "end": [20, 10], "arm": [1, 0], "died": [1, 0]}
)


def build(times, durations=None, **keywords):
    log = {"id": ["b"] * len(times), "t": times, "d": durations or [0] * len(times)}
    rows = rs.episodes(SUBJECTS, log, "id", "end", "t", "entry", "d", **keywords)
    return rows.query("id == 'b'")[BUILT].to_numpy().tolist()


def test_episodes_rebuild_simulated_histories():
    data = simulate.recurrent(1, 80, tied=False)
    subjects = data.groupby("id", as_index=False).agg(
        entry=("start", "min"), end=("stop", "max"), death=("death", "max"), x=("x", "first")
    )
    log = (
        data.query("event == 1")[["id", "stop"]]
        .rename(columns={"stop": "t"})
        .sample(frac=1, random_state=0)
    )
    rows = rs.episodes(subjects, log, "id", "end", "t", "entry", terminal="death")
    columns = ["id", "start", "stop", "event", "death", "x"]
    pd.testing.assert_frame_equal(rows[columns], data[columns])
    assert rows.episode.tolist() == (data.groupby("id").cumcount() + 1).tolist()
    assert rs.check_intervals("Surv(start, stop, event) ~ 1", rows, "id").empty


def test_durations_and_an_event_at_the_end():
    assert build([5, 20], [3, 0]) == [[2, 5, 1, 1], [8, 20, 1, 2]]
    assert build([5], [99]) == [[2, 5, 1, 1]]
    assert build([]) == [[2, 20, 0, 1]]


@pytest.mark.parametrize(
    "times, durations, message, expected",
    [
        ([5, 5], None, r"1 event merged.*\(row 1\)", [[2, 5, 1, 1], [5, 20, 0, 2]]),
        ([5, 7], [3, 4], "1 event merged", [[2, 5, 1, 1], [11, 20, 0, 2]]),
        ([2], None, "at or before entry", [[2, 20, 0, 1]]),
        ([1], [3], "at or before entry", [[4, 20, 0, 1]]),
        ([21], None, "after the end", [[2, 20, 0, 1]]),
        ([np.nan], None, "missing `t`", [[2, 20, 0, 1]]),
    ],
)
def test_events_that_get_no_row_are_reported(times, durations, message, expected):
    with pytest.warns(rs.DataWarning, match=message):
        assert build(times, durations) == expected


def test_bad_tables_are_refused_or_reported():
    log = {"id": ["a", "zz"], "t": [1, 1]}
    with pytest.warns(rs.DataWarning, match="no subject with follow-up"):
        rs.episodes(SUBJECTS, log, "id", "end", "t")
    with pytest.warns(rs.DataWarning, match="1 terminal event left out"):
        build([5], [99], terminal="died")
    for subjects, message in [
        (SUBJECTS.assign(id="a"), "repeated"),
        (SUBJECTS.assign(id=[1, 2]), "same type"),
        (SUBJECTS.assign(entry=15), "before the entry in row 1"),
        (SUBJECTS.assign(end=pd.Timestamp("2020")), "Give `entry`"),
        (SUBJECTS.assign(end="2020-01-01"), "dates held as text"),
    ]:
        with pytest.raises(rs.DataError, match=message):
            rs.episodes(subjects, log, "id", "end", "t", "entry")


def test_dates_become_days_and_measurements_follow():
    zero = pd.Timestamp("2021-03-01")
    subjects = SUBJECTS.assign(
        entry=zero + SUBJECTS.entry * DAY, end=(zero + SUBJECTS.end * DAY).dt.date
    )
    log = {"id": ["b"], "on": [zero + 9 * DAY], "kind": ["severe"], "arm": [7]}
    rows = rs.episodes(subjects, log, "id", "end", "on", "entry", terminal="died")
    visits = {"id": ["b", "b"], "on": [zero + 5 * DAY, zero + 15 * DAY], "dose": [1, 2]}
    rows = rs.add_covariate(rows, visits, "id", "on", "dose", 0)
    expected = [
        [0, 3, 0, 0, 0],
        [3, 7, 1, 0, 1],
        [7, 13, 0, 0, 1],
        [13, 18, 0, 1, 2],
        [0, 10, 0, 0, 0],
    ]
    assert rows[["start", "stop", "event", "died", "dose"]].to_numpy().tolist() == expected
    assert (
        rows.kind.notna().tolist() == rows.arm_event.notna().tolist() == (rows.event == 1).tolist()
    )
    assert rows.dose.dtype == np.int64


def test_add_covariate_against_a_lookup(trial):
    rng = np.random.default_rng(0)
    visits = pd.DataFrame(
        {"id": rng.choice(trial.id, 900), "t": rng.integers(-2, 60, 900)}
    ).drop_duplicates()
    visits = visits.assign(
        a=rng.choice([1.0, 2.0, np.nan], len(visits)), b=rng.choice(["u", "v"], len(visits))
    )
    rows = rs.add_covariate(
        trial.sample(frac=1, random_state=0), visits, "id", "t", ["a", "b"], {"a": 0.0, "b": "none"}
    )
    units = simulate.in_unit_rows(rows).sort_values("start")
    for name, initial in (("a", 0.0), ("b", "none")):
        known = visits.dropna(subset=name).astype({"t": float}).sort_values("t")[["id", "t", name]]
        found = pd.merge_asof(units[["id", "start"]], known, left_on="start", right_on="t", by="id")
        assert found[name].fillna(initial).tolist() == units[name].tolist()
    plain = rs.AndersenGill("Surv(start, stop, event) ~ x", "id")
    assert_allclose(plain.fit(rows).summary(), plain.fit(trial).summary())
    pieces = rows.sort_values(["id", "start"])
    is_cut = ~pd.MultiIndex.from_frame(pieces[["id", "start"]]).isin(
        pd.MultiIndex.from_frame(trial[["id", "start"]])
    )
    assert (pieces[["a", "b"]] != pieces[["a", "b"]].shift()).any(axis=1)[is_cut].all()


def test_measurements_before_the_first_and_at_the_same_time():
    rows = pd.DataFrame({"id": [1, 2], "start": 0, "stop": 9, "event": True, "bp": [120, 130]})
    visits = {"id": [1, 1], "t": [4, 4], "bp": [140, 150]}
    with pytest.warns(rs.DataWarning, match=r"overruled.*row 0"):
        found = rs.add_covariate(rows, visits, "id", "t", "bp")
    assert (found.bp.tolist(), found.event.tolist()) == ([120, 150, 130], [False, True, True])
    alone = rs.add_covariate(rows.drop(columns="bp"), pd.DataFrame(visits)[1:], "id", "t", "bp")
    assert alone.bp.isna().tolist() == [True, False, True]


def test_split(trial):
    before = trial.copy()
    rows = rs.split(trial, [20, 5, 0.1 * 3 * 50 / 3], period="period")
    pd.testing.assert_frame_equal(trial, before)
    assert ((rows.stop - rows.start).sum(), rows.event.sum()) == (
        (trial.stop - trial.start).sum(),
        trial.event.sum(),
    )
    assert (
        rows.period.tolist()
        == (1 + (rows.start >= 5) + (rows.start >= 20)).tolist()
        == (1 + (rows.stop > 5) + (rows.stop > 20)).tolist()
    )
    with pytest.raises(rs.FormulaError, match="no column `event`"):
        rs.split(trial.rename(columns={"event": "status"}), 5)


def test_split_dates_and_states():
    rows = {"a": pd.to_datetime(["2019-06-01"]), "b": pd.to_datetime(["2020-06-01"]), "to": ["ill"]}
    found = rs.split(rows, pd.Timestamp("2020-01-01"), "a", "b", "to", censored="none")
    assert (found.b[0], found.a[1], found.to.tolist()) == (pd.Timestamp("2020-01-01"),) * 2 + (
        ["none", "ill"],
    )
    with pytest.raises(rs.DataError, match="`censored`"):
        rs.split(rows, pd.Timestamp("2020-01-01"), "a", "b", "to")


def test_check_intervals():
    columns = ["id", "start", "stop", "state", "to"]
    rows = [
        (1, 0, 9, 1, 0),
        (1, 2, 3, 1, 0),
        (1, 9, 10, 1, 2),
        (1, 12, 13, 2, 0),
        (2, 3, 4, 1, 2),
        (2, 4, 5, 1, 0),
        (3, 2, 2, 1, 0),
        (3, 5, 4, 1, 0),
        (3, None, 4, 1, 0),
    ]
    found = rs.check_intervals(
        "Surv(start, stop, to)", pd.DataFrame(rows, list("abcdefghi"), columns), "id", "state"
    )
    assert found[["id", "problem", "row"]].to_numpy().tolist() == [
        [1, "overlap", "b"],
        [1, "gap", "d"],
        [2, "jump", "f"],
        [3, "zero length", "g"],
        [3, "reversed", "h"],
        [3, "missing", "i"],
    ]
    assert found[["start", "stop"]][:2].to_numpy().tolist() == [[2, 3], [10, 12]]


@pytest.mark.parametrize("at", [4.0, 99.0])
def test_a_result_shares_no_memory_with_its_input(at):
    """Also where nothing is cut, so that the rows are the same."""
    rows = pd.DataFrame({"id": [1, 2], "start": 0.0, "stop": 9.0, "event": [0, 1], "x": [0.5, 2]})
    log = pd.DataFrame({"id": [1, 2], "t": [at, 9.0], "dose": [1.0, 2.0]})
    kept = rows.copy(), log.copy()
    results = (
        rs.split(rows, [at]),
        rs.add_covariate(rows, log, "id", "t", "dose"),
        rs.episodes(rows, log.assign(t=min(at, 9.0)), "id", "stop", "t"),
    )
    given = [column.to_numpy() for table in (rows, log) for _, column in table.items()]
    for result in results:
        for name, column in result.items():
            assert not any(np.shares_memory(column.to_numpy(), own) for own in given), name
    assert rows.equals(kept[0]) and log.equals(kept[1])
