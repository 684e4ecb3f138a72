"""Tables as floats with a caption and notes, and the document that holds them."""

from collections.abc import Sequence
from dataclasses import replace

from peersim.output.latex import measure, pages
from peersim.output.latex.escaping import escape_paragraph
from peersim.output.latex.tabular import tabular
from peersim.output.table import Table

_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage[hmargin=2cm,vmargin=1.6cm,footskip=20pt]{geometry}
\usepackage{booktabs,graphicx}
\usepackage[labelformat=empty,justification=centering,position=top,skip=6pt]{caption}
\setlength{\parindent}{0pt}
% A table that has a page to itself starts at the top.
\makeatletter\setlength{\@fptop}{0pt}\makeatother
\begin{document}
"""
_SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}"
_NOTES_STYLE = r"\footnotesize\raggedright\setlength{\parskip}{2pt}"


def render_document(tables: Sequence[Table]) -> str:
    """Return a document for pdflatex, in which each table starts a page and keeps its number."""
    floats = [_floats(replace(table, title=table.heading)) for table in tables]
    body = "\\clearpage\n".join(floats) or "There are no tables.\n"
    return f"{_PREAMBLE}{body}\\end{{document}}\n"


def render_table(table: Table) -> str:
    """Return floats to paste into a document, which gives them its own number."""
    name = "This table" if table.number is None else f"Table {table.number}"
    return f"% {name} needs \\usepackage{{booktabs,graphicx}}.\n{_floats(table)}"


def _floats(table: Table) -> str:
    """Return one float for each page of `table`. Very long notes follow as running text."""
    inside = pages.notes_fit(table)
    pieces = pages.split(table if inside else replace(table, notes=()))
    blocks = [_float(piece, continued=index > 0) for index, piece in enumerate(pieces)]
    if not inside:
        blocks.append(f"{{{_notes(table)}}}\n")
    return "\\clearpage\n".join(blocks)


def _float(table: Table, continued: bool) -> str:
    title = escape_paragraph(table.title)
    caption = rf"\caption{{{title}}}"
    if continued:
        caption = rf"\addtocounter{{table}}{{-1}}\caption[]{{{title} (continued)}}"
    lines = [
        r"\begin{table}[!htbp]",
        r"\centering",
        caption,
        rf"\small\setlength{{\tabcolsep}}{{{measure.column_padding(table):.3f}\linewidth}}",
        _SHRINK_TO_FIT + "{%",
        *tabular(table),
        r"}\par",
    ]
    if table.notes:
        lines.append(rf"\medskip\parbox{{\linewidth}}{{{_notes(table)}}}")
    return "\n".join([*lines, "\\end{table}\n"])


def _notes(table: Table) -> str:
    return _NOTES_STYLE + "%\n" + "".join(f"{escape_paragraph(n)}\\par\n" for n in table.notes)
