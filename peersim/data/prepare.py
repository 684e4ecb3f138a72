"""From a data set and a formula to the standardised sample that an estimator takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from peersim.data import screening
from peersim.data.columns import CellOrder, Columns
from peersim.data.formula import Formula, require_columns
from peersim.data.groups import dummies
from peersim.data.readers import Dataset
from peersim.data.roles import Roles
from peersim.data.roster import Roster
from peersim.data.standardise import Basis
from peersim.errors import DataError, IdentificationError
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Missing, Sample
from peersim.wording import option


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
    screening.require_groups(roster, order, 0, pool_effects)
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
    screening.require_groups(roster, order, len(level) + len(tied) + len(excluded), pool_effects)
    screening.require_variation(
        raw, names[0], constant, kept, free, len(order.groups) - order.npools
    )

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
        *screening.on_dropped(raw, names, candidates, kept, hidden, roster),
        *screening.on_near_collinearity(raw, names, kept),
        *screening.on_ids(formula, roster, [names[i] for i in level if i in terms]),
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
