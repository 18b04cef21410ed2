"""Small, degenerate tables. Each call gives numbers, a warning with its NaN, or one of our errors."""

import contextlib
import os
import warnings

import numpy as np
import pandas as pd
import pytest
import riskset as rs

SEEDS = range(int(os.environ.get("RISKSET_GENERATED_TABLES", 30)))
TERMS = ["x", "z", "grade", "x:z", "x * grade", "I(x ** 2)", "offset(off)", "strata(site)"]
GROUPS = ["1", "z", "grade", "z + site"]
KEYWORDS = [{}, {}, {"weights": "w"}, {"freq": "count"}, {"cluster": "site"}, {"robust": True}]


def table(rng):
    subjects = rng.choice([1, 2, 3, 6, 25])
    who = np.arange(subjects).repeat(rng.integers(1, rng.choice([2, 4]), subjects))
    size = len(who)
    lengths = [np.ones(size), rng.integers(1, 4, size), rng.exponential(size=size)][rng.integers(3)]
    entry = rng.integers(0, rng.choice([1, 5]), subjects)[who]
    stop = pd.Series(lengths).groupby(who).cumsum() + entry
    unit, is_last = rng.choice([1, 1, 1e-6, 1e6]), np.append(who[1:] != who[:-1], True)
    event = rng.random(size) < rng.choice([0.1, 0.6, 1])
    # Few tables are left without events, as those only test one refusal.
    event[rng.choice(np.flatnonzero(is_last))] |= rng.random() < 0.9
    x = [rng.normal(size=size), 1e9 + rng.normal(size=size), stop, np.zeros(size), event * 1.0]
    return pd.DataFrame(
        {
            "id": who,
            "start": unit * stop.groupby(who).shift().fillna(pd.Series(entry)),
            "stop": unit * stop,
            "event": event,
            "death": is_last & (rng.random(size) < 0.4),
            "to": event * is_last * rng.integers(1, 3, size),
            "x": x[rng.choice(5, p=[0.6, 0.1, 0.1, 0.1, 0.1])],
            "z": rng.integers(0, 2, subjects)[who],
            "grade": rng.choice(["a", "b", "c"], subjects)[who],
            "site": rng.integers(0, 3, subjects)[who],
            "w": np.exp(rng.normal(0, rng.choice([0.5, 4]), subjects))[who],
            "count": rng.integers(1, 4, subjects)[who],
            "off": rng.normal(size=size),
        }
    )


def coefficients(fit, data):
    return [fit.coef, fit.se]


def with_curves(fit, data):
    fit.residuals("martingale"), fit.residuals("dfbeta"), fit.survival(data).median()
    return [*coefficients(fit, data), fit.survival(data).matrix([data.stop.median()])]


def with_diagnostics(fit, data):
    fit.concordance(), fit.term_tests("lr")
    if fit.coef.notna().any():
        fit.ph_test()
    return with_curves(fit, data)


def curves(fit, data):
    return [fit.table().estimate, fit.at(data.stop.median()).estimate]


EVENTS, STATES = "Surv(start, stop, event)", "Surv(start, stop, to)"
# The model, its left side, whether its right side is groups, its own keywords, and what is read of a fit.
MODELS = [
    *(
        (model, EVENTS, True, {}, curves)
        for model in (rs.KaplanMeier, rs.NelsonAalen, rs.MeanFunction)
    ),
    (rs.MeanFunction, EVENTS, True, {"terminal": "death"}, curves),
    (rs.Turnbull, "Interval(start, stop)", True, {}, curves),
    (rs.LifeTable, EVENTS, True, {"breaks": [1, 2, 5]}, curves),
    (rs.AalenJohansen, STATES, True, {}, curves),
    *(
        (rs.CoxPH, EVENTS, False, {"ties": ties}, with_diagnostics)
        for ties in ("efron", "discrete")
    ),
    (rs.CoxPH, EVENTS, False, {"firth": True}, with_curves),
    *(
        (model, EVENTS, False, {}, coefficients)
        for model in (rs.AndersenGill, rs.PWP, rs.SharedFrailty)
    ),
    (rs.GhoshLin, EVENTS, False, {"terminal": "death"}, coefficients),
    (rs.MultiStateCox, STATES, False, {}, coefficients),
    (rs.FineGray, STATES, False, {"cause": 1}, coefficients),
    *(
        (rs.AFT, EVENTS, False, {"dist": dist}, with_curves)
        for dist in ("weibull", "lognormal", "gengamma")
    ),
    (rs.AFT, "Interval(start, stop)", False, {"dist": "loglogistic"}, with_curves),
    (rs.ParametricPH, EVENTS, False, {"dist": "gompertz"}, with_curves),
    (
        rs.ParametricPH,
        EVENTS,
        False,
        {"dist": "piecewise", "cuts": "within follow-up"},
        with_curves,
    ),
    (rs.AalenAdditive, EVENTS, False, {}, curves),
]


def drawn_model(rng, data, model, left, by_groups, own):
    """With terms and keywords that it takes."""
    identified = {} if left.startswith("Interval") else {"id": "id"}
    if "cuts" in own:
        own = own | {"cuts": [(data.start.min() + data.stop.max()) / 2]}
    for _ in range(100):
        terms = rng.choice(TERMS, rng.integers(1, 3), False)
        right, keywords = (
            rng.choice(GROUPS) if by_groups else " + ".join(terms),
            rng.choice(KEYWORDS),
        )
        with contextlib.suppress(ValueError):
            return model(f"{left} ~ {right}", **own | keywords | identified)
    raise AssertionError(f"{model} takes nothing")


# The only refusals allowed, each with what must then be true of the table.
REFUSALS = {
    "has an event by `event`": lambda d: not d.event.any(),
    "has an event by `to`": lambda d: not d.to.any(),
    "has the cause 1": lambda d: not (d.to == 1).any(),
    "censoring weights cannot be estimated": lambda d: d.groupby("id").start.min().nunique() > 1,
    "at risk in the band": lambda d: any(
        not own.start.min() < (d.start.min() + d.stop.max()) / 2 < own.stop.max()
        for _, own in d.groupby("site")
    ),
    "can tell the covariates apart": lambda d: d.id.nunique() <= 6,
}


@pytest.mark.parametrize("case", MODELS, ids=lambda case: f"{case[0].__name__} {case[3]}")
def test_generated_tables(case):
    *description, read = case
    fitted = 0
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        data = table(rng)
        model = drawn_model(rng, data, *description)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit = model.fit(data)
            except rs.DataError as error:
                assert any(k in str(error) and holds(data) for k, holds in REFUSALS.items()), seed
                continue
            repr(fit)
            parts = read(fit, data)
        fitted += 1
        foreign = [w for w in caught if w.category not in (rs.DataWarning, rs.ConvergenceWarning)]
        assert not foreign, (seed, str(foreign[0]))
        assert caught or all(np.isfinite(np.asarray(part)).all() for part in parts), seed
    assert fitted > 0.6 * len(SEEDS)
