"""Survival curves from a Cox fit (Breslow 1974). See "Predicted curves" in docs/methods.md."""

import dataclasses
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ... import _core
from ..._backends.aggregated import AggregatedCohort
from ..._backends.interface import Cohort
from ..._data.grouping import Keys
from ..._data.limits import check_memory
from ..._data.newdata import Coder, read_start_times, start_of_each
from ..._data.outcome import as_time, names_column, snapped
from ..._data.pieces import cut
from ..._data.risk_table import FollowUp
from ..._data.sample import Sample
from ..._errors import DataError, check_choice, listing, show, warn
from ..._inference.baseline import Baseline, Predicted, Subjects, joint_noise
from ..._inference.hazards import Slots
from ..._inference.influence import Linearised, Points
from ..._inference.source import (
    CONF_TYPES,
    SPANNING,
    Areas,
    Scale,
    Source,
    Steps,
    hazard_view,
    rescaled,
)
from ..._inference.standardized import last_exits
from ..._results import critical_z
from ..._types import Array, Codes, Data, Floats
from .fitted import FittedCox

NO_INFLUENCE = (
    "With a frailty or Firth's penalty these errors come from the likelihood, and no influence is "
    "defined. For that, use AndersenGill, or CoxPH with `cluster`."
)


def checked_start(cohort: Cohort, start_time: Any, tolerance: float) -> float:
    """The time from which curves count, moved onto any observed time that it nearly equals."""
    if start_time is None:
        return -np.inf
    rows = cohort.risk_sets().rows
    start = snapped(np.array([as_time(start_time, "start_time")]), rows.times, tolerance)[0]
    if start > rows.times[rows.exit.max()]:
        raise DataError(
            f"start_time is after the last follow-up, at {show(rows.times[-1])}. Lower it."
        )
    return float(start)


def subjects_of(coder: Coder, newdata: Data) -> tuple[Keys, Subjects, Array]:
    """A curve for each row, and each one's stratum."""
    new = coder.read(newdata, needs_strata=True)
    index, kept = new.placement.index, new.placement.kept
    curve = np.arange(new.size, dtype=np.uint32) if kept is None else kept
    stratum = np.full(len(index), -1, dtype=np.int32)
    stratum[curve] = 0 if new.stratum is None else new.stratum
    return (
        Keys({"row": index.to_flat_index()}),
        Subjects(new.columns, new.stratum, curve, len(index)),
        stratum,
    )


