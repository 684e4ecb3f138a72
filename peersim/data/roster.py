"""Who is in which group, pool and category, with what covariates, and whose outcome is seen."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from peersim.data.formula import Formula
from peersim.data.members import Members
from peersim.data.readers import Dataset
from peersim.data.roles import Roles
from peersim.data.terms import outcome_of, terms_of
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.sample import Missing
from peersim.output.numbers import some_of
from peersim.wording import Caveat


@dataclass(frozen=True, eq=False)
class Roster:
    """N members in R groups, with a formula evaluated for each. It holds no part of the file."""

    positions: Ints  # (N,) each member's row in the data set; −1 if only a size column counts it
    group: Ints  # (N,) numbered from 0
    seen: Bools  # (N,) whose outcome is fitted
    outcome: Floats | None  # (N,) of no meaning where it is not seen; None if the data have none
    terms: dict[str, Floats]  # (N,) each, by the names that a fit gives them
    controls: dict[str, Floats]  # (N,) each: the dummies of a second factor after |
    size: Ints  # (R,) above the number of members only where `size` implies none
    category: Ints  # (R,) index into `levels`
    levels: tuple[str, ...]
    pool: Ints | None  # (R,) numbered from 0
    pool_name: str
    clusters: Ints | None  # (R,)
    instruments: Floats | None  # (q, R)
    origin: Ints  # (R,) the group that each is a copy of, after resampling
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        data: Dataset,
        formula: Formula,
        roles: Roles,
        *,
        missing: Missing = "drop",
        implied: bool = True,
    ) -> "Roster":
        """Read a data set. If it lacks the outcome's column, every outcome counts as seen.

        Under missing="model", `implied` makes members of those whom only `size` counts.
        """
        parts = [use.column for use in formula.outcome.uses()]
        has_outcome = all(map(data.find, parts))
        columns = {name: data.values(name) for name in parts if has_outcome}
        implied = implied and missing == "model"
        members = Members(data, formula, roles, columns, missing=missing, implied=implied)
        groups = members.groups
        outcome = outcome_of(formula, members) if has_outcome else None
        terms, empty = terms_of(formula, members)
        notes = [*data.notes, *formula.notes, *members.notes]
        if empty:
            notes.append(Caveat(f"Dropped for a factor that has only one level: {some_of(empty)}."))
        return cls(
            positions=members.positions,
            group=members.group,
            seen=members.seen,
            outcome=outcome,
            terms=terms,
            controls=members.controls(),
            size=groups.size,
            category=groups.category,
            levels=groups.levels,
            pool=groups.pool,
            pool_name=":".join(members.pool_columns),
            clusters=groups.clusters,
            instruments=groups.instruments,
            origin=np.arange(len(groups.size)),
            notes=tuple(notes),
        )

    def __len__(self) -> int:
        return len(self.positions)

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

    def resample(self, rng: np.random.Generator, groups: int) -> Self:
        """Draw whole pools, or else groups, with replacement. The last pool is cut short."""
        lengths = self._by_pool.lengths
        drawn = rng.integers(len(lengths), size=-(-groups // lengths.min()))
        drawn = drawn[: np.searchsorted(lengths[drawn].cumsum(), groups) + 1]
        chosen, pool = (part[:groups] for part in self._by_pool.take(drawn))
        members, group = self.by_group.take(chosen)
        return replace(
            self,
            positions=self.positions[members],
            group=group,
            seen=self.seen[members],
            outcome=None,
            terms={name: column[members] for name, column in self.terms.items()},
            controls={name: column[members] for name, column in self.controls.items()},
            size=self.size[chosen],
            category=self.category[chosen],
            pool=None if self.pool is None else pool,
            clusters=None,
            instruments=None if self.instruments is None else self.instruments[:, chosen],
            origin=chosen,
        )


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
