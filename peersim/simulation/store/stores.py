"""Where a run's results are kept: in memory, or in a folder, which docs/store.md describes.

A folder holds a whole run at every instant, even while one run replaces another. The new run is
computed beside the old one, with chunk folders of its own, and its manifest and reports under
NEXT. Once it is complete, one step makes it the folder's run: its summary moves into place. The
other steps need no room on the disk, and if they are cut short, the next writer repeats them.
Until then, readers take the new run's manifest from where it is.
"""

import hashlib
import re
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from peersim.errors import RunError
from peersim.signals import deferring_stops
from peersim.simulation.config.design import Design
from peersim.simulation.draws import DrawsByEstimator, decode, encode
from peersim.simulation.store.folder import Folder
from peersim.simulation.store.manifest import Manifest, StoredReports, warn
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.upgrade import (
    renew_checksums,
    renew_fingerprints,
    require_same_reading,
)

MANIFEST = "manifest.json"
SUMMARY = "summary.csv"
NEXT = ".peersim.next/"  # for the manifest and the reports of a run that is to replace another
CHUNK = re.compile(r"chunks/(?P<folder>[0-9a-f]{16})/\d+_(?P<start>\d+)_(?P<stop>\d+)\.npz")
_SAVE_SECONDS = 30  # the most of its run time that a killed run forgets


class Store:
    """A run's manifest and its finished chunks, kept in memory."""

    def __init__(self, manifest: Manifest, folder: Path | None = None) -> None:
        self.manifest = manifest
        self.folder = folder
        self._chunks: dict[tuple[str, int], dict[range, DrawsByEstimator]] = {}

    def put(
        self, record: DesignRecord, groups: int, replications: range, outcome: DrawsByEstimator
    ) -> None:
        self._chunks.setdefault((record.folder, groups), {})[replications] = outcome

    def chunks(self, record: DesignRecord, groups: int) -> Iterator[tuple[range, DrawsByEstimator]]:
        """Yield the finished chunks, in order and without overlap."""
        found = self._chunks.get((record.folder, groups), {})
        return iter(sorted(found.items(), key=lambda item: item[0].start))

    def prepare_to_resume(self, record: DesignRecord, groups: int) -> list[range]:
        """Return the finished replications, and delete any chunk that cannot be used."""
        return [replications for replications, _ in self.chunks(record, groups)]

    def summary_text(self) -> str | None:
        """The summary that was written when the run finished, if it is there and unchanged."""
        return None