class Predictor:
    def __init__(
        self,
        cox: FittedCox,
        method: str | None,
        start_time: float | str | None,
        conf_type: str,
        marginal: bool = False,
        is_pointwise: bool = True,
    ) -> None:
        """`marginal` integrates any frailty out. `is_pointwise` is as for `Estimates`."""
        self.is_pointwise = is_pointwise
        method = cox.default_method() if method is None else method
        check_choice("method", method, cox.methods())
        check_choice("conf_type", conf_type, CONF_TYPES)
        self.cox, self.method, self.conf_type = cox, method, conf_type
        self.times, self.tolerance = cox.cohort.risk_sets().rows.times, cox.model.time_tolerance
        # The column of new rows that gives each its own start.
        self.column = start_time if names_column(start_time) else None
        self.start = checked_start(cox.cohort, None if self.column else start_time, self.tolerance)
        frailty = cox.frailty() if marginal else None
        self.frailty = (
            (frailty.dist, frailty.variance, frailty.error)
            if frailty and frailty.variance
            else None
        )
        if self.frailty and start_time is not None:
            warn(
                "The frailty is taken to have its fitted distribution at start_time, though those "
                "who are event-free until then are less frail. For them, divide the marginal curve "
                "from the beginning by its value at that time."
            )

    @cached_property
    def baseline(self) -> Baseline:
        return self.cox.baseline(self.method, self.start, self.is_pointwise)

    def _followed(self, subjects: Subjects) -> Array | None:
        """The rows but for curves that need a stratum in which nobody is at risk from the start on."""
        if self.start == -np.inf or subjects.stratum is None:
            return None
        rows = self.cox.cohort.risk_sets().rows
        if rows.stratum is None:
            return None
        later = np.bincount(rows.stratum, rows.times[rows.exit] >= self.start, rows.strata)
        is_over = later[subjects.stratum] == 0
        if subjects.intervals is not None:
            is_over &= subjects.intervals[1] >= self.start
        if not is_over.any():
            return None
        strata = self.cox.cohort.strata.index()[np.unique(subjects.stratum[is_over])]
        warn(
            f"Nobody is at risk from start_time on in the strata {listing(strata)}, so the curves "
            "that need them are NaN. Lower it."
        )
        return np.flatnonzero(~np.isin(subjects.curve, subjects.curve[is_over]))

    def _in_pieces(self, subjects: Subjects) -> Subjects:
        """Each row as a path, along which its functions of the covariate and time change."""
        slots = Slots.of(self.cox.cohort.risk_sets().rows)
        always = np.full(len(subjects.curve), np.inf)
        start, stop = subjects.intervals or (-always, always)
        start = np.maximum(start, np.nextafter(self.start, -np.inf))
        stratum = 0 * subjects.curve if subjects.stratum is None else subjects.stratum
        first, end = (
            Points(stratum, own).passed(slots.bounds, slots.time) for own in (start, stop)
        )
        pieces = cut(self.cox.coder.design, subjects.columns, stratum, (first, end, slots.time))
        intervals = pieces.ends(start, stop, np.nextafter(slots.time, -np.inf))
        return subjects.take(pieces.row)._replace(columns=pieces.columns, intervals=intervals)

    def curves(
        self,
        keys: Keys,
        subjects: Subjects,
        stratum: Array | None = None,
        ends: Floats | None = None,
        projected: Floats | None = None,
    ) -> "CoxCurves":
        if self.column is not None and subjects.intervals is None:
            # These curves are of no new rows, so this refuses the column.
            as_time(self.column, "start_time")
        if (kept := self._followed(subjects)) is not None:
            subjects = subjects.take(kept)
            projected = None if projected is None else projected[kept]
        if self.cox.coder.design.joint_functions and subjects.columns and len(subjects.curve):
            subjects = self._in_pieces(subjects)
        predicted = Predicted(self.baseline, subjects._replace(frailty=self.frailty), projected)
        cox, conf_type = self.cox, self.conf_type
        settings = conf_type, cox.model.conf_level, self.times, self.tolerance
        return CoxCurves(
            keys,
            "survival",
            *settings,
            predicted,
            conf_type,
            cox.cohort,
            self.start,
            stratum,
            ends,
            cox,
        )

    def at_zero(self) -> "CoxCurves":
        keys = self.cox.cohort.strata
        strata = np.arange(len(keys), dtype=np.uint32)
        return self.curves(keys, Subjects((), strata, strata, len(strata)), strata)

    def of(self, newdata: Data, id: Hashable = None) -> "CoxCurves":
        """A curve for each row, or with `id` for each path."""
        if id is None:
            keys, subjects, stratum = subjects_of(self.cox.coder, newdata)
            if self.column is None:
                return self.curves(keys, subjects, stratum)
            always = np.full(len(subjects.curve), np.inf)
            subjects = subjects._replace(intervals=(-always, always))
            return self._from_own_starts(
                keys, subjects, read_start_times(newdata, self.column), stratum
            )
        new, path = self.cox.coder.read_paths(newdata, id, self.tolerance)
        start, stop = (snapped(end, self.times, self.tolerance) for end in (path.start, path.stop))
        codes, levels = path.subjects.codes, path.subjects.levels
        ends = np.tile([np.inf, -np.inf], (len(levels), 1))
        np.minimum.at(ends[:, 0], codes, start)
        np.maximum.at(ends[:, 1], codes, stop)
        subjects = Subjects(new.columns, new.stratum, codes, len(levels), intervals=(start, stop))
        if self.column is None:
            return self.curves(Keys({id: levels}), subjects, ends=ends)
        starts = start_of_each(newdata, self.column, id, levels)
        return self._from_own_starts(Keys({id: levels}), subjects, starts, None, ends)

    def _from_own_starts(
        self,
        keys: Keys,
        paths: Subjects,
        starts: Floats,
        stratum: Array | None,
        ends: Floats | None = None,
    ) -> "CoxCurves":
        """Each curve is a path that begins just before its start."""
        assert paths.intervals is not None
        starts = snapped(starts, self.times, self.tolerance)
        last = last_exits(self.cox.cohort.risk_sets())
        (start, stop), own = paths.intervals, starts[paths.curve]
        is_over = (own > last[0 if paths.stratum is None else paths.stratum]) & (stop >= own)
        if is_over.any():
            whose = listing(keys.index()[np.unique(paths.curve[is_over])])
            warn(
                f"`{self.column}` is after the last follow-up for `{next(iter(keys.columns))}` {whose}, so "
                "those curves are NaN."
            )
        paths = paths._replace(intervals=(np.maximum(start, np.nextafter(own, -np.inf)), stop))
        is_known = ~np.isnan(own) & ~np.isin(paths.curve, paths.curve[is_over])
        curves = self.curves(
            keys, paths if is_known.all() else paths.take(np.flatnonzero(is_known)), stratum, ends
        )
        return dataclasses.replace(curves, starts=starts)


