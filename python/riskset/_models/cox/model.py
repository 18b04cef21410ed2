"""Cox's (1972) model, and the one fitter of all that is built on it.

See "Cox regression" in docs/methods.md.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, NoReturn, cast

import numpy as np
import pandas as pd

from ..._backends.choice import backend_for
from ..._backends.interface import PartialLikelihood
from ..._backends.memory.cohort import MemoryCohort
from ..._backends.memory.cox import Inputs, MemoryLikelihood
from ..._data.follow_up import repeats
from ..._data.read import Covariates
from ..._data.sample import Sample
from ..._errors import DataError, check_choice, check_count, is_number, quoted
from ..._types import Data
from ..model import Model, asking
from ..regression.fit import announced
from ..regression.wald import Wording
from .fit import BaseCoxFit, CoxFit, VaryingCoxFit
from .fitted import FittedCox, fitted_cox

TIES = {
    "efron": "efron",
    "breslow": "breslow",
    "discrete": "discrete",
    "marginal": "marginal",
    "exactp": "discrete",
    "exactm": "marginal",
}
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
    firth: bool = field(default=False, kw_only=True)

    _fit_type: ClassVar[type[Any]] = CoxFit

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ties == "exact":
            raise ValueError(_EXACT)
        check_choice("ties", self.ties, TIES)
        if self.weights is not None and TIES[self.ties] in ("discrete", "marginal"):
            raise ValueError(
                f"ties={self.ties!r} is an exact likelihood, which takes no sampling weights. Use "
                '`freq` for counts of subjects, or ties="efron".'
            )
        check_count("max_iter", self.max_iter, 0)
        check_choice("firth", self.firth, (True, False))
        object.__setattr__(self, "init", _own_copy(self.init))

    def fit(self, data: Data) -> CoxFit:
        """Maximise the partial likelihood.

        Returns
        -------
        CoxFit
            The estimates. The model itself stays as it was.
        """
        return cast(CoxFit, announced(self._maximised(self._rows(data))))

    def _wording(self) -> Wording:
        return Wording("Cox regression")

    def _wording_for(self, likelihood: PartialLikelihood) -> Wording:
        return self._wording()

    def _rows(self, data: Data) -> PartialLikelihood:
        sample, covariates = self._read_regression(data)
        cohort = MemoryCohort.of(self._request, sample, covariates.levels())
        return self._likelihood(cohort, covariates)

    def _inputs(self, sample: Sample, covariates: Covariates) -> Inputs:
        self._request.require_events(sample.rows)
        return Inputs.of(sample, covariates, TIES[self.ties])

    def _likelihood(self, cohort: MemoryCohort, covariates: Covariates) -> MemoryLikelihood:
        return MemoryLikelihood(cohort, covariates, self._inputs(cohort.risk_sets(), covariates))

    def _maximised(self, likelihood: PartialLikelihood) -> BaseCoxFit:
        names = likelihood.coder.design.names
        try:
            found = likelihood.maximise(self._start(names), self.max_iter, self.firth)
        except OverflowError:
            raise DataError(
                f"The likelihood overflows. Rescale the largest of {quoted(names)}, and check any "
                "weights, offset and `init`."
            ) from None
        cox = fitted_cox(self, self._wording_for(likelihood), likelihood, found)
        # The report needs the robust score test.
        cox.cohort.secure(cox.null)
        return self._fit_of(cox)

    def _fit_of(self, cox: FittedCox) -> BaseCoxFit:
        kind = VaryingCoxFit if cox.coder.design.time_functions else self._fit_type
        fit: BaseCoxFit = kind(self, cox)
        return fit

    def _candidates(self, data: Data) -> "Candidates":
        """For `select`."""
        sample, covariates = self._read_regression(data)
        cohort = MemoryCohort.of(self._request, sample, covariates.levels())

        def fit(terms: Sequence[tuple[str, ...]]) -> BaseCoxFit:
            model = replace(self, formula=covariates.formula.text_with(terms), init=None)
            model = asking(model, scope=self._request.scope)
            return model._maximised(self._likelihood(cohort, covariates.with_terms(terms)))

        return Candidates(self._likelihood(cohort, covariates), fit)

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


class Candidates(NamedTuple):
    """The likelihood with every term, and a way to fit some of them to the same rows."""

    whole: MemoryLikelihood
    fit: Callable[[Sequence[tuple[str, ...]]], BaseCoxFit]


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

    Beside covariates, the right side takes `strata(a)`, `offset(x)`, `tt(x, f)` for an effect that
    changes with time, and the natural splines `ns(x, df=3)` and `rcs(x, 4)`.

    References
    ----------
    Cox (1972), Journal of the Royal Statistical Society B 34, 187-220.

    Efron (1977), Journal of the American Statistical Association 72, 557-565.

    Firth (1993), Biometrika 80, 27-38.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.CoxPH("Surv(time, status == 2) ~ age + strata(sex)")
    >>> model.fit(rs.datasets.load("lung")).summary()[["hazard_ratio", "p_value"]].round(3)
         hazard_ratio  p_value
    age         1.016    0.078
    """

    ties: str = "efron"
    max_iter: int = 50
    init: Sequence[float] | Mapping[str, float] | None = field(default=None, hash=False)
    firth: bool = False

    def _rows(self, data: Data) -> PartialLikelihood:
        return backend_for(data).read_cox(self._request, data, TIES[self.ties])

    def _wording_for(self, likelihood: PartialLikelihood) -> Wording:
        """Where subjects have several events on one clock, exp(-H) is no survival."""
        if self.id is None or self._request.formula.start is None:
            return self._wording()
        sample = likelihood.cohort.risk_sets()
        recurs = sample.subjects is not None and repeats(sample)
        return self._wording()._replace(curves="episode" if recurs else "survival")


def refuse_selection(model: CoxModel) -> NoReturn:
    raise TypeError(f"select takes no {type(model).__name__}. Compare its terms with term_tests().")
