"""Evaluate a formula's outcome and terms for the members."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from peersim.data.formula import Formula, explaining
from peersim.data.formula.algebra import Term
from peersim.data.formula.expression import Expression, PeerCall
from peersim.data.formula.parsed import ADD_A_COLUMN
from peersim.data.formula.parts import Part, parts_of
from peersim.data.formula.transforms import FUNCTIONS, Factor, Levels, products
from peersim.data.gaps import has_value
from peersim.data.members import Members
from peersim.data.privacy import stored_as
from peersim.data.summaries import SUMMARIES
from peersim.errors import DataError, PeersimError
from peersim.model.numerics.compiled import Bools, Floats
from peersim.output.numbers import some_of
from peersim.parameters import is_reserved

_CONSTANT = "Intercept"
_ONE_VALUE_AT_A_TIME = (
    "Python's and, or, not, if, max, min and a < x < b do not work on columns. Use &, |, ~,"
    " np.where, np.maximum, np.minimum and (a < x) & (x < b)."
)
_LARGEST = 1e50  # The variance of a variance holds fourth powers, which must not overflow ...
_SMALLEST = 1e-50  # ... or vanish.
_MOST_COLUMNS = 5000  # Each is dense, and the work grows with the cube of their number.
_ALWAYS_ALLOWED = 1000  # Past this, there may be no more columns than members.


class Terms(NamedTuple):
    columns: dict[str, Floats]  # by the names that a fit gives them
    references: dict[str, str]  # for each column that is a contrast, what it compares with
    of_peers: list[str]  # the columns that involve the peers
    empty: list[str]  # the terms that have no column


class Evaluation:
    """A formula's values for some members.

    A factor that is in `levels` is coded with those, whichever the members have, so that its
    columns keep their names and their meaning. Any other factor adds its own to `self.levels`.
    """

    def __init__(
        self, formula: Formula, members: Members, levels: Levels, where: Callable[[int], str]
    ) -> None:
        self._formula = formula
        self._members = members
        self._where = where
        self.levels = dict(levels)
        # A small sample may be coded with the levels of large data.
        allowed = _MOST_COLUMNS if levels else max(len(members), _ALWAYS_ALLOWED)
        self._most_columns = min(allowed, _MOST_COLUMNS)

    def outcome(self) -> Floats:
        """Return the outcome, with NaN where it is not seen."""
        expression = self._formula.outcome
        with stored_as(f"'{expression.name}' is not one column of numbers."):
            with explaining(self._formula.text):
                columns = self._evaluate(expression, self._members.seen).columns(False)
            if list(columns) != [""]:
                names = [_named(expression, field) for field in columns]
                raise DataError(
                    f"The left of '{self._formula.text}' must be one column of numbers, but it"
                    f" gives {len(columns)}: {some_of(names, 4)}."
                )
        return self._ordinary(columns[""], expression.name)

    def terms(self) -> Terms:
        formula = self._formula
        terms = Terms({}, {}, [], [])
        with stored_as("the formula's terms cannot be made."), explaining(formula.text):
            factors = self._factors()
            for term, parts in self._parts(factors):
                if not any(_width(part, factors) for part in parts):
                    terms.empty.append(":".join(formula.factors[w].name for w in term.factors))
                for part in parts:
                    self._add(terms, part, term.scale, factors)
        if formula.pools:
            del terms.columns[_CONSTANT]
        return terms

    def _parts(self, factors: dict[str, Factor]) -> list[tuple[Term, list[Part]]]:
        """Each term with its parts, unless their columns would be too many."""
        terms = self._formula.algebra.terms
        categorical = {word for word, factor in factors.items() if factor.spans_constant}
        found = []
        columns = 0
        for parts in parts_of((term.factors for term in terms), categorical):
            found.append(parts)
            columns += sum(_width(part, factors) for part in parts)
            self._require_few_columns(columns)
        return list(zip(terms, found, strict=True))

    def factor_columns(self) -> Iterator[tuple[str, Expression, Floats]]:
        """The named columns of which the terms are products, with the factor of each."""
        with explaining(self._formula.text):
            columns = [
                (self._formula.factors[word], factor.columns(False) | factor.columns(True))
                for word, factor in self._factors().items()
            ]
        for expression, by_field in columns:
            for field, column in by_field.items():
                yield _named(expression, field), expression, column

    def _factors(self) -> dict[str, Factor]:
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

    def _add(self, terms: Terms, part: Part, scale: float, factors: dict[str, Factor]) -> None:
        """Add the columns of one part of a term."""
        reduced = [factors[word] for word, is_reduced in part if is_reduced]
        references = dict.fromkeys(factor.reference for factor in reduced if factor.levels)
        involves_peers = any(self._formula.factors[word].peers for word, _ in part)
        for name, column in self._columns(part, factors):
            if name in terms.columns or is_reserved(name):
                raise DataError(f"'{name}' is the name of a parameter. Write I(`{name}`) instead.")
            terms.columns[name] = self._ordinary(column if scale == 1 else scale * column, name)
            if references:
                terms.references[name] = " and ".join(references)
            if involves_peers:
                terms.of_peers.append(name)

    def _columns(self, part: Part, factors: dict[str, Factor]) -> Iterator[tuple[str, Floats]]:
        """The named columns of a part. The first factor changes fastest."""
        if not part:
            yield _CONSTANT, np.ones(len(self._members))
            return
        expressions = [self._formula.factors[word] for word, _ in part]
        encoded = [factors[word].columns(is_reduced) for word, is_reduced in part]
        for fields, column in products(encoded[::-1]):
            yield ":".join(map(_named, expressions, fields[::-1])), column

    def _factor(self, expression: Expression) -> Factor:
        members = self._members
        known = has_value(expression, members)
        if expression.has_group_size:  # A group that is not fitted must not give C() its reference.
            known &= np.isin(members.group, members.group[members.seen])
        return self._evaluate(expression, known)

    def _evaluate(self, expression: Expression, known: Bools) -> Factor:
        """Evaluate it for those who are `known`. The others get NaN."""
        peers = {name: self._of_peers(call) for name, call in expression.peers.items()}
        if expression.code in peers:
            return peers[expression.code]

        def of_known(column: Any) -> pd.Series:
            column = pd.Series(column, copy=False)
            return column if known.all() else column[known].reset_index(drop=True)

        variables: dict[str, Any] = {
            name: of_known(self._members.columns[use.column])
            for name, use in expression.columns.items()
        }
        for name, factor in peers.items():
            columns = {field: of_known(column) for field, column in factor.columns(True).items()}
            variables[name] = columns.get("", columns)
        members = self._members
        variables["group_size"] = lambda: of_known(members.size[members.group].astype(float))
        try:
            value = eval(expression.code, FUNCTIONS | variables)
            factor = Factor.of(value, _subject(expression), self.levels.get(expression.name, ()))
        except (PeersimError, MemoryError):
            raise
        except Exception as error:
            reason = f"{error}. {ADD_A_COLUMN}" if isinstance(error, NameError) else str(error)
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

    def _of_peers(self, call: PeerCall) -> Factor:
        if call.function == "peer":
            return self._peer_mean(call.factors)
        values = math.prod(self._numbers(factor, call) for factor in call.factors)
        values = self._ordinary(np.asarray(values), ":".join(f.name for f in call.factors))
        summary = SUMMARIES[call.function].compute(values, self._members.group)
        return Factor.of(summary, call.name, ())

    def _numbers(self, expression: Expression, call: PeerCall) -> Floats:
        """A factor inside a call such as peer_sd(x), with NaN where it is unknown."""
        factor = self._factor(expression)
        if factor.levels:
            raise ValueError(
                f"{call.name} needs numbers, but {expression.name} is categorical. For one level,"
                f" write {call.function}(column == level). The others' shares are peer(column)."
            )
        if factor.full_width != 1:
            raise ValueError(f"{call.name} needs one column, but {expression.name} has several.")
        (values,) = factor.columns(False).values()
        return values

    def _peer_mean(self, expressions: tuple[Expression, ...]) -> Factor:
        """The leave-out mean of a factor or a product of factors: of each dummy, for categories."""
        factors = [self._factor(expression).map(self._members.filled) for expression in expressions]
        if len(factors) == 1:
            return factors[0].map(self._members.leave_out)

        def named_products(reduced: bool) -> dict[str, Floats]:
            columns = products([factor.columns(False) for factor in factors])
            return {":".join(filter(None, fields)): column for fields, column in columns}

        width = math.prod(factor.full_width for factor in factors)
        self._require_few_columns(width)
        return Factor(False, named_products, width).map(self._members.leave_out)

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


def _width(part: Part, factors: dict[str, Factor]) -> int:
    """How many columns a part has."""
    return math.prod(factors[word].width(reduced=is_reduced) for word, is_reduced in part)


def _named(expression: Expression, field: str) -> str:
    return f"{expression.name}[{field}]" if field else expression.name


def _subject(expression: Expression) -> str:
    """The column for C(column, ...), and otherwise the expression as it is written."""
    uses = list(expression.columns.values())
    return uses[0].column if len(uses) == 1 and uses[0].as_labels else expression.name
