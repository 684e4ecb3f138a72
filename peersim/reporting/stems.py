"""File stems made from users' names."""

import re
import unicodedata
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")

_LONGEST = 60
_RUN_FILES = ("summary", "comparison", "estimates", "tables")
_WINDOWS_DEVICES = (
    *("con", "prn", "aux", "nul"),
    *(f"{port}{digit}" for port in ("com", "lpt") for digit in range(10)),
)


def by_stem(named: Iterable[tuple[str, T]], reserved: Iterable[str]) -> dict[str, T]:
    """Key items by stems that are safe on any file system and distinct whatever their case."""
    taken = {*reserved, *_RUN_FILES, *_WINDOWS_DEVICES}
    keyed = {}
    for name, item in named:
        stem = base = _safe(name)
        copy = 1
        while stem.lower() in taken:
            copy += 1
            stem = f"{base}_{copy}"
        taken.add(stem.lower())
        keyed[stem] = item
    return keyed


def _safe(name: str) -> str:
    unaccented = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^\w-]+", "_", unaccented)[:_LONGEST].strip("_-") or "design"
