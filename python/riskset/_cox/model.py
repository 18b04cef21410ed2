"""The Cox model, and the one fitter that every model built on it calls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._data.read import Covariates, read_regression
from .._data.sample import Sample
from .._errors import DataError, check_choice, check_count, is_number, quoted
from .._model import Model
from .._types import Data
from .fit import CoxFit
from .likelihood import Likelihood

_EXACT = (
    'ties="exact" is ambiguous: in R it is the discrete likelihood (SAS "discrete", Stata '
    '"exactp"), and in SAS the marginal one (Stata "exactm"). Say ties="discrete" or ties="marginal".'
)


@dataclass(frozen=True, repr=False)
class CoxModel(Model):
    """The options of every model that is fitted by the partial likelihood."""

    ties: str = field(default="efron", kw_only=True)
    max_iter: int = field(default=50, kw_only=True)
    init: Sequence[float] | Mapping[str, float] | None = field(
        default=None, kw_only=True, hash=False
    )

    _fit_type = CoxFit
    _title: ClassVar[str] = "Cox regression"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ties == "exact":
            raise ValueError(_EXACT)
        check_choice("ties", self.ties, ("efron", "breslow"))
        check_count("max_iter", self.max_iter, 0)
        object.__setattr__(self, "init", _own_copy(self.init))

    def fit(self, data: Data) -> CoxFit:
        """Maximise the partial likelihood."""
        return self._fit_sample(*read_regression(self._request, data))

    def _fit_sample(self, sample: Sample, covariates: Covariates) -> CoxFit:
        if not sample.rows.event.any():
            raise DataError(
                f"{self._no_events()}, so there is nothing to fit. Check how it is coded."
            )
        names = covariates.coder.design.names
        likelihood = Likelihood(sample.rows, covariates.columns, covariates.offset, self.ties)
        try:
            maximum = likelihood.core.fit(self._start(names), self.max_iter)
        except OverflowError:
            raise DataError(
                f"The likelihood overflows. Rescale the largest of {quoted(names)}, and check any "
                "weights, offset and `init`."
            ) from None
        return CoxFit(self, sample, covariates.coder, likelihood, maximum)

    def _start(self, names: Sequence[str]) -> list[float] | None:
        if isinstance(self.init, Mapping):
            if unknown := [name for name in self.init if name not in names]:
                raise ValueError(
                    f"init names {quoted(unknown)}, but the coefficients are {quoted(names)}."
                )
            return [self.init.get(name, 0.0) for name in names]
        if self.init is not None and len(self.init) != len(names):
            raise ValueError(
                f"init has {len(self.init)} values. Give one for each of {quoted(names)}."
            )
        return None if self.init is None else list(self.init)


def _own_copy(init: Any) -> tuple[float, ...] | dict[str, float] | None:
    """NaN counts as zero, so that another fit's coefficients can be passed as they are."""
    if init is None:
        return None
    is_named = isinstance(init, Mapping | pd.Series) and all(isinstance(k, str) for k in dict(init))
    values = [
        0.0 if pd.isna(v) else v for v in (dict(init).values() if is_named else np.ravel(init))
    ]
    if not all(map(is_number, values)):
        raise ValueError(
            f"init must be finite numbers, in a list or a dict by coefficient, not {init!r}."
        )
    numbers = tuple(map(float, values))
    return dict(zip(dict(init), numbers, strict=True)) if is_named else numbers


@dataclass(frozen=True, repr=False)
class CoxPH(CoxModel):
    """Cox's proportional hazards regression, on right-censored or (start, stop] rows.

    `ties` is "efron" or "breslow". `init` gives starting values, as a list or a dict by
    coefficient name, and `max_iter=0` evaluates everything there.

    >>> import riskset as rs
    >>> model = rs.CoxPH("Surv(time, status == 2) ~ age + strata(sex)")
    >>> model.fit(rs.datasets.load("lung")).summary()[["hazard_ratio", "p_value"]].round(3)
         hazard_ratio  p_value
    age         1.016    0.078
    """

    ties: str = "efron"
    max_iter: int = 50
    init: Sequence[float] | Mapping[str, float] | None = field(default=None, hash=False)
