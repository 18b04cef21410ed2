"""The covariates of the fitted rows, and what they become when some columns are set to other values."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _core
from .._errors import DataError, quoted, warn
from .._types import Array, Codes, Floats
from .columns import labels
from .design import Column
from .dummies import coded
from .factors import CategoricalFactor
from .follow_up import are_continued
from .grouping import Keys
from .newdata import Coder
from .read import Covariates
from .sample import Sample

MAX_VALUES = 100


def subject_rows(sample: Sample) -> Array:
    """The first row of each subject, for a mean over them."""
    if sample.subjects is None and are_continued(sample.rows):
        warn(
            "Many rows begin just when another ends, as the rows of one subject do, but each counts "
            "as a subject in this mean. Give the model `id`."
        )
    return sample.first_rows()


def rounded(values: Floats) -> Floats:
    """Centring and uncentring can leave the last digits changed."""
    digits = 12 - int(np.ceil(np.log10(np.abs(values).max() or 1)))
    return values.round(digits) + 0.0


class Block(NamedTuple):
    """One column of the design, or several of which a row has a `value` only in that of its `level`."""

    places: list[int]
    level: Codes | None
    value: Floats


def blocks_of(columns: Mapping[int, Column], size: int) -> Iterator[Block]:
    """Columns of `size` rows by their places, written out one at a time."""
    places, factors = list(columns), coded(list(columns.values()))[1]
    for own in factors:
        level, value = (_core.combine([part], [1.0], size) for part in (own.level, own.value))
        yield Block([places[k] for k in own.places], level.astype(np.uint32), value)
    for k in sorted(set(range(len(places))).difference(*(own.places for own in factors))):
        yield Block([places[k]], None, _core.combine([columns[places[k]]], [1.0], size))


class Held(NamedTuple):
    coder: Coder
    # A column of the design, or after the last any offset, up to rounding. There are `width`.
    covariate: Callable[[int], Floats]
    width: int
    retained: Mapping[Hashable, pd.Series]
    stratum: Codes | None
    # Those of the columns that are kept as codes.
    factors: Callable[[], Sequence[Block]] = tuple

    @staticmethod
    def of(covariates: Covariates, size: int, stratum: Codes | None) -> "Held":
        """A copy of `size` rows."""
        columns = [*covariates.columns, *([covariates.offset] if covariates.offset else [])]
        values = [_core.combine([own], [1.0], size) for own in columns]
        return Held(covariates.coder, values.__getitem__, len(values), covariates.retained, stratum)

    def names(self) -> list[Hashable]:
        """The columns of the table that its design and strata use."""
        strata = (name for own in self.coder.strata for name in own.columns)
        return [*self.coder.design.columns_used(offsets=False), *strata]

    def given(self, keys: Keys) -> dict[Hashable, pd.Index]:
        """The columns of `keys` that it uses."""
        names = self.names()
        return {name: values for name, values in keys.columns.items() if name in names}

    def sets_alike(self, keys: Keys) -> bool:
        """Whether `keys` leave the strata alone, and set each column that they change to one value."""
        design, given = self.coder.design, set(self.given(keys))
        sources = map(design.sources, range(len(design.names)))
        moves = any(given.intersection(own.columns) for own in self.coder.strata)
        return not moves and all(own <= given or given.isdisjoint(own) for own in sources)

    def changes(self, rows: Array, keys: Keys) -> Iterator[tuple[dict[int, Column], Codes | None]]:
        """For each of `keys` in turn, the columns of some `rows` that its values change, and their strata."""
        stratum, given = None if self.stratum is None else self.stratum[rows], self.given(keys)
        # The columns that those are mixed with keep each row's own values.
        data = {name: column.array.take(rows) for name, column in self.retained.items()}
        if stratum is not None:
            levels = self.coder.strata_keys.columns
            data = {name: values.array.take(stratum) for name, values in levels.items()} | data
        for curve in range(len(keys)):
            if not given:
                yield {}, stratum
                continue
            same = {
                name: values.array.take(np.full(len(rows), curve)) for name, values in given.items()
            }
            changed, moved = self.coder.recode(data | same, set(given))
            yield changed, stratum if moved is None else moved

    def recoded(self, rows: Array, keys: Keys) -> Iterator[tuple[list[Column], Codes | None]]:
        """As `changes`, with all the columns."""
        own: list[Column] = [[(self.covariate(j)[rows], None)] for j in range(self.width)]
        for changed, stratum in self.changes(rows, keys):
            yield [changed.get(j, kept) for j, kept in enumerate(own)], stratum

    def factor_of(self, name: Hashable) -> CategoricalFactor | None:
        """The factor whose levels are the values of one column."""
        factors = (
            own for own in self.coder.design.factors.values() if isinstance(own, CategoricalFactor)
        )
        return next(
            (f for f in factors if [own.labelled_column for own in f.expressions] == [name]), None
        )

    def reference(self, name: Hashable) -> Any:
        factor = self.factor_of(name)
        chosen = None if factor is None else factor.reference
        return self.coder.strata_keys.references.get(name) if chosen is None else chosen

    def values(self, name: Hashable) -> pd.Index | None:
        """Those that a column has in the data, if they can be told."""
        design, factor = self.coder.design, self.factor_of(name)
        if name in self.retained:
            return labels(self.retained[name].dropna(), str(name)).levels
        if name in self.coder.strata_keys.columns:
            return self.coder.strata_keys.columns[name].unique().sort_values()
        if factor is not None or (str(name),) not in design.terms:
            return None if factor is None else factor.levels
        distinct = np.sort(pd.unique(self.covariate(design.terms[str(name),][0])))[
            : 10 * MAX_VALUES
        ]
        # Centring and uncentring can leave the last digits changed.
        distinct[np.abs(distinct) < 1e-12 * np.abs(distinct).max(initial=0)] = 0
        tidy = np.unique([float(f"{value:.12g}") for value in distinct])
        return pd.Index(tidy.astype(np.int64) if (tidy % 1 == 0).all() else tidy)


def _observed_values(parts: Sequence[Held], name: Hashable) -> pd.Index:
    found = [
        own for part in parts if name in part.names() and (own := part.values(name)) is not None
    ]
    levels = found[0].append(found[1:]).unique() if found else None
    if levels is None or len(levels) > MAX_VALUES:
        raise DataError(
            f"The fit holds no short list of the values of `{name}`. Say which are wanted, as in "
            f"by={{{name!r}: [first, second]}}."
        )
    return (
        found[0] if len(levels) == len(found[0]) else labels(levels.to_series(), str(name)).levels
    )


def _listed(given: Any) -> pd.Index:
    values = np.ravel(given)
    return pd.Index(values if values.dtype.kind in "mM" else values.tolist())


def settings(parts: Sequence[Held], by: Any) -> Keys:
    """Every combination of the values of `by`: a column, a list of them, or a dict of the values wanted."""
    if not isinstance(by, Mapping):
        by = dict.fromkeys([] if by is None else by if isinstance(by, list | tuple) else [by])
    offsets = (offset for part in parts for offset in part.coder.design.offsets)
    in_offsets = [name for offset in offsets for name in offset.expression.columns]
    known = list(
        dict.fromkeys(name for part in parts for name in part.names() if name not in in_offsets)
    )
    values, references = {}, {}
    expressions = [e for own in parts for e in (*own.coder.design.expressions(), *own.coder.strata)]
    for name, given in by.items():
        if unkept := [own.text for own in expressions if name in own.unkept_columns]:
            raise DataError(
                f"`{unkept[0]}` depends on other rows, so it cannot be worked out for another value "
                f"of `{name}`. Write it with center(), scale() or fixed numbers."
            )
        if name not in known:
            raise ValueError(
                f"by must be a covariate or stratum outside offset(): {quoted(known)}. Not `{name}`."
            )
        values[name] = _observed_values(parts, name) if given is None else _listed(given)
        if not len(values[name]):
            raise ValueError(f"by has no values for `{name}`. Give one or more.")
        for chosen in (part.reference(name) for part in parts):
            if chosen is not None and chosen in values[name]:
                references[name] = chosen
    grid = np.indices([len(levels) for levels in values.values()])
    columns = zip(values.items(), grid, strict=True)
    return Keys({name: levels.take(codes.ravel()) for (name, levels), codes in columns}, references)
