"""The arrays on which the likelihood is evaluated: a replication's statistics, and working space.

The n blocks are on the last axis, where loops are fastest. The first C are the within blocks, and
block C + c is the between block of cell c.
"""

from typing import NamedTuple

import numpy as np

from peersim.model.blocks import Blocks, Extension
from peersim.model.numerics.compiled import Bools, Floats, Ints, allocating, jittable, merged


class BlockStatistics(NamedTuple):
    """The blocks. With missing outcomes, `loading` and `gram` are those at the latest λ."""

    slope: Floats  # (n,) w
    loading: Floats  # (V, n) the weight of each variance component in ω
    overlap: Bools  # (V, V) whether two components enter one block. Of many categories', few do.
    df: Floats  # (n,)
    gram: Floats  # (W, W, n) of x = (y, z, any gaps)


class BlockFit(NamedTuple):
    """Each block at the latest δ, with the residual u = (1 + λw) y − zβ."""

    multiplier: Floats  # (n,) 1 + λw
    precision: Floats  # (n,) 1/ω
    squared_precision: Floats  # (n,) 1/ω²
    squares: Floats  # (n,) u′u
    cross: Floats  # (W, n) x′u
    leverage: Floats  # (n,) see `restriction.py`; 0 for the full likelihood
    residual_df: Floats  # (n,) the degrees of freedom, less leverage / ω
    variance_score: Floats  # (n,) ∂ ln L / ∂ω
    variance_information: Floats  # (n,) −∂² ln L / ∂ω²
    mixed_information: Floats  # (n,) −∂² ln L / ∂ω∂λ


class MissingOutcomes(NamedTuple):
    """See `missing.py`. The derivatives are in λ, and stay zero in a cell where all are seen."""

    share: Floats  # (C,) of a group's members, who have no outcome
    gapped: Ints  # (g,) which of x each gap belongs to
    loading: Floats  # (V, n) at ρ = 1
    gram: Floats  # (W, W, C) of the between blocks, at ρ = 1
    shift: Floats  # (C,) ρ − 1
    rate: Floats  # (C,) ρ′
    acceleration: Floats  # (C,) ρ″
    variance_rate: Floats  # (C,) τ′
    with_gaps: Floats  # (W, C) Σ n x (gap β)
    gram_lambda: Floats  # (1,) the λ that the blocks' Gram matrices were last moved to


class Pools(NamedTuple):
    """See `pools.py`. The first four are the replication's share of `PoolSums`."""

    first_part: Ints  # (pools + 1,)
    cell: Ints  # (parts,)
    members: Floats  # (parts,)
    sums: Floats  # (parts, W)
    scale: Floats  # (pools,) 1/√(Σ n/τ), over the pool's groups
    totals: Floats  # (1 + k, pools) Σ (n/τ) (y, z), times `scale`
    effect_information: Floats  # (θ, pools) −∂² ln L / ∂π∂θ, times `scale`
    by_variable: Floats  # (W,) scratch
    by_cell: Floats  # (C, W) scratch


class Restriction(NamedTuple):
    """See `restriction.py`. f holds the q group-level covariates, less their pool's mean."""

    variables: Ints  # (q,) which of x they are
    gram: Floats  # (q, q, C) Σ n ff′
    inverse: Floats  # (q, q) A⁻¹
    rates: Floats  # (θ, q, q) (∂A/∂θ) A⁻¹
    weight_rates: Floats  # (θ, pools) ∂ ln(Σ n/τ) / ∂θ
    total_rates: Floats  # (θ, q, pools) Σ ∂(n/τ)/∂θ f, times the pool's `scale`


class Extended(NamedTuple):
    """One replication of an `Extension`."""

    has_missing: bool
    has_pools: bool
    is_restricted: bool
    missing: MissingOutcomes
    pools: Pools
    restriction: Restriction
    precision_rates: Floats  # (θ, C) ∂(1/τ)/∂θ


