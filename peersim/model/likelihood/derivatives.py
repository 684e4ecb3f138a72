"""The likelihood and its derivatives for a whole batch, at given values."""

from typing import NamedTuple

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.likelihood.evaluation import evaluate
from peersim.model.likelihood.problem import Problems, problems_of, replication
from peersim.model.numerics.compiled import Floats, batched
from peersim.model.numerics.linalg import assign


class Derivatives(NamedTuple):
    params: Floats  # (B, P), with β at its best
    loglik: Floats  # (B,)
    score: Floats  # (B, P); zero for β
    information: Floats  # (B, P, P) minus the Hessian


def derivatives(blocks: Blocks, params: Floats) -> Derivatives:
    """Evaluate every replication at its λ and variances. One outside the domain gets NaN."""
    count, size = params.shape
    found = Derivatives(
        params.copy(), np.empty(count), np.empty((count, size)), np.empty((count, size, size))
    )
    _evaluate_each(count, problems_of(blocks, blocks.loading), found)
    found.information[:] += np.tril(found.information, -1).mT
    outside = ~np.isfinite(found.loglik)
    for array in found:
        array[outside] = np.nan
    return found


@batched
def _evaluate_each(first: int, stop: int, batch: Problems, out: Derivatives) -> None:
    for b in range(first, stop):
        problem = replication(batch, b)
        out.loglik[b] = evaluate(problem, problem.extended, out.params[b])
        assign(out.score[b], problem.score)
        for row in range(len(problem.score)):
            assign(out.information[b, row], problem.information[row])
