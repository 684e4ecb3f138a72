"""The files of a run's folder, addressed by their paths within it."""

import errno
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from peersim.errors import RunError

_LOCK = ".peersim.lock"
_PARTIAL = ".peersim.partial"
_RETRY_SECONDS = (0.05, 0.2, 0.5)


class Folder:
    """Writes each file whole or not at all, and turns the system's errors into advice."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_writing = False

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder, and keep other writers out until the block or the process ends."""
        lock = FileLock(self.path / _LOCK, timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "flock not supported")  # A marker stands in.
                lock.acquire()
        except Timeout:
            raise RunError(
                f"Another run is writing to {self.path}. Wait for it, or choose another folder. If"
                " no run is going on any machine, one that was stopped has left its lock behind:"
                f" delete {lock.lock_file}."
            ) from None
        except OSError as error:
            raise RunError(
                f"Cannot write a run to {self.path}: {error.strerror}. Choose another folder."
            ) from None
        self.is_writing = True
        try:
            yield
        finally:
            self.is_writing = False
            lock.release()

    def has(self, address: str) -> bool:
        return os.path.lexists(self.path / address)

    def matching(self, pattern: str) -> list[str]:
        with self.using(pattern):
            return [path.relative_to(self.path).as_posix() for path in self.path.glob(pattern)]

    def read(self, address: str) -> bytes:
        with self.using(address) as path:
            return path.read_bytes()

    def write(self, address: str, content: bytes, *, durable: bool) -> None:
        """A `durable` file is whole even after a power cut."""
        with self.using(address) as path:
            partial = path.with_name(_PARTIAL)  # Its folder may be a link to another file system.
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                with partial.open("wb") as file:
                    file.write(content)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                _replace(partial, path)
            finally:
                partial.unlink(missing_ok=True)

    def move(self, source: str, address: str) -> None:
        """Put a file in the place of another, in one step."""
        with self.using(address) as path:
            try:
                _replace(self.path / source, path)
            except OSError as error:
                if error.errno != errno.EXDEV:  # Its folder may be a link to another file system.
                    raise
                self.write(address, self.read(source), durable=True)
                self.remove(source, tidy=False)

    def remove(self, address: str, *, tidy: bool = True) -> None:
        """Delete a file and, if `tidy`, the folders that this leaves empty."""
        with self.using(address) as path:
            path.unlink(missing_ok=True)
            path.with_name(_PARTIAL).unlink(missing_ok=True)
        with suppress(OSError):  # It is not empty.
            for parent in Path(address).parents[:-1] if tidy else ():
                (self.path / parent).rmdir()

    @contextmanager
    def using(self, address: str) -> Iterator[Path]:
        """Yield a file's path, and give advice on any error of the system in the block."""
        path = self.path / address
        try:
            yield path
        except OSError as error:
            if not self.is_writing:
                raise RunError(f"Cannot read {path}: {error.strerror}.") from None
            cause = f"{error.strerror}."
            if isinstance(error, PermissionError):
                cause += " If another program, such as Excel, has it open, close it there."
            raise RunError(
                f"Cannot use {path}: {cause} Finished work is kept; once that is"
                " mended, the run goes on from there."
            ) from None


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while any program has either file open, as a virus scanner briefly does."""
    for seconds in _RETRY_SECONDS:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(seconds)
    source.replace(target)
