"""The elastic net against its optimality conditions, which CoxPH's score gives."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from numpy.testing import assert_allclose

ROWS = "Surv(start, stop, event) ~ x + z + count + strata(site) + offset(off)"
NAMES = ["x", "z", "count"]


def wide(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    time = rng.exponential(np.exp(-x[:, :4] @ [1, -1, 0.5, -0.5]))
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(columns)])
    return data.assign(time=time, event=rng.random(rows) < 0.7)


def assert_optimal(fit, data, x, weight, tolerance=1e-9):
    """The derivative by each row's predictor is its martingale residual."""
    model, n = fit.model, weight.sum()
    left, right = model.formula.split("~")
    plain = rs.CoxPH(
        f"{left} ~ offset(linear)" + " + strata(site)" * ("strata" in right),
        model.ties,
        weights=model.weights,
        freq=model.freq,
    )
    x = x - np.average(x, 0, weight)
    scale = np.sqrt(np.average(x**2, 0, weight))
    unit = np.where(fit.coef.index.isin(model.unpenalized), 0, scale if model.standardize else 1)
    for alpha in fit.path.index[:: max(1, len(fit.path) // 8)]:
        own = fit.at_alpha(alpha)
        cox = plain.fit(data.assign(linear=own.predict()))
        score, coef = x.T @ (weight * cox.residuals()).to_numpy() / n, own.coef.to_numpy()
        lasso = alpha * model.l1_ratio * unit
        score -= alpha * (1 - model.l1_ratio) * unit**2 * coef
        left_over = np.where(
            coef == 0, score - score.clip(-lasso, lasso), score - lasso * np.sign(coef)
        )
        assert np.abs(left_over / scale).max() < tolerance, alpha
        assert_allclose(own.loglik, cox.loglik)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("l1_ratio", [1, 0.4, 0])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "freq": "count"},
        {"standardize": False},
        {"unpenalized": ["z"], "weights": "w"},
    ],
    ids=str,
)
def test_every_solution_is_optimal(ties, l1_ratio, options):
    data = simulate.rows(3, 200)
    fit = rs.CoxNet(ROWS, l1_ratio, ties=ties, cv=None, n_alphas=16, **options).fit(data)
    weight = np.ones(200) * np.prod(
        [data[options[k]] for k in ("weights", "freq") if k in options], 0
    )
    assert_optimal(fit, data, data[NAMES].to_numpy(float), weight)
    assert fit.converged and fit.alpha == fit.path.index[-1]


@pytest.mark.parametrize("case", simulate.HARD)
def test_hostile_rows(case):
    data = simulate.HARD[case](simulate.rows(1)).reset_index(drop=True)
    formula = "Surv(start, stop, event) ~ x + z"
    model = rs.CoxNet(formula, alphas=[0.03, 1e-3], standardize=False, cv=None)
    assert_optimal(model.fit(data), data, data[["x", "z"]].to_numpy(float), np.ones(len(data)))


@pytest.mark.parametrize("l1_ratio", [1, 0.5, 0.01, 0])
def test_more_columns_than_rows(l1_ratio):
    data = wide(90, 2500)
    data["x7"], data["x8"] = data.x0, data.x0 + data.x1
    fit = rs.CoxNet("Surv(time, event) ~ .", l1_ratio, n_alphas=25, cv=None).fit(data)
    assert fit.converged
    assert_optimal(fit, data, data.iloc[:, :-2].to_numpy(), np.ones(90), 1e-7)


@pytest.mark.parametrize("outlier", [0, 1e4])
def test_a_tall_table_whose_steps_are_taken_in_rounded_columns(outlier):
    data = wide(40_000, 60).eval("w = 1 + (x9 > 0)")
    data.loc[data.time.idxmin(), "x0"] += outlier
    fit = rs.CoxNet("Surv(time, event) ~ .", 0.9, n_alphas=9, cv=None, weights="w").fit(data)
    assert_optimal(fit, data, data.iloc[:, :60].to_numpy(), data.w.to_numpy(), 1e-7)


def test_the_path_begins_where_the_first_coefficient_enters():
    data = simulate.rows(2)
    fit = rs.CoxNet(ROWS, cv=None, unpenalized="count").fit(data)
    alone = rs.CoxPH(ROWS.replace("x + z + ", "")).fit(data)
    assert_allclose(fit.path.iloc[0], [0, 0, alone.coef.iloc[0]], atol=1e-10)
    assert fit.at_alpha(0.9999 * fit.path.index[0]).coef[:2].any()
    assert_allclose(fit.path.index[-1] / fit.path.index[0], 1e-4)


