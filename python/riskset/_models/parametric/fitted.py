"""What stands behind a parametric fit. Its intercept is that of the centred covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from ... import _core
from ..._backends.memory.parametric import ParametricLikelihood
from ..._data.design import Column
from ..._data.held import Held
from ..._data.newdata import Coder
from ..._data.risk_table import is_increasing
from ..._data.sample import Sample
from ..._inference.likelihood import NullModel
from ..._inference.wald import Coefficients
from ..._types import Array, Codes, Floats
from ..regression.fit import NOT_NESTED, has_terms_of
from ..regression.refitted import Refitted
from ..regression.wald import Wording
from .curves import Distributions, Forecasts
from .strata import independent_in_strata

# Each distribution, and those that have it as a special case.
_SPECIAL_CASES = {
    "exponential": ("weibull", "gamma", "gengamma", "gompertz", "piecewise", "spline"),
    "weibull": ("gengamma", "spline"),
    "lognormal": ("gengamma",),
    "gamma": ("gengamma",),
}


# For each distribution as Rust names it, its own parameters and its constants.
_SIZES = {"exponential": (0, 0), "gengamma": (2, 0), "weibull hazard": (1, 1), "gompertz": (1, 1)}
_SIZES |= dict.fromkeys(("weibull", "lognormal", "loglogistic", "gamma"), (1, 0))


@dataclass(frozen=True)
class ParametricEstimates:
    wording: Wording
    # The intercept, the design's columns, and then the distribution's own parameters.
    coefficients: Coefficients
    coder: Coder
    distribution: str
    # The unit of time, the cuts, or the knots.
    constants: list[float]
    # Of the design's columns, and then of any offset.
    centres: list[float]
    # Those at which a table of curves is given.
    times: Floats
    # While a fit has its rows, this is worked out when it is asked for.
    null: NullModel | None = None
    # For a spline with tt(), each column's function of time. 0 is the constant.
    functions: list[int] = field(default_factory=list)
    # What was found of a spline's hazard being negative.
    doubt: str = ""
    # With strata, the places of each one's intercept, coefficients and own parameters among all.
    places: list[list[int]] = field(default_factory=list)

    @property
    def size(self) -> int:
        return len(self.coder.design.names)

    @property
    def by_stratum(self) -> Array:
        return np.array(self.places or [[*range(len(self.coefficients))]])

    def of_strata(self) -> list[Coefficients]:
        """For each, the parameters that it would have alone."""
        fitted, found = self.coefficients, []
        assert fitted.uncentring is not None and fitted.shift is not None
        for own in self.by_stratum:
            cov, uncentring = (whole[np.ix_(own, own)] for whole in (fitted.cov, fitted.uncentring))
            values, shift = fitted.values[own], fitted.shift[own]
            found.append(
                replace(fitted, values=values, cov=cov, uncentring=uncentring, shift=shift)
            )
        return found

    @property
    def slopes(self) -> list[int]:
        return [j for j in self.coefficients.estimable if 0 < j <= self.size]

    @property
    def is_of_hazard(self) -> bool:
        """Whether it is a model of proportional hazards, and not of accelerated times."""
        return self.distribution in ("weibull hazard", "gompertz", "piecewise", "spline")

    @property
    def cuts(self) -> list[float]:
        return self.constants if self.distribution in ("piecewise", "spline") else []

    def predicted(
        self,
        columns: Sequence[Column],
        stratum: Codes | None,
        rows: int,
        start: float | Floats,
        is_centred: bool = False,
    ) -> Forecasts:
        model = self.distribution, self.constants, self.functions, self.size + 1
        fitted = Distributions(
            model, self.coefficients.values, self.coefficients.cov, self.by_stratum
        )
        centres = [0.0] * len(self.centres) if is_centred else self.centres
        return Forecasts(fitted, rows, np.atleast_1d(start), columns, centres, stratum)

    def is_sound(self) -> bool:
        count = len(self.constants)
        sizes = _SIZES | {"piecewise": (count + 1, count), "spline": (count - 1, max(count, 2))}
        return (
            (self.by_stratum.shape[1] - self.size - 1, count) == sizes[self.distribution]
            and len(self.by_stratum) == len(self.coder.strata_keys)
            and np.array_equal(np.unique(self.by_stratum), np.arange(len(self.coefficients)))
            and self.by_stratum[0].tolist() == sorted(set(self.by_stratum[0]))
            and len(self.functions) == self.size * bool(self.coder.design.time_functions)
            and all(0 <= own < count for own in self.functions)
            and len(self.centres) == self.size + bool(self.coder.design.offsets)
            and is_increasing(self.times)
            and is_increasing(np.array([0, *self.constants]))
        )


@dataclass(frozen=True, eq=False)
class FittedParametric(Refitted):
    estimates: ParametricEstimates
    likelihood: ParametricLikelihood | None = None

    def rows(self, what: str) -> ParametricLikelihood:
        return cast(ParametricLikelihood, super().rows(what))

    def influence(self, what: str) -> tuple[Sample, Floats]:
        """Each cluster's on the parameters."""
        sample, fitted = self.cohort.sample(what), self.coefficients
        scores = self.rows(what).held.scores(fitted.values)
        return sample, sample.clusters.totals(sample.rows, scores) @ fitted.model_cov

    def has_intercept(self) -> bool:
        return 0 in self.coefficients.estimable or self.estimates.distribution == "piecewise"

    def check_nested_in(self, larger: Any) -> None:
        ours = self.model.dist
        if not isinstance(larger, FittedParametric) or larger.model.dist not in (
            ours,
            *_SPECIAL_CASES.get(ours, ()),
        ):
            raise ValueError(
                "The first distribution is not a special case of the second. Compare them by `aic`."
            )
        cuts = [set(getattr(fit.model, "cuts", None) or ()) for fit in (self, larger)]
        if ours == "spline" and len(self.estimates.constants) > 2:
            # One's knots must be among the other's. The outer ones count, as the spline bends there.
            inner, outer = (np.array(fit.estimates.constants) for fit in (self, larger))
            if not np.isclose(inner[:, None], outer, rtol=1e-9, atol=0).any(axis=1).all():
                raise ValueError(NOT_NESTED)
        if not (cuts[0] <= cuts[1] and self._has_strata_within(larger) and self._is_within(larger)):
            raise ValueError(NOT_NESTED)

    def covariates(self, what: str) -> Held:
        return super().covariates(what)._replace(stratum=self.cohort.sample(what).rows.stratum)

    def _has_strata_within(self, larger: "FittedParametric") -> bool:
        """The larger model may divide these strata further."""
        if len(self.cohort.strata) == 1:
            return True
        if type(self.model) is not type(larger.model):
            return False
        ours, theirs = (
            fit.cohort.risk_sets().rows.stratum if fit.likelihood else None
            for fit in (self, larger)
        )
        if ours is None or theirs is None or len(ours) != len(theirs):
            return self.cohort.strata.columns.keys() <= larger.cohort.strata.columns.keys()
        return len(np.unique(theirs.astype(np.int64) * len(ours) + ours)) == len(
            larger.cohort.strata
        )

    def _is_within(self, larger: "FittedParametric") -> bool:
        # An offset works on the log time in one kind of model, and on the log hazard in the other.
        sign = -1.0 if type(self.model) is type(larger.model) else 1.0
        designs = [fit.estimates.coder.design for fit in (self, larger)]
        intercepts = [self.has_intercept(), larger.has_intercept()]
        has_tt = any(own.time_functions for own in designs)
        if self.likelihood is None or larger.likelihood is None or has_tt:
            has_like_offsets = sign < 0 or not designs[0].offsets
            return has_terms_of(*designs) and has_like_offsets and intercepts[0] <= intercepts[1]
        own = self.likelihood.held.centred_columns()
        other = larger.likelihood.held.centred_columns()
        own_offset, other_offset = own[self.estimates.size :], other[larger.estimates.size :]
        signs = [1.0] * len(own_offset) + [sign] * len(other_offset)
        inputs = larger.likelihood.held.inputs
        difference = _core.combine([*own_offset, *other_offset], signs, len(inputs.rows.exit))
        columns = [
            *other[: larger.estimates.size],
            *own[: self.estimates.size],
            [(difference, None)],
        ]
        if larger.estimates.places and larger.estimates.is_of_hazard:
            return len(independent_in_strata(columns, (), inputs.rows)) <= len(
                larger.estimates.slopes
            )
        both = inputs._replace(columns=columns, centres=[0.0] * len(columns), size=len(columns))
        rank = len(_core.Parametric(both).independent_columns(any(intercepts)))
        return rank <= len(larger.estimates.slopes) + intercepts[1]
