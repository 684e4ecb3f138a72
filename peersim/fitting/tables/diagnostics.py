"""The notes on what is unusual in a fit: its data, its estimates, their errors and intervals."""

from collections.abc import Iterator

import numpy as np

from peersim.data import repeats
from peersim.estimators.estimates import Estimates, Flag
from peersim.fitting.estimating.estimation import LR, Estimation
from peersim.fitting.tables.precision import precision_notes
from peersim.fitting.tables.regression_notes import regression_notes
from peersim.inference.fit import Intervals, holds
from peersim.model.variances import LARGEST_RATIO
from peersim.parameters import Parameter, Role
from peersim.wording import Alert, Caveat, option

_SIMILAR_PEAK = 3.0  # in ln L; the 95% likelihood-ratio set reaches down 1.92


def fit_notes(fitted: Estimation, level: float) -> list[str]:
    return [
        *repeats.on_roster(fitted.prepared.roster, fitted.formula, fitted.roles.group),
        *fitted.notes(),
        *_estimates(fitted),
        *precision_notes(fitted),
        *_lr_interval(fitted, level),
        *regression_notes(fitted, level),
    ]


def _estimates(fitted: Estimation) -> Iterator[str]:
    estimates = fitted.estimates
    yield from (Caveat(f"{message}.") for message in fitted.found.messages.values())
    if estimates.has(Flag.NOT_CONVERGED)[0]:
        yield Alert(
            "The search failed to converge: these are the best values found, not a maximum."
        )
    if estimates.has(Flag.AT_LIMIT)[0]:
        yield Alert(
            "The likelihood has no interior maximum: it rises to the limit of its domain, where"
            " these values were taken. Their standard errors are infinite."
        )
    yield from _on_bounds(estimates)
    for parameter, value in zip(estimates.parameters, estimates.params[0], strict=True):
        if value < parameter.lower or value > parameter.upper:
            yield _outside_bounds(fitted, parameter, value)
    if fitted.found.fit:
        top = fitted.found.fit.top
        gap = top.peak_loglik[0] - top.rival_loglik[0]
        if gap < _SIMILAR_PEAK:
            yield Caveat(
                "The likelihood has a second peak of similar height at"
                f" λ = {top.rival_lambda[0]:.3f}.",
                f"It is only {gap:.2f} lower in logs. The standard errors ignore it.",
            )


def _on_bounds(estimates: Estimates) -> Iterator[Caveat]:
    """One note for each bound: λ's, the variances', and that on the ratio of two components."""
    on_bound: dict[str, list[str]] = {}
    for column in np.flatnonzero(estimates.flags[0] & Flag.ON_BOUND):
        parameter = estimates.parameters[column]
        bound = f"bound of {parameter.lower:g}"
        if estimates.params[0, column] != parameter.lower:
            bound = f"bound, a factor of {LARGEST_RATIO} between the two sizes"
        on_bound.setdefault(bound, []).append(parameter.name)
    for bound, names in on_bound.items():
        is_one = len(names) == 1
        yield Caveat(
            f"{' and '.join(names)} {'is on its' if is_one else 'are on their'} {bound}, so the"
            " standard errors are only a guide.",
            f"{'It has' if is_one else 'They have'} no Wald p-value.",
        )


def _outside_bounds(fitted: Estimation, parameter: Parameter, value: float) -> Caveat:
    if parameter.role is Role.VARIANCE:
        remedy = f"{option('bounds', 'model')} keeps it at 0."
        return Caveat(
            f"{parameter.name} is a negative variance, outside the model.",
            remedy if "bounds" in fitted.estimator.model_fields_set else "",
        )
    bounds = f"({parameter.lower:g}, {parameter.upper:g})".replace("-", "−")
    has_no_multiplier = parameter.role is Role.PEER_EFFECT and value > 1
    consequence = ", so there is no social multiplier" if has_no_multiplier else ""
    return Caveat(f"{parameter.name} is outside the model's range of {bounds}{consequence}.")


def _lr_interval(fitted: Estimation, level: float) -> Iterator[str]:
    if LR not in fitted.estimator.capabilities.offers:
        return
    pieces = fitted.intervals((LR,), level)[LR]
    fit = fitted.likelihood(LR)
    if not pieces:
        yield Caveat("There is no LR interval: the restricted likelihood has no maximum.")
        return
    if not (fit.blocks.is_restricted or holds(pieces, fit.peak[0])):
        yield Caveat(
            "The LR interval comes from the restricted likelihood, and the estimate from the full."
            f" The restricted one peaks at λ = {fit.restricted.peak[0]:.3f}.",
            f"With {option('likelihood', 'restricted')}, they come from the same one.",
        )
    yield from shape_notes("LR interval", pieces)


def shape_notes(name: str, pieces: Intervals) -> Iterator[str]:
    """What is unusual in a confidence set for λ."""
    if not pieces:
        yield Caveat(
            f"The {name} is empty: the test rejects every λ in (−1, 1).", "The model fits badly."
        )
        return
    low = pieces[0][0]
    high = pieces[-1][1]
    reached = " and ".join(f"{bound:+.0f}" for bound in (low, high) if abs(bound) == 1)
    if reached:
        beyond = " They set no upper limit to the social multiplier." if high == 1 else ""
        yield Caveat(
            f"The {name} reaches the model's bound at {reached}.",
            f"The data allow such a λ.{beyond}",
        )
    if len(pieces) > 1:
        yield f"The {name} comes in {len(pieces)} pieces."
