"""A run's summary: computing its figures from the replications, and looking them up."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from peersim.errors import ConfigError
from peersim.notes import Note
from peersim.simulation.draws import Draws, DrawsByEstimator
from peersim.simulation.monte_carlo import MonteCarloEstimate
from peersim.simulation.processes.population import peer_effects
from peersim.simulation.statistics import (
    STATISTICS,
    ParameterDraws,
    Scale,
    Statistic,
    of_interval,
    of_test,
    statistics,
)
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.requests import (
    Hypothesis,
    NullConditions,
    planned_statistics,
    require_statistics,
    stated_nulls,
    without_figures,
)

KEYS = ["design", "groups", "estimator", "parameter", "statistic"]
_ACRONYMS = ("qmle", "cmle", "gmm")

Figures = dict[str, dict[str, MonteCarloEstimate]]  # by parameter and statistic
ReadDraws = Callable[[str, int], DrawsByEstimator]  # for a design's name and a number of groups


def estimator_label(name: str) -> str:
    """Return an acronym in capitals, and any other label as it is."""
    return name.upper() if name in _ACRONYMS else name


@np.errstate(over="ignore", invalid="ignore")  # A user's estimates may be huge.
def _computed(
    wanted: Collection[Statistic],
    parameters: Mapping[str, ParameterDraws],
    tested_through: Mapping[str, str],
) -> Figures:
    """Compute those of the statistics that apply to each parameter.

    A parameter that is `tested_through` another takes over the rates of that one's Wald test.
    """
    figures = {
        name: {one.name: one.compute(own) for one in wanted if one.applies(own)}
        for name, own in parameters.items()
    }
    for name, other in tested_through.items():
        for statistic in wanted:
            if statistic.from_wald_test and statistic.name in figures.get(other, {}):
                figures[name][statistic.name] = figures[other][statistic.name]
    return figures


def _unasked(draws: Draws) -> list[Statistic]:
    """The statistics that a summary has without a request, in its order."""
    found = sorted(STATISTICS, key=lambda statistic: statistic.is_rare)
    for test in draws.pvalues:
        found += of_test(test)
    for interval in draws.intervals:
        found += of_interval(interval)
    return [one for one in found if not one.on_request]


def _by_parameter(
    draws: Draws,
    truth: Mapping[str, float],
    tested: Mapping[str, float],
    level: float,
    tested_terms: Mapping[str, str] | None = None,
) -> dict[str, ParameterDraws]:
    return {
        name: ParameterDraws(
            draws, name, truth.get(name, np.nan), tested.get(name, np.nan), level, tested_terms
        )
        for name in draws.names
    }


def _in_design(design: DesignRecord, estimator: str, draws: Draws) -> dict[str, ParameterDraws]:
    """An estimator's parameters, with the design's true and tested values, and its level."""
    truth = design.truth_for(estimator, draws.names)
    tested = truth | stated_nulls(design)
    tested_lambda = design.tested_lambda_for(estimator)
    if tested_lambda is None:
        kept = {test: own for test, own in draws.pvalues.items() if not of_test(test)[0].of_lambda}
        draws = replace(draws, pvalues=kept)
    else:
        tested = peer_effects(tested_lambda) | tested
    terms = design.tested_terms.get(estimator)
    return _by_parameter(draws.named(), truth, tested, design.level, terms)


def of_parameters(
    draws: Draws,
    truth: Mapping[str, float],
    tested: Mapping[str, float],
    tested_through: Mapping[str, str],
    level: float,
) -> Figures:
    """Compute the usual statistics of draws that belong to no design."""
    return _computed(_unasked(draws), _by_parameter(draws, truth, tested, level), tested_through)


def summarise(design: DesignRecord, estimator: str, draws: Draws) -> Figures:
    """Compute the usual statistics of one estimator in a design."""
    parameters = _in_design(design, estimator, draws)
    return _computed(_unasked(draws), parameters, design.tested_through.get(estimator, {}))


def summary_frame(
    designs: Sequence[DesignRecord], found: Iterable[tuple[DesignRecord, int, str, Figures]]
) -> pd.DataFrame:
    """Lay out the figures of each design, number of groups and estimator, one to a row."""
    keys = swept_keys(designs)
    rows = []
    for design, groups, estimator, figures in found:
        swept = [design.swept.get(key, "") for key in keys]
        rows += [
            (design.name, groups, estimator, parameter, statistic, *figure, *swept)
            for parameter, own in figures.items()
            for statistic, figure in own.items()
        ]
    return pd.DataFrame(rows, columns=[*KEYS, "value", "mcse", *keys])


def swept_keys(designs: Iterable[DesignRecord]) -> list[str]:
    return list(dict.fromkeys(key for design in designs for key in design.swept))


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


class _Request:
    """Statistics on request, and the way to the draws that they compare with."""

    def __init__(
        self,
        asked: Sequence[Statistic],
        baseline: str | None,
        designs: Sequence[DesignRecord],
        read_draws: ReadDraws,
    ) -> None:
        self._asked = asked
        self._baseline = baseline
        self._conditions = NullConditions(designs)
        # One condition is in memory at a time, with the one in which its null is true.
        self._read_draws = lru_cache(2)(read_draws)
        self._adjusted = [one.name for one in asked if one.needs_null_condition]
        self._with_null = {name for design in designs for name in stated_nulls(design)}

    def figures(
        self, design: DesignRecord, groups: int
    ) -> Iterator[tuple[DesignRecord, int, str, Figures]]:
        """Yield each estimator's figures in one condition."""
        baseline = self._parameters(design, groups, self._baseline)
        for estimator in self._read_draws(design.name, groups):
            parameters = self._parameters(design, groups, estimator)
            for name, own in parameters.items():
                own.baseline = baseline.get(name)
                if self._adjusted and name in self._with_null:
                    hypothesis = Hypothesis(design, groups, estimator, name, list(parameters))
                    if null := self._conditions.of(hypothesis):
                        own.under_null = self._parameters(null, groups, estimator).get(name)
            figures = _computed(self._asked, parameters, design.tested_through.get(estimator, {}))
            # A parameter has no power if the run only ever tests its true value.
            for name, statistic in product(figures.keys() - self._with_null, self._adjusted):
                figures[name].pop(statistic, None)
            yield design, groups, estimator, figures

    def _parameters(
        self, design: DesignRecord, groups: int, estimator: str | None
    ) -> dict[str, ParameterDraws]:
        """An estimator's parameters in a condition. There are none if it has not run there."""
        draws = self._read_draws(design.name, groups)
        return _in_design(design, estimator, draws[estimator]) if estimator in draws else {}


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
    read_draws: ReadDraws | None = None  # None for a run that was copied without its chunks

    @cached_property
    def statistics(self) -> dict[str, Statistic]:
        """Every statistic that the run has or can give on request, defined at the run's level."""
        names = {*self.summary["statistic"], *planned_statistics(self.designs)}
        levels = [design.level for design in self.designs]
        every = statistics(*Scale, levels=levels)
        return {name: one for name, one in every.items() if name in names}

    def with_statistics(
        self, names: Collection[str], baseline: str | None = None, parameters: Collection[str] = ()
    ) -> Self:
        """Return these results, with those of `names` that are computed on request as well.

        Refuse a statistic that the run cannot give. `parameters` is as in `require_statistics`.
        """
        require_statistics(self.designs, names, baseline, parameters)
        wanted = [self.statistics[name] for name in dict.fromkeys(names)]
        asked = [one for one in wanted if one.on_request]
        results = self._with(asked, baseline) if asked else self
        results._require_figures([one for one in wanted if not one.is_rare])
        return results

    def _require_figures(self, wanted: Sequence[Statistic]) -> None:
        """Refuse a statistic that only the draws show to apply to no parameter.

        Nothing is known of an unfinished run, or of an estimator that failed every time.
        """
        failed = self.summary.loc[self.summary["statistic"] == "failed", "value"]
        if self.unfinished() or (failed == 1).any():
            return
        found = set(self.summary["statistic"])
        for one in wanted:
            if one.name not in found:
                raise without_figures(one, found)

    def _with(self, asked: Sequence[Statistic], baseline: str | None) -> Self:
        if self.read_draws is None:
            raise ConfigError(
                f"The statistic '{asked[0].name}' needs the single replications, but the run's"
                " chunks/ folder is incomplete or was not copied. Repeat the command that made the"
                " run to get them back."
            )
        request = _Request(asked, baseline, self.designs, self.read_draws)
        found = (one for name, n in self.done for one in request.figures(self.design(name), n))
        added = summary_frame(self.designs, found)
        kept = self.summary[~self.summary["statistic"].isin(added["statistic"])]
        summary = pd.concat([kept, added]) if len(added) else kept
        series = summary.groupby(KEYS[:-1], sort=False).ngroup()
        summary = summary.iloc[np.argsort(series.to_numpy(), kind="stable")]
        return replace(self, summary=summary.reset_index(drop=True))

    def design(self, name: str) -> DesignRecord:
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

    def figures(self, series: Series) -> Mapping[tuple[int, str], MonteCarloEstimate]:
        """Return the figures of `series`, by number of groups and statistic."""
        return self._figures.get(series.design, {}).get(series, {})

    def irregular_share(self, series: Series, groups: int, kind: str) -> float:
        """Return the share of one kind of irregular fit, which is 0 where there is no figure."""
        figure = self.figures(series).get((groups, kind))
        return figure.value if figure and figure.value > 0 else 0.0

    def whole_failures(self, design: str, groups: int, estimator: str) -> float:
        """Return the share of an estimator's fits that lack even its most estimated parameter."""
        own = (one for one in self.series(design) if one.estimator == estimator)
        figures = (self.figures(one).get((groups, "failed")) for one in own)
        return min((figure.value for figure in figures if figure), default=0.0)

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
