"""Evaluate a formula's outcome and terms for the members."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from peersim.errors import DataError, PeersimError, stored_as
from peersim.formula.compiler import CONVERSIONS, compile_expression
from peersim.formula.expression import Call, Expression
from peersim.formula.factors import FactorColumns, Levels, Part, parts_of, products
from peersim.formula.functions import DUMMIES, namespace
from peersim.formula.members import Members
from peersim.formula.parsed import Formula, explaining
from peersim.formula.terms import CONSTANT, Factor, Term
from peersim.model.numerics.compiled import Bools, Floats
from peersim.output.numbers import some_of
from peersim.parameters import is_reserved
from peersim.readers import as_term

_ONE_VALUE_AT_A_TIME = (
    "Python's and, or, not, if, max, min and a < x < b do not work on columns. Use &, |, ~,"
    " np.where, np.maximum, np.minimum and (a < x) & (x < b)."
)
_LARGEST = 1e50  # The variance of a variance holds fourth powers, which must not overflow ...
_SMALLEST = 1e-50  # ... or vanish.
_MOST_COLUMNS = 5000  # Each is dense, and the work grows with the cube of their number.
_ALWAYS_ALLOWED = 1000  # Past this, there may be no more columns than members.


class EvaluatedTerms(NamedTuple):
    terms: dict[str, Term]  # by the names that a fit gives them
    values: dict[str, Floats]  # (N,) each, by the same names
    empty: list[str]  # the terms of the formula that have no column

    def add(self, term: Term, values: Floats) -> None:
        name = term.name
        if name in self.terms or is_reserved(name):
            raise DataError(f"'{name}' is the name of a parameter. Write I(`{name}`) instead.")
        self.terms[name] = term
        self.values[name] = values


class Evaluation:
    """A formula's values for some members.

    A factor that is in `levels` is coded with those, whichever the members have, so that its
    columns keep their names and their meaning. Any other factor adds its own to `self.levels`.
    `where` says how a user finds a member.
    """

    def __init__(
        self,
        formula: Formula,
        members: Members,
        levels: Levels,
        where: Callable[[int], str] = str,
    ) -> None:
        self._formula = formula
        self._members = members
        self._where = where
        self.levels = dict(levels)
        # A small sample may be coded with the levels of large data.
        allowed = _MOST_COLUMNS if levels else max(len(members), _ALWAYS_ALLOWED)
        self._most_columns = min(allowed, _MOST_COLUMNS)

    def outcome(self, known: Bools) -> Floats:
        """Return the outcome of those who are `known`, and NaN for the others."""
        expression = self._formula.outcome
        with stored_as(f"'{expression.name}' is not one column of numbers."):
            with explaining(self._formula.text):
                columns = self._evaluate(expression, known).columns(False)
            if list(columns) != [""]:
                names = [expression.label.at_level(field).name for field in columns]
                raise DataError(
                    f"The left of '{self._formula.text}' must be one column of numbers, but it"
                    f" gives {len(columns)}: {some_of(names, 4)}."
                )
        return self._ordinary(columns[""], expression.name)

    def terms(self) -> EvaluatedTerms:
        formula = self._formula
        found = EvaluatedTerms({}, {}, [])
        with stored_as("the formula's terms cannot be made."), explaining(formula.text):
            factors = self._factors()
            for product, parts in zip(formula.algebra.terms, self._parts(factors), strict=True):
                if not _width(parts, factors):
                    found.empty.append(":".join(formula.factors[w].name for w in product.factors))
                for part in parts:
                    for term, values in self._columns(part, product.scale, factors):
                        found.add(term, self._ordinary(values, term.name))
        if formula.pools:
            del found.terms[CONSTANT], found.values[CONSTANT]
        return found

    def controls(self) -> EvaluatedTerms:
        """The dummies of the factors after | that are not absorbed."""
        members = self._members
        found = EvaluatedTerms({}, {}, [])
        for pool_factor in members.other_pools:
            *first, last = map(_dummies_of, pool_factor)
            codes = members.columns[pool_factor].cat.codes.to_numpy()
            for code in range(1, codes.max() + 1):
                term = Term((*map(Factor, first), Factor(last, str(code))), is_control=True)
                found.add(term, members.filled(np.where(codes < 0, np.nan, codes == code)))
        return found

    def columns_of(self, expression: Expression) -> dict[str, Floats]:
        """Every column that a term may have of an expression, by level, with NaN for the gaps."""
        with explaining(self._formula.text, self._formula.noun):
            return self._factor(expression).in_either_coding()

    def arguments_of(self, call: Call) -> dict[str, Floats]:
        """The columns on which a function that fills in gaps is computed, by level."""
        with explaining(self._formula.text):
            return self._filled_product(call.arguments).in_either_coding()

    def _parts(self, factors: dict[str, FactorColumns]) -> list[list[Part]]:
        """The parts of each term, unless their columns would be too many."""
        terms = self._formula.algebra.terms
        categorical = {word for word, factor in factors.items() if factor.spans_constant}
        found = []
        columns = 0
        for parts in parts_of((term.factors for term in terms), categorical):
            found.append(parts)
            columns += _width(parts, factors)
            self._require_few_columns(columns)
        return found

    def _factors(self) -> dict[str, FactorColumns]:
        """Each factor by its stand-in, with its gaps filled in."""
        factors = {}
        least_columns = 0
        for word, expression in self._formula.factors.items():
            factors[word] = self._factor(expression)
            least_columns += factors[word].width(reduced=True)
            self._require_few_columns(least_columns)
        for word, refusal in self._formula.algebra.squared.items():
            if word in factors and not factors[word].is_dummies:
                raise ValueError(refusal)
        # Filling in a whole product would make λ depend on the origins of its factors.
        return {word: factor.map(self._members.filled) for word, factor in factors.items()}

    def _require_few_columns(self, columns: int) -> None:
        members = self._members
        columns += sum(
            len(members.columns[name].cat.categories) - 1 for name in members.other_pools
        )
        if columns > self._most_columns:
            also = ", with the dummies after |" if members.other_pools else ""
            raise ValueError(
                f"it makes at least {columns:,} columns{also}, and the limit for {len(members):,}"
                f" members is {self._most_columns:,}. C() makes one for each value, and a product"
                " one for each combination. Leave C() off a continuous column, and absorb pools of"
                " whole groups: y ~ x | a:b."
            )

    def _columns(
        self, part: Part, scale: float, factors: dict[str, FactorColumns]
    ) -> Iterator[tuple[Term, Floats]]:
        """The columns of a part. The first factor changes fastest."""
        if not part:
            yield Term((), scale), np.full(len(self._members), float(scale))
            return
        reduced = [factors[word] for word, is_reduced in part if is_reduced]
        reference = " and ".join(sorted({one.reference for one in reduced if one.levels}))
        expressions = [self._formula.factors[word] for word, _ in part]
        encoded = [factors[word].columns(is_reduced) for word, is_reduced in part]
        for levels, values in products(encoded[::-1]):
            own = tuple(map(Factor, expressions, levels[::-1]))
            yield Term(own, scale, reference), values if scale == 1 else scale * values

    def _factor(self, expression: Expression) -> FactorColumns:
        members = self._members
        known = expression.has_value(members)
        # In C(group_size()), a group that is not fitted must not give the reference level.
        if any(not call.arguments for call in expression.calls.values()):
            known &= np.isin(members.group, members.group[members.seen])
        return self._evaluate(expression, known)

    def _evaluate(self, expression: Expression, known: Bools) -> FactorColumns:
        """Evaluate it for those who are `known`. The others get NaN."""
        if expression.call:
            return self._call(expression.call)

        def of_known(column: Any) -> pd.Series:
            column = pd.Series(column, copy=False)
            return column if known.all() else column[known].reset_index(drop=True)

        variables: dict[str, Any] = {
            name: of_known(self._members.columns[use.column])
            for name, use in expression.columns.items()
        }
        for name, call in expression.calls.items():
            results = self._call(call).columns(True)
            columns = {level: of_known(column) for level, column in results.items()}
            variables[name] = columns.get("", columns)
        try:
            value = eval(expression.code, namespace() | CONVERSIONS | variables)
            factor = FactorColumns.of(
                value, _subject(expression), self.levels.get(expression.name, ())
            )
        except (PeersimError, MemoryError):
            raise
        except Exception as error:
            reason = str(error)
            if reason.startswith("The truth value of"):
                reason = _ONE_VALUE_AT_A_TIME
            raise ValueError(f"in {expression.name}, {reason}") from None
        if factor.levels:
            self.levels.setdefault(expression.name, factor.levels)
        return factor.map(lambda values: self._for_everyone(values, expression, known))

    def _for_everyone(self, values: Floats, expression: Expression, known: Bools) -> Floats:
        """Check the values of those who are `known`, and give the others NaN."""
        length = np.count_nonzero(known)
        if values.shape not in ((), (length,)):
            raise ValueError(f"{expression.name} does not give one value for each row.")
        values = values if values.ndim else np.full(length, values)
        if not expression.is_column and not np.isfinite(values).all():
            row = np.isfinite(values).argmin()
            fault = f"'{expression.name}' is {'undefined' if np.isnan(values[row]) else 'infinite'}"
            with stored_as(f"{fault} for some member."):
                raise DataError(
                    f"{self._where(int(np.flatnonzero(known)[row]))}: {fault}. Change the formula,"
                    " or mark the value as missing."
                )
        if length == len(known):
            return values
        spread = np.full(len(known), np.nan)
        spread[known] = values
        return spread

    def _call(self, call: Call) -> FactorColumns:
        function = call.function
        compute = partial(function.compute, self._members)
        if not function.takes_term:
            return FactorColumns.of(compute(), call.name, ())
        if function.fewest_peers:
            values = np.asarray(math.prod(self._numbers(one, call) for one in call.arguments))
            values = self._ordinary(values, ":".join(one.name for one in call.arguments))
            return FactorColumns.of(compute(values), call.name, ())
        term = self._filled_product(call.arguments)
        # The means of a categorical's dummies add up to 1, as the dummies do. Their sums do not.
        return (term if function.is_mean else term.with_every_level()).map(compute)

    def _numbers(self, expression: Expression, call: Call) -> Floats:
        """A factor inside a call such as peer_sd(x), with NaN where it is unknown."""
        factor = self._factor(expression)
        if factor.levels:
            raise ValueError(
                f"{call.name} needs numbers, but {expression.name} is categorical. For one level,"
                f" write {call.function.name}(column == level). The others' shares are"
                " peer(column)."
            )
        if factor.full_width != 1:
            raise ValueError(f"{call.name} needs one column, but {expression.name} has several.")
        (values,) = factor.columns(False).values()
        return values

    def _filled_product(self, expressions: tuple[Expression, ...]) -> FactorColumns:
        """The term inside a call such as peer(a:b), from its factors with their gaps filled in."""
        factors = [self._factor(expression).map(self._members.filled) for expression in expressions]
        if len(factors) == 1:
            return factors[0]

        def named_products(reduced: bool) -> dict[str, Floats]:
            columns = products([factor.columns(False) for factor in factors])
            return {":".join(filter(None, fields)): column for fields, column in columns}

        width = math.prod(factor.full_width for factor in factors)
        self._require_few_columns(width)
        return FactorColumns(False, named_products, width)

    def _ordinary(self, column: Floats, name: str) -> Floats:
        largest = max(-np.fmin.reduce(column), np.fmax.reduce(column))
        if largest > _LARGEST or 0 < largest < _SMALLEST:
            with stored_as(f"the values of '{name}' are too large or too small."):
                raise DataError(
                    f"{self._where(int(np.nanargmax(np.abs(column))))}: the largest value of"
                    f" '{name}' is {largest:g}. Change its unit, to bring that between"
                    f" {_SMALLEST:g} and {_LARGEST:g}."
                )
        return column


def _width(parts: list[Part], factors: dict[str, FactorColumns]) -> int:
    """How many columns these parts have."""
    widths = ([factors[word].width(reduced=reduced) for word, reduced in part] for part in parts)
    return sum(map(math.prod, widths))


@lru_cache  # Each resample and reshuffle asks again.
def _dummies_of(column: str) -> Expression:
    return compile_expression(f"{DUMMIES.name}({as_term(column)})", lambda name: True, safe=True)


def _subject(expression: Expression) -> str:
    """The column for C(column, ...), and otherwise the expression as it is written."""
    uses = list(expression.columns.values())
    return uses[0].column if len(uses) == 1 and uses[0].as_labels else expression.name
