"""Pickles, threads, forks, Ctrl-C, progress and memory caps."""

import multiprocessing
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from estimators import CAUTIONS, ESTIMATORS, OUTCOME
from numpy.testing import assert_array_equal
from riskset import _progress

pytestmark = CAUTIONS


@pytest.fixture
def data():
    return simulate.rows(1)


@pytest.fixture(params=[{}, {"weights": "w", "cluster": "family"}], ids=str)
def keywords(request, estimator):
    return {name: value for name, value in request.param.items() if name not in estimator.without}


def test_pickling_keeps_every_bit(estimator, data, keywords):
    fit = estimator.fit(data, **keywords)
    copy = pickle.loads(pickle.dumps(fit))
    assert repr(copy) == repr(fit)
    assert copy.model == fit.model
    for ours, theirs in zip(estimator.numbers(copy), estimator.numbers(fit), strict=True):
        assert_array_equal(ours, theirs)


def test_a_fit_neither_changes_nor_follows_the_data(estimator, data, keywords):
    original = data.copy()
    columns = {name: column.to_numpy().copy() for name, column in data.items()}
    fit = estimator.fit(columns, **keywords)
    pd.testing.assert_frame_equal(pd.DataFrame(columns), original)
    for column in columns.values():
        column[:] = column[0]
    assert repr(fit) == repr(estimator.fit(original, **keywords))


def large_results():
    data = simulate.rows(4, 40_000, tied=False)
    tied = simulate.rows(5, 40_000)
    # These are about ties, or slow without them.
    on_tied = ("discrete", "marginal", "turnbull", "additive", "frailty")
    return np.concatenate(
        [e(tied if e.name in on_tied else data, freq="count") for e in ESTIMATORS]
    )


def test_simulated_tests_are_the_same_on_any_threads():
    data, found = simulate.rows(4, 20_000, tied=False), []
    cox = rs.CoxPH(f"{OUTCOME} ~ x + z", cluster="family").fit(data)
    additive = rs.AalenAdditive(f"{OUTCOME} ~ off + const(x)").fit(data)
    try:
        for threads in (1, 3):
            rs.set_threads(threads)
            sums = [cox.cumulative_residuals(own, draws=100).table() for own in ("x", "time")]
            found.append(pd.concat([*sums, additive.constancy_test(draws=100)]))
    finally:
        rs.set_threads(None)
    assert_array_equal(*found)


def test_threads_can_share_a_new_fit():
    data = simulate.rows(5)
    model, interval = rs.CoxPH(f"{OUTCOME} ~ x + grade + strata(site)"), sys.getswitchinterval()
    expected = model.fit(data).survival(data.head(9)).matrix([3])
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(6) as callers:
            for _ in range(30):
                fit = model.fit(data)
                for found in callers.map(fit.survival, [data.head(9).copy() for _ in range(6)]):
                    assert_array_equal(found.matrix([3]), expected)
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.slow
def test_same_bits_for_any_threads_callers_and_forks():
    try:
        rs.set_threads(1)
        alone = large_results()
        rs.set_threads(3)
        with ThreadPoolExecutor(2) as callers:
            for found in [callers.submit(large_results) for _ in range(2)]:
                assert_array_equal(found.result(), alone)
        if "fork" in multiprocessing.get_all_start_methods():
            with multiprocessing.get_context("fork").Pool(1) as children:
                assert_array_equal(children.apply_async(large_results).get(120), alone)
    finally:
        rs.set_threads(None)


def fit_of(model, data, **keywords):
    return model(f"{OUTCOME} ~ x + z + offset(off)", id="id", robust=True, **keywords).fit(data)


DERIVED = {
    "survival": lambda d, new: fit_of(rs.CoxPH, d).survival(new, start_time=2),
    "baseline": lambda d, new: fit_of(rs.CoxPH, d).baseline().cumulative_hazard(),
    "path": lambda d, new: fit_of(rs.CoxPH, d).survival(new, id="id"),
    "adjusted": lambda d, new: fit_of(rs.CoxPH, d).adjusted_survival("z"),
    "mean": lambda d, new: fit_of(rs.GhoshLin, d, terminal="death").mean_function(new),
    "states": lambda d, new: fit_of(rs.MultiStateCox, d).probabilities(new),
    "incidence": lambda d, new: fit_of(rs.FineGray, d, cause=1).cumulative_incidence(new),
    "parametric": lambda d, new: fit_of(rs.AFT, d).survival(new),
    "hazard": lambda d, new: fit_of(rs.ParametricPH, d).hazard(new),
    "smoothed": lambda d, new: rs.NelsonAalen(f"{OUTCOME} ~ z").fit(d).smoothed_hazard(),
    "goodness": lambda d, new: fit_of(rs.CoxPH, d).goodness_of_fit(3),
    "lambda": lambda d, new: rs.CoxPH(f"{OUTCOME} ~ cube(x)").fit(d).survival(new),
}
cube = lambda x: x**3  # noqa: E731


@pytest.mark.parametrize("kind", DERIVED)
def test_what_comes_from_a_fit_can_be_pickled(data, kind):
    result = DERIVED[kind](data, data.head(3).assign(x=[0.5, np.nan, 2]))
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(copy.table(), result.table(), check_exact=True)


def endless_fit():
    """One evaluation of this likelihood takes many minutes."""
    data = simulate.rows(1, 1_000_000, tied=False)
    return rs.CoxPH(f"{OUTCOME} ~ x + tt(x, log)").fit(data)


@pytest.fixture
def stop_at_third_update(monkeypatch):
    """Presses Ctrl-C once the status line has been drawn three times."""
    lines, write = [], _progress._write

    def record(line):
        write(line)
        lines.append(line)
        if len(lines) == 3:
            threading.Timer(0, signal.raise_signal, [signal.SIGINT]).start()

    monkeypatch.setattr(_progress, "_write", record)
    monkeypatch.setattr(_progress, "DELAY", 0.2)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)
    rs.set_progress(None)
    rs.set_threads(None)


@pytest.mark.parametrize(
    "threads, terminal, wanted, is_shown",
    [
        (1, True, None, True),
        (2, True, False, False),
        (3, False, None, False),
        (2, False, True, True),
    ],
)
def test_ctrl_c_stops_a_fit_within_an_evaluation_and_progress_shows_where_wanted(
    stop_at_third_update, capsys, monkeypatch, data, threads, terminal, wanted, is_shown
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    rs.set_threads(threads)
    rs.set_progress(wanted)
    before = ESTIMATORS[4](data)
    with pytest.raises(KeyboardInterrupt):
        endless_fit()
    shown = capsys.readouterr().err
    assert (
        shown.startswith("\rriskset fit(): ") and shown.endswith(" \r") if is_shown else not shown
    )
    assert_array_equal(ESTIMATORS[4](data), before)


def test_quick_work_shows_no_progress(capsys, monkeypatch, data):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(_progress, "DELAY", 3600)
    ESTIMATORS[4](simulate.rows(1, 100_000))
    assert not capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
@pytest.mark.slow
def test_requests_past_a_memory_cap_are_refused():
    script = Path(__file__).with_name("under_memory_cap.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_fit_can_be_unpickled_from_buffers_at_odd_addresses(trial):
    fit = rs.CoxPH("Surv(start, stop, event) ~ x + z", cluster="id").fit(trial)
    buffers = []
    head = pickle.dumps(fit, protocol=5, buffer_callback=buffers.append)
    shifted = [memoryview(bytearray(b"0" + buffer.raw()))[1:] for buffer in buffers]
    assert pickle.loads(head, buffers=shifted).baseline().table().equals(fit.baseline().table())
