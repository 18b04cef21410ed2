"""The mean number of recurrent events, with or without a terminal event.

Cook and Lawless (1997), and Ghosh and Lin (2000, 2002). See "Recurrent events" in docs/methods.md.
"""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Literal, cast

import numpy as np

from ..._backends.aggregated import AggregatedCohort
from ..._backends.choice import backend_for
from ..._backends.interface import Cohort
from ..._backends.memory.cohort import MemoryCohort
from ..._backends.memory.cox import MemoryLikelihood
from ..._data.follow_up import changes_within
from ..._data.grouping import Grouping
from ..._data.history import History
from ..._data.read import Covariates
from ..._data.request import Request
from ..._data.risk_table import FollowUp, RiskTable
from ..._data.sample import Clusters, Sample
from ..._errors import DataError, check_choice, needs_rows, warn
from ..._inference.hazards import mean_function
from ..._inference.hypotheses import quadratic_test
from ..._inference.influence import Linearised
from ..._inference.source import Source
from ..._report.printout import Printout
from ..._results import TestResult
from ..._types import Array, Codes, Data, Flags, Floats
from ..cox.fit import BaseCoxFit, CoxFit
from ..cox.ipcw import WITHOUT_IPCW, check_ipcw_options, checked_groups, ipcw_likelihood
from ..curves.base import BaseCurves
from ..curves.curves import AreaCurves, Curves
from ..curves.observed import Observed
from ..curves.product_limit import NO_PSEUDO_VALUES, CurveModel, CurvesFit, printout_of_groups
from ..curves.steps import ProductLimit, SavedSteps
from ..regression.wald import Wording
from ..result import Fit
from .intensity import NOT_A_PROBABILITY, OF_MEANS, RatesFit, RecurrentCox, mean_title
from .mean_sums import group_scores, mean_values, of_influence
from .while_alive import Lifetimes, WhileAlive

# With more, the test would take too long to be worked out for a saved fit.
_GROUPS_WITH_TEST = 50


def checked_gaps(gaps: str | None) -> str:
    check_choice("gaps", gaps, (None, "unobserved", "observed"))
    return gaps or "unsaid"


def _refuse_early_deaths(sample: Sample, request: Request) -> None:
    assert sample.subjects is not None and request.terminal is not None
    is_last = History.of(sample.rows, sample.subjects).is_last()
    if (early := sample.extras["terminal"] & ~is_last).any():
        raise DataError(
            f"`{request.terminal.text}` is true before the last row of "
            f"{sample.whose(early, request.id)}. A terminal event ends follow-up: mark it on the "
            "subject's last row alone."
        )


def _deaths_in(sample: Sample, request: Request) -> Flags:
    assert request.terminal is not None
    if not (terminal := sample.extras["terminal"]).any():
        text = request.terminal.text
        warn(f"No row that is used has a terminal event by `{text}`. Check how it is coded.")
    return terminal


def terminal_flags(sample: Sample, request: Request) -> Flags:
    _refuse_early_deaths(sample, request)
    return _deaths_in(sample, request)


def _reviewed(request: Request, sample: Sample) -> tuple[Sample, list[str]]:
    if request.terminal is not None:
        _refuse_early_deaths(sample, request)
    codes, subjects, doubts = sample.groups.codes, sample.subjects, []
    assert subjects is not None
    if (
        request.gaps == "observed"
        and codes is not None
        and (moved := changes_within(subjects, codes)).any()
    ):
        doubts.append(
            f"The group changes within {sample.whose(moved, request.id)}. A gap counts in the group "
            "that follows it, which biases the means. Group by the values at entry."
        )
    final = sample.extras.get("terminal", np.zeros(len(sample), dtype=bool))
    return replace(sample, extras={**sample.extras, "final": final}), doubts


