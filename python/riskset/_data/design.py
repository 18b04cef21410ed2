"""Terms become named columns. A design holds no rows, so a fit keeps it to code new ones.

formulaic decides which factors of an interaction lose a level. The columns themselves are only
described here, as products of parts, and Rust reads them straight into its one copy.
"""

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .. import _core
from .._errors import DataError
from .._types import Array
from .evaluation import learnt
from .expression import Bound
from .factors import (
    CategoricalFactor,
    Factor,
    NumericFactor,
    Part,
    Values,
    column_part,
    learn_argument,
    learn_factor,
    learn_strata,
)
from .frame import Frame
from .limits import FEW_COLUMNS, MOST_CACHED, check_design_size, check_penalised_size
from .steps import Constant, columns_in

# A column of the design is the product of its parts.
Column: TypeAlias = Sequence[Part]
# A term's factors, each with whether it loses a level.
Coded: TypeAlias = tuple[tuple[str, bool], ...]


@dataclass(frozen=True)
class Design:
    factors: Mapping[str, Factor]
    names: tuple[str, ...]
    # For each column, its factors and the choice that each makes among its own columns.
    recipes: tuple[tuple[tuple[str, Any], ...], ...]
    # The columns of each term, which is known by its factors.
    terms: Mapping[tuple[str, ...], range]
    offsets: tuple[NumericFactor, ...]
    # For each `tt()` factor, its function of time.
    time_functions: Mapping[str, Constant] = field(default_factory=dict)
    # Those of them that take the covariate too. Their factors hold that, until the rows are cut.
    joint_functions: Mapping[str, Bound] = field(default_factory=dict)
    # Within which those take a covariate for an event time.
    time_tolerance: float = 0.0

    @cached_property
    def is_plain(self) -> bool:
        """Whether each of its columns is one of the table's, as it stands."""
        return len(self.factors) == len(self.names) == sum(map(len, self.recipes)) and all(
            type(own) is NumericFactor and own.expression.root is None
            for own in self.factors.values()
        )

    def is_sound(self) -> bool:
        columns = [j for own in self.terms.values() for j in own]
        return (
            len(self.names) == len(self.recipes)
            and columns == list(range(len(self.names)))
            and self.joint_functions.keys() <= self.factors.keys() & self.time_functions.keys()
            and all(own.root and not columns_in(own.root) for own in self.joint_functions.values())
            and all(
                len(recipe) > 0
                and all(self.factors[text].offers(choice) for text, choice in recipe)
                for recipe in self.recipes
            )
        )

    def expressions(self, columns: Iterable[int] | None = None) -> list[Bound]:
        """Those behind some columns, or behind all of them and the offsets."""
        factors: Iterable[Factor] = (*self.factors.values(), *self.offsets)
        if columns is not None:
            factors = [self.factors[text] for j in columns for text, _ in self.recipes[j]]
        return [expression for factor in factors for expression in factor.expressions]

    def columns_by_term(self, first: int = 0) -> dict[str, tuple[int, ...]]:
        """By each term's name, with the design's columns counted from `first`."""
        return {":".join(term): tuple(first + j for j in own) for term, own in self.terms.items()}

    def columns_used(self, offsets: bool = True) -> list[Hashable]:
        factors = (*self.factors.values(), *(self.offsets if offsets else ()))
        return [column for factor in factors for column in factor.sources]

    @cached_property
    def hidden_columns(self) -> set[Hashable]:
        """The table's columns that are transformed, or share a column of the design with another."""
        if self.is_plain:
            return set()
        sources = map(self.sources, range(len(self.names)))
        used = (own for factor in self.factors.values() for own in factor.expressions)
        changed = (own.columns for own in used if own.labelled_column is None)
        return set().union(*(names for names in sources if len(names) > 1), *changed)

    def sources(self, column: int) -> set[Hashable]:
        """The columns of the table that one column of the design is made from."""
        return {name for text, _ in self.recipes[column] for name in self.factors[text].sources}

    def _keeping(self, columns: Sequence[int], terms: Mapping[tuple[str, ...], range]) -> "Design":
        factors = {text: self.factors[text] for j in columns for text, _ in self.recipes[j]}
        return replace(
            self,
            factors=factors,
            names=tuple(self.names[j] for j in columns),
            recipes=tuple(self.recipes[j] for j in columns),
            terms=terms,
            time_functions={k: own for k, own in self.time_functions.items() if k in factors},
            joint_functions={k: own for k, own in self.joint_functions.items() if k in factors},
        )

    def with_terms(self, terms: Sequence[tuple[str, ...]]) -> "Design":
        ends = [0, *itertools.accumulate(len(self.terms[term]) for term in terms)]
        ranges = {term: range(ends[k], ends[k + 1]) for k, term in enumerate(terms)}
        return self._keeping([j for term in terms for j in self.terms[term]], ranges)

    def with_columns(self, columns: Sequence[int]) -> "Design":
        """They must increase. A term that is left with none goes."""
        ends = np.searchsorted(columns, [own.stop for own in self.terms.values()]).tolist()
        ranges = zip(self.terms, [0, *ends], ends, strict=False)
        return self._keeping(columns, {term: range(a, b) for term, a, b in ranges if a < b})

    def within_levels(self, factor: CategoricalFactor) -> "Design":
        """Each column once for each level of `factor`."""
        coding, size = factor.coding(reduced=False), len(factor.levels)
        key = f"within {factor.text}"
        return replace(
            self,
            factors={**self.factors, key: factor},
            names=tuple(f"{name}:{level}" for name in self.names for level in coding),
            recipes=tuple(
                (*recipe, (key, row)) for recipe in self.recipes for row in coding.values()
            ),
            terms={term: range(size * j.start, size * j.stop) for term, j in self.terms.items()},
        )

    def assemble(self, values: Mapping[str, Values], columns: Iterable[int]) -> list[Column]:
        return [
            [self.factors[text].part(values[text], choice) for text, choice in self.recipes[j]]
            for j in columns
        ]

    def evaluate(self, frame: Frame, columns: Sequence[int]) -> list[Column]:
        needed = dict.fromkeys(text for j in columns for text, _ in self.recipes[j])
        return self.assemble({text: self.factors[text].evaluate(frame) for text in needed}, columns)

    def evaluate_offset(self, frame: Frame) -> Column | None:
        """The sum of the offsets."""
        columns: list[Column] = []
        for offset in self.offsets:
            values = offset.evaluate(frame)
            if list(values) != [None]:
                raise DataError(f"offset({offset.expression.text}) must be a single column.")
            columns.append([offset.part(values, None)])
        if len(columns) > 1:
            return [(_core.combine(columns, [1.0] * len(columns), len(frame)), None)]
        return columns[0] if columns else None


