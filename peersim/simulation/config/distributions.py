"""Distributions of the group effect and of the individual error."""

import math
from typing import Annotated, Any

import numpy as np
from numpy.random import Generator
from pydantic import Field

from peersim.model.numerics.compiled import Floats
from peersim.settings import Listed, Number, Settings, spelling
from peersim.simulation.config import limits
from peersim.user_code.plugins import UserFunction, choose


class Distribution(Settings):
    """The normal distribution, and the base of the others."""

    distribution: str = "normal"
    variance: Annotated[
        tuple[Annotated[Number, Field(ge=0, le=1e50)], ...],
        Listed,
        Field(min_length=1, max_length=limits.CATEGORIES),
    ]
    # The variance at the largest size over `variance`, which is then that at the smallest.
    size_ratio: Annotated[Number, Field(ge=0, le=1e50)] = 1.0

    @property
    def moves_with_size(self) -> bool:
        return self.size_ratio != 1

    @property
    def extreme_variances(self) -> list[float]:
        """Those of each category, at the smallest and at the largest size."""
        return [*self.variance, *(self.size_ratio * variance for variance in self.variance)]

    @property
    def is_normal(self) -> bool:
        return type(self) is Distribution

    def reshape(self, rng: Generator, draws: Floats) -> None:
        """Turn standard normal `draws` into its own draws with variance 1, in place."""

    def describe(self) -> str:
        return self.distribution

    def describe_with_variance(self, smallest: str = "the smallest size") -> str:
        noun = "variances" if len(self.variance) > 1 else "variance"
        text = f"{self.describe()} with {noun} {', '.join(f'{one:g}' for one in self.variance)}"
        if self.moves_with_size:
            text += f" at {smallest}, and {self.size_ratio:g} times that at the largest"
        return text

    def doubt(self) -> str | None:
        """Why results under it need care, as the rest of a sentence about its key."""
        return None


class SkewNormal(Distribution):
    shape: Annotated[Number, Field(ge=-1e6, le=1e6)]

    def reshape(self, rng: Generator, draws: Floats) -> None:
        # δ|z₀| + √(1 − δ²) z₁ is skew normal, with mean δ√(2/π) and second moment 1.
        delta = self.shape / math.hypot(1, self.shape)
        mean = delta * math.sqrt(2 / math.pi)
        draws *= math.sqrt(1 - delta**2)
        draws += delta * np.abs(rng.standard_normal(len(draws))) - mean
        draws /= math.sqrt(1 - mean**2)

    def describe(self) -> str:
        return f"skew normal (shape {self.shape:.4g})"


class StudentT(Distribution):
    df: Annotated[Number, Field(gt=2)]

    def reshape(self, rng: Generator, draws: Floats) -> None:
        draws *= np.sqrt((self.df - 2) / rng.chisquare(self.df, len(draws)))

    def describe(self) -> str:
        return f"t({self.df:g})"

    def doubt(self) -> str | None:
        if self.df > 4:
            return None
        return (
            f"is t with df = {self.df:g}, which has no fourth moment. The theory of the standard"
            " errors fails unless df is above 4."
        )


class UserDistribution(Distribution, UserFunction):
    """`function(rng, n)` gives n draws with mean 0 and variance 1."""

    def reshape(self, rng: Generator, draws: Floats) -> None:
        own = np.asarray(self.function(rng, len(draws), **self.options), dtype=float)
        if own.shape != draws.shape or not np.isfinite(own).all():
            raise ValueError(f"'{self.distribution}' must give {len(draws)} finite numbers")
        draws[:] = own

    def doubt(self) -> str | None:
        draws = np.empty(20_000)
        try:
            self.reshape(np.random.default_rng(0), draws)
        except Exception:  # The run counts such failures, and shows their messages.
            return None
        if abs(draws.mean()) < 0.05 and 0.8 < draws.var() < 1.25:
            return None
        return (
            f"follows '{self.distribution}', which should have mean 0 and variance 1, but trial"
            f" draws have {draws.mean():.2f} and {draws.var():.2f}."
        )


_BUILT_IN: dict[str, type[Distribution]] = {
    "normal": Distribution,
    "skew_normal": SkewNormal,
    "student_t": StudentT,
}


def distribution_from(data: Any, variance: float) -> Distribution:
    """Check a distribution as users write it. `variance` is the default."""
    if isinstance(data, str) or callable(data):
        data = {"distribution": data}
    if isinstance(data, dict) and "variance" not in map(spelling, data):
        data = {**data, "variance": variance}
    return choose(
        data, "distribution", _BUILT_IN, UserDistribution, "peersim.error_laws", default="normal"
    )
