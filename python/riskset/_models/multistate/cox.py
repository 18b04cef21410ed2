"""A Cox model for each transition, fitted together so that they can share coefficients.

See "Multi-state models" in docs/methods.md.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, groupby
from typing import Any, ClassVar, NoReturn

import numpy as np

from ... import _core
from ..._backends.memory.cohort import MemoryCohort
from ..._backends.memory.cox import MemoryLikelihood
from ..._data.census import lengths_followed
from ..._data.episodes import Episodes, on_gap_time
from ..._data.frame import LeaveOut
from ..._data.held import Held
from ..._data.read import Covariates, Reader
from ..._data.request import Request
from ..._data.sample import Sample
from ..._data.states import States
from ..._data.table import Table
from ..._errors import DataError, FormulaError, check_choice, listing, quoted, show
from ..._inference.wald import Coefficients
from ..._types import Array, Codes, Data
from ..cox.model import TIES, CoxModel, refuse_selection
from ..regression.fit import announced
from ..regression.wald import Wording
from .cox_fit import MultiStateCoxFit
from .fitted import FittedMultiState, MultiStateEstimates, MultiStateRows, Transition
from .pools import RATIO, Member, Pool
from .states import StateOptions

Pair = tuple[Any, Any]


def _copied(
    own: Sample, covariates: Covariates, rows: Array, positions: Codes
) -> tuple[Array, Held]:
    """One side's covariates in those `rows` that have them. `positions` places rows in the table."""
    known = own.placement.positions()
    rows = rows[np.isin(positions[rows], known)]
    chosen = np.searchsorted(known, positions[rows])
    return rows, Held.of(covariates.take(chosen), len(rows), own.strata.take(chosen).codes)


