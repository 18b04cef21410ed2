"""Fast survival analysis on counting-process (start, stop] data.

>>> import riskset as rs
>>> fit = rs.CoxPH("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
>>> round(float(fit.coef["trt"]), 3)
-1.572
"""

from . import datasets
from ._cox.diagnostics import GoodnessOfFit
from ._cox.fit import CoxFit
from ._cox.model import CoxPH
from ._cox.selection import Selection, select
from ._curves.curves import Curves
from ._curves.life_table import LifeTable, LifeTableFit
from ._curves.logrank import LogRankResult, logrank_test
from ._curves.product_limit import CurvesFit, KaplanMeier, NelsonAalen
from ._curves.turnbull import Turnbull, TurnbullFit
from ._errors import ConvergenceWarning, DataError, DataWarning, FormulaError
from ._multistate.aalen_johansen import AalenJohansen, AalenJohansenFit
from ._multistate.competing import FineGray, FineGrayFit, gray_test
from ._multistate.cox import MultiStateCox
from ._multistate.cox_fit import MultiStateCoxFit
from ._parametric.additive import AalenAdditive, AalenAdditiveFit
from ._parametric.fit import AFTFit, ParametricPHFit
from ._parametric.models import AFT, ParametricPH
from ._progress import set_progress
from ._recurrent.event_history import plot_event_history
from ._recurrent.frailty import FrailtyFit, SharedFrailty
from ._recurrent.intensity import PWP, WLW, AndersenGill, RatesFit
from ._recurrent.marginal import GhoshLin, MeanFunction, MeanFunctionFit
from ._regression.compare import lr_test, proportion_explained
from ._results import Estimate, TestResult
from ._rows.checking import check_intervals
from ._rows.cutting import add_covariate, split
from ._rows.episodes import episodes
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
    "ConvergenceWarning",
    "CoxFit",
    "CoxPH",
    "Curves",
    "CurvesFit",
    "DataError",
    "DataWarning",
    "Estimate",
    "FineGray",
    "FineGrayFit",
    "FormulaError",
    "FrailtyFit",
    "GhoshLin",
    "GoodnessOfFit",
    "KaplanMeier",
    "LifeTable",
    "LifeTableFit",
    "LogRankResult",
    "MeanFunction",
    "MeanFunctionFit",
    "MultiStateCox",
    "MultiStateCoxFit",
    "NelsonAalen",
    "ParametricPH",
    "ParametricPHFit",
    "RatesFit",
    "Selection",
    "SharedFrailty",
    "TestResult",
    "Turnbull",
    "TurnbullFit",
    "add_covariate",
    "check_intervals",
    "datasets",
    "episodes",
    "gray_test",
    "logrank_test",
    "lr_test",
    "plot_event_history",
    "proportion_explained",
    "select",
    "set_progress",
    "set_threads",
    "split",
]


def __getattr__(name: str) -> str:
    if name == "__version__":
        from importlib.metadata import version

        return version("riskset")
    raise AttributeError(f"module 'riskset' has no attribute {name!r}")
