"""Tables and data frames as CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable
from typing import TYPE_CHECKING

from peersim.output.numbers import parse_number
from peersim.output.table import Table, Text, plain

if TYPE_CHECKING:
    import pandas as pd


def csv_text(frame: "pd.DataFrame") -> str:
    """Return `frame` without its index. Floats keep every digit, and missing values are empty."""
    values = frame.astype(object).where(frame.notna(), "")
    return _write([frame.columns, *values.itertuples(index=False, name=None)])


def read_csv_text(text: str) -> "pd.DataFrame":
    """Read back what `csv_text` wrote, as text."""
    import pandas as pd

    header, *rows = ([_unguard(cell) for cell in row] for row in csv.reader(io.StringIO(text)))
    return pd.DataFrame(rows, columns=header)


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _guard(cell[1:]) == cell else cell


def render_table(table: Table) -> str:
    """Return the title, the headings, the rows and the notes. Panel titles fill a first column."""
    titled = any(panel.title for panel in table.panels)
    lines = [[plain(table.heading)], ["Panel"] * titled + [*map(plain, table.flat_columns())]]
    for panel in table.panels:
        lines += [[plain(panel.title or "")] * titled + [*map(_cell, row)] for row in panel.rows]
    return _write(lines + [[plain(note)] for note in table.notes])


def _cell(cell: Text) -> str:
    """Drop the brackets around a number: a spreadsheet reads (0.07) as −0.07."""
    number = parse_number(cell)
    return number.whole.replace("−", "-") + number.tail if number else plain(cell)


def _write(rows: Iterable[Iterable[object]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_guard, row) for row in rows)
    return buffer.getvalue()


def _guard(value: object) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return str(value)
    text = value.replace("\r\n", "\n").replace("\r", "\n")
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not parse_number(text)
    return f"'{text}" if is_formula else text
