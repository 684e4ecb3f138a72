"""What a reader of a fit should be told."""

from collections.abc import Iterator

import numpy as np

from peersim.estimators.base import Flag
from peersim.fitting.fitted import Fitted
from peersim.inference.fit import Intervals
from peersim.output.numbers import some_of

_FEW = 30  # groups or clusters
_FEW_IN_CATEGORY = 5
_SIMILAR_PEAK = 3.0  # in ln L; the 95% likelihood-ratio set reaches down 1.92
_DIFFERS_MUCH = 0.25  # an end of the score set, from the Wald interval's, as a share of its length


def fit_notes(fitted: Fitted) -> list[str]:
    return [*fitted.prepared.notes, *_method(fitted), *_estimates(fitted), *_precision(fitted)]


def _method(fitted: Fitted) -> Iterator[str]:
    yield from fitted.estimator.notes(fitted.sample, fitted.standardised)
    lost = [term for term in fitted.prepared.terms if term not in fitted.estimates.names]
    if lost and not fitted.estimator.uses_between:
        yield (
            "This estimator uses only variation within groups, so it cannot estimate"
            f" sigma2_alpha or these terms, which have none of their own: {some_of(lost)}."
        )


def _estimates(fitted: Fitted) -> Iterator[str]:
    estimates = fitted.estimates
    values, flags = dict(zip(estimates.names, estimates.params[0], strict=True)), estimates.flags[0]
    yield from (f"{message}." for message in fitted.standardised.messages.values())
    if flags[0] & Flag.NOT_CONVERGED:
        yield "The search failed to converge: these are the best values found, not a maximum."
    if flags[0] & Flag.AT_LIMIT:
        yield (
            "The likelihood has no interior maximum: it rises to the limit of its domain, where"
            " these values were taken. Their standard errors are infinite."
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
        consequence = ", so there is no social multiplier" if values["lambda"] > 1 else ""
        yield f"lambda is outside the model's range of (−1, 1){consequence}."
    if fit := fitted.standardised.fit:
        (_, highest), (where, second) = fit.top.peaks[0]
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
            " standard errors fall back to a sandwich of the groups' own scores."
        )
    lacking = np.isnan(estimates.std_errors[0]) & ~np.isnan(estimates.params[0])
    if lacking.any():
        yield (
            f"No standard error for {', '.join(np.array(estimates.names)[lacking])}: the estimated"
            " covariance has a negative or undefined variance there. Try se=cluster."
        )
    counts = (sample.counts @ sample.cells.membership)[0]
    if sample.groups >= _FEW and counts.min() < _FEW_IN_CATEGORY:
        level = sample.cells.levels[counts.argmin()]
        yield f"Category '{level}' has only {counts.min():.0f} groups, few for its variance."
    if sample.groups < _FEW:
        yield f"There are only {sample.groups} groups, and the standard errors assume many."
    if sample.clusters is not None and (clusters := sample.clusters.max() + 1) < _FEW:
        yield f"There are only {clusters} clusters, so the standard errors may be too small."


def score_set_notes(pieces: Intervals, wald: tuple[float, float]) -> Iterator[str]:
    if not pieces:
        yield "The score set is empty: the test rejects every λ in (−1, 1). The model fits badly."
        return
    low, high = pieces[0][0], pieces[-1][1]
    if reached := " and ".join(f"{bound:+.0f}" for bound in (low, high) if abs(bound) == 1):
        beyond = ", and set no upper limit to the social multiplier" if high == 1 else ""
        yield f"The score set reaches the bound at {reached}: the data allow such a λ{beyond}."
    if len(pieces) > 1:
        yield f"The score set comes in {len(pieces)} pieces."
    gap = max(abs(low - wald[0]), abs(high - wald[1]))
    if not gap < _DIFFERS_MUCH * (wald[1] - wald[0]):
        yield "The score set differs much from the Wald interval, and is the one to report."
