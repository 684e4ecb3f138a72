"""The key `variables`: columns that are drawn in each replication, or computed from others."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from pydantic import BeforeValidator, Field

from peersim.errors import DataError, PeersimError, suggest, without_values
from peersim.formula import Formula
from peersim.formula.evaluation import Evaluation
from peersim.formula.factors import as_levels
from peersim.formula.members import Members
from peersim.model.numerics.compiled import Floats, Ints
from peersim.plugins import describe_error
from peersim.readers import Dataset
from peersim.settings import InvalidKeyError, spelling
from peersim.simulation.distributions import DISTRIBUTIONS, Distribution, Unit, variable_from
from peersim.simulation.processes.streams import Streams, fill_normal, generators

MOST_VARIABLES = 100
MOST_VALUES = 200_000_000


def _definition_from(data: Any) -> Distribution | str:
    """Text is an expression, unless it is just the name of a built-in distribution."""
    is_number = isinstance(data, int | float) and not isinstance(data, bool)
    if is_number or (isinstance(data, str) and spelling(data) not in DISTRIBUTIONS):
        return str(data)
    if not (isinstance(data, Mapping | str) or callable(data)):
        raise ValueError(
            "must be a distribution, such as {distribution: normal}, or an expression in earlier"
            " variables, such as x + noise"
        )
    return variable_from(data)


Definitions = Annotated[
    dict[str, Annotated[Any, BeforeValidator(_definition_from)]],
    Field(max_length=MOST_VARIABLES, exclude=True),
]


class VariableError(DataError):
    """One variable cannot be drawn in a sample."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


@dataclass(frozen=True, eq=False)
class Units:
    """The members of a batch, one replication after another, with their groups and pools."""

    members: Members  # Groups and pools are numbered through the batch. It has no columns.
    bounds: Ints  # (B + 1,) of each replication's members
    rows: int  # of the batch's frame, in which some rows may be no members

    def draw(
        self,
        streams: Streams,
        per: Unit = "member",
        transform: Callable[[Generator, Floats], np.ndarray] | None = None,
    ) -> np.ndarray:
        """Draw a standard normal for each unit, transform each replication's, and give (N,)."""
        unit = self.members.member_pool if per == "pool" else self.members.group
        bounds = self.bounds
        if per != "member":
            bounds = np.r_[0, np.maximum.reduceat(unit, bounds[:-1]) + 1]
        values = np.empty(bounds[-1])
        fill_normal(streams.for_values, values[None], bounds)
        if transform is not None:
            normals = np.split(values, bounds[1:-1])
            values = np.concatenate(list(map(transform, generators(streams.for_groups), normals)))
        return values if per == "member" else values[unit]

    def as_column(self, values: np.ndarray) -> np.ndarray:
        """The members' values in the rows of the frame, with NaN in any others."""
        if len(values) == self.rows:
            return values
        column = np.full(self.rows, np.nan)
        column[self.members.positions] = values
        return column


