"""Nested case-control samples. See "Sampled cohorts" in docs/methods.md."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ..._data.limits import check_rows
from ..._data.read import Reader
from ..._errors import DataError, check_count, counted, quoted, warn
from ..._progress import with_progress
from ..._rows.inputs import as_frame, copied_rows
from ..._types import Data
from ..model import Model

_MADE = "set", "case", "set_time", "at_risk"


@dataclass(frozen=True, repr=False)
class Matching(Model):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._ask_for_groups()
        self._ask(robust=False)

    def draw(self, data: Data, controls: int, seed: int) -> pd.DataFrame:
        frame = as_frame(data)[0]
        if clash := [name for name in _MADE if name in frame]:
            raise DataError(f"The data's {quoted(clash)} would be replaced. Rename it.")
        reader = Reader(self._request, frame)
        reader.lists_dropped = False
        sample = reader.read_groups()
        rows = sample.rows.within(sample.groups)
        self._request.require_events(rows)
        cases, controls = np.flatnonzero(rows.event), min(controls, len(sample))
        check_rows(len(cases) * (controls + 1), frame.shape[1], "Draw fewer controls.")
        uniforms = np.random.default_rng(seed).random(len(cases) * controls)
        pairs, sizes = _core.draw_controls(rows, controls, uniforms)
        case, member = np.hstack([[cases, cases], pairs.reshape(-1, 2).T])
        order = np.lexsort((case, rows.exit[case]))
        case, member = case[order], member[order]
        if short := np.count_nonzero(sizes[cases] <= controls):
            warn(
                f"{counted(int(short), 'case')} had fewer than {controls} others at risk, "
                "and got all that there were."
            )
        number = np.cumsum(case == member)
        made = (
            number,
            (case == member).astype(np.int64),
            rows.times[rows.exit[case]],
            sizes[case].astype(np.int64),
        )
        drawn = copied_rows(frame, sample.placement.positions()[member].astype(np.intp))
        return pd.concat([pd.DataFrame(dict(zip(_MADE, made, strict=True))), drawn], axis=1)


@with_progress
def nested_case_control(
    formula: str,
    data: Data,
    controls: int = 1,
    seed: int = 0,
    *,
    id: Hashable = None,
    missing: Any = "drop",
    time_tolerance: float = 1.5e-8,
) -> pd.DataFrame:
    """For each event, the case and some controls drawn from the others who are at risk then.

    A control may become a case later, or be one at the same time, and may be in several sets. Fit the
    result with `CoxPH("Surv(set_time, case) ~ x + strata(set)")`.

    Parameters
    ----------
    formula : str
        The outcome, and on the right side the columns to match on, or 1.
    controls : int
        How many each case gets.
    seed : int
        Of the draws.

    Returns
    -------
    DataFrame
        `set`, `case`, `set_time`, the number `at_risk` that the set was drawn from, and the data's columns.

    References
    ----------
    Borgan, Goldstein and Langholz (1995), Annals of Statistics 23, 1749-1778.

    Examples
    --------
    >>> import riskset as rs
    >>> sets = rs.nested_case_control("Surv(t, e) ~ 1", {"t": [1, 2], "e": [1, 0]})
    >>> sets.values.tolist()
    [[1.0, 1.0, 1.0, 2.0, 1.0, 1.0], [1.0, 0.0, 1.0, 2.0, 2.0, 0.0]]
    """
    check_count("controls", controls, 1)
    check_count("seed", seed, 0)
    model = Matching(formula, id=id, missing=missing, time_tolerance=time_tolerance)
    return model.draw(data, int(controls), int(seed))
