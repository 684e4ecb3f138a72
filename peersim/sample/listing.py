"""Read a data set into a roster, and say what became of the rows and members that have gaps."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from peersim.errors import DataError, stored_as
from peersim.formula import Formula, explaining
from peersim.formula.expression import needed_columns
from peersim.formula.factors import Levels, as_levels, require_few_levels
from peersim.formula.members import Members, Variable
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.sample import Missing
from peersim.notes import Note
from peersim.readers import Dataset, as_term, label_text
from peersim.sample.groups import (
    Roles,
    causes,
    codes_of,
    dummies,
    fixed_effect_error,
    known_codes,
    known_in_group,
    shared_in_groups,
    some_groups,
)
from peersim.sample.pools import PoolFactors, Spanning
from peersim.sample.roster import Roster
from peersim.sample.subset import Subset
from peersim.wording import option

_MOST_CATEGORIES = 100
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
    subset: str | None = None,
) -> Roster:
    """Read a data set. If it lacks the outcome's column, every outcome counts as seen.

    Under missing="model", `implied` makes members of those whom only `size` counts.
    `spanning` keeps the groups whose members are in different pools. The factors in `levels`
    are coded with those. `drawn` stands in for columns of the outcome. `subset` is the
    condition that a member must meet to be fitted.
    """
    outcome = {name: pd.Series(column) for name, column in (drawn or {}).items()}
    parts = [use.column for use in formula.outcome.uses() if use.column not in outcome]
    has_outcome = bool(drawn) or all(map(data.find, parts))
    if has_outcome:
        outcome |= {name: data.values(name) for name in parts}
    pools = PoolFactors(formula.pools, data, roles.group, missing)
    variables = _FormulaData(data, formula, outcome)
    if spanning and pools.absorbed:
        pools.link_levels(variables.required.values())
    variables.add_factors(pools)
    groups = _Groups(
        data, roles, pools, variables.required, missing=missing, implied=implied, subset=subset
    )
    roster = _members_with_peers(groups, variables)
    if groups.subset is not None:
        chosen = groups.subset.beside(formula.outcome, data)
        roster = roster.with_subset(chosen.take(roster.positions))
    del outcome, variables  # The roster has its own columns, and the terms need the memory.

    def where(member: int) -> str:
        if roster.positions[member] < 0:
            return f"{data.name}, {groups.name(roster.group[member])}"
        return groups.where(member)

    return replace(roster, has_outcome=has_outcome).evaluated(levels or {}, where)


class _FormulaData:
    """The columns that a formula uses, with every row of the data set."""

    def __init__(self, data: Dataset, formula: Formula, outcome: dict[str, pd.Series]) -> None:
        self.formula = formula
        self.outcome = outcome
        self.numeric = {use.column for use in formula.uses() if not use.as_labels}
        names = dict.fromkeys(use.column for use in formula.uses())
        self.covariates = {
            name: data.values(name) if name in self.numeric else data.labels(name) for name in names
        }
        others = {name: column for name, column in self.covariates.items() if name not in outcome}
        self.columns: dict[Any, pd.Series] = outcome | others
        self.needed_by_terms: set[Variable] = {*needed_columns(formula.factors.values())}

    def add_factors(self, pools: PoolFactors) -> None:
        self.columns |= pools.with_dummies
        self.needed_by_terms.update(pools.with_dummies)

    @property
    def required(self) -> dict[Variable, pd.Series]:
        """The columns without which a member's outcome is not fitted."""
        needed = self.needed_by_terms | needed_columns([self.formula.outcome])
        return {name: column for name, column in self.columns.items() if name in needed}


