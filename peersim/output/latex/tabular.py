"""The `tabular` environment of one table, ruled with booktabs."""

from peersim.output.latex import measure
from peersim.output.latex.escaping import escape, printed_length
from peersim.output.numeric import Number, numeric_columns, parse_number
from peersim.output.table import Table, spans
from peersim.output.text import Text, plain


def tabular(table: Table) -> list[str]:
    """Return the environment's lines. Numbers align on the decimal point, and brackets hang."""
    count = len(table.columns)
    widths = measure.column_widths(table)
    tails = {
        index: max((number.tail for number in numbers), key=len, default="")
        for index, numbers in numeric_columns(table).items()
    }
    side = "c" if table.centred else "r"
    alignment = "".join(side if index in tails else "l" for index in range(count))
    tails = {} if table.centred else tails

    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *_spanners(table, widths)]
    lines += [_row(_headings(table, widths, alignment)), r"\midrule"]
    for position, panel in enumerate(table.panels):
        if position:
            lines.append(r"\addlinespace")
        if panel.title:
            title = _stack(panel.title, measure.room(widths, range(count)), "c", "t")
            lines.append(_row([_multicolumn(count, rf"\itshape {title}")]))
        for row in panel.rows:
            lines.append(
                _row([_cell(cell, tails.get(i), alignment[i]) for i, cell in enumerate(row)])
            )
    return [*lines, r"\bottomrule", r"\end{tabular}%"]


def _spanners(table: Table, widths: list[int]) -> list[str]:
    lines = []
    for spanners in table.spanners:
        cells = []
        rules = []
        for text, columns in spans(spanners):
            heading = _stack(text, measure.room(widths, columns), "c", "b")
            cells.append(_multicolumn(len(columns), heading))
            if plain(text):
                rules.append(rf"\cmidrule(lr){{{columns.start + 1}-{columns.stop}}}")
        lines += [_row(cells), " ".join(rules) or "%"]
    return lines


def _headings(table: Table, widths: list[int], alignment: str) -> list[str]:
    """Return the column headings; one narrower than its numbers is centred over them."""
    cells = []
    for index, column in enumerate(table.columns):
        width = measure.room(widths, range(index, index + 1))
        heading = _stack(column, width, alignment[index], "b")
        centred = alignment[index] == "r" and printed_length(column) < widths[index]
        cells.append(_multicolumn(1, heading) if centred else heading)
    return cells


def _cell(cell: Text, longest_tail: str | None, alignment: str) -> str:
    number = parse_number(cell)
    if number and longest_tail is not None:
        return _number(number, longest_tail)
    return _stack(cell, measure.CELL_WIDTH, "c" if alignment == "c" else "l", "t")


def _number(number: Number, longest_tail: str) -> str:
    latex = escape((number.opening, number.whole, number.tail.replace("-", "−")))
    if number.closing:
        latex += rf"\rlap{{{number.closing}}}"
    missing = longest_tail[len(number.tail) :]
    if missing:
        latex += rf"\phantom{{{escape(missing)}}}"
    return latex


def _stack(text: Text, width: int, alignment: str, anchor: str) -> str:
    """Return `text` on one line, or on several if it is wider than `width`."""
    lines = [escape(line) for line in measure.cell_lines(text, width)]
    if len(lines) == 1:
        return lines[0]
    body = r" \\ ".join(lines)
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{alignment}@{{}}}}{body}\end{{tabular}}"


def _multicolumn(width: int, latex: str) -> str:
    return rf"\multicolumn{{{width}}}{{c}}{{{latex}}}"


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"
