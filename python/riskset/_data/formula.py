"""A formula's text, split into its outcome, its terms and its special terms."""

import ast
import keyword
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any

import numpy as np

from .._errors import FormulaError, caller
from .expression import QUOTED, Expression, escaped, functions, parse, unescaped

Term = tuple[Expression, ...]

_SHAPE = "Write it as 'Surv(time, event) ~ x' or 'Surv(start, stop, event) ~ x'."


@dataclass(frozen=True)
class Formula:
    start: Expression | None
    stop: Expression
    event: Expression | None
    right: str
    terms: tuple[Term, ...] = ()
    # Each `strata(...)` as it is written, with its arguments.
    strata: tuple[tuple[str, tuple[Expression, ...]], ...] = ()
    offsets: tuple[Expression, ...] = ()
    cluster: Expression | None = None
    # Whether the right side has a `.`, and so waits for the table's columns.
    is_open: bool = False
    # "Surv", or "Interval" or "Counts", whose last two arguments stand in `stop` and `event`.
    kind: str = "Surv"

    def strata_columns(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(column for _, columns in self.strata for column in columns))

    def factors(self) -> tuple[Expression, ...]:
        return self._factors

    @cached_property
    def _factors(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @cached_property
    def term_texts(self) -> tuple[tuple[str, ...], ...]:
        return tuple(tuple(factor.text for factor in term) for term in self.terms)

    def expressions(self) -> Iterator[Expression]:
        single = (self.start, self.stop, self.event, self.cluster)
        yield from filter(None, (*single, *self.factors(), *self.strata_columns(), *self.offsets))

    def text_with(self, whole: str, terms: Iterable[tuple[str, ...]]) -> str:
        """The text of a formula like `whole`, which this one was read from, but with only `terms`."""
        written = {factor.text: _written(factor) for factor in self.factors()}
        parts = [":".join(written.get(text) or f"`{text}`" for text in term) for term in terms]
        parts += [text for text, _ in self.strata]
        parts += [f"offset({_written(offset).strip('{}')})" for offset in self.offsets]
        parts += [f"cluster({_written(self.cluster).strip('{}')})"] if self.cluster else []
        return f"{_sides(whole)[0].strip()} ~ {' + '.join(parts) or 1}"

    def closed(self, columns: Iterable[str]) -> "Formula":
        """The formula with `.` standing for these columns."""
        return _with_terms(self, tuple(columns))


def _written(factor: Expression) -> str:
    if factor.tree is None:
        is_plain = factor.text.isidentifier() and not keyword.iskeyword(factor.text)
        return factor.text if is_plain else f"`{factor.text}`"
    return factor.text if isinstance(factor.tree, ast.Call) else f"{{{factor.text}}}"


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    left, right = _sides(text)
    call = parse(left)
    kind = getattr(getattr(call, "func", None), "id", "")
    fewest = {"Surv": 1, "Interval": 2, "Counts": 2}.get(kind, 4)
    if not isinstance(call, ast.Call) or call.keywords or not fewest <= len(call.args) <= 3:
        raise FormulaError(f"The left side of the formula is `{left.strip()}`. {_SHAPE}")
    arguments = [Expression.of(argument) for argument in call.args]
    start = arguments.pop(0) if len(arguments) == 3 else None
    formula = Formula(
        start, arguments[0], arguments[1] if arguments[1:] else None, right.strip(), kind=kind
    )
    if re.search(r"(^|[-+*:(\s])\.($|[-+*:)^\s])", QUOTED.sub("_", right)):
        return replace(_with_terms(formula, ()), is_open=True)
    return _with_terms(formula, ())


def _sides(text: str) -> tuple[str, str]:
    depth = 0
    for at, mark in enumerate(QUOTED.sub(lambda found: "_" * len(found[0]), text)):
        depth += (mark in "([{") - (mark in ")]}")
        if mark == "~" and depth == 0 and text[:at].strip() and text[at + 1 :].strip():
            return text[:at], text[at + 1 :]
    raise FormulaError(
        f"The formula {text!r} needs two sides with a ~ between them, and matching brackets. "
        f"{_SHAPE} With no covariates or groups, the right side is 1."
    )


def _parsed_terms(right: str, available: tuple[str, ...]) -> list[Term]:
    import formulaic

    context = {"__formulaic_variables_available__": available}
    # formulaic cannot read a keyword inside a call, even in backticks.
    readable = QUOTED.sub(
        lambda found: escaped(found[2]) if keyword.iskeyword(found[2]) else found[0], right
    )
    try:
        parsed = formulaic.Formula(readable, _context=context)
    except (
        formulaic.errors.FormulaicError,
        SyntaxError,
        ValueError,
        IndexError,
        KeyError,
    ) as error:
        reason = str(error).split("\n")[0].rstrip(".")
        raise FormulaError(
            f"Cannot read the right side of the formula, `{right}`: {reason}."
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise FormulaError(
            f"The right side of the formula, `{right}`, cannot have a | or a second ~."
        )
    terms = []
    for term in parsed:
        kinds = [factor.eval_method.value for factor in term.factors]
        if kinds == ["literal"]:
            continue
        if "literal" in kinds:
            raise FormulaError(f"`{term}` multiplies by a constant. Put arithmetic inside I(...).")
        terms.append(
            tuple(
                Expression.named(unescaped(factor.expr))
                if kind == "lookup"
                else Expression.of(parse(factor.expr))
                for factor, kind in zip(term.factors, kinds, strict=True)
            )
        )
    return terms


def special(factor: Expression) -> str | None:
    """The name of the special function that a factor calls, if any."""
    name = getattr(getattr(factor.tree, "func", None), "id", None)
    return name if name in ("strata", "offset", "cluster") else None


def _arguments(factor: Expression) -> tuple[Expression, ...]:
    assert isinstance(factor.tree, ast.Call)
    arguments = tuple(map(Expression.of, factor.tree.args))
    if (
        factor.tree.keywords
        or not arguments
        or (len(arguments) > 1 and special(factor) != "strata")
    ):
        wanted = "one or more columns" if special(factor) == "strata" else "one column"
        raise FormulaError(f"`{factor.text}`: {special(factor)}() takes {wanted}.")
    return arguments


def _with_terms(formula: Formula, available: tuple[str, ...]) -> Formula:
    terms, strata = [], {}
    offsets: list[Expression] = []
    clusters: list[Expression] = []
    for term in _parsed_terms(formula.right, available):
        for factor in term:
            if special(factor) == "strata":
                strata[factor.text] = _arguments(factor)
            elif special(factor) and len(term) > 1:
                raise FormulaError(
                    f"`{factor.text}` cannot be part of an interaction. Add it with +."
                )
        if len(term) > 1 or not special(term[0]):
            terms.append(term)
        elif special(term[0]) == "offset":
            offsets += _arguments(term[0])
        elif special(term[0]) == "cluster":
            clusters += _arguments(term[0])
    if len(clusters) > 1:
        raise FormulaError("The formula has more than one cluster(). Keep the widest grouping.")
    return replace(
        formula,
        terms=tuple(terms),
        strata=tuple(strata.items()),
        offsets=tuple(offsets),
        cluster=clusters[0] if clusters else None,
        is_open=False,
    )


class Scope(dict[str, Any]):
    """The caller's functions and constants that a formula names. It never holds their data."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle refuses modules, lambdas and the functions of a notebook.
        import cloudpickle

        return (_load_scope, (cloudpickle.dumps(dict(self)),)) if self else (Scope, ())


def _load_scope(pickled: bytes) -> Scope:
    import pickle

    return Scope(pickle.loads(pickled))


def capture_scope(expressions: Iterable[Expression]) -> Scope:
    names = {name for expression in expressions for name in expression.names()}
    if not names:
        return Scope()
    frame = caller()[0]
    visible: Mapping[str, Any] = {**frame.f_globals, **frame.f_locals}
    scope = Scope()
    # The formula's own `log` and `C` win over whatever the caller happens to call by those names.
    for name in (names & visible.keys()) - functions().keys():
        value = visible[name]
        if callable(value) or isinstance(value, ModuleType | str | int | float | np.generic):
            scope[name] = value
        elif isinstance(value, list | tuple | dict | set | np.ndarray) and _is_short(value):
            scope[name] = value if isinstance(value, tuple) else value.copy()
    return scope


def _is_short(values: Any) -> bool:
    """Knots, cut points and lists of levels are short; columns of data are not."""
    return int(getattr(values, "size", None) or len(values)) <= 1000
