"""What the layouts and the comparison know about a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from peersim.simulation.store.record import DesignRecord
from peersim.simulation.summary import Statistic

if TYPE_CHECKING:
    import pandas as pd

KEYS = ["design", "groups", "estimator", "parameter", "statistic"]


class Series(NamedTuple):
    """One estimator's estimates of one parameter in one design."""

    design: str
    estimator: str
    parameter: str


@dataclass(frozen=True)
class Results:
    """A run's summary, its designs, and the replications done by design and number of groups.

    `summary` has the columns `KEYS`, `value` and `mcse`. `done` has every planned pair.
    """

    summary: "pd.DataFrame"
    designs: Sequence[DesignRecord]
    done: Mapping[tuple[str, int], int]
    in_folder: bool = True  # False for a study in memory, which writes no summary.csv

    def design(self, name: str) -> DesignRecord:
        """Return the design called `name`."""
        return self._designs[name]

    def series(self, design: str) -> list[Series]:
        """Return the series that `design` has figures for, in the summary's order."""
        return list(self._figures.get(design, {}))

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

    def figures(self, series: Series) -> Mapping[tuple[int, str], Statistic]:
        """Return the figures of `series`, by number of groups and statistic."""
        return self._figures.get(series.design, {}).get(series, {})

    def groups(self, series: Sequence[Series]) -> list[int]:
        """Return the numbers of groups at which any of `series` has figures, in rising order."""
        return sorted({groups for one in series for groups, _ in self.figures(one)})

    @cached_property
    def _designs(self) -> dict[str, DesignRecord]:
        return {design.name: design for design in self.designs}

    @cached_property
    def _figures(self) -> dict[str, dict[Series, dict[tuple[int, str], Statistic]]]:
        index: dict[str, dict[Series, dict[tuple[int, str], Statistic]]] = {}
        rows = self.summary[[*KEYS, "value", "mcse"]].itertuples(index=False, name=None)
        for design, groups, estimator, parameter, statistic, value, mcse in rows:
            if self.done.get((design, groups)):
                series = Series(design, estimator, parameter)
                figures = index.setdefault(design, {}).setdefault(series, {})
                figures[int(groups), statistic] = Statistic(value, mcse)
        return index
