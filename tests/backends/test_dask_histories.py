"""The models that follow subjects through their rows give on Dask what they give in memory."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import riskset as rs
from partitioned import (
    CUTS,
    TIMES,
    assert_same,
    assert_same_counts,
    assert_same_cox,
    assert_same_curves,
    followed,
)

pytestmark = pytest.mark.filterwarnings("ignore::riskset.DataWarning")

ROWS = "Surv(start, stop, event)"
MOVES = "Surv(start, stop, to)"
HOW = ["shuffled", "by level", "empty and eventless"]
WITH_TIES = [(how, how != "shuffled") for how in HOW]


@pytest.fixture(scope="module")
def data():
    return followed()


def both(model, data, how="shuffled"):
    """In one order, by which rows without an id are seen to continue each other."""
    table = CUTS[how](data)
    return model.fit(table), model.fit(table.compute())


def loaded(fit):
    fit.save(file := io.BytesIO())
    return rs.load(io.BytesIO(file.getvalue()))


def assert_alike(fits, *questions):
    for ask in questions:
        assert_same(*map(ask, fits))


def assert_same_steps(found, expected):
    assert_same_counts(found, expected)
    assert str(found) == str(expected)
    assert_alike(
        (found, expected),
        lambda fit: fit.table(),
        lambda fit: fit.at(TIMES),
        lambda fit: fit.report([2, 5]).table(),
    )


MEANS = {
    "plain": {},
    "not robust": {"robust": False, "cluster": "family"},
    "weights": {"weights": "w", "freq": "count", "start_time": 1},
    "deaths": {"terminal": "died", "freq": "count"},
    "marks": {"marks": "cost", "weights": "w"},
    "gaps": {"terminal": "died", "gaps": "observed"},
    "all": {"terminal": "died", "marks": "cost", "gaps": "observed", "cluster": "family"},
}


@pytest.mark.parametrize(("how", "tied"), WITH_TIES)
@pytest.mark.parametrize("name", MEANS)
def test_mean_functions(name, how, tied):
    fits = both(rs.MeanFunction(f"{ROWS} ~ patchy", "id", **MEANS[name]), followed(tied), how)
    assert_alike(
        fits,
        lambda fit: fit.compare(TIMES[:3]),
        lambda fit: fit.area(4),
        lambda fit: fit.compare_area(4),
    )
    for pair in (fits, list(map(loaded, fits))):
        assert_same_steps(*pair)
        assert_alike(pair, lambda fit: tuple(fit.test()))
        if "terminal" in MEANS[name]:
            assert_alike(pair, lambda fit: fit.while_alive().table())


def test_a_death_on_an_empty_row_reaches_its_subject_in_another_cluster(data):
    dying = data[data.died == 1]
    empty = dying.assign(start=dying.stop, event=0, family=dying.family + 1)
    rows = pd.concat([data.assign(died=0), empty], ignore_index=True)
    model = rs.MeanFunction(f"{ROWS} ~ 1", "id", "died", cluster="family")
    assert_same(model.fit(CUTS["shuffled"](rows)).table(), model.fit(data).table())


STATES = {
    "competing": ("Surv(stop, to) ~ arm", {}),
    "competing, weights": ("Surv(stop, to) ~ arm", {"weights": "w", "freq": "count"}),
    "followed": (f"{MOVES} ~ patchy", {"id": "id", "freq": "count"}),
    "clusters": (f"{MOVES} ~ patchy", {"id": "id", "cluster": "family", "weights": "w"}),
    "given": (f"{MOVES} ~ site", {"id": "id", "state": "state"}),
    "without id": (f"{MOVES} ~ site", {"state": "state", "start_time": 2}),
    "from": (f"{MOVES} ~ z", {"id": "id", "state": "state", "from_state": "ill", "start_time": 1}),
}


@pytest.mark.parametrize(("how", "tied"), WITH_TIES)
@pytest.mark.parametrize("name", STATES)
def test_state_probabilities(name, how, tied):
    formula, options = STATES[name]
    fits = both(rs.AalenJohansen(formula, censored="none", **options), followed(tied), how)
    assert_alike(fits, lambda fit: fit.compare(TIMES[1:3]), lambda fit: fit.compare_area(4))
    for pair in (fits, list(map(loaded, fits))):
        assert_same_steps(*pair)
        assert_alike(
            pair,
            lambda fit: fit.area(4),
            lambda fit: fit.transitions(),
            lambda fit: fit.cumulative_hazard().table(),
            lambda fit: fit.cumulative_hazard().at(TIMES),
        )


@pytest.mark.parametrize("id", [None, "id"])
@pytest.mark.parametrize("kind", ["categories", "numbers"])
def test_states_keep_their_order_when_each_partition_has_one(data, kind, id):
    order = ["well", "none", "ill", "dead"]
    to = pd.Categorical(data.to, order) if kind == "categories" else data.to.map(order.index)
    data = data.assign(to=to, grade=data.to, site=0)
    censored = "none" if kind == "categories" else 1
    model = rs.AalenJohansen(f"{MOVES} ~ 1", id=id, censored=censored)
    assert_same_steps(*both(model, data, "by level"))


def test_a_group_without_transitions_begins_at_its_first_exit(data):
    data = data.assign(to=data.to.where(data.site == 0, "none"), start=data.start - data.id / 100)
    model = rs.AalenJohansen(f"{MOVES} ~ site", state="state", censored="none")
    assert_same_steps(*both(model, data))


PWP = {
    "total": rs.PWP(f"{ROWS} ~ x + patchy", "id", max_episode=3),
    "gap": rs.PWP(f"{ROWS} ~ x + grade + strata(site)", "id", "gap", weights="w", freq="count"),
    "own effects": rs.PWP(
        f"{ROWS} ~ x + offset(off)", "id", "gap", None, 2, True, cluster="family"
    ),
    "given": rs.PWP(f"{ROWS} ~ x + C(z)", "id", "total", "number", 1, True, ties="breslow"),
}


@pytest.mark.parametrize("how", HOW)
@pytest.mark.parametrize("name", PWP)
def test_a_baseline_for_each_episode(data, name, how):
    data = data.assign(grade=pd.Categorical(data.grade, ["c", "a", "b"]))
    fits = found, expected = both(PWP[name], data, how)
    new = data.dropna().head(3).assign(episode=2, number=1)
    assert_same_cox(*fits)
    assert found.dropped.sort_index().equals(expected.dropped.sort_index())
    assert_alike(fits, lambda fit: fit.ph_test(), lambda fit: fit.predict(new))
    for fit in (found, loaded(found)):
        assert str(fit) == str(expected)
        assert_same(fit.report().table(), expected.report().table())
        assert_same_curves(fit.survival(new), expected.survival(new))


BINOMIAL = {
    "plain": rs.NegativeBinomial(f"{ROWS} ~ x + grade + patchy", "id"),
    "bands": rs.NegativeBinomial(f"{ROWS} ~ z + offset(off)", "id", [2, 5], freq="count"),
    "robust": rs.NegativeBinomial(f"{ROWS} ~ x", "id", marks="cost", weights="own", cluster="ward"),
    "counts": rs.NegativeBinomial("Counts(cost, length) ~ grade - 1", robust=True),
    "counts by band": rs.NegativeBinomial("Counts(start, cost, length) ~ x + I(2 * x)", "id", [3]),
}


@pytest.mark.parametrize("how", HOW)
@pytest.mark.parametrize("name", BINOMIAL)
def test_negative_binomial_fits(data, name, how):
    found, expected = both(BINOMIAL[name], data, how)
    assert_same(found.term_tests("lr"), expected.term_tests("lr"))
    assert_same(found.predict(CUTS["three"](data)).compute(), expected.predict(data))
    for fit in (found, loaded(found), pickle.loads(pickle.dumps(found))):
        assert_same_counts(fit, expected)
        assert str(fit) == str(expected)
        assert_alike(
            (fit, expected),
            lambda fit: fit.summary(),
            lambda fit: fit.parameters,
            lambda fit: fit.baseline_parameters,
            lambda fit: fit.loglik,
            lambda fit: fit.report().table(),
        )


def test_counts_that_differ_are_not_taken_for_the_same_rows(data):
    smaller = rs.NegativeBinomial("Counts(cost, length) ~ 1").fit(CUTS["three"](data))
    larger = rs.NegativeBinomial("Counts(cost, length) ~ x")
    expected = rs.lr_test(smaller.model.fit(data), larger.fit(data))
    assert_same(tuple(rs.lr_test(smaller, larger.fit(CUTS["shuffled"](data)))), tuple(expected))
    with pytest.raises(ValueError, match="rows"):
        rs.lr_test(smaller, larger.fit(CUTS["three"](data.assign(cost=2 * data.cost))))


@pytest.mark.parametrize("how", HOW)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(stop, event) ~ 1", {"freq": "count"}),
        (f"{ROWS} ~ grade + patchy", {"id": "id", "freq": "count"}),
        (f"{ROWS} ~ grade", {"id": "id", "marks": "cost", "weights": "w", "cluster": "family"}),
        (f"{ROWS} ~ ward", {"cluster": "ward"}),
        ("Counts(cost, length) ~ grade", {}),
        ("Counts(cost, length) ~ grade", {"weights": "w"}),
    ],
)
def test_crude_rates(data, formula, options, how):
    assert_same(*(rs.event_rates(formula, own, 100, **options) for own in (CUTS[how](data), data)))


@pytest.mark.parametrize(
    ("model", "ask"),
    [
        (PWP["total"], lambda fit: fit.residuals()),
        (PWP["total"], lambda fit: fit.predict()),
        (BINOMIAL["plain"], lambda fit: fit.rates("grade")),
        (BINOMIAL["plain"], lambda fit: fit.predict()),
        (rs.MeanFunction(f"{ROWS} ~ z", "id", "died"), lambda fit: fit.band()),
        (rs.MeanFunction(f"{ROWS} ~ z", "id", "died"), lambda fit: fit.influence(2)),
        (
            rs.MeanFunction(f"{ROWS} ~ grade", "id", "died"),
            lambda fit: fit.while_alive().compare(2),
        ),
        (rs.MeanFunction(f"{ROWS} ~ z", "id", marks="cost"), lambda fit: fit.smoothed_hazard()),
        (rs.AalenJohansen("Surv(stop, cost) ~ z"), lambda fit: fit.band()),
        (rs.AalenJohansen("Surv(stop, cost) ~ z"), lambda fit: fit.pseudo_values([2])),
        (rs.AalenJohansen("Surv(stop, cost) ~ z"), lambda fit: fit.plot(p_value=True)),
    ],
)
def test_results_that_need_the_rows_say_so(data, model, ask):
    with pytest.raises(ValueError, match="never collected"):
        ask(model.fit(CUTS["three"](data)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (rs.MeanFunction(f"{ROWS} ~ 1", "id", "event"), "is true before the last row"),
        (rs.NegativeBinomial(f"{ROWS} ~ x", "id", cluster="family"), "`family` changes within"),
        (rs.NegativeBinomial(f"{ROWS} ~ x", "id", [1e6]), "no time at risk in the band"),
        (
            rs.AalenJohansen(f"{MOVES} ~ 1", id="id", state="grade", censored="none"),
            "no transition",
        ),
        (rs.AalenJohansen("Surv(stop, id) ~ 1"), "the limit is 50"),
    ],
)
def test_bad_histories_get_the_usual_errors(data, model, message):
    with pytest.raises(rs.DataError, match=message):
        model.fit(CUTS["shuffled"](data))


@pytest.mark.parametrize(
    "model",
    [
        rs.MeanFunction(f"{ROWS} ~ patchy", "id", "died"),
        rs.MeanFunction(f"{ROWS} ~ grade", "id", "died > 1", gaps="observed"),
        rs.NegativeBinomial(f"{ROWS} ~ x", "id", marks="w"),
        rs.NegativeBinomial(f"{ROWS} ~ x"),
        rs.AalenJohansen(f"{MOVES} ~ 1", censored="none"),
        rs.AalenJohansen(f"{MOVES} ~ 1", id="id", censored="lost"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("how", ["three", "shuffled"])
def test_each_warning_comes_once(model, how):
    data = followed(tied=False)

    def beginnings(rows):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit(rows)
        return sorted(str(own.message)[:24] for own in caught)

    table = CUTS[how](data)
    assert beginnings(table) == (expected := beginnings(table.compute()))
    # Rows in no order may not be seen to continue each other.
    assert expected or model.id is None


def test_curves_outlive_their_partitions(data):
    for model in (
        rs.MeanFunction(f"{ROWS} ~ z", "id", "died"),
        rs.AalenJohansen(f"{MOVES} ~ z", id="id", censored="none"),
    ):
        found, expected = both(model, data)
        assert_same_steps(pickle.loads(pickle.dumps(found)), expected)


@pytest.mark.parametrize("how", ["shuffled", "by level"])
@pytest.mark.parametrize(
    "model",
    [
        rs.AalenJohansen(f"{MOVES} ~ z", id="id", censored="none", weights="w", cluster="family"),
        rs.AalenJohansen(f"{MOVES} ~ 1", id="id", state="state", censored="none", from_state="ill"),
        rs.MeanFunction(f"{ROWS} ~ z", "id", "died", gaps="observed", marks="cost", weights="w"),
        rs.PWP(f"{ROWS} ~ x", "id", "gap", weights="w", max_episode=3),
    ],
    ids=repr,
)
def test_rows_that_are_left_out_still_move_their_subjects_on(data, model, how):
    place = pd.Series(np.arange(len(data)), data.index) % 19
    data = data.assign(
        w=data.w.mask(place == 0, 0),
        start=data.start.mask(place == 3),
        state=data.state.mask(place == 6),
        family=data.family.mask(place == 9),
        cost=data.cost.mask(place == 12),
        x=data.x.mask(place == 15),
    )
    found, expected = both(model, data, how)
    assert found.dropped.sort_index().equals(expected.dropped.sort_index())
    assert_same_counts(found, expected)
    assert_same(*(fit.table() if hasattr(fit, "table") else fit.cov for fit in (found, expected)))
