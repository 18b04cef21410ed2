"""A fit of every kind, and all that a fit answers, found by looking at what it has."""

import inspect
import warnings
from dataclasses import asdict
from functools import partial

import numpy as np
import pandas as pd
import riskset as rs
from matplotlib import pyplot
from matplotlib.markers import TICKUP

EVENTS, STATES = "Surv(start, stop, event)", "Surv(start, stop, to)"
RIGHT = "x + C(grade, ref='b') + offset(off)"
COMPARISONS = ("compare", "area", "compare_area", "band", "influence", "select")
TIMES, MODELLED = [0, 2.5, 6, 11, 99], [6, 11]


def with_states(trial):
    """`to` moves between the states of illness, and `cause` ends a subject's rows."""
    is_last, count = ~trial.id.duplicated(keep="last"), trial.groupby("id").event.cumsum()
    ill = np.where(count % 2 == 1, "ill", "well")
    return trial.assign(
        to=np.where(trial.death == 1, "dead", np.where(trial.event == 1, ill, "none")),
        cause=is_last * (trial.id % 3),
        count=1 + trial.id % 3,
        sampled=trial.id % 4 > 0,
        fold=trial.family % 7 % 3,
        cost=0.25 + trial.stop % 5,
        bouts=1 + trial.id % 4 * (trial.stop % 3),
    )


def fitted(model, formula, *arguments, **fixed):
    return lambda data, **keywords: model(formula, *arguments, **fixed | keywords).fit(data)


def compared(test, formula, **fixed):
    return lambda data, **keywords: test(formula, data, **fixed | keywords)


def from_entry(make):
    """For a model that takes no delayed entry."""

    def fit(data, **keywords):
        entry = data.start.groupby(data.id.to_numpy()).transform("min").to_numpy()
        return make(data.assign(start=data.start - entry, stop=data.stop - entry), **keywords)

    return fit


