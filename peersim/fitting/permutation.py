"""The permutation test of one term of a reduced form, as a fit reports it."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from peersim.estimators import estimators_that
from peersim.estimators.declarations import PermutationCount
from peersim.estimators.permutation import Reshuffles
from peersim.fitting.estimation import Estimation
from peersim.notes import Note
from peersim.printing import PrintedTest, p_equals
from peersim.settings import Settings, Whole
from peersim.simulation.execution.progress import console_for, progress_bar


class PermutationSettings(Settings):
    permutations: PermutationCount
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
    if not fitted.estimator.capabilities.has_permutation_test:
        raise fitted.refusal("The permutation test", estimators_that("has_permutation_test"))
    reshuffles = Reshuffles(fitted.refittable, fitted.prepared, fitted.estimates, term)
    rng = np.random.default_rng(settings.seed)
    total = settings.permutations
    console = console_for(settings.progress)
    with progress_bar(console, "Reshuffling", total, announce=False) as advance:
        pvalue, failed = reshuffles.test(rng, total, advance)
    where = "within pools" if fitted.npools else "across all groups"
    name = f"Permutation test of {term}, {where}"
    return PermutationTest(name, reshuffles.observed, pvalue, total, failed)
