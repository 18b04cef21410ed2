"""A Cox model whose rows are all at hand. Rust holds the one copy of the covariates."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ... import _core
from ..._data.censoring import Censoring
from ..._data.design import Column, Design
from ..._data.dummies import Dummies, coded
from ..._data.held import Block, Held
from ..._data.limits import check_rows
from ..._data.pieces import cut
from ..._data.read import Covariates
from ..._data.risk_table import FollowUp
from ..._data.sample import Clusters, Rows, Sample
from ..._data.varying import at_event_times
from ..._errors import overflow_allowed
from ..._inference.baseline import Baseline, Estimates, Hazards
from ..._inference.hazards import Slots
from ..._inference.influence import Units
from ..._inference.linear import labelled_predictor
from ..._inference.operators import Linear, matrix
from ..._inference.residuals import BY_EVENT, BY_ROW, from_expected, from_scores
from ..._inference.wald import Coefficients
from ..._types import Array, Codes, Evaluation, Floats, Maximised, Maximum
from ..interface import PartialLikelihood
from .cohort import MemoryCohort
from .influence import hazard_noise

_EXACT = ("discrete", "marginal")
# Up to so many dummies, a matrix of influences is small and quicker than a sweep for each product.
_MOST_WRITTEN_OUT = 16


class Inputs(NamedTuple):
    rows: Rows
    columns: Sequence[Column]
    offset: Column | None
    ties: str
    # Columns that are multiplied by a function of time, with its value at each of `rows.times`.
    varying: Sequence[tuple[int, Floats]] = ()
    # For columns that an earlier instance centred.
    centres: Floats | None = None
    ipcw: Censoring | None = None
    # Only `with_codes` sets these. `columns` then fill the places that they leave.
    factors: Sequence[Dummies] = ()
    # Where `rows` are pieces of the fitted ones, the row of each.
    source: Codes | None = None

    def with_codes(self) -> "Inputs":
        """As Rust takes them, if there is room."""
        is_exact = self.ties in _EXACT
        columns, factors = (self.columns, ()) if is_exact else coded(self.columns)
        rows, centres = len(self.rows.exit), self.rows.strata * len(self.columns)
        check_rows(rows, len(columns) + 2 * len(factors) + centres / max(rows, 1))
        own = self._replace(ipcw=self.ipcw.in_cells()) if self.ipcw else self
        return own._replace(columns=columns, factors=factors) if factors else own

    @staticmethod
    def of(sample: Sample, covariates: Covariates, ties: str) -> "Inputs":
        design = covariates.coder.design
        whole = Inputs(sample.rows, covariates.columns, covariates.offset, ties)
        inputs = whole.in_pieces(design) if design.joint_functions else whole
        at_times = {
            text: at_event_times(function.value, text, inputs.rows)
            for text, function in design.time_functions.items()
            if text not in design.joint_functions
        }
        varying = [
            (j, at_times[text])
            for j, parts in enumerate(design.recipes)
            for text, _ in parts
            if text in at_times
        ]
        return inputs._replace(varying=varying)

    def in_pieces(self, design: Design) -> "Inputs":
        rows, slots = self.rows, Slots.of(self.rows)
        if rows.entry is None:
            # An event at the first time counts, so the pieces begin at one that is added before it.
            times = np.append(rows.times[0] - 1 - abs(rows.times[0]), rows.times)
            rows = rows._replace(times=times, entry=0 * rows.exit, exit=rows.exit + 1)
        assert rows.entry is not None
        columns = [*self.columns, *filter(None, [self.offset])]
        pieces = cut(design, columns, rows.stratum, (slots.first, slots.end, slots.time))
        entry, exit_ = pieces.ends(
            rows.entry, rows.exit, np.searchsorted(rows.times, slots.time) - 1
        )
        rows = rows.take(pieces.row)
        mark = None if rows.mark is None else np.where(pieces.is_last, rows.mark, 1.0)
        rows = rows._replace(entry=entry, exit=exit_, event=rows.event & pieces.is_last, mark=mark)
        offset = pieces.columns.pop() if self.offset else None
        return self._replace(rows=rows, columns=pieces.columns, offset=offset, source=pieces.row)


class CoxColumns:
    """The Rust side of a fit, in a form that can be pickled and extended. It has no labels."""

    def __init__(self, inputs: Inputs) -> None:
        self.core = _core.Cox(stored := inputs.with_codes())
        self._inputs, self._dense = inputs._replace(columns=(), offset=None), len(stored.columns)
        self.rows, self.size, self.ipcw = inputs.rows, len(inputs.columns), inputs.ipcw
        self.source = inputs.source
        # The columns that keeping factors as codes has spared.
        self.spared = self.size - self._dense - 2 * len(stored.factors)
        # With any offset.
        self.width = self.size + (inputs.offset is not None)

    def __reduce__(self) -> tuple[Any, ...]:
        return CoxColumns, (self.inputs()._replace(centres=self.core.centres()),)

    def maximise(
        self, init: Sequence[float] | None, max_iter: int, firth: bool = False
    ) -> Maximised:
        return _core.fit([(self.core, list(range(self.size)))], init, max_iter, firth)

    def check_room(self, by_row: int, by_time: int) -> None:
        """For work that holds so many vectors of covariates for each row and each event time."""
        rows = len(self.rows.exit)
        if self._inputs.ipcw or self._inputs.varying or self._inputs.ties in _EXACT:
            by_row, by_time = by_row + 1, by_time + 3
        times = min(int(np.count_nonzero(self.rows.event)), len(self.rows.times) * self.rows.strata)
        check_rows(rows, self.size * (by_row + by_time * times / rows))

    def units(self, clusters: Clusters) -> Clusters:
        """A row's pieces are not independent of each other."""
        if self.source is None:
            return clusters
        own = clusters.take(self.source)
        return own._replace(codes=self.source) if own.codes is None else own

    def at_times(self, weights: Floats | None) -> Floats | None:
        """With one for any time that pieces have added before the others."""
        if weights is None:
            return None
        return np.pad(weights, (len(self.rows.times) - len(weights), 0), "edge")

    def at_exits(self, values: Array) -> Array:
        """For each fitted row, the value of its last piece."""
        return values if self.source is None else values[np.cumsum(np.bincount(self.source)) - 1]

    def _summed(self, values: Floats) -> Floats:
        if self.source is None:
            return values
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.source, prepend=-1)))

    def expected_events(self, coef: Floats) -> Floats:
        return self._summed(self.core.expected_events(coef))

    def score_residuals(self, coef: Floats) -> Floats:
        self.check_room(2, 2)
        return self._summed(self.core.score_residuals(coef).reshape(len(self.rows.exit), len(coef)))

    def centres(self) -> Floats:
        """A row for each stratum, and a column for each coefficient and any offset."""
        return self.core.centres().reshape(self.rows.strata, self.width)

    def raw_column(self, index: int) -> Floats:
        """A covariate as it was given, up to rounding."""
        stratum = 0 if self.rows.stratum is None else self.rows.stratum
        values: Floats = self.core.centred_column(index) + self.centres()[stratum, index]
        return self.at_exits(values)

    def raw_factors(self) -> list[Block]:
        """The columns that are kept as codes, as they were given."""
        found, centres = [], self.centres()
        for places, (level, value) in self.core.factors():
            own = level.astype(np.uint32)
            # A factor is centred only in the strata where it has one level.
            if centres[:, places].any():
                stratum = 0 if self.rows.stratum is None else self.rows.stratum
                value += centres[:, places][stratum, own]
            found.append(Block(places, self.at_exits(own), self.at_exits(value)))
        return found

    def inputs(self) -> Inputs:
        """With the columns centred, which leaves the likelihood as it is."""
        check_rows(len(self.rows.exit), self._dense)
        dummies: dict[int, Column] = {}
        for places, (level, value) in self.core.factors():
            dummies |= zip(places, Dummies.written_out(level, value, len(places)), strict=True)
        columns = [
            dummies.get(j) or [(self.core.centred_column(j), None)] for j in range(self.width)
        ]
        offset = columns.pop() if self.width > self.size else None
        return self._inputs._replace(columns=columns, offset=offset, centres=None)

    def extended(
        self, columns: Sequence[Column], varying: Sequence[tuple[int, Floats]] = ()
    ) -> "CoxColumns":
        own = self.inputs()
        varying = [*own.varying, *((self.size + index, values) for index, values in varying)]
        return CoxColumns(own._replace(columns=[*own.columns, *columns], varying=varying))


