"""The permutation test of one term of a reduced form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import linalg

from peersim.errors import ConfigError, EstimationError, PeersimError, suggest
from peersim.estimators import estimators_that
from peersim.fitting.estimation import Estimation
from peersim.fitting.printing import PrintedTest, p_equals
from peersim.inference.random_assignment import MOST_PERMUTATIONS
from peersim.inference.regression import regress
from peersim.inference.variables import Clustering, Variables
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.numerics.linalg import SINGULAR
from peersim.notes import Note
from peersim.sample.columns import triangle
from peersim.sample.reshuffling import QuickColumns, Reshuffler
from peersim.settings import Settings, Whole
from peersim.simulation.execution.progress import console_for, progress_bar

_BATCH = 2**18  # values in memory at a time, unless one reshuffle has more
_TIE = 1e-7  # Two |t| that differ by less than this share are equal.


class PermutationSettings(Settings):
    permutations: Annotated[Whole, Field(ge=1, le=MOST_PERMUTATIONS)]
    seed: Annotated[Whole, Field(ge=0)]
    progress: bool = True


@dataclass(frozen=True)
class PermutationTest(PrintedTest):
    """What `FitResult.permutation_test` returns.

    Attributes
    ----------
    name : str
        The test and its hypothesis, in words.
    statistic : float
        The term's t, with the fit's own standard error.
    pvalue : float
    permutations : int
    failed : int
        The reshuffles in which the term had no t. They count as having a large one.
    """

    name: str
    statistic: float
    pvalue: float
    permutations: int
    failed: int

    @property
    def _line(self) -> Note:
        return Note.of(
            "permutation_test",
            title=self.name,
            statistic=self.statistic,
            pvalue=p_equals(self.pvalue),
            permutations=self.permutations,
            failed=self.failed,
        )


@np.errstate(all="ignore")
def permutation_test(
    fitted: Estimation, term: str, settings: PermutationSettings
) -> PermutationTest:
    observed = _observed_t(fitted, term)
    reshuffler = Reshuffler(fitted.prepared.roster)
    if not reshuffler.can_change_groups:
        raise ConfigError(
            "There is no permutation test: members move within the cells of"
            f" {' and '.join(map(str, fitted.pools))}, and no cell has two groups. Keep after |"
            " only the factors within which members were assigned."
        )
    quick = _quick_regression(fitted, term, reshuffler, observed)

    rng = np.random.default_rng(settings.seed)
    total = settings.permutations
    step = max(_BATCH // (len(reshuffler.roster) * len(fitted.sample.means)), 1)
    smaller = failed = 0
    console = console_for(settings.progress)
    with progress_bar(console, "Reshuffling", total, announce=False) as advance:
        for start in range(0, total, step):
            reshuffles = [reshuffler.draw(rng) for _ in range(min(step, total - start))]
            found = np.full(len(reshuffles), np.nan) if quick is None else quick.t(reshuffles)
            for index in np.flatnonzero(~np.isfinite(found)):  # A refit drops collinear terms.
                found[index] = refitted_t(fitted, term, reshuffler, reshuffles[index])
            smaller += int((np.abs(found) < abs(observed) * (1 - _TIE)).sum())
            failed += int(np.isnan(found).sum())
            advance(len(found))
    where = "within pools" if fitted.npools else "across all groups"
    pvalue = (1 + total - smaller) / (1 + total)
    return PermutationTest(f"Permutation test of {term}, {where}", observed, pvalue, total, failed)


def _observed_t(fitted: Estimation, term: str) -> float:
    if not fitted.estimator.capabilities.has_permutation_test:
        raise fitted.refusal("The permutation test", estimators_that("has_permutation_test"))
    if term not in fitted.peer_terms:
        is_fitted = term in fitted.estimates.names
        fault = "has no peer() or the like in it" if is_fitted else "has no coefficient in this fit"
        hint = "The fit has no term like peer(x)."
        if fitted.peer_terms:
            hint = suggest(str(term), fitted.peer_terms)
        raise ConfigError(f"There is no permutation test of '{term}', which {fault}. {hint}")
    column = fitted.estimates.names.index(term)
    observed = fitted.estimates.params[0, column] / fitted.estimates.std_errors[0, column]
    if math.isnan(observed):
        raise EstimationError(f"There is no permutation test of {term}: it has no standard error.")
    return float(observed)


def _quick_regression(
    fitted: Estimation, term: str, reshuffler: Reshuffler, observed: float
) -> "QuickRegression | None":
    """The fast path, if the terms allow it and it gives the estimator's own t on the sample."""
    # With the term last, its t is that of the last of the orthonormal columns.
    terms = sorted(fitted.sample.covariates, key=lambda name: name == term)
    columns = QuickColumns.of(reshuffler, terms)
    if columns is None:
        return None
    quick = QuickRegression(fitted, columns)
    (t,) = quick.t([reshuffler.roster.grouping.members])
    return quick if np.isclose(abs(t), abs(observed)) else None


