"""The output formats, and the one function that renders tables in any of them."""

from collections.abc import Sequence

from peersim.errors import ConfigError, offer
from peersim.output import latex, markdown, spreadsheet, terminal, webpage
from peersim.output.encoding import printing_safely
from peersim.output.table import Table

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
    if standalone and format in _DOCUMENT_RENDERERS:
        return printing_safely(_DOCUMENT_RENDERERS[format](tables))
    return printing_safely("\n".join(map(_TABLE_RENDERERS[format], tables)))
