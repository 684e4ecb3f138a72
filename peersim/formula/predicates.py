"""A condition such as `girl == 1 and grade in [3, 4]`, as users of pandas, R and Stata write it.

It is read as comparisons, which logic joins. One that reads a gap is undecided, and the logic is
then R's: "true or undecided" is true, and "false and undecided" is false.
"""

import ast
import re
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np

from peersim.formula import syntax
from peersim.formula.expression import Expression
from peersim.model.numerics.compiled import Floats

UNDECIDED = 0.5  # between false and true, so that `and` is the least and `or` the greatest
_AMONG = "∈"
_SIGNS = {"and": "&", "or": "|", "not": "~", "!": "~", "in": _AMONG}
_IS_GAP = "isna"


class Predicate(NamedTuple):
    """A comparison, or an `operator` on its `parts`, or on whether a comparison reads a gap."""

    operator: str = ""
    parts: tuple["Predicate", ...] = ()
    comparison: str = ""

    @classmethod
    def parse(cls, text: str) -> "Predicate":
        syntax.require_short(text)
        if not text.strip():
            raise ValueError("it has no condition. To fit everyone, leave it out.")
        return _parse("".join(_with_signs(text)))

    def comparisons(self) -> Iterator[str]:
        if not self.parts:
            yield self.comparison
        for part in self.parts:
            yield from part.comparisons()

    def truth(self, values_of: Callable[[str], Floats], unknown: Collection[str] = ()) -> Floats:
        """1, 0 or `UNDECIDED` for each member, with the `unknown` comparisons left undecided.

        `values_of` gives a comparison's 1 or 0, or NaN where it reads a gap.
        """
        if self.comparison in unknown:
            return np.full_like(values_of(self.comparison), UNDECIDED)
        if self.operator == _IS_GAP:
            return np.isnan(values_of(self.comparison)).astype(float)
        parts = [part.truth(values_of, unknown) for part in self.parts]
        if self.operator == "~":
            return 1 - parts[0]
        if self.operator:
            return np.min(parts, axis=0) if self.operator == "&" else np.max(parts, axis=0)
        return np.nan_to_num(values_of(self.comparison), nan=UNDECIDED)


def _with_signs(condition: str) -> Iterator[str]:
    """Its tokens, with one sign for each logical word."""
    texts = [token.text for token in syntax.tokens(condition)]
    for before, text, after in zip(["", *texts], texts, [*texts[1:], ""], strict=False):
        word = text.rstrip(" (")
        if text == "=" and before not in ("=", "!", "<", ">") and after != "=":
            raise ValueError("write == to compare two values, as in girl == 1.")
        if text == ", ":
            yield ","
        elif word in _SIGNS and text + after != "!=":
            yield _SIGNS[word] + text.removeprefix(word)
        elif text + before not in ("&&", "||"):
            yield text


def _parse(text: str) -> Predicate:
    text = text.strip()
    for sign in "|&":  # from the one that binds least
        parts = syntax.cut(text, sign)
        if len(parts) > 1:
            return Predicate(sign, tuple(map(_parse, parts)))
    if text.startswith("~"):
        return _negated(_parse(text[1:]))
    if _is_enclosed(text, "("):
        return _parse(text[1:-1])
    if gaps := re.fullmatch(r"(`[^`]*`|[\w.]+)\.(isna|notna)\(\)", text):
        is_gap = Predicate(_IS_GAP, comparison=f"{gaps[1]} == {gaps[1]}")
        return is_gap if gaps[2] == _IS_GAP else _negated(is_gap)
    subject, *lists = (part.strip() for part in syntax.cut(text, _AMONG))
    if len(lists) == 1 and _is_enclosed(lists[0], "[("):
        values = syntax.cut(lists[0][1:-1], ",")
        among = _parse(" | ".join(f"{subject.removesuffix('~')} == {one}" for one in values))
        return _negated(among) if subject.endswith("~") else among
    return Predicate(comparison=text)


def _negated(predicate: Predicate) -> Predicate:
    return Predicate("~", (predicate,))


def _is_enclosed(text: str, openings: str) -> bool:
    """Whether the text starts with one of these brackets, which closes only at its end."""
    tokens = list(syntax.tokens(text))
    is_one = all(token.brackets for token in tokens[1:])
    return len(tokens) > 1 and tokens[0].text in openings and tokens[-1].text in ")]" and is_one


def constants_in(expression: Expression) -> Iterator[tuple[str, object]]:
    """Yield each column that == or != sets against a constant, with that constant."""
    for node in ast.walk(ast.parse(expression.code)):
        match node:
            case ast.Compare(
                ast.Name(word), [ast.Eq() | ast.NotEq()], [ast.Constant(value)]
            ) | ast.Compare(ast.Constant(value), [ast.Eq() | ast.NotEq()], [ast.Name(word)]) if (
                word in expression.columns
            ):
                yield expression.columns[word].column, value
