"""Sending users' functions to workers, so that they compute with the code that the sender has.

Pickle sends a module's function as its name. But a worker may have imported that module before an
edit, or may import a file that was edited after the sender loaded it. So each worker checks what
it finds, and if that differs the code itself is sent.
"""

import importlib
import pickle
import sys
import threading
import uuid
from contextlib import ExitStack, suppress
from typing import NamedTuple

import cloudpickle

from peersim.errors import RunError
from peersim.settings import Settings
from peersim.user_code.fingerprint import deep_fingerprint
from peersim.user_code.plugins import describe_error, user_functions
from peersim.user_code.reach import own_modules
from peersim.wording import option

_runs_seen: set[str] = set()
_importing = threading.Lock()


class OtherCodeError(RunError):
    """A worker lacks one of the sender's functions, or has another version of it."""


class Parcel(NamedTuple):
    run: str
    content: bytes
    fingerprints: list[str]
    by_value: bool

    def open(self) -> Settings:
        """In a worker: return the settings, with functions that are the sender's."""
        with _importing:
            if self.fingerprints and self.run not in _runs_seen:
                _runs_seen.add(self.run)
                _forget_own_modules()
            try:
                settings = pickle.loads(self.content)
            except Exception as error:
                raise OtherCodeError(
                    f"A worker cannot load your functions ({describe_error(error)}). Install the"
                    " modules that they need wherever the workers run."
                ) from error
        if _fingerprints(settings, self.by_value) != self.fingerprints:
            raise OtherCodeError(
                "A worker has another version of one of your functions, or of one that it calls."
                " If you edited a module, reload it or restart Python. On a cluster, give the"
                " workers the same files, and restart them."
            )
        return settings


class Courier:
    """Packs the settings of one run. With `by_value`, the user's modules travel with them."""

    def __init__(self, *, by_value: bool = False) -> None:
        self.by_value = by_value
        self._run = uuid.uuid4().hex
        _runs_seen.add(self._run)  # A worker that is a thread of this process shares its modules.
        self._last: tuple[Settings, Parcel] | None = None

    def pack(self, settings: Settings) -> Parcel:
        if self._last is None or self._last[0] is not settings:
            content = self._dump(settings)
            found = _fingerprints(settings, self.by_value)
            self._last = settings, Parcel(self._run, content, found, self.by_value)
        return self._last[1]

    def _dump(self, settings: Settings) -> bytes:
        if self.by_value:
            with suppress(Exception), ExitStack() as cleanup:  # Their names may yet do.
                for name in set(own_modules()) - cloudpickle.list_registry_pickle_by_value():
                    module = sys.modules[name]
                    if module.__name__ == name:
                        cloudpickle.register_pickle_by_value(module)
                        cleanup.callback(cloudpickle.unregister_pickle_by_value, module)
                return cloudpickle.dumps(settings)
        try:
            return cloudpickle.dumps(settings)
        except Exception as error:
            raise RunError(
                "One of your functions cannot be sent to a worker: it holds something such as an"
                f" open file or a lock. Create that inside the function, or run with"
                f" {option('jobs', 1)}."
            ) from error


def _forget_own_modules() -> None:
    """Have them imported anew, even those that a function imports only as it runs."""
    for name in own_modules():
        package, _, last = name.rpartition(".")
        del sys.modules[name]
        if package in sys.modules:  # A folder with no __init__.py stays, and holds its modules.
            vars(sys.modules[package]).pop(last, None)
    importlib.invalidate_caches()


def _fingerprints(settings: Settings, by_value: bool) -> list[str]:
    """Values count only at first: one such as a counter of calls differs for good."""
    return [deep_fingerprint(one.function, values=not by_value) for one in user_functions(settings)]
