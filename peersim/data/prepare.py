"""From a data set and a formula to the standardised sample that an estimator takes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from peersim.data.columns import CellOrder, Columns
from peersim.data.formula import Formula, require_columns
from peersim.data.members import dummies, fixed_effect_error
from peersim.data.readers import Dataset
from peersim.data.roles import Roles
from peersim.data.roster import Roster
from peersim.data.standardise import Basis
from peersim.errors import DataError, IdentificationError
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Missing, Sample
from peersim.output.numbers import counted, some_of
from peersim.wording import Caveat, option

_FEWEST_GROUPS = 5


@dataclass(frozen=True, eq=False)
class Prepared:
    roster: Roster
    order: CellOrder  # of the roster's groups and members in `sample`
    sample: Sample  # a batch of one, in the standardised basis
    basis: Basis
    outcome: str
    terms: tuple[str, ...]  # those that were kept, in the formula's order
    slopes: int  # how many covariates are not the constant
    notes: tuple[str, ...]

    @property
    def npools(self) -> int | None:
        return self.order.npools or None

    def in_users_units(
        self, names: Sequence[str], params: Floats, cov: Floats
    ) -> tuple[list[int], Floats, Floats]:
        """Undo the standardisation of `params` (B, P) and `cov` (B, P, P).

        They start with λ, and end with any coefficients. Those come back in the formula's order,
        less the dummies that are not shown; the list says which of `names` each result is.
        """
        covariates = set(self.sample.covariates)
        first = sum(name not in covariates for name in names)
        place = {name: i for i, name in enumerate(names)}
        shown = [*range(first), *(place[term] for term in self.terms if term in place)]
        is_variance = [name.startswith("sigma2") for name in names]
        scale = np.where(is_variance, self.basis.outcome_scale**2, 1.0)
        if first == len(names):  # Nothing is mixed, so one may be NaN while another is not.
            return shown, params * scale, cov * np.outer(scale, scale)
        matrix, offset = np.diag(scale), np.zeros(len(names))
        mix, shift = self.basis.coefficient_map(len(names) - first)
        matrix[first:, first:], matrix[first:, 0], offset[first:] = mix, -shift, shift
        matrix = matrix[shown]
        return shown, (matrix @ params[..., None])[..., 0] + offset[shown], matrix @ cov @ matrix.T


def prepare(
    data: Dataset,
    formula: Formula,
    roles: Roles,
    *,
    missing: Missing = "drop",
    within_only: bool = False,
    instrumented: bool = False,
    whole_pools: bool = False,
) -> Prepared:
    """Check that the data can be fitted, and standardise them.

    `within_only` prepares for an estimator that ignores the group means. `instrumented` prepares
    for Graham's, whose instruments are not controls. `whole_pools` refuses clusters that cut
    across pools.
    """
    require_columns(formula.outcome, data)
    # The other estimators take the members who have no row to be like those who have one.
    models_means = not (within_only or instrumented)
    roster = Roster.of(data, formula, roles, missing=missing, implied=models_means)
    order = CellOrder.of(roster)
    pool_effects = 0 if within_only else order.npools
    _require_groups(roster, order, 0, pool_effects)
    clusters = _clusters(roster, order, roles, whole_pools=whole_pools)

    names, raw = _columns(formula, roster, order, models_means, instrumented)
    constant, *excluded = range(len(names), len(raw.means))
    terms = range(1, 1 + len(roster.terms))
    hidden = raw.independent(list(range(terms.stop, len(names))))
    # A term that is only the instrument again stays out of the controls without a note.
    candidates = [i for i in terms if not _is_among(raw, i, constant, excluded)]
    # Of x and peer(x), where they are the same, it is x that is kept.
    kept = sorted(raw.independent(hidden + sorted(candidates, key=lambda i: "peer(" in names[i])))
    if not set(excluded) <= set(raw.independent(kept + excluded)):
        raise IdentificationError(
            f"The instrument '{roles.instrument or roles.category}' is constant, or collinear with"
            " the controls. Drop the controls that determine it, or choose another."
        )

    free = raw.independent_within(kept)
    tied = [i for i in kept if i not in free and raw.independent_within([i])]
    level = [i for i in kept if i not in free and i not in tied]
    _require_groups(roster, order, len(level) + len(tied) + len(excluded), pool_effects)
    _require_variation(raw, names[0], constant, kept, free, len(order.groups) - order.npools)

    basis = Basis.of(raw.within, raw.between, level, tied, free)
    # Graham's second step takes every group-level column as a control; tied ones are not.
    unvaried = 0 if instrumented else len(tied)
    varying = np.array([0, *range(1 + len(level) + unvaried, 1 + len(kept))])
    means = basis.mix.T @ raw.means
    controls = means[1 : 1 + len(level)]
    mix, shift = basis.coefficient_map(len(kept))
    sample = Sample(
        order.cells,
        order.counts[None],
        means,
        raw.take_deviations(basis.mix[:, varying]),
        varying,
        tuple(names[i] for i in basis.columns),
        clusters=clusters,
        instruments=_partial_out(raw.means[excluded], controls) if excluded else None,
        reported=np.column_stack([-shift, mix]),
        gaps=raw.gaps(basis.mix[:, varying[1:]]),
        pools=order.pools,
        tied=unvaried,
    )
    shown = tuple(names[i] for i in kept if i in terms)
    notes = (
        *roster.notes,
        *_on_pools(roster, order),
        *_on_dropped(raw, names, [i for i in candidates if i not in kept], hidden, order),
        *_on_near_collinearity(raw, names, kept),
        *_on_ids(formula, roster, [names[i] for i in level if i in terms]),
    )
    slopes = sum(i != constant for i in raw.independent([constant, *kept]))
    return Prepared(roster, order, sample, basis, names[0], shown, slopes, notes)


def _columns(
    formula: Formula, roster: Roster, order: CellOrder, models_means: bool, instrumented: bool
) -> tuple[list[str], Columns]:
    """Return the names of (y, z), and those columns followed by a constant and any instruments."""
    assert roster.outcome is not None
    names = [formula.outcome.name, *roster.terms, *roster.controls]
    extra = [np.ones(len(order.groups))]
    if instrumented:
        if roster.instruments is None:
            extra += list(dummies(np.repeat(order.cells.category, order.counts)))
        else:
            extra += list(roster.instruments[:, order.groups])
    columns = [roster.outcome, *roster.terms.values(), *roster.controls.values()]
    gaps = models_means and bool((order.cells.seen < order.cells.size).any())
    return names, Columns(roster, order, columns, np.array(extra), gaps=gaps)


def _is_among(raw: Columns, column: int, constant: int, instruments: list[int]) -> bool:
    """Whether a column varies, and is a combination of the instruments and the constant."""
    if not instruments or column in raw.independent([constant, *instruments, column]):
        return False
    return column in raw.independent([constant, column])


def _partial_out(columns: Floats, controls: Floats) -> Floats:
    return columns - np.linalg.lstsq(controls.T, columns.T)[0].T @ controls


def _clusters(roster: Roster, order: CellOrder, roles: Roles, *, whole_pools: bool) -> Ints | None:
    if roster.clusters is None:
        return None
    name, clusters = ", ".join(roles.cluster_by), pd.factorize(roster.clusters[order.groups])[0]
    if clusters.max() == 0:
        raise DataError(f"'{name}' has one value; clustering needs many.")
    if whole_pools and order.pools is not None:
        of_pool = np.empty_like(clusters)
        of_pool[order.pools] = clusters
        if (of_pool[order.pools] != clusters).any():
            pools = option("cluster_by", roster.pool_name.replace(":", ","))
            raise DataError(
                f"The clusters of '{name}' cut across the pools. The groups of a pool share its"
                f" estimated effect, so a cluster must hold whole pools: use {pools} or a coarser"
                " unit."
            )
    return clusters


def _on_pools(roster: Roster, order: CellOrder) -> Iterator[str]:
    if order.pools is not None:
        groups = np.bincount(order.pools)
        yield (
            f"There {'is' if len(groups) == 1 else 'are'} {counted([len(groups)], 'pool')} of"
            f" '{roster.pool_name}', with {counted([groups.min(), groups.max()], 'group')} each."
        )


def _on_dropped(
    raw: Columns, names: list[str], dropped: list[int], hidden: list[int], order: CellOrder
) -> Iterator[str]:
    pooled = order.pools is not None
    absorbed = [names[i] for i in dropped if pooled and i not in raw.independent([*hidden, i])]
    if absorbed:
        yield Caveat(f"Dropped as absorbed by the pools: {', '.join(absorbed)}.")
    if collinear := [names[i] for i in dropped if names[i] not in absorbed]:
        yield Caveat(f"Dropped as collinear with the other terms: {', '.join(collinear)}.")


def _on_near_collinearity(raw: Columns, names: list[str], kept: list[int]) -> Iterator[str]:
    clear = raw.clearly_independent(kept)
    if doubtful := [names[i] for i in kept if i not in clear]:
        yield (
            f"Nearly collinear with the other terms, but kept: {some_of(doubtful)}. Drop a term"
            " that only rounding sets apart, and centre a covariate that is far from zero."
        )


def _on_ids(formula: Formula, roster: Roster, group_level: list[str]) -> Iterator[str]:
    """Point out a column of whole numbers that several groups share, unless it is their size."""
    columns = {factor.name for factor in formula.factors.values() if factor.is_column}
    for name in filter(columns.__contains__, group_level):
        values = np.zeros(len(roster.size))
        values[roster.group] = roster.terms[name]
        if (values % 1).any() or np.ptp(values - roster.size) == 0:
            continue
        if 2 < (distinct := len(np.unique(values))) <= len(values) / 2:
            term = name if name.isidentifier() else f"`{name}`"
            yield (
                f"'{name}' enters as one slope, but its {distinct:,} whole numbers are each shared"
                f" by whole groups. If it is an id, give it fixed effects: | {term}, or C({term})."
            )


def _require_groups(roster: Roster, order: CellOrder, group_level_terms: int, pools: int) -> None:
    groups, effects = len(order.groups), group_level_terms + pools
    if pools == groups > 1:
        raise fixed_effect_error(f"The pool '{roster.pool_name}' is")
    if effects >= groups >= 2 * _FEWEST_GROUPS:
        raise fixed_effect_error("Together, the group-level terms are")
    if groups < (needed := max(_FEWEST_GROUPS, effects + 3)):
        raise DataError(
            f"Too few groups: {groups} with two or more members, and this model needs at least"
            f" {needed} (and many more to be precise). Check {option('group')}, or use fewer terms."
        )
    cells = order.cells
    counts = np.bincount(cells.category, order.counts)
    if counts.min() < 2:
        raise DataError(
            f"Too few groups: category '{cells.levels[counts.argmin()]}' has only one, and its"
            " variance needs more. Merge it with another category."
        )
    if cells.seen.max() < 2:
        raise DataError("No group has two members with complete data, which the fit needs.")


def _require_variation(
    raw: Columns, outcome: str, constant: int, kept: list[int], free: list[int], means: int
) -> None:
    """`means` counts the group means that the pools leave free."""
    if 0 not in raw.independent([constant, 0]):
        where = "" if raw.independent([constant]) else " within every pool"
        raise DataError(f"The outcome '{outcome}' is constant{where}. Choose a column that varies.")
    if not raw.independent_among_seen([0]):
        raise DataError(
            f"The outcome '{outcome}' is constant within every group. It must differ between"
            " members."
        )
    if 0 not in raw.independent_among_seen([*free, 0]):
        raise DataError(
            f"Within groups the covariates fit the outcome '{outcome}' exactly, which leaves no"
            " error variance. Remove any term that is computed from the outcome."
        )
    could_miss = len(kept) + 3 <= means  # More terms would fit any group means.
    means_differ = 0 in raw.independent_between([constant, 0])
    if could_miss and means_differ and 0 not in raw.independent_between([*kept, 0]):
        raise DataError(
            f"The covariates fit the group means of '{outcome}' exactly. Remove any mean of the"
            " outcome: its peer mean is always in the model, with the coefficient λ."
        )
