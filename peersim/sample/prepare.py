"""From a roster to the standardised sample that an estimator takes, and back to the user's units.

Gram matrices square the condition number, so the estimators never see raw columns. They see
combinations of them that are orthonormal, which the model allows: any invertible mix of the
covariates, and an outcome less any mix of the group-level ones, only relabel β. The mixes come from
QR factors, which also show collinear columns at full precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from peersim.errors import DataError, IdentificationError
from peersim.formula import Formula, require_columns
from peersim.model.fixed_effects import FixedEffects, count_fixed_effects
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Missing, Sample
from peersim.notes import Note
from peersim.readers import Dataset
from peersim.sample import screening
from peersim.sample.columns import CellOrder, Columns
from peersim.sample.groups import Roles, dummies, is_constant_within
from peersim.sample.listing import read_roster
from peersim.sample.roster import Roster
from peersim.wording import option


@dataclass(frozen=True, eq=False)
class Basis:
    """The standardised variables are `mix`′ v, for the raw v = (y, z)."""

    mix: Floats  # (raw columns, 1 + k)
    columns: Ints  # (k,) the raw column that each standardised covariate stands for
    group_level: int  # how many of those are constant within groups; they come first

    @classmethod
    def of(cls, raw: Columns, level: list[int], tied: list[int], free: list[int]) -> Self:
        """Build it from the R factors of v̈ and √m v̄, which are scaled to mean squares.

        `level` columns are constant within groups. The deviations of `free` columns are linearly
        independent, and those of `tied` columns are combinations of theirs, and are mixed away.
        """
        within, between = raw.within.factor, raw.between.factor
        identity = np.eye(len(within))
        varying = _orthonormal(within, identity[:, free])
        others = identity[:, tied]
        others = others - varying @ ((within @ varying).T @ within @ others)
        constant = _orthonormal(between, np.hstack([identity[:, level], others]))
        rest = np.hstack([identity[:, :1], varying])
        rest = rest - constant @ ((between @ constant).T @ between @ rest)
        spread = np.linalg.norm(within[:, 0]) or np.linalg.norm(between @ rest[:, 0])
        outcome = rest[:, :1] / spread
        mix = np.hstack([outcome, constant, rest[:, 1:]])
        return cls(mix, np.array(level + tied + free, dtype=np.int64), len(level))

    @property
    def outcome_scale(self) -> float:
        return float(1 / self.mix[0, 0])

    @property
    def log_det(self) -> float:
        """ln |det A|, where the standardised group-level columns are the raw ones times A."""
        level = np.arange(self.group_level)
        return float(np.log(np.abs(self.mix[self.columns[level], 1 + level])).sum())  # triangular

    def coefficient_map(self, covariates: list[int]) -> tuple[Floats, Floats]:
        """Return (A, c) with raw β = A β* + (1 − λ) c, for these of the k standardised columns."""
        rows = self.mix[self.columns[covariates]] * self.outcome_scale
        uses_means = len(covariates) == len(self.columns)  # Only those were shifted.
        return rows[:, 1:][:, covariates], -rows[:, 0] * uses_means


def _orthonormal(factor: Floats, mix: Floats) -> Floats:
    """Remix each column of `mix` with earlier ones, so that `factor` @ mix is orthonormal."""
    upper = np.linalg.qr(factor @ mix, mode="r")
    return solve_triangular(upper, mix.T, trans="T").T if mix.shape[1] else mix


@dataclass(frozen=True, eq=False)
class Prepared:
    """A roster as a sample, with what is needed to report a fit of it."""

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
    is_within_only: bool  # whether it is for an estimator that ignores the group means
    instrument_mix: Floats | None  # (raw columns, q) which gives the instruments of 2SLS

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

    @property
    def peer_terms(self) -> list[str]:
        """The terms that were kept, and involve the peers."""
        return [name for name in self.terms if self.roster.terms[name].involves_peers]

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
    order = CellOrder.of(roster)
    splits_groups = roster.subset is not None and roster.splits_groups.any()
    needs_within_variation &= not splits_groups  # The peers outside the subset give that.
    pool_effects = 0 if within_only else order.npools
    screening.require_groups(roster, order, 0, pool_effects)
    if uses_categories:
        screening.require_groups_in_categories(order)
    if needs_within_variation and order.cells.seen.max() < 2:
        raise DataError("No group has two members with complete data, which the fit needs.")
    clusters = _clusters(roster, order, whole_pools=whole_pools)

    raw = _columns(roster, order, within_only=within_only, instrumented=instrumented)
    names = raw.names
    excluded = list(range(raw.constant + 1, len(raw.means)))
    terms = range(1, 1 + len(roster.terms))
    controls = raw.whole.independent(list(range(terms.stop, len(names))))
    # A term that is only the instrument again stays out of the controls without a note.
    candidates = [i for i in terms if not _is_among(raw, i, excluded)]
    # Of x and peer(x), where they are the same, it is x that is kept.
    own_first = sorted(candidates, key=lambda i: roster.terms[names[i]].involves_peers)
    kept = sorted(raw.whole.independent(controls + own_first))
    if not set(excluded) <= set(raw.whole.independent(kept + excluded)):
        raise IdentificationError(
            f"The instrument '{roster.roles.instrument or roster.roles.category}' is constant, or"
            " collinear with the controls. Drop the controls that determine it, or choose another."
        )

    free = raw.within.independent(kept)
    tied = [i for i in kept if i not in free and not raw.within.is_zero(i)]
    level = [i for i in kept if i not in free and i not in tied]
    screening.require_groups(roster, order, len(level) + len(tied) + len(excluded), pool_effects)
    screening.require_varying_outcome(raw)
    if needs_within_variation:
        screening.require_variation(raw, kept, free, len(order.groups) - order.npools)
    else:
        screening.require_residuals(raw, kept)
    usable = screening.usable_instruments(raw, kept)

    basis = Basis.of(raw, level, tied, free)
    # Graham's second step takes every group-level column as a control; tied ones are not.
    unvaried = 0 if instrumented else len(tied)
    varying = np.array([0, *range(1 + len(level) + unvaried, 1 + len(kept))])
    means = basis.mix.T @ raw.means
    mix, shift = basis.coefficient_map(list(range(len(kept))))
    group_level = means[1 : 1 + len(level)]
    instrument_means = _partial_out(raw.means[excluded], group_level) if excluded else None
    row_mix = basis.mix[:, varying]
    instrument_mix = None
    if usable:  # They enter as what the terms leave of them.
        chosen = np.eye(len(raw.means))[:, kept + usable]
        instrument_mix = _orthonormal(raw.with_unseen.factor, chosen)[:, len(kept) :]
        instrument_means = instrument_mix.T @ raw.means
        row_mix = np.hstack([row_mix, instrument_mix])
    deviations = raw.take_deviations(row_mix)
    outcome_gaps = None
    if splits_groups and roster.missing == "drop":
        assert roster.outcome is not None
        outcome_gaps = order.outcome_gaps(roster.outcome) / basis.outcome_scale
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
        outcome_gaps=outcome_gaps,
        pools=order.pools,
        tied=unvaried,
        instrument_deviations=deviations[len(varying) :] if usable else None,
        instrument_names=tuple(raw.instruments[i] for i in usable),
        fixed_effects=_fixed_effects(roster, order, clusters, dummies=len(controls)),
    )
    kept_terms = tuple(names[i] for i in kept if i in terms)
    notes = (
        *roster.notes,
        *screening.on_dropped(roster, raw, candidates, kept, controls),
        *screening.on_collinearity(roster, raw, kept, usable),
        *screening.on_ids_as_slopes(roster, [roster.terms[name] for name in kept_terms]),
    )
    slopes = sum(i != raw.constant for i in raw.whole.independent([raw.constant, *kept]))
    space, estimated = (raw.within, free) if within_only else (raw.whole, kept)
    others = sorted(set(range(1, len(names))) - set(estimated))
    parts = zip(others, space.parts_of(others, estimated), strict=True)
    dropped = {names[i]: tuple(names[j] for j in own) for i, own in parts}
    return Prepared(
        roster,
        order,
        sample,
        basis,
        outcome=names[0],
        terms=kept_terms,
        dropped=dropped,
        slopes=slopes,
        notes=notes,
        is_within_only=within_only,
        instrument_mix=instrument_mix,
    )


def _columns(roster: Roster, order: CellOrder, *, within_only: bool, instrumented: bool) -> Columns:
    if not instrumented:
        has_gaps = not within_only and bool((order.cells.seen < order.cells.size).any())
        return Columns(roster, order, np.empty((0, len(order.groups))), gaps=has_gaps)
    if roster.instruments is not None:
        return Columns(roster, order, roster.instruments[:, order.groups], gaps=False)
    categories = dummies(np.repeat(order.cells.category, order.counts))
    return Columns(roster, order, categories, gaps=False)


def _is_among(raw: Columns, column: int, instruments: list[int]) -> bool:
    """Whether a column varies, and is a combination of the instruments and the constant."""
    if not (instruments and raw.whole.spans([raw.constant, *instruments], column)):
        return False
    return not raw.whole.spans([raw.constant], column)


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
    pools = order.pools if whole_pools else None
    if pools is not None and not is_constant_within(clusters, pools):
        remedy = option("cluster_by", ",".join(roster.pool_factor))
        raise DataError(
            f"The clusters of '{name}' cut across the pools. The groups of a pool share its"
            f" estimated effect, so a cluster must hold whole pools: use {remedy} or a coarser"
            " unit."
        )
    return clusters
