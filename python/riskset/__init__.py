"""Fast survival analysis on counting-process (start, stop] data.

>>> import riskset as rs
>>> fit = rs.CoxPH("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
>>> round(float(fit.coef["trt"]), 3)
-1.572
"""

from . import _docstrings, datasets
from ._errors import ConvergenceWarning, DataError, DataWarning, FormulaError
from ._models.additive.fit import AalenAdditiveFit, SemiparametricAdditiveFit
from ._models.additive.model import AalenAdditive
from ._models.cox.cumulative import CumulativeResiduals
from ._models.cox.diagnostics import GoodnessOfFit
from ._models.cox.fit import CoxFit
from ._models.cox.model import CoxPH
from ._models.cox.selection import Selection, select
from ._models.curves.curves import Curves
from ._models.curves.life_table import LifeTable, LifeTableFit
from ._models.curves.logrank import LogRankResult, logrank_test
from ._models.curves.maxcombo import MaxComboResult, maxcombo_test
from ._models.curves.product_limit import CurvesFit, KaplanMeier, NelsonAalen
from ._models.curves.turnbull import Turnbull, TurnbullFit
from ._models.loading import load
from ._models.multistate.aalen_johansen import AalenJohansen, AalenJohansenFit
from ._models.multistate.competing import FineGray, FineGrayFit, gray_test
from ._models.multistate.cox import MultiStateCox
from ._models.multistate.cox_fit import MultiStateCoxFit
from ._models.net.fit import CoxNetFit
from ._models.net.model import CoxNet
from ._models.parametric.fit import AFTFit, ParametricPHFit
from ._models.parametric.models import AFT, ParametricPH
from ._models.pseudo.fit import PseudoRegressionFit
from ._models.pseudo.model import PseudoRegression
from ._models.rates.fit import JointFrailtyFit, NegativeBinomialFit
from ._models.rates.models import JointFrailty, NegativeBinomial
from ._models.recurrent.event_history import plot_event_history
from ._models.recurrent.event_rates import event_rates
from ._models.recurrent.frailty import FrailtyFit, SharedFrailty
from ._models.recurrent.intensity import PWP, WLW, AndersenGill, RatesFit
from ._models.recurrent.marginal import GhoshLin, MeanFunction, MeanFunctionFit
from ._models.recurrent.win_ratio import WinRatioResult, win_ratio
from ._models.regression.compare import lr_test, proportion_explained
from ._models.regression.subgroups import subgroups
from ._models.regression.tables import report, univariable
from ._models.reports.report import Report
from ._models.sampled.case_cohort import CaseCohort, CaseCohortFit
from ._models.sampled.nested import nested_case_control
from ._models.scores.evaluate import evaluate
from ._models.scores.result import Evaluation
from ._progress import set_progress
from ._results import Estimate, TestResult
from ._rows.checking import check_intervals
from ._rows.cutting import add_covariate, split
from ._rows.episodes import episodes
from ._rows.landmarks import landmarks
from ._rows.stays import stays
from ._threads import set_threads

__all__ = [
    "AFT",
    "PWP",
    "WLW",
    "AFTFit",
    "AalenAdditive",
    "AalenAdditiveFit",
    "AalenJohansen",
    "AalenJohansenFit",
    "AndersenGill",
    "CaseCohort",
    "CaseCohortFit",
    "ConvergenceWarning",
    "CoxFit",
    "CoxNet",
    "CoxNetFit",
    "CoxPH",
    "CumulativeResiduals",
    "Curves",
    "CurvesFit",
    "DataError",
    "DataWarning",
    "Estimate",
    "Evaluation",
    "FineGray",
    "FineGrayFit",
    "FormulaError",
    "FrailtyFit",
    "GhoshLin",
    "GoodnessOfFit",
    "JointFrailty",
    "JointFrailtyFit",
    "KaplanMeier",
    "LifeTable",
    "LifeTableFit",
    "LogRankResult",
    "MaxComboResult",
    "MeanFunction",
    "MeanFunctionFit",
    "MultiStateCox",
    "MultiStateCoxFit",
    "NegativeBinomial",
    "NegativeBinomialFit",
    "NelsonAalen",
    "ParametricPH",
    "ParametricPHFit",
    "PseudoRegression",
    "PseudoRegressionFit",
    "RatesFit",
    "Report",
    "Selection",
    "SemiparametricAdditiveFit",
    "SharedFrailty",
    "TestResult",
    "Turnbull",
    "TurnbullFit",
    "WinRatioResult",
    "add_covariate",
    "check_intervals",
    "datasets",
    "episodes",
    "evaluate",
    "event_rates",
    "gray_test",
    "landmarks",
    "load",
    "logrank_test",
    "lr_test",
    "maxcombo_test",
    "nested_case_control",
    "plot_event_history",
    "proportion_explained",
    "report",
    "select",
    "set_progress",
    "set_threads",
    "split",
    "stays",
    "subgroups",
    "univariable",
    "win_ratio",
]

_docstrings.complete(map(globals().get, __all__))


def __getattr__(name: str) -> str:
    if name == "__version__":
        from importlib.metadata import version

        return version("riskset")
    raise AttributeError(f"module 'riskset' has no attribute {name!r}")