@dataclass(frozen=True, eq=False)
class Means(ProductLimit):
    # Which rows end in a terminal event, if the model has one.
    terminal: Flags | None

    def follow_up(self) -> FollowUp:
        """A terminal event is no censoring either."""
        own = self.cohort.follow_up()
        if self.terminal is None or own.continued is None:
            return own
        return own._replace(continued=self.terminal | own.continued)

    def lifetimes(self) -> Lifetimes | None:
        return None if self.terminal is None else Lifetimes.of(self.cohort)

    def step_times(self) -> tuple[Codes, Floats]:
        bounds, columns = self.follow_up().product_limit(True, None)
        return bounds, columns[0]

    def _columns(self) -> tuple[Codes, list[Floats]]:
        follow_up, cohort = self.follow_up(), self.cohort
        if self.terminal is None and follow_up.rows.mark is None:
            return super()._columns()
        estimates = cohort.remembered("means", partial(cohort.measured, mean_values, np.hypot))
        bounds, columns = follow_up.product_limit(True, None)
        columns[1:3] = [own[follow_up.real_steps()] for own in estimates]
        return bounds, columns

    def influence(self, clusters: Clusters | None) -> Linearised:
        if self.terminal is None or clusters is None:
            return super().influence(clusters)
        return mean_function(self.follow_up().rows, self.terminal, clusters)

    def measured(self, work: Callable[[Linearised], Floats]) -> Floats:
        if self.terminal is None:
            return super().measured(work)
        return self.cohort.measured(partial(of_influence, work))[1]

    def test(self) -> TestResult:
        score, variance = self.cohort.measured(group_scores, always_robust=True)
        return quadratic_test(score, variance, range(1, len(self.keys)))

    def saved(self) -> "SavedMeans":
        (rows, continued, _), test = self.follow_up(), None
        with contextlib.suppress(DataError):
            test = self.test() if 1 < len(self.keys) <= _GROUPS_WITH_TEST else None
        table = RiskTable.of(rows, continued)
        return SavedMeans(
            *self.settings(),
            self.fresh_steps(),
            self.origin_time(),
            table,
            None,
            test,
            self.lifetimes(),
            **self._flags(),
        )


@dataclass(frozen=True, eq=False)
class SavedMeans(SavedSteps):
    comparison: TestResult | None
    alive: Lifetimes | None = None

    def is_sound(self) -> bool:
        shapes = (len(self.keys),), (6, len(self.stored.time))
        has_steps = self.alive is None or tuple(own.shape for own in self.alive) == shapes
        return super().is_sound() and has_steps

    def step_times(self) -> tuple[Codes, Floats]:
        return self.stored.bounds, self.stored.time

    def lifetimes(self) -> Lifetimes:
        if self.alive is None:
            raise needs_rows("The rate while alive")
        return self.alive

    def test(self) -> TestResult:
        if self.comparison is None:
            raise needs_rows("A test of so many groups")
        return self.comparison


def _test_among(means: Means | SavedMeans, groups: Array, state: int) -> tuple[str, TestResult]:
    if len(groups) < len(means.keys):
        sample = means.by_unit("A test of some of the groups")[0]
        assert isinstance(means, Means) and sample.groups.codes is not None
        rows = np.flatnonzero(np.isin(sample.groups.codes, groups))
        codes = np.searchsorted(groups, sample.groups.codes[rows]).astype(np.uint32)
        part = replace(sample.take(rows), groups=Grouping(codes, means.keys.take(groups)))
        terminal = None if means.terminal is None else means.terminal[rows]
        cohort = MemoryCohort(part, means.cohort.is_robust)
        means = replace(means, keys=part.groups.keys, cohort=cohort, terminal=terminal)
    return "Equal means", means.test()


