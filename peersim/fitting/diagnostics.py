"""What a reader of a fit should be told."""

from collections.abc import Iterator, Mapping

import numpy as np

from peersim.estimators.base import Flag
from peersim.fitting.estimation import LR, SCORE_SET, Estimation
from peersim.fitting.inference import ChiSquareTest, LambdaTest
from peersim.inference.fit import Intervals
from peersim.wording import Caveat, option

_FEW = 30  # groups or clusters
_FEW_IN_CATEGORY = 5
_SIMILAR_PEAK = 3.0  # in ln L; the 95% likelihood-ratio set reaches down 1.92


def fit_notes(fitted: Estimation, level: float) -> list[str]:
    return [
        *fitted.notes(),
        *_estimates(fitted),
        *_precision(fitted),
        *_lr_interval(fitted, level),
    ]


def _estimates(fitted: Estimation) -> Iterator[str]:
    estimates = fitted.estimates
    values, flags = dict(zip(estimates.names, estimates.params[0], strict=True)), estimates.flags[0]
    yield from (Caveat(f"{message}.") for message in fitted.found.messages.values())
    if flags[0] & Flag.NOT_CONVERGED:
        yield Caveat(
            "The search failed to converge: these are the best values found, not a maximum."
        )
    if flags[0] & Flag.AT_LIMIT:
        yield Caveat(
            "The likelihood has no interior maximum: it rises to the limit of its domain, where"
            " these values were taken. Their standard errors are infinite."
        )
    for name, flag in zip(estimates.names, flags, strict=True):
        if flag & Flag.ON_BOUND:
            yield Caveat(
                f"{name} is on its bound of {values[name]:g}, so the standard errors are only a"
                " guide.",
                "It has no Wald p-value.",
            )
    if values.get("sigma2_alpha", 0) < 0:
        remedy = f"{option('bounds', 'model')} keeps it at 0."
        yield Caveat(
            "sigma2_alpha is a negative variance, outside the model.",
            remedy if "bounds" in fitted.estimator.model_fields_set else "",
        )
    if abs(lam := values.get("lambda", 0)) > 1:
        consequence = ", so there is no social multiplier" if lam > 1 else ""
        yield Caveat(f"lambda is outside the model's range of (−1, 1){consequence}.")
    if fit := fitted.found.fit:
        (_, highest), (where, second) = fit.top.peaks[0]
        if highest - second < _SIMILAR_PEAK:
            yield Caveat(
                f"The likelihood has a second peak of similar height at λ = {where:.3f}.",
                f"It is only {highest - second:.2f} lower in logs. The standard errors ignore it.",
            )


def _precision(fitted: Estimation) -> Iterator[str]:
    """Tables state the kind of standard error and the number of groups themselves."""
    estimates, sample = fitted.estimates, fitted.sample
    if fitted.has_fallback:
        yield (
            "The covariance that was asked for has a negative variance or is not definite here. The"
            " standard errors fall back to a sandwich of the groups' own scores."
        )
    lacking = np.isnan(estimates.std_errors[0]) & ~np.isnan(estimates.params[0])
    names = ", ".join(np.array(estimates.names)[lacking])
    if lacking.any() and not fitted.estimator.gives_covariance:
        yield Caveat(f"The function gave no standard error for {names}.")
    elif lacking.any():
        yield Caveat(
            f"No standard error for {names}: the estimated"
            " covariance has a negative or undefined variance there.",
            "" if fitted.clustered_by else f"Try {option('se', 'cluster')}.",
        )
    counts = (sample.counts @ sample.cells.membership)[0]
    if sample.groups >= _FEW and counts.min() < _FEW_IN_CATEGORY:
        level = sample.cells.levels[counts.argmin()]
        yield Caveat(
            f"Category '{level}' has only {counts.min():.0f} groups, few for its variance."
        )
    if sample.groups < _FEW:
        yield f"There are only {sample.groups} groups, and the standard errors assume many."
    if sample.clusters is not None and (clusters := sample.clusters.max() + 1) < _FEW:
        yield Caveat(
            f"There are only {clusters} clusters, so the standard errors may be too small."
        )


def _lr_interval(fitted: Estimation, level: float) -> Iterator[str]:
    if LR not in fitted.estimator.offers:
        return
    pieces, fit = fitted.intervals((LR,), level)[LR], fitted.likelihood(LR)
    if not pieces:
        yield Caveat("There is no LR interval: the restricted likelihood has no maximum.")
        return
    if not (fit.blocks.restricted or holds(pieces, fit.peak[0])):
        yield Caveat(
            "The LR interval comes from the restricted likelihood, and the estimate from the full."
            f" The restricted one peaks at λ = {fit.restricted.peak[0]:.3f}.",
            f"With {option('likelihood', 'restricted')}, they come from the same one.",
        )
    yield from shape_notes("LR interval", pieces)


def holds(pieces: Intervals, lam: float) -> bool:
    return any(low <= lam <= high for low, high in pieces)


def shape_notes(name: str, pieces: Intervals) -> Iterator[str]:
    """What is unusual in a confidence set for λ."""
    if not pieces:
        yield Caveat(
            f"The {name} is empty: the test rejects every λ in (−1, 1).", "The model fits badly."
        )
        return
    low, high = pieces[0][0], pieces[-1][1]
    if reached := " and ".join(f"{bound:+.0f}" for bound in (low, high) if abs(bound) == 1):
        beyond = " They set no upper limit to the social multiplier." if high == 1 else ""
        yield Caveat(
            f"The {name} reaches the model's bound at {reached}.",
            f"The data allow such a λ.{beyond}",
        )
    if len(pieces) > 1:
        yield f"The {name} comes in {len(pieces)} pieces."


def contradiction(test: ChiSquareTest, intervals: Mapping[str, Intervals], level: float) -> Caveat:
    """What to add to a test's line if it is at odds with an interval that is given beside it."""
    if not isinstance(test, LambdaTest):
        return Caveat("")
    accepts = test.pvalue >= 1 - level
    facts, advice = [], ""
    if (lr := intervals.get(LR)) and holds(lr, test.null) != accepts:
        facts.append(
            f"The LR interval disagrees: it {'excludes' if accepts else 'holds'} {test.null:g}."
        )
        advice = "Report that interval, and the robust likelihood-ratio test."
    pieces = intervals.get(SCORE_SET)
    if test.method == "score" and pieces is not None and accepts and not holds(pieces, test.null):
        facts.append(
            f"The score set drops the piece that holds {test.null:g}, since the likelihood is far"
            " below its peak there."
        )
    return Caveat(" ".join(facts), advice)
