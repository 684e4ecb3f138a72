"""The one list of distributions, for errors, group effects and variables.

To add one, write a subclass and list it in `DISTRIBUTIONS`. Its fields are then keys of an
experiment. Each starts from standard normal draws, so that designs which differ in a distribution
still share their random numbers as far as they can.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from hashlib import sha256
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from pydantic import BeforeValidator, Field, InstanceOf, field_validator, model_validator
from scipy import special

from peersim.model.numerics.compiled import Floats
from peersim.plugins import UserFunction, choose
from peersim.settings import InvalidKeyError, Listed, Number, Settings, Whole
from peersim.simulation import limits

Unit = Literal["member", "group", "pool"]
Weights = Annotated[tuple[Annotated[Number, Field(ge=0, le=1e100)], ...], Listed]
_Value = Annotated[Number, Field(ge=-1e50, le=1e50)]
RESIDUALS = "residuals"  # the distribution that only a fit can give, and the key of its values
_MOST_PARTS = 100
_NO_VARIANCE = "Otherwise the distribution has no variance"


class Moments(NamedTuple):
    mean: float
    variance: float


class Distribution(Settings):
    """The normal distribution, and the base of those that are defined with variance 1."""

    distribution: str = "normal"
    variance: Annotated[
        tuple[Annotated[Number, Field(ge=0, le=1e50)], ...],
        Listed,
        Field(min_length=1, max_length=limits.CATEGORIES),
    ] = ()
    # The variance at the largest size over `variance`, which is then that at the smallest.
    size_ratio: Annotated[Number, Field(ge=0, le=1e50)] = 1.0
    # Only a variable has these two.
    mean: _Value | None = None
    per: Unit = "member"

    can_be_scaled: ClassVar[bool] = True  # whether it has a mean and a variance of its own

    @property
    def natural_moments(self) -> Moments:
        return Moments(0, 1)

    def reshape(self, rng: Generator, draws: Floats) -> None:
        """Turn standard normal `draws` into its own draws with mean 0 and variance 1, in place."""

    def natural(self, rng: Generator, normals: Floats) -> np.ndarray:
        """Draws on its natural scale, from standard normal ones, which it may overwrite."""
        mean, variance = self.natural_moments
        self.reshape(rng, normals)
        return mean + math.sqrt(variance) * normals

    def describe(self) -> str:
        return self.distribution

    def warnings(self, key: str) -> Iterator[str]:
        """Say why results need care when the errors or the group effects of `key` have it."""
        yield from ()

    # The rest serve every distribution as they are.

    @property
    def is_normal(self) -> bool:
        return type(self) is Distribution

    @property
    def moves_with_size(self) -> bool:
        return self.size_ratio != 1

    @property
    def extreme_variances(self) -> list[float]:
        """The variance of each category, at the smallest and at the largest size."""
        return [*self.variance, *(self.size_ratio * variance for variance in self.variance)]

    @property
    def moments(self) -> Moments:
        """Those of a variable: as they are given, and else the natural ones."""
        mean, variance = self.natural_moments
        return Moments(mean if self.mean is None else self.mean, *self.variance or [variance])

    def draw(self, rng: Generator, normals: Floats) -> np.ndarray:
        """A variable's values, from standard normal draws, which it may overwrite."""
        if not self.can_be_scaled or self.moments == self.natural_moments:
            return self.natural(rng, normals)
        mean, variance = self.moments
        self.reshape(rng, normals)
        return mean + math.sqrt(variance) * normals

    def describe_with_variance(self, smallest: str = "the smallest size") -> str:
        noun = "variances" if len(self.variance) > 1 else "variance"
        text = f"{self.describe()} with {noun} {', '.join(f'{one:g}' for one in self.variance)}"
        if self.moves_with_size:
            text += f" at {smallest}, and {self.size_ratio:g} times that at the largest"
        return text

    def describe_variable(self) -> str:
        scale = []
        if self.mean is not None and self.mean != self.natural_moments.mean:
            scale.append(f"mean {self.mean:g}")
        if self.variance:
            scale.append(f"variance {self.variance[0]:g}")
        text = f"{self.describe()} with {' and '.join(scale)}" if scale else self.describe()
        return text if self.per == "member" else f"{text}, once for each {self.per}"

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        """The keys that say nothing are left out, as a stream's key holds a distribution whole."""
        silent = {"variance": [], "size_ratio": 1, "mean": None, "per": "member"}.items()
        keys = super().resolved(defaults=defaults)
        return {key: value for key, value in keys.items() if (key, value) not in silent}


class SkewNormal(Distribution):
    shape: Annotated[Number, Field(ge=-1e6, le=1e6)]

    @property
    def _delta(self) -> float:
        return self.shape / math.hypot(1, self.shape)

    @property
    def natural_moments(self) -> Moments:
        mean = self._delta * math.sqrt(2 / math.pi)
        return Moments(mean, 1 - mean**2)

    def reshape(self, rng: Generator, draws: Floats) -> None:
        # δ|z₀| + √(1 − δ²) z₁ is skew normal.
        mean, variance = self.natural_moments
        draws *= math.sqrt(1 - self._delta**2)
        draws += self._delta * np.abs(rng.standard_normal(len(draws))) - mean
        draws /= math.sqrt(variance)

    def describe(self) -> str:
        return f"skew normal (shape {self.shape:.4g})"


