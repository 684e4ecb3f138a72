"""The notes on standard errors that are missing, or that rest on too few groups."""

from collections.abc import Iterator

import numpy as np

from peersim.fitting.estimating.estimation import Estimation
from peersim.fitting.tables.naming import Naming
from peersim.inference.few_groups import FEW, Influence
from peersim.output.numbers import some_of
from peersim.parameters import Role
from peersim.wording import Caveat, option

_FEW_FOR_THE_MODEL = 30  # groups, for the errors that come from the model
_FEW_IN_CATEGORY = 5
_MOST_NAMED = 5


def precision_notes(fitted: Estimation) -> Iterator[str]:
    """Tables state the kind of standard error and the number of groups themselves."""
    estimates = fitted.estimates
    sample = fitted.sample
    if fitted.has_fallback:
        yield (
            "The covariance that was asked for has a negative variance or is not definite here. The"
            " standard errors fall back to a sandwich of the groups' own scores."
        )
    lacking = np.isnan(estimates.std_errors[0]) & ~np.isnan(estimates.params[0])
    names = ", ".join(np.array(estimates.names)[lacking])
    if lacking.any() and not fitted.estimator.capabilities.gives_covariance:
        yield Caveat(f"The function gave no standard error for {names}.")
    elif lacking.any():
        yield Caveat(
            f"No standard error for {names}: the estimated"
            " covariance has a negative or undefined variance there.",
            "" if fitted.clustered_by else f"Try {option('se', 'cluster')}.",
        )
    counts = sample.groups_by_category[0]
    is_thin = sample.groups >= _FEW_FOR_THE_MODEL and counts.min() < _FEW_IN_CATEGORY
    if is_thin and fitted.estimator.capabilities.uses_categories:
        level = sample.cells.levels[counts.argmin()]
        yield Caveat(
            f"Category '{level}' has only {counts.min():.0f} groups, few for its variance."
        )
    if estimates.influence is not None:
        yield from _on_few_groups(fitted, estimates.influence)
    elif sample.groups < _FEW_FOR_THE_MODEL:
        yield f"There are only {sample.groups} groups, and the standard errors assume many."
    if len(fitted.roles.cluster_by) > 1:
        *first, last = fitted.roles.cluster_by
        yield Caveat(
            f"The clustering is one-way: a cluster is one combination of {', '.join(first)} and"
            f" {last}. That is finer than either, unless one lies within the other.",
            "There is no two-way clustering. To allow for more, cluster by one column alone.",
        )


def _on_few_groups(fitted: Estimation, influence: Influence) -> Iterator[str]:
    """Name the estimates that rest on few groups or clusters, with the fewest first."""
    estimates = fitted.estimates
    groups = dict(zip(estimates.names, influence.groups[0].tolist(), strict=True))
    df = dict(zip(estimates.names, influence.df[0].tolist(), strict=True))
    names = np.compress(~np.isnan(estimates.params[0]), estimates.names).tolist()
    few = sorted((name for name in names if groups[name] < FEW), key=groups.__getitem__)
    listed = set(Naming([fitted], None).listing(estimates.names, fold=True).listed)
    units = "groups" if influence.variables.clusters is None else "clusters"

    untested = [name for name in few if np.isnan(df[name])]
    if untested:
        note = (
            f"There is no Wald p-value or interval for what rests in effect on two {units} or"
            f" fewer, and its standard error says little: {some_of(untested, _MOST_NAMED)}."
        )
        yield Caveat(note) if listed.intersection(untested) else note

    is_conventional = influence.conventional_df is not None
    unread = {"Intercept", *(p.name for p in estimates.parameters if p.role is Role.VARIANCE)}
    tested = [name for name in few if name not in unread and not np.isnan(df[name])]
    if not is_conventional:  # Their own t is right, so those that a table folds need no mention.
        tested = [name for name in tested if name in listed]
    if not tested:
        return
    total = influence.variables.cluster_count[0]
    fact = f"These estimates rest in effect on few of the {total:,} {units}"
    if total < FEW:
        fact = f"There are only {total} {units}, and estimates rest in effect on that many or fewer"
    counts = some_of([f"{name} ({groups[name]:.0f})" for name in tested], _MOST_NAMED)
    consequence = "Their Wald tests use t, with one degree of freedom fewer."
    if is_conventional:
        consequence = (
            f"Their tests keep the conventional t({df[tested[0]]:.0f}), which rejects too often"
            " where the count is far lower."
        )
    note = f"{fact}: {counts}. {consequence}"
    yield Caveat(note) if listed.intersection(tested) else note
