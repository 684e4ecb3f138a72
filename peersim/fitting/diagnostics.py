"""What a reader of a fit should be told."""

from collections.abc import Iterator

import numpy as np

from peersim.estimators import Gmm, Graham, Wald
from peersim.estimators.base import Flag
from peersim.estimators.lambda_tests import Intervals
from peersim.estimators.wald import cell_name, form_of
from peersim.fitting.fitted import Fitted
from peersim.model.identification import describe_sizes, describe_source

_FEW = 30  # groups or clusters
_SIMILAR_PEAK = 3.0  # in ln L; the 95% likelihood-ratio set reaches down 1.92
_WEAK_F = 10
_DIFFERS_MUCH = 0.25  # an end of the score set, from the Wald interval's, as a share of its length


def fit_notes(fitted: Fitted) -> list[str]:
    return [*fitted.prepared.notes, *_method(fitted), *_estimates(fitted), *_precision(fitted)]


def _method(fitted: Fitted) -> Iterator[str]:
    estimator, cells, extras = fitted.estimator, fitted.sample.cells, fitted.standardised.extras
    if isinstance(estimator, Graham):
        yield (
            "Graham's estimator fits the full-mean model, in which a member's own outcome is part of"
            " the peer mean: λ = 1 − 1/γ there, and is not the leave-out λ of the other estimators."
        )
        yield f"The sample has {describe_sizes(cells)}."
        if not (strength := extras["first_stage_f"][0]) >= _WEAK_F:
            yield f"The instrument is weak (first-stage F {strength:.1f}): do not trust the errors."
    elif isinstance(estimator, Wald):
        pair = extras["pair"][0]
        counts = [fitted.sample.counts[0, cells.first_alike == cell].sum() for cell in pair]
        names = [f"{cell_name(cells, c)} ({n:,} groups)" for c, n in zip(pair, counts, strict=True)]
        key = "size:category" if len(cells.levels) > 1 else "group size"
        yield f"The {form_of(cells, *pair)} form compares the cells {' and '.join(names)}, by {key}."
    elif estimator.uses_between:
        yield describe_source(cells)
    else:
        yield f"λ is identified by differences in group size: {describe_sizes(cells)}."
        if lost := [term for term in fitted.prepared.terms if term not in fitted.estimates.names]:
            listed = ", ".join(lost[:8]) + (f" and {len(lost) - 8} more" if len(lost) > 8 else "")
            yield (
                "This estimator uses only variation within groups, so it cannot estimate sigma2_alpha"
                f" or these terms, which have none of their own: {listed}."
            )
    if isinstance(estimator, Gmm):
        yield (
            f"Moments: {', '.join(estimator.moments)}. Instruments: {estimator.instruments}."
            f" Weights: {estimator.weights}."
        )


def _estimates(fitted: Fitted) -> Iterator[str]:
    estimates = fitted.estimates
    values, flags = dict(zip(estimates.names, estimates.params[0], strict=True)), estimates.flags[0]
    yield from (f"{message}." for message in fitted.standardised.messages.values())
    if flags[0] & Flag.NOT_CONVERGED:
        yield "The search failed to converge: these are the best values found, not a maximum."
    if flags[0] & Flag.AT_LIMIT:
        yield (
            "The likelihood has no interior maximum: it rises to the limit of its domain, where these"
            " values were taken. Their standard errors are infinite."
        )
    for name, flag in zip(estimates.names, flags, strict=True):
        if flag & Flag.ON_BOUND:
            yield (
                f"{name} is on its bound of {values[name]:g}, so it has no Wald p-value, and the"
                " other standard errors are only a guide."
            )
    if values.get("sigma2_alpha", 0) < 0:
        yield "sigma2_alpha is a negative variance, outside the model. bounds=model keeps it at 0."
    if abs(values["lambda"]) > 1:
        yield "lambda is outside (−1, 1), where the model's theory holds."
    if "peaks" in fitted.standardised.extras:
        (_, highest), (where, second) = fitted.standardised.extras["peaks"][0]
        if highest - second < _SIMILAR_PEAK:
            yield (
                f"The likelihood has a second peak of similar height at λ = {where:.3f}, only"
                f" {highest - second:.2f} lower in logs. The Wald interval ignores it."
            )


def _precision(fitted: Fitted) -> Iterator[str]:
    estimates, sample = fitted.estimates, fitted.sample
    if estimates.flags[0, 0] & Flag.SE_FALLBACK:
        yield (
            "The covariance that was asked for has a negative variance or is not definite here. The"
            " standard errors fall back to a sandwich of the groups' own scores, which cannot fail so."
        )
    lacking = np.isnan(estimates.std_errors[0]) & ~np.isnan(estimates.params[0])
    if lacking.any():
        yield (
            f"No standard error for {', '.join(np.array(estimates.names)[lacking])}: the estimated"
            " covariance has a negative or undefined variance there. Try se=cluster."
        )
    if sample.groups < _FEW:
        yield f"There are only {sample.groups} groups, and the inference is for many."
    elif sample.clusters is not None and (clusters := sample.clusters.max() + 1) < _FEW:
        yield f"There are only {clusters} clusters, so the standard errors may be too small."


def score_set_notes(pieces: Intervals, wald: tuple[float, float]) -> Iterator[str]:
    if not pieces:
        yield "The score set is empty: the test rejects every λ in (−1, 1), so the model fits badly."
        return
    low, high = pieces[0][0], pieces[-1][1]
    if reached := [f"{bound:+.0f}" for bound in (low, high) if abs(bound) == 1]:
        yield f"The score set reaches the bound at {' and '.join(reached)}: the data do not limit λ there."
    if len(pieces) > 1:
        yield f"The score set comes in {len(pieces)} pieces."
    gap = max(abs(low - wald[0]), abs(high - wald[1]))
    if not gap < _DIFFERS_MUCH * (wald[1] - wald[0]):
        yield "The score set differs much from the Wald interval. Report the score set: it keeps its size."
