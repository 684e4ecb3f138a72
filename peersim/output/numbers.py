"""Numbers in tables and notes: how they are written, and how each format finds and aligns them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from peersim.output.table import Table, Text, plain

_NUMBER = re.compile(
    r"(?P<opening>[(\[]?)"
    r"(?P<whole>[-+−<]?(?:[0-9]+(?:,[0-9]{3})*|(?=\.[0-9])|∞))"
    r"(?P<tail>(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?%?\**)"
    r"(?P<closing>[)\]]?)"
)


def number(value: float | None, decimals: int = 3) -> str:
    """Write a figure. One that is absent is blank, and one that is undefined is n/a."""
    if value is None:
        return ""
    if math.isnan(value):
        return "n/a"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    return f"{value:.2e}" if abs(value) >= 1e6 else f"{value:z.{decimals}f}"


def decimals_showing(value: float, digits: int) -> int:
    """Return how many decimals show `digits` significant digits of a positive `value`."""
    return digits - 1 - math.floor(math.log10(value))


def percent(share: float) -> str:
    """Write a share as a percentage, never rounding a positive one to zero."""
    decimals = max(1, decimals_showing(100 * share, 1)) if share > 0 else 1
    return f"{share:.{decimals}%}"


def some_of(names: Sequence[str], most: int = 8) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


class NumberParts(NamedTuple):
    """A cell such as `(-1.25)`, in its parts: `(`, `-1`, `.25` and `)`."""

    opening: str
    whole: str
    tail: str
    closing: str


def parse_number(cell: Text) -> NumberParts | None:
    """Return the parts of the number in `cell`, or None if it holds anything else."""
    match = _NUMBER.fullmatch(cell) if isinstance(cell, str) else None
    if match and match["opening"] + match["closing"] in ("", "()", "[]"):
        return NumberParts(*match.groups())
    return None


def numeric_columns(table: Table) -> dict[int, list[NumberParts]]:
    """Return the numbers in each column, labels apart, that holds numbers more than words."""
    columns = {}
    rows = table.rows
    for index in range(table.label_columns, len(table.columns)):
        filled = [row[index] for row in rows if plain(row[index]) not in ("", "n/a")]
        numbers = [number for number in map(parse_number, filled) if number]
        if table.centred or 2 * len(numbers) >= len(filled):
            columns[index] = numbers
    return columns


def overhangs(table: Table) -> dict[int, int]:
    """Return the most characters that follow the units digit in each numeric column."""
    return {
        index: max((len(number.tail + number.closing) for number in numbers), default=0)
        for index, numbers in numeric_columns(table).items()
    }


def padding(cell: Text, overhang: int) -> int:
    """Return how many spaces after a right-aligned `cell` line up its decimal point."""
    number = parse_number(cell)
    return overhang - len(number.tail + number.closing) if number else 0
