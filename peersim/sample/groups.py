"""Which rows of a data set form which groups, and what describes each group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from peersim.errors import DataError, stored_as
from peersim.formula.members import Variable
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.sample import Missing
from peersim.notes import Note
from peersim.readers import Dataset, label_text
from peersim.sample.roles import Roles
from peersim.sample.spanning import Spanning
from peersim.wording import option

_MOST_CATEGORIES = 100


class Groups:
    """The R groups that have at least two members and one pool, and their n rows."""

    positions: Ints  # (n,) in the data set
    group: Ints  # (n,) numbered from 0
    counts: Ints  # (R,) rows
    first: Ints  # (R,) one of those rows

    def __init__(
        self,
        data: Dataset,
        roles: Roles,
        pool_columns: Sequence[str],
        variables: Mapping[Variable, pd.Series],
        *,
        missing: Missing,
        implied: bool,
        left_out: Ints | None = None,
        linked: pd.Series | None = None,
    ) -> None:
        """Under missing="drop", a row needs all the formula's `variables`.

        `implied` keeps a group of one row, if the size column gives it more members. The groups
        that hold the data set's rows `left_out` are dropped. The rows' `linked` pools replace those
        of the `pool_columns`.
        """
        self._data, self._roles = data, roles
        self.notes: list[Note] = []
        self._ids = {name: data.labels(name) for name in roles.group}
        described = [*filter(None, [roles.category]), *roles.cluster_by, *pool_columns]
        labels = {name: data.labels(name) for name in described}
        measured = filter(None, [roles.size, roles.instrument])
        numbers = {name: data.values(name) for name in measured}
        if missing == "model":
            variables, labels, numbers = {}, self._from_groups(labels), self._from_groups(numbers)
        self._keep(self._complete([variables, self._ids, labels, numbers], missing))

        self.pool: Ints | None = None  # (R,) numbered from 0
        if pool_columns:
            pools = [labels[name] for name in pool_columns]
            if linked is not None:
                pools = list(self._from_groups({"": linked}).values())
            self._find_pools(pools, pool_columns)
        sizes = numbers[roles.size] if roles.size else None
        self._drop_loners(sizes if implied else None)
        if left_out is not None:
            self._drop(np.isin(self.positions[self.first], left_out))

        self.size = self.counts if sizes is None else self._true_sizes(sizes)
        self.category, self.levels = self._categories(labels)
        clusters = [self._per_group(name, "cluster", labels[name]) for name in roles.cluster_by]
        self.clusters = codes_of(clusters) if clusters else None
        self.instruments = self._instruments(numbers)

    def kept(self, column: pd.Series) -> pd.Series:
        """The n rows of one of the data set's columns."""
        if len(column) == len(self.positions):
            return column
        return column.iloc[self.positions].reset_index(drop=True)

    def of_every_row(self) -> Ints:
        """The group of each row of the data set, kept or not, with −1 where its id is missing."""
        return _ids(list(self._ids.values()))

    def where(self, row: int) -> str:
        return f"{self._data.name}, {self._data.where(int(self.positions[row]))}"

    def name(self, group: int) -> str:
        position = self.positions[self.first[group]]
        return ", ".join(f"{name} {label_text(c.iloc[position])}" for name, c in self._ids.items())

    def labelled_codes(self, name: str, column: pd.Series) -> int:
        """How many codes with value labels a column has, if that matters, and otherwise 0.

        Two codes give the same fit as a dummy, but more impose their order and spacing.
        """
        kept = self.kept(column)
        is_coded = pd.api.types.is_numeric_dtype(kept) and self._data.has_value_labels(name, kept)
        return kept.nunique() if is_coded and kept.nunique() > 2 else 0

    def _keep(self, positions: Ints) -> None:
        self.positions = positions
        self.group = codes_of([self.kept(column) for column in self._ids.values()])
        self.counts = np.bincount(self.group)
        self.first = np.empty_like(self.counts)
        self.first[self.group[::-1]] = np.arange(len(self.group))[::-1]

    def _drop(self, groups: Bools) -> None:
        self._keep(self.positions[~groups[self.group]])
        if self.pool is not None:
            self.pool = pd.factorize(self.pool[~groups])[0]

    def _from_groups(self, columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
        """Fill the gaps of columns that describe whole groups from the groups' other rows."""
        if not any(column.hasnans for column in columns.values()):
            return columns
        group = codes_of(list(self._ids.values()))
        return {name: c.fillna(known_in_group(c, group)) for name, c in columns.items()}

    def _complete(self, sets: list[Mapping[Any, pd.Series]], missing: Missing) -> Ints:
        columns = (item for columns in sets for item in columns.items())
        gaps = {name: gap for name, column in columns if (gap := column.isna().to_numpy()).any()}
        if not gaps:
            return np.arange(len(self._data))
        incomplete = np.logical_or.reduce(list(gaps.values()))
        if incomplete.all():
            raise DataError(f"{self._data.name}: every row has a missing value ({causes(gaps)}).")
        note = Note.of(
            "dropped_rows",
            rows=incomplete.sum(),
            causes=causes(gaps),
            changes_sizes=not self._roles.size,
            can_keep=missing == "drop" and bool(gaps.keys() - self._ids.keys()),
        )
        self.notes.append(note)
        return np.flatnonzero(~incomplete)

    def _find_pools(self, columns: list[pd.Series], names: Sequence[str]) -> None:
        """Give each group its pool, and leave out the groups that have more than one."""
        pool = codes_of([self.kept(column) for column in columns])
        self.pool = pool[self.first]
        spanning = Spanning(self.group, pool, names, self._roles.group)
        if spanning.are_most:
            raise spanning.refusal()
        if spanning.spans.any():
            self.notes.append(spanning.on_left_out())
            self._drop(spanning.spans)

    def _drop_loners(self, sizes: pd.Series | None) -> None:
        alone = (self.counts if sizes is None else self._true_sizes(sizes)) == 1
        if alone.all():
            raise DataError(
                f"{self._data.name}: every group has one member. Is"
                f" '{', '.join(self._roles.group)}' the group's id, and not the person's?"
            )
        if alone.any():
            self.notes.append(Note.of("dropped_loners", groups=alone.sum()))
            self._drop(alone)

    def _per_group(self, name: str, role: str, column: pd.Series) -> pd.Series:
        """The column's value for each group, in which it must not vary."""
        kept = self.kept(column)
        codes = codes_of([kept])
        if (differs := codes != codes[self.first][self.group]).any():
            row = int(differs.argmax())
            first = kept.iloc[self.first[self.group[row]]]
            fault = f"the {role} column '{name}' varies within a group"
            with stored_as(f"{fault}."):
                raise DataError(
                    f"{self.where(row)}: {fault}: {self.name(self.group[row])} has both"
                    f" {label_text(first)} and {label_text(kept.iloc[row])}. It must describe the"
                    " whole group; if ids repeat across schools or years, add that column to"
                    f" {option('group')}."
                )
        return kept.iloc[self.first].reset_index(drop=True)

    def _true_sizes(self, column: pd.Series) -> Ints:
        name = str(self._roles.size)
        given = self._per_group(name, "size", column)
        sizes = pd.to_numeric(given.astype(object), errors="coerce").to_numpy(dtype=float)
        if (wrong := ~((sizes >= self.counts) & (sizes == np.rint(sizes)) & (sizes < 1e9))).any():
            group = int(wrong.argmax())
            with stored_as(f"the size column '{name}' does not count some group's members."):
                raise DataError(
                    f"{self.where(self.first[group])}: the size column '{name}' is"
                    f" {label_text(given[group])} for {self.name(group)}, which has"
                    f" {self.counts[group]} rows. It must be a whole number that counts every"
                    " member."
                )
        return sizes.astype(np.int64)

    def _categories(self, labels: dict[str, pd.Series]) -> tuple[Ints, tuple[str, ...]]:
        if not (name := self._roles.category):
            return np.zeros_like(self.counts), ("all",)
        codes, levels = pd.factorize(self._per_group(name, "category", labels[name]), sort=True)
        if len(levels) > _MOST_CATEGORIES:
            raise DataError(
                f"The category column '{name}' has {len(levels):,} values, and each would get its"
                f" own variance. The limit is {_MOST_CATEGORIES}: use coarser categories."
            )
        if len(levels) == 1:
            self.notes.append(Note.of("one_category", column=name))
        return codes, tuple(map(label_text, levels))

    def _instruments(self, numbers: dict[str, pd.Series]) -> Floats | None:
        if not (name := self._roles.instrument):
            return None
        if codes := self.labelled_codes(name, numbers[name]):
            self.notes.append(Note.of("labelled_instrument", column=name, codes=codes))
        values = self._per_group(name, "instrument", numbers[name])
        if pd.api.types.is_numeric_dtype(values):
            return values.to_numpy(dtype=float)[None]
        return dummies(pd.factorize(values, sort=True)[0])


def codes_of(columns: Sequence[pd.Series | Ints]) -> Ints:
    """Number the distinct combinations of values from 0, in the order in which they appear."""
    codes = pd.factorize(columns[0], use_na_sentinel=False)[0]
    for column in columns[1:]:
        inner, levels = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(levels) + inner)[0]
    return codes


def ids_of(data: Dataset, names: Sequence[str]) -> Ints:
    """Number the combinations of these columns' labels, with −1 where any is missing."""
    return _ids([data.labels(name) for name in names])


def _ids(columns: list[pd.Series]) -> Ints:
    return np.where(np.logical_or.reduce([c.isna() for c in columns]), -1, codes_of(columns))


def known_in_group(column: pd.Series, group: Ints) -> pd.Series:
    """For each row, a value that is known in its group, if there is one."""
    known = np.flatnonzero(column.notna() & (group >= 0))
    source = np.full(group.max() + 2, -1)  # The last entry serves the rows of no group, −1.
    source[group[known]] = known
    return column.reindex(source[group]).reset_index(drop=True)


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
    """(levels − 1, n) dummies for every level but the first."""
    return (codes == np.arange(1, codes.max() + 1)[:, None]).astype(float)


def fixed_effect_error(subject: str) -> DataError:
    return DataError(
        f"{subject} a fixed effect for the group itself, which would absorb the variation between"
        f" groups. Leave it out. The CMLE ({option('estimator', 'cmle')}) allows any group effects"
        " without it."
    )
