"""A regression's variables on the members' rows, with the pools absorbed.

Fitted values, residuals and instruments are all combinations of a few variables. So each is held
as its weights on those, and the rows are read only for cross-products.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal, Self

import numpy as np

from peersim.model.equations import within_slope
from peersim.model.fixed_effects import FixedEffects, count_fixed_effects
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.numerics.linalg import inverse
from peersim.model.sample import Sample

Clustering = Literal["cluster", "adjusted"]


@dataclass(frozen=True, eq=False)
class Variables:
    """K variables in B samples of R groups. The outcome is the first."""

    seen: Ints  # (B, R) each group's rows, which lie side by side in `deviations`
    means: Floats  # (K, B·R)
    deviations: Floats  # (V, rows) from those means
    varying: Ints  # (V,) which variables have deviations
    pools: Ints | None  # (B, R) numbered from 0 in each sample
    clusters: Ints | None  # (R,)
    fixed_effects: FixedEffects | None = None  # as in `Sample`

    @classmethod
    def of(cls, sample: Sample, peer_means_of: Ints | None = None) -> Self:
        """A sample's v = (y, z), then the peer means of some that vary, then its instruments.

        A peer mean has −1/(m − 1) times its variable's deviations. Its mean over the fitted members
        is the variable's, less m/(m − 1) times their gap from the whole group.
        """
        seen = sample.cells.seen[sample.group_cell]
        means = [sample.means]
        deviations = [sample.deviations]
        if peer_means_of is not None:
            slope = within_slope(sample.cells.size)[sample.group_cell]
            chosen = np.searchsorted(sample.varying, peer_means_of)
            own = sample.deviations[chosen]
            means.append(sample.means[peer_means_of])
            if sample.gaps is not None and sample.outcome_gaps is not None:
                gaps = np.vstack([sample.outcome_gaps, sample.gaps])
                means[-1] -= (1 + slope.ravel()) * gaps[chosen]
            deviations.append(own * np.repeat(-slope.ravel(), seen.ravel()))
        if sample.instruments is not None and sample.instrument_deviations is not None:
            means.append(sample.instruments)
            deviations.append(sample.instrument_deviations)
        added = np.arange(len(sample.means), sum(map(len, means)))
        return cls(
            seen,
            np.vstack(means),
            np.vstack(deviations) if len(added) else sample.deviations,
            varying=np.concatenate([sample.varying, added]),
            pools=None if sample.pools is None else sample.pools.reshape(seen.shape),
            clusters=sample.clusters,
            fixed_effects=sample.fixed_effects,
        )

    @classmethod
    def of_rows(cls, rows: Floats, seen: Ints, pools: Ints | None, clusters: Ints | None) -> Self:
        """From the values (K, rows) themselves, group by group. They are overwritten."""
        counts = seen.ravel()
        means = segments.sums(rows, segments.bounds_of(counts)).T / np.maximum(counts, 1)
        for row, mean in zip(rows, means, strict=True):
            row -= np.repeat(mean, counts)
        return cls(seen, means, rows, np.arange(len(rows)), pools, clusters)

    def only(self, b: int) -> Self:
        """One sample of the batch."""
        groups = self.seen.shape[1]
        return replace(
            self,
            seen=self.seen[b : b + 1],
            means=self.means[:, b * groups : (b + 1) * groups].copy(),
            deviations=self.deviations[:, slice(*self._sample_bounds[b : b + 2])].copy(),
            pools=None if self.pools is None else self.pools[b : b + 1],
        )

    def columns(self, chosen: Ints | list[int] | range) -> Floats:
        """The weights that pick these variables. Shape (B, K, len(chosen))."""
        return np.tile(np.eye(len(self.means)).take(chosen, axis=1), (len(self.seen), 1, 1))

    @cached_property
    def cluster_count(self) -> Ints:
        """The number of clusters, or else of groups, that have a row. Shape (B,)."""
        return np.count_nonzero(self.by_cluster(self.seen.astype(float)), axis=1)

    @cached_property
    def gram(self) -> Floats:
        """The variables' cross-products, less their pools' means. Shape (B, K, K)."""
        gram = (self._absorbed * self.seen[..., None]).mT @ self._absorbed
        within = segments.grams(self.deviations, self._sample_bounds)
        gram[:, self.varying[:, None], self.varying] += within
        return gram

    def fitted(self, targets: Floats, regressors: Floats) -> Floats:
        """The least-squares fit (B, K, T) of `targets` (B, K, T) on `regressors` (B, K, P)."""
        cross = regressors.mT @ self.gram
        return regressors @ (inverse(cross @ regressors) @ (cross @ targets))

    def scores(self, instruments: Floats, residual: Floats, se: Clustering) -> Floats:
        """The sums (B, clusters, P) of `instruments` (B, K, P) times a `residual` (B, K, 1).

        The adjustment divides a group's mean residual by √(1 − h), where h is its share of its
        pool's rows. That is the pools' part of Bell and McCaffrey's (2002) correction.
        """
        mean_residual = (self._absorbed @ residual)[..., 0]
        if se == "adjusted":
            is_alone = self._shares == 1
            mean_residual /= np.sqrt(np.where(is_alone, 1, 1 - self._shares))
        sums = self._absorbed * (self.seen * mean_residual)[..., None]

        weights = residual[..., 0].take(self.varying, axis=1)
        by_row = np.empty(self.deviations.shape[1])
        segments.combine(self.deviations, self._sample_bounds, weights, by_row)
        within = segments.products(self.deviations, by_row, segments.bounds_of(self.seen))
        sums[..., self.varying] += within.reshape(*self.seen.shape, -1)
        return self.by_cluster(sums @ instruments)

    def correction(self, se: Clustering, regressors: Ints | int) -> Floats:
        """A covariance's factor (B,): G/(G − 1) if adjusted, and else the conventional one."""
        if se == "adjusted":
            return self.cluster_count / (self.cluster_count - 1)
        rows = self.seen.sum(axis=1) - self._counted.lone_rows
        coefficients = regressors + self._counted.coefficients
        return conventional_factor(self.conventional_clusters, rows, coefficients)

    @property
    def conventional_clusters(self) -> Ints:
        """The G of the conventional factor. Shape (B,)."""
        return self.cluster_count - self._counted.lone_clusters

    def squares(self, columns: Floats) -> Floats:
        """The sums of the squares of `columns` (B, K, P). Shape (B, clusters, P)."""
        means, deviations = self._evaluated(columns)
        deviations **= 2
        return self._sums(means**2, deviations, np.ones(deviations.shape[1]))

    def products(self, columns: Floats) -> Iterator[Floats]:
        """For each of `columns` (B, K, P), yield the sums (B, clusters, P) of it times each."""
        means, deviations = self._evaluated(columns)
        for column, own in enumerate(deviations):
            yield self._sums(means * means[..., column, None], deviations, own)

    def paired_squares(self, columns: Floats, *, summed: bool = False) -> Floats | float:
        """Σ 2 b₁b₂ over the pools of two groups, if the groups are the clusters. Shape (B, P).

        A group's b is the part of its `squares` that its mean makes, or if `summed` their sum.
        """
        if self.pools is None or self.clusters is not None or not self._is_in_pair.any():
            return 0.0
        between = (self._absorbed @ columns) ** 2 * (self.seen * self._is_in_pair)[..., None]
        if summed:
            between = between.sum(axis=2, keepdims=True)
        return (between * (self._pool_totals(between) - between)).sum(axis=1)

    def by_cluster(self, values: Floats) -> Floats:
        return values if self.clusters is None else segments.sum_by_label(values, self.clusters)

    def _evaluated(self, columns: Floats) -> tuple[Floats, Floats]:
        """The group means (B, R, P) and the deviations (P, rows) of `columns` (B, K, P)."""
        weights = columns.take(self.varying, axis=1).mT.copy()
        deviations = np.empty((columns.shape[2], self.deviations.shape[1]))
        for own, (start, stop) in zip(weights, pairwise(self._sample_bounds), strict=True):
            np.matmul(own, self.deviations[:, start:stop], out=deviations[:, start:stop])
        return self._absorbed @ columns, deviations

    def _sums(self, of_means: Floats, deviations: Floats, times: Floats) -> Floats:
        """Add up a product over each cluster's rows, from its parts between and within groups."""
        within = segments.products(deviations, times, segments.bounds_of(self.seen))
        return self.by_cluster(of_means * self.seen[..., None] + within.reshape(of_means.shape))

    @cached_property
    def _counted(self) -> FixedEffects:
        if self.fixed_effects is not None:
            return self.fixed_effects
        if self.pools is None:
            return FixedEffects(*np.zeros((3, 1), dtype=np.int64))
        clusters = np.arange(self.seen.shape[1]) if self.clusters is None else self.clusters
        return count_fixed_effects(self.seen, clusters, [self.pools])

    @cached_property
    def _sample_bounds(self) -> Ints:
        return segments.bounds_of(self.seen.sum(axis=1))

    def _pool_totals(self, values: Floats) -> Floats:
        """Give each group its pool's sum of `values` (B, R, …). Without pools, a sample is one."""
        pools = np.zeros_like(self.seen) if self.pools is None else self.pools
        return segments.label_totals(values, segments.through_batch(pools))

    @cached_property
    def _is_in_pair(self) -> Bools:
        """Whether just two groups of a group's pool have rows. Shape (B, R)."""
        return self._pool_totals((self.seen > 0).astype(float)) == 2

    @cached_property
    def _shares(self) -> Floats:
        """Each group's share of its pool's rows. Shape (B, R)."""
        return self.seen / np.maximum(self._pool_totals(self.seen.astype(float)), 1)

    @cached_property
    def _absorbed(self) -> Floats:
        """The groups' means, less their pools'. Shape (B, R, K)."""
        means = self.means.T.copy().reshape(*self.seen.shape, -1)
        if self.pools is None:
            return means
        return means - self._pool_totals(means * self._shares[..., None])


def conventional_factor(clusters: Ints | int, rows: Ints, coefficients: np.ndarray | int) -> Floats:
    """The conventional small-sample factor, G/(G − 1) · (N − 1)/(N − K). Shape (B,)."""
    return clusters * (rows - 1) / ((clusters - 1) * (rows - coefficients))
