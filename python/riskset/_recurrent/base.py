"""What the models of recurrent events ask of their arguments."""

from .._errors import FormulaError
from .._model import Model


def require_histories(model: Model) -> None:
    name = type(model).__name__
    if model.id is None:
        raise ValueError(f"{name} needs `id`, the column that says whose row each one is.")
    if model._request.formula.start is None:
        raise FormulaError(f"{name} needs (start, stop] rows: write Surv(start, stop, event).")
