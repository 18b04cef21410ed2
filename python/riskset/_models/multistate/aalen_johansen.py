"""Aalen and Johansen's (1978) estimator. See "Multi-state models" in docs/methods.md."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._backends.aggregated import AggregatedCohort
from ..._backends.choice import backend_for
from ..._backends.interface import Cohort
from ..._backends.memory.cohort import MemoryCohort
from ..._data.outcome import snapped
from ..._data.states import States
from ..._errors import check_choice, listing, show, warn
from ..._inference.pseudo_values import pseudo_tables
from ..._inference.source import CONF_TYPES, Source
from ..._report.printout import Printout
from ..._results import TestResult
from ..._types import Array, Data
from ..curves.curves import Curves
from ..curves.logrank import logrank_among
from ..curves.meaning import MEANINGS
from ..curves.observed import Observed
from ..result import Fit
from .competing import Gray
from .curves import IN_STATE, NOBODY, NOT_SURVIVAL, StateCurves
from .occupation import Occupation, SavedOccupation, entries_into
from .states import StateOptions


def _test_among(
    model: "AalenJohansen",
    cohort: Cohort,
    estimates: Occupation | SavedOccupation,
    groups: Array,
    state: int,
) -> tuple[str, TestResult]:
    sample = cohort.sample("Gray's test")
    states, rows = cast(Occupation, estimates).states, sample.rows
    if np.ptp(states.occupied):
        raise ValueError(
            "Only competing risks, where all rows are in one state, have a test. Leave out `p_value`, and "
            "use compare() or compare_area()."
        )
    is_plain = model.weights is None and not sample.clusters.hold_copies
    if state == states.occupied[0]:
        return logrank_among(MemoryCohort(sample, not is_plain), groups, state)
    if not is_plain:
        raise ValueError(
            "Gray's test takes no `weights` or `cluster`. Leave out `p_value`, and use compare() or FineGray."
        )
    event = rows.event & (states.entered == state)
    sample = replace(sample, rows=rows.with_event(event), extras={"competing": rows.event & ~event})
    return "Gray's", Gray("Surv(time, cause) ~ group")._among(MemoryCohort(sample, False), groups)


class AalenJohansenFit(Fit, StateCurves):
    """`Curves` of the probability of being in each state. `events` counts entries into the state.

    Examples
    --------
    >>> import riskset as rs
    >>> rows = {"t": [1, 2, 3, 4], "to": ["ill", "dead", "none", "ill"]}
    >>> rs.AalenJohansen("Surv(t, to) ~ 1", censored="none").fit(rows).matrix([2, 4])
    time      2.0   4.0
    state
    initial  0.50  0.00
    dead     0.25  0.25
    ill      0.25  0.75
    """

    def __init__(
        self, model: "AalenJohansen", cohort: Cohort, estimates: Occupation | SavedOccupation
    ) -> None:
        Fit.__init__(self, model, cohort)
        StateCurves.__init__(self, estimates, "survival", IN_STATE, NOT_SURVIVAL)
        self._estimates, states = estimates, len(estimates.keys) // len(cohort.groups)
        test, entries = (
            partial(_test_among, model, cohort, estimates),
            partial(entries_into, estimates),
        )
        self._observed = Observed(cohort, test, self._cohort_notes(), states, entries)

    def _without_rows(self) -> tuple[AggregatedCohort, Source]:
        return AggregatedCohort.of(self._cohort, None), self._estimates.saved()

    def transitions(self) -> pd.DataFrame:
        """For each group, the `count` of each transition that occurs, with `freq` but no weights.

        Returns
        -------
        DataFrame
            The groups, `from_state`, `to_state` and `count`.

        Examples
        --------
        >>> import riskset as rs
        >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
        >>> fit = rs.AalenJohansen("Surv(ptime, outcome) ~ 1").fit(mgus2)
        >>> fit.transitions()["count"].tolist()
        [115, 860]
        """
        keys, counts = self._estimates.transitions()
        return keys.beside({"count": counts})

    def cumulative_hazard(self) -> Curves:
        """The Nelson-Aalen estimate of each transition, by `from_state` and `to_state`.

        Returns
        -------
        Curves
            A curve for each group and transition.

        References
        ----------
        Aalen (1978), Annals of Statistics 6, 701-726.

        Examples
        --------
        >>> import riskset as rs
        >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
        >>> fit = rs.AalenJohansen("Surv(ptime, outcome) ~ 1").fit(mgus2)
        >>> fit.cumulative_hazard().at(120).estimate.round(2).tolist()
        [0.1, 0.8]
        """
        if (hazards := self._estimates.hazards()) is None:
            raise ValueError("There are no transitions, so there are no hazards.")
        return Curves(hazards, "hazard", meaning=MEANINGS["transition"]._replace(within=2))

    def pseudo_values(self, times: Any, kind: str = "probability") -> pd.DataFrame:
        """Each subject's pseudo-values, with columns by `state` and `time`.

        Parameters
        ----------
        kind : {"probability", "rmst"}
            Whether they are of the curve, or of the area under it.

        Returns
        -------
        DataFrame
            A row for each subject.

        References
        ----------
        Andersen and Pohar Perme (2010), Statistical Methods in Medical Research 19, 71-99.

        Examples
        --------
        >>> import riskset as rs
        >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
        >>> fit = rs.AalenJohansen("Surv(ptime, outcome) ~ 1").fit(mgus2)
        >>> fit.pseudo_values([120]).mean().round(2).tolist()
        [0.4, 0.06, 0.53]
        """
        sample, own = (
            self._cohort.sample("A table of pseudo-values"),
            cast(Occupation, self._estimates),
        )
        parts = pseudo_tables(own, sample, own.influence, times, kind, self._model.id)
        return pd.concat(parts, axis=1, keys=own.states.labels.tolist(), names=["state"])

    def _printout(self) -> Printout:
        facts = self._facts("") | self._limits_fact()
        if self._model.start_time is not None:
            facts["From time"] = show(self._model.start_time)
        counts = self.transitions()
        final = pd.DataFrame(self._source.last_values("survival"), self._source.keys.index())
        return Printout(
            "Aalen-Johansen state probabilities",
            facts,
            [counts.set_index(list(counts.columns[:-1])), final],
        )


@dataclass(frozen=True, repr=False)
class AalenJohansen(StateOptions):
    """The probability of being in each state, for competing risks or any diagram of states.

    The last argument of `Surv` is the state entered.

    Parameters
    ----------
    start_time : float
        When the curves begin. Transitions at that time count.

    References
    ----------
    Aalen and Johansen (1978), Scandinavian Journal of Statistics 5, 141-150.

    Examples
    --------
    >>> import riskset as rs
    >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
    >>> rs.AalenJohansen("Surv(ptime, outcome) ~ 1").fit(mgus2).at(120).estimate.round(3).tolist()
    [0.404, 0.064, 0.532]
    """

    id: Hashable = field(default=None)
    start_time: float | None = None
    from_state: Any = None
    conf_type: str = field(default="log-log", kw_only=True)

    _fit_type = AalenJohansenFit
    _robust_by_default = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("conf_type", self.conf_type, CONF_TYPES)
        if self.robust is False:
            raise ValueError(
                "Aalen-Johansen errors always come from influence values. Leave out `robust`."
            )
        self._ask_for_groups(self.start_time)
        self._ask_for_states(self.censored, self.state)

    def fit(self, data: Data) -> AalenJohansenFit:
        """Estimate a set of curves for each group.

        Returns
        -------
        AalenJohansenFit
            The estimates. The model itself stays as it was.
        """
        cohort, diagram = backend_for(data).read_states(self._request, data)
        sample = cohort.risk_sets()
        rows, is_exit = sample.rows.within(sample.groups), sample.extras.get("is exit")
        states, start = States.held_by(sample, diagram.labels), sample.start_time
        if start is not None:
            start = snapped(np.array([start]), rows.times, self.time_tolerance)[0]
        if not rows.event.any():
            warn(f"{self._request.no_events()}, so the curves are flat. Check `censored`.")
        initial, shares = states.at_start(rows, start, self.from_state, is_exit)
        if (
            self.from_state is not None
            and (unseen := states.unseen(rows, initial, diagram.leavable)).any()
        ):
            warn(
                NOBODY.format(f" for {listing(cohort.groups.index()[unseen])}" * (rows.strata > 1))
            )
            initial[unseen.repeat(len(states.labels))] = np.nan
        settings = self.conf_type, self.conf_level, rows.times, self.time_tolerance
        estimates = Occupation.of(
            sample, states, (initial, shares), settings, cohort, (start, self.from_state)
        )
        cohort.secure(estimates.fresh_steps)
        return AalenJohansenFit(self, cohort, estimates)
