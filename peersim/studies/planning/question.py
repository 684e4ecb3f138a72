"""What a plan is for: which estimator's test, of which parameter, against which null."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from peersim.errors import ConfigError, offer, suggest
from peersim.estimators import Estimator, FunctionEstimator, Qmle
from peersim.formula import syntax
from peersim.inference.registry import ALL_TESTS, TESTS
from peersim.inference.sets import FUNCTIONS_OWN
from peersim.model.numerics.compiled import Floats
from peersim.model.variances import LARGEST_RATIO
from peersim.notes import Note
from peersim.parameters import PEER_EFFECT
from peersim.settings import spelling
from peersim.simulation.config import trials
from peersim.simulation.config.design import Design
from peersim.simulation.draws import Draws
from peersim.simulation.execution.runner import Resources, run_in_memory
from peersim.simulation.processes.population import Noise, peer_effects, true_components
from peersim.simulation.statistics import ParameterDraws
from peersim.simulation.store.records import DesignRecord
from peersim.wording import named, option

WALD = "wald"
_TRIAL_CALLS = 10  # of a user's function, to learn what it reports
_MODEL_OPTIONS = {
    "formula",
    "subset",
    "likelihood",
    "missing",
    "group_effect",
    "error_variance",
    "group_variance",
}


class Question(NamedTuple):
    design: Design  # with that estimator alone, which runs only that test
    parameter: str  # as the summary of a run names it
    test: str  # Wald's, or one of `ALL_TESTS`
    null: float
    truth: float  # NaN if the design gives the parameter no true value

    @property
    def estimator(self) -> Estimator | FunctionEstimator:
        return self.design.estimators[0]

    @property
    def test_label(self) -> str:
        if self.test != WALD:
            return ALL_TESTS[self.test].label
        return "test" if self.estimator.takes_frame else "Wald test"

    def as_tested(self, value: float) -> tuple[str, float]:
        """The parameter that the test is of, at this value. For Graham's λ, that is γ²."""
        through = self.estimator.capabilities.tested_through.get(self.parameter)
        return (through, peer_effects(value)[through]) if through else (self.parameter, value)

    def estimates(self, draws: Draws) -> Floats:
        """Those of the parameter that the test is of, without the failures."""
        name, _ = self.as_tested(self.null)
        return ParameterDraws(draws, name).values if name in draws.names else np.zeros(0)

    def rejections(self, draws: Draws) -> Floats:
        """1 where the test rejects, 0 where it does not, and NaN where it has no value."""
        name, null = self.as_tested(self.null)
        found = np.full(len(draws.replications), np.nan)
        if name not in draws.names:
            return found
        own = ParameterDraws(draws, name, level=self.design.level)
        if self.test != WALD:
            pvalues = draws.pvalues.get(self.test, found)
            return np.where(np.isnan(pvalues), np.nan, pvalues <= own.size)
        if sets := own.intervals.get(FUNCTIONS_OWN):  # A function gave it for a standard error.
            found[sets.is_defined] = ~sets.holds(null)[sets.is_defined]
        found[own.has_wald_test] = own.wald_rejects(null)
        return found

    def cautions(self) -> Iterator[Note]:
        """The reasons not to rely on the QMLE's test of λ that the design itself gives."""
        if self.test in TESTS:
            assert isinstance(self.estimator, Qmle)
            yield from _cautions(self.design, self.estimator)


def of_default_qmle(design: Design, test: str) -> Question:
    """λ, by the QMLE with the model of the experiment's first estimator that offers the test."""
    _require_test(test, [name for name in TESTS if TESTS[name].of_lambda])
    able = (one for one in design.estimators if test in one.capabilities.offers)
    model = next(able, Qmle()).model_dump(include=_MODEL_OPTIONS)
    estimator = Qmle(tests=(test,), **model)
    return _question(design, estimator, PEER_EFFECT.name, test, design.process.lambda_)


def of_own_estimator(
    design: Design, typed: str, estimator_name: str | None, test: str | None
) -> Question:
    """A parameter, by the named estimator or else by the first that has it.

    The test is by default the one that `fit` reports.
    """
    parameter = design.process.true_model.names.get(typed, typed)
    candidates = design.estimators if estimator_name is None else [_named(design, estimator_name)]
    reported: list[str] = []
    for estimator in candidates:
        own = _parameters(design, estimator)
        if parameter in own:
            break
        reported += own
    else:
        whose = " or ".join(f"'{one.name}'" for one in candidates)
        hint = suggest(typed, dict.fromkeys(reported))
        raise ConfigError(f"'{typed}' is not a parameter of {whose}. {hint}")

    tests = [WALD]
    if parameter == PEER_EFFECT.name:
        offered = (one for one in estimator.capabilities.offers if ALL_TESTS[one].of_lambda)
        tests = [*estimator.capabilities.lambda_tests, WALD, *offered]
    test = test or tests[0]
    _require_test(test, list(dict.fromkeys(tests)))
    truth = DesignRecord.of(design).truth_for(estimator.name, own).get(parameter, math.nan)
    estimator = estimator.with_tests(() if test == WALD else (test,))
    return _question(design, estimator, parameter, test, truth)


