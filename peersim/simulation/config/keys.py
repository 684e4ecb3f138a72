"""The keys that every data-generating process has, and the random streams that they decide."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from peersim.settings import InvalidKeyError, Listed, Number, Settings, Whole
from peersim.simulation.config import limits
from peersim.simulation.config.distributions import Distribution, distribution_from

# The keys of an experiment that say what to run. All others describe the process.
RUN_KEYS = ("name", "replications", "seed", "null_lambda", "estimators")

Groups = Annotated[
    tuple[Annotated[Whole, Field(ge=5, le=limits.GROUPS)], ...],
    Listed,
    Field(min_length=1, max_length=limits.GROUP_COUNTS),
]


def _check_lambda(value: float) -> float:
    if not -1 < value < 1:
        raise ValueError(f"must be above -1 and below 1 (it is {value:g})")
    return value


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


class ProcessKeys(Settings):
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
        if min(self.error.variance) < 1e-50:
            raise InvalidKeyError("must be above 0 (at least 1e-50)", "error", "variance")
        if min(self.error.extreme_variances) < 1e-50:
            raise InvalidKeyError("must leave a variance of at least 1e-50", "error", "size_ratio")
        return self

    @property
    def distributions(self) -> dict[str, Distribution]:
        return {"group_effect": self.group_effect, "error": self.error}

    def _check_signals(self, signals: Mapping[str, float]) -> None:
        """`signals` has, by key, the size of each part of the outcome besides α and ε."""
        effects = math.sqrt(max(self.group_effect.extreme_variances))
        errors = math.sqrt(min(self.error.extreme_variances))
        for key, signal in {**signals, "group_effect": effects}.items():
            if signal > limits.SIGNAL_TO_NOISE * errors:
                raise InvalidKeyError(
                    f"must be at most {limits.SIGNAL_TO_NOISE:,.0f} times the error's standard"
                    " deviation in size, or rounding would swamp the errors",
                    key,
                )

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        """A `size_ratio` of 1 is left out, as the stream's key holds the distributions whole."""
        keys = super().resolved(defaults=defaults)
        for key, distribution in self.distributions.items():
            if key in keys and not distribution.moves_with_size:
                keys[key].pop("size_ratio", None)
        return keys

    def stream_key(self) -> int:
        """A number that depends on the process, but not on how many groups it draws."""
        chosen = {*self.resolved(defaults=False), *self.always_in_stream} - {*self.not_in_stream}
        keys = {key: value for key, value in self.resolved().items() if key in chosen}
        for value in keys.values():
            if isinstance(value, dict) and "options" in value:
                value.pop("code", None)  # Mending a function must not change its replays.
        return int(digest(keys)[:32], 16)
