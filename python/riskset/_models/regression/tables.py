"""Tables that take several fits: each term alone, and models side by side."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

from ..._data.expression import Expression
from ..._data.formula import Formula, capture_scope
from ..._data.read import Reader
from ..._data.scope import Scope
from ..._data.varying import tt_parts
from ..._errors import FormulaError
from ..._progress import with_progress
from ..._report.labels import Labels
from ..._types import Data
from ..model import Model, asking
from ..reports.base import BaseReport, together
from ..reports.report import Report
from .wald import Tabulated, WaldFit

Term = tuple[Expression, ...]


class Variants:
    """A model with other terms, and all else as it was."""

    def __init__(self, model: Any, data: Data, user: str) -> None:
        if not (isinstance(model, Model) and issubclass(model._fit_type, WaldFit)):
            hint = " Give fit.model." * isinstance(model, WaldFit)
            raise TypeError(
                f"{user} takes an unfitted regression such as CoxPH(...), not {type(model).__name__}.{hint}"
            )
        if vars(model).get("terms"):
            raise ValueError(f"{user} gives every transition the same terms. Leave out `terms`.")
        self.model, self.request = model, model._request
        # New terms, by the terms of the model that transitions share them like.
        self.aliases: dict[str, str] = {}
        self.scope, formula = self.request.scope, self.request.formula
        self.formula: Formula = Reader(self.request, data).formula if formula.is_open else formula
        if not self.formula.terms:
            raise FormulaError(
                f"{user} needs covariates. Put them on the right side of the formula."
            )

    def capture(self, expression: Expression) -> None:
        """Adds the caller's variables that it names."""
        scope = Scope(capture_scope([expression]) | self.scope)
        self.scope, scope.vet = scope, self.scope.vet

    def fit(self, terms: Iterable[Term], data: Data) -> Tabulated:
        formula = replace(
            self.formula, terms=tuple({frozenset(own): own for own in terms if own}.values())
        )
        options: dict[str, Any] = {"formula": formula.text_with(formula.term_texts)}
        if vars(self.model).get("init") is not None:
            options["init"] = None
        if shared := vars(self.model).get("shared"):
            options["shared"] = {
                text if text in self.aliases else name: pairs
                for text in map(":".join, formula.term_texts)
                for name, pairs in shared.items()
                if f"{name}[".startswith(f"{self.aliases.get(text, text)}[")
            }
        model: Any = asking(replace(self.model, **options), scope=self.scope)
        return cast(Tabulated, model.fit(data)._tabulated())


def _texts(term: Term) -> tuple[str, ...]:
    return tuple(own.text for own in term)


def _parts(term: Term) -> set[Expression]:
    """A tt() has its covariate as a part."""
    return {*term, *(own[0] for own in map(tt_parts, term) if own)}


@with_progress
def univariable(model: Model, data: Data, labels: Labels | None = None, digits: int = 2) -> Report:
    """Fit each term of a regression alone, and put their effects in one table.

    Each fit keeps the model's options, strata and offsets, and uses the rows that are complete for
    its own term. An interaction or a tt() is fitted with those of its parts that the model has.

    Parameters
    ----------
    model : model
        An unfitted regression, such as `CoxPH(...)`.

    Returns
    -------
    Report
        With the rows of the whole model's `report()`.

    Examples
    --------
    >>> import riskset as rs
    >>> model = rs.CoxPH("Surv(time, status == 2) ~ age + sex")
    >>> rs.univariable(model, rs.datasets.load("lung")).table().estimate.round(3).tolist()
    [1.019, 0.588]
    """
    variants, found = Variants(model, data, "univariable"), []
    for term in (terms := variants.formula.terms):
        fit = variants.fit((own for own in terms if set(own) <= _parts(term)), data)
        found.append(fit.effects([_texts(term)]))
    sections = list(dict.fromkeys(line.section for own in found for line in own.lines))
    lines = sorted(
        (line for own in found for line in own.lines), key=lambda line: sections.index(line.section)
    )
    notes = dict.fromkeys(note for own in found for note in own.notes)
    if len({tuple(own.notes) for own in found}) > 1:
        notes = {note: None for note in notes if "missing" not in note}
        notes["Each estimate uses the rows that are complete for it."] = None
    return Report({None: found[0]._replace(lines=lines, notes=list(notes))}, labels, digits)


def report(
    models: Mapping[Hashable, Any], labels: Labels | None = None, digits: int | None = None
) -> Report:
    """Fits or reports side by side, each under its name.

    Rows are matched by variable and level. Counts are printed once if the models agree on them.
    Reports of curves go one below another.

    Parameters
    ----------
    models : dict
        By name, a fit or a report.
    digits : int
        The decimals to print. By default they are the most that any of the reports has.

    Returns
    -------
    Report
        Its `table()` is long, with a column `model`.

    Examples
    --------
    >>> import riskset as rs
    >>> model, lung = rs.CoxPH("Surv(time, status == 2) ~ age + sex"), rs.datasets.load("lung")
    >>> both = rs.report({"Crude": rs.univariable(model, lung), "Adjusted": model.fit(lung)})
    >>> both.table()[["model", "variable", "estimate"]].round(2)
          model variable  estimate
    0     Crude      age      1.02
    1     Crude      sex      0.59
    2  Adjusted      age      1.02
    3  Adjusted      sex      0.60
    """
    if not isinstance(models, Mapping) or not models or None in models:
        raise TypeError(
            "Give a dict of fits or reports by name, such as {'Crude': ..., 'Adjusted': ...}."
        )
    for name, own in models.items():
        if not (isinstance(own, BaseReport) or hasattr(type(own), "report")):
            raise TypeError(
                f"{name!r} must be a fit, curves or a report, not {type(own).__name__}."
            )
    reports = {
        name: own if isinstance(own, BaseReport) else own.report() for name, own in models.items()
    }
    return cast(Report, together(reports, labels, digits))
