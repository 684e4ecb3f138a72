"""The one parser of names, for where nothing else is left: a stored run, or a user's function."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache

from peersim.formula.compiler import compile_expression
from peersim.formula.expression import Expression
from peersim.formula.syntax import cut, first_outside_brackets
from peersim.formula.terms import Factor, Term
from peersim.output import Text
from peersim.output.symbols import symbol_of

# A level's text may hold anything, so it runs to the bracket that ends its factor.
_LEVEL = re.compile(r"\[(.*?)\](?=:|$)", re.DOTALL)
_COLUMN = re.compile(r"`[^`]*`|[\w.]*")


@lru_cache(maxsize=10_000)  # Each replication of a user's function asks again.
def term_named(name: str) -> Term:
    """The term with a name like `peer(race)[T.white]:girl`. Any other text is a column's name."""
    factors = []
    rest = name
    while True:
        text = rest[: first_outside_brackets(rest, ":[")]
        level = _LEVEL.match(rest, len(text))
        factors.append(Factor(_expression(text), level[1] if level else ""))
        rest = rest[level.end() if level else len(text) :]
        if not rest.startswith(":"):
            break
        rest = rest[1:]
    term = Term(tuple(factors))
    is_whole = term.name == name and all(expression.name for expression in term.expressions)
    return term if is_whole else Term.of(Expression.of_column(name))


def _expression(text: str) -> Expression:
    with suppress(SyntaxError, ValueError, RecursionError):
        expression = compile_expression(text, lambda name: True, safe=False)
        if expression.name == text:
            return expression
    return Expression.of_column(text)


def stored_label(name: str, labels: Mapping[str, str] | None = None) -> Text:
    """The symbol of one of the model's parameters, or else the term in words, with any `labels`."""
    return symbol_of(name) or term_named(name).label.words(labels or {})


def other_outcome(formula: str, model: str) -> str:
    """The left side of a stored formula, if that is not the `model`'s, and otherwise nothing.

    Two plain names may be two spellings of one column, so one side must be computed.
    """
    own, theirs = (cut(text, "~")[0].strip() for text in (formula, model))
    are_columns = _COLUMN.fullmatch(own) and _COLUMN.fullmatch(theirs)
    return "" if are_columns or own.replace(" ", "") == theirs.replace(" ", "") else own
