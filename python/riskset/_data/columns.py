"""Columns as people have them become numbers or labels."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .. import _core
from .._errors import DataError, listing, warn
from .._types import Array, Codes
from .text import text_error

# What Rust reads in place. Anything else is converted to float64 first.
NATIVE = frozenset(map(np.dtype, ["float64", "int64", "bool", "int32", "int8"]))

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
# What pandas reads for a zero in a SAS transport file.
_TRANSPORT_ZERO = 16.0**-65
_MANY_LEVELS = 100_000


def normalised(column: pd.Series, name: Any = None) -> pd.Series:
    """The column with numbers, dates and durations in NumPy's types, and text as text."""
    dtype, name = column.dtype, column.name if name is None else name
    if isinstance(dtype, pd.StringDtype):
        return column
    if isinstance(dtype, pd.CategoricalDtype):
        return _with_plain_categories(column, name)
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return _with_plain_categories(_from_dictionary(column), name)
    if dtype.kind == "f":
        return _as_floats(column)
    if isinstance(dtype, pd.DatetimeTZDtype) or (
        isinstance(dtype, np.dtype) and dtype.kind not in "OS"
    ):
        return column
    if dtype.kind in "iub" and not column.hasnans:
        return column.astype(getattr(dtype, "numpy_dtype", None) or np.asarray(column).dtype)
    if dtype.kind in "iu":
        return column  # Large ids would lose digits as floats.
    return _as_floats(column) if dtype.kind == "b" else _from_objects(column, name)


def _from_objects(column: pd.Series, name: Any) -> pd.Series:
    values = column.to_numpy(dtype=object)
    kind = types.infer_dtype(values, skipna=True)
    if kind.startswith("mixed") and column.hasnans:
        kind = types.infer_dtype(values[column.notna()])
    if kind in ("integer", "boolean") and not column.hasnans:
        return pd.Series(values, index=column.index).infer_objects()
    if kind in _NUMBER_KINDS - {"integer"}:
        return _as_floats(column)
    if kind in ("date", "datetime", "datetime64"):
        return pd.Series(_as_dates(values, name), index=column.index)
    if kind in ("timedelta", "timedelta64"):
        return pd.Series(pd.to_timedelta(values), index=column.index)
    if kind == "bytes" or kind.startswith("mixed"):
        held = set(map(type, values))
        if any(own.__name__ == "StataMissingValue" for own in held):
            raise DataError(
                f"`{name}` has Stata's objects for missing values. Read the file with "
                "convert_missing=False, which makes them NaN."
            )
        if any(issubclass(own, bytes) for own in held):
            return _decoded(values, name).set_axis(column.index)
    return column


def _as_dates(values: Array, name: Any) -> pd.DatetimeIndex:
    """They keep their time zone, if they have one in common."""
    zones = {getattr(value, "tzinfo", None) for value in values[pd.notna(values)]}
    if len(zones) > 1 and None in zones:
        raise DataError(f"`{name}` has dates with a time zone and without. Make them alike.")
    return pd.DatetimeIndex(pd.to_datetime(values, utc=len(set(map(str, zones))) > 1))


