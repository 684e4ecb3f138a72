"""Split a table that is too wide or too long into pieces that each fit a page."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from peersim.output.latex import measure
from peersim.output.latex.escaping import printed_length
from peersim.output.table import Panel, Row, Table, spans
from peersim.output.text import Text

# The standalone A4 page holds 68 lines of about 110 characters in the tables' font.
# A piece up to _PAGE_WIDTH wide is scaled down to fit, which leaves it legible.
_PAGE_WIDTH = 130
_PAGE_LINES = 66
_PARAGRAPH_WIDTH = 115
_PANEL_GAP = 0.5


def split(table: Table) -> list[Table]:
    """Return pieces that repeat the headings and row labels. The last one has the notes."""
    pieces = [
        replace(block, panels=panels, notes=())
        for block in _column_blocks(table)
        for panels in _pages(block)
    ]
    return [*pieces[:-1], replace(pieces[-1], notes=table.notes)]


def notes_fit(table: Table) -> bool:
    """Tell whether the notes are short enough to share a page with rows."""
    return _paragraph_lines(table.notes) <= _PAGE_LINES / 2


def _column_blocks(table: Table) -> list[Table]:
    widths = [width + measure.COLUMN_GAP for width in measure.column_widths(table)]
    labels = list(range(min(table.label_columns, len(widths))))
    blocks = [labels.copy()]
    for index in range(len(labels), len(widths)):
        if blocks[-1] != labels and sum(widths[i] for i in [*blocks[-1], index]) > _PAGE_WIDTH:
            blocks.append(labels.copy())
        blocks[-1].append(index)
    return [_select(table, block) for block in blocks]


def _select(table: Table, kept: list[int]) -> Table:
    """Return `table` with only the columns `kept`."""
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
    capacity = _PAGE_LINES - measure.head_height(table) - _paragraph_lines([table.title]) - 1
    notes = _paragraph_lines(table.notes) if notes_fit(table) else 0
    width = measure.room(measure.column_widths(table), range(len(table.columns)))

    def height(panel: Panel) -> float:
        title = len(measure.cell_lines(panel.title, width)) if panel.title else 0
        return _PANEL_GAP + title + sum(map(measure.row_height, panel.rows))

    panels = [
        Panel(panel.title, rows)
        for panel in table.panels
        for rows in _cut(panel.rows, capacity - notes - height(Panel(panel.title, [])))
    ]
    pages: list[list[Panel]] = [[]]
    for index, panel in enumerate(panels, start=1):
        needed = sum(map(height, [*pages[-1], panel])) + (notes if index == len(panels) else 0)
        if pages[-1] and needed > capacity:
            pages.append([])
        pages[-1].append(panel)
    return pages


def _cut(rows: Sequence[Row], lines: float) -> Iterator[Sequence[Row]]:
    """Yield runs of `rows` that are at most `lines` tall."""
    start = 0
    used = 0
    for index, row in enumerate(rows):
        height = measure.row_height(row)
        if used and used + height > lines:
            yield rows[start:index]
            start = index
            used = 0
        used += height
    yield rows[start:]


def _paragraph_lines(paragraphs: Sequence[Text]) -> float:
    """Estimate the height of notes in table lines; their font is a little smaller."""
    return 0.9 * sum(math.ceil(printed_length(text) / _PARAGRAPH_WIDTH) for text in paragraphs)
