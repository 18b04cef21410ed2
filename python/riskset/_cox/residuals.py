"""The residuals of a Cox fit, labelled."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._errors import overflow_allowed
from .._types import Floats

if TYPE_CHECKING:
    from .fit import CoxFit

BY_ROW = ("martingale", "deviance", "cox-snell")
BY_COEFFICIENT = ("score", "dfbeta", "dfbetas")
BY_EVENT = ("schoenfeld", "scaled-schoenfeld")


def of_kind(fit: "CoxFit", kind: str) -> pd.Series | pd.DataFrame:
    placement, core, cov = fit._sample.placement, fit._likelihood.core, fit._maximum["cov"]
    if kind in BY_ROW:
        return placement.series(
            from_expected(kind, fit._sample.rows.event, core.expected_events(fit._coef)), kind
        )
    fit._likelihood.check_room(2, 2)
    if kind in BY_EVENT:
        rows, values = core.schoenfeld_residuals(fit._coef)
        values = values.reshape(len(rows), len(cov))
        if kind == "scaled-schoenfeld":
            with overflow_allowed():
                values = values @ (cov * fit._sample.rows.weighted(fit._sample.rows.event).sum())
            values += fit._coef
        index = placement.index[rows if placement.kept is None else placement.kept[rows]]
    else:
        values = core.score_residuals(fit._coef).reshape(len(fit._sample), len(cov))
        values = from_scores(kind, values, cov, fit._sample.rows.weight)
        values, index = placement.filled(values), placement.index.copy()
    values[:, ~fit._mask] = np.nan
    return pd.DataFrame(values, index, fit.coef.index, copy=False)


def from_scores(kind: str, scores: Floats, cov: Floats, weight: Floats | None) -> Floats:
    if kind == "score":
        return scores
    std_error = np.sqrt(np.abs(cov.diagonal()))
    with overflow_allowed():
        values = scores @ (cov if kind == "dfbeta" else cov / np.where(std_error > 0, std_error, 1))
        if weight is not None:
            values *= weight[:, None]
    return values


def from_expected(kind: str, event: np.ndarray, expected: Floats) -> Floats:
    if kind == "cox-snell":
        return expected
    martingale: Floats = event - expected
    if kind == "martingale":
        return martingale
    with np.errstate(divide="ignore"):
        log_ratio = np.log(
            expected / np.maximum(event, 1), where=event > 0, out=np.zeros_like(expected)
        )
    deviance: Floats = np.sign(martingale) * np.sqrt(2 * np.abs(martingale + event * log_ratio))
    return deviance
