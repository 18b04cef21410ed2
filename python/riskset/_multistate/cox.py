"""A Cox model for each transition, fitted together so that they can share coefficients."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from .. import _core
from .._cox.model import CoxModel
from .._data.formula import parse_formula
from .._data.read import Covariates, read_regression
from .._data.sample import Sample
from .._errors import DataError, check_choice, listing, quoted, show
from .._recurrent.episodes import Episodes, on_gap_time
from .._types import Data
from .cox_fit import MultiStateCoxFit, Transition
from .states import StateOptions, States, ask_for_states

Pair = tuple[Any, Any]


@dataclass(frozen=True, repr=False)
class MultiStateCox(CoxModel, StateOptions):
    """Cause-specific and transition-specific Cox models, from one table of rows.

    The last argument of `Surv`, `id`, `state` and `censored` are as for `AalenJohansen`.
    `terms={(a, b): "x + z"}` gives a transition its own right side, and `shared={"x": [(a, c),
    (b, c)]}` gives transitions one coefficient. `clock="reset"` counts time from entering a state.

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

    _is_one_likelihood = False
    _title = "Multi-state Cox regression"
    _fit_type: ClassVar[Any] = MultiStateCoxFit

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("clock", self.clock, ("forward", "reset"))
        ask_for_states(self, self.censored, self.state)
        pairs = [
            *(self.terms or {}),
            *(pair for group in (self.shared or {}).values() for pair in group),
        ]
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
            raise ValueError(
                "In `terms` and `shared`, a transition is a pair (from_state, to_state)."
            )
        object.__setattr__(self, "terms", self.terms and dict(self.terms))
        object.__setattr__(
            self,
            "shared",
            self.shared and {k: [tuple(p) for p in v] for k, v in self.shared.items()},
        )
        self._ask(formula=parse_formula(self._formula_with(self._right_sides())))

    def _right_sides(self) -> list[str]:
        return list(
            dict.fromkeys([parse_formula(self.formula).right, *(self.terms or {}).values()])
        )

    def _formula_with(self, sides: Sequence[str]) -> str:
        left = self.formula.rstrip().removesuffix(parse_formula(self.formula).right)
        return left + (sides[0] if len(sides) == 1 else " + ".join(f"({side})" for side in sides))

    def fit(self, data: Data) -> MultiStateCoxFit:  # type: ignore[override]
        """Maximise the product of the transitions' partial likelihoods."""
        sample, everything = read_regression(self._request, data)
        if not sample.rows.event.any():
            raise DataError(f"{self._no_events()}, so there is nothing to fit. Check `censored`.")
        states = States.of(self, data, sample if sample.placement.kept is None else None).of_rows(
            sample
        )
        pairs = {
            (states.labels[a], states.labels[b]): (a, b)
            for a, b in states.transitions(sample.rows.event)
        }
        named = [
            *(self.terms or {}),
            *(pair for group in (self.shared or {}).values() for pair in group),
        ]
        if unknown := [pair for pair in named if pair not in pairs]:
            raise DataError(
                f"No row has the transition {show(unknown[0])}. Those in the data are {listing(pairs)}."
            )
        sides = {pair: (self.terms or {}).get(pair, self._right_sides()[0]) for pair in pairs}
        read = {
            side: self._read_side(data, side, sample) if self.terms else (sample, everything)
            for side in set(sides.values())
        }
        clocked = self._clocked(data, sample)
        transitions = {}
        for pair, (origin, target) in pairs.items():
            own, covariates = read[sides[pair]]
            at_risk = np.flatnonzero(states.occupied == origin)
            rows = clocked.rows._replace(
                event=sample.rows.event & (states.entered == target)
            ).within(own.strata)
            part = replace(sample, rows=rows, strata=own.strata).take(at_risk)
            likelihood = self._likelihood(part, covariates.take(at_risk))
            transitions[pair] = Transition(
                origin,
                target,
                self._formula_with([sides[pair]]),
                part,
                covariates.coder,
                likelihood,
                [],
            )
        names = self._number_parameters(transitions)
        parts = [(own.likelihood.core, own.parameters) for own in transitions.values()]
        try:
            estimates = _core.fit(parts, self._start(names), self.max_iter, self.firth)
        except OverflowError:
            raise DataError(
                "The likelihood overflows. Rescale the largest covariates, and check `init`."
            ) from None
        return MultiStateCoxFit(self, sample, states, transitions, names, estimates)._announced()

    def _read_side(self, data: Data, side: str, sample: Sample) -> tuple[Sample, Covariates]:
        """One right side, on the rows that are complete for all of them."""
        left_out = np.isnan(sample.placement.filled(np.zeros(len(sample))))
        request = replace(
            self._request,
            formula=parse_formula(self._formula_with([side])),
            excluded=(left_out, ""),
        )
        return read_regression(request, data, quietly=True)

    def _clocked(self, data: Data, sample: Sample) -> Sample:
        rows = sample.rows
        if self.clock == "forward" or rows.entry is None:
            return sample
        origin = (
            rows.times[rows.entry]
            if self.id is None
            else Episodes.of(self._request, data, None).of_rows(sample).origin
        )
        return on_gap_time(sample, origin, self.time_tolerance)

    def _number_parameters(self, transitions: Mapping[Pair, Transition]) -> list[str]:
        """Fills in each transition's `parameters`, and returns their names."""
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
        return list(numbers)
