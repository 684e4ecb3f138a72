"""From the figures that a spec selects to a table: its panels, rows, headings and cells."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

from peersim.output import Panel, Table, Text, numbers
from peersim.output.table import Row, plain
from peersim.simulation.statistics import Scale
from peersim.simulation.store.summary import Series
from peersim.studies.reports.dimensions import Entry
from peersim.studies.reports.selection import Selection
from peersim.studies.reports.specs import MOST_DECIMALS, TableSpec

_DECIMALS = 3
_SHORT_NAME = 3  # characters of a dimension's name that are worth repeating in each heading


class Layout:
    """Lays out a selection. A row or a column with nothing in it is left out."""

    def __init__(self, selection: Selection[TableSpec]) -> None:
        self.selection = selection
        self.spec = selection.spec
        self.dimensions = selection.dimensions
        self.columns = selection.by(self.spec.columns)

    def table(self, notes: Sequence[Text], title: Text = "") -> Table:
        spec = self.spec
        families = list(dict.fromkeys(entry.design.family for entry in self.selection.entries))
        stub = [self.dimensions.name(dimension) for dimension in spec.rows] or [""]
        paths = [self.headings(values) for values in self.columns]
        return Table(
            title or spec.caption or f"Simulation results for {numbers.some_of(families, 3)}",
            [*stub, *(path[-1] for path in paths)],
            list(self.panels()),
            [[("", len(stub)), *row] for row in _spanners(paths)],
            notes,
            label_columns=len(stub),
            label=spec.label,
            has_nested_rows=True,
        )

    def headings(self, values: Sequence[str]) -> list[Text]:
        """What stands above a column, from the top down."""
        placed = self.spec.columns
        path = list(map(self.dimensions.phrase, placed, values))
        if placed and self.dimensions.needs_name(placed[-1]):
            name = self.dimensions.name(placed[-1])
            if len(plain(name)) > _SHORT_NAME:
                path[-1:] = [name, self.dimensions.words(placed[-1], values[-1])]
        shown = self.selection.statistics
        if len(shown) == 1 and "statistic" not in self.spec.placed:
            path.insert(0, self.dimensions.words("statistic", shown[0].name))
        return path or [""]

    def panels(self) -> Iterator[Panel]:
        for values, entries in self.selection.by(self.spec.panels).items():
            rows = self.selection.by(self.spec.rows, entries)
            lines = [line for key, own in rows.items() for line in self._lines(key, own)]
            yield Panel(self.panel_title(values, entries) or None, lines)

    def panel_title(self, values: Sequence[str], entries: Sequence[Entry]) -> Text:
        return self.selection.title(self.spec.panels, values)

    def _lines(self, values: Sequence[str], entries: Sequence[Entry]) -> Iterator[Row]:
        """Yield a row of figures, and then any row of their Monte Carlo errors."""
        labels = list(map(self.dimensions.words, self.spec.rows, values)) or [""]
        found = self.selection.by(self.spec.columns, entries)
        cells = [found.get(column, []) for column in self.columns]
        yield [*labels, *map(self._cell, cells)]
        errors = [self._error(own[0]) if own and self.spec.mcse else "" for own in cells]
        if any(errors):
            yield [*[""] * len(labels), *errors]

    def _cell(self, entries: Sequence[Entry]) -> str:
        """One figure, or the lowest and the highest of several."""
        if len(entries) <= 1:
            return self.figure(entries[0]) if entries else ""
        defined = [entry for entry in entries if not math.isnan(entry.value)]
        ordered = sorted(defined, key=lambda entry: entry.value) or entries
        span = " to ".join(dict.fromkeys(map(self.figure, (ordered[0], ordered[-1]))))
        return f"{span}, or n/a" if 0 < len(defined) < len(entries) else span

    def figure(self, entry: Entry) -> str:
        return self._number(entry, entry.value)

    def _error(self, entry: Entry) -> str:
        return f"({self._number(entry, entry.mcse)})" if math.isfinite(entry.mcse) else ""

    def _number(self, entry: Entry, value: float) -> str:
        statistic = self.dimensions.statistics[entry.statistic]
        decimals = _DECIMALS
        if statistic.is_share and self.spec.percent:
            value *= 100
            decimals = _DECIMALS - 2
        elif statistic.scale in (Scale.LOCATION, Scale.SPREAD):
            decimals = self._decimals(entry.series)
        digits = self.spec.digits
        return numbers.number(value, digits.get(entry.statistic, digits.get("", decimals)))

    def _decimals(self, series: Series) -> int:
        """Three, or more for a parameter on so small a scale that they would hide its spread."""
        spreads = [
            figure.value
            for (_, statistic), figure in self.selection.results.figures(series).items()
            if statistic == "sd" and 10**-MOST_DECIMALS < figure.value < math.inf
        ]
        spread = max(spreads, default=1.0)
        return _DECIMALS if spread >= 10**-_DECIMALS else numbers.decimals_showing(spread, 2)


def _spanners(paths: Sequence[Sequence[Text]]) -> Iterator[list[tuple[Text, int]]]:
    """Merge neighbouring headings that are equal and have the same headings above them."""
    for depth in range(1, max(map(len, paths), default=0)):
        runs = groupby(path[:depth] for path in paths)
        yield [(above[-1], len(list(run))) for above, run in runs]
