"""Linear hypotheses about coefficients, and their tests."""

import ast
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _core
from .._errors import quoted
from .._results import TestResult, chi_square
from .._types import Floats


def linear_forms(
    text: str | Sequence[str], names: Sequence[str], equations: bool
) -> dict[str, Floats]:
    """Reads `a - 2 * b, c`. Each form has a weight for each coefficient, and then a constant.

    With `equations`, `a = b = 1` gives the forms `a - b` and `b - 1`.
    """
    if not isinstance(text, str):
        return {k: v for part in text for k, v in linear_forms(part, names, equations).items()}
    # Names may hold any character, so they are swapped for plain ones first, the longest first.
    alternatives = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
    pattern = re.compile(rf"`({alternatives})`|(?<![\w.])({alternatives})(?![\w.\[])")
    plain = pattern.sub(lambda found: f"_{names.index(found[1] or found[2])}_", text)
    forms = {}
    for part in plain.split(","):
        shown = [
            re.sub(r"\b_(\d+)_", lambda k: names[int(k[1])], s).strip()
            for s in re.split("==?", part)
        ]
        try:
            sides = [
                _form(ast.parse(s.strip(), mode="eval").body, len(names))
                for s in re.split("==?", part)
            ]
        except (SyntaxError, ValueError):
            raise ValueError(
                f"Cannot read `{' = '.join(shown)}` as a sum of multiples of coefficients. "
                f"The coefficients are {quoted(names)}."
            ) from None
        if len(sides) > 1 and not equations:
            raise ValueError(
                f"`{' = '.join(shown)}` is an equation. Write a difference, or use wald_test."
            )
        if len(sides) == 1:
            forms[shown[0]] = sides[0]
        for k in range(len(sides) - 1):
            forms[f"{shown[k]} = {shown[k + 1]}"] = sides[k] - sides[k + 1]
    for label, form in forms.items():
        if not form[:-1].any():
            raise ValueError(
                f"`{label}` says nothing about any of the coefficients {quoted(names)}."
            )
    return forms


def _form(node: ast.expr, size: int) -> Floats:
    match node:
        case ast.Name(name) if re.fullmatch(r"_\d+_", name):
            return np.eye(1, size + 1, int(name.strip("_")))[0]  # type: ignore[no-any-return]
        case ast.Constant(int() | float() as value):
            return np.append(np.zeros(size), value)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _form(operand, size) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
        case ast.BinOp(left, operator, right):
            a, b = _form(left, size), _form(right, size)
            if isinstance(operator, ast.Add | ast.Sub):
                return a + b if isinstance(operator, ast.Add) else a - b
            if isinstance(operator, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                return a * float(b[-1]) if a[:-1].any() else b * float(a[-1])
            if isinstance(operator, ast.Div) and not b[:-1].any() and b[-1]:
                return a / float(b[-1])
    raise ValueError


def quadratic_test(
    vector: Floats, variance: Floats, among: Sequence[int] | None = None
) -> TestResult:
    if among is not None:
        chosen = np.asarray(among, dtype=np.intp)
        vector, variance = vector[chosen], variance[np.ix_(chosen, chosen)]
    return chi_square(*_core.quadratic_form(vector, variance))


class Scores(NamedTuple):
    score: Floats
    information: Floats
    # The robust variance of the score, if tests are to be robust.
    meat: Floats | None = None

    def adjusted(self, fitted: Sequence[int], added: Sequence[int]) -> tuple[Floats, Floats]:
        """The score of the `added` columns less their regression on the `fitted` ones, and its variance."""
        old, new = (np.array(own, dtype=np.intp) for own in (fitted, added))
        residual = np.zeros((len(new), len(self.score)))
        residual[np.arange(len(new)), new] = 1
        inverse = _core.generalised_inverse(self.information[np.ix_(old, old)])[0]
        # The second round mends what the inverse loses where columns are nearly redundant.
        for _ in range(2):
            residual[:, old] -= residual @ self.information[:, old] @ inverse
        variance = self.information if self.meat is None else self.meat
        return residual @ self.score, residual @ variance @ residual.T

    def independent(self, fitted: Sequence[int], added: Sequence[int]) -> list[int]:
        """Those of the `added` columns that are no combination of earlier ones."""
        order = np.array([*fitted, *added], dtype=np.intp)
        kept = _core.generalised_inverse(self.information[np.ix_(order, order)])[1]
        return [int(order[k]) for k in kept if k >= len(fitted)]

    def test(self, fitted: Sequence[int], added: Sequence[int]) -> TestResult:
        """The score test of the `added` columns, allowing for the `fitted` ones having been estimated."""
        return quadratic_test(*self.adjusted(fitted, self.independent(fitted, added)))