def refitted_t(fitted: Estimation, term: str, reshuffler: Reshuffler, members: Ints) -> float:
    """The term's t, as `fit` would find it on the reshuffled data, or NaN."""
    estimator = fitted.refittable
    try:
        prepared = estimator.prepare_roster(reshuffler.regrouped(members))
    except PeersimError:
        return math.nan
    estimates = estimator.estimate(prepared.sample).in_users_units(prepared)
    ratios = estimates.params[0] / estimates.std_errors[0]
    return dict(zip(estimates.names, ratios.tolist(), strict=True)).get(term, math.nan)


class QuickRegression:
    """The fit's regression on a batch of reshuffles, in a basis that is found only once."""

    def __init__(self, fitted: Estimation, columns: QuickColumns) -> None:
        self._roster = roster = fitted.prepared.roster
        self._columns = columns
        self._fixed_effects = fitted.sample.fixed_effects
        self._se: Clustering = "adjusted" if fitted.estimator.error_kind.is_adjusted else "cluster"
        raw = columns.after(roster.grouping.members)[1:, roster.seen]
        if roster.pool is not None:
            pool = roster.member_pool[roster.seen]
            totals = segments.label_totals(raw.T[None], pool[None])[0]
            raw -= totals.T / np.bincount(pool)[pool]
        upper = triangle(raw)
        upper *= np.sign(np.diag(upper))[:, None]
        self._mix = linalg.block_diag(1, linalg.solve_triangular(upper, np.eye(len(upper))).T)

    def t(self, reshuffles: Sequence[Ints]) -> Floats:
        """The last term's t in each reshuffle. It is NaN where any terms are collinear."""
        roster = self._roster
        places = roster.by_group.items
        outcomes = np.count_nonzero(roster.seen)
        rows = np.empty((len(self._mix), len(reshuffles), outcomes))
        seen = np.empty((len(reshuffles), len(roster.size)), dtype=np.int64)
        for index, members in enumerate(reshuffles):
            fitted_places = places[roster.seen[members[places]]]
            columns = self._columns.after(members).take(fitted_places, axis=1)
            np.matmul(self._mix, columns, out=rows[:, index])
            seen[index] = np.bincount(roster.group[fitted_places], minlength=len(roster.size))
        pools = None if roster.pool is None else np.tile(roster.pool, (len(seen), 1))
        variables = Variables.of_rows(rows.reshape(len(rows), -1), seen, pools, roster.clusters)
        variables = replace(variables, fixed_effects=self._fixed_effects)
        found = regress(variables, variables.columns(range(1, len(self._mix))), self._se)
        t = found.slopes[:, -1] / np.sqrt(found.cov[:, -1, -1])
        squares = np.diagonal(variables.gram, axis1=1, axis2=2)[:, 1:]  # In the fit, each is 1.
        return np.where(squares.min(axis=1) > SINGULAR, t, np.nan)
