"""From a data set and a formula to the standardised sample that an estimator takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from peersim.errors import DataError, IdentificationError
from peersim.formula import Formula, require_columns
from peersim.model.fixed_effects import FixedEffects, count_fixed_effects
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Missing, Sample
from peersim.notes import Note
from peersim.readers import Dataset
from peersim.sample import screening
from peersim.sample.columns import CellOrder, Columns
from peersim.sample.groups import dummies
from peersim.sample.listing import read_roster
from peersim.sample.roles import Roles
from peersim.sample.roster import Roster
from peersim.sample.standardise import Basis, orthonormal_rest
from peersim.wording import option


@dataclass(frozen=True, eq=False)
class Prepared:
    roster: Roster
    order: CellOrder  # of the roster's groups and members in `sample`
    sample: Sample  # a batch of one, in the standardised basis
    basis: Basis
    outcome: str
    terms: tuple[str, ...]  # those that were kept, in the formula's order
    # For each column without a coefficient, the terms whose coefficients take up its effect.
    dropped: dict[str, tuple[str, ...]]
    slopes: int  # how many covariates are not the constant
    notes: tuple[Note, ...]

    @cached_property
    def total_squares(self) -> float:
        """The outcome's sum of squares about its fit on the factors after |, or about its mean."""
        roster = self.roster
        assert roster.outcome is not None
        controls = {name: roster.values[name] for name in roster.controls}
        columns = pd.DataFrame({"": roster.outcome} | controls)[roster.seen]
        pool = roster.member_pool[roster.seen]
        centred = (columns - columns.groupby(pool).transform("mean")).to_numpy().T
        return float((_partial_out(centred[:1], centred[1:]) ** 2).sum())

    def coefficient_map(self, covariates: Sequence[str]) -> tuple[Floats, Floats]:
        """Return (A, c) with β = Aβ* + (1 − λ)c, from the sample's coefficients β* to the user's.

        The `covariates` are all of the sample's, or those that vary within groups, in any order.
        """
        return self.basis.coefficient_map([self.sample.covariates.index(c) for c in covariates])


def prepare(data: Dataset, formula: Formula, roles: Roles, *, missing: Missing) -> Prepared:
    """Read and standardise a data set for a model of both the group means and the deviations."""
    require_columns(formula.outcome, data)
    return standardise(read_roster(data, formula, roles, missing=missing))


def standardise(
    roster: Roster,
    *,
    within_only: bool = False,
    instrumented: bool = False,
    whole_pools: bool = False,
    needs_within_variation: bool = True,
    uses_categories: bool = True,
) -> Prepared:
    """Check that a roster can be fitted, and standardise it.

    `within_only` prepares for an estimator that ignores the group means. `instrumented` prepares
    for Graham's, whose instruments are not controls. `whole_pools` refuses clusters that cut
    across pools. Only a reduced form can do without an outcome that varies within groups.
    """
    roles = roster.roles
    models_means = not (within_only or instrumented)
    order = CellOrder.of(roster)
    pool_effects = 0 if within_only else order.npools
    screening.require_groups(roster, order, 0, pool_effects)
    if uses_categories:
        screening.require_groups_in_categories(order)
    if needs_within_variation:
        screening.require_two_outcomes(order)
    clusters = _clusters(roster, order, whole_pools=whole_pools)

    names, raw = _columns(roster, order, models_means, instrumented)
    instruments = dict(enumerate(roster.instrument_terms, len(names)))  # those of 2SLS
    constant, *excluded = range(len(names) + len(instruments), len(raw.means))
    terms = range(1, 1 + len(roster.terms))
    hidden = raw.independent(list(range(terms.stop, len(names))))
    # A term that is only the instrument again stays out of the controls without a note.
    candidates = [i for i in terms if not _is_among(raw, i, constant, excluded)]
    # Of x and peer(x), where they are the same, it is x that is kept.
    own_first = sorted(candidates, key=lambda i: roster.terms[names[i]].involves_peers)
    kept = sorted(raw.independent(hidden + own_first))
    if not set(excluded) <= set(raw.independent(kept + excluded)):
        raise IdentificationError(
            f"The instrument '{roles.instrument or roles.category}' is constant, or collinear with"
            " the controls. Drop the controls that determine it, or choose another."
        )

    free = raw.independent_within(kept)
    tied = [i for i in kept if i not in free and raw.independent_within([i])]
    level = [i for i in kept if i not in free and i not in tied]
    screening.require_groups(roster, order, len(level) + len(tied) + len(excluded), pool_effects)
    screening.require_varying_outcome(raw, names[0], constant)
    if needs_within_variation:
        free_means = len(order.groups) - order.npools
        screening.require_variation(raw, names[0], constant, kept, free, free_means)
    else:
        screening.require_residuals(raw, names[0], kept)
    usable = screening.usable_instruments(raw, instruments, kept)

    basis = Basis.of(raw.within, raw.between, level, tied, free)
    # Graham's second step takes every group-level column as a control; tied ones are not.
    unvaried = 0 if instrumented else len(tied)
    varying = np.array([0, *range(1 + len(level) + unvaried, 1 + len(kept))])
    means = basis.mix.T @ raw.means
    controls = means[1 : 1 + len(level)]
    mix, shift = basis.coefficient_map(list(range(len(kept))))
    instrument_means = _partial_out(raw.means[excluded], controls) if excluded else None
    row_mix = basis.mix[:, varying]
    if usable:
        instrument_mix = orthonormal_rest(np.vstack([raw.within, raw.between]), kept, usable)
        instrument_means = instrument_mix.T @ raw.means
        row_mix = np.hstack([row_mix, instrument_mix])
    deviations = raw.take_deviations(row_mix)
    sample = Sample(
        order.cells,
        order.counts[None],
        means,
        deviations[: len(varying)],
        varying,
        tuple(names[i] for i in basis.columns),
        clusters=clusters,
        instruments=instrument_means,
        reported=np.column_stack([-shift, mix]),
        gaps=raw.gaps(basis.mix[:, varying[1:]]),
        pools=order.pools,
        tied=unvaried,
        instrument_deviations=deviations[len(varying) :] if usable else None,
        instrument_names=tuple(instruments[i] for i in usable),
        fixed_effects=_fixed_effects(roster, order, clusters, dummies=len(hidden)),
    )
    shown = tuple(names[i] for i in kept if i in terms)
    notes = (
        *roster.notes,
        *screening.on_dropped(raw, names, candidates, kept, hidden, roster),
        *screening.on_spanned(roster, instruments, usable),
        *screening.on_near_collinearity(raw, names, kept),
        *screening.on_ids_as_slopes(roster, [roster.terms[name] for name in shown]),
    )
    slopes = sum(i != constant for i in raw.independent([constant, *kept]))
    dropped = _dropped(raw, names, free if within_only else kept, within=within_only)
    return Prepared(roster, order, sample, basis, names[0], shown, dropped, slopes, notes)


