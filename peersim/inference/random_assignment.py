"""Tests of whether members were assigned to groups at random within pools.

Nobody is their own peer, so x and its peer mean p are negatively correlated within a pool even
under random assignment. Jochmans (2023) recentres their covariance; a permutation test compares the
slope of x on p with the slopes that reshuffling gives.
"""

import numpy as np
from scipy import linalg, sparse

from peersim.model.numerics.compiled import Floats, Ints

MOST_PERMUTATIONS = 10_000_000  # in any test that reshuffles
_BATCH = 2**15  # shuffled values held at a time, unless one shuffle has more
_ROUNDING = 1e-9  # What is left of a column below this share of its norm is rounding.


class Assignment:
    """N members in groups of two or more, and in pools. A group may span pools.

    Jochmans' test leaves out the pools of one or two, and so do `nobs` and `npools`.
    """

    def __init__(self, group: Ints, pool: Ints, controls: Floats) -> None:
        """`group` and `pool` (N,) are codes from 0 with no gaps, and `controls` is (N, K)."""
        # Pools of one size lie side by side, so that one call shuffles them all.
        self._order = np.lexsort([pool, np.bincount(pool)[pool]])
        self._group = group[self._order]
        self._pool = pool[self._order]
        self._group_sums = _summing(self._group)
        self._pool_sums = _summing(self._pool)
        self._peers = np.bincount(group)[self._group, None] - 1.0
        self._size = np.bincount(pool)[self._pool, None]
        self._runs = list(zip(*np.unique(self._size, return_counts=True), strict=True))
        self._small = int((self._size <= 2).sum())  # They come first.
        self.nobs = len(group) - self._small
        self.npools = int((np.bincount(pool) > 2).sum())
        centred = _centred(controls[self._order])
        self._bases = {skip: self._basis(centred, skip) for skip in {0, self._small}}

    def varies(self, x: Floats) -> bool:
        """Whether x (N,) and its peer mean both vary, given the pools and the controls."""
        column = self._arranged(x)
        least = _ROUNDING * np.linalg.norm(column)
        return all(np.linalg.norm(part) > least for part in self._residuals(column))

    def naive_slope(self, x: Floats) -> float:
        """The coefficient of p in a regression of x on p, the pools and the controls."""
        return float(self._slopes(self._arranged(x))[0])

    def statistic(self, x: Floats) -> float:
        """Jochmans' t = Σz/√Σz², where z = Σᵢ x̃ᵢ(p̃ᵢ + x̃ᵢ/(n − 1)) in a pool of n.

        It is NaN unless two pools inform it: a pool that is one whole group has z = 0.
        """
        column = self._arranged(x)
        own, peers = self._residuals(column, skip=self._small)
        z = self._pool_sums @ (own * (peers + own / np.maximum(self._size - 1, 1)))
        scale = self._pool_sums @ own**2 + _ROUNDING * np.mean(column**2)
        if (np.abs(z) > _ROUNDING * scale).sum() < 2:
            return np.nan
        return float(z.sum() / np.linalg.norm(z))

    def permutation_pvalue(self, x: Floats, permutations: int, rng: np.random.Generator) -> float:
        """Twice the smaller tail of the naive slope, among reshuffles of x within pools.

        The slopes are not centred at zero, so their absolute values would not do. The sample counts
        as one of the reshuffles, and ties count in both tails, which keeps the test valid. What
        the controls explain stays in place, as in Freedman and Lane's test: shuffling it too would
        cut x loose from them, and reject too often.
        """
        column = self._arranged(x)
        observed = self._slopes(column)[0]
        own = self._residuals(column)[0]
        explained = column - own
        tie = _ROUNDING * max(1, abs(observed))
        below = above = 1
        step = max(1, _BATCH // len(x))
        for done in range(0, permutations, step):
            shuffled = self._shuffled(own, min(step, permutations - done), rng)
            slopes = self._slopes(explained + shuffled)
            below += int((slopes <= observed + tie).sum())
            above += int((slopes >= observed - tie).sum())
        return min(1.0, 2 * min(below, above) / (permutations + 1))

    def _arranged(self, x: Floats) -> Floats:
        return _centred(x[self._order, None])

    def _shuffled(self, column: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Copies of a column, each shuffled within the pools. Shape (N, count)."""
        copies = np.repeat(column, count, axis=1)
        start = 0
        for size, members in self._runs:
            pools = copies[start : start + members].reshape(-1, size, count)
            rng.permuted(pools, axis=1, out=pools)
            start += members
        return copies

    def _within(self, columns: Floats, skip: int) -> Floats:
        """Deviations from the pools' means, and zero for the first `skip` members. Shape (N, B)."""
        deviations = columns - (self._pool_sums @ columns)[self._pool] / self._size
        deviations[:skip] = 0
        return deviations

    def _basis(self, controls: Floats, skip: int) -> Floats:
        """Orthonormal columns that span the controls' variation within pools. Shape (N, rank)."""
        within = self._within(controls, skip)
        norms = np.linalg.norm(within, axis=0)
        varies = norms > _ROUNDING * np.linalg.norm(controls, axis=0)
        scaled = within[:, varies] / norms[varies]
        return linalg.orth(scaled, rcond=_ROUNDING) if varies.any() else scaled

    def _residuals(self, x: Floats, skip: int = 0) -> list[Floats]:
        """x̃ and p̃ (N, B): what the pools and the controls leave of x and of its peer mean."""
        peers = ((self._group_sums @ x)[self._group] - x) / self._peers
        parts = [self._within(x, skip), self._within(peers, skip)]
        basis = self._bases[skip]
        if basis.size:
            for part in parts:
                part -= basis @ (basis.T @ part)
        return parts

    def _slopes(self, x: Floats) -> Floats:
        own, peers = self._residuals(x)
        products, squares = (np.einsum("ib,ib->b", peers, other) for other in (own, peers))
        return np.divide(products, squares, out=np.zeros_like(products), where=squares > 0)


def _summing(codes: Ints) -> sparse.csr_array:
    """The matrix that adds up the rows with each code."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _centred(columns: Floats) -> Floats:
    """No result depends on a column's origin. A constant one becomes exactly zero."""
    return columns - np.median(columns, axis=0)
