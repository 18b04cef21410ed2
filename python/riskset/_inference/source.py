"""What stands behind a `Curves`: an estimator's own steps, on the scale that it estimates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .. import _core
from .._data.grouping import Keys
from .._data.limits import check_memory
from .._data.outcome import snapped
from .._data.risk_table import is_increasing
from .._data.sample import Clusters, Sample
from .._errors import listing, needs_rows
from .._results import clipped, critical_z, normal_limits
from .._types import Array, Codes, Flags, Floats
from .influence import Linearised

Scale: TypeAlias = Literal["survival", "failure", "hazard"]

CONF_TYPES = ("log-log", "log", "plain", "logit", "arcsine")
# Values within this of a quantile's level are on it, whatever rounding did to the product.
_ON_LEVEL = 1e-10
_SMOOTH_POINTS = 200
SPANNING = "An error that spans several times or curves"


class Steps(NamedTuple):
    """Curves laid end to end. Curve c has the steps from `bounds[c]` up to `bounds[c + 1]`."""

    bounds: Codes
    time: Floats
    estimate: Floats
    std_error: Floats
    counts: Mapping[str, Array]

    def is_sound(self) -> bool:
        columns = self.estimate, self.std_error, *self.counts.values()
        is_level = all(column.shape == self.time.shape for column in columns)
        return (
            is_level
            and are_bounds(self.bounds, self.time)
            and is_increasing(self.bounds.astype(int))
        )


def are_bounds(bounds: Codes, time: Floats) -> bool:
    is_sorted = bounds.ndim == time.ndim == 1 and (bounds[:-1] <= bounds[1:]).all()
    return bool(is_sorted and bounds[0] == 0 and bounds[-1] == len(time))


class Areas(NamedTuple):
    estimate: Floats
    variance: Floats
    # Of each area less that of the reference curve, if there is one.
    difference_variance: Floats


def rescaled(values: Floats, native: Scale, scale: Scale) -> Floats:
    """`native` is survival or the cumulative hazard."""
    if scale == native:
        return values
    if native == "hazard":
        return np.exp(-values) if scale == "survival" else -np.expm1(-values)
    with np.errstate(divide="ignore"):
        return 1 - values if scale == "failure" else 0.0 - np.log(values)


def slopes(values: Floats, native: Scale, scale: Scale) -> Floats:
    """The derivative of `rescaled`."""
    if native == "hazard" and scale != "hazard":
        return np.exp(-values) * (-1 if scale == "survival" else 1)
    with np.errstate(divide="ignore"):
        is_log = native != scale == "hazard"
        return -1 / values if is_log else np.full(len(values), 1.0 if scale == native else -1.0)


@dataclass(frozen=True)
class Band:
    native: Scale
    estimate: Floats
    std_error: Floats
    lower: Floats
    upper: Floats

    def columns(self, scale: Scale) -> dict[str, Floats]:
        std_error, lower, upper = self.std_error, self.lower, self.upper
        if self.native == "hazard" and scale != "hazard":
            std_error = std_error * np.exp(-self.estimate)
        elif self.native != "hazard" and scale == "hazard":
            with np.errstate(divide="ignore", invalid="ignore"):
                std_error = std_error / self.estimate
        if (self.native == "survival") != (scale == "survival"):
            lower, upper = upper, lower
        return {
            "estimate": rescaled(self.estimate, self.native, scale),
            "std_error": std_error,
            "lower": rescaled(lower, self.native, scale),
            "upper": rescaled(upper, self.native, scale),
        }


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """Results for several curves at several times are flat arrays, with times varying fastest."""

    keys: Keys
    native: Scale
    conf_type: str
    conf_level: float
    # The observed times, onto which nearly equal times are moved.
    observed: Floats
    time_tolerance: float

    @property
    def is_smooth(self) -> bool:
        """Whether the function is continuous, rather than a step function."""
        return False

    @property
    def is_empirical(self) -> bool:
        """Whether the curves are of the subjects whom they count, and not predictions."""
        return False

    @property
    def has_states(self) -> bool:
        """Whether the last of the keys is a state, over which the curves add up to 1."""
        return False

    @property
    def is_rate(self) -> bool:
        return False

    @property
    def is_grouped(self) -> bool:
        """Whether the curves are known at the `observed` times alone, as a life table is."""
        return False

    def origin_time(self) -> float:
        return min(0.0, self.observed[0])

    def are_exposed(self) -> Flags:
        """Whether anyone is ever at risk in each curve."""
        return np.ones(len(self.keys), dtype=bool)

    def feeders(self) -> Flags | None:
        """For curves of states that have counts, a row for each state that flags those which lead to it."""
        return None

    @abstractmethod
    def fresh_steps(self) -> Steps:
        """New arrays, which a table can own without a copy."""

    def saved(self) -> "Source":
        """The same curves as plain arrays. Only those that a model fits need this."""
        raise NotImplementedError

    @abstractmethod
    def linearised(self) -> Linearised:
        """With the fit's own variance."""

    @abstractmethod
    def by_unit(self, what: str) -> tuple[Sample, Linearised]:
        """With the sample's clusters as the sources of noise, whatever the fit's own variance is."""

    def measured(self, work: Callable[[Linearised], Floats]) -> Floats:
        """`work` gives variances or covariances, so its results for parts of the noise add up."""
        return work(self.linearised())

    def are_independent(self) -> bool:
        """Whether the curves of different groups are known to be."""
        return False

    def known_areas(self, tau: float, scale: Scale, reference: int | None) -> Areas | None:
        """Where they are to be had faster than from the influence, or without the rows."""
        return None

    def whole_areas(self) -> tuple[Floats, Floats, Floats]:
        """The means, their errors, and when each curve starts. Only parametric curves need this."""
        raise NotImplementedError

    def area_limits(self, estimate: Floats, std_error: Floats, span: Floats) -> dict[str, Floats]:
        """`span` has the least and the greatest area that there can be."""
        return clipped(normal_limits(estimate, std_error, self.conf_level), *span)

    def knots(self) -> Floats:
        """The times at which a smooth curve has a corner."""
        return np.empty(0)

    def corners(self) -> Floats | None:
        """For curves that are straight between these times, and whose table has only some of them."""
        return None

    def drawn_times(self) -> Floats:
        """For a smooth curve. A hazard can be infinite at the origin itself."""
        return np.linspace(self.origin_time(), self.observed[-1], _SMOOTH_POINTS + 1)[
            self.is_rate :
        ]

    def restricted(self, curves: Array) -> tuple["Source", Array]:
        """A source that has these curves and may have dropped others, and their places in it."""
        return self, curves

    @cached_property
    def _steps(self) -> Steps:
        return self.fresh_steps()._replace(counts={})

    @property
    def steps(self) -> Steps:
        return self._steps

    def origins(self) -> tuple[Floats, Floats]:
        """Each curve's estimate and standard error before its first step."""
        return np.full(len(self.keys), float(self.native == "survival")), np.zeros(len(self.keys))

    def settings(self) -> tuple[Keys, Scale, str, float, Floats, float]:
        """The fields that every source has."""
        return (
            self.keys,
            self.native,
            self.conf_type,
            self.conf_level,
            self.observed,
            self.time_tolerance,
        )

    def snapped(self, times: Floats) -> Floats:
        return snapped(times, self.observed, self.time_tolerance)

    def band(self, estimate: Floats, std_error: Floats) -> Band:
        ceiling = np.inf if self.native == "hazard" else 1.0
        z = critical_z(self.conf_level)
        lower, upper = _core.limits(estimate, std_error, self.conf_type, z, ceiling)
        return Band(self.native, estimate, std_error, lower, upper)

    def values_at(self, times: Floats) -> tuple[Floats, Floats]:
        """Estimates and standard errors."""
        steps = self.steps
        found = _core.locate(steps.bounds, steps.time, self.snapped(times))
        estimate, std_error = (origin.repeat(len(times)) for origin in self.origins())
        return np.where(found < 0, estimate, steps.estimate[found]), np.where(
            found < 0, std_error, steps.std_error[found]
        )

    def estimates_at(self, times: Floats, scale: Scale) -> Floats:
        return rescaled(self.values_at(times)[0], self.native, scale)

    def counts_at(self, times: Floats) -> Mapping[str, Array]:
        return {}

    def counts(self, times: Floats) -> Mapping[str, Array]:
        """Before a curve begins, those at risk are those who will begin it."""
        counts, origin = dict(self.counts_at(times)), self.origin_time()
        if "at_risk" in counts and (times < origin).any():
            counts["at_risk"] = self.counts_at(np.maximum(times, origin))["at_risk"]
        return counts

    def without_errors(self) -> "Source":
        """For a reader of the estimates alone, where the errors may be out of reach."""
        return self

    def viewed_as(self, scale: Scale) -> "Source":
        return self

    def first_times(self, level: float) -> Floats:
        """When survival, its lower limit and its upper limit reach `level`: a row for each."""
        steps = self.steps
        band = self.band(steps.estimate, steps.std_error).columns("survival")
        parts = (band[name] for name in ("estimate", "lower", "upper"))
        return np.stack([_core.crossing(steps.bounds, steps.time, part, level) for part in parts])

    def last_times(self) -> Floats:
        """When each curve's follow-up ends."""
        return self.steps.time[self.steps.bounds[1:] - 1]

    def last_values(self, scale: Scale) -> dict[str, Floats]:
        steps, last = self.steps, self.steps.bounds[1:] - 1
        band = self.band(steps.estimate[last], steps.std_error[last]).columns(scale)
        return {"last_time": steps.time[last], **band}

    def crossings(self, level: float, midpoint: bool) -> Floats:
        first = self.first_times(level + _ON_LEVEL)
        if not midpoint:
            return first
        middle: Floats = (
            first + np.fmin(self.first_times(level - _ON_LEVEL), self.last_times())
        ) / 2
        return middle

    def past_follow_up(self, times: Floats) -> Flags:
        """For each curve and then each time, whether the curve is only carried on there."""
        is_past: Flags = (self.snapped(times) > self.last_times()[:, None]).ravel()
        return is_past & (self.estimates_at(times, "survival") > 0) if is_past.any() else is_past

    def before_entry(self, times: Floats) -> Flags:
        """For each curve and increasing time, whether others have had events before its group enters."""
        counts = self.counts_at(times) if self.is_empirical else {}
        if not {"at_risk", "events", "censored"} <= counts.keys():
            return np.zeros(len(self.keys) * len(times), dtype=bool)
        states = list(self.keys.columns.values())[-1].nunique() if self.has_states else 1
        events, seen = (
            own.reshape(len(self.keys) // states, states, len(times)).sum(axis=1).cumsum(axis=1)
            for own in (counts["events"], counts["at_risk"] + counts["events"] + counts["censored"])
        )
        is_early: Flags = ((seen == 0) & events.any(axis=0)).repeat(states, axis=0).ravel()
        return is_early

    def doubt(self, times: Floats) -> None:  # noqa: B027
        """Warns if the values at these times rest on an assumption that the tables do not show."""

    def naming(self, curves: Flags) -> str:
        names = ", ".join(map(str, self.keys.columns))
        return f" for `{names}` {listing(self.keys.index()[curves])}" if names else ""


@dataclass(frozen=True, eq=False)
class Stored(Source):
    """Curves whose steps were all computed when they were fitted."""

    stored: Steps
    is_robust: bool = field(default=True, kw_only=True)
    # Whether no cluster is in several groups.
    are_separate: bool = field(default=False, kw_only=True)
    sample: Sample | None = field(default=None, kw_only=True, metadata={"saved": False})

    def saved(self) -> "Stored":
        return replace(self, sample=None)

    def rows(self, what: str) -> Sample:
        if self.sample is None:
            raise needs_rows(what)
        return self.sample

    def influence(self, clusters: Clusters | None) -> Linearised:
        """Model-based without `clusters`."""
        raise needs_rows(SPANNING)

    def linearised(self) -> Linearised:
        return self.influence(self.rows(SPANNING).clusters if self.is_robust else None)

    def by_unit(self, what: str) -> tuple[Sample, Linearised]:
        return self.rows(what), self.influence(self.rows(what).clusters)

    def are_independent(self) -> bool:
        return self.are_separate

    def is_sound(self) -> bool:
        is_known = self.conf_type in CONF_TYPES and 0 < self.conf_level < 1
        has_times = is_increasing(self.observed) and len(self.observed) > 0
        return is_known and has_times and len(self.stored.bounds) == len(self.keys) + 1

    def fresh_steps(self) -> Steps:
        bounds, time, estimate, std_error, counts = self.stored
        return Steps(
            bounds,
            time.copy(),
            estimate.copy(),
            std_error.copy(),
            {k: v.copy() for k, v in counts.items()},
        )


def kept_rows(sample: Sample, is_robust: bool) -> dict[str, Any]:
    """The keywords of a `Stored` that has just been fitted by group."""
    are_separate = not is_robust or sample.are_groups_separate()
    return {"is_robust": is_robust, "are_separate": are_separate, "sample": sample}


@dataclass(frozen=True, eq=False)
class Computed(Source):
    """Curves that can be read at any time. Their table is at the `observed` times."""

    def fresh_steps(self) -> Steps:
        curves, times = len(self.keys), self.observed
        what = f"A table of {curves:,} curves at every time"
        check_memory(100.0 * curves * len(times), what, "Use at(times) or matrix(times) instead.")
        bounds = (np.arange(curves + 1) * len(times)).astype(np.uint32)
        return Steps(bounds, np.tile(times, curves), *self.values_at(times), {})


def hazard_view(source: Source, scale: Scale, survival_conf_type: str) -> Source:
    """A cumulative hazard is best taken directly, as survival cannot hold a large one."""
    on_hazard = {"log-log": "log", "log": "plain"}.get(survival_conf_type)
    if scale == "hazard" and on_hazard:
        return replace(source, native="hazard", conf_type=on_hazard)
    return replace(source, native="survival", conf_type=survival_conf_type)
