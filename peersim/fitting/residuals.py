"""A fit's residuals u = y − λ peer(y) − zβ, and what they say of the shapes of α and ε.

Among the n members of a group who have an outcome, ü = ε̈ and ū = α + w₁ε̄₁ + w₀ε̄₀. Here ε̄₁ is their
mean error, and ε̄₀ that of the share s who have none. With ρ = b/a, w₁ = 1 − s + sρ and w₀ = 1 − w₁.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from peersim.estimators.estimates import variances_by_group
from peersim.fitting.estimation import Estimation
from peersim.model.equations import multiplier_ratio, within_slope
from peersim.model.moments import fourth_of_errors, third_of_errors
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints
from peersim.parameters import PEER_EFFECT
from peersim.sample.prepare import Prepared
from peersim.simulation.processes.formula import multipliers, signal_of

_NOTHING = 1e-9  # a sum of weights that is 0 but for rounding


@dataclass(frozen=True, eq=False)
class Residuals:
    """Those of a sample's rows and its R groups, in the sample's order and the outcome's unit."""

    prepared: Prepared
    lambda_: float
    within: Floats  # (rows,) ü
    means: Floats  # (R,) ū, with the pool's effect still in it
    variances: tuple[Floats, Floats] | None  # (R,) each: σ²α and σ²ε, if they weight the groups

    @classmethod
    def of(cls, fitted: Estimation) -> Self:
        """At a fit's own estimates."""
        if not (fitted.follows_formula and fitted.estimator.capabilities.has_coefficients):
            raise fitted.refusal("A residual", "a built-in estimator that has coefficients")
        prepared = fitted.prepared
        estimates = fitted.found.in_users_units(prepared, with_dummies=True)
        beta = dict(zip(estimates.names, estimates.params[0].tolist(), strict=True))
        lam = beta.get(PEER_EFFECT.name, 0.0)
        fit = fitted.found.fit
        if fit is None or not fit.blocks.has_between:
            return cls.at(prepared, lam, beta, None)
        unit = prepared.basis.outcome_scale**2
        of_groups, of_errors = variances_by_group(fit.sample, fit.blocks, fit.top.params[0])
        return cls.at(prepared, lam, beta, (unit * of_groups, unit * of_errors))

    @classmethod
    def at(
        cls,
        prepared: Prepared,
        lam: float,
        beta: Mapping[str, float],
        variances: tuple[Floats, Floats] | None,
        *,
        full_mean: bool = False,
    ) -> Self:
        """A peer with no outcome counts at the others' mean, moved by what the terms predict."""
        roster = prepared.roster
        order = prepared.order
        assert roster.outcome is not None
        signal = signal_of(roster, beta, slice(None))
        is_known = roster.with_outcome
        outcome = roster.outcome
        if not is_known.all():
            predicted = signal * multipliers(lam, roster.size)[0][roster.group]
            rest = roster.group_totals(np.where(is_known, outcome - predicted, 0))
            predicted += rest / np.maximum(roster.group_totals(is_known), 1)
            outcome = np.where(is_known, outcome, predicted)
        peers = roster.group_means(outcome) if full_mean else roster.peer_means(outcome)
        residuals = (outcome - lam * peers - signal)[order.members]
        means = segments.demean(residuals, order.counts, order.cells.seen)  # in place
        return cls(prepared, lam, residuals, means, variances)

    def by_row(self, index: pd.Index) -> pd.Series:
        """u less the pool's effect, for the data's rows. It is NaN in those that are not fitted."""
        prepared = self.prepared
        values = np.full(len(index), np.nan)
        rows = prepared.roster.positions[prepared.order.members]
        values[rows] = self.within + self._between[self._group]
        return pd.Series(values, index, name="residual")

    def errors(self) -> Floats:
        """Each member's ε, as the model best predicts it, over that prediction's own spread.

        With no `variances`, all of a group's mean residual is put down to α.
        """
        seen = self.prepared.order.seen
        if self.variances is None:
            rows = seen[self._group]
            return self.within[rows > 1] / np.sqrt(1 - 1 / rows[rows > 1])
        of_errors = self.variances[1]
        share = of_errors / seen / self._mean_variance  # of ū's variance
        between = self._between - np.average(self._between, weights=1 / self._mean_variance)
        variance = of_errors * (1 - (1 - share) / seen)
        return (self.within + (share * between)[self._group]) / np.sqrt(variance)[self._group]

    @np.errstate(all="ignore")  # A moment that the sample does not identify is NaN.
    def moments(self) -> pd.DataFrame:
        """The third and fourth moments of α, and of ε in each category.

        Cumulants add up over independent parts. So each of ū's is α's, plus a multiple of ε's.
        With no pools and no missing outcome, these are the paper's estimators.
        """
        assert self.variances is not None
        of_groups, of_errors = self.variances
        third, fourth = map(self._with_every_group, self._moments_of_errors())
        between = self._between
        own_share = self._pool_shares

        def cumulant(power: int, total: float, of_own_errors: Floats) -> float:
            """α's, given the `total` of the groups' cumulants of ū less its pool's effect."""
            weights = (1 - own_share) ** power + (self._pool_sizes - 1) * (-own_share) ** power
            if abs(weights.sum()) < _NOTHING * len(weights):  # as for μ₃ in pools of two groups
                return np.nan
            return (total - weights @ (self._loading(power) * of_own_errors)) / weights.sum()

        normal = 3 * (self._mean_variance * (1 - own_share)) ** 2
        excess = cumulant(4, (between**4 - normal).sum(), fourth - 3 * of_errors**2)
        skew = cumulant(3, (between**3).sum(), third)
        rows = {"alpha": (skew, excess + 3 * (of_groups**2).mean())}
        levels = self.prepared.sample.cells.levels
        for j, level in enumerate(levels):
            name = f"eps[{level}]" if len(levels) > 1 else "eps"
            rows[name] = (third[self._category == j].mean(), fourth[self._category == j].mean())
        return pd.DataFrame.from_dict(rows, orient="index", columns=["third", "fourth"])

    def _moments_of_errors(self) -> tuple[Floats, Floats]:
        """Each group's own estimates of ε's third and fourth moments, or NaN if it has none."""
        assert self.variances is not None
        seen = self.prepared.order.seen.astype(float)
        sums = np.array([np.bincount(self._group, self.within**power) for power in (2, 3, 4)])
        squares, cubes, fourths = sums
        # A pair's cubes sum to 0. There E ü²ū = w₁μ₃/4, of which its pool's effect takes a share.
        weight = self._weight_of_seen * (1 - self._pool_shares)
        from_pairs = np.where(weight > _NOTHING, 2 * squares * self._between / weight, np.nan)
        third = np.where(seen == 2, from_pairs, third_of_errors(cubes, seen))
        fourth = fourth_of_errors(fourths, seen, 1, self.variances[1])
        return np.where(seen > 1, third, np.nan), np.where(seen > 1, fourth, np.nan)

    def _with_every_group(self, values: Floats) -> Floats:
        """A group that has no value takes its category's mean."""
        column = pd.Series(values)
        return column.fillna(column.groupby(self._category).transform("mean")).to_numpy()

    @cached_property
    def _group(self) -> Ints:
        return np.repeat(np.arange(len(self.means)), self.prepared.order.seen)

    @cached_property
    def _category(self) -> Ints:
        sample = self.prepared.sample
        return sample.cells.category[sample.group_cell[0]]

    @cached_property
    def _size(self) -> Ints:
        return self.prepared.roster.size[self.prepared.order.groups]

    @cached_property
    def _weight_of_seen(self) -> Floats:
        """w₁, for each group."""
        ratio, _, _ = multiplier_ratio(self.lambda_, within_slope(self._size))
        return 1 + (1 - self.prepared.order.seen / self._size) * (ratio - 1)

    def _loading(self, power: int) -> Floats:
        """How much of ε's cumulant of this order is in ū's, for each group."""
        seen = self.prepared.order.seen
        unseen = np.maximum(self._size - seen, 1)
        weight = self._weight_of_seen
        return weight**power / seen ** (power - 1) + (1 - weight) ** power / unseen ** (power - 1)

    @cached_property
    def _mean_variance(self) -> Floats:
        """The variance of each group's ū. Least squares takes it to be in proportion to 1/n."""
        if self.variances is None:
            return 1 / self.prepared.order.seen
        of_groups, of_errors = self.variances
        return of_groups + of_errors * self._loading(2)

    @cached_property
    def _pool_shares(self) -> Floats:
        """Each group's weight in the estimate of its pool's effect."""
        return self.prepared.sample.pool_shares(1 / self._mean_variance[None])[0]

    @cached_property
    def _pool_sizes(self) -> Ints:
        pools = self.prepared.order.pools
        return np.ones(len(self.means), int) if pools is None else np.bincount(pools)[pools]

    @cached_property
    def _between(self) -> Floats:
        """ū less the pool's effect."""
        sample = self.prepared.sample
        weights = 1 / self._mean_variance[None]
        return sample.within_pools(self.means[None, :, None], weights)[0, :, 0]