class Problem(NamedTuple):
    """One replication's likelihood. `evaluate` writes `score` and `information`."""

    blocks: BlockStatistics
    fit: BlockFit
    normal: Floats  # (k, k) the matrix of β's normal equations
    score: Floats  # (P,) the gradient of ln L
    information: Floats  # (P, P) minus its Hessian
    extended: Extended | None


class Problems(NamedTuple):
    """A batch. `blocks.df` and `blocks.gram` have a leading axis of replications."""

    blocks: BlockStatistics
    fit: BlockFit
    normal: Floats
    score: Floats
    information: Floats
    extension: Extension | None


def problems_of(blocks: Blocks, loading: Floats) -> Problems:
    """Lay out a batch, whose variance components have this `loading` (n, V)."""
    size = blocks.layout.size
    count, n, width, _ = blocks.gram.shape
    gaps = 0 if blocks.extension is None else len(blocks.extension.gapped)
    gram = np.zeros((count, width + gaps, width + gaps, n))
    gram[:, :width, :width] = np.moveaxis(blocks.gram, 1, 3)
    by_component = np.ascontiguousarray(loading.T)
    overlap = by_component @ loading > 0
    df = np.ascontiguousarray(blocks.df)
    statistics = BlockStatistics(blocks.slope, by_component, overlap, df, gram)
    fit = BlockFit(
        multiplier=np.empty(n),
        precision=np.empty(n),
        squared_precision=np.empty(n),
        squares=np.empty(n),
        cross=np.empty((width + gaps, n)),
        leverage=np.zeros(n),
        residual_df=np.empty(n),
        variance_score=np.empty(n),
        variance_information=np.empty(n),
        mixed_information=np.empty(n),
    )
    return Problems(
        statistics,
        fit,
        normal=np.empty((width - 1, width - 1)),
        score=np.empty(size),
        information=np.zeros((size, size)),
        extension=blocks.extension,
    )


@merged
def replication(batch: Problems, b: int) -> Problem:
    """The problem of replication b. It shares its working space with the others."""
    stacked = batch.blocks
    loading = stacked.loading.copy()
    blocks = BlockStatistics(
        stacked.slope, loading, stacked.overlap, stacked.df[b], stacked.gram[b]
    )
    extended = _extended(batch.extension, b, stacked.loading)
    return Problem(blocks, batch.fit, batch.normal, batch.score, batch.information, extended)


@jittable
@allocating
def _extended(extension: Extension | None, b: int, loading: Floats) -> Extended | None:
    if extension is None:
        return None
    cells = len(extension.missing_share)
    width = extension.gram.shape[1]
    theta = 1 + len(loading)
    q = len(extension.restricted_for)
    parts = extension.pools
    first_part = parts.first_part[parts.first_pool[b] : parts.first_pool[b + 1] + 1]
    count = len(first_part) - 1

    missing = MissingOutcomes(
        share=extension.missing_share,
        gapped=extension.gapped,
        loading=loading,
        gram=extension.gram[b],
        shift=np.zeros(cells),
        rate=np.zeros(cells),
        acceleration=np.zeros(cells),
        variance_rate=np.zeros(cells),
        with_gaps=np.zeros((width, cells)),
        gram_lambda=np.full(1, np.nan),
    )
    pools = Pools(
        first_part=first_part,
        cell=parts.cell,
        members=parts.members,
        sums=parts.sums,
        scale=np.zeros(count),
        totals=np.zeros((width - len(extension.gapped), count)),
        effect_information=np.zeros((theta, count)),
        by_variable=np.zeros(width),
        by_cell=np.zeros((cells, width)),
    )
    restriction = Restriction(
        variables=extension.restricted_for,
        gram=np.zeros((q, q, cells)),
        inverse=np.zeros((q, q)),
        rates=np.zeros((theta, q, q)),
        weight_rates=np.zeros((theta, count)),
        total_rates=np.zeros((theta, q, count)),
    )
    return Extended(
        has_missing=extension.has_missing,
        has_pools=count > 0,
        is_restricted=extension.is_restricted,
        missing=missing,
        pools=pools,
        restriction=restriction,
        precision_rates=np.zeros((theta, cells)),
    )
