"""Multiply out the terms of a formula's right side.

formulaic parses them, but sees only operators and a stand-in for each factor. So it runs no Python,
and a column's name can never be taken for anything else. The expansion gives what formulaic's
does, in the same order. But it stops at the limits, and takes a power one factor at a time, where
formulaic would form 3**20 products for the 7 terms of (a + b + c)^20.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain, product
from typing import Any, NamedTuple

from formulaic.errors import FormulaSyntaxError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode

from peersim.formula import syntax
from peersim.notes import Note

_PARSER = DefaultFormulaParser()  # A new one would build its table of operators again.
_OPERATORS = re.compile(r"[-+*/:^()]+|in")
_FACTORS = ("name", "python")  # the kinds of formulaic's tokens
_SUMS = ("+", "-")
_TOO_MANY_TERMS = (
    f"it has too many terms, once they are multiplied out. The limit is {syntax.MOST_TERMS:,}."
)

_Terms = dict[frozenset[str], tuple[str, ...]]  # each term's factors: as a set, and in their order


class Product(NamedTuple):
    """One term as it is written, which becomes a column for each combination of its levels."""

    factors: tuple[str, ...]  # their stand-ins; the constant has none
    scale: float  # the 2 of 2:x


class Algebra(NamedTuple):
    """The terms of a right side, in which each factor's text is replaced by a stand-in."""

    terms: list[Product]  # those with fewer factors first
    notes: list[Note]  # on the signs that can be read in two ways
    squared: dict[str, str]  # for each factor times itself, a refusal that spares only dummies


def expand(text: str, stand_in: Callable[[str], str]) -> Algebra:
    """Return the terms of `text`. `stand_in` gives the word for a factor."""
    tree, written = _parse(text, stand_in)
    expansion = _Expansion(written)
    terms = expansion.terms(tree, depth=0)
    if expansion.refusal:
        raise ValueError(expansion.refusal)
    if len(_unscaled(terms)) < len(terms):
        raise ValueError("a term stands twice, multiplied by different numbers. Write it once.")
    notes = list(dict.fromkeys(expansion.notes))
    around = (token.in_call_of for token in syntax.tokens(text) if token.text in ("+", "*"))
    for name in dict.fromkeys(f.name for f in around if f and not f.fewest_peers):
        notes.append(Note.of("arithmetic_in_call", function=name))
    in_order = sorted(map(_term, terms.values()), key=lambda term: len(term.factors))
    return Algebra(in_order, notes, expansion.squared)


def _parse(text: str, stand_in: Callable[[str], str]) -> tuple[Any, dict[str, str]]:
    """Return formulaic's tree of the stand-ins, and what the user wrote for each."""
    found = list(tokenize(text))
    factors = {token.token for token in found if token.kind.value in _FACTORS}
    if len(factors) > syntax.MOST_TERMS:
        raise ValueError(_TOO_MANY_TERMS)
    if sum(token.kind.value == "operator" for token in found) > syntax.MOST_SIGNS:
        raise ValueError(f"its terms have too many signs. The limit is {syntax.MOST_SIGNS:,}.")
    words = []
    written = {}
    for token in found:
        word = token.token
        if token.kind.value in _FACTORS:
            word = stand_in(f"`{word}`" if token.kind.value == "name" else word)
            is_quoted = text[token.source_start] == "`"
            written[word] = f"`{token.token}`" if is_quoted else token.token
        elif word == ".":
            raise ValueError("'.' does not stand for the other columns here. Name each one.")
        elif not (_OPERATORS.fullmatch(word) or _is_number(word)):
            raise ValueError(
                f"{word} cannot stand among the terms, but only inside a call: I(...)."
            )
        words.append("%in%" if word == "in" else word)
    try:
        return _PARSER.get_ast(" ".join(words)), written
    except FormulaSyntaxError as error:
        raise ValueError(re.sub(r"\w+", lambda m: written.get(m[0], m[0]), str(error))) from None


