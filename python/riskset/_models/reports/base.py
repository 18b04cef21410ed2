"""What every table for a paper has: its numbers, and its text in each format."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..._errors import check_count
from ..._report.labels import Labels, checked_labels
from ..._report.sheet import Sheet
from ..._types import File
from ..result import Result


class BaseReport(Result):
    def __init__(self, parts: Mapping[Any, Any], labels: Labels | None, digits: int) -> None:
        """There is a part for each model, by its name. A lone one goes by None."""
        self._parts = parts
        check_count("digits", digits, 0)
        self._labels, self._digits = checked_labels(labels), int(digits)

    def _sheet(self) -> Sheet:
        raise NotImplementedError

    def _table(self) -> pd.DataFrame:
        raise NotImplementedError

    def _contents(self) -> tuple[Mapping[Any, Any], Labels, int]:
        return self._parts, self._labels, self._digits

    def table(self) -> pd.DataFrame:
        """The numbers, unrounded.

        Returns
        -------
        DataFrame
            A row for each line that has numbers. Several models add a column `model`.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.report().table().variable.tolist()
        ['age', 'sex']
        """
        return self._table()

    def to_markdown(self) -> str:
        """A pipe table, with its notes below.

        Returns
        -------
        str
            Levels are indented with `&emsp;`.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.report().to_markdown().splitlines()[2]
        '| age      |      228 |    165 |   1.02 (1.00 to 1.04) |   0.065 |'
        """
        return self._sheet().markdown()

    def to_html(self) -> str:
        """A table with inline styles, to put in a page or paste into a document.

        Returns
        -------
        str
            It needs no style sheet.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> fit.report({"age": "<b>"}).to_html().count("&lt;b&gt;")
        1
        """
        return self._sheet().html()

    def to_latex(self) -> str:
        r"""A `tabular` and its notes, to put in a `table`. It needs the package booktabs.

        With graphicx too, a table that is wider than the line shrinks to fit.

        Returns
        -------
        str
            Special characters in labels are escaped.

        Examples
        --------
        >>> import riskset as rs
        >>> fit = rs.CoxPH("Surv(time, status == 2) ~ age + sex").fit(rs.datasets.load("lung"))
        >>> print(fit.report().to_latex().splitlines()[0])
        \begin{tabular}{lrrrr}
        """
        return self._sheet().latex()

    def to_docx(self, path: File) -> None:
        """Write a Word document that holds the table. It needs python-docx.

        Parameters
        ----------
        path : path or binary file
            Where to write. A wide table gets a landscape page.
        """
        from ..._report import word

        word.write(self._sheet(), path)

    def __repr__(self) -> str:
        return self._sheet().text()

    def _repr_html_(self) -> str:
        return self.to_html()


def together(
    reports: Mapping[Any, BaseReport], labels: Labels | None, digits: int | None
) -> BaseReport:
    """Each one's labels serve them all."""
    if len(kinds := {type(own) for own in reports.values()}) > 1:
        raise TypeError(
            "Curves, regressions and scores have different rows. Make a report of each kind."
        )
    parts: dict[Any, Any] = {}
    merged, most = checked_labels(labels), 0
    for name, report in reports.items():
        inner, own_labels, own_digits = report._contents()
        parts |= {name if key is None else f"{name}, {key}": own for key, own in inner.items()}
        merged, most = dict(own_labels) | merged, max(most, own_digits)
    return kinds.pop()(parts, merged, most if digits is None else digits)
