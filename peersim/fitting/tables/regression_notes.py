"""The notes on a regression's standard errors, and on the Anderson–Rubin interval."""

from collections.abc import Iterator

import numpy as np

from peersim.data.reshuffling import Reshuffler
from peersim.errors import EstimationError
from peersim.fitting.estimating.estimation import Estimation
from peersim.inference.few_groups import FEW
from peersim.inference.instruments import WEAK_F
from peersim.inference.registry import ANDERSON_RUBIN
from peersim.output.names import PEER_WORDS
from peersim.wording import Alert, Caveat, either, option

_NOTABLE_CHANGE = 0.1  # in a standard error
_MANY_TERMS = 0.1  # group-level ones, for each group
_ALIKE = 0.99  # a correlation


def regression_notes(fitted: Estimation, level: float) -> Iterator[str]:
    estimator = fitted.estimator
    if ANDERSON_RUBIN in estimator.capabilities.offers:
        yield from _on_anderson_rubin(fitted, level)
        yield from _on_ready_made_instruments(fitted)
    if estimator.can_adjust_errors and fitted.sample.clusters is None:
        yield from _on_adjustment(fitted)
        yield from _on_dummies(fitted)
    has_few_groups = fitted.sample.groups < FEW
    if estimator.capabilities.has_permutation_test and has_few_groups and fitted.peer_terms:
        yield _on_few_groups(fitted)


def _on_few_groups(fitted: Estimation) -> str:
    doubt = f"With {fitted.sample.groups} groups, these tests can reject too often."
    if not Reshuffler(fitted.prepared.roster).can_change_groups:
        return doubt
    term = fitted.peer_terms[0]
    how = either(python=f"permutation_test({term!r})", command=f'--permute "{term}"')
    return f"{doubt} For the peers' terms, report a permutation test: {how}."


def _on_adjustment(fitted: Estimation) -> Iterator[str]:
    """Say so if the adjustment would change a standard error by more than a tenth."""
    estimator = fitted.refittable
    if estimator.error_kind.is_adjusted:
        return
    adjusted = estimator.model_copy(update={"se": "adjusted"}).estimate(fitted.sample, None)
    errors = adjusted.in_users_units(fitted.prepared).std_errors[0]
    changes = np.nan_to_num(errors / fitted.estimates.std_errors[0] - 1)
    column = np.abs(changes).argmax()
    change = changes[column]
    if abs(change) > _NOTABLE_CHANGE:
        yield Caveat(
            f"Adjusted for small pools, the standard error of {fitted.estimates.names[column]}"
            f" would be {abs(change):.0%} {'larger' if change > 0 else 'smaller'}.",
            f"Use {option('se', 'adjusted')}, unless you are matching a published table.",
        )


def _on_dummies(fitted: Estimation) -> Iterator[str]:
    sample = fitted.sample
    terms = len(sample.restricted_for)
    if terms > max(_MANY_TERMS * sample.groups, 5):
        yield Caveat(
            f"There are {terms:,} group-level terms for {sample.groups:,} groups, which can make"
            " the standard errors too small.",
            "The adjustment allows only for pools, so absorb any dummies, as in 'y ~ x | school'.",
        )


def _on_ready_made_instruments(fitted: Estimation) -> Iterator[str]:
    """A formula's peer(x) is refused as an instrument without x, but a column hides its origin."""
    roster = fitted.prepared.roster
    columns = roster.covariates
    varying = fitted.sample.varying_covariates
    for name in fitted.sample.instrument_names:
        if any(f"{function}(" in name for function in PEER_WORDS):
            continue
        instrument = roster.instrument_terms[name][roster.seen]
        peer_means = (roster.leave_out(columns[term])[roster.seen] for term in varying)
        if not any(abs(np.corrcoef(instrument, mean)[0, 1]) > _ALIKE for mean in peer_means):
            yield Caveat(
                f"The instrument {name} is not the peer mean of a term.",
                "If it comes from the peers' values of a trait, add the member's own value to the"
                " terms. Without that, λ is biased.",
            )


def _on_anderson_rubin(fitted: Estimation, level: float) -> Iterator[str]:
    try:
        pieces = fitted.interval(ANDERSON_RUBIN, level)
    except EstimationError as error:
        yield Caveat(f"{error} λ's interval is Wald's, which fails if the instruments are weak.")
        return
    if not pieces:
        yield Alert(
            "The AR interval is empty: the instruments disagree about λ, so some have an effect of"
            " their own, or the model is wrong.",
            "Do not report the estimate.",
        )
        return
    shapes = []
    if np.isinf(pieces).any():
        shapes.append("is unbounded")
    if len(pieces) > 1:
        shapes.append(f"comes in {len(pieces)} pieces")
    if shapes:
        yield Caveat(f"The AR interval {' and '.join(shapes)}: {_why_unbounded(fitted, level)}.")
    elif fitted.first_stage().disagrees(level):
        yield Caveat(
            "The AR interval is short partly because the instruments disagree about λ.",
            "Some may have an effect of their own, so try them one at a time.",
        )


def _why_unbounded(fitted: Estimation, level: float) -> str:
    """Far from the estimate, the statistic tends to the first stage's, but with that ceiling."""
    first_stage = fitted.first_stage()
    critical = first_stage.critical_value(level)
    count = first_stage.variables.cluster_count[0]
    assert fitted.first_stage_f is not None
    if fitted.first_stage_f < WEAK_F and count > critical:
        return "these instruments cannot pin λ down"
    units = "groups" if fitted.sample.clusters is None else "clusters"
    ceiling = f"the Anderson–Rubin statistic cannot exceed the number of {units}"
    if count <= critical:
        return f"{ceiling}, {count:,}, so it never reaches its critical value of {critical:.2f}"
    return (
        f"{ceiling} that carry the first stage, and those are too few beside its critical value of"
        f" {critical:.2f}"
    )
