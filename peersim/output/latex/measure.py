"""Break long cells into lines, and estimate a table's size in characters and lines."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from peersim.output.latex.escaping import printable, printed_length
from peersim.output.table import Row, Table, spans
from peersim.output.text import Text, plain, wrap

CELL_WIDTH = 44
COLUMN_GAP = 2
_HEADING_WIDTH = 10
_LONGEST_WORD = 36
_LINE_WIDTH = 120
_LEAST_PADDING = 0.01
_MOST_PADDING = 0.035


@lru_cache(maxsize=4096)  # Laying a table out measures each cell many times.
def cell_lines(text: Text, width: int = CELL_WIDTH) -> Sequence[Text]:
    """Return the lines in which a cell prints."""
    text = printable(text)
    if len(plain(text)) <= min(width, _LONGEST_WORD) and "\n" not in plain(text):
        return [text]
    return wrap(text, width, _LONGEST_WORD)


def column_widths(table: Table) -> list[int]:
    """Return each column's width: that of its longest cell, or of its heading once wrapped."""
    widths = []
    for heading, *cells in zip(table.columns, *table.rows, strict=True):
        body = _longest(line for cell in cells for line in cell_lines(cell))
        widths.append(max(body, _longest(cell_lines(heading, max(body, _HEADING_WIDTH)))))
    return widths


def column_padding(table: Table) -> float:
    """Return the share of a line to leave on each side of a column so as to fill the line."""
    spare = 1 - sum(column_widths(table)) / _LINE_WIDTH
    return min(max(spare / (2 * len(table.columns)), _LEAST_PADDING), _MOST_PADDING)


def room(widths: list[int], columns: range) -> int:
    """Return the width at which a heading over `columns` wraps."""
    covered = sum(widths[index] + COLUMN_GAP for index in columns) - COLUMN_GAP
    return max(covered, _HEADING_WIDTH * min(len(columns), 2))


def row_height(row: Row) -> int:
    """Return the number of lines in the tallest cell of `row`."""
    return max(len(cell_lines(cell)) for cell in row)


def head_height(table: Table) -> int:
    """Return the number of lines that the spanners and the column headings take."""
    widths = column_widths(table)
    rows = [*table.spanners, [(column, 1) for column in table.columns]]
    return sum(
        max(len(cell_lines(text, room(widths, columns))) for text, columns in spans(row))
        for row in rows
    )


def _longest(lines: Iterable[Text]) -> int:
    return max(map(printed_length, lines), default=0)
