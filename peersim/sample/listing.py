"""Read a data set into a roster, and say what became of the members who have gaps."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from peersim.errors import DataError
from peersim.formula import Formula, explaining
from peersim.formula.expression import Call
from peersim.formula.factors import Levels, as_levels, require_few_levels
from peersim.formula.gaps import needed_columns
from peersim.formula.members import Members, Variable
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.sample import Missing
from peersim.notes import Note
from peersim.readers import Dataset, as_term
from peersim.sample import pools
from peersim.sample.groups import Groups, causes, fixed_effect_error, shared_in_groups
from peersim.sample.roles import Roles
from peersim.sample.roster import Roster, some_groups

_MOST_IMPLIED = 20_000_000  # members without a row; each takes the memory of one


def read_roster(
    data: Dataset,
    formula: Formula,
    roles: Roles,
    *,
    missing: Missing = "drop",
    implied: bool = True,
    spanning: bool = False,
    levels: Levels | None = None,
    drawn: dict[str, Floats] | None = None,
) -> Roster:
    """Read a data set. If it lacks the outcome's column, every outcome counts as seen.

    Under missing="model", `implied` makes members of those whom only `size` counts.
    `spanning` keeps the groups whose members are in different pools. The factors in `levels`
    are coded with those. `drawn` stands in for columns of the outcome.
    """
    outcome = {name: pd.Series(column) for name, column in (drawn or {}).items()}
    parts = [use.column for use in formula.outcome.uses() if use.column not in outcome]
    has_outcome = bool(drawn) or all(map(data.find, parts))
    if has_outcome:
        outcome |= {name: data.values(name) for name in parts}
    implied = implied and missing == "model"
    roster, where = _list_members(
        data, formula, roles, outcome, missing=missing, implied=implied, spanning=spanning
    )
    return replace(roster, has_outcome=has_outcome).evaluated(levels or {}, where)


def _list_members(
    data: Dataset,
    formula: Formula,
    roles: Roles,
    outcome: dict[str, pd.Series],
    *,
    missing: Missing,
    implied: bool,
    spanning: bool,
    left_out: Ints | None = None,
) -> tuple[Roster, Callable[[int], str]]:
    """Return the members, and a function that says where a user finds one.

    They are the rows of the groups, and then, if `implied`, those whom only the size column counts.
    `outcome` holds the columns of the formula's left side, if the data have them. The groups
    of the rows `left_out` are dropped, and so are those that span pools, unless `spanning`.
    """
    pool_factor, other_pools = pools.split_factors(formula.pools, data, roles.group, missing)
    numeric = {use.column for use in formula.uses() if not use.as_labels}
    names = dict.fromkeys(use.column for use in formula.uses())
    covariates = {
        name: data.values(name) if name in numeric else data.labels(name) for name in names
    }
    others = {name: column for name, column in covariates.items() if name not in outcome}
    variables: dict[Variable, pd.Series] = dict([*(outcome | others).items(), *other_pools.items()])
    needed_covariates: set[Variable] = {*needed_columns(formula.factors.values()), *other_pools}
    needed = needed_covariates | needed_columns([formula.outcome])
    required = {name: column for name, column in variables.items() if name in needed}

    linked = None
    if spanning and pool_factor:
        has_gap = np.logical_or.reduce(
            [np.zeros(len(data), bool), *map(pd.isna, required.values())]
        )
        linked = pools.link_levels(pool_factor, data, roles.group, missing, ~has_gap)
    if linked is not None:
        variables[pool_factor] = required[pool_factor] = linked.levels
        needed_covariates.add(pool_factor)
    groups = Groups(
        data,
        roles,
        pool_factor,
        required,
        missing=missing,
        implied=implied,
        left_out=left_out,
        linked=linked and linked.pools,
    )
    if linked is not None:
        groups.notes.append(linked.note)
    for name in filter(numeric.__contains__, covariates):
        if codes := groups.labelled_codes(name, covariates[name]):
            groups.notes.append(
                Note.of("labelled_term", column=name, codes=codes, term=as_term(name))
            )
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
    for variable in needed_covariates:
        columns[variable] = shared_in_groups(columns[variable], group)

    roster = Roster(
        positions=positions,
        group=group,
        is_complete=is_complete,
        seen=is_complete,
        columns=columns,
        size=groups.size,
        category=groups.category,
        levels=groups.levels,
        pool=groups.pool,
        pool_factor=pool_factor,
        clusters=groups.clusters,
        instruments=groups.instruments,
        roles=roles,
        missing=missing,
        notes=(*data.notes, *formula.notes, *groups.notes),
        formula=formula,
        has_outcome=bool(outcome),
        as_given=_as_given(groups, variables, columns) if len(groups.group) < len(data) else None,
    )
    roster, lacking = roster.with_enough_peers()
    gaps |= {call.name: who for call, who in lacking.items()}
    if not roster.seen.any():
        fault = f"{data.name}: every row has a missing value ({causes(gaps)})."
        raise DataError(" ".join([fault, *map(str, _needs(lacking))]))
    if lacking and missing == "drop":
        rows = positions[~roster.seen]
        kept, where_kept = _list_members(
            data,
            formula,
            roles,
            outcome,
            missing=missing,
            implied=implied,
            spanning=spanning,
            left_out=rows,
        )
        return replace(kept, notes=(*kept.notes, _on_dropped(roster, lacking))), where_kept

    def where(member: int) -> str:
        has_row = positions[member] >= 0
        return groups.where(member) if has_row else f"{data.name}, {groups.name(group[member])}"

    needed_covariates.update(call.name for call in lacking)
    notes = [*roster.notes, *_on_unseen(roster, gaps, needed_covariates, outcome)]
    if lacking:
        notes.append(Note.of("too_few_peers", needs=_needs(lacking)))
    return replace(roster, notes=tuple(notes)), where


def _on_dropped(members: Members, lacking: Iterable[Call]) -> Note:
    group = members.group[~members.seen]
    return Note.of(
        "dropped_for_few_peers",
        groups=len(np.unique(group)),
        members=len(group),
        needs=_needs(lacking),
    )


def _for_formula(
    groups: Groups, name: Variable, column: pd.Series, *, as_labels: bool
) -> pd.Series:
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


def _as_given(
    groups: Groups, variables: dict[Variable, pd.Series], kept: dict[Variable, pd.Series]
) -> Members:
    """Some groups with all their rows, in columns of the same kinds as those that are `kept`."""
    rows, group = some_groups(groups.of_every_row())
    columns = {}
    for name, column in variables.items():
        chosen = column.iloc[rows].reset_index(drop=True)
        columns[name] = chosen.astype(float) if kept[name].dtype == float else as_levels(chosen)
    return Members(rows, group, np.ones(len(rows), dtype=bool), columns, np.bincount(group), None)


def _groups_of_implied(groups: Groups, roles: Roles) -> Ints:
    """The group of each member whom only the size column counts."""
    absent = groups.size - groups.counts
    if absent.sum() > _MOST_IMPLIED:
        raise DataError(
            f"The size column '{roles.size}' counts {absent.sum():,} members who have no row,"
            f" and the limit is {_MOST_IMPLIED:,}. Is it the size of the group?"
        )
    return np.repeat(np.arange(len(absent)), absent)


def _needs(calls: Iterable[Call]) -> list[Note]:
    """Say what these calls, such as peer_sd(x), need."""
    return [
        Note.of("needs_peers", call=call.name, needs_two=call.function.fewest_peers > 1)
        for call in calls
    ]


def _on_unseen(
    members: Members,
    gaps: dict[Variable, Bools],
    covariates: Collection[Variable],
    outcome: Collection[str],
) -> Iterator[Note]:
    """Say what became of the members who have `gaps`, or no row. The rest name columns."""
    if members.seen.all():
        return
    is_fitted = np.bincount(members.group, members.seen) > 0
    is_left_out = ~is_fitted[members.group]
    has_row = members.positions >= 0
    if is_left_out.any():
        pools = 0 if members.pool is None else (np.bincount(members.pool, is_fitted) == 0).sum()
        theirs = {name: gap & is_left_out & has_row for name, gap in gaps.items()}
        yield Note.of(
            "groups_without_data",
            groups=(~is_fitted).sum(),
            members=is_left_out.sum(),
            pools=pools,
            causes=causes(theirs),
        )

    is_unseen = ~is_left_out & ~members.seen
    if is_unseen.any():
        lacks_outcome = np.logical_or.reduce([~has_row, *(gaps[n] for n in gaps if n in outcome)])
        who = [
            Note.of("outcome_missing", members=(is_unseen & lacks_outcome).sum()),
            Note.of("outcome_set_aside", members=(is_unseen & ~lacks_outcome).sum()),
        ]
        who = [clause for clause in who if clause.figures["members"]]
        yield Note.of("members_without_outcome", members=who)
    filled = {name: gap & is_unseen & has_row for name, gap in gaps.items() if name in covariates}
    filled["no row"] = is_unseen & ~has_row
    lacking = np.logical_or.reduce(list(filled.values())).sum()
    if covariates and lacking:
        by_pool = members.pool is not None
        yield Note.of("filled_covariates", members=lacking, causes=causes(filled), by_pool=by_pool)
