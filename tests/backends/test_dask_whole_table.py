"""What is judged on all rows together: which times are one, and which warnings are due."""

import warnings

import numpy as np
import pandas as pd
import pytest
import riskset as rs
from partitioned import CUTS, assert_same, assert_same_counts, assert_same_cox, cut

ROWS = "Surv(start, stop, event)"


def in_years(is_messy):
    """Calendar times so dense that most merge. If messy, some rows are empty, short or incomplete."""
    rng, subjects = np.random.default_rng(0), 300
    size = 3 * subjects
    days = rng.exponential(1, (subjects, 4)) + 0.03
    if is_messy:
        days = np.where(rng.random(days.shape) < 0.1, rng.uniform(0, 0.02, days.shape), days)
        days[::17, 2] = 0
    times = 2015 + days.cumsum(axis=1) / 365.25
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(subjects), 3),
            "start": times[:, :3].ravel(),
            "stop": times[:, 1:].ravel(),
            "event": np.tile([1, 1, 0], subjects),
            "x": rng.normal(size=size),
            "arm": np.repeat(rng.integers(0, 2, subjects), 3).astype(float),
        }
    )
    data["died"] = (data.event == 0) & (data.id % 3 == 0)
    if is_messy:
        data.loc[rng.random(size) < 0.1, ["x", "arm"]] = np.nan
        data = data[rng.random(size) > 0.05]
    return data


@pytest.mark.filterwarnings("ignore::riskset.DataWarning")
@pytest.mark.parametrize("how", ["one", "shuffled"])
@pytest.mark.parametrize("is_messy", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        rs.PWP(f"{ROWS} ~ x", "id", "gap"),
        rs.PWP(f"{ROWS} ~ x", "id", "gap", max_episode=2),
        rs.PWP(f"{ROWS} ~ x", "id"),
        rs.AndersenGill(f"{ROWS} ~ x", "id", timescale="gap"),
        rs.CoxPH(f"{ROWS} ~ x"),
        rs.MeanFunction(f"{ROWS} ~ arm", "id", "died", gaps="observed"),
        rs.MeanFunction(f"{ROWS} ~ arm", "id", "died", start_time=2015.005),
    ],
    ids=repr,
)
def test_near_equal_times_merge_as_in_memory(model, is_messy, how):
    data = in_years(is_messy)
    found, expected = model.fit(CUTS[how](data)), model.fit(data)
    assert found.dropped.sort_index().to_dict() == expected.dropped.sort_index().to_dict()
    assert_same_counts(found, expected)
    if not isinstance(model, rs.MeanFunction):
        assert_same_cox(found, expected)
        found, expected = found.baseline(), expected.baseline()
    assert_same(found.table(), expected.table())
    np.testing.assert_array_equal(found.table().time, expected.table().time)


def warnings_of(model, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(data)
    return sorted(str(own.message) for own in caught)


@pytest.fixture(scope="module")
def spelt():
    id = np.arange(60)
    return pd.DataFrame(
        {
            "id": id,
            "start": 0,
            "stop": id + 1,
            "event": id % 2,
            "why": np.where(id % 4, "none", np.where(id < 50, "dead", "Dead")),
            "state": np.where(id < 20, "ill", np.where(id < 50, "well", "Well")),
            "to": np.where(id % 3, "none", "dead"),
            "code": id // 25,
        }
    )


def mean(right="1", terminal=None):
    return rs.MeanFunction(f"{ROWS} ~ {right}", "id", terminal, gaps="unobserved")


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (mean(terminal="why == 'dead'"), "'dead' / 'Dead'"),
        (mean(terminal="why.isin(['dead', 'None '])"), "is never 'None '"),
        (mean(terminal="(why == 'dead') | (code == 7)"), "only 0, 1 and 2"),
        (mean("cluster(id + 100 * (state == 'Ill'))"), "is never 'Ill'"),
        (rs.AalenJohansen("Surv(stop, to) ~ 1", state="state", censored="none"), "'Well' / 'well'"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("how", ["one", "three"])
def test_spellings_are_doubted_in_every_expression(spelt, model, words, how):
    expected = warnings_of(model, spelt)
    assert any(words in message for message in expected)
    assert warnings_of(model, CUTS[how](spelt)) == expected


@pytest.mark.parametrize(
    ("open_ended", "odd_row", "is_due"),
    [(10, None, False), (11, None, True), (11, "gap", False), (11, "empty", False)],
)
def test_follow_up_that_ends_at_events_is_judged_on_all_subjects(open_ended, odd_row, is_due):
    """Chance allows for 2, and for 2% of the events."""
    id = np.repeat(np.arange(400), 2)
    data = pd.DataFrame({"id": id, "start": [0, 5] * 400, "stop": [5, 9] * 400})
    data["event"] = (data.start == 0) | (id < open_ended)
    if odd_row:
        data.loc[799, "start" if odd_row == "gap" else "stop"] = 6 if odd_row == "gap" else 5
    model = rs.MeanFunction(f"{ROWS} ~ 1", "id")
    for rows in (data, cut([data.iloc[k::16] for k in range(16)])):
        found = [own for own in warnings_of(model, rows) if own.startswith("Follow-up ends")]
        assert len(found) == is_due


def test_an_error_says_that_its_values_are_those_of_a_part(spelt):
    data = spelt.assign(event=np.where(spelt.id < 20, 2, 1))
    with pytest.raises(rs.DataError, match="has the values 2,") as caught:
        rs.KaplanMeier("Surv(stop, event) ~ 1").fit(CUTS["three"](data))
    assert str(caught.value).count("in a part of the Dask DataFrame") == 1
