"""The manifest of a run: what was asked for, with what, and which files belong to it."""

import json
import platform
import re
import warnings
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, ValidationError

from peersim.errors import PeersimWarning, RunError
from peersim.simulation.config.design import Design
from peersim.simulation.store.record import EXTENT, STORED, DesignRecord, folder_name
from peersim.wording import named, option

FORMAT = "peersim-run"
FORMAT_VERSION = 2
FINGERPRINT_VERSION = 2
_UPGRADING = " The manual's page on upgrading lists the results that should be recomputed."
_MOST_NAMED = 3  # differences, in one message
# --overwrite deletes these, so they lie in the run's folder or one below it, never above.
_Report = Annotated[str, Field(pattern=r"^(\w[\w.-]*/)?\w[\w.-]*$")]


def versions() -> dict[str, str]:
    """The versions of what the numbers depend on."""
    packages = {name: version(name) for name in ("peersim", "numpy", "scipy", "numba")}
    return packages | {"python": platform.python_version()}


class Manifest(BaseModel):
    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    seed: int | None  # None if the designs have different seeds
    versions: dict[str, str]
    earlier_versions: list[dict[str, str]] = []  # any others that computed part of the run
    fingerprint_version: int = (
        1  # 1 digested the bytecode of peersim's functions, and 2 their names
    )
    run_seconds: float = 0.0
    replaces: bool = False  # whether it was started with --overwrite
    summary_sha256: str | None = None  # set once the run is complete
    files: list[_Report] = []  # what peersim wrote, besides the manifest and the chunks
    designs: Annotated[list[DesignRecord], Field(min_length=1)]

    @classmethod
    def of(cls, designs: Sequence[Design], folder: Path | None = None) -> Self:
        seeds = {design.seed for design in designs}
        return cls(
            seed=seeds.pop() if len(seeds) == 1 else None,
            versions=versions(),
            fingerprint_version=FINGERPRINT_VERSION,
            designs=[DesignRecord.of(design, folder) for design in designs],
        )

    @classmethod
    def parse(cls, content: bytes, path: Path, remedy: str) -> Self:
        """Check what the file at `path` holds. `remedy` says what to do if it is no manifest."""
        unusable = RunError(f"{path} is damaged, or is not peersim's. {remedy}")
        try:
            data = json.loads(content)
        except (ValueError, RecursionError):
            raise unusable from None
        if not isinstance(data, dict) or data.get("format") != FORMAT:
            raise unusable
        found = data.get("format_version")
        if isinstance(found, int) and found > FORMAT_VERSION:
            raise RunError(
                f"{path} has format version {found}, from a newer peersim. This one reads up to"
                f" version {FORMAT_VERSION}: upgrade peersim to open it."
            )
        try:
            return cls.model_validate(data, context=STORED)
        except ValidationError:
            raise unusable from None

    @property
    def records(self) -> dict[str, DesignRecord]:
        """Its designs, by name."""
        return {record.name: record for record in self.designs}

    @property
    def is_complete(self) -> bool:
        return self.summary_sha256 is not None

    def is_repeated_by(self, wanted: "Manifest") -> bool:
        """Whether `wanted` repeats the --overwrite that began this run.

        A user's function may depend on what has changed unseen, so such a run never counts.
        """
        return (
            self.replaces
            and self.versions == wanted.versions
            and self._has_same_designs(wanted)
            and not any(record.has_user_code for record in self.designs)
        )

    def is_part_of(self, wanted: "Manifest") -> bool:
        """Whether `wanted` is the same run, or it made larger."""
        return not any(self._differences(wanted))

    def avoid_folders_of(self, other: "Manifest") -> None:
        """Give its designs other folders of chunks than those of a run that lies beside it."""
        taken = {record.folder for record in other.designs}
        for record in self.designs:
            while record.folder in taken:
                record.folder = folder_name(record.folder)

    def _has_same_designs(self, other: "Manifest") -> bool:
        own, theirs = (
            [record.model_dump(exclude={"folder"}) for record in manifest.designs]
            for manifest in (self, other)
        )
        return own == theirs

    def resume(self, old: "Manifest", folder: Path) -> None:
        """Take over the record of `old`. Refuse unless this is the same run, or it made larger."""
        differences = list(old._differences(self))
        if differences:
            unnamed = len(differences) - _MOST_NAMED
            raise RunError(
                f"{folder} holds a different run: {'; '.join(differences[:_MOST_NAMED])}"
                f"{f' (and {unnamed} more)' if unnamed > 0 else ''}. Choose another folder with"
                f" {option('out')}, or replace that run with {option('overwrite', True)}."
            )
        self.files = old.files
        self.run_seconds = old.run_seconds
        self.earlier_versions = list(old.earlier_versions)
        earlier = old.records
        edited: set[str] = set()
        for record in self.designs:
            before = earlier.get(record.name, record)
            record.folder = before.folder  # It keeps its name, whichever release gave it.
            edited.update(_edited(before.constants, record.constants))
        if edited:  # Not refused, as a variable may only say what to print, or where.
            warnings.warn(
                f"{folder} was started with another value of {', '.join(sorted(edited))}, which"
                " your functions read. If that bears on their results, this run mixes old and new:"
                f" replace it with {option('overwrite', True)}.",
                PeersimWarning,
                stacklevel=2,
            )
        if self._has_same_designs(old):
            self.summary_sha256 = old.summary_sha256
        for record in self.designs:
            if old.warn_of_other_samples(record, max(record.groups), folder):
                break
        changed = sorted(old.versions.items() - self.versions.items())
        if changed:
            self.earlier_versions.append(old.versions)
            advice = _UPGRADING if "peersim" in dict(changed) else ""
            warnings.warn(
                f"{folder} was started with {', '.join(map(' '.join, changed))}, so this run may"
                f" not equal a fresh one exactly.{advice}",
                PeersimWarning,
                stacklevel=2,
            )

    def warn_of_other_samples(self, record: DesignRecord, groups: int, folder: Path) -> bool:
        """Warn if this NumPy may draw other samples than one that computed part of the run."""
        own = versions()["numpy"]
        for used in (one.get("numpy", own) for one in (self.versions, *self.earlier_versions)):
            if _may_draw_otherwise(record, groups, used, own):
                warnings.warn(
                    f"{folder} was computed with NumPy {used}, and this is NumPy {own}. Some"
                    f" replications of '{record.name}' at {groups:,} groups may get other samples"
                    f" from the two, though equally valid ones. For that run's own samples, install"
                    f" numpy=={used}.",
                    PeersimWarning,
                    stacklevel=4,
                )
                return True
        return False

    def _differences(self, wanted: "Manifest") -> Iterator[str]:
        new = wanted.records
        for old in self.designs:
            if old.name in new:
                yield from (f"in '{old.name}', {one}" for one in _conflicts(old, new[old.name]))
            else:
                yield f"it has the design '{old.name}', which this run lacks"


