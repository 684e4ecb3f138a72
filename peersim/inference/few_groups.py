"""Wald's tests and intervals, where the errors come from the scores of few groups.

An estimate is fitted to the shocks of the groups that it rests on, and so hides a part of them. Its
effective number of groups is G* = (Σ v)² / Σ v², where v is the variance that a group adds to it if
all errors are independent (Carter, Schnepel and Steigerwald 2017). With clusters, those are the
groups here.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from peersim.inference.variables import Variables
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.numerics.linalg import SINGULAR, inverse, rescaled

FEW = 50  # effective groups, for each restriction. With fewer, the normal gives way to t(G* − 1).
_FEWEST_DF = 1.5  # Two groups count as a little over 2, and have no test.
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

    def remixed(self, mix: Floats) -> Self:
        return replace(self, mix=mix)

    @cached_property
    def groups(self) -> Floats:
        """(B, P) each estimate's G*."""
        found = np.full((len(self.regressors), self.mix.shape[1]), np.nan)
        slopes = np.flatnonzero(self.mix.any(axis=0))
        step = max(_VALUES_AT_ONCE // self.variables.seen.shape[1], 1)
        for start in range(0, len(slopes), step):
            columns = slopes[start : start + step]
            variances = self.variables.squares(self._weights @ self.mix.take(columns, axis=1))
            found[:, columns] = _effective_number(variances)
        return np.where(np.isnan(found), self._all_alike[:, None], found)

    @property
    def df(self) -> Floats:
        """(B, P) of each estimate's t. It is infinite for the normal, and NaN if there is none."""
        df = self._denominator_df(self.groups, restrictions=1)
        return np.where(np.reshape(self.applies, (-1, 1)), df, np.inf)

    def joint_df(self, restrictions: Floats) -> float:
        """For a batch of one: the second degrees of freedom of the F of `restrictions` (q, P)."""
        groups = self._joint_groups(self.mix @ restrictions.T)
        is_no_slope = ~self.mix.any(axis=0)
        if restrictions[:, is_no_slope].any() or np.isnan(groups):
            groups = np.fmin(groups, self._all_alike[0])
        return float(self._denominator_df(np.full((1, 1), groups), len(restrictions))[0, 0])

    def _denominator_df(self, groups: Floats, restrictions: int) -> Floats:
        df = np.where(groups < FEW * restrictions, groups - restrictions, np.inf)
        if self.conventional_df is not None and restrictions == 1:
            df[:] = self.conventional_df[:, None]
        return np.where(groups - restrictions < _FEWEST_DF, np.nan, df)

    def _joint_groups(self, mixes: Floats) -> float:
        """G* for several mixes (Q, q) together, as in Pustejovsky and Tipton's (2018) test.

        Scale them to have the covariance I, of which a group adds V. Then it is
        q (q + 1) / Σ (tr V² + (tr V)²), which for one mix is the formula above.
        """
        if not mixes.any():
            return np.nan
        (weights,) = self._weights @ mixes[:, mixes.any(axis=0)]
        cov = weights.T @ self.variables.gram[0] @ weights
        if not np.isfinite(cov).all():
            return np.nan
        scale = np.diag(cov) ** -0.5
        variances, directions = np.linalg.eigh(rescaled(cov, scale))
        kept = variances > SINGULAR
        weights = (weights * scale) @ (directions[:, kept] / np.sqrt(variances[kept]))
        traces = self.variables.squares(weights[None]).sum(axis=2)
        squares = sum((row**2).sum() for row in self.variables.products(weights[None]))
        return round(kept.sum() * (kept.sum() + 1) / (squares + (traces**2).sum()), 6)

    @cached_property
    def _weights(self) -> Floats:
        """(B, K, Q) the combination of the variables that gives each row's weight in each slope."""
        regressors = self.regressors
        return regressors @ inverse(regressors.mT @ self.variables.gram @ regressors)

    @property
    def _all_alike(self) -> Floats:
        """(B,) the G* of an estimate to which every group adds the same."""
        has_rows = self.variables.seen > 0
        return _effective_number(self.variables.by_cluster(has_rows.astype(float)))


@np.errstate(all="ignore")
def _effective_number(variances: Floats) -> Floats:
    """Over the second axis. It is rounded, so that 50 equal groups are not 49.99… of them."""
    return np.round(variances.sum(axis=1) ** 2 / (variances**2).sum(axis=1), 6)


def critical_value(level: float, df: Floats) -> Floats:
    """How many standard errors a two-sided interval reaches."""
    tail = (1 + level) / 2
    found = np.full(np.shape(df), special.ndtri(tail))
    is_t = ~np.isinf(df)
    found[is_t] = special.stdtrit(np.asarray(df)[is_t], tail)
    return found


def two_sided_pvalue(t: Floats, df: Floats) -> Floats:
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(t)), special.stdtr(df, -np.abs(t)))


def hotelling_pvalue(wald: float, restrictions: int, df: float) -> float:
    """That of a Wald statistic, of which a multiple is F with these degrees of freedom."""
    multiple = df / (restrictions * (df + restrictions - 1))
    return float(special.fdtrc(restrictions, df, multiple * wald))
