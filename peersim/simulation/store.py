"""A run's folder: its manifest, its chunks and its reports. docs/store.md describes it."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from peersim.errors import PeersimWarning, RunError
from peersim.simulation import chunk_file
from peersim.simulation.chunks import Outcome
from peersim.simulation.manifest import Entry, Manifest, checksum

MANIFEST = "manifest.json"
SUMMARY = "summary.csv"
_LOCK = ".peersim.lock"
_PARTIAL = ".peersim.partial"
_CHUNK = re.compile(r"chunks/[0-9a-f]{16}/(\d+)_(\d+)_(\d+)\.npz")
_REPORT = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*")  # in the folder or one below it, never above


class MemoryStore:
    """Keeps a run's results for as long as the process lives."""

    folder: Path | None = None

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self._chunks: dict[tuple[str, int], dict[range, Outcome]] = {}

    def put(self, entry: Entry, groups: int, replications: range, outcome: Outcome) -> None:
        self._chunks.setdefault((entry.folder, groups), {})[replications] = outcome

    def chunks(self, entry: Entry, groups: int) -> Iterator[tuple[range, Outcome]]:
        """Yield the finished chunks, in order and without overlap."""
        found = self._chunks.get((entry.folder, groups), {})
        return iter(sorted(found.items(), key=lambda item: item[0].start))

    def summary_text(self) -> str | None:
        """The summary that was written when the run finished, if it is there and unchanged."""
        return None


