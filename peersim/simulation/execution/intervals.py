"""The confidence sets that an experiment stores."""

import numpy as np

from peersim.estimators import Estimator
from peersim.estimators.estimates import Estimates
from peersim.inference.lambda_tests import lr_interval, score_set
from peersim.inference.sets import SetsByName
from peersim.parameters import PEER_EFFECT


@np.errstate(all="ignore")
def confidence_sets(
    estimator: Estimator, found: Estimates, reported: Estimates, level: float
) -> SetsByName:
    """The sets that an estimator asks for. `reported` is what it `found`, in the user's units."""
    has_fit = ~np.isnan(found.params).all(axis=1)
    sets = {}
    for name in estimator.intervals:
        if name == "wald":
            sets[name] = estimator.wald_intervals(reported, level)
        elif found.first_stage is not None:
            sets[name] = {PEER_EFFECT.name: found.first_stage.interval(level).only_where(has_fit)}
        elif found.fit is not None:
            invert = {"lr": lr_interval, "score": score_set}[name]
            sets[name] = {PEER_EFFECT.name: invert(found.fit, level).only_where(has_fit)}
    return sets
