"""Fits Parquet files that are larger than the workers' memory, and checks the fit against one in memory."""

import argparse
import os
import resource
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import riskset as rs
from contenders import cox_formula
from distributed import Client, LocalCluster
from run import duration, line, megabytes, processor
from worker import reset_peak, resident_bytes
from workloads import cohort

PARTITION_ROWS = 500_000
WORKERS = 2


def write(folder: Path, rows: int) -> None:
    """`cox_days`, with a `family` whose members lie in different files."""
    for seed in range(rows // PARTITION_ROWS):
        data = cohort(PARTITION_ROWS, 10, seed=seed)
        family = np.random.default_rng(seed).integers(0, rows // 4, len(data))
        data.assign(family=family).to_parquet(folder / f"part.{seed:04}.parquet")


def answer(result: Any) -> np.ndarray:
    if isinstance(result, rs.TestResult):
        return np.array([result.statistic])
    if isinstance(result, rs.Curves):
        return result.table()[["estimate", "std_error"]].to_numpy()
    return np.append(result.coef, result.se)


def peak_bytes() -> int:
    if sys.platform == "linux":
        return resident_bytes("VmHWM")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def on_cluster(call: Any, folder: Path, memory: float) -> tuple[np.ndarray, list[str]]:
    cluster = LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=40,
    )
    with cluster, Client(cluster) as client:
        client.run(rs.set_threads, 1)
        reset_peak()
        workers, started = client.run(os.getpid), time.perf_counter()
        result = call(dd.read_parquet(folder))
        seconds = time.perf_counter() - started
        if client.run(os.getpid) != workers:
            sys.exit("A worker ran out of memory and was restarted.")
        peaks = [max(client.run(peak_bytes).values()), peak_bytes()]
        return answer(result), [duration(seconds), *map(megabytes, peaks)]


def main() -> None:
    formula = cox_formula(cohort(1, 10))
    calls = {
        "cox": rs.CoxPH(formula).fit,
        "cox_clustered": rs.CoxPH(formula, cluster="family").fit,
        "kaplan_meier": rs.KaplanMeier("Surv(time, event) ~ arm").fit,
        "logrank": lambda data: rs.logrank_test("Surv(time, event) ~ arm", data),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(calls))
    parser.add_argument("--rows", type=int, default=30_000_000)
    parser.add_argument("--memory", type=float, default=1.2e9, help="bytes for each worker")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, dask.config.set(temporary_directory=scratch):
        folder = Path(scratch) / "data"
        folder.mkdir()
        write(folder, options.rows)
        found = {name: on_cluster(calls[name], folder, options.memory) for name in options.cases}
        data = pd.read_parquet(folder)
    print(line("Case", "Time", "Peak of a worker", "Peak of the client", "In memory", "Difference"))
    print(line(*["---"] * 6))
    for name, (numbers, cells) in found.items():
        started = time.perf_counter()
        expected = answer(calls[name](data))
        seconds = time.perf_counter() - started
        print(line(name, *cells, duration(seconds), f"{np.nanmax(abs(numbers - expected)):.0e}"))
    print(
        f"\n{len(data):,} rows, {megabytes(data.memory_usage().sum())} in memory. {WORKERS} workers of "
        f"{megabytes(options.memory)}. {processor()}, dask {dask.__version__}."
    )


if __name__ == "__main__":
    main()
