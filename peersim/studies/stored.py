"""A store's results, summarised for reports."""

from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from peersim.errors import RunError
from peersim.output import read_csv_text
from peersim.simulation.store.draws import Draws, join
from peersim.simulation.store.record import DesignRecord
from peersim.simulation.store.stores import FolderStore, Store
from peersim.simulation.summary import KEYS, Results, summarise
from peersim.studies.replay import replay_command

_FAILURE_COLUMNS = ["design", "groups", "estimator", "replication", "message", "replay"]


class StoredRun:
    """Reads a store: its summary, its single replications and its failures."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._records = store.manifest.records

    @classmethod
    def open(cls, folder: Path) -> Self:
        return cls(FolderStore.open(folder))

    @property
    def planned(self) -> dict[tuple[str, int], int]:
        records = self._records.values()
        return {(one.name, groups): one.replications for one in records for groups in one.groups}

    @property
    def swept_keys(self) -> list[str]:
        return list(dict.fromkeys(key for record in self._records.values() for key in record.swept))

    @cached_property
    def results(self) -> Results:
        swept = self.swept_keys
        done = dict.fromkeys(self.planned, 0)
        rows = []
        for record, groups, estimator, draws in self._all_draws():
            done[record.name, groups] = len(draws.replications)
            values = [record.swept.get(key, "") for key in swept]
            truth = record.truth_for(estimator, draws.names)
            tested = record.tested_lambda_for(estimator)
            rows += [
                (record.name, groups, estimator, *row, *values)
                for row in summarise(draws, truth, tested, record.tested_through.get(estimator))
            ]
        summary = pd.DataFrame(rows, columns=[*KEYS, "value", "mcse", *swept])
        text = self.store.summary_text() if done != self.planned else None
        if text is not None:  # The run was copied without its chunks.
            summary = _read_summary(text)
            done = self.planned
        records = list(self._records.values())
        return Results(summary, records, done, in_folder=self.store.folder is not None)

    def draws(self, design: str, groups: int) -> dict[str, Draws]:
        """The finished replications, by estimator."""
        chunks = [outcome for _, outcome in self.store.chunks(self._records[design], groups)]
        return join(chunks) if chunks else {}

    def _all_draws(self) -> Iterator[tuple[DesignRecord, int, str, Draws]]:
        for design, groups in self.planned:
            for estimator, draws in self.draws(design, groups).items():
                yield self._records[design], groups, estimator, draws

    def estimates(self) -> pd.DataFrame:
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
        return pd.concat(frames, ignore_index=True)

    @cached_property
    def failures(self) -> pd.DataFrame:
        failed = self.results.summary.query("statistic == 'failed' and value > 0")
        rows = []
        for design, groups in dict.fromkeys(zip(failed.design, failed.groups, strict=True)):
            replay = partial(replay_command, self.store.folder, self._records[design], groups)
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
