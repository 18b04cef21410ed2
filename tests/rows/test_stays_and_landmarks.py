"""Both builders against a loop over subjects."""

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate

TIMES = {"dead": "dead_at", "ill": ["ill_at", "ill_again"], "well": "well_at"}


def listed(rows):
    return rows[["id", "start", "stop", "state", "to"]].to_numpy().tolist()


@pytest.mark.filterwarnings("ignore::riskset.DataWarning")
def test_stays_follow_each_subject():
    rng = np.random.default_rng(0)
    names = ["dead_at", "ill_at", "ill_again", "well_at"]
    wide = pd.DataFrame(rng.uniform(0, 10, (300, 4)), columns=names).mask(
        rng.random((300, 4)) < 0.4
    )
    wide = wide.assign(
        id=range(300), entry=rng.uniform(0, 3, 300), end=rng.uniform(2, 11, 300), x=rng.random(300)
    )
    expected = []
    for own in wide.itertuples():
        moves = zip(own[1:5], ["dead", "ill", "ill", "well"], strict=True)
        start, state = own.entry, "initial"
        for time, to in sorted([move for move in moves if move[0] <= own.end] + [(own.end, 0)]):
            if time > start and state != "dead":
                expected.append([own.id, start, time, state, to])
            start, state = max(start, time), "dead" if state == "dead" else to
    before, rows = wide.copy(), rs.stays(wide, "id", TIMES, "end", "entry", "dead")
    assert listed(rows) == expected and wide.equals(before)
    assert rows.columns[5:].tolist() == ["x"] and rows.x.tolist() == wide.x[rows.id].tolist()
    assert (
        rs.AalenJohansen("Surv(start, stop, to) ~ 1", id="id", state="state").fit(rows).n_events
        > 100
    )


@pytest.mark.parametrize("as_dates", [False, True])
def test_two_moves_on_one_day(as_dates):
    wide = pd.DataFrame(
        {
            "dead_at": [4, np.nan],
            "ill_at": [4, 1],
            "ill_again": np.nan,
            "well_at": [4, 1],
            "end": [np.nan, 1],
            "entry": 0,
        }
    )
    if as_dates:
        wide = wide.apply(lambda days: pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    with pytest.warns(rs.DataWarning, match="2 subjects had two moves at one time.* up to 0.5"):
        rows = rs.stays(wide.assign(id=[1, 2]), "id", TIMES, "end", "entry", ["dead"])
    assert listed(rows) == [
        [1, 0, 3.5, "initial", "ill"],
        [1, 3.5, 3.75, "ill", "well"],
        [1, 3.75, 4, "well", "dead"],
        [2, 0, 0.5, "initial", "ill"],
        [2, 0.5, 1, "ill", "well"],
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ill_at": 9}, "after follow-up ended"),
        ({"end": np.nan}, "missing `end`"),
        ({"end": 0}, "no time at risk"),
    ],
)
def test_what_stays_leaves_out_is_reported(change, message):
    wide = pd.DataFrame(
        [{"id": 1, "ill_at": np.nan, "end": 5} | change, {"id": 2, "ill_at": 1, "end": 5}]
    )
    with pytest.warns(rs.DataWarning, match=message):
        assert listed(rs.stays(wide, "id", {"ill": "ill_at"}, "end"))[-1] == [2, 1, 5, "ill", 0]


def test_bad_stays_are_named():
    wide = {"id": [1, 1], "a": [1, 2], "end": [3, 3]}
    with pytest.raises(rs.DataError, match="`id` repeats"):
        rs.stays(wide, "id", ["a"], "end")
    with pytest.raises(ValueError, match="absorbing names 'b'"):
        rs.stays(wide, "id", ["a"], "end", absorbing="b")


@pytest.mark.parametrize("window", [4, np.inf])
def test_landmark_rows_follow_each_subject(window):
    rows, expected = simulate.trial().sample(frac=1, random_state=0), []
    for mark in (2, 5.5, 9):
        for id, own in rows.sort_values("start").groupby("id"):
            later = list(own[own.stop > mark].itertuples())
            if not later or later[0].start > mark:
                continue
            last = later[0]
            for row in later[1:]:
                if last.event or last.death or row.start > last.stop:
                    break
                last = row
            is_in = last.stop <= mark + window
            expected.append(
                [
                    mark,
                    id,
                    mark,
                    min(last.stop, mark + window),
                    last.event * is_in,
                    last.death * is_in,
                    later[0].x,
                ]
            )
    stacked = rs.landmarks(rows, [9, 2, 5.5], window, "id", event=["event", "death"])
    names = ["landmark", "id", "start", "stop", "event", "death", "x"]
    assert stacked.sort_values(names[:2])[names].to_numpy().tolist() == expected


def test_landmarks_on_dates_with_named_events():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 2, 9, 1, 6], "D")
    rows = pd.DataFrame({"id": 1, "start": days[:2], "stop": days[1:3], "event": ["none", "dead"]})
    stacked = rs.landmarks(rows, days[3], pd.Timedelta(days=5), "id", censored="none")
    assert stacked.iloc[0].tolist() == [1, days[3], days[4], "none", days[3]]
    with pytest.raises(rs.DataError, match="which value means no event"):
        rs.landmarks(rows, days[3], 5, "id")
    with pytest.raises(rs.DataError, match="overlaps"):
        rs.landmarks(rows.assign(start=days[0]), days[3], 5, "id", censored="none")


def test_codes_that_would_mislead():
    rows = {"id": [1, 1], "start": [0, 2], "stop": [2, 7], "event": [1, 2]}
    with pytest.warns(rs.DataWarning, match="`event` is never 0"):
        rs.landmarks(rows, 1, 5, "id")
    assert rs.landmarks(rows, 1, 5, "id", censored=1).stop.tolist() == [6]
    wide = {"id": [1], "a": [1], "again": [3], "end": [6]}
    with pytest.warns(rs.DataWarning, match="already in"):
        rs.stays(wide, "id", {"ill": ["a", "again"]}, "end")
    with pytest.raises(rs.DataError, match="negative"):
        rs.stays(wide | {"a": [-99]}, "id", ["a"], "end")


def test_landmarks_given_as_text_are_named_for_that():
    dates = pd.to_datetime(["2020-01-01", "2020-05-01"])
    rows = {"id": [1], "start": dates[:1], "stop": dates[1:], "event": [1]}
    with pytest.raises(rs.DataError, match="`at` has dates held as text"):
        rs.landmarks(rows, ["2020-01-02"], 30, "id")