def as_text(value: Any) -> Any:
    """Bytes as UTF-8, or failing that as Latin-1. Anything else is left as it is."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _decoded(values: Array, name: Any) -> pd.Series:
    codes, distinct = pd.factorize(values)
    words = [as_text(value) for value in distinct]
    pairs = zip(words, distinct, strict=True)
    if guessed := [word for word, raw in pairs if isinstance(raw, bytes) and word.encode() != raw]:
        warn(
            f"`{name}` has bytes that are not UTF-8, which were read as Latin-1: {listing(guessed)}. "
            "If that is wrong, give `encoding` to pandas.read_sas."
        )
    return pd.Series(np.array([*words, None], dtype=object)[codes])


def _from_dictionary(column: pd.Series) -> pd.Series:
    """Only an ordered dictionary has an order that was meant."""
    values = column.array.__arrow_array__().to_pandas()
    values = values if values.cat.ordered else values.astype(object).astype("category")
    return pd.Series(values.array, index=column.index)


def _with_plain_categories(column: pd.Series, name: Any) -> pd.Series:
    levels = column.cat.categories
    if levels.dtype.kind != "f" and (levels.dtype != object or levels.inferred_type == "string"):
        return column
    plain = pd.Index(normalised(pd.Series(levels), name))
    if plain.is_unique:
        return column.cat.rename_categories(plain)
    return pd.Series(pd.Categorical(plain.array.take(column.cat.codes, allow_fill=True)))


def _as_floats(column: pd.Series) -> pd.Series:
    """Single precision means the decimals that were typed."""
    if column.dtype == np.float64:
        is_zero = column.to_numpy() == _TRANSPORT_ZERO
        return column.mask(is_zero, 0.0) if is_zero.any() else column
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
        is_single = set(map(type, column.dropna())) == {np.float32}
    else:
        is_single = getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32
    values = column.to_numpy(dtype=np.float32 if is_single else np.float64, na_value=np.nan)
    if is_single:
        return pd.Series(_core.typed_decimals(values), index=column.index, copy=False)
    return _as_floats(pd.Series(values, index=column.index, copy=False))


def holds_numbers(column: pd.Series) -> bool:
    """Whether the column is numbers, durations, or categories that are numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return holds_numbers(pd.Series(column.cat.remove_unused_categories().cat.categories))
    if column.dtype == object:
        kind = types.infer_dtype(column, skipna=True)
        if kind.startswith("mixed"):
            return all(map(types.is_number, column.dropna()))
        return kind in _NUMBER_KINDS
    return column.dtype.kind in "iufbm"


def numbers(column: pd.Series, name: str) -> Array:
    """The column as an array that Rust can read, without a copy where possible. Durations are days."""
    if column.dtype in NATIVE:
        values = column.to_numpy()
        return values if values.flags.aligned else values.copy()
    if column.dtype.kind == "m":
        days: Array = column.to_numpy() / np.timedelta64(1, "D")
        return days
    if column.dtype.kind == "M":
        dates = "date" if name.startswith(("tt(", "const(")) else name
        raise DataError(
            f"`{name}` holds dates, but a number is needed. Subtract an origin, such as the date "
            f"of entry: `{dates} - entry_date` is the time in days."
        )
    if not holds_numbers(column):
        raise text_error(column, name)
    return _as_floats(column).to_numpy()


@dataclass(frozen=True)
class Labels:
    """A column as codes into its distinct values."""

    codes: Codes
    levels: pd.Index
    # The level that `C(x, ref=...)` chose to compare the others with.
    reference: Any = None


def labels(column: pd.Series, name: str, ordered: bool = True) -> Labels:
    """Levels are those in use, in categorical order or else sorted. There are no missing values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, used = whole_number_codes(column.cat.codes.to_numpy())
        return Labels(
            codes, pd.CategoricalIndex(pd.Categorical.from_codes(used, dtype=column.dtype))
        )
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "ib":
        codes, used = whole_number_codes(column.to_numpy())
        return Labels(codes, pd.Index(used.astype(column.dtype)))
    try:
        found, levels = pd.factorize(column)
    except TypeError:
        raise DataError(
            f"`{name}` holds lists or other containers. Give each row one value."
        ) from None
    if len(levels) > _MANY_LEVELS and getattr(column.dtype, "storage", None) == "pyarrow":
        # Arrow would keep the memory of its hash table, which is several times that of the labels.
        sys.modules["pyarrow"].default_memory_pool().release_unused()
    if not ordered:
        return Labels(found.astype(np.uint32), levels)
    order = _sorting(levels)
    ranks = np.empty(len(order), dtype=np.uint32)
    ranks[order] = np.arange(len(order))
    return Labels(ranks[found], levels[order])


def _sorting(levels: pd.Index) -> Any:
    try:
        return levels.argsort()
    except TypeError:
        return levels.astype(str).argsort(kind="stable")


def whole_number_codes(values: Array) -> tuple[Codes, Array]:
    """Codes for whole numbers in sorted order, and the distinct numbers."""
    values = np.require(values, np.int64, ["C", "A"])
    if (coded := _core.dense_codes(values)) is not None:
        return coded
    codes, used = pd.factorize(values, sort=True)
    return codes.astype(np.uint32), used