def columns_on_rows(columns: Sequence[Column], rows: Array) -> list[Column]:
    chosen = rows.astype(np.uint32)
    # Parts share their lookups, and so can the copies.
    lookups = {id(None): chosen}
    for column in columns:
        lookups |= {
            id(at): at[chosen] for _, at in column if at is not None and id(at) not in lookups
        }
    return [[(values, lookups[id(lookup)]) for values, lookup in column] for column in columns]


def learn_design(
    terms: Sequence[tuple[str, ...]],
    expressions: Mapping[str, Bound],
    strata: Mapping[str, tuple[Bound, ...]],
    offsets: Sequence[Bound],
    frame: Frame,
    has_intercept: bool = True,
    is_penalised: bool = False,
    arguments: Collection[str] = (),
) -> tuple[Design, list[Column]]:
    """`arguments` are the factors that go to a function of the covariate and time."""
    check_size = check_penalised_size if is_penalised else check_design_size
    plain = tuple(expressions.values())
    if (
        not (offsets or arguments)
        and all(len(term) == 1 for term in terms)
        and all(frame.holds_array(e) for e in plain)
    ):
        check_size(len(frame), dict.fromkeys(expressions, 1))
        design = (_plain_design if len(plain) > MOST_CACHED else _cached_plain_design)(plain)
        return design, [[column_part(e.columns[0], frame)] for e in plain]
    factors: dict[str, Factor] = {}
    values: dict[str, Values] = {}
    for text in dict.fromkeys(itertools.chain(*terms)):
        if text in strata:
            factors[text], values[text] = learn_strata(text, strata[text], frame)
        elif text in arguments:
            factors[text], values[text] = learn_argument(expressions[text], frame)
        else:
            factors[text], values[text] = learn_factor(expressions[text], frame)
    spanning = frozenset(text for text, factor in factors.items() if factor.spans_constant)
    _check_least_size(terms, factors, len(frame))
    absorbed = tuple(text for text in factors if text in strata)
    structure = _structure(tuple(terms), spanning, absorbed, has_intercept)
    widths = {
        ":".join(term): sum(
            math.prod(factors[text].width(reduced) for text, reduced in block) for block in blocks
        )
        for term, blocks in zip(terms, structure, strict=True)
    }
    check_size(len(frame), widths)

    recipes: dict[str, tuple[tuple[str, Any], ...]] = {}
    ranges = {}
    for term, blocks in zip(terms, structure, strict=True):
        first = len(recipes)
        for block in blocks:
            codings = [factors[text].coding(reduced).items() for text, reduced in block]
            # The first factor varies fastest.
            for choices in itertools.product(*reversed(codings)):
                names, chosen = zip(*reversed(choices), strict=True)
                name = ":".join(names)
                if name in recipes:
                    raise DataError(
                        f"Two coefficients would be named `{name}`. Rename a column or level."
                    )
                recipes[name] = tuple(zip((text for text, _ in block), chosen, strict=True))
        ranges[term] = range(first, len(recipes))
        if not ranges[term]:
            frame.doubts.append(
                f"`{':'.join(term)}` does not vary in the rows used, so it has no coefficient. "
                "Take it out of the formula."
            )
    kept = tuple(NumericFactor(learnt(offset, frame)) for offset in offsets)
    design = Design(factors, tuple(recipes), tuple(recipes.values()), ranges, kept)
    return design, design.assemble(values, range(len(recipes)))


