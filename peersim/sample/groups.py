"""The columns that describe the groups, and the codes that say who is in which."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field

from peersim.errors import DataError
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.readers import Dataset
from peersim.settings import Listed, Settings
from peersim.wording import option

Names = Annotated[tuple[str, ...], Listed]


class Roles(Settings):
    """The columns that describe the groups, as the user names them."""

    group: Annotated[Names, Field(min_length=1)]
    category: str | None = None
    size: str | None = None
    instrument: str | None = None
    cluster_by: Names = ()

    def split_for(self, data: Dataset) -> Self:
        """Take 'school,class' for two columns, unless one column has that name."""
        columns = {"group": data.split(self.group), "cluster_by": data.split(self.cluster_by)}
        return self.model_copy(update=columns)


def codes_of(columns: Sequence[pd.Series | Ints]) -> Ints:
    """Number the distinct combinations of values from 0, in the order in which they appear."""
    codes = pd.factorize(columns[0], use_na_sentinel=False)[0]
    for column in columns[1:]:
        inner, levels = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(levels) + inner)[0]
    return codes


def ids_of(data: Dataset, names: Sequence[str]) -> Ints:
    """Number the combinations of these columns' labels, with −1 where any is missing."""
    return known_codes([data.labels(name) for name in names])


def known_codes(columns: list[pd.Series]) -> Ints:
    """The same as `codes_of`, but with −1 for a row that has a gap."""
    return np.where(np.logical_or.reduce([c.isna() for c in columns]), -1, codes_of(columns))


def some_groups(group: Ints, enough_rows: int = 5000) -> tuple[Ints, Ints]:
    """Return the rows of evenly spaced groups, enough to judge a column by, and their new codes.

    A row whose group is negative belongs to none.
    """
    step = 1 + len(group) // enough_rows
    is_chosen = np.arange(group.max(initial=0) + 2) % step == 0
    is_chosen[-1] = False
    rows = np.flatnonzero(is_chosen[group])
    return rows, pd.factorize(group[rows])[0]


def one_in_group(codes: Ints, group: Ints) -> Ints:
    """For each row, the code of one row of its group, which is the same row for all of them."""
    one = np.empty(group.max(initial=0) + 1, dtype=np.int64)
    one[group] = codes
    return one[group]


def is_constant_within(values: pd.Series | np.ndarray, group: Ints) -> bool:
    """Whether the rows of every group share one value. A gap counts as a value."""
    codes = codes_of([values])
    return bool((codes == one_in_group(codes, group)).all())


def rows_of(column: pd.Series, rows: Ints) -> pd.Series:
    """These rows of a column, numbered from 0, with a gap for each −1."""
    return column.reindex(rows).reset_index(drop=True)


def known_in_group(column: pd.Series, group: Ints) -> pd.Series:
    """For each row, a value that is known in its group, if there is one."""
    known = np.flatnonzero(column.notna() & (group >= 0))
    source = np.full(group.max() + 2, -1)  # The last entry serves the rows of no group, −1.
    source[group[known]] = known
    return rows_of(column, source[group])


def shared_in_groups(column: pd.Series, group: Ints) -> pd.Series:
    """Where a column never varies within a group, give a member who lacks it the group's."""
    if not column.hasnans:
        return column
    shared = known_in_group(column, group)
    is_compared = column.notna() & shared.notna()
    return column.fillna(shared) if (shared == column)[is_compared].all() else column


def causes(gaps: Mapping[Any, Bools]) -> str:
    """Count the gaps of each column that has any."""
    counts = {str(name): gap.sum() for name, gap in gaps.items()}
    return ", ".join(f"{name}: {count:,}" for name, count in counts.items() if count)


def dummies(codes: Ints) -> Floats:
    """Return a dummy for every level but the first. Shape (levels − 1, n)."""
    return (codes == np.arange(1, codes.max() + 1)[:, None]).astype(float)


def fixed_effect_error(subject: str) -> DataError:
    return DataError(
        f"{subject} a fixed effect for the group itself, which would absorb the variation between"
        f" groups. Leave it out. The CMLE ({option('estimator', 'cmle')}) allows any group effects"
        " without it."
    )
