"""Variables, levels and groups in the user's own words."""

import ast
import math
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from .._data.design import Design
from .._data.factors import CategoricalFactor
from .._data.grouping import Keys
from .._data.syntax import called, parse, unparse
from .._errors import FormulaError

# By a column or a term of the formula, or by a pair of that and one of its values.
Labels: TypeAlias = Mapping[Any, str]
TIMES, ARROW = " \u00d7 ", " \u2192 "
_WRAPPERS = ("C", "factor", "I", "strata", "const", "pd.cut", "pd.qcut")


def checked_labels(labels: Labels | None) -> dict[Any, str]:
    if not isinstance(labels, Mapping | None):
        raise TypeError("labels must be a dict, such as {'age': 'Age, years', ('sex', 1): 'Men'}.")
    return {key: str(text) for key, text in (labels or {}).items()}


def worded(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(worded, value))
    if isinstance(value, pd.Interval):
        low = ">" * value.open_left + worded(value.left)
        if value.left == -math.inf:
            return ("<" if value.open_right else "\u2264") + worded(value.right)
        if value.right == math.inf:
            return "\u2265" * value.closed_left + low
        return f"{low} to {'<' * value.open_right}{worded(value.right)}"
    if isinstance(value, bool):
        return "Yes" if value else "No"
    return f"{value:.10g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


class Name(NamedTuple):
    """One factor of a formula."""

    # Without what only says how it is coded: `stage` for `C(stage, ref='I')`.
    plain: str
    text: str
    columns: tuple[Hashable, ...]
    # The function of time of a tt().
    suffix: str = ""

    @staticmethod
    def of_column(column: Hashable) -> "Name":
        return Name(str(column), str(column), (column,))

    @staticmethod
    def of_text(
        text: str, columns: tuple[Hashable, ...], is_spline: bool = False, is_joint: bool = False
    ) -> "Name":
        if text in map(str, columns):
            return Name(text, text, columns)
        try:
            parts = [parse(text)]
        except FormulaError:
            return Name(text, text, columns)
        call, suffix = parts[0], ""
        if isinstance(call, ast.Call) and called(call) == "tt":
            (covariate, function), is_spline = call.args, False
            body = unparse(getattr(function, "body", function))
            if is_joint:
                parts = [parse(_applied(function, body, covariate))]
            else:
                parts = [covariate]
                suffix = TIMES + (
                    f"({body})" if isinstance(function, ast.Lambda) else f"{body}(time)"
                )
        while (
            isinstance(call := parts[0], ast.Call)
            and call.args
            and (is_spline or unparse(call.func) in _WRAPPERS)
        ):
            parts, is_spline = call.args if called(call) == "strata" else call.args[:1], False
        plain = ", ".join(map(unparse, parts))
        spellings = {f"`{name}`": str(name) for name in columns} | {
            f"Q({name!r})": str(name) for name in columns
        }
        return Name(_replaced(plain, spellings), text, columns, suffix)

    @staticmethod
    def of(design: Design, text: str) -> "Name":
        factor = design.factors[text]
        if isinstance(factor, CategoricalFactor):
            return Name.of_text(factor.text, factor.sources)
        return Name.of_text(
            text, factor.sources, len(factor.fields) > 1, text in design.joint_functions
        )

    def _keys(self) -> list[Hashable]:
        own = [name for name in self.columns if str(name) == self.plain]
        return [self.text, *(() if self.suffix else (self.plain, *own))]

    def find(self, labels: Labels, *value: Any) -> str | None:
        """The label of the factor, or of one `value` of it. Spaces in a term do not count."""
        for own in self._keys():
            if (key := (own, *value) if value else own) in labels:
                return labels[key]
        bare = self.text.replace(" ", "")
        spaced = (key for key in labels if isinstance(key, str) and key.replace(" ", "") == bare)
        return None if value or "(" not in bare else next(map(labels.get, spaced), None)

    def step(self, labels: Labels) -> str:
        """What one unit is, for a number whose two values have labels."""
        for low in (0, 1):
            ends = self.find(labels, low + 1), self.find(labels, low)
            if all(ends) and self.find(labels, 2 - 2 * low) is None:
                return ": {} vs {}".format(*ends)
        return ""

    def under(self, labels: Labels) -> str:
        """A column's label never stands for a function of it, whose unit is another."""
        named = {str(name): labels[name] for name in self.columns if name in labels}
        found = self.find(labels)
        if found is not None or self.plain in map(str, self.columns):
            return found or _replaced(self.plain, named) + self.suffix
        text = self.plain.replace(" >= ", " \u2265 ").replace(" <= ", " \u2264 ")
        text = (
            re.sub(r" \*\* ([23])$", lambda power: (" squared", " cubed")[int(power[1]) - 2], text)
            if text.count(" ") == 2
            else text
        )
        if (unit := re.fullmatch(r"(.*) / ([\d.]+)", text)) and unit[1] in map(str, self.columns):
            text = f"{unit[1]} (per {unit[2]})"
        return _replaced(text, named) + self.suffix


def _applied(function: ast.expr, body: str, covariate: ast.expr) -> str:
    """A function of a covariate and time, with the covariate written in."""
    if not isinstance(function, ast.Lambda) or not function.args.args:
        return f"{body}({unparse(covariate)}, time)"
    return _replaced(body, {function.args.args[0].arg: f"({unparse(covariate)})"})


def _replaced(text: str, words: Mapping[str, str]) -> str:
    choices = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    pattern = rf"(?<![\w.'])(?:{choices})(?![\w('])"
    return re.sub(pattern, lambda found: words[found[0]], text) if words else text


class Level(NamedTuple):
    name: Name
    value: Any

    def under(self, labels: Labels) -> Any:
        found = self.name.find(labels, self.value)
        return self.value if found is None else found

    def in_words(self, labels: Labels) -> str:
        """Text stands alone, and a number comes with the name of its column."""
        own = self.under(labels)
        if isinstance(own, str):
            return own
        if isinstance(own, tuple) and len(own) == len(self.name.columns):
            parts = map(Level, map(Name.of_column, self.name.columns), own)
            return ", ".join(part.in_words(labels) for part in parts)
        return f"{self.name.under(labels)}{':' * isinstance(own, bool)} {worded(own)}"


def group_labels(keys: Keys, labels: Labels | None = None) -> list[str]:
    columns = {name: values.tolist() for name, values in keys.columns.items()}
    moves = [columns.pop(name) for name in ("from_state", "to_state") if "to_state" in columns]
    parts = [
        [Level(Name.of_column(name), value).in_words(labels or {}) for value in values]
        for name, values in columns.items()
    ]
    if moves:
        parts.append([f"{a}{ARROW}{b}" for a, b in zip(*moves, strict=True)])
    return [", ".join(words) for words in zip(*parts, strict=True)] or [""]
