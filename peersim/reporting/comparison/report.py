"""The outcome of a comparison, and its tables."""

from dataclasses import dataclass

import pandas as pd

from peersim.output import Panel, Table, Text, numbers
from peersim.reporting import labels
from peersim.reporting.comparison import published

_LABELS = ("Design", "Groups", "Estimator", "Parameter", "Statistic")


@dataclass(frozen=True)
class Comparison:
    """A run beside the published figures that it covers.

    `figures` has the columns table, design, groups, estimator, parameter, statistic, published,
    value, mcse, tolerance, agrees and reason.
    """

    figures: pd.DataFrame
    uncovered: int  # published figures that the run does not cover
    replications: tuple[int, ...]  # the distinct numbers of replications behind the figures
    remarks: tuple[str, ...] = ()  # on a run that is unfinished

    @property
    def agreeing(self) -> int:
        """The number of figures that agree."""
        return int(self.figures["agrees"].sum())

    @property
    def total(self) -> int:
        """The number of figures compared."""
        return len(self.figures)

    @property
    def headline(self) -> str:
        """How many figures agree, and how many the run leaves out."""
        text = f"{self.agreeing:,} of {self.total:,} published figures agree"
        if self.uncovered:
            everything = self.total + self.uncovered
            text += f"; the run does not cover {self.uncovered:,} of the paper's {everything:,}"
        return text

    def tables(self, every: bool = False) -> list[Table]:
        """Return the counts by table, then the figures that disagree, or else `every` figure."""
        if every:
            return [self._counts(), _listing("Every figure compared", self.figures)]
        misses = self.figures[~self.figures["agrees"]]
        if misses.empty:
            return [self._counts()]
        return [self._counts(), _listing("Figures that disagree", misses)]

    def _counts(self) -> Table:
        rows = [_count_row(f"Table {n}", figures) for n, figures in self.figures.groupby("table")]
        rule = (
            f"A figure agrees when it is within {published.ROUNDING} + "
            f"{published.STANDARD_ERRORS} × mcse × √(1 + n/{published.REPLICATIONS}) of the "
            "published one, where mcse is its Monte Carlo standard error and n the number of "
            "replications. This allows for rounding and for the noise of both runs. The run has "
            f"{numbers.counted(self.replications, 'replication')} "
            + ("for each figure compared." if self.remarks else "at each number of groups.")
        )
        if min(self.replications) < published.REPLICATIONS:
            rule += " That is fewer than the paper's, so the tolerances are wider."
        return Table(
            self.headline,
            ["", "Compared", "Agree", "Disagree", "With a known reason"],
            [Panel(None, rows), Panel(None, [_count_row("All", self.figures)])],
            notes=[rule, *self.remarks],
        )


def _count_row(label: str, figures: pd.DataFrame) -> list[str]:
    agreeing = figures["agrees"].sum()
    counts = (len(figures), agreeing, len(figures) - agreeing, (figures["reason"] != "").sum())
    return [label, *(f"{count:,}" for count in counts)]


def _listing(title: str, figures: pd.DataFrame) -> Table:
    return Table(
        title,
        [*_LABELS, "Published", "This run", "Tolerance", "Verdict"],
        [Panel(f"Table {n}", _rows(part)) for n, part in figures.groupby("table")],
        notes=[
            f"{reason.capitalize()}: {explanation}"
            for reason, explanation in published.REASONS.items()
            if (figures["reason"] == reason).any()
        ],
        label_columns=len(_LABELS),
    )


def _rows(figures: pd.DataFrame) -> list[list[Text]]:
    return [
        [
            row.design,
            f"{row.groups:,}",
            labels.estimator_label(row.estimator),
            labels.parameter_label(row.parameter),
            labels.STATISTICS[row.statistic],
            numbers.number(row.published),
            numbers.number(row.value, 4),
            numbers.number(row.tolerance, 4),
            "agrees" if row.agrees else f"differs: {row.reason or 'no known reason'}",
        ]
        for row in figures.itertuples()
    ]
