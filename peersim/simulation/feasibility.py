"""Whether an estimator can work on a process's samples, and how precisely it can find λ.

Both are judged from the expected likelihood where that is known, and else from trial samples.
"""

from collections.abc import Iterator

import numpy as np

from peersim.errors import DataError, PeersimError
from peersim.estimators import Estimator
from peersim.inference.covariance import Curvature
from peersim.model.blocks import LAMBDA
from peersim.model.identification import require_identified
from peersim.model.information import expected_information
from peersim.model.numerics.linalg import inverse
from peersim.model.search.profile import profile
from peersim.plugins import describe_error
from peersim.simulation.processes.base import Process
from peersim.simulation.processes.streams import TRIALS, Streams
from peersim.simulation.processes.views import View


def require_feasible(process: Process, estimator: Estimator) -> None:
    """Refuse an estimator that cannot work on the process's samples."""
    next(_variances(process, estimator))


def lambda_variance(process: Process, estimator: Estimator) -> float:
    """A likelihood's variance of λ under normal errors, times the number of groups."""
    return float(np.mean(list(_variances(process, estimator))))


def _variances(process: Process, estimator: Estimator) -> Iterator[float]:
    """Yield λ's exact variance if it is known, and else its variance in each trial sample."""
    expected = process.expected_blocks(estimator)
    if expected is None:
        yield from _trial_variances(process, estimator)
        return
    blocks, params = expected
    gamma = expected_information(blocks, params)
    if estimator.capabilities.needs_identified_lambda:
        require_identified(blocks, gamma)
    slopes = len(blocks.variables) - 2  # all but y and the constant
    estimator.require(blocks.cells, slopes)
    yield float(inverse(gamma)[0, LAMBDA, LAMBDA])


def _trial_variances(process: Process, estimator: Estimator) -> Iterator[float]:
    """Yield λ's variance in each trial that the estimator can work on. Raise if there is none."""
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
            yield groups * _variance(process, estimator, view)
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
