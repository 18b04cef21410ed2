"""Changes to the data that must change no answer of any fit. `answers` finds the methods."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import riskset as rs
import simulate
from answers import FITS, UNWEIGHTED, WITHOUT_SANDWICH, answers, fits, with_states
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::riskset.DataWarning")

BY_ROW = re.compile(r"\.(residuals|predict\(\)|dropped)")
BY_SUBJECT = re.compile(r"\.(pseudo_values|frailties)")
# Their rows are no intervals of follow-up, so that one subject has one row.
WITHOUT_START = ("kaplan-meier from zero", "turnbull", "cox without terms", "aft", "pseudo-values")
UNIT = 365.25


def shuffled(data):
    return data.sample(frac=1, random_state=0)


def split(data):
    """At times of events, at the breaks of tables, and between them."""
    pieces = rs.split(data.assign(row=data.index), [3, 5, 6.5, 10], event=["event", "death"])
    is_cut = pieces.duplicated("row", keep="last")
    return pieces.assign(to=pieces.to.mask(is_cut, "none"), cause=pieces.cause * ~is_cut).set_index(
        "row"
    )


def relabelled(data):
    """The order of ids and clusters is reversed, as is that of the index's labels."""
    return data.assign(id=-data.id, family="family " + (999 - data.family).astype(str)).set_axis(
        -data.index
    )


def repeated(data):
    return pd.concat(data[data["count"] > k].eval(f"id = id + 1000 * {k}") for k in range(3))


def aligned(table, call, change):
    """Per-row and per-subject results, on the labels of the unchanged data."""
    if change == "relabelling":
        table = table.rename(lambda label: -label, level=0 if table.index.nlevels > 1 else None)
    if change == "freq" and (BY_SUBJECT.search(call) or table.index.name == "id"):
        table = table[table.index < 1000]
    if BY_ROW.search(call):
        rows = table.groupby(level=list(range(table.index.nlevels)))
        table = rows.sum(min_count=1) if change == "splitting" and "resid" in call else rows.first()
    return table.sort_index()


def time_power(call, column):
    """How a result goes with the unit of time."""
    last = call.rpartition(".")[2] if call.endswith(("table()", "at_risk")) else call
    is_value = column in ("estimate", "std_error", "lower", "upper", "")
    if call.endswith(".report(times)"):
        if re.match("(estimate|lower|upper)_", column):
            return time_power(call.removesuffix(".report(times)"), "estimate")
        return column in ("median", "lower", "upper", "median_follow_up")
    if column in ("time", "start") or last == "time_at_risk":
        return 1
    if re.match("hazard|density", column) and column != "hazard_ratio":
        return -1
    is_time = bool(re.search(r"rmst|time_in_state|median|quantile|area|\.mean\(", call))
    is_rate = bool(re.search(r"\.((smoothed_)?hazard|while_alive|rates)\(", call))
    return is_value * ("ratio" not in call) * (is_time - is_rate)


class Change(NamedTuple):
    data: Callable = lambda data: data
    # By a pattern for "fit: call: column", what may change and why.
    excused: dict = {}  # noqa: RUF012
    unit: float = 1
    # For the unchanged data alone.
    keywords: dict = {}  # noqa: RUF012


