"""What the engine asks of a data-generating process, and the keys that all processes share."""

import hashlib
import json
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from peersim.data.formula import Formula
from peersim.data.prepare import Prepared
from peersim.data.readers import load
from peersim.data.roles import Roles
from peersim.estimators import Estimator
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Sample
from peersim.settings import InvalidKeyError, Listed, Number, Settings, Whole
from peersim.simulation.config import limits
from peersim.simulation.config.distributions import Distribution, distribution_from
from peersim.simulation.processes.streams import Streams, generators
from peersim.user_code.plugins import user_functions

TRIALS = 10  # samples from which a design is judged before it is run
# The keys of an experiment that say what to run. All others describe the process.
RUN_KEYS = ("name", "replications", "seed", "null_lambda", "estimators")


def _check_lambda(value: float) -> float:
    if not -1 < value < 1:
        raise ValueError(f"must be above -1 and below 1 (it is {value:g})")
    return value


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


Groups = Annotated[
    tuple[Annotated[Whole, Field(ge=5, le=limits.GROUPS)], ...],
    Listed,
    Field(min_length=1, max_length=limits.GROUP_COUNTS),
]


class View(NamedTuple):
    """What an estimator sees of some replications of a batch."""

    indices: Ints
    sample: Sample
    prepared: Prepared | None = None  # the way back to the user's units, if it is standardised
    refit_failures: bool = False  # whether `fit` might succeed on the frame where this fails


