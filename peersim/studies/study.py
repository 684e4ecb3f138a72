"""A run's results, as Python sees them."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from peersim.errors import RunError
from peersim.output import render
from peersim.paper import comparison
from peersim.studies import reports
from peersim.studies.stored import StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study:
    """What `peersim.run`, `peersim.replicate` and `peersim.load` return."""

    def __init__(self, run: StoredRun) -> None:
        self._run = run

    @property
    def folder(self) -> Path | None:
        """Where the study is stored, or None if it is only in memory."""
        return self._run.store.folder

    @property
    def completeness(self) -> tuple[int, int]:
        """The replications that are done, and those that were planned."""
        return sum(self._run.results.done.values()), sum(self._run.planned.values())

    def summary(self) -> pd.DataFrame:
        """Every statistic with its Monte Carlo standard error: the rows of summary.csv."""
        return self._with_numbers(self._run.results.summary.copy())

    def estimates(self) -> pd.DataFrame:
        """A row for each replication, estimator and parameter. Tests' p-values are on λ's row."""
        return self._with_numbers(self._run.estimates())

    def failures(self) -> pd.DataFrame:
        """Each replication in which an estimator failed: why, and how to get its sample back."""
        return self._run.failures.copy()

    def table(self, format: str = "text", *, standalone: bool = False) -> str:
        """All tables as text, markdown, csv, html or latex; `standalone` makes a whole document."""
        tables = list(reports.tables(self._run.results).values())
        if not tables:
            raise RunError(
                f"The run is unfinished: 0 of {self.completeness[1]:,} replications are done."
            )
        return render(tables, format, standalone=standalone)

    def compare(self) -> pd.DataFrame:
        """Each published figure that the study covers, beside ours, and whether they agree."""
        return comparison.compare(self._run.results).figures

    def plots(self) -> dict[str, "Figure"]:
        """Every plot that the study has the data for, by name."""
        return dict(reports.all_plots(self._run.results, self._run.draws))

    def _with_numbers(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Make a swept key's column numeric if all its values are numbers."""
        for key in frame.columns.intersection(self._run.swept_keys):
            with suppress(ValueError):
                frame[key] = pd.to_numeric(frame[key])
        return frame

    def __repr__(self) -> str:
        done, planned = self.completeness
        designs = len(self._run.results.designs)
        return f"<Study: {designs} design(s), {done:,} of {planned:,} replications>"