def _dropped(
    raw: Columns, names: list[str], estimated: list[int], *, within: bool
) -> dict[str, tuple[str, ...]]:
    """For each covariate that is not `estimated`, those of them that it is a combination of."""
    others = sorted(set(range(1, len(names))) - set(estimated))
    parts = raw.parts_of(others, estimated, within=within)
    return {names[i]: tuple(names[j] for j in own) for i, own in zip(others, parts, strict=True)}


def _columns(
    roster: Roster, order: CellOrder, models_means: bool, instrumented: bool
) -> tuple[list[str], Columns]:
    """Return the names of (y, z), and those columns with others after them.

    The others are any instruments of 2SLS, a constant, and any instruments of Graham's.
    """
    assert roster.outcome is not None
    names = [roster.formula.outcome.name, *roster.terms, *roster.controls]
    extra = [np.ones(len(order.groups))]
    if instrumented:
        if roster.instruments is None:
            extra += list(dummies(np.repeat(order.cells.category, order.counts)))
        else:
            extra += list(roster.instruments[:, order.groups])
    columns = [
        roster.outcome,
        *(roster.values[name] for name in [*names[1:], *roster.instrument_terms]),
    ]
    gaps = models_means and bool((order.cells.seen < order.cells.size).any())
    return names, Columns(roster, order, columns, np.array(extra), gaps=gaps)


def _is_among(raw: Columns, column: int, constant: int, instruments: list[int]) -> bool:
    """Whether a column varies, and is a combination of the instruments and the constant."""
    if not instruments or column in raw.independent([constant, *instruments, column]):
        return False
    return column in raw.independent([constant, column])


def _partial_out(columns: Floats, controls: Floats) -> Floats:
    return columns - np.linalg.lstsq(controls.T, columns.T)[0].T @ controls


def _fixed_effects(
    roster: Roster, order: CellOrder, clusters: Ints | None, dummies: int
) -> FixedEffects | None:
    """Count them row by row, if some are not pools. Their `dummies` are counted as regressors."""
    if not roster.other_pools:
        return None
    of_groups = np.arange(len(order.groups)) if clusters is None else clusters
    factors = [levels[None, order.members] for levels in roster.fixed_effects()]
    found = count_fixed_effects(np.ones_like(factors[0]), of_groups.repeat(order.seen), factors)
    return found._replace(coefficients=found.coefficients - dummies)


def _clusters(roster: Roster, order: CellOrder, *, whole_pools: bool) -> Ints | None:
    if roster.clusters is None:
        return None
    name = ", ".join(roster.roles.cluster_by)
    clusters = pd.factorize(roster.clusters[order.groups])[0]
    if clusters.max() == 0:
        raise DataError(f"'{name}' has one value; clustering needs many.")
    if whole_pools and order.pools is not None:
        of_pool = np.empty_like(clusters)
        of_pool[order.pools] = clusters
        if (of_pool[order.pools] != clusters).any():
            pools = option("cluster_by", ",".join(roster.pool_factor))
            raise DataError(
                f"The clusters of '{name}' cut across the pools. The groups of a pool share its"
                f" estimated effect, so a cluster must hold whole pools: use {pools} or a coarser"
                " unit."
            )
    return clusters
