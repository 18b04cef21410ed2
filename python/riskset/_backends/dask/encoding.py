"""The passes that every model begins with: find the global encoding, regroup, and make the risk table."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ... import _core
from ..._data.episodes import by_episode
from ..._data.formula import parse_formula
from ..._data.read import STATES_WITHOUT_ID, Covariates
from ..._data.request import Request
from ..._data.sample import Clusters, Sample
from ..._data.states import Diagram
from ..._data.text import doubts_about
from ..._errors import DataError, warn
from ..._types import Data, Floats
from ..aggregated import aggregated_sample
from ..interface import Digests, Review, Totals, unreviewed, warn_of_few_clusters
from .cohort import DaskCohort
from .histories import diagram_of, history_times, with_histories, with_outcomes
from .outcomes import Outcomes
from .partitions import Partitions, empty_partition
from .reading import Encoding, ExampleReader, PartitionReader, Reading
from .regrouping import category_types, regrouped
from .scan import Scan, gap_times, merged, merged_times, of_examples, scan
from .sums import Sums, medians_of


@dataclass(frozen=True)
class Encoded:
    cohort: DaskCohort
    encoding: Encoding
    sums: Sums
    # They hold whole clusters if the errors are robust.
    partitions: Partitions[pd.DataFrame]
    # The columns that are used, as they were partitioned.
    table: Data
    examples: tuple[Sample, Covariates | None]
    # Whether the clusters are other than the subjects.
    has_own_clusters: bool
    diagram: Diagram | None
    # One partition from before any regrouping by cluster, which would read all of them to make it.
    first: Partitions[pd.DataFrame]

    def with_clusters(self, count: int) -> DaskCohort:
        cohort = replace(self.cohort, counts=replace(self.cohort.counts, clusters=count))
        clusters = Clusters(None, count, self.has_own_clusters)
        warn_of_few_clusters(self.encoding.reading.request, clusters, cohort)
        return cohort


def encode(
    request: Request, data: Data, is_regression: bool, review: Review = unreviewed
) -> Encoded:
    reader = PartitionReader(Reading(request, is_regression), empty_partition(data))
    request = replace(request, formula=reader.formula, scope=request.scope.narrowed(data.columns))
    # In the table's own order, which spares pandas a copy.
    table = data = data[[name for name in data.columns if name in reader.used]]
    reading = Reading(request, is_regression)

    def by_subject(reading: Reading, types: pd.Series, has_histories: bool) -> tuple[Reading, Data]:
        if reader.id is None:
            return reading, table
        data = regrouped(table, [reader.id], types).persist()
        if has_histories and request.formula.start:
            times = Partitions.of(data).total(partial(history_times, reading), merged_times)
            grid = None if times is None else _grid(times, request.time_tolerance)
            reading = replace(reading, history_grid=grid)
        return reading, with_histories(reading, data).persist()

    # Here, which rows are used depends on their subjects' other rows.
    if is_regrouped := request.episodes is not None or request.gaps == "observed":
        ids = set(reader.used) - set(PartitionReader(of_examples(reading), reader.partition).used)
        reading, data = by_subject(reading, category_types(data, ids), True)
    reading, found = _scanned(reading, Partitions.of(data))
    reader.check_omissions(found.omissions, found.rows)
    reader.warn_of(found.omissions)
    encoding, examples = _learnt(reading, found.examples)

    if not is_regrouped:
        # Unless rows are left out, the histories have the times that the scan found.
        looks_back = request.terminal or request.censored or request.gaps != "unobserved"
        has_histories = bool(found.omissions and (looks_back or request.on_gap_time))
        reading, data = by_subject(reading, found.examples.dtypes, has_histories)
    if request.on_gap_time:
        reading = replace(reading, on_gap_time=True)
        times = Partitions.of(data).total(partial(gap_times, reading), merged_times)
        reading = replace(reading, gap_grid=_grid(times, request.time_tolerance))
    diagram = None if request.censored is None else diagram_of(reading, data)
    encoding = replace(
        encoding, reading=reading, states=None if diagram is None else diagram.labels
    )
    counting, counted = (encoding, data) if found.omissions else _without_numbers(encoding, data)
    sums = Partitions.of(counted).total(partial(_sums, counting, review), Sums.plus)
    check_unchanged(sums and sums.rows, found.rows)
    # That one is judged on all partitions together.
    for message in (own for own in sums.doubts.values() if own != STATES_WITHOUT_ID):
        warn(message)
    for message in sums.endings.doubts() if sums.endings else ():
        warn(message)
    if diagram and request.state is None and sums.joins and sums.joins[-1].are_many():
        warn(STATES_WITHOUT_ID)

    first = Partitions.of(data).first()
    # The test between mean functions is robust, even where their errors are not.
    needs_clusters = request.is_robust or (request.robust_by_default and not is_regression)
    if (has_own_clusters := bool(reader.clusters)) and needs_clusters:
        data = regrouped(with_outcomes(encoding, data), reader.clusters, found.examples.dtypes)
    cohort, partitions = _cohort(encoding, found, sums, reader.variables), Partitions.of(data)
    return Encoded(
        cohort, encoding, sums, partitions, table, examples, has_own_clusters, diagram, first
    )


def _learnt(
    reading: Reading, rows: pd.DataFrame
) -> tuple[Encoding, tuple[Sample, Covariates | None]]:
    """The levels and the design, from the example rows."""
    reader = ExampleReader(of_examples(reading).request, rows)
    if not reading.is_regression:
        sample = reader.read_groups()
        return Encoding(reading, sample.strata.keys, sample.groups.keys, None), (sample, None)
    (sample, covariates), episodes = reader.read_regression(), None
    if found := reader.episodes():
        episodes = found.levels, covariates.coder
        sample, covariates = by_episode(reading.request, sample, covariates, found)
    keys = sample.strata.keys, sample.groups.keys
    return Encoding(reading, *keys, covariates.coder, episodes), (sample, covariates)


def _without_numbers(encoding: Encoding, data: Data) -> tuple[Encoding, Data]:
    """Numeric covariates that leave no row out have no part in the counts, and need not be read."""
    reading, request = encoding.reading, encoding.reading.request
    if encoding.coder is None or encoding.has_levels or request.id is not None:
        return encoding, data
    formula = parse_formula(replace(request.formula, offsets=()).text_with([]))
    reading = replace(reading, request=replace(request, formula=formula))
    used = PartitionReader(reading, empty_partition(data)).used
    columns = [name for name in data.columns if name in used]
    return replace(encoding, reading=reading, coder=None), data[columns]


def check_unchanged(rows: int | None, expected: int) -> None:
    if rows != expected:
        raise DataError(
            f"The Dask DataFrame gave {expected:,} usable rows on one pass and {rows or 0:,} on the "
            "next. Seed anything random in it, or call data.persist() first."
        )


def _scanned(reading: Reading, partitions: Partitions[pd.DataFrame]) -> tuple[Reading, Scan]:
    def over_all(reading: Reading) -> Scan:
        return partitions.total(partial(scan, reading), partial(merged, reading))

    found, request = over_all(reading), reading.request
    if not len(found.first_times):
        return reading, found
    grid = _grid(found.first_times, request.time_tolerance)
    may_leave_out = request.formula.start or request.start_time is not None
    if len(grid) == len(found.first_times) or not may_leave_out:
        grids = (_grid(found.times, request.time_tolerance),) if found.rows else ()
        return replace(reading, grids=grids), found
    # Which rows have no time at risk depends on the merging, and that on the rows which remain.
    while not (reading.grids and np.array_equal(grid, reading.grids[-1])):
        reading, before = replace(reading, grids=(*reading.grids, grid)), found.rows
        found = over_all(reading)
        if not found.rows:
            break
        # The rows can only become fewer, which ends the search.
        if len(reading.grids) > 1 and found.rows >= before:
            check_unchanged(found.rows, before)
            break
        grid = _grid(found.times, request.time_tolerance)
    return reading, found


def _grid(times: Floats, tolerance: float) -> Floats:
    merged, _, ticks = _core.timeline(None, times, tolerance)
    return merged[np.unique(ticks)]


def _sums(encoding: Encoding, review: Review, partition: pd.DataFrame) -> Sums | None:
    if (found := encoding.with_levels(partition)) is None:
        return None
    (coded, levels), request = found, encoding.reading.request
    sample, subjects = coded.sample, coded.sample.subjects
    named = {
        request.id: subjects.levels if subjects else None,
        request.cluster_name: sample.cluster_labels,
    }
    doubts = [
        message
        for name, ids in named.items()
        if name is not None and ids is not None and ids.nlevels == 1
        for message in doubts_about(ids, str(name), ignore_case=False)
    ]
    sample, reviewed = review(request, sample)
    # Partitions give the same warning with their own examples, which follow a colon or the id's name.
    by_kind = {own.partition(":")[0]: own for own in reversed(doubts)}
    by_kind |= {
        own.partition(f"`{request.id}` ")[0]: own for own in (*coded.history_doubts, *reviewed)
    }
    outcomes = None
    if not encoding.reading.is_regression:
        outcomes = Outcomes.of(sample, 0 if encoding.states is None else len(encoding.states))
    has_lengths = sample.rows.entry is not None and not encoding.reading.is_regression
    return Sums.of(sample, levels, by_kind, outcomes, has_lengths, coded.endings)


def _cohort(encoding: Encoding, found: Scan, sums: Sums, variables: tuple[str, ...]) -> DaskCohort:
    request, strata, groups = encoding.reading.request, encoding.strata, encoding.groups
    sample = replace(aggregated_sample(sums.table, strata, groups), start_time=request.start_time)
    dropped = {
        left.reason: left.count for left in sorted(found.omissions, key=lambda left: -left.count)
    }
    counts = sums.rows, sums.subjects, sums.events, sums.time_at_risk, 0, sums.subjects_by_group
    labels, census = (strata, groups, request.is_robust, sample.origin, variables), sums.census
    is_split = bool(sums.joins) and sums.joins[0].are_many()
    census = replace(census, counts_rows=is_split or request.formula.kind == "Counts")
    # The aggregated rows do not say how long those who enter late are followed.
    if sample.rows.entry is None:
        census = census.with_follow_up(sample)
    elif sums.lengths is not None and not census.counts_rows:
        census = replace(census, follow_up=medians_of(sums.lengths, len(groups)))
    hashed = sample
    if request.formula.kind == "Counts" or request.marks is not None:
        # Nor do they have these. Few digits are kept, as the sums depend on the partitions.
        rounded = np.array([[sums.observed], [sums.time_at_risk]], np.float32)
        hashed = replace(sample, extras=dict(zip(("events", "exposure"), rounded, strict=True)))
    totals = Totals(*counts, dropped), Digests.of(hashed), sums.table
    detailed = None if sums.outcomes is None else sums.outcomes.sample(groups, request.start_time)
    return DaskCohort(*labels, *totals, found.dropped, detailed, is_split, by_level=census)
