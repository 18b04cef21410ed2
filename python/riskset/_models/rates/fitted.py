"""What stands behind a negative binomial or joint frailty fit."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..._data.held import Held
from ..._data.newdata import Coder
from ..._data.risk_table import is_increasing
from ..._inference.likelihood import NullModel
from ..._inference.wald import Coefficients
from ..regression.fit import NOT_NESTED, has_terms_of
from ..regression.refitted import Refitted
from ..regression.wald import Wording
from .likelihood import NO_FRAILTY, RatesLikelihood


@dataclass(frozen=True)
class RatesEstimates:
    wording: Wording
    # For events and then any death, each band's log rate at the centres and the design's columns.
    # Then the log variance, and with death the association.
    coefficients: Coefficients
    coder: Coder
    cuts: list[float]
    # While a fit has its rows, this is worked out when it is asked for.
    null: NullModel | None = None

    @property
    def bands(self) -> int:
        return len(self.cuts) + 1

    @property
    def width(self) -> int:
        """The parameters of one process."""
        return self.bands + len(self.coder.design.names)

    @property
    def processes(self) -> int:
        return len(self.coefficients) // (self.width + 1)

    @property
    def variance_index(self) -> int:
        return self.processes * self.width

    @property
    def has_frailty(self) -> bool:
        return bool(self.coefficients.values[self.variance_index] != NO_FRAILTY)

    @property
    def slopes(self) -> list[int]:
        own = (j for j in self.coefficients.estimable if j < self.variance_index)
        return [j for j in own if j % self.width >= self.bands]

    def is_sound(self) -> bool:
        has_size = len(self.coefficients) in (self.width + 1, 2 * (self.width + 1))
        has_map = self.coefficients.uncentring is not None and self.coefficients.shift is not None
        return has_size and has_map and is_increasing(np.array(self.cuts))


@dataclass(frozen=True, eq=False)
class FittedRates(Refitted):
    estimates: RatesEstimates
    likelihood: RatesLikelihood | None = None

    def rows(self, what: str) -> RatesLikelihood:
        return cast(RatesLikelihood, super().rows(what))

    def covariates(self, what: str) -> Held:
        rows = self.rows(what).in_memory(what)
        return Held(rows.coder, rows.held.raw_column, len(rows.layout.centres), rows.retained, None)

    def check_nested_in(self, larger: Any) -> None:
        if not isinstance(larger, FittedRates) or type(larger.model) is not type(self.model):
            raise ValueError("The fits are of different kinds of model. Use one for both.")
        if self.model.id != larger.model.id:
            raise ValueError("The fits have frailties of different groupings. Give both one `id`.")
        own, other = self.estimates, larger.estimates
        if not (
            set(own.cuts) <= set(other.cuts) and has_terms_of(own.coder.design, other.coder.design)
        ):
            raise ValueError(NOT_NESTED)
