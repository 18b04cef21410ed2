"""The cumulative incidence of one cause: Fine and Gray's (1999) regression and Gray's (1988) test.

See "Multi-state models" in docs/methods.md.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, cast

import numpy as np

from ... import _core
from ..._backends.interface import Cohort
from ..._backends.memory.cohort import MemoryCohort
from ..._backends.memory.cox import MemoryLikelihood
from ..._data.columns import as_text
from ..._data.history import History
from ..._data.read import Covariates, read_groups
from ..._data.request import Request
from ..._data.sample import Clusters, Rows, Sample
from ..._errors import DataError, listing, show
from ..._progress import with_progress
from ..._types import Array, By, Codes, Data, Floats
from ..cox.adjusted import standardized
from ..cox.fit import BaseCoxFit, CoxFit
from ..cox.ipcw import WITHOUT_IPCW, check_ipcw_options, checked_groups, ipcw_likelihood
from ..cox.model import CoxModel
from ..cox.prediction import Predictor
from ..curves.curves import Curves
from ..curves.logrank import LogRank, LogRankResult
from ..regression.wald import Wording


def _for_cause(request: Request, sample: Sample, cause: Any) -> Sample:
    """The events become those of `cause`, and `extras` marks the competing ones."""
    rows, entered, cause = sample.rows, sample.categories["entered"], as_text(cause)
    causes = [level for level in entered.levels.tolist() if level not in (request.censored or ())]
    if cause not in causes:
        raise DataError(
            f"No row that is used has the cause {show(cause)}. The causes are: {listing(causes)}."
            if causes
            else f"{request.no_events()}, so there is nothing to fit. Check `censored`."
        )
    if sample.subjects is not None and rows.entry is not None:
        early = rows.event & ~History.of(rows, sample.subjects).is_last()
        if early.any():
            raise DataError(
                f"Follow-up goes on after an event for {sample.whose(early, request.id)}. Competing risks "
                "end at the first event: leave out the later rows, or use MultiStateCox."
            )
    event = entered.codes == entered.levels.tolist().index(cause)
    extras = {**sample.extras, "competing": rows.event & ~event}
    return replace(sample, rows=rows._replace(event=event), extras=extras)


class FineGrayFit(BaseCoxFit):
    """A `CoxFit` of the subdistribution hazard, which also predicts cumulative incidence.

    Examples
    --------
    >>> import riskset as rs
    >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
    >>> fit = rs.FineGray("Surv(ptime, outcome) ~ age", cause=1).fit(mgus2)
    >>> fit.cumulative_incidence({"age": [70]}).at(120).estimate.round(2).tolist()
    [0.06]
    """

    predict = CoxFit.predict
    baseline = CoxFit.baseline
    survival = CoxFit.survival
    adjusted_survival = CoxFit.adjusted_survival
    goodness_of_fit = CoxFit.goodness_of_fit

    def _instead_of(self, name: str) -> str | None:
        return WITHOUT_IPCW.get(name)

    def cumulative_incidence(
        self, newdata: Data, method: str | None = None, conf_type: str = "log-log"
    ) -> Curves:
        """The chance of having had the cause by each time, for each row of `newdata`.

        Returns
        -------
        Curves
            A curve for each `row` of `newdata`.

        References
        ----------
        Fine and Gray (1999), Journal of the American Statistical Association 94, 496-509.

        Examples
        --------
        >>> import riskset as rs
        >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
        >>> fit = rs.FineGray("Surv(ptime, outcome) ~ sex", cause=1).fit(mgus2)
        >>> fit.cumulative_incidence({"sex": ["F"]}).at(120).estimate.round(2).tolist()
        [0.07]
        """
        source = Predictor(self._cox, method, None, conf_type).of(newdata)
        return Curves(source, "failure", meaning=self._cox.meaning)

    def standardize(
        self, by: By = None, method: str | None = None, *, conf_type: str = "log-log"
    ) -> Curves:
        """The mean of the fitted subjects' cumulative incidence, had they all the same value of `by`.

        The errors are for the population, as for a `CoxFit`.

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
        >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
        >>> fit = rs.FineGray("Surv(ptime, outcome) ~ sex", cause=1).fit(mgus2)
        >>> fit.standardize("sex").compare(120).estimate.round(2).tolist()
        [-0.01]
        """
        source = standardized(self._cox, by, method, conf_type)
        return Curves(source, "failure", meaning=self._cox.meaning)


@dataclass(frozen=True, repr=False)
class FineGray(CoxModel):
    """Fine and Gray's regression for the cumulative incidence of one `cause`.

    The last argument of `Surv` is the cause. The errors are robust, and allow for the censoring
    weights being estimated.

    Parameters
    ----------
    ties : {"efron", "breslow"}
        The likelihood at tied event times.

    References
    ----------
    Fine and Gray (1999), Journal of the American Statistical Association 94, 496-509.

    Examples
    --------
    >>> import riskset as rs
    >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
    >>> rs.FineGray("Surv(ptime, outcome) ~ sex", cause=1).fit(mgus2).coef.round(2).tolist()
    [-0.23]
    """

    cause: Any = None
    censored: Any = 0
    censoring_by: Sequence[Hashable] | Hashable = field(default=None, kw_only=True)

    _fit_type: ClassVar[type[Any]] = FineGrayFit
    _robust_by_default = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cause is None:
            raise ValueError("FineGray needs `cause`, the value of the event to model.")
        self._ask_for_states(self.censored)
        check_ipcw_options("FineGray", self._request.formula, self.ties)
        object.__setattr__(self, "censoring_by", groups := checked_groups(self.censoring_by))
        self._ask(censoring_by=groups)

    def fit(self, data: Data) -> FineGrayFit:  # type: ignore[override]
        """Solve the weighted estimating equation.

        Returns
        -------
        FineGrayFit
            The estimates. The model itself stays as it was.
        """
        return cast(FineGrayFit, super().fit(data))

    def _read_regression(self, data: Data) -> tuple[Sample, Covariates]:
        sample, covariates = super()._read_regression(data)
        return _for_cause(self._request, sample, self.cause), covariates

    def _likelihood(self, cohort: MemoryCohort, covariates: Covariates) -> MemoryLikelihood:
        sample = cohort.risk_sets()
        inputs, competing = self._inputs(sample, covariates), sample.extras["competing"]
        ended = competing | sample.rows.event
        return ipcw_likelihood(self._request, cohort, covariates, inputs, competing, ended)

    def _wording(self) -> Wording:
        note = (
            f"hazard_ratio is the ratio of the subdistribution hazards of cause {show(self.cause)}."
        )
        return Wording(
            "Fine-Gray regression",
            ratio="Subdistribution hazard ratio",
            note=note,
            curves="subdistribution",
        )


@dataclass(frozen=True, repr=False)
class Gray(LogRank):
    cause: Any = None
    censored: Any = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._ask_for_states(self.censored)
        if self._request.is_robust:
            raise ValueError(
                "Gray's test takes no `weights`, `cluster` or `robust`. For those, use the "
                "robust_score row of a FineGray fit's tests()."
            )

    def _wording(self) -> tuple[str, str]:
        return f"Gray's test for cause {show(self.cause)}", "Gray's"

    def _read(self, data: Data) -> Cohort:
        sample = read_groups(self._request, data)
        self._check(sample)
        return MemoryCohort.of(self._request, _for_cause(self._request, sample, self.cause))

    def _sums(
        self,
        sample: Sample,
        chosen: Array | None,
        group: Codes,
        groups: int,
        clusters: Clusters | None,
        unit: float,
    ) -> tuple[list[Floats], Floats]:
        rows: Rows = sample.rows if chosen is None else sample.rows.take(chosen)
        competing = sample.extras["competing"][np.s_[:] if chosen is None else chosen]
        return _core.gray_sums(rows, competing, group, groups)


@with_progress
def gray_test(
    formula: str,
    data: Data,
    cause: Any,
    censored: Any = 0,
    *,
    freq: Hashable = None,
    weights: Hashable = None,
    id: Hashable = None,
    cluster: Hashable | list[Hashable] = None,
    robust: bool | None = None,
    missing: Literal["drop", "raise"] = "drop",
    conf_level: float = 0.95,
    time_tolerance: float = 1.5e-8,
) -> LogRankResult:
    """Test whether the groups have the same cumulative incidence of `cause`, within any `strata()`.

    Parameters
    ----------
    weights : None
        Not taken. Use `freq` for counts.
    cluster : None
        Not taken. Use the robust score test of `FineGray`.
    robust : None
        Not taken.

    Returns
    -------
    LogRankResult
        The test, with `table()` and `pairwise()`.

    References
    ----------
    Gray (1988), Annals of Statistics 16, 1141-1154.

    Examples
    --------
    >>> import riskset as rs
    >>> mgus2 = rs.datasets.load("mgus2").eval("outcome = pstat + 2 * death * (1 - pstat)")
    >>> round(rs.gray_test("Surv(ptime, outcome) ~ sex", mgus2, cause=2).statistic, 2)
    11.65
    """
    shared: dict[str, Any] = {
        "freq": freq,
        "weights": weights,
        "id": id,
        "cluster": cluster,
        "robust": robust,
    }
    model = Gray(
        formula,
        cause=cause,
        censored=censored,
        missing=missing,
        conf_level=conf_level,
        time_tolerance=time_tolerance,
        **shared,
    )
    return model._test(data, None)
