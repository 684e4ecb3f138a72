"""Running experiments, and opening what a run stored."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from peersim.errors import ConfigError
from peersim.output import FORMATS, SUFFIXES, csv_text, render
from peersim.paper.comparison import NothingToCompareError
from peersim.paper.designs import configs
from peersim.settings import parse
from peersim.simulation.config.design import Design
from peersim.simulation.config.experiment import (
    Config,
    FilePath,
    designs_of,
    designs_of_each,
    documents_of,
)
from peersim.simulation.execution.runner import Resources, compute_missing
from peersim.simulation.store.manifest import Manifest
from peersim.simulation.store.stores import SUMMARY, FolderStore, Store
from peersim.studies import reports
from peersim.studies.reports import asking
from peersim.studies.reports.specs import Reports, require_distinct_names
from peersim.studies.study import Study
from peersim.wording import option

_FolderPath = str | os.PathLike[str]


def run(
    config: Config | Sequence[Config],
    *,
    groups: int | Iterable[int] | None = None,
    replications: int | None = None,
    seed: int | None = None,
    functions: FilePath | None = None,
    out: _FolderPath | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
) -> Study:
    """Run experiments, or go on with a stored run.

    Parameters
    ----------
    config : path, mapping or Experiment, or a list of them
        An experiment file, or its keys.
    groups : int or list of int, optional
        The numbers of groups, in place of the experiment's own.
    replications, seed : int, optional
        In place of the experiment's own. Like `groups`, they hold for every case.
    functions : path, optional
        A Python file, which is run. The experiment may then name the functions that it defines.
    out : path, optional
        A folder that stores results as they come. A later call resumes or extends the run that it
        holds. Without one, nothing is written.
    overwrite : bool, default False
        Whether to replace the run that `out` holds. That run stays until the new one is complete.
    jobs : int, optional
        The number of processes, by default every core. No result depends on it.
    cluster : str, optional
        The address of a Dask scheduler to compute on.
    progress : bool, default True
        Whether to show progress on standard error.

    Returns
    -------
    Study

    Raises
    ------
    ConfigError, IdentificationError
        As for `Experiment`, before any work.
    RunError
        If `out` holds a different run or cannot be written, or the workers keep failing.

    Examples
    --------
    >>> peersim.run(config, groups=[50, 200], replications=20, jobs=1)
    <Study: 1 design(s), 40 of 40 replications>
    """
    resources = parse(Resources, {"jobs": jobs, "cluster": cluster, "progress": progress})
    documents = documents_of(config, functions)
    each = designs_of_each(documents, groups=groups, replications=replications, seed=seed)
    asked = [
        asking.of_experiment(document, own, regrouped=groups is not None)
        for document, own in zip(documents, each, strict=True)
    ]
    require_distinct_names(asked)
    return _run_designs([one for own in each for one in own], asked, resources, out, overwrite)


def _run_designs(
    designs: Sequence[Design],
    asked: Sequence[Reports],
    resources: Resources,
    out: _FolderPath | None,
    overwrite: bool,
) -> Study:
    stored = asking.to_store(asked)
    refusals: list[ConfigError] = []
    with resources.client() as client:  # An absent cluster must not cost a folder its old run.
        if out is None:
            memory = Store(Manifest.of(designs, reports=stored))
            compute_missing(memory, designs, resources, client)
            return Study(memory, asked)
        with FolderStore.writing(Path(out), designs, stored, overwrite=overwrite) as store:
            compute_missing(store, designs, resources, client)
            study = Study(store, asked)
            store.finish(_files(study, refusals))
    if refusals:
        without = f" without {option('overwrite', True)}" if overwrite else ""
        raise ConfigError(
            f"{refusals[0]} The run itself is complete, and {out} has its summary and its other"
            f" files. Mend that and run it again{without}, which draws no sample anew."
        )
    return study


def _files(study: Study, refusals: list[ConfigError]) -> dict[str, bytes]:
    """The files that a finished run writes, by name. `refusals` gets those that cannot be made."""
    tables = reports.tables(study._results, study._asked, refusals)
    texts = {SUMMARY: csv_text(study._results.summary)}
    for stem, table in tables.items():
        for format in FORMATS:
            texts[f"tables/{stem}{SUFFIXES[format]}"] = render([table], format)
    texts["tables.tex"] = render(list(tables.values()), "latex", standalone=True)
    if len(study._failures):
        texts["failures.csv"] = csv_text(study._failures)
    with suppress(NothingToCompareError):
        texts["comparison.md"] = study._comparison_table("markdown")

    files = {name: text.encode() for name, text in texts.items()}
    for stem, figure in reports.own_plots(study._results, study._asked, refusals):
        from peersim.output.figures import FIGURE_FORMATS, as_bytes  # Matplotlib is slow to load.

        files |= {f"plots/{stem}.{format}": as_bytes(figure, format) for format in FIGURE_FORMATS}
    return files


def replicate(
    tables: int | Sequence[int] | None = None,
    *,
    replications: int | None = None,
    seed: int | None = None,
    out: _FolderPath | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
) -> Study:
    """Rerun the Monte Carlo study of Kuersteiner, Prucha and Zeng.

    Parameters
    ----------
    tables : int or list of int, optional
        Which of the paper's Tables 1 to 7. By default, all.
    replications : int, optional
        At each number of groups. By default 5,000, as in the paper.
    seed, out, overwrite, jobs, cluster, progress
        As for `run`.

    Returns
    -------
    Study
        Its tables have the paper's layout, and `compare()` sets them beside the published figures.

    Examples
    --------
    >>> "Table 1" in peersim.replicate(1, replications=10, jobs=1).table()
    True
    """
    resources = parse(Resources, {"jobs": jobs, "cluster": cluster, "progress": progress})
    designs = designs_of(configs(tables), replications=replications, seed=seed)
    return _run_designs(designs, [], resources, out, overwrite)


def load(folder: _FolderPath) -> Study:
    """Open a stored run, finished or not. It needs neither the run's data nor its functions.

    Parameters
    ----------
    folder : path
        The `out` of `run` or `replicate`.

    Returns
    -------
    Study

    Raises
    ------
    RunError
        If the folder holds no run that this release can read.

    Examples
    --------
    >>> _ = peersim.run(config, replications=20, jobs=1, out="results/small")
    >>> peersim.load("results/small").completeness
    (20, 20)
    """
    return Study(FolderStore.open(Path(folder)))
