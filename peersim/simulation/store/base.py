"""What a store of a run's results does, and the store that keeps them in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

from peersim.simulation.execution.chunks import Outcome
from peersim.simulation.store.manifest import Manifest
from peersim.simulation.store.record import DesignRecord


class Store(ABC):
    def __init__(self, manifest: Manifest, folder: Path | None = None) -> None:
        self.manifest = manifest
        self.folder = folder

    @abstractmethod
    def put(
        self, record: DesignRecord, groups: int, replications: range, outcome: Outcome
    ) -> None: ...

    @abstractmethod
    def chunks(self, record: DesignRecord, groups: int) -> Iterator[tuple[range, Outcome]]:
        """Yield the finished chunks, in order and without overlap."""

    def take_stock(self, record: DesignRecord, groups: int) -> list[range]:
        """Return the finished replications, and make way for the rest."""
        return [replications for replications, _ in self.chunks(record, groups)]

    def summary_text(self) -> str | None:
        """The summary that was written when the run finished, if it is there and unchanged."""
        return None


class MemoryStore(Store):
    """Keeps a run's results for as long as the process lives."""

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        self._chunks: dict[tuple[str, int], dict[range, Outcome]] = {}

    def put(self, record: DesignRecord, groups: int, replications: range, outcome: Outcome) -> None:
        self._chunks.setdefault((record.folder, groups), {})[replications] = outcome

    def chunks(self, record: DesignRecord, groups: int) -> Iterator[tuple[range, Outcome]]:
        found = self._chunks.get((record.folder, groups), {})
        return iter(sorted(found.items(), key=lambda item: item[0].start))
