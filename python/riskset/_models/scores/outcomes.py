"""The subjects on whom risks are scored: when each enters, and how their follow-up ends."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ..._data.columns import as_text
from ..._data.follow_up import are_continued, refuse_changes
from ..._data.history import History
from ..._data.limits import MAX_CENSORING_GROUPS
from ..._data.request import Request
from ..._data.sample import Clusters, Rows, Sample
from ..._errors import DataError, listing, show
from ..._types import Array, Flags

LATE_ENTRY = (
    "Some subjects enter late. The scores allow for that only if the time of entry says nothing of a "
    "subject's risk. If it does, score those who are followed from one common time."
)


class Outcomes(NamedTuple):
    """A row for each subject. Its event is of any cause, and its stratum has a curve of censoring."""

    rows: Rows
    is_case: Flags
    clusters: Clusters


class Subjects(NamedTuple):
    outcomes: Outcomes
    # Each one's first row in the sample, or None if each has one.
    first: Array | None
    # The earliest entry, from which the risks count.
    origin: float
    doubts: list[str]


def _is_case(request: Request, sample: Sample, cause: Any) -> Flags:
    if cause is None:
        return sample.rows.event
    entered = sample.categories["entered"]
    levels = entered.levels.tolist()
    if (cause := as_text(cause)) not in (
        causes := [own for own in levels if own not in (request.censored or ())]
    ):
        raise DataError(
            f"No row that is used has the cause {show(cause)}. The causes are: {listing(causes)}."
        )
    is_case: Flags = entered.codes == levels.index(cause)
    return is_case


def _first_and_last(request: Request, sample: Sample, doubts: list[str]) -> tuple[Array, Array]:
    """A subject is followed up to their first event, or the first gap between their rows."""
    rows, id = sample.rows, request.id
    assert sample.subjects is not None and rows.entry is not None
    groups: dict[Hashable, Any] = {
        ", ".join(map(str, sample.groups.keys.columns)): sample.groups.codes
    }
    refuse_changes(sample, id, request.by_subject(sample) | groups, "Each subject has one outcome")
    history = History.of(rows, sample.subjects)
    previous = history.previous()
    follows_gap = (previous >= 0) & (rows.entry != rows.exit[previous])
    is_open = (history.count_before(rows.event) == 0) & (history.count_before(follows_gap) == 0)
    if (cut := is_open & follows_gap).any():
        doubts.append(
            f"There are gaps between the rows of {sample.whose(cut, id)}, who count as censored at the first."
        )
    kept = (is_open & ~follows_gap)[history.order]
    begins = history.is_first[kept]
    return history.order[kept][begins], history.order[kept][np.roll(begins, -1)]


def subjects_of(request: Request, sample: Sample, cause: Any) -> Subjects:
    request.require_events(sample.rows)
    if len(sample.groups) > MAX_CENSORING_GROUPS:
        raise DataError(
            f"The right side makes {len(sample.groups):,} groups, each with a curve of censoring, and "
            f"the limit is {MAX_CENSORING_GROUPS}. It is not for the model's covariates: leave it out."
        )
    rows, clusters = sample.rows.within(sample.groups), sample.clusters
    is_case, first, origin = _is_case(request, sample, cause), None, -np.inf
    doubts: list[str] = []
    if (entry := rows.entry) is None:
        return Subjects(Outcomes(rows, is_case, clusters), first, origin, doubts)
    if sample.subjects is not None:
        first, last = _first_and_last(request, sample, doubts)
        rows, entry, is_case, clusters = (
            rows.take(last),
            entry[first],
            is_case[last],
            clusters.take(last),
        )
    elif are_continued(rows):
        raise DataError(
            "Many rows begin just when another ends, as the rows of one subject do. Give `id`, so that "
            "each subject has one risk and one outcome."
        )
    is_late = entry.min() < entry.max()
    if is_late and rows.strata > 1:
        raise DataError(
            "With delayed entry, the groups' shares of the population are unknown. Leave out the right "
            "side of the formula, or evaluate each group apart."
        )
    outcomes = Outcomes(rows._replace(entry=entry if is_late else None), is_case, clusters)
    return Subjects(
        outcomes, first, float(rows.times[entry.min()]), doubts + [LATE_ENTRY] * bool(is_late)
    )
