"""What λ implies: the effects of the terms, and the social multiplier 1/(1 − λ).

Take a term with the coefficient β, whose peer mean has γ. In a group of m, raising everyone's value
by one raises each outcome by the total. Raising only the peers' values gives the spillover, and
raising only the member's own gives the own effect:

    total = (β + γ) / (1 − λ)                     within = (β − γ/(m − 1)) / (1 + λ/(m − 1))
    spillover = (1 − 1/m) (total − within)        own = total − spillover

These are averaged over the members who have an outcome. Each is linear in β and γ. At one size,
group_mean(x) and peer_sum(x) are sums of x and peer(x), so they add to β and γ.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from peersim.errors import ConfigError, EstimationError
from peersim.estimators.estimates import Estimates, Flag
from peersim.fitting.estimation import LR, SCORE_SET, Estimation
from peersim.formula.functions import FUNCTIONS, GroupFunction, group_function
from peersim.formula.labels import Label
from peersim.formula.terms import Kind, Term
from peersim.inference.few_groups import critical_value
from peersim.inference.sets import Intervals
from peersim.model.equations import within_slope
from peersim.model.numerics.compiled import Floats
from peersim.output.encoding import spelt_out
from peersim.parameters import PEER_EFFECT, Parameters, Role, coefficient
from peersim.printing import intervals_text, numbers_text

_SAME_UNIT = 0.02  # Rounding can leave a ready-made peer mean this far from the multiple 1.


class _Pair(NamedTuple):
    """A term and its peer mean, of which either may be absent from the fit."""

    own: str
    peer: str
    multiple: float = 1.0  # of the peer mean, that the term `peer` is
    spillover: str = ""  # The spillover is per unit of `own`, so it may need a name of its own.
    sums: tuple[tuple[str, GroupFunction], ...] = ()  # the fit's terms that are sums of the two


def total_of(label: Label) -> Label:
    """The label of a term's total effect."""
    return label.inside("total", "Total effect of ", label)


def shared_columns(fitted: Estimation) -> set[str]:
    """The columns in several terms, such as x and I(x**2), whose effects are shown apart."""
    pairs = _pairs(fitted)
    terms = fitted.prepared.roster.terms
    stems = defaultdict(set)
    for term in fitted.terms:
        own = terms.get(pairs[term.name].own, term) if term.name in pairs else term
        for column in term.columns:
            stems[column].add(own.stem.name)
    return {column for column in stems if len(stems[column]) > 1}


def effects_of(fitted: Estimation) -> Estimates:
    """The effects as estimates, with the delta method's covariance."""
    estimates = fitted.estimates
    lam = _checked_lambda(fitted)
    total, spillover = _weights(fitted, lam)
    own = total - spillover
    column_of = {name: column for column, name in enumerate(estimates.names)}
    values = {}
    gradients = {}

    def add(name: str, weights: Floats, pair: _Pair) -> None:
        size = fitted.sample.cells.size
        pick = np.zeros((2, len(size), len(column_of)))  # gives each cell's (β, γ)
        if pair.own in column_of:
            pick[0, :, column_of[pair.own]] = 1
        if pair.peer in column_of:
            pick[1, :, column_of[pair.peer]] = pair.multiple
        for term, function in pair.sums:
            assert function.weights is not None
            pick[:, :, column_of[term]] = function.weights(size)
        gradients[name], rate = np.tensordot(weights, pick)
        params = np.nan_to_num(estimates.params[0])
        values[name] = gradients[name] @ params
        gradients[name][column_of[PEER_EFFECT.name]] = rate @ params

    pairs = _pairs(fitted)
    for term in fitted.names_of(Role.COEFFICIENT):
        if term in pairs:
            pair = pairs[term]
            add(pair.own, own, pair)
            add(pair.spillover or pair.peer, spillover, pair)
            add(total_of(Label.plain(pair.own)).name, total, pair)
        else:
            add(term, total, _Pair(term, ""))

    gradient = np.array(list(gradients.values()))
    used = gradient.any(axis=0)
    cov = gradient[:, used] @ estimates.cov[0][np.ix_(used, used)] @ gradient[:, used].T
    influence = estimates.influence
    if influence is not None:  # There is no convention to match for effects.
        influence = replace(influence, mix=influence.mix @ gradient.T, conventional_df=None)
    return Estimates(
        Parameters(map(coefficient, values)),
        np.array([list(values.values())]),
        cov[None],
        failure="",
        flagged={Flag.AT_LIMIT: estimates.has(Flag.AT_LIMIT)},
        influence=influence,
    )


def _checked_lambda(fitted: Estimation) -> float:
    if not fitted.has_effects:
        raise ConfigError(
            f"Effects come from λ and the coefficients, and this fit of '{fitted.estimator.method}'"
            " does not have both. The coefficients of a reduced form are effects already."
        )
    lam = fitted.peer_effect
    lowest = 1 - fitted.sample.cells.size.min()
    if not lowest < lam < 1:
        raise EstimationError(
            f"The fit implies no effects: λ is {lam:.4g}, and the outcomes have an equilibrium only"
            f" if it is above {lowest} (1 less the smallest size) and below 1."
        )
    return lam