def _check_least_size(
    terms: Sequence[tuple[str, ...]], factors: Mapping[str, Factor], rows: int
) -> None:
    """Working out which factors lose a level takes time in proportion to the columns."""

    def width(term: tuple[str, ...], reduced: bool) -> int:
        return math.prod(factors[t].width(reduced and factors[t].spans_constant) for t in term)

    least = {":".join(term): width(term, reduced=True) for term in terms}
    # One interaction, with the terms that it contains, spans every combination of its levels.
    longest = max(terms, key=len, default=())
    if len(longest) > 2 and (combinations := width(longest, reduced=False)) > 2 * FEW_COLUMNS:
        least = {":".join(longest): combinations - 1}
    if max(map(len, terms), default=0) > 2 and sum(least.values()) > FEW_COLUMNS:
        check_design_size(rows, least, "at least ")


def _plain_design(columns: tuple[Bound, ...]) -> Design:
    """Where each term is a column of numbers, the design depends on the formula alone."""
    names = tuple(column.text for column in columns)
    return Design(
        {column.text: NumericFactor(column) for column in columns},
        names,
        tuple(((name, None),) for name in names),
        {(name,): range(j, j + 1) for j, name in enumerate(names)},
        (),
    )


_cached_plain_design = lru_cache(maxsize=256)(_plain_design)


@lru_cache(maxsize=256)
def _structure(
    terms: tuple[tuple[str, ...], ...],
    spanning: frozenset[str],
    strata: tuple[str, ...],
    has_intercept: bool,
) -> list[list[Coded]]:
    """For each term, the products of factors that keep the design of full rank.

    The baseline hazard stands in for the constant, and for the main effect of each stratum.
    """
    if has_intercept and all(len(term) == 1 or spanning.isdisjoint(term) for term in terms):
        return [[tuple((text, text in spanning) for text in term)] for term in terms]
    import formulaic

    alias = {text: f"f{k}" for k, text in enumerate(dict.fromkeys(itertools.chain(*terms)))}
    original = {name: text for text, name in alias.items()}
    absorbed = [(text,) for text in strata]
    right = " + ".join(":".join(map(alias.__getitem__, term)) for term in [*absorbed, *terms])
    toy = {
        name: pd.Categorical([0, 1]) if text in spanning else [0.0, 1.0]
        for text, name in alias.items()
    }
    formula = formulaic.Formula(f"{int(has_intercept)} + {right}", _ordering="none")
    spec = formula.get_model_matrix(pd.DataFrame(toy)).model_spec
    return [
        [
            tuple((original[part.factor.expr], part.reduced) for part in block.factors)
            for block in term.scoped_terms
        ]
        for term in spec.structure[has_intercept + len(absorbed) :]
    ]
