"""Simultaneous limits and supremum tests, from the curves that normal multipliers make."""

from collections.abc import Iterator
from functools import cache
from statistics import NormalDist

import numpy as np

from .. import _core
from .._errors import check_count
from .._results import critical_z
from .._types import Array, Flags, Floats
from .influence import Points
from .operators import Linear, codes
from .source import Source, Steps

# With over `_LARGE` sources of noise or parameters, half the draws are made.
_DRAWS, _LARGE = 2_000, 100_000
_MOST_POINTS, _LEVELS = 10_000, 1 << 16


@cache
def _normal_levels() -> Floats:
    """Picking among these is many times faster than drawing normal variables."""
    from scipy.special import ndtri

    return ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS)


def _thinned(points: Array) -> Array:
    """A curve's error varies most from step to step at its beginning, so most of those are kept."""
    if (count := len(points)) <= _MOST_POINTS:
        return points
    early = np.geomspace(1, count, _MOST_POINTS * 4 // 5)
    places = np.append(early, np.linspace(1, count, _MOST_POINTS // 5)).round().astype(np.intp)
    return points[np.unique(places) - 1]


def simulated(noise: Linear, seed: int, draws: int) -> Iterator[Floats]:
    """Some of the draws at a time, a column for each."""
    check_count("seed", seed, 0)
    check_count("draws", draws, 100)
    rng = np.random.default_rng(seed)
    for batch in noise.batches(draws):
        key = int(rng.integers(1 << 63))
        drawn = _core.multipliers(_normal_levels(), key, noise.columns * len(batch))
        yield noise(drawn.reshape(noise.columns, len(batch)))


def largest_errors(noise: Linear, firsts: Array, seed: int, draws: int) -> Floats:
    """In each draw, for curves that are laid end to end from `firsts`."""
    found = (np.maximum.reduceat(np.abs(own), firsts) for own in simulated(noise, seed, draws))
    return np.hstack(list(found))


def supremum_tests(statistic: Floats, largest: Floats) -> dict[str, Floats]:
    """`largest` has a row of draws for each statistic. One without noise has no test."""
    p_value = (1 + np.sum(largest >= statistic[:, None], axis=1)) / (1 + largest.shape[1])
    known = np.where(largest.any(axis=1), 1.0, np.nan)
    return {"statistic": statistic * known, "p_value": p_value * known}


def widening(source: Source, steps: Steps, kept: Flags, seed: int) -> Floats:
    """For each curve, the multiple of the pointwise margin that covers all its `kept` steps at once."""
    linearised, std_error = source.linearised(), np.nan_to_num(steps.std_error, posinf=0)
    chosen = []
    for first, end in zip(steps.bounds, steps.bounds[1:], strict=False):
        # An error that is only rounding would be divided by.
        is_known = std_error[first:end] > 1e-7 * std_error[first:end].max(initial=0)
        own = int(first) + np.flatnonzero(kept[first:end] & is_known)
        moves = (
            np.diff(values[own], prepend=np.nan) != 0 for values in (steps.estimate, std_error)
        )
        chosen.append(_thinned(own[np.logical_or(*moves)]))
    counts, places = np.array([len(own) for own in chosen]), np.concatenate(chosen)
    curves, found = np.flatnonzero(counts), np.ones(len(counts))
    if not len(places):
        return found
    points = Points(codes(curves).repeat(counts[curves]), steps.time[places])
    whole = linearised.at(points).times(1 / std_error[places])
    draws = _DRAWS // (1 + (linearised.noise.longest > _LARGE))
    largest = largest_errors(whole, (np.cumsum(counts) - counts)[curves], seed, draws)
    level, z = source.conf_level, critical_z(source.conf_level)
    # It is no less than for one time, and no more than for independent ones.
    most = [-NormalDist().inv_cdf((1 - level ** (1 / count)) / 2) for count in counts[curves]]
    found[curves] = np.clip(np.quantile(largest, level, axis=1), z, most) / z
    return found
