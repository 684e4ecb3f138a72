"""Tables as LaTeX that needs only the packages booktabs and graphicx.

A table that is too wide or too long for a page is split into several floats here, by an estimate of
its size in characters and lines. The package longtable would have to be loaded by the user's
preamble, and cannot split columns.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

from peersim.output.latex_escaping import escape, escape_paragraph, printable, printed_length
from peersim.output.numbers import NumberParts, numeric_columns, parse_number
from peersim.output.table import Panel, Row, Symbol, Table, Text, parts, plain, spans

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
_NOT_IN_A_LABEL = re.compile(r"[^A-Za-z0-9:._/ +-]")  # LaTeX has no escapes there.
_NOTES_STYLE = r"\footnotesize\raggedright\setlength{\parskip}{2pt}"

# The standalone A4 page holds 68 lines of about 110 characters in the tables' font.
# A piece up to _PAGE_WIDTH wide is scaled down to fit, which leaves it legible.
_PAGE_WIDTH = 130
_PAGE_LINES = 66
_PARAGRAPH_WIDTH = 115
_PANEL_GAP = 0.5

# Widths in characters, and then shares of a line.
_CELL_WIDTH = 44
_COLUMN_GAP = 2
_HEADING_WIDTH = 10
_LONGEST_WORD = 36
_WORD_OR_SPACE = re.compile(rf"\S{{1,{_LONGEST_WORD}}}|\s")
_LINE_WIDTH = 120
_LEAST_PADDING = 0.01
_MOST_PADDING = 0.035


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
    notes_fit = _paragraph_lines(table.notes) <= _PAGE_LINES / 2
    pieces = split(table if notes_fit else replace(table, notes=()))
    blocks = [_float(piece, continued=index > 0) for index, piece in enumerate(pieces)]
    if not notes_fit:
        blocks.append(f"{{{_notes(table)}}}\n")
    return "\\clearpage\n".join(blocks)


def _float(table: Table, continued: bool) -> str:
    title = escape_paragraph(table.title)
    caption = rf"\caption{{{title}}}"
    if table.label:
        caption += rf"\label{{{_NOT_IN_A_LABEL.sub('-', table.label)}}}"
    if continued:
        caption = rf"\addtocounter{{table}}{{-1}}\caption[]{{{title} (continued)}}"
    lines = [
        r"\begin{table}[!htbp]",
        r"\centering",
        caption,
        rf"\small\setlength{{\tabcolsep}}{{{_column_padding(table):.3f}\linewidth}}",
        _SHRINK_TO_FIT + "{%",
        *_tabular(table),
        r"}\par",
    ]
    if table.notes:
        lines.append(rf"\medskip\parbox{{\linewidth}}{{{_notes(table)}}}")
    return "\n".join([*lines, "\\end{table}\n"])


def _notes(table: Table) -> str:
    return _NOTES_STYLE + "%\n" + "".join(f"{escape_paragraph(n)}\\par\n" for n in table.notes)


def _tabular(table: Table) -> list[str]:
    """Return the lines of a `tabular`. Numbers align on the decimal point, and brackets hang."""
    count = len(table.columns)
    widths = _column_widths(table)
    sides = ["l"] * count
    tails = {}
    for index, numbers in numeric_columns(table).items():
        is_even = table.has_nested_rows and _stay_aligned(numbers, widths[index])
        sides[index] = "c" if table.centred or is_even else "r"
        if not table.centred:
            tails[index] = max((number.tail for number in numbers), key=len, default="")
    alignment = "".join(sides)

    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *_spanners(table, widths)]
    lines += [_row(_headings(table, widths, alignment)), r"\midrule"]
    for position, panel in enumerate(table.panels):
        if position:
            lines.append(r"\addlinespace")
        if panel.title:
            title = _stack(panel.title, _heading_width(widths, range(count)), "c", "t")
            lines.append(_row([_multicolumn(count, rf"\itshape {title}")]))
        for row in _without_repeats(panel.rows, table) if table.has_nested_rows else panel.rows:
            cells = [_cell(cell, tails.get(i), alignment[i]) for i, cell in enumerate(row)]
            lines.append(_row(cells))
    return [*lines, r"\bottomrule", r"\end{tabular}%"]


def _stay_aligned(numbers: list[NumberParts], width: int) -> bool:
    """Whether a column's numbers stay aligned if centred under a wider heading."""
    longest = max((len("".join(number)) for number in numbers), default=0)
    return len({len(number.whole) for number in numbers}) == 1 and longest < width