def scored(formula, unit, **fixed):
    def evaluate(data, robust=True, **keywords):
        linear = {"x": 0.4 * data.x, "both": 0.4 * data.x - 0.5 * data.z}
        risks = {
            name: 1 - np.exp(-0.1 * np.outer(np.exp(own), MODELLED)) for name, own in linear.items()
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There are gaps|Some subjects enter late")
            return rs.evaluate(formula, data, risks, unit * np.array(MODELLED), **fixed | keywords)

    return evaluate


def penalised(formula, *arguments, **fixed):
    """It has no errors, so `robust` says nothing to it."""

    def fit(data, robust=None, **keywords):
        return rs.CoxNet(formula, *arguments, **fixed | keywords).fit(data)

    return fit


MOVES = {"id": "id", "censored": "none"}


def fits(unit=1):
    """Each takes the data and further keywords. `unit` multiplies the times in its options."""
    states = f"{STATES} ~ x + strata(z)"
    multi_state = fitted(rs.MultiStateCox, states, **MOVES, robust=False)
    shared = partial(multi_state, shared={"x": [("ill", "dead"), ("well", "dead")]})
    pooled = partial(multi_state, baselines=[[("well", "dead"), ("ill", "dead")]])
    steps, logs = (
        f"{EVENTS} ~ z + x + tt(x, lambda t: {g})" for g in (f"t > {6 * unit}", f"log(t / {unit})")
    )
    unobserved, times = {"gaps": "unobserved"}, unit * np.array(MODELLED)
    marked, deaths = {"id": "id", "marks": "cost"}, {"terminal": "death", **unobserved}
    return {
        "kaplan-meier": fitted(
            rs.KaplanMeier, f"{EVENTS} ~ C(grade, ref='b')", start_time=2 * unit
        ),
        "kaplan-meier from zero": fitted(rs.KaplanMeier, "Surv(stop, event) ~ 1"),
        "nelson-aalen": fitted(rs.NelsonAalen, f"{EVENTS} ~ z + site"),
        "life table": fitted(rs.LifeTable, f"{EVENTS} ~ z", unit * np.array([0, 5, 10, 15])),
        "turnbull": fitted(rs.Turnbull, "Interval(start, stop) ~ C(grade, ref='c')"),
        "logrank": compared(rs.logrank_test, f"{EVENTS} ~ grade + strata(site)", trend=[0, 1, 3]),
        "peto-peto": compared(rs.logrank_test, f"{EVENTS} ~ grade", weighting="peto-peto"),
        "gray": compared(rs.gray_test, "Surv(start, stop, cause) ~ grade", cause=1, id="id"),
        "maxcombo": compared(rs.maxcombo_test, f"{EVENTS} ~ z + strata(site)"),
        "case-cohort": fitted(
            rs.CaseCohort,
            f"Surv(start, stop, cause == 1) ~ {RIGHT} + strata(site)",
            "sampled",
            cohort_size=2000,
            id="id",
        ),
        "cox": fitted(rs.CoxPH, f"{EVENTS} ~ {RIGHT} + strata(site)"),
        "cox with a spline": fitted(rs.CoxPH, f"{EVENTS} ~ scale(x) + bs(w, df=4)"),
        "cox without terms": fitted(rs.CoxPH, "Surv(stop, event) ~ 1", ties="breslow"),
        "cox with tt": fitted(rs.CoxPH, steps),
        "cox with tt of both": fitted(
            rs.CoxPH, f"{EVENTS} ~ z + tt(x, lambda x, t: t > {unit} * (6 + 3 * x)) + strata(site)"
        ),
        "discrete ties": fitted(rs.CoxPH, f"{EVENTS} ~ {RIGHT} + strata(site)", "discrete"),
        "marginal ties": fitted(rs.CoxPH, f"{EVENTS} ~ {RIGHT} + strata(site)", "marginal"),
        "andersen-gill": fitted(rs.AndersenGill, f"{EVENTS} ~ {RIGHT} + strata(site)", id="id"),
        "andersen-gill on gaps": fitted(rs.AndersenGill, f"{EVENTS} ~ x", id="id", timescale="gap"),
        "andersen-gill with tt": fitted(rs.AndersenGill, logs, id="id"),
        "andersen-gill with tt on gaps": fitted(rs.AndersenGill, logs, id="id", timescale="gap"),
        "pwp": fitted(
            rs.PWP, f"{EVENTS} ~ x", id="id", timescale="gap", max_episode=2, by_episode=True
        ),
        "wlw": fitted(rs.WLW, f"{EVENTS} ~ x", id="id", max_episode=2),
        "mean function": fitted(rs.MeanFunction, f"{EVENTS} ~ z", id="id", **unobserved),
        "cook-lawless": fitted(
            rs.MeanFunction, f"{EVENTS} ~ z", id="id", terminal="death == 1", gaps="observed"
        ),
        "ghosh-lin": fitted(
            rs.GhoshLin, f"{EVENTS} ~ {RIGHT} + strata(z)", id="id", terminal="death", **unobserved
        ),
        "frailty": fitted(
            rs.SharedFrailty, f"{EVENTS} ~ x + offset(2 * z - 3 * off) + strata(site)", id="id"
        ),
        "log-normal frailty": fitted(
            rs.SharedFrailty, f"{EVENTS} ~ x + offset(2 * z - 3 * off)", id="id", dist="lognormal"
        ),
        "marked means": fitted(rs.MeanFunction, f"{EVENTS} ~ z", **marked, **unobserved),
        "marked composite": fitted(
            rs.MeanFunction, "Surv(start, stop, event + death > 0) ~ z", **marked, **deaths
        ),
        "marked rates": fitted(rs.AndersenGill, f"{EVENTS} ~ {RIGHT} + strata(site)", **marked),
        "ghosh-lin by groups": fitted(
            rs.GhoshLin, f"{EVENTS} ~ x + strata(z)", **marked, **deaths, censoring_by=["site"]
        ),
        "fine-gray by groups": fitted(
            rs.FineGray, "Surv(start, stop, cause) ~ x + z", 1, id="id", censoring_by=["z"]
        ),
        "negative binomial": fitted(
            rs.NegativeBinomial, f"{EVENTS} ~ {RIGHT}", id="id", cuts=[8 * unit], marks="bouts"
        ),
        "joint frailty": fitted(
            rs.JointFrailty, f"{EVENTS} ~ x + offset(z - 2 * off)", id="id", **deaths
        ),
        "win ratio": from_entry(
            compared(
                rs.win_ratio,
                f"{EVENTS} ~ z + strata(site)",
                id="id",
                terminal="death",
                gaps="observed",
            )
        ),
        "aalen-johansen": fitted(rs.AalenJohansen, f"{STATES} ~ z", **MOVES, start_time=4 * unit),
        "multi-state cox": multi_state,
        "multi-state cox, discrete": partial(multi_state, ties="discrete"),
        "multi-state cox, efron": partial(multi_state, ties="efron"),
        "shared coefficients": shared,
        "proportional baselines": pooled,
        "one that borrows": lambda data, **keywords: pooled(data, **keywords)["ill", "dead"],
        "semi-markov": partial(multi_state, clock="reset"),
        "one transition": lambda data, **keywords: multi_state(data, **keywords)["ill", "well"],
        "one that shares": lambda data, **keywords: shared(data, **keywords)["ill", "dead"],
        "fine-gray": fitted(rs.FineGray, "Surv(start, stop, cause) ~ x + strata(z)", 1, id="id"),
        "aft": fitted(rs.AFT, f"Surv(stop, event) ~ {RIGHT}", "lognormal"),
        "piecewise": fitted(rs.ParametricPH, f"{EVENTS} ~ {RIGHT}", "piecewise", [6 * unit]),
        "aft with strata": fitted(rs.AFT, f"{EVENTS} ~ x + z + strata(z)", "loglogistic"),
        "piecewise with strata": fitted(
            rs.ParametricPH, f"{EVENTS} ~ {RIGHT} + strata(site)", "piecewise", [6 * unit]
        ),
        "spline with strata": fitted(
            rs.ParametricPH, f"{EVENTS} ~ x + z + tt(z, spline) + strata(site)", "spline", df=1
        ),
        "gompertz": fitted(rs.ParametricPH, f"{EVENTS} ~ x", "gompertz"),
        "spline": fitted(rs.ParametricPH, f"{EVENTS} ~ {RIGHT}", "spline", df=2),
        "spline with tt": fitted(
            rs.ParametricPH, f"{EVENTS} ~ x + z + tt(z, spline)", "spline", df=1
        ),
        "elastic net": penalised(
            f"{EVENTS} ~ {RIGHT} + strata(site)", 0.5, [0.1, 0.03, 0.01], cv="fold"
        ),
        "scores": scored(EVENTS, unit, id="id"),
        "scores of a cause": from_entry(
            scored("Surv(start, stop, cause) ~ z", unit, id="id", cause=1)
        ),
        "pseudo-values": fitted(
            rs.PseudoRegression,
            f"Surv(stop, event) ~ {RIGHT} + strata(z)",
            times,
            "survival",
            "cloglog",
        ),
        "pseudo-values of a mean": fitted(
            rs.PseudoRegression,
            f"{EVENTS} ~ x + z",
            times,
            "mean",
            "log",
            id="id",
            terminal="death",
            **unobserved,
        ),
        "pseudo-values of a state": fitted(
            rs.PseudoRegression, f"{STATES} ~ x + z", times, "risk", cause="ill", **MOVES
        ),
        "additive": fitted(rs.AalenAdditive, f"{EVENTS} ~ x + z"),
        "constant additive effects": fitted(
            rs.AalenAdditive, f"{EVENTS} ~ const(x) + z + const(grade)"
        ),
    }


FITS = fits()
WITHOUT_SANDWICH = ("gray", "frailty", "log-normal frailty", "case-cohort")
UNWEIGHTED = (*WITHOUT_SANDWICH, "discrete ties", "marginal ties", "multi-state cox, discrete")
NEW = pd.DataFrame(
    {"x": [0.5, np.nan, -1], "z": [0, 1, 1], "grade": ["a", "b", "c"], "site": [1, 2, 2]},
    ["first", "second", "third"],
).assign(
    w=1.0,
    off=0.2,
    episode=[1, 1, 2],
    start=[0, 0, 5],
    stop=[5, 9, 12],
    id=[1, 2, 1],
    so_far=[1, 2, 5],
)


def _times(curves):
    return MODELLED if type(curves).__name__ == "PointCurves" else TIMES


def _comparisons(curves, name):
    keys = curves._source.keys.beside({})
    if name == "band":
        return [{"start": 2, "end": 11}]
    if name == "select":
        return [{str(column): own.tolist()[-1] for column, own in keys.iloc[:, -1:].items()}]
    if name == "rmst_difference":
        return [{"tau": 9}, {"tau": 2.5}] * (len(keys) > 1)
    groups = keys.drop(columns=["state", "from_state", "to_state"], errors="ignore")
    when = {"times": _times(curves)} if name == "compare" else {"tau": 9}
    return [when, when | {"scale": "ratio"}] * (
        groups.size > 0 and len(groups.drop_duplicates()) > 1
    )


def calls(fit, name):
    """The keywords to try a method with."""
    takes, new = inspect.signature(getattr(fit, name)).parameters, {"newdata": NEW}
    if name in ("survival", "mean_function") and "id" in takes:
        method = "kalbfleisch-prentice" if name == "survival" else "breslow"
        options = [{}, {"method": method}, {"id": "id"}, {"start_time": 3}]
        options += [{"start_time": "so_far"}]
        options += [{"marginal": True}, {"marginal": True, "id": "id"}] * ("marginal" in takes)
        return [new | own for own in options]
    if name == "probabilities":
        options = (
            {},
            {"start_time": 4},
            {"method": "product"},
            {"from_state": "ill", "start_time": 4},
        )
        is_reset = fit.model.clock == "reset"
        return [new | own for own in options if not (is_reset and own == {"start_time": 4})]
    if name == "cumulative_residuals":
        return [{"against": own, "draws": 400} for own in ("time", "linear")] * (not fit.coef.empty)
    if name == "concordance":
        return [{}]
    if name == "at_alpha":
        return [{"alpha": 0.03}]
    if name in ("calibration", "plot_calibration"):
        return [{"groups": 2}]
    if "newdata" in takes:
        return [new, {}] if name == "predict" else [new]
    if name in ("wald_test", "contrast"):
        # The name of an intercept may hold a time.
        terms = fit.coef.index[[not str(own).startswith("Intercept[") for own in fit.coef.index]]
        first, keyword = terms[:1], next(iter(takes))
        return [
            {keyword: f"{own[-1]}[{'->'.join(own[:-1])}]" if first.nlevels > 1 else own}
            for own in first
        ]
    if name in ("effect", "plot_effect"):
        x = "z" if "tt(x" in fit.model.formula else "x"
        return [{"x": x, "reference": 0.5, "at": [-1, 2]}] * ("~ 1" not in fit.model.formula)
    if name == "report" and "times" not in takes:
        return [{}]
    if name in ("rmst_difference", "compare", "compare_area", "select", "band"):
        return _comparisons(fit, name)
    if name in ("standardize", "rates"):
        return [{"by": {"x": [0, 1]}}] if "x" in fit.model.formula else [{}]
    if name in ("ph_test", "plot_forest", "plot_schoenfeld") and fit.coef.empty:
        return []
    if name == "plot_observed_expected":
        return [{"by": np.arange(np.size(attempt(fit, "residuals", {}))) % 2}]
    if name == "while_alive":
        return [{}] * (fit.model.terminal is not None)
    if "times" in takes:
        return [{"times": _times(fit)}] + [{"times": TIMES, "kind": "rmst"}] * ("kind" in takes)
    if "tau" in takes:
        return [{"tau": tau} for tau in (9, 0.5, 11.5)]
    if name == "residuals":
        kinds = ["deviance", "score", "dfbetas", *["scaled-schoenfeld"] * hasattr(fit, "ph_test")]
        return [{}, *({"kind": kind} for kind in kinds)]
    return {
        "quantile": [{"p": [0.2, 0.7], "midpoint": True}],
        "baseline": [{}, {"method": "breslow"}],
        "summary": [{}, *[{"conf": "profile"}] * ("conf" in takes)],
        "term_tests": [{}, {"method": "score"}] if hasattr(fit, "loglik") else [{}],
        "save": [],
    }.get(name, [{}])


def _in_unit(keywords, unit):
    timed = {
        k: np.multiply(v, unit)
        for k, v in keywords.items()
        if k in ("times", "tau", "start_time", "start", "end") and not isinstance(v, str)
    }
    paths = {
        "newdata": NEW.assign(
            start=NEW.start * unit, stop=NEW.stop * unit, so_far=NEW.so_far * unit
        )
    }
    return keywords | timed | (paths if "newdata" in keywords else {})


def answers(result, plots=False, unit=1, only=None, prefix="", failures=ValueError):
    """By the call that gave it, each table or number, or the error that came in its place.

    Curves that a method returns are asked in turn. `only` lists the calls that are wanted.
    """
    found = {}
    for name in dir(result):
        if name.startswith("_") or name == "model" or (name.startswith("plot") and not plots):
            continue
        if only is not None and not any(own.startswith(f"{prefix}.{name}") for own in only):
            continue
        # validity/test_influence.py has the curves that other options give.
        if name in (*COMPARISONS, "report") and "=" in prefix:
            continue
        is_method = inspect.isfunction(getattr(type(result), name, None))
        for keywords in calls(result, name) if is_method else [None]:
            shown = (
                k if k in ("newdata", "by", "times") else f"{k}={v!r}"
                for k, v in (keywords or {}).items()
            )
            call = f"{prefix}.{name}" + f"({', '.join(shown)})" * is_method
            if only is not None and not any(own.startswith(call) for own in only):
                continue
            value = attempt(result, name, keywords and _in_unit(keywords, unit), failures)
            if isinstance(value, rs.Report | rs.CumulativeResiduals):
                found[call] = value.table()
            elif isinstance(value, rs.CoxNetFit):
                found[call] = value.coef
            elif not isinstance(value, rs.Curves):
                found[call] = value
                if hasattr(value, "table"):
                    found[f"{call}.table()"] = value.table()
            elif not prefix:
                found |= answers(value, plots, unit, only, call, failures)
    return {
        call: pd.DataFrame([asdict(own)]) if isinstance(own, rs.TestResult | rs.Estimate) else own
        for call, own in found.items()
    }


def attempt(result, name, keywords, failures=ValueError):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.DataWarning)
        try:
            value = getattr(result, name) if keywords is None else getattr(result, name)(**keywords)
        except failures as error:
            return error
    if name.startswith("plot"):
        # A rug is left out, since only a fit with its rows has one.
        lines = [own for ax in np.ravel(value) for own in ax.lines if own.get_marker() != TICKUP]
        value = sum(np.nansum(line.get_xydata()) for line in lines)
        pyplot.close("all")
    return value


def assert_same_answer(found, expected, call, tolerance=1e-10):
    if isinstance(expected, pd.DataFrame | pd.Series):
        check = getattr(pd.testing, f"assert_{'frame' if expected.ndim == 2 else 'series'}_equal")
        check(found, expected, rtol=tolerance, atol=1e-2 * tolerance, obj=call)
    else:
        np.testing.assert_allclose(found, expected, tolerance, 1e-2 * tolerance, err_msg=call)
