"""Which statistics a run can give. Its designs' records tell, so a request is refused early."""

from collections.abc import Collection, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

from peersim.errors import ConfigError, offer, suggest
from peersim.estimators.declarations import TERM_TESTS
from peersim.inference.registry import ALL_TESTS
from peersim.inference.sets import FUNCTIONS_OWN
from peersim.parameters import PEER_EFFECT, is_reserved
from peersim.plugins import is_function
from peersim.settings import KeyPath
from peersim.simulation.processes.population import peer_effects
from peersim.simulation.statistics import Scale, Statistic, statistics
from peersim.simulation.store.records import DesignRecord

# These keys of a design, and of an estimator, do not change what a test's statistic is like.
_INCIDENTAL = ("name", "replications", "groups", "seed", "null_lambda", "nulls", "estimators")
_INCIDENTAL_OPTIONS = ("truth", "intervals", *TERM_TESTS)


def planned_statistics(designs: Sequence[DesignRecord]) -> list[str]:
    """The statistics that a run of these designs may have, unasked or on request."""
    options = [one for design in designs for one in design.config["estimators"]]
    tests = {"wald"}.union(*(one.get("tests", ()) for one in options))
    tests.update(test for one in options for test in TERM_TESTS if one.get(test))
    never_asked = {*ALL_TESTS, *TERM_TESTS} - tests
    intervals = {""}.union(*(one.get("intervals", ()) for one in options))
    if any(map(is_function, options)):
        intervals.add(FUNCTIONS_OWN)
    return [
        name
        for name, one in statistics(*Scale).items()
        if one.interval in intervals and one.test not in never_asked
    ]


def require_statistics(
    designs: Sequence[DesignRecord],
    names: Collection[str],
    baseline: str | None = None,
    parameters: Collection[str] = (),
) -> None:
    """Refuse, with the cause, statistics that a run of these designs cannot give.

    If only some `parameters` are wanted, the others need no condition in which their null is true.
    """
    every = statistics(*Scale)
    planned = planned_statistics(designs)
    estimators = list(dict.fromkeys(name for design in designs for name in design.estimators))
    if baseline is not None and baseline not in estimators:
        advice = suggest(str(baseline), estimators)
        raise ConfigError(f"The baseline '{baseline}' is not among the estimators. {advice}")
    for name in names:
        if name not in every:
            raise ConfigError(f"There is no statistic '{name}'. {suggest(name, every)}")
        statistic = every[name]
        if name not in planned:
            raise _not_computed(statistic)
        if statistic.needs_baseline and baseline is None:
            raise ConfigError(
                f"The statistic '{name}' needs a 'baseline', the estimator to divide by."
                f" {offer(estimators)}"
            )
        if statistic.needs_null_condition:
            _require_null_conditions(designs, statistic, parameters)


def _not_computed(statistic: Statistic) -> ConfigError:
    if statistic.interval == FUNCTIONS_OWN:
        remedy = "it needs a function that returns (estimate, low, high)"
    elif statistic.interval:
        remedy = f"give an estimator 'intervals: [{statistic.interval}]'"
    elif statistic.test in ALL_TESTS:
        remedy = f"give an estimator 'tests: [{statistic.test}]'"
    elif statistic.test in TERM_TESTS:
        remedy = f"give an estimator the key '{statistic.test}'"
    else:
        remedy = "none of its estimators has that test"
    return ConfigError(f"The statistic '{statistic.name}' is not computed in this run: {remedy}.")


def without_figures(statistic: Statistic, found: Collection[str]) -> ConfigError:
    """The refusal of a statistic that a run might have had, but that is not among those `found`."""
    has_source = statistic.interval and f"{statistic.interval}_length" in found
    if not has_source and (statistic.interval or statistic.test not in ("", "wald")):
        return _not_computed(statistic)
    return ConfigError(
        f"The statistic '{statistic.name}' applies to no parameter of this run. If it needs a true"
        " value, give the estimator one with 'truth'."
    )


def stated_nulls(design: DesignRecord) -> dict[str, float]:
    """The values that a design asks to have tested, by parameter."""
    has_null = design.config.get("null_lambda") is not None
    return (peer_effects(design.tested_lambda) if has_null else {}) | design.nulls


class Hypothesis(NamedTuple):
    """The null that an estimator tests of one parameter, in a design at a number of groups."""

    design: DesignRecord
    groups: int
    estimator: str
    parameter: str
    parameters: Collection[str] = (PEER_EFFECT.name,)  # all the estimator's, once they are known

    @property
    def truth(self) -> float | None:
        return self.design.truth_for(self.estimator, self.parameters).get(self.parameter)

    @property
    def tested(self) -> float | None:
        return stated_nulls(self.design).get(self.parameter, self.truth)

    @property
    def is_true(self) -> bool:
        return self.truth is not None and self.tested == self.truth

    @property
    def options(self) -> dict[str, Any]:
        """The estimator's options that bear on its tests."""
        own = self.design.options_of(self.estimator)
        return {key: value for key, value in own.items() if key not in _INCIDENTAL_OPTIONS}


