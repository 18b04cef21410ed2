"""Some of a source's curves, and which curve each is compared with."""

import contextlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.grouping import Keys
from .._data.sample import Sample
from .._errors import DataError, listing, quoted, show
from .._types import Array, Flags, Floats
from .influence import Linearised, Points
from .operators import Linear, codes
from .source import Areas, Band, Scale, Source, Steps


def _as_level(value: Any, levels: pd.Index) -> Any:
    """A date may be given as text, and a number may differ from its label by rounding."""
    if isinstance(value, str | np.datetime64) and levels.dtype.kind == "M":
        with contextlib.suppress(ValueError):
            return pd.Timestamp(value)
    if isinstance(value, float) and levels.dtype.kind == "f" and value not in levels:
        return next(iter(levels[np.isclose(levels, value, 1e-11, 0)]), value)
    return value


def matching(keys: Keys, wanted: Mapping[Any, Any]) -> Flags:
    """The curves that have a value, or one of a list of them, in each of some columns."""
    columns = {str(name): own for name, own in keys.columns.items()} | dict(keys.columns)
    found = np.ones(len(keys), dtype=bool)
    for name, given in wanted.items():
        if name not in columns:
            have = f"are by {quoted(keys.columns)}" if columns else "have no groups"
            raise ValueError(f"The curves {have}, and `{name}` is not one of those columns.")
        is_list = pd.api.types.is_list_like(given) and not isinstance(given, tuple)
        values, (own, levels) = list(given) if is_list else [given], columns[name].factorize()
        values = [_as_level(value, pd.Index(levels)) for value in values]
        if absent := [value for value in values if value not in levels.tolist()]:
            raise ValueError(f"`{name}` has no {listing(absent)}. Choose from {listing(levels)}.")
        found &= np.array([*(level in values for level in levels.tolist()), False])[own]
    if not found.any():
        raise ValueError(f"No curve has {show(dict(wanted))}. Choose a combination that occurs.")
    return found


def _codes(keys: Keys, names: list[Hashable]) -> Array:
    found = np.zeros(len(keys), np.int64)
    for own, levels in (keys.columns[name].factorize() for name in names):
        found = pd.factorize(found * (len(levels) + 1) + own + 1)[0]
    return found


def references(keys: Keys, within: int, reference: Any, what: str) -> Array:
    """For each curve, that of the reference group which agrees with it in the last `within` columns.

    It is -1 where that group has no such curve.
    """
    names = list(keys.columns)
    outer, inner = names[: len(names) - within], _codes(keys, names[len(names) - within :])
    label = _codes(keys, outer)
    # New rows may share a label.
    repeat = pd.Series(inner).groupby([label, inner]).cumcount().to_numpy()
    group = label + len(keys) * repeat
    if (group == group[0]).all():
        raise ValueError(
            f"{what} needs two or more curves to compare. Put a group in the formula, or give "
            "several new rows or values."
        )
    groups = replace(keys, columns={name: keys.columns[name] for name in outer})
    if reference is None:
        for message in groups.absent_references():
            raise DataError(f"{message} If select() left it out, give `reference`.")
        chosen = [groups.reference()]
    else:
        if len(outer) > 1 and isinstance(reference, tuple | list) and len(reference) == len(outer):
            reference = dict(zip(outer, reference, strict=True))
        is_named = isinstance(reference, Mapping)
        chosen = np.flatnonzero(
            matching(groups, reference if is_named else {outer[0]: reference})
        ).tolist()
        if np.ptp(group[chosen]):
            raise ValueError(
                f"reference={reference!r} is several groups. Give one value for each of "
                f"{quoted(outer)}, or select() some curves first."
            )
    found, own = np.full(inner.max() + 1, -1), np.flatnonzero(group == group[chosen[0]])
    found[inner[own]] = own
    return found[inner]


def selected(source: Source, curves: Array, is_of_states: bool = False) -> Source:
    whole, places = source.restricted(curves)
    leading = whole.feeders() if is_of_states else getattr(source, "leading", None)
    if len(whole.keys) == len(places) and leading is None:
        return whole
    return Selected(whole.keys.take(places), *whole.settings()[1:], whole, places, leading)


def _jacobian(whole: Linearised, curves: Array, points: Points) -> Linear:
    return whole.jacobian(points._replace(curve=codes(curves[points.curve])))


def _of_curves(curves: Array, whole: Linearised) -> Linearised:
    groups = whole.groups and (whole.groups[0], whole.groups[1][curves])
    return Linearised(whole.noise, partial(_jacobian, whole, curves), groups)


def _measured(work: Callable[[Linearised], Floats], curves: Array, whole: Linearised) -> Floats:
    return work(_of_curves(curves, whole))


