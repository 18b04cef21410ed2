"""The Rust side of a Cox fit, in a form that can be pickled."""

from collections.abc import Sequence
from typing import Any

from .. import _core
from .._data.design import Column
from .._data.sample import Rows
from .._types import Floats


class Likelihood:
    def __init__(
        self,
        rows: Rows,
        columns: Sequence[Column],
        offset: Column | None,
        ties: str,
        centres: Floats | None = None,
    ) -> None:
        """`centres` is for columns that an earlier instance centred."""
        self.rows, self.size, self.has_offset, self.ties = (
            rows,
            len(columns),
            offset is not None,
            ties,
        )
        self.core = _core.Cox(rows, columns, offset, ties, centres)

    def column(self, index: int) -> Column:
        return [(self.core.centred_column(index), None)]

    def offset(self) -> Column | None:
        return self.column(self.size) if self.has_offset else None

    def __reduce__(self) -> tuple[Any, ...]:
        columns = [self.column(index) for index in range(self.size)]
        return Likelihood, (self.rows, columns, self.offset(), self.ties, self.core.centres())
