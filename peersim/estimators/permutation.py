"""The permutation test of one term: its t, as the members are reshuffled within their pools."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from peersim.errors import ConfigError, EstimationError, PeersimError, suggest
from peersim.estimators.base import Estimator
from peersim.estimators.estimates import Estimates
from peersim.inference.regression import regress
from peersim.inference.variables import Clustering, Variables
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.numerics.linalg import SINGULAR
from peersim.sample.columns import triangle
from peersim.sample.prepare import Prepared
from peersim.sample.reshuffling import QuickColumns, Reshuffler

_BATCH = 2**18  # values in memory at a time, unless one reshuffle has more
_TIE = 1e-7  # Two |t| that differ by less than this share are equal.


class Reshuffles:
    """The test of one term in one sample, whose `estimates` are in the user's units."""

    def __init__(
        self, estimator: Estimator, prepared: Prepared, estimates: Estimates, term: str
    ) -> None:
        _require_peer_term(term, prepared, estimates)
        self.observed = _t_of(term, estimates)
        if math.isnan(self.observed):
            raise EstimationError(
                f"There is no permutation test of {term}: it has no standard error."
            )
        self.reshuffler = Reshuffler(prepared.roster)
        if not self.reshuffler.can_change_groups:
            pools = " and ".join(map(str, prepared.roster.formula.pools))
            raise ConfigError(
                f"There is no permutation test: members move within the cells of {pools}, and no"
                " cell has two groups. Keep after | only the factors within which members were"
                " assigned."
            )
        self._estimator = estimator
        self._prepared = prepared
        self._term = term

    def test(
        self,
        rng: np.random.Generator,
        total: int,
        advance: Callable[[int], object] = lambda done: None,
    ) -> tuple[float, int]:
        """Return the p-value from `total` reshuffles, and in how many the term had no t."""
        quick = self._quick_regression()
        step = max(_BATCH // (len(self._prepared.roster) * len(self._prepared.sample.means)), 1)
        smaller = failed = 0
        for start in range(0, total, step):
            reshuffles = [self.reshuffler.draw(rng) for _ in range(min(step, total - start))]
            found = np.full(len(reshuffles), np.nan) if quick is None else quick.t(reshuffles)
            for index in np.flatnonzero(~np.isfinite(found)):  # A refit drops collinear terms.
                found[index] = self.refitted_t(reshuffles[index])
            smaller += int((np.abs(found) < abs(self.observed) * (1 - _TIE)).sum())
            failed += int(np.isnan(found).sum())
            advance(len(found))
        return (1 + total - smaller) / (1 + total), failed

    def refitted_t(self, members: Ints) -> float:
        """The term's t, as `fit` would find it on the reshuffled data, or NaN."""
        try:
            prepared = self._estimator.prepare_roster(self.reshuffler.regrouped(members))
        except PeersimError:
            return math.nan
        return _t_of(self._term, self._estimator.estimate(prepared.sample).in_users_units(prepared))

    def _quick_regression(self) -> "QuickRegression | None":
        """The fast path, if the terms allow it and it gives the estimator's own t on the sample."""
        # With the term last, its t is that of the last of the orthonormal columns.
        terms = sorted(self._prepared.sample.covariates, key=lambda name: name == self._term)
        columns = QuickColumns.of(self.reshuffler, terms)
        if columns is None:
            return None
        quick = QuickRegression(self._estimator, self._prepared, columns)
        (t,) = quick.t([self._prepared.roster.grouping.members])
        return quick if np.isclose(abs(t), abs(self.observed)) else None


def _require_peer_term(term: str, prepared: Prepared, estimates: Estimates) -> None:
    peer_terms = prepared.peer_terms
    if term not in peer_terms:
        is_fitted = term in estimates.names
        fault = "has no peer() or the like in it" if is_fitted else "has no coefficient in this fit"
        hint = suggest(str(term), peer_terms) if peer_terms else "The fit has no term like peer(x)."
        raise ConfigError(f"There is no permutation test of '{term}', which {fault}. {hint}")


def _t_of(term: str, estimates: Estimates) -> float:
    ratios = estimates.params[0] / estimates.std_errors[0]
    return dict(zip(estimates.names, ratios.tolist(), strict=True)).get(term, math.nan)


class QuickRegression:
    """The fit's regression on a batch of reshuffles, in a basis that is found only once."""

    def __init__(self, estimator: Estimator, prepared: Prepared, columns: QuickColumns) -> None:
        self._roster = roster = prepared.roster
        self._columns = columns
        self._fixed_effects = prepared.sample.fixed_effects
        self._se: Clustering = "adjusted" if estimator.error_kind.is_adjusted else "cluster"
        raw = columns.after(roster.grouping.members)[1:, roster.seen]
        if roster.pool is not None:
            pool = roster.member_pool[roster.seen]
            totals = segments.label_totals(raw.T[None], pool[None])[0]
            raw -= totals.T / np.bincount(pool)[pool]
        upper = triangle(raw)
        upper *= np.sign(np.diag(upper))[:, None]
        self._mix = linalg.block_diag(1, linalg.solve_triangular(upper, np.eye(len(upper))).T)

    def t(self, reshuffles: Sequence[Ints]) -> Floats:
        """The last term's t in each reshuffle. It is NaN where any terms are collinear."""
        roster = self._roster
        places = roster.by_group.items
        outcomes = np.count_nonzero(roster.seen)
        rows = np.empty((len(self._mix), len(reshuffles), outcomes))
        seen = np.empty((len(reshuffles), len(roster.size)), dtype=np.int64)
        for index, members in enumerate(reshuffles):
            fitted_places = places[roster.seen[members[places]]]
            columns = self._columns.after(members).take(fitted_places, axis=1)
            np.matmul(self._mix, columns, out=rows[:, index])
            seen[index] = np.bincount(roster.group[fitted_places], minlength=len(roster.size))
        pools = None if roster.pool is None else np.tile(roster.pool, (len(seen), 1))
        variables = Variables.of_rows(rows.reshape(len(rows), -1), seen, pools, roster.clusters)
        variables = replace(variables, fixed_effects=self._fixed_effects)
        found = regress(variables, variables.columns(range(1, len(self._mix))), self._se)
        t = found.slopes[:, -1] / np.sqrt(found.cov[:, -1, -1])
        squares = np.diagonal(variables.gram, axis1=1, axis2=2)[:, 1:]  # In the fit, each is 1.
        return np.where(squares.min(axis=1) > SINGULAR, t, np.nan)
