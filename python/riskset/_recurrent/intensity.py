"""Cox models for the intensity of recurrent events."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from .._cox.model import CoxModel
from .._errors import FormulaError, check_choice


@dataclass(frozen=True, repr=False)
class AndersenGill(CoxModel):
    """One baseline for all events of a subject, with errors that are robust by `id`.

    With that variance it is the proportional rates model of Lin, Wei, Yang and Ying. It takes the
    keywords of `CoxPH` and returns the same kind of fit.

    >>> import riskset as rs
    >>> model = rs.AndersenGill("Surv(tstart, tstop, status) ~ treat", id="id")
    >>> model.fit(rs.datasets.load("cgd")).summary()[["coef", "std_error"]].round(3)
                      coef  std_error
    treat[T.rIFN-g] -1.095      0.312
    """

    id: Hashable = field(default=None)
    timescale: str = "total"

    _title = "Andersen-Gill regression"
    _robust_by_default = True

    def __post_init__(self) -> None:
        super().__post_init__()
        name = type(self).__name__
        if self.id is None:
            raise ValueError(f"{name} needs `id`, the column that says whose row each one is.")
        if self._request.formula.start is None:
            raise FormulaError(f"{name} needs (start, stop] rows: write Surv(start, stop, event).")
        check_choice("timescale", self.timescale, ("total",))
