"""One design: a data-generating process, and what to run on it."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Self

from numpy.random import SeedSequence
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    InstanceOf,
    SerializeAsAny,
    model_validator,
)

from peersim.errors import PeersimError
from peersim.estimators import Estimator, FunctionEstimator, Qmle, estimator_from
from peersim.model.numerics.compiled import Job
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
    parse,
)
from peersim.simulation import feasibility, limits
from peersim.simulation.process_keys import RUN_KEYS
from peersim.simulation.processes import PROCESSES, Process
from peersim.simulation.processes.streams import Streams


def _check_null(value: float) -> float:
    if not -1 <= value < 1:
        raise ValueError(f"must be at least -1 and below 1 (it is {value:g})")
    return value


_AnyEstimator = Annotated[
    SerializeAsAny[InstanceOf[Estimator] | InstanceOf[FunctionEstimator]],
    BeforeValidator(estimator_from),
]


class Design(Settings):
    """The keys of an experiment file, less `sweep`. See docs/experiment-file.md."""

    name: Annotated[str, Field(min_length=1, max_length=2000)] = "experiment"
    replications: Annotated[Whole, Field(ge=1, le=limits.REPLICATIONS)] = 5000
    seed: Annotated[Whole, Field(ge=0, lt=2**128)] = 0
    null_lambda: Annotated[Number, AfterValidator(_check_null)] | None = None
    estimators: Annotated[
        tuple[_AnyEstimator, ...], Listed, Field(min_length=1, max_length=limits.ESTIMATORS)
    ] = (Qmle(),)
    process: Annotated[InstanceOf[Process], Field(exclude=True)]  # all the other keys
    level: Annotated[float, Field(exclude=True)] = 0.95  # of the confidence sets that tests invert
    # Whether each replication must be what `fit` makes of its frame. Planning needs no such thing.
    is_exact: Annotated[bool, Field(exclude=True)] = True
    job: Annotated[Job, Field(exclude=True)] = Job()  # in which it is computed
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
        own = {key: value for key, value in keys.items() if key_spelling(key) in RUN_KEYS}
        rest = {key: value for key, value in keys.items() if key not in own}
        entries = [entry for given in _values(own, "estimators") for entry in listed(given)]
        formulas = [str(text) for entry in entries for text in _values(entry, "formula") if text]
        instruments = [
            terms for entry in entries for terms in _values(entry, "instrument") if terms
        ]
        formulas += [f"y ~ {term}" for terms in instruments for term in listed(terms)]
        if only_samples:
            own = {key: own[key] for key in own if key_spelling(key) != "estimators"}
        design = parse(cls, own | {"process": parse(process_kind(keys), rest, locate)}, locate)
        gives_frames = only_samples or any(one.takes_frame for one in design.estimators)
        process = design.process.used_by(formulas, gives_frames=gives_frames)
        return design.model_copy(update={"process": process})

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self._check_groups()
        self.process.noise.check_size_ratios()
        if self.null_lambda == -1 and 2 in self.process.shape.sizes:
            raise InvalidKeyError(
                "must be above -1 here: the likelihood is not defined at λ = -1 when a group has"
                " two members",
                "null_lambda",
            )
        name, count = Counter(estimator.name for estimator in self.estimators).most_common(1)[0]
        if count > 1:
            raise InvalidKeyError(f"has '{name}' twice: give each its own 'label'", "estimators")
        return self

    def _check_groups(self) -> None:
        shape = self.process.shape
        fewest = 2 * len(shape.categories)
        if self.groups[0] < fewest:
            raise InvalidKeyError(f"must be at least {fewest}, two for each category", "groups")
        rows = self.groups[-1] * shape.mean_size
        if rows > limits.ROWS:
            raise InvalidKeyError(
                f"gives samples of {rows:,.0f} members; the limit is {limits.ROWS:,}", "groups"
            )

    def require_feasible(self) -> None:
        """Refuse the design if one of its estimators cannot work in it."""
        for estimator in self.estimators:
            try:
                if not estimator.takes_frame:
                    feasibility.require_feasible(self.process, estimator)
            except PeersimError as error:
                raise type(error)(f"estimator '{estimator.name}': {error}") from None

    @property
    def groups(self) -> tuple[int, ...]:
        """The numbers of groups that were asked for, or else the data's own."""
        own = self.process.shape.own_groups
        return (own,) if own and not self.process.groups else self.process.groups

    @property
    def tested_lambda(self) -> float:
        return self.process.lambda_ if self.null_lambda is None else self.null_lambda

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        """The user's own functions, in the process and among the estimators."""
        return tuple(one.function for one in user_functions(self))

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
        for key in self.swept:
            if key.partition(".")[0] in self.process.idle_keys:
                yield (
                    f"Sweeping '{key}' draws nothing here: the function of 'data' returns the"
                    " outcome, so that key only changes the labels and the true values. To change"
                    " the samples, give the function an option, and sweep 'data.options.NAME'."
                )

    def describe(self) -> str:
        own = [f"{name} fits {formula}." for name, formula in self.own_formulas.items()]
        return " ".join([self.process.describe(), *own])

    def draw(self, groups: int, replications: range) -> Any:
        """Return a batch of the process's samples."""
        return self.process.draw(Streams(self.seed_of(groups), replications), groups)

    def seed_of(self, groups: int, *replication: int) -> SeedSequence:
        """The seed of the samples or, independent of it, of an estimator in one replication."""
        return SeedSequence(self.seed, spawn_key=(self.process.stream_key(), groups, *replication))


def _values(keys: Any, key: str) -> list[Any]:
    """The value of a key that is not checked yet, however it is spelt, if there is one."""
    is_mapping = isinstance(keys, Mapping)
    return [keys[typed] for typed in keys if key_spelling(typed) == key] if is_mapping else []


def process_kind(keys: Mapping[str, Any]) -> type[Process]:
    standard = {key_spelling(key): value for key, value in keys.items()}
    return next(kind for kind in PROCESSES if kind.takes(standard))
