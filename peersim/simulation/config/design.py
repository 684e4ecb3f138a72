"""One design: a data-generating process, what to run on it, and whether that can work."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Self

from numpy.random import SeedSequence
from pydantic import (
    BeforeValidator,
    Field,
    InstanceOf,
    SerializeAsAny,
    model_validator,
)

from peersim.errors import suggest
from peersim.estimators import Estimator, FunctionEstimator, Qmle, estimator_from
from peersim.estimators.base import BaseEstimator
from peersim.formula.predicates import Predicate
from peersim.inference.registry import has_lambda_test
from peersim.parameters import GAMMA2, PEER_EFFECT
from peersim.plugins import user_functions
from peersim.settings import (
    InvalidKeyError,
    KeyPath,
    Listed,
    Number,
    Settings,
    Whole,
    key_spelling,
    listed,
    locating,
    parse,
    unknown_key,
)
from peersim.simulation import limits
from peersim.simulation.config import trials
from peersim.simulation.processes import PROCESSES, Process
from peersim.simulation.processes.formula import errors_under_key
from peersim.simulation.processes.population import peer_effects
from peersim.simulation.processes.streams import Streams
from peersim.simulation.statistics import size_of

_AnyEstimator = Annotated[
    SerializeAsAny[InstanceOf[Estimator] | InstanceOf[FunctionEstimator]],
    BeforeValidator(estimator_from),
]

_RUN_KEYS = ("name", "replications", "seed", "null_lambda", "nulls", "level", "estimators")
NOT_OF_A_DESIGN = ("sweep", "cases", "tables", "plots")  # an experiment's other keys


class Design(Settings):
    """The keys of an experiment file, for one case and one point of its sweep."""

    name: Annotated[str, Field(min_length=1, max_length=2000)] = "experiment"
    replications: Annotated[Whole, Field(ge=1, le=limits.REPLICATIONS)] = 5000
    seed: Annotated[Whole, Field(ge=0, lt=2**128)] = 0
    null_lambda: Number | None = None
    nulls: dict[str, Number] = Field(default_factory=dict)  # λ's is moved to `null_lambda`.
    level: Annotated[Number, Field(gt=0, lt=1)] = 0.95  # of intervals; tests have 1 − level
    estimators: Annotated[
        tuple[_AnyEstimator, ...], Listed, Field(min_length=1, max_length=limits.ESTIMATORS)
    ] = (Qmle(),)
    process: Annotated[InstanceOf[Process], Field(exclude=True)]  # all the other keys
    # Whether each replication must be what `fit` makes of its frame. Planning needs no such thing.
    is_exact: Annotated[bool, Field(exclude=True)] = True
    family: Annotated[str, Field(exclude=True)] = ""  # the name, less its [key=value] part
    swept: dict[str, str] = Field(default_factory=dict, exclude=True)  # each value, as text

    @classmethod
    def of(
        cls,
        keys: Mapping[str, Any],
        locate: Callable[[KeyPath], str] = lambda path: "",
        *,
        only_samples: bool = False,
    ) -> Self:
        """Check an experiment's keys. `locate` says where one is.

        With `only_samples`, nothing but their formulas is asked of the estimators.
        """
        with locating(locate):
            require_known_keys(keys, keys)
        own = {key: value for key, value in keys.items() if key_spelling(key) in _RUN_KEYS}
        rest = {key: value for key, value in keys.items() if key not in own}
        formulas = list(_own_formulas(standard_keys(own).get("estimators")))
        if only_samples:
            own = {key: own[key] for key in own if key_spelling(key) != "estimators"}
        design = parse(cls, own | {"process": parse(process_kind(keys), rest, locate)}, locate)
        reads_other_columns = (one.takes_frame or one.cluster_by for one in design.estimators)
        gives_frames = only_samples or any(reads_other_columns)
        process = design.process.used_by(formulas, gives_frames=gives_frames)
        with locating(locate):
            nulls = design._by_stored_name(design.nulls, "nulls")
        null_lambda = nulls.pop(PEER_EFFECT.name, design.null_lambda)
        return design.model_copy(
            update={"process": process, "nulls": nulls, "null_lambda": null_lambda}
        )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        shape = self.process.shape
        fewest = 2 * len(shape.categories)
        if self.groups[0] < fewest:
            raise InvalidKeyError(f"must be at least {fewest}, two for each category", "groups")
        self.process.check_sample_size(self.groups[-1] * shape.mean_size)
        self.process.check_size_ratios()
        self._check_null_lambda()
        name, count = Counter(estimator.name for estimator in self.estimators).most_common(1)[0]
        if count > 1:
            raise InvalidKeyError(f"has '{name}' twice: give each its own 'label'", "estimators")
        for place, estimator in enumerate(self.estimators):
            self._check_truth(estimator, "estimators", place, "truth")
            if not estimator.takes_frame and estimator.permutation_test:
                path = ("estimators", place, "permutation_test", "permutations")
                self._check_permutations(estimator.permutation_test.permutations, *path)
        return self

    def _check_permutations(self, count: int, *path: str | int) -> None:
        """The least p-value is 1 / (1 + count)."""
        size = size_of(self.level)
        if 1 / (1 + count) > size:
            problem = f"is {count:,}, with which a {100 * size:g}% test can never reject: give more"
            raise InvalidKeyError(problem, *path)

    def _check_truth(self, estimator: BaseEstimator, *path: str | int) -> None:
        true_lambda = self._by_stored_name(estimator.truth, *path).get(PEER_EFFECT.name)
        if true_lambda is None:
            return
        if true_lambda >= 1:
            problem = f"must be below 1 (it is {true_lambda:g})"
            raise InvalidKeyError(problem, *path, PEER_EFFECT.name)
        has_null = self.null_lambda is not None or PEER_EFFECT.name in self.nulls
        if has_lambda_test(estimator.reported_tests) and not has_null:
            self._check_testable(true_lambda, *path, PEER_EFFECT.name)

    def _check_null_lambda(self) -> None:
        in_nulls = self.nulls.get(PEER_EFFECT.name)
        null = in_nulls if self.null_lambda is None else self.null_lambda
        path = ("nulls", PEER_EFFECT.name) if self.null_lambda is None else ("null_lambda",)
        if null is None:
            return
        if in_nulls not in (None, null):
            problem = f"is {in_nulls:g}, but 'null_lambda' is {null:g}: keep one"
            raise InvalidKeyError(problem, "nulls", PEER_EFFECT.name)
        self._check_testable(null, *path)

    def _check_testable(self, null: float, *path: str | int) -> None:
        if not -1 <= null < 1:
            raise InvalidKeyError(f"must be at least -1 and below 1 (it is {null:g})", *path)
        if null == -1 and 2 in self.process.shape.sizes:
            raise InvalidKeyError(
                "must be above -1 here: the likelihood is not defined at λ = -1 when a group has"
                " two members",
                *path,
            )

    def _by_stored_name(self, values: Mapping[str, float], *path: str | int) -> dict[str, float]:
        """Values by the summary's names. The paper's design calls the term x1 `beta2`."""
        stored = {}
        for typed, value in values.items():
            name = self.process.true_model.names.get(typed, typed)
            if name in stored:
                raise InvalidKeyError(f"is given twice, as '{name}': keep one", *path, typed)
            if name == GAMMA2.name:
                problem = "is 1/(1 − λ)², and follows from the value for 'lambda': give that"
                raise InvalidKeyError(problem, *path, typed)
            stored[name] = value
        return stored

    def require_feasible(self, locate: Callable[[KeyPath], str]) -> None:
        """Refuse the design if one of its estimators cannot work in it."""
        for place, estimator in enumerate(self.estimators):
            if not estimator.takes_frame and (error := trials.obstacle(self.process, estimator)):
                unclustered = estimator.model_copy(update={"cluster_by": ()})
                if estimator.cluster_by and not trials.obstacle(self.process, unclustered):
                    raise InvalidKeyError(f"is refused. {error}", "estimators", place, "cluster_by")
                where = locate(("estimators", place, "formula"))
                raise type(error)(f"{where}estimator '{estimator.name}': {error}")

    def require_reported_names(self) -> None:
        """Refuse a null, a true value or a test that would go unused. Functions report anything."""
        self.tested_terms()
        stored = self.process.true_model.names
        reported: list[str] = []
        for place, estimator in enumerate(self.estimators):
            if estimator.takes_frame:
                reported += self.nulls
            elif estimator.truth or self.nulls.keys() - reported:
                own = trials.reported_names(self.process, estimator)
                reported += own
                for name in estimator.truth:
                    if stored.get(name, name) not in own:
                        problem = f"is not a parameter of '{estimator.name}'. {suggest(name, own)}"
                        raise InvalidKeyError(problem, "estimators", place, "truth", name)
        for name in sorted(self.nulls.keys() - reported):
            problem = f"is not a parameter of any estimator. {suggest(name, reported)}"
            raise InvalidKeyError(problem, "nulls", name)

    def tested_terms(self) -> dict[str, dict[str, str]]:
        """By estimator and test of terms, the parameter that the test is listed with.

        Refuse a test that no trial sample has.
        """
        found: dict[str, dict[str, str]] = {}
        for place, estimator in enumerate(self.estimators):
            for test in estimator.term_tests:
                assert not estimator.takes_frame
                with errors_under_key("estimators", place, test):
                    parameter = trials.tested_parameter(self.process, estimator, test)
                found.setdefault(estimator.name, {})[test] = parameter
        return found

    def other_outcomes(self) -> dict[str, str]:
        """By estimator, what its formula has left of ~, where that is not the design's outcome."""
        built_in = (one for one in self.estimators if not one.takes_frame)
        outcomes = {one.name: trials.other_outcome(self.process, one) for one in built_in}
        return {name: outcome for name, outcome in outcomes.items() if outcome}

    @property
    def own_truth(self) -> dict[str, dict[str, float]]:
        """The true values that estimators have of their own, by the estimator's name."""
        found = {one.name: self._by_stored_name(one.truth) for one in self.estimators if one.truth}
        for truth in found.values():
            if PEER_EFFECT.name in truth:
                truth |= peer_effects(truth[PEER_EFFECT.name])
        return found

    @property
    def groups(self) -> tuple[int, ...]:
        """The numbers of groups that were asked for, or else the data's own."""
        own = self.process.shape.own_groups
        return (own,) if own and not self.process.groups else self.process.groups

    def with_groups(self, groups: int) -> Self:
        """The same design, at one other number of groups."""
        process = self.process.model_copy(update={"groups": (groups,)})
        return self.model_copy(update={"process": process})

    @property
    def tested_lambda(self) -> float:
        return self.process.lambda_ if self.null_lambda is None else self.null_lambda

    def tested_lambda_for(self, estimator: BaseEstimator) -> float:
        """Without a null, an estimator that has a true λ of its own tests that."""
        if self.null_lambda is not None:
            return self.null_lambda
        return estimator.truth.get(PEER_EFFECT.name, self.process.lambda_)

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        """The user's own functions, in the process and among the estimators."""
        return tuple(one.function for one in user_functions(self))

    @property
    def functions_file(self) -> Path | None:
        """The file that holds those of its functions that were named from one."""
        return next((one.file for one in user_functions(self) if one.file), None)

    @property
    def has_user_code(self) -> bool:
        return bool(self.functions)

    @property
    def own_formulas(self) -> dict[str, str]:
        """The formula of each estimator that has one, by the estimator's name."""
        built_in = (one for one in self.estimators if not one.takes_frame)
        return {one.name: one.formula for one in built_in if one.formula is not None}

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        estimators = [one.resolved(defaults=defaults) for one in self.estimators]
        process = self.process.resolved(defaults=defaults)
        return super().resolved(defaults=defaults) | process | {"estimators": estimators}

    def warnings(self) -> Iterator[str]:
        """Yield the warnings to give before a run."""
        yield from self.process.warnings()
        if self.level < 0.5:
            yield (
                f"'level' is the confidence level, so {self.level:g} gives {100 * self.level:g}%"
                f" intervals. If you mean the level of the tests, give {1 - self.level:g}."
            )
        for key in self.swept:
            is_parameter = key.partition(".")[0] in ("lambda", "beta", *self.process.distributions)
            if is_parameter and not self.process.true_model.draws_outcome:
                yield (
                    f"Sweeping '{key}' draws nothing here: the function of 'data' returns the"
                    " outcome, so that key only changes the labels and the true values. To change"
                    " the samples, give the function an option, and sweep 'data.options.NAME'."
                )

    def describe(self) -> str:
        own = [f"{name} fits {formula}." for name, formula in self.own_formulas.items()]
        built_in = (one for one in self.estimators if not one.takes_frame)
        own += [f"{one.name} fits those with {one.subset}." for one in built_in if one.subset]
        return " ".join([self.process.describe(), *own])

    def draw(self, groups: int, replications: range) -> Any:
        """Return a batch of the process's samples."""
        return self.process.draw(Streams(self.seed_of(groups), replications), groups)

    def seed_of(self, groups: int, *replication: int) -> SeedSequence:
        """The seed of the samples or, independent of it, of an estimator in one replication."""
        return SeedSequence(self.seed, spawn_key=(self.process.stream_key(), groups, *replication))


