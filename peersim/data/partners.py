"""Each term's partner: the peer mean of a member's own value, or the own value behind a peer mean.

A term's effect within groups differs from its effect between them, through λ. With the partner in
the model too, that difference is free; without it, it is read as λ. Partners are found from the
columns, so `peer(x):small`, `peer(x:small)` and a ready-made column all serve for `x:small`.
"""

from enum import Enum, auto
from typing import NamedTuple, Self

import numpy as np

from peersim.data.groups import known_in_group
from peersim.data.prepare import Prepared
from peersim.data.readers import as_term
from peersim.data.roster import Roster
from peersim.model.equations import within_slope
from peersim.model.numerics.compiled import Bools, Floats
from peersim.output.names import factors_of

_LEFT_OVER = 1e-6  # A column is spanned by others if they leave less of its variance than this.
_MOST_ROUNDING = 0.01  # the share of a ready-made peer mean's variance that may be its rounding
_PROBE = 1000  # rows that show to how many decimals a column was rounded


class Kind(Enum):
    OWN = auto()  # a member's own value, such as x or x:small
    PEER_MEAN = auto()  # the peers' mean of one, such as peer(x) or peer(x):small
    OTHER = auto()  # such as peer_sd(x) or x:peer(x). Its partner is its peer mean.


class Varying(NamedTuple):
    """A term that varies within groups."""

    name: str
    kind: Kind
    partner: str  # the name that a fit gives its partner
    written: str  # what adds the partner to a formula, which for a factor is every level's
    lacks_partner: bool  # whether the terms span neither its peer mean nor its own value
    # The one term that is its peer mean, if there is one, and the multiple of that mean that it is.
    # It is the term itself where nothing sets the two apart, as for a balanced treatment.
    peer_term: tuple[str, float] | None


def varying_terms(prepared: Prepared, *, within_only: bool = False) -> list[Varying]:
    """Describe each, and each dummy of a second factor after |, in the formula's order.

    `within_only` compares only the deviations from the groups' means.
    """
    names = prepared.sample.covariates[prepared.basis.group_level :]
    to_peers = -within_slope(prepared.sample.cells.size)
    terms, peer_means, own_values = (
        _Columns(prepared, factor, within_only)
        for factor in (np.ones_like(to_peers), to_peers, 1 / to_peers)
    )
    columns = prepared.roster.covariates
    rounding = np.array([_rounding_squares(columns[name]) for name in names])
    multiples = terms.multiples_of(peer_means, rounding)
    has_peer_mean = terms.span(peer_means) | multiples.any(axis=0)
    has_own_value = terms.span(own_values) | multiples.any(axis=1)

    found = {}
    for j, name in enumerate(names):
        kind, partner, written = _spelling(name, prepared.roster)
        matches = [(names[i], float(multiples[i, j])) for i in np.flatnonzero(multiples[:, j])]
        peer_term = min(matches, key=lambda match: match[0] == name, default=None)
        lacks_partner = not (has_peer_mean[j] or has_own_value[j])
        found[name] = Varying(name, kind, partner, written, lacks_partner, peer_term)
    return [found[name] for name in columns if name in found]


def _rounding_squares(column: Floats) -> float:
    """The largest sum of squared errors that rounding to its number of decimals could have left."""
    probe = column[:: 1 + len(column) // _PROBE]
    for decimals in range(7):
        if np.allclose(probe, probe.round(decimals), rtol=2e-7, atol=0):  # It may be a float32.
            return len(column) * (10.0**-decimals / 2) ** 2
    return 0.0


def partner_column(term: Varying, roster: Roster) -> Floats:
    """(N,) the partner's value for each member."""
    column = roster.covariates[term.name]
    if term.kind is not Kind.PEER_MEAN:
        return roster.leave_out(column)
    return roster.own_values(column)


def spans_group_level(prepared: Prepared, values: Floats) -> bool:
    """Whether the terms and the pools span a trait (R,) of the sample's groups."""
    sample = prepared.sample
    seen = sample.cells.seen[sample.group_cell].astype(float)
    trait = sample.within_pools(values[None, :, None], seen)[0, :, 0]
    level = sample.means[sample.group_level].T
    left = trait - level @ np.linalg.lstsq(level, trait)[0]
    return bool(left @ left <= _LEFT_OVER * len(values) * values.var())


class _Columns:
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
        """(k, k) the products of the standardised columns with the `other`'s, over the members."""
        gram = self._between.T @ other._between
        within = np.tensordot(self._factor * other._factor, self._within, 1)
        gram[np.ix_(self._deviating, self._deviating)] += within
        return gram

    def _of_terms(self, other: Self) -> Floats:
        return self._to_terms.T @ self._gram(other) @ self._to_terms

    def span(self, other: Self) -> Bools:
        """(k,) whether these columns span each of the `other`'s."""
        cross = self._gram(other) @ self._to_terms
        explained = (cross * np.linalg.lstsq(self._gram(self), cross)[0]).sum(axis=0)
        return explained >= (1 - _LEFT_OVER) * np.diag(other._of_terms(other))

    def multiples_of(self, other: Self, rounding: Floats) -> Floats:
        """(k, k) c at (i, j) if column i is c times the `other`'s column j, and otherwise 0.

        `rounding` (k,) is the sum of squares by which a column may be off.
        """
        cross = self._of_terms(other)
        own_squares = np.diag(self._of_terms(self))
        other_squares = np.diag(other._of_terms(other))
        left_over = 1 - cross**2 / np.outer(own_squares, other_squares)
        by_rounding = np.minimum(rounding / own_squares, _MOST_ROUNDING)
        # Rounding explains a gap to the closest of the other terms' columns only.
        is_self = np.eye(len(cross), dtype=bool)
        closest = left_over.min(axis=1, keepdims=True, initial=1)
        is_rounded = (left_over == closest) & (left_over <= by_rounding[:, None]) & ~is_self
        return np.where((left_over <= _LEFT_OVER) | is_rounded, cross / other_squares, 0.0)


def _spelling(term: str, roster: Roster) -> tuple[Kind, str, str]:
    """Return a term's kind, its partner's name, and what to write for that in a formula."""
    if term in roster.controls:
        factor = term.removeprefix("| ").rpartition("[")[0]
        dummies = ":".join(f"C({as_term(column)})" for column in factor.split(":"))
        return Kind.OWN, f"peer({term})", f"peer({dummies})"

    factors = factors_of(term, roster.columns)
    names = [name for name, _ in factors]
    varying = [name for name in names if not _is_group_level(name, roster)]
    if len(varying) == 1 and varying[0].startswith("peer("):
        inside = varying[0].removeprefix("peer(").removesuffix(")")
        partner = term.replace(varying[0], inside, 1)
        return Kind.PEER_MEAN, partner, ":".join(names).replace(varying[0], inside, 1)

    kind = Kind.OTHER if term in roster.peer_terms else Kind.OWN
    written = f"peer({':'.join(as_term(n) if n in roster.columns else n for n in names)})"
    levels = ":".join(level for _, level in factors if level is not None)
    return kind, f"{written}[{levels}]" if levels else written, written


def _is_group_level(factor: str, roster: Roster) -> bool:
    """Whether every column that a factor uses is constant within groups."""
    expressions = [one for one in roster.formula.factors.values() if one.name == factor]
    columns = [roster.columns[use.column] for one in expressions for use in one.uses()]
    return bool(expressions) and all(
        (known_in_group(column, roster.group) == column)[column.notna()].all() for column in columns
    )