def _without_repeats(rows: Sequence[Row], table: Table) -> Iterator[Row]:
    """Blank each outer label that, like those before it, is the same as in the row above."""
    above: Row = ()
    for row in rows:
        same = 0
        while above and same < table.label_columns - 1 and row[same] == above[same]:
            same += 1
        yield [*[""] * same, *row[same:]]
        if _is_labelled(row, table):
            above = row


def _is_labelled(row: Row, table: Table) -> bool:
    """A row with no label, such as one of standard errors, belongs to the row above it."""
    return any(map(plain, row[: table.label_columns]))


def _spanners(table: Table, widths: list[int]) -> list[str]:
    lines = []
    for spanners in table.spanners:
        cells = []
        rules = []
        for text, columns in spans(spanners):
            heading = _stack(text, _heading_width(widths, columns), "c", "b")
            cells.append(_multicolumn(len(columns), heading))
            if plain(text):
                rules.append(rf"\cmidrule(lr){{{columns.start + 1}-{columns.stop}}}")
        lines += [_row(cells), " ".join(rules) or "%"]
    return lines


def _headings(table: Table, widths: list[int], alignment: str) -> list[str]:
    """Return the column headings; one narrower than its numbers is centred over them."""
    cells = []
    for index, column in enumerate(table.columns):
        width = _heading_width(widths, range(index, index + 1))
        heading = _stack(column, width, alignment[index], "b")
        centred = alignment[index] == "r" and printed_length(column) < widths[index]
        cells.append(_multicolumn(1, heading) if centred else heading)
    return cells


def _cell(cell: Text, longest_tail: str | None, alignment: str) -> str:
    number = parse_number(cell)
    if not number or longest_tail is None:
        return _stack(cell, _CELL_WIDTH, "c" if alignment == "c" else "l", "t")
    opening: Text = number.opening
    if opening and alignment == "c":
        opening = Symbol(number.opening, rf"\llap{{{number.opening}}}")
    latex = escape((opening, number.whole, number.tail.replace("-", "−")))
    if number.closing:
        latex += rf"\rlap{{{number.closing}}}"
    if missing := longest_tail[len(number.tail) :]:
        latex += rf"\phantom{{{escape(missing)}}}"
    return latex


def _stack(text: Text, width: int, alignment: str, anchor: str) -> str:
    """Return `text` on one line, or on several if it is wider than `width`."""
    lines = [escape(line) for line in _cell_lines(text, width)]
    if len(lines) == 1:
        return lines[0]
    body = r" \\ ".join(lines)
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{alignment}@{{}}}}{body}\end{{tabular}}"


def _multicolumn(width: int, latex: str) -> str:
    return rf"\multicolumn{{{width}}}{{c}}{{{latex}}}"


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def split(table: Table) -> list[Table]:
    """Return pieces that each fit a page, and repeat the labels. The last one has the notes."""
    pieces = [
        replace(block, panels=panels, notes=())
        for block in _column_blocks(table)
        for panels in _pages(block)
    ]
    return [*pieces[:-1], replace(pieces[-1], notes=table.notes)]


def _column_blocks(table: Table) -> list[Table]:
    widths = [width + _COLUMN_GAP for width in _column_widths(table)]
    labels = list(range(min(table.label_columns, len(widths))))
    # The columns under one heading stay together, if they fit on a page of their own.
    spanned = [columns for row in table.spanners for _, columns in spans(row)]

    def fit(*columns: int) -> bool:
        return sum(widths[index] for index in columns) <= _PAGE_WIDTH

    blocks = [labels.copy()]
    for index in range(len(labels), len(widths)):
        starting = (columns for columns in spanned if columns.start == index)
        together = next((columns for columns in starting if fit(*labels, *columns)), [index])
        if blocks[-1] != labels and not fit(*blocks[-1], *together):
            blocks.append(labels.copy())
        blocks[-1].append(index)
    return [_with_columns(table, block) for block in blocks]


def _with_columns(table: Table, kept: list[int]) -> Table:
    spanners = []
    for row in table.spanners:
        narrowed = [(text, len(set(columns) & set(kept))) for text, columns in spans(row)]
        spanners.append([(text, width) for text, width in narrowed if width])
    panels = [
        Panel(panel.title, [[row[index] for index in kept] for row in panel.rows])
        for panel in table.panels
    ]
    columns = [table.columns[index] for index in kept]
    return replace(table, columns=columns, panels=panels, spanners=spanners)


