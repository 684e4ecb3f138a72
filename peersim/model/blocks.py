"""Cell statistics, arranged as the blocks of a Gaussian likelihood.

Each cell gives a within block and a between block. Every block is a regression
(1 + λw) y = zβ + u, with its own slope w, degrees of freedom and Gram matrix, and an error
variance ω that is linear in the variance components. The QMLE uses all the blocks, and Lee's CMLE
the within blocks alone, so the two share one likelihood.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np

from peersim.model.equations import BETWEEN_SLOPE, within_slope
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.sample import Cells, PoolSums, Sample
from peersim.model.variances import PAPERS_VARIANCES, Components, VarianceModel
from peersim.parameters import PEER_EFFECT, Parameters, coefficient

LAMBDA = 0
FIRST_VARIANCE = 1


class Layout(NamedTuple):
    """Where each parameter is in δ = (λ, σ²α's components, σ²ε's components, β)."""

    group_variance: slice
    error_variance: slice
    variances: slice  # both of those
    theta: slice  # δ without β
    beta: slice
    slopes: list[int]  # λ and β, which move the outcome's mean
    size: int


class Extension(NamedTuple):
    """What the between blocks need for pools, missing outcomes and the restricted likelihood.

    Their W variables are x = (ȳ, z̄, gaps), where the g gaps are those of `Sample.gaps`.
    """

    is_restricted: bool
    has_missing: bool
    restricted_for: Ints  # (q,) which of x the restricted likelihood allows for
    missing_share: Floats  # (C,) of a group's members, who have no outcome
    gapped: Ints  # (g,) which of x each gap belongs to
    gram: Floats  # (B, W, W, C) Σ n xx′ over each cell's groups, of which n members are seen
    pools: PoolSums


@dataclass(frozen=True, eq=False)
class Blocks:
    """n blocks: the C cells' within blocks, then their between blocks if there are any."""

    cells: Cells
    variance_model: VarianceModel
    variables: Ints  # (1 + k,) which of the sample's v = (y, z) the Gram matrices hold
    df: Floats  # (B, n) degrees of freedom
    gram: Floats  # (B, n, 1 + k, 1 + k)
    extension: Extension | None = None

    @property
    def has_between(self) -> bool:
        return self.df.shape[1] > len(self.cells)

    @property
    def per_cell(self) -> int:
        return 2 if self.has_between else 1

    @property
    def is_restricted(self) -> bool:
        return self.extension is not None and self.extension.is_restricted

    @cached_property
    def group_components(self) -> Components:
        return self.variance_model.of_group_effects(self.cells)

    @cached_property
    def error_components(self) -> Components:
        return self.variance_model.of_errors(self.cells)

    @cached_property
    def components(self) -> Components:
        """The components of σ²α, then those of σ²ε."""
        return Components.joined([self.group_components, self.error_components])

    @property
    def has_papers_variances(self) -> bool:
        """Whether there is at most one σ²α, and one σ²ε for each category."""
        categories = len(self.cells.levels)
        return len(self.group_components) <= 1 and len(self.error_components) == categories

    @property
    def is_the_papers(self) -> bool:
        """Whether this is the likelihood for which the paper derives Υ, or its within part."""
        return self.extension is None and self.has_papers_variances

    @cached_property
    def layout(self) -> Layout:
        first_error = FIRST_VARIANCE + len(self.group_components)
        first_beta = first_error + len(self.error_components)
        size = first_beta + len(self.variables) - 1
        return Layout(
            group_variance=slice(FIRST_VARIANCE, first_error),
            error_variance=slice(first_error, first_beta),
            variances=slice(FIRST_VARIANCE, first_beta),
            theta=slice(LAMBDA, first_beta),
            beta=slice(first_beta, size),
            slopes=[LAMBDA, *range(first_beta, size)],
            size=size,
        )

    @cached_property
    def slope(self) -> Floats:
        """Each block's slope w. Shape (n,)."""
        within = within_slope(self.cells.size)
        if not self.has_between:
            return within
        return np.concatenate([within, np.full(len(self.cells), BETWEEN_SLOPE)])

    @cached_property
    def loading(self) -> Floats:
        """Each component's weight in a block's variance ω, if all members are seen. Shape (n, V).

        Within groups ω = σ²ε. Between groups of n members it is τ = nσ²α + σ²ε.
        """
        of_groups = self.group_components.weights
        of_errors = self.error_components.weights
        within = np.hstack([np.zeros_like(of_groups), of_errors])
        if not self.has_between:
            return within
        between = np.hstack([self.cells.seen[:, None] * of_groups, of_errors])
        return np.vstack([within, between])

    def parameters(self, sample: Sample) -> Parameters:
        """The records of δ."""
        coefficients = map(coefficient, sample.names_of(self.variables[1:]))
        return Parameters([PEER_EFFECT, *self.components.parameters, *coefficients])

    def multiplier(self, params: Floats) -> Floats:
        """Each block's multiplier 1 + λw, which is a within groups and b between. Shape (B, n)."""
        return 1 + params[:, LAMBDA, None] * self.slope

    def variance(self, params: Floats) -> Floats:
        """Each block's variance ω, if all members are seen. Shape (B, n)."""
        components = params[:, self.layout.variances]
        return reduce(np.add, map(np.outer, components.T, self.loading.T))

    def on_bound(self, params: Floats) -> Bools:
        """Which estimates lie on a bound of the model. Shape (B, P)."""
        variances = self.layout.variances
        on_bound = np.zeros(params.shape, dtype=bool)
        on_bound[:, LAMBDA] = params[:, LAMBDA] == PEER_EFFECT.lower
        on_bound[:, variances] = self.components.on_bound(params[:, variances])
        return on_bound

    def of(self, sample: Sample) -> "Blocks":
        """The same likelihood on another sample."""
        if not self.has_between:
            return within_blocks(sample)
        return all_blocks(sample, self.variance_model, restricted=self.is_restricted)

    def within_part(self) -> Self:
        """The within blocks, with the parameters of them all."""
        within = slice(len(self.cells))
        return replace(self, df=self.df[:, within], gram=self.gram[:, within], extension=None)


