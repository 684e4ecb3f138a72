"""Cell statistics, arranged as the blocks of a Gaussian likelihood.

Each cell gives a within block and a between block. Every block is a regression
(1 + λw) y = zβ + u, with its own slope w, degrees of freedom and Gram matrix, and an error
variance that is linear in the variance parameters. The QMLE uses all the blocks, and Lee's CMLE
the within blocks alone, so the two share one likelihood.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from peersim.model.equations import BETWEEN_SLOPE, within_slope
from peersim.model.layout import LAMBDA, Layout
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Cells, Sample


class Field(NamedTuple):
    """What pools, unseen outcomes and the restricted likelihood add to the between blocks.

    Their W variables are x = (ȳ, z̄, gaps). A part is the groups that a pool has in one cell.
    """

    restricted: bool
    has_unseen: bool
    level: Ints  # (q,) which of x are constant within groups
    gapped: Ints  # (g,) which of x each gap belongs to
    unseen: Floats  # (C,) the share of a group's members
    variance: Ints  # (C,) which variance is the cell's σ²ε
    gram: Floats  # (B, C, W, W) Σ n xx′
    first_pool: Ints  # (B + 1,) the bounds of each replication's pools
    first_part: Ints  # (pools + 1,) the bounds of each pool's parts
    cell: Ints  # (parts,)
    members: Floats  # (parts,) Σ n
    sums: Floats  # (parts, W) Σ n x


@dataclass(frozen=True, eq=False)
class Blocks:
    """n blocks: the C cells' within blocks, then their between blocks if there are any."""

    layout: Layout
    cells: int
    variables: Ints  # (1 + k,) which of the sample's v the Gram matrices hold
    slope: Floats  # (n,) w
    loading: Floats  # (n, V) if all are seen, a block's variance is loading @ variances
    df: Floats  # (B, n)
    gram: Floats  # (B, n, 1 + k, 1 + k)
    field: Field | None = None

    @property
    def kinds(self) -> int:
        """1 for within blocks alone, and 2 with between blocks."""
        return len(self.slope) // self.cells

    @property
    def restricted(self) -> bool:
        return self.field is not None and self.field.restricted

    def of(self, sample: Sample) -> "Blocks":
        """The same likelihood on another sample."""
        if self.kinds == 1:
            return within_blocks(sample)
        return all_blocks(sample, group_effect=self.layout.group_effect, restricted=self.restricted)

    def names(self, sample: Sample) -> tuple[str, ...]:
        """The names of δ."""
        effect = ["sigma2_alpha"] * self.layout.group_effect
        terms = (sample.covariates[i - 1] for i in self.variables[1:])
        return ("lambda", *effect, *sample.cells.variance_names, *terms)

    def within_part(self) -> "Blocks":
        """The within blocks, with the parameters of them all."""
        within = slice(self.cells)
        arrays = self.slope[within], self.loading[within], self.df[:, within], self.gram[:, within]
        return Blocks(self.layout, self.cells, self.variables, *arrays)

    def multiplier(self, params: Floats) -> Floats:
        """(B, n) a or b."""
        return 1 + params[:, LAMBDA, None] * self.slope

    def variance(self, params: Floats) -> Floats:
        """(B, n) σ²ε within, and τ = σ²ε + mσ²α between, if all are seen."""
        variances = params[:, self.layout.variances]
        return reduce(np.add, map(np.outer, variances.T, self.loading.T))


def within_blocks(sample: Sample) -> Blocks:
    """The blocks of Lee's conditional likelihood."""
    cells = sample.cells
    layout = Layout(False, len(cells.levels), len(sample.varying) - 1)
    arrays = within_slope(cells.size), cells.membership, sample.counts * cells.within_df
    return Blocks(layout, len(cells), sample.varying, *arrays, sample.within_gram)


def all_blocks(sample: Sample, *, group_effect: bool = True, restricted: bool = False) -> Blocks:
    """The blocks of the paper's likelihood, extended where the sample or `restricted` needs it."""
    grams = sample.within_gram, sample.between_gram
    blocks = blocks_from(sample.cells, sample.counts, *grams, sample.varying, group_effect)
    if restricted or not sample.is_like_the_papers:
        return replace(blocks, field=_field(sample, blocks.layout, restricted))
    return blocks


def blocks_from(
    cells: Cells,
    counts: Ints | Floats,
    within_gram: Floats,
    between_gram: Floats,
    varying: Ints,
    group_effect: bool = True,
) -> Blocks:
    """The paper's blocks from cell statistics. `varying` places the within Gram matrix in v."""
    n, width = len(cells), between_gram.shape[-1]
    gram = np.zeros((len(counts), 2 * n, width, width))
    gram[:, :n, varying[:, None], varying] = within_gram
    gram[:, n:] = between_gram
    effect = [np.concatenate([np.zeros(n), cells.seen])] * group_effect
    return Blocks(
        Layout(group_effect, len(cells.levels), width - 1),
        n,
        np.arange(width),
        slope=np.concatenate([within_slope(cells.size), np.full(n, BETWEEN_SLOPE)]),
        loading=np.column_stack([*effect, np.tile(cells.membership, (2, 1))]),
        df=np.hstack([counts * cells.within_df, counts * (cells.seen > 0)]),
        gram=gram,
    )


def _field(sample: Sample, layout: Layout, restricted: bool) -> Field:
    cells = sample.cells
    x, gapped, gram = sample.means, sample.varying[:0], sample.between_gram
    if sample.gaps is not None:
        x, gapped = np.vstack([x, sample.gaps]), sample.varying[1:]
        gram = sample.between_products(x)
    return Field(
        restricted,
        bool((cells.seen < cells.size).any()),
        sample.restricted_for,
        np.ascontiguousarray(gapped),
        1 - cells.seen / cells.size,
        cells.category + layout.errors.start - layout.variances.start,
        gram,
        *_parts(sample, x),
    )


def _parts(sample: Sample, x: Floats) -> tuple[Ints, Ints, Ints, Floats, Floats]:
    """The last five members of `Field`. Pools in which nobody is seen are left out."""
    none = np.zeros(len(sample) + 1, dtype=np.int64)
    if sample.pools is None:
        return none, none[:1], none[:0], np.zeros(0), np.zeros((0, len(x)))
    width, cell = len(sample.cells), sample.group_cell.ravel()
    keys, part = np.unique(sample.batch_pools.ravel() * width + cell, return_inverse=True)
    sums = segments.sum_by_label(x.T[None], part)[0]
    seen = sample.cells.seen[keys % width].astype(float)
    sums *= seen[:, None]
    members = np.bincount(part) * seen
    if not (heard := seen > 0).all():
        keys, members, sums = keys[heard], members[heard], sums[heard]
    pools, first_part = np.unique(keys // width, return_index=True)
    first_pool = np.searchsorted(pools, sample.pool_count * np.arange(len(sample) + 1))
    return first_pool, np.append(first_part, len(keys)), keys % width, members, sums
