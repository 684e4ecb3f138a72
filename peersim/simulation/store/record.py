"""What a manifest records of one design."""

import math
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    Field,
    FiniteFloat,
    PositiveInt,
    ValidationInfo,
    model_validator,
)

from peersim.estimators import ESTIMATORS
from peersim.formula import syntax
from peersim.parameters import PEER_EFFECT
from peersim.plugins import printable, user_functions
from peersim.simulation.config.design import Design
from peersim.simulation.process_keys import digest
from peersim.simulation.user_code import (
    fingerprints_by_name,
    global_constants,
    helper_code,
    own_functions,
)

STORED = object()  # the context in which a record is read from a file
EXTENT = ("groups", "replications")  # The keys that may grow without changing any replication.
_PLAIN_NAME = re.compile(r"`[^`]*`|[\w.]*")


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
    estimators: list[str]
    tested_through: dict[str, dict[str, str]] = {}  # by estimator; see `Capabilities`
    has_user_code: bool = False
    helpers: dict[str, str] = {}  # digests, by name, of the functions that the user's own call ...
    constants: dict[str, str] = {}  # ... and of the global values that they read
    needs_python: bool = False  # whether `config` is too little to draw its samples from
    data_file: str | None = None  # its path from the run's folder
    folder: Annotated[str, Field(pattern="^[0-9a-f]{16}$")]  # under chunks/
    chosen: Annotated[dict[str, Any], Field(exclude=True)] = {}  # `config`, less its defaults

    @model_validator(mode="after")
    def _check_whole(self, info: ValidationInfo) -> Self:
        """Check a record that is read from a file, since it may have been edited by hand."""
        if info.context is not STORED:
            return self
        config = _StoredConfig.model_validate(self.config)
        if len(config.estimators) != len(self.estimators):
            raise ValueError("its estimators differ from those of its config")
        if not abs(self.truth.get(PEER_EFFECT.name, math.nan)) < 1:
            raise ValueError("it has no true λ")
        if self.data_file is not None and config.data.sha256 is None:
            raise ValueError("its data file has no checksum")
        return self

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

    @property
    def _methods(self) -> dict[str, str]:
        """Each built-in estimator's method, by its name. A user's function has `code` instead."""
        pairs = zip(self.estimators, self.config["estimators"], strict=True)
        return {name: options["method"] for name, options in pairs if "code" not in options}

    @property
    def other_model(self) -> list[str]:
        """The estimators that assume the other peer mean."""
        return [
            name
            for name, method in self._methods.items()
            if _peer_mean_of(method) != self.peer_mean
        ]

    @property
    def other_outcomes(self) -> dict[str, str]:
        """By estimator, what its own formula has left of ~, where that is not the design's outcome.

        Two plain names may be two spellings of one column, so one side must be computed.
        """
        drawn = _left_side(self.config)
        own = dict(zip(self.estimators, map(_left_side, self.config["estimators"]), strict=True))
        return {
            name: outcome
            for name, outcome in own.items()
            if outcome
            and outcome.replace(" ", "") != drawn.replace(" ", "")
            and not (_PLAIN_NAME.fullmatch(outcome) and _PLAIN_NAME.fullmatch(drawn))
        }

    def omits_lambda(self, estimator: str, parameters: Collection[str]) -> bool:
        """Whether an estimator with these parameters fits a model that has no λ.

        Nothing is known of a function's model: it may only leave λ out of what it returns.
        """
        return estimator in self._methods and PEER_EFFECT.name not in parameters

    def truth_for(self, estimator: str, parameters: Collection[str]) -> dict[str, float]:
        """The true values.

        Those of a model without λ are the design's only where λ is 0. Another outcome has none.
        """
        is_other_model = self.omits_lambda(estimator, parameters) and self.true_lambda != 0
        return {} if is_other_model or estimator in self.other_outcomes else self.truth

    def tested_lambda_for(self, estimator: str) -> float | None:
        """The λ that is tested. None if that is the true λ, and the outcome fitted has none."""
        is_unknown = self.config.get("null_lambda") is None and estimator in self.other_outcomes
        return None if is_unknown else self.tested_lambda

    @classmethod
    def of(cls, design: Design, folder: Path | None = None) -> Self:
        process = design.process
        chosen = design.resolved(defaults=False)
        lasting = {key: chosen[key] for key in chosen if key not in EXTENT}
        functions = own_functions(design.functions)
        config = design.resolved()
        has_frame = "sha256" in config.get("data", {}) and process.data_file is None
        has_passed_function = not all(one.registered for one in user_functions(process))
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
            estimators=[estimator.name for estimator in design.estimators],
            tested_through={
                one.name: dict(one.capabilities.tested_through)
                for one in design.estimators
                if one.capabilities.tested_through
            },
            has_user_code=design.has_user_code,
            helpers=fingerprints_by_name(helper_code(functions)),
            constants=fingerprints_by_name(global_constants(functions)),
            needs_python=has_frame or has_passed_function,
            data_file=_path_from(folder, process.data_file),
            folder=folder_name([lasting, [estimator.method for estimator in design.estimators]]),
        )


def _peer_mean_of(method: str) -> str:
    """The peer mean that an estimator assumes. A later release's is taken to have the usual one."""
    return ESTIMATORS[method].capabilities.peer_mean if method in ESTIMATORS else "leave_out"


def _left_side(keys: dict[str, Any]) -> str:
    return syntax.cut(keys.get("formula") or "", "~")[0].strip()


def _path_from(folder: Path | None, file: Path | None) -> str | None:
    """The file's path from `folder`, so that a project can be moved or shared as a whole."""
    if folder is None or file is None:
        return None
    try:
        return printable(Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix())
    except ValueError:  # They are on two drives.
        return printable(str(file))


def folder_name(identity: Any) -> str:
    """Name the folder of a design's chunks."""
    return digest(identity)[:16]
