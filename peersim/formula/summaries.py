"""The spread and the extremes of each member's peers, in time linear in the members.

Each function takes `values` (N,), with NaN where one is unknown. It gives NaN to a member who has
too few peers with a known value.
"""

import numpy as np

from peersim.formula.members import Members
from peersim.model.numerics.compiled import Bools, Floats, Ints


def peer_max(members: Members, values: Floats) -> Floats:
    """The group's highest value, or for the one who holds it, the highest of the rest."""
    group = members.group
    is_highest = _one_highest(values, group)
    rest = np.where(is_highest, np.nan, values)
    return np.where(is_highest, _highest(rest, group), _highest(values, group))


def peer_min(members: Members, values: Floats) -> Floats:
    return -peer_max(members, -values)


def peer_sd(members: Members, values: Floats) -> Floats:
    """The sample standard deviation of the others' values.

    Leaving out one of k values, whose deviation is d, takes d² k/(k − 1) off their sum of squares.
    That loses every digit if the one is an outlier. Only the farthest from the mean can be that, so
    for this member the sum is taken anew. With one division, whole numbers give an exact variance.
    """
    group = members.group
    known = known_peers(~np.isnan(values), group)
    others = np.where(known < 2, np.nan, known)
    deviations, count = _scaled_deviations(values, group)
    is_farthest = _one_highest(np.abs(deviations), group)
    of_rest, rest_count = _scaled_deviations(np.where(is_farthest, np.nan, values), group)

    squares = others * _total(deviations**2, group) - (others + 1) * np.nan_to_num(deviations) ** 2
    squares = np.where(is_farthest, others * _total(of_rest**2, group), squares)
    count = np.where(is_farthest, rest_count, count)
    return np.sqrt(squares / (count**2 * others * (others - 1)))


def known_peers(is_known: Bools, group: Ints) -> Ints:
    """How many of each member's peers are known."""
    return np.bincount(group[is_known], minlength=group.max() + 1)[group] - is_known


def _total(values: Floats, group: Ints) -> Floats:
    """The sum of the known values in each member's group."""
    totals = np.zeros(group.max() + 1)
    np.add.at(totals, group, np.nan_to_num(values))
    return totals[group]


def _highest(values: Floats, group: Ints) -> Floats:
    """The highest known value in each member's group."""
    highest = np.full(group.max() + 1, np.nan)
    np.fmax.at(highest, group, values)
    return highest[group]


def _one_highest(values: Floats, group: Ints) -> Bools:
    """True for one member of each group who holds its highest value."""
    holders = np.flatnonzero(values == _highest(values, group))
    chosen = np.full(group.max() + 1, -1)
    chosen[group[holders]] = holders
    return chosen[group] == np.arange(len(group))


def _scaled_deviations(values: Floats, group: Ints) -> tuple[Floats, Floats]:
    """The deviations from the group's mean times the count of its known values, and that count.

    They are measured from one of the values, so that equal ones give 0.
    """
    shifted = values - _highest(values, group)
    count = _total(1.0 * ~np.isnan(values), group)
    return count * shifted - _total(shifted, group), count
