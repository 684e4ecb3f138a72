"""What a result's tests return."""

import math
from dataclasses import dataclass, field

import numpy as np

from peersim.errors import EstimationError
from peersim.fitting.estimating.estimation import Estimation
from peersim.fitting.postestimation.permutation import PermutationTest
from peersim.fitting.shown import p_equals
from peersim.inference.chi_square import ChiSquare
from peersim.inference.registry import ALL_TESTS
from peersim.output.encoding import spelt_out


@dataclass(frozen=True)
class ChiSquareTest:
    """A test whose statistic is χ² under its hypothesis, given many groups.

    Attributes
    ----------
    name : str
        The test and its hypothesis, in words.
    statistic : float
    df : int
        The degrees of freedom.
    pvalue : float
        That of a Wald test allows for few groups.
    """

    name: str
    statistic: float
    df: int
    pvalue: float
    _denominator_df: float = field(default=math.inf, kw_only=True, repr=False)  # of Hotelling's F

    def __str__(self) -> str:
        return spelt_out(self.line)

    @property
    def line(self) -> str:
        line = f"{self.name}: χ²({self.df}) = {self.statistic:.3f}, {p_equals(self.pvalue)}"
        if math.isinf(self._denominator_df):
            return line
        return f"{line}, from Hotelling's F({self.df}, {round(self._denominator_df, 1):g})"


@dataclass(frozen=True)
class LambdaTest(ChiSquareTest):
    """A test of λ = `null` alone, which a table holds against its intervals."""

    method: str
    null: float


AnyTest = ChiSquareTest | PermutationTest


def single_test(test: ChiSquare) -> ChiSquareTest:
    """Return the test of a batch of one, or raise an error that says why it has no value."""
    pvalue = float(test.pvalue[0])
    if math.isnan(pvalue):
        raise EstimationError(f"{test.title} has no value here: {test.why_not}.")
    statistic = max(float(test.statistic[0]), 0.0)
    return ChiSquareTest(test.title, statistic, int(np.ravel(test.df)[0]), pvalue)


def run_test(fitted: Estimation, name: str, null: float = 0.0) -> ChiSquareTest:
    """Run one of `ALL_TESTS` on the fit."""
    found = single_test(fitted.test(name, null))
    if ALL_TESTS[name].of_lambda:
        return LambdaTest(**vars(found), method=name, null=null)
    return found
