"""Which terms have their partner in the model, and how a batch gains the columns that it lacks.

A partner is found from the values, so `peer(x):small`, `peer(x:small)` and a hand-made column all
serve for `x:small`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from peersim.formula.terms import Kind, Term
from peersim.model.equations import within_slope
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.numerics.linalg import inverse, quadratic_form
from peersim.model.sample import Sample
from peersim.sample.group_level import LEFT_OVER, ROUNDING
from peersim.sample.hand_made import peer_means_among
from peersim.sample.prepare import Prepared
from peersim.sample.roster import Roster

_CLEAR = 1e-4  # With this much left, it is surely not spanned, however that is measured.
_SPARE_ROWS = 3  # beyond one for each covariate, as `screening` asks of the groups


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
    group_mean: Term
    lacks_partner: bool  # whether the terms span neither its peer mean nor its own value
    # It is the term itself where nothing sets the two apart, as for a balanced treatment.
    peer_term: PeerTerm | None
    weights: Floats  # of the sample's varying covariates, in the mix that has the term's deviations
    tied_weights: Floats  # of its tied covariates, which with that mix give the term's own means

    def partners_values(self, roster: Roster) -> Floats:
        values = roster.values[self.term.name]
        is_peer_mean = self.kind is Kind.PEER_MEAN
        return roster.own_values(values) if is_peer_mean else roster.peer_means(values)

    def group_means_values(self, roster: Roster) -> Floats:
        return roster.group_means(roster.values[self.term.name])

    def varies_in(self, sample: Sample) -> Bools:
        """Whether it varies within some group of each sample of a batch. Shape (B,)."""
        squares = quadratic_form(sample.within_gram.sum(axis=1)[:, 1:, 1:], self.weights)
        return squares > ROUNDING * (self.weights @ self.weights) * sample.groups

    def with_partner(self, sample: Sample) -> Sample:
        """A batch with one more covariate, which along with the others spans the partner.

        The partner has the term's mean over all members, and a factor times its deviations. What
        is added is the partner less a multiple of the term, so that the two are far from collinear.
        """
        factor = -within_slope(sample.cells.size)  # (C,)
        if self.kind is Kind.PEER_MEAN:
            factor = 1 / factor
        multiple = factor.mean()
        of_groups = factor[sample.group_cell].ravel()
        of_rows = np.repeat(of_groups, sample.cells.seen[sample.group_cell].ravel())
        deviations = (of_rows - multiple) * self._mix(sample.deviations[1:])
        means = (1 - multiple) * self._mix(sample.means[sample.varying[1:]])
        gaps = sample.gaps
        if gaps is not None:
            gap = self._mix(gaps)
            means += (of_groups - 1) * gap
            gaps = np.vstack([gaps, (of_groups - multiple) * gap])
        return replace(
            sample,
            means=np.vstack([sample.means, means]),
            deviations=np.vstack([sample.deviations, deviations]),
            varying=np.append(sample.varying, len(sample.means)),
            covariates=(*sample.covariates, self.partner.name),
            gaps=gaps,
            reported=None,
        )

    def _mix(self, columns: Floats) -> Floats:
        """The weighted sum of the first of `columns`, in an order that no batch can change."""
        weights = self.weights / np.linalg.norm(self.weights)
        return reduce(np.add, (weights[j] * columns[j] for j in np.flatnonzero(weights)))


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
    multiples = np.where(left_over <= LEFT_OVER, slopes, 0.0)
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
        Varying(
            term,
            term.kind(varying),
            term.partner(varying),
            term.group_mean(varying),
            name in lacking,
            peer_terms[name],
            terms.weights[:, names.index(name)],
            terms.tied_weights[:, names.index(name)],
        )
        for name, term in roster.covariates.items()
        if name in peer_terms
    ]


def are_paired_or_lacking(terms: Sequence[Varying]) -> bool:
    """Whether each of the terms lacks its partner, or has another of them as its partner."""
    pairs = [{one.term.name, one.peer_term.name} for one in terms if one.peer_term]
    paired = {name for pair in pairs if len(pair) == 2 for name in pair}
    return all(one.lacks_partner or one.term.name in paired for one in terms)


def members_traits(terms: Sequence[Varying]) -> list[Varying]:
    """The terms, less each that is another's peer mean, and so has the same mean in a group."""
    pairs = [(one.term.name, one.peer_term.name) for one in terms if one.peer_term]
    peer_means = {peer_mean for name, peer_mean in pairs if peer_mean != name}
    return [one for one in terms if one.term.name not in peer_means]


def group_means_in(sample: Sample, terms: Sequence[Varying]) -> Floats:
    """Each term's mean over all members, less some mix of the group-level terms. Shape (B, R, K).

    Its unit is the spread of the term within groups.
    """
    means = sample.means[sample.varying[1:]]
    if sample.gaps is not None:
        means = means - sample.gaps
    tied = sample.means[np.setdiff1d(sample.group_level, sample.restricted_for)]
    weights = np.zeros((len(tied) + len(means), len(terms)))
    for column, one in zip(weights.T, terms, strict=True):
        column[:] = np.r_[one.tied_weights, one.weights] / np.linalg.norm(one.weights)
    return sample.by_group(np.vstack([tied, means])) @ weights


def has_room_for_terms(sample: Sample) -> Bools:
    """Whether `fit` would surely keep every covariate, and find enough groups. Shape (B,)."""
    seen = sample.cells.seen[sample.group_cell].astype(float)
    means = sample.within_pools(sample.by_group(sample.means), seen)
    gram = (means * seen[..., None]).mT @ means
    gram[:, sample.varying[:, None], sample.varying] += sample.within_gram.sum(axis=1)
    gram = gram[:, 1:, 1:]
    left_over = 1 / np.diagonal(gram * inverse(gram), axis1=1, axis2=2)
    free_means = (seen > 0).sum(axis=1) - np.rint(sample.pool_shares(seen).sum(axis=1))
    within_df = (sample.counts * sample.cells.within_df).sum(axis=1)
    has_spare_rows = np.minimum(free_means, within_df) >= len(sample.covariates) + _SPARE_ROWS
    return np.all(left_over > _CLEAR, axis=1) & has_spare_rows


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
        self._to_terms = np.linalg.inv(mix[first - 1 :, first - 1 :]).astype(float)
        # Each term, as a column of weights on the sample's varying covariates, and on its tied.
        self.weights = self._to_terms[self._deviating]
        self.tied_weights = self._to_terms[: sample.tied]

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
        return explained >= (1 - LEFT_OVER) * np.diag(other._of_terms(other))

    def fit_on_each_of(self, other: Self) -> tuple[Floats, Floats]:
        """At (i, j), the slope of column i on the `other`'s column j, and the share left over."""
        cross = self._of_terms(other)
        own_squares = np.diag(self._of_terms(self))
        other_squares = np.diag(other._of_terms(other))
        return cross / other_squares, 1 - cross**2 / np.outer(own_squares, other_squares)