class FolderStore(Store):
    """Keeps a run on disk instead: its manifest, its chunks and its reports."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        super().__init__(manifest, folder)
        self._files = Folder(folder)
        self._home = ""  # of the manifest and the reports: NEXT, while another run has their place
        self._saved_at = time.monotonic()

    @classmethod
    def open(cls, folder: Path) -> Self:
        """Open a run for reading. It may be unfinished, or still going."""
        files = Folder(folder)
        manifest = None
        with suppress(RunError):  # The writer may move it at any moment.
            manifest = _switched_to(files)
        manifest = manifest or _read_manifest(files)
        if manifest is None:
            raise RunError(
                f"{folder} holds no peersim run: there is no {MANIFEST}. Give the folder that"
                " `peersim run` or `peersim replicate` wrote to."
            )
        return cls(folder, manifest)

    @classmethod
    @contextmanager
    def writing(
        cls,
        folder: Path,
        designs: Sequence[Design],
        reports: Sequence[StoredReports],
        *,
        overwrite: bool,
    ) -> Iterator[Self]:
        """Lock a folder for a run of `designs`, keeping whatever of that run it already has."""
        store = cls(folder, Manifest.of(designs, folder, reports))
        with store._files.locked():
            store._adopt_stored_run(designs, overwrite)
            yield store

    def _adopt_stored_run(self, designs: Sequence[Design], overwrite: bool) -> None:
        """Go on from the run that the folder holds, or else start one that will replace it."""
        files = self._files
        wanted = self.manifest
        was_switching = _finish_switch(files)
        old = _read_manifest(files)
        staged = _read_manifest(files, NEXT)
        if files.has(SUMMARY) and (old is None or SUMMARY not in old.files):
            raise RunError(
                f"{files.path / SUMMARY} is not part of a peersim run, so peersim will not"
                " replace it. Move it away, or choose another folder."
            )
        is_unfinished = was_switching or (old is not None and not old.is_complete)
        wanted.replaces = overwrite
        if not overwrite:
            for stored in filter(None, (staged, old)):
                renew_fingerprints(stored, wanted, designs, files.path)
        if staged is not None and staged.is_resumed_by(wanted):
            self._home = NEXT
            wanted.resume(staged, files.path)
        elif old is None:
            if overwrite:
                _discard(files, kept=None)
        elif not overwrite or (is_unfinished and old.is_resumed_by(wanted)):
            renew_checksums(old, wanted, designs)
            wanted.resume(old, files.path)
            require_same_reading(old, designs, files.path)
        else:
            self._home = NEXT
            _discard(files, kept=old)
            wanted.avoid_folders_of(old)
        self._save_manifest()

    def _save_manifest(self) -> None:
        before = self._saved_at
        self._saved_at = time.monotonic()
        self.manifest.run_seconds = round(self.manifest.run_seconds + self._saved_at - before, 2)
        text = f"{self.manifest.model_dump_json(indent=1)}\n"
        self._files.write(self._home + MANIFEST, text.encode(), durable=True)

    def put(
        self, record: DesignRecord, groups: int, replications: range, outcome: DrawsByEstimator
    ) -> None:
        address = f"chunks/{record.folder}/{groups}_{replications.start}_{replications.stop}.npz"
        # A chunk that a power cut tears fails its checksum and is redone.
        self._files.write(address, encode(outcome, address), durable=False)
        if time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self._save_manifest()

    def _chunk_files(self, record: DesignRecord, groups: int) -> list[tuple[range, str]]:
        """The chunk files of one design and number of groups, in order, sound or not."""
        addresses = self._files.matching(f"chunks/{record.folder}/{groups}_*.npz")
        matches = filter(None, map(CHUNK.fullmatch, addresses))
        found = sorted((int(match["start"]), int(match["stop"]), match[0]) for match in matches)
        return [(range(start, stop), address) for start, stop, address in found]

    def chunks(self, record: DesignRecord, groups: int) -> Iterator[tuple[range, DrawsByEstimator]]:
        position = 0
        for replications, address in self._chunk_files(record, groups):
            if not position <= replications.start < replications.stop <= record.replications:
                continue
            outcome = decode(self._files.read(address), address, replications)
            if outcome is None:
                warn(f"{self._files.path / address} is damaged, and counts as not done.")
            else:
                position = replications.stop
                yield replications, outcome

    def prepare_to_resume(self, record: DesignRecord, groups: int) -> list[range]:
        done = super().prepare_to_resume(record, groups)
        sound = set(done)
        for replications, address in self._chunk_files(record, groups):
            if replications not in sound:
                self._files.remove(address)
        return done

    def summary_text(self) -> str | None:
        if not self._files.has(SUMMARY):
            return None
        text = self._files.read(SUMMARY).decode(errors="replace")
        return text if _checksum(text) == self.manifest.summary_sha256 else None

    def finish(self, reports: Mapping[str, bytes]) -> None:
        """Write the reports, which include the summary, and mark the run complete."""
        in_place = _read_manifest(self._files) if self._home else self.manifest
        earlier = set(in_place.files if in_place else ())
        foreign = {name for name in reports if name not in earlier and self._files.has(name)}
        for name in sorted(foreign):
            warn(f"{self._files.path / name} is not peersim's file, so it was left as it is.")
        own = reports.keys() - foreign
        if not self._home:
            self.manifest.files = sorted(earlier | own)
            self._save_manifest()  # A file is listed before it exists, so a crash cannot disown it.
        for name in sorted(own):
            self._files.write(self._home + name, reports[name], durable=name == SUMMARY)
        for name in earlier - own:
            self._files.remove(self._home + name)
        self.manifest.files = sorted(own)
        self.manifest.summary_sha256 = _checksum(reports[SUMMARY].decode())
        self._save_manifest()
        if self._home:
            _switch(self._files, self.manifest)
            self._home = ""


def _checksum(text: str) -> str:
    """Git may change line ends on checkout, so they do not count."""
    return hashlib.sha256(text.replace("\r\n", "\n").encode()).hexdigest()


def _read_manifest(files: Folder, home: str = "") -> Manifest | None:
    address = home + MANIFEST
    if not files.has(address):
        return None
    remedy = (
        "Move it away, or choose another folder."
        if files.is_writing
        else "Check that this is the run's folder. If it is, restore the file from a copy, or"
        " repeat the run in a new folder."
    )
    return Manifest.parse(files.read(address), files.path / address, remedy)


def _switch(files: Folder, new: Manifest) -> None:
    """Put the complete run under NEXT in the place of the folder's."""
    old = _read_manifest(files)
    for name in new.files:  # A folder takes room on the disk, as moving a file into it does not.
        with files.using(name) as path:
            path.parent.mkdir(parents=True, exist_ok=True)
    with deferring_stops():
        for name in dict.fromkeys([SUMMARY, *new.files]):
            if files.has(NEXT + name):
                files.move(NEXT + name, name)
        for name in set(old.files if old else ()) - set(new.files):
            files.remove(name)
        files.move(NEXT + MANIFEST, MANIFEST)
    _discard(files, kept=new)


def _finish_switch(files: Folder) -> bool:
    """Finish a switch that was cut short, and return whether there was one."""
    switched = _switched_to(files)
    if switched is not None:
        _switch(files, switched)
        return True
    if files.has(NEXT) and not files.has(NEXT + MANIFEST):
        _discard(files, kept=_read_manifest(files))
    return False


def _discard(files: Folder, kept: Manifest | None) -> None:
    """Remove any run under NEXT, and all the chunks but those of the `kept` run.

    NEXT itself goes last, as a sign to the next writer that chunks may be left.
    """
    if files.has(NEXT + MANIFEST):
        files.remove(NEXT + MANIFEST, tidy=False)
    folders = {record.folder for record in kept.designs} if kept else set()
    for chunk in filter(None, map(CHUNK.fullmatch, files.matching("chunks/*/*"))):
        if chunk["folder"] not in folders:
            files.remove(chunk[0])
    if files.has(NEXT):
        with files.using(NEXT) as path:
            shutil.rmtree(path)


def _switched_to(files: Folder) -> Manifest | None:
    """The manifest under NEXT, if its run is complete and its summary has moved."""
    new = _read_manifest(files, NEXT)
    return new if new and new.is_complete and not files.has(NEXT + SUMMARY) else None
