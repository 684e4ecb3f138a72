"""The manifest of a run: what was asked for, with what, and which files belong to it."""

import hashlib
import json
import platform
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ValidationError

from peersim.errors import RunError
from peersim.simulation.design import digest
from peersim.simulation.experiment import Variant

FORMAT = "peersim-run"
FORMAT_VERSION = 1
_EXTENT = ("groups", "replications")  # The keys that may grow without changing any replication.


def versions() -> dict[str, str]:
    """The versions of what the numbers depend on."""
    packages = {name: version(name) for name in ("peersim", "numpy", "scipy", "numba")}
    return packages | {"python": platform.python_version()}


class Entry(BaseModel):
    """One design. Reports need nothing but this, so they open without a user's own functions."""

    config: dict[str, Any]  # every key, resolved
    family: str
    swept: dict[str, str]
    description: str
    truth: dict[str, float]
    mean_size: float
    name: str
    groups: list[int]
    replications: int
    tested_lambda: float
    estimators: list[str]
    folder: str  # under chunks/

    @classmethod
    def of(cls, variant: Variant) -> Self:
        design = variant.design
        config = design.resolved()
        return cls(
            config=config,
            family=variant.family,
            swept=variant.swept,
            description=design.describe(),
            truth=design.truth(),
            mean_size=design.group_size.mean,
            name=design.name,
            groups=list(design.groups),
            replications=design.replications,
            tested_lambda=design.tested_lambda,
            estimators=[estimator.name for estimator in design.methods],
            folder=digest({key: config[key] for key in config if key not in _EXTENT})[:16],
        )


class Manifest(BaseModel):
    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    seed: int | None  # None if the designs have different seeds
    versions: dict[str, str]
    earlier_versions: list[dict[str, str]] = []  # any others that computed part of the run
    run_seconds: float = 0.0
    replaces: bool = False  # whether it was started with --overwrite
    summary_sha256: str | None = None  # set once the run is complete
    files: list[str] = []  # what peersim wrote, besides the manifest and the chunks
    designs: list[Entry]

    @classmethod
    def of(cls, variants: Sequence[Variant]) -> Self:
        seeds = {variant.design.seed for variant in variants}
        return cls(
            seed=seeds.pop() if len(seeds) == 1 else None,
            versions=versions(),
            designs=[Entry.of(variant) for variant in variants],
        )

    @classmethod
    def read(cls, path: Path) -> Self:
        unusable = RunError(
            f"{path} is damaged, or is not peersim's. Move it away, or choose another folder."
        )
        try:
            data = json.loads(path.read_bytes())
        except (ValueError, RecursionError):
            raise unusable from None
        if not isinstance(data, dict) or data.get("format") != FORMAT:
            raise unusable
        if isinstance(found := data.get("format_version"), int) and found > FORMAT_VERSION:
            raise RunError(
                f"{path} has format version {found}, from a newer peersim. This one reads up to"
                f" version {FORMAT_VERSION}: upgrade peersim to open it."
            )
        try:
            return cls.model_validate(data)
        except ValidationError:
            raise unusable from None

    def differences(self, wanted: "Manifest") -> Iterator[str]:
        """Say how `wanted` is something other than this run, or this run made larger."""
        new = {entry.name: entry for entry in wanted.designs}
        for old in self.designs:
            if old.name not in new:
                yield f"it has the design '{old.name}', which this run lacks"
                continue
            entry, subject = new[old.name], f"in '{old.name}',"
            for key, before, after in config_changes(old.config, entry.config):
                yield f"{subject} '{key}' was {before} and is now {after}"
            if entry.replications < old.replications:
                yield f"{subject} 'replications' was {old.replications}, more than {entry.replications}"
            if not set(old.groups) <= set(entry.groups):
                yield f"{subject} 'groups' was {old.groups}, which {entry.groups} does not include"


def config_changes(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, str, str]]:
    """Yield each key that differs between two resolved configs, other than in extent."""
    if key in _EXTENT or old == new:
        return
    if key == "estimators":
        old, new = ({item["label"] or item["method"]: item for item in side} for side in (old, new))
        if list(old) != list(new):
            old, new = list(old), list(new)
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        for inner in old:
            yield from config_changes(old[inner], new[inner], f"{key}.{inner}".lstrip("."))
    else:
        yield key, json.dumps(old), json.dumps(new)


def checksum(text: str) -> str:
    """Git may change line ends on checkout, so they do not count."""
    return hashlib.sha256(text.replace("\r\n", "\n").encode()).hexdigest()
