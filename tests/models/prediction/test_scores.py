"""The scores of risks against their definitions, written out over all pairs."""

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from numpy.testing import assert_allclose

TIMES = [4.0, 9.0]
pytestmark = pytest.mark.filterwarnings("ignore:Some subjects enter late", "ignore:.*under (20|10)")


def subjects(seed, size=70, tied=True):
    data = simulate.rows(seed, size, tied)
    data["status"] = data.event * (1 + (data.id % 3 == 0))
    return data.assign(length=data.stop - data.start)


def risks_of(data, slope=0.4):
    return pd.DataFrame({t: 1 - np.exp(-0.08 * t * np.exp(slope * data.x.round(1))) for t in TIMES})


def direct(data, risks, weight, competing, late, groups):
    """By time the four metrics, and then Uno's concordance."""
    time, entry = (data.stop, data.start) if late else (data.length, 0 * data.start - 1)
    time, entry, weight = time.to_numpy(), entry.to_numpy(), weight.to_numpy()
    event, group = data.event.to_numpy() == 1, data.z.to_numpy() * groups
    case = data.status.to_numpy() == 1 if competing else event

    def inverse(own, t, after):
        """One over the chance of being followed at t, or beyond it."""
        w = weight * (group == own)
        if not late:
            times = np.unique(time[~event & ((time <= t) if after else (time < t))])
            lost = [w[(time == s) & ~event].sum() for s in times]
            return 1 / np.prod(
                [1 - d / (d + w[time > s].sum()) for s, d in zip(times, lost, strict=True)]
            )
        times = np.unique(time[event & ((time <= t) if after else (time < t))])
        left = np.prod(
            [1 - w[(time == s) & event].sum() / w[(entry < s) & (s <= time)].sum() for s in times]
        )
        return (
            w.sum()
            * left
            / w[(entry <= t) & (t < time) if after else (entry < t) & (t <= time)].sum()
        )

    at_exit = np.array([inverse(g, t, False) for g, t in zip(group, time, strict=True)])
    found = []
    for t in TIMES:
        risk, y = risks[t].to_numpy(), case & (time <= t)
        beyond = np.array([inverse(g, t, True) for g in range(1 + groups)])[group] * (entry <= t)
        w = weight * np.where(time > t, beyond, at_exit * event) / weight.sum()
        wins = (risk[:, None] > risk) + 0.5 * (risk[:, None] == risk)
        brier, observed = w @ (y - risk) ** 2, w @ y
        auc = (w * y) @ wins @ (w * ~y) / (observed * (1 - observed))
        expected = np.average(risk, weights=w if late else weight)
        found.append([brier, 1 - brier / (observed * (1 - observed)), auc, observed / expected])
    pairs = np.zeros(wins.shape)
    for i in np.flatnonzero(y):
        outlasts = (entry < time[i]) & ((time > time[i]) | ((time == time[i]) & ~event))
        now = np.array([inverse(g, time[i], False) for g in range(1 + groups)])[group]
        others = outlasts * now + (event & ~case & (time <= time[i])) * at_exit
        pairs[i] = weight[i] * at_exit[i] * weight * others
    return np.append(np.transpose(found), (pairs * wins).sum() / pairs.sum())


@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.parametrize(("late", "groups"), [(False, False), (False, True), (True, False)])
def test_the_scores_and_their_jackknife(tied, competing, late, groups):
    data = subjects(1, tied=tied).eval("unit = id % 5")
    models = {"first": risks_of(data), "second": risks_of(data, -0.1)}
    formula = f"Surv({'start, stop' if late else 'length'}, {'status' if competing else 'event'})"
    scores = rs.evaluate(
        formula + " ~ z" * groups,
        data,
        models,
        cause=1 if competing else None,
        weights="w",
        cluster="unit",
    )

    def values(weight):
        return np.array(
            [direct(data, own, weight, competing, late, groups) for own in models.values()]
        )

    step = [1e-5 * (data.unit == unit) for unit in range(5)]
    influence = (
        np.array([values(data.w * (1 + own)) - values(data.w * (1 - own)) for own in step]) / 2e-5
    )
    table = pd.concat([scores.table(), scores.concordance()]).sort_values("model", kind="stable")
    assert_allclose(table.estimate, (expected := values(data.w)).ravel(), rtol=1e-10)
    assert_allclose(table.std_error, np.linalg.norm(influence, axis=0).ravel(), rtol=1e-6)
    integral = np.linalg.norm(influence[:, :, :2].mean(axis=2), axis=0)
    assert_allclose(
        scores.integrated_brier()[["estimate", "std_error"]].T,
        [expected[:, :2].mean(axis=1), integral],
        rtol=1e-6,
    )
    pairs, places = scores.pairwise().query("metric != 'integrated_brier'"), [0, 1, 2, 3, 4, 5, 8]
    assert_allclose(pairs.estimate, np.diff(expected, axis=0)[0, places], rtol=1e-9)
    assert_allclose(
        pairs.std_error, np.linalg.norm(np.diff(influence, axis=1), axis=0)[0, places], rtol=1e-6
    )


