"""What an estimator sees of a process's samples, under names that are fixed once for them all."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from peersim.estimators.estimates import Estimates
from peersim.formula.factors import Levels
from peersim.model.numerics.compiled import Ints
from peersim.model.sample import Sample
from peersim.model.variances import VarianceModel
from peersim.sample.prepare import Prepared
from peersim.simulation.processes.population import DesignCells


@dataclass(frozen=True, eq=False)
class View:
    """What an estimator sees of some replications of a batch."""

    indices: Ints
    sample: Sample
    prepared: Prepared | None = None  # the way back to the user's units, if it is standardised
    refit_failures: bool = False  # whether a sample that fails here may succeed by itself
    lacking: tuple[str, ...] = ()  # the design's parameters that the sample cannot estimate
    renamed: dict[str, str] = field(default_factory=dict)  # the design's names for the sample's

    def in_users_units(self, found: Estimates) -> Estimates:
        return found if self.prepared is None else found.in_users_units(self.prepared)


@dataclass(frozen=True, eq=False)
class Coding:
    """What the names in one estimator's results mean."""

    levels: Levels
    cells: DesignCells
    variance_model: VarianceModel
    components: dict[str, list[str]]  # the names of those that apply to each category
    redundant: frozenset[str]  # the terms that the design itself leaves without a coefficient

    def view(self, indices: Ints, sample: Sample, prepared: Prepared, *, refit: bool) -> View:
        """A view of these samples, which says what parameters of the design they cannot estimate.

        Where a sample loses a term, those that take up its effect become other contrasts. So do
        the other levels' dummies where it lacks a reference level. They get no estimate.
        """
        lost = [term for term in prepared.dropped if term not in self.redundant]
        changed = {*lost, *(other for term in lost for other in prepared.dropped[term])}
        renamed: dict[str, str] = {}
        own = self.cells.component_names(self.variance_model, sample.cells.levels)
        for category, names in own.items():
            renamed.update(zip(names, self.components.get(category, names), strict=True))
        components = dict.fromkeys(name for names in self.components.values() for name in names)
        lacking = (
            *(name for name in components if name not in renamed.values()),
            *(term for term in prepared.roster.terms if term in changed),
        )
        sample = replace(sample, cells=self.cells.adopt(sample.cells))
        return View(indices, sample, prepared, refit, lacking, renamed)


def all_levels(samples: Sequence[Levels]) -> Levels:
    """Every level that each factor has in any of the samples."""
    names = dict.fromkeys(name for levels in samples for name in levels)
    return {name: union_of_levels(levels.get(name, ()) for levels in samples) for name in names}


def union_of_levels(lists: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    """The levels of all the lists: sorted if each list is, and else in the longest one's order."""
    longest_first = sorted(lists, key=len, reverse=True)
    union = tuple(dict.fromkeys(level for levels in longest_first for level in levels))
    try:
        are_sorted = all(list(levels) == sorted(levels) for levels in longest_first)
        return tuple(sorted(union)) if are_sorted else union
    except TypeError:  # Numbers and words have no order.
        return union
