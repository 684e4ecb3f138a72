"""The distributions of group effects, of errors and of group sizes.

To add one, write a subclass and list it in `DISTRIBUTIONS` or in `SIZE_DISTRIBUTIONS`. Its fields
are then keys of an experiment.
"""

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Any, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, model_validator

from peersim.model.numerics.compiled import Floats, Ints
from peersim.plugins import UserFunction, choose, describe_error
from peersim.settings import InvalidKeyError, Listed, Number, Settings, Whole
from peersim.simulation import limits

Size = Annotated[Whole, Field(ge=2, le=limits.GROUP_SIZE)]
_MOST_LISTED = 10
_TRIALS = 20
_TRIAL_GROUPS = 20_000  # in all the trials of a user's sizes, which are enough to show them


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
        """The variance of each category, at the smallest and at the largest size."""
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

    def warnings(self, key: str) -> Iterator[str]:
        """Say why results need care when `key` has this distribution."""
        yield from ()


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

    def warnings(self, key: str) -> Iterator[str]:
        if self.df <= 4:
            yield (
                f"'{key}' is t with df = {self.df:g}, which has no fourth moment. The theory of the"
                " standard errors fails unless df is above 4."
            )


class UserDistribution(Distribution, UserFunction):
    """`function(rng, n)` gives n draws with mean 0 and variance 1."""

    def reshape(self, rng: Generator, draws: Floats) -> None:
        own = np.asarray(self.function(rng, len(draws), **self.options), dtype=float)
        if own.shape != draws.shape or not np.isfinite(own).all():
            raise ValueError(f"'{self.distribution}' must give {len(draws)} finite numbers")
        draws[:] = own

    def warnings(self, key: str) -> Iterator[str]:
        draws = np.empty(20_000)
        try:
            self.reshape(np.random.default_rng(0), draws)
        except Exception:  # The run counts such failures, and shows their messages.
            return
        if not (abs(draws.mean()) < 0.05 and 0.8 < draws.var() < 1.25):
            yield (
                f"'{key}' follows '{self.distribution}', which should have mean 0 and variance 1,"
                f" but trial draws have {draws.mean():.2f} and {draws.var():.2f}."
            )


DISTRIBUTIONS: dict[str, type[Distribution]] = {
    "normal": Distribution,
    "skew_normal": SkewNormal,
    "student_t": StudentT,
}


def distribution_from(data: Any, variance: float) -> Distribution:
    """Check a distribution as users write it. `variance` is the default."""
    defaults = {"distribution": "normal", "variance": variance}
    group = "peersim.error_laws"
    return choose(data, "distribution", DISTRIBUTIONS, UserDistribution, group, **defaults)


class Sizes(Settings):
    """The base of the distributions of group size."""

    distribution: str

    @abstractmethod
    def table(self) -> tuple[Ints, Floats]:
        """The sizes that can occur, in rising order, and their probabilities."""

    @abstractmethod
    def describe(self) -> str: ...

    def for_groups(self, groups: int) -> Self:
        """Return the distribution, ready for a design whose smallest sample has `groups`."""
        return self


class Uniform(Sizes):
    low: Size
    high: Size

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.high < self.low:
            raise InvalidKeyError(f"must be at least 'low', {self.low} (it is {self.high})", "high")
        return self

    def table(self) -> tuple[Ints, Floats]:
        sizes = np.arange(self.low, self.high + 1)
        return sizes, np.full(len(sizes), 1 / len(sizes))

    def describe(self) -> str:
        return f"sizes uniform on {self.low} to {self.high}"


class Fixed(Sizes):
    size: Size

    def table(self) -> tuple[Ints, Floats]:
        return np.array([self.size]), np.ones(1)

    def describe(self) -> str:
        return f"size {self.size}"


class Tabulated(Sizes):
    sizes: Annotated[tuple[Size, ...], Listed, Field(min_length=1)]
    weights: Annotated[tuple[Annotated[Number, Field(ge=0, le=1e100)], ...], Listed] | None = None

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        if len(set(self.sizes)) < len(self.sizes):
            raise InvalidKeyError("must list each size once", "sizes")
        count = len(self.sizes)
        if self.weights is not None and len(self.weights) != count:
            raise InvalidKeyError(f"must have one entry for each of {count} sizes", "weights")
        if self.weights is not None and not any(self.weights):
            raise InvalidKeyError("must not all be zero", "weights")
        return self

    def table(self) -> tuple[Ints, Floats]:
        weights = np.array(self.weights or [1.0] * len(self.sizes))
        order = [i for i in np.argsort(self.sizes) if weights[i] > 0]
        return np.array(self.sizes)[order], weights[order] / weights.sum()

    def describe(self) -> str:
        sizes, shares = self.table()
        if len(sizes) > _MOST_LISTED:
            mean = sizes @ shares
            return f"{len(sizes)} sizes from {sizes[0]} to {sizes[-1]}, with mean {mean:.1f}"
        entries = (f"{m} ({100 * share:.3g}%)" for m, share in zip(sizes, shares, strict=True))
        return f"sizes {', '.join(entries)}"


class UserSizes(Sizes, UserFunction):
    """`function(rng, groups)` gives each group's size."""

    _tried: tuple[tuple[int, int], ...] = ()  # each size in the trial draws, and its count

    def draw(self, rng: Generator, groups: int) -> Ints:
        sizes = np.asarray(self.function(rng, groups, **self.options), dtype=float)
        allowed = (sizes == np.rint(sizes)) & (sizes >= 2) & (sizes <= limits.GROUP_SIZE)
        if sizes.shape != (groups,) or not allowed.all() or sizes.sum() > 2 * limits.ROWS:
            raise ValueError(
                f"the size distribution '{self.distribution}' must give {groups} whole numbers"
                f" from 2 to {limits.GROUP_SIZE:,}, and about {limits.ROWS:,} members at most"
            )
        return sizes.astype(np.int64)

    def for_groups(self, groups: int) -> Self:
        rng = np.random.default_rng(0)
        tried = Counter[int]()
        problem = ""
        for _ in range(_TRIALS):
            try:
                tried.update(self.draw(rng, groups).tolist())
            except Exception as error:
                problem = describe_error(error)
            if tried.total() >= _TRIAL_GROUPS:
                break
        if not tried:
            raise ValueError(f"failed in each of {_TRIALS} trials with {groups} groups: {problem}")
        ready = self.model_copy()
        ready._tried = tuple(sorted(tried.items()))
        return ready

    def table(self) -> tuple[Ints, Floats]:
        """An estimate from trial draws, for checking the design. Samples do not use it."""
        sizes, counts = np.transpose(self._tried)
        return sizes, counts / counts.sum()

    def describe(self) -> str:
        return f"sizes from {self.distribution}"


SIZE_DISTRIBUTIONS: dict[str, type[Sizes]] = {
    "uniform": Uniform,
    "fixed": Fixed,
    "table": Tabulated,
}


def sizes_from(data: Any) -> Sizes:
    return choose(data, "distribution", SIZE_DISTRIBUTIONS, UserSizes, "peersim.size_distributions")
