"""Where each parameter is in the likelihood's δ = (λ, σ²α's components, σ²ε's components, β).

θ is δ without β.
"""

from dataclasses import dataclass

LAMBDA = 0
FIRST_VARIANCE = 1


@dataclass(frozen=True)
class Layout:
    group_components: int
    error_components: int
    coefficients: int

    @property
    def group_variance(self) -> slice:
        return slice(FIRST_VARIANCE, FIRST_VARIANCE + self.group_components)

    @property
    def error_variance(self) -> slice:
        start = self.group_variance.stop
        return slice(start, start + self.error_components)

    @property
    def variances(self) -> slice:
        return slice(FIRST_VARIANCE, self.error_variance.stop)

    @property
    def theta(self) -> slice:
        return slice(LAMBDA, self.variances.stop)

    @property
    def beta(self) -> slice:
        return slice(self.theta.stop, self.size)

    @property
    def size(self) -> int:
        return self.theta.stop + self.coefficients

    @property
    def slopes(self) -> list[int]:
        """λ and β, which move the outcome's mean."""
        return [LAMBDA, *range(self.size)[self.beta]]
