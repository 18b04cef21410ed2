"""Runs riskset and its peers on each case, one process at a time, and prints Markdown tables."""

import argparse
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import timeit
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from cases import ADELIE, CASES, UNGUARDED, Case
from workloads import WORKLOADS, covariate_names

HERE = Path(__file__).parent
# A call is repeated until this many seconds are spent, and the best time counts.
PATIENCE = 3.0


@dataclass
class Outcome:
    seconds: float = float("nan")
    peak: float | None = None
    answer: list[float] | None = None
    version: str = ""
    problem: str = ""


def measure(
    name: str, case: Case, data_file: Path, options: argparse.Namespace, patience: float = PATIENCE
) -> Outcome:
    if name.startswith("R "):
        command = ["Rscript", HERE / "worker.R", name, case.call, data_file]
    else:
        ours = options.unguarded if name == UNGUARDED else sys.executable
        theirs = options.adelie if name == ADELIE else options.peers
        python = ours if name.startswith("riskset") else theirs
        command = [python, HERE / "worker.py", name, case.call, case.workload]
    if not shutil.which(command[0]):
        return Outcome(problem="unavailable: not installed")
    limit = options.timeout + 2 * (patience - PATIENCE)
    try:
        done = subprocess.run(
            [*command, str(patience)], capture_output=True, text=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return Outcome(problem=f"stopped after {options.timeout} s")
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
        reason = next((line for line in reversed(lines) if "Error" in line), lines[-1])
        return Outcome(problem=f"unavailable: {reason[:80]}")
    return Outcome(**json.loads(done.stdout.splitlines()[-1]))


def difference(ours: Outcome, theirs: Outcome) -> float:
    """A peer may give only the first part of the answer, such as coefficients without errors."""
    expected = np.array(theirs.answer)
    return float(np.max(np.abs(ours.answer[: len(expected)] - expected)) / np.max(np.abs(expected)))


def fastest_peer(case: Case, outcomes: dict[str, Outcome]) -> str | None:
    """Among those whose answer agrees with ours."""
    ours = outcomes["riskset"]
    agreeing = [
        name
        for name, theirs in outcomes.items()
        if name in case.peers and not theirs.problem and difference(ours, theirs) <= case.tolerance
    ]
    return min(agreeing, key=lambda name: outcomes[name].seconds, default=None)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def megabytes(size: float | None) -> str:
    return "" if size is None else f"{size / 1e6:,.0f} MB"


def line(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def run_case(
    case: Case, options: argparse.Namespace, versions: set[str], times: dict[str, float]
) -> tuple[str, bool]:
    """Prints a line for each contender. Returns the summary line, and whether all answers agree."""
    data = WORKLOADS[case.workload]()
    bound = len(data) * (1.5 * 8 * (len(covariate_names(data)) + case.other_columns) + 100)
    others = () if options.alone else (*case.peers, *case.references)
    with tempfile.TemporaryDirectory() as folder:
        data_file = Path(folder) / "data"
        if any(name.startswith("R ") for name in others):
            data.to_numpy(dtype=np.float64).T.tofile(data_file)
            data_file.with_suffix(".names").write_text("\n".join(data.columns) + "\n")
        outcomes = {name: measure(name, case, data_file, options) for name in ("riskset", *others)}
        ours = outcomes["riskset"]
        if ours.problem:
            return line(case.name, ours.problem, *[""] * 6), False
        fastest = fastest_peer(case, outcomes)
        # A first run pays for fresh memory, so the ratio must not rest on one alone.
        if fastest and (first := outcomes[fastest]).seconds > PATIENCE / 2:
            again = measure(fastest, case, data_file, options, PATIENCE + first.seconds)
            if not again.problem:
                first.seconds = min(first.seconds, again.seconds)
    agreed, times[case.name] = True, ours.seconds
    for name, outcome in outcomes.items():
        if outcome.problem:
            print(line(case.name, name, outcome.problem, "", "", ""), flush=True)
            continue
        versions.add(outcome.version)
        gap = difference(ours, outcome)
        verdict = (
            "gives NA" if np.isnan(gap) else f"{gap:.0e}" + " DISAGREES" * (gap > case.tolerance)
        )
        agreed &= not gap > case.tolerance
        ratio = f"{outcome.seconds / ours.seconds:.3g}x"
        print(
            line(
                case.name, name, duration(outcome.seconds), ratio, megabytes(outcome.peak), verdict
            ),
            flush=True,
        )
    versus = ["none", ""]
    if fastest:
        seconds = outcomes[fastest].seconds
        versus = [f"{fastest}, {duration(seconds)}", f"{seconds / ours.seconds:.1f}x"]
    target = f"{case.target:g}x" if case.target else ""
    if case.multiple_of and (base := case.multiple_of[0]) in times:
        versus[1] = f"{ours.seconds / times[base]:.1f} {base} fits"
        target = f"{most:g} or fewer" if (most := case.multiple_of[1]) else ""
    memory = [megabytes(ours.peak), megabytes(bound)] if bound > 5e6 else ["", ""]
    return line(case.name, duration(ours.seconds), *versus, target, *memory), agreed


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.machine()


def floors() -> str:
    """The least that reading the covariates of `cox_days` can take, and the time of an import."""
    values = np.ones(10_000_000)
    read = min(timeit.repeat(values.max, number=1, repeat=20))
    code = "import time, pandas; t = time.perf_counter(); import riskset; print(time.perf_counter() - t)"
    imports = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    return (
        f"One core reads 80 MB in {duration(read)}. "
        f"After pandas, `import riskset` takes {duration(min(imports))}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"default: {' '.join(c.name for c in CASES)}")
    parser.add_argument("--peers", default=".venv-peers/bin/python", help="the peers' interpreter")
    parser.add_argument(
        "--unguarded", default=".venv-unguarded/bin/python", help="riskset without safeguards"
    )
    parser.add_argument("--adelie", default=".venv-adelie/bin/python", help="one with NumPy 1")
    parser.add_argument("--timeout", type=int, default=90, help="seconds for each contender")
    parser.add_argument("--alone", action="store_true", help="time riskset only")
    options = parser.parse_args()
    if unknown := set(options.cases) - {case.name for case in CASES}:
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    print(line("Case", "Contender", "Time", "Over riskset", "Peak memory", "Difference"))
    print(line(*["---"] * 6))
    versions: set[str] = set()
    chosen = [case for case in CASES if case.name in options.cases or not options.cases]
    times: dict[str, float] = {}
    summaries = [run_case(case, options, versions, times) for case in chosen]
    print()
    print(line("Case", "riskset", "Fastest peer", "Ratio", "Target", "Peak memory", "Memory bound"))
    print(line(*["---"] * 7), *(summary for summary, _ in summaries), sep="\n")
    print(f"\n{processor()}, {os.cpu_count()} cores. {', '.join(sorted(versions))}.")
    print(floors())
    if not all(agreed for _, agreed in summaries):
        sys.exit("Some answers disagree, or riskset failed.")


if __name__ == "__main__":
    main()
