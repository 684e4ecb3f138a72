"""Which terms have their partner in the model.

That is found from the values, so `peer(x):small`, `peer(x:small)` and a hand-made column all serve
for `x:small`.
"""

from typing import NamedTuple, Self

import numpy as np

from peersim.formula.terms import Kind, Term
from peersim.model.equations import within_slope
from peersim.model.numerics.compiled import Bools, Floats
from peersim.sample.hand_made import peer_means_among
from peersim.sample.prepare import Prepared
from peersim.sample.roster import Roster

_LEFT_OVER = 1e-6  # A column is spanned by others if they leave less of its variance than this.


class PeerTerm(NamedTuple):
    """The one term of a model that is another's peer mean."""

    name: str
    multiple: float  # of that mean
    has_other_rows: bool = False  # whether it was made by hand, from other rows or values


class Varying(NamedTuple):
    """A term that varies within groups."""

    term: Term
    kind: Kind
    partner: Term
    lacks_partner: bool  # whether the terms span neither its peer mean nor its own value
    # It is the term itself where nothing sets the two apart, as for a balanced treatment.
    peer_term: PeerTerm | None

    def partners_values(self, roster: Roster) -> Floats:
        values = roster.values[self.term.name]
        is_peer_mean = self.kind is Kind.PEER_MEAN
        return roster.own_values(values) if is_peer_mean else roster.peer_means(values)


def varying_terms(prepared: Prepared, *, within_only: bool = False) -> list[Varying]:
    """Describe the terms and controls that vary within groups, in the formula's order.

    `within_only` compares only the deviations from the groups' means.
    """
    roster = prepared.roster
    names = prepared.sample.covariates[prepared.basis.group_level :]
    to_peers = -within_slope(prepared.sample.cells.size)
    terms, peer_means, own_values = (
        _ScaledTerms(prepared, factor, within_only)
        for factor in (np.ones_like(to_peers), to_peers, 1 / to_peers)
    )
    slopes, left_over = terms.fit_on_each_of(peer_means)
    multiples = np.where(left_over <= _LEFT_OVER, slopes, 0.0)
    has_peer_mean = terms.span(peer_means) | multiples.any(axis=0)
    has_own_value = terms.span(own_values) | multiples.any(axis=1)
    lacking = {names[j] for j in np.flatnonzero(~has_peer_mean & ~has_own_value)}

    peer_terms = {}
    for j, name in enumerate(names):
        found = [
            PeerTerm(names[i], float(multiples[i, j])) for i in np.flatnonzero(multiples[:, j])
        ]
        peer_terms[name] = min(found, key=lambda peer_term: peer_term.name == name, default=None)
    unpaired = [term for name, term in roster.covariates.items() if name in lacking]
    for name, match in peer_means_among(unpaired, roster).items():
        peer_term = PeerTerm(name, match.multiple, has_other_rows=True)
        if match.is_of_these_values:  # It is only rounded.
            peer_term = PeerTerm(name, slopes[names.index(name), names.index(match.source)])
        peer_terms[match.source] = peer_term
        lacking -= {name, match.source}

    varying = roster.varying_columns
    return [
        Varying(term, term.kind(varying), term.partner(varying), name in lacking, peer_terms[name])
        for name, term in roster.covariates.items()
        if name in peer_terms
    ]


def spans_group_level(prepared: Prepared, values: Floats) -> bool:
    """Whether the terms and the pools span a trait (R,) of the sample's groups."""
    sample = prepared.sample
    seen = sample.cells.seen[sample.group_cell].astype(float)
    trait = sample.within_pools(values[None, :, None], seen)[0, :, 0]
    level = sample.means[sample.group_level].T
    left = trait - level @ np.linalg.lstsq(level, trait)[0]
    return bool(left @ left <= _LEFT_OVER * len(values) * values.var())


class _ScaledTerms:
    """The varying terms, with a `factor` (C,) on their deviations, net of the group-level terms.

    A peer mean has its term's group mean, and −1/(m − 1) times its deviations. So the terms, their
    peer means and their own values differ only in that factor.
    """

    def __init__(self, prepared: Prepared, factor: Floats, within_only: bool) -> None:
        sample = prepared.sample
        first = 1 + prepared.basis.group_level
        self._factor = factor
        self._within = sample.within_gram[0, :, 1:, 1:]
        self._deviating = sample.varying[1:] - first  # The others have had theirs mixed away.
        mix, _ = prepared.coefficient_map(sample.covariates)
        self._to_terms = np.linalg.inv(mix[first - 1 :, first - 1 :])

        # (R, k) the means over the members who are seen, with the weights of those members.
        cell = sample.group_cell[0]
        seen = sample.cells.seen[cell].astype(float)
        means = sample.means[first:].T.copy()
        if sample.gaps is not None:
            means[:, self._deviating] += (factor - 1)[cell, None] * sample.gaps.T
            means = sample.within_pools(means[None], seen[None])[0]
        means *= np.sqrt(seen)[:, None]
        level = (sample.means[1:first] * np.sqrt(seen)).T
        means -= level @ np.linalg.solve(level.T @ level, level.T @ means)
        self._between = means[:0] if within_only else means

    def _gram(self, other: Self) -> Floats:
        """The (k, k) products of the standardised columns with the `other`'s, over the members."""
        gram = self._between.T @ other._between
        within = np.tensordot(self._factor * other._factor, self._within, 1)
        gram[np.ix_(self._deviating, self._deviating)] += within
        return gram

    def _of_terms(self, other: Self) -> Floats:
        return self._to_terms.T @ self._gram(other) @ self._to_terms

    def span(self, other: Self) -> Bools:
        """Whether these columns span each of the `other`'s."""
        cross = self._gram(other) @ self._to_terms
        explained = (cross * np.linalg.lstsq(self._gram(self), cross)[0]).sum(axis=0)
        return explained >= (1 - _LEFT_OVER) * np.diag(other._of_terms(other))

    def fit_on_each_of(self, other: Self) -> tuple[Floats, Floats]:
        """At (i, j), the slope of column i on the `other`'s column j, and the share left over."""
        cross = self._of_terms(other)
        own_squares = np.diag(self._of_terms(self))
        other_squares = np.diag(other._of_terms(other))
        return cross / other_squares, 1 - cross**2 / np.outer(own_squares, other_squares)