def within_blocks(sample: Sample) -> Blocks:
    """The blocks of Lee's conditional likelihood."""
    df = sample.counts * sample.cells.within_df
    variance_model = VarianceModel(group_effect=False)
    return Blocks(sample.cells, variance_model, sample.varying, df, sample.within_gram)


def all_blocks(
    sample: Sample, variance_model: VarianceModel = PAPERS_VARIANCES, *, restricted: bool = False
) -> Blocks:
    """The blocks of the paper's likelihood, extended where the sample or `restricted` needs it."""
    varying = sample.varying
    within_gram = np.zeros_like(sample.between_gram)
    within_gram[:, :, varying[:, None], varying] = sample.within_gram
    blocks = blocks_from(
        sample.cells, sample.counts, within_gram, sample.between_gram, variance_model
    )
    if restricted or sample.pools is not None or sample.cells.missing_share.any():
        return replace(blocks, extension=_extension(sample, restricted))
    return blocks


def blocks_from(
    cells: Cells,
    counts: Ints | Floats,
    within_gram: Floats,
    between_gram: Floats,
    variance_model: VarianceModel,
) -> Blocks:
    """The paper's blocks, from each cell's number of groups (B, C) and its Gram matrices of v."""
    df = np.hstack([counts * cells.within_df, counts * (cells.seen > 0)], dtype=float)
    gram = np.concatenate([within_gram, between_gram], axis=1)
    return Blocks(cells, variance_model, np.arange(gram.shape[-1]), df, gram)


def _extension(sample: Sample, restricted: bool) -> Extension:
    gapped = sample.varying[:0] if sample.gaps is None else sample.varying[1:]
    return Extension(
        is_restricted=restricted,
        has_missing=bool(sample.cells.missing_share.any()),
        restricted_for=sample.restricted_for,
        missing_share=sample.cells.missing_share,
        gapped=np.ascontiguousarray(gapped),
        gram=np.ascontiguousarray(np.moveaxis(sample.gapped_gram, 1, 3)),
        pools=sample.pool_sums,
    )
