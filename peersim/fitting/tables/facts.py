"""What was fitted, and how. Each fact is stated here once, in the forms that the layouts need."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from peersim.fitting import shown
from peersim.fitting.estimating.estimation import Estimation
from peersim.fitting.tables.naming import Naming
from peersim.output.numbers import counted


class Fact(NamedTuple):
    """A form that is empty is left out."""

    label: str  # of its row, beside other fits
    cell: str  # in that row
    sentence: str = ""  # under the table of one fit
    key: str = ""  # of `number`, for programs
    number: float | None = None
    is_usual: bool = False  # whether the row goes without saying if every fit is like this


class Facts(NamedTuple):
    """In four parts, which each layout puts in its own order."""

    model: list[Fact]
    errors: list[Fact]
    sample: list[Fact]
    statistics: list[Fact]

    @classmethod
    def of(cls, fitted: Estimation, naming: Naming, unlisted: Sequence[str] = ()) -> "Facts":
        """`unlisted` are the factors whose dummies are in the fit, but not in the table."""
        return cls(
            model=_model(fitted, naming, unlisted),
            errors=_errors(fitted, naming),
            sample=_sample(fitted),
            statistics=_statistics(fitted),
        )


def numbers_of(fitted: Estimation) -> dict[str, float | None]:
    """The facts for programs, by their keys. One that the estimator lacks is None."""
    facts = [*_sample(fitted), *_statistics(fitted)]
    return {fact.key: fact.number for fact in facts if fact.key}


def _model(fitted: Estimation, naming: Naming, unlisted: Sequence[str]) -> list[Fact]:
    (mean,) = shown.figures([fitted.outcome_mean], math.nan)
    effects = ", ".join(map(naming.term, [*fitted.pools, *unlisted]))
    if effects:
        fixed_effects = Fact("Fixed effects", effects, f"Fixed effects: {effects}.")
    else:
        is_known = fitted.terms is not None
        fixed_effects = Fact("Fixed effects", "None" if is_known else "", is_usual=True)
    return [
        Fact("Outcome", naming.term(fitted.prepared.outcome)),
        Fact("Outcome's mean", mean),
        Fact("Estimator", naming.estimator(fitted.estimator)),
        fixed_effects,
    ]


def _errors(fitted: Estimation, naming: Naming) -> list[Fact]:
    unit = naming.combination(fitted.clustered_by)
    clusters = fitted.sample.cluster_count
    kind = fitted.estimator.error_kind
    in_words = f"clustered by {unit}" if unit else kind.label
    if unit and clusters is not None:
        in_words += f" ({clusters:,} clusters)"
    if kind.is_adjusted:
        in_words += ", and adjusted"
        if fitted.npools:
            in_words += " for each group's share of its pool"
    if fitted.has_fallback:
        in_words += ", as a fallback"
    cell = "fallback" if fitted.has_fallback else kind.label
    return [
        Fact("Standard errors", cell, f"Standard errors: {in_words}."),
        Fact("Clustered by", unit),
    ]


def _sample(fitted: Estimation) -> list[Fact]:
    rows = fitted.nobs
    groups = fitted.sample.groups
    pools = fitted.npools
    and_pools = f" and {counted([pools], 'pool')}" if pools else ""
    sentence = f"{rows:,} observations in {groups:,} groups{and_pools}."
    return [
        Fact("Observations", f"{rows:,}", sentence, key="nobs", number=rows),
        Fact("Groups", f"{groups:,}", key="ngroups", number=groups),
        Fact("Pools", f"{pools:,}" if pools else "", key="npools", number=pools),
    ]


def _statistics(fitted: Estimation) -> list[Fact]:
    kind = fitted.likelihood_kind or ""
    return [
        _statistic("Log-likelihood", "loglik", fitted.loglik, f"({kind}) {{:,.3f}}"),
        Fact("Likelihood", kind),
        _statistic("First-stage F", "first_stage_f", fitted.first_stage_f, "{:.2f}"),
        _r_squared("R²", None if fitted.npools else fitted.r_squared),
        _r_squared("R² within pools", fitted.r_squared if fitted.npools else None),
    ]


def _r_squared(label: str, share: float | None) -> Fact:
    if share is None:
        return Fact(label, "")
    return Fact(label, f"{share:.3f}", f"{label} {share:.3f}.", key="r_squared", number=share)


def _statistic(label: str, key: str, number: float | None, pattern: str) -> Fact:
    """A number that not every fit has. In a sentence, `pattern` follows the label."""
    if number is None or not math.isfinite(number):
        return Fact(label, "", key=key, number=number)
    sentence = f"{label} {pattern.format(number)}."
    return Fact(label, f"{number:,.2f}", sentence, key=key, number=number)
