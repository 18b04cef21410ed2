"""What every estimated function of time answers."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._data.grouping import Keys
from ..._data.limits import check_memory
from ..._data.outcome import as_time, as_times
from ..._errors import check_choice, check_count, show, warn
from ..._inference import contrasts
from ..._inference.bands import widening
from ..._inference.selection import matching, references, selected
from ..._inference.source import Scale, Source
from ..._report.labels import Labels, group_labels
from ..._report.printout import Printout
from ..._types import Array, Floats
from ..reports.of_curves import LIMITS, CurvesReport, Summary
from ..reports.report import Report
from ..result import Fit, Result
from .meaning import SURVIVAL, Meaning
from .observed import Observed

# The methods that only some curves have.
_OF_SOME = (
    *("area", "compare_area", "rmst", "rmst_difference", "quantile", "median"),
    *("survival", "failure", "cumulative_hazard", "plot_loglog"),
)
_NO_MEAN = (
    "Only a parametric model's curves go on past the data, and so have a mean. Use rmst(tau)."
)


class BaseCurves(Result):
    """Functions of time that are no survival curves. `advice` says what to use in place of those methods."""

    def __init__(
        self,
        source: Source,
        scale: Scale,
        title: str = "",
        advice: str = "",
        meaning: Meaning = SURVIVAL,
        observed: Observed | None = None,
    ) -> None:
        self._source, self._scale, self._meaning = source.viewed_as(scale), scale, meaning
        self._title, self._advice = title or meaning.titles[scale], advice
        self._observed = observed

    def _derived(self, source: Source, scale: Scale, title: str, observed: Observed | None) -> Any:
        return self._plain()(source, scale, title, self._advice, self._meaning, observed)

    def _medians(self) -> Floats | None:
        """A row each for the estimates and their limits. None for curves that have none."""
        return None

    def _instead_of(self, name: str) -> str | None:
        if name == "mean":
            return self._advice or _NO_MEAN
        return self._advice if name in _OF_SOME else None

    def _caution(self, view: str) -> None:
        if view in self._meaning.mistaken:
            warn(self._meaning.caution)

    def _plain(self) -> type["BaseCurves"]:
        """The class that has the same methods of curves, and none of a fit."""
        classes: Any = type(self).__mro__
        return cast(type[BaseCurves], next(own for own in classes if not issubclass(own, Fit)))

    def table(self) -> pd.DataFrame:
        """A row for each distinct exit time of each curve.

        Returns
        -------
        DataFrame
            The groups, `time`, `estimate`, `std_error`, `lower` and `upper`, and any counts.

        Examples
        --------
        >>> import riskset as rs
        >>> km = rs.KaplanMeier("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> km.table().columns.tolist()
        ['trt', 'time', 'estimate', 'std_error', 'lower', 'upper', 'at_risk', 'events', 'censored']
        """
        steps = self._source.fresh_steps()
        columns = self._source.band(steps.estimate, steps.std_error).columns(self._scale)
        results = {"time": steps.time, **columns, **steps.counts}
        return self._source.keys.beside(results, np.diff(steps.bounds))

    def at(self, times: Any) -> pd.DataFrame:
        """The values at `times`, in increasing order of time.

        Past the last follow-up it gives the last value, with `at_risk` 0. `events` and `censored`
        count those since the time before.

        Returns
        -------
        DataFrame
            The groups, `time`, `estimate`, `std_error`, `lower` and `upper`, and any counts.

        Examples
        --------
        >>> import riskset as rs
        >>> km = rs.KaplanMeier("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> km.at(10)[["trt", "estimate", "at_risk"]].round(2)
           trt  estimate  at_risk
        0    0      0.38        8
        1    1      0.75       15
        """
        times, source = np.sort(as_times(times)), self._source
        self._check_size(len(times), 100)
        source.doubt(times)
        columns = source.band(*source.values_at(times)).columns(self._scale)
        results = {"time": np.tile(times, len(source.keys)), **columns, **source.counts(times)}
        return source.keys.beside(results, len(times))

    def matrix(self, times: Any) -> pd.DataFrame:
        """The estimates alone: a row for each curve and a column for each of `times`.

        Returns
        -------
        DataFrame
            Indexed by the groups.

        Examples
        --------
        >>> import riskset as rs
        >>> km = rs.KaplanMeier("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> km.matrix([5, 10]).shape
        (2, 2)
        """
        times, source = as_times(times), self._source
        self._check_size(len(times), 24)
        estimates = source.estimates_at(times, self._scale).reshape(len(source.keys), len(times))
        return pd.DataFrame(
            estimates, source.keys.index(), pd.Index(times, name="time"), copy=False
        )

    def select(self, /, **groups: Any) -> Any:
        """The curves that have a value, or one of a list of values, in each of some grouping columns.

        Once a `state` is chosen, the numbers at risk are of those who can still enter it.

        Parameters
        ----------
        groups : keywords
            By grouping column, a value or a list of them.

        Returns
        -------
        Curves
            Those chosen, in their own order.

        Examples
        --------
        >>> import riskset as rs
        >>> km = rs.KaplanMeier("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> km.select(trt=1).median().estimate.tolist()
        [23.0]
        """
        chosen = np.flatnonzero(matching(self._source.keys, groups))
        is_of_states = (
            self._source.has_states and str(list(self._source.keys.columns)[-1]) in groups
        )
        source = selected(self._source, chosen, is_of_states)
        return self._derived(
            source, self._scale, self._title, self._observed and self._observed.take(chosen)
        )

    def _within(self) -> int:
        return 1 if self._source.has_states else self._meaning.within

    def _references(self, reference: Any, what: str) -> Array:
        return references(self._source.keys, self._within(), reference, what)

    def compare(self, times: Any, scale: str = "difference", reference: Any = None) -> pd.DataFrame:
        """Each group against the `reference` group at `times`, within each state or transition.

        Past a group's follow-up the result is NaN.

        Returns
        -------
        DataFrame
            For each group but the reference, `estimate`, `std_error`, `lower` and `upper`, `z` and
            `p_value`.

        Examples
        --------
        >>> import riskset as rs
        >>> km = rs.KaplanMeier("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> km.compare(10).round(3)
           trt  time  estimate  std_error  lower  upper      z  p_value
        0    1  10.0     0.372      0.143  0.091  0.653  2.597    0.009
        """
        check_choice("scale", scale, contrasts.SCALES)
        times, bases = np.sort(as_times(times)), self._references(reference, "compare")
        self._check_size(len(times), 200)
        return contrasts.compared(self._source, self._scale, times, bases, scale)

    def band(self, start: Any = None, end: Any = None, seed: int = 0) -> pd.DataFrame:
        """The `table()` from `start` to `end`, with limits that cover each curve at all those times at once.

        The limits are the pointwise ones, widened by a factor that is simulated from `seed`. They
        are too narrow before a curve has about ten events, so begin after that.

        Parameters
        ----------
        start : float
            The first time that is covered. By default it is the curves' first.
        end : float
            The last time that is covered. By default it is their last.

        Returns
        -------
        DataFrame
            The groups, `time`, `estimate`, `std_error`, `lower` and `upper`, and any counts.

        References
        ----------
        Lin, Fleming and Wei (1994), Biometrika 81, 73-81.

        Examples
        --------
        >>> import riskset as rs
        >>> km = rs.KaplanMeier("Surv(time, status == 2) ~ 1").fit(rs.datasets.load("lung"))
        >>> bool(km.band(100, 700).lower.iloc[0] < km.at(105).lower.iloc[0])
        True
        """
        check_count("seed", seed, 0)
        source, steps = self._source, self._source.fresh_steps()
        first, last = (
            default if own is None else source.snapped(np.array([as_time(own, name)]))[0]
            for own, name, default in ((start, "start", -np.inf), (end, "end", np.inf))
        )
        if not (kept := (first <= steps.time) & (steps.time <= last)).any():
            raise ValueError(
                f"The curves have no time from start={start!r} to end={end!r}. Their table() runs "
                f"from {show(steps.time.min())} to {show(steps.time.max())}."
            )
        curve = np.arange(len(source.keys)).repeat(np.diff(steps.bounds))[kept]
        estimate, std_error = steps.estimate[kept], steps.std_error[kept]
        band = source.band(estimate, std_error * widening(source, steps, kept, seed)[curve])
        columns = replace(band, std_error=std_error).columns(self._scale)
        counts = {name: own[kept] for name, own in steps.counts.items()}
        results = {"time": steps.time[kept], **columns, **counts}
        return source.keys.beside(results, np.bincount(curve, minlength=len(source.keys)))

    def influence(self, times: Any) -> pd.DataFrame:
        """A row for each cluster, subject or row, with its influence on each row of `at(times)`.

        That is the derivative by the logarithm of its weight. The squares add up to the robust
        variance, whether or not the fit's own errors are robust.

        Returns
        -------
        DataFrame
            A row for each unit, and a column for each curve and time.

        Examples
        --------
        >>> import riskset as rs
        >>> km = rs.KaplanMeier("Surv(t) ~ 1").fit({"t": [1, 2, 3, 4]})
        >>> km.influence(2).round(3)[2.0].tolist()
        [-0.125, -0.125, 0.125, 0.125]
        """
        return contrasts.influence_table(self._source, self._scale, np.sort(as_times(times)))

    def _check_size(self, times: int, cell_bytes: int) -> None:
        curves = len(self._source.keys)
        what = f"{curves:,} curves at {times:,} times"
        check_memory(
            cell_bytes * curves * times, what, "Ask for fewer times or fewer curves at once."
        )

    def report(self, times: Any = None, labels: Labels | None = None, digits: int = 2) -> Report:
        """A table for a paper, with a row for each curve.

        It has those that apply of the subjects, the events, the median and its limits, the median
        follow-up by the reverse Kaplan-Meier method, and the estimates at `times`. An estimate
        past a group's follow-up is NaN. With nothing else to show, the time is the last that all reach.

        Returns
        -------
        Report
            Its `table()` has the groups, `subjects`, `events`, `median`, `lower`, `upper`,
            `median_follow_up`, and for a time such as 365 `estimate_365`, `lower_365` and
            `upper_365`.

        References
        ----------
        Schemper and Smith (1996), Controlled Clinical Trials 17, 343-346.

        Examples
        --------
        >>> import riskset as rs
        >>> km = rs.KaplanMeier("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> km.report([10]).table().iloc[:, :8].round(2)
           trt  subjects  events  median  lower  upper  median_follow_up  estimate_10
        0    0        21      21     8.0    4.0   11.0               NaN         0.38
        1    1        21       9    23.0   13.0    NaN              25.0         0.75
        """
        source, medians, observed = self._source, self._medians(), self._observed
        counts, counted = observed.counts() if observed else ({}, "")
        if times is None and medians is None and not counts:
            times = np.nanmin(source.last_times())
        asked = np.unique(as_times(times)) if np.size(times) and times is not None else np.empty(0)
        values = {}
        if len(asked):
            self._check_size(len(asked), 100)
            source.doubt(asked)
            columns = source.band(*source.values_at(asked)).columns(self._scale)
            is_unknown = source.past_follow_up(asked) | source.before_entry(asked)
            if source.is_grouped:
                is_unknown |= np.tile(
                    ~np.isin(source.snapped(asked), source.observed), len(source.keys)
                )
            table = np.where(is_unknown, np.nan, [columns[name] for name in LIMITS])
            values = dict(
                zip(
                    asked.tolist(), table.reshape(3, -1, len(asked)).transpose(2, 0, 1), strict=True
                )
            )
        notes = list(observed.notes) if observed else []
        if "median_follow_up" in counts and observed:
            notes.insert(0, observed.follow_up_note())
        facts = source.keys, self._within(), self._title, source.conf_level
        summary = Summary(*facts, counts, counted, medians, values, notes)
        return cast(Report, CurvesReport({None: summary}, labels, digits))

    def plot(
        self,
        ax: Any = None,
        ci: bool | str = True,
        censor_marks: bool = True,
        at_risk: bool | Sequence[float] = False,
        panels: bool | Hashable | list[Hashable] = False,
        stacked: bool = False,
        *,
        counts: Sequence[str] | str = (),
        median: bool = False,
        p_value: bool = False,
        **style: Any,
    ) -> Any:
        """Draws the curves with their limits.

        Parameters
        ----------
        ci : bool or "band"
            Whether to shade the limits. "band" gives simultaneous ones.
        censor_marks : bool
            Whether to mark where subjects are censored.
        at_risk : bool or list of float
            Adds the numbers at risk under the ticks. A list sets the ticks too.
        panels : bool, column or list of columns
            True gives each curve a panel, or with several grouping columns keeps the last one's
            curves together. Columns say what to split by.
        stacked : bool
            Whether to pile up state probabilities.
        counts : list of str
            "events", "censored" or both, summed up to each tick, under the numbers at risk.
        median : bool
            Whether to draw lines to the medians.
        p_value : bool
            Whether to print the test between the groups of each panel: the log-rank test, Gray's,
            or that of mean functions.
        style : keywords
            They go to matplotlib's lines. `color` and `label` may also be a list, or a dict by
            group.

        Returns
        -------
        Axes or array of Axes
            An array where there are panels.

        Examples
        --------
        >>> import riskset as rs
        >>> km = rs.KaplanMeier("Surv(weeks, relapse) ~ trt").fit(rs.datasets.load("leukemia"))
        >>> ax = km.plot(at_risk=[0, 10, 20], p_value=True, label={0: "Placebo", 1: "6-MP"})
        >>> [text.get_text() for text in (*ax.get_legend().get_texts(), *ax.texts)]
        ['Placebo', '6-MP', 'Log-rank P < 0.001']
        """
        from . import drawing

        medians = self._medians() if median and self._scale != "hazard" else None
        if median and medians is None:
            raise ValueError(
                "Only curves of survival or failure have a median to draw. Leave out `median`."
            )
        if p_value and self._observed is None:
            raise ValueError("These curves have no test. Leave out `p_value`, and use compare().")
        if self._observed and "censored" in np.ravel(counts):
            self._observed.doubt_censored()
        remark = None
        if p_value and self._observed:
            last = dict(list(self._source.keys.columns.items())[-1:])
            remark = partial(self._observed.remark, group_labels(Keys(last)))
        marks = None if medians is None else medians[0], remark
        options = drawing.Options(ci, censor_marks, at_risk, panels, stacked, counts, *marks)
        return drawing.plot(self._source, self._scale, self._title, ax, options, style)

    def _limits_fact(self) -> dict[str, str]:
        return {"Limits": f"{100 * self._source.conf_level:g}%, {self._source.conf_type}"}

    def _printout(self) -> Printout:
        facts = {"Curves": f"{len(self._source.keys):,}", **self._limits_fact()}
        note = "Read the values with table(), at(times) or matrix(times)."
        return Printout(self._title, facts, [], [*filter(None, [self._meaning.note]), note])
