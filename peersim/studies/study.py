"""A run's results, read from its store: the summary, single replications, failures and reports."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from peersim.errors import RunError
from peersim.output import read_csv_text, render
from peersim.paper import comparison
from peersim.settings import listed
from peersim.simulation.config.conditions import CASE
from peersim.simulation.draws import Draws, DrawsByEstimator, join
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.stores import Store
from peersim.simulation.store.summary import StudyResults, summarise, summary_frame, swept_keys
from peersim.studies import reports
from peersim.studies.replay import replay_command
from peersim.studies.reports import asking
from peersim.studies.reports.specs import PlotSpec, Reports, TableSpec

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

    def __init__(self, store: Store, asked: Sequence[Reports] | None = None) -> None:
        self._store = store
        self._given = asked  # the tables and plots, if not as the manifest has them
        self._records = store.manifest.records
        records = self._records.values()
        self._planned = {(one.name, n): one.replications for one in records for n in one.groups}

    @property
    def folder(self) -> Path | None:
        """Where the study is stored, or None if it is only in memory."""
        return self._store.folder

    @property
    def completeness(self) -> tuple[int, int]:
        """The replications that are done, and those that were planned."""
        return sum(self._results.done.values()), sum(self._planned.values())

    def summary(
        self, statistics: str | Sequence[str] | None = None, baseline: str | None = None
    ) -> pd.DataFrame:
        """Every statistic with its Monte Carlo standard error: the rows of summary.csv.

        Parameters
        ----------
        statistics : str or list of str, optional
            Statistics to give as well: `rmse_ratio`, `robust_sd_ratio`, `se_ratio`,
            `adjusted_rejection`, `TEST_adjusted_rejection`, `q05`, `q25`, `q75` or `q95`.
        baseline : str, optional
            The label of the estimator that the first two are ratios to.

        Returns
        -------
        DataFrame
            With the columns `design`, `groups`, `estimator`, `parameter`, `statistic`, `value` and
            `mcse`, and one for each swept key. docs/statistics.md defines the statistics.

        Raises
        ------
        ConfigError
            If the run cannot give one of the `statistics`.

        Examples
        --------
        >>> figures = study.summary(["se_ratio"]).set_index(["parameter", "statistic"])["value"]
        >>> bool(abs(figures["lambda", "bias"]) < 0.1), bool(figures["lambda", "se_ratio"] < 2)
        (True, True)
        """
        names = [] if statistics is None else list(map(str, listed(statistics)))
        return self._with_numbers(self._results.with_statistics(names, baseline).summary.copy())

    def estimates(self) -> pd.DataFrame:
        """Every replication's estimates.

        Returns
        -------
        DataFrame
            A row for each `design`, `groups`, `estimator`, `replication` and `parameter`, with its
            `estimate`, `std_error` and `at_edge`. λ's rows have each test's p-value, as `p_score`.
            A stored interval has its outer ends, as `lr_lower` and `lr_upper`, its number of
            `lr_pieces`, and in `lr_covers` 1 if a piece holds the true value and 0 if none does.

        Examples
        --------
        >>> len(study.estimates().query("parameter == 'lambda'"))
        20
        """
        frames = []
        for record, groups, estimator, draws in self._all_draws():
            keys = {"design": record.name, "groups": groups, "estimator": estimator}
            truth = record.truth_for(estimator, draws.names)
            columns = _estimate_columns(
                draws.named(), truth, record.tested_terms.get(estimator, {})
            )
            frames.append(pd.DataFrame(keys | columns | record.swept))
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

    def table(self, format: str = "text", *, standalone: bool = False, **keys: Any) -> str:
        """The tables that the experiment asks for, or else the default ones; or one of your own.

        Parameters
        ----------
        format : {"text", "markdown", "csv", "html", "latex"}, default "text"
            CSV is the tables as laid out, with rounded figures. `summary` gives tidy data.
        standalone : bool, default False
            Whether LaTeX or HTML is a whole document.
        **keys
            The keys of a table in an experiment file, such as `rows`, `columns` and `statistics`.
            A `name` alone picks that table of the experiment.

        Returns
        -------
        str

        Raises
        ------
        ConfigError
            If a key is not valid, or a dimension has several values and no place.

        Examples
        --------
        >>> print(study.table().splitlines()[0])
        Simulation results for small
        >>> keys = {"rows": "parameter", "columns": "statistic", "statistics": ["bias", "sd"]}
        >>> print(study.table("csv", **keys).splitlines()[1])
        Parameter,Bias,S.d.
        """
        if keys:
            asked = asking.by_keywords(TableSpec, keys, self._asked, self._records)
            tables = reports.own_tables(self._results, [asked])
        else:
            tables = reports.tables(self._results, self._asked)
        if not tables:
            raise self._unfinished()
        return render(list(tables.values()), format, standalone=standalone)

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

    def plot(self, **keys: Any) -> "Figure":
        """Draw a statistic against one dimension.

        Parameters
        ----------
        **keys
            The keys of a plot in an experiment file: `x` and `statistic`, and any of `lines`,
            `panels` and a table's selectors. It is of λ unless `parameters` says otherwise. A
            `name` alone picks that plot of the experiment.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        ConfigError
            If a key is not valid, or a dimension has several values and no place.

        Examples
        --------
        >>> study.plot(x="parameter", statistic="coverage").savefig("coverage.pdf")
        """
        asked = asking.by_keywords(PlotSpec, keys, self._asked, self._records)
        for _, figure in reports.own_plots(self._results, [asked]):
            return figure
        raise self._unfinished()

    def plots(self) -> dict[str, "Figure"]:
        """The plots that the experiment asks for, or else every default one that has data.

        Returns
        -------
        dict of matplotlib.figure.Figure
            By name. docs/study-tables.md lists the default ones.

        Examples
        --------
        >>> study.plots()["small_distribution"].savefig("distribution.pdf")
        """
        return dict(self._all_plots())

    def _all_plots(self) -> Iterator[tuple[str, "Figure"]]:
        return reports.all_plots(self._results, self._draws, self._asked)

    def _unfinished(self) -> RunError:
        done, planned = self.completeness
        return RunError(
            f"The run is unfinished: {done:,} of {planned:,} replications are done, and none of"
            " them gives a figure to show."
        )

    def _comparison_table(self, format: str, every: bool = False, standalone: bool = False) -> str:
        """How many published figures agree, and those that do not, or else `every` figure."""
        tables = comparison.compare(self._results).tables(every)
        return render(tables, format, standalone=standalone)

    @property
    def _asked(self) -> Sequence[Reports]:
        if self._given is None:
            return asking.from_store(self._store.manifest.reports, str(self.folder))
        return self._given

    def _ask_for(self, key: str, file: Path) -> None:
        """Show the `tables` or the `plots` of a file in the place of the run's own."""
        self._given = [asking.in_file(file, key, list(self._records.values()))]

    @cached_property
    def _results(self) -> StudyResults:
        records = list(self._records.values())
        done = dict.fromkeys(self._planned, 0)
        found = []
        for record, groups, estimator, draws in self._all_draws():
            done[record.name, groups] = len(draws.replications)
            found.append((record, groups, estimator, summarise(record, estimator, draws)))
        in_folder = self.folder is not None
        text = self._store.summary_text() if done != self._planned else None
        if text is None:
            summary = summary_frame(records, found)
            return StudyResults(summary, records, done, in_folder, self._draws)

        # The run was copied without its chunks.
        summary = read_csv_text(text).astype({"groups": int})
        for column in ("value", "mcse"):
            summary[column] = [float(cell or "nan") for cell in summary[column]]
        return StudyResults(summary, records, self._planned, in_folder)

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
        """Make a swept key's column numeric if all its values are numbers. A label stays text."""
        for key in swept_keys(self._records.values()):
            if key in frame and key != CASE:
                with suppress(ValueError):
                    frame[key] = pd.to_numeric(frame[key])
        return frame

    def __repr__(self) -> str:
        done, planned = self.completeness
        return f"<Study: {len(self._records)} design(s), {done:,} of {planned:,} replications>"