def standard_keys(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Keys that are not checked yet, in their standard spelling."""
    return {key_spelling(key): value for key, value in keys.items()}


def offered_keys(keys: Mapping[str, Any]) -> list[str]:
    """The keys that an experiment like this one may have."""
    of_process = process_kind(keys).key_types()
    return [_RUN_KEYS[0], *of_process, *_RUN_KEYS[1:], *NOT_OF_A_DESIGN]


def require_known_keys(typed: Iterable[Any], keys: Mapping[str, Any]) -> None:
    """Refuse a key that no design has, and offer those of an experiment with these `keys`."""
    known = {*_RUN_KEYS, *(key for kind in PROCESSES for key in kind.key_types())}
    for key in typed:
        if key_spelling(key) not in known:
            raise unknown_key(str(key), offered_keys(keys))


def process_kind(keys: Mapping[str, Any]) -> type[Process]:
    return next(kind for kind in PROCESSES if kind.takes(standard_keys(keys)))


def _own_formulas(estimators: Any) -> Iterator[str]:
    """Yield the formulas, instruments and subsets of estimators that are not yet checked."""
    for entry in listed(estimators):
        options = standard_keys(entry) if isinstance(entry, Mapping) else {}
        if options.get("formula"):
            yield str(options["formula"])
        yield from (f"y ~ {term}" for term in listed(options.get("instrument") or []))
        if options.get("subset"):
            with suppress(ValueError):
                predicate = Predicate.parse(str(options["subset"]))
                yield from (f"y ~ I({comparison})" for comparison in predicate.comparisons())
