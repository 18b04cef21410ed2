"""Spline hazards, and the scores of risks that are fixed beforehand."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import populations as studies
import riskset as rs
from populations import COEF, COVARIATES
from scenarios import (
    LARGE,
    OF_NEW,
    RIGHT,
    ROWS,
    SAMPLED,
    TIMES,
    WEIBULL,
    Scenario,
    of_coefficients,
    of_survival,
    weibull,
)
from scipy import special


def _risks(data: pd.DataFrame, columns: int = 3, power: float = 1.3) -> pd.DataFrame:
    eta = data[COVARIATES[:columns]].to_numpy() @ COEF[:columns]
    return pd.DataFrame({t: 1 - np.exp(-0.5 * t**power * np.exp(eta)) for t in TIMES}, data.index)


def _scored(formula: str, **keywords: Any) -> Any:
    return lambda data: rs.evaluate(
        formula, data, {"z": _risks(data, 1), "both": _risks(data)}, **keywords
    )


SCORES = dict.fromkeys(
    (
        "fit.table()",
        "fit.pairwise()",
        "fit.integrated_brier()",
        "fit.concordance()",
        "fit.calibration(1.5, 2)[-2:]",
    ),
    LARGE,
)
MEANS = special.gamma(1 + 1 / 1.3) * (2 * np.exp(-OF_NEW)) ** (1 / 1.3)
CURVES = of_survival("fit.survival(new)", weibull, OF_NEW) | {"fit.survival(new).mean()": MEANS}

PREDICTION = [
    Scenario(
        "spline, late entry",
        500,
        WEIBULL,
        rs.ParametricPH(f"{ROWS} ~ {RIGHT}", "spline").fit,
        of_coefficients(COEF, False) | CURVES | {"fit.concordance()": LARGE},
    ),
    Scenario(
        "spline with tt(), sampled",
        900,
        partial(WEIBULL, design="sampled"),
        rs.ParametricPH(f"{ROWS} ~ {RIGHT} + tt(z, spline)", "spline", df=2, **SAMPLED).fit,
        CURVES | {"fit.term_tests().iloc[-1:]": None},
    ),
    Scenario("late entry", 800, WEIBULL, _scored(ROWS), SCORES),
    Scenario("sampled", 900, partial(WEIBULL, design="sampled"), _scored(ROWS, **SAMPLED), SCORES),
    Scenario(
        "competing risks, by groups",
        800,
        partial(studies.causes, dropout=0.5),
        _scored("Surv(stop, to) ~ z", cause=1),
        SCORES,
    ),
]
