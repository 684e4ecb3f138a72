"""Inference on a fit's parameters: its tests, its profile likelihood, and Wald's method."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Annotated

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from pydantic import Field

from peersim.errors import ConfigError, EstimationError, PeersimWarning, suggest
from peersim.estimators.estimates import Estimates, Flag
from peersim.fitting.estimation import Estimation
from peersim.fitting.permutation import PermutationTest
from peersim.fitting.printing import PrintedTest, p_equals
from peersim.inference.few_groups import hotelling_pvalue, two_sided_pvalue
from peersim.inference.fit import ChiSquare, LikelihoodFit
from peersim.inference.registry import ALL_TESTS
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.linalg import inverse, quadratic_form
from peersim.notes import Note
from peersim.parameters import PEER_EFFECT, is_reserved
from peersim.settings import Listed, Number, Settings, listed, parse
from peersim.wording import Name, Phrase, named

_LEAST_USUAL_LEVEL = 0.5
_MOST_LAMBDAS = 100_000
_Lambda = Annotated[Number, Field(ge=-1, lt=1)]


@dataclass(frozen=True)
class ChiSquareTest(PrintedTest):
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
    _title: Phrase | None = field(default=None, kw_only=True, repr=False)  # if it names parameters

    @property
    def _line(self) -> Note:
        is_f = math.isfinite(self._denominator_df)
        return Note.of(
            "chi_square_test",
            title=self._title or self.name,
            df=self.df,
            statistic=self.statistic,
            pvalue=p_equals(self.pvalue),
            denominator_df=round(self._denominator_df, 1) if is_f else None,
        )


@dataclass(frozen=True)
class LambdaTest(ChiSquareTest):
    """A test of λ = `null` alone, which a table holds against its intervals."""

    method: str
    null: float


AnyTest = ChiSquareTest | PermutationTest


class _Arguments(Settings):
    level: Annotated[Number, Field(gt=0, lt=1)] = 0.95
    null: _Lambda = 0.0
    lambdas: Annotated[tuple[_Lambda, ...], Listed] = ()


def checked_level(level: float, stacklevel: int = 3) -> float:
    level = parse(_Arguments, {"level": level}).level
    if level < _LEAST_USUAL_LEVEL:
        warnings.warn(
            f"{named('level')} is the confidence level, so {level:g} gives {100 * level:g}%"
            f" intervals. If you mean a significance level, as statsmodels' alpha is, give"
            f" {1 - level:g}.",
            PeersimWarning,
            stacklevel=stacklevel,
        )
    return level


def _single_test(test: ChiSquare) -> ChiSquareTest:
    """Return the test of a batch of one, or raise an error that says why it has no value."""
    pvalue = float(test.pvalue[0])
    if math.isnan(pvalue):
        raise EstimationError(f"{test.title} has no value here: {test.why_not}.")
    statistic = max(float(test.statistic[0]), 0.0)
    return ChiSquareTest(test.title, statistic, int(np.ravel(test.df)[0]), pvalue)


def run_test(fitted: Estimation, name: str, null: float = 0.0) -> ChiSquareTest:
    """Run one of `ALL_TESTS` on the fit, or give one that its estimator ran."""
    found = _single_test(fitted.test(name, null))
    if name in ALL_TESTS and ALL_TESTS[name].of_lambda:
        return LambdaTest(**vars(found), method=name, null=null)
    return found


def likelihood_test(fitted: Estimation, name: str, asked: str, null: float = 0.0) -> ChiSquareTest:
    """Run a test that the user `asked` for, or refuse the estimator or the null."""
    fitted.likelihood(name, asked)
    null = parse(_Arguments, {"null": null}).null
    _require_defined(fitted, "null", [null])
    return run_test(fitted, name, null)


@np.errstate(all="ignore")
def profile(fitted: Estimation, lambdas: Sequence[float] | None) -> pd.Series:
    """ln L by λ, in the outcome's own unit. A λ at which it has no value is left out."""
    fit = likelihood_to_profile(fitted)
    if lambdas is None:
        grid = fit.grid()
    elif np.size(lambdas) > _MOST_LAMBDAS:
        raise ConfigError(f"'lambdas' must list at most {_MOST_LAMBDAS:,} values.")
    else:
        grid = list(parse(_Arguments, {"lambdas": np.ravel(lambdas)}).lambdas)
        _require_defined(fitted, "lambdas", grid)
    logliks = [fitted.in_outcomes_unit(fit.at(lam).loglik)[0] for lam in grid]
    return pd.Series(logliks, pd.Index(grid, name=PEER_EFFECT.name), name="loglik").dropna()


