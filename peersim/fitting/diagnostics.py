"""Finds what is unusual in a fit, in its estimates, their errors and intervals, and notes it."""

from collections.abc import Iterator

import numpy as np

from peersim.errors import EstimationError
from peersim.estimators.estimates import Estimates, Flag
from peersim.fitting.estimation import LR, Estimation
from peersim.fitting.naming import Naming
from peersim.formula.terms import CONSTANT
from peersim.inference.few_groups import FEW, Influence
from peersim.inference.fit import holds
from peersim.inference.registry import ANDERSON_RUBIN
from peersim.inference.regression import WEAK_F
from peersim.inference.sets import INTERVALS, Intervals
from peersim.model.variances import LARGEST_RATIO
from peersim.notes import Note
from peersim.parameters import GROUP_VARIANCE, Parameter, Role
from peersim.sample import repeats
from peersim.sample.reshuffling import Reshuffler
from peersim.sample.screening import lone_groups

_SIMILAR_PEAK = 3.0  # in ln L; the 95% likelihood-ratio set reaches down 1.92
_FEW_FOR_THE_MODEL = 30  # groups, for the errors that come from the model
_FEW_IN_CATEGORY = 5
_NOTABLE_CHANGE = 0.1  # in a standard error
_MANY_TERMS = 0.1  # group-level ones, for each group


def diagnose(fitted: Estimation, level: float) -> Iterator[Note]:
    """Yield the notes on a fit that hold whatever its table shows."""
    capabilities = fitted.estimator.capabilities
    yield from repeats.on_roster(fitted.prepared.roster)
    yield from fitted.notes()
    yield from _identification_notes(fitted)
    yield from _estimate_notes(fitted)
    yield from _precision_notes(fitted)
    if LR in capabilities.offers:
        yield from _lr_interval_notes(fitted, level)
    if ANDERSON_RUBIN in capabilities.offers:
        yield from _ar_interval_notes(fitted, level)
    if fitted.estimator.can_adjust_errors and fitted.sample.clusters is None:
        yield from _adjustment_notes(fitted)
    peer_terms = fitted.prepared.peer_terms
    if capabilities.has_permutation_test and fitted.sample.groups < FEW and peer_terms:
        can_permute = Reshuffler(fitted.prepared.roster).can_change_groups
        term = peer_terms[0] if can_permute else ""
        yield Note.of(
            "few_groups_for_tests", groups=fitted.sample.groups, term=term, quoted_term=repr(term)
        )


def pool_notes(fitted: Estimation) -> Iterator[Note]:
    """Count the pools, for a list of notes that stands alone. A table counts them itself."""
    pools = fitted.prepared.order.pools
    if pools is not None and fitted.follows_formula:
        groups = np.bincount(pools).tolist()
        name = str(fitted.prepared.roster.pool_factor)
        yield Note.of("absorbed_pools", pools=fitted.npools, name=name, groups=groups)


def _identification_notes(fitted: Estimation) -> Iterator[Note]:
    """Note what λ rests on, and which variation the estimator cannot use."""
    if fitted.follows_formula and fitted.names_of(Role.PEER_EFFECT):
        yield from fitted.estimator.rests_on(fitted.sample, fitted.left_out)
        if fitted.sample.outcome_gaps is not None:
            yield Note.of("subset_multiplier")
        for one in fitted.varying_terms:
            if one.peer_term and one.peer_term.has_other_rows:
                yield Note.of("hand_made_mean", name=one.peer_term.name, of=one.term.name)
    if not fitted.estimator.uses_between:
        estimated = set(fitted.estimates.names)
        if lost := [term for term in fitted.prepared.terms if term not in estimated]:
            yield Note.of("not_estimated_within", variance=GROUP_VARIANCE, terms=lost)
    elif fitted.npools and (lone := lone_groups(fitted.prepared.order)):
        yield lone


