"""Getting back the sample of any one replication."""

import hashlib
import os
import re
import shlex
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from peersim.errors import ConfigError, RunError
from peersim.plugins import describe_error, printable
from peersim.settings import Settings, Whole, parse
from peersim.simulation import limits
from peersim.simulation.config.design import Design
from peersim.simulation.config.experiment import (
    Config,
    FilePath,
    choose_design,
    choose_name,
    designs_of,
    documents_of,
)
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.stores import FolderStore
from peersim.wording import option


def _to_excel(sample: pd.DataFrame, path: Path) -> None:
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        sample.to_excel(writer, index=False)
        for cell in chain.from_iterable(writer.book.active):
            if cell.data_type == "f":  # Text that starts with = stays text.
                cell.data_type = "s"


# How a sample is saved, by the file's suffix.
WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "csv": lambda sample, path: sample.to_csv(path, index=False),
    "tsv": lambda sample, path: sample.to_csv(path, index=False, sep="\t"),
    "parquet": lambda sample, path: sample.to_parquet(path, index=False),
    "dta": lambda sample, path: sample.to_stata(path, write_index=False),
    "xlsx": _to_excel,
}


class _Which(Settings):
    replication: Annotated[Whole, Field(ge=0, lt=limits.REPLICATIONS)]


def simulate(
    config: Config | Sequence[Config],
    *,
    groups: int | None = None,
    replication: int = 0,
    seed: int | None = None,
    design: str | None = None,
    functions: FilePath | None = None,
) -> pd.DataFrame:
    """Return the sample of one replication, as a run draws it.

    Parameters
    ----------
    config : path, mapping or Experiment, or a list of them
        As for `run`, or a run's folder. Its estimators are not run.
    groups : int, optional
        The number of groups. By default the design's smallest, or the data's own groups.
    replication : int, default 0
        Counted from 0.
    seed : int, optional
        In place of the experiment's own.
    design : str, optional
        The design's name, where there are several.
    functions : path, optional
        As for `run`.

    Returns
    -------
    DataFrame
        A row for each member, with NaN for a missing outcome. It has your data's columns or the
        ids `group` and any `pool` and `category`; the outcome; and the variables.

    Examples
    --------
    >>> sample = peersim.simulate(config, replication=7)
    >>> sample["group"].nunique(), list(sample.columns)
    (50, ['group', 'category', 'y', 'x1', 'x2', 'x3'])
    """
    return sample_of(design_to_replay(config, groups, seed, design, functions), replication)


def design_to_replay(
    config: Config | Sequence[Config],
    groups: int | None,
    seed: int | None,
    design: str | None,
    functions: FilePath | None,
) -> Design:
    """The design that `simulate` draws from."""
    stored = None
    if isinstance(config, str | os.PathLike) and Path(config).is_dir():
        folder = Path(config)
        stored = FolderStore.open(folder).manifest
        record = stored.records[choose_name(list(stored.records), design)]
        if record.functions_file is not None and functions is None:
            raise ConfigError(
                f"'{record.name}' draws from a function of {_functions_file(folder, record)}. A"
                f" run's folder runs no code, so give that file with {option('functions')}."
            )
        config = _config_of(record, folder)
        design = None
        if record.has_fixed_groups and [groups] == record.groups:
            groups = None
    documents = documents_of(config, functions, is_stored=stored is not None)
    designs = designs_of(
        documents, groups=groups, seed=seed, check_estimators=False, only_samples=True
    )
    chosen = choose_design(designs, design)
    if len(chosen.groups) > 1 and groups is not None:
        raise ConfigError("'groups' must be one number here: a sample has one number of groups.")
    if stored is not None:
        stored.warn_of_other_samples(record, chosen.groups[0], folder)
    return chosen


def sample_of(chosen: Design, replication: int) -> pd.DataFrame:
    replication = parse(_Which, {"replication": replication}).replication
    try:
        batch = chosen.draw(chosen.groups[0], range(replication, replication + 1))
        return chosen.process.frame(batch, 0)
    except (Exception, SystemExit) as error:
        if not chosen.has_user_code:
            raise
        raise ConfigError(f"The sample could not be drawn: {describe_error(error)}") from error


def _config_of(record: DesignRecord, folder: Path) -> dict[str, Any]:
    """The experiment of a stored design, if its samples can be drawn again."""
    if record.needs_python:
        raise ConfigError(
            f"'{record.name}' draws from a function or a frame that was passed from Python, which"
            f" {folder} cannot hold. Call peersim.simulate with the experiment itself."
        )
    config: dict[str, Any] = record.config | {"name": record.family}
    if record.has_fixed_groups:
        del config["groups"]
    if record.data_file is not None:
        path = (folder / record.data_file).resolve()
        if not path.is_file():
            raise RunError(
                f"'{record.name}' draws from {path}, which is not there. Put it back, or give the"
                " experiment's file in place of the run's folder."
            )
        if hashlib.sha256(path.read_bytes()).hexdigest() != config["data"]["sha256"]:
            raise RunError(f"{path} has changed since the run, so its samples cannot be redrawn.")
        config["data"] = path
    return config


def replay_command(folder: Path | None, record: DesignRecord, groups: int, replication: int) -> str:
    """A shell command that gives a replication's sample, or else a call with the run's `config`."""
    file = _functions_file(folder, record)
    if folder is None or record.needs_python:
        functions = f", functions={file!r}" if file else ""
        seed = "" if "seed" in record.swept else f", seed={record.config['seed']}"
        number = "" if record.has_fixed_groups else f", groups={groups}"
        return (
            f"peersim.simulate(config, design={record.name!r}{number},"
            f" replication={replication}{seed}{functions})"
        )
    arguments = [printable(folder.as_posix()), "--design", record.name]
    if file:
        arguments += ["--functions", file]
    run = " ".join(map(_quoted, arguments))
    return f"peersim simulate {run} --groups {groups} --replication {replication} --out sample.csv"


def _functions_file(folder: Path | None, record: DesignRecord) -> str | None:
    """The path of any file of functions that its samples need, as `folder`'s own is given."""
    if folder is None or record.functions_file is None:
        return record.functions_file
    path = folder / record.functions_file
    shorter = Path(os.path.normpath(path))  # It is another file if `folder` is behind a link.
    return printable((shorter if shorter.resolve() == path.resolve() else path).as_posix())


def _quoted(argument: str) -> str:
    """Double quotes mean the same in every shell, but for a few signs. cmd.exe has no others."""
    if re.fullmatch(r"[\w./:-]+", argument):
        return argument
    if not re.search(r"""["$`\\!]""", argument):
        return f'"{argument}"'
    if os.name != "nt":
        return shlex.quote(argument)
    return '"{}"'.format(argument.replace('"', '""'))