def _require_test(test: str, tests: list[str]) -> None:
    if test not in tests:
        raise ConfigError(f"{named('test')} cannot be '{test:.60}'. {suggest(test, tests)}")


def _named(design: Design, name: str) -> Estimator | FunctionEstimator:
    """By its label, or else by its method."""
    found = [one for one in design.estimators if one.name == name]
    found = found or [one for one in design.estimators if one.method == spelling(name)]
    if len(found) > 1:
        labels = offer(one.name for one in found)
        raise ConfigError(
            f"The experiment has '{name}' {len(found)} times. Give its label. {labels}"
        )
    if not found:
        hint = suggest(name, [one.name for one in design.estimators])
        raise ConfigError(f"The experiment has no estimator '{name}'. {hint}")
    return found[0]


def _parameters(design: Design, estimator: Estimator | FunctionEstimator) -> list[str]:
    if not estimator.takes_frame:
        return trials.reported_names(design.process, estimator)
    trial = design.with_groups(design.groups[0])
    trial = trial.model_copy(update={"estimators": (estimator,), "replications": _TRIAL_CALLS})
    draws = run_in_memory(trial, Resources(jobs=1, progress=False))
    if not draws.names:
        cause = next(iter(draws.failures().values()))
        raise ConfigError(f"'{estimator.name}' failed on every trial sample: {cause}")
    return list(draws.names)


def _question(
    design: Design,
    estimator: Estimator | FunctionEstimator,
    parameter: str,
    test: str,
    truth: float,
) -> Question:
    keys = {"estimators": (estimator,), "null_lambda": design.null_lambda or 0.0, "is_exact": False}
    design = design.model_copy(update=keys)
    is_lambda = parameter == PEER_EFFECT.name
    null = (peer_effects(design.tested_lambda) | design.nulls).get(parameter, 0.0)
    if math.isclose(truth, null, rel_tol=1e-12, abs_tol=1e-12 if is_lambda else 0):
        words = "λ" if is_lambda else parameter
        remedy = "Give it the value that you hope to find, or another null in 'nulls'."
        if is_lambda:
            remedy = (
                f"Set 'lambda' to the effect that you hope to find, change {option('null_lambda')},"
                f" or name a coefficient with {option('parameter')}."
            )
        raise ConfigError(
            f"The true {words} and the tested {words} are both {null:g}, so there is nothing to"
            f" detect. {remedy}"
        )
    return Question(design, parameter, test, null, truth)


def _missed_variances(noise: Noise, estimator: Qmle) -> dict[str, bool]:
    """For each key that can put a variance outside the QMLE's model, whether it does."""
    misses_effects, misses_errors = (
        len(true_components(components, variance)) < len(components)
        for components, variance in noise.components(estimator.variance_model)
    )
    effects = noise.group_effect
    is_too_steep = not 1 / LARGEST_RATIO <= noise.error.size_ratio <= LARGEST_RATIO
    is_from_ratio = effects.moves_with_size and estimator.group_variance != "size"
    return {
        "group_effect: false": not estimator.group_effect and max(effects.variance) > 0,
        "group_effect.size_ratio": misses_effects and is_from_ratio,
        "group_effect.variance": misses_effects and not is_from_ratio,
        "error.size_ratio": misses_errors or is_too_steep,
    }


def _cautions(design: Design, estimator: Qmle) -> Iterator[Note]:
    (test,) = estimator.tests
    process = design.process
    *_, after_bar = syntax.split(estimator.formula or process.true_model.formula)
    pools = after_bar is not None
    drops_rows = estimator.treats_missing(pools=pools) == "drop"
    broken = {
        **_missed_variances(process.noise, estimator),
        "missing: drop": drops_rows and process.shape.seen_share < 1,
    }
    for key in [*process.true_model.violations, *filter(broken.get, broken)]:
        yield Note.of("power_of_wrong_model", key=key)
    if pools and estimator.likelihood == "full" and test != "robust_lr":
        yield Note.of("power_of_full_likelihood")
    if estimator.formula is not None:
        yield Note.of("power_of_own_formula", formula=estimator.formula)
