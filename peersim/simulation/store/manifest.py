"""The manifest of a run: what was asked for, with what, and which files belong to it."""

import json
import math
import os
import platform
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, FiniteFloat, PositiveInt

from peersim.errors import PeersimWarning, RunError
from peersim.estimators import ESTIMATORS
from peersim.fingerprints import digest, fingerprints_by_name, helpers_and_constants
from peersim.formula.stored_names import other_outcome
from peersim.inference.registry import has_lambda_test
from peersim.parameters import PEER_EFFECT
from peersim.plugins import printable, user_functions
from peersim.simulation.config.design import Design
from peersim.wording import named, option

FORMAT = "peersim-run"
FORMAT_VERSION = 3
FINGERPRINT_VERSION = 2
_UPGRADING = " The manual's page on upgrading lists the results that should be recomputed."
_FOLDER_DIGITS = 16  # in the name of a design's folder of chunks
_MOST_NAMED = 3  # differences, in one message
# --overwrite deletes these, so they lie in the run's folder or one below it, never above.
_Report = Annotated[str, Field(pattern=r"^(\w[\w.-]*/)?\w[\w.-]*$")]
_EXTENT = ("groups", "replications")  # These may grow without changing any replication.


class _StoredEstimator(BaseModel, strict=True):
    method: str
    label: str | None
    formula: str | None = None


class _StoredData(BaseModel, strict=True):
    sha256: str | None = None


class _StoredConfig(BaseModel, strict=True):
    """The keys of a design's `config` that are read from a manifest, without being checked anew."""

    seed: int
    groups: list[int]
    estimators: list[_StoredEstimator]
    formula: str | None = None
    data: _StoredData = _StoredData()
    group_size: dict[str, Any] = {}
    peer_mean: Literal["leave_out", "full"] = "leave_out"


class DesignRecord(BaseModel):
    """One design. Reports need nothing but this, so they open without a user's own functions."""

    config: dict[str, Any]  # every key, resolved
    family: str  # the name, less its [key=value] part
    swept: dict[str, str]  # each swept key's value, as text
    description: str
    truth: dict[str, float]
    mean_size: FiniteFloat  # outcomes in a group
    name: str
    groups: Annotated[list[PositiveInt], Field(min_length=1)]
    replications: PositiveInt
    tested_lambda: Annotated[float, Field(ge=-1, lt=1)]
    nulls: dict[str, FiniteFloat] = {}  # the values tested for other parameters than λ
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    estimators: list[str]
    own_truth: dict[str, dict[str, FiniteFloat]] = {}  # by estimator, from its key `truth`
    tested_through: dict[str, dict[str, str]] = {}  # by estimator; see `Capabilities`
    tested_terms: dict[str, dict[str, str]] = {}  # by estimator; see `Design.tested_terms`
    has_user_code: bool = False
    helpers: dict[str, str] = {}  # digests, by name, of the functions that the user's own call ...
    constants: dict[str, str] = {}  # ... and of the global values that they read
    needs_python: bool = False  # whether `config` is too little to draw its samples from
    data_file: str | None = None  # its path from the run's folder
    functions_file: str | None = None  # likewise, if its samples need one; only ever shown
    folder: Annotated[str, Field(pattern="^[0-9a-f]{16}$")]  # under chunks/
    chosen: Annotated[dict[str, Any], Field(exclude=True)] = {}  # `config`, less its defaults

    def check_stored(self) -> None:
        """Raise a ValueError if the record does not hold together, as after an edit by hand."""
        config = _StoredConfig.model_validate(self.config)
        if len(config.estimators) != len(self.estimators):
            raise ValueError("its estimators differ from those of its config")
        if not abs(self.truth.get(PEER_EFFECT.name, math.nan)) < 1:
            raise ValueError("it has no true λ")
        if self.data_file is not None and config.data.sha256 is None:
            raise ValueError("its data file has no checksum")

    @property
    def true_lambda(self) -> float:
        return self.truth[PEER_EFFECT.name]

    @property
    def null_lambda(self) -> float | None:
        """The tested λ, unless it is the true one."""
        return None if self.tested_lambda == self.true_lambda else self.tested_lambda

    @property
    def has_fixed_groups(self) -> bool:
        """Whether every sample has the data's own groups, and no number is asked for."""
        return not self.config["groups"]

    @property
    def peer_mean(self) -> str:
        return str(self.config.get("peer_mean", "leave_out"))

    def options_of(self, estimator: str) -> dict[str, Any]:
        return self.config["estimators"][self.estimators.index(estimator)]

    def subject_of(self, estimator: str, test: str) -> str:
        """The restrictions or the term of one of `TERM_TESTS`, as they were typed."""
        given = self.options_of(estimator)[test]
        return given["term"] if test == "permutation_test" else ", ".join(given)

    @property
    def _built_in(self) -> dict[str, dict[str, Any]]:
        """Each built-in estimator's options, by its name. A user's function has `code`."""
        pairs = zip(self.estimators, self.config["estimators"], strict=True)
        return {name: options for name, options in pairs if "code" not in options}

    @property
    def other_model(self) -> list[str]:
        """The estimators that assume the other peer mean."""
        return [name for name, own in self._built_in.items() if _peer_mean(own) != self.peer_mean]

    @property
    def other_outcomes(self) -> dict[str, str]:
        """By estimator, what its formula has left of ~, where that is not the design's outcome."""
        drawn = self.config.get("formula") or ""
        formulas = {name: options.get("formula") or "" for name, options in self._built_in.items()}
        outcomes = {name: other_outcome(formula, drawn) for name, formula in formulas.items()}
        return {name: outcome for name, outcome in outcomes.items() if outcome}

    def omits_lambda(self, estimator: str, parameters: Collection[str]) -> bool:
        """Whether an estimator with these parameters fits a model that has no λ.

        Nothing is known of a function's model: it may only leave λ out of what it returns.
        """
        return estimator in self._built_in and PEER_EFFECT.name not in parameters

    def truth_for(self, estimator: str, parameters: Collection[str]) -> dict[str, float]:
        """The true values of an estimator's parameters: the design's, and then its own.

        The design gives none for another outcome, or for a model without λ unless λ is 0.
        """
        is_other_model = self.omits_lambda(estimator, parameters) and self.true_lambda != 0
        of_design = {} if is_other_model or estimator in self.other_outcomes else self.truth
        return of_design | self.own_truth.get(estimator, {})

    def tested_lambda_for(self, estimator: str) -> float | None:
        """The λ that is tested. None if that is the true λ, and the outcome fitted has none."""
        if self.config.get("null_lambda") is not None:
            return self.tested_lambda
        of_design = None if estimator in self.other_outcomes else self.tested_lambda
        return self.own_truth.get(estimator, {}).get(PEER_EFFECT.name, of_design)

    @property
    def stored_nulls(self) -> dict[str, float]:
        """The λ that the stored p-values are of, for each estimator that has tests of λ."""
        nulls = {}
        for name, options in self._built_in.items():
            if has_lambda_test(options.get("tests", ())):
                own = self.tested_lambda_for(name)
                nulls[name] = self.tested_lambda if own is None else own
        return nulls

    @classmethod
    def of(cls, design: Design, folder: Path | None = None) -> Self:
        process = design.process
        chosen = design.resolved(defaults=False)
        lasting = {key: chosen[key] for key in chosen if key not in _EXTENT}
        helpers, constants = helpers_and_constants(design.functions)
        config = design.resolved()
        has_frame = "sha256" in config.get("data", {}) and process.data_file is None
        has_passed_function = not all(one.registered for one in user_functions(process))
        draws_from_file = any(one.file for one in user_functions(process))
        tested_through = {one.name: one.capabilities.tested_through for one in design.estimators}
        return cls(
            config=config,
            chosen=chosen,
            family=design.family,
            swept=design.swept,
            description=design.describe(),
            truth=process.truth(),
            mean_size=process.shape.mean_size * process.shape.seen_share,
            name=design.name,
            groups=list(design.groups),
            replications=design.replications,
            tested_lambda=design.tested_lambda,
            nulls=design.nulls,
            level=design.level,
            own_truth=design.own_truth,
            estimators=[estimator.name for estimator in design.estimators],
            tested_through={name: dict(own) for name, own in tested_through.items() if own},
            tested_terms=design.tested_terms(),
            has_user_code=design.has_user_code,
            helpers=fingerprints_by_name(helpers),
            constants=fingerprints_by_name(constants),
            needs_python=has_frame or has_passed_function,
            data_file=_path_from(folder, process.data_file) if folder else None,
            functions_file=_path_from(folder, design.functions_file) if draws_from_file else None,
            folder=digest([lasting, [one.method for one in design.estimators]])[:_FOLDER_DIGITS],
        )


