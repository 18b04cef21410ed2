"""Simulates each scenario, and writes the tables of docs/validation.md."""

import argparse
import json
import os
import re
import sys
import warnings
import zlib
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import riskset as rs
from cohorts import COHORTS
from comparisons import COMPARISONS, Whole
from prediction import PREDICTION
from scenarios import LARGE, MODELS, NEW, Scenario
from tables import TABLES
from trials import TRIALS

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "validation.md"
# How far a coverage may be from 95%, or a size from 5%.
SLACK = 0.02
SCENARIOS = [*MODELS, *COMPARISONS, *TRIALS, *TABLES, *PREDICTION, *COHORTS]
# The functions that stand for some models.
FUNCTIONS = {
    "LogRank": "logrank_test",
    "Gray": "gray_test",
    "WinRatio": "win_ratio",
    "Evaluate": "evaluate",
    "MaxCombo": "maxcombo_test",
}


@cache
def model_of(index: int) -> str:
    own = SCENARIOS[index]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.DataWarning)
        name = type(
            own.fit(own.study(np.random.default_rng(0), own.size, own.effect)).model
        ).__name__
    return FUNCTIONS.get(name, name)


def method_of(call: str) -> str:
    """As in `survival.rmst`."""
    if call.startswith("rs."):
        return call[3 : call.index("(")]
    return ".".join(re.findall(r"\.(?!i?loc|filter)([a-z_]+)", call)) or "p_value"


def outcomes(
    scenario: Scenario, truths: dict[str, Any], rng: np.random.Generator
) -> dict[str, Any]:
    """Whether each interval covers, and whether each test rejects. Limits of NaN do not cover."""
    data = scenario.study(rng, scenario.size, scenario.effect)
    names = {"rs": rs, "new": NEW, "data": data, "fit": scenario.fit(data)}
    if any(call.startswith("null") for call in truths):
        names["null"] = scenario.fit(scenario.study(rng, scenario.size, 0))
    found = {}
    for call, truth in truths.items():
        result = eval(call, names)
        if truth is None:
            found[call] = np.ravel(result.p_value) < 0.05
        elif isinstance(truth, Whole):
            found[call] = truth.is_covered(result)
        else:
            true = np.asarray(truth(data) if callable(truth) else truth)
            found[call] = (np.ravel(result.lower) <= true) & (true <= np.ravel(result.upper))
    return found


def rates(replicates: int, index: int) -> dict[str, Any]:
    rs.set_threads(1)
    scenario, title = SCENARIOS[index], f"{model_of(index)}, {SCENARIOS[index].title}"
    rng, truths = np.random.default_rng(zlib.crc32(title.encode())), dict(scenario.checks)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.DataWarning)
        for call in (call for call, truth in truths.items() if truth is LARGE):
            large = scenario.fit(
                scenario.study(rng, min(replicates, 200) * scenario.size, scenario.effect)
            )
            found = eval(call, {"fit": large})
            truths[call] = found.observed if "calibration" in call else found.estimate
        runs = [outcomes(scenario, truths, rng) for _ in range(replicates)]
    return {call: np.mean([run[call] for run in runs], axis=0) for call in truths}


def _spans(by_method: dict[str, list[float]]) -> str:
    def span(shares: list[float]) -> str:
        return "-".join(dict.fromkeys(f"{100 * end(shares):.1f}" for end in (min, max)))

    return ", ".join(f"`{method}` {span(shares)}" for method, shares in by_method.items())


def simulations(results: dict[int, dict[str, Any]], replicates: int) -> tuple[str, list[str]]:
    """The table, and those of its figures that are out of range."""
    lines, faults, counts = [], [], [0, 0]
    for index, found in results.items():
        scenario, kinds = SCENARIOS[index], (defaultdict(list), defaultdict(list))
        name = f"`{model_of(index)}`, {scenario.title}"
        for call, shares in found.items():
            is_test = scenario.checks[call] is None
            kinds[is_test][method_of(call)].extend(shares)
            counts[is_test] += len(shares)
            missed = shares[np.abs(shares - (0.05 if is_test else 0.95)) > SLACK + 1e-9]
            faults += [f"| {name} | `{call}` | {100 * share:.1f} |" for share in missed]
        lines.append(f"| {name} | {scenario.size:,} | {_spans(kinds[0])} | {_spans(kinds[1])} |")
    text = [
        f"Each study has {replicates:,} replicates. Of the figures for {counts[0]} intervals and "
        f"{counts[1]} tests, {len(faults)} are out of range.",
        *(["", "| Out of range | Call | % |", "| --- | --- | --- |", *faults] if faults else []),
        "",
        "| Model and study | Subjects | Coverage, % | Size, % |",
        "| --- | --- | --- | --- |",
    ]
    return "\n".join([*text, *lines]), faults


def agreements() -> str:
    """What the tests compare with R."""
    cases = json.loads((ROOT / "tests" / "fixtures" / "expected.json").read_text())["cases"]
    rows = [
        (
            re.match(r"rs\.(\w+)", case["call"])[1],
            sum(map(np.size, case["checks"].values())),
            case["tolerance"],
        )
        for case in cases
    ]
    lines = ["| Model | Fits | Numbers | Relative tolerance |", "| --- | --- | --- | --- |"]
    for model, own in pd.DataFrame(rows, columns=["model", "numbers", "tolerance"]).groupby(
        "model", sort=False
    ):
        lines.append(
            f"| `{model}` | {len(own)} | {own.numbers.sum():,} | {own.tolerance.max():.0e} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="only these, and the page is left as it is")
    parser.add_argument("--replicates", type=int, default=2000)
    options = parser.parse_args()
    chosen = [
        k for k in range(len(SCENARIOS)) if not options.models or model_of(k) in options.models
    ]
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        results = dict(
            zip(chosen, pool.map(partial(rates, options.replicates), chosen), strict=True)
        )
    table, faults = simulations(results, options.replicates)
    print(table)
    if not options.models:
        page = PAGE.read_text(encoding="utf-8")
        for name, text in {"simulations": table, "agreements": agreements()}.items():
            before, _, rest = page.partition(start := f"<!-- {name} -->\n")
            page = f"{before}{start}{text}{rest[rest.index(chr(10) + '<!-- end -->') :]}"
        PAGE.write_text(page, encoding="utf-8")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
