"""The likelihood's value and derivatives, as the search sees them one replication at a time."""

from typing import NamedTuple

import numpy as np

from peersim.model.likelihood.evaluation import evaluate, observed_information
from peersim.model.likelihood.problem import problems_of, replication


class Derivatives(NamedTuple):
    params: np.ndarray  # (B, P), with β at its best
    loglik: np.ndarray  # (B,)
    score: np.ndarray  # (B, P)
    information: np.ndarray  # (B, P, P)


@np.errstate(all="ignore")
def derivatives(blocks, params):
    batch = problems_of(blocks, blocks.loading)
    information = observed_information(blocks, params)
    found = Derivatives(params.copy(), np.empty(len(params)), np.empty(params.shape), information)
    for b, point in enumerate(found.params):
        problem = replication(batch, b)
        found.loglik[b] = evaluate(problem, problem.extended, point)
        found.score[b] = problem.score
    return found