@pytest.mark.filterwarnings("ignore:tau is past the last follow-up")
def test_without_a_penalty_it_is_cox():
    data, new = simulate.rows(4), simulate.rows(5, 4)
    net, cox = rs.CoxNet(ROWS, alphas=0, cv=None).fit(data), rs.CoxPH(ROWS).fit(data)
    assert_allclose(net.coef, cox.coef, rtol=1e-8)
    assert_allclose(net.predict(new), cox.predict(new), rtol=1e-8)
    assert_allclose(list(net.concordance()), list(cox.concordance()))
    for options in ({}, {"start_time": 2}, {"start_time": "start"}, {"id": "id"}):
        ours, theirs = (own.survival(new, **options) for own in (net, cox))
        for read in (
            lambda c: c.at([3, 9]),
            lambda c: c.table(),
            lambda c: c.median(),
            lambda c: c.rmst(8),
        ):
            assert_allclose(read(ours).estimate, read(theirs).estimate, rtol=1e-7)
            assert (
                read(ours)
                .query("estimate != 1")
                .filter(["std_error", "lower", "upper"])
                .isna()
                .all(axis=None)
            )
    for refused in (
        lambda: net.se,
        lambda: net.survival(new).compare(3),
        lambda: net.baseline().band(),
    ):
        with pytest.raises(ValueError, match="wrong after selection"):
            refused()


@pytest.mark.parametrize("standardize", [True, False])
def test_cross_validation_is_verweij_and_van_houwelingens(standardize):
    data = simulate.rows(6, 150).eval("fold = family % 4")
    options = {
        "alphas": [0.2, 0.05, 0.01],
        "l1_ratio": 0.7,
        "weights": "w",
        "standardize": standardize,
    }
    fit, each = rs.CoxNet(ROWS, cv="fold", cluster="family", **options).fit(data), []
    for fold in range(4):
        rest = data[data.fold != fold]
        path = rs.CoxNet(ROWS, cv=None, **options).fit(rest).path
        models = [rs.CoxPH(ROWS, init=coef, max_iter=0, weights="w") for _, coef in path.iterrows()]
        each.append([own.fit(data).loglik - own.fit(rest).loglik for own in models])
    events = (data.w * data.event).groupby(data.fold).sum().to_numpy()
    each, table = -2 * np.array(each) / events[:, None], fit.cv_table()
    assert_allclose(table.deviance, mean := np.average(each, 0, events), rtol=1e-9)
    assert_allclose(
        table.std_error, np.sqrt(np.average((each - mean) ** 2, 0, events) / 3), rtol=1e-7
    )
    best = table.loc[mean.argmin()]
    assert (fit.alpha, fit.alpha_1se) == (
        best.alpha,
        table.alpha[mean <= best.deviance + best.std_error].max(),
    )


def test_a_subject_stays_in_one_fold():
    """Splitting rows then changes only the scale of alpha."""
    data, formula = simulate.rows(7), "Surv(start, stop, event) ~ x + z + off"
    fits = [
        rs.CoxNet(formula, alphas=np.array([20, 5, 1]) / len(own), standardize=False, cv=None).fit(
            own
        )
        for own in (data, simulate.in_unit_rows(data))
    ]
    assert_allclose(fits[0].path, fits[1].path, atol=1e-9)
    folds = [
        rs.CoxNet(formula, alphas=[1e3], id="id", seed=seed).fit(own).cv_table().deviance[0]
        for seed, own in ((0, data), (0, simulate.in_unit_rows(data)), (1, data))
    ]
    assert folds[0] == pytest.approx(folds[1], rel=1e-12) != folds[2]
    with pytest.warns(rs.DataWarning, match="different folds"):
        rs.CoxNet(formula, n_alphas=3).fit(simulate.in_unit_rows(data))


def test_the_copies_of_freq_are_dealt_to_the_folds():
    data = simulate.rows(8, 60).assign(count=3)
    copies = pd.concat([data.assign(fold=k) for k in range(3)])
    fits = (
        rs.CoxNet(ROWS.replace("count", "w"), n_alphas=5, cv=3, freq="count"),
        rs.CoxNet(ROWS.replace("count", "w"), n_alphas=5, cv="fold"),
    )
    assert_allclose(fits[0].fit(data).cv_table(), fits[1].fit(copies).cv_table(), atol=1e-9)


