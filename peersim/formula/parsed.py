"""A parsed formula, and the errors and notes that its text alone gives."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from formulaic.errors import DataMismatchWarning, FormulaSyntaxError

from peersim.errors import DataError, PeersimError
from peersim.formula import dialects, syntax
from peersim.formula.algebra import Algebra, expand
from peersim.formula.compiler import ADD_A_COLUMN, compile_expression
from peersim.formula.expression import Expression, Use
from peersim.formula.members import PoolFactor
from peersim.notes import Note
from peersim.readers import Dataset
from peersim.settings import as_typed

_LONGEST_SHOWN = 300  # characters of a formula in a message


@dataclass(frozen=True, eq=False)
class Formula:
    """`outcome ~ terms | pools`, parsed."""

    text: str
    outcome: Expression
    factors: dict[str, Expression]  # by the stand-ins that `algebra` has for them
    algebra: Algebra
    pools: tuple[PoolFactor, ...]
    notes: tuple[Note, ...]
    is_safe: bool
    instruments: "Formula | None" = None  # `outcome ~ instruments`; `factors` holds theirs too
    noun: str = "formula"  # what an error calls it

    @classmethod
    def parse(cls, text: str, data: Dataset, *, safe: bool = False) -> "Formula":
        """A `safe` formula runs no code. The outcome's columns need not be in the data."""
        if not isinstance(text, str) or "~" not in text:
            raise DataError(f"A formula looks like 'y ~ x1 + peer(x2)', not {as_typed(text)}.")
        factors: dict[str, Expression] = {}
        stand_ins: dict[tuple[str, bool], str] = {}

        def is_column(name: str) -> bool:
            return data.find(name) is not None

        @cache
        def stand_in(source: str) -> str:
            factor = compile_expression(source, is_column, safe=safe)
            require_columns(factor, data)
            word = stand_ins.setdefault((factor.name, factor.is_column), f"f{len(factors)}")
            factors[word] = factor
            return word

        with explaining(text):
            syntax.require_short(text)
            data.expect(token.text.strip("`'\"") for token in syntax.tokens(text))
            try:
                left, right, after = syntax.split(text)
                outcome = compile_expression(left, is_column, safe=safe)
                pools = () if after is None else syntax.pools_in(after)
                # The pools' effects hold a constant, so dummies leave out a level as beside it.
                algebra = expand(f"{right} + 1" if pools else right, stand_in)
            except (DataError, SyntaxError, ValueError, FormulaSyntaxError):
                if advice := dialects.advice(text, is_column):
                    raise ValueError(advice) from None
                raise
        used = {word for term in algebra.terms for word in term.factors}
        factors = {word: factor for word, factor in factors.items() if word in used}
        notes = (*algebra.notes, *_on_outcome(outcome, factors.values(), data))
        return cls(text, outcome, factors, algebra, pools, notes, safe)

    @classmethod
    def of_expression(
        cls, text: str, is_column: Callable[[str], bool], noun: str = "formula"
    ) -> "Formula":
        """One expression that runs no code, as the outcome of a formula with no terms."""
        with explaining(text, noun):
            syntax.require_short(text)
            expression = compile_expression(text, is_column, safe=True)
        return cls(text, expression, {}, Algebra([], [], {}), (), (), is_safe=True, noun=noun)

    @classmethod
    def of_subset(cls, text: str, data: Dataset) -> "Formula":
        """The same for one comparison in the condition of a subset."""
        return cls.of_expression(text, lambda name: data.find(name) is not None, "subset")

    def with_instruments(self, terms: str, data: Dataset) -> "Formula":
        """The same formula, with these terms as instruments for the outcome's peer mean."""
        if any(token.text in "|~" and not token.brackets for token in syntax.tokens(terms)):
            raise DataError(f"The instruments are terms, such as 'peer(x)', not {as_typed(terms)}.")
        left = syntax.split(self.text)[0].strip()
        instruments = Formula.parse(f"{left} ~ {terms}", data, safe=self.is_safe)
        if not instruments.factors:
            raise DataError(f"There is no instrument in {as_typed(terms)}.")
        own_terms = [
            {self.factors[word].name for word in term.factors} for term in self.algebra.terms
        ]
        for factor in instruments.factors.values():
            for call in factor.calls.values():
                names = [argument.name for argument in call.arguments]
                if names and set(names) not in own_terms:
                    raise DataError(
                        f"The instrument {factor.name} needs {':'.join(names)} among the terms,"
                        " written the same way. A member's own value would otherwise be in the"
                        " error, and it is correlated with the peers'."
                    )
        added = {f"instrument_{word}": factor for word, factor in instruments.factors.items()}
        return replace(self, factors=self.factors | added, instruments=instruments)

    def spelt_with(self, terms: Iterable[str]) -> "Formula":
        """The same, but that its text shows terms which were added to its roster as columns."""
        left, right, after = syntax.split(self.text)
        text = f"{left.strip()} ~ {' + '.join([right.strip(), *terms])}"
        return replace(self, text=text if after is None else f"{text} | {after.strip()}")

    def uses(self) -> list[Use]:
        """Every use of a column among the terms."""
        return [use for factor in self.factors.values() for use in factor.uses()]

    def columns(self) -> set[str]:
        """Every column that it names: in the outcome, among the terms, or after |."""
        uses = [*self.outcome.uses(), *self.uses()]
        return {use.column for use in uses}.union(*self.pools)


def _on_outcome(
    outcome: Expression, factors: Iterable[Expression], data: Dataset
) -> Iterator[Note]:
    """Refuse the outcome as a covariate. Point out a sum, and a peer mean of a part of it."""
    parts = {data.find(use.column) or use.column for use in outcome.uses()}
    again = [use for factor in factors for use in factor.uses() if data.find(use.column) in parts]
    if again and len(parts) == 1:
        raise DataError(
            f"The outcome '{parts.pop()}' is also among the covariates. Its peer mean is always in"
            " the model, with the coefficient λ, so leave it out of the formula."
        )
    if outcome.is_sum_of_columns:
        yield Note.of("outcome_is_sum", outcome=outcome.name)
    inside = {use.column: use.inside for use in again if use.inside}
    if inside:
        summary = next(iter(inside.values())).label.lower()
        yield Note.of(
            "peers_part_of_outcome", summary=summary, columns=list(inside), outcome=outcome.name
        )


def require_columns(expression: Expression, data: Dataset) -> None:
    """Inside a call, an unknown name may be a slip or else a variable of the caller's."""
    for use in expression.uses():
        try:
            data.header(use.column)
        except DataError as error:
            advice = "" if expression.is_column else f" {ADD_A_COLUMN}"
            raise DataError(f"{error}{advice}") from None


@contextmanager
def explaining(formula: str, noun: str = "formula") -> Iterator[None]:
    """Blame the formula, or the subset, for any error, since its functions can raise anything."""
    try:
        # In that style, messages have 3 and not np.int64(3).
        with np.printoptions(legacy="1.25"), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (PeersimError, MemoryError):
        raise
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip().split("\n")[0]
        if isinstance(error, SyntaxError):
            reason = "a term cannot be read. Put a name with spaces or signs in `backticks`."
        if isinstance(error, RecursionError):
            reason = syntax.TOO_DEEP
        shown = formula if len(formula) <= _LONGEST_SHOWN else f"{formula[:_LONGEST_SHOWN]} ..."
        raise DataError(f"The {noun} '{shown}' cannot be used: {reason}") from None
