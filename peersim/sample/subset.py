"""The members who are fitted, where the user asks for only some. The others are still peers."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from peersim.errors import ConfigError, DataError
from peersim.formula import Formula, require_columns
from peersim.formula.evaluation import Evaluation
from peersim.formula.functions import Dependence
from peersim.formula.members import Members
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.readers import Dataset
from peersim.sample.groups import codes_of, one_in_group
from peersim.settings import as_typed
from peersim.wording import named

_EXAMPLE = 'a condition, such as "girl == 1", or a mask with True or False for each row'


@dataclass(frozen=True, eq=False)
class Subset:
    """A condition, and who meets it among the rows of a data set or the members of a roster."""

    condition: Formula
    columns: dict[Any, pd.Series]  # (N,) each: those that it reads
    truth: Floats  # (N,) 1 or 0, or NaN for a member who lacks a value that it reads
    group_level: frozenset[str]  # those of the columns that never vary within a group
    has_whole_groups: bool

    @classmethod
    def of(cls, text: str, data: Dataset, group: Ints) -> Self:
        """Evaluate a condition on every row of a data set, given each row's group."""
        condition = Formula.of_condition(text, data)
        require_columns(condition.outcome, data)
        if condition.outcome.depends_on not in Dependence.GROUP:
            raise DataError(
                f"The subset '{text}' depends on the whole sample. Compare with a number instead,"
                " or give a mask."
            )
        columns = {use.column: data.values(use.column) for use in condition.outcome.uses()}
        columns = {name: _as_operand(column) for name, column in columns.items()}
        truth = _truth(condition, columns, group)
        group_level = (name for name in columns if _is_constant(columns[name], group))
        is_known = ~np.isnan(truth)
        has_whole_groups = _is_constant(pd.Series(truth[is_known]), group[is_known])
        return cls(condition, columns, truth, frozenset(group_level), has_whole_groups)

    @property
    def holds(self) -> Bools:
        return self.truth == 1

    @property
    def moves_with_members(self) -> bool:
        """Whether the same members are in it, whoever their peers are.

        Of whole groups, a roster has only those that are in it.
        """
        is_own = self.condition.outcome.depends_on is Dependence.ROW and not self.group_level
        return self.has_whole_groups or is_own

    def take(self, rows: Ints) -> Self:
        """The same for these rows. At −1 is a member who has none."""
        columns = {name: _rows_of(column, rows) for name, column in self.columns.items()}
        return replace(self, columns=columns, truth=np.where(rows < 0, np.nan, self.truth[rows]))

    def regrouped(self, members: Ints, group: Ints, places: Ints) -> Self:
        """The same for these members in new groups, whose own columns are those at `places`."""
        moved = self.take(members)
        if self.moves_with_members:
            return moved
        staying = {name: _rows_of(self.columns[name], places) for name in self.group_level}
        columns = moved.columns | staying
        return replace(moved, columns=columns, truth=_truth(self.condition, columns, group))


def _as_operand(column: pd.Series) -> pd.Series:
    return column.astype(float) if pd.api.types.is_numeric_dtype(column) else column


def _rows_of(column: pd.Series, rows: Ints) -> pd.Series:
    return column.reindex(rows).reset_index(drop=True)


def _is_constant(column: pd.Series, group: Ints) -> bool:
    codes = codes_of([column])
    return bool((codes == one_in_group(codes, group)).all())


def _truth(condition: Formula, columns: dict[Any, pd.Series], group: Ints) -> Floats:
    everyone = np.ones(len(group), dtype=bool)
    members = Members(np.arange(len(group)), group, everyone, columns, np.bincount(group), None)
    by_level = Evaluation(condition, members, {}).columns_of(condition.outcome)
    truth = by_level.get("")
    if truth is None or not np.isin(truth[~np.isnan(truth)], (0, 1)).all():
        raise DataError(
            f"The subset '{condition.text}' must be true or false for each member, as"
            " 'girl == 1' is."
        )
    return truth


def mask_column(mask: Any, index: pd.Index) -> Floats:
    """A user's mask for the rows with this `index`, as 1 and 0, with NaN for a gap."""
    if np.ndim(mask) != 1:
        raise ConfigError(f"{named('subset')} must be {_EXAMPLE}, not {as_typed(mask)}.")
    if len(mask) != len(index):
        raise ConfigError(
            f"{named('subset')} must be {_EXAMPLE}. It has {len(mask):,} values, and the data have"
            f" {len(index):,} rows."
        )
    if isinstance(mask, pd.Series) and not mask.index.equals(index):
        if not (mask.index.is_unique and index.isin(mask.index).all()):
            raise ConfigError(
                f"{named('subset')} has another index than the data. To match its values to the"
                " rows by position, give its .to_numpy()."
            )
        mask = mask.reindex(index)
    values = pd.Series(np.asarray(mask))
    if not values.dropna().isin([0, 1, False, True]).all():
        raise ConfigError(f"{named('subset')} must be {_EXAMPLE}. It has other values than those.")
    return values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
