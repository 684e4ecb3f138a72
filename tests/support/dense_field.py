"""Field data as one normal vector with N × N matrices. The formulas share no code with peersim."""

from dataclasses import dataclass
from functools import cached_property

import dense
import numpy as np
from scipy.linalg import block_diag

from peersim.model.sample import Cells, Sample


@dataclass
class FieldData:
    sizes: np.ndarray  # by group, as are the next two
    category: np.ndarray
    pool: np.ndarray | None
    seen: np.ndarray  # by member, as are the next two
    z: np.ndarray  # (x, peer(x), w), and a constant if there are no pools
    y: np.ndarray
    group_effect: bool = True
    varying: int = 2  # The columns of z from this one on are constant within groups.
    # (groups, components): the weights in each group's σ²α and σ²ε, unless they are the paper's.
    alpha_weights: np.ndarray | None = None
    eps_weights: np.ndarray | None = None

    @cached_property
    def group(self):
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def dummies(self):
        if self.pool is None:
            return np.zeros((self.seen.sum(), 0))
        pool = self.pool[self.group][self.seen]
        return (pool[:, None] == np.unique(pool)).astype(float)

    @cached_property
    def weights(self):
        return block_diag(*map(dense.weight_matrix, self.sizes))

    def moments(self, delta):
        """The mean and covariance of the seen outcomes, without the pools' effects."""
        solved = np.linalg.inv(np.eye(len(self.y)) - delta[0] * self.weights)[self.seen]
        alpha, eps = self.alpha_weights, self.eps_weights
        if alpha is None:
            alpha = np.ones((len(self.sizes), int(self.group_effect)))
            eps = np.eye(self.category.max() + 1)[self.category]
        first = 1 + alpha.shape[1]
        omega = np.diag((eps @ delta[first : first + eps.shape[1]])[self.group])
        omega += (alpha @ delta[1:first])[self.group] * (self.group[:, None] == self.group)
        return solved @ self.z @ delta[len(delta) - self.z.shape[1] :], solved @ omega @ solved.T

    def _fixed(self, restricted):
        level = self.z[self.seen, self.varying :]
        return np.hstack([self.dummies, level]) if restricted else self.dummies

    def loglik(self, delta, restricted):
        mean, cov = self.moments(delta)
        rest = self.y[self.seen] - mean
        total = np.linalg.slogdet(2 * np.pi * cov)[1] + rest @ _residual(cov, self.dummies) @ rest
        if restricted:
            fixed = self._fixed(restricted)
            total += np.linalg.slogdet(fixed.T @ np.linalg.solve(cov, fixed) / (2 * np.pi))[1]
        return -total / 2

    def information(self, delta, restricted):
        cov = self.moments(delta)[1]
        slopes = dense.jacobian(lambda point: np.column_stack(self.moments(point)), delta)
        middle = _residual(cov, self._fixed(True)) if restricted else np.linalg.inv(cov)
        scaled = np.einsum("ab,bcp->acp", middle, slopes[:, 1:])
        of_mean = slopes[:, 0].T @ _residual(cov, self.dummies) @ slopes[:, 0]
        return of_mean + np.einsum("abp,baq->pq", scaled, scaled) / 2

    def sample(self, outcomes=None):
        """A batch of the outcomes (B, members), as peersim lays it out."""
        outcomes = self.y[None] if outcomes is None else outcomes
        group = self.group
        keys = np.column_stack([self.sizes, np.bincount(group, self.seen), self.category])
        kinds, cell = np.unique(keys.astype(np.int64), axis=0, return_inverse=True)
        order = np.argsort(cell.ravel(), kind="stable")
        v = np.stack([np.column_stack([y, self.z]) for y in outcomes])
        means, deviations, gaps = [], [], []
        for g in order:
            rows = v[:, (group == g) & self.seen]
            means.append(rows.sum(axis=1) / max(rows.shape[1], 1))
            deviations.append((rows - means[-1][:, None])[..., :3])
            gaps.append((means[-1] - v[:, group == g].mean(axis=1))[:, 1:3])

        def columns(values):
            return np.ascontiguousarray(values.reshape(-1, values.shape[2]).T)

        levels = tuple(map(str, range(self.category.max() + 1)))
        return Sample(
            Cells(*np.ascontiguousarray(kinds.T), levels),
            np.tile(np.bincount(cell.ravel()), (len(v), 1)),
            columns(np.stack(means, axis=1)),
            columns(np.concatenate(deviations, axis=1)),
            np.arange(3),
            ("x", "peer(x)", "w", "Intercept")[: self.z.shape[1]],
            pools=None if self.pool is None else np.tile(self.pool[order], len(v)),
            gaps=None if self.seen.all() else columns(np.stack(gaps, axis=1)),
        )


def _residual(cov, fixed):
    """P = V⁻¹ − V⁻¹F(F′V⁻¹F)⁻¹F′V⁻¹."""
    precision = np.linalg.inv(cov)
    weighted = precision @ fixed
    return precision - weighted @ np.linalg.solve(fixed.T @ weighted, weighted.T)


def draw(seed, groups=18, *, per_pool=3, missing=0.25, categories=2, group_effect=True, lam=0.3):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 7, groups)
    group = np.repeat(np.arange(groups), sizes)
    weights = block_diag(*map(dense.weight_matrix, sizes))
    x, noise = rng.normal(size=(2, len(group)))
    w, alpha, effect = rng.normal(size=(3, groups))
    pool = np.arange(groups) // per_pool if per_pool else None
    z = np.column_stack([x, weights @ x, w[group], *([] if per_pool else [np.ones_like(x)])])
    category = np.arange(groups) % categories
    shared = 0.7 * alpha * group_effect + (effect[pool] if per_pool else 0)
    rest = z.sum(axis=1) + shared[group] + noise * (1 + category[group] / 2)
    y = np.linalg.solve(np.eye(len(x)) - lam * weights, rest)
    return FieldData(sizes, category, pool, rng.random(len(x)) >= missing, z, y, group_effect)