def _pages(table: Table) -> list[list[Panel]]:
    """Fill pages with panels, and cut a panel only if it is longer than a page."""
    widths = _column_widths(table)
    head = 0
    for row_of_headings in [*table.spanners, [(column, 1) for column in table.columns]]:
        headings = spans(row_of_headings)
        head += max(
            len(_cell_lines(text, _heading_width(widths, columns))) for text, columns in headings
        )
    capacity = _PAGE_LINES - head - _paragraph_lines([table.title]) - 1
    notes = _paragraph_lines(table.notes)
    title_width = _heading_width(widths, range(len(widths)))

    pieces: list[tuple[Panel, float]] = []  # of the panels, with their heights
    for panel in table.panels:
        top = _PANEL_GAP + (len(_cell_lines(panel.title, title_width)) if panel.title else 0)
        rows: list[Row] = []
        used = top
        for row in panel.rows:
            height = _height(row)
            if rows and used + height > capacity - notes:
                belongs_above = _is_labelled(rows[-1], table) and not _is_labelled(row, table)
                kept = [rows.pop()] if belongs_above and len(rows) > 1 else []
                pieces.append((Panel(panel.title, rows), used))
                rows, used = kept, top + sum(map(_height, kept))
            rows.append(row)
            used += height
        pieces.append((Panel(panel.title, rows), used))

    pages: list[list[Panel]] = [[]]
    used = 0
    for number, (piece, lines) in enumerate(pieces, start=1):
        if pages[-1] and used + lines + (notes if number == len(pieces) else 0) > capacity:
            pages.append([])
            used = 0
        pages[-1].append(piece)
        used += lines
    return pages


def _height(row: Row) -> int:
    return max(len(_cell_lines(cell)) for cell in row)


def _paragraph_lines(paragraphs: Sequence[Text]) -> float:
    """Estimate the height of notes in table lines; their font is a little smaller."""
    return 0.9 * sum(math.ceil(printed_length(text) / _PARAGRAPH_WIDTH) for text in paragraphs)


@lru_cache(maxsize=4096)  # Laying a table out measures each cell many times.
def _cell_lines(text: Text, width: int = _CELL_WIDTH) -> Sequence[Text]:
    text = printable(text)
    if len(plain(text)) <= min(width, _LONGEST_WORD) and "\n" not in plain(text):
        return [text]
    return _wrap(text, width)


def _column_widths(table: Table) -> list[int]:
    """Return each column's width: that of its longest cell, or of its heading once wrapped."""
    widths = []
    for heading, *cells in zip(table.columns, *table.rows, strict=True):
        body = _longest(line for cell in cells for line in _cell_lines(cell))
        widths.append(max(body, _longest(_cell_lines(heading, max(body, _HEADING_WIDTH)))))
    return widths


def _column_padding(table: Table) -> float:
    """Return the share of a line to leave on each side of a column so as to fill the line."""
    spare = 1 - sum(_column_widths(table)) / _LINE_WIDTH
    return min(max(spare / (2 * len(table.columns)), _LEAST_PADDING), _MOST_PADDING)


def _heading_width(widths: list[int], columns: range) -> int:
    """Return the width at which a heading over `columns` wraps."""
    covered = sum(widths[index] + _COLUMN_GAP for index in columns) - _COLUMN_GAP
    return max(covered, _HEADING_WIDTH * min(len(columns), 2))


def _longest(lines: Iterable[Text]) -> int:
    return max(map(printed_length, lines), default=0)


def _wrap(text: Text, width: int) -> list[Text]:
    """Break `text` into lines at newlines, and at spaces to keep within `width` characters.

    A word is cut only if it is longer than `_LONGEST_WORD`, and a symbol never is.
    """
    lines: list[Text] = [""]
    for word in _words(text):
        if word == "\n":
            lines.append("")
        elif lines[-1] and len(plain((lines[-1], word)).rstrip()) > width:
            lines.append(word)
        else:
            lines[-1] = (*parts(lines[-1]), word)
    return lines


def _words(text: Text) -> Iterator[Text]:
    """Yield each newline, and each word with the space after it."""
    word: tuple[Text, ...] = ()
    for part in parts(text):
        pieces = _WORD_OR_SPACE.findall(part) if isinstance(part, str) else [part]
        for piece in pieces:
            if word and (piece == "\n" or len(plain((word, piece)).rstrip()) > _LONGEST_WORD):
                yield word
                word = ()
            if piece == "\n":
                yield piece
            elif plain(piece).isspace():
                yield (*word, " ")
                word = ()
            else:
                word = (*word, piece)
    if word:
        yield word
