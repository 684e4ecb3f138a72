"""Linear combinations of a fit's parameters, such as the sum of two coefficients."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from peersim.errors import ConfigError
from peersim.estimators.estimates import Estimates, Flag
from peersim.estimators.restrictions import Restrictions
from peersim.fitting.estimation import Estimation
from peersim.formula import syntax
from peersim.model.numerics.compiled import Floats
from peersim.parameters import Parameters, coefficient
from peersim.settings import listed


def combinations_of(fitted: Estimation, typed: str | Sequence[str]) -> Estimates:
    """An estimate for each expression, under its own text. Commas may also set them apart."""
    expressions = list(dict.fromkeys(one for text in listed(typed) for one in _split(str(text))))
    if not expressions:
        raise ConfigError("There is nothing to combine. Give a sum such as 'x + peer(x)'.")
    estimates = fitted.estimated
    parsed = [_parse(fitted, text, estimates.names) for text in expressions]
    weights, constants = map(np.array, zip(*parsed, strict=True))

    # Each has only the covariances of its own parameters, since another's may be undefined.
    cov = np.full((1, len(weights), len(weights)), np.nan)
    for row, own in enumerate(weights):
        used = np.flatnonzero(own)
        cov[0, row, row] = own[used] @ estimates.cov[0][np.ix_(used, used)] @ own[used]
    influence = estimates.influence
    return Estimates(
        Parameters(map(coefficient, expressions)),
        estimates.params @ weights.T + constants,
        cov,
        failure="",
        flagged={
            flag: (estimates.flags & flag > 0) @ (weights.T != 0)
            for flag in (Flag.ON_BOUND, Flag.AT_LIMIT)
        },
        influence=influence and replace(influence, mix=influence.mix @ weights.T),
    )


def _split(text: str) -> list[str]:
    comma = syntax.first_outside_brackets(text, ",")
    return [text[:comma].strip(), *(_split(text[comma + 1 :]) if comma < len(text) else ())]


def _parse(fitted: Estimation, text: str, names: Sequence[str]) -> tuple[Floats, float]:
    """The weight of each parameter, and the constant that is added."""
    problem = f"'{text}' is not a linear combination of parameters, such as 'x + 2 * peer(x)'."
    if syntax.first_outside_brackets(text, "=") < len(text):
        raise ConfigError(f"{problem} An equation is for a Wald test.")
    restrictions = Restrictions.parse(text, names, fitted.terms, problem=problem)
    if len(restrictions.matrix) > 1:
        raise ConfigError(f"{problem} Name one of its levels.")
    restrictions.require_testable_by(fitted.estimator)
    weights = np.zeros(len(names))
    weights[restrictions.columns] = restrictions.matrix[0]
    return weights, -float(restrictions.values[0])