class _Groups:
    """The R groups that have at least two members and one pool, and their n rows."""

    positions: Ints  # (n,) in the data set
    group: Ints  # (n,) numbered from 0
    counts: Ints  # (R,) rows
    first: Ints  # (R,) one of those rows
    pool: Ints | None = None  # (R,) numbered from 0
    subset: Subset | None = None  # for every row of the data set

    def __init__(
        self,
        data: Dataset,
        roles: Roles,
        pools: PoolFactors,
        required: dict[Variable, pd.Series],
        *,
        missing: Missing,
        implied: bool,
        subset: str | None,
    ) -> None:
        """Under missing="drop", a row needs a value in all the `required` columns."""
        self.data = data
        self.roles = roles
        self.pools = pools
        self.missing = missing
        self.implied = implied and missing == "model"
        self.notes: list[Note] = []
        self.ids = {name: data.labels(name) for name in roles.group}
        described = [*filter(None, [roles.category]), *roles.cluster_by, *pools.absorbed]
        measured = filter(None, [roles.size, roles.instrument])
        self._labels = {name: self._filled(data.labels(name)) for name in described}
        self.numbers = {name: self._filled(data.values(name)) for name in measured}
        is_wanted = np.ones(len(data), dtype=bool)
        if subset is not None:
            is_wanted = self._find_subset(subset, required)
        self._keep(self._complete_rows(required if missing == "drop" else {}, is_wanted))
        if pools.absorbed:
            self._find_pools()
        self._drop_loners()

    def kept(self, column: pd.Series) -> pd.Series:
        """The n rows of one of the data set's columns."""
        if len(column) == len(self.positions):
            return column
        return column.iloc[self.positions].reset_index(drop=True)

    def all_ids(self) -> dict[str, pd.Series]:
        """Copies of the columns that say who is where, so that they outlast the user's frame."""
        columns = self.pools.labels | self._labels | self.numbers | self.ids
        return {name: column.copy() for name, column in columns.items()}

    def where(self, row: int) -> str:
        return f"{self.data.name}, {self.data.where(int(self.positions[row]))}"

    def name(self, group: int) -> str:
        position = self.positions[self.first[group]]
        return ", ".join(f"{name} {label_text(c.iloc[position])}" for name, c in self.ids.items())

    def drop(self, groups: Bools) -> None:
        self._keep(self.positions[~groups[self.group]])
        if self.pool is not None:
            self.pool = pd.factorize(self.pool[~groups])[0]

    def sizes(self) -> Ints:
        """How many members each group has, with or without a row."""
        if not (name := self.roles.size):
            return self.counts
        given = self._per_group(name, "size", self.numbers[name])
        sizes = pd.to_numeric(given.astype(object), errors="coerce").to_numpy(dtype=float)
        if (wrong := ~((sizes >= self.counts) & (sizes == np.rint(sizes)) & (sizes < 1e9))).any():
            group = int(wrong.argmax())
            with stored_as(f"the size column '{name}' does not count some group's members."):
                raise DataError(
                    f"{self.where(self.first[group])}: the size column '{name}' is"
                    f" {label_text(given[group])} for {self.name(group)}, which has"
                    f" {self.counts[group]} rows. It must be a whole number that counts every"
                    " member."
                )
        return sizes.astype(np.int64)

    def categories(self) -> tuple[Ints, tuple[str, ...]]:
        if not (name := self.roles.category):
            return np.zeros_like(self.counts), ("all",)
        values = self._per_group(name, "category", self._labels[name])
        codes, levels = pd.factorize(values, sort=True)
        if len(levels) > _MOST_CATEGORIES:
            raise DataError(
                f"The category column '{name}' has {len(levels):,} values, and each would get its"
                f" own variance. The limit is {_MOST_CATEGORIES}: use coarser categories."
            )
        return codes, tuple(map(label_text, levels))

    def clusters(self) -> Ints | None:
        names = self.roles.cluster_by
        columns = [self._per_group(name, "cluster", self._labels[name]) for name in names]
        return codes_of(columns) if columns else None

    def instruments(self) -> Floats | None:
        if not (name := self.roles.instrument):
            return None
        values = self._per_group(name, "instrument", self.numbers[name])
        if pd.api.types.is_numeric_dtype(values):
            return values.to_numpy(dtype=float)[None]
        return dummies(pd.factorize(values, sort=True)[0])

    def _keep(self, positions: Ints) -> None:
        self.positions = positions
        self.group = codes_of([self.kept(column) for column in self.ids.values()])
        self.counts = np.bincount(self.group)
        self.first = np.empty_like(self.counts)
        self.first[self.group[::-1]] = np.arange(len(self.group))[::-1]

    def _filled(self, column: pd.Series) -> pd.Series:
        """Under missing="model", fill the gaps of a column that describes whole groups."""
        if self.missing == "drop" or not column.hasnans:
            return column
        return column.fillna(known_in_group(column, codes_of(list(self.ids.values()))))

    def _find_subset(self, condition: str, required: dict[Variable, pd.Series]) -> Bools:
        """Return the rows of the groups that bear on its fit."""
        group = codes_of(list(self.ids.values()))
        is_complete = np.logical_and.reduce([group >= 0, *map(pd.notna, required.values())])
        self.subset = Subset.of(condition, self.data, group, is_complete)
        if not self.subset.holds.any():
            raise DataError(
                f"{self.data.name}: the subset is empty, as no row meets '{condition}'."
            )
        if not (self.subset.holds & is_complete).any():
            raise self.subset.without_data()
        return self.subset.may_hold(group, is_complete)

    def _complete_rows(self, required: dict[Variable, pd.Series], is_wanted: Bools) -> Ints:
        sets: list[Mapping[Any, pd.Series]] = [required, self.ids, self._labels, self.numbers]
        columns = (item for columns in sets for item in columns.items())
        gaps = {name: column.isna().to_numpy() & is_wanted for name, column in columns}
        gaps = {name: gap for name, gap in gaps.items() if gap.any()}
        if not gaps:
            return np.flatnonzero(is_wanted)
        incomplete = np.logical_or.reduce(list(gaps.values()))
        if incomplete[is_wanted].all():
            raise DataError(f"{self.data.name}: every row has a missing value ({causes(gaps)}).")
        note = Note.of(
            "dropped_rows",
            rows=incomplete.sum(),
            causes=causes(gaps),
            changes_sizes=not self.roles.size,
            can_keep=self.missing == "drop" and bool(gaps.keys() - self.ids.keys()),
        )
        self.notes.append(note)
        return np.flatnonzero(is_wanted & ~incomplete)

    def _find_pools(self) -> None:
        """Give each group its pool, and leave out the groups that have more than one."""
        columns = [self._labels[name] for name in self.pools.absorbed]
        if self.pools.linked is not None:
            columns = [self._filled(self.pools.linked)]
        pool = codes_of([self.kept(column) for column in columns])
        self.pool = pool[self.first]
        spanning = Spanning(self.group, pool, self.pools.absorbed, self.roles.group)
        if spanning.are_most:
            raise spanning.refusal()
        if spanning.spans.any():
            self.notes.append(spanning.on_left_out())
            self.drop(spanning.spans)

    def _drop_loners(self) -> None:
        alone = (self.sizes() if self.implied else self.counts) == 1
        if alone.all():
            raise DataError(
                f"{self.data.name}: every group has one member. Is"
                f" '{', '.join(self.roles.group)}' the group's id, and not the person's?"
            )
        if alone.any():
            self.notes.append(Note.of("dropped_loners", groups=alone.sum()))
            self.drop(alone)

    def _per_group(self, name: str, role: str, column: pd.Series) -> pd.Series:
        """The column's value for each group, in which it must not vary."""
        kept = self.kept(column)
        codes = codes_of([kept])
        if (differs := codes != codes[self.first][self.group]).any():
            row = int(differs.argmax())
            first = kept.iloc[self.first[self.group[row]]]
            fault = f"the {role} column '{name}' varies within a group"
            with stored_as(f"{fault}."):
                raise DataError(
                    f"{self.where(row)}: {fault}: {self.name(self.group[row])} has both"
                    f" {label_text(first)} and {label_text(kept.iloc[row])}. It must describe the"
                    " whole group; if ids repeat across schools or years, add that column to"
                    f" {option('group')}."
                )
        return kept.iloc[self.first].reset_index(drop=True)


