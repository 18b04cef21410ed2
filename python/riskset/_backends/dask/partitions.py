"""All that is asked of Dask: to map over partitions, keep the results, and add them in a tree."""

import functools
import operator
import sys
import uuid
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import dask
import pandas as pd

from ..._errors import DataError
from ..._types import Data

Item = TypeVar("Item")
Total = TypeVar("Total")

# How many results one task of the tree combines.
_BRANCHES = 8

_OF_A_PART = (
    "This was found in a part of the Dask DataFrame. Any counts, values and rows above are that "
    "part's, and the whole table may have more."
)


class Work:
    """A function with its arguments, which Dask should pass on without searching or hashing them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._token = function, uuid.uuid4().hex
        self.__name__ = getattr(function, "func", function).__name__.strip("_")

    def __call__(self, *items: Any) -> Any:
        try:
            return self._function(*items)
        except DataError as error:
            error.args = (f"{error}\n{_OF_A_PART}",)
            raise

    def __dask_tokenize__(self) -> str:
        return self._token


def _unless_empty(work: Work, item: Any) -> Any:
    return None if item is None else work(item)


def _fold(combine: Work, *results: Any) -> Any:
    present = [result for result in results if result is not None]
    return functools.reduce(combine, present) if present else None


def _tasks(
    run: Callable[..., Any], function: Callable[..., Any], groups: Sequence[Sequence[Any]]
) -> list[Any]:
    """The function is a node of its own, so that it is sent to each worker once."""
    work = Work(function)
    node, name = dask.delayed(work, traverse=False), f"{work.__name__}-{uuid.uuid4().hex}"
    task = dask.delayed(run)
    return [task(node, *group, dask_key_name=(name, k)) for k, group in enumerate(groups)]


def client() -> Any:
    """The `distributed` client that Dask would use, if any."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


class Partitions(Generic[Item]):
    """An item for each partition, or None for one that has no rows to use."""

    def __init__(self, tasks: list[Any] | None, holder: Any = None) -> None:
        self._tasks, self._holder = tasks, holder

    @staticmethod
    def of(data: Data) -> "Partitions[pd.DataFrame]":
        return Partitions(data.to_delayed())

    def __reduce__(self) -> tuple[Any, ...]:
        return Partitions, (None,)

    def _mapped(self, function: Callable[[Item], Any]) -> list[Any]:
        if self._tasks is None or getattr(self._holder, "status", "running") != "running":
            raise ValueError(
                "This needs the partitions of the Dask DataFrame, which are gone once their cluster "
                "closes or the fit is pickled. Ask for it before that, or fit again."
            )
        return _tasks(_unless_empty, function, [[task] for task in self._tasks])

    def map(self, function: Callable[[Item], Total | None]) -> "Partitions[Total]":
        return Partitions(self._mapped(function), self._holder)

    def first(self) -> "Partitions[Item]":
        return Partitions(self._tasks and self._tasks[:1], self._holder)

    def _tree(self, function: Callable[[Item], Any], combine: Callable[[Any, Any], Any]) -> Any:
        """The order of combining is fixed, so the result does not depend on the scheduling."""
        level = self._mapped(function)
        while len(level) > 1:
            groups = [level[k : k + _BRANCHES] for k in range(0, len(level), _BRANCHES)]
            level = _tasks(_fold, combine, groups)
        return level[0]

    def total(
        self,
        function: Callable[[Item], Total | None],
        combine: Callable[[Any, Any], Any] = operator.add,
    ) -> Total:
        result: Total = self._tree(function, combine).compute(scheduler=self._holder)
        return result

    def kept_with_total(
        self,
        function: Callable[[Item], Total | None],
        combine: Callable[[Any, Any], Any] = operator.add,
    ) -> tuple["Partitions[Item]", Total]:
        """The items are held for as long as the result lives.

        In one graph, each is summed as soon as it is made, before a worker can move it to disk.
        """
        *kept, total = dask.persist(*self._tasks or (), self._tree(function, combine))
        return Partitions(kept, holder := client()), total.compute(scheduler=holder)


def added(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, first, second))


def empty_partition(data: Data) -> pd.DataFrame:
    """The columns and their types. Dask's own manual names this attribute, though it is private."""
    empty: pd.DataFrame = data._meta
    return empty


def mapped(data: Data, function: Callable[[pd.DataFrame], Any], meta: Any = None) -> Any:
    """`meta` is what the function would make of an empty partition, if it cannot take one."""
    meta = function(empty_partition(data)) if meta is None else meta
    return data.map_partitions(Work(function), meta=meta, enforce_metadata=False)
