"""Least squares and 2SLS, with errors that allow for what the members of a group share.

`FirstStage` has the instruments of peer(y): their strength, and Anderson and Rubin's test, which
holds however weak they are.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from peersim.inference.few_groups import Influence
from peersim.inference.fit import ChiSquare
from peersim.inference.sets import ConfidenceSets, Intervals, Search, search_together
from peersim.inference.variables import Clustering, Variables
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.numerics.linalg import SINGULAR, inverse, quadratic_form, sandwich

WEAK_F = 10  # the usual rule of thumb for a first stage
_REAL = 1e-6  # A root whose imaginary part is a smaller share of it may be real.


class Regression(NamedTuple):
    slopes: Floats  # (B, P)
    cov: Floats  # (B, P, P)
    residual: Floats  # (B, K, 1)
    influence: Influence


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
    cov = factor * sandwich(bread, scores.mT @ scores)
    df = variables.conventional_clusters - 1 if se == "cluster" else None
    influence = Influence(variables, instruments, np.eye(slopes.shape[1]), conventional_df=df)
    return Regression(slopes[..., 0], cov, residual, influence)


@dataclass(frozen=True, eq=False)
class FirstStage:
    """Each array of weights is on the K `variables`."""

    variables: Variables
    terms: Floats  # (B, K, k)
    peer_outcome: Floats  # (B, K, 1)
    left_over: Floats  # (B, Q, Q) what the terms leave of the instruments' correlations
    instruments: Floats  # (B, K, Q) Z: orthonormal, and orthogonal to the terms, or else zero
    is_used: Bools  # (B, Q) which columns of Z are not zero
    _intervals: dict[float, ConfidenceSets] = field(default_factory=dict)  # by level

    @classmethod
    def of(cls, variables: Variables, terms: Floats, peer_outcome: Floats, given: Floats) -> Self:
        """Z spans what the terms and the pools leave of the `given` instruments (B, K, Q)."""
        lengths = np.sqrt((given * (variables.gram @ given)).sum(axis=1, keepdims=True))
        scaled = given / np.where(lengths > 0, lengths, 1)
        residuals = np.nan_to_num(scaled - variables.fitted(scaled, terms))
        left_over = np.nan_to_num(residuals.mT @ variables.gram @ residuals)
        squares, directions = np.linalg.eigh(left_over)
        is_used = squares > SINGULAR
        scale = is_used / np.sqrt(np.where(is_used, squares, 1))
        instruments = residuals @ directions * scale[:, None]
        return cls(variables, terms, peer_outcome, left_over, instruments, is_used)

    @property
    def count(self) -> Ints:
        """How many instruments are left. Shape (B,)."""
        return self.is_used.sum(axis=1)

    @property
    def has_enough_clusters(self) -> Bools:
        return self.variables.cluster_count > self.count

    def independent(self) -> list[int]:
        """For a batch of one: the given instruments that the terms and earlier ones do not span."""
        rest = self.left_over[0].copy()
        kept: list[int] = []
        for column in range(len(rest)):
            if rest[column, column] > SINGULAR and len(kept) < self.count[0]:
                kept.append(column)
                rest -= np.outer(rest[column], rest[column] / rest[column, column])
        return kept

    def fitted(self) -> Floats:
        """The fit of peer(y) on the terms and the instruments. Shape (B, K, 1)."""
        by_terms = self.variables.fitted(self.peer_outcome, self.terms)
        return by_terms + self.instruments @ self._moments(self.peer_outcome)[..., None]

    def strength(self) -> Floats:
        """The first-stage F: the instruments' Wald statistic over their number. Shape (B,)."""
        scores = self._scores(self.peer_outcome - self.fitted())
        wald = self._statistic(self._moments(self.peer_outcome), scores)
        regressors = self.terms.shape[2] + self.count
        return wald / self.variables.correction(self._se, regressors) / self.count

    def anderson_rubin(self, null: float) -> ChiSquare:
        """(Z′u)′(S′S)⁻¹(Z′u), for u = y − null · peer(y) less its fit on the terms.

        S has a row for each cluster, with its sum of Z times u.
        """
        return ChiSquare(
            self._statistic_at(np.full(len(self.is_used), null)),
            self.count,
            f"Anderson–Rubin test of λ = {null:g}",
            "it takes more clusters than instruments",
        )

    def hansen(self, se: Clustering) -> ChiSquare:
        """Hansen's J: the least (Z′u)′(S′S)⁻¹(Z′u) over λ, with S from the residuals of 2SLS."""
        outcome, peer_outcome = self._residuals
        own = self._moments(outcome)
        peers = self._moments(peer_outcome)
        two_stage = (peers * own).sum(axis=1) / (peers * peers).sum(axis=1)
        residual = outcome - two_stage[:, None, None] * peer_outcome
        scores = self.variables.scores(self.instruments, residual, se)
        weighted = (self._weights(scores) @ peers[..., None])[..., 0]
        two_step = (weighted * own).sum(axis=1) / (weighted * peers).sum(axis=1)
        return ChiSquare(
            self._statistic(own - two_step[:, None] * peers, scores),
            self.count - 1,
            "Hansen's test",
            "it takes two instruments or more, and more clusters than instruments",
        )

    def critical_value(self, level: float) -> float:
        """The critical value of Anderson and Rubin's test, for a batch of one."""
        return float(special.chdtri(self.count[0], 1 - level))

    def interval(self, level: float) -> ConfidenceSets:
        """Every λ that the test accepts. A set is undefined if the test has no value."""
        if level not in self._intervals:
            self._intervals[level] = self._accepted(special.chdtri(self.count, 1 - level))
        return self._intervals[level]

    def _accepted(self, critical: Floats) -> ConfidenceSets:
        def excess(searching: Ints, lambdas: Floats) -> Floats:
            nulls = np.zeros(len(critical))
            nulls[searching] = lambdas
            return (self._statistic_at(nulls) - critical)[searching]

        return search_together([self._search(*own) for own in enumerate(critical)], excess)

    def _search(self, b: int, critical: float) -> Search[Intervals | None]:
        """Replication b's search. It is sent the statistic's excess over `critical` at each λ."""
        distances = {}
        for lam in (0.0, -0.5, 0.5):
            distances[lam] = abs((yield lam))
        origin = max(distances, key=distances.__getitem__)
        if np.isnan(distances[origin]):
            return None
        # An end too many does no harm, as neighbours that are both accepted are joined.
        ends = [-np.inf, *self._crossings(b, critical, origin).tolist(), np.inf]
        pieces: Intervals = []
        for low, high in pairwise(ends):
            inside = yield np.tan((np.arctan(low) + np.arctan(high)) / 2)
            if np.isnan(inside):
                return None
            if inside <= 0:
                goes_on = bool(pieces) and pieces[-1][1] == low
                pieces.append((pieces.pop()[0] if goes_on else low, high))
        return pieces

    def _crossings(self, b: int, critical: float, origin: float) -> Floats:
        """The λ at which the statistic is `critical`, in rising order. It must not be at `origin`.

        There c S′S − Z′uu′Z is singular. That matrix is quadratic in λ − origin, whose reciprocals
        are therefore the eigenvalues of a companion form.
        """
        used = self.is_used[b]
        # Each has Z′u above S: those of y, and those of peer(y).
        own, peers = (np.vstack([sums[b], scores[b]])[:, used] for sums, scores in self._parts)
        at_origin = own - origin * peers
        weights = np.full((len(own), 1), critical)
        weights[0] = -1
        constant = at_origin.T @ (weights * at_origin)
        cross = at_origin.T @ (weights * peers)
        quadratic = peers.T @ (weights * peers)
        upper = np.linalg.solve(constant, np.hstack([cross + cross.T, -quadratic]))
        roots = np.linalg.eigvals(np.vstack([upper, np.eye(*upper.shape)]))
        is_real = np.abs(roots.imag) < _REAL * np.abs(roots.real)
        return np.unique(origin + 1 / roots.real[is_real])

    def disagrees(self, level: float) -> bool:
        """For a batch of one: whether the instruments share no one λ, however weak they are.

        The statistic is the least of Anderson and Rubin's, with one degree of freedom fewer.
        """
        if self.count[0] < 2:
            return False
        return self._accepted(special.chdtri(self.count - 1, 1 - level)).pieces(0) == []

    @property
    def _se(self) -> Clustering:
        return "adjusted" if self.variables.clusters is None else "cluster"

    @cached_property
    def _parts(self) -> list[tuple[Floats, Floats]]:
        """Z′u and S are linear in u. These are theirs for u = y, and for u = peer(y)."""
        return [(self._moments(residual), self._scores(residual)) for residual in self._residuals]

    @cached_property
    def _residuals(self) -> list[Floats]:
        """What the terms leave of y, and of peer(y)."""
        columns = (self.variables.columns([0]), self.peer_outcome)
        return [column - self.variables.fitted(column, self.terms) for column in columns]

    def _statistic_at(self, nulls: Floats) -> Floats:
        """Anderson and Rubin's statistic, at each replication's own λ. Shape (B,)."""
        of_outcome, of_peers = self._parts
        moments = of_outcome[0] - nulls[:, None] * of_peers[0]
        scores = of_outcome[1] - nulls[:, None, None] * of_peers[1]
        return self._statistic(moments, scores)

    def _moments(self, column: Floats) -> Floats:
        """Z′ times a column. Shape (B, Q)."""
        return (self.instruments.mT @ (self.variables.gram @ column))[..., 0]

    def _scores(self, residual: Floats) -> Floats:
        return self.variables.scores(self.instruments, residual, self._se)

    def _statistic(self, moments: Floats, scores: Floats) -> Floats:
        """m′(S′S)⁻¹m, over the instruments that are used. Shape (B,)."""
        statistic = quadratic_form(self._weights(scores), moments)
        return np.where(self.has_enough_clusters, statistic, np.nan)

    def _weights(self, scores: Floats) -> Floats:
        unused = np.eye(scores.shape[2]) * ~self.is_used[:, None]
        return inverse(scores.mT @ scores + unused)
