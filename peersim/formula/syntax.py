"""A formula's text: its tokens, its parts, and how large it may be."""

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

from formulaic.parser.algos import tokenize

from peersim.formula.functions import DUMMIES, GroupFunction, group_function
from peersim.formula.members import PoolFactor

# Each limit is far above real use, and is checked before the work.
MOST_CHARACTERS = 50_000
MOST_SIGNS = 5000  # between the terms and their factors
MOST_BRACKETS = 50  # inside one another
MOST_OPERATIONS = 150  # each on the result of the one before
MOST_TERMS = 2000  # at any step of the expansion
MOST_FACTORS = 8  # in a term. Each further categorical doubles the parts that it spans.
MOST_PRODUCTS = 200_000  # of two terms, in the whole expansion

TOO_DEEP = (
    f"a term chains too many operations. The limit is {MOST_OPERATIONS}. Compute it first, and add"
    " it to the data as a column."
)

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+\s*\(|[\w.]+|\*\*|, ?|.""", re.DOTALL)
_POOLS = re.compile(r"n([+:^]n)*")


class Token(NamedTuple):
    text: str
    brackets: tuple[str, ...]  # those open at it, such as ("(", "log("); a closing one is inside

    @property
    def in_python(self) -> bool:
        return any(bracket != "(" for bracket in self.brackets)

    @property
    def in_call_of(self) -> GroupFunction | None:
        """The function of a term, such as peer(), directly inside which it stands."""
        function = group_function(self.brackets[-1][:-1]) if self.brackets else None
        return function if function and function.takes_term else None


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
    left, *right = cut(text, "~")
    if len(right) != 1 or not left.strip():
        raise ValueError("it needs an outcome, then ~, then terms joined by +.")
    terms, *pools = cut(right[0], "|")
    if len(pools) > 1:
        raise ValueError("it may have one |. For two kinds of pool, write | a + b.")
    return left, terms, pools[0] if pools else None


def cut(text: str, sign: str) -> list[str]:
    """Split the text at each `sign` that stands outside brackets."""
    parts = [""]
    for token in tokens(text):
        if token.text == sign and not token.brackets:
            parts.append("")
        else:  # formulaic would not take `log (x)` for a call.
            parts[-1] += "".join(token.text.split()) if token.text[-1] == "(" else token.text
    return parts


def pools_in(text: str) -> tuple[PoolFactor, ...]:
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
    return tuple(map(PoolFactor, pools))


def require_short(text: str) -> None:
    """Refuse a formula that is too long, or whose brackets are too deep."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"it has {len(text):,} characters. The limit is {MOST_CHARACTERS:,}.")
    if any(len(token.brackets) > MOST_BRACKETS for token in tokens(text)):
        raise ValueError(f"its brackets are nested too deeply. The limit is {MOST_BRACKETS}.")


def shallow_tree(source: str) -> ast.expr:
    """Parse a Python expression, and refuse it if it chains too many operations."""
    try:
        tree = ast.parse(source, mode="eval").body
    except MemoryError:  # which is how Python's parser says that its stack is full
        raise ValueError(TOO_DEEP) from None
    level = [tree]
    for _ in range(MOST_OPERATIONS + 1):
        children = (child for node in level for child in ast.iter_child_nodes(node))
        level = [child for child in children if isinstance(child, ast.expr)]
        if not level:
            return tree
    raise ValueError(TOO_DEEP)


def first_outside_brackets(text: str, signs: str) -> int:
    """Where the first of these signs stands that is in no brackets and no quotes, or the end."""
    position = 0
    for token in tokens(text):
        if token.text[0] in signs and not token.brackets:
            break
        position += len(token.text)
    return position


def column_in_dummies(text: str) -> str | None:
    """The column of a text like C(race) that stands alone, where no name needs backticks."""
    match = re.fullmatch(rf"{DUMMIES.name}\(\s*`?(.+?)`?\s*\)", text)
    return match[1] if match else None
