"""Who is in which group, pool and category, with what covariates, and whose outcome is seen."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from peersim.errors import DataError
from peersim.formula import Formula
from peersim.formula.evaluation import Evaluation
from peersim.formula.expression import Call, with_too_few_peers
from peersim.formula.factors import Levels
from peersim.formula.functions import Dependence
from peersim.formula.members import Members, PoolFactor, Variable
from peersim.formula.predicates import UNDECIDED
from peersim.formula.terms import CONSTANT, Term
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.sample import Missing
from peersim.notes import Note
from peersim.sample.groups import Roles, codes_of, known_in_group
from peersim.sample.subset import Subset


class Segments(NamedTuple):
    """Items sorted into consecutive segments, such as members into groups."""

    items: Ints
    starts: Ints
    lengths: Ints

    @classmethod
    def of(cls, labels: Ints) -> Self:
        lengths = np.bincount(labels)
        starts = segments.bounds_of(lengths)[:-1]
        is_sorted = (labels[:-1] <= labels[1:]).all()
        order = np.arange(len(labels)) if is_sorted else segments.order_by_label(labels)
        return cls(order, starts, lengths)

    def take(self, chosen: Ints) -> tuple[Ints, Ints]:
        """Return the items of these segments in turn, and for each the place of its segment."""
        lengths = self.lengths[chosen]
        place = np.repeat(np.arange(len(chosen)), lengths)
        shift = self.starts[chosen] - segments.bounds_of(lengths)[:-1]
        return self.items[np.arange(len(place)) + shift[place]], place


class Grouping(NamedTuple):
    """Some of a roster's members, put in groups and pools: a resample, or a reshuffle."""

    members: Ints  # (n,) their places in the roster; one may come several times
    group: Ints  # (n,) numbered from 0
    origin: Ints  # (r,) the roster's group whose size, category and cluster each group has
    pool: Ints | None  # (r,) numbered from 0


