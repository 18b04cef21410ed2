"""Scoring predicted risks. See "Scores of a risk model" in docs/methods.md."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ... import _core
from ..._backends.memory.cohort import MemoryCohort
from ..._data.frame import LeaveOut
from ..._data.grouping import Keys
from ..._data.limits import check_rows
from ..._data.outcome import as_times, snapped
from ..._data.read import Reader
from ..._data.sample import Sample
from ..._data.syntax import sides
from ..._data.table import Table
from ..._errors import DataError, is_number, listing, show, warn
from ..._progress import with_progress
from ..._types import Array, Data, Flags, Floats
from ..model import Model
from ..multistate.competing import FineGrayFit
from ..result import Fit
from . import risks as predicted
from .outcomes import Subjects, subjects_of
from .result import Evaluation, Scored
from .scores import METRICS, Correlated, Scores


@dataclass(frozen=True, repr=False)
class Evaluate(Model):
    cause: Any = None
    censored: Any = 0

    _fit_type: ClassVar[type] = Evaluation

    def __post_init__(self) -> None:
        super().__post_init__()
        self._ask_for_groups()
        self._ask(robust=True)
        if self.cause is not None:
            self._ask_for_states(self.censored)

    def score(self, data: Data, models: Mapping[Any, Any], times: Floats | None) -> Evaluation:
        reader = Reader(self._request, table := Table(data))
        sample = reader.frame.settle(lambda: reader.sample(reader.groups()))
        subjects = subjects_of(self._request, sample, self.cause)
        times = _quartiles(subjects) if times is None else times
        check_rows(
            len(table.index),
            (len(times) + 12) * len(models),
            "Score fewer times or models at once.",
        )
        names = {name: f" of {show(name)}" * (len(models) > 1) for name in models}
        risks = [
            predicted.of_fit(own, data, self.cause, subjects, times, names[name])
            if isinstance(own, Fit)
            else predicted.of_table(own, table, self.id, times, names[name])
            for name, own in models.items()
        ]
        lacking = np.any([np.isnan(own).any(axis=1) for own in risks], axis=0)
        if (is_out := _of_subjects(sample, subjects, lacking)).any():
            reader.frame.leave_out(LeaveOut(is_out, "missing risk", missing=True))
            sample = reader.frame.settle(lambda: reader.sample(reader.groups()))
            subjects = subjects_of(self._request, sample, self.cause)
        reader.frame.doubts += subjects.doubts
        reader.announce()
        rows, order = _table_rows(sample, subjects), np.argsort(times)
        by_time = [[np.array(own[rows, k]) for own in risks] for k in order]
        scored = Scored(
            subjects.outcomes,
            snapped(times[order], sample.rows.times, self.time_tolerance),
            by_time,
        )
        scores = _scores(
            sample,
            scored,
            Keys({"model": pd.Index(list(models), tupleize_cols=False)}),
            times[order],
        )
        for model, who in enumerate(names.values()):
            _doubt(scores, scored, model, who)
        return Evaluation(self, MemoryCohort.of(self._request, sample), scores, scored)


def _table_rows(sample: Sample, subjects: Subjects) -> Array | slice:
    """Where each subject's first row is in the table."""
    if subjects.first is None:
        return slice(None) if sample.placement.kept is None else sample.placement.kept
    return sample.placement.positions()[subjects.first]


def _of_subjects(sample: Sample, subjects: Subjects, flags: Flags) -> Flags:
    """For each row of the sample, the flag that its subject's first row has in the table."""
    own: Flags = flags[_table_rows(sample, subjects)]
    if subjects.first is None or sample.subjects is None:
        return own
    return np.isin(sample.subjects.codes, sample.subjects.codes[subjects.first[own]])


def _quartiles(subjects: Subjects) -> Floats:
    rows, is_case, _ = subjects.outcomes
    counts = np.bincount(rows.exit, is_case * (1 if rows.freq is None else rows.freq)).cumsum()
    return np.unique(rows.times[np.searchsorted(counts, counts[-1] * np.array([0.25, 0.5, 0.75]))])


def _scores(sample: Sample, scored: Scored, models: Keys, times: Floats) -> Scores:
    gaps = np.diff(times) / np.ptp(times) if len(times) > 1 else np.empty(0)
    widths = (np.append(gaps, 0) + np.append(0, gaps)) / 2
    (*by_time, integrated), lost = _core.risk_scores(
        scored.outcomes, scored.times, widths, scored.risks
    )
    if (is_lost := np.array(lost)).any():
        rows, groups = scored.outcomes.rows, np.flatnonzero(is_lost.any(axis=0))
        where = f" in the group {listing(sample.groups.keys.index()[groups])}" * (
            rows.stratum is not None
        )
        last = rows.times[
            rows.exit[np.s_[:] if rows.stratum is None else rows.stratum == groups[0]].max()
        ]
        raise DataError(
            f"Nobody is followed past the time {listing(times[is_lost.any(axis=1)])}{where}, so the curve "
            f"of censoring gives no weight there. Choose times before the follow-up ends, at {show(last)}"
            + ", and when there are some at risk" * (rows.entry is not None)
            + "."
        )
    return Scores(models, times, [Correlated(*own) for own in by_time], Correlated(*integrated))


