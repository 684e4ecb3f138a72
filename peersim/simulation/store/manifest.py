"""The manifest of a run: what was asked for, with what, and which files belong to it."""

import json
import platform
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field

from peersim.errors import PeersimWarning, RunError
from peersim.fingerprints import digest
from peersim.plugins import is_function
from peersim.simulation.config.design import Design
from peersim.simulation.store.differences import conflicts, edited_names
from peersim.simulation.store.records import FOLDER_DIGITS, DesignRecord
from peersim.wording import option

FORMAT = "peersim-run"
FORMAT_VERSION = 3
FINGERPRINT_VERSION = 2
_UPGRADING = " The manual's page on upgrading lists the results that should be recomputed."
_MOST_NAMED = 3  # differences, in one message
# --overwrite deletes these, so they lie in the run's folder or one below it, never above.
_Report = Annotated[str, Field(pattern=r"^(\w[\w.-]*/)?\w[\w.-]*$")]


def warn(message: str) -> None:
    warnings.warn(message, PeersimWarning, stacklevel=3)


def versions() -> dict[str, str]:
    """The versions of what the numbers depend on."""
    packages = {name: version(name) for name in ("peersim", "numpy", "scipy", "numba")}
    return packages | {"python": platform.python_version()}


class StoredReports(BaseModel):
    """The tables and plots that one experiment asks for. They are no part of the run's identity."""

    designs: list[str]
    tables: list[dict[str, Any]]
    plots: list[dict[str, Any]]


class Manifest(BaseModel):
    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    seed: int | None  # None if the designs have different seeds
    versions: dict[str, str]
    earlier_versions: list[dict[str, str]] = []  # any others that computed part of the run
    fingerprint_version: int = 1  # 1 digested peersim's functions' bytecode, and 2 their names
    run_seconds: float = 0.0
    replaces: bool = False  # whether it was started with --overwrite
    summary_sha256: str | None = None  # set once the run is complete
    files: list[_Report] = []  # what peersim wrote, besides the manifest and the chunks
    designs: Annotated[list[DesignRecord], Field(min_length=1)]
    reports: list[StoredReports] = []

    @classmethod
    def of(
        cls,
        designs: Sequence[Design],
        folder: Path | None = None,
        reports: Sequence[StoredReports] = (),
    ) -> Self:
        seeds = {design.seed for design in designs}
        return cls(
            seed=seeds.pop() if len(seeds) == 1 else None,
            versions=versions(),
            fingerprint_version=FINGERPRINT_VERSION,
            designs=[DesignRecord.of(design, folder) for design in designs],
            reports=list(reports),
        )

    @classmethod
    def parse(cls, content: bytes, path: Path, remedy: str) -> Self:
        """Check what the file at `path` holds. `remedy` says what to do if it is no manifest."""
        with suppress(ValueError, RecursionError):
            data = json.loads(content)
            if not isinstance(data, dict) or data.get("format") != FORMAT:
                raise ValueError("it has another format")
            found = data.get("format_version")
            if isinstance(found, int) and found > FORMAT_VERSION:
                raise RunError(
                    f"{path} has format version {found}, from a newer peersim. This one reads up to"
                    f" version {FORMAT_VERSION}: upgrade peersim to open it."
                )
            manifest = cls.model_validate(data)
            for record in manifest.designs:
                record.check_stored()
                if manifest.format_version < 3:
                    record.complete()
            return manifest
        raise RunError(f"{path} is damaged, or is not peersim's. {remedy}")

    @property
    def records(self) -> dict[str, DesignRecord]:
        """Its designs, by name."""
        return {record.name: record for record in self.designs}

    @property
    def is_complete(self) -> bool:
        return self.summary_sha256 is not None

    def is_resumed_by(self, wanted: "Manifest") -> bool:
        """Whether `wanted` is the same run, or it made larger.

        With --overwrite, it must repeat the --overwrite that began this run. A user's function may
        depend on what has changed unseen, so a run with one is then never resumed.
        """
        if not wanted.replaces:
            return not any(self._differences(wanted))
        is_repeated = self.replaces and self.versions == wanted.versions
        has_user_code = any(record.has_user_code for record in self.designs)
        return is_repeated and self._has_same_designs(wanted) and not has_user_code

    def avoid_folders_of(self, other: "Manifest") -> None:
        """Give its designs other folders of chunks than those of a run that lies beside it."""
        taken = {record.folder for record in other.designs}
        for record in self.designs:
            while record.folder in taken:
                record.folder = digest(record.folder)[:FOLDER_DIGITS]

    def _has_same_designs(self, other: "Manifest") -> bool:
        without = {"designs": {"__all__": {"folder"}}}
        own, theirs = (one.model_dump(exclude=without)["designs"] for one in (self, other))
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
            edited.update(edited_names(before.constants, record.constants))
        if edited:  # Not refused, as a variable may only say what to print, or where.
            warn(
                f"{folder} was started with another value of {', '.join(sorted(edited))}, which"
                " your functions read. If that bears on their results, this run mixes old and new:"
                f" replace it with {option('overwrite', True)}."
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
            warn(
                f"{folder} was started with {', '.join(map(' '.join, changed))}, so this run may"
                f" not equal a fresh one exactly.{advice}"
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
                yield from (f"in '{old.name}', {one}" for one in conflicts(old, new[old.name]))
            else:
                yield f"it has the design '{old.name}', which this run lacks"


def _may_draw_otherwise(record: DesignRecord, groups: int, *numpys: str) -> bool:
    first, second = sorted(tuple(map(int, re.findall(r"\d+", one)[:2])) for one in numpys)
    variables = record.config.get("variables")
    parts = [*record.config.values(), *(variables or {}).values()]
    if any(map(is_function, parts)):
        return first != second  # A user's function may call any of NumPy's samplers.
    if variables is not None:  # Its sizes come from uniform draws.
        return False
    # NumPy 2.5 mended a step of its binomial sampler that is reached only if n p (1 − p) > 44.
    sizes = record.config.get("group_size") or {}
    vary = sizes.get("low") != sizes.get("high") or len(sizes.get("sizes", ())) > 1
    return first < (2, 5) <= second and vary and groups / 4 > 44
