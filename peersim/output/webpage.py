"""Tables as HTML."""

import html
from collections.abc import Sequence

from peersim.output.numbers import overhangs, padding
from peersim.output.table import Row, Table, Text, plain, spell

_STYLE = """\
body { font-family: Georgia, "Times New Roman", serif; margin: 2rem; }
table { border-collapse: collapse; margin: 0 auto 3rem; min-width: min(36rem, 100%); }
caption { font-weight: bold; padding-bottom: 0.5em; }
thead { border-top: 2px solid; border-bottom: 1px solid; }
tbody:last-of-type { border-bottom: 2px solid; }
th, td { font-weight: normal; padding: 0.1em 0.6em; text-align: left; }
tbody tr:first-child > * { padding-top: 0.5em; }
.number { font-family: ui-monospace, monospace; font-size: 0.9em; white-space: pre; }
.spanner { background: linear-gradient(currentColor 0 0) bottom / calc(100% - 1em) 1px no-repeat; }
.spanner, .panel { text-align: center; }
.panel { font-style: italic; }
tfoot td { font-size: 0.85em; max-width: 0; overflow-wrap: anywhere; padding-top: 0.4em; }
"""
_RIGHT = ' style="text-align: right"'
_CENTRE = ' style="text-align: center"'


def render_page(tables: Sequence[Table]) -> str:
    """Return a whole page that needs no other file."""
    title = plain(tables[0].heading) if len(tables) == 1 else "Tables"
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(title)}</title>\n<style>\n{_STYLE}</style>\n</head>\n<body>\n"
        f"{''.join(map(render_table, tables))}</body>\n</html>\n"
    )


def render_table(table: Table) -> str:
    count = len(table.columns)
    overhang = overhangs(table)
    lines = ["<table>", f"<caption>{_escape(table.heading)}</caption>", *_head(table, overhang)]
    for panel in table.panels:
        lines.append("<tbody>")
        if panel.title:
            attributes = f' class="panel" scope="rowgroup" colspan="{count}"'
            lines.append(_tr([_element("th", attributes, panel.title)]))
        lines += [_body_row(row, overhang, table.centred) for row in panel.rows]
        lines.append("</tbody>")
    if table.notes:
        notes = [_tr([_element("td", f' colspan="{count}"', note)]) for note in table.notes]
        lines += ["<tfoot>", *notes, "</tfoot>"]
    return "\n".join([*lines, "</table>\n"])


def _head(table: Table, overhang: dict[int, int]) -> list[str]:
    rows = [
        [
            _element("th", f' colspan="{width}"' + ' class="spanner"' * bool(plain(text)), text)
            for text, width in spanners
        ]
        for spanners in table.spanners
    ]
    side = _CENTRE if table.centred else _RIGHT
    headings = [
        _element("th", ' scope="col"' + side * (index in overhang), column)
        for index, column in enumerate(table.columns)
    ]
    return ["<thead>", *map(_tr, [*rows, headings]), "</thead>"]


def _body_row(row: Row, overhang: dict[int, int], centred: bool) -> str:
    cells = [_element("th", ' scope="row"', row[0])]
    for index, cell in enumerate(row[1:], start=1):
        if index in overhang and centred:
            cells.append(_element("td", _CENTRE, cell))
        elif index in overhang:
            padded = (cell, " " * padding(cell, overhang[index]))
            cells.append(_element("td", f' class="number"{_RIGHT}', padded))
        else:
            cells.append(_element("td", "", cell))
    return _tr(cells)


def _tr(cells: list[str]) -> str:
    return f"<tr>{''.join(cells)}</tr>"


def _element(tag: str, attributes: str, text: Text) -> str:
    return f"<{tag}{attributes}>{_escape(text)}</{tag}>"


def _escape(text: Text) -> str:
    return spell(
        text,
        lambda string: html.escape(string).replace("\n", "<br>"),
        lambda symbol: symbol.html or html.escape(symbol.text),
    )
