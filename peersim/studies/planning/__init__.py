"""How many groups a design needs for a test to have a given power.

`question` settles what is tested, `search` simulates its power, and `result` holds the answer.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from peersim.errors import ConfigError, PeersimWarning
from peersim.notes import Note
from peersim.parameters import PEER_EFFECT
from peersim.settings import Number, Settings, Whole, parse, spelling
from peersim.simulation import limits
from peersim.simulation.config.design import Design
from peersim.simulation.config.experiment import (
    Config,
    FilePath,
    choose_design,
    designs_of,
    documents_of,
)
from peersim.simulation.config.trials import lambda_variance
from peersim.simulation.execution.runner import Resources
from peersim.simulation.monte_carlo import largest_share_error
from peersim.simulation.statistics import MARKED_BIAS, size_of
from peersim.studies.planning.question import Question, of_default_qmle, of_own_estimator
from peersim.studies.planning.result import PowerResult
from peersim.studies.planning.search import Point, Search
from peersim.wording import named

_FEWEST_GROUPS = 10
_TRIAL_GROUPS = 200  # with which to try the estimator, if the experiment gives no number
_CURVE = (0.25, 0.5, 0.75, 1.5, 2)  # the curve's points, as multiples of the answer


class _Goal(Settings):
    target: Annotated[Number, Field(ge=0.1, le=0.99)]
    max_groups: Annotated[Whole, Field(ge=_FEWEST_GROUPS, le=limits.GROUPS)]
    parameter: str | None
    estimator: str | None
    test: str | None

    @property
    def is_default(self) -> bool:
        """Whether it is for the default QMLE's λ, whatever the experiment's estimators."""
        return self.parameter is None and self.estimator is None


def power(
    config: Config,
    *,
    parameter: str | None = None,
    estimator: str | None = None,
    null_lambda: float | None = None,
    target: float = 0.8,
    test: str | None = None,
    replications: int = 4000,
    max_groups: int = 20_000,
    design: str | None = None,
    functions: FilePath | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    progress: bool = True,
) -> PowerResult:
    """Find the number of groups at which a test has the `target` power.

    Given a `parameter` or an `estimator`, it is the test that `fit` reports. Without either, it is
    the QMLE's score test of λ, with the model of the experiment's first QMLE.

    Parameters
    ----------
    config : path, mapping or Experiment
        It has the effect to detect. It needs no `groups`, and the groups or pools of a file or
        frame are resampled. The test is at 5%, or one less the experiment's `level`.
    parameter : str, optional
        Such as "peer(x)". By default, λ. Its null is in the experiment's `nulls`, or else is 0.
    estimator : str, optional
        One of the experiment's, by its label or method. By default, the first with the parameter.
    null_lambda : float, optional
        The λ that is tested. By default the experiment's own, or else 0.
    target : float, default 0.8
        The power wanted, from 0.1 to 0.99.
    test : str, optional
        Another test of λ. The QMLE has "score", "score_set", "lr" and "robust_lr", which gives the
        LR interval. Given a `parameter` or an `estimator`, it may also be "wald".
    replications : int, default 4000
        At each number of groups that is tried.
    max_groups : int, default 20000
        The most groups to consider.
    design : str, optional
        The design's name, where there are several.
    functions, seed, jobs, progress
        As for `run`.

    Returns
    -------
    PowerResult

    Warns
    -----
    PeersimWarning
        If the answer is for a QMLE, and the experiment has none.

    Raises
    ------
    ConfigError
        If the estimator lacks the parameter, or its true value is the null.
    EstimationError
        If most fits fail, so that the power is not known.

    Examples
    --------
    >>> plan = peersim.power(config, replications=100, jobs=1)
    >>> 20 < plan.groups < 500
    True
    """
    keys = {"parameter": parameter, "estimator": estimator, "test": test}
    goal = parse(_Goal, keys | {"target": target, "max_groups": max_groups})
    resources = parse(Resources, {"jobs": jobs, "progress": progress})
    if null_lambda is not None and parameter not in (None, PEER_EFFECT.name):
        raise ConfigError(
            f"{named('null_lambda')} is for λ. Give the null of {parameter} in the experiment's"
            " 'nulls'."
        )
    given: dict[str, Any] = {"replications": replications, "seed": seed}
    given |= dict.fromkeys(["null_lambda", "nulls.lambda"], null_lambda)  # It replaces either.
    documents = documents_of(config, functions)
    designs = designs_of(
        documents,
        check_estimators=not goal.is_default,
        defaults={"groups": _TRIAL_GROUPS},
        **given,
    )
    chosen = choose_design(designs, design)
    size = size_of(chosen.level)
    if goal.target <= size:
        raise ConfigError(
            f"{named('target')} must be above {size:g}: at a 'level' of {chosen.level:g}, the test"
            " rejects that often even if the null is true."
        )
    test = goal.test and spelling(goal.test)
    cautions = [note for document in documents for note in document.cautions]
    if not goal.is_default:
        name = PEER_EFFECT.name if goal.parameter is None else goal.parameter
        question = of_own_estimator(chosen, name, goal.estimator, test)
    else:
        question = of_default_qmle(chosen, test or "score")
        cautions += _on_default_qmle(chosen, question)
    return _plan(question, goal, resources, cautions)


def _on_default_qmle(design: Design, question: Question) -> list[Note]:
    """Warn if the answer is for an estimator that the experiment does not have."""
    if any(question.test in one.capabilities.offers for one in design.estimators):
        return []
    note = Note.of("power_of_default_qmle", estimators=[one.name for one in design.estimators])
    warnings.warn(str(note), PeersimWarning, stacklevel=3)
    return [note]


def _plan(
    question: Question, goal: _Goal, resources: Resources, cautions: list[Note]
) -> PowerResult:
    design = question.design
    shape = design.process.shape
    fewest = max(_FEWEST_GROUPS, 2 * len(shape.categories))
    most = max(min(goal.max_groups, int(limits.ROWS / shape.mean_size)), fewest)
    search = Search(question, resources)
    if goal.is_default:
        assert not question.estimator.takes_frame
        variance = lambda_variance(design.process, question.estimator)
        drift = abs(question.truth - question.null) / math.sqrt(variance)
    else:
        trial = min(max(design.groups[0], shape.own_groups or 0, _TRIAL_GROUPS), most)
        drift = _drift(question, search.with_power(trial), most, search)
    asymptotic = search.approximate_groups(drift, goal.target)
    groups = search.solve(goal.target, min(max(asymptotic, fewest), most), fewest, most)
    point = search.with_power(groups)
    reached = point.power.value >= goal.target - 2 * point.power.mcse
    for multiple in _CURVE if reached else (0.1, 0.3):
        search.at(min(max(round(multiple * groups), fewest), most))

    rows = [
        (one.groups, *one.power, search.approximate_power(drift, one.groups), one.failed)
        for _, one in sorted(search.points.items())
    ]
    curve = pd.DataFrame(rows, columns=["groups", "power", "mcse", "asymptotic", "failed"])
    at_answer = design.with_groups(groups)
    basis = Note.of(
        "power_legend",
        groups=asymptotic,
        estimator="" if goal.is_default else question.estimator.name,
        replications=design.replications,
        samples=(at_answer.process if goal.is_default else at_answer).describe(),
    )
    notes = [_answer(question, point, goal.target, reached, fewest), basis, *question.cautions()]
    notes += cautions
    if not goal.is_default:
        notes += _on_estimates(question, point)
    if most_failed := curve["failed"].max():
        failed = {"most": most_failed, "share": point.failed, "cause": search.commonest_cause}
        notes.append(Note.of("power_failures", groups=groups, **failed))
    return PowerResult(
        groups=groups if reached else None,
        power=point.power.value,
        mcse=point.power.mcse,
        target=goal.target,
        true_lambda=design.process.lambda_,
        null_lambda=design.tested_lambda,
        asymptotic_groups=asymptotic,
        curve=curve,
        notes=list(map(str, notes)),
        test=question.test,
        level=design.level,
        parameter=goal.parameter or question.parameter,
        estimator=question.estimator.name,
        true_value=None if math.isnan(question.truth) else question.truth,
        null_value=question.null,
        _test_label=question.test_label,
        _notes=notes,
    )


def _drift(question: Question, trial: Point, most: int, search: Search) -> float:
    """The test's mean over √R, from the spread of the estimates in a trial.

    A parameter with no true value is taken to have the one on which they centre.
    """
    _, null = question.as_tested(question.null)
    _, truth = question.as_tested(question.truth)
    scale = trial.spread * math.sqrt(trial.groups)
    if not scale > 0:  # Most estimates are on a bound.
        return 1 / math.sqrt(trial.groups)
    if not math.isnan(truth):
        return abs(truth - null) / scale
    distance = abs(trial.centre.value - null)
    margin = 3 * trial.centre.mcse
    if distance < margin and search.approximate_power((distance + margin) / scale, most) < 0.5:
        raise ConfigError(
            f"The estimates of {question.parameter} centre on its null, {null:g}, so there is"
            " nothing to detect. Give the design the effect that you hope to find."
        )
    return max(distance, trial.centre.mcse) / scale


def _answer(question: Question, point: Point, target: float, reached: bool, fewest: int) -> Note:
    power, mcse = point.power
    error = mcse or largest_share_error(round(question.design.replications * (1 - point.failed)))
    found = Note.of("simulated_power", power=power, error=error, is_bound=not mcse)
    groups = point.groups
    if not reached:
        of_lambda = question.parameter == PEER_EFFECT.name
        figures = {"groups": groups, "target": target, "power": found}
        return Note.of("power_not_reached", of_lambda=of_lambda, **figures)
    if groups == fewest:
        return Note.of("fewest_groups_suffice", groups=groups, power=found)
    return Note.of("groups_needed", groups=groups, target=target, power=found)


def _on_estimates(question: Question, point: Point) -> Iterator[Note]:
    """Say on what the estimates centre, unless that is the true value."""
    name, truth = question.as_tested(question.truth)
    centre, error = point.centre
    if math.isnan(truth):
        yield Note.of("power_without_truth", name=name, centre=centre)
    elif abs(centre - truth) > MARKED_BIAS * point.spread + 2 * error:
        yield Note.of("power_with_bias", name=name, centre=centre, truth=truth)
