"""The model that a fit stands for, from which `check` draws outcomes."""

from typing import NamedTuple

import numpy as np

from peersim.estimators.estimates import Estimates
from peersim.model.blocks import Blocks
from peersim.model.numerics.compiled import Floats
from peersim.model.sample import Sample
from peersim.model.search.profile import profile
from peersim.parameters import Parameters, Role


class FittedModel(NamedTuple):
    """In the units and the basis of the sample."""

    parameters: Parameters  # those that have a value in it; any coefficients act on the outcome
    values: Floats  # (P,)
    group_variance: Floats  # (R,) σ²α
    error_variance: Floats  # (R,) σ²ε

    def as_estimates(self) -> Estimates:
        """Its values, in the form that knows the way to the user's units."""
        size = len(self.parameters)
        return Estimates(self.parameters, self.values[None], np.zeros((1, size, size)), "")


def best_model_at(
    sample: Sample, blocks: Blocks, lam: float, estimates: Estimates | None = None
) -> FittedModel:
    """The likelihood's best δ at this λ, with any of its parameters' `estimates` put in."""
    parameters = blocks.parameters(sample)
    values = profile(blocks, lam).params[0]
    if estimates is not None:
        for parameter, estimate in zip(estimates.parameters, estimates.params[0], strict=True):
            if parameter in parameters and np.isfinite(estimate):
                is_variance = parameter.role is Role.VARIANCE
                values[parameters.index(parameter)] = max(estimate, 0) if is_variance else estimate
    of_groups = blocks.group_components.by_cell(values[None, blocks.layout.group_variance])
    of_errors = blocks.error_components.by_cell(values[None, blocks.layout.error_variance])
    return FittedModel(
        parameters, values, sample.of_groups(of_groups)[0], sample.of_groups(of_errors)[0]
    )