class NullConditions:
    """Finds, among a run's designs, the one that differs only in that a null is true."""

    def __init__(self, designs: Sequence[DesignRecord]) -> None:
        self._designs = designs
        self._settings = {design.name: _settings(design) for design in designs}
        self._neighbours: dict[str, list[tuple[DesignRecord, int]]] = {}

    def of(self, hypothesis: Hypothesis) -> DesignRecord | None:
        """The design in which a single setting makes the tested value true, which may be its own.

        Failing that, it is the same design with the true value tested. Among equals, one with the
        same seed comes first.
        """
        if hypothesis.is_true:
            return hypothesis.design
        same_null, same_samples = [], []
        for design, differences in self._near(hypothesis.design):
            other = hypothesis._replace(design=design)
            is_run = other.groups in design.groups and other.estimator in design.estimators
            if is_run and other.is_true and other.options == hypothesis.options:
                if other.tested == hypothesis.tested:
                    same_null.append(design)
                elif not differences:
                    same_samples.append(design)
        seed = hypothesis.design.config["seed"]
        found = same_null or same_samples
        return min(found, key=lambda design: design.config["seed"] != seed, default=None)

    def _near(self, design: DesignRecord) -> list[tuple[DesignRecord, int]]:
        """The designs that differ from this one in one setting or none, each with that count."""
        if design.name not in self._neighbours:
            own = self._settings[design.name]
            near = self._neighbours[design.name] = []
            for other in self._designs:
                paths = {path for path, _ in own ^ self._settings[other.name]}
                if len(paths) <= 1:
                    near.append((other, len(paths)))
        return self._neighbours[design.name]


def _settings(design: DesignRecord) -> set[tuple[KeyPath, Any]]:
    """What decides a design's samples and tests, with `beta` in one form however it was given."""
    own = {key: value for key, value in design.config.items() if key not in _INCIDENTAL}
    beta = {name: value for name, value in design.truth.items() if not is_reserved(name)}
    return set(_single_values(own | {"beta": beta}))


def _single_values(part: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    if isinstance(part, dict | list):
        for key, inner in part.items() if isinstance(part, dict) else enumerate(part):
            yield from _single_values(inner, (*path, key))
    else:
        yield path, part


def _stated_hypotheses(designs: Sequence[DesignRecord]) -> Iterator[Hypothesis]:
    for design in designs:
        for keys in product(design.groups, design.estimators, stated_nulls(design)):
            yield Hypothesis(design, *keys)


def _require_null_conditions(
    designs: Sequence[DesignRecord], statistic: Statistic, parameters: Collection[str]
) -> None:
    """Refuse size-adjusted power if a false null has no condition in which it is true.

    While one parameter has its conditions, a null that has none anywhere in the run is taken to be
    there for its plain power. Its size-adjusted power is then shown as undefined.
    """
    stated = list(_stated_hypotheses(designs))
    if statistic.test in ALL_TESTS:
        stated = [one for one in stated if statistic.test in one.options.get("tests", ())]
        parameters = [PEER_EFFECT.name]
    if parameters:
        stated = [one for one in stated if one.parameter in parameters]
    if not stated:
        keys = "'null_lambda'" if statistic.test in ALL_TESTS else "'null_lambda' or 'nulls'"
        raise ConfigError(
            f"The statistic '{statistic.name}' is power, but only true values are tested. Give"
            f" {keys}, and sweep the true value over the null and the alternatives."
        )
    conditions = NullConditions(designs)
    matched = set()
    unmatched = []
    for one in stated:
        if conditions.of(one) is None:
            unmatched.append(one)
        elif not one.is_true:
            matched.add(one.parameter)
    known_false = [one for one in unmatched if one.truth is not None]
    gaps = [one for one in known_false if one.parameter in matched]
    if refused := gaps if matched else known_false or unmatched:
        raise _no_null_condition(statistic, refused[0])


def _no_null_condition(statistic: Statistic, hypothesis: Hypothesis) -> ConfigError:
    design, groups, estimator, parameter, _ = hypothesis
    remedy = f"Add one in which {parameter} is {hypothesis.tested:g}, by 'sweep' or 'cases'"
    if hypothesis.truth is None:
        remedy += ", and say so there with the estimator's 'truth'"
    return ConfigError(
        f"The statistic '{statistic.name}' takes its critical value from the condition that differs"
        f" only in that the null is true. The run has none for {estimator}'s test of {parameter} in"
        f" '{design.name}' at {groups:,} groups. {remedy}."
    )
