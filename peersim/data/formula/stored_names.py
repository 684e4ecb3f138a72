"""The one parser of names, for where nothing else is left: a stored run, or a user's function."""

import re
from contextlib import suppress

from peersim.data.formula.compiler import compile_expression
from peersim.data.formula.labels import Label
from peersim.data.formula.syntax import tokens

# A level's text may hold anything, so it runs to the bracket that ends its factor.
_LEVEL = re.compile(r"\[(.*?)\](?=:|$)", re.DOTALL)


def label_of(name: str) -> Label:
    """The label of a name such as `peer(race)[T.white]:girl`. Any other text stays as it is."""
    factors = []
    rest = name
    while True:
        text = _first_factor(rest)
        level = _LEVEL.match(rest, len(text))
        factors.append(_label_of_factor(text).at_level(level[1] if level else ""))
        rest = rest[level.end() if level else len(text) :]
        if not rest.startswith(":"):
            break
        rest = rest[1:]
    label = Label.product(factors)
    is_whole = label.name == name and all(factor.name for factor in factors)
    return label if is_whole else Label.plain(name)


def _first_factor(name: str) -> str:
    text = ""
    for token in tokens(name):
        if token.text in (":", "[") and not token.brackets:
            break
        text += token.text
    return text


def _label_of_factor(text: str) -> Label:
    with suppress(SyntaxError, ValueError, RecursionError):
        label = compile_expression(text, lambda name: True, safe=False).label
        if label.name == text:
            return label
    return Label.plain(text)