def _doubt(scores: Scores, scored: Scored, model: int, who: str) -> None:
    auc, ratio = (model * len(METRICS) + METRICS.index(own) for own in ("auc", "observed_expected"))
    is_undefined = np.isnan([own.values[auc] for own in scores.by_time])
    if is_undefined.any() and model == 0:
        warn(
            f"By the time {listing(scores.times[is_undefined])}, nobody has had the event or everybody "
            "has, so the AUC and IPA are NaN there. Choose other times, and check their unit."
        )
    last, expected = scores.by_time[-1], float(scored.risks[-1][model].mean())
    error = np.sqrt(last.covariance[auc, auc])
    predicted.doubt_direction(last.values[auc], error, last.values[ratio] * expected, expected, who)


def _named(risks: Any) -> dict[Any, Any]:
    is_by_time = isinstance(risks, Mapping) and all(
        (is_number(key) or isinstance(key, pd.Timedelta)) and np.ndim(own) == 1
        for key, own in risks.items()
    )
    if isinstance(risks, Mapping) and not risks:
        raise ValueError("risks is empty. Give a fit, a table, or a dict of those by name.")
    named = (
        risks
        if isinstance(risks, Mapping) and not is_by_time
        else {"model": pd.DataFrame(risks) if is_by_time else risks}
    )
    return {name: predicted.as_table(own) for name, own in named.items()}


def _times(times: Any, models: Mapping[Any, Any]) -> Floats | None:
    tables = [own for own in models.values() if not isinstance(own, Fit)]
    if times is None and tables:
        times = next((own for own in map(predicted.times_of, tables) if own is not None), None)
        if times is None:
            raise ValueError(
                "Say when the risks are for: give `times`, or name the table's columns by them."
            )
    if times is None:
        return None
    found = as_times(times)
    if not (len(found) and np.isfinite(found).all() and len(np.unique(found)) == len(found)):
        raise ValueError(f"times must be one or more different, finite numbers, not {times!r}.")
    return found


@with_progress
def evaluate(
    formula: str,
    data: Data,
    risks: Any,
    times: Any = None,
    cause: Any = None,
    *,
    censored: Any = 0,
    freq: Hashable = None,
    weights: Hashable = None,
    id: Hashable = None,
    cluster: Any = None,
    missing: Any = "drop",
    conf_level: float = 0.95,
    time_tolerance: float = 1.5e-8,
) -> Evaluation:
    """Score the predicted risks of an event on these rows, weighted for censoring.

    The errors take the risks as fixed, so give rows that the model was not fitted to.

    Parameters
    ----------
    formula : str
        The outcome, as in `"Surv(time, event)"`. A right side names groups that each have a curve of
        censoring.
    risks : fit, table, or dict of those
        The chance of the event by each time. A table has a row for each row of `data` and a column for
        each time, from any library. The models of a dict are compared in pairs.
    times : float or list of float
        By default they are the table's columns, or for a fit the quartiles of the event times.
    id : column
        Joins (start, stop] rows into subjects, each with the risk of their first row and followed up to
        their first event. A table of risks may be indexed by it.

    Returns
    -------
    Evaluation
        With `table()`, `pairwise()`, `concordance()`, `calibration()` and plots.

    References
    ----------
    Graf, Schmoor, Sauerbrei and Schumacher (1999), Statistics in Medicine 18, 2529-2545.

    Blanche, Dartigues and Jacqmin-Gadda (2013), Statistics in Medicine 32, 5381-5397.

    Examples
    --------
    >>> import riskset as rs
    >>> lung = rs.datasets.load("lung")
    >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(lung[::2])
    >>> scores = rs.evaluate("Surv(time, status == 2)", lung[1::2], fit, times=365)
    >>> scores.table().metric.tolist()
    ['brier', 'ipa', 'auc', 'observed_expected']
    """
    models = _named(risks)
    if isinstance(formula, str) and sides(formula) is None:
        formula = f"{formula} ~ 1"
    if cause is None:
        cause = next(
            (own.model.cause for own in models.values() if isinstance(own, FineGrayFit)), None
        )
    shared: dict[str, Any] = {
        "freq": freq,
        "weights": weights,
        "id": id,
        "cluster": cluster,
        "missing": missing,
    }
    model = Evaluate(
        formula, cause, censored, conf_level=conf_level, time_tolerance=time_tolerance, **shared
    )
    return model.score(data, models, _times(times, models))
