"""What trial samples tell of an estimator before a run: whether it works, and what it reports."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from peersim.errors import DataError, PeersimError
from peersim.estimators import Estimator
from peersim.formula import syntax
from peersim.inference.covariance import Curvature
from peersim.model.blocks import LAMBDA
from peersim.model.identification import require_identified
from peersim.model.information import expected_information
from peersim.model.numerics.linalg import inverse
from peersim.model.search.profile import profile
from peersim.plugins import describe_error
from peersim.readers import load
from peersim.simulation.processes import Process
from peersim.simulation.processes.coding import View
from peersim.simulation.processes.formula import outcome_column
from peersim.simulation.processes.streams import TRIALS, Streams
from peersim.simulation.term_tests import TermTests

_Found = TypeVar("_Found")


def obstacle(process: Process, estimator: Estimator) -> PeersimError | None:
    """Why an estimator cannot work on the process's samples, if it cannot."""
    try:
        next(_lambda_variances(process, estimator))
    except PeersimError as error:
        return error
    return None


def lambda_variance(process: Process, estimator: Estimator) -> float:
    """A likelihood's variance of λ under normal errors, times the number of groups."""
    return float(np.mean(list(_lambda_variances(process, estimator))))


def _lambda_variances(process: Process, estimator: Estimator) -> Iterator[float]:
    """Yield λ's exact variance if it is known, and else its variance in each trial sample.

    Raise if the estimator cannot work on the process's samples.
    """
    expected = process.expected_blocks(estimator)
    if expected is None:
        for groups, variance in _on_trials(process, estimator, _variance):
            yield groups * variance
        return
    blocks, params = expected
    gamma = expected_information(blocks, params)
    if estimator.capabilities.needs_identified_lambda:
        require_identified(blocks, gamma)
    slopes = len(blocks.variables) - 2  # all but y and the constant
    estimator.require(blocks.cells, slopes)
    yield float(inverse(gamma)[0, LAMBDA, LAMBDA])


def reported_names(process: Process, estimator: Estimator) -> list[str]:
    """The parameters that the summary will have for an estimator, found by fitting a trial."""
    _, names = next(_on_trials(process, estimator, _fitted_names))
    return [process.true_model.names.get(name, name) for name in names]


def _fitted_names(process: Process, estimator: Estimator, view: View) -> list[str]:
    found = view.in_users_units(estimator.estimate(view.sample, None))
    return [*(view.renamed.get(name, name) for name in found.names), *view.lacking]


def other_outcome(process: Process, estimator: Estimator) -> str:
    """What an estimator's formula has left of ~, or nothing if that is the true model's outcome."""
    formulas = [estimator.formula or process.true_model.formula, process.true_model.formula]
    own, true = (syntax.cut(text, "~")[0].strip() for text in formulas)
    if own == true:
        return ""
    trial = next(process.viewer(estimator).trial_batches())
    data = load(process.frame(trial, 0))
    parsed = [process.parse(text, data) for text in formulas]
    if all(formula.outcome.is_column for formula in parsed):
        names = {outcome_column(formula, data) for formula in parsed}
    else:
        names = {formula.outcome.name for formula in parsed}
    return own if len(names) > 1 else ""


def tested_parameter(process: Process, estimator: Estimator, test: str) -> str:
    """The parameter that a test of terms is listed with. Refuse a test that no trial has."""
    _, parameter = next(_on_trials(process, estimator, partial(_first_tested, test)))
    return parameter


def _first_tested(test: str, process: Process, estimator: Estimator, view: View) -> str:
    found = view.in_users_units(estimator.estimate(view.sample, None))
    return TermTests(estimator, view, found, process.true_model.names).parameter(test)


def _on_trials(
    process: Process, estimator: Estimator, measure: Callable[[Process, Estimator, View], _Found]
) -> Iterator[tuple[int, _Found]]:
    """Yield the number of groups and the `measure` of each trial that the estimator can work on.

    Raise if there is none.
    """
    shape = process.shape
    groups = shape.own_groups or shape.trial_groups or process.groups[0]
    if shape.own_groups:  # The data's own groups are tried, not resamples of them.
        process = process.model_copy(update={"groups": ()})
    problems: list[PeersimError] = []
    for trial in range(TRIALS):
        try:
            batch = process.draw(Streams.of_trial(trial), groups)
        except (Exception, SystemExit) as error:
            problems.append(DataError(f"no trial sample could be drawn: {describe_error(error)}"))
            continue
        try:
            viewer = process.viewer(estimator)
            (view,) = list(viewer.batched(batch)) or [viewer.single(batch, 0)]
            yield groups, measure(process, estimator, view)
        except PeersimError as error:
            problems.insert(0, error)
    if len(problems) == TRIALS:
        raise problems[0]


@np.errstate(all="ignore")
def _variance(process: Process, estimator: Estimator, view: View) -> float:
    """Γ⁻¹ at the true parameters where they are known, and else at their best values."""
    sample = view.sample if estimator.categories else view.sample.merged()
    if view.prepared is None:  # Preparing a sample includes this.
        pools = sample.pools is not None
        constants = 0 if pools else 1
        estimator.require(sample.cells, len(sample.covariates) - constants, pools=pools)
    if not estimator.needs_full_rank:
        return np.nan
    blocks = estimator.blocks(sample)
    params = profile(blocks, process.lambda_).params
    if process.true_model.draws_outcome and estimator.formula is None:
        truth = process.truth()
        parameters = blocks.parameters(sample)
        beta = blocks.layout.beta
        known = np.array([truth.get(name, np.nan) for name in parameters.names])
        known[beta] = np.nan_to_num(known[beta])  # The dummies of a second factor after | have 0.
        if view.prepared is not None:
            mix, shift = view.prepared.coefficient_map(parameters.names[beta])
            known[beta] = np.linalg.solve(mix, known[beta] - (1 - process.lambda_) * shift)
            known[blocks.layout.variances] /= view.prepared.basis.outcome_scale**2
        params = np.where(np.isnan(known), params, known)
    curvature = Curvature(sample, blocks, params)
    require_identified(blocks, curvature.completed_gamma)
    return float(curvature.gamma_inverse[0, LAMBDA, LAMBDA])
