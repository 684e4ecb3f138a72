"""A condition such as `girl == 1 and grade in [3, 4]`, as users of pandas, R and Stata write it."""

import re
from collections.abc import Iterator

from peersim.formula import syntax

_SIGNS = {"and": "&", "or": "|", "not": "~", "!": "~"}
_AMONG = "∈"  # stands for `in`


def as_expression(condition: str) -> str:
    """The same in a formula's language, where & and | bind more tightly than a comparison does."""
    syntax.require_short(condition)
    if not condition.strip():
        raise ValueError("it has no condition. To fit everyone, leave it out.")
    return _bracketed("".join(_with_signs(condition)))


def _with_signs(condition: str) -> Iterator[str]:
    """Its tokens, with one sign for each logical word."""
    texts = [token.text for token in syntax.tokens(condition)]
    for before, text, after in zip(["", *texts], texts, [*texts[1:], ""], strict=False):
        word, bracket = re.findall(r"(?s)(.*?)(\s*\(|)\Z", text)[0]
        if text == "!" and after == "=":
            yield text
        elif text == "=" and before not in ("=", "!", "<", ">") and after != "=":
            raise ValueError("write == to compare two values, as in girl == 1.")
        elif text == ", ":
            yield ","
        elif word == "in":
            yield _AMONG + bracket
        elif not (text == before and text in "&|"):  # && is &.
            yield _SIGNS.get(word, word) + bracket


def _bracketed(text: str) -> str:
    text = text.strip()
    for sign in "|&":  # from the one that binds least
        parts = syntax.cut(text, sign)
        if len(parts) > 1:
            return f" {sign} ".join(f"({_bracketed(part)})" for part in parts)
    if text.startswith("~"):
        return f"~({_bracketed(text[1:])})"
    if _is_enclosed(text):
        return _bracketed(text[1:-1])
    subject, *lists = (part.strip() for part in syntax.cut(text, _AMONG))
    if len(lists) == 1 and _is_enclosed(lists[0], "[("):
        values = syntax.cut(lists[0][1:-1], ",")
        among = " | ".join(f"({subject.removesuffix('~')} == {value})" for value in values)
        return f"~({among})" if subject.endswith("~") else among
    return text


def _is_enclosed(text: str, openings: str = "(") -> bool:
    """Whether the text starts with one of these brackets, which closes only at its end."""
    tokens = list(syntax.tokens(text))
    is_one = all(token.brackets for token in tokens[1:])
    return len(tokens) > 1 and tokens[0].text in openings and tokens[-1].text in ")]" and is_one
