"""A store in memory."""

from collections.abc import Iterator

from peersim.simulation.execution.chunks import Outcome
from peersim.simulation.store.base import Store
from peersim.simulation.store.manifest import DesignRecord, Manifest


class MemoryStore(Store):
    """Keeps a run's results for as long as the process lives."""

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        self._chunks: dict[tuple[str, int], dict[range, Outcome]] = {}

    def put(self, entry: DesignRecord, groups: int, replications: range, outcome: Outcome) -> None:
        self._chunks.setdefault((entry.folder, groups), {})[replications] = outcome

    def chunks(self, entry: DesignRecord, groups: int) -> Iterator[tuple[range, Outcome]]:
        found = self._chunks.get((entry.folder, groups), {})
        return iter(sorted(found.items(), key=lambda item: item[0].start))