class StudentT(Distribution):
    df: Number

    @field_validator("df")
    @classmethod
    def _check_df(cls, df: float) -> float:
        if df <= 2:
            raise ValueError(f"must be above 2 (it is {df:g}). {_NO_VARIANCE}")
        return df

    @property
    def natural_moments(self) -> Moments:
        return Moments(0, self.df / (self.df - 2))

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
    """`function(rng, n)` gives n draws, with mean 0 and variance 1 if they are to be scaled."""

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


class Resampled(Distribution):
    """Draws from a fit's residuals, which have mean 0 and variance 1. A run keeps only a digest."""

    residuals: Annotated[InstanceOf[np.ndarray], Field(exclude=True)]

    def reshape(self, rng: Generator, draws: Floats) -> None:
        draws[:] = rng.choice(self.residuals, len(draws))

    def describe(self) -> str:
        return "residual-bootstrap"

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        rounded = np.rint(1e4 * self.residuals).astype("<i8")  # A refit may move their last bits.
        return super().resolved(defaults=defaults) | {"sha256": sha256(rounded).hexdigest()}


class NaturalDistribution(Distribution):
    """The base of those that are defined on their natural scale, where a 0 or a 1 is exact."""

    @abstractmethod
    def natural(self, rng: Generator, normals: Floats) -> np.ndarray: ...

    def reshape(self, rng: Generator, draws: Floats) -> None:
        mean, variance = self.natural_moments
        draws[:] = (self.natural(rng, draws) - mean) / math.sqrt(variance)


class Uniform(NaturalDistribution):
    low: _Value = 0.0
    high: _Value = 1.0

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if not self.high - self.low > 1e-50:
            problem = f"must be above 'low', {self.low:g} (it is {self.high:g}). {_NO_VARIANCE}"
            raise InvalidKeyError(problem, "high")
        return self

    @property
    def natural_moments(self) -> Moments:
        return Moments((self.low + self.high) / 2, (self.high - self.low) ** 2 / 12)

    def natural(self, rng: Generator, normals: Floats) -> np.ndarray:
        return self.low + (self.high - self.low) * special.ndtr(normals)

    def describe(self) -> str:
        return f"uniform ({self.low:g} to {self.high:g})"


class Bernoulli(NaturalDistribution):
    p: Annotated[Number, Field(ge=0, le=1)]

    @field_validator("p")
    @classmethod
    def _check_p(cls, p: float) -> float:
        if p in (0, 1):
            raise ValueError(f"must be above 0 and below 1 (it is {p:g}). {_NO_VARIANCE}")
        return p

    @property
    def natural_moments(self) -> Moments:
        return Moments(self.p, self.p * (1 - self.p))

    def natural(self, rng: Generator, normals: Floats) -> np.ndarray:
        return (normals > -special.ndtri(self.p)).astype(np.int64)

    def describe(self) -> str:
        return f"Bernoulli({self.p:g})"


class Lottery(NaturalDistribution):
    """Exactly `count` units of a sample get 1, and the rest 0."""

    count: Annotated[Whole, Field(ge=1, le=limits.ROWS)]

    can_be_scaled = False

    def natural(self, rng: Generator, normals: Floats) -> np.ndarray:
        if self.count >= len(normals):
            raise ValueError(f"'count' must be below the sample's {len(normals):,} {self.per}s")
        last_loser = np.partition(normals, -self.count - 1)[-self.count - 1]
        return (normals > last_loser).astype(np.int64)

    def describe(self) -> str:
        return f"a lottery with {self.count:,} winners"


class Poisson(NaturalDistribution):
    mean: Annotated[Number, Field(ge=0, le=1e6)]  # its one parameter, also before it is centred

    @field_validator("mean")
    @classmethod
    def _check_mean(cls, mean: float) -> float:
        if mean == 0:
            raise ValueError(f"must be above 0. {_NO_VARIANCE}")
        return mean

    @property
    def natural_moments(self) -> Moments:
        return Moments(self.mean, self.mean)

    @cached_property
    def _steps(self) -> Floats:
        """The standard normal values at which it rises by 1."""
        return special.ndtri(poisson_cdf(self.mean))

    def natural(self, rng: Generator, normals: Floats) -> np.ndarray:
        return np.searchsorted(self._steps, normals)

    def describe(self) -> str:
        return f"Poisson({self.mean:g})"


def poisson_cdf(mean: float) -> Floats:
    """At 0, 1, 2 and so on, until it is 1 to every digit."""
    return special.pdtr(np.arange(math.ceil(mean + 10 * math.sqrt(mean) + 20)), mean)


class ChiSquared(NaturalDistribution):
    df: Annotated[Number, Field(gt=0, le=1e12)]

    @property
    def natural_moments(self) -> Moments:
        return Moments(self.df, 2 * self.df)

    def natural(self, rng: Generator, normals: Floats) -> np.ndarray:
        return rng.chisquare(self.df, len(normals))

    def describe(self) -> str:
        return f"χ²({self.df:g})"


