"""An estimator's options as users see them. They are its fields, and are described there."""

from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from pydantic import Field

from peersim.estimators.base import Estimator
from peersim.model.sample import Missing
from peersim.settings import listed

FOR_EXPERIMENTS = ("method", "label", "formula")  # `fit` has other ways to say these.

# The options that several estimators have.
Bounds = Annotated[
    Literal["model", "free"],
    Field(description="Whether to keep −1 ≤ λ < 1 and σ²α ≥ 0, or to release them."),
]
MissingOutcomes = Annotated[
    Missing | None,
    Field(
        description="Whether a member with no outcome leaves the group or stays in it. With pools,"
        " they stay by default."
    ),
]


class Option(NamedTuple):
    meaning: str
    keywords: tuple[str, ...]  # that it takes, if it takes only keywords
    default: Any  # None where it depends on the data, which the meaning then explains

    @property
    def is_switch(self) -> bool:
        return isinstance(self.default, bool)

    @property
    def values(self) -> str:
        """Such as 'model (default), free'."""
        if self.default in self.keywords:
            others = [keyword for keyword in self.keywords if keyword != self.default]
            return ", ".join([f"{self.default} (default)", *others]) if others else self.default
        parts = [", ".join(self.keywords)]
        if self.default is not None:
            default = ",".join(map(str, listed(self.default))).lower()
            parts.append(f"by default {default or 'none'}")
        return "; ".join(filter(None, parts))


def options_of(kind: type[Estimator]) -> dict[str, Option]:
    """A field that only narrows an inherited one, as `se` does, keeps its description."""
    inherited = Estimator.model_fields
    options = {}
    for name, field in kind.model_fields.items():
        if name not in FOR_EXPERIMENTS:
            meaning = field.description or inherited.get(name, field).description or ""
            options[name] = Option(meaning, _keywords(field.annotation), field.default)
    return options


def _keywords(annotation: Any) -> tuple[str, ...]:
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return tuple(keyword for part in get_args(annotation) for keyword in _keywords(part))
