"""Rates that a gamma frailty multiplies: the negative binomial model (Lawless 1987), and with death the
joint frailty model (Liu, Wolfe and Huang 2004).

See "Negative binomial and joint frailty" in docs/methods.md.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, cast

import numpy as np

from ... import _core
from ..._backends.choice import backend_for
from ..._backends.interface import RateRows
from ..._backends.memory.rates import MemoryRates
from ..._data.bands import band_names, checked_cuts
from ..._data.design import Design
from ..._data.follow_up import refuse_changes
from ..._data.formula import special
from ..._data.read import read_regression
from ..._data.request import Request
from ..._data.sample import Sample
from ..._data.varying import tt_parts
from ..._errors import DataError, FormulaError, check_count, listing, warn
from ..._inference.wald import Coefficients
from ..._types import Data, Flags, Floats
from ..model import Model
from ..recurrent.marginal import checked_gaps, terminal_flags
from ..regression.fit import announced
from ..regression.wald import Wording
from .fit import OUTCOMES, JointFrailtyFit, MixedRatesFit, NegativeBinomialFit
from .fitted import FittedRates, RatesEstimates
from .likelihood import NO_FRAILTY, RatesLikelihood

# By default a joint frailty has up to so many bands, each with at least so many of the scarcer outcome.
_BANDS, _IN_EACH = 8, 20


@dataclass(frozen=True, repr=False)
class MixedRates(Model):
    max_iter: int = field(default=100, kw_only=True)

    _fit_type: ClassVar[type[MixedRatesFit]]
    _wording: ClassVar[Wording]

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_iter", self.max_iter, 1)
        formula = self._request.formula
        if formula.strata or any(tt_parts(own) or special(own) for own in formula.factors()):
            raise FormulaError(
                f"{type(self).__name__} takes no strata() or tt(). Use a covariate, or split the rows."
            )
        if (cuts := vars(self)["cuts"]) is not None:
            object.__setattr__(self, "cuts", checked_cuts(cuts))
        # The frailty allows for a subject's events being dependent.
        self._ask(robust=self._request.is_robust)

    def _fit(self, rows: RateRows, cuts: Sequence[float]) -> MixedRatesFit:
        has_intercept, design = self._request.has_intercept, rows.coder.design
        start = _start(rows, cuts, has_intercept)
        likelihood = RatesLikelihood(rows, start, self.max_iter)
        count, width = 1 + rows.is_joint, len(cuts) + 1 + rows.layout.size
        try:
            own = _independent(rows, start[:width], has_intercept)
            estimable = [
                *(k * width + j for k in range(count) for j in own),
                *range(count * width, len(start)),
            ]
            maximum = likelihood.fit_within(start, estimable)
        except OverflowError:
            raise DataError(
                "The likelihood overflows. Look for huge covariates or offsets."
            ) from None
        meat = rows.score_variance(maximum["coef"])
        fitted = Coefficients.of(*_names(design, cuts, count), maximum, estimable, meat)
        estimates = RatesEstimates(
            self._wording, _uncentred(fitted, rows, has_intercept), rows.coder, list(cuts)
        )
        whole = FittedRates(self, rows.cohort, estimates, likelihood)
        # The report needs the null model.
        rows.cohort.secure(whole.null)
        return announced(self._fit_type(self, whole))


def _refuse_changes(request: Request, sample: Sample) -> None:
    refuse_changes(sample, request.id, request.by_subject(sample), "A subject has one frailty")


def _reviewed(request: Request, sample: Sample) -> tuple[Sample, list[str]]:
    _refuse_changes(request, sample)
    rows, doubts = sample.rows, []
    if rows.mark is not None and (rows.mark % 1).any():
        doubts.append(
            f"`{request.marks}` is not a whole number, yet this model takes it as a count of events, so "
            "the fit changes with its unit. For a cost or a score, use AndersenGill or GhoshLin."
        )
    return sample, doubts


def _start(rows: RateRows, cuts: Sequence[float], has_intercept: bool) -> Floats:
    """Each band's crude rates, and no frailty."""
    time, *counts = rows.band_totals().T
    counts, names = counts[: 1 + rows.is_joint], np.array(band_names(cuts))
    for own, what in zip(
        [time, *counts], ("time at risk", "event", "terminal event"), strict=False
    ):
        if not own.all():
            where = f" in the band {listing(names[own == 0].tolist())}" * bool(cuts)
            advice = "Choose fewer `cuts`, within the follow-up." if cuts else "Check the outcome."
            raise DataError(f"There is no {what}{where}, so its rate has no estimate. {advice}")
    parts = [np.append(np.log(own / time), np.zeros(rows.layout.size)) for own in counts]
    if not has_intercept:
        parts[0][: len(time)] -= parts[0][0]
    return np.concatenate([*parts, [NO_FRAILTY, 0.0][: len(parts)]])


