"""A store's results, summarised for reports."""

from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from peersim.errors import RunError
from peersim.estimators.base import Flag
from peersim.output import read_csv_text
from peersim.reporting.results import KEYS, Results
from peersim.simulation.execution.chunks import join
from peersim.simulation.store.base import Store
from peersim.simulation.store.draws import Draws
from peersim.simulation.store.folder_store import FolderStore
from peersim.simulation.store.manifest import DesignRecord
from peersim.simulation.summary import summarise
from peersim.studies.replay import replay_command

_FAILURE_COLUMNS = ["design", "groups", "estimator", "replication", "message", "replay"]


class StoredRun:
    def __init__(self, store: Store) -> None:
        self.store = store
        self._entries = {entry.name: entry for entry in store.manifest.designs}

    @classmethod
    def open(cls, folder: Path) -> Self:
        return cls(FolderStore.open(folder))

    @property
    def planned(self) -> dict[tuple[str, int], int]:
        entries = self._entries.values()
        return {(e.name, groups): e.replications for e in entries for groups in e.groups}

    @property
    def swept_keys(self) -> list[str]:
        return list(dict.fromkeys(key for entry in self._entries.values() for key in entry.swept))

    @cached_property
    def results(self) -> Results:
        entries, swept = self._entries.values(), self.swept_keys
        done = dict.fromkeys(self.planned, 0)
        rows = []
        for entry, groups, estimator, draws in self._all_draws():
            done[entry.name, groups] = len(draws.replications)
            values = [entry.swept.get(key, "") for key in swept]
            rows += [
                (entry.name, groups, estimator, *row, *values)
                for row in summarise(draws, entry.truth, entry.tested_lambda)
            ]
        summary = pd.DataFrame(rows, columns=[*KEYS, "value", "mcse", *swept])
        if done != self.planned and (text := self.store.summary_text()) is not None:
            summary, done = _read_summary(text), self.planned  # It was copied without its chunks.
        return Results(summary, list(entries), done, in_folder=self.store.folder is not None)

    def draws(self, design: str, groups: int) -> dict[str, Draws]:
        """The finished replications, by estimator."""
        chunks = [outcome for _, outcome in self.store.chunks(self._entries[design], groups)]
        return join(chunks) if chunks else {}

    def _all_draws(self) -> Iterator[tuple[DesignRecord, int, str, Draws]]:
        for design, groups in self.planned:
            for estimator, draws in self.draws(design, groups).items():
                yield self._entries[design], groups, estimator, draws

    def estimates(self) -> pd.DataFrame:
        frames = []
        for entry, groups, estimator, found in self._all_draws():
            draws = found.named()
            width = len(draws.names)
            is_lambda = np.array(draws.names) == "lambda"
            columns = {
                "design": entry.name,
                "groups": groups,
                "estimator": estimator,
                "replication": np.repeat(draws.replications, width),
                "parameter": np.tile(draws.names, len(draws.replications)),
                "estimate": draws.params.ravel(),
                "std_error": draws.std_errors.ravel(),
                "at_edge": draws.flags.ravel() & (Flag.ON_BOUND | Flag.AT_LIMIT) > 0,
            }
            for test, pvalues in draws.pvalues.items():
                columns[f"p_{test}"] = np.where(is_lambda, pvalues[:, None], np.nan).ravel()
            frames.append(pd.DataFrame(columns | entry.swept))
        if not frames:
            raise self._no_chunks()
        return pd.concat(frames, ignore_index=True)

    @cached_property
    def failures(self) -> pd.DataFrame:
        failed = self.results.summary.query("statistic == 'failed' and value > 0")
        rows = []
        for design, groups in dict.fromkeys(zip(failed.design, failed.groups, strict=True)):
            replay = partial(replay_command, self.store.folder, self._entries[design], groups)
            rows += [
                (design, groups, estimator, k, message, replay(k))
                for estimator, draws in self.draws(design, groups).items()
                for k, message in draws.failures().items()
            ]
        if len(failed) and not rows:
            raise self._no_chunks()
        return pd.DataFrame(rows, columns=_FAILURE_COLUMNS)

    def _no_chunks(self) -> RunError:
        return RunError(
            f"{self.store.folder} holds no single replications: its chunks/ folder is empty or was"
            " not copied. Repeat the command that made it to get them back."
        )


def _read_summary(text: str) -> pd.DataFrame:
    frame = read_csv_text(text)
    for column in ("value", "mcse"):
        frame[column] = [float(cell or "nan") for cell in frame[column]]
    return frame.astype({"groups": int})
