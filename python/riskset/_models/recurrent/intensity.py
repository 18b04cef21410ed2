"""Cox models for recurrent events. Each reshapes the sample and calls the one fitter.

Andersen and Gill (1982), Prentice, Williams and Peterson (1981), and Wei, Lin and Weissfeld (1989).
See "Recurrent events" in docs/methods.md.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, ClassVar, cast

import numpy as np

from ..._backends.choice import backend_for
from ..._backends.interface import PartialLikelihood
from ..._data.episodes import counted_episode_name, numbered, read_episodes, stratified
from ..._data.limits import check_rows
from ..._data.read import Covariates
from ..._data.request import ByEpisode
from ..._data.sample import Sample
from ..._errors import check_choice, check_count
from ..._types import By, Data
from ..cox.adjusted import standardized
from ..cox.fit import VARIES_WITH_TIME, BaseCoxFit, CoxFit, VaryingCoxFit
from ..cox.fitted import FittedCox
from ..cox.model import TIES, CoxModel
from ..cox.prediction import Predictor
from ..curves.curves import Curves, functions_of_time
from ..regression.wald import Wording

MEAN = "Mean number of events"
NOT_A_PROBABILITY = (
    "A mean number of events is no probability. Read it with at(), table() or matrix()."
)


def mean_title(model: Any) -> str:
    marks = getattr(model, "marks", None)
    return MEAN if marks is None else f"Mean total of {marks}"


class RatesFit(CoxFit):
    """A `CoxFit` whose cumulative rate is a mean number of events.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.AndersenGill("Surv(tstart, tstop, status) ~ treat", id="id")
    >>> fit = model.fit(rs.datasets.load("cgd"))
    >>> fit.mean_function({"treat": ["placebo", "rIFN-g"]}).matrix([300]).round(2)
    time  300.0
    row
    0      0.88
    1      0.29
    """

    def mean_function(
        self: BaseCoxFit,
        newdata: Data,
        method: str | None = None,
        id: Hashable = None,
        start_time: float | str | None = None,
    ) -> Curves:
        """The predicted mean number of events by each time.

        Parameters
        ----------
        method : {"breslow", "efron"}
            The estimator of the baseline rate. By default it follows the ties.
        id : column
            Makes each subject's (start, stop] rows of `newdata` one path of covariates, with one
            curve.
        start_time : float or column
            Events are counted from this time on.

        Returns
        -------
        Curves
            A curve for each `row` of `newdata`, or for each `id`.

        References
        ----------
        Lin, Wei, Yang and Ying (2000), Journal of the Royal Statistical Society B 62, 711-730.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.AndersenGill("Surv(tstart, tstop, status) ~ treat", id="id")
        >>> fit = model.fit(rs.datasets.load("cgd"))
        >>> fit.mean_function({"treat": ["placebo"]}).at(300).estimate.round(2).tolist()
        [0.88]
        """
        predictor = Predictor(self._cox, _method_of_means(self._cox, method), start_time, "log-log")
        return functions_of_time(
            predictor.of(newdata, id), "hazard", mean_title(self.model), NOT_A_PROBABILITY
        )

    def standardize(self: BaseCoxFit, by: By = None, method: str | None = None) -> Curves:  # type: ignore[override]
        """The fitted subjects' mean number of events, had they all the same value of `by`.

        The errors are for the population, as for a `CoxFit`.

        Parameters
        ----------
        method : {"breslow", "efron"}
            The estimator of the baseline rate. By default it follows the ties.

        Returns
        -------
        Curves
            A curve for each value of `by`.

        References
        ----------
        Robins (1986), Mathematical Modelling 7, 1393-1512.

        Examples
        --------
        >>> import riskset as rs
        >>> model = rs.AndersenGill("Surv(tstart, tstop, status) ~ treat", id="id")
        >>> fit = model.fit(rs.datasets.load("cgd"))
        >>> fit.standardize("treat").compare(300).estimate.round(2).tolist()
        [-0.58]
        """
        source = standardized(self._cox, by, _method_of_means(self._cox, method), "log-log", True)
        return functions_of_time(source, "hazard", mean_title(self.model), NOT_A_PROBABILITY)


def _method_of_means(cox: FittedCox, method: str | None) -> str:
    """Only these add up to a mean."""
    check_choice("method", method, (None, "breslow", "efron"))
    return method or ("efron" if cox.estimates.ties == "efron" else "breslow")


OF_MEANS = "A model of the mean says nothing of survival. Use mean_function()."


@RatesFit.register
class MeansFit(BaseCoxFit):
    """A `RatesFit` that predicts means, and no survival."""

    predict = CoxFit.predict
    goodness_of_fit = CoxFit.goodness_of_fit
    cumulative_residuals = CoxFit.cumulative_residuals
    mean_function = RatesFit.mean_function
    standardize = RatesFit.standardize

    def _instead_of(self, name: str) -> str | None:
        return OF_MEANS if hasattr(CoxFit, name) else None


_ON_GAP_TIME = 'A mean function needs timescale="total". On gap time, use survival().'


@RatesFit.register
class GapRatesFit(CoxFit):
    """A `RatesFit` on gap time."""

    def _instead_of(self, name: str) -> str | None:
        return _ON_GAP_TIME if name == "mean_function" else None


@RatesFit.register
class VaryingRatesFit(BaseCoxFit):
    """A `RatesFit` with tt()."""

    mean_function = RatesFit.mean_function

    def _instead_of(self, name: str) -> str | None:
        if name in ("survival", "baseline"):
            return "With tt(), a model of the rate gives its curves by mean_function()."
        return f"{name}() {VARIES_WITH_TIME}" if hasattr(RatesFit, name) else None


@RatesFit.register
class VaryingGapRatesFit(VaryingCoxFit):
    """A `RatesFit` with tt(), on gap time."""

    def _instead_of(self, name: str) -> str | None:
        return _ON_GAP_TIME if name == "mean_function" else super()._instead_of(name)


@dataclass(frozen=True, repr=False)
class RecurrentCox(CoxModel):
    id: Hashable = field(default=None)

    _robust_by_default = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._ask_for_histories(vars(self).get("terminal"))
        self._refuse_plain_errors_with_marks()
        is_exact = TIES[self.ties] not in ("efron", "breslow")
        if self._request.marks is not None and (is_exact or self.firth):
            raise ValueError(
                '`marks` takes no `firth` and no exact `ties`. Use "efron" or "breslow".'
            )


@dataclass(frozen=True, repr=False)
class AndersenGill(RecurrentCox):
    """One baseline for all events of a subject, with errors that are robust by `id`.

    With that variance it is the proportional rates model of Lin, Wei, Yang and Ying.

    References
    ----------
    Andersen and Gill (1982), Annals of Statistics 10, 1100-1120.

    Lin, Wei, Yang and Ying (2000), Journal of the Royal Statistical Society B 62, 711-730.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.AndersenGill("Surv(tstart, tstop, status) ~ treat", id="id")
    >>> model.fit(rs.datasets.load("cgd")).summary()[["coef", "std_error"]].round(3)
                      coef  std_error
    treat[T.rIFN-g] -1.095      0.312
    """

    timescale: str = "total"
    marks: Hashable = field(default=None, kw_only=True)

    _fit_type: ClassVar[type[Any]] = RatesFit

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("timescale", self.timescale, ("total", "gap"))
        if self.marks is not None and self.timescale == "gap":
            raise ValueError('`marks` add up over time, so they need timescale="total".')
        self._ask(on_gap_time=self.timescale == "gap")

    def fit(self, data: Data) -> RatesFit:
        """Maximise the partial likelihood.

        Returns
        -------
        RatesFit
            The estimates. The model itself stays as it was.
        """
        return cast(RatesFit, super().fit(data))

    def _wording(self) -> Wording:
        curves = "rate" if self.timescale == "total" else "survival"
        return Wording("Andersen-Gill regression", ratio="Rate ratio", curves=curves)

    def _rows(self, data: Data) -> PartialLikelihood:
        return backend_for(data).read_cox(self._request, data, TIES[self.ties])

    def _fit_of(self, cox: FittedCox) -> BaseCoxFit:
        if cox.coder.design.time_functions:
            return (VaryingGapRatesFit if self.timescale == "gap" else VaryingRatesFit)(self, cox)
        if self.marks is not None:
            return MeansFit(self, cox)
        return (GapRatesFit if self.timescale == "gap" else RatesFit)(self, cox)


@dataclass(frozen=True, repr=False)
class PWP(RecurrentCox):
    """Prentice, Williams and Peterson's model: a baseline for each episode. Its errors are robust by `id`.

    Parameters
    ----------
    episode : column
        Each row's episode, as a number. By default episodes are counted from the events.

    References
    ----------
    Prentice, Williams and Peterson (1981), Biometrika 68, 373-379.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.PWP("Surv(tstart, tstop, status) ~ treat", "id", "gap", max_episode=2, by_episode=True)
    >>> model.fit(rs.datasets.load("cgd")).coef.index.tolist()
    ['treat[T.rIFN-g]:episode[1]', 'treat[T.rIFN-g]:episode[2]']
    """

    timescale: str = "total"
    episode: Hashable = None
    max_episode: int | None = None
    by_episode: bool = False

    def _wording(self) -> Wording:
        curves = "episode" if self.timescale == "total" else "survival"
        return Wording("Prentice-Williams-Peterson regression", curves=curves)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("timescale", self.timescale, ("total", "gap"))
        check_choice("by_episode", self.by_episode, (True, False))
        if self.max_episode is not None:
            check_count("max_episode", self.max_episode, int(self.episode is None))
        self._ask(episode=self.episode, on_gap_time=self.timescale == "gap")
        self._ask(episodes=ByEpisode(self.max_episode, self.by_episode))

    def _rows(self, data: Data) -> PartialLikelihood:
        return backend_for(data).read_cox(self._request, data, TIES[self.ties])


@dataclass(frozen=True, repr=False)
class WLW(RecurrentCox):
    """Wei, Lin and Weissfeld's marginal model of the times to the first `max_episode` events.

    A subject is at risk for the k-th event from the start, so each row becomes a record for its
    own episode and every later one. Per-row results are by record.

    Parameters
    ----------
    max_episode : int
        How many events of each subject are modelled. It must be given.

    References
    ----------
    Wei, Lin and Weissfeld (1989), Journal of the American Statistical Association 84, 1065-1073.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.WLW("Surv(tstart, tstop, status) ~ treat", "id", max_episode=3)
    >>> model.fit(rs.datasets.load("cgd")).n_events
    69
    """

    max_episode: int | None = None
    by_episode: bool = False

    def _wording(self) -> Wording:
        return Wording("Wei-Lin-Weissfeld regression")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_episode", self.max_episode, 1)
        check_choice("by_episode", self.by_episode, (True, False))

    def _read_regression(self, data: Data) -> tuple[Sample, Covariates]:
        sample, covariates, episodes = read_episodes(self._request, data, self.max_episode)
        # Episodes that nobody completed have no events, and so add nothing.
        last = int(episodes.number[sample.rows.event].max(initial=1))
        copies = np.maximum(last + 1 - episodes.number, 0)
        check_rows(int(copies.sum()), len(covariates.columns), "Lower `max_episode`.")
        source, target = np.nonzero(episodes.number[:, None] <= np.arange(1, last + 1))
        name, episode = counted_episode_name(covariates), numbered(target + 1, "episode")
        event = sample.rows.event[source] & (episodes.number[source] == target + 1)
        records = sample.records(source, event, name, episode)
        return stratified(records, covariates.take(source), name, episode, self.by_episode)