class FolderStore(MemoryStore):
    folder: Path

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        super().__init__(manifest)
        self.folder = folder

    @classmethod
    def open(cls, folder: Path) -> Self:
        """Open a run for reading. It may be unfinished, or still going."""
        if not (folder / MANIFEST).is_file():
            raise RunError(
                f"{folder} holds no peersim run: there is no {MANIFEST}. Give the folder that"
                " `peersim run` or `peersim replicate` wrote to."
            )
        with _explaining(folder):
            return cls(folder, Manifest.read(folder / MANIFEST))

    @classmethod
    @contextmanager
    def writing(
        cls, folder: Path, manifest: Manifest, *, overwrite: bool, has_user_code: bool
    ) -> Iterator[Self]:
        """Lock a folder for the run in `manifest`, keeping whatever of that run it already has."""
        lock = FileLock(folder / _LOCK, timeout=0)
        with _explaining(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()  # The system releases it when the process dies, however it dies.
            except Timeout:
                raise RunError(
                    f"Another run is writing to {folder}. Wait for it, or choose another folder."
                ) from None
        try:
            store = cls(folder, manifest)
            with _explaining(folder):
                store._take_over(overwrite, has_user_code)
            yield store
        finally:
            lock.release()

    def _take_over(self, overwrite: bool, has_user_code: bool) -> None:
        new, path = self.manifest, self.folder / MANIFEST
        old = Manifest.read(path) if path.exists() else None
        if (self.folder / SUMMARY).exists() and (old is None or SUMMARY not in old.files):
            raise RunError(
                f"{self.folder / SUMMARY} is not part of a peersim run, so peersim will not replace"
                " it. Move it away, or choose another folder."
            )
        # An --overwrite run that was cut short goes on when the same command is repeated, unless
        # code that peersim cannot see may have changed since.
        resumes = (
            old is not None
            and old.replaces
            and old.summary_sha256 is None
            and (old.designs, old.versions) == (new.designs, new.versions)
            and not has_user_code
        )
        if overwrite and not resumes:
            self._remove(old.files if old else [])
        elif old is not None:
            if differences := list(old.differences(new)):
                more = f" (and {len(differences) - 3} more)" if len(differences) > 3 else ""
                raise RunError(
                    f"{self.folder} holds a different run: {'; '.join(differences[:3])}{more}."
                    " Choose another folder with --out, or replace that run with --overwrite."
                )
            new.files, new.run_seconds = old.files, old.run_seconds
            new.earlier_versions = old.earlier_versions
            if old.versions != new.versions:
                new.earlier_versions = [*old.earlier_versions, old.versions]
                warnings.warn(
                    f"{self.folder} was started with other versions ({old.versions}), so this run"
                    " may not equal a fresh one exactly.",
                    PeersimWarning,
                    stacklevel=2,
                )
        new.replaces = overwrite
        self.save_manifest()

    def _remove(self, reports: list[str]) -> None:
        """Delete the files that peersim wrote, and the folders that this leaves empty."""
        chunks = [
            path for path in self.folder.glob("chunks/*/*") if _CHUNK.fullmatch(self._address(path))
        ]
        for path in [*chunks, *(self.folder / name for name in reports if _REPORT.fullmatch(name))]:
            path.unlink(missing_ok=True)
            with suppress(OSError):  # It is not empty.
                for parent in path.relative_to(self.folder).parents[:-1]:
                    (self.folder / parent).rmdir()

    def _address(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def _write(self, address: str, content: bytes, *, durable: bool = True) -> None:
        """Put a file in place whole or not at all."""
        partial, path = self.folder / _PARTIAL, self.folder / address
        with _explaining(self.folder):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                with partial.open("wb") as file:
                    file.write(content)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def save_manifest(self) -> None:
        self._write(MANIFEST, f"{self.manifest.model_dump_json(indent=1)}\n".encode())

    def put(self, entry: Entry, groups: int, replications: range, outcome: Outcome) -> None:
        address = f"chunks/{entry.folder}/{groups}_{replications.start}_{replications.stop}.npz"
        # A chunk that a power cut tears fails its checksum and is redone, so it needs no fsync.
        self._write(address, chunk_file.encode(outcome, address), durable=False)

    def chunks(self, entry: Entry, groups: int) -> Iterator[tuple[range, Outcome]]:
        found = []
        for path in (self.folder / "chunks" / entry.folder).glob(f"{groups}_*.npz"):
            if match := _CHUNK.fullmatch(self._address(path)):
                found.append((int(match[2]), int(match[3]), path))
        position = 0
        for start, stop, path in sorted(found):
            if not position <= start < stop <= entry.replications:
                continue
            with _explaining(self.folder):
                outcome = chunk_file.decode(
                    path.read_bytes(), self._address(path), range(start, stop)
                )
            if outcome is None:
                warnings.warn(f"{path} is damaged, and counts as not done.", PeersimWarning, 2)
            else:
                position = stop
                yield range(start, stop), outcome

    def discard_damaged(self, entry: Entry, groups: int, good: list[range]) -> None:
        """Delete the chunk files of this design and number of groups that are not in `good`."""
        kept = {(str(done.start), str(done.stop)) for done in good}
        for path in (self.folder / "chunks" / entry.folder).glob(f"{groups}_*.npz"):
            if (match := _CHUNK.fullmatch(self._address(path))) and match.group(2, 3) not in kept:
                with _explaining(self.folder):
                    path.unlink()

    def summary_text(self) -> str | None:
        with suppress(OSError, UnicodeDecodeError):
            text = (self.folder / SUMMARY).read_text(encoding="utf-8")
            return text if checksum(text) == self.manifest.summary_sha256 else None
        return None

    def finish(self, reports: Mapping[str, str]) -> None:
        """Write the reports, which include the summary, and mark the run complete."""
        earlier = self.manifest.files
        own = {}
        for name, text in reports.items():
            if name in earlier or not (self.folder / name).exists():
                own[name] = text
            else:
                message = f"{self.folder / name} is not peersim's file, so it was left as it is."
                warnings.warn(message, PeersimWarning, stacklevel=2)
        self.manifest.files = sorted({*earlier, *own})
        self.save_manifest()  # A file is listed before it exists, so a crash cannot disown it.
        for name, text in own.items():
            self._write(name, text.encode(), durable=name == SUMMARY)
        for name in set(earlier) - set(own):
            if _REPORT.fullmatch(name):
                (self.folder / name).unlink(missing_ok=True)
        self.manifest.files = sorted(own)
        self.manifest.summary_sha256 = checksum(reports[SUMMARY])
        self.save_manifest()


@contextmanager
def _explaining(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"Cannot use {error.filename or folder}: {error.strerror}. Finished work is kept; once"
            " that is mended, the same command goes on from there."
        ) from None
