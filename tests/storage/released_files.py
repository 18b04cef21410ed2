"""Files as releases wrote them. As a program, it adds those that are missing and changes no others.

Beside each file are the results that the fit gave while it had its rows.
"""

import datetime  # noqa: F401  (a formula uses it)
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import riskset as rs
import simulate
import zoo
from answers import EVENTS, FITS, NEW, with_states
from riskset._storage.archive import FORMAT

HERE = Path(__file__).parent
CALLS = [
    "[fit.n_rows, fit.n_subjects, fit.n_events, fit.time_at_risk]",
    "fit.summary()",
    "fit.tests()",
    "[fit.loglik, fit.loglik_null]",
    "fit.at([2.5, 11])",
    "fit.median()",
    "fit.rmst(9)",
    "fit.rmst_difference(9)",
    "fit.time_in_state(9)",
    "fit.compare([11])",
    "fit.compare_area(9, 'ratio')",
    "fit.cumulative_hazard().at([11])",
    "list(fit.test())",
    "fit.pairwise()",
    "[fit.statistic, fit.df]",
    "[fit.frailty_variance, *fit.frailty_test()]",
    "fit.parameters",
    "fit.path",
    "fit.cv_table()",
    "fit.at_alpha(fit.alpha_1se).survival(new).matrix([11])",
    "fit.integrated_brier()",
    "fit.tiers()",
    "fit.table().filter(like='win', axis=0)",
    "fit.while_alive().at([2.5, 11])",
    "fit.report().table()",
    "fit.effect('x', 0, [-1, 2])",
    "fit.predict(new)",
    "fit.survival(new).at([11])",
    "fit.survival(new, 'kalbfleisch-prentice').at([11])",
    "fit.survival(new, marginal=True).at([11])",
    "fit.mean_function(new).at([11])",
    "fit.cumulative_incidence(new).at([11])",
    "fit.probabilities(new).matrix([11])",
    "fit.probabilities(new).at([11])",
    "fit.probabilities(new, start_time=4, method='product').time_in_state(11)",
]
ROBUST = ("kaplan-meier", "nelson-aalen", "life table", "multi-state cox", "aft", "additive")


def new_rows(name):
    return zoo.with_columns(simulate.trial())[:60:20] if name.startswith("zoo") else NEW


def result(fit, call, new):
    """Columns of numbers, and of labels as text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.DataWarning)
        table = pd.DataFrame(eval(call, {"fit": fit, "new": new})).reset_index()
    return {
        str(name): [None if np.isnan(x) else x for x in column.tolist()]
        if column.dtype.kind == "f"
        else [str(x) for x in column]
        for name, column in table.items()
    }


def _fits():
    trial = zoo.with_columns(with_states(simulate.trial()))
    for name, make in FITS.items():
        yield name, make(trial)
    for name in ROBUST:
        yield f"{name} robust", FITS[name](trial, weights="w", cluster="family", robust=True)
    splines = f"{EVENTS} ~ grade * rcs(x, 3) + ns(w, 2)"
    yield "natural splines by level", rs.AndersenGill(splines, "id").fit(trial)
    yield "curves with tt", rs.CoxPH(f"{EVENTS} ~ x + tt(x, log) + strata(site)").fit(trial)
    switch = "tt(w, lambda x, t: t > 3 * x)"
    yield "curves with tt of both", rs.CoxPH(f"{EVENTS} ~ x + {switch}").fit(trial)
    yield "follow-up by group", rs.KaplanMeier("Surv(stop, event) ~ grade").fit(trial)
    # Each file has a few terms that are unlike, so that none is redundant.
    for first in range(8):
        right = " + ".join(zoo.TERMS[first::8])
        yield f"zoo terms {first}", rs.AFT(f"{EVENTS} ~ {right}", "exponential").fit(trial)
    labels = " + ".join(f"as_{name}" for name in zoo.LABELS)
    yield "zoo labels", rs.KaplanMeier(f"{EVENTS} ~ {labels}").fit(trial)


def add_missing():
    warnings.simplefilter("ignore", rs.DataWarning)
    (folder := HERE / f"format{FORMAT}").mkdir(exist_ok=True)
    for name, fit in _fits():
        if (path := folder / f"{name.replace(',', '').replace(' ', '-')}.riskset").exists():
            continue
        fit.save(path)
        loaded, lines = rs.load(path), []
        for call in CALLS:
            try:
                result(loaded, call, new_rows(name))
            except (AttributeError, TypeError, ValueError):
                continue
            lines.append(f"{json.dumps(call)}: {json.dumps(result(fit, call, new_rows(name)))}")
        path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    add_missing()
