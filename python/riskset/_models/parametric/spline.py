"""The knots and columns of Royston and Parmar's model. See "Spline hazards" in docs/methods.md."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.outcome import as_times
from ..._data.read import Covariates
from ..._data.sample import Sample
from ..._data.varying import tt_parts
from ..._errors import DataError, FormulaError, listing, show
from ..._types import Floats

MOST_DF = 20


def checked_knots(knots: Any) -> tuple[float, ...]:
    times = as_times(knots, "knots")
    if not (
        2 <= len(times) <= MOST_DF + 1 and (np.diff(times, prepend=0, append=np.inf) > 0).all()
    ):
        raise ValueError(
            f"knots must be 2 to {MOST_DF + 1} positive, finite times that increase, with the outer two "
            f"among them, not {knots!r}."
        )
    return tuple(times.tolist())


def default_knots(sample: Sample, df: int) -> list[float]:
    """Quantiles of the log event times, where an interval counts by its middle."""
    rows = sample.rows
    ends = (
        rows.times[own[rows.event]] for own in (rows.exit, sample.extras.get("left", rows.exit))
    )
    logs, shares = np.log(sum(ends) / 2), np.linspace(0, 1, df + 1)
    if rows.freq is None:
        knots = np.quantile(logs, shares)
    else:
        order = np.argsort(logs)
        counted = np.cumsum(rows.freq[rows.event][order])
        places = shares * (counted[-1] - 1)
        low, high = (
            logs[order][np.searchsorted(counted, own(places), "right")]
            for own in (np.floor, np.ceil)
        )
        knots = low + (high - low) * (places % 1)
    if not (np.diff(knots) > 1e-9).all():
        raise DataError(
            "The spline's knots fall at the times "
            f"{listing([float(f'{own:.6g}') for own in np.exp(knots)])}, "
            "and some coincide, as many event times are equal. Lower `df`, or give `knots`."
        )
    return list(np.exp(knots).tolist())


def with_functions(covariates: Covariates, df: int) -> tuple[Covariates, list[int]]:
    """Each tt() column once for each knot after the first, and for each column its function of time.

    Function 0 is the constant. A tt() whose covariate is not a term of its own has that too.
    """
    design, terms = covariates.coder.design, covariates.formula.terms
    if not design.time_functions:
        return covariates, []
    written = set(map(frozenset, terms))
    chosen: list[tuple[int, int, str]] = []
    ranges = {}
    for term, texts in zip(terms, covariates.formula.term_texts, strict=True):
        parts, first = list(map(tt_parts, term)), len(chosen)
        if sum(map(bool, parts)) > 1:
            raise FormulaError(f"`{':'.join(texts)}` has two tt(). Put the product inside one.")
        plain = frozenset(
            own[0] if own else factor for own, factor in zip(parts, term, strict=True)
        )
        functions: Sequence[int] = range(plain in written, df + 1) if any(parts) else [0]
        for j in design.terms[texts]:
            chosen += [(j, k, design.names[j] + f"[{k}]" * any(parts)) for k in functions]
        ranges[texts] = range(first, len(chosen))
    sources, functions, names = zip(*chosen, strict=True)
    recipes = tuple(design.recipes[j] for j in sources)
    coder = replace(
        covariates.coder, design=replace(design, names=names, recipes=recipes, terms=ranges)
    )
    return replace(covariates, columns=[covariates.columns[j] for j in sources], coder=coder), list(
        functions
    )


def to_truncated_powers(knots: Sequence[float]) -> Floats:
    """From the value at the first knot and the rises to the others, to Royston and Parmar's gammas."""
    logs = np.log(knots)
    cubes = np.maximum(logs[:, None] - logs, 0) ** 3
    shares = (logs[-1] - logs[1:-1]) / (logs[-1] - logs[0])
    basis = np.column_stack([np.ones(len(logs)), logs, cubes[:, 1:-1] - shares * cubes[:, :1]])
    values = np.eye(len(logs))
    values[:, 0] = 1
    return np.linalg.solve(basis, values).astype(np.float64)


def negative_hazard(times: Floats, whose: str) -> str:
    """`times` has one at which each row's hazard is negative, or NaN."""
    near = show(float(f"{np.nanmedian(times):.3g}"))
    return (
        f"The spline's hazard is negative near the time {near}{whose}, so survival rises there and the "
        "curves mean nothing. Lower `df`, move the `knots`, or take out a tt()."
    )
