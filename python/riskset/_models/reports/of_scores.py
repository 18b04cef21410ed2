"""A table for a paper of the scores of risk models."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from ..._errors import show
from ..._report.numbers import interval
from ..._report.sheet import Row, Sheet
from .base import BaseReport
from .report import Report

_TITLES = {
    "brier": "Brier score",
    "ipa": "Index of prediction accuracy",
    "auc": "AUC",
    "observed_expected": "Observed / expected",
}


class Listed(NamedTuple):
    """The scores on one set of subjects."""

    table: pd.DataFrame
    conf_level: float
    notes: list[str]


@Report.register
class ScoresReport(BaseReport):
    _parts: Mapping[Any, Listed]

    def _table(self) -> pd.DataFrame:
        def named(name: Any, table: pd.DataFrame) -> pd.DataFrame:
            if name is None:
                return table
            return table.assign(
                model=name
                if table.model.nunique() == 1
                else [f"{name}, {own}" for own in table.model]
            )

        return pd.concat(
            [named(name, own.table) for name, own in self._parts.items()], ignore_index=True
        )

    def _sheet(self) -> Sheet:
        table, labels, rows = self._table(), self._labels, []
        models = table.model.drop_duplicates().tolist()
        for metric, scores in table.groupby("metric", sort=False):
            rows.append(
                Row([labels.get(metric, _TITLES[str(metric)]), *[""] * len(models)], 0, True)
            )
            for time, own in scores.groupby("time"):
                limits = dict(
                    zip(own.model, own[["estimate", "lower", "upper"]].to_numpy(), strict=True)
                )
                cells = [
                    interval(tuple(limits[m]), self._digits) if m in limits else "" for m in models
                ]
                rows.append(Row([labels.get(("time", time), f"At {show(time)}"), *cells], 1))
        levels = " or ".join(
            dict.fromkeys(f"{100 * own.conf_level:g}%" for own in self._parts.values())
        )
        headings = (
            [str(labels.get(own, own)) for own in models]
            if len(models) > 1
            else [f"Estimate ({levels} CI)"]
        )
        notes = dict.fromkeys(note for own in self._parts.values() for note in own.notes)
        key = f"AUC, area under the ROC curve. In brackets, {levels} confidence intervals (CI)."
        return Sheet(["Score", *headings], rows, [*notes, key])