@dataclass(frozen=True, eq=False)
class Roster(Members):
    """Members, with what describes their groups, and with a formula evaluated for each."""

    is_complete: Bools  # (N,) whether the member's own row has all that the formula needs
    category: Ints  # (R,) index into `levels`
    levels: tuple[str, ...]
    pool_factor: PoolFactor  # the one that is absorbed, which has no columns if there is none
    clusters: Ints | None  # (R,)
    instruments: Floats | None  # (q, R) those of Graham's estimator
    roles: Roles
    missing: Missing
    notes: tuple[Note, ...]
    formula: Formula
    has_outcome: bool  # False if the data lack its column, and every outcome counts as seen
    as_given: Members | None  # if rows were dropped: some of the groups, with all their rows
    ids: dict[str, pd.Series]  # the columns of `roles` and after |, with all the data set's rows
    subset: Subset | None = None  # if only some members are fitted; the others are not `seen`

    # These are set by `evaluated`. Each mapping is by the names that a fit gives the terms.
    outcome: Floats | None = None  # (N,) of no meaning where it is not `with_outcome`
    terms: dict[str, Term] = field(default_factory=dict)
    controls: dict[str, Term] = field(default_factory=dict)  # dummies of a second factor after |
    instrument_terms: dict[str, Term] = field(default_factory=dict)  # those that 2SLS was given
    values: dict[str, Floats] = field(default_factory=dict)  # (N,) each, of all three kinds
    factor_levels: Levels = field(default_factory=dict)

    def evaluated(self, levels: Levels, where: Callable[[int], str]) -> Self:
        """Evaluate the formula, with these `levels` for the factors that are among them."""
        evaluation = Evaluation(self.formula, self, levels, where)
        outcome = evaluation.outcome(self.with_outcome) if self.has_outcome else None
        terms, values, empty = evaluation.terms()
        controls = evaluation.controls()
        notes = self.notes
        if empty:
            notes += (Note.of("dropped_one_level", terms=empty),)
        instrument_terms: dict[str, Term] = {}
        if self.formula.instruments is not None:
            instruments = Evaluation(self.formula.instruments, self, levels, where).terms()
            instruments.terms.pop(CONSTANT, None)
            instrument_terms = instruments.terms
            values = instruments.values | values
        return replace(
            self,
            notes=notes,
            outcome=outcome,
            terms=terms,
            controls=controls.terms,
            instrument_terms=instrument_terms,
            values=values | controls.values,
            factor_levels=evaluation.levels,
        )

    def regrouped(
        self, grouping: Grouping, columns: dict[Variable, pd.Series] | None = None
    ) -> Self:
        """Evaluate the formula anew for these members, in these groups and pools.

        Peer means, filled-in values and terms such as scale(x) are those of the new grouping. The
        factors keep their levels. `columns` replace the members' own, as a drawn outcome does.
        Every member keeps their place: one who now lacks a term such as peer_sd(x) is not `seen`.
        """
        members, group, origin, pool = grouping
        picked = {name: pd.Series(column.array[members]) for name, column in self.columns.items()}
        subset = self.subset
        if subset is not None:
            places = self.first_members[origin[group]]
            subset = subset.regrouped(members, group, places)
        moved = replace(
            self,
            positions=self.positions[members],
            group=group,
            is_complete=self.is_complete[members],
            columns=picked | (columns or {}),
            size=self.size[origin],
            category=self.category[origin],
            pool=pool,
            clusters=None if self.clusters is None else self.clusters[origin],
            instruments=None if self.instruments is None else self.instruments[:, origin],
            notes=(),
            as_given=None,
            subset=subset,
        )
        moved, _ = moved.with_enough_peers()
        if not moved.seen.any():
            raise DataError("No member of the sample has complete data.")
        return moved.evaluated(self.factor_levels, lambda member: "In the new groups")

    def with_enough_peers(self) -> tuple[Self, dict[Call, Bools]]:
        """Set aside the outcomes of those who lack a term such as peer_sd(x), and say who they are.

        Under missing="drop" it is their whole groups. Those who lack the term hold all the known
        values, so once they are dropped, the rest lack it too.
        """
        expressions = list(self.formula.factors.values())
        if self.has_outcome:
            expressions.append(self.formula.outcome)
        lacking = with_too_few_peers(expressions, self)
        is_lacking = np.logical_or.reduce([np.zeros(len(self), dtype=bool), *lacking.values()])
        if self.missing == "drop":
            is_lacking = np.isin(self.group, self.group[is_lacking])
        seen = self.is_complete & ~is_lacking
        if self.subset is not None:
            seen &= self.subset.holds
        return replace(self, seen=seen), lacking

    def with_subset(self, subset: Subset) -> Self:
        """Leave the members outside the subset in their groups, as peers only."""
        seen = self.seen & subset.holds
        if not seen.any():
            raise subset.without_data()
        notes = self.notes
        if undecided := np.count_nonzero(self.seen & (subset.truth == UNDECIDED)):
            notes += (Note.of("subset_undecided", members=undecided),)
        if subset.reads_outcome and (self.seen & ~seen).any():
            notes += (Note.of("subset_on_outcome"),)
        columns = self.columns | self._with_fitted_references(seen)
        return replace(self, seen=seen, subset=subset, columns=columns, notes=notes)

    def _with_fitted_references(self, seen: Bools) -> dict[Variable, pd.Series]:
        """Give each column of dummies a reference level that some fitted member has."""
        factors = [one for factor in self.formula.factors.values() for one in factor.with_inner()]
        computed = (one for one in factors if not (one.is_column or one.is_plain_dummies))
        in_their_order = {use.column for one in computed for use in one.columns.values()}
        columns: dict[Variable, pd.Series] = {}
        for name, column in self.columns.items():
            if isinstance(name, str) and column.dtype != float and name not in in_their_order:
                levels = list(column.cat.categories)
                reference = levels.pop(max(column.cat.codes[seen].min(), 0))
                columns[name] = column.cat.reorder_categories([reference, *levels])
        return columns

    def with_terms(self, added: dict[Term, Floats]) -> Self:
        """The same, with more terms, which the text of its formula then shows."""
        return replace(
            self,
            formula=self.formula.spelt_with(dict.fromkeys(term.written for term in added)),
            terms=self.terms | {term.name: term for term in added if not term.is_control},
            controls=self.controls | {term.name: term for term in added if term.is_control},
            values=self.values | {term.name: values for term, values in added.items()},
        )

    @property
    def with_outcome(self) -> Bools:
        """Those who are seen, and those outside the subset if peer(y) or scale(y) needs them."""
        needs_all = self.missing == "drop" or self.formula.outcome.depends_on != Dependence.ROW
        return self.is_complete if self.subset and needs_all else self.seen

    @property
    def splits_groups(self) -> Bools:
        """Whether the subset has some of each group's complete members, but not all. Shape (R,)."""
        complete = np.bincount(self.group[self.is_complete], minlength=len(self.size))
        inside = self.is_complete & self.subset.holds if self.subset else self.is_complete
        chosen = np.bincount(self.group[inside], minlength=len(self.size))
        return (chosen > 0) & (chosen < complete)

    @property
    def covariates(self) -> dict[str, Term]:
        """The terms, and then the controls."""
        return self.terms | self.controls

    @property
    def grouping(self) -> Grouping:
        """The members as they are."""
        return Grouping(np.arange(len(self)), self.group, np.arange(len(self.size)), self.pool)

    def fixed_effects(self) -> list[Ints]:
        """The members' levels in each factor after |, each of shape (N,)."""
        levels = {one: self.columns[one].cat.codes.to_numpy(np.int64) for one in self.other_pools}
        within_pools = levels.pop(self.pool_factor, np.zeros_like(self.group))
        return [codes_of([self.member_pool, within_pools]), *levels.values()]

    @cached_property
    def varying_columns(self) -> set[str]:
        """Of the columns in the terms that involve the peers, those that vary within groups."""
        names = set().union(*(term.columns for term in self.terms.values() if term.involves_peers))
        columns = {name: self.columns[name] for name in names}
        return {
            name
            for name, column in columns.items()
            if (known_in_group(column, self.group) != column)[column.notna()].any()
        }

    @cached_property
    def outcomes_seen(self) -> Ints:
        """How many members of each group have an outcome. Shape (R,)."""
        return np.bincount(self.group[self.seen], minlength=len(self.size))

    @cached_property
    def by_group(self) -> Segments:
        return Segments.of(self.group)

    @property
    def first_members(self) -> Ints:
        """The first member of each group. Shape (R,)."""
        return self.by_group.items[self.by_group.starts]

    @property
    def has_unlisted(self) -> bool:
        """Whether its groups have members who are only counted."""
        return bool(self.size.sum() > len(self))

    @cached_property
    def _by_pool(self) -> Segments:
        """The groups that have an outcome. Without pools, each is one by itself."""
        groups = np.flatnonzero(self.outcomes_seen)
        pools = Segments.of(pd.factorize(groups if self.pool is None else self.pool[groups])[0])
        return pools._replace(items=groups[pools.items])

    def resample(self, rng: np.random.Generator, groups: int) -> Grouping:
        """Draw whole pools, or else groups, with replacement. The last pool is cut short."""
        lengths = self._by_pool.lengths
        drawn = rng.integers(len(lengths), size=-(-groups // lengths.min()))
        drawn = drawn[: np.searchsorted(lengths[drawn].cumsum(), groups) + 1]
        chosen, pool = (part[:groups] for part in self._by_pool.take(drawn))
        members, group = self.by_group.take(chosen)
        return Grouping(members, group, chosen, None if self.pool is None else pool)
