"""What `evaluate` returns."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ... import _core
from ..._backends.aggregated import AggregatedCohort
from ..._backends.interface import Cohort
from ..._data.outcome import as_time
from ..._errors import NoSuchResult, check_count, listing, needs_rows, show, warn
from ..._report.labels import Labels
from ..._report.printout import Printout
from ..._results import critical_z
from ..._types import Codes, Floats
from ..reports.of_scores import Listed, ScoresReport
from ..reports.report import Report
from ..result import Fit
from .outcomes import Outcomes
from .scores import Correlated, Scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Scored(NamedTuple):
    outcomes: Outcomes
    # Moved onto the observed times that they nearly equal.
    times: Floats
    # By time and model, each subject's risk.
    risks: list[list[Floats]]


def _quantile_groups(risks: Floats, counts: Floats | None, groups: int) -> tuple[Codes, int]:
    """Equal risks stay together, so there may be fewer groups."""
    order = np.argsort(risks)
    below = np.cumsum(np.ones(len(risks)) if counts is None else counts[order])
    cuts = risks[order][np.searchsorted(below, below[-1] * (np.arange(1, groups) / groups - 1e-12))]
    cuts = np.unique(cuts[cuts < risks[order[-1]]])
    return np.searchsorted(cuts, risks).astype(np.uint32), len(cuts) + 1


class Evaluation(Fit):
    """The scores of one or more risk models on the same subjects.

    Examples
    --------
    >>> import riskset as rs
    >>> data = {"t": [1, 2, 3, 4], "risk": [0.9, 0.6, 0.7, 0.1]}
    >>> rs.evaluate("Surv(t)", data, data["risk"], times=2).table().estimate.round(2).tolist()
    [0.17, 0.33, 0.75, 0.87]
    """

    def __init__(
        self, model: Any, cohort: Cohort, scores: Scores, scored: Scored | None = None
    ) -> None:
        super().__init__(model, cohort)
        self._scores, self._scored = scores, scored

    def _without_rows(self) -> tuple[AggregatedCohort, Scores]:
        return AggregatedCohort.of(self._cohort, None), replace(
            self._scores, concordance=self._last_concordance
        )

    def _rows(self, what: str) -> Scored:
        if self._scored is None:
            raise needs_rows(what)
        return self._scored

    def _place(self, time: Any) -> int:
        times = self._scores.times
        if time is None:
            return len(times) - 1
        if not (is_same := np.isclose(times, as_time(time, "time"), rtol=1e-8, atol=0)).any():
            raise ValueError(
                f"The risks are for the times {listing(times)}, not {show(time)}. Choose one of those."
            )
        return int(is_same.argmax())

    def _concordance_at(self, place: int) -> Correlated:
        rows = self._rows("Concordance up to an earlier time")
        return Correlated(
            *_core.weighted_concordance(rows.outcomes, rows.times[place], rows.risks[place])
        )

    @cached_property
    def _last_concordance(self) -> Correlated:
        return self._scores.concordance or self._concordance_at(-1)

    def table(self) -> pd.DataFrame:
        """Four scores for each model and time.

        "brier" is the mean squared error, and "ipa" the share of it that the model takes from that of one
        risk for all. "auc" is the chance that someone who has had the event has a higher risk than
        someone who has not. "observed_expected" is the observed risk over the mean predicted one.

        Returns
        -------
        DataFrame
            `model`, `metric`, `time`, `estimate`, `std_error`, `lower` and `upper`.

        References
        ----------
        Kattan and Gerds (2018), Diagnostic and Prognostic Research 2, 7.

        Examples
        --------
        >>> import riskset as rs
        >>> scores = rs.evaluate("Surv(t)", {"t": [1, 2, 3, 4]}, [0.9, 0.6, 0.7, 0.1], times=2)
        >>> scores.table().query("metric == 'auc'").estimate.tolist()
        [0.75]
        """
        return self._scores.table(self._model.conf_level)

    def pairwise(self) -> pd.DataFrame:
        """Each model's scores less those of each earlier one, on the same subjects.

        The p-values are not adjusted for their number.

        Returns
        -------
        DataFrame
            `model`, `reference`, `metric`, `time`, `estimate`, `std_error`, `lower`, `upper`, `z` and
            `p_value`. The metrics include "integrated_brier" and "concordance".

        Examples
        --------
        >>> import riskset as rs
        >>> risks = {"old": [0.5, 0.5, 0.5, 0.5], "new": [0.9, 0.6, 0.7, 0.1]}
        >>> scores = rs.evaluate("Surv(t)", {"t": [1, 2, 3, 4]}, risks, times=2)
        >>> scores.pairwise().query("metric == 'auc'").estimate.tolist()
        [0.25]
        """
        if len(self._scores.models) < 2:
            raise NoSuchResult(
                "There is one model. To compare several, give `risks` as a dict of them."
            )
        return self._scores.pairwise(self._last_concordance, self._model.conf_level)

    def _by_model(self, found: Correlated) -> pd.DataFrame:
        limits = found.limits("brier", self._model.conf_level)
        return self._scores.models.beside({name: own.copy() for name, own in limits.items()})

    def integrated_brier(self) -> pd.DataFrame:
        """The mean Brier score from the first time to the last, by the trapezoid rule over the times.

        Returns
        -------
        DataFrame
            `model`, `estimate`, `std_error`, `lower` and `upper`.

        References
        ----------
        Graf, Schmoor, Sauerbrei and Schumacher (1999), Statistics in Medicine 18, 2529-2545.

        Examples
        --------
        >>> import riskset as rs
        >>> scores = rs.evaluate("Surv(t)", {"t": [1, 2, 3]}, [[0.5, 0.5]] * 3, times=[1, 2])
        >>> scores.integrated_brier().estimate.round(2).tolist()
        [0.25]
        """
        if len(self._scores.times) < 2:
            raise NoSuchResult(
                "An integral needs the risks at several times. Give evaluate() more `times`."
            )
        return self._by_model(self._scores.integrated)

    def concordance(self, time: Any = None) -> pd.DataFrame:
        """Uno's C: how often a subject with the event has a higher risk than one who outlasts them.

        Unlike Harrell's, it does not depend on the censoring. A competing event counts as outlasting.

        Parameters
        ----------
        time : float
            Whose risks order the subjects, and after which no event counts. By default it is the last.

        Returns
        -------
        DataFrame
            `model`, `estimate`, `std_error`, `lower` and `upper`.

        References
        ----------
        Uno, Cai, Pencina, D'Agostino and Wei (2011), Statistics in Medicine 30, 1105-1117.

        Wolbers, Blanche, Koller, Witteman and Gerds (2014), Biostatistics 15, 526-539.

        Examples
        --------
        >>> import riskset as rs
        >>> scores = rs.evaluate("Surv(t)", {"t": [1, 2, 3, 4]}, [0.9, 0.6, 0.7, 0.1], times=2)
        >>> scores.concordance().estimate.round(2).tolist()
        [0.8]
        """
        is_last = (place := self._place(time)) == len(self._scores.times) - 1
        return self._by_model(self._last_concordance if is_last else self._concordance_at(place))

    def _calibration(self, scored: Scored, place: int, risks: Floats, groups: int) -> pd.DataFrame:
        rows, time = scored.outcomes.rows, scored.times[place]
        weight = rows.weighted(np.ones(len(risks)))
        codes, count = _quantile_groups(risks, weight, groups)
        # Without groups of censoring, each has its own curve, and so its own Aalen-Johansen estimate.
        is_own = rows.stratum is None
        outcomes = scored.outcomes._replace(
            rows=rows._replace(stratum=codes, strata=count) if is_own else rows
        )
        found, lost = _core.observed_risks(outcomes, time, codes, count)
        observed, variance = np.array(found).T
        if is_own and any(lost):
            warn(
                "Nobody is followed past that time in the group "
                f"{listing(np.flatnonzero(lost) + 1)} of risk, "
                "so what is observed there is NaN. Use fewer groups, or an earlier time."
            )
            observed[lost] = variance[lost] = np.nan
        upper, lower = _core.limits(
            1 - observed, np.sqrt(variance), "log-log", critical_z(self._model.conf_level), 1.0
        )
        columns = {
            "group": np.arange(1, count + 1),
            "subjects": np.bincount(codes, rows.freq).astype(np.int64),
            "predicted": np.bincount(codes, weight * risks) / np.bincount(codes, weight),
        }
        limits = {
            "observed": observed,
            "std_error": np.sqrt(variance),
            "lower": 1 - lower,
            "upper": 1 - upper,
        }
        return pd.DataFrame(columns | limits)

    def calibration(self, time: Any = None, groups: int = 10) -> pd.DataFrame:
        """The mean predicted risk and the observed one, in groups of equal size by predicted risk.

        Parameters
        ----------
        time : float
            One of the times. By default it is the last.
        groups : int
            How many to make. Equal risks stay together, so there may be fewer.

        Returns
        -------
        DataFrame
            `model`, `group`, `subjects`, `predicted`, and `observed` with its `std_error`, `lower` and
            `upper`.

        Examples
        --------
        >>> import riskset as rs
        >>> scores = rs.evaluate("Surv(t)", {"t": [1, 2, 3, 4]}, [0.9, 0.7, 0.6, 0.1], times=1)
        >>> scores.calibration(1, groups=2)[["predicted", "observed"]].round(2).values.tolist()
        [[0.35, 0.0], [0.8, 0.5]]
        """
        check_count("groups", groups, 1)
        scored, place = self._rows("Calibration"), self._place(time)
        most = min(groups, len(scored.outcomes.is_case))
        tables = [self._calibration(scored, place, own, most) for own in scored.risks[place]]
        whole = pd.concat(tables, ignore_index=True)
        return self._scores.models.beside(dict(whole.items()), np.array(list(map(len, tables))))  # type: ignore[arg-type]

    def plot_calibration(self, time: Any = None, groups: int = 10, ax: Any = None) -> "Axes":
        """Draws the `calibration`, with its limits. A calibrated model lies on the diagonal.

        Parameters
        ----------
        time : float
            One of the times. By default it is the last.
        groups : int
            How many groups of risk to make.

        Returns
        -------
        Axes
            The one that was drawn on.

        Examples
        --------
        >>> import riskset as rs
        >>> scores = rs.evaluate("Surv(t)", {"t": [1, 2, 3, 4]}, [0.9, 0.6, 0.7, 0.1], times=2)
        >>> scores.plot_calibration(2, groups=2).get_xlabel()
        'Predicted risk by time 2'
        """
        from ..._plots import prediction

        shown = show(self._scores.times[self._place(time)])
        return prediction.plot_calibration(self.calibration(time, groups), shown, ax)

    def plot_roc(self, time: Any = None, ax: Any = None) -> "Axes":
        """Draws each model's sensitivity against one less its specificity. The area is the AUC.

        Parameters
        ----------
        time : float
            One of the times. By default it is the last.

        Returns
        -------
        Axes
            The one that was drawn on.

        Examples
        --------
        >>> import riskset as rs
        >>> scores = rs.evaluate("Surv(t)", {"t": [1, 2, 3, 4]}, [0.9, 0.6, 0.7, 0.1], times=2)
        >>> scores.plot_roc(2).get_legend().get_texts()[0].get_text()
        'AUC 0.75'
        """
        from ..._plots import prediction

        scored, place = self._rows("A ROC curve"), self._place(time)
        (rows, is_case, _), at = scored.outcomes, scored.times[place]
        shares, is_case = (
            _core.outcome_shares(scored.outcomes, at),
            is_case & (rows.times[rows.exit] <= at),
        )
        curves = {}
        for name, risks in zip(self._scores.models.index(), scored.risks[place], strict=True):
            ranks = np.unique(-risks, return_inverse=True)[1]
            above = [
                np.append(0, np.bincount(ranks, shares * own).cumsum())
                for own in (~is_case, is_case)
            ]
            if not (above[0][-1] and above[1][-1]):
                raise NoSuchResult(
                    "By that time nobody has had the event, or everybody has. Choose another."
                )
            curves[name] = above[0] / above[0][-1], above[1] / above[1][-1]
        return prediction.plot_roc(curves, show(self._scores.times[place]), ax)

    def report(self, labels: Labels | None = None, digits: int = 2) -> Report:
        """A table for a paper, with a row for each score and time and a column for each model.

        Returns
        -------
        Report
            Its `table()` is that of the scores.

        Examples
        --------
        >>> import riskset as rs
        >>> scores = rs.evaluate("Surv(t)", {"t": [1, 2, 3, 4]}, [0.9, 0.6, 0.7, 0.1], times=2)
        >>> "Brier score" in scores.report().to_markdown()
        True
        """
        listed = Listed(self.table(), self._model.conf_level, self._cohort_notes())
        return cast(Report, ScoresReport({None: listed}, labels, digits))

    def _printout(self) -> Printout:
        facts, table = self._facts(""), self.table()
        if self._model.cause is not None:
            facts["Cause"] = show(self._model.cause)
        facts["Limits"] = f"{100 * self._model.conf_level:g}%"
        keys = ["model", "metric", "time"][len(self._scores.models) == 1 :]
        note = (
            "The errors take the risks as fixed. On the rows that a model was fitted to, its "
            "scores flatter it."
        )
        return Printout(
            "Scores of predicted risks", facts, [table.set_index(keys).iloc[:, -4:]], [note]
        )
