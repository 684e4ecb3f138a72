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
    """What `peersim.run`, `peersim.replicate` and `peersim.load` return.

    Examples
    --------
    The examples that use `config` or `study` go on from this one.

    >>> import peersim
    >>> sizes = {"distribution": "uniform", "low": 2, "high": 6}
    >>> config = {"name": "small", "groups": 50, "group_size": sizes, "lambda": 0.3}
    >>> study = peersim.run(config, replications=20, jobs=1)
    >>> study.folder, study.completeness
    (None, (20, 20))
    """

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
        """Every statistic with its Monte Carlo standard error: the rows of summary.csv.

        Returns
        -------
        DataFrame
            With the columns `design`, `groups`, `estimator`, `parameter`, `statistic`, `value` and
            `mcse`, and one for each swept key. docs/store.md defines the statistics.

        Examples
        --------
        >>> figures = study.summary().set_index(["parameter", "statistic"])["value"]
        >>> bool(abs(figures["lambda", "bias"]) < 0.1)
        True
        """
        return self._with_numbers(self._run.results.summary.copy())

    def estimates(self) -> pd.DataFrame:
        """Every replication's estimates.

        Returns
        -------
        DataFrame
            A row for each `design`, `groups`, `estimator`, `replication` and `parameter`, with its
            `estimate`, `std_error` and `at_edge`. λ's rows have each test's p-value, as `p_score`.

        Examples
        --------
        >>> len(study.estimates().query("parameter == 'lambda'"))
        20
        """
        return self._with_numbers(self._run.estimates())

    def failures(self) -> pd.DataFrame:
        """Each replication in which an estimator failed.

        Returns
        -------
        DataFrame
            Its `design`, `groups`, `estimator` and `replication`, the `message`, and in `replay`
            a command or call that gives its sample.

        Examples
        --------
        >>> failing = config | {"estimators": lambda sample: 1 / 0}
        >>> peersim.run(failing, replications=2, jobs=1).failures()["message"][0]
        'ZeroDivisionError: division by zero'
        """
        return self._run.failures.copy()

    def table(self, format: str = "text", *, standalone: bool = False) -> str:
        """All the study's tables.

        Parameters
        ----------
        format : {"text", "markdown", "csv", "html", "latex"}, default "text"
            CSV is the tables as laid out, with rounded figures. `summary` gives tidy data.
        standalone : bool, default False
            Whether LaTeX or HTML is a whole document.

        Returns
        -------
        str

        Examples
        --------
        >>> print(study.table().splitlines()[0])
        Simulation results for small
        """
        tables = list(reports.tables(self._run.results).values())
        if not tables:
            raise RunError(
                f"The run is unfinished: 0 of {self.completeness[1]:,} replications are done."
            )
        return render(tables, format, standalone=standalone)

    def compare(self) -> pd.DataFrame:
        """Each published figure that the study covers, beside ours, and whether they agree.

        Returns
        -------
        DataFrame
            A row for each figure. docs/replication.md says when two agree.

        Raises
        ------
        PeersimError
            If the study has none of the paper's designs.

        Examples
        --------
        >>> figures = peersim.replicate(1, replications=10, jobs=1).compare()
        >>> set(figures["table"].tolist()), bool(figures["agrees"].mean() > 0.5)
        ({1}, True)
        """
        return comparison.compare(self._run.results).figures

    def plots(self) -> dict[str, "Figure"]:
        """Every plot that the study has the data for.

        Returns
        -------
        dict of matplotlib.figure.Figure
            By name, as listed in docs/planning.md.

        Examples
        --------
        >>> study.plots()["small_distribution"].savefig("distribution.pdf")
        """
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
