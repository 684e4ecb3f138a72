"""Wald's tests and intervals, where the errors come from the scores of few groups.

An estimate is fitted to the shocks of the groups that it rests on, and so hides a part of them. Its
effective number of groups is G* = (Σ v)² / Σ v², where v is the variance that a group adds to it if
all errors are independent (Carter, Schnepel and Steigerwald 2017). With clusters, those are the
groups here. The two groups of a pool of two have one mean residual between them, so what their
means add is counted as one group's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from peersim.inference.variables import Variables
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.numerics.linalg import SINGULAR, inverse, rescaled

FEW = 50  # effective groups, for each restriction. With fewer, the normal gives way to t(G* − 1).
_FEWEST_DF = 1.5  # Two groups count as a little over 2, and have no test.
_DECIMALS = 6  # of G*, so that 50 equal groups are not 49.99… of them
_VALUES_AT_ONCE = 2**21  # groups times parameters


@dataclass(frozen=True, eq=False)
class Influence:
    """What P estimates rest on. Each is taken to be a mix of Q slopes of least squares.

    One that is no such mix, as a variance is not, rests on every group alike.
    """

    variables: Variables  # of the batch, or of one replication that stands for all
    regressors: Floats  # (B, K, Q)
    mix: Floats  # (Q, P)
    applies: Bools | bool = True  # (B,) whether a replication's errors are from the scores
    conventional_df: Ints | None = None  # (B,) where a convention sets it, in place of G* − 1

    @cached_property
    def groups(self) -> Floats:
        """Each estimate's effective number of groups, G*. Shape (B, P)."""
        found = np.full((len(self.regressors), self.mix.shape[1]), np.nan)
        slopes = np.flatnonzero(self.mix.any(axis=0))
        step = max(_VALUES_AT_ONCE // self.variables.seen.shape[1], 1)
        for start in range(0, len(slopes), step):
            columns = slopes[start : start + step]
            found[:, columns] = self._groups_of(self._weights @ self.mix.take(columns, axis=1))
        return np.where(np.isnan(found), self._all_alike[:, None], found)

    @property
    def df(self) -> Floats:
        """The degrees of freedom (B, P) of each t: infinite for the normal, and NaN for no test."""
        df = np.where(self.groups < FEW, self.groups - 1, np.inf)
        if self.conventional_df is not None:
            df[:] = self.conventional_df[:, None]
        df[self.groups - 1 < _FEWEST_DF] = np.nan
        return np.where(np.reshape(self.applies, (-1, 1)), df, np.inf)

    def joint_df(self, restrictions: Floats) -> Floats:
        """The second degrees of freedom (B,) of the F of `restrictions` (q, P), as in `df`."""
        found = [self._only(b)._joint_df(restrictions) for b in range(len(self.regressors))]
        return np.where(self.applies, found, np.inf)

    def _only(self, b: int) -> "Influence":
        if len(self.regressors) == 1:
            return self
        df = None if self.conventional_df is None else self.conventional_df[b : b + 1]
        return Influence(self.variables.only(b), self.regressors[b : b + 1], self.mix, True, df)

    def _joint_df(self, restrictions: Floats) -> float:
        """For a batch of one, they are G* − q.

        But one direction with very few groups gives the statistic a heavy tail, whatever the others
        have, so each restriction gets no more than that direction's G* − 1.
        """
        count = len(restrictions)
        mixes = self.mix @ restrictions.T
        groups, weakest = self._joint_groups(mixes)
        is_no_slope = ~self.mix.any(axis=0)
        if restrictions[:, is_no_slope].any() or np.isnan(groups):
            groups, weakest = np.fmin([groups, weakest], self._all_alike[0])
        if min(groups - count, weakest - 1) < _FEWEST_DF:
            return np.nan
        if self.conventional_df is not None and count == 1:
            return float(self.conventional_df[0])
        return float(min(groups - count, count * (weakest - 1))) if groups < FEW * count else np.inf

    def _joint_groups(self, mixes: Floats) -> tuple[float, float]:
        """G* for several mixes (Q, q) together, and for the direction that leans most on one group.

        Scale them to have the covariance I, of which a group adds V. Then the first is
        q (q + 1) / Σ (tr V² + (tr V)²), as in Pustejovsky and Tipton's (2018) test.
        """
        weights = self._orthonormal(mixes) if mixes.any() else None
        if weights is None:
            return np.nan, np.nan
        variables = self.variables
        count = weights.shape[2]
        traces = variables.squares(weights).sum(axis=2)
        squares = sum((row[0] ** 2).sum(axis=1) for row in variables.products(weights))
        paired = variables.paired_squares(weights, summed=True)
        groups = count * (count + 1) / (np.sum(squares) + np.sum(traces**2) + 2 * np.sum(paired))

        largest = np.argmax(squares)
        share = np.array([row[0, largest] for row in variables.products(weights)])
        direction = np.linalg.eigh(share).eigenvectors[:, -1:]
        return round(groups, _DECIMALS), self._groups_of(weights @ direction)[0, 0]

    def _orthonormal(self, mixes: Floats) -> Floats | None:
        """The rows' weights (1, K, q) in combinations of the mixes that have the covariance I."""
        (weights,) = self._weights @ mixes[:, mixes.any(axis=0)]
        cov = weights.T @ self.variables.gram[0] @ weights
        if not np.isfinite(cov).all():
            return None
        scale = np.diag(cov) ** -0.5
        variances, directions = np.linalg.eigh(rescaled(cov, scale))
        kept = variances > SINGULAR
        return ((weights * scale) @ (directions[:, kept] / np.sqrt(variances[kept])))[None]

    def _groups_of(self, weights: Floats) -> Floats:
        """The G* of estimates in which the rows have these `weights` (B, K, P). Shape (B, P)."""
        variables = self.variables
        return _effective_number(variables.squares(weights), variables.paired_squares(weights))

    @cached_property
    def _weights(self) -> Floats:
        """The variables' combinations (B, K, Q) that give each row's weight in each slope."""
        regressors = self.regressors
        return regressors @ inverse(regressors.mT @ self.variables.gram @ regressors)

    @property
    def _all_alike(self) -> Floats:
        """The G* of an estimate to which every group adds the same. Shape (B,)."""
        has_rows = self.variables.seen > 0
        return _effective_number(self.variables.by_cluster(has_rows.astype(float)))


@np.errstate(all="ignore")
def _effective_number(variances: Floats, paired: Floats | float = 0.0) -> Floats:
    """G* = (Σ v)² / Σ v², summing over the second axis."""
    squares = (variances**2).sum(axis=1) + paired
    return np.round(variances.sum(axis=1) ** 2 / squares, _DECIMALS)


def critical_value(level: float, df: Floats) -> Floats:
    """How many standard errors a two-sided interval reaches."""
    tail = (1 + level) / 2
    found = np.full(np.shape(df), special.ndtri(tail))
    is_t = ~np.isinf(df)
    found[is_t] = special.stdtrit(np.asarray(df)[is_t], tail)
    return found


def wald_ends(params: Floats, errors: Floats, df: Floats, level: float) -> tuple[Floats, Floats]:
    """The lower and the upper ends of Wald's intervals, which are NaN where there is none."""
    half_width = critical_value(level, df) * errors
    return params - half_width, params + half_width


def two_sided_pvalue(t: Floats, df: Floats) -> Floats:
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(t)), special.stdtr(df, -np.abs(t)))


def hotelling_pvalue(wald: Floats, restrictions: Ints | int, df: Floats) -> Floats:
    """The p-value of a Wald statistic, of which a multiple is F with these degrees of freedom."""
    multiple = df / (restrictions * (df + restrictions - 1))
    return special.fdtrc(restrictions, df, multiple * wald)
