"""What a process allows an estimator, judged from trial samples."""

from collections.abc import Iterator

import numpy as np
from numpy.random import SeedSequence

from peersim.errors import DataError, PeersimError
from peersim.estimators import Estimator
from peersim.inference.covariance import Curvature
from peersim.model.identification import require_identified
from peersim.model.layout import LAMBDA
from peersim.model.numerics.profile import profile
from peersim.simulation.processes.base import TRIALS, Process, View
from peersim.simulation.processes.streams import Streams
from peersim.user_code.plugins import describe_error


def require(process: Process, estimator: Estimator) -> None:
    """Refuse an estimator that works on no trial sample."""
    if process.settles(estimator) is None:
        next(_variances(process, estimator))


def lambda_variance(process: Process, estimator: Estimator) -> float:
    """A likelihood's variance of λ under normal errors, times the number of groups."""
    return process.settles(estimator) or float(np.mean(list(_variances(process, estimator))))


def _variances(process: Process, estimator: Estimator) -> Iterator[float]:
    """Yield one for each trial that the estimator can work on, and raise if there is none."""
    process, groups = process.trial()
    problems: list[PeersimError] = []
    for k in range(TRIALS):
        try:
            batch = process.draw(Streams(SeedSequence(0), range(k, k + 1)), groups)
        except (Exception, SystemExit) as error:
            problems.append(DataError(f"no trial sample could be drawn: {describe_error(error)}"))
            continue
        try:
            (view,) = process.views(batch, estimator) or [process.as_fit(batch, 0, estimator)]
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
        estimator.require(sample.cells, len(sample.covariates) - (not pools), pools=pools)
    if not estimator.needs_full_rank:
        return np.nan
    blocks = estimator.blocks(sample)
    params = profile(blocks, process.lambda_).params
    if process.follows_model and estimator.formula is None:
        truth, names, beta = process.truth(), blocks.names(sample), blocks.layout.beta
        known = np.array([truth.get(name, np.nan) for name in names])
        known[beta] = np.nan_to_num(known[beta])  # The dummies of a second factor after | have 0.
        if view.prepared is not None:
            mix, shift = view.prepared.basis.coefficient_map(len(known[beta]))
            known[beta] = np.linalg.solve(mix, known[beta] - (1 - process.lambda_) * shift)
            known[blocks.layout.variances] /= view.prepared.basis.outcome_scale**2
        params = np.where(np.isnan(known), params, known)
    curvature = Curvature(sample, blocks, params)
    require_identified(sample.cells, curvature.gamma)
    return float(curvature.gamma_inverse[0, LAMBDA, LAMBDA])
