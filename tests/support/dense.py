"""The paper's formulas with m × m matrices, as a textbook would write them.

Nothing here shares code with peersim, so it can stand as a reference.
"""

import numpy as np


def weight_matrix(m):
    return (np.ones((m, m)) - np.eye(m)) / (m - 1)


def groups_of(frame):
    """Return (y, Z, category) for each group of a simulated frame, in its order."""
    groups = []
    for _, rows in frame.groupby("group", sort=False):
        columns = [np.ones(len(rows))]
        if "x1" in rows:
            columns += [rows["x1"], weight_matrix(len(rows)) @ rows["x2"].to_numpy(), rows["x3"]]
        groups.append(
            (rows["y"].to_numpy(), np.column_stack(columns), rows["category"].iloc[0] - 1)
        )
    return groups


def _parts(delta, z, category):
    m, k = z.shape
    omega = delta[2 + category] * np.eye(m) + delta[1]
    return np.eye(m) - delta[0] * weight_matrix(m), omega, z @ delta[-k:]


def group_logliks(delta, groups):
    """The log-likelihood of each group, with δ = (λ, σ²α, σ²ε by category, β)."""
    values = []
    for y, z, category in groups:
        lag, omega, mean = _parts(delta, z, category)
        u = lag @ y - mean
        values.append(
            np.linalg.slogdet(lag)[1]
            - np.linalg.slogdet(2 * np.pi * omega)[1] / 2
            - u @ np.linalg.solve(omega, u) / 2
        )
    return np.array(values)


def loglik(delta, groups):
    return group_logliks(delta, groups).sum()


def within_logliks(delta, groups):
    """Lee's likelihood for each group, with δ = (λ, σ²ε by category, β₂, β₃)."""
    values = []
    for y, z, category in groups:
        m = len(y)
        contrasts = np.linalg.svd(np.eye(m) - 1 / m)[0][:, : m - 1]
        lag = contrasts.T @ (np.eye(m) - delta[0] * weight_matrix(m)) @ contrasts
        u = lag @ contrasts.T @ y - contrasts.T @ z[:, 1:3] @ delta[-2:]
        variance = delta[1 + category]
        values.append(
            np.linalg.slogdet(lag)[1]
            - (m - 1) / 2 * np.log(2 * np.pi * variance)
            - u @ u / (2 * variance)
        )
    return np.array(values)


def information(delta, groups):
    """The Fisher information of a normal vector, from derivatives of its mean and covariance."""
    total = 0
    for _, z, category in groups:

        def moments(point, z=z, category=category):
            lag, omega, mean = _parts(point, z, category)
            solved = np.linalg.inv(lag)
            return np.column_stack([solved @ mean, solved @ omega @ solved.T])

        precision = np.linalg.inv(moments(delta)[:, 1:])
        slopes = jacobian(moments, delta)
        means, scaled = slopes[:, 0], np.einsum("ab,bcp->acp", precision, slopes[:, 1:])
        total += means.T @ precision @ means + np.einsum("abp,baq->pq", scaled, scaled) / 2
    return total


def jacobian(function, point, step=1e-5):
    """Central differences, with the parameters on the last axis."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in moves], -1)


def hessian(function, point):
    return jacobian(lambda x: jacobian(function, x, 1e-4), point, 1e-4)