COUNTS = r": (at_risk|effective_at_risk|events|censored|observed|expected|score|wins|losses|ties)$"
CHANGES = {
    "row order": Change(shuffled),
    "relabelling": Change(relabelled),
    "splitting": Change(
        split,
        {
            r"n_rows|: rows$|dropped": "they count rows",
            r"^elastic net": "its penalty is for each row, as glmnet's is",
            r"deviance": "these residuals do not add up",
            r"^wlw: .*: censored$": "it counts the ends of records, as it was released",
        },
    ),
    "freq": Change(repeated, {r"n_rows|: rows$": "they count rows"}, keywords={"freq": "count"}),
    "unit of weights": Change(
        lambda data: data.assign(weight=100 * data.weight),
        {
            f"(at|table|band|tiers)\\(.*{COUNTS}": "they are weighted counts",
            r"^elastic net: .*(cv_table|plot_cv)": "the deviance moves by a constant",
            r"model_se|model_cov": "they take weights as counts, by definition",
            r"loglik|aic|bic|\.tests\(|profile": "they cannot be made invariant, and warn",
        },
    ),
    "unit of time": Change(
        lambda data: data.assign(start=data.start * UNIT, stop=data.stop * UNIT),
        {
            r"^spline.*: \.knots": "they are times",
            r"^constant additive effects: \.(coef|se|cov|summary|contrast)": "they are rates",
            r"^(aft|piecewise|gompertz|spline).*: \.(loglik|aic|bic|baseline_param)": "densities have a unit",
            r"^aft.*: \.(coef|summary|predict|contrast|wald_test)": "the intercept is a log time",
            r"^negative binomial: \.(coef|summary|predict|contrast|wald_test)": "the intercept is a log rate",
            r"^(negative binomial|joint frailty): \.(cuts|baseline_param)": "they are times and rates",
            r"^joint frailty: \.(loglik|aic|bic)": "densities have a unit",
            r"intervals.*(left|right)": "they are times",
        },
        UNIT,
    ),
}
KEYWORDS = {"plain": {}, "clusters": {"weights": "weight", "cluster": "family", "robust": True}}
QUICK = [("splitting", "clusters"), ("freq", "clusters")]
CASES = [
    pytest.param(
        name, change, keywords, marks=[pytest.mark.slow] * ((change, keywords) not in QUICK)
    )
    for name in FITS
    for change in CHANGES
    for keywords in KEYWORDS
    if (change, keywords) != ("unit of weights", "plain")
    and not (name in WITHOUT_START and change == "splitting")
    # Knots are quantiles of the rows.
    and (name, change) != ("cox with a spline", "splitting")
    and not (name in UNWEIGHTED and change == "unit of weights")
    and not (name in WITHOUT_SANDWICH and keywords == "clusters")
]


def numeric_columns(answer):
    table = answer if isinstance(answer, pd.DataFrame) else pd.DataFrame({"": np.ravel(answer)})
    columns = table.select_dtypes(["number", "bool"]).items()
    return [(name if isinstance(name, str) else "", own.to_numpy(float)) for name, own in columns]


@pytest.mark.parametrize("name, change, keywords", CASES)
def test_no_answer_changes(name, change, keywords):
    own, data = CHANGES[change], with_states(simulate.trial()).eval("weight = 0.5 + id % 4")
    options = {
        k: v for k, v in KEYWORDS[keywords].items() if name not in UNWEIGHTED or k != "weights"
    }
    if name in WITHOUT_START:
        data = data.drop_duplicates("id", keep="last")
    expected = answers(FITS[name](data, id="id", **options, **own.keywords))
    found = answers(fits(own.unit)[name](own.data(data), id="id", **options), unit=own.unit)
    assert found.keys() == expected.keys()
    for call, answer in found.items():
        other = expected[call]
        if call == ".iterations" or isinstance(other, ValueError):
            continue
        if BY_ROW.search(call) or BY_SUBJECT.search(call):
            answer, other = aligned(answer, call, change), aligned(other, call, None)
        if ".influence(" in call:
            # Its rows are of other units, or in another order.
            answer, other = ((own**2).sum(min_count=1).to_numpy() ** 0.5 for own in (answer, other))
        is_band = ".band(" in call
        if change == "splitting" and (call.endswith("table()") or is_band) and "time" in answer:
            # A table has a line for each exit time, and there are now more.
            answer = answer.merge(other.loc[:, :"time"])
        if is_band:
            # The factor that widens the limits is simulated.
            widths = (
                answer.pop("upper") - answer.pop("lower"),
                other.pop("upper") - other.pop("lower"),
            )
            assert_allclose(
                widths[0] / own.unit ** time_power(call, "upper"),
                widths[1],
                0.3,
                1e-7,
                err_msg=call,
            )
        for (column, values), (_, wanted) in zip(
            *map(numeric_columns, (answer, other)), strict=True
        ):
            what = f"{name}: {call}: {column}"
            if column == "p_value" and re.search("cumulative_residuals|constancy_test", call):
                # They are simulated, from draws that go to other units.
                assert_allclose(values, wanted, atol=0.15, err_msg=what)
            elif not any(re.search(pattern, what) for pattern in own.excused):
                values = values / own.unit ** time_power(call, column)
                assert_allclose(values, wanted, rtol=1e-6, atol=1e-7, err_msg=what)
