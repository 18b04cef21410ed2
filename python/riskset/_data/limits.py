"""Requests too large to serve are refused before anything is allocated."""

import os
from collections.abc import Mapping
from pathlib import Path

from .._errors import DataError

MAX_COLUMNS = 2_000
MAX_GROUPS = 2_000
MAX_STATES = 50
# Below this, a request is not worth asking the system about.
_SMALL = 1 << 28


def _memory() -> float:
    """The bytes that this process may use at most, as far as the system tells."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in map(
        Path, ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]
    ):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limit for limit in limits if limit > 0)


def check_memory(size: float, what: str, alternative: str) -> None:
    if size > _SMALL and size > 0.8 * (memory := _memory()):
        raise DataError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and there are {memory / 1e9:,.1f} GB. "
            f"{alternative}"
        )


def check_design_size(rows: int, widths: Mapping[str, int]) -> None:
    """`widths` has the number of columns of each term."""
    columns = sum(widths.values())
    if columns <= MAX_COLUMNS and 8 * rows * columns <= _SMALL:
        return
    widest = max(widths, key=widths.__getitem__)
    alternative = (
        f"`{widest}` alone has {widths[widest]:,} columns. If it identifies subjects or centres, "
        "use it in strata() or cluster() instead."
        if widths[widest] > 20
        else "Use fewer covariates or fewer rows."
    )
    if columns > MAX_COLUMNS:
        raise DataError(
            f"The model has {columns:,} coefficients, and the limit is {MAX_COLUMNS:,}. {alternative}"
        )
    check_memory(8 * rows * columns, f"{rows:,} rows of {columns:,} covariates", alternative)
