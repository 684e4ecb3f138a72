"""Running experiments, and opening what a run stored."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from peersim.output import FORMATS, SUFFIXES, csv_text, render
from peersim.paper import comparison
from peersim.paper.designs import configs
from peersim.settings import parse
from peersim.simulation.config.design import Design
from peersim.simulation.config.experiment import Config, designs_of
from peersim.simulation.execution.runner import Resources, fill
from peersim.simulation.store.base import MemoryStore
from peersim.simulation.store.folder_store import SUMMARY, FolderStore
from peersim.simulation.store.manifest import Manifest
from peersim.studies import reports
from peersim.studies.stored import StoredRun
from peersim.studies.study import Study

Folder = str | os.PathLike[str]


def run(
    config: Config | Sequence[Config],
    *,
    groups: int | Iterable[int] | None = None,
    replications: int | None = None,
    seed: int | None = None,
    out: Folder | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
) -> Study:
    """Run an experiment, given as a path, a mapping or an `Experiment`, or a list of them.

    `groups`, `replications` and `seed` replace the experiment's own. With `out`, results are stored
    in that folder as they come, and a later call goes on from them; without it they stay in
    memory. `jobs` defaults to every core, and `cluster` is a Dask scheduler's address.
    """
    resources = parse(Resources, {"jobs": jobs, "cluster": cluster, "progress": progress})
    designs = designs_of(config, groups=groups, replications=replications, seed=seed)
    return Study(run_designs(designs, resources, out, overwrite))


def run_designs(
    designs: Sequence[Design], resources: Resources, out: Folder | None, overwrite: bool
) -> StoredRun:
    """Compute checked designs, in the folder `out` or else in memory."""
    manifest = Manifest.of(designs, None if out is None else Path(out))
    with resources.client() as client:  # An absent cluster must not cost a folder its old run.
        if out is None:
            memory = MemoryStore(manifest)
            fill(memory, designs, resources, client)
            return StoredRun(memory)
        with FolderStore.writing(Path(out), manifest, overwrite=overwrite) as store:
            fill(store, designs, resources, client)
            stored = StoredRun(store)
            store.finish(_files(stored))
            return stored


def _files(stored: StoredRun) -> dict[str, str]:
    """The files that a finished run writes, by name."""
    results = stored.results
    tables = reports.tables(results)
    files = {SUMMARY: csv_text(results.summary)}
    for stem, table in tables.items():
        for format in FORMATS:
            files[f"tables/{stem}{SUFFIXES[format]}"] = render([table], format)
    files["tables.tex"] = render(list(tables.values()), "latex", standalone=True)
    if len(failures := stored.failures):
        files["failures.csv"] = csv_text(failures)
    with suppress(comparison.NothingToCompareError):
        files["comparison.md"] = render(comparison.compare(results).tables(), "markdown")
    return files


def replicate(
    tables: int | Sequence[int] | None = None,
    *,
    replications: int | None = None,
    seed: int | None = None,
    out: Folder | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
) -> Study:
    """Rerun the designs behind the paper's tables: all seven by default. See `run` for the rest."""
    resources = parse(Resources, {"jobs": jobs, "cluster": cluster, "progress": progress})
    designs = designs_of(configs(tables), replications=replications, seed=seed)
    return Study(run_designs(designs, resources, out, overwrite))


def load(folder: Folder) -> Study:
    """Open a stored run, finished or not."""
    return Study(StoredRun.open(Path(folder)))
