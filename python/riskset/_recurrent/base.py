"""What the models of recurrent events ask of their arguments."""

from .._errors import FormulaError
from .._model import Model

NOT_A_PROBABILITY = (
    "A mean number of events is no probability. Read it with at(), table() or matrix()."
)


def require_histories(model: Model) -> None:
    name = type(model).__name__
    if model.id is None:
        raise ValueError(f"{name} needs `id`, the column that says whose row each one is.")
    if model._request.formula.start is None:
        raise FormulaError(f"{name} needs (start, stop] rows: write Surv(start, stop, event).")
