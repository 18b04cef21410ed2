"""Any supported table, seen as named pandas columns. Only the columns asked for are converted."""

import copy
import difflib
import sys
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, FormulaError, quoted
from .._types import Data
from .text import folded


class Table:
    def __init__(self, data: Data) -> None:
        self._fetch: Callable[[Any], Any]
        self._frame: Any = None
        self._columns: dict[Hashable, pd.Series] = {}
        self._places: dict[Hashable, int] = {}
        self._spelt: dict[Hashable, Hashable] | None = None
        if isinstance(data, pd.Series) and not pd.api.types.is_integer_dtype(data.index):
            data = pd.DataFrame([data]).infer_objects()
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, pd.DataFrame):
            self._names: Any = data.columns
            self._fetch, self._frame = data.__getitem__, data
            self._index: pd.Index | None = data.index
        elif isinstance(data, Mapping):
            self._names, self._fetch, self._index = list(data), data.__getitem__, None
        else:
            frame = _foreign_frame(data)
            self._names, self._index = frame.columns, pd.RangeIndex(len(frame))
            self._fetch = lambda name: _foreign_column(frame[name])
        if not isinstance(self._names, pd.Index) or isinstance(self._names, pd.MultiIndex):
            self._names, self._frame = dict.fromkeys(self._names), None

    @property
    def names(self) -> list[Any]:
        return self._names.tolist() if isinstance(self._names, pd.Index) else list(self._names)

    def index_names(self) -> None:
        """For a reader of all the columns: a dict finds each much faster than pandas does."""
        if isinstance(self._names, pd.Index) and self._names.is_unique:
            self._places = {name: place for place, name in enumerate(self._names.tolist())}

    def __contains__(self, name: Hashable) -> bool:
        return name in self._places or name in self._names

    def find(self, name: Hashable) -> Hashable:
        """The column that a formula means by a name, or None. `7` may be the number 7."""
        if name in self._names:
            return name
        if self._spelt is None:
            self._spelt = {str(own): own for own in self._names if not isinstance(own, str)}
        return self._spelt.get(name)

    def array(self, name: Hashable) -> Any:
        """The array behind a DataFrame's column, or None.

        It takes a private method of pandas, as making a Series for each column would take as long
        as a small fit. Without that method, the column is read as a Series after all.
        """
        try:
            place = self._places[name] if name in self._places else self._names.get_loc(name)
            return self._frame._get_column_array(place) if isinstance(place, int) else None
        except (AttributeError, KeyError):
            return None

    def beside(self, name: Hashable, values: Any) -> "Table":
        """With one more column, which only a formula can name."""
        wider, index = copy.copy(self), self.index
        wider._columns = {**self._columns, name: pd.Series(values, index, copy=False)}
        wider._names, wider._frame = dict.fromkeys([*self._names, name]), None
        return wider

    def length(self, name: Hashable) -> int:
        return len(self[name] if self._index is None else self._index)

    def __getitem__(self, name: Hashable) -> pd.Series:
        if name not in self._columns:
            if name not in self._names:
                raise self.unknown(name)
            self._columns[name] = self._as_series(name, self._fetch(name))
        return self._columns[name]

    @property
    def index(self) -> pd.Index:
        """The row labels. A mapping takes them from the first column that is used."""
        if self._index is None:
            return self[self.names[0]].index if self.names else pd.RangeIndex(0)
        return self._index

    def _as_series(self, name: Hashable, values: Any) -> pd.Series:
        if isinstance(values, pd.DataFrame):
            raise DataError(
                f"The data have more than one column named `{name}`. Rename or drop one."
            )
        if not isinstance(values, pd.Series):
            if getattr(values, "ndim", 1) > 1:
                raise DataError(
                    f"`{name}` has more than one dimension. Give each column its own name."
                )
            values = pd.Series(values, copy=False)
        if self._index is None:
            self._index = values.index
        if len(values) != len(self._index):
            raise DataError(
                f"`{name}` has {len(values):,} values, but the other columns have "
                f"{len(self._index):,}. Give every column a value for each row."
            )
        if isinstance(values.dtype, np.dtype) and not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
        series: pd.Series = values
        return series

    def unknown(self, name: Hashable) -> FormulaError:
        by_spelling = {folded(known): known for known in self.names}
        nearest = difflib.get_close_matches(folded(name), by_spelling, n=1)
        if len(self.names) == 1 and any(mark in str(self.names[0]) for mark in ";\t|"):
            hint = (
                f"The only column is `{self.names[0]}`, so the file was read with the wrong "
                "separator: give `sep` to pandas.read_csv."
            )
        elif self._index is not None and name in self._index.names:
            hint = "It is in the index: data.reset_index() makes it a column."
        elif nearest:
            known = by_spelling[nearest[0]]
            hint = f"Did you mean `{known}`?"
            if str(known) != str(known).strip():
                hint += " It has stray spaces: data.rename(columns=str.strip) removes them."
            elif str(known).casefold() != str(name).casefold() and folded(known) == folded(name):
                hint += f" They differ in Unicode form: {name!a} and {known!a}."
        else:
            hint = (
                f"The columns are {quoted(self.names)}." if self.names else "They have no columns."
            )
        return FormulaError(f"The data have no column `{name}`. {hint}")


def is_dask(data: Data) -> bool:
    """Nobody can hold a Dask DataFrame without having imported its module."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, getattr(module, "DataFrame", ()))


def is_table(value: Any) -> bool:
    held = type(value)
    return isinstance(value, Mapping) or any(hasattr(held, name) for name in ("columns", "schema"))


def _foreign_frame(data: Data) -> Any:
    import narwhals

    if is_dask(data):
        raise TypeError(
            "This needs its rows in memory: give data.compute(), or a sample of it. A Dask DataFrame "
            "can go to CoxPH, AndersenGill, PWP, NegativeBinomial, KaplanMeier, NelsonAalen, "
            "MeanFunction, AalenJohansen, logrank_test, event_rates and their predict()."
        )
    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(data, arrow.RecordBatch):
        data = arrow.Table.from_batches([data])
    try:
        return narwhals.from_native(data, eager_only=True)
    except TypeError:
        raise TypeError(
            "data must be a pandas DataFrame, a mapping of arrays, or a polars or Arrow table, "
            f"not {type(data).__name__}." + " Give data.collect()." * hasattr(type(data), "collect")
        ) from None


def _foreign_column(column: Any) -> Any:
    """Goes through NumPy, since polars needs pyarrow to make a pandas column."""
    import narwhals

    native, dtype = column.to_native(), column.dtype
    if getattr(getattr(native, "type", None), "ordered", False):
        return native.to_pandas()
    if dtype == narwhals.Enum:
        return pd.Categorical(column.to_list(), list(dtype.categories), ordered=True)
    if dtype == narwhals.Categorical:
        return pd.Categorical(column.to_list())
    if dtype.is_integer() and column.null_count():
        return pd.array(column.to_list())
    if zone := getattr(dtype, "time_zone", None):
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(in_utc).dt.tz_localize("UTC").dt.tz_convert(zone)
    return column.to_numpy()
