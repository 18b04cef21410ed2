"""The right side of a formula as terms. formulaic reads its grammar, and they are expanded here.

formulaic would write out all 16,383 terms of a product of 14 variables before anyone could object.
"""

import itertools
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from .._errors import DataError, FormulaError
from .expression import Expression
from .limits import MAX_TERMS
from .syntax import QUOTED, from_r, parse, unescaped, with_names_escaped

Term: TypeAlias = tuple[Expression, ...]
# In order, and each known by its set of factors. The intercept has none.
_Terms: TypeAlias = dict[frozenset[Expression], Term]

_STRING = re.compile(r"_riskset_string_(\d+)_")
_ARITHMETIC = "Arithmetic and comparisons go inside I(), as in I(x / 10) or I(x > 65)."


class RightSide(NamedTuple):
    terms: tuple[Term, ...]
    has_intercept: bool
    # Whether it has a `.`.
    is_open: bool
    doubts: tuple[str, ...]
    # The pairs of lone factors in `a / b`, which is no ratio.
    nestings: tuple[tuple[Expression, Expression], ...]


def read_right_side(text: str, others: Sequence[Hashable] | None = None) -> RightSide:
    """`others` are the columns that a `.` stands for, once they are known."""
    expansion = _Expansion(text, others)
    terms = expansion.of(expansion.syntax_tree())
    return RightSide(
        tuple(sorted(filter(None, terms.values()), key=len)),
        frozenset() in terms,
        expansion.is_open,
        tuple(expansion.doubts),
        tuple(expansion.nestings),
    )


def _of(terms: Iterable[Term]) -> _Terms:
    found: _Terms = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return found


def _shown(terms: _Terms) -> str:
    return " + ".join(":".join(factor.text for factor in term) for term in terms.values())


class _Expansion:
    def __init__(self, text: str, others: Sequence[Hashable] | None) -> None:
        self.text, self.others, self.is_open = text, others, False
        self.strings: list[str] = []
        self.doubts: list[str] = []
        self.nestings: list[tuple[Expression, Expression]] = []

    def _refusal(self, reason: str, hint: str = "") -> FormulaError:
        hint = from_r(self.text) or hint
        return FormulaError(
            f"Cannot read the right side of the formula, `{self.text}`: {reason}. {hint}".strip()
        )

    def syntax_tree(self) -> Any:
        """formulaic sees neither quoted names nor strings, in which it would look for syntax."""
        from formulaic.errors import FormulaicError
        from formulaic.parser import DefaultFormulaParser

        def hidden(found: re.Match[str]) -> str:
            self.strings.append(found[0])
            return f"_riskset_string_{len(self.strings) - 1}_"

        code = QUOTED.sub(hidden, with_names_escaped(self.text))
        try:
            return DefaultFormulaParser().get_ast(code)
        except (FormulaicError, SyntaxError, ValueError, IndexError, KeyError) as error:
            reason = unescaped(str(error).split("\n")[0].rstrip("."))
            is_arithmetic = re.search(r"[<>=%&]|//", code)
            raise self._refusal(reason, _ARITHMETIC if is_arithmetic else "") from None

    def of(self, root: Any) -> _Terms:
        # A long sum leans to the left, further than Python would recurse.
        spine = []
        while len(getattr(root, "args", ())) == 2:
            spine.append(root)
            root = root.args[0]
        terms = self._unary(root) if hasattr(root, "args") else self._token(root)
        for node in reversed(spine):
            terms = self._binary(node.operator.symbol, terms, node.args[1])
        return terms

    def _token(self, token: Any) -> _Terms:
        text, kind = token.token, token.kind.value
        if kind == "value":
            if text != "1":
                raise self._refusal(f"the number {text} is no term", _ARITHMETIC)
            return _of([()])
        code = _STRING.sub(lambda found: self.strings[int(found[1])], text)
        if kind == "python":
            return _of([(Expression.of(parse(code)),)])
        if code != text:
            raise self._refusal(f"{code} is text", "Quote a column's name with backticks.")
        return _of([(Expression.named(unescaped(text)),)])

    def _unary(self, node: Any) -> _Terms:
        symbol = node.operator.symbol
        if symbol == ".":
            self.is_open = self.others is None
            return _of((Expression.named(name),) for name in self.others or ())
        if symbol == "~":
            raise self._refusal("it cannot have a | or a second ~")
        return self.of(node.args[0]) if symbol == "+" else self._binary("-", {}, node.args[0])

    def _binary(self, symbol: str, left: _Terms, operand: Any) -> _Terms:
        if symbol in ("|", "~"):
            raise self._refusal("it cannot have a | or a second ~")
        if symbol in ("**", "^"):
            return self._power(left, operand)
        right = self.of(operand)
        if symbol == "+":
            for key, term in right.items():
                left.setdefault(key, term)
            return left
        if symbol == "-":
            return self._less(left, right)
        if frozenset() in left or frozenset() in right:
            raise self._refusal("it multiplies a term by a constant", _ARITHMETIC)
        if symbol == ":":
            return self._product(left, right)
        if symbol == "*":
            return _of([*left.values(), *right.values(), *self._product(left, right).values()])
        outer, inner = (left, right) if symbol == "/" else (right, left)
        common = tuple(dict.fromkeys(itertools.chain(*outer.values())))
        if symbol == "/" and len(common) == 1 and [len(key) for key in inner] == [1]:
            self.nestings.append((common[0], next(iter(inner.values()))[0]))
        return _of([*outer.values(), *self._product(_of([common]), inner).values()])

    def _less(self, left: _Terms, right: _Terms) -> _Terms:
        if any(right) and not self.is_open and left.keys().isdisjoint(filter(None, right)):
            self.doubts.append(
                f"`- {_shown(right)}` in the formula takes out a term that is not there. For a "
                "difference, write I(a - b)."
            )
        return {key: term for key, term in left.items() if key not in right}

    def _power(self, terms: _Terms, operand: Any) -> _Terms:
        power = str(getattr(operand, "token", ""))
        if not power.isdigit() or int(power) < 1:
            raise self._refusal("the power of some terms must be a whole number", _ARITHMETIC)
        if len(terms) == 1 and int(power) > 1 and not self.is_open:
            self.doubts.append(
                f"In a formula, a power crosses terms, so `{_shown(terms)}**{power}` is only "
                f"`{_shown(terms)}`. For the power of a number, write I({_shown(terms)} ** {power})."
            )
        crossed = terms
        for _ in range(min(int(power), len(terms)) - 1):
            crossed = self._product(crossed, terms)
        return crossed

    def _product(self, left: _Terms, right: _Terms) -> _Terms:
        terms: _Terms = {}
        for a, b in itertools.product(left, right):
            if a | b not in terms:
                terms[a | b] = tuple(dict.fromkeys(left[a] + right[b]))
                if len(terms) > MAX_TERMS:
                    raise DataError(
                        f"`{self.text}` expands to too many interactions: "
                        f"the limit is {MAX_TERMS:,}. Keep the interactions of low order, as in "
                        "(a + b + c) ** 2."
                    )
        return terms
