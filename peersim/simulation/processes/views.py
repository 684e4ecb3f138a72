"""What an estimator sees of a process's samples, under names that are fixed once for them all."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from peersim.errors import PeersimError
from peersim.estimators import Estimator
from peersim.formula import Formula, require_columns
from peersim.formula.factors import Levels
from peersim.model.numerics.compiled import Ints
from peersim.model.sample import Sample
from peersim.model.variances import VarianceModel
from peersim.readers import Dataset, load
from peersim.sample.prepare import Prepared
from peersim.sample.roster import Roster
from peersim.simulation.processes.design_cells import DesignCells
from peersim.simulation.processes.streams import TRIALS, Streams

if TYPE_CHECKING:
    from peersim.simulation.processes.base import Process

TRIAL_GROUPS = 2000  # in all the trials, which are enough to show a design's levels


@dataclass(frozen=True, eq=False)
class View:
    """What an estimator sees of some replications of a batch."""

    indices: Ints
    sample: Sample
    prepared: Prepared | None = None  # the way back to the user's units, if it is standardised
    refit_failures: bool = False  # whether a sample that fails here may succeed by itself
    lacking: tuple[str, ...] = ()  # the design's parameters that the sample cannot estimate
    renamed: dict[str, str] = field(default_factory=dict)  # the design's names for the sample's


@dataclass(frozen=True, eq=False)
class Coding:
    """What the names in one estimator's results mean."""

    levels: Levels
    cells: DesignCells
    variance_model: VarianceModel
    components: dict[str, list[str]]  # the names of those that apply to each category
    redundant: frozenset[str]  # the terms that the design itself leaves without a coefficient

    @classmethod
    def of(cls, trials: Sequence[Prepared], process: "Process", estimator: Estimator) -> Self:
        """Learn it from trial samples. The factors of the true model keep their levels.

        A term that no trial can estimate is redundant, unless its true effect would pass for that
        of another term with a true value.
        """
        truth = process.truth()
        dropped = set()
        needed: set[str] = set()
        for trial in trials:
            needed.update(term for term in trial.terms if term not in trial.dropped)
            for term, others in trial.dropped.items():
                dropped.add(term)
                if truth.get(term) and truth.keys() & others:
                    needed.add(term)
        levels = all_levels([trial.roster.factor_levels for trial in trials])
        categories = _union(trial.sample.cells.levels for trial in trials)
        cells = process.shape.cells if estimator.categories else process.shape.cells.merged()
        model = estimator.variance_model
        return cls(
            levels | process.true_model.factor_levels,
            cells,
            model,
            cells.component_names(model, categories) if categories else {},
            frozenset(dropped - needed),
        )

    def view(self, indices: Ints, sample: Sample, prepared: Prepared, *, refit: bool) -> View:
        """Where a sample loses a term, those that take up its effect become other contrasts.

        So do the other levels' dummies where it lacks a reference level. They get no estimate.
        """
        lost = [term for term in prepared.dropped if term not in self.redundant]
        changed = {*lost, *(other for term in lost for other in prepared.dropped[term])}
        renamed = self._renamed(sample.cells.levels)
        components = dict.fromkeys(name for names in self.components.values() for name in names)
        lacking = (
            *(name for name in components if name not in renamed.values()),
            *(term for term in prepared.roster.terms if term in changed),
        )
        sample = replace(sample, cells=self.cells.adopt(sample.cells))
        return View(indices, sample, prepared, refit, lacking, renamed)

    def _renamed(self, categories: tuple[str, ...]) -> dict[str, str]:
        """The design's name for each component of a sample, which has these categories."""
        renamed: dict[str, str] = {}
        for category, names in self.cells.component_names(self.variance_model, categories).items():
            renamed.update(zip(names, self.components.get(category, names), strict=True))
        return renamed


class Viewer:
    """Prepares a process's samples for one estimator, each from its frame as `fit` would."""

    def __init__(self, process: "Process", estimator: Estimator) -> None:
        self.process = process
        self.estimator = estimator

    def batched(self, batch: Any, *, exact: bool = True) -> Iterable[View]:
        """The samples that can be prepared together, which is quicker. The rest are left out.

        Unless they must be `exact`, they may differ a little from what `fit` makes of their frames.
        """
        return ()

    def single(self, batch: Any, index: int) -> View:
        """One sample, prepared by itself, but with the design's levels and names."""
        prepared = self.estimator.prepare_roster(self.roster(batch, index, self.coding.levels))
        return self.coding.view(np.array([index]), prepared.sample, prepared, refit=False)

    def formula(self, data: Dataset) -> Formula:
        """The estimator's own, or else the true model's."""
        text = self.estimator.formula or self.process.true_model.formula
        return Formula.parse(text, data, safe=True)

    def roster(self, batch: Any, index: int, levels: Levels) -> Roster:
        """One sample's members and terms, as the estimator counts them."""
        data = load(self.process.frame(batch, index))
        formula = self.formula(data)
        require_columns(formula.outcome, data)
        roles = self.process.true_model.roles.split_for(data)
        return self.estimator.read_roster(data, formula, roles, levels=levels)

    @cached_property
    def coding(self) -> Coding:
        trials = []
        for batch in self.trial_batches():
            with suppress(PeersimError):  # If all fail, the replications say why.
                trials.append(self.estimator.prepare_roster(self.roster(batch, 0, {})))
        return Coding.of(trials, self.process, self.estimator)

    def trial_batches(self) -> Iterator[Any]:
        """A few single samples, the same in every run, from which the levels are learnt."""
        groups = self.process.groups[0]
        for trial in range(min(TRIALS, math.ceil(TRIAL_GROUPS / groups))):
            with suppress(Exception, SystemExit):  # A user's function may fail now and then.
                yield self.process.draw(Streams.of_trial(trial), groups)


def all_levels(samples: Sequence[Levels]) -> Levels:
    """Every level that each factor has in any of the samples."""
    names = dict.fromkeys(name for levels in samples for name in levels)
    return {name: _union(levels.get(name, ()) for levels in samples) for name in names}


def _union(lists: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    """The levels of all the lists: sorted if each list is, and else in the longest one's order."""
    longest_first = sorted(lists, key=len, reverse=True)
    union = tuple(dict.fromkeys(level for levels in longest_first for level in levels))
    try:
        are_sorted = all(list(levels) == sorted(levels) for levels in longest_first)
        return tuple(sorted(union)) if are_sorted else union
    except TypeError:  # Numbers and words have no order.
        return union