def _members_with_peers(groups: _Groups, variables: _FormulaData) -> Roster:
    """List the members, and drop or set aside those who lack a term such as peer_sd(x)."""
    roster, gaps = _list_members(groups, variables)
    roster, lacking = roster.with_enough_peers()
    gaps |= {call.name: who for call, who in lacking.items()}
    needs = [
        Note.of("needs_peers", call=call.name, needs_two=call.function.fewest_peers > 1)
        for call in lacking
    ]
    if not roster.seen.any():
        fault = f"{groups.data.name}: every row has a missing value ({causes(gaps)})."
        raise DataError(" ".join([fault, *map(str, needs)]))
    if lacking and groups.missing == "drop":
        is_dropped = roster.outcomes_seen == 0
        figures = {"groups": is_dropped.sum(), "members": (~roster.seen).sum(), "needs": needs}
        notes = [Note.of("dropped_for_few_peers", **figures)]
        groups.drop(is_dropped)
        roster, _ = _list_members(groups, variables)
    else:
        covariates = variables.needed_by_terms | {call.name for call in lacking}
        counted = roster
        if groups.subset is not None:  # The gaps of a group that has nobody in it do not count.
            is_chosen = roster.group_totals(groups.subset.take(roster.positions).holds) > 0
            counted = replace(roster, seen=roster.seen | ~is_chosen)
        notes = list(_on_unseen(counted, gaps, covariates, variables.outcome))
        if lacking:
            notes.append(Note.of("too_few_peers", needs=needs))
    return replace(roster, notes=(*roster.notes, *notes))


