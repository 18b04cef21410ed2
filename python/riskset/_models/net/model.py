"""Cox regression with the elastic net. See "Penalised Cox regression" in docs/methods.md."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ... import _core
from ..._backends.memory.cohort import MemoryCohort
from ..._backends.memory.cox import CoxColumns, Inputs
from ..._backends.memory.net import Folds, NetRows, Problem, Standardised
from ..._data.design import Design
from ..._data.factors import CategoricalFactor
from ..._data.follow_up import repeats
from ..._data.limits import check_design_size
from ..._data.read import Covariates, read_regression
from ..._data.sample import Sample
from ..._data.varying import tt_parts
from ..._errors import (
    DataError,
    FormulaError,
    check_choice,
    check_count,
    check_fraction,
    is_number,
    quoted,
    warn,
)
from ..._types import Data, Flags
from ..model import Model
from .fit import CoxNetFit
from .fitted import FittedNet, NetEstimates
from .folds import CrossValidation, dealt_folds, given_folds


@dataclass(frozen=True, repr=False)
class CoxNet(Model):
    """Cox regression with the lasso, ridge or elastic net, over a path of penalties.

    It minimises `-loglik / n + alpha * sum(l1_ratio * |b| + (1 - l1_ratio) * b^2 / 2)`, where n is the
    summed weight of the rows. So splitting rows changes the scale of `alpha`.

    Parameters
    ----------
    l1_ratio : float
        1 is the lasso, and 0 is ridge regression.
    alphas : float or list of float
        The penalties, which are taken from the largest down. By default they are evenly spaced in
        their logarithm, from the least at which every penalised coefficient is zero.
    n_alphas : int
        How many penalties the default path has.
    min_ratio : float
        Its last penalty over its first. The default is 0.01 with more columns than rows, and
        otherwise 0.0001.
    ties : {"efron", "breslow"}
        The likelihood at tied event times.
    standardize : bool
        Whether the penalty is on the coefficients of columns scaled to variance 1. The results are on
        the data's scale either way.
    unpenalized : list of str
        Terms or coefficients that have no penalty, and so are always in.
    cv : int, column or None
        The number of folds, or the name of a column that gives them. An `id` or `cluster` stays within
        one. With None, the fit is at the last penalty.
    seed : int
        Of the folds.
    robust : None
        A penalised fit has no standard errors.
    max_iter : int
        The most steps to take at one penalty.

    References
    ----------
    Tibshirani (1997), Statistics in Medicine 16, 385-395.

    Simon, Friedman, Hastie and Tibshirani (2011), Journal of Statistical Software 39(5), 1-13.

    Verweij and van Houwelingen (1993), Statistics in Medicine 12, 2305-2314.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.CoxNet("Surv(time, status == 2) ~ age + sex", alphas=[0.2, 0.1, 0.01], cv=None)
    >>> model.fit(rs.datasets.load("lung")).path.round(2)
            age   sex
    alpha
    0.20   0.00  0.00
    0.10   0.00 -0.23
    0.01   0.02 -0.48
    """

    l1_ratio: float = 1
    alphas: Sequence[float] | float | None = None
    n_alphas: int = 100
    min_ratio: float | None = None
    ties: str = "efron"
    standardize: bool = True
    unpenalized: Sequence[str] | str = ()
    cv: int | str | None = 5
    seed: int = 0
    max_iter: int = field(default=2000, kw_only=True)

    _fit_type: ClassVar[type] = CoxNetFit

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (is_number(self.l1_ratio) and 0 <= self.l1_ratio <= 1):
            raise ValueError(f"l1_ratio must be a number from 0 to 1, not {self.l1_ratio!r}.")
        if self.alphas is not None:
            object.__setattr__(self, "alphas", checked_alphas(self.alphas))
        if self.min_ratio is not None:
            check_fraction("min_ratio", self.min_ratio)
        check_choice("ties", self.ties, ("efron", "breslow"))
        check_choice("standardize", self.standardize, (True, False))
        for name, least in (("n_alphas", 1), ("seed", 0), ("max_iter", 1)):
            check_count(name, getattr(self, name), least)
        if not (self.cv is None or isinstance(self.cv, str)):
            check_count("cv, unless it is None or a column's name,", self.cv, 2)
        object.__setattr__(self, "unpenalized", tuple(map(str, np.ravel(self.unpenalized))))
        if self.robust:
            raise ValueError("A penalised fit has no standard errors. Leave out `robust`.")
        if any(map(tt_parts, self._request.formula.factors())):
            raise FormulaError(
                "CoxNet takes no tt(). Cut the rows with split(), and put the changing covariate in "
                "a column of its own."
            )
        self._ask(
            robust=False,
            is_penalised=True,
            allocation=self.cv if isinstance(self.cv, str) else None,
        )

    def fit(self, data: Data) -> CoxNetFit:
        """Follow the path of penalties, and choose one by cross-validation.

        Returns
        -------
        CoxNetFit
            The estimates. The model itself stays as it was.
        """
        sample, covariates = read_regression(self._request, data)
        self._request.require_events(sample.rows)
        folds, rows = self._folds(sample), self._rows(sample, covariates)
        try:
            alphas = self._path_of(rows)
            whole, *held_out = rows.solve(alphas, folds)
        except OverflowError:
            raise DataError("The likelihood overflows. Check any weights and offset.") from None
        path, validation = whole.solutions(alphas), CrossValidation.of(held_out) if folds else None
        failed = np.array(alphas)[~np.all([own.converged for own in (whole, *held_out)], axis=0)]
        chosen = path[validation.best() if validation else -1]
        names = covariates.coder.design.names
        constant = [names[j] for j in np.flatnonzero(rows.table.scales == 0)]
        curves = "episode" if sample.subjects is not None and repeats(sample) else "survival"
        estimates = NetEstimates(
            names, rows.coder, path, chosen, validation, failed.tolist(), constant, curves
        )
        fit = CoxNetFit(self, FittedNet(self, rows.cohort, estimates, rows))
        for message, category in estimates.cautions():
            warn(message, category)
        return fit

    def _folds(self, sample: Sample) -> Folds | None:
        if isinstance(self.cv, str):
            return given_folds(self._request, sample, self.cv)
        return None if self.cv is None else dealt_folds(self._request, sample, self.cv, self.seed)

    def _rows(self, sample: Sample, covariates: Covariates) -> NetRows:
        columns, size = covariates.columns, len(sample)
        is_penalised = self._penalised(covariates.coder.design)
        _doubt_ids(covariates.coder.design, size)
        table = Standardised(sample.rows, columns)
        if not (is_penalised & (table.scales > 0)).any():
            raise DataError(
                "No penalised column varies, so there is nothing to select. Add covariates, or use CoxPH."
            )
        is_free = ~is_penalised | (self.alphas is not None and 0 in np.ravel(self.alphas))
        self._check_finite(sample, covariates, is_free & (table.scales > 0))
        offset = _core.combine([covariates.offset], [1.0], size) if covariates.offset else None
        options = self.ties, float(self.l1_ratio), self.standardize, is_penalised, self.max_iter
        cohort = MemoryCohort(sample, False, covariates.levels())
        return NetRows(cohort, covariates.coder, table, Problem(sample.rows, offset, *options))

    def _penalised(self, design: Design) -> Flags:
        is_penalised = np.ones(len(design.names), dtype=bool)
        if not self.unpenalized:
            return is_penalised
        known: dict[Hashable, Any] = {name: [j] for j, name in enumerate(design.names)}
        known |= {":".join(term): columns for term, columns in design.terms.items()}
        if unknown := [name for name in self.unpenalized if name not in known]:
            raise ValueError(
                f"unpenalized names {quoted(unknown)}, but the terms are "
                f"{quoted(map(':'.join, design.terms))}."
            )
        is_penalised[[j for name in self.unpenalized for j in known[name]]] = False
        return is_penalised

    def _check_finite(self, sample: Sample, covariates: Covariates, is_free: Flags) -> None:
        """Without a penalty, nothing holds a coefficient that the likelihood does not."""
        if not (free := np.flatnonzero(is_free).tolist()):
            return
        names = [covariates.coder.design.names[j] for j in free]
        check_design_size(len(sample), dict.fromkeys(names, 1))
        columns = [covariates.columns[j] for j in free]
        held = CoxColumns(Inputs(sample.rows, columns, covariates.offset, self.ties))
        maximum, estimable, _ = held.maximise(None, 50)
        if redundant := [name for j, name in enumerate(names) if j not in estimable]:
            problem = f"{quoted(redundant)} is a combination of other columns"
        elif not maximum["converged"]:
            infinite = quoted(names[j] for j in maximum["infinite"]) or "a coefficient"
            problem = f"{infinite} runs to infinity, as when a group has no events"
        else:
            return
        raise DataError(
            f"Without a penalty, {problem}. Give it one, or take it out of the formula."
        )

    def _path_of(self, rows: NetRows) -> list[float]:
        if self.alphas is not None:
            return list(np.ravel(self.alphas).tolist())
        if (largest := rows.largest_alpha()) < 1e-12 * rows.table.scales.max() ** (
            not self.standardize
        ):
            raise DataError(
                "No penalised column moves the likelihood: each is constant within the risk sets, or "
                "a combination of the unpenalized ones. Add other covariates."
            )
        sample = rows.cohort.risk_sets()
        is_wide = sample.rows.total(np.ones(len(sample))) < len(rows.table.scales)
        ratio = self.min_ratio or (0.01 if is_wide else 1e-4)
        return list((largest * np.geomspace(1, ratio, self.n_alphas)).tolist())


def _doubt_ids(design: Design, rows: int) -> None:
    for text, factor in design.factors.items() if not design.is_plain else ():
        if isinstance(factor, CategoricalFactor) and len(factor.levels) > max(rows / 2, 20):
            warn(
                f"`{text}` has {len(factor.levels):,} levels in {rows:,} rows, and each "
                "is a covariate. If it "
                "says whose row it is, give it as `id`, or take it out of the formula."
            )


def checked_alphas(alphas: Any) -> tuple[float, ...]:
    values = np.ravel(alphas).tolist()
    if not (values and all(is_number(own) and own >= 0 for own in values)):
        raise ValueError(f"alphas must be finite numbers of at least 0, not {alphas!r}.")
    return tuple(sorted(set(map(float, values)), reverse=True))
