"""A fitted multi-state Cox model."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _core
from .._cox.fit import CoxFit
from .._cox.likelihood import Likelihood
from .._cox.prediction import Predicted, Predictor, covariance_roots
from .._curves.curves import Curves
from .._curves.source import Computed
from .._data.grouping import places_among
from .._data.limits import check_rows
from .._data.newdata import Coder
from .._data.outcome import as_time
from .._data.sample import Clusters, Sample
from .._errors import DataError, listing, show
from .._regression.fit import RegressionFit
from .._report.report import Report
from .._types import Data, Floats
from .curves import NOT_SURVIVAL, StateSource, by_state
from .states import States

if TYPE_CHECKING:
    from .._core import _Evaluation, _Maximum
    from .cox import MultiStateCox


class Transition(NamedTuple):
    origin: int
    target: int
    formula: str
    sample: Sample
    coder: Coder
    likelihood: Likelihood
    # The parameter that each of its coefficients is.
    parameters: list[int]


class _SharingFit(CoxFit):
    def _fit_within(self, start: Floats, free: Sequence[int]) -> "_Maximum":
        raise ValueError(
            "This transition shares coefficients with others. Ask the whole fit instead."
        )


class MultiStateCoxFit(RegressionFit["MultiStateCox"]):
    """Results are indexed by `from_state`, `to_state` and `term`, and `fit[a, b]` is a `CoxFit`.

    In `wald_test` and `contrast`, the coefficient of `x` from a to b is written `x[a->b]`. A shared
    one goes by the first transition listed for it.

    >>> import riskset as rs
    >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
    >>> fit = rs.MultiStateCox("Surv(ptime, outcome) ~ age").fit(mgus2)
    >>> fit.wald_test("age[initial->1] = age[initial->2]").df
    1
    """

    _remedy_for_infinity = "Use firth=True, or give that transition fewer `terms`."

    def __init__(
        self,
        model: "MultiStateCox",
        sample: Sample,
        states: States,
        transitions: Mapping[tuple[Any, Any], Transition],
        names: list[str],
        estimates: tuple["_Maximum", list[int], "_Evaluation | None"],
    ) -> None:
        self._model, self._sample, self._states, self._transitions = (
            model,
            sample,
            states,
            transitions,
        )
        self._shown = np.array(
            [j for own in transitions.values() for j in own.parameters], dtype=np.intp
        )
        terms: dict[tuple[int, ...], str] = {}
        for (a, b), own in transitions.items():
            for term, columns in own.coder.design.terms.items():
                terms.setdefault(
                    tuple(own.parameters[j] for j in columns), f"{':'.join(term)}[{a}->{b}]"
                )
        self._set_estimates(
            names, {name: columns for columns, name in terms.items()}, *estimates[:2]
        )
        self._known_null = estimates[2]

    @cached_property
    def _index(self) -> pd.Index:
        rows = [
            (*pair, name)
            for pair, own in self._transitions.items()
            for name in own.coder.design.names
        ]
        # Levels keep the states' own order, which need not be sortable.
        levels = [
            self._states.labels,
            self._states.labels,
            pd.Index(list(dict.fromkeys(row[2] for row in rows))),
        ]
        codes = [
            places_among(level, pd.Index([row[k] for row in rows], dtype=level.dtype))
            for k, level in enumerate(levels)
        ]
        return pd.MultiIndex(levels, codes, names=["from_state", "to_state", "term"])  # type: ignore[arg-type]

    def _score_variance(self, coef: Floats, clusters: Clusters) -> Floats:
        check_rows(len(self._sample), 2 * len(coef))
        totals = np.zeros((clusters.size, len(coef)))
        for own in self._transitions.values():
            scores = own.likelihood.core.score_residuals(coef[own.parameters]).reshape(
                len(own.sample), len(own.parameters)
            )
            totals[:, own.parameters] += own.sample.clusters.totals(own.sample.rows, scores)
        return totals.T @ totals

    def _fit_within(self, start: Floats, free: Sequence[int]) -> "_Maximum":
        parts = [(own.likelihood.core, own.parameters) for own in self._transitions.values()]
        return _core.fit_within(
            parts, start, free, self._estimable, max(self._model.max_iter, 100), self._model.firth
        )

    def _check_nested_in(self, larger: RegressionFit[Any]) -> None:
        if (
            not isinstance(larger, MultiStateCoxFit)
            or list(larger) != list(self)
            or larger._model.clock != self._model.clock
        ):
            raise ValueError(
                "The fits have different transitions or clocks. Use the same for both."
            )
        theirs = larger._transitions
        for pair, own in self._transitions.items():
            ours, other = self[pair], larger[pair]
            ours._check_nested_in(other)
            if isinstance(other, _SharingFit) and not self._shares_as(larger, own, theirs[pair]):
                raise ValueError(
                    "The second fit shares coefficients that the first does not. Compare them by `aic`."
                )

    def _shares_as(self, larger: "MultiStateCoxFit", own: Transition, theirs: Transition) -> bool:
        """Whether each coefficient that `larger` shares in this transition is shared or absent here too."""
        counts, their_counts = np.bincount(self._shown), np.bincount(larger._shown)
        sharing = dict(zip(theirs.coder.design.names, their_counts[theirs.parameters], strict=True))
        return all(
            counts[j] >= sharing.get(name, 1)
            for name, j in zip(own.coder.design.names, own.parameters, strict=True)
        )

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        """The transitions, as pairs of states."""
        return iter(self._transitions)

    def __getitem__(self, pair: tuple[Any, Any]) -> CoxFit:
        """One transition's fit. Its per-row results are for the rows at risk of that transition."""
        if pair not in self._transitions:
            raise KeyError(
                f"No transition {show(pair)}. Those fitted are {listing(self._transitions)}."
            )
        own, model = self._transitions[pair], copy.copy(self._model)
        object.__setattr__(model, "formula", own.formula)
        chosen, core = own.parameters, own.likelihood.core
        block, coef = np.ix_(chosen, chosen), self._coef[chosen]
        maximum: _Maximum = {
            **self._maximum,
            "coef": coef,
            "cov": self._maximum["cov"][block],
            "at": core.evaluate(coef, None),
            "infinite": [k for k, j in enumerate(chosen) if j in self._maximum["infinite"]],
        }
        maximum["converged"] |= bool(self._maximum["infinite"]) and not maximum["infinite"]
        estimates: tuple[_Maximum, list[int], _Evaluation | None] = (
            maximum,
            [k for k, j in enumerate(chosen) if self._mask[j]],
            core.evaluate(0 * coef, None),
        )
        is_sharing = (np.bincount(self._shown, minlength=len(self._coef))[chosen] > 1).any()
        if model.firth and not is_sharing:
            estimates = own.likelihood.fit(coef.tolist(), model.max_iter, firth=True)
        fit = (_SharingFit if is_sharing else CoxFit)(
            model, own.sample, own.coder, own.likelihood, estimates
        )
        fit._cov = self._cov[block]
        return fit

    def probabilities(
        self,
        newdata: Data,
        from_state: Any = None,
        start_time: float | None = None,
        conf_type: str = "log-log",
    ) -> Curves:
        """The chance of being in each state, as `Curves` by `row` of `newdata` and `state`.

        The curves begin in `from_state`, or else in the states of those at risk at the start,
        whose shares are then taken as known.
        """
        states, model, rows = (
            self._states,
            self._model,
            self._sample.rows._replace(stratum=None, strata=1),
        )
        start = None if start_time is None else as_time(start_time, "start_time")
        if start is not None:
            later = rows.times[rows.exit] >= start
            if not later.any():
                raise DataError(
                    f"start_time is after the last follow-up, at {show(rows.times[-1])}. Lower it."
                )
            rows, states = (
                rows.take(later),
                States(states.labels, states.occupied[later], states.entered[later]),
            )
        initial = states.at_start(rows, start, from_state)[0]
        pairs = [(own.origin, own.target) for own in self._transitions.values()]
        if model.clock == "reset" and any(
            initial[a] and b == c for a, b in pairs for c, _ in pairs
        ):
            raise ValueError(
                'With clock="reset", a later transition depends on when its state was entered, so the '
                'hazards cannot be multiplied out. Use clock="forward", or a from_state with one step to go.'
            )
        root, inverse_root = covariance_roots(self._cov)
        links, keys, times = [], None, []
        for pair, own in self._transitions.items():
            roots = root[own.parameters], self._maximum["cov"][own.parameters] @ inverse_root
            if start is not None and own.sample.rows.times[own.sample.rows.exit].max() < start:
                continue
            predictor = Predictor(self[pair], None, start, conf_type, roots)
            keys, subjects, _ = predictor.rows_of(newdata)
            links.append((own.origin, own.target, Predicted(predictor, subjects)))
            times.append(predictor.rows.times[predictor.rows.exit])
        if keys is None:
            raise DataError("No transition is observed after start_time. Lower it.")
        grid = np.unique(np.concatenate(times))
        source = Chained(
            by_state(keys, state=states.labels),
            "survival",
            conf_type,
            model.conf_level,
            grid,
            model.time_tolerance,
            links,
            initial.tolist(),
            self._sample.origin if start is None else start,
        )
        return Curves(source, "survival", NOT_SURVIVAL, "Probability in state")

    def _report(self) -> Report:
        model, rows = self._model, self._transitions.values()
        facts = self._facts("model-based") | {
            "Ties": next(iter(rows)).likelihood.ties,
            "Clock": model.clock,
            "Limits": f"{100 * model.conf_level:g}%",
            "Log-likelihood": f"{self.loglik:.3f} (null {self.loglik_null:.3f})",
        }
        index = pd.MultiIndex.from_tuples(
            [tuple(map(str, pair)) for pair in self], names=["from_state", "to_state"]
        )
        counts = pd.DataFrame(
            [(len(own.sample), own.sample.n_events) for own in rows], index, ["rows", "events"]
        )
        notes = [message for message, _ in self._cautions(model.max_iter)]
        return Report(
            model._title,
            facts,
            [counts, *([self.summary(), self.tests()] if self._names else [])],
            notes,
        )


@dataclass(frozen=True, eq=False)
class Chained(Computed, StateSource):
    # Each transition's two states and its hazards.
    links: list[tuple[int, int, Predicted]]
    initial: list[float]
    start: float

    def origin_time(self) -> float:
        return self.start

    def origins(self) -> tuple[Floats, Floats]:
        return self.values_at(np.array([-np.inf]))

    def values_at(self, times: Floats) -> tuple[Floats, Floats]:
        order = np.argsort(times)
        chain = _core.Chain([(a, b, own.core) for a, b, own in self.links], self.initial)
        found = chain.values(self.snapped(times[order]))
        estimate, std_error = (
            part.reshape(len(self.keys), len(times))[:, np.argsort(order)].ravel() for part in found
        )
        return estimate, std_error
