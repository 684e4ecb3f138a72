"""Covariance matrices of the likelihood estimators."""

from functools import cached_property
from typing import Literal

import numpy as np

from peersim.model.blocks import LAMBDA, Blocks
from peersim.model.information import (
    BetweenPart,
    excess_score_variance,
    expected_information,
    group_scores,
    outer_product,
)
from peersim.model.likelihood.evaluation import observed_information
from peersim.model.moments import estimate_cumulants
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.numerics.linalg import inverse, null_projector, rescaled, sandwich
from peersim.model.sample import Sample

Kind = Literal["sandwich", "normal", "hessian", "cluster"]

_BLIND = 1e-10  # a share of information that is mere rounding


def has_negative_variance(cov: Floats, sample: Sample, blocks: Blocks) -> Bools:
    """Whether a variance that the user will see is negative or undefined. Shape (B,)."""
    variances = np.diagonal(cov, axis1=1, axis2=2).copy()
    if blocks.has_between and sample.reported is not None:
        used = np.array([LAMBDA, *range(cov.shape[1] - len(sample.reported), cov.shape[1])])
        reported = sandwich(sample.reported, cov[:, used[:, None], used])
        variances[:, used[1:]] = np.diagonal(reported, axis1=1, axis2=2)
    return np.logical_not(np.all(variances > 0, axis=1))


class Curvature:
    """The matrices that inference needs at δ = `params` (B, P), each computed on first use."""

    def __init__(self, sample: Sample, blocks: Blocks, params: Floats) -> None:
        self.sample = sample
        self.blocks = blocks
        self.params = params

    def take(self, chosen: Bools) -> "Curvature":
        """The matrices of some replications, so that a rare remedy costs less than a batch."""
        index = np.flatnonzero(chosen)
        if len(index) == len(self.sample):
            return self
        sample = self.sample.take(index)
        return Curvature(sample, self.blocks.of(sample), self.params[index])

    @cached_property
    def _between(self) -> BetweenPart:
        return BetweenPart(self.sample, self.blocks, self.params)

    @cached_property
    def gamma(self) -> Floats:
        if self.blocks.extension is None:
            return expected_information(self.blocks, self.params)
        within = expected_information(self.blocks.within_part(), self.params)
        return within + self._between.information()

    @cached_property
    def _scale(self) -> Floats:
        """The root of each component's information, if the pools took none. Shape (B, V)."""
        rates = self.blocks.loading / self.blocks.variance(self.params)[..., None]
        information = (self.blocks.df[..., None] * rates**2).sum(axis=1) / 2
        return np.sqrt(np.where(information == 0, 1, information))  # No group may have it.

    @cached_property
    def _blind_directions(self) -> Floats:
        """The projection (B, V, V) on the moves of the components that change no distribution.

        For one, σ²α cannot be seen in a category whose groups are all alone in their pools.
        """
        variances = self.blocks.layout.variances
        scaled = rescaled(self.gamma[:, variances, variances], 1 / self._scale)
        return null_projector(scaled, _BLIND)

    @property
    def undetermined(self) -> Bools:
        """Which components of richer variances than the paper's the data cannot tell (B, P)."""
        undetermined = np.zeros(self.params.shape, dtype=bool)
        if not self.blocks.has_papers_variances:
            share = np.diagonal(self._blind_directions, axis1=1, axis2=2)
            undetermined[:, self.blocks.layout.variances] = share > _BLIND
        return undetermined

    @cached_property
    def completed_gamma(self) -> Floats:
        """Γ, with information put in for what is `undetermined`. That changes no other variance."""
        if self.blocks.has_papers_variances:
            return self.gamma
        variances = self.blocks.layout.variances
        completed = self.gamma.copy()
        completed[:, variances, variances] += rescaled(self._blind_directions, self._scale)
        return completed

    @cached_property
    def gamma_inverse(self) -> Floats:
        """NaN where the sample does not identify δ."""
        return inverse(self.completed_gamma)

    @property
    def is_identified(self) -> Bools:
        return np.isfinite(self.gamma_inverse[:, LAMBDA, LAMBDA])

    @cached_property
    def upsilon(self) -> Floats:
        """The score's variance from the errors' moments, for a sample like the paper's."""
        cumulants = estimate_cumulants(self.sample, self.blocks, self.params)
        return self.gamma + excess_score_variance(self.sample, self.blocks, self.params, cumulants)

    @cached_property
    def scores(self) -> Floats:
        """Each group's own score. Shape (B, R, P)."""
        if self.blocks.extension is None:
            return group_scores(self.sample, self.blocks, self.params)
        scores = group_scores(self.sample, self.blocks.within_part(), self.params)
        self._between.add_scores(scores)
        return scores

    def variance_of(self, columns: Floats, less: Floats | float = 0.0) -> Floats:
        """The variance of s′`columns` (B, P, X), from the groups' own scores s. Shape (B, X, X).

        `less` (B, R, X) is first taken from each group's term, and must use no group's mean.
        """
        variance = outer_product(self.sample, self.scores @ columns - less)
        if self.blocks.extension is not None and self.sample.clusters is None:
            variance += sandwich(columns.mT, self._between.dependence())
        return variance

    def covariance(self, kind: Kind, *, fallback: bool = True) -> tuple[Floats, Bools]:
        """Return the covariance (B, P, P), and whether it is the fallback Γ⁻¹(Σ ss′)Γ⁻¹.

        That one cannot have a negative diagonal. It stands in for a sandwich that has one, since
        the estimated fourth moments need not be any distribution's, and for the kinds that invert
        the Hessian where that is not definite, as can happen on a bound. Where the paper's Υ does
        not apply, it is the sandwich.
        """
        if kind == "normal":
            cov = self.gamma_inverse.copy()
        elif kind == "sandwich" and self.blocks.is_the_papers:
            cov = sandwich(self.gamma_inverse, self.upsilon)
        elif kind == "sandwich":
            cov = self.variance_of(self.gamma_inverse)
        else:
            cov = inverse(observed_information(self.blocks, self.params))
            if kind == "cluster":
                cov = self.variance_of(cov)
        replaced = has_negative_variance(cov, self.sample, self.blocks) & fallback
        replaced &= self.is_identified
        if replaced.any():
            few = self.take(replaced)
            cov[replaced] = few.variance_of(few.gamma_inverse)
        return cov, replaced
