"""Recognise the cells that hold a number, so that each format can align them."""

import re
from typing import NamedTuple

from peersim.output.table import Table
from peersim.output.text import Text, plain

_NUMBER = re.compile(
    r"(?P<opening>[(\[]?)"
    r"(?P<whole>[-+−<]?(?:[0-9]+(?:,[0-9]{3})*|(?=\.[0-9])|∞))"
    r"(?P<tail>(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?%?\**)"
    r"(?P<closing>[)\]]?)"
)


class Number(NamedTuple):
    """A cell such as `(-1.25)`, in its parts: `(`, `-1`, `.25` and `)`."""

    opening: str
    whole: str
    tail: str
    closing: str


def parse_number(cell: Text) -> Number | None:
    """Return the parts of the number in `cell`, or None if it holds anything else."""
    match = _NUMBER.fullmatch(cell) if isinstance(cell, str) else None
    if match and match["opening"] + match["closing"] in ("", "()", "[]"):
        return Number(*match.groups())
    return None


def numeric_columns(table: Table) -> dict[int, list[Number]]:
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
