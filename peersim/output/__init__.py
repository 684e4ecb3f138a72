"""Tables that know no format, and their rendering as text, Markdown, CSV, HTML and LaTeX."""

from collections.abc import Sequence

from peersim.errors import ConfigError, offer
from peersim.output import latex, markdown, spreadsheet, terminal, webpage
from peersim.output.encoding import Printable, can_print, spelt_out
from peersim.output.spreadsheet import csv_text, read_csv_text
from peersim.output.table import Panel, Symbol, Table, Text, plain

__all__ = [
    "FORMATS",
    "SUFFIXES",
    "Panel",
    "Symbol",
    "Table",
    "Text",
    "csv_text",
    "read_csv_text",
    "render",
]

SUFFIXES = {"text": ".txt", "markdown": ".md", "csv": ".csv", "html": ".html", "latex": ".tex"}
FORMATS = tuple(SUFFIXES)

_TABLE_RENDERERS = {
    "text": terminal.render_table,
    "markdown": markdown.render_table,
    "csv": spreadsheet.render_table,
    "html": webpage.render_table,
    "latex": latex.render_table,
}
_DOCUMENT_RENDERERS = {"html": webpage.render_page, "latex": latex.render_document}


def render(tables: Sequence[Table], format: str, *, standalone: bool = False) -> str:
    """Return `tables` in one of `FORMATS`; `standalone` makes HTML or LaTeX a whole document."""
    if format not in FORMATS:
        raise ConfigError(f"There is no table format '{format}'. {offer(FORMATS)}")
    text = _rendered(tables, format, standalone)
    if can_print(text):
        return text
    spelt = [table.with_cells(lambda cell: spelt_out(plain(cell))) for table in tables]
    return Printable(text, _rendered(spelt, format, standalone) if format == "text" else None)


def _rendered(tables: Sequence[Table], format: str, standalone: bool) -> str:
    if standalone and format in _DOCUMENT_RENDERERS:
        return _DOCUMENT_RENDERERS[format](tables)
    return "\n".join(map(_TABLE_RENDERERS[format], tables))
