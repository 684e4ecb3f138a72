"""The members who are fitted, where the user asks for only some. The others are still peers."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from peersim.errors import ConfigError, DataError, stored_as, suggest
from peersim.formula import Formula, explaining, require_columns
from peersim.formula.evaluation import Evaluation
from peersim.formula.expression import Expression, dependence_of
from peersim.formula.functions import Dependence
from peersim.formula.members import Members
from peersim.formula.predicates import UNDECIDED, Predicate, constants_in
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.readers import Dataset, label_text
from peersim.readers.suspect_values import is_single
from peersim.sample.groups import is_constant_within, rows_of
from peersim.settings import as_typed
from peersim.wording import named

_EXAMPLE = 'a condition, such as "girl == 1", or a mask with True or False for each row'


@dataclass(frozen=True, eq=False)
class Subset:
    """A condition, and who meets it among the rows of a data set or the members of a roster."""

    text: str
    predicate: Predicate
    comparisons: dict[str, Formula]  # by their text, each as a formula's outcome
    columns: dict[Any, pd.Series]  # (N,) each: those that it reads
    group_level: frozenset[str]  # those of the columns that never vary within a group
    truth: Floats  # (N,) 1, 0 or `UNDECIDED`
    has_whole_groups: bool = False
    reads_outcome: bool = False

    @classmethod
    def of(cls, text: str, data: Dataset, group: Ints, is_complete: Bools) -> Self:
        """Evaluate a condition on every row of a data set, given each row's group."""
        with explaining(text, "subset"):
            predicate = Predicate.parse(text)
        comparisons = {one: Formula.of_subset(one, data) for one in predicate.comparisons()}
        expressions = [formula.outcome for formula in comparisons.values()]
        if dependence_of(expressions) not in Dependence.GROUP:
            raise DataError(
                f"The subset '{text}' depends on the whole sample. Compare with a number instead,"
                " or give a mask."
            )
        columns = _columns(expressions, data)
        group_level = frozenset(
            name for name in columns if is_constant_within(columns[name], group)
        )
        subset = cls(text, predicate, comparisons, columns, group_level, np.zeros(0))
        truth = subset._truth_in(group)
        counts = is_complete & (truth != UNDECIDED)
        has_whole_groups = is_constant_within(truth[counts], group[counts])
        return replace(subset, truth=truth, has_whole_groups=has_whole_groups)

    @property
    def holds(self) -> Bools:
        return self.truth == 1

    @property
    def is_by_row(self) -> bool:
        """Whether it reads nothing but a member's own row."""
        return dependence_of(one.outcome for one in self.comparisons.values()) is Dependence.ROW

    @property
    def moves_with_members(self) -> bool:
        """Whether the same members are in it, whoever their peers are.

        Of whole groups, a roster has only those that are in it.
        """
        return self.has_whole_groups or (self.is_by_row and not self.group_level)

    def without_data(self) -> DataError:
        cause = f"whoever meets '{self.text}' has a missing value, or no peers"
        return DataError(f"The subset is empty: {cause}.")

    def beside(self, outcome: Expression, data: Dataset) -> Self:
        """The same, knowing whether it shares a column of the data with the outcome."""
        own = set(map(data.header, self.columns))
        shares = any(data.find(use.column) in own for use in outcome.uses())
        return replace(self, reads_outcome=shares)

    def may_hold(self, group: Ints, is_complete: Bools) -> Bools:
        """For each row, whether its group bears on the fit.

        One that merely has no member in the subset does, as a reshuffle may give it some.
        """
        if self.has_whole_groups:
            return np.isin(group, group[self.holds & is_complete])
        varying = [
            text
            for text, formula in self.comparisons.items()
            if formula.outcome.varies_within_groups(self.columns.keys() - self.group_level)
            or formula.outcome.involves_peers
        ]
        return self.predicate.truth(partial(self._values, group), varying) > 0

    def take(self, rows: Ints) -> Self:
        """The same for these rows. At −1 is a member who has none."""
        columns = {name: rows_of(column, rows) for name, column in self.columns.items()}
        return replace(self, columns=columns, truth=np.where(rows < 0, 0, self.truth[rows]))

    def regrouped(self, members: Ints, group: Ints, places: Ints) -> Self:
        """The same for these members in new groups, whose own columns are those at `places`."""
        moved = self.take(members)
        if self.moves_with_members:
            return moved
        staying = {name: rows_of(self.columns[name], places) for name in self.group_level}
        moved = replace(moved, columns=moved.columns | staying)
        return replace(moved, truth=moved._truth_in(group))

    def _truth_in(self, group: Ints) -> Floats:
        with explaining(self.text, "subset"):
            return self.predicate.truth(partial(self._values, group))

    def _values(self, group: Ints, comparison: str) -> Floats:
        rows = np.arange(len(group))
        members = Members(rows, group, rows >= 0, self.columns, np.bincount(group), None)
        formula = self.comparisons[comparison]
        by_level = Evaluation(formula, members, {}).columns_of(formula.outcome)
        if list(by_level) != [""] or not np.isin(np.nan_to_num(by_level[""]), (0, 1)).all():
            raise ValueError(f"{comparison} must be true or false, as girl == 1 is.")
        return by_level[""]


