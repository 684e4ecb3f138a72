"""What every estimator takes and returns."""

from abc import abstractmethod
from dataclasses import dataclass, field
from enum import IntFlag, auto
from typing import ClassVar

import numpy as np

from peersim.inference.chi_square import ChiSquare
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.sample import Cells, Sample
from peersim.settings import Settings


class Flag(IntFlag):
    """What a reader should know about one estimate. The values are part of the stored format."""

    ON_BOUND = auto()  # on a bound of the model
    AT_LIMIT = auto()  # at the limit of the likelihood's domain; its standard error is infinite
    SE_FALLBACK = auto()  # the standard error asked for was undefined, and another stands in
    NOT_CONVERGED = auto()


@dataclass(frozen=True, eq=False)
class Estimates:
    """One estimator's results on a batch. A parameter without an estimate is NaN."""

    names: tuple[str, ...]  # (P,)
    params: Floats  # (B, P)
    cov: Floats  # (B, P, P)
    flags: np.ndarray  # (B, P) of Flag
    failure: str  # why this estimator may have no estimate ...
    messages: dict[int, str] = field(default_factory=dict)  # ... or why one replication has none
    tests: dict[str, ChiSquare] = field(default_factory=dict)
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # (B, …) such as `loglik`

    def why_failed(self, replication: int) -> str:
        return self.messages.get(replication, self.failure)

    @property
    def std_errors(self) -> Floats:
        """(B, P), NaN where the variance is negative or undefined."""
        variance = np.diagonal(self.cov, axis1=1, axis2=2)
        errors = np.sqrt(np.where(variance > 0, variance, np.nan))
        return np.where(self.flags & Flag.AT_LIMIT, np.inf, errors)


def flags_where(shape: tuple[int, ...], **conditions: Bools) -> np.ndarray:
    """Build (B, P) flags from (B,) or (B, P) conditions, named after the flags."""
    flags = np.zeros(shape, dtype=np.uint8)
    for name, holds in conditions.items():
        flags[holds] |= np.uint8(Flag[name.upper()])
    return flags


class Estimator(Settings):
    """An estimator and its options, which are the same in experiments and in `fit`."""

    method: str
    label: str | None = None
    categories: bool = True
    se: str

    title: ClassVar[str]
    takes_true_sizes: ClassVar[bool] = False
    has_coefficients: ClassVar[bool] = True  # whether its parameters end with β

    @property
    def name(self) -> str:
        return self.label or self.method

    @property
    def uses_between(self) -> bool:
        """Whether the estimator uses the variation between groups."""
        return True

    @property
    def uses_likelihood_rank(self) -> bool:
        """Whether the estimator needs the QMLE's information matrix to have full rank."""
        return self.has_coefficients and self.uses_between

    def require(self, cells: Cells, covariates: int) -> None:
        """Refuse cells, or a number of covariates besides a constant, that cannot work."""

    def estimate(self, sample: Sample, null_lambda: float = 0.0) -> Estimates:
        """Fit every sample of the batch. Tests of λ are tests of `null_lambda`."""
        with np.errstate(all="ignore"):  # A failed replication is NaN, and is counted as such.
            return self._estimate(sample if self.categories else sample.pooled(), null_lambda)

    @abstractmethod
    def _estimate(self, sample: Sample, null_lambda: float) -> Estimates: ...
