"""Linear restrictions on an estimator's parameters, from their text to their Wald test."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, permutations
from typing import NamedTuple, Self

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from peersim.errors import ConfigError, suggest
from peersim.estimators.base import BaseEstimator
from peersim.estimators.estimates import Estimates
from peersim.formula.terms import Term
from peersim.inference.few_groups import hotelling_pvalue
from peersim.inference.fit import ChiSquare
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.numerics.linalg import inverse, quadratic_form
from peersim.parameters import is_reserved
from peersim.wording import Name, Phrase

_MOST_REORDERED = 3  # factors of a term that may be named in any order


class WaldTest(NamedTuple):
    """The test in each replication. With few groups, its statistic is referred to Hotelling's F."""

    chi_square: ChiSquare
    denominator_df: Floats  # (B,) of that F: infinite for the χ², and NaN for no test

    @property
    def pvalue(self) -> Floats:
        test = self.chi_square
        with_few = hotelling_pvalue(np.maximum(test.statistic, 0), test.df, self.denominator_df)
        return np.where(np.isinf(self.denominator_df), test.pvalue, with_few)


class Restrictions(NamedTuple):
    """Rδ = q, where δ has the U parameters that are restricted."""

    columns: list[int]  # (U,) their places among all the parameters
    matrix: Floats  # (Q, U)
    values: Floats  # (Q,)

    @classmethod
    def parse(
        cls,
        text: str,
        names: Sequence[str],
        terms: Collection[Term],
        aliases: Mapping[str, str] | None = None,
        problem: str = "",
    ) -> Self:
        """Read restrictions on the parameters with these `names`, or on their `aliases`.

        One of the `terms` that has levels, such as C(month), says by itself that each is 0.
        `problem` replaces what is said of a text that cannot be read.
        """
        plain_names = {name: f"_{column}" for column, name in enumerate(names)}
        aliases = {**other_orders(terms), **(aliases or {})}
        known = {alias: plain_names[name] for alias, name in aliases.items() if name in names}
        levels = defaultdict(list)
        for term in terms:
            if term.has_levels and term.name in names:
                levels[term.stem.name].append(plain_names[term.name])
        known |= {stem: "".join(own) for stem, own in levels.items()}
        plain = _with_plain_names(text, known | plain_names).replace("−", "-")
        try:
            equations = list(_differences(_level_by_level(plain)))
            parsed = LinearConstraints.from_spec(equations, list(plain_names.values()))
        except (
            FormulaicError,
            ArithmeticError,
            LookupError,
            RuntimeError,
            SyntaxError,
            ValueError,
        ):
            example = "such as 'lambda = 0, x1 = 2 * x3'"
            problem = problem or f"'{text}' is not a list of linear restrictions, {example}."
            raise ConfigError(problem) from None
        matrix = parsed.constraint_matrix
        lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
        if not lengths.all() or np.linalg.matrix_rank(matrix / lengths) < len(matrix):
            problem = problem or f"The restrictions '{text}' repeat or contradict one another."
            raise ConfigError(problem)
        columns = np.flatnonzero(matrix.any(axis=0)).tolist()
        return cls(columns, matrix[:, columns], parsed.constraint_values.astype(float))

    def require_testable_by(self, estimator: BaseEstimator) -> None:
        if len(self.columns) > 1 and not estimator.capabilities.gives_covariance:
            raise ConfigError(
                f"'{estimator.method}' gives standard errors but no covariances, so a Wald test"
                " or a combination can have only one parameter."
            )

    def test(self, estimates: Estimates) -> WaldTest:
        """Find (Rδ − q)′(RVR′)⁻¹(Rδ − q), where V is the covariance of the estimates δ."""
        restricted = estimates.select(self.columns)
        matrix = self.matrix
        gap = (matrix @ restricted.params[..., None])[..., 0] - self.values
        statistic = quadratic_form(inverse(matrix @ restricted.cov @ matrix.T), gap)
        statistic[lack_wald_test(restricted).any(axis=1)] = np.nan
        test = ChiSquare(statistic, len(matrix), "Wald test", "its covariance is not definite")
        df = np.full(len(statistic), np.inf)
        if restricted.influence is not None:
            df[:] = restricted.influence.joint_df(matrix)
        return WaldTest(test, df)


def other_orders(terms: Collection[Term]) -> dict[str, str]:
    """The name of each interaction, by its spellings in every order: b:a is a:b."""
    short = (term for term in terms if 1 < len(term.factors) <= _MOST_REORDERED)
    orders = ((term, order) for term in short for order in permutations(term.factors))
    return {replace(term, factors=order).name: term.name for term, order in orders}


def lack_wald_test(estimates: Estimates) -> Bools:
    """Whether each estimate is at an edge, or has no standard error. Shape (B, P)."""
    return estimates.at_edge | np.isnan(estimates.std_errors)


def title_of(text: str, names: Sequence[str]) -> Phrase:
    """The restrictions as typed, with the model's own parameters marked for a table to write."""
    own = {name: name for name in names if is_reserved(name)}
    return Phrase(("Wald test of ", *with_names(text, names, own).parts))


def with_names(text: str, names: Sequence[str], marked: Mapping[str, str]) -> Phrase:
    """A text in these `names`. A table writes those that are `marked`, by their spellings."""
    by_spelling = {_squeezed(typed): name for typed, name in marked.items()}
    parts: list[str | Name] = []
    end = 0
    for word in _words([*names, *marked]).finditer(text):
        if name := by_spelling.get(_squeezed(word["known"] or "")):
            parts += [text[end : word.start()], Name(name, is_parameter=True)]
            end = word.end()
    return Phrase((*parts, text[end:]))


def _squeezed(name: str) -> str:
    """Spaces within a name do not count: formulas add some of their own."""
    return "".join(name.split())


def _words(names: Sequence[str]) -> re.Pattern[str]:
    """Finds the words of a restriction. One that is among `names` is in the group `known`."""
    longest_first = sorted(map(_squeezed, names), key=len, reverse=True)
    known = "|".join(r"\s*".join(map(re.escape, name)) for name in longest_first)
    return re.compile(rf"(?<![\w.])(?:`?(?P<known>{known})`?(?![\w.(\[:])|`?[^\W\d][^\s=,+*/-]*)")


def _with_plain_names(text: str, plain_names: Mapping[str, str]) -> str:
    """Spell parameter i as `_i`, since its name can hold any character. `_3_4` has two levels."""
    names = list(plain_names)
    squeezed = {_squeezed(name): plain for name, plain in plain_names.items()}

    def swap(match: re.Match[str]) -> str:
        name = match["known"]
        if name is None:
            word = match[0].strip("`")
            raise ConfigError(f"'{word}' is not a parameter of this fit. {suggest(word, names)}")
        return plain_names.get(name, squeezed[_squeezed(name)])

    return _words(names).sub(swap, text)


def _level_by_level(text: str) -> str:
    """Turn `_3_4`, alone or set to 0, into `_3, _4`. In another equation it stays unknown."""
    equations: list[str] = []
    for equation in text.split(","):
        is_zero = re.fullmatch(r"\s*(_\d+)+\s*(==?\s*0\s*)?", equation)
        equations += re.findall(r"_\d+", equation) if is_zero else [equation]
    return ",".join(equations)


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
