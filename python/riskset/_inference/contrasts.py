"""Differences and ratios between curves, and the areas under them."""

from functools import partial

import numpy as np
import pandas as pd

from .._data.limits import check_memory
from .._errors import listing, show, warn
from .._results import normal_limits, z_scores
from .._types import Array, Flags, Floats
from .influence import Points, Sums, covariances
from .operators import codes
from .source import Areas, Scale, Source, rescaled, slopes

SCALES = ("difference", "ratio")
_BEGIN_LATER = "Use `start_time` to begin where every group is at risk."


def _contrasts(
    values: Floats,
    variance: Floats,
    covariance: Floats,
    reference: Array,
    kind: str,
    conf_level: float,
) -> dict[str, Floats]:
    base, of_base = values[reference], variance[reference]
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "difference":
            estimate, spread = values - base, variance + of_base - 2 * covariance
        else:
            estimate = np.log(values / np.where(base <= 0, np.nan, base))
            spread = variance / values**2 + of_base / base**2 - 2 * covariance / (values * base)
        std_error = np.where(np.isfinite(estimate), np.sqrt(np.abs(spread)), np.nan)
        # Between one curve and itself there is only rounding, which must not be tested.
        is_same = np.isclose(values, base, 1e-13, 0) & np.isclose(
            covariance, variance, 1e-10, 1e-28
        )
        is_same &= np.isclose(variance, of_base, 1e-10, 0) & np.isfinite(estimate)
        estimate, std_error = (np.where(is_same, 0.0, own) for own in (estimate, std_error))
    found = normal_limits(estimate, std_error, conf_level)
    if kind == "ratio":
        with np.errstate(over="ignore"):
            found = {name: np.exp(own) for name, own in found.items()}
        found["std_error"] = found["estimate"] * std_error
    return found | z_scores(estimate, std_error)


def _table(
    source: Source,
    found: tuple[Floats, Floats, Floats],
    reference: Array,
    kind: str,
    times: Floats | None,
) -> pd.DataFrame:
    """`found` has the values, their variances, and their covariances with those of the `reference`."""
    count, is_other = 1 if times is None else len(times), reference != np.arange(len(reference))
    values, bases = found[0], _at_times(reference, count)
    if (lacking := reference < 0).any():
        warn(
            f"The reference group has no curve to compare{source.naming(lacking)}, so that is NaN."
        )
        values = np.where(lacking.repeat(count), np.nan, values)
    is_zero = ((values <= 0) | (values[bases] <= 0)) & is_other.repeat(count)
    if kind == "ratio" and is_zero.any():
        curves = is_zero.reshape(len(reference), count).any(axis=1)
        warn(
            f"A ratio to zero or of negative values is NaN, as are the limits of a ratio of zero"
            f'{source.naming(curves)}. Choose a later time, or scale="difference".'
        )
    columns = _contrasts(values, *found[1:], bases, kind, source.conf_level)
    results = {name: own[is_other.repeat(count)] for name, own in columns.items()}
    labels = {} if times is None else {"time": np.tile(times, is_other.sum())}
    return source.keys.take(np.flatnonzero(is_other)).beside(labels | results, count)


def _at_times(reference: Array, count: int) -> Array:
    places: Array = np.maximum(reference, 0)[:, None] * count + np.arange(count)
    return places.ravel()


def compared(
    source: Source, scale: Scale, times: Floats, reference: Array, kind: str
) -> pd.DataFrame:
    (native, std_error), curves = source.values_at(times), len(source.keys)
    slope, bases = slopes(native, source.native, scale), _at_times(reference, len(times))
    covariance = np.zeros(len(native))
    if len(times) and not source.are_independent():
        points = Points.grid(np.arange(curves), source.snapped(times))
        covariance = source.measured(partial(covariances, points, bases))
    values = rescaled(native, source.native, scale).copy()
    if (is_past := source.past_follow_up(times)).any():
        values[is_past], by_curve = np.nan, is_past.reshape(curves, -1)
        late = by_curve.sum(axis=1) > 0
        warn(
            f"The times {listing(times[by_curve.any(axis=0)])} are past the last follow-up"
            f"{source.naming(late)}, so those comparisons are NaN. Choose times of at most "
            f"{show(source.last_times()[late].min())}."
        )
    if (is_early := source.before_entry(times)).any():
        values[is_early], by_curve = np.nan, is_early.reshape(curves, -1)
        warn(
            f"Nobody has entered{source.naming(by_curve.sum(axis=1) > 0)} by the times "
            f"{listing(times[by_curve.any(axis=0)])}, so those comparisons are NaN. {_BEGIN_LATER}"
        )
    if (is_spent := np.isfinite(values) & np.isnan(std_error)).any():
        warn(
            f"The curve has fallen to zero{source.naming(is_spent.reshape(curves, -1).sum(axis=1) > 0)}"
            " and has no standard error there, so those limits are NaN. Choose an earlier time."
        )
    source.doubt(times)
    with np.errstate(invalid="ignore"):
        found = values, (slope * std_error) ** 2, slope * slope[bases] * covariance
    return _table(source, found, reference, kind, times)


def _quadrature(first: float, last: float, knots: Floats) -> tuple[Floats, Floats]:
    """Gauss and Legendre's rule, on panels that narrow towards the origin, where curves can be steep."""
    shares = np.concatenate([0.8 ** np.arange(100), np.linspace(0, 1, 33)])
    inner = knots[(first < knots) & (knots < last)]
    ends = np.unique(np.append(first + (last - first) * shares, inner))
    (nodes, weights), halves = np.polynomial.legendre.leggauss(8), np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def _midpoints(first: float, last: float, corners: Floats) -> tuple[Floats, Floats]:
    ends = np.unique(np.append(corners.clip(first, last), [first, last]))
    return (ends[:-1] + ends[1:]) / 2, np.diff(ends)


