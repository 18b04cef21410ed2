"""What every model has in common."""

import copy
import dataclasses
from collections.abc import Hashable, Iterable
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NoReturn, TypeVar

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from .._data.episodes import read_on_clock
from .._data.expression import Expression
from .._data.formula import capture_scope, parse_formula
from .._data.grouping import free_name
from .._data.outcome import as_time, censoring_codes
from .._data.read import Covariates, refuse_regression_terms
from .._data.request import Request
from .._data.sample import Sample
from .._data.table import Table, is_table
from .._errors import FormulaError, check_choice, check_fraction, is_number, quoted, warn
from .._progress import track_methods
from .._types import Data


@dataclass(frozen=True, repr=False)
class Model:
    """A description that holds no data. docs/data.md explains the shared keywords."""

    formula: str
    _: KW_ONLY
    freq: Hashable = None
    weights: Hashable = None
    id: Hashable = None
    cluster: Hashable | list[Hashable] = field(default=None, hash=False)
    robust: bool | None = None
    missing: Literal["drop", "raise"] = "drop"
    conf_level: float = 0.95
    time_tolerance: float = 1.5e-8

    _fit_type: ClassVar[type] = object
    _outcomes: ClassVar[tuple[str, ...]] = ("Surv",)
    _robust_by_default: ClassVar[bool] = False
    if TYPE_CHECKING:
        _request: ClassVar[Request]

    if not TYPE_CHECKING:

        def __new__(cls, *arguments: Any, **keywords: Any) -> "Model":
            if "data" in keywords or any(map(is_table, arguments[1:2])):
                raise FormulaError(
                    f"A model holds no data. Write rs.{cls.__name__}(formula).fit(data), with any "
                    "options beside the formula."
                )
            return super().__new__(cls)

    def __init_subclass__(cls) -> None:
        track_methods(cls)

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise FormulaError(
                "The first argument is the formula, as text such as 'Surv(time, event) ~ x', not "
                f"{type(self.formula).__name__}. The data go to fit(), or after a test's formula."
            )
        for name, value in vars(self).items():
            if isinstance(value, np.number | np.bool_ | np.str_) and value.dtype.kind != "m":
                object.__setattr__(self, name, value.item())
        nested = self.cluster if isinstance(self.cluster, list) else None
        # A list as long as a column is the values themselves.
        if is_nested := bool(nested and len(nested) < 10 and all(map(is_hashable, nested))):
            object.__setattr__(self, "cluster", list(nested or ()))
        for keyword in ("freq", "weights", "id", "cluster", "state", "episode", "marks"):
            if not (is_hashable(vars(self).get(keyword)) or (keyword == "cluster" and is_nested)):
                raise ValueError(
                    f"{keyword} must be the name of a column. Add the values to the data."
                )
        check_choice("robust", self.robust, (None, True, False))
        check_choice("missing", self.missing, ("drop", "raise"))
        check_fraction("conf_level", self.conf_level)
        if not (is_number(self.time_tolerance) and 0 <= self.time_tolerance < 1):
            raise ValueError(
                f"time_tolerance must be 0 or a small number, not {self.time_tolerance!r}."
            )
        formula = parse_formula(self.formula)
        if formula.kind not in self._outcomes:
            users = (
                "Turnbull, AFT or ParametricPH" if formula.kind == "Interval" else "ParametricPH"
            )
            raise FormulaError(f"This model takes no {formula.kind}(). Use Surv(), or {users}.")
        if formula.cluster and self.cluster not in (None, formula.cluster.column):
            raise FormulaError(
                "The formula has cluster() and `cluster` is given too. Keep one of them."
            )
        request = Request(
            formula,
            capture_scope(formula.expressions()),
            self.freq,
            self.weights,
            self.id,
            self.cluster,
            self.missing,
            self.time_tolerance,
            self.robust,
            self._robust_by_default,
            marks=vars(self).get("marks"),
        )
        object.__setattr__(self, "_request", request)

    def _ask(self, **changes: Any) -> None:
        """Adds to what the model asks of a table, while it is being made."""
        object.__setattr__(self, "_request", dataclasses.replace(self._request, **changes))

    def _ask_for_names(self, expressions: Iterable[Expression]) -> None:
        """For expressions outside the formula."""
        self._request.scope.update(capture_scope(expressions))

    def _ask_for_groups(self, start_time: float | None = None) -> None:
        """For a model whose right side lists the groups."""
        refuse_regression_terms(self._request.formula, type(self).__name__)
        start = None if start_time is None else as_time(start_time, "start_time")
        self._ask(strata_are_groups=True, start_time=start)

    def _ask_for_states(self, censored: Any, state: Hashable = None) -> None:
        if self._request.formula.event is None:
            raise FormulaError(
                "Give the state entered as the last argument of Surv, as in Surv(time, status)."
            )
        self._ask(censored=censoring_codes(censored), state=state)
        if isinstance(censored, list | set | np.ndarray):
            object.__setattr__(self, "censored", tuple(censored))

    def _ask_for_histories(self, terminal: Hashable = None, function: str = "") -> None:
        """For a model of recurrent events, which the user may know as a `function`."""
        name = function or type(self).__name__
        if self.id is None:
            raise ValueError(f"{name} needs `id`, the column that says whose row each one is.")
        if self._request.formula.start is None:
            raise FormulaError(f"{name} needs (start, stop] rows: write Surv(start, stop, event).")
        if isinstance(terminal, bool) or not is_hashable(terminal):
            raise ValueError(
                "terminal must be a column or a condition in quotes, such as 'status == 2'."
            )
        if terminal is not None:
            self._ask(terminal=(expression := Expression.of_keyword(terminal)))
            self._ask_for_names([expression])

    def _read_regression(self, data: Data) -> tuple[Sample, Covariates]:
        return read_on_clock(self._request, data)

    def _read_scored(self, data: Data, scores: pd.Series) -> tuple[Sample, Covariates]:
        """The outcomes of other rows, with `scores` as an offset. They need no weights, id or clusters."""
        request, table = self._request, Table(data)
        if request.formula.kind != "Surv" or request.censored is not None:
            raise ValueError(
                "Concordance on other rows needs Surv() with one kind of event. Use evaluate()."
            )
        name = str(free_name("prediction", table))
        cluster = request.formula.cluster
        right = " + ".join([f"offset({name})", *dict(request.formula.strata)])
        formula = request.formula.with_right_side(right)
        if cluster and all(own in table for own in cluster.names() or [cluster.column]):
            formula = dataclasses.replace(formula, cluster=cluster)
        optional = ["freq", "weights", "cluster", *["id"] * (not self._robust_by_default)]
        given = {own: getattr(request, own) for own in optional}
        absent = {
            own: None
            for own, value in given.items()
            if not all(
                column in table for column in (value if isinstance(value, list) else [value])
            )
        }
        if lost := [
            given[own] for own in ("freq", "weights") if own in absent and given[own] is not None
        ]:
            warn(
                f"The new rows have no {quoted(lost)}, so each counts once. Add that to weight them."
            )
        other = asking(self, formula=formula, robust=True, marks=None, allocation=None, **absent)
        return other._read_regression(table.beside(name, scores.to_numpy()))

    def _refuse_plain_errors_with_marks(self) -> None:
        if self._request.marks is not None and self.robust is False:
            raise ValueError("With `marks` the errors are always robust. Leave out `robust`.")

    def __repr__(self) -> str:
        changed = [
            f"{own.name}={getattr(self, own.name)!r}"
            for own in dataclasses.fields(self)[1:]
            if getattr(self, own.name) != own.default
        ]
        return f"{type(self).__name__}({', '.join([repr(self.formula), *changed])})"

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            if not name.startswith("_") and hasattr(self._fit_type, name):
                raise AttributeError(
                    f"A model holds no results. Use what fit() returned: fit = model.fit(data), "
                    f"and then fit.{name}."
                )
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


Asking = TypeVar("Asking", bound=Model)


def asking(model: Asking, **changes: Any) -> Asking:
    """A copy that asks something else of a table."""
    other = copy.copy(model)
    other._ask(**changes)
    return other