def _estimate_notes(fitted: Estimation) -> Iterator[Note]:
    estimates = fitted.estimates
    for reason in fitted.found.messages.values():
        yield Note.of("no_estimate", reason=reason)
    if estimates.has(Flag.NOT_CONVERGED)[0]:
        yield Note.of("not_converged")
    if estimates.has(Flag.AT_LIMIT)[0]:
        yield Note.of("no_interior_maximum")
    yield from _bound_notes(estimates)
    for parameter, value in zip(estimates.parameters, estimates.params[0], strict=True):
        if value < parameter.lower or value > parameter.upper:
            yield _out_of_range_note(fitted, parameter, value)
    if fitted.found.fit:
        top = fitted.found.fit.top
        gap = top.peak_loglik[0] - top.rival_loglik[0]
        if gap < _SIMILAR_PEAK:
            yield Note.of("second_peak", peak=top.rival_lambda[0], gap=gap)


def _bound_notes(estimates: Estimates) -> Iterator[Note]:
    """One note for each bound: λ's, the variances', and that on the ratio of two components."""
    on_bound: dict[tuple[bool, float], list[str]] = {}
    for column in np.flatnonzero(estimates.flags[0] & Flag.ON_BOUND):
        parameter = estimates.parameters[column]
        is_ratio = estimates.params[0, column] != parameter.lower
        bound = LARGEST_RATIO if is_ratio else parameter.lower
        on_bound.setdefault((is_ratio, bound), []).append(parameter.name)
    for (is_ratio, bound), names in on_bound.items():
        yield Note.of("on_bound", names=names, is_ratio=is_ratio, bound=bound)


def _out_of_range_note(fitted: Estimation, parameter: Parameter, value: float) -> Note:
    if parameter.role is Role.VARIANCE:
        can_bound = fitted.takes_option("bounds")
        return Note.of("negative_variance", name=parameter.name, can_bound=can_bound)
    bounds = f"({parameter.lower:g}, {parameter.upper:g})".replace("-", "−")
    no_multiplier = parameter.role is Role.PEER_EFFECT and value > 1
    return Note.of("out_of_range", name=parameter.name, bounds=bounds, no_multiplier=no_multiplier)


def _precision_notes(fitted: Estimation) -> Iterator[Note]:
    """Note standard errors that are missing, or that rest on too few groups."""
    estimates = fitted.estimates
    sample = fitted.sample
    capabilities = fitted.estimator.capabilities
    if fitted.has_fallback:
        yield Note.of("se_fallback")
    is_lacking = np.isnan(estimates.std_errors[0]) & ~np.isnan(estimates.params[0])
    lacking = np.compress(is_lacking, estimates.names).tolist()
    if lacking and not capabilities.gives_covariance:
        yield Note.of("function_gave_no_se", names=lacking)
    elif lacking:
        yield Note.of("no_se", names=lacking, can_cluster=not fitted.clustered_by)
    counts = sample.groups_by_category[0]
    is_thin = sample.groups >= _FEW_FOR_THE_MODEL and counts.min() < _FEW_IN_CATEGORY
    if is_thin and capabilities.uses_categories:
        level = sample.cells.levels[counts.argmin()]
        yield Note.of("thin_category", level=level, groups=counts.min())
    if estimates.influence is not None:
        yield from _few_groups_notes(fitted, estimates.influence)
    elif sample.groups < _FEW_FOR_THE_MODEL:
        yield Note.of("few_groups", groups=sample.groups)
    if len(fitted.roles.cluster_by) > 1:
        yield Note.of("one_way_clustering", columns=fitted.roles.cluster_by)


def _few_groups_notes(fitted: Estimation, influence: Influence) -> Iterator[Note]:
    """Name the estimates that rest on few groups or clusters, with the fewest first."""
    estimates = fitted.estimates
    groups = dict(zip(estimates.names, influence.groups[0].tolist(), strict=True))
    df = dict(zip(estimates.names, influence.df[0].tolist(), strict=True))
    names = np.compress(~np.isnan(estimates.params[0]), estimates.names).tolist()
    few = sorted((name for name in names if groups[name] < FEW), key=groups.__getitem__)
    if not few:
        return
    entries = Naming([fitted], None, fold=True, effects=False).listing(estimates.names)
    listed = {entry for entry in entries if isinstance(entry, str)}
    units = "groups" if influence.variables.clusters is None else "clusters"

    untested = [name for name in few if np.isnan(df[name])]
    if untested:
        note = Note.of("too_few_for_wald", names=untested, units=units)
        yield note if listed.intersection(untested) else note.for_analyst()

    is_conventional = influence.conventional_df is not None
    unreported = {CONSTANT, *fitted.names_of(Role.VARIANCE)}
    tested = [name for name in few if name not in unreported and not np.isnan(df[name])]
    if not is_conventional:  # Their own t is right, so those that a table folds need no mention.
        tested = [name for name in tested if name in listed]
    if not tested:
        return
    total = influence.variables.cluster_count[0]
    note = Note.of(
        "rests_on_few",
        total=total,
        units=units,
        all_are_few=total < FEW,
        counts=[Note.of("effective_groups", name=name, groups=groups[name]) for name in tested],
        conventional_df=df[tested[0]] if is_conventional else None,
    )
    yield note if listed.intersection(tested) else note.for_analyst()


