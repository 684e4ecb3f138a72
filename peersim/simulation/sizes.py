"""The distributions of group size. To add one, list a subclass in `SIZE_DISTRIBUTIONS`."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, model_validator

from peersim.model.numerics.compiled import Floats, Ints
from peersim.plugins import UserFunction, choose, describe_error
from peersim.settings import InvalidKeyError, Listed, Number, Settings, Whole
from peersim.simulation import limits
from peersim.simulation.distributions import Weights, poisson_cdf, require_weights

Size = Annotated[Whole, Field(ge=2, le=limits.GROUP_SIZE)]
_MOST_LISTED = 10
_TRIALS = 20
_TRIAL_GROUPS = 20_000  # in all the trials of a user's sizes, which are enough to show them
_NEGLIGIBLE = 1e-9  # A Poisson size with less than this chance is never drawn.


class Sizes(Settings):
    """The base of the distributions of group size."""

    distribution: str

    has_largest: ClassVar[bool] = True  # whether the table's last size is known to be the largest

    @abstractmethod
    def table(self) -> tuple[Ints, Floats]:
        """The sizes that can occur, in rising order, and their probabilities."""

    @abstractmethod
    def describe(self) -> str: ...

    def for_groups(self, groups: int) -> Self:
        """Return the distribution, ready for a design whose smallest sample has `groups`."""
        return self

    def draw_each(self, rngs: Iterable[Generator], groups: int) -> Ints:
        """Sizes (B, R). Each rises with one uniform draw, which all distributions share."""
        sizes, shares = self.table()
        uniforms = np.array([rng.random(groups) for rng in rngs])
        return sizes[np.searchsorted(shares.cumsum()[:-1], uniforms, side="right")]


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
    weights: Weights | None = None

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        if len(set(self.sizes)) < len(self.sizes):
            raise InvalidKeyError("must list each size once", "sizes")
        require_weights(self.weights, len(self.sizes), "sizes")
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


class ShiftedPoisson(Sizes):
    """`low` members, and a Poisson number more, so that there are `mean` on average."""

    mean: Annotated[Number, Field(le=limits.GROUP_SIZE / 2)]
    low: Size = 2

    has_largest = False

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.mean <= self.low:
            problem = f"must be above 'low', the smallest size, {self.low} (it is {self.mean:g})"
            raise InvalidKeyError(problem, "mean")
        return self

    def table(self) -> tuple[Ints, Floats]:
        shares = np.diff(poisson_cdf(self.mean - self.low), prepend=0)
        more = np.flatnonzero(shares > _NEGLIGIBLE)
        return self.low + more, shares[more] / shares[more].sum()

    def describe(self) -> str:
        return f"sizes {self.mean:g} on average ({self.low} plus a Poisson number)"


class UserSizes(Sizes, UserFunction):
    """`function(rng, groups)` gives each group's size."""

    has_largest = False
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

    def draw_each(self, rngs: Iterable[Generator], groups: int) -> Ints:
        return np.array([self.draw(rng, groups) for rng in rngs])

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
    "poisson": ShiftedPoisson,
}


def sizes_from(data: Any) -> Sizes:
    group = "peersim.size_distributions"
    reserved = ("uniform", "fixed", "table")
    return choose(data, "distribution", SIZE_DISTRIBUTIONS, UserSizes, group, reserved)
