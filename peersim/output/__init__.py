"""Tables that know no format, and their rendering as text, Markdown, CSV, HTML and LaTeX."""

from peersim.output.formats import FORMATS, SUFFIXES, render
from peersim.output.spreadsheet import csv_text, read_csv_text
from peersim.output.table import Panel, Table
from peersim.output.text import Symbol, Text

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