def test_calibration_is_aalen_johansen_within_groups():
    data = subjects(2, 400)
    risks = 1 - np.exp(-0.3 * np.exp(0.4 * data.x))
    found = rs.evaluate("Surv(start, stop, status)", data, risks, 6, 1).calibration(6, groups=4)
    data["group"] = pd.qcut(risks, 4, labels=False)
    curves = rs.AalenJohansen("Surv(start, stop, status) ~ group").fit(data).select(state=1).at(6)
    assert_allclose(found[["observed", "std_error"]], curves[["estimate", "std_error"]])
    assert_allclose(found.predicted, risks.groupby(data.group).mean())
    assert found.subjects.tolist() == [100] * 4


def test_the_area_under_the_drawn_roc_curve_is_the_auc():
    data = subjects(3)
    scores = rs.evaluate("Surv(length, status) ~ z", data, risks_of(data), cause=1, weights="w")
    false, true = scores.plot_roc(4).lines[-1].get_data()
    assert_allclose(
        np.diff(false) @ (true[1:] + true[:-1]) / 2, scores.table().estimate[4], atol=1e-6
    )


def test_a_fit_is_scored_by_its_predictions():
    fitted, data = subjects(4, 200), subjects(5, 150)
    for model, cause, predict in [
        (
            rs.CoxPH("Surv(length, event) ~ x + strata(z)"),
            None,
            lambda f: f.survival(data).failure(),
        ),
        (rs.CoxNet("Surv(length, event) ~ x + z"), None, lambda f: f.survival(data).failure()),
        (
            rs.ParametricPH("Surv(length, event) ~ x", "spline"),
            None,
            lambda f: f.survival(data).failure(),
        ),
        (
            rs.SharedFrailty("Surv(length, event) ~ x", cluster="family"),
            None,
            lambda f: f.survival(data, marginal=True).failure(),
        ),
        (rs.FineGray("Surv(length, status) ~ x", 2), 2, lambda f: f.cumulative_incidence(data)),
        (
            rs.MultiStateCox("Surv(length, status) ~ x"),
            2,
            lambda f: f.probabilities(data).select(state=2),
        ),
    ]:
        fit, formula = model.fit(fitted), f"Surv(length, {'status' if cause else 'event'})"
        tables = [
            rs.evaluate(formula, data, own, TIMES, cause).table()
            for own in (fit, predict(fit).matrix(TIMES).to_numpy())
        ]
        pd.testing.assert_frame_equal(*tables)


def test_from_a_landmark_a_fit_predicts_for_those_who_are_there():
    data = subjects(6, 200)
    fit, later = (
        rs.CoxPH("Surv(length, event) ~ x").fit(data),
        data.query("length > 2").assign(start=2),
    )
    risks = fit.survival(later, start_time=2.5).failure().matrix(TIMES)
    tables = (
        rs.evaluate("Surv(start, length, event)", later, own, TIMES).table() for own in (fit, risks)
    )
    pd.testing.assert_frame_equal(*tables)


def test_rows_become_subjects_with_their_first_risk_and_event():
    data = subjects(7)
    rows = simulate.in_unit_rows(data)
    again = data.query("event == 1").assign(start=lambda d: d.stop, stop=lambda d: d.stop + 3)
    rows = pd.concat([rows, again], ignore_index=True).sample(frac=1, random_state=0)
    peeking = risks_of(rows).where(rows.start == rows.groupby("id").start.transform("min"), axis=0)
    expected = rs.evaluate("Surv(start, stop, event)", data, risks_of(data)).table()
    for risks in (peeking, risks_of(data).rename_axis("id")[::-1]):
        pd.testing.assert_frame_equal(
            rs.evaluate("Surv(start, stop, event)", rows, risks, id="id").table(), expected
        )
    with pytest.raises(rs.DataError, match="Give `id`"):
        rs.evaluate("Surv(start, stop, event)", rows, risks_of(rows))


