"""Predicted risks, from a fit or a table, as a row for each row of the data and a column for each time."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..._data.columns import as_text
from ..._data.outcome import as_times
from ..._data.table import Table
from ..._errors import DataError, listing, name_rows, show, warn
from ..._types import Array, Data, Floats
from ..model import Model
from ..multistate.competing import FineGrayFit
from ..multistate.cox_fit import MultiStateCoxFit
from ..recurrent.frailty import FrailtyFit
from ..result import Fit
from .outcomes import Subjects

_ONE_LESS = "For the risk of the event, give 1 - survival, or curves.failure().matrix(times)."


def as_table(risks: Any) -> Any:
    """A fit stays as it is. Another library's table becomes pandas's."""
    if isinstance(risks, Model):
        raise TypeError("risks is a model, which holds no results. Give what its fit() returned.")
    if isinstance(risks, list | tuple) and any(
        isinstance(own, Fit | pd.DataFrame) for own in risks[:1]
    ):
        raise TypeError("To compare several models, give `risks` as a dict of them by name.")
    if isinstance(risks, Fit | pd.DataFrame | pd.Series | np.ndarray | list | tuple):
        return risks
    if hasattr(type(risks), "matrix"):
        raise TypeError(f"risks must be a fit or a table, not curves. {_ONE_LESS}")
    if not hasattr(risks, "columns"):
        raise TypeError(
            "risks must be a fit, a table with a column for each time, or a dict of those by name, "
            f"not {type(risks).__name__}."
        )
    table = Table(risks)
    return pd.DataFrame({name: table[name] for name in table.names})


def times_of(risks: Any) -> Floats | None:
    """Those that head a table's columns."""
    if not isinstance(risks, pd.DataFrame) or (
        isinstance(risks.columns, pd.RangeIndex)
        and risks.columns.equals(pd.RangeIndex(risks.shape[1]))
    ):
        return None
    try:
        return as_times([float(own) if isinstance(own, str) else own for own in risks.columns])
    except ValueError:
        return None


def _by_time(risks: Any, times: Floats, who: str) -> Floats:
    try:
        values = (
            risks.to_numpy(np.float64, na_value=np.nan)
            if isinstance(risks, pd.DataFrame | pd.Series)
            else np.asarray(risks, np.float64)
        )
    except (TypeError, ValueError):
        raise DataError(f"The risks{who} must be numbers. Take any other columns out.") from None
    values = values.reshape(-1, 1) if values.ndim < 2 else values
    if (own := times_of(risks)) is not None:
        is_same = np.isclose(times[:, None], own, rtol=1e-8, atol=0)
        if not (is_once := is_same.sum(axis=1) == 1).all():
            raise DataError(
                f"The risks{who} need one column for the time {listing(times[~is_once])}, and have "
                f"{listing(own)}. Predict at the same times for every model."
            )
        return values[:, is_same.argmax(axis=1)]
    if values.ndim > 2 or values.shape[1] != len(times):
        raise DataError(
            f"The risks{who} have the shape {values.shape}. Give a column for each of the "
            f"times {listing(times)}."
        )
    return values


def _places(risks: Any, count: int, table: Table, id: Hashable, who: str) -> Array | slice:
    """For each row of the data, its row among the risks."""
    index, own = table.index, risks.index if isinstance(risks, pd.DataFrame | pd.Series) else None
    is_numbered = own is None or own.equals(pd.RangeIndex(count))
    is_by_id = own is not None and id is not None and own.name == id and index.name != id
    if count == len(index) and not is_by_id:
        if own is None or own.equals(index):
            return slice(None)
        has_labels = own.is_unique and index.is_unique and index.isin(own).all()
        if is_numbered and has_labels:
            raise DataError(
                f"The risks{who} are numbered from 0, and the data have the same labels in another order. "
                "Give the risks the data's index, or give an array to match them by position."
            )
        if is_numbered:
            return slice(None)
    labels = pd.Index(table[id]) if is_by_id else index
    if own is not None and own.is_unique and (is_by_id or (not is_numbered and index.is_unique)):
        if ((places := own.get_indexer(labels)) >= 0).all():
            return places
        raise DataError(
            f"The risks{who} have no row for the data's {name_rows(index, places < 0)}. "
            "Give both one index, or give an array to match them by position."
        )
    raise DataError(
        f"The risks{who} have {count:,} rows and the data {len(index):,}, and their "
        "labels do not match. Give a "
        "row for each row of the data" + f", or index the risks by `{id}`" * (id is not None) + "."
    )


