"""Where each parameter is in δ."""

from dataclasses import dataclass
from math import inf

LAMBDA = 0


@dataclass(frozen=True)
class Layout:
    """δ = (λ, σ²α if there is a group effect, σ²ε by category, β)."""

    group_effect: bool
    categories: int
    coefficients: int

    @property
    def effect(self) -> slice:
        """σ²α, or nothing."""
        return slice(1, 1 + self.group_effect)

    @property
    def errors(self) -> slice:
        """σ²ε by category."""
        return slice(self.effect.stop, self.effect.stop + self.categories)

    @property
    def variances(self) -> slice:
        return slice(1, self.errors.stop)

    @property
    def theta(self) -> slice:
        """λ and the variances."""
        return slice(0, self.errors.stop)

    @property
    def beta(self) -> slice:
        return slice(self.errors.stop, self.size)

    @property
    def size(self) -> int:
        return self.errors.stop + self.coefficients

    @property
    def slopes(self) -> list[int]:
        """λ and β, which move the outcome's mean."""
        return [LAMBDA, *range(self.size)[self.beta]]

    @property
    def lower_bounds(self) -> list[float]:
        """The model's bounds that an estimate can lie on: λ = −1 and σ²α = 0."""
        return [-1.0, *[0.0] * self.group_effect, *[-inf] * (self.size - self.effect.stop)]