@CurvesFit.register
class MeanFunctionFit(Fit, AreaCurves):
    """`Curves` of the mean number of events, which can be compared between groups.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.MeanFunction("Surv(tstart, tstop, status) ~ treat", id="id")
    >>> round(model.fit(rs.datasets.load("cgd")).test().statistic, 2)
    10.24
    """

    def __init__(
        self, model: "MeanFunction", cohort: Cohort, estimates: Means | SavedMeans
    ) -> None:
        Fit.__init__(self, model, cohort)
        AreaCurves.__init__(self, estimates, "hazard", mean_title(model), NOT_A_PROBABILITY)
        self._estimates = estimates
        self._observed = Observed(cohort, partial(_test_among, estimates), self._cohort_notes())

    def _without_rows(self) -> tuple[AggregatedCohort, Source]:
        return AggregatedCohort.of(self._cohort, self._cohort.risk_table()), self._estimates.saved()

    def _instead_of(self, name: str) -> str | None:
        return NO_PSEUDO_VALUES if name == "pseudo_values" else super()._instead_of(name)

    def smoothed_hazard(self, bandwidth: float | None = None) -> Curves:
        """The rate among those at risk, smoothed as for a `CurvesFit`.

        Returns
        -------
        Curves
            A smooth curve for each group, which is NaN outside its follow-up.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.MeanFunction("Surv(tstart, tstop, status) ~ treat", id="id")
        >>> means = model.fit(rs.datasets.load("cgd"))
        >>> means.smoothed_hazard(150).at(200).estimate.round(4).tolist()
        [0.0033, 0.0012]
        """
        if self._request.marks is not None:
            self._cohort.sample("A smoothed rate of marks")
        return CurvesFit.smoothed_hazard(self, bandwidth)

    def while_alive(self) -> Curves:
        """By each time, the mean number of events over the mean time alive: events for each unit of life.

        Unlike the mean, it does not fall when a treatment shortens life.

        Returns
        -------
        Curves
            A curve for each group. It has no `area`.

        References
        ----------
        Mao (2023), Biometrics 79, 1749-1760.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.MeanFunction("Surv(start, stop, event) ~ treated", "id", terminal="died")
        >>> rates = model.fit(rs.datasets.simulate_trial()).while_alive()
        >>> rates.compare(2, "ratio").estimate.round(2).tolist()
        [0.82]
        """
        if self._model.terminal is None:
            raise ValueError("while_alive() needs the deaths. Give the model `terminal`.")
        means = self._estimates
        lifetimes = cast(Lifetimes, means.lifetimes())
        source = WhileAlive(*means.settings(), means, lifetimes, *means.step_times())
        title = f"{self._request.marks or 'Events'} per unit of time alive"
        advice = (
            "A rate while alive is no probability, and has no area. Read it with at() or compare()."
        )
        observed = Observed(self._cohort, None, self._cohort_notes())
        return cast(Curves, BaseCurves(source, "hazard", title, advice, observed=observed))

    def test(self) -> TestResult:
        """Whether the groups have the same mean function, allowing for dependence within subjects.

        Returns
        -------
        TestResult
            With one degree of freedom fewer than there are groups.

        References
        ----------
        Ghosh and Lin (2000), Biometrics 56, 554-562.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.MeanFunction("Surv(tstart, tstop, status) ~ treat", id="id")
        >>> means = model.fit(rs.datasets.load("cgd"))
        >>> round(means.test().p_value, 4)
        0.0014
        """
        if len(self._cohort.groups) < 2:
            raise ValueError("test() needs two or more groups. Put a group in the formula.")
        return self._estimates.test()

    def _printout(self) -> Printout:
        facts = self._facts("Poisson") | self._limits_fact()
        return printout_of_groups(
            self._title, facts, self._model, self._cohort, self._source.last_values("hazard")
        )


@dataclass(frozen=True, repr=False)
class MeanFunction(CurveModel):
    """The mean number of events for each subject by each time, with errors robust by `id`.

    Without `terminal`, the mean is that of subjects who stay at risk. With `marks`, it is the mean of
    their total.

    Parameters
    ----------
    conf_type : {"log", "plain"}
        The scale on which the limits are symmetric.
    start_time : float
        Events are counted from this time on.

    References
    ----------
    Cook and Lawless (1997), Statistics in Medicine 16, 911-924.

    Ghosh and Lin (2000), Biometrics 56, 554-562.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.MeanFunction("Surv(tstart, tstop, status) ~ treat", id="id")
    >>> model.fit(rs.datasets.load("cgd")).at(300).estimate.round(3).tolist()
    [0.893, 0.279]
    """

    id: Hashable = field(default=None)
    terminal: str | None = None
    gaps: Literal["unobserved", "observed"] | None = field(default=None, kw_only=True)
    marks: Hashable = field(default=None, kw_only=True)
    conf_type: str = field(default="log", kw_only=True)
    start_time: float | None = field(default=None, kw_only=True)

    _fit_type = MeanFunctionFit
    _robust_by_default = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._ask_for_histories(self.terminal)
        self._ask(gaps=checked_gaps(self.gaps))
        self._refuse_plain_errors_with_marks()
        if self.terminal is not None and self.robust is False:
            raise ValueError(
                "With a terminal event the errors are always robust. Leave out `robust`."
            )

    def fit(self, data: Data) -> MeanFunctionFit:
        """Estimate a curve for each group.

        Returns
        -------
        MeanFunctionFit
            The estimates. The model itself stays as it was.
        """
        cohort, terminal = backend_for(data).read_cohort(self._request, data, _reviewed), None
        if self.terminal is not None:
            terminal = _deaths_in(cohort.risk_sets(), self._request)
        means = Means(*self._settings(cohort, "hazard"), cohort, terminal)
        cohort.secure(means.fresh_steps)
        return MeanFunctionFit(self, cohort, means)


