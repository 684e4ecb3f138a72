"""A run's summary: computing its figures from the replications, and looking them up."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from peersim.notes import Note
from peersim.simulation.draws import Draws
from peersim.simulation.processes.population import peer_effects
from peersim.simulation.statistics import (
    LEVEL,
    STATISTICS,
    MonteCarloEstimate,
    ParameterDraws,
    of_test,
)
from peersim.simulation.store.manifest import DesignRecord

KEYS = ["design", "groups", "estimator", "parameter", "statistic"]
_ACRONYMS = ("qmle", "cmle", "gmm")


def estimator_label(name: str) -> str:
    """Return an acronym in capitals, and any other label as it is."""
    return name.upper() if name in _ACRONYMS else name


@np.errstate(over="ignore", invalid="ignore")  # A user's estimates may be huge.
def of_parameters(
    draws: Draws,
    truth: Mapping[str, float],
    tested: Mapping[str, float],
    tested_through: Mapping[str, str],
    level: float = 1 - LEVEL,
) -> dict[str, dict[str, MonteCarloEstimate]]:
    """Compute each parameter's statistics. Wald tests and intervals have the confidence `level`.

    A parameter that is `tested_through` another takes over the rates of that one's Wald test.
    """
    ordered = sorted(STATISTICS, key=lambda statistic: statistic.is_rare)
    figures = {}
    for name in draws.names:
        own = ParameterDraws(draws, name, truth.get(name, np.nan), tested.get(name, np.nan), level)
        figures[name] = {one.name: one.compute(own) for one in ordered if one.applies(own)}
    for name, other in tested_through.items():
        for statistic in ordered:
            if statistic.from_wald_test and statistic.name in figures.get(other, {}):
                figures[name][statistic.name] = figures[other][statistic.name]
    return figures


def summarise(
    draws: Draws,
    truth: Mapping[str, float],
    tested_lambda: float | None,
    tested_through: Mapping[str, str] | None = None,
) -> Iterator[tuple[str, str, float, float]]:
    """Yield (parameter, statistic, value, Monte Carlo standard error).

    Without a `tested_lambda`, the tests of λ are left out.
    """
    draws = draws.named()
    tested = {**truth, **({} if tested_lambda is None else peer_effects(tested_lambda))}
    figures = of_parameters(draws, truth, tested, tested_through or {})
    listed_with = ParameterDraws(draws, draws.tested_name)
    for rejection, undefined in map(of_test, draws.pvalues):
        if tested_lambda is not None or not rejection.of_lambda:
            for statistic in (rejection, undefined):
                figures[draws.tested_name][statistic.name] = statistic.compute(listed_with)
    for name, own in figures.items():
        for statistic_name, figure in own.items():
            yield name, statistic_name, *figure


def split_sweeps(
    designs: Iterable[DesignRecord],
) -> tuple[list[DesignRecord], dict[str, list[DesignRecord]]]:
    """Return the designs that stand alone, and those of each sweep by the sweep's name."""
    single = []
    sweeps: dict[str, list[DesignRecord]] = {}
    for design in designs:
        if design.swept:
            sweeps.setdefault(design.family, []).append(design)
        else:
            single.append(design)
    return single, sweeps


class Series(NamedTuple):
    """One estimator's estimates of one parameter in one design."""

    design: str
    estimator: str
    parameter: str


@dataclass(frozen=True)
class StudyResults:
    """A run's summary, its designs, and the replications done by design and number of groups.

    `summary` has the columns `KEYS`, `value` and `mcse`. `done` has every planned pair.
    """

    summary: pd.DataFrame
    designs: Sequence[DesignRecord]
    done: Mapping[tuple[str, int], int]
    in_folder: bool = True  # False for a study in memory, which writes no summary.csv

    def design(self, name: str) -> DesignRecord:
        """Return the design called `name`."""
        return self._designs[name]

    def series(self, *designs: str) -> list[Series]:
        """Return the series that these designs have figures for, in the summary's order."""
        return [one for design in designs for one in self._figures.get(design, {})]

    def parameters(self, design: str, estimator: str) -> list[str]:
        """Return the parameters that an estimator has figures for in `design`."""
        return [one.parameter for one in self.series(design) if one.estimator == estimator]

    def omits_lambda(self, design: str, estimator: str) -> bool:
        """Return whether an estimator of `design` fits a model that has no λ."""
        return self.design(design).omits_lambda(estimator, self.parameters(design, estimator))

    def truth(self, series: Series) -> float | None:
        """Return the true value of the parameter of `series`, if it has one."""
        design, estimator, parameter = series
        truth = self.design(design).truth_for(estimator, self.parameters(design, estimator))
        return truth.get(parameter)

    def figures(self, series: Series) -> Mapping[tuple[int, str], MonteCarloEstimate]:
        """Return the figures of `series`, by number of groups and statistic."""
        return self._figures.get(series.design, {}).get(series, {})

    def groups(self, series: Sequence[Series]) -> list[int]:
        """Return the numbers of groups at which any of `series` has figures, in rising order."""
        return sorted({groups for one in series for groups, _ in self.figures(one)})

    def unfinished(self) -> list[Note]:
        """Say how complete the run is, unless it is finished."""
        plans = {pair: self.design(pair[0]).replications for pair in self.done}
        done = sum(min(self.done[pair], plan) for pair, plan in plans.items())
        planned = sum(plans.values())
        if done == planned:
            return []
        return [Note.of("unfinished", done=done, planned=planned)]

    @cached_property
    def _designs(self) -> dict[str, DesignRecord]:
        return {design.name: design for design in self.designs}

    @cached_property
    def _figures(self) -> dict[str, dict[Series, dict[tuple[int, str], MonteCarloEstimate]]]:
        index: dict[str, dict[Series, dict[tuple[int, str], MonteCarloEstimate]]] = {}
        rows = self.summary[[*KEYS, "value", "mcse"]].itertuples(index=False, name=None)
        for design, groups, estimator, parameter, statistic, value, mcse in rows:
            if self.done.get((design, groups)):
                series = Series(design, estimator, parameter)
                figures = index.setdefault(design, {}).setdefault(series, {})
                figures[int(groups), statistic] = MonteCarloEstimate(value, mcse)
        return index
