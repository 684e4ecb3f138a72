"""Least squares on the members' rows, with the pools absorbed and errors that groups share.

Fitted values, residuals and instruments are all combinations of a few variables. So each is held
as its weights on those, and the rows are read only for cross-products.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from peersim.inference.covariance import sandwich
from peersim.model.equations import within_slope
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints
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

    @classmethod
    def of(cls, sample: Sample, peer_means_of: Ints | None = None) -> Self:
        """A sample's v = (y, z), then the peer means of some that vary, then its instruments.

        A peer mean has its variable's group mean, and −1/(m − 1) times its deviations.
        """
        seen = sample.cells.seen[sample.group_cell]
        means = [sample.means]
        deviations = [sample.deviations]
        if peer_means_of is not None:
            slope = within_slope(sample.cells.size)[sample.group_cell]
            own = sample.deviations[np.searchsorted(sample.varying, peer_means_of)]
            means.append(sample.means[peer_means_of])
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
        )

    @classmethod
    def of_rows(cls, rows: Floats, seen: Ints, pools: Ints | None, clusters: Ints | None) -> Self:
        """From the values (K, rows) themselves, group by group. They are overwritten."""
        counts = seen.ravel()
        means = segments.sums(rows, segments.bounds_of(counts)).T / np.maximum(counts, 1)
        for row, mean in zip(rows, means, strict=True):
            row -= np.repeat(mean, counts)
        return cls(seen, means, rows, np.arange(len(rows)), pools, clusters)

    def columns(self, chosen: Ints | list[int] | range) -> Floats:
        """(B, K, len(chosen)) the weights that pick these variables."""
        return np.tile(np.eye(len(self.means)).take(chosen, axis=1), (len(self.seen), 1, 1))

    @property
    def cluster_count(self) -> Ints:
        """(B,) the clusters, or else the groups, that have a row."""
        return np.count_nonzero(self._by_cluster(self.seen.astype(float)), axis=1)

    @cached_property
    def gram(self) -> Floats:
        """(B, K, K) the variables' cross-products, less their pools' means."""
        gram = (self._absorbed * self.seen[..., None]).mT @ self._absorbed
        within = segments.grams(self.deviations, self._sample_bounds)
        gram[:, self.varying[:, None], self.varying] += within
        return gram

    def fitted(self, targets: Floats, regressors: Floats) -> Floats:
        """(B, K, T) the least-squares fit of `targets` (B, K, T) on `regressors` (B, K, P)."""
        cross = regressors.mT @ self.gram
        return regressors @ (inverse(cross @ regressors) @ (cross @ targets))

    def scores(self, instruments: Floats, residual: Floats, se: Clustering) -> Floats:
        """(B, clusters, P) the sums of `instruments` (B, K, P) times a `residual` (B, K, 1).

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
        return self._by_cluster(sums @ instruments)

    def correction(self, se: Clustering, regressors: Ints | int) -> Floats:
        """(B,) the factor of a covariance: G/(G − 1) if adjusted, and else the conventional one."""
        clusters = self.cluster_count
        if se == "adjusted":
            return clusters / (clusters - 1)
        pools = 0 if self.pools is None else np.rint(self._shares.sum(axis=1))
        return conventional_factor(clusters, self.seen.sum(axis=1), regressors + pools)

    def effective_clusters(self, regressors: Floats, contrasts: Floats) -> Floats:
        """(B, X) how many clusters each of `contrasts` (X, P) of the group-level slopes rests on.

        It is (Σ v)² / Σ v², where v is the variance that a cluster's means add to the estimate if
        all errors are independent (Carter, Schnepel and Steigerwald 2017).
        """
        bread = inverse(regressors.mT @ self.gram @ regressors)
        weights = self._absorbed @ (regressors @ bread @ contrasts.T)
        variances = self._by_cluster(self.seen[..., None] * weights**2)
        return variances.sum(axis=1) ** 2 / (variances**2).sum(axis=1)

    @cached_property
    def _sample_bounds(self) -> Ints:
        return segments.bounds_of(self.seen.sum(axis=1))

    def _by_cluster(self, values: Floats) -> Floats:
        return values if self.clusters is None else segments.sum_by_label(values, self.clusters)

    def _pool_totals(self, values: Floats) -> Floats:
        """Give each group its pool's sum of `values` (B, R, …). Without pools, a sample is one."""
        pools = np.zeros_like(self.seen) if self.pools is None else self.pools
        return segments.label_totals(values, segments.through_batch(pools))

    @cached_property
    def _shares(self) -> Floats:
        """(B, R) each group's share of its pool's rows."""
        return self.seen / np.maximum(self._pool_totals(self.seen.astype(float)), 1)

    @cached_property
    def _absorbed(self) -> Floats:
        """(B, R, K) the groups' means, less their pools'."""
        means = self.means.T.copy().reshape(*self.seen.shape, -1)
        if self.pools is None:
            return means
        return means - self._pool_totals(means * self._shares[..., None])


class Regression(NamedTuple):
    slopes: Floats  # (B, P)
    cov: Floats  # (B, P, P)
    residual: Floats  # (B, K, 1)


def regress(
    variables: Variables, regressors: Floats, se: Clustering, fitted: Floats | None = None
) -> Regression:
    """Regress the outcome on `regressors` (B, K, P): by 2SLS, given their `fitted` values."""
    instruments = regressors if fitted is None else fitted
    outcome = variables.columns([0])
    cross = instruments.mT @ variables.gram
    bread = inverse(cross @ instruments)
    slopes = bread @ (cross @ outcome)
    residual = outcome - regressors @ slopes
    scores = variables.scores(instruments, residual, se)
    factor = variables.correction(se, regressors.shape[2])[:, None, None]
    return Regression(slopes[..., 0], factor * sandwich(bread, scores.mT @ scores), residual)


def conventional_factor(clusters: Ints | int, rows: Ints, coefficients: np.ndarray | int) -> Floats:
    """(B,) G/(G − 1) · (N − 1)/(N − K). The coefficients include the pools' effects."""
    return clusters * (rows - 1) / ((clusters - 1) * (rows - coefficients))