@dataclass(frozen=True, repr=False)
class MultiStateCox(CoxModel, StateOptions):
    """Cause-specific and transition-specific Cox models, from one table of rows.

    The last argument of `Surv` is the state entered.

    Parameters
    ----------
    clock : {"forward", "reset"}
        Whether time runs on, or counts from entering a state.
    terms : dict
        A right side of its own for some transitions, as in `{(a, b): "x + z"}`.
    shared : dict
        The transitions that have one coefficient for a term, as in `{"x": [(a, c), (b, c)]}`.
    baselines : list of lists
        Groups of transitions whose baselines are proportional, as in `[[(a, c), (b, c)]]`. Each after
        the first of its group has the term "(baseline)", the log of its ratio to the first.

    References
    ----------
    Cox (1972), Journal of the Royal Statistical Society B 34, 187-220.

    Andersen and Gill (1982), Annals of Statistics 10, 1100-1120.

    Examples
    --------
    >>> import riskset as rs
    >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
    >>> fit = rs.MultiStateCox("Surv(ptime, outcome) ~ age").fit(mgus2)
    >>> fit["initial", 2].coef.round(3).tolist()
    [0.062]
    """

    id: Hashable = field(default=None)
    ties: str = field(default="breslow", kw_only=False)
    clock: str = "forward"
    terms: Mapping[Pair, str] | None = field(default=None, hash=False)
    shared: Mapping[str, Sequence[Pair]] | None = field(default=None, hash=False)
    baselines: Sequence[Sequence[Pair]] | None = field(default=None, hash=False)

    _fit_type: ClassVar[Any] = MultiStateCoxFit

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("clock", self.clock, ("forward", "reset"))
        self._ask_for_states(self.censored, self.state)
        is_listed = all(isinstance(own, tuple | list) for own in self.baselines or ())
        if not is_listed or not all(
            isinstance(own, tuple | list) and len(own) == 2 for own in self._named()
        ):
            raise ValueError(
                "In `terms`, `shared` and `baselines`, a transition is a pair (from_state, to_state), "
                "and `baselines` is a list of lists of them."
            )
        groups = [[tuple(pair) for pair in own] for own in self.baselines or ()]
        if any(len(own) < 2 for own in groups) or len({*chain(*groups)}) < sum(map(len, groups)):
            raise ValueError(
                "Each group of `baselines` needs two or more transitions, which are in no other."
            )
        object.__setattr__(self, "baselines", groups or None)
        object.__setattr__(self, "terms", self.terms and dict(self.terms))
        object.__setattr__(
            self,
            "shared",
            self.shared and {k: [tuple(p) for p in v] for k, v in self.shared.items()},
        )
        for side in (self.terms or {}).values():
            formula = self._request.formula.with_right_side(side)
            self._ask_for_names(formula.expressions())
            if formula.cluster and self._request.cluster_name is None:
                own = replace(self._request.formula, cluster=formula.cluster)
                self._ask(formula=own)

    def _named(self) -> list[Pair]:
        return [*(self.terms or {}), *chain(*(self.shared or {}).values(), *(self.baselines or ()))]

    def _candidates(self, data: Data) -> NoReturn:
        refuse_selection(self)

    def _side(self, pair: Pair) -> str:
        return (self.terms or {}).get(pair, self._request.formula.right)

    def fit(self, data: Data) -> MultiStateCoxFit:  # type: ignore[override]
        """Maximise the product of the transitions' partial likelihoods.

        Returns
        -------
        MultiStateCoxFit
            The estimates. The model itself stays as it was.
        """
        sample, histories, states, read = self._read_sides(Table(data))
        if not sample.rows.event.any():
            raise DataError(
                f"{self._request.no_events()}, so there is nothing to fit. Check `censored`."
            )
        states = states.of_rows(sample)
        pairs = {
            (states.labels[a], states.labels[b]): (a, b)
            for a, b in states.transitions(sample.rows.event)
        }
        if unknown := [pair for pair in self._named() if pair not in pairs]:
            raise DataError(
                f"No row has the transition {show(unknown[0])}. Those in the data are {listing(pairs)}."
            )
        clocked = self._clocked(histories, sample)
        transitions, likelihoods = self._likelihoods(clocked, sample, states, pairs, read)
        names = self._number_parameters(transitions)
        pools = self._pools(transitions, likelihoods, clocked, states, next(iter(read.values()))[1])
        elsewhere = {}
        for side, (own, covariates) in read.items():
            formula = f"{self._request.formula.left} ~ {side}"
            is_held = np.zeros(len(states.labels), dtype=bool)
            is_held[[step.origin for step in transitions.values() if step.formula == formula]] = (
                True
            )
            if is_held.any() and not (is_held := is_held[states.occupied]).all():
                first, positions = sample.first_rows(), sample.placement.positions()
                elsewhere[formula] = _copied(own, covariates, first[~is_held[first]], positions)
        cohort = MemoryCohort.of(self._request, sample)
        rows = MultiStateRows(cohort, states.occupied, likelihoods, elsewhere, pools)
        return self._maximised_together(rows, states, transitions, names)

    def _pools(
        self,
        transitions: Mapping[Pair, Transition],
        likelihoods: list[MemoryLikelihood],
        clocked: Sample,
        states: States,
        covariates: Covariates,
    ) -> dict[int, Pool]:
        members = {
            pair: Member(
                likelihood, np.flatnonzero(states.occupied == own.origin), own.parameters, own.ratio
            )
            for (pair, own), likelihood in zip(transitions.items(), likelihoods, strict=True)
        }
        pools = {
            k: Pool(likelihoods[k], own.parameters)
            for k, own in enumerate(transitions.values())
            if own.lender is None
        }
        for group in self.baselines or ():
            coders = [transitions[pair].coder for pair in group]
            if any(own.design.time_functions for own in coders):
                raise FormulaError(
                    "A transition in `baselines` takes no tt(). Split the rows in time instead."
                )
            strata = [own.strata_keys.index() for own in coders]
            if not all(own.equals(strata[0]) and own.names == strata[0].names for own in strata):
                raise DataError(
                    f"{listing(group)} share a baseline, so give them the same strata()."
                )
            pool = Pool.of([members[pair] for pair in group], clocked, covariates)
            pools[list(transitions).index(group[0])] = pool
        return pools

    def _likelihoods(
        self,
        clocked: Sample,
        sample: Sample,
        states: States,
        pairs: Mapping[Pair, tuple[int, int]],
        read: Mapping[str, tuple[Sample, Covariates]],
    ) -> tuple[dict[Pair, Transition], list[MemoryLikelihood]]:
        """The transitions out of one state differ in their events, and share the rest of their rows."""
        transitions, likelihoods = {}, []
        for origin, leaving in groupby(pairs, lambda pair: pairs[pair][0]):
            at_risk: Array = np.flatnonzero(states.occupied == origin).astype(np.uint32)
            shared = clocked.take(at_risk)
            for pair in leaving:
                own, covariates = read[self._side(pair)]
                target = pairs[pair][1]
                among_own = at_risk
                if len(own) != len(sample):
                    positions = sample.placement.positions()[at_risk]
                    among_own = np.searchsorted(own.placement.positions(), positions)
                event = (sample.rows.event & (states.entered == target))[at_risk]
                strata = own.strata.take(among_own)
                rows = shared.rows._replace(event=event).within(strata)
                formula = f"{self._request.formula.left} ~ {self._side(pair)}"
                transitions[pair] = Transition(origin, target, formula, covariates.coder, [])
                covariates = covariates.take(among_own)
                part = replace(shared, rows=rows, strata=strata)
                cohort = MemoryCohort(part, self._request.is_robust, covariates.levels())
                likelihoods.append(self._likelihood(cohort, covariates))
        return transitions, likelihoods

    def _maximised_together(
        self,
        rows: MultiStateRows,
        states: States,
        transitions: Mapping[Pair, Transition],
        names: list[str],
    ) -> MultiStateCoxFit:
        try:
            maximum, estimable, at_zero = _core.fit(
                rows.parts(), self._start(names), self.max_iter, self.firth
            )
        except OverflowError:
            raise DataError(
                "The likelihood overflows. Rescale the largest covariates, and check `init`."
            ) from None
        by_columns: dict[tuple[int, ...], str] = {}
        for (a, b), own in transitions.items():
            for term, columns in own.coder.design.terms.items():
                by_columns.setdefault(
                    tuple(own.parameters[j] for j in columns), f"{':'.join(term)}[{a}->{b}]"
                )
            if own.ratio is not None:
                by_columns[own.ratio,] = names[own.ratio]
        terms = {name: columns for columns, name in by_columns.items()}
        fitted = Coefficients.of(
            names, terms, maximum, estimable, rows.score_variance(maximum["coef"])
        )
        fitted = replace(fitted, shown=[j for own in transitions.values() for j in own.shown])
        remedy = "Use firth=True, or give that transition fewer `terms`."
        wording = Wording("Multi-state Cox regression", remedy=remedy)
        estimates = MultiStateEstimates(
            wording, fitted, TIES[self.ties], states.labels, list(transitions.values())
        )
        if self.clock == "reset" and self.id is not None:
            longest = lengths_followed(rows.cohort.risk_sets()).lengths.max()
            estimates = replace(estimates, follow_up=float(longest))
        return announced(
            MultiStateCoxFit(self, FittedMultiState(self, rows.cohort, estimates, rows, at_zero))
        )

    def _read_sides(
        self, table: Table
    ) -> tuple[Sample, Sample, States, dict[str, tuple[Sample, Covariates]]]:
        """The rows used, the histories and their states, and each right side on its own rows."""
        request = self._request
        if not self.terms:
            reader = Reader(request, table)
            sample, covariates = reader.read_regression()
            histories = reader.histories(sample)
            sides = {request.formula.right: (sample, covariates)}
            return sample, histories, States.of(self._request, histories), sides
        reader = Reader(request.without_covariates(), table)
        histories = reader.histories()
        states = States.of(self._request, histories)
        origins: dict[str, list[int]] = {}
        for a, b in states.of_rows(histories).transitions(histories.rows.event):
            origins.setdefault(self._side((states.labels[a], states.labels[b])), []).append(a)
        strata = [dict(request.formula.with_right_side(side).strata) for side in origins]
        if common := [
            text for text in next(iter(strata), ()) if all(text in own for own in strata)
        ]:
            # The first states are those of each stratum that all transitions have.
            reader = Reader(
                replace(self._request_for(" + ".join(common)), missing=request.missing), table
            )
            reader.histories()
        readers = {side: Reader(self._request_for(side), table) for side in origins}
        sides = {side: own.read_regression(quietly=True) for side, own in readers.items()}
        # A covariate is needed only in the states that its transitions leave.
        for side, own in readers.items():
            for positions, why in own.frame.left_out:
                needed = np.zeros(len(states.occupied), dtype=bool)
                needed[positions] = np.isin(states.occupied[positions], origins[side]) & why.missing
                reader.frame.leave_out_of_table(LeaveOut(needed, why.reason, missing=True))
        sample = reader.frame.settle(lambda: reader.sample(()))
        left_out = np.isnan(sample.placement.filled(np.zeros(len(sample))))
        for side, own in readers.items():
            if left_out[sides[side][0].placement.positions()].any():
                own.frame.leave_out_of_table(LeaveOut(left_out, "not used"))
                sides[side] = own.read_regression(quietly=True)
        reader.announce(*readers.values())
        return sample, histories, states, sides

    def _request_for(self, side: str) -> Request:
        formula = self._request.formula
        own = replace(formula.with_right_side(side), cluster=formula.cluster)
        return replace(self._request, formula=own, missing="drop")

    def _clocked(self, histories: Sample, sample: Sample) -> Sample:
        rows = sample.rows
        if self.clock == "forward" or rows.entry is None:
            return sample
        origin = (
            rows.times[rows.entry]
            if self.id is None
            else Episodes.of(histories).of_rows(sample).origin
        )
        return on_gap_time(sample, origin, self.time_tolerance)

    def _number_parameters(self, transitions: dict[Pair, Transition]) -> list[str]:
        """Fills in each transition's `parameters`, `lender` and `ratio`, and returns the names of all."""
        owner: dict[tuple[Pair, str], Pair] = {}
        for term, group in (self.shared or {}).items():
            for pair in group:
                design = transitions[pair].coder.design
                columns = [
                    design.names[j]
                    for t, js in design.terms.items()
                    if ":".join(t) == term
                    for j in js
                ]
                if not columns and term not in design.names:
                    raise ValueError(
                        f"shared names `{term}`, but {show(pair)} has only {quoted(design.names)}."
                    )
                owner |= {(pair, column): group[0] for column in columns or [term]}
        numbers: dict[str, int] = {}
        for pair, transition in transitions.items():
            for column in transition.coder.design.names:
                a, b = owner.get((pair, column), pair)
                transition.parameters.append(
                    numbers.setdefault(f"{column}[{a}->{b}]", len(numbers))
                )
            for group in (own for own in self.baselines or () if pair in own):
                name, lender = f"{RATIO}[{pair[0]}->{pair[1]}]", list(transitions).index(group[0])
                ratio = None if pair == group[0] else numbers.setdefault(name, len(numbers))
                transitions[pair] = replace(transition, lender=lender, ratio=ratio)
        return list(numbers)