@dataclass(frozen=True, eq=False)
class CoxCurves(Source):
    predicted: Predicted
    # `conf_type` as it applies to survival, whichever scale is native.
    survival_conf_type: str
    cohort: Cohort
    start: float
    # Each curve's stratum, or -1 for a row with a missing value. None where a curve has no one stratum.
    stratum: Array | None
    # For paths, when each begins and ends.
    ends: Floats | None
    # None once it has been pickled.
    cox: FittedCox | None
    wants_errors: bool = True
    # Where each curve has its own start.
    starts: Floats | None = None

    @property
    def core(self) -> _core.Predicted:
        return self.predicted.core

    def origin_time(self) -> float:
        if self.starts is not None and not np.isnan(self.starts).all():
            return float(np.nanmin(self.starts))
        return self.cohort.origin if self.start == -np.inf else self.start

    def viewed_as(self, scale: Scale) -> Source:
        return hazard_view(self, scale, self.survival_conf_type)

    def __getstate__(self) -> dict[str, Any]:
        """Of the cohort, a pickle needs only the counts."""
        fields = {own.name: getattr(self, own.name) for own in dataclasses.fields(self)}
        counts = AggregatedCohort.of(self.cohort, self.cohort.risk_table())
        return fields | {"cohort": counts, "cox": None}

    @cached_property
    def follow_up(self) -> FollowUp:
        """The fitted rows that count."""
        whole = self.cohort.follow_up().since(self.start)
        return whole if self.stratum is not None else whole._replace(rows=whole.rows.unstratified())

    @cached_property
    def grid(self) -> tuple[Floats, list[Floats], Codes]:
        """Exit times with their counts, and each curve's range of them."""
        bounds, (time, _, _, *counts) = self.follow_up.product_limit(True, None)
        if self.ends is not None:
            ranges = np.maximum.accumulate(np.searchsorted(time, self.ends, side="right"), axis=1)
        else:
            stratum = (
                np.zeros(len(self.keys), np.intp)
                if self.stratum is None
                else np.maximum(self.stratum, 0)
            )
            ranges = np.column_stack([bounds[stratum], bounds[stratum + 1]])
        if self.starts is not None:
            # A step's rank among all the times, with its stratum, increases along the whole grid.
            size = len(self.observed) + 1
            strata = np.arange(len(bounds) - 1).repeat(np.diff(bounds))
            steps = strata * size + np.searchsorted(self.observed, time)
            own = 0 if self.stratum is None else np.maximum(self.stratum, 0).astype(np.int64)
            first = np.searchsorted(steps, own * size + np.searchsorted(self.observed, self.starts))
            ranges[:, 0] = first.clip(
                ranges[:, 0], np.maximum(ranges[:, 1].astype(np.int64) - 1, ranges[:, 0])
            )
        return time, counts, ranges.astype(np.uint32)

    def fresh_steps(self) -> Steps:
        time, counts, ranges = self.grid
        lengths: Array = np.diff(ranges.astype(np.int64))[:, 0]
        what = f"A table of {len(lengths):,} curves at every time"
        check_memory(100.0 * lengths.sum(), what, "Use at(times) or matrix(times) instead.")
        bounds = np.append(0, np.cumsum(lengths))
        steps = np.arange(bounds[-1]) + np.repeat(ranges[:, 0] - bounds[:-1], lengths)
        if self.wants_errors:
            estimate, std_error = self.predicted.values(
                time, ranges.ravel(), self.native == "hazard"
            )
        else:
            estimate = self.core.values(time, ranges.ravel(), self.native == "hazard", False)[0]
            std_error = np.where(np.isfinite(estimate), 0.0, np.nan)
        named = {} if self.stratum is None else self.follow_up.named(list(counts))
        known = 1 if self.stratum is None else np.repeat(self.stratum >= 0, lengths)
        return Steps(
            bounds.astype(np.uint32),
            time[steps],
            estimate,
            std_error,
            {k: v[steps] * known for k, v in named.items()},
        )

    def values_at(self, times: Floats) -> tuple[Floats, Floats]:
        estimate, std_error = self.predicted.values(
            self.snapped(times), None, self.native == "hazard"
        )
        return estimate, std_error

    def estimates_at(self, times: Floats, scale: Scale) -> Floats:
        native: Scale = "survival" if scale == "survival" else "hazard"
        return rescaled(
            self.core.values(self.snapped(times), None, native == "hazard", False)[0], native, scale
        )

    def counts_at(self, times: Floats) -> Mapping[str, Array]:
        if self.stratum is None or self.starts is not None:
            return {}
        counts = self.follow_up.counts_at(self.snapped(times))
        # The added last row, of zeros, serves the rows that have no stratum.
        tables = {
            name: np.pad(flat.reshape(self.follow_up.rows.strata, len(times)), [(0, 1), (0, 0)])
            for name, flat in counts.items()
        }
        return {name: table[self.stratum].ravel() for name, table in tables.items()}

    def first_times(self, level: float) -> Floats:
        if not self.predicted.has_errors:
            return super().first_times(level)
        return (
            self.core.crossings(level, self.survival_conf_type, critical_z(self.conf_level))
            .reshape(-1, 3)
            .T
        )

    def last_times(self) -> Floats:
        time, _, ranges = self.grid
        last: Floats = np.where(
            ranges[:, 1] > ranges[:, 0], time[np.maximum(ranges[:, 1], 1) - 1], np.nan
        )
        return last if self.ends is None else np.minimum(self.ends[:, 1], time[-1])

    def without_errors(self) -> Source:
        return dataclasses.replace(self, wants_errors=False)

    def restricted(self, curves: Array) -> tuple[Source, Array]:
        by_curve = {"stratum": self.stratum, "ends": self.ends, "starts": self.starts}
        taken: dict[str, Any] = {k: own[curves] for k, own in by_curve.items() if own is not None}
        keys, predicted = self.keys.take(curves), self.predicted.of_curves(curves)
        fewer = dataclasses.replace(self, keys=keys, predicted=predicted, **taken)
        return fewer, np.arange(len(curves))

    def known_areas(self, tau: float, scale: Scale, reference: int | None) -> Areas | None:
        if scale != "survival":
            return None
        return self.predicted.areas(tau, len(self.keys) if reference is None else reference)

    def _linearised(self, baseline: Baseline) -> Linearised:
        return Linearised(
            joint_noise([baseline]), partial(self.predicted.jacobian, self.native == "hazard")
        )

    def _sample(self, what: str) -> Sample:
        if self.cox is not None:
            self.cox.rows(what)
        return self.cohort.sample(what)

    def linearised(self) -> Linearised:
        if not self.predicted.baseline.is_complete:
            self._sample(SPANNING)
        return self._linearised(self.predicted.baseline)

    def by_unit(self, what: str) -> tuple[Sample, Linearised]:
        sample, baseline = self._sample(what), self.predicted.baseline
        assert self.cox is not None
        if self.cox.estimates.frailty is not None:
            raise ValueError(NO_INFLUENCE)
        if not self.cohort.is_robust:
            baseline = self.cox.with_sandwich(what, False).baseline(
                baseline.method, self.start, False
            )
        return sample, self._linearised(baseline)
