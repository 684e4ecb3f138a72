"""An experiment as plain data of bounded size, from a file or from Python."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from peersim.errors import ConfigError
from peersim.settings import KeyPath, key_spelling
from peersim.simulation.config import limits
from peersim.simulation.processes.function import names_function


@dataclass
class Document:
    name: str
    data: Any = None
    lines: dict[KeyPath, int] = field(default_factory=dict)
    folder: Path = field(default_factory=Path.cwd)  # where its paths start

    def locate(self, path: KeyPath) -> str:
        """'FILE, line N: ' for the key at `path`, or for the nearest key above it."""
        known = tuple(map(key_spelling, path))
        while known and known not in self.lines:
            known = known[:-1]
        return f"{self.name}, line {self.lines[known]}: " if known else f"{self.name}: "


class Budget:
    """Counts the values of one experiment as they are read, and refuses it past the limits."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._values = 0

    def spend(self, depth: int) -> None:
        """Count a value that lies inside `depth` lists and mappings."""
        self._values += 1
        if self._values > limits.CONFIG_VALUES:
            raise ConfigError(f"{self._name}: the limit is {limits.CONFIG_VALUES:,} values.")
        if depth > limits.CONFIG_DEPTH:
            raise ConfigError(
                f"{self._name}: the limit is {limits.CONFIG_DEPTH} levels of nesting."
            )


def from_python(keys: Mapping[str, Any], name: str = "the experiment") -> Document:
    """Copy a mapping, with lists and Python's numbers in place of arrays, ranges and the like."""
    budget = Budget(name)

    def plain(value: Any, depth: int) -> Any:
        budget.spend(depth)
        if isinstance(value, Mapping):
            return {key: plain(item, depth + 1) for key, item in value.items()}
        if isinstance(value, list | tuple | range | Set | Iterator) or _is_array(value):
            return [plain(item, depth + 1) for item in value]
        if isinstance(value, np.floating):
            return float(str(value))  # float32(0.3) means 0.3.
        return value.item() if isinstance(value, np.generic | np.ndarray) else value

    # Rows of data are no part of the budget.
    rows = {k: v for k, v in keys.items() if key_spelling(k) == "data" and not names_function(v)}
    copies = {
        key: data.copy() if isinstance(data, pd.DataFrame) else data for key, data in rows.items()
    }
    return Document(name, plain({key: keys[key] for key in keys if key not in rows}, 0) | copies)


def _is_array(value: Any) -> bool:
    """Whether it is a NumPy array or a pandas series or index, other than a scalar."""
    return hasattr(value, "tolist") and getattr(value, "ndim", 0) > 0