class Lognormal(NaturalDistribution):
    sigma: Annotated[Number, Field(ge=1e-6, le=5)] = 1.0  # the standard deviation of its log

    @property
    def natural_moments(self) -> Moments:
        square = self.sigma**2
        return Moments(math.exp(square / 2), math.expm1(square) * math.exp(square))

    def natural(self, rng: Generator, normals: Floats) -> np.ndarray:
        return np.exp(self.sigma * normals)

    def describe(self) -> str:
        return f"lognormal (σ = {self.sigma:g})"


def _part_from(data: Any) -> Distribution:
    part = variable_from(data)
    _require_scalable(part)
    if part.per != "member":
        raise InvalidKeyError("is for the whole mixture, not for a part", "per")
    return part


class Mixture(NaturalDistribution):
    parts: Annotated[
        tuple[Annotated[Distribution, BeforeValidator(_part_from)], ...],
        Listed,
        Field(min_length=2, max_length=_MOST_PARTS),
    ]
    weights: Weights | None = None

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        require_weights(self.weights, len(self.parts), "parts")
        mean, variance = self.natural_moments
        if not variance > 1e-20 * mean**2:
            raise InvalidKeyError(f"must not all be one number. {_NO_VARIANCE}", "parts")
        return self

    @property
    def _shares(self) -> Floats:
        weights = np.array(self.weights or [1.0] * len(self.parts))
        return weights / weights.sum()

    @cached_property
    def natural_moments(self) -> Moments:
        means, variances = np.transpose([part.moments for part in self.parts])
        mean = float(self._shares @ means)
        return Moments(mean, float(self._shares @ (variances + (means - mean) ** 2)))

    def natural(self, rng: Generator, normals: Floats) -> np.ndarray:
        chosen = np.searchsorted(self._shares.cumsum()[:-1], rng.random(len(normals)), side="right")
        for number, part in enumerate(self.parts):
            own = chosen == number
            normals[own] = part.draw(rng, normals[own])
        return normals

    def describe(self) -> str:
        pairs = zip(self.parts, self._shares, strict=True)
        parts = (f"{100 * share:.3g}% {part.describe_variable()}" for part, share in pairs)
        return f"mixture ({', '.join(parts)})"

    def warnings(self, key: str) -> Iterator[str]:
        for part in self.parts:
            yield from part.warnings(f"{key}.parts")

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        parts = [part.resolved(defaults=defaults) for part in self.parts]
        return super().resolved(defaults=defaults) | {"parts": parts}


def require_weights(weights: tuple[float, ...] | None, count: int, of_what: str) -> None:
    if weights is not None and len(weights) != count:
        raise InvalidKeyError(f"must have one entry for each of {count} {of_what}", "weights")
    if weights is not None and not any(weights):
        raise InvalidKeyError("must not all be zero", "weights")


DISTRIBUTIONS: dict[str, type[Distribution]] = {
    "normal": Distribution,
    "skew_normal": SkewNormal,
    "student_t": StudentT,
    "uniform": Uniform,
    "bernoulli": Bernoulli,
    "poisson": Poisson,
    "chi_square": ChiSquared,
    "lognormal": Lognormal,
    "mixture": Mixture,
    "lottery": Lottery,
}


def distribution_from(data: Any, variance: float) -> Distribution:
    """Check the distribution of errors or of group effects. `variance` is the default."""
    if isinstance(data, dict) and isinstance(data.get(RESIDUALS), np.ndarray):
        distribution: Distribution = Resampled.model_validate(data | {"distribution": RESIDUALS})
    else:
        distribution = _choose(data, variance=variance)
    _require_scalable(distribution)
    if distribution.mean not in (None, 0, distribution.natural_moments.mean):
        raise InvalidKeyError("cannot be set: errors and group effects have mean 0", "mean")
    if "per" in distribution.model_fields_set:
        raise InvalidKeyError("is only for a variable", "per")
    return distribution


def variable_from(data: Any) -> Distribution:
    """Check the distribution of a variable."""
    distribution = _choose(data)
    if distribution.variance or distribution.mean is not None:
        _require_scalable(distribution)
    if len(distribution.variance) > 1:
        raise InvalidKeyError("must be one number for a variable", "variance")
    if distribution.moves_with_size:
        problem = "is for errors and group effects. Multiply a variable by a term in group_size()"
        raise InvalidKeyError(problem, "size_ratio")
    return distribution


def _choose(data: Any, **defaults: Any) -> Distribution:
    group = "peersim.error_laws"
    defaults["distribution"] = "normal"
    reserved = ("normal", "student_t", "skew_normal")
    return choose(
        data, "distribution", DISTRIBUTIONS, UserDistribution, group, reserved, **defaults
    )


def _require_scalable(distribution: Distribution) -> None:
    if not distribution.can_be_scaled:
        problem = f"cannot be '{distribution.distribution}' here: it has no variance of its own"
        raise InvalidKeyError(problem, "distribution")