class MemoryBaseline(Baseline):
    def __init__(
        self, columns: CoxColumns, estimates: Estimates, method: str, start: float
    ) -> None:
        # With many levels, each cluster's influence on each coefficient would far outgrow the codes.
        # Only the errors at each time need it written out.
        is_wanted = estimates.is_pointwise or estimates.loadings is not None
        self._is_lazy = columns.spared > _MOST_WRITTEN_OUT and not is_wanted
        columns.check_room(estimates.clusters is not None and not self._is_lazy, 4)
        given = estimates._replace(loadings=np.empty((0, 0))) if self._is_lazy else estimates
        core = _core.Baseline(columns.core, columns.rows.times, given, method, start)
        super().__init__(core, estimates, columns.centres(), method, start)
        # Only robust errors go back to the rows.
        self._made_from = (
            None if estimates.clusters is None else (columns, estimates, method, start)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            super().__reduce__() if self._made_from is None else (MemoryBaseline, self._made_from)
        )

    def pointwise(self) -> Baseline:
        if self._made_from is None:
            return self
        columns, estimates, method, start = self._made_from
        return MemoryBaseline(columns, estimates._replace(is_pointwise=True), method, start)

    def noise(self, table: Hazards) -> tuple[Linear, Linear, bool]:
        if self._made_from is None or (terms := self.core.row_terms()) is None:
            return super().noise(table)
        (columns, estimates, *_), (predictor, jump, drift, loadings) = self._made_from, terms
        assert estimates.clusters is not None
        units = Units.of(estimates.clusters, columns.rows)
        hazards = hazard_noise(
            columns.rows, units, table, (predictor, jump, drift), columns.ipcw, self.core.pieces()
        )
        if self._is_lazy:
            scores = Linear(columns.size, units.size, self._apply_scores)
            return hazards, matrix(estimates.loading.T) @ scores, True
        return hazards, matrix(loadings.reshape(units.size, self.root.shape[1]).T), True

    def _apply_scores(self, x: Floats, transposed: bool) -> Floats:
        return self.core.apply_scores(x, transposed)