def _independent(rows: RateRows, start: Floats, has_intercept: bool) -> list[int]:
    """Those of one process's parameters that are not redundant."""
    at = rows.maximum(False, np.append(start, NO_FRAILTY), [], 0)["at"]
    first = int(not has_intercept)
    return [
        first + j
        for j in _core.generalised_inverse(at["information"][first:-1, first:-1].copy())[1]
    ]


def _names(
    design: Design, cuts: Sequence[float], count: int
) -> tuple[list[str], dict[str, list[int]]]:
    """Of the parameters, and the parameters of each term."""
    bands = [f"log(rate){band}" for band in band_names(cuts)]
    own, tags = [*bands, *design.names], [f"[{name}]" for name in OUTCOMES] if count == 2 else [""]
    names = [name + tag for tag in tags for name in own]
    terms = {
        ":".join(term) + tag: [k * len(own) + len(bands) + j for j in columns]
        for k, tag in enumerate(tags)
        for term, columns in design.terms.items()
    }
    if count == 1:
        return ["Intercept", *names[1:], "log(dispersion)"], terms
    return [*names, "log(frailty_variance)", "association"], terms


def _uncentred(fitted: Coefficients, rows: RateRows, has_intercept: bool) -> Coefficients:
    (cuts, centres, size), count = rows.layout, 1 + rows.is_joint
    bands = len(cuts) + 1
    uncentring, shift = np.eye(len(fitted)), np.zeros(len(fitted))
    shown = [0] * (has_intercept and count == 1)
    for first in range(0, count * (bands + size), bands + size):
        levels, slopes = np.s_[first : first + bands], range(first + bands, first + bands + size)
        uncentring[levels, slopes.start : slopes.stop] = np.negative(centres[:size])
        shift[levels] = -sum(centres[size:])
        shown += slopes
    return replace(fitted, shown=shown, uncentring=uncentring, shift=shift)


