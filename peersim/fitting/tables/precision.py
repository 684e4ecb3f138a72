"""The notes on standard errors that are missing, or that rest on too few groups."""

from collections.abc import Iterator

import numpy as np

from peersim.fitting.estimating.estimation import Estimation
from peersim.fitting.tables.naming import Naming
from peersim.inference.regression import Variables
from peersim.output.numbers import counted, some_of
from peersim.wording import Caveat, option

_FEW = 30  # groups or clusters
_FEW_IN_CATEGORY = 5
_FEW_FOR_A_TERM = 8  # effective clusters; with fewer, a 5% test rejects over 10% of the time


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
    if len(fitted.roles.cluster_by) > 1:
        *first, last = fitted.roles.cluster_by
        yield Caveat(
            f"The clustering is one-way: a cluster is one combination of {', '.join(first)} and"
            f" {last}. That is finer than either, unless one lies within the other.",
            "There is no two-way clustering. To allow for more, cluster by one column alone.",
        )
    clusters = sample.cluster_count
    if clusters is not None and clusters < _FEW:
        yield Caveat(
            f"There are only {clusters} clusters, so the standard errors may be too small."
        )
    if (clusters or sample.groups) >= _FEW and fitted.has_empirical_errors:
        yield from _on_rare_terms(fitted)


def _on_rare_terms(fitted: Estimation) -> Iterator[str]:
    """A term such as a rare treatment is fitted to its few groups' shocks, and so hides them."""
    listed = Naming([fitted], None).listing(fitted.estimates.names, fold=True).listed
    counts = _effective_clusters(fitted)
    rare = [term for term in listed if counts.get(term, np.inf) < _FEW_FOR_A_TERM]
    if not rare:
        return
    unit = "group" if fitted.sample.clusters is None else "cluster"
    how_many = counted([round(counts[term]) for term in rare], unit)
    names = some_of(rare)
    subject = f"coefficient of {names} rests" if len(rare) == 1 else f"coefficients of {names} rest"
    yield Caveat(
        f"The {subject} in effect on {how_many}. So few can make a standard error much too small."
    )


def _effective_clusters(fitted: Estimation) -> dict[str, float]:
    """For each group-level term, how many clusters its least-squares coefficient rests on."""
    prepared = fitted.prepared
    covariates = prepared.sample.covariates
    group_level = covariates[: prepared.basis.group_level]
    if not group_level:
        return {}
    to_users, _ = prepared.coefficient_map(covariates)
    variables = Variables.of(prepared.sample)
    terms = variables.columns(range(1, 1 + len(covariates)))
    counts = variables.effective_clusters(terms, to_users[: len(group_level)])[0]
    return dict(zip(group_level, counts.tolist(), strict=True))
