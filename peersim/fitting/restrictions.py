"""Linear restrictions written as text, such as 'x1 = peer(x1), lambda = 0'."""

import re
from collections.abc import Sequence

import numpy as np
from formulaic.utils.constraints import LinearConstraints

from peersim.errors import ConfigError, suggest
from peersim.model.compiled import Floats
from peersim.settings import listed


def parse_restrictions(text: str | Sequence[str], names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return (R, q) with Rδ = q, for parameters with these names."""
    joined = ", ".join(map(str, listed(text)))
    # Parameters' names can hold any character, so they are swapped for plain ones before parsing.
    plain = {name: f"_{i}_" for i, name in enumerate(names)}
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = rf"(?<![\w.])`?({longest_first})`?(?![\w.(\[])|(?:\d+\.?\d*|\.\d+)[eE][-+]?\d+"
    swapped = re.sub(
        pattern,
        lambda match: plain[match[1]] if match[1] else np.format_float_positional(float(match[0])),
        joined,
    )
    if unknown := re.search(r"(?<!\w)(?!_\d+_)[^\W\d][^\s=,+*/-]*", swapped):
        raise ConfigError(
            f"'{unknown[0]}' is not a parameter of this fit. {suggest(unknown[0], names)}"
        )
    try:
        parsed = LinearConstraints.from_spec(swapped, variable_names=list(plain.values()))
        matrix, values = parsed.constraint_matrix, parsed.constraint_values
    except Exception:  # The parser has no error class of its own for all its refusals.
        matrix = np.zeros((0, 0))
    if not matrix.size:
        raise ConfigError(
            f"'{joined}' is not a list of linear restrictions, such as 'lambda = 0, x1 = 2 * x3'."
        )
    if np.linalg.matrix_rank(matrix) < len(matrix):
        raise ConfigError(f"The restrictions '{joined}' repeat or contradict one another.")
    return matrix.astype(float), values.astype(float)
