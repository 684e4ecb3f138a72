"""Getting back the sample of any one replication."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import pandas as pd
from pydantic import Field

from peersim.errors import ConfigError
from peersim.settings import Settings, Whole, parse
from peersim.simulation import limits
from peersim.simulation.experiment import Config, choose_design, choose_name, variants_of
from peersim.simulation.generate import Sampler
from peersim.simulation.plugins import describe_error
from peersim.simulation.store import FolderStore

# How a sample is saved, by the file's suffix.
WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "csv": lambda sample, path: sample.to_csv(path, index=False),
    "tsv": lambda sample, path: sample.to_csv(path, index=False, sep="\t"),
    "parquet": lambda sample, path: sample.to_parquet(path, index=False),
    "dta": lambda sample, path: sample.to_stata(path, write_index=False),
    "xlsx": lambda sample, path: sample.to_excel(path, index=False),
}


class _Which(Settings):
    replication: Annotated[Whole, Field(ge=0, lt=limits.REPLICATIONS)]


def simulate(
    config: Config,
    *,
    groups: int | None = None,
    replication: int = 0,
    seed: int | None = None,
    design: str | None = None,
) -> pd.DataFrame:
    """Return the sample of one replication, counted from 0, exactly as a run draws it.

    `config` may also be a run's folder. `design` chooses among several designs, and `groups`
    defaults to the design's smallest number of groups.
    """
    replication = parse(_Which, {"replication": replication}).replication
    if isinstance(config, str | os.PathLike) and Path(config).is_dir():
        entries = {entry.name: entry for entry in FolderStore.open(Path(config)).manifest.designs}
        config = entries[choose_name(list(entries), design)].config
    variants = variants_of(config, groups=groups, seed=seed, estimators=["qmle"])
    chosen = choose_design(variants, design)
    sampler = Sampler(chosen, chosen.groups[0])
    try:
        return next(sampler.frames(sampler.draw(replication, replication + 1)))
    except Exception as error:
        if not chosen.has_user_code:
            raise
        raise ConfigError(f"The sample could not be drawn: {describe_error(error)}") from error