def _columns(expressions: list[Expression], data: Dataset) -> dict[Any, pd.Series]:
    """The columns that they read. Each is text or numbers, as is what it is compared with."""
    constants = [pair for expression in expressions for pair in constants_in(expression)]
    for expression in expressions:
        require_columns(expression, data)
    names = dict.fromkeys(use.column for expression in expressions for use in expression.uses())
    columns = {name: data.values(name) for name in names}
    for name, value in constants:
        if isinstance(value, str) and is_numeric_dtype(columns[name]):  # as for the id "001"
            columns[name] = data.labels(name).astype(object).map(label_text, na_action="ignore")
    for name, value in constants:
        _require_comparable(name, columns[name], value)
    return {
        name: _as_numbers(one) if is_numeric_dtype(one) else one for name, one in columns.items()
    }


def _require_comparable(name: str, column: pd.Series, value: object) -> None:
    """Text that no row has would silently be unequal to them all, as a number would be to text."""
    levels = [] if is_numeric_dtype(column) else list(column.dropna().unique())
    is_foreign = isinstance(value, str) or all(isinstance(level, str) for level in levels)
    if levels and is_foreign and value not in levels:
        fault = f"The subset compares '{name}' with {value!r}, which no row has."
        with stored_as(fault):
            raise DataError(f"{fault} {suggest(str(value), map(str, levels))}")


def _as_numbers(column: pd.Series) -> pd.Series:
    """In four bytes 0.3 is above the 0.3 of eight, so such a column is compared in four."""
    numbers = column.astype(float)
    return numbers.astype(np.float32) if is_single(numbers.dropna().to_numpy()) else numbers


def mask_column(mask: Any, index: pd.Index, *, is_labelled: bool) -> Floats:
    """A user's mask as 1, 0 or NaN, for rows whose `index` is their own labels, or just numbers."""
    if np.ndim(mask) != 1:
        raise ConfigError(f"{named('subset')} must be {_EXAMPLE}, not {as_typed(mask)}.")
    if len(mask) != len(index):
        raise ConfigError(
            f"{named('subset')} must be {_EXAMPLE}. It has {len(mask):,} values, and the data have"
            f" {len(index):,} rows."
        )
    if isinstance(mask, pd.Series) and not mask.index.equals(index):
        if not (is_labelled and index.is_unique and index.isin(mask.index).all()):
            raise ConfigError(
                f"{named('subset')} has another index than the data. To match its values to the"
                " rows by position, give its .to_numpy()."
            )
        mask = mask.reindex(index)
    values = pd.Series(np.asarray(mask))
    if not values.dropna().isin([0, 1, False, True]).all():
        raise ConfigError(f"{named('subset')} must be {_EXAMPLE}. It has other values than those.")
    column = values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    if not (column == 1).any():
        raise DataError("The subset is empty, as its mask is true for no row.")
    return column
