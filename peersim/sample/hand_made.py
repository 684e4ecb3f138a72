"""Columns in which the user has computed a mean over the peers, or over the group, by hand.

Such a column may be rounded, and may come from rows that the fit drops or fills in. So it is
compared with the mean of the known values, among the members and among the rows as they were given.
It counts as that mean, in some unit and from some origin, if two things hold:

- It equals the mean, up to its rounding, for most members. A trait that is merely correlated with
  another, such as last year's score, does not.
- It follows the chance variation that single members give the mean. A column that only describes
  the group well, as its grade does its members' age, does not.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from peersim.errors import DataError
from peersim.formula.evaluation import Evaluation
from peersim.formula.expression import dependence_of
from peersim.formula.functions import Dependence
from peersim.formula.members import Members
from peersim.formula.terms import Term
from peersim.model.numerics.compiled import Floats, Ints
from peersim.sample.groups import some_groups
from peersim.sample.roster import Roster

_LEAST_CORRELATION = 0.7  # Less alike columns are not compared in full.
_MOST_UNEXPLAINED = 0.1  # of the mean's chance variation
_COARSEST = 0.25  # standard deviations. A column with larger half-steps, like a dummy, is exact.
_STORAGE_ERROR = 1e-6  # of a column's largest value, as in four bytes or seven digits
_REFITS = 20


class MatchedMean(NamedTuple):
    source: str  # what a column is the mean of
    multiple: float  # of that mean
    is_of_these_values: bool  # whether it is their mean for every member, with no gap among them


class _Mean:
    """The mean of a column's known values in each member's group, with or without the member's."""

    @np.errstate(all="ignore")
    def __init__(self, source: str, column: Floats, members: Members, *, of_peers: bool) -> None:
        self.source = source
        self._column = column
        self._is_known = ~np.isnan(column)
        known = np.where(self._is_known, column, 0)
        totals = members.group_totals(known)
        self._in_group = self._count = members.group_totals(self._is_known)
        self._group_means = totals / self._in_group
        if of_peers:
            totals = totals - known
            self._count = self._in_group - self._is_known
        self.values = np.where(self._count > 0, totals / self._count, np.nan)  # (N,)
        self.has_gaps = not self._is_known.all()

    @np.errstate(all="ignore")
    def chance_variance(self) -> float:
        """What the members' own deviations add to its variance."""
        means = self.values[self._count > 0]
        count = self._count[self._count > 0].astype(np.int64)
        deviations = (self._column - self._group_means)[self._is_known]
        within_variance = deviations @ deviations / (1 - 1 / self._in_group[self._is_known]).sum()
        by_chance = within_variance * (1 / count).mean()
        # Ranks and shares leave their mean no chance variation: it follows from the group's size.
        given_size = means - (np.bincount(count, means) / np.bincount(count))[count]
        # Where all groups have the same values, as a panel's years, it follows from one's own.
        correlation = pd.Series(self.values).corr(pd.Series(self._column))
        given_own = means.var() * (1 - correlation**2)
        return float(np.fmin.reduce([by_chance, given_size.var(), given_own]))


def peer_means_among(terms: list[Term], roster: Roster) -> dict[str, MatchedMean]:
    """For each of these terms that is the peer mean of another of them, by name, which that is."""
    terms = [term for term in terms if not (term.involves_peers or term.is_control)]
    if len(terms) < 2 or all(term.has_levels for term in terms):
        return {}
    rows, members = _some_members(roster)
    columns = {
        term.name: np.where(members.known(term.columns), roster.values[term.name][rows], np.nan)
        for term in terms
    }
    found = _matches(columns, _means(columns, members, of_peers=True))
    if roster.as_given is not None:
        columns = _values_as_given(terms, roster, roster.as_given)
        as_given = _matches(columns, _means(columns, roster.as_given, of_peers=True))
        for name, match in as_given.items():
            if not (name in found and found[name].is_of_these_values):
                found[name] = match._replace(is_of_these_values=False)
    return found


def refuse_mean_outcome(roster: Roster) -> None:
    """Refuse a column among the terms or the instruments that is a mean of the outcome."""
    formula = roster.formula
    names = {use.column for use in formula.uses()} - {use.column for use in formula.outcome.uses()}
    for members in filter(None, [_some_members(roster)[1], roster.as_given]):
        columns = _numbers(members, sorted(names))
        outcomes = _outcomes(roster, members) if columns else []
        of_outcome = [
            _Mean("", outcome, members, of_peers=of_peers)
            for outcome in outcomes
            for of_peers in (True, False)
        ]
        if not _matches(columns, of_outcome):
            continue
        # An outcome may differ little from an earlier measure of it, whose mean is a proper term.
        means = of_outcome + _means(columns, members, of_peers=True)
        means += _means(columns, members, of_peers=False)
        for name, match in _matches(columns, means).items():
            if match.source not in columns:
                raise DataError(
                    f"'{name}' is the peers' or the group's mean of the outcome"
                    f" '{formula.outcome.name}'. It holds the members' errors, so it can be neither"
                    " a covariate nor an instrument. Leave it out: an estimator of λ has the"
                    " outcome's peer mean in its model already. If it is the mean of another"
                    " column, such as an earlier score, write peer() or group_mean() of that."
                )


