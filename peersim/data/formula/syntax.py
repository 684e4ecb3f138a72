"""A formula's text: its parts, and the algebra of its terms.

formulaic expands the algebra, but sees only operators and a stand-in for each factor. So it runs no
Python, and a column's name can never be taken for anything else.
"""

import re
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaSyntaxError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+\s*\(|[\w.]+|\*\*|, ?|.""", re.DOTALL)
_R_FACTOR = re.compile(r"((?:as\.)?factor)\s*\(")
_STATA_FACTOR = re.compile(r"(i|i?b(?:\d+|n)|c)\.([^\W\d]\w*|\()")
_OPERATORS = re.compile(r"[-+*/:^()]+|in")
_POOLS = re.compile(r"n([+:^]n)*")
_POWERS, _PRODUCTS, _SUMS = ("^", "**"), ("*", ":", "/"), ("+", "-")


class Token(NamedTuple):
    text: str
    brackets: tuple[str, ...]  # those open at it, such as ("(", "log("); a closing one is inside

    @property
    def in_python(self) -> bool:
        return any(bracket != "(" for bracket in self.brackets)

    @property
    def in_peer(self) -> bool:
        return self.brackets[-1:] == ("peer(",)


def tokens(text: str) -> Iterator[Token]:
    brackets: tuple[str, ...] = ()
    for token in _TOKEN.findall(text):
        yield Token(token, brackets)
        if token.endswith(("(", "[", "{")):
            brackets += ("".join(token.split()),)
        elif token in (")", "]", "}"):
            brackets = brackets[:-1]


def split(text: str) -> tuple[str, str, str | None]:
    """Return the outcome, the terms, and what follows `|` if there is one."""
    left, *right = _cut(text, "~")
    if len(right) != 1 or not left.strip():
        raise ValueError("it needs an outcome, then ~, then terms joined by +.")
    terms, *pools = _cut(right[0], "|")
    if len(pools) > 1:
        raise ValueError("it may have one |. For two kinds of pool, write | a + b.")
    return left, terms, pools[0] if pools else None


def _cut(text: str, sign: str) -> list[str]:
    parts = [""]
    for token in tokens(text):
        if token.text == sign and not token.brackets:
            parts.append("")
        else:  # formulaic would not take `log (x)` for a call.
            parts[-1] += "".join(token.text.split()) if token.text[-1] == "(" else token.text
    return parts


def refuse_other_dialects(text: str, is_column: Callable[[str], bool]) -> None:
    words = [token.text for token in tokens(text) if not token.text.isspace()]
    for word, following in pairwise([*words, ""]):
        if match := _R_FACTOR.fullmatch(word):
            raise ValueError(f"for R's {match[1]}({following}), write C({following}).")
        if (match := _STATA_FACTOR.fullmatch(word)) and not is_column(word):
            name = following if match[2] == "(" else match[2]
            ours = name if match[1] == "c" else f"C({name})"
            raise ValueError(f"for Stata's {match[1]}.{name}, write {ours}.")


def pools_in(text: str) -> tuple[tuple[str, ...], ...]:
    """Read `a:b + c` as the columns (a, b) and (c,)."""
    found = list(tokenize(re.sub(r"\bC\(([^(),]*)\)", r"\1", text)))
    if not _POOLS.fullmatch("".join("n" if t.kind.value == "name" else f"{t}"[:2] for t in found)):
        raise ValueError("after |, name the pools' columns, as in | school, | a:b or | a + b.")
    pools: list[list[str]] = [[]]
    for token in found:
        if token.kind.value == "name":
            pools[-1].append(token.token)
        elif token.token == "+":
            pools.append([])
    return tuple(map(tuple, pools))


class Algebra(NamedTuple):
    """The terms of a right side, in which each factor's text is replaced by a stand-in."""

    terms: Any  # formulaic's
    notes: list[str]  # on the signs that can be read in two ways
    squared: dict[str, str]  # for each factor times itself, a refusal that spares only dummies


def expand(text: str, stand_in: Callable[[str], str]) -> Algebra:
    words, written = [], {}
    for token in tokenize(text):
        word, kind = token.token, token.kind.value
        if kind in ("name", "python"):
            word = stand_in(f"`{word}`" if kind == "name" else word)
            is_quoted = text[token.source_start] == "`"
            written[word] = f"`{token.token}`" if is_quoted else token.token
        elif "|" in word:
            raise ValueError("pools follow all the terms, outside brackets: y ~ x | school.")
        elif word == ".":
            raise ValueError("'.' does not stand for the other columns here. Name each one.")
        elif not (_OPERATORS.fullmatch(word) or word.replace(".", "", 1).isdecimal()):
            raise ValueError(
                f"{word} cannot stand among the terms, but only inside a call: I(...)."
            )
        words.append("%in%" if word == "in" else word)
    spelt = " ".join(words)
    try:
        notes, squared = _doubts(DefaultFormulaParser().get_ast(spelt), written)
        terms = Formula(spelt)
    except FormulaSyntaxError as error:
        raise ValueError(re.sub(r"\w+", lambda m: written.get(m[0], m[0]), str(error))) from None
    if any(token.in_peer and token.text in ("+", "*") for token in tokens(text)):
        notes.append(
            "Inside peer(), + and * are arithmetic, and give one term. For separate terms,"
            " write peer(a) + peer(b) + peer(a:b)."
        )
    return Algebra(terms, notes, squared)


def _doubts(root: Any, written: dict[str, str]) -> tuple[list[str], dict[str, str]]:
    """Find the operators that may be meant as arithmetic, and refuse those that must be."""
    notes = []
    squared: dict[str, str] = {}
    nodes = [(root, True)]  # each with whether it is the whole sum, or the start of it
    while nodes:
        node, outermost = nodes.pop()
        if not (sign := _sign(node)):
            continue
        nodes += [(arg, outermost and sign in _SUMS and not i) for i, arg in enumerate(node.args)]
        first, last = node.args[0], node.args[-1]
        term = _text(node, written, last_two=outermost and sign in _SUMS)
        remedy = f"To compute it, write I({term.replace('^', '**').replace(':', '*')})."
        refusal = f"among the terms, {term} is not arithmetic. {remedy}"
        numbers = [arg.token for arg in node.args if _is_number(arg) and arg != "1"]
        if _is_idle_power(node) if sign in _POWERS else numbers and sign != ":":
            raise ValueError(refusal)
        if sign in _PRODUCTS:
            operands = [_terms(operand) - {frozenset()} for operand in _multiplied(node)]
            for terms in operands:
                if len(terms) == 1 and operands.count(terms) > 1:
                    squared |= dict.fromkeys(next(iter(terms)), refusal)
        if sign == ":" and numbers:
            notes.append(f"The term {term} is multiplied by {numbers[0]}, but its name omits that.")
        elif sign == "/":
            notes.append("Among the terms, a/b stands for a + a:b. For a ratio, write I(a / b).")
        elif sign == "-" and _removes_nothing(first, last, outermost):
            notes.append(
                f"Among the terms, {term} is not a difference: {_text(last, written)} is left out"
                f" of it. {remedy}"
            )
    return list(dict.fromkeys(notes)), squared


def _is_idle_power(node: Any) -> bool:
    base, power = node.args
    if _sign(power) or not power.token.isdecimal():
        return True
    return _terms(node) == _terms(base) and (power != "1" or not _sign(base))


def _removes_nothing(first: Any, last: Any, outermost: bool) -> bool:
    if _is_number(last) and (outermost or first is last):  # formulaic writes `0 +` as `-1 +`
        return False
    return first is last or not _terms(last) <= _terms(first)


def _is_number(node: Any) -> bool:
    return not _sign(node) and node.kind.value == "value"


def _sign(node: Any) -> str | None:
    return node.operator.symbol if isinstance(node, ASTNode) else None


def _multiplied(node: Any) -> list[Any]:
    if _sign(node) not in _PRODUCTS:
        return [node]
    return [operand for arg in node.args for operand in _multiplied(arg)]


def _terms(node: Any) -> set[frozenset[str]]:
    """Each term as the set of its factors, which is empty for the constant."""
    return {
        frozenset(factor.expr for factor in term.factors if factor.eval_method.value != "literal")
        for term in node.to_terms()
    }


def _text(node: Any, written: dict[str, str], *, last_two: bool = False) -> str:
    if not (sign := _sign(node)):
        return written.get(node.token, node.token)
    operands = list(node.args)
    if last_two and _sign(operands[0]) in _SUMS:
        operands[0] = operands[0].args[-1]
    texts = []
    for i, operand in enumerate(operands):
        binds = not _sign(operand) or operand.operator.precedence >= node.operator.precedence + i
        texts.append(_text(operand, written) if binds else f"({_text(operand, written)})")
    if len(texts) == 1:
        return sign + texts[0]
    return (f" {sign} " if sign in _SUMS else sign).join(texts)