@dataclass
class _Expansion:
    """Expands a tree, and gathers the signs that may be meant as arithmetic."""

    written: dict[str, str]
    notes: list[Note] = field(default_factory=list)
    refusal: str = ""  # of the outermost sign that can only be arithmetic
    squared: dict[str, str] = field(default_factory=dict)
    products: int = 0  # formed so far

    def terms(self, node: Any, depth: int) -> _Terms:
        """Return the terms of a node that lies `depth` operations below the root."""
        return self._expand(node, depth)[0]

    def _expand(self, node: Any, depth: int) -> tuple[_Terms, list[_Terms]]:
        """Return the node's terms, and those of each operand that is multiplied to give them."""
        if depth > syntax.MOST_OPERATIONS:
            raise ValueError(syntax.TOO_DEEP)
        sign = _sign(node)
        if sign is None:
            terms = _single([node.token])
        elif sign in _SUMS:
            terms = self._sum(node, depth)
        elif sign in ("^", "**"):
            terms = self._power(node, depth)
        else:
            return self._product(node, depth)
        return terms, [terms]

    def _sum(self, node: Any, depth: int) -> _Terms:
        """Add and remove terms from left to right. A sum may be too long for recursion."""
        steps = []
        while _sign(node) in _SUMS and len(node.args) == 2:
            steps.append(node)
            node = node.args[0]
        if _sign(node) in _SUMS:  # a sign before the first term
            steps.append(node)
            terms = {}
        else:
            terms = dict(self.terms(node, depth + 1))
        for step in reversed(steps):
            operand = self.terms(step.args[-1], depth + 1)
            if _numbers_in(step):
                self.refusal = self._refusal(step, last_two=depth == 0)
            if _sign(step) == "+":
                _add(terms, operand)
                continue
            # formulaic writes `0 +` as `-1 +`.
            drops_constant = _is_literal(step.args[-1]) and (depth == 0 or len(step.args) == 1)
            if not drops_constant and not operand.keys() <= terms.keys():
                self.notes.append(self._on_removal(step, last_two=depth == 0))
            for key in operand:
                terms.pop(key, None)
        return terms

    def _power(self, node: Any, depth: int) -> _Terms:
        """Multiply the base by itself, until that changes nothing."""
        base, exponent = node.args
        terms = first = self.terms(base, depth + 1)
        is_whole = _sign(exponent) is None and exponent.token.isdecimal()
        power = int(exponent.token) if is_whole else 0
        for _ in range(power - 1):
            before = list(terms.values())
            terms = self._times(terms, first)
            if list(terms.values()) == before:
                break
        is_idle = _unscaled(terms) == _unscaled(first)
        if is_idle and not (power == 1 and _sign(base)):
            self.refusal = self._refusal(node)
        return terms

    def _product(self, node: Any, depth: int) -> tuple[_Terms, list[_Terms]]:
        """Expand a:b, a*b, a/b or b %in% a."""
        sign = _sign(node)
        left, left_operands = self._expand(node.args[0], depth + 1)
        right, right_operands = self._expand(node.args[1], depth + 1)
        if sign == ":":
            terms = self._times(left, right)
        elif sign == "*":
            terms = dict(left)
            _add(terms, right)
            _add(terms, self._times(left, right))
        else:
            outer, inner = (left, right) if sign == "/" else (right, left)
            terms = dict(outer)
            _add(terms, self._times(_single([*chain(*outer.values())]), inner))
        if sign == "in":
            return terms, [terms]

        numbers = _numbers_in(node)
        if numbers and sign == ":":
            self.notes.append(Note.of("scaled_term", term=self._text(node), number=numbers[0]))
        elif numbers:
            self.refusal = self._refusal(node)
        elif sign == "/":
            self.notes.append(Note.of("slash_is_nesting"))
        operands = left_operands + right_operands
        repeated = _lone_terms(left_operands) & _lone_terms(right_operands)
        for word in chain(*repeated):
            self.squared[word] = self._refusal(node)
        return terms, operands

    def _times(self, left: _Terms, right: _Terms) -> _Terms:
        """Multiply each term on the left by each on the right."""
        self.products += len(left) * len(right)
        if self.products > syntax.MOST_PRODUCTS:
            raise ValueError(
                "multiplying it out takes too many products of terms. The limit is"
                f" {syntax.MOST_PRODUCTS:,}."
            )
        terms: _Terms = {}
        for first, second in product(left, right):
            if first | second not in terms:
                _add(terms, _single([*left[first], *right[second]]))
        return terms

    def _on_removal(self, node: Any, *, last_two: bool) -> Note:
        term = self._text(node, last_two=last_two)
        removed = self._text(node.args[-1])
        return Note.of("minus_is_removal", term=term, removed=removed, arithmetic=_as_python(term))

    def _refusal(self, node: Any, *, last_two: bool = False) -> str:
        term = self._text(node, last_two=last_two)
        remedy = f"To compute it, write I({_as_python(term)})."
        return f"among the terms, {term} is not arithmetic. {remedy}"

    def _text(self, node: Any, *, last_two: bool = False) -> str:
        """Spell a node as the user did, or only the `last_two` operands of a sum."""
        sign = _sign(node)
        if sign is None:
            return self.written.get(node.token, node.token)
        operands = list(node.args)
        if last_two and _sign(operands[0]) in _SUMS:
            operands[0] = operands[0].args[-1]
        texts = []
        for i, operand in enumerate(operands):
            binds = (
                not _sign(operand) or operand.operator.precedence >= node.operator.precedence + i
            )
            texts.append(self._text(operand) if binds else f"({self._text(operand)})")
        if len(texts) == 1:
            return sign + texts[0]
        return (f" {sign} " if sign in _SUMS else sign).join(texts)