class MemoryLikelihood(PartialLikelihood):
    cohort: MemoryCohort

    def __init__(self, cohort: MemoryCohort, covariates: Covariates, inputs: Inputs) -> None:
        self.cohort, self.coder, self.ties = cohort, covariates.coder, inputs.ties
        self.sample, self.retained = cohort.risk_sets(), covariates.retained
        self.held, self.has_ipcw = CoxColumns(inputs), inputs.ipcw is not None

    def maximise(self, init: Sequence[float] | None, max_iter: int, firth: bool) -> Maximised:
        return self.held.maximise(init, max_iter, firth)

    def fit_within(
        self,
        start: Floats,
        free: Sequence[int],
        estimable: Sequence[int],
        max_iter: int,
        firth: bool,
    ) -> Maximum:
        parts = [(self.held.core, list(range(self.held.size)))]
        return _core.fit_within(parts, start, free, estimable, max_iter, firth)

    def evaluate(self, coef: Floats, weights: Floats | None = None) -> Evaluation:
        return self.held.core.evaluate(coef, self.held.at_times(weights))

    def score_variance(self, coef: Floats, weights: Floats | None = None) -> Floats | None:
        if self.cohort.clusters is None:
            return None
        self.held.check_room(0, 1 if weights is None else 2)
        clusters = self.held.units(self.cohort.clusters)
        return self.held.core.score_variance(coef, clusters, self.held.at_times(weights))

    def baseline(self, estimates: Estimates, method: str, start: float) -> Baseline:
        clusters = self.cohort.clusters and self.held.units(self.cohort.clusters)
        return MemoryBaseline(self.held, estimates._replace(clusters=clusters), method, start)

    def with_sandwich(self) -> "MemoryLikelihood":
        """The same rows, with robust errors."""
        robust = copy.copy(self)
        robust.cohort = MemoryCohort(self.sample, True)
        return robust

    def covariates(self) -> Held:
        held, stratum = self.held, self.sample.rows.stratum
        return Held(
            self.coder, self.covariate, held.width, self.retained, stratum, held.raw_factors
        )

    def linear_predictor(self, coef: Floats) -> Floats:
        return self.held.core.linear_predictor(coef)

    def covariate(self, index: int) -> Floats:
        """A column of the design, or after the last any offset, up to rounding."""
        return self.held.raw_column(index)

    def for_prediction(self) -> CoxColumns:
        """The columns, with nothing in them that was estimated from a row's own outcome."""
        return self.held

    def extended(self, columns: Sequence[Column]) -> "MemoryLikelihood":
        """With further columns, which have no names."""
        larger = copy.copy(self)
        larger.held = self.held.extended(columns)
        return larger

    def predictor(self, coef: Floats, kind: str) -> pd.Series:
        return labelled_predictor(kind, self.linear_predictor(coef), self.sample.placement)

    def residuals(self, fitted: Coefficients, kind: str) -> pd.Series | pd.DataFrame:
        placement, rows, held = self.sample.placement, self.sample.rows, self.held
        coef, cov = fitted.values, fitted.model_cov
        if kind in BY_ROW:
            return placement.series(
                from_expected(kind, rows.observed(), held.expected_events(coef)), kind
            )
        if kind in BY_EVENT:
            held.check_room(2, 2)
            events, values = held.core.schoenfeld_residuals(coef)
            events = events if held.source is None else held.source[events]
            values = values.reshape(len(events), len(cov))
            if kind == "scaled-schoenfeld":
                with overflow_allowed():
                    values = values @ (cov * rows.weighted(rows.event).sum())
                values += coef
            index = placement.index[events if placement.kept is None else placement.kept[events]]
        else:
            values = from_scores(kind, held.score_residuals(coef), fitted, rows.weight)
            values, index = placement.filled(values), placement.index.copy()
        values[:, ~fitted.is_estimable] = np.nan
        return pd.DataFrame(values, index, pd.Index(fitted.names, dtype=str), copy=False)

    def unweighted(self) -> FollowUp:
        return FollowUp(self.sample.rows._replace(weight=None, mark=None))

    def rank_beside(self, larger: "MemoryLikelihood") -> int:
        """Of their columns with ours, and with any difference of offsets."""
        columns = larger.for_prediction()
        own, other = self.for_prediction().inputs(), columns.inputs()
        offsets = {sign: part.offset for sign, part in ((1.0, own), (-1.0, other)) if part.offset}
        difference = _core.combine(list(offsets.values()), list(offsets), len(self.sample))
        both = columns.extended([*own.columns, [(difference, None)]], own.varying)
        return len(both.maximise(None, 0)[1])