class Process(Settings):
    """Draws samples, and knows their true parameters. Its fields are keys of an experiment.

    One that experiments can name has `takes`, `frame` and `fit_arguments`. Its samples are then
    fitted one by one, as `fit` would fit them, unless `views` has a quicker way.
    """

    groups: Groups
    lambda_: Annotated[Number, AfterValidator(_check_lambda), Field(alias="lambda")]
    group_effect: Annotated[
        Distribution, BeforeValidator(lambda given: distribution_from(given, 0.25))
    ] = Distribution(variance=(0.25,))
    error: Annotated[Distribution, BeforeValidator(lambda given: distribution_from(given, 1))] = (
        Distribution(variance=(1,))
    )

    # A key decides the random numbers only off its default, so adding one changes no stored run.
    always_in_stream: ClassVar[tuple[str, ...]] = ()
    not_in_stream: ClassVar[tuple[str, ...]] = ("groups",)

    @abstractmethod
    def draw(self, streams: Streams, groups: int) -> Any:
        """Draw a batch of samples, in whatever form `frame` and `views` take."""

    @abstractmethod
    def truth(self) -> dict[str, float]:
        """The true values, by the parameters' names."""

    @abstractmethod
    def describe(self) -> str:
        """One sentence, for the notes of a table."""

    @abstractmethod
    def size_table(self) -> tuple[Ints, Floats]:
        """The sizes that groups have, in rising order, and their shares."""

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        """Whether an experiment with these keys means this process."""
        return False

    def frame(self, batch: Any, index: int) -> pd.DataFrame:
        """One sample of a batch, as a researcher would have it."""
        raise NotImplementedError

    def fit_arguments(self) -> tuple[str, Roles]:
        """The formula and the columns with which `fit` would estimate the true model."""
        raise NotImplementedError

    def views(self, batch: Any, estimator: Estimator) -> Iterable[View] | None:
        """The batch as an estimator takes it, if that can be had without frames."""
        return None

    def as_fit(self, batch: Any, index: int, estimator: Estimator) -> View:
        """One sample, prepared from its frame."""
        data, (usual, roles) = load(self.frame(batch, index)), self.fit_arguments()
        formula = Formula.parse(estimator.formula or usual, data, safe=True)
        prepared = estimator.prepare(data, formula, roles.split_for(data))
        return View(np.array([index]), prepared.sample, prepared)

    def parameter_name(self, name: str) -> str:
        """What `truth` calls the parameter that `fit` calls `name`."""
        return name

    def violations(self) -> list[str]:
        """The keys with which the samples break the QMLE's model."""
        return []

    def settles(self, estimator: Estimator) -> float | None:
        """Refuse an estimator or give R times the QMLE's variance of λ, if that needs no trial."""
        return None

    def trial(self) -> tuple[Self, int]:
        """The process and the number of groups with which to try an estimator."""
        return self, self.groups[0]

    def for_planning(self, groups: int) -> Self:
        """The process at another number of groups, whose single samples nobody will ask for."""
        return self.model_copy(update={"groups": (groups,)})

    @property
    def group_counts(self) -> tuple[int, ...]:
        return self.groups

    @property
    def categories(self) -> int:
        return len(self.error.variance)

    @property
    def variables(self) -> int:
        """How many columns a sample has, roughly."""
        return 1

    @property
    def seen_share(self) -> float:
        """The share of members whose outcome is seen."""
        return 1.0

    @property
    def follows_model(self) -> bool:
        """Whether the outcome is drawn from the model, at the values in `truth`."""
        return True

    @property
    def is_batched(self) -> bool:
        """Whether `draw` can take more than one replication at a time."""
        return True

    @property
    def data_file(self) -> Path | None:
        return None

    @property
    def needs_python(self) -> bool:
        """Whether its samples come from something passed in, which no config can name."""
        return not all(function.registered for function in user_functions(self))

    @classmethod
    def offered_keys(cls) -> list[str]:
        return [RUN_KEYS[0], *super().offered_keys(), *RUN_KEYS[1:], "sweep"]

    @field_validator("groups")
    @classmethod
    def _sort_groups(cls, groups: tuple[int, ...]) -> tuple[int, ...]:
        if len(set(groups)) < len(groups):
            raise ValueError("must list each number of groups once")
        return tuple(sorted(groups))

    @model_validator(mode="after")
    def _check_variances(self) -> Self:
        if len(self.group_effect.variance) > 1:
            raise InvalidKeyError("must be one number", "group_effect", "variance")
        if min(self.error.variance) < 1e-50:
            raise InvalidKeyError("must be above 0 (at least 1e-50)", "error", "variance")
        return self

    def check_limits(self, signals: Mapping[str, float]) -> None:
        """`signals` has, by key, the size of each part of the outcome besides α and ε."""
        effects = math.sqrt(self.group_effect.variance[0])
        for key, signal in {**signals, "group_effect": effects}.items():
            if signal > limits.SIGNAL_TO_NOISE * math.sqrt(min(self.error.variance)):
                raise InvalidKeyError(
                    f"must be at most {limits.SIGNAL_TO_NOISE:,.0f} times the error's standard"
                    " deviation in size, or rounding would swamp the errors",
                    key,
                )
        if self.group_counts[0] < 2 * self.categories:
            raise InvalidKeyError(
                f"must be at least {2 * self.categories}, two for each category", "groups"
            )
        if (rows := self.group_counts[-1] * self.mean_size) > limits.ROWS:
            raise InvalidKeyError(
                f"gives samples of {rows:,.0f} members; the limit is {limits.ROWS:,}", "groups"
            )

    @property
    def mean_size(self) -> float:
        sizes, shares = self.size_table()
        return float(sizes @ shares)

    def stream_key(self) -> int:
        """A number that depends on the process, but not on how many groups it draws."""
        chosen = {*self.resolved(defaults=False), *self.always_in_stream} - {*self.not_in_stream}
        keys = {key: value for key, value in self.resolved().items() if key in chosen}
        for value in keys.values():
            if isinstance(value, dict) and "options" in value:
                value.pop("code", None)  # Mending a function must not change its replays.
        return int(digest(keys)[:32], 16)

    def doubts(self) -> Iterator[str]:
        """Yield a warning for each distribution that the theory, or the truth, may not fit."""
        for key, distribution in (("group_effect", self.group_effect), ("error", self.error)):
            if doubt := distribution.doubt():
                yield f"'{key}' {doubt}"

    def shape_noise(self, streams: Streams, errors: Floats, bounds: Ints, effects: Floats) -> None:
        """Give standard normal ε, cut at `bounds`, and α (B, R) their distributions, in place."""
        if not (self.error.is_normal and self.group_effect.is_normal):
            for b, rng in enumerate(generators(streams.for_values)):
                self.error.reshape(rng, errors[bounds[b] : bounds[b + 1]])
                self.group_effect.reshape(rng, effects[b])

    def model_truth(self, variances: Mapping[str, float]) -> dict[str, float]:
        """All true values but β. A pooled σ²ε has one only if the `variances` are equal."""
        distinct = set(variances.values())
        return {
            "lambda": self.lambda_,
            "gamma2": (1 - self.lambda_) ** -2,
            "sigma2_alpha": self.group_effect.variance[0],
            **({"sigma2_eps": distinct.pop()} if len(distinct) == 1 else {}),
            **variances,
        }

    def describe_noise(self) -> list[str]:
        return [
            f"group effects {self.group_effect.describe_with_variance()}",
            f"errors {self.error.describe_with_variance()}",
        ]