@dataclass(frozen=True, eq=False)
class Selected(Source):
    whole: Source
    curves: Array
    # The whole's `feeders`, if those at risk are to be those who can still enter a state.
    leading: Flags | None

    @property
    def is_smooth(self) -> bool:
        return self.whole.is_smooth

    @property
    def is_empirical(self) -> bool:
        return self.whole.is_empirical

    @property
    def has_states(self) -> bool:
        return self.whole.has_states

    @property
    def is_rate(self) -> bool:
        return self.whole.is_rate

    @property
    def is_grouped(self) -> bool:
        return self.whole.is_grouped

    def _own(self, values: Array) -> Array:
        own: Array = values.reshape(len(self.whole.keys), -1)[self.curves].ravel()
        return own

    def _fed(self, counts: Mapping[str, Array], lengths: Array) -> Mapping[str, Array]:
        """Of all the whole's curves. Those of one group have the same times."""
        if (leading := self.leading) is None:
            return counts
        ends = np.cumsum(lengths)[len(leading) - 1 :: len(leading)][:-1]
        return {
            name: own
            if name == "events"
            else np.concatenate(
                [(leading @ part.reshape(len(leading), -1)).ravel() for part in np.split(own, ends)]
            )
            for name, own in counts.items()
        }

    def _of(self, whole: Source) -> Source:
        return Selected(self.keys, *whole.settings()[1:], whole, self.curves, self.leading)

    def viewed_as(self, scale: Scale) -> Source:
        return self._of(self.whole.viewed_as(scale))

    def without_errors(self) -> Source:
        return self._of(self.whole.without_errors())

    def restricted(self, curves: Array) -> tuple[Source, Array]:
        return self.whole.restricted(self.curves[curves])

    def fresh_steps(self) -> Steps:
        bounds, *columns, counts = self.whole.fresh_steps()
        lengths = np.diff(bounds)
        kept = np.isin(np.arange(len(lengths)), self.curves).repeat(lengths)
        time, estimate, std_error = (own[kept] for own in columns)
        own_counts = {name: own[kept] for name, own in self._fed(counts, lengths).items()}
        ends = codes(np.append(0, np.cumsum(lengths[self.curves])))
        return Steps(ends, time, estimate, std_error, own_counts)

    def origin_time(self) -> float:
        return self.whole.origin_time()

    def origins(self) -> tuple[Floats, Floats]:
        estimate, std_error = map(self._own, self.whole.origins())
        return estimate, std_error

    def values_at(self, times: Floats) -> tuple[Floats, Floats]:
        estimate, std_error = map(self._own, self.whole.values_at(times))
        return estimate, std_error

    def estimates_at(self, times: Floats, scale: Scale) -> Floats:
        return self._own(self.whole.estimates_at(times, scale))

    def counts_at(self, times: Floats) -> Mapping[str, Array]:
        counts = self._fed(self.whole.counts_at(times), np.full(len(self.whole.keys), len(times)))
        return {name: self._own(own) for name, own in counts.items()}

    def are_exposed(self) -> Flags:
        is_fed = self.leading is not None
        return self._own(self.whole.are_exposed() | is_fed)

    def last_times(self) -> Floats:
        return self._own(self.whole.last_times())

    def past_follow_up(self, times: Floats) -> Flags:
        return self._own(self.whole.past_follow_up(times))

    def before_entry(self, times: Floats) -> Flags:
        return self._own(self.whole.before_entry(times))

    def doubt(self, times: Floats) -> None:
        self.whole.doubt(times)

    def crossings(self, level: float, midpoint: bool) -> Floats:
        return self.whole.crossings(level, midpoint)[:, self.curves]

    def band(self, estimate: Floats, std_error: Floats) -> Band:
        return self.whole.band(estimate, std_error)

    def area_limits(self, estimate: Floats, std_error: Floats, span: Floats) -> dict[str, Floats]:
        return self.whole.area_limits(estimate, std_error, span)

    def whole_areas(self) -> tuple[Floats, Floats, Floats]:
        estimate, std_error, start = map(self._own, self.whole.whole_areas())
        return estimate, std_error, start

    def corners(self) -> Floats | None:
        return self.whole.corners()

    def knots(self) -> Floats:
        return self.whole.knots()

    def drawn_times(self) -> Floats:
        return self.whole.drawn_times()

    def known_areas(self, tau: float, scale: Scale, reference: int | None) -> Areas | None:
        base = None if reference is None else int(self.curves[reference])
        found = self.whole.known_areas(tau, scale, base)
        return found and Areas(*map(self._own, found))

    def are_independent(self) -> bool:
        return self.whole.are_independent()

    def linearised(self) -> Linearised:
        return _of_curves(self.curves, self.whole.linearised())

    def by_unit(self, what: str) -> tuple[Sample, Linearised]:
        sample, whole = self.whole.by_unit(what)
        return sample, _of_curves(self.curves, whole)

    def measured(self, work: Callable[[Linearised], Floats]) -> Floats:
        return self.whole.measured(partial(_measured, work, self.curves))
