"""What the engine asks of a data-generating process, and the keys that all processes share."""

import hashlib
import json
import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from peersim.estimators import Estimator
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Sample
from peersim.settings import InvalidKeyError, Listed, Number, Settings, Whole
from peersim.simulation.config import limits
from peersim.simulation.config.distributions import Distribution, distribution_from
from peersim.simulation.processes.streams import Streams, generators

if TYPE_CHECKING:
    import pandas as pd

# The keys of an experiment that say what to run. All others describe the process.
RUN_KEYS = ("name", "replications", "seed", "null_lambda", "estimators")


def _check_lambda(value: float) -> float:
    if not -1 < value < 1:
        raise ValueError(f"must be above -1 and below 1 (it is {value:g})")
    return value


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


class Process(Settings):
    """Draws samples, and knows their true parameters. Its fields are keys of an experiment."""

    groups: Annotated[
        tuple[Annotated[Whole, Field(ge=5, le=limits.GROUPS)], ...],
        Listed,
        Field(min_length=1, max_length=limits.GROUP_COUNTS),
    ]
    lambda_: Annotated[Number, AfterValidator(_check_lambda), Field(alias="lambda")]
    group_effect: Annotated[
        Distribution, BeforeValidator(lambda given: distribution_from(given, 0.25))
    ] = Distribution(variance=(0.25,))
    error: Annotated[Distribution, BeforeValidator(lambda given: distribution_from(given, 1))] = (
        Distribution(variance=(1,))
    )

    # The keys that decide the random numbers even at their defaults. Any other does so only off
    # its default, so that adding a key changes no stored run.
    stream_keys: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def draw(self, streams: Streams, groups: int) -> Any:
        """Draw a batch of samples, in whatever form `frames` and `view` take."""

    @abstractmethod
    def frames(self, batch: Any) -> Iterator["pd.DataFrame"]:
        """Yield each sample of a batch as a researcher would have it."""

    @abstractmethod
    def view(self, batch: Any, estimator: Estimator) -> Sample:
        """What an estimator sees of a batch."""

    @abstractmethod
    def truth(self) -> dict[str, float]:
        """The true values, by the parameters' names."""

    @abstractmethod
    def describe(self) -> str:
        """One sentence, for the notes of a table."""

    @abstractmethod
    def size_table(self) -> tuple[Ints, Floats]:
        """The sizes that groups have, in rising order, and their shares."""

    @abstractmethod
    def require(self, estimator: Estimator) -> None:
        """Refuse an estimator that cannot work on these samples."""

    @abstractmethod
    def lambda_variance(self) -> float:
        """The QMLE's asymptotic variance of λ under normal errors, times the number of groups."""

    def parameter_name(self, name: str) -> str:
        """What `truth` calls the parameter that `fit` calls `name`."""
        return name

    def violations(self) -> list[str]:
        """The keys with which the samples break the QMLE's model."""
        return []

    @property
    def categories(self) -> int:
        return len(self.error.variance)

    @property
    def is_batched(self) -> bool:
        """Whether `draw` can take more than one replication at a time."""
        return True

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
        if self.groups[0] < 2 * self.categories:
            raise InvalidKeyError(
                f"must be at least {2 * self.categories}, two for each category", "groups"
            )
        if (rows := self.groups[-1] * self.mean_size) > limits.ROWS:
            raise InvalidKeyError(
                f"gives samples of {rows:,.0f} members; the limit is {limits.ROWS:,}", "groups"
            )

    @property
    def mean_size(self) -> float:
        sizes, shares = self.size_table()
        return float(sizes @ shares)

    def stream_key(self) -> int:
        """A number that depends on the process, but not on how many groups it draws."""
        chosen = self.resolved(defaults=False).keys() - {"groups"}
        keys = {k: v for k, v in self.resolved().items() if k in chosen or k in self.stream_keys}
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