def test_a_penalty_off_the_path_is_solved_for():
    data = wide(80, 40)
    fit = rs.CoxNet("Surv(time, event) ~ .", alphas=[0.3, 0.2], cv=None).fit(data)
    direct = rs.CoxNet("Surv(time, event) ~ .", alphas=0.037, cv=None).fit(data)
    for own in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(own.at_alpha(0.037).coef, direct.coef, atol=1e-9)
    fit.at_alpha(0.037).save(file := io.BytesIO())
    loaded = rs.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.survival(data).matrix([1]), direct.survival(data).matrix([1]), atol=1e-9)
    assert_allclose(loaded.at_alpha(0.2).predict(data), fit.predict(data))
    for refused in (lambda: loaded.at_alpha(0.1), lambda: loaded.at_alpha(0.2).survival(data)):
        with pytest.raises(ValueError, match="needs the rows"):
            refused()


def test_new_rows_need_only_the_chosen_columns():
    data = wide(200, 30)
    fit = rs.CoxNet("Surv(time, event) ~ .", alphas=0.15, cv=None).fit(data)
    chosen = fit.summary().index
    assert 0 < len(chosen) < 6
    assert_allclose(fit.predict(data[chosen]), data[chosen] @ fit.coef[chosen])
    assert fit.report().table().variable.tolist() == chosen.tolist()
    assert "CI" not in repr(fit.report()) and "P value" not in repr(fit.report())


def test_the_threads_do_not_change_a_bit():
    data, found = wide(700, 900), []
    try:
        for threads in (1, 3):
            rs.set_threads(threads)
            found.append(
                rs.CoxNet("Surv(time, event) ~ .", 0.1, n_alphas=6, min_ratio=0.1, cv=None)
                .fit(data)
                .path
            )
    finally:
        rs.set_threads(None)
    assert found[0].equals(found[1])


def test_a_constant_column_is_named():
    data = simulate.rows(1).assign(one=0.1).eval("of_site = 3.3 * site")
    with pytest.warns(rs.DataWarning, match="`one` and `of_site` is constant"):
        fit = rs.CoxNet(ROWS + " + one + of_site", 0.5, cv=None).fit(data)
    assert_allclose(
        fit.path, rs.CoxNet(ROWS, 0.5, cv=None).fit(data).path.assign(a=0, b=0), atol=1e-10
    )


def test_an_id_among_the_covariates_is_named():
    with pytest.warns(rs.DataWarning, match="`name` has 60 levels in 60 rows"):
        rs.CoxNet("Surv(time, event) ~ .", alphas=0.2).fit(
            wide(60, 5).assign(name=list(map("p{}".format, range(60))))
        )


def test_too_few_steps_warn():
    with pytest.warns(rs.ConvergenceWarning, match="did not converge at alpha"):
        assert (
            not rs.CoxNet(ROWS, 0, alphas=0.001, max_iter=1, cv=None)
            .fit(simulate.rows(1))
            .converged
        )


@pytest.mark.parametrize(
    ("right", "options", "change", "message"),
    [
        ("x", {}, "event = id < 3", "a fold would have no events"),
        ("x", {"cv": "fold"}, "fold = event", "fold 0 of `fold` has no events"),
        ("x", {"cv": "fold"}, "fold = 1", "makes one fold"),
        ("x", {"cv": "z", "cluster": "family"}, "y = 1", "changes within `family`"),
        ("y", {}, "y = 1", "No penalised column varies"),
        ("x + y", {"unpenalized": "y"}, "y = event == 0", "`y` runs to infinity"),
        ("x + z + y", {"unpenalized": ["z", "y"]}, "y = 2 * z", "`y` is a combination"),
        ("z + y", {"unpenalized": "z"}, "y = 2 * z", "No penalised column moves"),
        ("x", {"unpenalized": "age"}, "y = 1", "unpenalized names `age`"),
        ("x + tt(x, log)", {}, "y = 1", "takes no tt"),
        ("x", {"alphas": [-1]}, "y = 1", "alphas must be"),
        ("x", {"l1_ratio": 2}, "y = 1", "l1_ratio must be"),
        ("x", {"cv": 1}, "y = 1", "at least 2"),
        ("x", {"ties": "discrete"}, "y = 1", "ties must be one of"),
        ("x", {"robust": True}, "y = 1", "no standard errors"),
    ],
)
def test_bad_input_is_named(right, options, change, message):
    with pytest.raises(ValueError, match=message):
        rs.CoxNet(f"Surv(start, stop, event) ~ {right}", **options).fit(
            simulate.rows(1).eval(change)
        )
