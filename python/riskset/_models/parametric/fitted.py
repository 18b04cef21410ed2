"""What stands behind a parametric fit. Its intercept is that of the centred covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from ... import _core
from ..._backends.memory.parametric import ParametricLikelihood
from ..._data.design import Column
from ..._data.newdata import Coder
from ..._data.risk_table import is_increasing
from ..._data.sample import Sample
from ..._inference.likelihood import NullModel
from ..._inference.wald import Coefficients
from ..._types import Array, Floats
from ..regression.fit import NOT_NESTED, has_terms_of
from ..regression.refitted import Refitted
from ..regression.wald import Wording
from .curves import Forecasts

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

    @property
    def size(self) -> int:
        return len(self.coder.design.names)

    @property
    def own(self) -> Array:
        return np.arange(self.size + 1, len(self.coefficients))

    @property
    def slopes(self) -> list[int]:
        return [j for j in self.coefficients.estimable if 0 < j <= self.size]

    @property
    def cuts(self) -> list[float]:
        return self.constants if self.distribution in ("piecewise", "spline") else []

    def predicted(
        self, columns: Sequence[Column], rows: int, start: float | Floats, is_centred: bool = False
    ) -> Forecasts:
        model, fitted = (
            (self.distribution, self.constants, self.functions, self.size + 1),
            self.coefficients,
        )
        centres = [0.0] * len(self.centres) if is_centred else self.centres
        return Forecasts(
            model, (fitted.values, fitted.cov), rows, np.atleast_1d(start), columns, centres
        )

    def is_sound(self) -> bool:
        count = len(self.constants)
        sizes = _SIZES | {"piecewise": (count + 1, count), "spline": (count - 1, max(count, 2))}
        return (
            (len(self.coefficients) - self.size - 1, count) == sizes[self.distribution]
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
        scores = self.rows(what).scores(fitted.values)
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
        if not (cuts[0] <= cuts[1] and self._is_within(larger)):
            raise ValueError(NOT_NESTED)

    def _is_within(self, larger: "FittedParametric") -> bool:
        # An offset works on the log time in one kind of model, and on the log hazard in the other.
        sign = -1.0 if type(self.model) is type(larger.model) else 1.0
        designs, intercepts = (
            [fit.estimates.coder.design for fit in (self, larger)],
            [self.has_intercept(), larger.has_intercept()],
        )
        has_tt = any(own.time_functions for own in designs)
        if self.likelihood is None or larger.likelihood is None or has_tt:
            has_like_offsets = sign < 0 or not designs[0].offsets
            return has_terms_of(*designs) and has_like_offsets and intercepts[0] <= intercepts[1]
        own, other = (
            self.likelihood.held.centred_columns(),
            larger.likelihood.held.centred_columns(),
        )
        own_offset, other_offset = own[self.estimates.size :], other[larger.estimates.size :]
        signs, inputs = (
            [1.0] * len(own_offset) + [sign] * len(other_offset),
            larger.likelihood.held.inputs,
        )
        difference = _core.combine([*own_offset, *other_offset], signs, len(inputs.rows.exit))
        columns = [
            *other[: larger.estimates.size],
            *own[: self.estimates.size],
            [(difference, None)],
        ]
        both = inputs._replace(columns=columns, centres=[0.0] * len(columns), size=len(columns))
        rank = len(_core.Parametric(both).independent_columns(any(intercepts)))
        return rank <= len(larger.estimates.slopes) + intercepts[1]
