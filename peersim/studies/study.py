"""A run's results, read from its store: the summary, single replications, failures and reports."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from peersim.errors import RunError
from peersim.output import read_csv_text, render
from peersim.paper import comparison
from peersim.simulation.draws import Draws, DrawsByEstimator, join
from peersim.simulation.store.manifest import DesignRecord
from peersim.simulation.store.stores import Store
from peersim.simulation.store.summary import KEYS, StudyResults, summarise
from peersim.studies import reports
from peersim.studies.replay import replay_command

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FAILURE_COLUMNS = ["design", "groups", "estimator", "replication", "message", "replay"]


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

    def __init__(self, store: Store) -> None:
        self._store = store
        self._records = store.manifest.records
        records = self._records.values()
        self._planned = {(one.name, n): one.replications for one in records for n in one.groups}
        self._swept = list(dict.fromkeys(key for record in records for key in record.swept))

    @property
    def folder(self) -> Path | None:
        """Where the study is stored, or None if it is only in memory."""
        return self._store.folder

    @property
    def completeness(self) -> tuple[int, int]:
        """The replications that are done, and those that were planned."""
        return sum(self._results.done.values()), sum(self._planned.values())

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
        return self._with_numbers(self._results.summary.copy())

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
        frames = []
        for record, groups, estimator, found in self._all_draws():
            draws = found.named()
            width = len(draws.names)
            is_tested = np.array(draws.names) == draws.tested_name
            columns = {
                "design": record.name,
                "groups": groups,
                "estimator": estimator,
                "replication": np.repeat(draws.replications, width),
                "parameter": np.tile(draws.names, len(draws.replications)),
                "estimate": draws.params.ravel(),
                "std_error": draws.std_errors.ravel(),
                "at_edge": draws.at_edge.ravel(),
            }
            for test, pvalues in draws.pvalues.items():
                columns[f"p_{test}"] = np.where(is_tested, pvalues[:, None], np.nan).ravel()
            frames.append(pd.DataFrame(columns | record.swept))
        if not frames:
            raise self._no_chunks()
        return self._with_numbers(pd.concat(frames, ignore_index=True))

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
        return self._failures.copy()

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
        tables = list(reports.tables(self._results).values())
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
        return comparison.compare(self._results).figures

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
        return dict(reports.all_plots(self._results, self._draws))

    def _comparison_table(self, format: str, every: bool = False, standalone: bool = False) -> str:
        """How many published figures agree, and those that do not, or else `every` figure."""
        tables = comparison.compare(self._results).tables(every)
        return render(tables, format, standalone=standalone)

    @cached_property
    def _results(self) -> StudyResults:
        done = dict.fromkeys(self._planned, 0)
        rows = []
        for record, groups, estimator, draws in self._all_draws():
            done[record.name, groups] = len(draws.replications)
            values = [record.swept.get(key, "") for key in self._swept]
            truth = record.truth_for(estimator, draws.names)
            tested = record.tested_lambda_for(estimator)
            rows += [
                (record.name, groups, estimator, *row, *values)
                for row in summarise(draws, truth, tested, record.tested_through.get(estimator))
            ]
        summary = pd.DataFrame(rows, columns=[*KEYS, "value", "mcse", *self._swept])
        text = self._store.summary_text() if done != self._planned else None
        if text is not None:  # The run was copied without its chunks.
            summary = read_csv_text(text).astype({"groups": int})
            for column in ("value", "mcse"):
                summary[column] = [float(cell or "nan") for cell in summary[column]]
            done = self._planned
        records = list(self._records.values())
        return StudyResults(summary, records, done, in_folder=self.folder is not None)

    def _draws(self, design: str, groups: int) -> DrawsByEstimator:
        """The finished replications, by estimator."""
        chunks = [outcome for _, outcome in self._store.chunks(self._records[design], groups)]
        return join(chunks) if chunks else {}

    def _all_draws(self) -> Iterator[tuple[DesignRecord, int, str, Draws]]:
        for design, groups in self._planned:
            for estimator, draws in self._draws(design, groups).items():
                yield self._records[design], groups, estimator, draws

    @cached_property
    def _failures(self) -> pd.DataFrame:
        failed = self._results.summary.query("statistic == 'failed' and value > 0")
        rows = []
        for design, groups in dict.fromkeys(zip(failed.design, failed.groups, strict=True)):
            replay = partial(replay_command, self.folder, self._records[design], groups)
            rows += [
                (design, groups, estimator, k, message, replay(k))
                for estimator, draws in self._draws(design, groups).items()
                for k, message in draws.failures().items()
            ]
        if len(failed) and not rows:
            raise self._no_chunks()
        return pd.DataFrame(rows, columns=_FAILURE_COLUMNS)

    def _no_chunks(self) -> RunError:
        return RunError(
            f"{self.folder} holds no single replications: its chunks/ folder is empty or was"
            " not copied. Repeat the command that made it to get them back."
        )

    def _with_numbers(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Make a swept key's column numeric if all its values are numbers."""
        for key in frame.columns.intersection(self._swept):
            with suppress(ValueError):
                frame[key] = pd.to_numeric(frame[key])
        return frame

    def __repr__(self) -> str:
        done, planned = self.completeness
        return f"<Study: {len(self._records)} design(s), {done:,} of {planned:,} replications>"
