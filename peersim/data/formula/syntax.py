"""A formula's text: its tokens, and its parts."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from formulaic.parser.algos import tokenize

from peersim.output.names import PEER_WORDS

PEER_FUNCTIONS = tuple(PEER_WORDS)

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+\s*\(|[\w.]+|\*\*|, ?|.""", re.DOTALL)
_POOLS = re.compile(r"n([+:^]n)*")


class Token(NamedTuple):
    text: str
    brackets: tuple[str, ...]  # those open at it, such as ("(", "log("); a closing one is inside

    @property
    def in_python(self) -> bool:
        return any(bracket != "(" for bracket in self.brackets)

    @property
    def in_peer(self) -> bool:
        """Whether it stands directly inside peer() or one of its kin."""
        return bool(self.brackets) and self.brackets[-1][:-1] in PEER_FUNCTIONS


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