class Variables:
    """An experiment's variables, checked against one another and against the other columns."""

    def __init__(
        self,
        definitions: Mapping[str, Distribution | str],
        data: Dataset,
        *,
        outcome: str,
        ids: Collection[str],
        has_pools: bool,
    ) -> None:
        """`data` has the columns that are there before them, among which are the `ids`."""
        self.definitions = definitions
        self.expressions: dict[str, Formula] = {}
        self._headers: dict[str, str] = {}  # for each name that an expression spells
        for name, definition in definitions.items():
            try:
                _check_name(name, outcome, ids)
                if isinstance(definition, str):
                    self._add_expression(name, definition, data, outcome)
                elif definition.per == "pool" and not has_pools:
                    raise InvalidKeyError("cannot be 'pool': the design has no pools", "per")
            except InvalidKeyError as error:
                raise InvalidKeyError(str(error), "variables", name, *error.path) from None
            except PeersimError as error:
                raise InvalidKeyError(f"is refused. {error}", "variables", name) from None

    def _add_expression(self, name: str, text: str, data: Dataset, outcome: str) -> None:
        names = list(self.definitions)
        earlier = names[: names.index(name)]
        formula = Formula.of_expression(text, lambda word: word in names or bool(data.find(word)))
        for use in formula.outcome.uses():
            header = use.column if use.column in names else data.find(use.column)
            if outcome in (header, use.column):
                problem = f"is circular: it uses the outcome '{outcome}', which is drawn last"
                raise InvalidKeyError(problem)
            if header is None:
                known = [*earlier, *(column for column in data.columns if column != outcome)]
                hint = suggest(use.column, known)
                if formula.outcome.is_column:
                    hint += f" For a distribution or a function, write {{distribution: {text}}}."
                raise InvalidKeyError(f"uses '{use.column}', which is not a variable. {hint}")
            if header == name:
                raise InvalidKeyError("is circular: it uses itself. Give the result another name")
            if header in names and header not in earlier:
                raise InvalidKeyError(
                    f"uses '{header}', which comes later. Variables are drawn in order, so that"
                    " none is circular: put each after those that it uses"
                )
            self._headers[use.column] = header
        self.expressions[name] = formula

    @property
    def inputs(self) -> set[str]:
        """The other columns that the expressions read."""
        return set(self._headers.values()) - self.definitions.keys()

    def draw(self, streams: Streams, units: Units, data: Dataset) -> dict[str, np.ndarray]:
        """Each variable's column for the rows of `data`, from a stream that is named after it."""
        known = {name: _of_members(data.values(name), units.members) for name in self.inputs}
        columns = {}
        for name, definition in self.definitions.items():
            if isinstance(definition, str):
                values = self._evaluate(name, units.members, known)
            else:
                values = _draw(name, definition, streams.named(f"variables.{name}"), units)
            known[name] = pd.Series(values, dtype=float, copy=False)
            columns[name] = units.as_column(values)
        return columns

    def _evaluate(self, name: str, members: Members, known: Mapping[str, pd.Series]) -> Floats:
        formula = self.expressions[name]
        columns: Any = {
            use.column: known[self._headers[use.column]] for use in formula.outcome.uses()
        }
        evaluation = Evaluation(formula, replace(members, columns=columns), {})
        try:
            by_level = evaluation.columns_of(formula.outcome)
        except DataError as error:
            raise VariableError(
                f"in the variable '{name}', {without_values(error)}", name
            ) from None
        if list(by_level) != [""]:
            raise VariableError(f"the variable '{name}' must be one number for each member.", name)
        return by_level[""]

    def describe(self) -> Iterator[str]:
        for name, definition in self.definitions.items():
            if isinstance(definition, str):
                yield f"{name} = {definition}"
            else:
                yield f"{name} is {definition.describe_variable()}"


def _check_name(name: str, outcome: str, ids: Collection[str]) -> None:
    if not re.fullmatch(r"[^\W\d_]\w{0,59}", name):
        raise InvalidKeyError("must be named by a letter, and up to 59 letters, digits or _ more")
    if name == outcome:
        raise InvalidKeyError("is the outcome, which is drawn from 'formula'. Give it another name")
    if name in ids:
        raise InvalidKeyError("is a column that says who is where. Give it another name")
    if spelling(name) in DISTRIBUTIONS:
        raise InvalidKeyError("is the name of a distribution. Give it another name")


def _draw(name: str, distribution: Distribution, streams: Streams, units: Units) -> np.ndarray:
    is_standard = distribution.is_normal and distribution.moments == (0, 1)
    try:
        return units.draw(streams, distribution.per, None if is_standard else distribution.draw)
    except (Exception, SystemExit) as error:  # from a lottery, or from a user's function
        cause = describe_error(error)
        raise VariableError(f"the variable '{name}' cannot be drawn ({cause}).", name) from None


def _of_members(column: pd.Series, members: Members) -> pd.Series:
    """The members' rows of a column, as a formula takes them: floats, or a categorical."""
    own = column.iloc[members.positions].reset_index(drop=True)
    return own.astype(float) if pd.api.types.is_numeric_dtype(own) else as_levels(own)