def likelihood_to_profile(fitted: Estimation) -> LikelihoodFit:
    fit = fitted.likelihood("lr", "The profile likelihood")
    if fit.is_outside_bounds[0]:
        message = (
            "The profile keeps to the model's bounds, and this estimate is outside them. So the"
            f" profile peaks elsewhere, at λ = {fit.peak[0]:.3f}."
        )
        warnings.warn(message, PeersimWarning, stacklevel=5)
    return fit


def _require_defined(fitted: Estimation, argument: str, lambdas: list[float]) -> None:
    if -1 in lambdas and 2 in fitted.sample.cells.size:
        raise ConfigError(
            f"'{argument}' must be above -1 here: the likelihood is not defined at λ = -1 when a"
            " group has two members."
        )


@np.errstate(all="ignore")
def wald_table(estimates: Estimates, level: float = 0.95) -> pd.DataFrame:
    """A row for each parameter that has an estimate, with its test against 0 and its interval.

    An estimate on a bound, or at a limit, has no test. With too few groups, one has neither.
    """
    estimate = estimates.params[0]
    error = estimates.std_errors[0]
    df = estimates.df[0]
    statistic = np.where(_is_at_edge(estimates), np.nan, estimate / error)
    lower, upper = estimates.wald_ends(level)
    columns = {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "pvalue": two_sided_pvalue(statistic, df),
        "lower": lower[0],
        "upper": upper[0],
    }
    return pd.DataFrame(columns, pd.Index(estimates.names))[~np.isnan(estimate)]


def _is_at_edge(estimates: Estimates) -> np.ndarray:
    return estimates.flags[0] & (Flag.ON_BOUND | Flag.AT_LIMIT) > 0


@np.errstate(all="ignore")  # Where the test has no value, that is said in words.
def wald_test(fitted: Estimation, restrictions: str | Sequence[str]) -> ChiSquareTest:
    """Test Rδ = q by (Rδ − q)′(RVR′)⁻¹(Rδ − q), where V is the covariance of the estimates δ."""
    is_estimated = ~np.isnan(fitted.estimates.params[0])
    estimates = fitted.estimates.select(np.flatnonzero(is_estimated).tolist())
    names = estimates.names
    text = ", ".join(map(str, listed(restrictions)))
    matrix, values = _parse_restrictions(text, names)
    used = np.flatnonzero(matrix.any(axis=0)).tolist()
    matrix = matrix[:, used]
    estimates = estimates.select(used)

    untestable = _is_at_edge(estimates) | np.isnan(estimates.std_errors[0])
    if untestable.any():
        raise EstimationError(
            f"No Wald test for {estimates.names[untestable.argmax()]}: it is on its bound, or has"
            " no standard error."
        )
    if len(used) > 1 and not fitted.estimator.capabilities.gives_covariance:
        raise ConfigError(
            f"'{fitted.estimator.method}' gives standard errors but no covariances, so a Wald test"
            " can restrict only one parameter."
        )

    found = _wald_test(estimates, matrix, values, _title(text, names))
    if estimates.names != (PEER_EFFECT.name,):
        return found
    null = float(values[0] / matrix[0, 0]) + 0  # Adding 0 turns −0 into 0.
    return LambdaTest(**vars(found), method="wald", null=null)