def _adjustment_notes(fitted: Estimation) -> Iterator[Note]:
    """Note where the adjustment for small pools would matter, and where it is not enough."""
    estimator = fitted.refittable
    sample = fitted.sample
    if not estimator.error_kind.is_adjusted:
        adjusted = estimator.model_copy(update={"se": "adjusted"}).estimate(sample, None)
        errors = adjusted.in_users_units(fitted.prepared).std_errors[0]
        changes = np.nan_to_num(errors / fitted.estimates.std_errors[0] - 1)
        column = np.abs(changes).argmax()
        change = changes[column]
        if abs(change) > _NOTABLE_CHANGE:
            name = fitted.estimates.names[column]
            yield Note.of("adjustment_matters", name=name, change=abs(change), is_larger=change > 0)
    terms = len(sample.restricted_for)
    if terms > max(_MANY_TERMS * sample.groups, 5):
        yield Note.of("many_dummies", terms=terms, groups=sample.groups)


def _lr_interval_notes(fitted: Estimation, level: float) -> Iterator[Note]:
    pieces = fitted.intervals((LR,), level)[LR]
    fit = fitted.likelihood(LR)
    if not pieces:
        yield Note.of("no_lr_interval")
        return
    if not (fit.blocks.is_restricted or holds(pieces, fit.peak[0])):
        yield Note.of("lr_from_restricted", peak=fit.restricted.peak[0])
    yield from shape_notes(INTERVALS["lr"], pieces)


def shape_notes(name: str, pieces: Intervals) -> Iterator[Note]:
    """Note what is unusual in a confidence set for λ."""
    if not pieces:
        yield Note.of("empty_set", name=name)
        return
    low = pieces[0][0]
    high = pieces[-1][1]
    reached = [f"{bound:+.0f}" for bound in (low, high) if abs(bound) == 1]
    if reached:
        yield Note.of("set_reaches_bound", name=name, bounds=reached, reaches_one=high == 1)
    if len(pieces) > 1:
        yield Note.of("set_in_pieces", name=name, pieces=len(pieces))


def _ar_interval_notes(fitted: Estimation, level: float) -> Iterator[Note]:
    try:
        pieces = fitted.interval(ANDERSON_RUBIN, level)
    except EstimationError as error:
        yield Note.of("no_ar_interval", reason=str(error))
        return
    is_unbounded = np.isinf(pieces).any()
    if not pieces:
        yield Note.of("empty_ar_interval")
    elif is_unbounded or len(pieces) > 1:
        several = len(pieces) if len(pieces) > 1 else None
        cause = _why_unbounded(fitted, level)
        yield Note.of("odd_ar_interval", is_unbounded=is_unbounded, pieces=several, cause=cause)
    elif fitted.first_stage().disagrees(level):
        yield Note.of("short_ar_interval")


def _why_unbounded(fitted: Estimation, level: float) -> Note:
    """Far from the estimate, the statistic tends to the first stage's, but the clusters cap it."""
    first_stage = fitted.first_stage()
    critical = first_stage.critical_value(level)
    count = first_stage.variables.cluster_count[0]
    units = "groups" if fitted.sample.clusters is None else "clusters"
    if count <= critical:
        return Note.of("too_few_for_ar", units=units, count=count, critical=critical)
    assert fitted.first_stage_f is not None
    if fitted.first_stage_f < WEAK_F:
        return Note.of("weak_instruments")
    return Note.of("too_few_in_first_stage", units=units, critical=critical)