def _may_draw_otherwise(record: DesignRecord, groups: int, *numpys: str) -> bool:
    first, second = sorted(tuple(map(int, re.findall(r"\d+", one)[:2])) for one in numpys)
    parts = [part for part in record.config.values() if isinstance(part, dict)]
    if any("code" in part for part in parts):  # A user's function may call any of NumPy's samplers.
        return first != second
    # NumPy 2.5 mended a step of its binomial sampler that is reached only if n p (1 − p) > 44.
    sizes = record.config.get("group_size") or {}
    vary = sizes.get("low") != sizes.get("high") or len(sizes.get("sizes", ())) > 1
    return first < (2, 5) <= second and vary and groups / 4 > 44


def _conflicts(old: DesignRecord, new: DesignRecord) -> Iterator[str]:
    """Say why `new` cannot keep every replication of `old`."""
    changes = list(config_changes(old.config, new.config, new.chosen))
    if not changes:
        for name in _edited(old.helpers, new.helpers):
            yield f"the function '{name}' has changed"
    for key, before, after in changes:
        if key.endswith(".code"):
            yield f"the function of '{key.removesuffix('.code')}' has changed"
        elif key == "data.sha256":
            # A frame's checksum is of the columns in use, and other keys may have changed those.
            if old.data_file or len(changes) == 1:
                yield "the data have changed"
        elif key == "data.resampled":
            yield f"the groups were {'resampled' if before == 'true' else 'kept as they are'}"
        else:
            yield f"{named(key)} was {before:.200} and is now {after:.200}"
    if new.replications < old.replications:
        setting = named("replications")
        yield f"{setting} was {old.replications} and cannot fall to {new.replications}"
    if not set(old.groups) <= set(new.groups):
        yield f"{named('groups')} was {old.groups}, which {new.groups} does not include"


def _edited(old: dict[str, str], new: dict[str, str]) -> list[str]:
    """The names whose digests differ.

    A name on one side alone is no edit: a cache may have filled, or a module been installed.
    """
    return [name for name in old if new.get(name, old[name]) != old[name]]


def config_changes(
    stored: Any, wanted: Any, chosen: Any, key: str = ""
) -> Iterator[tuple[str, str, str]]:
    """Yield each key that differs between two resolved configs, other than in extent.

    `chosen` is `wanted` less its defaults. A key that was added to peersim after `stored` was
    written is no difference while it is at its default.
    """
    if key in EXTENT or stored == wanted:
        return
    if key == "estimators":
        old, new = ([one["label"] or one["method"] for one in side] for side in (stored, wanted))
        if old != new:
            yield key, json.dumps(old), json.dumps(new)
            return
        chosen = dict(zip(new, chosen, strict=True))
        stored = dict(zip(old, stored, strict=True))
        wanted = dict(zip(new, wanted, strict=True))
    if isinstance(stored, dict) and isinstance(wanted, dict) and stored.keys() <= wanted.keys():
        chosen = chosen or {}
        for inner in wanted:
            if inner in stored or inner in chosen:
                values = stored.get(inner), wanted[inner], chosen.get(inner)
                yield from config_changes(*values, f"{key}.{inner}".lstrip("."))
    else:
        yield key, json.dumps(stored), json.dumps(wanted)
