"""Linear restrictions written as text, such as 'x1 = peer(x1), lambda = 0'."""

import ast
import re
from collections.abc import Sequence

import numpy as np

from peersim.errors import ConfigError, suggest
from peersim.model.numerics.compiled import Floats
from peersim.settings import listed


def parse_restrictions(text: str | Sequence[str], names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return (R, q) with Rδ = q, for parameters with these names."""
    joined = ", ".join(map(str, listed(text)))
    plain = _with_plain_names(joined, names).replace("−", "-")
    try:
        rows = np.array([row for part in plain.split(",") for row in _equations(part, len(names))])
        if not np.isfinite(rows).all():
            raise ValueError
    except (SyntaxError, ValueError, OverflowError):
        raise ConfigError(
            f"'{joined}' is not a list of linear restrictions, such as 'lambda = 0, x1 = 2 * x3'."
        ) from None
    matrix, values = rows[:, :-1], -rows[:, -1]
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
        if (name := match["known"]) is None:
            word = match[0].strip("`")
            raise ConfigError(f"'{word}' is not a parameter of this fit. {suggest(word, names)}")
        return f"_{index.get(name, index[squeezed(name)])}"

    return re.sub(
        rf"(?<![\w.])(?:`?(?P<known>{known})`?(?![\w.(\[:])|`?[^\W\d][^\s=,+*/-]*)", swap, text
    )


def _equations(text: str, width: int) -> list[Floats]:
    """Each equation of 'a = b = c' as a form that is zero. 'a' alone means 'a = 0'."""
    sides = re.split("==?", text) if "=" in text else [text, "0"]
    with np.errstate(all="ignore"):
        forms = [_linear(ast.parse(side.strip(), mode="eval").body, width) for side in sides]
        return list(-np.diff(forms, axis=0))


def _linear(node: ast.expr, width: int) -> Floats:
    """(width + 1,) an expression's coefficient on each parameter, and then its constant."""
    match node:
        case ast.Name(name):
            return np.eye(1, width + 1, int(name[1:]))[0]
        case ast.Constant(int() | float() as value):
            return np.eye(1, width + 1, width)[0] * float(value)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _linear(operand, width) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(first, operator, second):
            left, right = _linear(first, width), _linear(second, width)
            match operator:
                case ast.Add():
                    return left + right
                case ast.Sub():
                    return left - right
                case ast.Mult() if not (left[:-1].any() and right[:-1].any()):
                    return left * right[-1] if left[:-1].any() else right * left[-1]
                case ast.Div() if not right[:-1].any():
                    return left / right[-1]
    raise ValueError("not linear")
