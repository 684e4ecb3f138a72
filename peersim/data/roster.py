"""Who is in which group, pool and category, with what covariates, and whose outcome is seen."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from peersim.data.formula import Formula
from peersim.data.formula.transforms import Levels
from peersim.data.gaps import lacking_summaries
from peersim.data.listing import list_members
from peersim.data.members import Grouping, Members
from peersim.data.privacy import read_column
from peersim.data.readers import Dataset
from peersim.data.roles import Roles
from peersim.data.terms import Evaluation
from peersim.errors import DataError
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Missing
from peersim.output.numbers import some_of
from peersim.wording import Caveat


@dataclass(frozen=True, eq=False)
class Roster(Members):
    """Members, with a formula evaluated for each."""

    formula: Formula
    outcome: Floats | None  # (N,) of no meaning where it is not seen; None if the data have none
    terms: dict[str, Floats]  # (N,) each, by the names that a fit gives them
    peer_terms: tuple[str, ...]  # those that hold peer(), peer_sd(), peer_min() or peer_max()
    references: dict[str, str]  # for each term that is a contrast, the left-out level: "race = a"
    controls: dict[str, Floats]  # (N,) each: the dummies of a second factor after |
    instrument_terms: dict[str, Floats]  # (N,) each: the instruments that 2SLS was given
    factor_levels: Levels

    @classmethod
    def of(
        cls,
        data: Dataset,
        formula: Formula,
        roles: Roles,
        *,
        missing: Missing = "drop",
        implied: bool = True,
        spanning: bool = False,
        levels: Levels | None = None,
        drawn: dict[str, Floats] | None = None,
    ) -> "Roster":
        """Read a data set. If it lacks the outcome's column, every outcome counts as seen.

        Under missing="model", `implied` makes members of those whom only `size` counts.
        `spanning` keeps the groups whose members are in different pools. The factors in `levels`
        are coded with those. `drawn` stands in for columns of the outcome.
        """
        outcome = {name: pd.Series(column) for name, column in (drawn or {}).items()}
        parts = [use.column for use in formula.outcome.uses() if use.column not in outcome]
        has_outcome = bool(drawn) or all(map(data.find, parts))
        if has_outcome:
            outcome |= {name: read_column(data, name, as_labels=False) for name in parts}
        implied = implied and missing == "model"
        members, where = list_members(
            data, formula, roles, outcome, missing=missing, implied=implied, spanning=spanning
        )
        return cls._evaluated(formula, members, levels or {}, where, has_outcome=has_outcome)

    def regrouped(
        self, grouping: Grouping, columns: dict[str, pd.Series] | None = None
    ) -> "Roster":
        """Evaluate the formula anew for these members, in these groups and pools.

        Peer means, filled-in values and terms such as scale(x) are those of the new grouping. The
        factors keep their levels. `columns` replace the members' own, as a drawn outcome does.
        Every member keeps their place: one who now lacks a term such as peer_sd(x) is not `seen`.
        """
        has_outcome = self.outcome is not None
        members = self.take(grouping, columns or {})
        lacking = lacking_summaries(self.formula, members, has_outcome=has_outcome)
        members = members.setting_aside(lacking.values())
        if not members.seen.any():
            raise DataError("No member of the sample has complete data.")
        return self._evaluated(
            self.formula,
            members,
            self.factor_levels,
            lambda member: "In the new groups",
            has_outcome=has_outcome,
        )

    @classmethod
    def _evaluated(
        cls,
        formula: Formula,
        members: Members,
        levels: Levels,
        where: Callable[[int], str],
        *,
        has_outcome: bool,
    ) -> "Roster":
        evaluation = Evaluation(formula, members, levels, where)
        outcome = evaluation.outcome() if has_outcome else None
        terms = evaluation.terms()
        if terms.empty:
            note = Caveat(f"Dropped for a factor that has only one level: {some_of(terms.empty)}.")
            members = replace(members, notes=(*members.notes, note))
        instruments = {}
        if formula.instruments is not None:
            instruments = Evaluation(formula.instruments, members, levels, where).terms().columns
            instruments.pop("Intercept", None)
        return cls(
            **{field.name: getattr(members, field.name) for field in fields(Members)},
            formula=formula,
            outcome=outcome,
            terms=terms.columns,
            peer_terms=tuple(terms.of_peers),
            references=terms.references,
            controls=members.pool_dummies(),
            instrument_terms=instruments,
            factor_levels=evaluation.levels,
        )

    @property
    def covariates(self) -> dict[str, Floats]:
        """The terms, and then the controls."""
        return self.terms | self.controls

    @cached_property
    def outcomes_seen(self) -> Ints:
        """(R,) how many members of each group have an outcome."""
        return np.bincount(self.group[self.seen], minlength=len(self.size))

    @cached_property
    def by_group(self) -> "Runs":
        return Runs.of(self.group)

    @cached_property
    def _by_pool(self) -> "Runs":
        """The groups that have an outcome. Without pools, each is one by itself."""
        groups = np.flatnonzero(self.outcomes_seen)
        runs = Runs.of(pd.factorize(groups if self.pool is None else self.pool[groups])[0])
        return replace(runs, items=groups[runs.items])

    def resample(self, rng: np.random.Generator, groups: int) -> Grouping:
        """Draw whole pools, or else groups, with replacement. The last pool is cut short."""
        lengths = self._by_pool.lengths
        drawn = rng.integers(len(lengths), size=-(-groups // lengths.min()))
        drawn = drawn[: np.searchsorted(lengths[drawn].cumsum(), groups) + 1]
        chosen, pool = (part[:groups] for part in self._by_pool.take(drawn))
        members, group = self.by_group.take(chosen)
        return Grouping(members, group, chosen, None if self.pool is None else pool)


@dataclass(frozen=True, eq=False)
class Runs:
    """Items sorted into consecutive runs, such as members into groups."""

    items: Ints
    starts: Ints
    lengths: Ints

    @classmethod
    def of(cls, labels: Ints) -> "Runs":
        lengths = np.bincount(labels)
        starts = segments.bounds_of(lengths)[:-1]
        return cls(segments.order_by_label(labels), starts, lengths)

    def take(self, runs: Ints) -> tuple[Ints, Ints]:
        """Return the items of these runs in turn, and for each item the place of its run."""
        lengths = self.lengths[runs]
        place = np.repeat(np.arange(len(runs)), lengths)
        shift = self.starts[runs] - segments.bounds_of(lengths)[:-1]
        return self.items[np.arange(len(place)) + shift[place]], place
