"""Tables as plain text in a fixed-width font."""

import textwrap

from rich.cells import cell_len

from peersim.output.numbers import overhangs, padding
from peersim.output.table import Row, Table, Text, plain, spans

_GAP = "  "
_NOTE_WIDTH = 100


def render_table(table: Table) -> str:
    """Return `table` with its numbers aligned on the decimal point and its notes wrapped."""
    overhang = overhangs(table)
    aligned, left = ((), 0.5) if table.centred else (overhang, 1)

    def cells(row: Row) -> list[str]:
        return [
            _one_line(cell) + " " * (padding(cell, overhang[index]) if index in aligned else 0)
            for index, cell in enumerate(row)
        ]

    def line(row: list[str]) -> str:
        return _GAP.join(
            _pad(cell, widths[index], left=left if index in overhang else 0)
            for index, cell in enumerate(row)
        )

    header = [_one_line(column) for column in table.columns]
    panels = [[cells(row) for row in panel.rows] for panel in table.panels]
    widths = _widths(table, [header, *(row for rows in panels for row in rows)])
    total = _covered(widths, range(len(widths)))

    lines = [*_paragraph(table.heading), "=" * total, *_spanner_lines(table, widths)]
    lines += [line(header), "-" * total]
    for index, (panel, rows) in enumerate(zip(table.panels, panels, strict=True)):
        if index:
            lines.append("")
        if panel.title:
            lines.append(_one_line(panel.title))
        lines += map(line, rows)
    lines.append("=" * total)
    for note in table.notes:
        lines += _paragraph(note)
    return "".join(f"{text.rstrip()}\n" for text in lines)


def _widths(table: Table, rows: list[list[str]]) -> list[int]:
    """Return the columns' widths, stretched where a spanner needs more room."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for spanners in reversed(table.spanners):
        for text, columns in spans(spanners):
            for extra in range(cell_len(_one_line(text)) - _covered(widths, columns)):
                widths[columns[extra % len(columns)]] += 1
    return widths


def _spanner_lines(table: Table, widths: list[int]) -> list[str]:
    lines = []
    for spanners in table.spanners:
        cells = [(_one_line(text), _covered(widths, columns)) for text, columns in spans(spanners)]
        lines.append(_GAP.join(_pad(text, width, left=0.5) for text, width in cells))
        lines.append(_GAP.join(("-" if text else " ") * width for text, width in cells))
    return lines


def _covered(widths: list[int], columns: range) -> int:
    return sum(widths[index] for index in columns) + len(_GAP) * (len(columns) - 1)


def _pad(text: str, width: int, left: float) -> str:
    """Fill `text` out to `width`, with the share `left` of the spaces before it."""
    spare = width - cell_len(text)
    before = int(spare * left)
    return " " * before + text + " " * (spare - before)


def _one_line(text: Text) -> str:
    return " ".join(plain(text).split())


def _paragraph(text: Text) -> list[str]:
    return textwrap.wrap(_one_line(text), _NOTE_WIDTH, break_on_hyphens=False) or [""]