@RatesFit.register
class GhoshLinFit(BaseCoxFit):
    """A `RatesFit` that predicts mean numbers of events, and no survival."""

    predict = CoxFit.predict
    goodness_of_fit = CoxFit.goodness_of_fit
    mean_function = RatesFit.mean_function
    standardize = RatesFit.standardize

    def _instead_of(self, name: str) -> str | None:
        return WITHOUT_IPCW.get(name) or (OF_MEANS if hasattr(CoxFit, name) else None)


@dataclass(frozen=True, repr=False)
class GhoshLin(RecurrentCox):
    """Proportional means for recurrent events that a `terminal` event can stop.

    Those who have the terminal event stay in the risk set, weighted by the chance that they would
    still be observed. The errors allow for those weights being estimated.

    Parameters
    ----------
    ties : {"breslow", "efron"}
        The likelihood at tied event times.

    References
    ----------
    Ghosh and Lin (2002), Statistica Sinica, 663-688.

    Examples
    --------
    >>> import riskset as rs
    >>> mgus2 = rs.datasets.load("mgus2")
    >>> cancers = mgus2.query("pstat == 1")[["id", "ptime"]]
    >>> rows = rs.episodes(mgus2, cancers, "id", "futime", "ptime", terminal="death")
    >>> fit = rs.GhoshLin("Surv(start, stop, event) ~ age", "id", "death").fit(rows)
    >>> bool(fit.coef["age"] < 0)
    True
    """

    terminal: str | None = None
    gaps: Literal["unobserved", "observed"] | None = field(default=None, kw_only=True)
    ties: str = field(default="breslow", kw_only=True)
    marks: Hashable = field(default=None, kw_only=True)
    censoring_by: Sequence[Hashable] | Hashable = field(default=None, kw_only=True)

    _fit_type: ClassVar[type[Any]] = GhoshLinFit

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.terminal is None:
            raise ValueError(
                "GhoshLin needs `terminal`, such as 'status == 2'. Without one, use AndersenGill."
            )
        self._ask(gaps=checked_gaps(self.gaps))
        check_ipcw_options("GhoshLin", self._request.formula, self.ties)
        object.__setattr__(self, "censoring_by", groups := checked_groups(self.censoring_by))
        self._ask(censoring_by=groups)

    def fit(self, data: Data) -> RatesFit:
        """Solve the weighted estimating equation.

        Returns
        -------
        RatesFit
            The estimates. The model itself stays as it was.
        """
        return cast(RatesFit, super().fit(data))

    def _read_regression(self, data: Data) -> tuple[Sample, Covariates]:
        sample, covariates = super()._read_regression(data)
        terminal_flags(sample, self._request)
        return sample, covariates

    def _likelihood(self, cohort: MemoryCohort, covariates: Covariates) -> MemoryLikelihood:
        sample = cohort.risk_sets()
        inputs, terminal = self._inputs(sample, covariates), sample.extras["terminal"]
        return ipcw_likelihood(self._request, cohort, covariates, inputs, terminal, terminal)

    def _wording(self) -> Wording:
        means = "numbers of events" if self.marks is None else f"totals of {self.marks}"
        note = f"hazard_ratio is the ratio of the mean {means}."
        return Wording("Ghosh-Lin regression", ratio="Mean ratio", note=note)