def _wald_test(
    estimates: Estimates, matrix: Floats, values: Floats, title: Phrase
) -> ChiSquareTest:
    df = math.inf if estimates.influence is None else estimates.influence.joint_df(matrix)
    if math.isnan(df):
        raise EstimationError(
            f"{title} has no value here: it rests in effect on too few groups or clusters. It"
            " needs two more than there are restrictions, and three for each restriction alone."
        )
    gap = matrix @ estimates.params[0] - values
    statistic = quadratic_form(inverse(matrix @ estimates.cov @ matrix.T), gap[None])
    test = ChiSquare(statistic, len(matrix), str(title), "its covariance is not definite")
    found = replace(_single_test(test), _title=title)
    if math.isinf(df):
        return found
    pvalue = hotelling_pvalue(found.statistic, found.df, df)
    return replace(found, pvalue=pvalue, _denominator_df=df)


def _parse_restrictions(text: str, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return (R, q) with Rδ = q, for parameters with these names."""
    plain = _with_plain_names(text, names).replace("−", "-")
    plain_names = [f"_{i}" for i in range(len(names))]
    try:
        parsed = LinearConstraints.from_spec(list(_differences(plain)), plain_names)
    except (FormulaicError, ArithmeticError, LookupError, RuntimeError, SyntaxError, ValueError):
        raise ConfigError(
            f"'{text}' is not a list of linear restrictions, such as 'lambda = 0, x1 = 2 * x3'."
        ) from None
    matrix = parsed.constraint_matrix
    values = parsed.constraint_values.astype(float)
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.matrix_rank(matrix / lengths) < len(matrix):
        raise ConfigError(f"The restrictions '{text}' repeat or contradict one another.")
    return matrix, values


def _squeezed(name: str) -> str:
    """Spaces within a name do not count: formulas add some of their own."""
    return "".join(name.split())


def _words(names: Sequence[str]) -> re.Pattern[str]:
    """Finds the words of a restriction. One that is among `names` is in the group `known`."""
    longest_first = sorted(map(_squeezed, names), key=len, reverse=True)
    known = "|".join(r"\s*".join(map(re.escape, name)) for name in longest_first)
    return re.compile(rf"(?<![\w.])(?:`?(?P<known>{known})`?(?![\w.(\[:])|`?[^\W\d][^\s=,+*/-]*)")


def _title(text: str, names: Sequence[str]) -> Phrase:
    """The restrictions as typed, with the model's own parameters marked for a table to write."""
    parts: list[str | Name] = []
    end = 0
    for word in _words(names).finditer(text):
        if is_reserved(word[0]):
            parts += [text[end : word.start()], Name(word[0], is_parameter=True)]
            end = word.end()
    return Phrase(("Wald test of ", *parts, text[end:]))


def _with_plain_names(text: str, names: Sequence[str]) -> str:
    """Spell parameter i as `_i`, since its name can hold any character."""
    index = {_squeezed(name): i for i, name in enumerate(names)}
    index |= {name: i for i, name in enumerate(names)}

    def swap(match: re.Match[str]) -> str:
        name = match["known"]
        if name is None:
            word = match[0].strip("`")
            raise ConfigError(f"'{word}' is not a parameter of this fit. {suggest(word, names)}")
        return f"_{index.get(name, index[_squeezed(name)])}"

    return _words(names).sub(swap, text)


def _differences(text: str) -> Iterator[str]:
    """Yield 'a = b = c' as a − b and b − c. 'a' alone means 'a = 0'.

    formulaic misreads such chains, and knows neither 1e-3 nor a sign after an operator.
    """
    text = re.sub(r"[\d.]+[eE][-+]?\d+", lambda m: np.format_float_positional(float(m[0])), text)
    text = re.sub(r"(?<=[-+*/])\s*([-+]\s*[\w.]+)", r"(\1)", text)
    for equation in text.split(","):
        sides = re.split("==?", equation) if "=" in equation else [equation, "0"]
        if not all(side.strip("() ") and side.count("(") == side.count(")") for side in sides):
            raise ValueError("a side is not a whole expression")
        yield from (f"({left}) - ({right})" for left, right in pairwise(sides))
