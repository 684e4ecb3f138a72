"""Cell statistics, arranged as the blocks of a Gaussian likelihood.

Each cell gives a within block and a between block. Every block is a regression
(1 + λw) y = zβ + u, with its own slope w, degrees of freedom and Gram matrix, and an error
variance that is linear in the variance parameters. The QMLE uses all the blocks, and Lee's CMLE
the within blocks alone, so the two share one likelihood.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from peersim.model.equations import BETWEEN_SLOPE, within_slope
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Cells, Sample


@dataclass(frozen=True, eq=False)
class Blocks:
    """n blocks: the cells' within blocks, then their between blocks if there are any.

    The parameters are δ = (λ, variances, β). The variances are (σ²α, σ²ε by category), without
    σ²α when there are no between blocks.
    """

    slope: Floats  # (n,) w
    loading: Floats  # (n, V) a block's variance is loading @ variances
    df: Floats  # (B, n)
    gram: Floats  # (B, n, 1 + k, 1 + k)
    between: bool

    @property
    def first_beta(self) -> int:
        """Where β starts in δ."""
        return 1 + self.loading.shape[1]

    def take(self, replications: Ints) -> Self:
        return replace(self, df=self.df[replications], gram=self.gram[replications])

    def split(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """Return λ (B,), the variances (B, V) and β (B, k) from δ (B, P)."""
        return params[:, 0], params[:, 1 : self.first_beta], params[:, self.first_beta :]

    def multiplier(self, params: Floats) -> Floats:
        """(B, n) a or b."""
        return 1 + params[:, :1] * self.slope

    def variance(self, params: Floats) -> Floats:
        """(B, n) σ²ε within, and τ = σ²ε + mσ²α between."""
        return (params[:, None, 1 : self.first_beta] * self.loading).sum(axis=2)


def within_blocks(cells: Cells, counts: Ints | Floats, within_gram: Floats) -> Blocks:
    """The blocks of Lee's conditional likelihood."""
    df = counts * (cells.seen - 1.0)
    return Blocks(within_slope(cells.size), cells.membership, df, within_gram, between=False)


def all_blocks(
    cells: Cells, counts: Ints | Floats, within_gram: Floats, between_gram: Floats, varying: Ints
) -> Blocks:
    """The blocks of the paper's likelihood. `varying` places the within Gram matrix in v."""
    within = within_blocks(cells, counts, within_gram)
    n = len(cells)
    gram = np.zeros((len(counts), 2 * n, *between_gram.shape[2:]))
    gram[:, :n, varying[:, None], varying] = within_gram
    gram[:, n:] = between_gram
    return Blocks(
        slope=np.concatenate([within.slope, np.full(n, BETWEEN_SLOPE)]),
        loading=np.column_stack(
            [np.concatenate([np.zeros(n), cells.size]), np.tile(within.loading, (2, 1))]
        ),
        df=np.hstack([within.df, counts]),
        gram=gram,
        between=True,
    )


def blocks_of(sample: Sample, *, between: bool = True) -> Blocks:
    if not between:
        return within_blocks(sample.cells, sample.counts, sample.within_gram)
    grams = sample.within_gram, sample.between_gram
    return all_blocks(sample.cells, sample.counts, *grams, sample.varying)


def parameter_names(sample: Sample, *, between: bool = True) -> tuple[str, ...]:
    """The names of δ in `blocks_of(sample, between=between)`."""
    if between:
        return ("lambda", "sigma2_alpha", *sample.cells.variance_names, *sample.covariates)
    varying = (sample.covariates[i - 1] for i in sample.varying[1:])
    return ("lambda", *sample.cells.variance_names, *varying)
