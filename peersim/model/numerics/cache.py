"""Keeping compiled code on disk for as long as all the source behind it is unchanged.

Machine code holds copies of the functions and constants that it uses, but Numba's own cache looks
only at the file that defines a function, and trusts whatever it finds on disk.

This module rests on Numba's private names. Whatever goes wrong in it, from its import on, costs
only time: the function is compiled again.
"""

import hashlib
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

_IMPORT = re.compile(r"^(?:from (\S+) )?import (\([^)]*|.*)", re.MULTILINE)
_DIGITS = 16


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGITS]


@cache
def _source(module: str) -> str:
    return Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")


def dependencies(module: str) -> list[str]:
    """A module, and every module of its package that it imports, directly or not."""
    found = [module]
    package = f"{module.partition('.')[0]}."
    for importer in found:
        for origin, names in _IMPORT.findall(_source(importer)):
            for name in re.findall(r"[\w.]+", names):
                whole = f"{origin}.{name}".lstrip(".")
                imported = whole if whole in sys.modules else origin
                if imported.startswith(package) and imported not in found:
                    found.append(imported)
    return found


@cache
def _stamp(module: str) -> str:
    sources = map(_source, dependencies(module))
    return _digest(repr([numba.__version__, np.__version__, *sources]).encode())


class SourceCache(NullCache):
    """One function's machine code: a file for each signature, which starts with its checksum."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._numba = CompileResultCacheImpl(function)
        self._folder = Path(self._numba.locator.get_cache_path())
        self._module = Path(function.__code__.co_filename).stem
        self._name = function.__name__
        self._stamp = _stamp(function.__module__)  # Taken at import, as the files may change later.

    def _path(self, signature: Any, codegen: Any) -> Path:
        target = repr([signature, codegen.magic_tuple(), sys.implementation.cache_tag])
        name = f"{self._module}.{self._name}.{_digest(target.encode())}.{self._stamp}.nbc"
        return self._folder / name

    def holds(self, signature: Any, context: Any) -> bool:
        return self._path(signature, context.codegen()).is_file()

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        """Return the machine code, or None to have Numba compile it."""
        with suppress(Exception):
            return self._load(*arguments, **keywords)
        return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        with suppress(Exception):
            self._save(*arguments, **keywords)

    def _load(self, signature: Any, context: Any) -> Any:
        content = self._path(signature, context.codegen()).read_bytes()
        checksum = content[:_DIGITS]
        code = content[_DIGITS:]
        if checksum != _digest(code).encode():
            return None
        rtsys.initialize(context)  # Numba's own cache loads the whole compiler for this.
        return self._numba.rebuild(context, pickle.loads(code))

    def _save(self, signature: Any, compiled: Any) -> None:
        if not self._numba.check_cachable(compiled):
            return
        code = dumps(self._numba.reduce(compiled))
        partial = self._folder / f"{self._module}.{uuid.uuid4().hex}.{self._stamp}.nbc"
        try:
            partial.write_bytes(_digest(code).encode() + code)
            partial.replace(self._path(signature, compiled.codegen))
        finally:
            partial.unlink(missing_ok=True)
        for path in self._folder.glob(f"{self._module}.*.nb[ci]"):
            if self._stamp not in path.name:
                path.unlink(missing_ok=True)
