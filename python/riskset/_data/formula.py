"""A formula's text, split into its outcome, its terms and its special terms."""

import ast
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from .._errors import FormulaError
from .expression import Expression
from .scope import Scope
from .syntax import called, parse, sides
from .terms import Term, read_right_side

_SHAPE = "Write it as 'Surv(time, event) ~ x' or 'Surv(start, stop, event) ~ x'."


@dataclass(frozen=True)
class Formula:
    start: Expression | None
    stop: Expression
    event: Expression | None
    left: str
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
    # False after `- 1` or `0 +`.
    has_intercept: bool = True
    doubts: tuple[str, ...] = ()
    nestings: tuple[tuple[Expression, Expression], ...] = ()

    def strata_columns(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(column for _, columns in self.strata for column in columns))

    def factors(self) -> tuple[Expression, ...]:
        return self._factors

    @cached_property
    def _factors(self) -> tuple[Expression, ...]:
        factors = tuple(dict.fromkeys(factor for term in self.terms for factor in term))
        by_text = {factor.text: factor for factor in factors}
        for factor in factors if len(by_text) < len(factors) else ():
            if by_text[factor.text] != factor:
                raise FormulaError(f"Two terms would be named `{factor.text}`. Rename the column.")
        return factors

    @cached_property
    def term_texts(self) -> tuple[tuple[str, ...], ...]:
        return tuple(
            [
                (term[0].text,) if len(term) == 1 else tuple(own.text for own in term)
                for term in self.terms
            ]
        )

    def expressions(self) -> Iterator[Expression]:
        single = (self.start, self.stop, self.event, self.cluster)
        yield from filter(None, (*single, *self.factors(), *self.strata_columns(), *self.offsets))

    def text_with(self, terms: Iterable[tuple[str, ...]]) -> str:
        """The text of a formula like this one, but with only `terms`."""
        written = {factor.text: factor.as_term() for factor in self.factors()}
        parts = [":".join(written[text] for text in term) for term in terms]
        parts += [text for text, _ in self.strata]
        specials = [("offset", own) for own in self.offsets] + [("cluster", self.cluster)]
        parts += [
            f"{name}({own.text if own.tree else own.as_term()})" for name, own in specials if own
        ]
        return f"{self.left} ~ {' + '.join(parts) or 1}"

    def with_right_side(self, right: str) -> "Formula":
        return parse_formula(f"{self.left} ~ {right}")

    def closed(self, columns: Iterable[Hashable]) -> "Formula":
        """The formula with `.` standing for these columns."""
        return _with_terms(self, tuple(columns))


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    if (both := sides(text)) is None:
        raise FormulaError(
            f"The formula {text!r} needs two sides with a ~ between them, and matching brackets. "
            f"{_SHAPE} With no covariates or groups, the right side is 1."
        )
    left, right = map(str.strip, both)
    call = parse(left)
    kind = called(call) or ""
    fewest = {"Surv": 1, "Interval": 2, "Counts": 2}.get(kind, 4)
    if not isinstance(call, ast.Call) or call.keywords or not fewest <= len(call.args) <= 3:
        raise FormulaError(f"The left side of the formula is `{left}`. {_SHAPE}")
    arguments = [Expression.of(argument) for argument in call.args]
    start = arguments.pop(0) if len(arguments) == 3 else None
    event = arguments[1] if arguments[1:] else None
    return _with_terms(Formula(start, arguments[0], event, left, right, kind=kind), None)


def special(factor: Expression) -> str | None:
    """The name of the special function that a factor calls, if any."""
    name = None if factor.tree is None else called(factor.tree)
    return name if name in ("strata", "offset", "cluster") else None


def constant_part(factor: Expression) -> Expression | None:
    """The covariate, if the factor is a `const()`."""
    call = factor.tree
    if not isinstance(call, ast.Call) or called(call) != "const":
        return None
    operator = getattr(call.args[0], "op", None) if call.args else None
    if len(call.args) != 1 or call.keywords or isinstance(operator, ast.Add | ast.Mult):
        raise FormulaError(
            f"`{factor.text}`: const() takes one covariate. For several, write const(a) + const(b) or "
            "const(a) * const(b), and for arithmetic const(I(a + b))."
        )
    return Expression.of(call.args[0])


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


def _with_terms(formula: Formula, others: tuple[Hashable, ...] | None) -> Formula:
    right, strata = read_right_side(formula.right, others), {}
    terms: list[Term] = []
    offsets: list[Expression] = []
    clusters: list[Expression] = []
    for term in right.terms:
        if len(term) == 1 and term[0].tree is None:
            terms.append(term)
            continue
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
        is_open=right.is_open,
        has_intercept=right.has_intercept,
        doubts=right.doubts,
        nestings=right.nestings,
    )


def capture_scope(expressions: Iterable[Expression]) -> Scope:
    return Scope.of_caller({name for expression in expressions for name in expression.names()})