@dataclass(frozen=True, repr=False)
class NegativeBinomial(MixedRates):
    """Events at the rate Z exp(x'b), where each subject's Z is gamma with the mean 1.

    The left side is `Surv(start, stop, event)` with `id`, or `Counts(events, time_at_risk)`.

    Parameters
    ----------
    marks : column
        The number of events that each event row stands for.

    References
    ----------
    Lawless (1987), Canadian Journal of Statistics 15, 209-225.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.NegativeBinomial("Surv(tstart, tstop, status) ~ treat", id="id")
    >>> fit = model.fit(rs.datasets.load("cgd"))
    >>> fit.summary().rate_ratio.round(2).iloc[1:].tolist(), round(fit.dispersion, 2)
    ([0.36], 0.91)
    """

    id: Hashable = field(default=None)
    cuts: Sequence[float] | None = None
    marks: Hashable = field(default=None, kw_only=True)

    _outcomes = ("Surv", "Counts")
    _fit_type = NegativeBinomialFit
    _wording = Wording(
        "Negative binomial regression",
        "rate_ratio",
        "Rate ratio",
        "Merge levels, or use event_rates() for exact limits.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._ask(may_lose_intercept=True)
        formula = self._request.formula
        if formula.kind == "Counts" and self.marks is not None:
            raise ValueError("Counts() has the numbers of events already. Leave out `marks`.")
        if formula.kind == "Counts" and self.cuts and formula.start is None:
            raise FormulaError(
                "`cuts` needs to know when: write Counts(band_start, events, time_at_risk)."
            )

    def fit(self, data: Data) -> NegativeBinomialFit:
        """Maximise the likelihood.

        Returns
        -------
        NegativeBinomialFit
            The estimates. The model itself stays as it was.
        """
        cuts = self.cuts or ()
        rows = backend_for(data).read_rates(self._request, data, _reviewed, cuts)
        if rows.cohort.are_rows_split():
            warn(
                "Many rows begin just when another ends, as the rows of one subject do, but each has a "
                "frailty of its own. Give the model `id`."
            )
        return cast(NegativeBinomialFit, self._fit(rows, cuts))


@dataclass(frozen=True, repr=False)
class JointFrailty(MixedRates):
    """Events at the rate Z r(t) exp(x'b) and death at the hazard Z^a h(t) exp(x'c), with Z gamma.

    Parameters
    ----------
    cuts : list of float
        The times at which both baselines change. By default they are quantiles of the times of the
        scarcer outcome.

    References
    ----------
    Liu, Wolfe and Huang (2004), Biometrics 60, 747-756.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.JointFrailty("Surv(start, stop, event) ~ treated", "id", terminal="died")
    >>> model.fit(rs.datasets.simulate_trial()).summary().hazard_ratio.round(2).to_dict()
    {('event', 'treated'): 0.78, ('terminal', 'treated'): 0.81}
    """

    id: Hashable = field(default=None)
    terminal: str | None = None
    cuts: Sequence[float] | None = None
    gaps: Literal["unobserved", "observed"] | None = field(default=None, kw_only=True)

    _fit_type = JointFrailtyFit
    _wording = Wording(
        "Joint frailty regression",
        ratio="Rate or hazard ratio",
        remedy="Merge levels, or take it out of the formula.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.terminal is None:
            raise ValueError(
                "JointFrailty needs `terminal`, such as 'status == 2'. Without one, use NegativeBinomial."
            )
        self._ask_for_histories(self.terminal)
        self._ask(gaps=checked_gaps(self.gaps))

    def fit(self, data: Data) -> JointFrailtyFit:
        """Maximise the likelihood.

        Returns
        -------
        JointFrailtyFit
            The estimates. The model itself stays as it was.
        """
        sample, covariates = read_regression(self._request, data)
        self._request.require_events(sample.rows)
        _refuse_changes(self._request, sample)
        terminal, cuts = self._outcomes_of(sample)
        rows = MemoryRates(self._request, sample, covariates, cuts, terminal)
        return cast(JointFrailtyFit, self._fit(rows, cuts))

    def _outcomes_of(self, sample: Sample) -> tuple[Flags, Sequence[float]]:
        if not sample.extras["terminal"].any():
            raise DataError(
                f"No row that is used has a terminal event by `{self.terminal}`. Check how it is coded, "
                "or use NegativeBinomial."
            )
        terminal = terminal_flags(sample, self._request)
        return terminal, _quantile_cuts(sample, terminal) if self.cuts is None else self.cuts


def _quantile_cuts(sample: Sample, terminal: Flags) -> list[float]:
    """Of the scarcer outcome, without those that would leave a band with none of either."""
    rows = sample.rows
    copies = np.ones(len(sample)) if rows.freq is None else rows.freq
    so_far = np.array(
        [
            np.bincount(rows.exit, copies * own, len(rows.times)).cumsum()
            for own in (terminal, rows.event)
        ]
    )
    scarcer = so_far[so_far[:, -1].argmin()]
    count, kept, before = int(np.clip(scarcer[-1] // _IN_EACH, 1, _BANDS)), [], np.zeros(2)
    for tick in np.searchsorted(scarcer, scarcer[-1] * np.arange(1, count) / count):
        if (
            rows.times[tick] > 0
            and ((before < so_far[:, tick]) & (so_far[:, tick] < so_far[:, -1])).all()
        ):
            kept.append(float(rows.times[tick]))
            before = so_far[:, tick]
    return kept
