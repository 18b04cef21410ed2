"""Lin, Wei and Ying's (1993) checks of a Cox model. See "Cumulative residuals" in docs/methods.md."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._backends.memory.cox import MemoryLikelihood
from ..._data.columns import Labels
from ..._data.held import rounded
from ..._data.limits import check_memory
from ..._data.sample import Clusters
from ..._errors import DataError, warn
from ..._inference.bands import simulated, supremum_tests
from ..._inference.hazards import Slots
from ..._inference.influence import Units
from ..._inference.operators import Linear, chosen, diagonal, matrix, ranges, stacked
from ..._report.printout import Printout
from ..._types import Array, Floats
from ..result import Result
from .fitted import FittedCox

WHAT = "A sum of residuals"
# The simulated processes that are kept to be drawn.
_SHOWN = 20


class Processes(NamedTuple):
    names: list[str]
    against: str
    x: Floats
    # End to end, each at every `x`.
    observed: Floats
    noise: Linear


class _Martingales:
    """How the units' multipliers move each row's residual at each event time."""

    def __init__(self, cox: FittedCox, fit: MemoryLikelihood) -> None:
        if cox.estimates.is_shared:
            raise ValueError(
                "This transition shares coefficients with others. Check a fit without `shared`."
            )
        rows, size = fit.sample.rows, len(fit.sample)
        self.slots, self.kept = Slots.of(rows), cox.coefficients.estimable
        check_memory(
            8.0 * len(self.kept) * (4 * size + 2 * len(self.slots.time) * len(self.kept)),
            WHAT,
            "Round the times, or use fewer covariates.",
        )
        self.x = np.reshape([fit.held.core.centred_column(j) for j in self.kept], (-1, size)).T
        linear = fit.linear_predictor(cox.coefficients.values)
        stratum = 0 * rows.exit if rows.stratum is None else rows.stratum
        top = np.full(rows.strata, -np.inf)
        np.maximum.at(top, stratum, linear)
        each = Units.unscaled(size)
        risk, self.weight = np.exp(linear - top[stratum]), rows.weighted(np.ones(size))
        at_risk, tied = self.slots.at_risk(each, risk), Slots.of(rows._replace(weight=None))
        if fit.ties in ("efron", "marginal"):
            # Tied events are at risk for this much less than all of Efron's steps, on average.
            at_risk += self.slots.events(each, risk).times((1 / tied.failing - 1) / 2)
        elif tied.is_coarse and (fit.ties == "discrete" or not fit.cohort.is_robust):
            warn(
                "Many of those at risk fail at one time, and the simulation takes that number as "
                'Poisson, so this p-value is too large. Check a fit with ties="efron" instead.'
            )
        if (total := at_risk(self.weight)).min() < 1e-200:
            raise DataError(
                "Some risks differ too far for their residuals to be simulated. Look for outliers "
                "among the covariates, and for infinite coefficients."
            )
        # From a value for each row, to its mean over each risk set.
        self.mean = at_risk.times(1 / total) @ diagonal(self.weight)
        self.means = self.mean(self.x)
        self.residuals = self.slots.events(each, rows.observed())
        if fit.cohort.is_robust:
            self.residuals += at_risk.times(-self.slots.observed / total)
        clusters = fit.cohort.clusters or Clusters(None, size, False)
        self.to_rows = Units.of(clusters, rows).to_rows()
        self.of_rows = self.residuals.T(np.ones(len(total)))
        expected = self.mean.T(self.slots.observed)
        # Minus the derivative of each row's weighted residual by the coefficients.
        self.slopes = self.x * expected[:, None] - self.mean.T(
            self.means * self.slots.observed[:, None]
        )
        scores = self.x * self.of_rows[:, None] - self.residuals.T(self.means)
        self.influence = np.linalg.solve(self.x.T @ self.slopes, scores.T)

    def refitted(self, sums: Linear, slopes: Floats) -> Linear:
        """`sums` is at fixed coefficients, and falls with them by `slopes`."""
        if self.kept:
            sums += matrix(-slopes) @ matrix(self.influence)
        return sums @ self.to_rows


def _running_sums(values: Floats) -> tuple[Floats, Linear]:
    """The distinct values, and the map to the sum up to each."""
    distinct, places = np.unique(values, return_inverse=True)
    steps = np.arange(count := len(distinct))
    return distinct, ranges(steps, 0 * steps, steps + 1, 1.0, (count, count)) @ chosen(
        places, count
    ).T


def by_value(cox: FittedCox, name: str, values: Floats | Labels) -> Processes:
    if isinstance(values, Labels):
        raise DataError(
            f"`{name}` has categories or dates, and the sum is in order of a number. Give one."
        )
    own = _Martingales(cox, fit := cox.in_memory(WHAT))
    x, sums = _running_sums(rounded(values))
    rows = fit.sample.rows
    # So that the unit of the weights does not count.
    sums = sums.times(np.full(len(x), rows.total(rows.event) / (own.weight @ rows.event)))
    residuals = own.weight * (rows.observed() - fit.held.expected_events(cox.coefficients.values))
    fixed = diagonal(own.of_rows) + own.mean.T @ own.residuals.times(-np.ones(own.mean.rows))
    noise = own.refitted(sums @ fixed, sums(own.slopes))
    trial = np.random.default_rng(0).normal(size=noise.columns)
    if np.abs(noise(trial)).max() <= 1e-7 * np.abs(sums(own.of_rows * own.to_rows(trial))).max():
        warn(f"The model already fits each value of `{name}` freely, so there is nothing to test.")
        noise = noise.times(np.zeros(len(x)))
    return Processes([name], name, x, sums(residuals), noise)


def by_time(cox: FittedCox) -> Processes:
    fitted, fit = cox.coefficients, cox.in_memory(WHAT)
    if not fitted.estimable:
        raise DataError("The fit has no hazard ratios to test. Add a covariate that varies.")
    own, rows = _Martingales(cox, fit), fit.sample.rows
    time, sums = _running_sums(own.slots.time)
    events, residuals = fit.held.core.schoenfeld_residuals(fitted.values)
    residuals = residuals.reshape(len(events), -1)[:, own.kept] * own.weight[events, None]
    scales = (fitted.model_cov.diagonal() / np.sqrt(fitted.cov.diagonal() + 1e-300))[own.kept]
    observed = _running_sums(rows.times[rows.exit[events]])[1](residuals * scales)
    noises = []
    for x, mean, scale in zip(own.x.T, own.means.T, scales, strict=True):
        covariances = own.mean(own.x * x[:, None]) - own.means * mean[:, None]
        fixed = own.residuals @ diagonal(x) + own.residuals.times(-mean)
        noise = own.refitted(sums @ fixed, sums(covariances * own.slots.observed[:, None]))
        noises.append(noise.times(np.full(len(time), scale * (len(time) > 1))))
    names = [fitted.names[j] for j in own.kept]
    return Processes(names, "Time", time, observed.T.ravel(), stacked(noises))


class CumulativeResiduals(Result):
    """Running sums of residuals, beside those that a true model would give.

    Examples
    --------
    >>> import riskset as rs
    >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
    >>> fit.cumulative_residuals("time").table().index.tolist()
    ['age', 'sex']
    """

    def __init__(self, processes: Processes, seed: int, draws: int, facts: dict[str, str]) -> None:
        names, self._against, self._x, observed, noise = processes
        paths: list[Array] = []
        largest = []
        for batch in simulated(noise, seed, draws):
            drawn = batch.reshape(len(names), len(self._x), -1)
            paths += [drawn[..., k].copy() for k in range(min(_SHOWN - len(paths), drawn.shape[2]))]
            largest.append(_largest(drawn))
        self._observed, self._paths = observed.reshape(len(names), -1), np.stack(paths, axis=2)
        tests = supremum_tests(_largest(self._observed), np.hstack(largest))
        self._table = pd.DataFrame(tests, [*names, "global"])
        self._facts = facts | {"Against": self._against, "Draws": f"{draws:,}"}

    @property
    def statistic(self) -> float:
        """The greatest distance from zero. Against time, the coefficients' distances are added up."""
        return float(self._table.statistic.iloc[-1])

    @property
    def p_value(self) -> float:
        """The share of the simulated sums that go as far."""
        return float(self._table.p_value.iloc[-1])

    def table(self) -> pd.DataFrame:
        """The test of each sum. Against time there is one for each coefficient.

        Returns
        -------
        DataFrame
            `statistic` and `p_value`.
        """
        return self._table.iloc[:-1].copy()

    def plot(self, ax: Any = None, *, terms: Any = None) -> Any:
        """Each sum among twenty simulated ones.

        Returns
        -------
        Axes or array of Axes
            An array where there are panels.
        """
        from ..._plots import regression

        sums = regression.Sums(self._against, self._x, self._observed, self._paths)
        return regression.plot_sums(sums, self.table().p_value, ax, terms)

    def _printout(self) -> Printout:
        table = self._table if len(self._observed) > 1 else self.table()
        return Printout("Cumulative residuals", self._facts, [table])


def _largest(values: Floats) -> Floats:
    """That of each process, and then of their sum."""
    sizes = np.abs(values)
    return np.concatenate([sizes.max(axis=1), sizes.sum(axis=0).max(axis=0, keepdims=True)])
