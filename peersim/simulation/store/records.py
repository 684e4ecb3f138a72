"""What a manifest keeps of one design."""

import math
import os
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, FiniteFloat, PositiveInt

from peersim.estimators import ESTIMATORS
from peersim.fingerprints import digest, fingerprints_by_name, helpers_and_constants
from peersim.formula.stored_names import other_outcome
from peersim.inference.registry import has_lambda_test
from peersim.parameters import PEER_EFFECT
from peersim.plugins import is_function, printable, user_functions
from peersim.simulation.config.design import Design

FOLDER_DIGITS = 16  # in the name of a design's folder of chunks
EXTENT = ("groups", "replications")  # These may grow without changing any replication.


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
    tested_lambda: FiniteFloat  # A fit's own experiment has its λ, within the bounds or not.
    nulls: dict[str, FiniteFloat] = {}  # the values tested for other parameters than λ
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    estimators: list[str]
    own_truth: dict[str, dict[str, FiniteFloat]] = {}  # by estimator, from its key `truth`
    tested_through: dict[str, dict[str, str]] = {}  # by estimator; see `Capabilities`
    tested_terms: dict[str, dict[str, str]] = {}  # by estimator; see `Design.tested_terms`
    other_outcomes: dict[str, str] = {}  # by estimator; see `Design.other_outcomes`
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
        true_lambda = self.truth.get(PEER_EFFECT.name, math.nan)
        if not math.isfinite(true_lambda) or 1 in (true_lambda, self.tested_lambda):
            raise ValueError("it has no true λ")
        if self.data_file is not None and config.data.sha256 is None:
            raise ValueError("its data file has no checksum")

    def complete(self) -> None:
        """Work out what format versions 1 and 2 did not record."""
        drawn = self.config.get("formula") or ""
        for name, options in self._built_in.items():
            if outcome := other_outcome(options.get("formula") or "", drawn):
                self.other_outcomes[name] = outcome

    @property
    def true_lambda(self) -> float:
        return self.truth[PEER_EFFECT.name]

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
        """Each built-in estimator's options, by its name."""
        pairs = zip(self.estimators, self.config["estimators"], strict=True)
        return {name: options for name, options in pairs if not is_function(options)}

    @property
    def other_model(self) -> list[str]:
        """The estimators that assume the other peer mean."""
        return [name for name, own in self._built_in.items() if _peer_mean(own) != self.peer_mean]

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
        lasting = {key: chosen[key] for key in chosen if key not in EXTENT}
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
            other_outcomes=design.other_outcomes(),
            has_user_code=design.has_user_code,
            helpers=fingerprints_by_name(helpers),
            constants=fingerprints_by_name(constants),
            needs_python=has_frame or has_passed_function,
            data_file=_path_from(folder, process.data_file) if folder else None,
            functions_file=_path_from(folder, design.functions_file) if draws_from_file else None,
            folder=digest([lasting, [one.method for one in design.estimators]])[:FOLDER_DIGITS],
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
