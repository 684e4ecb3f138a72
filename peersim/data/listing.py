"""Read a data set's members, with the columns that a formula uses."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from peersim.data import pools
from peersim.data.formula import Formula, explaining
from peersim.data.formula.transforms import as_levels, require_few_levels
from peersim.data.gaps import lacking_summaries, needed_columns, on_unseen, why_lacking
from peersim.data.groups import Groups, causes, fixed_effect_error, shared_in_groups
from peersim.data.members import Members
from peersim.data.privacy import read_column
from peersim.data.readers import Dataset, as_term
from peersim.data.roles import Roles
from peersim.errors import DataError
from peersim.model.numerics.compiled import Ints
from peersim.model.sample import Missing
from peersim.output.numbers import counted
from peersim.wording import Caveat

_MOST_IMPLIED = 20_000_000  # members without a row; each takes the memory of one


def list_members(
    data: Dataset,
    formula: Formula,
    roles: Roles,
    outcome: dict[str, pd.Series],
    *,
    missing: Missing,
    implied: bool,
    spanning: bool = False,
    left_out: Ints | None = None,
) -> tuple[Members, Callable[[int], str]]:
    """Return the members, and a function that says where a user finds one.

    They are the rows of the groups, and then, if `implied`, those whom only the size column counts.
    `outcome` holds the columns of the formula's left side, if the data have them. The groups
    of the rows `left_out` are dropped, and so are those that span pools, unless `spanning`.
    """
    pool_columns, factors = pools.split_factors(formula.pools, data, roles.group, missing)
    other_pools = {pools.column_name(factor): codes for factor, codes in factors.items()}
    numeric = {use.column for use in formula.uses() if not use.as_labels}
    names = dict.fromkeys(use.column for use in formula.uses())
    covariates = {name: read_column(data, name, as_labels=name not in numeric) for name in names}
    others = {name: column for name, column in covariates.items() if name not in outcome}
    variables = outcome | others | other_pools
    needed_covariates = needed_columns(formula.factors.values()) | other_pools.keys()
    needed = needed_covariates | needed_columns([formula.outcome])
    required = {name: column for name, column in variables.items() if name in needed}

    linked = None
    if spanning and pool_columns:
        has_gap = np.logical_or.reduce(
            [np.zeros(len(data), bool), *map(pd.isna, required.values())]
        )
        linked = pools.link_levels(pool_columns, data, roles.group, missing, ~has_gap)
    if linked is not None:
        name = pools.column_name(pool_columns)
        other_pools[name] = variables[name] = required[name] = linked.levels
        needed_covariates.add(name)
    groups = Groups(
        data,
        roles,
        pool_columns,
        required,
        missing=missing,
        implied=implied,
        left_out=left_out,
        linked=linked and linked.pools,
    )
    if linked is not None:
        groups.notes.append(linked.note)
    for name in filter(numeric.__contains__, covariates):
        groups.note_codes(name, covariates[name], "the formula", f"write C({as_term(name)})")
    with explaining(formula.text):
        columns = {
            name: _for_formula(groups, name, column, as_labels=name not in {*numeric, *outcome})
            for name, column in variables.items()
        }

    group = np.r_[groups.group, _groups_of_implied(groups, roles)] if implied else groups.group
    without_row = len(group) - len(groups.group)
    positions = np.r_[groups.positions, np.full(without_row, -1)]
    if without_row:
        columns = {name: column.reindex(range(len(group))) for name, column in columns.items()}
    gaps = {name: columns[name].isna().to_numpy() for name in required}
    is_complete = ~np.logical_or.reduce([positions < 0, *gaps.values()])
    for name in needed_covariates:
        columns[name] = shared_in_groups(columns[name], group)

    members = Members(
        positions=positions,
        group=group,
        is_complete=is_complete,
        seen=is_complete,
        columns=columns,
        other_pools=tuple(other_pools),
        size=groups.size,
        category=groups.category,
        levels=groups.levels,
        pool=groups.pool,
        pool_columns=pool_columns,
        clusters=groups.clusters,
        instruments=groups.instruments,
        roles=roles,
        missing=missing,
        notes=(*data.notes, *formula.notes, *groups.notes),
    )
    lacking = lacking_summaries(formula, members, has_outcome=bool(outcome))
    members = members.setting_aside(lacking.values())
    gaps |= lacking
    if not members.seen.any():
        fault = f"every row has a missing value ({causes(gaps)}). {why_lacking(lacking)}"
        raise DataError(f"{data.name}: {fault.strip()}")
    if lacking and missing == "drop":
        rows = positions[~members.seen]
        kept, where_kept = list_members(
            data,
            formula,
            roles,
            outcome,
            missing=missing,
            implied=implied,
            spanning=spanning,
            left_out=rows,
        )
        return replace(kept, notes=(*kept.notes, _on_dropped(members, lacking))), where_kept

    def where(member: int) -> str:
        has_row = positions[member] >= 0
        return groups.where(member) if has_row else f"{data.name}, {groups.name(group[member])}"

    notes = [*members.notes, *on_unseen(members, gaps, {*needed_covariates, *lacking}, outcome)]
    if lacking:
        notes.append(Caveat(why_lacking(lacking)))
    return replace(members, notes=tuple(notes)), where


def _on_dropped(members: Members, lacking: Iterable[str]) -> Caveat:
    group = members.group[~members.seen]
    lost = f"{counted([len(np.unique(group))], 'group')} ({counted([len(group)], 'member')})"
    return Caveat(f"Dropped {lost} with too few peers. {why_lacking(lacking)}")


def _for_formula(groups: Groups, name: str, column: pd.Series, *, as_labels: bool) -> pd.Series:
    """The groups' rows of a column, as floats or as a categorical."""
    kept = groups.kept(column)
    if pd.api.types.is_numeric_dtype(kept) and not as_labels:
        # A copy, so that a result does not change with the user's frame.
        return pd.Series(kept.to_numpy(dtype=float, copy=True), copy=False)
    kept = as_levels(kept)
    codes = kept.cat.codes.to_numpy()
    has_a_level_for_each_group = len(kept.cat.categories) == len(groups.size) > 1
    if has_a_level_for_each_group and (codes == codes[groups.first][groups.group]).all():
        raise fixed_effect_error(f"'{name}' is")
    require_few_levels(kept, f"'{name}'")
    return kept


def _groups_of_implied(groups: Groups, roles: Roles) -> Ints:
    """The group of each member whom only the size column counts."""
    absent = groups.size - groups.counts
    if absent.sum() > _MOST_IMPLIED:
        raise DataError(
            f"The size column '{roles.size}' counts {absent.sum():,} members who have no row,"
            f" and the limit is {_MOST_IMPLIED:,}. Is it the size of the group?"
        )
    return np.repeat(np.arange(len(absent)), absent)
