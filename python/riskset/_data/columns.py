"""Columns as people have them become numbers or labels."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .. import _core
from .._errors import DataError, join, listing, show
from .._types import Array, Codes

# What Rust reads in place. Anything else is converted to float64 first.
NATIVE = frozenset(map(np.dtype, ["float64", "int64", "bool", "float32", "int32", "int8"]))

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_MISSING_MARKS = {"", ".", "?", "na", "n/a", "n.a.", "nan", "null", "#n/a"}
_NUMBER_LIKE = re.compile(r"[-+\u2212<>]?\s*[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s*%?", re.IGNORECASE)
_DATE_LIKE = re.compile(r"\d{1,4}[-/. ](\d{1,2}|[a-z]{3,9})[-/. ]\d{1,4}([ T]\d.*)?", re.IGNORECASE)


def normalised(column: pd.Series) -> pd.Series:
    """The column with numbers, dates and durations in NumPy's types, however they were held."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
        return column
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return column.astype(object).astype("category")
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return column
    if dtype.kind in "iub" and not column.hasnans:
        return column.astype(getattr(dtype, "numpy_dtype", None) or np.asarray(column).dtype)
    if dtype.kind in "iu":
        return column  # Large ids would lose digits as floats.
    if dtype.kind in "fb":
        return _as_floats(column)
    values = column.to_numpy(dtype=object)
    kind = types.infer_dtype(values, skipna=True)
    if kind in ("integer", "boolean") and not column.hasnans:
        return pd.Series(values, index=column.index).infer_objects()
    if kind in _NUMBER_KINDS - {"integer"}:
        return _as_floats(column)
    if kind in ("date", "datetime", "datetime64"):
        return pd.Series(pd.to_datetime(values, utc=dtype.kind == "M" and _has_zone(column)))
    if kind in ("timedelta", "timedelta64"):
        return pd.Series(pd.to_timedelta(values))
    return column


def _has_zone(column: pd.Series) -> bool:
    return getattr(column.dropna().iloc[0], "tzinfo", None) is not None


def _as_floats(column: pd.Series) -> pd.Series:
    if column.dtype == object:
        return column.where(column.notna(), np.nan).astype(np.float64)
    return pd.Series(column.to_numpy(dtype=np.float64, na_value=np.nan))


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
        raise DataError(
            f"`{name}` holds dates, but a number is needed. Subtract an origin, such as the date "
            f"of entry: `{name} - entry_date` is the time in days."
        )
    if not holds_numbers(column):
        raise text_error(column, name)
    return _as_floats(column).to_numpy()


def text_error(column: pd.Series, name: str, alternative: str = "") -> DataError:
    """Says why a column of text is not the numbers that it should be."""
    distinct = pd.Series(column.dropna().astype(str).unique(), dtype=object)
    odd = distinct[pd.to_numeric(distinct, errors="coerce").isna()].tolist()
    if not odd:
        shown = listing(distinct.tolist())
        problem = f"numbers held as text ({shown}). Convert it with pandas.to_numeric"
    elif any(_DATE_LIKE.fullmatch(value.strip()) for value in odd[:100]):
        problem = (
            f"dates held as text ({listing(odd)}). Convert it with pandas.to_datetime, and "
            "subtract an origin"
        )
    else:
        problem = (
            f"text that is not a number ({listing(odd)}). Correct those values, or tell "
            "pandas.read_csv about them with `decimal`, `thousands` or `na_values`"
        )
    return DataError(f"`{name}` has {problem}{alternative}.")


def looks_numeric(levels: pd.Index) -> bool:
    """Whether most of these labels are numbers or dates written as text."""
    words = [str(level).strip() for level in levels[:: max(1, len(levels) // 1000)]]
    words = [word for word in words if word.casefold() not in _MISSING_MARKS]
    numeric = sum(
        bool(_NUMBER_LIKE.fullmatch(word) or _DATE_LIKE.fullmatch(word)) for word in words
    )
    return numeric > 0 and 2 * numeric >= len(words)


def doubts_about(levels: pd.Index, name: str, ignore_case: bool = True) -> list[str]:
    """Warnings about labels that look like mistakes."""
    if levels.dtype.kind in "iufbmM" and not isinstance(levels.dtype, pd.CategoricalDtype):
        return []
    # A million ids are nearly always clean, which pandas can tell without a loop here.
    is_text = not ignore_case and isinstance(levels.dtype, pd.StringDtype)
    if is_text and levels.str.strip().equals(levels) and not levels.isin(_MISSING_MARKS).any():
        return []
    labels = levels.tolist()
    plain = [str(label).strip() for label in labels]
    if ignore_case:
        plain = [word.casefold() for word in plain]
    doubts = []
    if len(set(plain)) < len(plain):
        spellings: dict[str, list[str]] = {}
        for word, label in zip(plain, labels, strict=True):
            spellings.setdefault(word, []).append(show(label))
        alike = join(" / ".join(group) for group in spellings.values() if len(group) > 1)
        doubts.append(
            f"`{name}` has levels that differ only in case or outer spaces: {alike}. They are "
            "kept apart. If they are one level, clean them with .str.strip().str.lower()."
        )
    if not _MISSING_MARKS.isdisjoint(plain):
        marks = [label for word, label in zip(plain, labels, strict=True) if word in _MISSING_MARKS]
        doubts.append(
            f"`{name}` has {listing(marks)} as a level of its own. If that means a missing value, "
            "give it to pandas.read_csv in `na_values`."
        )
    return doubts


@dataclass(frozen=True)
class Labels:
    """A column as codes into its distinct values."""

    codes: Codes
    levels: pd.Index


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
