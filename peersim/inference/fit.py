"""What every test starts from, a likelihood at its maximum, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import special

from peersim.inference.covariance import Curvature
from peersim.inference.sets import Intervals
from peersim.model.blocks import LAMBDA, Blocks, all_blocks
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Cells, Sample
from peersim.model.search.maximum import Maximum, maximise
from peersim.model.search.profile import Profile, profile
from peersim.model.variances import VarianceModel

ScoreVariance = Literal["auto", "moments", "groups"]

END = 1 - 1e-4  # The likelihood may be undefined at ±1, so a set that reaches this reaches ±1.


class ChiSquare(NamedTuple):
    """A test in each replication. NaN marks one where it has no value."""

    statistic: Floats  # (B,)
    df: np.ndarray | int
    title: str
    why_not: str  # why it may have no value

    @property
    def pvalue(self) -> Floats:
        tail = special.chdtrc(np.maximum(self.df, 1), np.maximum(self.statistic, 0))
        return np.where(np.asarray(self.df) > 0, tail, np.nan)


def holds(pieces: Intervals, lam: float) -> bool:
    return any(low <= lam <= high for low, high in pieces)


@dataclass(frozen=True, eq=False)
class LikelihoodFit:
    """Tests of λ maximise over the rest within the model's bounds, even if the estimate is free."""

    sample: Sample
    blocks: Blocks
    top: Maximum
    score_variance: ScoreVariance = "auto"
    _profiles: dict[float, Profile] = field(default_factory=dict)

    @classmethod
    def of(
        cls, sample: Sample, blocks: Blocks, free: bool = False, variance: ScoreVariance = "auto"
    ) -> Self:
        return cls(sample, blocks, maximise(blocks, free=free), variance)

    def take(self, replications: Ints) -> "LikelihoodFit":
        sample = self.sample.take(replications)
        top = Maximum._make(array[replications] for array in self.top)
        return LikelihoodFit(sample, self.blocks.of(sample), top, self.score_variance)

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.sample, self.blocks, self.top.params)

    @cached_property
    def inflation(self) -> Floats:
        """κ (B,): λ's robust variance over its variance under normal errors, but at least 1."""
        column = self.curvature.gamma_inverse[:, :, LAMBDA, None].copy()
        robust = self.curvature.variance_of(column)[:, 0, 0]
        return np.fmax(robust / column[:, LAMBDA, 0], 1)

    @property
    def peak(self) -> Floats:
        """λ at the maximum within the model's bounds. Shape (B,)."""
        return self.top.peak[:, LAMBDA]

    @property
    def is_outside_bounds(self) -> np.ndarray:
        """Whether the estimate is another point than that maximum. Shape (B,)."""
        return np.abs(self.top.params[:, LAMBDA] - self.peak) > 0

    def at(self, lam: Floats | float) -> Profile:
        """The maximum with λ held still, at one value or at each replication's own."""
        if np.size(lam) > 1:
            return profile(self.blocks, lam, near=self.top.peak)
        value = float(np.ravel(lam)[0])
        if value not in self._profiles:
            self._profiles[value] = profile(self.blocks, value, near=self.top.peak)
        return self._profiles[value]

    def ratio(self, lam: float) -> Floats:
        """Twice the fall in ln L from the peak to `lam`. Shape (B,)."""
        return 2 * (self.top.peak_loglik - self.at(lam).loglik)

    @property
    def restricted(self) -> "LikelihoodFit":
        """The restricted likelihood's fit of the same model, within the model's bounds."""
        if self.blocks.is_restricted and not self.is_outside_bounds.any():
            return self  # Cached, it would keep itself, and so a whole batch, alive.
        return self._restricted_refit

    @cached_property
    def _restricted_refit(self) -> "LikelihoodFit":
        blocks = all_blocks(self.sample, self.blocks.variance_model, restricted=True)
        return LikelihoodFit.of(self.sample, blocks)

    def grid(self, replication: int = 0) -> list[float]:
        """Steps of 0.01 over (−1, 1), and ever finer ones towards the peak."""
        offsets = 0.05 * 0.7 ** np.arange(30)
        near = self.peak[replication] + np.concatenate([-offsets, [0], offsets])
        points = np.concatenate([np.linspace(-1, 1, 201), near])
        return np.unique(points.clip(-END, END)).tolist()


class Test(NamedTuple):
    """A test on a likelihood's fit or on a first stage, as the registry lists it."""

    run: Callable[[Any, float, float], ChiSquare]  # given λ's null and the level
    label: str  # in the middle of a sentence
    of_lambda: bool = False
    interval: str | None = None  # the name of the confidence set that holds just what it accepts
    # Refuses the cells, or the variances, that it cannot work with.
    require: Callable[[Cells, VarianceModel], None] = lambda cells, variance_model: None