def of_table(risks: Any, table: Table, id: Hashable, times: Floats, who: str) -> Floats:
    values = _by_time(risks, times, who)
    values = values[_places(risks, len(values), table, id, who)]
    if (is_outside := (values < -1e-12) | (values > 1 + 1e-12)).any():
        raise DataError(
            f"The risks{who} lie outside [0, 1] ({listing(values[is_outside])}) in "
            f"{name_rows(table.index, is_outside.any(axis=1))}. Give the chance of the event by each "
            "time, and not a percentage, a hazard ratio or a linear predictor."
        )
    if np.count_nonzero(values[:, times.argmax()] < values[:, times.argmin()]) > len(values) / 2:
        raise DataError(
            f"The risks{who} fall with time, so they look like survival probabilities. {_ONE_LESS}"
        )
    return values


def doubt_direction(
    auc: float, std_error: float, observed: float, expected: float, who: str
) -> None:
    """At a single time, only the outcomes can tell."""
    is_nearer = abs(1 - expected - observed) <= abs(expected - observed)
    if auc < 0.5 - (0 if is_nearer else 3 * std_error) and (
        auc < 0.5 - 2 * std_error or abs(expected - observed) > 0.3
    ):
        warn(
            f"Those with higher risks{who} have fewer events, so they look like survival "
            f"probabilities. {_ONE_LESS}"
        )


def _incidence(fit: Any, data: Data, cause: Any, times: Floats, who: str) -> Floats:
    if cause is None:
        raise ValueError(f"The fit{who} has several causes. Say which is scored, with `cause`.")
    if isinstance(fit, FineGrayFit):
        if as_text(fit.model.cause) != as_text(cause):
            raise ValueError(
                f"The fit{who} is of the cause {show(fit.model.cause)}, and `cause` is {show(cause)}."
            )
        return fit.cumulative_incidence(data).matrix(times).to_numpy()
    if len(set(fit.coef.index.get_level_values("from_state"))) > 1:
        raise ValueError(
            f"The fit{who} has transitions out of several states, and a score is of the first event. "
            "Fit the competing risks alone, or give a table of risks."
        )
    values: Floats = fit.probabilities(data).select(state=cause).matrix(times).to_numpy()
    return values


def since(origin: float, times: Floats, survival_at: Callable[[Floats], Floats]) -> Floats:
    """The risks of those who are event-free at `origin`, the earliest entry."""
    if not np.isfinite(origin):
        return 1 - survival_at(times)
    survival = survival_at(np.append(origin, times))
    return np.asarray(1 - survival[:, 1:] / survival[:, :1])


def _doubt_reach(fit: Any, times: Floats, who: str) -> None:
    if not hasattr(fit, "hazard") and times.max() > (
        last := fit._cohort.risk_sets().rows.times[-1]
    ):
        warn(
            f"The follow-up behind the fit{who} ends at {show(last)}, so it takes no events to come after "
            "that and predicts too few. Choose earlier times, or a parametric model."
        )


def of_fit(fit: Any, data: Data, cause: Any, subjects: Subjects, times: Floats, who: str) -> Floats:
    origin, (rows, is_case, _) = subjects.origin, subjects.outcomes
    asked = np.append(origin, times) if np.isfinite(origin) else times
    if isinstance(fit, FineGrayFit | MultiStateCoxFit):
        risks = _incidence(fit, data, cause, asked, who)
        _doubt_reach(fit, times, who)
        if not (rows.event & ~is_case).any():
            warn(
                f"The fit{who} allows for competing events, and the outcome has none. If they are coded as "
                "censored, give the cause of each event as the last argument of Surv."
            )
        if len(asked) > len(times) and (risks[:, 0] > 0).any():
            raise DataError(
                f"Nobody enters before {show(origin)}, and the fit{who} has events by then. Give a table "
                "of the risks from that time on."
            )
        return risks[:, -len(times) :]
    if not (hasattr(fit, "coef") and hasattr(fit, "survival")):
        raise TypeError(
            f"A {type(fit).__name__} predicts no survival for new rows. Give a regression that does, or a "
            "table of risks."
        )
    if cause is not None:
        warn(
            f"The fit{who} knows of no competing events, so its 1 - survival overstates the risk of a "
            "cause. FineGray and MultiStateCox allow for them."
        )
    curves = (
        fit.survival(data, marginal=True) if isinstance(fit, FrailtyFit) else fit.survival(data)
    )
    _doubt_reach(fit, times, who)
    return since(origin, times, lambda at: curves.matrix(at).to_numpy())