def _list_members(groups: _Groups, variables: _FormulaData) -> tuple[Roster, dict[Variable, Bools]]:
    """Return the members, and who has a gap in each required column.

    They are the rows of the groups, and then any whom only the size column counts.
    """
    size = groups.sizes()
    category, levels = groups.categories()
    clusters = groups.clusters()
    instruments = groups.instruments()
    numeric = {*variables.numeric, *variables.outcome}
    with explaining(variables.formula.text):
        columns = {
            name: _for_formula(groups, name, column, as_labels=name not in numeric)
            for name, column in variables.columns.items()
        }

    group, positions = groups.group, groups.positions
    if groups.implied and (absent := size - groups.counts).any():
        if absent.sum() > _MOST_IMPLIED:
            raise DataError(
                f"The size column '{groups.roles.size}' counts {absent.sum():,} members who have no"
                f" row, and the limit is {_MOST_IMPLIED:,}. Is it the size of the group?"
            )
        group = np.r_[group, np.repeat(np.arange(len(absent)), absent)]
        positions = np.r_[positions, np.full(absent.sum(), -1)]
        columns = {name: column.reindex(range(len(group))) for name, column in columns.items()}
    gaps = {name: columns[name].isna().to_numpy() for name in variables.required}
    is_complete = ~np.logical_or.reduce([positions < 0, *gaps.values()])
    for variable in variables.needed_by_terms:
        columns[variable] = shared_in_groups(columns[variable], group)

    has_every_row = len(groups.group) == len(groups.data)
    roster = Roster(
        positions=positions,
        group=group,
        is_complete=is_complete,
        seen=is_complete,
        columns=columns,
        size=size,
        category=category,
        levels=levels,
        pool=groups.pool,
        pool_factor=groups.pools.absorbed,
        clusters=clusters,
        instruments=instruments,
        roles=groups.roles,
        missing=groups.missing,
        notes=tuple(_on_rows_and_columns(groups, variables, levels)),
        formula=variables.formula,
        has_outcome=bool(variables.outcome),
        ids=groups.all_ids(),
        as_given=None if has_every_row else _as_given(groups, variables, columns),
    )
    return roster, gaps


def _for_formula(
    groups: _Groups, name: Variable, column: pd.Series, *, as_labels: bool
) -> pd.Series:
    """The groups' rows of a column, as floats or as a categorical."""
    kept = groups.kept(column)
    if pd.api.types.is_numeric_dtype(kept) and not as_labels:
        # A copy, so that a result does not change with the user's frame.
        return pd.Series(kept.to_numpy(dtype=float, copy=True), copy=False)
    kept = as_levels(kept)
    codes = kept.cat.codes.to_numpy()
    has_a_level_for_each_group = len(kept.cat.categories) == len(groups.counts) > 1
    if has_a_level_for_each_group and (codes == codes[groups.first][groups.group]).all():
        raise fixed_effect_error(f"'{name}' is")
    require_few_levels(kept, f"'{name}'")
    return kept


def _as_given(groups: _Groups, variables: _FormulaData, kept: dict[Variable, pd.Series]) -> Members:
    """Some groups with all their rows, in columns of the same kinds as those that are `kept`."""
    rows, group = some_groups(known_codes(list(groups.ids.values())))
    columns = {}
    for name, column in variables.columns.items():
        chosen = column.iloc[rows].reset_index(drop=True)
        columns[name] = chosen.astype(float) if kept[name].dtype == float else as_levels(chosen)
    return Members(rows, group, np.ones(len(rows), dtype=bool), columns, np.bincount(group), None)


def _on_rows_and_columns(
    groups: _Groups, variables: _FormulaData, categories: tuple[str, ...]
) -> Iterator[Note]:
    roles = groups.roles
    yield from (*groups.data.notes, *variables.formula.notes, *groups.notes)
    if roles.category and len(categories) == 1:
        yield Note.of("one_category", column=roles.category)
    name = roles.instrument
    if name and (codes := _labelled_codes(groups, name, groups.numbers[name])):
        yield Note.of("labelled_instrument", column=name, codes=codes)
    yield from groups.pools.notes
    for name, column in variables.covariates.items():
        if name in variables.numeric and (codes := _labelled_codes(groups, name, column)):
            yield Note.of("labelled_term", column=name, codes=codes, term=as_term(name))


def _labelled_codes(groups: _Groups, name: str, column: pd.Series) -> int:
    """How many codes with value labels a column has, if that matters, and otherwise 0.

    Two codes give the same fit as a dummy, but more impose their order and spacing.
    """
    kept = groups.kept(column)
    is_coded = pd.api.types.is_numeric_dtype(kept) and groups.data.has_value_labels(name, kept)
    codes = kept.nunique() if is_coded else 0
    return codes if codes > 2 else 0


def _on_unseen(
    members: Members,
    gaps: dict[Variable, Bools],
    covariates: Collection[Variable],
    outcome: Collection[str],
) -> Iterator[Note]:
    """Say what became of the members who have `gaps`, or no row. The rest are columns' names."""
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
