"""Crude rates by group. See "Crude rates" in docs/methods.md."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from ..._backends.choice import backend_for
from ..._backends.interface import Cohort
from ..._data.columns import whole_number_codes
from ..._data.grouping import Keys
from ..._data.sample import Sample
from ..._errors import is_number, listing, warn
from ..._progress import with_progress
from ..._results import critical_z
from ..._types import Array, Data, Flags, Floats
from ..model import Model


def check_per(per: float) -> None:
    if not (is_number(per) and per > 0):
        raise ValueError(f"per must be a positive length of time, such as 100, not {per!r}.")


def _among(keys: Keys, groups: Flags) -> str:
    return f" in the groups {listing(keys.index()[groups])}" * (len(groups) > 1)


def _by_row(sample: Sample) -> tuple[Array, Array, Array]:
    """The group, the events and the time at risk."""
    rows, codes = sample.rows, sample.groups.codes
    length = rows.times[rows.exit] - (0.0 if rows.entry is None else rows.times[rows.entry])
    group = np.zeros(len(sample), np.intp) if codes is None else codes
    return (
        group,
        sample.extras.get("events", rows.observed()),
        sample.extras.get("exposure", length),
    )


def _totals(sample: Sample) -> Floats:
    group, *by_row = _by_row(sample)
    sums = [np.bincount(group, sample.rows.weighted(own), len(sample.groups)) for own in by_row]
    return np.array(sums, dtype=float)


def _squares(rates: Floats, sample: Sample) -> Floats:
    """For each group: the squares of its units' events less those expected, and those units.

    A row that stands for several subjects counts as two.
    """
    (group, events, time), codes, count = _by_row(sample), sample.clusters.codes, len(rates)
    totals: Array = (events - rates[group] * time) * sample.clusters.scale(sample.rows)
    freq = None if sample.clusters.hold_copies else sample.rows.freq
    copies = 0 if freq is None else np.bincount(group, freq > 1, count)
    if codes is not None:
        cell, cells = whole_number_codes(codes.astype(np.int64) * count + group)
        totals, group = np.bincount(cell, totals), cells % count
    units = np.bincount(group, minlength=count) + copies
    return np.array([np.bincount(group, totals**2, count), units], dtype=float)


def _robust_errors(cohort: Cohort, rates: Floats) -> Floats:
    """Of each group's events less those expected at its own rate. NaN for a group of one unit."""
    squares, units = cohort.summed(partial(_squares, rates))
    if (is_alone := units < 2).any():
        warn(
            f"There is one subject or cluster{_among(cohort.groups, is_alone)}, and so no robust "
            "error. For exact Poisson limits, say robust=False."
        )
    return np.where(is_alone, np.nan, np.sqrt(squares))


@dataclass(frozen=True, repr=False)
class EventRates(Model):
    marks: Hashable = field(default=None, kw_only=True)

    _outcomes = ("Surv", "Counts")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._ask_for_groups()
        self._ask(robust_by_default=self.id is not None or self.marks is not None)
        self._refuse_plain_errors_with_marks()
        if self.marks is not None and self._request.formula.kind == "Counts":
            raise ValueError("Counts() has the numbers of events already. Leave out `marks`.")

    def _table(self, data: Data, per: float) -> pd.DataFrame:
        from scipy.special import gammaincinv

        cohort = backend_for(data).read_cohort(self._request, data)
        events, time = cohort.summed(_totals)
        exposure, tail = np.where(time > 0, time, np.nan), (1 - self.conf_level) / 2
        error = np.sqrt(events)
        limits = np.nan_to_num([gammaincinv(events, tail), gammaincinv(events + 1, 1 - tail)])
        if cohort.is_robust:
            if self._request.cluster_name is None and cohort.are_rows_split():
                warn(
                    "Many rows begin just when another ends, as the rows of one subject do, but these "
                    "errors take each as a subject. Give `id`."
                )
            error = _robust_errors(cohort, np.nan_to_num(events / exposure))
            is_empty = events == 0
            margin = critical_z(self.conf_level) * error / np.where(is_empty, 1, events)
            # Only events that are plain counts have an exact limit to fall back on.
            exact = limits[1] if self.weights is None and self.marks is None else np.nan
            limits = np.array(
                [events * np.exp(-margin), np.where(is_empty, exact, events * np.exp(margin))]
            )
            if is_empty.any():
                warn(
                    f"There are no events{_among(cohort.groups, is_empty)}, and so no robust error. The "
                    "upper limit is the exact Poisson one, or with weights or marks NaN."
                )
        rates = np.array([events, error, *limits]) * per / exposure
        is_whole = self.weights is None and not (events % 1).any()
        return cohort.groups.beside(
            {
                "subjects": cohort.totals().subjects_by_group,
                "events": events.astype(np.int64) if is_whole else events,
                "time_at_risk": time,
                **dict(zip(("estimate", "std_error", "lower", "upper"), rates, strict=True)),
            }
        )


@with_progress
def event_rates(
    formula: str,
    data: Data,
    per: float = 1,
    id: Hashable = None,
    *,
    marks: Hashable = None,
    freq: Hashable = None,
    weights: Hashable = None,
    cluster: Hashable | list[Hashable] = None,
    robust: bool | None = None,
    missing: Literal["drop", "raise"] = "drop",
    conf_level: float = 0.95,
    time_tolerance: float = 1.5e-8,
) -> pd.DataFrame:
    """Crude rates by group.

    The limits are exact Poisson ones, which take all events as independent. With `id`, `cluster`,
    `weights` or `marks` they are robust. Without `id`, each row counts as a subject. The left side
    may be `Counts(events, time)`.

    Returns
    -------
    DataFrame
        The groups, `subjects`, `events`, `time_at_risk`, and the rate's `estimate`, `std_error`,
        `lower` and `upper`.

    References
    ----------
    Garwood (1936), Biometrika 28, 437-442.

    Examples
    --------
    >>> import riskset as rs
    >>> cgd = rs.datasets.load("cgd")
    >>> rs.event_rates("Surv(tstart, tstop, status) ~ treat", cgd, 365.25, "id").estimate.round(2).tolist()
    [1.1, 0.39]
    """
    check_per(per)
    model = EventRates(
        formula,
        marks=marks,
        freq=freq,
        weights=weights,
        id=id,
        cluster=cluster,
        robust=robust,
        missing=missing,
        conf_level=conf_level,
        time_tolerance=time_tolerance,
    )
    return model._table(data, per)