def _single(words: list[str]) -> _Terms:
    """Return the one term that is the product of these factors."""
    factors = tuple(dict.fromkeys(words))
    if len(factors) > syntax.MOST_FACTORS:
        raise ValueError(
            f"a term multiplies too many factors. The limit is {syntax.MOST_FACTORS}. For all"
            " interactions of two, write (a + b + c)^2."
        )
    return {frozenset(factors): factors}


def _add(terms: _Terms, more: _Terms) -> None:
    """Append to `terms` those that it lacks."""
    for key, factors in more.items():
        terms.setdefault(key, factors)
    if len(terms) > syntax.MOST_TERMS + 1:  # with the constant
        raise ValueError(_TOO_MANY_TERMS)


def _unscaled(terms: _Terms) -> set[frozenset[str]]:
    """Each term's factors other than numbers, of which the constant has none."""
    return {frozenset(word for word in term if not _is_number(word)) for term in terms}


def _lone_terms(operands: list[_Terms]) -> set[frozenset[str]]:
    """The terms that are by themselves one of the operands, apart from a constant."""
    few = (_unscaled(terms) - {frozenset()} for terms in operands if len(terms) <= 2)
    return {term for terms in few if len(terms) == 1 for term in terms}


def _as_python(term: str) -> str:
    return term.replace("^", "**").replace(":", "*")


def _term(words: tuple[str, ...]) -> Product:
    factors = tuple(word for word in words if not _is_number(word))
    return Product(factors, math.prod(map(float, filter(_is_number, words))))


def _numbers_in(node: Any) -> list[str]:
    """The operands that are numbers, other than the 1 that stands for the constant."""
    return [arg.token for arg in node.args if _is_literal(arg) and arg.token != "1"]


def _is_literal(node: Any) -> bool:
    return _sign(node) is None and _is_number(node.token)


def _is_number(word: str) -> bool:
    return word.replace(".", "", 1).isdecimal()


def _sign(node: Any) -> str | None:
    return node.operator.symbol if isinstance(node, ASTNode) else None
