"""A run on disk: its manifest, its chunks and its reports. docs/store.md describes it."""

import hashlib
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from peersim.errors import PeersimWarning, RunError
from peersim.simulation.config.design import Design
from peersim.simulation.execution.chunks import Outcome
from peersim.simulation.store import chunk_file, replacement
from peersim.simulation.store.base import Store
from peersim.simulation.store.folder import Folder
from peersim.simulation.store.layout import CHUNK, MANIFEST, NEXT, SUMMARY, manifest_in
from peersim.simulation.store.manifest import Manifest
from peersim.simulation.store.record import DesignRecord
from peersim.simulation.store.upgrade import renew_checksums, require_same_reading

_SAVE_SECONDS = 30  # the most of its run time that a killed run forgets


class FolderStore(Store):
    def __init__(self, folder: Path, manifest: Manifest) -> None:
        super().__init__(manifest, folder)
        self._files = Folder(folder)
        self._home = ""  # of the manifest and the reports: NEXT, while another run has their place
        self._saved_at = time.monotonic()

    @classmethod
    def open(cls, folder: Path) -> Self:
        """Open a run for reading. It may be unfinished, or still going."""
        manifest = replacement.manifest_in_force(Folder(folder))
        if manifest is None:
            raise RunError(
                f"{folder} holds no peersim run: there is no {MANIFEST}. Give the folder that"
                " `peersim run` or `peersim replicate` wrote to."
            )
        return cls(folder, manifest)

    @classmethod
    @contextmanager
    def writing(cls, folder: Path, designs: Sequence[Design], *, overwrite: bool) -> Iterator[Self]:
        """Lock a folder for a run of `designs`, keeping whatever of that run it already has."""
        store = cls(folder, Manifest.of(designs, folder))
        with store._files.locked():
            store._take_over(designs, overwrite)
            yield store

    def _take_over(self, designs: Sequence[Design], overwrite: bool) -> None:
        files = self._files
        was_switching = replacement.settle(files)
        old = manifest_in(files)
        waiting = manifest_in(files, NEXT)
        if files.has(SUMMARY) and (old is None or SUMMARY not in old.files):
            raise RunError(
                f"{files.path / SUMMARY} is not part of a peersim run, so peersim will not"
                " replace it. Move it away, or choose another folder."
            )

        def goes_on_from(stored: Manifest) -> bool:
            """With --overwrite, only a repeat of the command that was cut short does."""
            if overwrite:
                return stored.is_repeated_by(self.manifest)
            return stored.is_part_of(self.manifest)

        self.manifest.replaces = overwrite
        if waiting is not None and goes_on_from(waiting):
            self._home = NEXT
            self.manifest.go_on_from(waiting, files.path)
        elif old is None:
            if overwrite:
                replacement.discard(files, kept=None)
        elif not overwrite or ((was_switching or not old.is_complete) and goes_on_from(old)):
            renew_checksums(old, self.manifest, designs)
            self.manifest.go_on_from(old, files.path)
            require_same_reading(old, designs, files.path)
        else:
            self._home = NEXT
            replacement.discard(files, kept=old)
            self.manifest.keep_clear_of(old)
        self._save_manifest()

    def _remove(self, addresses: Iterable[str]) -> None:
        for address in addresses:
            self._files.remove(address)

    def _save_manifest(self) -> None:
        before = self._saved_at
        self._saved_at = time.monotonic()
        self.manifest.run_seconds = round(self.manifest.run_seconds + self._saved_at - before, 2)
        text = f"{self.manifest.model_dump_json(indent=1)}\n"
        self._files.write(self._home + MANIFEST, text.encode(), durable=True)

    def put(self, record: DesignRecord, groups: int, replications: range, outcome: Outcome) -> None:
        address = f"chunks/{record.folder}/{groups}_{replications.start}_{replications.stop}.npz"
        # A chunk that a power cut tears fails its checksum and is redone.
        self._files.write(address, chunk_file.encode(outcome, address), durable=False)
        if time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self._save_manifest()

    def _listed(self, record: DesignRecord, groups: int) -> list[tuple[range, str]]:
        """The chunk files of one design and number of groups, in order, sound or not."""
        addresses = self._files.matching(f"chunks/{record.folder}/{groups}_*.npz")
        matches = filter(None, map(CHUNK.fullmatch, addresses))
        found = sorted((int(match["start"]), int(match["stop"]), match[0]) for match in matches)
        return [(range(start, stop), address) for start, stop, address in found]

    def chunks(self, record: DesignRecord, groups: int) -> Iterator[tuple[range, Outcome]]:
        position = 0
        for replications, address in self._listed(record, groups):
            if not position <= replications.start < replications.stop <= record.replications:
                continue
            outcome = chunk_file.decode(self._files.read(address), address, replications)
            if outcome is None:
                _warn(f"{self._files.path / address} is damaged, and counts as not done.")
            else:
                position = replications.stop
                yield replications, outcome

    def take_stock(self, record: DesignRecord, groups: int) -> list[range]:
        done = super().take_stock(record, groups)
        sound = set(done)
        self._remove(name for found, name in self._listed(record, groups) if found not in sound)
        return done

    def summary_text(self) -> str | None:
        if not self._files.has(SUMMARY):
            return None
        text = self._files.read(SUMMARY).decode(errors="replace")
        return text if _checksum(text) == self.manifest.summary_sha256 else None

    def finish(self, reports: Mapping[str, str]) -> None:
        """Write the reports, which include the summary, and mark the run complete."""
        in_place = manifest_in(self._files) if self._home else self.manifest
        earlier = set(in_place.files if in_place else ())
        foreign = {name for name in reports if name not in earlier and self._files.has(name)}
        for name in sorted(foreign):
            _warn(f"{self._files.path / name} is not peersim's file, so it was left as it is.")
        own = reports.keys() - foreign
        if not self._home:
            self.manifest.files = sorted(earlier | own)
            self._save_manifest()  # A file is listed before it exists, so a crash cannot disown it.
        for name in sorted(own):
            self._files.write(self._home + name, reports[name].encode(), durable=name == SUMMARY)
        self._remove(self._home + name for name in earlier - own)
        self.manifest.files = sorted(own)
        self.manifest.summary_sha256 = _checksum(reports[SUMMARY])
        self._save_manifest()
        if self._home:
            replacement.switch(self._files, self.manifest)
            self._home = ""


def _checksum(text: str) -> str:
    """Git may change line ends on checkout, so they do not count."""
    return hashlib.sha256(text.replace("\r\n", "\n").encode()).hexdigest()


def _warn(message: str) -> None:
    warnings.warn(message, PeersimWarning, stacklevel=3)
