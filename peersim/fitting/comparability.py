"""Why figures that share a row of a table cannot be compared.

Each function takes the fits by the headings of their columns. What the table shows anyway, such as
another estimator or another kind of standard error, gets no note.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping
from itertools import combinations

import numpy as np

from peersim.fitting.estimation import Estimation
from peersim.fitting.report import Report
from peersim.model.numerics.compiled import Floats
from peersim.notes import Note
from peersim.parameters import names_a_category, split_name
from peersim.sample.groups import codes_of
from peersim.wording import Name, fill

Fits = Mapping[str, Estimation]

_NEGLIGIBLE = 5e-4  # in ln L, which tables give to three decimals


def comparability_notes(reports: Mapping[str, Report], rows: Collection[str]) -> Iterator[Note]:
    """Yield the notes for a table that lists the parameters in `rows`."""
    fits = {heading: report.fitted for heading, report in reports.items()}
    yield from _different_groups(fits)
    yield from _different_categories(fits, rows)
    yield from _different_references(fits, rows)
    yield from _different_scales(fits, rows)
    yield from _different_likelihoods(fits)
    yield from _structural_beside_reduced(reports, rows)


def _structural_beside_reduced(
    reports: Mapping[str, Report], rows: Collection[str]
) -> Iterator[Note]:
    """A coefficient that holds the peers' outcome fixed is not a reduced form's effect."""
    structural = []
    reduced = []
    for heading, report in reports.items():
        if report.fitted.follows_formula and set(rows) & set(report.fitted.prepared.terms):
            if report.lambda_inference is None:
                reduced.append(heading)
            elif report.fitted.has_effects and not report.shows_effects:
                structural.append(heading)
    if structural and reduced:
        yield Note.of("structural_beside_reduced", structural=structural, reduced=reduced)


def different_peers(fits: Fits) -> Iterator[Note]:
    """Fits of the same groups may give a member other peers, by how they treat missing values."""
    fewer = [
        heading
        for heading, fit in fits.items()
        if any(_has_fewer_peers(fit, other) for other in fits.values() if other is not fit)
    ]
    if not fewer:
        return
    dropping = [heading for heading, fit in fits.items() if fit.prepared.roster.missing == "drop"]
    if len({fit.roles.size for fit in fits.values()}) > 1 or not dropping:
        remedy = Note.of("give_same_rows")
    elif all(fits[heading].takes_option("missing") for heading in dropping):
        remedy = Note.of("keep_missing", columns=dropping)
    else:
        remedy = Note.of("drop_missing")
    yield Note.of("different_peers", columns=fewer, remedy=remedy)


def _has_fewer_peers(one: Estimation, other: Estimation) -> bool:
    """Whether the rows that both fit form the same groups, and some is smaller in the first."""
    if not (one.follows_formula and other.follows_formula):
        return False
    first = one.prepared.roster
    second = other.prepared.roster
    rows = first.positions[first.seen], second.positions[second.seen]
    _, in_first, in_second = np.intersect1d(*rows, return_indices=True)
    group = first.group[first.seen][in_first]
    other_group = second.group[second.seen][in_second]
    is_smaller = first.size[group] < second.size[other_group]
    return bool(is_smaller.any()) and np.array_equal(codes_of([group]), codes_of([other_group]))


def by_column(values: Mapping[str, Hashable]) -> list[Note]:
    """Give each value once with the headings of its columns, as in 'a in (1), (3)'."""
    headings: dict[Hashable, list[str]] = {}
    for heading, value in values.items():
        headings.setdefault(value, []).append(heading)
    return [Note.of("in_columns", value=value, columns=own) for value, own in headings.items()]


def _differ(values: Mapping[str, Hashable]) -> bool:
    return len(set(values.values())) > 1


def _different_groups(fits: Fits) -> Iterator[Note]:
    if len({frozenset(fit.roles.group) for fit in fits.values()}) > 1:
        groups = {
            heading: fill("{ids!t:join( × )}", {"ids": fit.roles.group})
            for heading, fit in fits.items()
        }
        yield Note.of("different_groups", groups=by_column(groups))


def _different_categories(fits: Fits, rows: Collection[str]) -> Iterator[Note]:
    """Two category columns may both have the level 1, and then their variances share a row."""
    categories: dict[str, Name] = {}
    for row in rows:
        where = split_name(row)[1]
        if where is not None and names_a_category(where):
            sharing = {
                heading: Name(fit.roles.category, is_parameter=False)
                for heading, fit in fits.items()
                if fit.roles.category and row in fit.estimates.names
            }
            if _differ(sharing):
                categories |= sharing
    if categories:
        yield Note.of("different_categories", categories=by_column(categories))


def _different_references(fits: Fits, rows: Collection[str]) -> Iterator[Note]:
    references: dict[str, dict[str, str]] = {}  # by the term without its levels, then by heading
    for heading, fit in fits.items():
        listed = set(rows).intersection(fit.estimates.names)
        for term in fit.prepared.roster.terms.values():
            # Beside x:race, the row of x is the reference level's slope. Beside race, the constant.
            if term.reference and listed & {term.name, term.base.name}:
                references.setdefault(term.stem.key, {})[heading] = term.reference
    # The dummies, their peer means and their interactions need only one note.
    merged: dict[frozenset[str], dict[str, str]] = {}
    for levels in filter(_differ, references.values()):
        merged.setdefault(frozenset(levels.values()), {}).update(levels)
    for levels in merged.values():
        yield Note.of("different_references", levels=by_column(levels))


def _different_scales(fits: Fits, rows: Collection[str]) -> Iterator[Note]:
    """A term such as scale(x) has another unit in another sample."""
    columns: dict[str, Floats] = {}  # the first fit's, by what the term is
    stems = []
    for fit in fits.values():
        for term in fit.terms:
            if term.has_unit_from_sample and term.name in rows:
                column = np.sort(fit.prepared.roster.values[term.name])
                if not _are_same(columns.setdefault(term.label.key, column), column):
                    stems.append(term.stem.name)
    if stems:
        yield Note.of("different_scales", terms=list(dict.fromkeys(stems)))


def _different_likelihoods(fits: Fits) -> Iterator[Note]:
    fits = {heading: fit for heading, fit in fits.items() if fit.likelihood_kind}
    if len(fits) < 2:
        return
    outcomes = {heading: np.sort(fit.outcomes) for heading, fit in fits.items()}

    def obstacle(first: str, second: str) -> Note | None:
        one = fits[first]
        other = fits[second]
        if not _are_same(outcomes[first], outcomes[second]):
            is_renamed = one.prepared.outcome != other.prepared.outcome
            return Note.of("other_outcomes") if is_renamed else Note.of("other_samples")
        if one.likelihood_kind != other.likelihood_kind:
            return Note.of("other_kinds")
        if one.likelihood_kind == "restricted" and not _are_restricted_alike(one, other):
            return Note.of("other_restrictions")
        if one.likelihood_kind == "conditional" and set(one.roles.group) != set(other.roles.group):
            return Note.of("other_conditions")
        return None

    obstacles = {pair: obstacle(*pair) for pair in combinations(fits, 2)}
    reasons = [reason for reason in dict.fromkeys(obstacles.values()) if reason]
    if not reasons:
        return
    alike: dict[str, list[str]] = {}  # by the first of them
    for heading in fits:
        first = next((one for one in alike if not obstacles[one, heading]), heading)
        alike.setdefault(first, []).append(heading)
    sets = [Note.of("alike_columns", columns=own) for own in alike.values() if len(own) > 1]
    yield Note.of("different_likelihoods", alike=sets, reasons=reasons)


def _are_same(first: Floats, second: Floats) -> bool:
    """Whether two columns are equal, up to the rounding of a file in single precision."""
    return first.shape == second.shape and np.allclose(first, second, 0, 1e-5 * first.std())


def _are_restricted_alike(one: Estimation, other: Estimation) -> bool:
    """Compare the terms' values as well as their names, since a change of unit moves ln L."""
    gap = abs(one.prepared.basis.log_det - other.prepared.basis.log_det)
    return _restricted_for(one) == _restricted_for(other) and gap < _NEGLIGIBLE


def _restricted_for(fit: Estimation) -> tuple[int, set[str], set[str]]:
    """The pools and group-level terms that a restricted likelihood integrates out."""
    sample = fit.sample
    terms = set(sample.names_of(sample.restricted_for))
    return fit.npools, set(fit.prepared.roster.pool_factor), terms
