"""A loaded fit gives the same answers, or says that it needs the rows."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from answers import EVENTS, FITS, NEW, UNWEIGHTED, answers, assert_same_answer, with_states
from estimators import ANY_ROWS, CAUTIONS
from files import loaded, members, saved
from partitioned import CUTS
from riskset.sklearn import CoxRegressor

pytestmark = [ANY_ROWS, CAUTIONS]

KEYWORDS = {
    "plain": {},
    "clusters": {"weights": "w", "cluster": "family", "robust": True},
    "freq": {"freq": "count"},
}
NEEDS_ROWS = re.compile(
    r"\.(residuals|ph_test|goodness_of_fit|concordance|adjusted_survival|pseudo_values|frailties|dropped"
    r"|plot_residuals|plot_schoenfeld|plot_observed_expected)|predict\(\)|'profile'|'score'"
    r"|\.(cumulative_residuals|constancy_test|standardize|influence|rates|calibration|plot_calibration|plot_roc)"
)
# Robust errors that span several times.
SPANS_TIMES = re.compile(
    r"id='id'|start_time=(3|'so_far')|(newdata|baseline).*rmst|smoothed_hazard|probabilities(?!.*matrix)"
    r"|\.(band|area|compare|select)"
)


def assert_same_without_rows(found, fit, plots=False):
    assert type(found) is type(fit)
    assert (repr(found), found.model) == (repr(fit), fit.model)
    is_robust, ours = "Variance: robust" in " ".join(repr(fit).split()), answers(found, plots)
    for call, expected in answers(fit, plots).items():
        answer = next(
            value for own, value in ours.items() if call == own or call.startswith(f"{own}.")
        )
        if isinstance(answer, ValueError) and not isinstance(expected, ValueError):
            assert "needs the rows" in str(answer), call
            is_discrete = getattr(fit.model, "ties", "") == "discrete"
            spans = SPANS_TIMES.search(call) or is_discrete or "tt(" in fit.model.formula
            is_dense = isinstance(fit.model, rs.Turnbull | rs.AalenAdditive) and spans
            assert NEEDS_ROWS.search(call) or (is_robust and spans) or is_dense, call
        elif not isinstance(expected, ValueError):
            assert_same_answer(answer, expected, call)


@pytest.mark.parametrize(
    "name, keywords",
    [(n, k) for n in FITS for k in KEYWORDS if k != "clusters" or n not in UNWEIGHTED],
)
def test_a_loaded_fit_gives_the_same_answers(trial, name, keywords):
    fit = FITS[name](with_states(trial), **KEYWORDS[keywords])
    assert_same_without_rows(loaded(saved(fit)), fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_loaded_fit_draws_the_same_plots_and_can_be_saved_again(trial, name):
    fit = FITS[name](with_states(trial))
    content = saved(fit)
    again = saved(pickle.loads(pickle.dumps(loaded(content))))
    assert members(again) == members(content)
    assert_same_without_rows(loaded(again), fit, plots=True)


def test_every_model_is_among_those_tried(trial):
    tried = {type(make(with_states(trial)).model) for make in FITS.values()}
    assert tried >= {
        own for own in map(vars(rs).get, rs.__all__) if callable(getattr(own, "fit", None))
    }


@pytest.mark.parametrize("keywords", ["plain", "clusters"])
@pytest.mark.parametrize("name", ["kaplan-meier", "nelson-aalen", "logrank", "andersen-gill"])
def test_a_fit_to_a_dask_table_is_saved_alike(trial, name, keywords):
    data = with_states(trial).astype({"grade": "string"})
    found, expected = (FITS[name](own, **KEYWORDS[keywords]) for own in (CUTS["three"](data), data))
    ours, theirs = answers(loaded(saved(found))), answers(loaded(saved(expected)))
    for call, value in theirs.items():
        if not isinstance(value, ValueError):
            assert_same_answer(ours[call], value, call, 1e-8)


@pytest.mark.parametrize("model", [rs.KaplanMeier, rs.NelsonAalen])
def test_robust_restricted_means_keep_their_digits_in_large_data(model):
    data = simulate.rows(3, 50_000, tied=False)
    fit = model(f"{EVENTS} ~ grade", weights="w", cluster="family").fit(data)
    found = loaded(saved(fit))
    for tau in (0.3, 7, 30):
        assert_same_answer(found.rmst_difference(tau), fit.rmst_difference(tau), tau)


def test_saved_fits_can_be_compared(trial):
    for model in (rs.CoxPH, rs.AFT):
        small, large, other = (
            model(f"{EVENTS} ~ {right}").fit(trial) for right in ("x", "x + z", "w + z")
        )
        assert rs.lr_test(loaded(saved(small)), loaded(saved(large))) == rs.lr_test(small, large)
        with pytest.raises(ValueError, match="not a special case"):
            rs.lr_test(loaded(saved(small)), other)
        with pytest.raises(ValueError, match="different rows"):
            rs.lr_test(loaded(saved(small)), large.model.fit(trial[1:]))


@pytest.mark.parametrize("name", FITS)
def test_a_file_grows_with_the_times_and_not_with_the_subjects(trial, name):
    def contents(copies):
        data = pd.concat(
            [with_states(trial).assign(id=lambda d, k=k: d.id + 1000 * k) for k in range(copies)]
        )
        data = data.assign(id="patient" + data.id.astype(str)).set_index("id", drop=False)
        # By default, more deaths give it more bands.
        options = {"joint frailty": {"cuts": [8]}, "case-cohort": {"cohort_size": 9000}}
        return b"".join(members(saved(FITS[name](data, **options.get(name, {})))).values())

    few, many = contents(2), contents(20)
    assert len(many) < 1.1 * len(few)
    assert b"patient" not in many


def test_a_variable_that_a_column_hides_is_not_saved(trial):
    x, cut = ["secret"], 0.25  # noqa: F841
    content = saved(fit := rs.CoxPH(f"{EVENTS} ~ I(x > cut)").fit(trial))
    assert b"secret" not in members(content)["manifest.json"]
    del cut
    assert loaded(content).model.fit(trial).coef.equals(fit.coef)


def test_a_list_of_subjects_in_the_outcome_is_not_saved(trial):
    failed = [f"patient{k}" for k in range(40)]  # noqa: F841
    data = trial.assign(id="patient" + trial.id.astype(str)).drop_duplicates("id")
    fit = rs.CoxPH("Surv(stop, id.isin(failed)) ~ x", id="id").fit(data)
    assert b"patient" not in members(saved(fit))["manifest.json"]


def test_nothing_is_saved_of_a_variable_but_what_the_formula_uses(trial):
    settings, by_row = {"cut": 0.25, "key": "secret"}, trial.w.to_numpy()  # noqa: F841
    with pytest.warns(rs.DataWarning, match="missing"):
        fit = rs.CoxPH(f"{EVENTS} ~ I(x > settings['cut']) + I(z * by_row)").fit(
            trial.assign(z=trial.z.mask(trial.index < 2))
        )
    content = b"".join(members(saved(fit)).values())
    assert b"secret" not in content
    assert by_row[5].tobytes() not in content
    found = loaded(saved(fit))
    assert saved(found) == saved(fit)
    assert not hasattr(found, "dropped")
    with pytest.raises(rs.FormulaError, match="file does not hold it"):
        found.model.fit(trial)


@pytest.mark.parametrize(
    "model, term",
    [
        (rs.AndersenGill, "strata(id)"),
        (rs.AndersenGill, "strata(id // 2)"),
        (rs.AndersenGill, "id.isin(range(30))"),
        (rs.AndersenGill, "id.replace({1: 70})"),
        (rs.AndersenGill, "I(x - x.groupby(id).transform('mean'))"),
        (rs.MeanFunction, "I(id + 1)"),
    ],
)
def test_what_is_by_subject_is_refused(trial, model, term):
    fit = model(f"{EVENTS} ~ {term}", "id").fit(trial)
    with pytest.raises(rs.DataError, match="something for each `id`"):
        saved(fit)


def test_a_predicted_curve_is_pickled_without_the_rows():
    data = simulate.rows(0, 40_000)
    data.index = "patient" + data.index.astype(str)
    for model in (rs.CoxPH, rs.AFT):
        curves = model(f"{EVENTS} ~ x + z", id="id").fit(data).survival(NEW)
        content = pickle.dumps(curves)
        assert len(content) < 40_000
        assert b"patient" not in content
        assert_same_answer(pickle.loads(content).table(), curves.table(), "table")


def test_a_regressor_need_not_keep_its_rows():
    data = simulate.rows(0, 40_000).rename(columns={"stop": "time"})
    X, y = data[["x", "z"]], data[["time", "event"]]
    content, whole = pickle.dumps(CoxRegressor(keep_rows=False).fit(X, y)), CoxRegressor().fit(X, y)
    assert len(content) < 60_000
    bare = pickle.loads(content)
    assert np.array_equal(bare.predict(X), whole.predict(X))
    assert bare.predict_survival(X[:3], [4]).equals(whole.predict_survival(X[:3], [4]))
    assert bare.score(X, y) == whole.score(X, y)


def test_a_failure_leaves_the_older_file_whole(trial, tmp_path, monkeypatch):
    path, fit = tmp_path / "model.riskset", rs.CoxPH(f"{EVENTS} ~ x").fit(trial)
    fit.save(path)
    path.chmod(0o600)
    fit.save(str(path))
    before, mode = path.read_bytes(), path.stat().st_mode

    def fail(descriptor):
        raise OSError("The disk is full")

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="full"):
        rs.CoxPH(f"{EVENTS} ~ z").fit(trial).save(path)
    assert path.read_bytes() == before == saved(fit)
    assert list(tmp_path.iterdir()) == [path]
    assert mode & 0o077 in (0, 0o066)


def test_what_is_no_binary_file_is_named(trial, tmp_path):
    fit = rs.CoxPH(f"{EVENTS} ~ x").fit(trial)
    with pytest.raises(TypeError, match='"wb"'):
        fit.save(io.StringIO())
    with pytest.raises(TypeError, match='"rb"'):
        rs.load(saved(fit))
    with pytest.raises(FileNotFoundError, match="no folder"):
        fit.save(tmp_path / "absent" / "model.riskset")
    with pytest.raises(FileNotFoundError):
        rs.load(tmp_path / "model.riskset")