def test_tables_are_matched_by_label_and_time():
    data = subjects(8).set_axis([f"p{k}" for k in range(70)])
    expected = rs.evaluate("Surv(length, event)", data, risks := risks_of(data)).table()
    for own in (
        risks[::-1],
        risks[TIMES[::-1]],
        risks.rename(columns=str),
        risks.reset_index(drop=True),
        dict(risks.items()),
    ):
        pd.testing.assert_frame_equal(
            rs.evaluate("Surv(length, event)", data, own).table(), expected
        )
    with pytest.warns(rs.DataWarning, match="missing risk"):
        scores = rs.evaluate("Surv(length, event)", data, risks.mask(data.id < 2, axis=0))
    assert scores.dropped.index.tolist() == ["p0", "p1"]
    pd.testing.assert_frame_equal(
        scores.table(), rs.evaluate("Surv(length, event)", data[2:], risks).table()
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: 100 * r, {}, r"outside \[0, 1\]"),
        (lambda r: 1 - r, {}, "look like survival probabilities"),
        (lambda r: r.set_axis([4, 500], axis=1), {}, "Nobody is followed past the time 500"),
        (lambda r: r.to_numpy(), {}, "give `times`"),
        (lambda r: r, {"times": 5}, "need one column for the time 5"),
        (lambda r: r.to_numpy()[1:], {"times": TIMES}, "69 rows and the data 70"),
        (lambda r: r.sort_index().set_axis(pd.RangeIndex(70)), {}, "same labels in another order"),
        (lambda r: r.set_axis(pd.RangeIndex(3, 9, 5), axis=1), {"times": TIMES}, "need one column"),
        (lambda r: r.set_axis(r.index + 1), {}, "have no row for the data's row 0"),
        (lambda r: r, {"cause": 7}, "has the cause 7"),
    ],
)
def test_bad_risks_are_named(change, options, message):
    data = subjects(1).sample(frac=1, random_state=1)
    data.loc[data.length.idxmax(), "event"] = 0
    with pytest.raises(ValueError, match=message):
        rs.evaluate("Surv(length, event)", data, change(risks_of(data)), **options)


def test_doubts():
    data = subjects(1, 600)
    with pytest.warns(rs.DataWarning, match="look like survival probabilities"):
        rs.evaluate("Surv(length, event)", data, 1 - risks_of(data)[4], 4)
    with pytest.warns(rs.DataWarning, match="nobody has had the event"):
        rs.evaluate("Surv(length, event)", data, risks_of(data)[4], 0.5)
    with pytest.warns(rs.DataWarning, match="knows of no competing events"):
        rs.evaluate(
            "Surv(length, status)",
            data,
            rs.CoxPH("Surv(length, status == 1) ~ x").fit(data),
            cause=1,
        )
    with pytest.warns(rs.DataWarning, match="the outcome has none"):
        rs.evaluate(
            "Surv(length, status == 1)", data, rs.FineGray("Surv(length, status) ~ x", 1).fit(data)
        )
    with pytest.warns(rs.DataWarning, match="behind the fit ends at 5"):
        rs.evaluate(
            "Surv(length, event)",
            data,
            rs.CoxPH("Surv(length, event) ~ x").fit(data.query("length <= 5")),
            9,
        )
    with pytest.raises(rs.DataError, match="shares of the population"):
        rs.evaluate("Surv(start, stop, event) ~ z", data, risks_of(data))
    with pytest.raises(TypeError, match="predicts no survival"):
        rs.evaluate(
            "Surv(length, event)", data, rs.KaplanMeier("Surv(length, event) ~ 1").fit(data)
        )


@pytest.mark.parametrize(
    "model",
    [
        rs.CoxPH(
            "Surv(start, stop, event) ~ ns(x, df=2) + strata(site)", weights="w", cluster="family"
        ),
        rs.AndersenGill("Surv(start, stop, event) ~ x", id="id", timescale="gap"),
        rs.PWP("Surv(start, stop, event) ~ x", id="id", max_episode=2),
        rs.WLW("Surv(start, stop, event) ~ x", id="id", max_episode=2),
        rs.AFT("Surv(stop, event) ~ x + z"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_concordance_on_the_fitted_rows_as_new_ones(model):
    fit = model.fit(data := simulate.trial())
    assert_allclose(list(fit.concordance(data[::-1])), list(fit.concordance()))


def test_concordance_on_other_rows_keeps_the_fitted_coding():
    fit = rs.CoxPH("Surv(length, event) ~ ns(x, df=3)", weights="w").fit(subjects(1))
    other = subjects(2).drop(columns="w")
    direct = rs.CoxPH("Surv(length, event) ~ offset(linear)").fit(
        other.assign(linear=fit.predict(other))
    )
    with pytest.warns(rs.DataWarning, match="no `w`, so each counts once"):
        assert_allclose(list(fit.concordance(other)), list(direct.concordance()))
