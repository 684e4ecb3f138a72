"""Tables as GitHub-flavoured Markdown."""

import html
import re

from peersim.output.numbers import numeric_columns, parse_number
from peersim.output.table import Table, Text, spell

# An underscore between two letters or digits cannot start emphasis, so it is left readable.
_MARKUP = re.compile(r"[\\`*\[\]|#$~^{}]|(?<![^\W_])_|_(?![^\W_])")
_BLOCK_MARKER = re.compile(r"^(\d+(?=[.)](?:\s|$))|(?=[-+]))")


def render_table(table: Table) -> str:
    """Return a heading, a pipe table and notes. Spanners are folded into the column headings."""
    from tabulate import tabulate

    count = len(table.columns)
    rows = []
    for panel in table.panels:
        if panel.title:
            rows.append([f"**{_escape(panel.title)}**", *[""] * (count - 1)])
        rows += [[_cell(cell) for cell in row] for row in panel.rows]
    numeric = numeric_columns(table)
    side = "center" if table.centred else "right"
    grid = tabulate(
        rows or [[""] * count],
        headers=[_escape(column) for column in table.flat_columns()],
        tablefmt="pipe",
        disable_numparse=True,
        colalign=[side if index in numeric else "left" for index in range(count)],
    )
    notes = [_BLOCK_MARKER.sub(r"\1\\", _escape(note)) for note in table.notes]
    return "\n\n".join([f"### {_escape(table.heading)}", grid, *notes]) + "\n"


def _cell(cell: Text) -> str:
    number = parse_number(cell)
    return "".join(number).replace("*", r"\*") if number else _escape(cell)


def _escape(text: Text) -> str:
    return spell(text, _escape_string, lambda symbol: _escape_string(symbol.text)).strip()


def _escape_string(string: str) -> str:
    escaped = html.escape(_MARKUP.sub(r"\\\g<0>", string), quote=False)
    return re.sub(r"\r\n|[\n\r\v\f\x1c-\x1e\x85\u2028\u2029]", "<br>", escaped)