def _weights(fitted: Estimation, lam: float) -> tuple[Floats, Floats]:
    """The weights of (β, γ) by cell above their derivatives in λ (2, 2, C).

    The first are the total's, and the second the spillover's.
    """
    sample = fitted.sample
    size = sample.cells.size
    members = sample.counts[0] * sample.cells.seen
    slope = within_slope(size)
    total = np.ones((2, 1)) / (1 - lam)
    within = np.stack([np.ones(len(size)), -slope]) / (1 + lam * slope)
    total_rate = total / (1 - lam)
    within_rate = -within * slope / (1 + lam * slope)
    share = members / members.sum()
    spillover = np.array([total - within, total_rate - within_rate]) * (1 - 1 / size)
    return np.array([total, total_rate]) * share, spillover * share


def _pairs(fitted: Estimation) -> dict[str, _Pair]:
    """By name, the pair of each term that holds a member's own value, or is a peer mean."""
    estimated = set(fitted.estimates.names)
    varying = {one.term.name: one for one in fitted.varying_terms if one.term.name in estimated}
    pairs: dict[str, _Pair] = {}
    # In groups of two, each of x and peer(x) is the other's peer mean. So own values go first.
    for name, one in varying.items():
        if one.kind is not Kind.OWN or not one.peer_term:
            continue
        peer, multiple, _ = one.peer_term
        if peer != name and not pairs.keys() & {name, peer}:
            is_same_unit = math.isclose(multiple, 1, rel_tol=_SAME_UNIT)
            spillover = peer if is_same_unit else one.partner.name
            pairs[name] = pairs[peer] = _Pair(
                name, peer, multiple, spillover, _sums(fitted, one.term)
            )
    for name, one in varying.items():
        if name in pairs or one.kind is Kind.OF_PEERS:
            continue
        partner = one.partner.name
        sums = _sums(fitted, one.term if one.kind is Kind.OWN else one.partner)
        if not (one.lacks_partner or one.peer_term or sums):
            raise ConfigError(
                f"The effects of {name} cannot be read off: its partner {partner} is in the model,"
                " but not as one term. Write a trait and its peer mean alike, both before any |:"
                " for a factor, that means with the same reference level."
            )
        names = (name, partner) if one.kind is Kind.OWN else (partner, name)
        pairs[name] = _Pair(*names, sums=sums)
    return pairs | {term: pair for pair in pairs.values() for term, _ in pair.sums}


def _sums(fitted: Estimation, own: Term) -> tuple[tuple[str, GroupFunction], ...]:
    """The estimated terms such as group_mean(x), for the term x, each with its function."""
    functions = (one for one in map(group_function, FUNCTIONS) if one and one.weights)
    by_key = {own.inside(function).label.key: function for function in functions}
    terms = (term for term in fitted.terms if term.name in fitted.estimates.names)
    return tuple((term.name, by_key[term.label.key]) for term in terms if term.label.key in by_key)


@dataclass(frozen=True)
class Multiplier:
    """The social multiplier 1/(1 − λ).

    Attributes
    ----------
    estimate, std_error : float
        The standard error is the delta method's.
    conf_int : (float, float)
        The Wald interval.
    score_interval, lr_interval : list of (float, float), or None
        The QMLE's sets for λ, carried over. `lr_interval` is the one to report.
    """

    estimate: float
    std_error: float
    conf_int: tuple[float, float]
    score_interval: Intervals | None
    lr_interval: Intervals | None

    def __str__(self) -> str:
        estimate, error = numbers_text([self.estimate, self.std_error], self.std_error)
        kind = "LR" if self.lr_interval else "Wald"
        interval = intervals_text(self.lr_interval or [self.conf_int]) or "undefined"
        line = f"Social multiplier {estimate} ({error or 'no s.e.'}), {kind} interval {interval}"
        return spelt_out(line)


def multiplier_of(fitted: Estimation, level: float, tests: Iterable[str]) -> Multiplier | None:
    """The multiplier, with the sets that invert these `tests`. It needs a λ below 1."""
    if not fitted.peer_effect < 1:
        return None
    estimates = fitted.estimates
    column = estimates.parameters.peer_effect
    estimate = _multiplier(fitted.peer_effect)
    error = float(estimates.std_errors[0, column]) * estimate**2
    half_width = float(critical_value(level, estimates.df[0, column])) * error
    sets = {test: to_multiplier(pieces) for test, pieces in fitted.intervals(tests, level).items()}
    conf_int = (estimate - half_width, estimate + half_width)
    return Multiplier(estimate, error, conf_int, sets.get(SCORE_SET), lr_interval=sets.get(LR))


def to_multiplier(pieces: Intervals) -> Intervals:
    """Carry a confidence set for λ over. A piece from 1 up has no multiplier."""
    return [(_multiplier(low), _multiplier(high)) for low, high in pieces if not low >= 1]


def _multiplier(lam: float) -> float:
    return 1 / (1 - lam) if lam < 1 else math.inf
