"""A fitted multi-state Cox model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import pandas as pd

from ..._data.grouping import places_among
from ..._data.held import Held
from ..._errors import check_choice, listing, show
from ..._inference.source import CONF_TYPES
from ..._report.printout import Printout
from ..._types import By, Data
from ..cox.fit import VARIES_WITH_TIME, CoxFit, VaryingCoxFit
from ..curves.curves import Curves
from ..regression.fit import RegressionFit
from ..reports.lines import Equation, section_title
from .fitted import FittedMultiState
from .pools import RATIO, RATIO_DESIGN
from .probabilities import Chaining, probabilities
from .standardized import standardized


class MultiStateCoxFit(RegressionFit):
    """Results are indexed by `from_state`, `to_state` and `term`, and `fit[a, b]` is a `CoxFit`.

    In `wald_test` and `contrast`, the coefficient of `x` from a to b is written `x[a->b]`. A shared
    one goes by the first transition listed for it.

    Examples
    --------
    >>> import riskset as rs
    >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
    >>> fit = rs.MultiStateCox("Surv(ptime, outcome) ~ age").fit(mgus2)
    >>> fit.wald_test("age[initial->1] = age[initial->2]").df
    1
    """

    def __init__(self, model: Any, fitted: FittedMultiState) -> None:
        super().__init__(model, fitted)
        self._whole, self._transitions = fitted, fitted.estimates.transitions

    @cached_property
    def _index(self) -> pd.Index:
        rows = [
            (*pair, name)
            for pair, own in zip(self, self._transitions, strict=True)
            for name in (*own.coder.design.names, RATIO)[: len(own.shown)]
        ]
        # Levels keep the states' own order, which need not be sortable.
        levels = [
            self._whole.estimates.states,
            self._whole.estimates.states,
            pd.Index(list(dict.fromkeys(row[2] for row in rows))),
        ]
        codes = [
            places_among(level, pd.Index([row[k] for row in rows], dtype=level.dtype))
            for k, level in enumerate(levels)
        ]
        return pd.MultiIndex(levels, codes, names=["from_state", "to_state", "term"])  # type: ignore[arg-type]

    def _held(self, index: int, what: str) -> Held:
        self._cohort.sample(what)
        return self._whole.rows().likelihoods[index].covariates()

    def _equations(self) -> list[Equation]:
        found = []
        for k, (own, (a, b)) in enumerate(zip(self._transitions, self, strict=True)):
            rest = (
                self._whole.cohort_of(k),
                partial(self._held, k),
                (("from_state", a), ("to_state", b)),
            )
            found.append(Equation(own.coder, own.parameters, *rest))
            if own.ratio is not None:
                found.append(Equation(replace(own.coder, design=RATIO_DESIGN), [own.ratio], *rest))
        return found

    def _footnotes(self) -> list[str]:
        is_shared = bool((self._whole.sharing() > 1).any())
        return (
            super()._footnotes()
            + ["Equal effects are one coefficient that transitions share."] * is_shared
            + self._ratios()
        )

    def _ratios(self) -> list[str]:
        names = [section_title((("from_state", a), ("to_state", b))) for a, b in self]
        return [
            f"The baseline of {name} is as a ratio to that of {names[own.lender]}, at covariates of zero."
            for name, own in zip(names, self._transitions, strict=True)
            if own.ratio is not None and own.lender is not None
        ]

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        """The transitions, as pairs of states."""
        return iter(self._whole.pairs())

    def __getitem__(self, pair: tuple[Any, Any]) -> CoxFit:
        """One transition's fit. Its per-row results are for the rows at risk of that transition."""
        pairs = self._whole.pairs()
        if pair not in pairs:
            raise KeyError(f"No transition {show(pair)}. Those fitted are {listing(pairs)}.")
        cox = self._whole.transition(pairs.index(pair))
        return cast(
            CoxFit, (VaryingCoxFit if cox.coder.design.time_functions else CoxFit)(cox.model, cox)
        )

    def probabilities(
        self,
        newdata: Data,
        from_state: Any = None,
        start_time: float | None = None,
        conf_type: str = "log-log",
        *,
        method: str | None = None,
    ) -> Curves:
        """The chance of being in each state.

        Without `from_state`, a curve begins in the states of those at risk in the row's stratum.

        Parameters
        ----------
        method : {"exponential", "product"}
            Whether to multiply the matrix exponentials of the hazards, or I + dA, which is right on
            a coarse clock. None is the first, with a warning where the two differ by more than a
            standard error.
        start_time : float
            When the curves begin. Transitions at that time count.

        Returns
        -------
        Curves
            By `row` of `newdata` and `state`. They have `time_in_state(tau)`.

        References
        ----------
        Aalen and Johansen (1978), Scandinavian Journal of Statistics 5, 141-150.

        Examples
        --------
        >>> import riskset as rs
        >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
        >>> fit = rs.MultiStateCox("Surv(ptime, outcome) ~ age").fit(mgus2)
        >>> fit.probabilities({"age": [70]}).at(120).estimate.round(2).tolist()
        [0.44, 0.07, 0.5]
        """
        self._check_curves(conf_type, method)
        chaining = Chaining.of(self._whole, start_time, from_state)
        return probabilities(chaining, newdata, conf_type, method)

    def standardize(
        self,
        by: By = None,
        from_state: Any = None,
        *,
        conf_type: str = "log-log",
        method: str | None = None,
    ) -> Curves:
        """The mean of the fitted subjects' `probabilities`, had they all the same value of `by`.

        The errors are for the population, and are robust whatever the fit's are.

        Parameters
        ----------
        method : {"exponential", "product"}
            Whether to multiply the matrix exponentials of the hazards, or I + dA, which is right on
            a coarse clock. None is the first, with a warning where the two differ by more than a
            standard error.

        Returns
        -------
        Curves
            A curve for each value of `by` and each `state`.

        References
        ----------
        Robins (1986), Mathematical Modelling 7, 1393-1512.

        Examples
        --------
        >>> import riskset as rs
        >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
        >>> fit = rs.MultiStateCox("Surv(ptime, outcome) ~ age + sex").fit(mgus2)
        >>> fit.standardize("sex").select(state=2).compare(120).estimate.round(2).tolist()
        [0.11]
        """
        self._check_curves(conf_type, method)
        whole = self._whole.with_sandwich("A standardised curve", True)
        return standardized(Chaining.of(whole, None, from_state), by, conf_type, method)

    def _check_curves(self, conf_type: str, method: str | None) -> None:
        check_choice("conf_type", conf_type, CONF_TYPES)
        check_choice("method", method, (None, "exponential", "product"))
        if any(own.coder.design.time_functions for own in self._transitions):
            raise ValueError(f"A probability {VARIES_WITH_TIME}")

    def _printout(self) -> Printout:
        facts = self._likelihood_facts(Ties=self._whole.estimates.ties, Clock=self._model.clock)
        index = pd.MultiIndex.from_tuples(
            [tuple(map(str, pair)) for pair in self], names=["from_state", "to_state"]
        )
        totals = [self._whole.cohort_of(k).totals() for k in range(len(index))]
        counts = pd.DataFrame([(own.rows, own.events) for own in totals], index, ["rows", "events"])
        tables = [counts, *([self.summary(), self._tests()] if len(self._fitted) else [])]
        return Printout(self._whole.wording.title, facts, tables, self._ratios() + self._notes())
