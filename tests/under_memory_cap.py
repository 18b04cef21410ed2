"""Run by test_process.py. Under a cap on memory, each call succeeds or gets a DataError."""

import resource
from pathlib import Path

import numpy as np
import riskset as rs
import simulate
from estimators import ESTIMATORS, OUTCOME


def cap(spare):
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + int(spare), resource.RLIM_INFINITY))


def is_refused(name, call, spare):
    print(name, spare, flush=True)
    cap(spare)
    try:
        call()
    except rs.DataError as error:
        assert "memory" in str(error), error
        return True
    finally:
        cap(1e15)
    return False


def main():
    rs.set_threads(2)
    data = simulate.rows(1, 300_000, tied=False).eval("level = id % 400")
    cox, wide = (rs.CoxPH(f"{OUTCOME} ~ {right}") for right in ("x + z", "C(level)"))
    fit, weibull = cox.fit(data), rs.AFT(f"{OUTCOME} ~ x").fit(data)
    broad = rs.CoxPH(f"{OUTCOME} ~ C(level % 40, contr.sum)", max_iter=0).fit(data)
    curves, times = fit.survival(data), np.arange(1000)
    by_level = f"{OUTCOME} ~ level"
    too_large = {
        "design": lambda: rs.CoxPH(wide.formula, "discrete").fit(data),
        "parametric design": lambda: rs.AFT(wide.formula).fit(data),
        "squares": lambda: rs.CoxPH(f"{OUTCOME} ~ C(id % 9000)").fit(data),
        "every time": curves.table,
        "matrix": lambda: curves.matrix(times),
        "parametric table": lambda: weibull.survival(data).table(),
        "pseudo-values": lambda: rs.KaplanMeier(f"{OUTCOME} ~ 1").fit(data).pseudo_values(times),
        "robust test": lambda: rs.logrank_test(by_level, data, robust=True),
        "split": lambda: rs.split(data, times / 50),
    }
    for name, call in too_large.items():
        assert is_refused(name, call, 300e6), name
    after_a_fit = {
        "dfbeta": lambda: broad.residuals("dfbeta"),
        "schoenfeld": lambda: broad.residuals("scaled-schoenfeld"),
        "survival": lambda: broad.survival(data).matrix([1]),
        "goodness": lambda: broad.goodness_of_fit(),
    }
    for name, call in after_a_fit.items():
        assert is_refused(name, call, 50e6), name
    for estimator in ESTIMATORS:
        assert is_refused(estimator.name, lambda e=estimator: e(data), 10e6), estimator.name
    assert not is_refused("ordinary", lambda: cox.fit(data), 300e6)
    assert not is_refused("codes", lambda: wide.fit(data), 300e6)


if __name__ == "__main__":
    main()
