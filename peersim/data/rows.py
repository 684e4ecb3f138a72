"""Which rows of a data set are used, and how they fall into groups."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from peersim.data.formula import Model, explaining
from peersim.data.readers import Dataset, label_text
from peersim.data.roles import Roles
from peersim.data.transforms import as_levels, require_few_levels
from peersim.errors import DataError
from peersim.model.equations import within_slope
from peersim.model.numerics.compiled import Floats, Ints
from peersim.output.numbers import counted

_MOST_CATEGORIES = 100


def _codes(columns: Sequence[pd.Series]) -> Ints:
    """Number the distinct combinations of values from 0, in the order in which they appear."""
    codes = pd.factorize(columns[0])[0]
    for column in columns[1:]:
        inner, levels = pd.factorize(column)
        codes = pd.factorize(codes * len(levels) + inner)[0]
    return codes


class Rows:
    """The complete rows of groups that have at least two, and each group's description."""

    def __init__(self, data: Dataset, model: Model, roles: Roles) -> None:
        self._data, self._roles = data, roles
        self.notes: list[str] = []
        optional = [roles.category] if roles.category else []
        labels = {name: data.labels(name) for name in [*roles.group, *optional, *roles.cluster_by]}
        numbers = {name: data.values(name) for name in (roles.size, roles.instrument) if name}
        terms = {
            name: data.labels(name) if as_labels else data.values(name)
            for name, as_labels in model.columns.items()
        }
        self.positions = self._complete([*terms.items(), *labels.items(), *numbers.items()])
        self._labels = labels
        self._number_groups()
        if (alone := self.seen == 1).any():
            groups = counted([int(alone.sum())], "group")
            self.notes.append(f"Dropped {groups} of one member, who has no peers in the data.")
            self.positions = self.positions[~alone[self.group]]
            if not len(self.positions):
                raise DataError(
                    f"{data.name}: every group has one member. Is '{', '.join(roles.group)}' the"
                    " group's id, and not the person's?"
                )
            self._number_groups()

        self.size = self._true_sizes(numbers[roles.size]) if roles.size else self.seen
        self.category, self.levels = self._categories()
        self.clusters = self._clusters()
        self.instruments = (
            self._instruments(numbers[roles.instrument]) if roles.instrument else None
        )
        with explaining(model.text):
            self.columns = {
                name: self._for_formula(name, column, as_labels=model.columns[name])
                for name, column in terms.items()
            }
        for name in model.numeric_covariates:
            term = name if name.isidentifier() else f"`{name}`"
            self._note_codes(name, terms[name], "the formula", f"write C({term})")
        if instrument := roles.instrument:
            remedy = "give it as --category in place of --instrument"
            self._note_codes(instrument, numbers[instrument], "the instrument", remedy)

    def __len__(self) -> int:
        return len(self.positions)

    def where(self, row: int) -> str:
        return f"{self._data.name}, {self._data.where(int(self.positions[row]))}"

    def leave_out(self, values: Floats) -> Floats:
        """Each member's mean of the others' values. Unseen members count at the seen mean."""
        slope = within_slope(self.size)
        mean = np.bincount(self.group, values) / self.seen
        means = mean[self.group]
        deviations = values - means
        deviations *= slope[self.group]
        means -= deviations
        return means

    def _kept(self, column: pd.Series) -> pd.Series:
        if len(column) == len(self.positions):
            return column
        return column.iloc[self.positions].reset_index(drop=True)

    def _complete(self, columns: list[tuple[str, pd.Series]]) -> Ints:
        gaps = {name: gap for name, column in columns if (gap := column.isna().to_numpy()).any()}
        if not gaps:
            return np.arange(len(self._data))
        incomplete = np.logical_or.reduce(list(gaps.values()))
        causes = ", ".join(f"{name}: {gap.sum():,}" for name, gap in gaps.items())
        if incomplete.all():
            raise DataError(f"{self._data.name}: every row has a missing value ({causes}).")
        note = f"Dropped {counted([int(incomplete.sum())], 'row')} with missing values ({causes})."
        if not self._roles.size:
            note += (
                " Dropped rows change group sizes, and size is what identifies λ. The CMLE and"
                " Graham's estimator can take a column of true sizes (--size)."
            )
        self.notes.append(note)
        return np.flatnonzero(~incomplete)

    def _number_groups(self) -> None:
        self.group = _codes([self._kept(self._labels[name]) for name in self._roles.group])
        self.seen = np.bincount(self.group)
        self._first = np.empty_like(self.seen)  # a row of each group
        self._first[self.group[::-1]] = np.arange(len(self.group))[::-1]

    def _group_name(self, group: int) -> str:
        position = self.positions[self._first[group]]
        ids = (
            f"{name} {label_text(self._labels[name].iloc[position])}" for name in self._roles.group
        )
        return ", ".join(ids)

    def _per_group(self, name: str, role: str, column: pd.Series) -> pd.Series:
        """The column's value for each group, in which it must not vary."""
        kept = self._kept(column)
        codes = _codes([kept])
        if (differs := codes != codes[self._first][self.group]).any():
            row = int(differs.argmax())
            first = kept.iloc[self._first[self.group[row]]]
            raise DataError(
                f"{self.where(row)}: the {role} column '{name}' varies within a group:"
                f" {self._group_name(self.group[row])} has both {label_text(first)} and"
                f" {label_text(kept.iloc[row])}. It must describe the whole group; if ids repeat"
                " across schools or years, add that column to --group."
            )
        return kept.iloc[self._first].reset_index(drop=True)

    def _true_sizes(self, column: pd.Series) -> Ints:
        name = str(self._roles.size)
        given = self._per_group(name, "size", column)
        sizes = pd.to_numeric(given.astype(object), errors="coerce").to_numpy(dtype=float)
        if (wrong := ~((sizes >= self.seen) & (sizes == np.rint(sizes)) & (sizes < 1e9))).any():
            group = int(wrong.argmax())
            raise DataError(
                f"{self.where(self._first[group])}: the size column '{name}' is"
                f" {label_text(given[group])} for {self._group_name(group)}, which has"
                f" {self.seen[group]} rows. It must be a whole number that counts every member."
            )
        return sizes.astype(np.int64)

    def _categories(self) -> tuple[Ints, tuple[str, ...]]:
        if not (name := self._roles.category):
            return np.zeros_like(self.seen), ("all",)
        codes, levels = pd.factorize(
            self._per_group(name, "category", self._labels[name]), sort=True
        )
        if len(levels) > _MOST_CATEGORIES:
            raise DataError(
                f"The category column '{name}' has {len(levels):,} values, and each would get its"
                f" own variance. The limit is {_MOST_CATEGORIES}: use coarser categories."
            )
        if len(levels) == 1:
            self.notes.append(
                f"The category column '{name}' has one value, so there is one variance."
            )
        return codes, tuple(map(label_text, levels))

    def _clusters(self) -> Ints | None:
        if not (names := self._roles.cluster_by):
            return None
        clusters = _codes([self._per_group(name, "cluster", self._labels[name]) for name in names])
        if clusters.max() == 0:
            raise DataError(f"'{', '.join(names)}' has one value; clustering needs many.")
        return clusters

    def _instruments(self, column: pd.Series) -> Floats:
        values = self._per_group(str(self._roles.instrument), "instrument", column)
        if pd.api.types.is_numeric_dtype(values):
            return values.to_numpy(dtype=float)[None]
        return dummies(pd.factorize(values, sort=True)[0])

    def _note_codes(self, name: str, column: pd.Series, user: str, remedy: str) -> None:
        """Two codes give the same fit as a dummy, but more impose their order and spacing."""
        kept = self._kept(column)
        is_coded = pd.api.types.is_numeric_dtype(kept) and self._data.has_value_labels(name, kept)
        if is_coded and (codes := kept.nunique()) > 2:
            self.notes.append(
                f"'{name}' has value labels, but {user} takes its {codes:,} codes as numbers. If"
                f" they stand for categories, {remedy}."
            )

    def _for_formula(self, name: str, column: pd.Series, *, as_labels: bool) -> pd.Series:
        kept = self._kept(column)
        if pd.api.types.is_numeric_dtype(kept) and not as_labels:
            # Powers of integers would overflow in silence.
            return pd.Series(kept.to_numpy(dtype=float), copy=False)
        kept = as_levels(kept)
        codes, levels = kept.cat.codes.to_numpy(), len(kept.cat.categories)
        if levels == len(self.seen) > 1 and (codes == codes[self._first][self.group]).all():
            raise fixed_effect_error(f"'{name}' is")
        require_few_levels(kept, f"'{name}'")
        return kept


def dummies(codes: Ints) -> Floats:
    """(levels − 1, n) dummies for every level but the first."""
    return (codes == np.arange(1, codes.max() + 1)[:, None]).astype(float)


def fixed_effect_error(subject: str) -> DataError:
    return DataError(
        f"{subject} a fixed effect for the group itself, which would absorb the variation between"
        " groups. Leave it out. The CMLE (--estimator cmle) allows any group effects without it."
    )
