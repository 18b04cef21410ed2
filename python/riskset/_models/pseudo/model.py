"""Regression of pseudo-values. See "Pseudo-values" in docs/methods.md."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._backends.memory.cohort import MemoryCohort
from ..._data.columns import as_text
from ..._data.follow_up import refuse_changes, repeats
from ..._data.held import Held
from ..._data.limits import check_rows
from ..._data.outcome import as_times
from ..._data.read import Covariates, Reader
from ..._data.sample import Sample
from ..._data.states import States
from ..._data.varying import tt_parts
from ..._errors import DataError, FormulaError, check_choice, check_count, listing, show, warn
from ..._inference.pseudo_values import pseudo_values
from ..._inference.standardized import Population
from ..._inference.wald import Coefficients
from ..._types import Array, Data, Flags, Floats
from ..curves.steps import ProductLimit
from ..model import Model
from ..multistate.occupation import Occupation
from ..recurrent.marginal import Means, checked_gaps, terminal_flags
from ..regression.fit import announced
from ..regression.wald import Wording
from .fit import PseudoEstimates, PseudoRegressionFit, PseudoRows
from .least_squares import LINKS, LeastSquares, Link

# Each estimand's name, and its name with a `cause`.
_ESTIMANDS = {
    "survival": ("Survival", ""),
    "risk": ("Risk", "Probability of state"),
    "rmst": ("Restricted mean", ""),
    "time_lost": ("Time lost", "Time in state"),
    "mean": ("Mean number of events", ""),
}
# With fewer, 95% limits cover about 93% or less.
_FEW_THAT_COUNT = 15
_RATIOS = {"identity": "", "log": "ratio", "logit": "odds_ratio", "cloglog": "hazard_ratio"}


@dataclass(frozen=True, repr=False)
class PseudoRegression(Model):
    """A regression of survival, risk, mean time or the mean number of events at fixed `times`.

    Censoring must not depend on the covariates, except through `strata()`, within which the
    pseudo-values are taken.

    Parameters
    ----------
    times : float or list of float
        The times at which the estimand is modelled. Each has an intercept.
    estimand : {"survival", "risk", "rmst", "time_lost", "mean"}
        What is modelled. "mean" is the mean number of events, and takes `id`, `terminal` and
        `gaps`.
    link : {"identity", "log", "logit", "cloglog"}
        For differences, ratios, odds ratios or hazard ratios.
    cause : value
        A state. "risk" and "time_lost" are then the chance of it and the time in it.

    References
    ----------
    Andersen and Pohar Perme (2010), Statistical Methods in Medical Research 19, 71-99.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.PseudoRegression("Surv(time, status == 2) ~ age + sex", [180, 365], "risk", "log")
    >>> model.fit(rs.datasets.load("lung")).coef.index.tolist()
    ['Intercept[180]', 'Intercept[365]', 'age', 'sex']
    """

    times: Any = None
    estimand: str = "survival"
    link: str = "identity"
    cause: Any = None
    censored: Any = 0
    terminal: str | None = None
    state: Hashable = None
    gaps: Literal["unobserved", "observed"] | None = field(default=None, kw_only=True)
    max_iter: int = field(default=100, kw_only=True)

    _fit_type = PseudoRegressionFit
    _robust_by_default = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("estimand", self.estimand, tuple(_ESTIMANDS))
        is_chance = self.estimand in ("survival", "risk")
        check_choice(f"link for {self.estimand!r}", self.link, LINKS if is_chance else LINKS[:2])
        check_count("max_iter", self.max_iter, 1)
        times = np.empty(0) if self.times is None else np.unique(as_times(self.times))
        if not len(times) or not np.isfinite(times).all():
            raise ValueError("PseudoRegression needs `times`: one or more, such as [365, 730].")
        object.__setattr__(self, "times", tuple(times.tolist()))
        formula = self._request.formula
        if any(map(tt_parts, formula.factors())) or not formula.has_intercept:
            raise FormulaError(
                "PseudoRegression has an intercept for each time, and takes no tt() or `- 1`. For "
                "effects that change with time, fit each time alone."
            )
        if self.robust is False:
            raise ValueError("Pseudo-values always need robust errors. Leave out `robust`.")
        self._ask_for_outcome()

    def _ask_for_outcome(self) -> None:
        if self.cause is not None and not _ESTIMANDS[self.estimand][1]:
            raise ValueError(
                f'`cause` goes with the estimands "risk" and "time_lost", not {self.estimand!r}.'
            )
        if self.cause is not None:
            self._ask_for_states(self.censored, self.state)
        elif self.state is not None or not np.array_equal(self.censored, 0):
            raise ValueError(
                "`state` and `censored` go with `cause`. Without one, write the event as a condition, "
                "as in Surv(time, status != 'alive')."
            )
        if self.estimand == "mean":
            self._ask_for_histories(self.terminal)
            self._ask(gaps=checked_gaps(self.gaps))
        elif self.terminal is not None or self.gaps is not None:
            raise ValueError(
                f'`terminal` and `gaps` go with the estimand "mean", not {self.estimand!r}.'
            )

    def _curves(self, reader: Reader, sample: Sample) -> tuple[ProductLimit | Occupation, int]:
        """Those of each stratum, and which of a stratum's is the estimand's."""
        shared = "plain", self.conf_level, sample.rows.times, self.time_tolerance
        if self.cause is not None:
            states = States.of(self._request, reader.histories(sample)).of_rows(sample)
            source = Occupation.of(sample, states, states.at_start(sample.rows, None, None), shared)
            return source, states.code(self.cause, "cause")
        cohort = MemoryCohort(sample, False)
        if self.estimand == "mean":
            terminal = None if self.terminal is None else terminal_flags(sample, self._request)
            return Means(sample.groups.keys, "hazard", *shared, cohort, terminal), 0
        if sample.subjects is not None and repeats(sample):
            raise DataError(
                f"Some subjects by `{self.id}` have several events. Keep the rows up to each one's "
                'first, or use the estimand "mean".'
            )
        return ProductLimit(sample.groups.keys, "survival", *shared, cohort), 0

    def _pseudo_values(self, reader: Reader, sample: Sample) -> Floats:
        """By the subjects' codes."""
        grouped, times = replace(sample, groups=sample.strata), np.array(self.times)
        source, state = self._curves(reader, grouped)
        if (is_past := source.past_follow_up(times[-1:])).any():
            raise DataError(
                f"The time {show(times[-1])} is past the last follow-up{source.naming(is_past)}. Choose "
                f"times of at most {show(source.last_times()[is_past].min())}, or merge small strata."
            )
        of_areas, wanted = self.estimand in ("rmst", "time_lost"), np.array([state])
        values: Floats = pseudo_values(
            source, grouped, source.influence, times, of_areas, self.id, wanted
        )[0]
        if self.cause is None and self.estimand in ("risk", "time_lost"):
            values = (times if of_areas else 1) - values
        if (
            is_flat := np.ptp(values, axis=0) <= 1e-12 * np.maximum(np.abs(times) * of_areas, 1)
        ).any():
            raise DataError(
                f"At {listing(times[is_flat])} all subjects have the same pseudo-value, as before the "
                "first event or after the last. Choose other times."
            )
        return values

    def _check_subjects(self, sample: Sample, covariates: Covariates) -> None:
        subjects, why = sample.subjects, "A subject has one pseudo-value"
        if subjects is None or len(subjects.levels) == len(sample):
            return
        refuse_changes(sample, self.id, self._request.by_subject(sample), why)
        if covariates.change_within(subjects):
            warn(
                "Covariates change within subjects, and only those of each one's first row are used. "
                "For covariates that change, use a model of the hazard."
            )

    def _events(self, sample: Sample) -> Flags:
        """Those of the estimand, up to the last time."""
        rows = sample.rows
        event: Flags = rows.event & (rows.times[rows.exit] <= self.times[-1])
        if self.cause is None:
            return event
        entered = sample.categories["entered"]
        return event & np.isin(entered.codes, np.flatnonzero(entered.levels == as_text(self.cause)))

    def _doubt_eventless(self, sample: Sample, first: Array, held: Held) -> None:
        """Their pseudo-values are near the link's bound but not on it, so the fit looks sound."""
        if self.link == "identity" or (
            self.link == "log" and self.estimand in ("survival", "rmst")
        ):
            return
        event, subjects = self._events(sample), sample.subjects
        if subjects is not None:
            event = np.bincount(subjects.codes, event)[subjects.codes] > 0
        for term, own in held.coder.design.terms.items():
            mixed = sum((np.exp(np.sin(j)) * held.covariate(j) for j in own), np.zeros(len(first)))
            level, levels = pd.factorize(mixed)
            if len(levels) <= len(own) + 1 and not np.bincount(level, event[first]).all():
                warn(
                    f"A level of `{':'.join(term)}` has no events by the last time, so its ratio is "
                    f"really zero, and its estimate and limits mean nothing. {self._wording().remedy}"
                )

    def _doubt_leverage(self, influence: Floats, sample: Sample) -> None:
        """Least squares on the log scale leans on the subjects with the highest means."""
        if (self.estimand, self.link) != ("mean", "log") or sample.rows.freq is not None:
            return
        squares = (own**2 for own in influence.T if own.any())
        leverage = max((np.sum((own / own.sum()) ** 2) for own in squares), default=0.0)
        if (count := 1 / max(leverage, 1e-9)) < _FEW_THAT_COUNT:
            warn(
                f"A standard error rests on about {count:.0f} subjects or clusters with many events, so "
                'it is likely too small. Use link="identity", or GhoshLin for ratios of means.'
            )

    def fit(self, data: Data) -> PseudoRegressionFit:
        """Take the pseudo-values, and solve the least-squares equations.

        Returns
        -------
        PseudoRegressionFit
            The estimates. The model itself stays as it was.
        """
        sample, covariates = (reader := Reader(self._request, data)).read_regression()
        self._request.require_events(sample.rows)
        self._check_subjects(sample, covariates)
        values = self._pseudo_values(reader, sample)
        levels = covariates.levels()._replace(event=self._events(sample))
        cohort = MemoryCohort.of(self._request, sample, levels)
        population, design = Population.of(sample, self), covariates.coder.design
        first, count, size = population.rows, len(self.times), len(design.names)
        check_rows(len(first), 2 * size)
        held = Held.of(covariates.take(first), len(first), None)
        self._doubt_eventless(sample, first, held)
        centres = np.array([np.sum(held.covariate(j) * population.weight) for j in range(size)])
        centred = np.empty((size, len(first)))
        for j in range(size):
            # A constant column must come out as exactly zero.
            centred[j] = (held.covariate(j) - centres[j]) * (np.ptp(held.covariate(j)) > 0)
        squares = LeastSquares(
            values.T.take(first if sample.subjects is None else sample.subjects.codes[first], 1),
            centred,
            held.covariate(size) if held.width > size else np.zeros(len(first)),
            sample.rows.weighted(np.ones(len(sample)))[first],
            Link(self.link, self.link == "cloglog" and self.estimand == "survival"),
        )
        try:
            maximum, estimable = squares.solve(self.max_iter)
        except OverflowError:
            raise DataError(
                "The sum of squares overflows. Rescale the covariates, and check any offset."
            ) from None
        totals = population.noise.T(squares.scores(maximum["coef"]))
        intercepts = (
            [f"Intercept[{show(time)}]" for time in self.times] if count > 1 else ["Intercept"]
        )
        terms = {":".join(term): [count + j for j in own] for term, own in design.terms.items()}
        uncentring = np.eye(count + size)
        uncentring[:count, count:] = -centres
        fitted = Coefficients.of(
            [*intercepts, *design.names], terms, maximum, estimable, totals.T @ totals
        )
        fitted = replace(fitted, uncentring=uncentring, shift=np.zeros(count + size))
        rows = PseudoRows(population, held, totals @ (fitted.model_cov @ uncentring.T))
        self._doubt_leverage(rows.influence, sample)
        estimates = PseudoEstimates(self._wording(), fitted, covariates.coder, rows)
        return announced(PseudoRegressionFit(self, cohort, estimates))

    def _wording(self) -> Wording:
        plain, of_cause = _ESTIMANDS[self.estimand]
        return Wording(
            "Pseudo-value regression",
            _RATIOS[self.link],
            remedy='Merge levels, choose later times, or use link="identity".',
            note=plain if self.cause is None else f"{of_cause} {show(self.cause)}",
        )