def area_span(source: Source, scale: Scale, tau: float) -> Floats:
    """The least and the greatest area. That of survival is a time on the data's clock."""
    origin = min(source.origin_time(), tau)
    if scale == "survival" and not source.has_states:
        return np.array([origin, tau])
    return np.array([0, np.inf if scale == "hazard" else tau - origin])


def area_sums(source: Source, scale: Scale, tau: float) -> tuple[Floats, Sums]:
    """Each curve's area, and the weighted sum of its native values that moves as that does."""
    plain, curves = source.without_errors(), len(source.keys)
    origin = min(source.origin_time(), tau)
    if (corners := source.corners()) is not None or source.is_smooth:
        times, widths = (
            _quadrature(origin, tau, source.knots())
            if corners is None
            else _midpoints(origin, tau, corners)
        )
        check_memory(
            100.0 * curves * len(times), f"{curves:,} areas", "Ask for fewer curves at once."
        )
        points, widths = Points.grid(np.arange(curves), times), np.tile(widths, curves)
        native = plain.estimates_at(times, source.native)
    else:
        steps = plain.steps
        firsts = steps.bounds[:-1].astype(np.intp)
        lengths = np.diff(steps.bounds).astype(np.intp) + 1
        time = np.insert(steps.time, firsts, -np.inf)
        native = np.insert(steps.estimate, firsts, plain.origins()[0])
        ends = np.append(time[1:], np.inf)
        ends[np.cumsum(lengths) - 1] = np.inf
        widths = ends.clip(origin, tau) - time.clip(origin, tau)
        kept: Flags = widths > 0
        points = Points(codes(np.arange(curves)).repeat(lengths), time).take(kept)
        widths, native = widths[kept], native[kept]
    estimate = np.bincount(points.curve, widths * rescaled(native, source.native, scale), curves)
    sums = Sums(points, widths * slopes(native, source.native, scale), curves)
    return estimate + area_span(source, scale, tau)[0], sums


def _known_areas(source: Source, scale: Scale, tau: float, reference: int | None) -> Areas | None:
    known = source.known_areas(tau, "survival" if scale == "failure" else scale, reference)
    return known._replace(estimate=tau - known.estimate) if known and scale == "failure" else known


def areas(source: Source, scale: Scale, tau: float, reference: Array | None = None) -> Areas:
    if (is_past := source.past_follow_up(np.array([tau]))).any():
        warn(
            f"tau is past the last follow-up{source.naming(is_past)}, so the curve is carried on "
            f"at its last value. Choose a tau of at most {show(source.last_times()[is_past].min())}."
        )
    source.doubt(np.array([tau]))
    bases = None if reference is None else np.maximum(reference, 0)
    if bases is None or not np.ptp(bases):
        known = _known_areas(source, scale, tau, None if bases is None else int(bases[0]))
        if known is not None:
            return known
    known = None if bases is None else _known_areas(source, scale, tau, None)
    if known is not None and source.are_independent():
        return known._replace(difference_variance=known.variance + known.variance[bases])
    estimate, sums = area_sums(source, scale, tau)
    variances = source.measured(partial(sums.variances, bases))
    return Areas(estimate, *np.where(np.isfinite(estimate), variances, np.nan))


def area_table(source: Source, scale: Scale, tau: float) -> pd.DataFrame:
    found, span = areas(source, scale, tau), area_span(source, scale, tau)
    return source.keys.beside(source.area_limits(found.estimate, np.sqrt(found.variance), span))


def _doubt_late_groups(source: Source, tau: float) -> None:
    """With delayed entry some always begin a little later, so only a real move of a curve counts."""
    if not source.is_empirical:
        return
    steps = source.without_errors().steps
    moved = np.abs(steps.estimate - source.origins()[0].repeat(np.diff(steps.bounds))) > 0.05
    first = steps.time[moved].min(initial=tau)
    if (is_early := source.before_entry(np.array([first]))).any():
        warn(
            f"Nobody has entered{source.naming(is_early)} by the time {show(first)}, and the area "
            f"takes it that no events came before. {_BEGIN_LATER}"
        )


def compared_areas(
    source: Source, scale: Scale, tau: float, reference: Array, kind: str
) -> pd.DataFrame:
    _doubt_late_groups(source, tau)
    estimate, variance, of_difference = areas(source, scale, tau, reference)
    covariance = (variance + variance[reference] - of_difference) / 2
    return _table(source, (estimate, variance, covariance), reference, kind, None)


def influence_table(source: Source, scale: Scale, times: Floats) -> pd.DataFrame:
    (sample, linearised), curves = source.by_unit("The influence of each unit"), len(source.keys)
    labels, native = sample.unit_labels(), source.estimates_at(times, source.native)
    what = f"The influence of {len(labels):,} units on {len(native):,} values"
    check_memory(
        8.0 * len(labels) * len(native), what, "Ask for fewer times, or select() some curves."
    )
    points = Points.grid(np.arange(curves), source.snapped(times))
    found = np.empty((len(native), len(labels)))
    for batch in linearised.noise.batches(len(native)):
        found[batch] = linearised.at(points.take(batch)).rows_at(np.arange(len(batch))).T
    with np.errstate(invalid="ignore"):
        found *= (slopes(native, source.native, scale) + 0 * native)[:, None]
    keys = source.keys.beside({"time": np.tile(times, curves)}, len(times))
    columns = (
        pd.MultiIndex.from_frame(keys) if source.keys.columns else pd.Index(times, name="time")
    )
    return pd.DataFrame(found.T, labels.copy(), columns, copy=False)
