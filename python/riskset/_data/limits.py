"""Requests too large to serve are refused before anything is allocated."""

import math
import os
from collections.abc import Mapping
from pathlib import Path

from .._errors import DataError

MAX_ROWS = 2**30 - 1
MAX_TERMS = 2_000
# Past so many coefficients, a model needs a few rows for each. With fewer, a factor is surely an id.
FEW_COLUMNS, _ROWS_EACH = 2_000, 3
# The square matrices that a fit holds at once.
_SQUARES = 12
# A design with more columns is too large to keep for the next fit.
MOST_CACHED = 500
MAX_GROUPS = 2_000
MAX_CENSORING_GROUPS = 50
MAX_STATES = 50
# What a computation needs for each row, apart from covariates.
ROW_BYTES = 100
# Below this, a request is not worth asking the system about.
_SMALL = 1 << 24


def _numbers_in(path: str) -> list[int]:
    try:
        return [int(word) for word in Path(path).read_text().split() if word.isdigit()]
    except OSError:
        return []


def _spare_memory() -> float:
    """The bytes by which this process can still grow, as far as the system tells."""
    if not hasattr(os, "sysconf"):
        return math.inf
    import resource

    page = resource.getpagesize()
    mapped, resident = (page * pages for pages in [*_numbers_in("/proc/self/statm"), 0, 0][:2])
    physical = min(
        [
            os.sysconf("SC_PHYS_PAGES") * page,
            *_numbers_in("/sys/fs/cgroup/memory.max"),
            *_numbers_in("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
        ]
    )
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return max(0, min(physical - resident, cap - mapped if cap > 0 else math.inf))


def check_memory(size: float, what: str, alternative: str) -> None:
    if size > _SMALL and size > 0.9 * (spare := _spare_memory()):
        raise DataError(
            f"{what} would need {size / 1e9:,.2f} GB of memory, and {spare / 1e9:,.2f} GB are left. "
            f"{alternative}"
        )


def check_rows(
    rows: int, columns: float = 0, alternative: str = "Use fewer rows or covariates."
) -> None:
    """For work that holds about `columns` numbers for each row."""
    if rows > MAX_ROWS:
        raise DataError(f"There are {rows:,} rows, and the limit is {MAX_ROWS:,}. {alternative}")
    if (size := rows * (8 * columns + ROW_BYTES)) > _SMALL:
        check_memory(size, f"Working on {rows:,} rows", alternative)


def most_columns(rows: int) -> int:
    of_memory = math.sqrt(0.9 * _spare_memory() / (8 * _SQUARES))
    return int(min(max(FEW_COLUMNS, rows // _ROWS_EACH), of_memory))


def check_penalised_size(rows: int, widths: Mapping[str, int]) -> None:
    """Only memory limits it, and its factors are written out."""
    widest = max(widths, key=widths.__getitem__, default="")
    alternative = "Use fewer rows or covariates."
    if widths.get(widest, 0) > 20:
        alternative = (
            f"`{widest}` alone has {widths[widest]:,} columns. If it is an id, take it out."
        )
    check_rows(rows, 1.25 * sum(widths.values()), alternative)


def check_design_size(rows: int, widths: Mapping[str, int], how: str = "") -> None:
    """`widths` has the number of columns of each term."""
    columns = sum(widths.values())
    if 8 * _SQUARES * columns**2 <= _SMALL or columns <= (limit := most_columns(rows)):
        return
    widest = max(widths, key=widths.__getitem__)
    alternative = (
        f"`{widest}` alone has {widths[widest]:,} columns. If it identifies subjects or centres, "
        "use it in strata() or cluster() instead."
        if widths[widest] > 20
        else "Use fewer covariates."
    )
    cause = (
        f"for {rows:,} rows"
        if limit == max(FEW_COLUMNS, rows // _ROWS_EACH)
        else "in the memory that is left"
    )
    raise DataError(
        f"The model has {how}{columns:,} coefficients, and {cause} the limit is {limit:,}. {alternative}"
    )
