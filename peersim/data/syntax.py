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


def notes_on(terms: str) -> Iterator[str]:
    """Point out the signs that a reader may take in two ways."""
    signs = list(tokens(terms))
    if any(token.in_peer and token.text in ("+", "*") for token in signs):
        yield (
            "Inside peer(), + and * are arithmetic, and give one term. For separate terms,"
            " write peer(a) + peer(b) + peer(a:b)."
        )
    if any(token.text == "/" and not token.in_python for token in signs):
        yield "Among the terms, a/b stands for a + a:b. For a ratio, write I(a / b)."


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


def expand(text: str, stand_in: Callable[[str], str]) -> Any:
    """Return formulaic's terms for a right side, with each factor's text replaced by a stand-in."""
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
    algebra = " ".join(words)
    try:
        _refuse_arithmetic(DefaultFormulaParser().get_ast(algebra), written)
        return Formula(algebra)
    except FormulaSyntaxError as error:
        raise ValueError(re.sub(r"\w+", lambda m: written.get(m[0], m[0]), str(error))) from None


def _refuse_arithmetic(root: Any, written: dict[str, str]) -> None:
    """Refuse an operator that has no effect on terms, since arithmetic must have been meant."""
    nodes = [(root, True)]  # each with whether it is the whole sum, or the start of it
    while nodes:
        node, outermost = nodes.pop()
        if not (sign := _sign(node)):
            continue
        if _is_idle(node, outermost):
            term = _text(node, written, last_two=outermost and sign in _SUMS)
            raise ValueError(
                f"among the terms, {term} is not arithmetic. To compute it, write"
                f" I({term.replace('^', '**').replace(':', '*')})."
            )
        for i, operand in enumerate(node.args):
            nodes.append((operand, outermost and sign in _SUMS and i == 0))


def _is_idle(node: Any, outermost: bool) -> bool:
    sign, first, last = _sign(node), node.args[0], node.args[-1]
    if sign in _POWERS:
        if _sign(last) or not last.token.isdecimal():
            return True
        return _terms(node) == _terms(first) and (last != "1" or not _sign(first))
    if any(not _sign(arg) and arg.kind.value == "value" and arg != "1" for arg in node.args):
        return True
    if sign == "-":
        if outermost and not _sign(last) and last == "1":
            return False
        return len(node.args) == 1 or not _terms(last) <= _terms(first)
    if sign in _PRODUCTS:
        operands = [_terms(operand) - {frozenset()} for operand in _multiplied(node)]
        return any(len(terms) == 1 and operands.count(terms) > 1 for terms in operands)
    return False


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
