"""Which figures of a run agree with the published ones, and the tables that say so."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from peersim.errors import PeersimError
from peersim.output import Panel, Table, Text, numbers
from peersim.output.names import parameter_label
from peersim.paper import published
from peersim.paper.designs import paper_designs
from peersim.reporting import labels, notes
from peersim.reporting.results import KEYS, Results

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
            parameter_label(row.parameter),
            labels.STATISTICS[row.statistic],
            numbers.number(row.published),
            numbers.number(row.value, 4),
            numbers.number(row.tolerance, 4),
            "agrees" if row.agrees else f"differs: {row.reason or 'no known reason'}",
        ]
        for row in figures.itertuples()
    ]


class NothingToCompareError(PeersimError):
    """The run covers no published figure."""


def compare(results: Results) -> Comparison:
    """Compare the run's copies of the paper's designs with the published figures."""
    paper = published.published_figures().rename(columns={"value": "published"})
    figures = _covered(results, paper)
    done = np.array([results.done[pair] for pair in _pairs(figures, "groups")])

    # A rate of exactly 0 or 1 has no estimated error, so take that of the published rate.
    rates = figures[(figures["statistic"] == "rejection") & figures["value"].isin([0, 1])]
    rate = rates.loc[rates["mcse"] == 0, "published"]
    figures.loc[rate.index, "mcse"] = np.sqrt(rate * (1 - rate) / done[rate.index])

    noise = figures["mcse"] * np.sqrt(1 + done / published.REPLICATIONS)
    figures["tolerance"] = published.ROUNDING + published.STANDARD_ERRORS * noise
    finite = np.isfinite(figures["value"]) & np.isfinite(figures["mcse"])
    close = (figures["value"] - figures["published"]).abs() <= figures["tolerance"]
    figures["agrees"] = finite & close
    figures["reason"] = [
        published.known_reason(row.design, row.groups, row.estimator, row.statistic)
        if missed
        else ""
        for row, missed in zip(figures.itertuples(), finite & ~close, strict=True)
    ]
    return Comparison(
        figures,
        uncovered=len(paper) - len(figures),
        replications=tuple(np.unique(done).tolist()),
        remarks=tuple(notes.unfinished(results)),
    )


def _covered(results: Results, paper: pd.DataFrame) -> pd.DataFrame:
    """Put the run's value beside each published figure that it should have; NaN if it has none."""
    designs = paper_designs(results.designs)
    if not paper["design"].isin(designs).any():
        raise NothingToCompareError(
            "This run has none of the paper's designs, so there is nothing to compare. A design "
            "counts only if it and its estimators are exactly the paper's; `peersim replicate` "
            "runs those."
        )
    fitted = {(one.design, one.estimator) for name in designs for one in results.series(name)}
    covered = [
        bool(results.done.get(place)) and fit in fitted
        for place, fit in zip(_pairs(paper, "groups"), _pairs(paper, "estimator"), strict=True)
    ]
    if not any(covered):
        raise NothingToCompareError(
            "This run has no replications at the numbers of groups that the paper reports "
            f"({', '.join(map(str, paper['groups'].unique()))}), so there is nothing to compare."
        )
    ours = results.summary[[*KEYS, "value", "mcse"]].astype({"value": float, "mcse": float})
    return paper[covered].merge(ours, on=KEYS, how="left", validate="one_to_one")


def _pairs(frame: pd.DataFrame, column: str) -> list[tuple]:
    """Return each row's design together with its value in `column`."""
    return list(zip(frame["design"], frame[column], strict=True))