def _estimate_columns(
    draws: Draws, truth: Mapping[str, float], tested_terms: Mapping[str, str]
) -> dict[str, np.ndarray]:
    """One estimator's columns of `Study.estimates`, each of shape (n P,)."""
    shape = draws.params.shape  # (n, P)
    columns = {
        "replication": np.broadcast_to(draws.replications[:, None], shape),
        "parameter": np.broadcast_to(draws.names, shape),
        "estimate": draws.params,
        "std_error": draws.std_errors,
        "at_edge": draws.at_edge,
    }

    def fill(column: str, parameter: str, values: np.ndarray) -> None:
        columns.setdefault(column, np.full(shape, np.nan))
        columns[column][:, draws.names.index(parameter)] = values

    for name in draws.names:
        for test, pvalues in draws.pvalues_of(name, tested_terms).items():
            fill(f"p_{test}", name, pvalues)
    for interval, by_parameter in draws.intervals.items():
        for name, sets in by_parameter.items():
            has_verdict = sets.is_defined & (name in truth)
            covers = sets.holds(truth.get(name, np.nan))
            fill(f"{interval}_lower", name, sets.lowest)
            fill(f"{interval}_upper", name, sets.highest)
            fill(f"{interval}_pieces", name, np.where(sets.is_defined, sets.piece_counts, np.nan))
            fill(f"{interval}_covers", name, np.where(has_verdict, covers, np.nan))
    return {name: values.ravel() for name, values in columns.items()}
