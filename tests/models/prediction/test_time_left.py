"""A column of start times gives each row the curve that its own start_time does."""

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from numpy.testing import assert_allclose

ROWS = "Surv(start, stop, event)"
NEW = pd.DataFrame(
    {"x": [0.5, -1, 2, 0], "site": [0, 1, 1, 0], "so_far": [0, 3, 4.5, 7]}, list("abcd")
)
MODELS = {
    "cox": rs.CoxPH(f"{ROWS} ~ x + strata(site)"),
    "weighted": rs.CoxPH(f"{ROWS} ~ x + strata(site)", weights="w"),
    "discrete": rs.CoxPH(f"{ROWS} ~ x", "discrete"),
    "marginal": rs.CoxPH(f"{ROWS} ~ x", "marginal"),
    "tt": rs.CoxPH(f"{ROWS} ~ x + tt(x, log)"),
    "frailty": rs.SharedFrailty(
        f"{ROWS} ~ x + offset(2 * (family % 2) * (x < 9))", cluster="family"
    ),
    "aft": rs.AFT(f"{ROWS} ~ x", "lognormal"),
    "spline": rs.ParametricPH(f"{ROWS} ~ x", "spline", df=2),
}
READERS = {
    "at": lambda curves: curves.at([2, 7, 12]),
    "table": lambda curves: curves.table(),
    "quantile": lambda curves: curves.quantile(0.3),
    "rmst": lambda curves: curves.rmst(12),
    "hazard": lambda curves: curves.cumulative_hazard().at(12),
    "area": lambda curves: curves.failure().area(12),
}


@pytest.mark.filterwarnings("ignore:Some subjects have delayed entry")
@pytest.mark.parametrize("name", MODELS)
def test_each_row_has_its_own_start(name):
    fit, new = MODELS[name].fit(simulate.rows(1, 200)), NEW.assign(family=0)
    curves = fit.survival(new, start_time="so_far")
    apart = [fit.survival(new.loc[[row]], start_time=start) for row, start in new.so_far.items()]
    for reader, read in READERS.items():
        found = read(curves).filter(["time", "estimate", "std_error", "lower", "upper"])
        assert_allclose(
            found, pd.concat(map(read, apart))[found.columns], rtol=1e-8, err_msg=reader
        )
    assert_allclose(curves.select(row="c").at(9).std_error, apart[2].at(9).std_error)


@pytest.mark.parametrize("name", ["cox", "aft"])
def test_odd_starts(name):
    fit = MODELS[name].fit(simulate.rows(1, 200))
    new = NEW.assign(so_far=pd.to_timedelta([1, np.nan, 2, 3], "D"))
    assert fit.survival(new, start_time="so_far").matrix(9).isna()[9].tolist() == [
        False,
        True,
        False,
        False,
    ]
    with pytest.raises(rs.FormulaError, match="no column `sofar`"):
        fit.survival(new, start_time="sofar")


def test_a_start_past_the_follow_up_is_nan():
    fit = MODELS["cox"].fit(simulate.rows(1, 200))
    with pytest.warns(rs.DataWarning, match="after the last follow-up for `row` 'd'"):
        curves = fit.survival(NEW.assign(so_far=[0, 1, 2, 1e3]), start_time="so_far")
    assert curves.matrix(9)[9].isna().tolist() == [False, False, False, True]
    with pytest.raises(ValueError, match="number or duration here"):
        fit.baseline(start_time="so_far")


def test_a_path_has_one_start():
    fit = MODELS["cox"].fit(simulate.rows(1, 200))
    paths = NEW.assign(
        id=[1, 1, 2, 2], start=[0, 5, 0, 2], stop=[5, 20, 2, 20], so_far=[3, 3, 4, 4]
    )
    apart = [
        fit.survival(own, id="id", start_time=own.so_far.iloc[0]).table()
        for _, own in paths.groupby("id")
    ]
    assert_allclose(fit.survival(paths, id="id", start_time="so_far").table(), pd.concat(apart))
    with pytest.raises(rs.DataError, match="changes within `id` 1"):
        fit.survival(paths.assign(so_far=[1, 2, 4, 4]), id="id", start_time="so_far")
