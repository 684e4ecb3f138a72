"""Running experiments, and opening what a run stored."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from peersim.output import FORMATS, SUFFIXES, csv_text, render
from peersim.paper.comparison import NothingToCompareError
from peersim.paper.designs import configs
from peersim.settings import parse
from peersim.simulation.config.design import Design
from peersim.simulation.config.experiment import Config, FilePath, designs_of, documents_of
from peersim.simulation.execution.runner import Resources, compute_missing
from peersim.simulation.store.manifest import Manifest
from peersim.simulation.store.stores import SUMMARY, FolderStore, Store
from peersim.studies import reports
from peersim.studies.study import Study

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
    designs = designs_of(documents, groups=groups, replications=replications, seed=seed)
    return _run_designs(designs, resources, out, overwrite)


def _run_designs(
    designs: Sequence[Design], resources: Resources, out: _FolderPath | None, overwrite: bool
) -> Study:
    with resources.client() as client:  # An absent cluster must not cost a folder its old run.
        if out is None:
            memory = Store(Manifest.of(designs))
            compute_missing(memory, designs, resources, client)
            return Study(memory)
        with FolderStore.writing(Path(out), designs, overwrite=overwrite) as store:
            compute_missing(store, designs, resources, client)
            study = Study(store)
            store.finish(_files(study))
            return study


def _files(study: Study) -> dict[str, str]:
    """The files that a finished run writes, by name."""
    tables = reports.tables(study._results)
    files = {SUMMARY: csv_text(study._results.summary)}
    for stem, table in tables.items():
        for format in FORMATS:
            files[f"tables/{stem}{SUFFIXES[format]}"] = render([table], format)
    files["tables.tex"] = render(list(tables.values()), "latex", standalone=True)
    if len(study._failures):
        files["failures.csv"] = csv_text(study._failures)
    with suppress(NothingToCompareError):
        files["comparison.md"] = study._comparison_table("markdown")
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
    return _run_designs(designs, resources, out, overwrite)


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
