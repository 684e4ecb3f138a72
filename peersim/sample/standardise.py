"""A well-conditioned basis for real data, and the way back to the user's units.

Gram matrices square the condition number, so the estimators never see raw columns. They see
combinations of them that are orthonormal, which the model allows: any invertible mix of the
covariates, and an outcome less any mix of the group-level ones, only relabel β. The mixes come from
QR factors, which also show collinear columns at full precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from peersim.model.numerics.compiled import Floats, Ints

SLAB = 2048  # This many rows stay in the processor's cache.
_BLOCK = 4  # columns that LAPACK factors at once


def triangle(columns: Floats) -> Floats:
    """Return the (K, K) triangular R with R′R = XX′, for X = `columns` (K, n)."""
    width, length = columns.shape
    step = max(SLAB, 8 * width)
    if length <= step:
        return _factor(np.vstack([columns.T, np.zeros((width, width))]))
    # Factors of factors keep the rounding error small, however many rows there are.
    slabs = (columns[:, start : start + step].T for start in range(0, length, step))
    return triangle(np.vstack([_factor(slab) for slab in slabs]).T)


def _factor(matrix: Floats) -> Floats:
    """The R of a QR factorisation. LAPACK's recursive routine is the quick one for few columns."""
    packed = lapack.dgeqrt(min(*matrix.shape, _BLOCK), matrix)[0]
    return np.triu(packed[: matrix.shape[1]])


def independent(matrix: Floats, order: Sequence[int], rounding: Floats) -> list[int]:
    """Return those columns in `order` that are not combinations of the ones kept before them.

    `rounding` bounds the norm of each column's error. A residual within their sum counts as zero.
    """
    kept: list[int] = []
    basis = np.empty((len(order), len(matrix)))
    upper = np.zeros((len(order), len(order)))
    for column in order:
        n = len(kept)
        rest = matrix[:, column].copy()
        upper[:, n] = 0
        for _ in range(2):  # Gram-Schmidt is exact to rounding only when repeated.
            part = basis[:n] @ rest
            rest -= part @ basis[:n]
            upper[:n, n] += part
        weights = solve_triangular(upper[:n, :n], upper[:n, n]) if n else np.zeros(0)
        upper[n, n] = np.linalg.norm(rest)
        if upper[n, n] > rounding[column] + np.abs(weights) @ rounding[kept]:
            basis[n] = rest / upper[n, n]
            kept.append(column)
    return kept


def _orthonormal(factor: Floats, mix: Floats) -> Floats:
    """Remix each column of `mix` with earlier ones, so that `factor` @ mix is orthonormal."""
    upper = np.linalg.qr(factor @ mix, mode="r")
    return solve_triangular(upper, mix.T, trans="T").T if mix.shape[1] else mix


def orthonormal_rest(factor: Floats, given: list[int], columns: list[int]) -> Floats:
    """The orthonormal mixes that span what the `given` raw columns leave of some others."""
    chosen = np.eye(factor.shape[1])[:, given + columns]
    return _orthonormal(factor, chosen)[:, len(given) :]


@dataclass(frozen=True, eq=False)
class Basis:
    """The standardised variables are `mix`′ v, for the raw v = (y, z)."""

    mix: Floats  # (raw columns, 1 + k)
    columns: Ints  # (k,) the raw column that each standardised covariate stands for
    group_level: int  # how many of those are constant within groups; they come first

    @classmethod
    def of(
        cls, within: Floats, between: Floats, level: list[int], tied: list[int], free: list[int]
    ) -> "Basis":
        """Build it from the R factors of v̈ and √m v̄, scaled to mean squares, and z's columns.

        `level` columns are constant within groups. The deviations of `free` columns are linearly
        independent, and those of `tied` columns are combinations of theirs, and are mixed away.
        """
        identity = np.eye(len(within))
        varying = _orthonormal(within, identity[:, free])
        others = identity[:, tied]
        others = others - varying @ ((within @ varying).T @ within @ others)
        constant = _orthonormal(between, np.hstack([identity[:, level], others]))
        rest = np.hstack([identity[:, :1], varying])
        rest = rest - constant @ ((between @ constant).T @ between @ rest)
        spread = np.linalg.norm(within[:, 0]) or np.linalg.norm(between @ rest[:, 0])
        outcome = rest[:, :1] / spread
        mix = np.hstack([outcome, constant, rest[:, 1:]])
        return cls(mix, np.array(level + tied + free, dtype=np.int64), len(level))

    @property
    def outcome_scale(self) -> float:
        return float(1 / self.mix[0, 0])

    @property
    def log_det(self) -> float:
        """ln |det A|, where the standardised group-level columns are the raw ones times A."""
        level = np.arange(self.group_level)
        return float(np.log(np.abs(self.mix[self.columns[level], 1 + level])).sum())  # triangular

    def coefficient_map(self, covariates: list[int]) -> tuple[Floats, Floats]:
        """Return (A, c) with raw β = A β* + (1 − λ) c, for these of the k standardised columns."""
        rows = self.mix[self.columns[covariates]] * self.outcome_scale
        uses_means = len(covariates) == len(self.columns)  # Only those were shifted.
        return rows[:, 1:][:, covariates], -rows[:, 0] * uses_means
