"""The paper's published figures, which figures of a run agree with them, and why some do not."""

from dataclasses import dataclass
from importlib.resources import files

import numpy as np
import pandas as pd

from peersim.errors import PeersimError
from peersim.formula.stored_names import stored_label
from peersim.notes import Note
from peersim.output import Panel, Table, Text, numbers
from peersim.paper.designs import paper_designs
from peersim.simulation.statistics import statistics
from peersim.simulation.store.summary import KEYS, StudyResults, estimator_label

REPLICATIONS = 5000
ROUNDING = 0.0005
STANDARD_ERRORS = 4

_LABELS = ("Design", "Groups", "Estimator", "Parameter", "Statistic")

_NO_MAXIMUM = "no interior maximum"
_UNSTABLE = "unstable s.d."


def published_figures() -> pd.DataFrame:
    """Return every figure of the seven tables: table, the summary's keys, and value."""
    with files("peersim.paper").joinpath("published.csv").open("rb") as file:
        return pd.read_csv(file)


def _known_reason(design: str, groups: int, estimator: str, statistic: str) -> str:
    """Return the reason that would explain a miss of this figure, or nothing."""
    if statistic != "sd":
        return ""
    if estimator == "cmle":
        return _UNSTABLE
    return _NO_MAXIMUM if design.startswith("fixed_4_") and groups <= 400 else ""


@dataclass(frozen=True)
class Comparison:
    """A run beside the published figures that it covers.

    `figures` has the columns table, design, groups, estimator, parameter, statistic, published,
    value, mcse, tolerance, agrees and reason.
    """

    figures: pd.DataFrame
    uncovered: int  # published figures that the run does not cover
    replications: tuple[int, ...]  # the distinct numbers of replications behind the figures
    unfinished: list[Note]  # says so, if the run is

    @property
    def headline(self) -> str:
        """How many figures agree, and how many the run leaves out."""
        total = len(self.figures)
        text = f"{self.figures['agrees'].sum():,} of {total:,} published figures agree"
        if self.uncovered:
            everything = total + self.uncovered
            text += f"; the run does not cover {self.uncovered:,} of the paper's {everything:,}"
        return text

    def tables(self, every: bool = False) -> list[Table]:
        """Return the counts by table, then the figures that disagree, or else `every` figure."""
        rule = Note.of(
            "agreement_rule",
            rounding=ROUNDING,
            errors=STANDARD_ERRORS,
            published=REPLICATIONS,
            replications=self.replications,
            is_unfinished=bool(self.unfinished),
            has_fewer=min(self.replications) < REPLICATIONS,
        )
        rows = [_count_row(f"Table {n}", figures) for n, figures in self.figures.groupby("table")]
        counts = Table(
            self.headline,
            ["", "Compared", "Agree", "Disagree", "With a known reason"],
            [Panel(None, rows), Panel(None, [_count_row("All", self.figures)])],
            notes=[rule, *self.unfinished],
        )
        if every:
            return [counts, _listing("Every figure compared", self.figures)]
        misses = self.figures[~self.figures["agrees"]]
        return [counts] if misses.empty else [counts, _listing("Figures that disagree", misses)]


def _count_row(label: str, figures: pd.DataFrame) -> list[str]:
    agreeing = figures["agrees"].sum()
    counts = (len(figures), agreeing, len(figures) - agreeing, (figures["reason"] != "").sum())
    return [label, *(f"{count:,}" for count in counts)]


def _listing(title: str, figures: pd.DataFrame) -> Table:
    explanations = {_NO_MAXIMUM: Note.of("miss_no_maximum"), _UNSTABLE: Note.of("miss_unstable")}
    return Table(
        title,
        [*_LABELS, "Published", "This run", "Tolerance", "Verdict"],
        [Panel(f"Table {n}", _rows(part)) for n, part in figures.groupby("table")],
        notes=[note for reason, note in explanations.items() if reason in set(figures["reason"])],
        label_columns=len(_LABELS),
    )


def _rows(figures: pd.DataFrame) -> list[list[Text]]:
    known = statistics()
    return [
        [
            row.design,
            f"{row.groups:,}",
            estimator_label(row.estimator),
            stored_label(row.parameter),
            known[row.statistic].label,
            numbers.number(row.published),
            numbers.number(row.value, 4),
            numbers.number(row.tolerance, 4),
            "agrees" if row.agrees else f"differs: {row.reason or 'no known reason'}",
        ]
        for row in figures.itertuples()
    ]


class NothingToCompareError(PeersimError):
    """The run covers no published figure."""


def compare(results: StudyResults) -> Comparison:
    """Compare the run's copies of the paper's designs with the published figures."""
    paper = published_figures().rename(columns={"value": "published"})
    figures = _covered(results, paper)
    done = np.array([results.done[row.design, row.groups] for row in figures.itertuples()])

    # A rate of exactly 0 or 1 has no estimated error, so take that of the published rate.
    rates = figures[(figures["statistic"] == "rejection") & figures["value"].isin([0, 1])]
    rate = rates.loc[rates["mcse"] == 0, "published"]
    figures.loc[rate.index, "mcse"] = np.sqrt(rate * (1 - rate) / done[rate.index])

    noise = figures["mcse"] * np.sqrt(1 + done / REPLICATIONS)
    figures["tolerance"] = ROUNDING + STANDARD_ERRORS * noise
    finite = np.isfinite(figures["value"]) & np.isfinite(figures["mcse"])
    close = (figures["value"] - figures["published"]).abs() <= figures["tolerance"]
    figures["agrees"] = finite & close
    figures["reason"] = [
        _known_reason(row.design, row.groups, row.estimator, row.statistic) if missed else ""
        for row, missed in zip(figures.itertuples(), finite & ~close, strict=True)
    ]
    replications = tuple(np.unique(done).tolist())
    return Comparison(figures, len(paper) - len(figures), replications, results.unfinished())


def _covered(results: StudyResults, paper: pd.DataFrame) -> pd.DataFrame:
    """Put the run's value beside each published figure that it should have; NaN if it has none."""
    designs = paper_designs(results.designs)
    if not paper["design"].isin(designs).any():
        raise NothingToCompareError(
            "This run has none of the paper's designs, so there is nothing to compare. A design "
            "counts only if it and its estimators are exactly the paper's; `peersim replicate` "
            "runs those."
        )
    fitted = {(one.design, one.estimator) for one in results.series(*designs)}
    covered = [
        bool(results.done.get((row.design, row.groups))) and (row.design, row.estimator) in fitted
        for row in paper.itertuples()
    ]
    if not any(covered):
        raise NothingToCompareError(
            "This run has no replications at the numbers of groups that the paper reports "
            f"({', '.join(map(str, paper['groups'].unique()))}), so there is nothing to compare."
        )
    ours = results.summary[[*KEYS, "value", "mcse"]].astype({"value": float, "mcse": float})
    return paper[covered].merge(ours, on=KEYS, how="left", validate="one_to_one")