def _some_members(roster: Roster) -> tuple[Ints, Members]:
    """Return the places and the members of enough of the roster's groups for a comparison."""
    rows, group = some_groups(roster.group)
    columns = {name: pd.Series(column.array[rows]) for name, column in roster.columns.items()}
    size = np.bincount(group)
    return rows, Members(roster.positions[rows], group, roster.seen[rows], columns, size, None)


def _numbers(members: Members, names: list[str]) -> dict[str, Floats]:
    columns = {name: members.columns[name] for name in names}
    return {name: column.to_numpy() for name, column in columns.items() if column.dtype == float}


def _outcomes(roster: Roster, members: Members) -> Iterator[Floats]:
    """What a user may have averaged: the outcome or its one column, of all or of the complete."""
    expression = roster.formula.outcome
    used = list({use.column for use in expression.uses()})
    found = list(_numbers(members, used).values()) if len(used) == 1 else []
    if not expression.is_column:
        evaluation = Evaluation(roster.formula, members, {})
        with suppress(DataError):  # It may be undefined in a row that the fit drops.
            found.append(evaluation.outcome(expression.has_value(members)))
    for outcome in found:
        yield outcome
        if not np.isnan(outcome[~members.seen]).all():
            yield np.where(members.seen, outcome, np.nan)


def _values_as_given(terms: list[Term], roster: Roster, given: Members) -> dict[str, Floats]:
    """Those of the terms that depend on the row alone, with NaN for a gap."""
    evaluation = Evaluation(roster.formula, given, roster.factor_levels)
    columns_of = cache(evaluation.columns_of)
    values = {}
    with suppress(DataError):  # A term may be undefined in a row that the fit drops.
        for term in terms:
            if dependence_of(term.expressions) is Dependence.ROW:
                factors = [columns_of(expression)[level] for expression, level in term.factors]
                values[term.name] = term.scale * np.prod(factors, axis=0)
    return values


def _means(columns: Mapping[str, Floats], members: Members, *, of_peers: bool) -> list[_Mean]:
    return [_Mean(name, column, members, of_peers=of_peers) for name, column in columns.items()]


def _matches(columns: Mapping[str, Floats], means: list[_Mean]) -> dict[str, MatchedMean]:
    """Compare each column with the mean that it is most like."""
    if not (columns and means):
        return {}
    likeness = np.abs(_unit_rows(list(columns.values())) @ _unit_rows([m.values for m in means]).T)
    sources = np.array([mean.source for mean in means])
    found = {}
    for (name, column), row in zip(columns.items(), likeness, strict=True):
        row[sources == name] = 0
        mean = means[row.argmax()]
        if row.max() > _LEAST_CORRELATION and (match := _match(column, mean)):
            found[name] = match
    return found


@np.errstate(all="ignore")
def _unit_rows(columns: list[Floats]) -> Floats:
    """Each column as a row of mean 0 and length 1, in which a gap counts as the mean."""
    rows = np.array(columns)
    is_known = ~np.isnan(rows)
    rows -= (np.nansum(rows, axis=1) / is_known.sum(axis=1))[:, None]
    rows[~is_known] = 0
    return np.nan_to_num(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _match(column: Floats, mean: _Mean) -> MatchedMean | None:
    is_known = ~np.isnan(column) & ~np.isnan(mean.values)
    column = column[is_known]
    means = mean.values[is_known]
    tolerance = 1.5 * _half_step(column) + _STORAGE_ERROR * np.abs(column).max()
    # Fit a line, and set aside the members who are far from it, until no more are.
    is_close = np.ones(len(column), dtype=bool)
    for _ in range(_REFITS):
        centred = means - means[is_close].mean()
        if not centred[is_close].any():
            return None
        slope = centred[is_close] @ column[is_close] / (centred[is_close] @ centred[is_close])
        miss = np.abs(column - column[is_close].mean() - slope * centred)
        was_close = is_close
        is_close = miss <= max(tolerance, 2 * np.sqrt(np.mean(miss[is_close] ** 2)))
        if (is_close == was_close).all():
            break
    is_equal = miss <= tolerance
    follows_chance = np.mean(miss**2) < _MOST_UNEXPLAINED * slope**2 * mean.chance_variance()
    if not (is_equal.mean() > 0.5 and follows_chance):
        return None
    return MatchedMean(mean.source, float(slope), bool(is_equal.all()) and not mean.has_gaps)


def _half_step(column: Floats) -> float:
    """How far rounding to its number of decimals can have moved a value."""
    for decimals in range(7):
        if np.allclose(column, column.round(decimals), rtol=2e-7, atol=0):  # It may be a float32.
            half_step = 10.0**-decimals / 2
            return half_step if half_step <= _COARSEST * column.std() else 0.0
    return 0.0
