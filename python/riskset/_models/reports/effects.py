"""The effect of one covariate at each of its values, through every term that holds it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ... import _core
from ..._data.columns import holds_numbers, labels, numbers
from ..._data.design import Design
from ..._data.factors import CategoricalFactor
from ..._data.grouping import Keys
from ..._data.held import rounded
from ..._data.limits import check_memory
from ..._errors import DataError, listing, quoted, warn
from ..._inference.wald import Coefficients
from ..._report.labels import Labels, Name, group_labels
from ..._types import Floats
from .lines import Equation, Scale, identified

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 100


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _holding(design: Design, x: Hashable) -> Design:
    terms = [term for term, own in design.terms.items() if any(x in design.sources(j) for j in own)]
    offsets = tuple(own for own in design.offsets if x in own.sources)
    return replace(design.with_terms(terms), offsets=offsets)


def _levels(design: Design, name: Hashable) -> list[Any] | None:
    for factor in design.factors.values():
        if isinstance(factor, CategoricalFactor):
            for place, own in enumerate(factor.expressions):
                if own.labelled_column == name:
                    return list(factor.levels.get_level_values(place).unique())
    return None


class Effect(NamedTuple):
    equations: Sequence[Equation]
    fitted: Coefficients
    scale: Scale
    x: Hashable

    @staticmethod
    def of(
        equations: Sequence[Equation], fitted: Coefficients, scale: Scale, x: Hashable
    ) -> "Effect":
        designs = [own.coder.design for own in equations]
        for used in (own for design in designs for own in design.expressions()):
            if x in used.unkept_columns:
                raise DataError(
                    f"`{used.text}` depends on other rows, so it has no value at another `{x}`. Write it "
                    "with center(), scale() or fixed numbers."
                )
        known = list(dict.fromkeys(name for own in designs for name in own.columns_used()))
        if not isinstance(x, Hashable) or x not in known:
            choices = f"one of {quoted(known)}" if known else "a covariate, and the model has none"
            raise ValueError(f"x must be {choices}. It is {x!r}.")
        holding = [own for own in equations if x in own.coder.design.columns_used()]
        for own in holding:
            design = own.coder.design
            if not design.time_functions.keys().isdisjoint(_holding(design, x).factors):
                raise ValueError(
                    f"With tt(), the effect of `{x}` changes with time. Read summary(), "
                    "or use contrast() for one time."
                )
            if any(x in stratum.columns for stratum in own.coder.strata):
                raise ValueError(
                    f"`{x}` is in strata(), so its values have baselines of their own and no ratio. Compare "
                    "their curves with standardize()."
                )
        return Effect(holding, identified(equations, fitted), scale, x)

    def observed(self, what: str) -> pd.Series:
        """The values of x in the fitted rows."""
        parts = []
        for own in self.equations:
            held, names = own.held(what), own.coder.design.names
            if self.x in held.retained:
                values = held.retained[self.x].dropna()
                is_duration = values.dtype.kind == "m"
                parts.append(pd.Series(numbers(values, str(self.x))) if is_duration else values)
            elif str(self.x) in names:
                parts.append(pd.Series(rounded(held.covariate(names.index(str(self.x))))))
        if not parts:
            raise ValueError(f"The fit holds no values of `{self.x}`. Give `at`.")
        return pd.concat(parts, ignore_index=True)

    def default_values(self) -> list[Any]:
        if (levels := _levels(self.equations[0].coder.design, self.x)) is not None:
            return levels
        values = self.observed("An effect without `at`")
        if values.nunique() <= _POINTS or not holds_numbers(values):
            return list(labels(values, str(self.x)).levels)
        return list(np.linspace(float(values.min()), float(values.max()), _POINTS))

    def _partners(self, given: Mapping[Hashable, Any]) -> dict[Hashable, list[Any]]:
        """The columns that the effect depends on, with the values wanted of each."""
        found: dict[Hashable, list[Any]] = {}
        for design in (_holding(own.coder.design, self.x) for own in self.equations):
            for name in (name for name in design.columns_used() if name != self.x):
                values = _listed(given[name]) if name in given else _levels(design, name)
                if not values:
                    raise ValueError(
                        f"The effect of `{self.x}` depends on `{name}`. Say at which of its values, as in "
                        f"given={{{name!r}: [0, 1]}}."
                    )
                found.setdefault(name, values)
        if idle := [name for name in given if name not in found]:
            raise ValueError(
                f"The effect of `{self.x}` does not depend on {quoted(idle)}. Take it out of `given`."
            )
        return found

    def curves(
        self, reference: Any, at: Any, given: Mapping[Hashable, Any] | None
    ) -> tuple[Keys, dict[str, Any]]:
        """A key for each curve, and the columns of them all with the values of x first."""
        if not isinstance(given, Mapping | None):
            raise TypeError(
                "given must be a dict of the values of other columns, such as {'treated': [0, 1]}."
            )
        values = self.default_values() if at is None else _listed(at)
        partners = self._partners(given or {})
        if (
            not values
            or pd.api.types.is_list_like(reference)
            or pd.isna([reference, *values]).any()
        ):
            raise ValueError("reference must be one value and `at` one or more, with none missing.")
        sizes = [*map(len, partners.values()), len(values) + 1]
        check_memory(
            24.0 * np.prod(sizes, dtype=float) * len(self.fitted),
            "That many effects",
            "Ask for fewer.",
        )
        grid = np.indices(sizes).reshape(len(sizes), -1)
        columns = partners | {self.x: [reference, *values]}
        rows = {
            name: pd.Index(own).take(codes)
            for (name, own), codes in zip(columns.items(), grid, strict=True)
        }
        parts = [self._of_equation(own, rows, sizes[-1]) for own in self.equations]
        found = {name: np.concatenate([own[name] for own in parts]) for name in parts[0]}
        count = grid.shape[1] // sizes[-1]
        if (absent := np.isnan(found["estimate"])).any():
            where = pd.Index(values)[absent.reshape(-1, len(values)).any(axis=0)]
            warn(
                f"The effect is NaN where `{self.x}` is {listing(where)}: a term has no value there or at "
                "the reference, or rests on a coefficient that is redundant or infinite."
            )
        keys: dict[Hashable, pd.Index] = {
            name: pd.Index([dict(own.section)[name] for own in self.equations]).repeat(count)
            for name, _ in self.equations[0].section
        }
        each = np.tile(np.arange(count) * sizes[-1], len(parts))
        keys |= {name: rows[name].take(each) for name in partners}
        return Keys(keys), {
            "x": pd.Index(values).take(np.tile(np.arange(len(values)), len(each))),
            **found,
        }

    def _of_equation(
        self, equation: Equation, rows: Mapping[Hashable, Any], size: int
    ) -> dict[str, Floats]:
        """`rows` are runs of `size`, each with the reference first."""
        whole, design = equation.coder.design, _holding(equation.coder.design, self.x)
        new = replace(equation.coder, design=design, strata=()).read(rows, needs_strata=False)
        values = np.column_stack([_core.combine([own], [1.0], new.size) for own in new.columns])
        runs = new.placement.filled(values).reshape(-1, size, len(new.columns))
        changes = (runs[:, 1:] - runs[:, :1]).reshape(-1, len(new.columns))
        is_missing, width = np.isnan(changes).any(axis=1), len(design.names)
        changes[is_missing] = 0
        weights = np.zeros((len(changes), len(self.fitted)))
        weights[:, [equation.parameters[j] for term in design.terms for j in whole.terms[term]]] = (
            changes[:, :width]
        )
        offset = np.where(is_missing, np.nan, changes[:, width:].sum(axis=1))
        return self.scale.of(self.fitted, weights, offset)

    def table(self, reference: Any, at: Any, given: Mapping[Hashable, Any] | None) -> pd.DataFrame:
        keys, columns = self.curves(reference, at, given)
        values = columns.pop("x")
        repeated = keys.take(np.arange(len(keys)).repeat(len(values) // len(keys)))
        return Keys({**repeated.columns, self.x: values}).beside(columns)

    def plot(
        self, reference: Any, at: Any, given: Mapping[Hashable, Any] | None, names: Labels, ax: Any
    ) -> "Axes":
        from ..._plots import regression

        keys, columns = self.curves(reference, at, given)
        if not holds_numbers(pd.Series(columns["x"])):
            raise ValueError(f"`{self.x}` is not a number. For its levels, use report().plot().")
        try:
            rug = self.observed("A rug").to_numpy(dtype=float)
        except ValueError:
            rug = np.empty(0)
        parts = (
            np.asarray(columns[name], float).reshape(len(keys), -1)
            for name in ("x", "estimate", "lower", "upper")
        )
        titles = Name.of_column(self.x).under(names), self.scale.heading()
        curves = zip(group_labels(keys, names), zip(*parts, strict=True), strict=True)
        return regression.plot_effect(
            list(curves), float(reference), rug, titles, self.scale.is_ratio, ax
        )