def _peer_mean(options: dict[str, Any]) -> str:
    """The peer mean that an estimator assumes. A later release's is taken to have the usual one."""
    kind = ESTIMATORS.get(options["method"])
    return kind.capabilities.peer_mean if kind else "leave_out"


def _path_from(folder: Path | None, file: Path | None) -> str | None:
    """The file's path from `folder`, so that a project can be moved or shared as a whole."""
    if file is None:
        return None
    if folder is None:
        return printable(str(file))
    try:
        return printable(Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix())
    except ValueError:  # They are on two drives.
        return printable(str(file))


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
                record.folder = digest(record.folder)[:_FOLDER_DIGITS]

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
            edited.update(_edited(before.constants, record.constants))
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
                yield from (f"in '{old.name}', {one}" for one in _conflicts(old, new[old.name]))
            else:
                yield f"it has the design '{old.name}', which this run lacks"


def _may_draw_otherwise(record: DesignRecord, groups: int, *numpys: str) -> bool:
    first, second = sorted(tuple(map(int, re.findall(r"\d+", one)[:2])) for one in numpys)
    variables = record.config.get("variables")
    parts = [*record.config.values(), *(variables or {}).values()]
    if any(isinstance(part, dict) and "code" in part for part in parts):
        return first != second  # A user's function may call any of NumPy's samplers.
    if variables is not None:  # Its sizes come from uniform draws.
        return False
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
        for name, null in new.stored_nulls.items():
            tested = old.stored_nulls.get(name, null)
            if tested != null:
                yield f"'{name}' tested λ = {tested:g}, and its true λ is now {null:g}"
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
    written is no difference while it is at its default. Nor are `nulls` and an estimator's
    `truth`, which bear on the draws only through `stored_nulls`.
    """
    if key in (*_EXTENT, "nulls") or stored == wanted:
        return
    if key == "estimators":
        old, new = ([one["label"] or one["method"] for one in side] for side in (stored, wanted))
        if old != new:
            yield key, json.dumps(old), json.dumps(new)
            return
        chosen = dict(zip(new, chosen, strict=True))
        stored = dict(zip(old, map(_without_truth, stored), strict=True))
        wanted = dict(zip(new, map(_without_truth, wanted), strict=True))
    if isinstance(stored, dict) and isinstance(wanted, dict) and stored.keys() <= wanted.keys():
        chosen = chosen or {}
        for inner in wanted:
            if inner in stored or inner in chosen:
                values = stored.get(inner), wanted[inner], chosen.get(inner)
                yield from config_changes(*values, f"{key}.{inner}".lstrip("."))
    else:
        yield key, json.dumps(stored), json.dumps(wanted)


def _without_truth(estimator: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in estimator.items() if key != "truth"}
