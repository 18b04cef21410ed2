"""Making a fit again from what was saved."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

from .._backends.aggregated import AggregatedCohort
from .._progress import with_progress
from .._types import File
from .additive.fit import AalenAdditiveFit, CumulativeCoefficients, SemiparametricAdditiveFit
from .additive.model import AalenAdditive
from .cox.fit import CoxFit, VaryingCoxFit
from .cox.fitted import CoxEstimates, FittedCox
from .cox.model import CoxPH
from .curves.life_table import Actuarial, LifeTable, LifeTableFit
from .curves.logrank import LogRank, LogRankResult, RankSums
from .curves.maxcombo import Combination, MaxCombo, MaxComboResult
from .curves.product_limit import CurvesFit, KaplanMeier, NelsonAalen, NelsonAalenFit
from .curves.steps import SavedSteps
from .curves.turnbull import Censored, Turnbull, TurnbullFit
from .model import Model, asking
from .multistate.aalen_johansen import AalenJohansen, AalenJohansenFit
from .multistate.competing import FineGray, FineGrayFit, Gray
from .multistate.cox import MultiStateCox
from .multistate.cox_fit import MultiStateCoxFit
from .multistate.fitted import FittedMultiState, MultiStateEstimates
from .multistate.occupation import SavedOccupation
from .net.fit import CoxNetFit
from .net.fitted import FittedNet, NetEstimates
from .net.model import CoxNet
from .parametric.fit import AFTFit, ParametricPHFit, SplineFit, VaryingSplineFit
from .parametric.fitted import FittedParametric, ParametricEstimates
from .parametric.models import AFT, ParametricPH
from .pseudo.fit import PseudoEstimates, PseudoRegressionFit
from .pseudo.model import PseudoRegression
from .rates.fit import JointFrailtyFit, NegativeBinomialFit
from .rates.fitted import FittedRates, RatesEstimates
from .rates.models import JointFrailty, NegativeBinomial
from .recurrent.frailty import FrailtyFit, SharedFrailty
from .recurrent.intensity import (
    PWP,
    WLW,
    AndersenGill,
    GapRatesFit,
    MeansFit,
    RatesFit,
    VaryingGapRatesFit,
    VaryingRatesFit,
)
from .recurrent.marginal import GhoshLin, GhoshLinFit, MeanFunction, MeanFunctionFit, SavedMeans
from .recurrent.win_ratio import WinRatio, WinRatioResult, Wins
from .result import Fit
from .sampled.case_cohort import CaseCohort, CaseCohortEstimates, CaseCohortFit
from .scores.evaluate import Evaluate
from .scores.result import Evaluation
from .scores.scores import Scores


class Kind(NamedTuple):
    """A class of fit, its estimates, any class that stands behind it, and the models that give it."""

    fit: type[Fit]
    estimates: type
    behind: Any
    models: tuple[type[Model], ...]

    def build(self, model: Model, cohort: AggregatedCohort, estimates: Any) -> Fit:
        parts = (
            (cohort, estimates) if self.behind is None else (self.behind(model, cohort, estimates),)
        )
        return self.fit(model, *parts)


_COX = CoxEstimates, FittedCox
_PARAMETRIC = ParametricEstimates, FittedParametric
_PLAIN = CoxPH, PWP, WLW, MultiStateCox
# A file names its fit and its model by these classes' names, so a class that is renamed is listed here.
_RENAMED = {"BaseCoxFit": "VaryingCoxFit"}
KINDS = {
    kind.fit.__name__: kind
    for kind in (
        Kind(CurvesFit, SavedSteps, None, (KaplanMeier,)),
        Kind(NelsonAalenFit, SavedSteps, None, (NelsonAalen,)),
        Kind(LifeTableFit, Actuarial, None, (LifeTable,)),
        Kind(TurnbullFit, Censored, None, (Turnbull,)),
        Kind(LogRankResult, RankSums, None, (LogRank, Gray)),
        Kind(MeanFunctionFit, SavedMeans, None, (MeanFunction,)),
        Kind(AalenJohansenFit, SavedOccupation, None, (AalenJohansen,)),
        Kind(AalenAdditiveFit, CumulativeCoefficients, None, (AalenAdditive,)),
        Kind(SemiparametricAdditiveFit, CumulativeCoefficients, None, (AalenAdditive,)),
        Kind(CoxFit, *_COX, _PLAIN),
        Kind(VaryingCoxFit, *_COX, _PLAIN),
        Kind(VaryingGapRatesFit, *_COX, (AndersenGill,)),
        Kind(RatesFit, *_COX, (AndersenGill,)),
        Kind(GapRatesFit, *_COX, (AndersenGill,)),
        Kind(VaryingRatesFit, *_COX, (AndersenGill,)),
        Kind(MeansFit, *_COX, (AndersenGill,)),
        Kind(GhoshLinFit, *_COX, (GhoshLin,)),
        Kind(FineGrayFit, *_COX, (FineGray,)),
        Kind(FrailtyFit, *_COX, (SharedFrailty,)),
        Kind(MultiStateCoxFit, MultiStateEstimates, FittedMultiState, (MultiStateCox,)),
        Kind(PseudoRegressionFit, PseudoEstimates, None, (PseudoRegression,)),
        Kind(NegativeBinomialFit, RatesEstimates, FittedRates, (NegativeBinomial,)),
        Kind(JointFrailtyFit, RatesEstimates, FittedRates, (JointFrailty,)),
        Kind(WinRatioResult, Wins, None, (WinRatio,)),
        Kind(AFTFit, *_PARAMETRIC, (AFT,)),
        Kind(ParametricPHFit, *_PARAMETRIC, (ParametricPH,)),
        Kind(SplineFit, *_PARAMETRIC, (ParametricPH,)),
        Kind(VaryingSplineFit, *_PARAMETRIC, (ParametricPH,)),
        Kind(CoxNetFit, NetEstimates, FittedNet, (CoxNet,)),
        Kind(MaxComboResult, Combination, None, (MaxCombo,)),
        Kind(CaseCohortFit, CaseCohortEstimates, None, (CaseCohort,)),
        Kind(Evaluation, Scores, None, (Evaluate,)),
    )
}


@with_progress
def load(file: File, functions: Mapping[str, Callable[..., Any]] | None = None) -> Any:
    """Read a fit that `fit.save` wrote. No code in the file is run.

    A loaded fit has no rows, so what needs them, such as residuals, raises a ValueError.

    Parameters
    ----------
    file : path or binary file
        What `save` wrote.
    functions : dict
        The formula's own functions again, by name.

    Returns
    -------
    fit
        Of the type that was saved.

    Examples
    --------
    >>> import io, riskset as rs
    >>> km = rs.KaplanMeier("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
    >>> km.save(file := io.BytesIO())
    >>> rs.load(io.BytesIO(file.getvalue())).median().estimate.tolist()
    [8.0, 23.0]
    """
    from .._storage.fits import Newer, reading_fit

    with reading_fit(file, functions) as saved:
        if (kind := KINDS.get(_RENAMED.get(saved.kind, saved.kind))) is None:
            raise Newer(f"a fit of the kind {saved.kind!r}")
        model = {own.__name__: own for own in kind.models}[saved.model](**saved.options())
        model = asking(model, scope=saved.scope())
        fit = kind.build(model, saved.cohort(), saved.estimates(kind.estimates))
        # The report goes through most of what was read.
        repr(fit)
        return fit


Kept = TypeVar("Kept", bound=Fit)


def without_rows(fit: Kept) -> Kept:
    return cast(Kept, KINDS[type(fit).__name__].build(fit.model, *fit._without_rows()))
