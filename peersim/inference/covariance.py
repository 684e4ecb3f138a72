"""Covariance matrices of the likelihood estimators."""

from functools import cached_property
from typing import Literal

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.group_means import GroupMeans
from peersim.model.information import (
    excess_score_variance,
    expected_information,
    group_scores,
    outer_product,
)
from peersim.model.layout import LAMBDA
from peersim.model.likelihood import derivatives
from peersim.model.moments import estimate_cumulants
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.numerics.linalg import inverse
from peersim.model.sample import Sample

Kind = Literal["sandwich", "normal", "hessian", "cluster"]


def sandwich(bread: Floats, filling: Floats) -> Floats:
    return bread @ filling @ bread.mT


def has_negative_variance(cov: Floats, sample: Sample, blocks: Blocks) -> Bools:
    """(B,) whether a variance that the user will see is negative or undefined."""
    variances = np.diagonal(cov, axis1=1, axis2=2).copy()
    if blocks.kinds == 2 and sample.reported is not None:
        used = np.array([LAMBDA, *range(cov.shape[1] - len(sample.reported), cov.shape[1])])
        reported = sandwich(sample.reported, cov[:, used[:, None], used])
        variances[:, used[1:]] = np.diagonal(reported, axis1=1, axis2=2)
    return np.logical_not(np.all(variances > 0, axis=1))


class Curvature:
    """The matrices that inference needs at δ = `params` (B, P), each computed on first use."""

    def __init__(self, sample: Sample, blocks: Blocks, params: Floats) -> None:
        self.sample, self.blocks, self.params = sample, blocks, params

    def take(self, chosen: Bools) -> "Curvature":
        """The same for some replications, so that a rare remedy does not cost a whole batch."""
        index = np.flatnonzero(chosen)
        if len(index) == len(self.sample):
            return self
        sample = self.sample.take(index)
        return Curvature(sample, self.blocks.of(sample), self.params[index])

    @cached_property
    def _means(self) -> GroupMeans:
        return GroupMeans(self.sample, self.blocks, self.params)

    @cached_property
    def gamma(self) -> Floats:
        if self.blocks.field is None:
            return expected_information(self.blocks, self.params)
        within = expected_information(self.blocks.within_part(), self.params)
        return within + self._means.information()

    @cached_property
    def gamma_inverse(self) -> Floats:
        """NaN where the sample does not identify δ."""
        return inverse(self.gamma)

    @cached_property
    def upsilon(self) -> Floats:
        """The score's variance from the errors' moments, for a sample like the paper's."""
        sample, blocks, params = self.sample, self.blocks, self.params
        cumulants = estimate_cumulants(sample, blocks, params)
        return self.gamma + excess_score_variance(
            sample.cells, sample.covariate_sums, blocks, params, cumulants
        )

    @cached_property
    def scores(self) -> Floats:
        """(B, R, P) each group's own."""
        if self.blocks.field is None:
            return group_scores(self.sample, self.blocks, self.params)
        within = group_scores(self.sample, self.blocks.within_part(), self.params)
        return self._means.add_scores(within)

    def variance_of(self, columns: Floats, less: Floats | float = 0.0) -> Floats:
        """(B, X, X) the variance of s′`columns` (B, P, X), from the groups' own scores s.

        `less` (B, R, X) is first taken from each group's term, and must use no group's mean.
        """
        variance = outer_product(self.sample, self.scores @ columns - less)
        if self.blocks.field is not None and self.sample.clusters is None:
            variance += sandwich(columns.mT, self._means.dependence())
        return variance

    def covariance(self, kind: Kind, *, fallback: bool = True) -> tuple[Floats, Bools]:
        """Return the covariance (B, P, P), and whether it is the fallback Γ⁻¹(Σ ss′)Γ⁻¹.

        That one cannot have a negative diagonal. It stands in for a sandwich that has one, since
        the estimated fourth moments need not be any distribution's, and for the kinds that invert
        the Hessian where that is not definite, as can happen on a bound. For field data it is the
        sandwich.
        """
        if kind == "normal":
            cov = self.gamma_inverse.copy()
        elif kind == "sandwich" and self.blocks.field is None:
            cov = sandwich(self.gamma_inverse, self.upsilon)
        elif kind == "sandwich":
            cov = self.variance_of(self.gamma_inverse)
        else:
            cov = inverse(derivatives(self.blocks, self.params).information)
            if kind == "cluster":
                cov = self.variance_of(cov)
        replaced = has_negative_variance(cov, self.sample, self.blocks) & fallback
        replaced &= np.isfinite(self.gamma_inverse[:, LAMBDA, LAMBDA])
        if replaced.any():
            few = self.take(replaced)
            cov[replaced] = few.variance_of(few.gamma_inverse)
        return cov, replaced
