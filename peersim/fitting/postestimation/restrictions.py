"""Linear restrictions written as text, such as 'x1 = peer(x1), lambda = 0'."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from peersim.errors import ConfigError, suggest
from peersim.model.numerics.compiled import Floats
from peersim.settings import listed


def parse_restrictions(text: str | Sequence[str], names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return (R, q) with Rδ = q, for parameters with these names."""
    joined = ", ".join(map(str, listed(text)))
    plain = _with_plain_names(joined, names).replace("−", "-")
    try:
        parsed = LinearConstraints.from_spec(
            list(_differences(plain)), [f"_{i}" for i in range(len(names))]
        )
    except (FormulaicError, ArithmeticError, LookupError, RuntimeError, SyntaxError, ValueError):
        raise ConfigError(
            f"'{joined}' is not a list of linear restrictions, such as 'lambda = 0, x1 = 2 * x3'."
        ) from None
    matrix = parsed.constraint_matrix
    values = parsed.constraint_values.astype(float)
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.matrix_rank(matrix / lengths) < len(matrix):
        raise ConfigError(f"The restrictions '{joined}' repeat or contradict one another.")
    return matrix, values


def _with_plain_names(text: str, names: Sequence[str]) -> str:
    """Spell parameter i as `_i`, since its name can hold any character.

    Spaces within a name do not count: formulas add some of their own.
    """

    def squeezed(name: str) -> str:
        return "".join(name.split())

    index = {squeezed(name): i for i, name in enumerate(names)} | {
        n: i for i, n in enumerate(names)
    }
    longest_first = sorted(map(squeezed, names), key=len, reverse=True)
    known = "|".join(r"\s*".join(map(re.escape, name)) for name in longest_first)

    def swap(match: re.Match[str]) -> str:
        name = match["known"]
        if name is None:
            word = match[0].strip("`")
            raise ConfigError(f"'{word}' is not a parameter of this fit. {suggest(word, names)}")
        return f"_{index.get(name, index[squeezed(name)])}"

    return re.sub(
        rf"(?<![\w.])(?:`?(?P<known>{known})`?(?![\w.(\[:])|`?[^\W\d][^\s=,+*/-]*)", swap, text
    )


def _differences(text: str) -> Iterator[str]:
    """Yield 'a = b = c' as a − b and b − c. 'a' alone means 'a = 0'.

    formulaic misreads such chains, and knows neither 1e-3 nor a sign after an operator.
    """
    text = re.sub(r"[\d.]+[eE][-+]?\d+", lambda m: np.format_float_positional(float(m[0])), text)
    text = re.sub(r"(?<=[-+*/])\s*([-+]\s*[\w.]+)", r"(\1)", text)
    for equation in text.split(","):
        sides = re.split("==?", equation) if "=" in equation else [equation, "0"]
        if not all(side.strip("() ") and side.count("(") == side.count(")") for side in sides):
            raise ValueError("a side is not a whole expression")
        yield from (f"({left}) - ({right})" for left, right in pairwise(sides))
