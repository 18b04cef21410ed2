"""Where the parameters of each stratum's model lie among those of the whole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._data.design import Column
from ..._data.grouping import Keys
from ..._data.limits import check_design_size, check_rows
from ..._data.sample import Rows, Sample
from ..._errors import listing, warn
from ..._inference.linear import independent
from ..._types import Array, Floats


class Layout(NamedTuple):
    # A row for each stratum: the places of its intercept, the coefficients and the distribution's own.
    places: Array
    # For each of the whole model's parameters, which of those it is.
    source: Array
    names: list[str]

    @staticmethod
    def of(
        names: Sequence[str], size: int, separate: Sequence[int], strata: Keys, rows: int
    ) -> "Layout":
        """Each stratum has the `separate` ones to itself. The `size` coefficients follow one intercept."""
        labels = [", ".join(map(str, own)) for own in zip(*strata.columns.values(), strict=True)]
        check_design_size(rows, {"strata()": len(labels) * len(separate)})
        own = [(j, s) for s in range(len(strata)) for j in separate]
        ordered = dict.fromkeys(
            [*((j, 0) for j in range(size + 1)), *own, *((j, 0) for j in range(len(names)))]
        )
        place = {key: k for k, key in enumerate(ordered)}
        places = [
            [place[j, s * (j in separate)] for j in range(len(names))] for s in range(len(strata))
        ]
        named = [
            names[j] + (f"[{labels[s]}]" if labels and j in separate else "") for j, s in ordered
        ]
        return Layout(np.array(places), np.array([j for j, _ in ordered]), named)

    def whole(self, block: Floats) -> Floats:
        """A map of each stratum's parameters, as one of all."""
        found = np.zeros((len(self.source),) * 2)
        for own in self.places:
            found[np.ix_(own, own)] = block
        return found


def independent_in_strata(
    columns: Sequence[Column], functions: Sequence[int], rows: Rows
) -> list[int]:
    """Those that the baselines and earlier columns with the same function of time do not make redundant."""
    assert rows.stratum is not None
    check_rows(size := len(rows.exit), len(columns))
    values, squares = np.empty((len(columns), size)), np.empty(len(columns))
    for j, own in enumerate(_core.combine([column], [1.0], size) for column in columns):
        own -= own[0]
        values[j] = own - (np.bincount(rows.stratum, own) / np.bincount(rows.stratum))[rows.stratum]
        squares[j] = own @ own
    is_alike = np.equal.outer(functions, functions) if len(functions) else 1
    return independent(values @ values.T * is_alike, squares)[1]


def doubt_scales(sample: Sample) -> None:
    """About one event, a scale can shrink without end."""
    rows = sample.rows
    if rows.stratum is None or rows.strata == 1:
        return
    pairs = np.unique((rows.stratum.astype(np.int64) * len(rows.times) + rows.exit)[rows.event])
    if (is_thin := np.bincount(pairs // len(rows.times), minlength=rows.strata) < 2).any():
        warn(
            f"The strata {listing(sample.strata.keys.index()[is_thin])} have under two event times, so "
            "their scales, and tests by the likelihood, may mean nothing. Merge strata."
        )
