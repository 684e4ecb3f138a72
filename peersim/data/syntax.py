"""A formula's text: from what economists write to what formulaic reads, and back.

What stands inside a call must be Python there. So `peer(a:b)` travels as `peer(a, b)`, `I(x^2)` as
`I(x**2)`, and a column such as `class` or `free.lunch` under an alias.
"""

import ast
import keyword
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+\s*\(|[\w.]+|\*\*|, ?|.""", re.DOTALL)
_DOTTED = re.compile(r"[^\W\d]\w*\.[\w.]*")
_R_FACTOR = re.compile(r"((?:as\.)?factor)\s*\(")
_STATA_FACTOR = re.compile(r"(i|i?b(?:\d+|n)|c)\.([^\W\d]\w*|\()")
_NOT_COLUMNS = {"np", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff"}


class _Token(NamedTuple):
    text: str
    brackets: tuple[str, ...]  # those open at it, such as ("(", "log("); a closing one is inside

    @property
    def in_python(self) -> bool:
        return any(bracket != "(" for bracket in self.brackets)

    @property
    def in_peer(self) -> bool:
        return self.brackets[-1:] == ("peer(",)


def _tokens(text: str) -> Iterator[_Token]:
    brackets: tuple[str, ...] = ()
    for token in _TOKEN.findall(text):
        yield _Token(token, brackets)
        if token.endswith(("(", "[", "{")):
            brackets += ("".join(token.split()),)
        elif token in (")", "]", "}"):
            brackets = brackets[:-1]


@dataclass(frozen=True)
class Translation:
    text: str  # for formulaic
    aliases: dict[str, str]  # each with the name as it was written
    notes: tuple[str, ...]

    @classmethod
    def of(cls, text: str, is_column: Callable[[str], bool]) -> "Translation":
        """Translate, or raise a ValueError for a form that would silently mean something else."""
        tokens = list(_tokens(text))
        solid = [token for token in tokens if not token.text.isspace()]
        _refuse_other_dialects([token.text for token in solid], is_column)
        _refuse_traps(solid)
        inside = sorted({token.text for token in tokens if token.in_python})
        awkward = [word for word in inside if _is_awkward(word) and is_column(word.strip("`"))]
        alias_of = {word: f"_alias_{i}_" for i, word in enumerate(awkward)}

        def translate(token: _Token) -> str:
            if token.in_peer and token.text == ":":
                return ","
            if token.in_python and token.text == "^":
                return "**"
            return alias_of.get(token.text, token.text) if token.in_python else token.text

        notes = []
        if any(token.in_peer and token.text in ("+", "*") for token in tokens):
            notes.append(
                "Inside peer(), + and * are arithmetic, and give one term. For separate terms,"
                " write peer(a) + peer(b) + peer(a:b)."
            )
        aliases = {alias: word for word, alias in alias_of.items()}
        return cls("".join(map(translate, tokens)), aliases, tuple(notes))

    def column(self, name: str) -> str:
        """The column that a name in the translated text stands for."""
        return self.aliases[name].strip("`") if name in self.aliases else name

    def restore(self, term: str) -> str:
        """Spell one of formulaic's terms as the user did."""
        term = "".join(
            ":" if t.in_peer and t.text.strip() == "," else t.text for t in _tokens(term)
        )
        return re.sub(r"_alias_\d+_", lambda match: self.aliases.get(match[0], match[0]), term)


def _is_awkward(word: str) -> bool:
    return keyword.iskeyword(word.strip("`")) or bool(_DOTTED.fullmatch(word))


def _refuse_other_dialects(words: list[str], is_column: Callable[[str], bool]) -> None:
    for word, following in pairwise([*words, ""]):
        if match := _R_FACTOR.fullmatch(word):
            raise ValueError(f"for R's {match[1]}({following}), write C({following}).")
        if (match := _STATA_FACTOR.fullmatch(word)) and not is_column(word):
            name = following if match[2] == "(" else match[2]
            ours = name if match[1] == "c" else f"C({name})"
            raise ValueError(f"for Stata's {match[1]}.{name}, write {ours}.")


def _refuse_traps(tokens: list[_Token]) -> None:
    for before, token in pairwise(tokens):
        is_empty = before.text.endswith("(") and token.text == ")"
        if token.in_peer and (is_empty or token.text.strip() == ","):
            raise ValueError("peer() takes one term: write peer(a) + peer(b), or peer(a:b).")
        ends_a_sum = before.text == ")" and not before.in_python
        if token.text in ("^", "**") and not token.in_python and not ends_a_sum:
            raise ValueError("a power goes inside I(), as in I(x**2).")
        if token.text == "." and not token.in_python:
            raise ValueError("'.' does not stand for the other columns here. Name each one.")


def columns_in(expression: str) -> Iterator[tuple[str, bool]]:
    """Yield each column in a Python expression, and whether it is there as `C(column)`."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted[name := f"_quoted_{len(quoted)}_"] = match[1]
        return name

    nodes = list(ast.walk(ast.parse(re.sub("`([^`]*)`", stand_in, expression), mode="eval")))
    calls = [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    functions: dict[ast.AST, str] = {
        call.func: call.func.id for call in calls if isinstance(call.func, ast.Name)
    }
    wrapped = {call.args[0] for call in calls if call.args and functions[call.func] == "C"}
    for call in calls:
        if functions[call.func] == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            yield str(call.args[0].value), call in wrapped
    for node in nodes:
        if isinstance(node, ast.Name) and not (node in functions or node.id in _NOT_COLUMNS):
            yield quoted.get(node.id, node.id), node in wrapped
