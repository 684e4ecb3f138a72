"""What the layouts and the comparison know about a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

KEYS = ["design", "groups", "estimator", "parameter", "statistic"]


@dataclass(frozen=True)
class DesignInfo:
    """One design of a run, as a table describes it."""

    name: str
    description: str  # one plain sentence on the data-generating process
    truth: Mapping[str, float]  # by parameter
    mean_size: float | None
    null_lambda: float | None  # set when the tested λ is not the true one
    replications: int  # planned, for each number of groups
    swept: Mapping[str, str]  # swept key -> value; empty without a sweep
    family: str  # the experiment's name, without the [key=value] part
    paper: bool  # exactly the paper's design of this name, with the paper's estimator options
    peer_mean: str = "leave_out"
    other_model: tuple[str, ...] = ()  # the built-in estimators that assume the other peer mean


class Series(NamedTuple):
    """One estimator's estimates of one parameter in one design."""

    design: str
    estimator: str
    parameter: str


class Figure(NamedTuple):
    """A statistic and its Monte Carlo standard error."""

    value: float
    mcse: float


@dataclass(frozen=True)
class Results:
    """A run's summary, its designs, and the replications done by design and number of groups.

    `summary` has the columns `KEYS`, `value` and `mcse`. `done` has every planned pair.
    """

    summary: "pd.DataFrame"
    designs: Sequence[DesignInfo]
    done: Mapping[tuple[str, int], int]
    in_folder: bool = True  # False for a study in memory, which writes no summary.csv

    def design(self, name: str) -> DesignInfo:
        """Return the design called `name`."""
        return self._designs[name]

    def series(self, design: str) -> list[Series]:
        """Return the series that `design` has figures for, in the summary's order."""
        return list(self._figures.get(design, {}))

    def figures(self, series: Series) -> Mapping[tuple[int, str], Figure]:
        """Return the figures of `series`, by number of groups and statistic."""
        return self._figures.get(series.design, {}).get(series, {})

    def groups(self, series: Sequence[Series]) -> list[int]:
        """Return the numbers of groups at which any of `series` has figures, in rising order."""
        return sorted({groups for one in series for groups, _ in self.figures(one)})

    @cached_property
    def _designs(self) -> dict[str, DesignInfo]:
        return {design.name: design for design in self.designs}

    @cached_property
    def _figures(self) -> dict[str, dict[Series, dict[tuple[int, str], Figure]]]:
        index: dict[str, dict[Series, dict[tuple[int, str], Figure]]] = {}
        rows = self.summary[[*KEYS, "value", "mcse"]].itertuples(index=False, name=None)
        for design, groups, estimator, parameter, statistic, value, mcse in rows:
            if self.done.get((design, groups)):
                series = Series(design, estimator, parameter)
                figures = index.setdefault(design, {}).setdefault(series, {})
                figures[int(groups), statistic] = Figure(value, mcse)
        return index
