"""The figures that a spec asks for, and whether each has a place of its own.

The same checks are made twice: before a run, on the figures that it will have, and after it.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Generic, Self, TypeVar

from peersim.errors import ConfigError
from peersim.estimators.declarations import TERM_TESTS
from peersim.inference.registry import ALL_TESTS
from peersim.inference.sets import FUNCTIONS_OWN
from peersim.output import Text
from peersim.output.numbers import some_of
from peersim.output.table import join
from peersim.parameters import PEER_EFFECT
from peersim.plugins import is_function
from peersim.settings import InvalidKeyError, KeyPath, listed, spelling
from peersim.simulation import limits
from peersim.simulation.statistics import Scale, Statistic, has_truth, statistics
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.requests import (
    Hypothesis,
    NullConditions,
    require_statistics,
    stated_nulls,
)
from peersim.simulation.store.summary import Series, StudyResults
from peersim.studies.reports.dimensions import Dimensions, Entry
from peersim.studies.reports.specs import SELECTORS, PlotSpec, Spec, TableSpec

T = TypeVar("T")
AnySpec = TypeVar("AnySpec", bound=Spec)
Picks = Mapping[str, Sequence[str]]  # a spec's, once they are spelt as the run spells them
# Each estimator's parameters in each design, or None where only the run will tell.
PlannedParameters = Mapping[tuple[str, str], Sequence[str] | None]

# These follow from a design and its summary, so they need neither a request nor the draws.
_DERIVED = {
    "truth": ("True value", ""),
    "tested": ("Tested value", ""),
    "median_bias": (
        "Median bias",
        "The median bias is the median of the estimates less the true value.",
    ),
}


def known_statistics(levels: Collection[float], baseline: str = "") -> dict[str, Statistic]:
    """Every statistic that a table or a plot may show, by name."""
    every = statistics(*Scale, levels=levels, baseline=baseline)
    derived = {
        name: replace(every["median"], name=name, label=label, definition=words, on_request=True)
        for name, (label, words) in _DERIVED.items()
    }
    return derived | every


def dimensions_of(results: StudyResults, designs: Sequence[DesignRecord]) -> Dimensions:
    series = results.series(*(design.name for design in designs))
    known = known_statistics([design.level for design in designs])
    may_lack_some = bool(results.unfinished()) or any(_never_fitted(results, designs))
    return Dimensions(designs, [one.parameter for one in series], known, may_lack_some)


def hypothesis_of(results: StudyResults, entry: Entry) -> Hypothesis:
    parameters = results.parameters(entry.design.name, entry.estimator)
    return Hypothesis(entry.design, entry.groups, entry.estimator, entry.parameter, parameters)


@dataclass(frozen=True)
class Selection(Generic[AnySpec]):
    """A spec, with its dimensions in their standard spelling, and the figures that it shows."""

    results: StudyResults
    dimensions: Dimensions
    spec: AnySpec
    entries: Sequence[Entry]

    @classmethod
    def of(cls, results: StudyResults, dimensions: Dimensions, spec: AnySpec) -> Self:
        """Gather the figures of a spec that needs no checking."""
        picks = spec.picks
        entries = [
            entry
            for design in _picked_designs(dimensions.designs, picks)
            for series in results.series(design.name)
            if _is_picked(picks, estimator=series.estimator, parameter=series.parameter)
            for entry in _figures(results, series, picks, dimensions.statistics)
        ]
        return cls(results, dimensions, spec, entries)

    @classmethod
    def checked(cls, results: StudyResults, spec: AnySpec) -> Self:
        """Gather the figures of an author's spec. It may have none only in an unfinished run."""
        dimensions = dimensions_of(results, results.designs)
        with spec.refusing():
            spec = _resolved(spec, dimensions)
            results = _request(spec, results.with_statistics)
            entries = _of_main_parameter(spec, cls.of(results, dimensions, spec).entries)
            if entries or not results.unfinished():
                failing = [one.estimator for one in _never_fitted(results, results.designs)]
                _require_places(spec, dimensions, entries, failing)
        return cls(results, dimensions, spec, entries)

    def keeping(self, is_kept: Callable[[Entry], bool]) -> Self:
        return replace(self, entries=list(filter(is_kept, self.entries)))

    @cached_property
    def known(self) -> dict[str, Statistic]:
        """Every statistic, defined at the level of these figures and with their baseline."""
        baseline = self.spec.baseline
        words = str(self.dimensions.words("estimator", baseline)) if baseline else ""
        return known_statistics({entry.design.level for entry in self.entries}, words)

    @cached_property
    def statistics(self) -> list[Statistic]:
        """Those that are shown."""
        return [self.known[name] for (name,) in self.by(["statistic"])]

    @cached_property
    def lost(self) -> list[Entry]:
        """The estimators that would be shown, but failed in every replication of a condition."""
        picks = self.spec.picks
        failed = _never_fitted(self.results, _picked_designs(self.dimensions.designs, picks))
        return [
            one for one in failed if _is_picked(picks, groups=one.groups, estimator=one.estimator)
        ]

    def behind(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        """Yield the other fits that these figures rest on: a baseline's, or the null's."""
        for entry in entries:
            statistic = self.known[entry.statistic]
            if statistic.needs_baseline and self.spec.baseline:
                yield entry._replace(estimator=self.spec.baseline)
            if statistic.needs_null_condition:
                design = self._null_conditions.of(hypothesis_of(self.results, entry))
                yield entry._replace(design=design or entry.design)

    @cached_property
    def _null_conditions(self) -> NullConditions:
        return NullConditions(self.results.designs)

    def by(
        self, dimensions: Sequence[str], entries: Iterable[Entry] | None = None
    ) -> dict[tuple[str, ...], list[Entry]]:
        """Sort the figures, or some of them, by their values of these dimensions."""
        found = _grouped(self.entries if entries is None else entries, dimensions)
        first: dict[tuple[str, ...], int] = {}

        def rank(values: tuple[str, ...], depth: int) -> int:
            dimension = dimensions[depth]
            if dimension in self._ranks:
                return self._ranks[dimension][values[depth]]
            if dimension == "groups":
                return int(values[depth])
            return first.setdefault(values[: depth + 1], len(first))

        ranks = {key: [rank(key, depth) for depth in range(len(key))] for key in found}
        return {key: found[key] for key in sorted(found, key=ranks.__getitem__)}

    @cached_property
    def _ranks(self) -> dict[str, dict[str, int]]:
        """The orders that are fixed. Each case may list its estimators and parameters its way."""
        picks = self.spec.picks
        ranks = {}
        for name in [*self.dimensions.swept, "statistic", "design", *picks]:
            order = dict.fromkeys([*picks.get(name, ()), *self.dimensions.values[name]])
            ranks[name] = {value: i for i, value in enumerate(order)}
        return ranks

    def title(self, dimensions: Sequence[str], values: Sequence[str]) -> Text:
        """Name a panel, a line or a condition."""
        return join(", ", map(self.dimensions.phrase, dimensions, values))


def require_showable(
    spec: AnySpec, designs: Sequence[DesignRecord], parameters: PlannedParameters, regrouped: bool
) -> AnySpec:
    """Refuse, before any work, a spec that a run of these designs could not fill.

    If the run is `regrouped`, to other numbers of groups than the spec was written for, the spec
    that is returned shows them: in panels, if they have no other place.
    """
    names = [name for own in parameters.values() for name in own or [PEER_EFFECT.name]]
    known = known_statistics([design.level for design in designs])
    dimensions = Dimensions(designs, names, known, None in parameters.values())
    with spec.refusing():
        if regrouped:
            spec = _without_absent_groups(spec, dimensions)
        standard = _resolved(spec, dimensions)
        _request(standard, partial(require_statistics, designs))
        every = list(_planned(dimensions, parameters, standard.picks))
        planned = _of_main_parameter(standard, every)
        if regrouped and "groups" in _unplaced(standard, dimensions, planned):
            spec, standard = (
                one.model_copy(update={"panels": (*one.panels, "groups")})
                for one in (spec, standard)
            )
        _require_places(standard, dimensions, planned)
    return spec


def _without_absent_groups(spec: AnySpec, dimensions: Dimensions) -> AnySpec:
    where = dict(spec.where)
    for key in spec.where:
        if spelling(key) == "groups":
            typed = where.pop(key)
            kept = [one for one in listed(typed) if dimensions.matching("groups", one)]
            where |= {key: kept} if kept else {}
    return spec.model_copy(update={"where": where})


# What a spec says


def _resolved(spec: AnySpec, dimensions: Dimensions) -> AnySpec:
    """Check a spec's names, gather its picks in `where`, and give its labels to `dimensions`."""
    update: dict[str, object] = {}
    place_of: dict[str, str] = {}
    for key, typed in spec.places.items():
        found = tuple(dimensions.find(one, key, index) for index, one in enumerate(typed))
        for dimension in found:
            if dimension in place_of:
                problem = f"has '{dimension}', which has a place in '{place_of[dimension]}' already"
                raise InvalidKeyError(problem, key)
            place_of[dimension] = key
        update[key] = found
    if spec.baseline is not None:
        update["baseline"] = dimensions.pick("estimator", spec.baseline, "baseline")[0]
    if isinstance(spec, TableSpec):
        update["digits"] = {
            typed and dimensions.pick("statistic", typed, "digits")[0]: decimals
            for typed, decimals in spec.digits.items()
        }

    picks: dict[str, list[str]] = {}
    for dimension, typed_values, path in _choices(spec, dimensions):
        if dimension in picks:
            raise InvalidKeyError(f"picks values of '{dimension}' again: keep one key", *path)
        picks[dimension] = dimensions.pick(dimension, typed_values, *path)
    dimensions.label(spec.labels)
    return spec.model_copy(update=update | {"where": picks})


def _choices(spec: Spec, dimensions: Dimensions) -> Iterator[tuple[str, object, KeyPath]]:
    """Each dimension whose values a spec picks, what it has for them, and where."""
    for key, dimension in SELECTORS.items():
        if typed := getattr(spec, key, ()):
            yield dimension, typed, (key,)
    for key, typed in spec.where.items():
        yield dimensions.find(key, "where", key), typed, ("where", key)


def _request(spec: Spec, ask: Callable[[list[str], str | None, Sequence[str]], T]) -> T:
    """Ask a run or its plan for a spec's statistics, with their baseline and their parameters."""
    names = [name for name in spec.picks.get("statistic", ()) if name not in _DERIVED]
    try:
        return ask(names, spec.baseline, spec.picks.get("parameter", ()))
    except ConfigError as error:
        key = "statistic" if getattr(spec, "statistic", ()) else "statistics"
        raise InvalidKeyError(f"cannot be shown. {error}", key) from None


# The figures that it picks


def _is_picked(picks: Picks, **values: object) -> bool:
    return all(str(value) in picks[name] for name, value in values.items() if name in picks)


def _picked_designs(designs: Iterable[DesignRecord], picks: Picks) -> Iterator[DesignRecord]:
    of_designs = picks.keys() - {"groups", *SELECTORS.values()}
    for design in designs:
        own = Entry(design, 0, "", "", "")
        if all(own.at(dimension) in picks[dimension] for dimension in of_designs):
            yield design


def _wanted(picks: Picks, known: Mapping[str, Statistic]) -> Sequence[str]:
    """The statistics that are picked, or else all that a run reports unasked."""
    return picks.get("statistic") or [
        name for name, one in known.items() if not one.on_request and one.scale != Scale.IRREGULAR
    ]


def _figures(
    results: StudyResults, series: Series, picks: Picks, known: Mapping[str, Statistic]
) -> Iterator[Entry]:
    design = results.design(series.design)
    figures = results.figures(series)
    wanted = _wanted(picks, known)
    for groups in results.groups([series]):
        if not _is_picked(picks, groups=groups):
            continue
        for name in wanted:
            entry = Entry(design, groups, series.estimator, series.parameter, name)
            figure = _derived(results, entry) if name in _DERIVED else figures.get((groups, name))
            if figure is not None:
                yield entry._replace(value=figure[0], mcse=figure[1])


def _derived(results: StudyResults, entry: Entry) -> tuple[float, float] | None:
    hypothesis = hypothesis_of(results, entry)
    value = hypothesis.tested if entry.statistic == "tested" else hypothesis.truth
    if value is None:
        return None
    if entry.statistic != "median_bias":
        return value, math.nan
    median = results.figures(entry.series).get((entry.groups, "median"))
    return median and (median.value - value, median.mcse)


def _never_fitted(results: StudyResults, designs: Iterable[DesignRecord]) -> Iterator[Entry]:
    """Yield an entry for each condition in which an estimator has no estimate of anything."""
    for design in designs:
        for groups, estimator in product(design.groups, design.estimators):
            if results.whole_failures(design.name, groups, estimator) == 1:
                parameter = results.parameters(design.name, estimator)[0]
                yield Entry(design, groups, estimator, parameter, "failed", 1.0, 0.0)


def _planned(dimensions: Dimensions, planned: PlannedParameters, picks: Picks) -> Iterator[Entry]:
    """Yield the figures that the designs will have, as far as their records tell."""
    wanted = [dimensions.statistics[name] for name in _wanted(picks, dimensions.statistics)]
    assumed = picks.get("parameter", [PEER_EFFECT.name])
    for design in _picked_designs(dimensions.designs, picks):
        groups = [n for n in design.groups if _is_picked(picks, groups=n)]
        for estimator in design.estimators:
            parameters = planned[design.name, estimator] or assumed
            for parameter in parameters:
                if not _is_picked(picks, estimator=estimator, parameter=parameter):
                    continue
                hypothesis = Hypothesis(design, 0, estimator, parameter, parameters)
                names = [one.name for one in wanted if _may_have(hypothesis, one)]
                for count, name in product(groups, names):
                    yield Entry(design, count, estimator, parameter, name)


def _may_have(hypothesis: Hypothesis, statistic: Statistic) -> bool:
    design, _, estimator, parameter, _ = hypothesis
    options = design.options_of(estimator)
    is_lambda = parameter == PEER_EFFECT.name
    if _needs_truth(statistic) and hypothesis.truth is None:
        return False
    if statistic.interval == FUNCTIONS_OWN:
        return is_function(options)
    if statistic.interval:
        is_asked = statistic.interval in options.get("intervals", ())
        return is_asked and (is_lambda or statistic.interval == "wald")
    if statistic.test in TERM_TESTS:
        return design.tested_terms.get(estimator, {}).get(statistic.test) == parameter
    if statistic.test in ALL_TESTS:
        return is_lambda and statistic.test in options.get("tests", ())
    if statistic.needs_null_condition:
        return is_lambda or parameter in stated_nulls(design)
    return is_lambda or statistic.test in ("", "wald")


def _needs_truth(statistic: Statistic) -> bool:
    is_coverage = statistic.scale is Scale.COVERAGE
    return (
        is_coverage or statistic.applies is has_truth or statistic.name in ("truth", "median_bias")
    )


def _of_main_parameter(spec: Spec, entries: Sequence[Entry]) -> Sequence[Entry]:
    """A plot that says nothing of the parameters is of λ, if λ is among them."""
    if isinstance(spec, PlotSpec) and "parameter" not in [*spec.picks, *spec.placed]:
        return [entry for entry in entries if entry.parameter == PEER_EFFECT.name] or entries
    return entries


# Whether each has a place


def _grouped(
    entries: Iterable[Entry], dimensions: Sequence[str]
) -> dict[tuple[str, ...], list[Entry]]:
    found = defaultdict(list)
    for entry in entries:
        found[entry.along(dimensions)].append(entry)
    return found


def determines(known: Sequence[str], dimension: str, entries: Iterable[Entry]) -> bool:
    """Whether figures that agree in the `known` dimensions agree in another."""
    seen: dict[tuple[str, ...], str] = {}
    for entry in entries:
        value = entry.at(dimension)
        if seen.setdefault(entry.along(known), value) != value:
            return False
    return True


def _unplaced(spec: Spec, dimensions: Dimensions, entries: Sequence[Entry]) -> list[str]:
    """The dimensions that would put two figures in one place."""
    unplaced: list[str] = []
    for dimension in dimensions.values:
        if not determines([*spec.placed, *unplaced], dimension, entries):
            unplaced.append(dimension)
    return unplaced


def _require_places(
    spec: Spec, dimensions: Dimensions, entries: Sequence[Entry], failing: Sequence[str] = ()
) -> None:
    """Refuse figures that are too few, too many, or not told apart by the placed dimensions."""
    if not entries:
        picks = spec.picks
        chosen = [f"{name} {some_of(values, 3)}" for name, values in picks.items()]
        cause = ""
        if failing:
            cause = f" Every fit failed for {some_of(list(dict.fromkeys(failing)))}."
        elif any(_needs_truth(dimensions.statistics[one]) for one in picks.get("statistic", ())):
            cause = " If the parameter has no true value, give the estimator one with 'truth'."
        raise InvalidKeyError(f"no figure of the run has {' and '.join(chosen)}.{cause}")
    if unplaced := _unplaced(spec, dimensions, entries):
        raise InvalidKeyError(_no_place(spec, unplaced, entries))

    for noun, count, limit in _sizes(spec, entries):
        if count > limit:
            raise InvalidKeyError(
                f"there would be {count:,} {noun}; the limit is {limit:,}. Show fewer values, with"
                " 'where', 'estimators', 'parameters' or 'statistics'"
            )


def _sizes(spec: Spec, entries: Sequence[Entry]) -> Iterator[tuple[str, int, int]]:
    """Yield what a spec has a limit on, how many it has of that, and the limit."""
    if isinstance(spec, PlotSpec):
        yield "panels", len(_grouped(entries, spec.panels)), limits.PLOT_PANELS
        yield "lines", len(_grouped(entries, spec.lines)), limits.PLOT_LINES
    elif isinstance(spec, TableSpec):
        rows = _grouped(entries, [*spec.panels, *spec.rows])
        yield "cells", len(rows) * len(_grouped(entries, spec.columns)), limits.TABLE_CELLS


def _no_place(spec: Spec, unplaced: Sequence[str], entries: Sequence[Entry]) -> str:
    facts = []
    for dimension in unplaced:
        values = [value for (value,) in _grouped(entries, [dimension])]
        facts.append(f"'{dimension}' has {len(values):,} values ({some_of(values, 3):.100})")
    places = [f"'{key}'" for key in spec.place_keys if key not in ("x", "range_over")]
    selectors = [f"'{one}s'" if one in SELECTORS.values() else "'where'" for one in unplaced]
    return (
        f"{', '.join(facts)} and no place. Add {'it' if len(facts) == 1 else 'each'} to"
        f" {', '.join(places[:-1])} or {places[-1]}, or pick one value with"
        f" {' or '.join(dict.fromkeys(selectors))}."
    )
