"""Which rows of a data set are members of which groups, and what describes each group."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from peersim.data.formula import Formula, explaining
from peersim.data.readers import Dataset, label_text
from peersim.data.roles import Roles
from peersim.data.transforms import as_levels, require_few_levels
from peersim.errors import DataError
from peersim.model.equations import within_slope
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.sample import Missing
from peersim.output.numbers import counted
from peersim.wording import Caveat, option

_MOST_CATEGORIES = 100
_MOST_IMPLIED = 20_000_000  # members without a row; each takes the memory of one


class Members:
    """The members of the groups that have at least two, for whom a formula is evaluated.

    Under missing="drop" they are the complete rows. Under "model" they are all rows with a group,
    and after those, if `implied`, the members that only the size column counts.
    """

    def __init__(
        self,
        data: Dataset,
        formula: Formula,
        roles: Roles,
        *,
        missing: Missing,
        implied: bool,
        outcome: dict[str, pd.Series],
    ) -> None:
        """`outcome` holds the columns whose gaps say whose outcome is unseen."""
        self._data, self._roles = data, roles
        self.notes: list[str] = []
        self.pool_columns, others = _absorbed(formula.pools, data)
        self._ids = {name: data.labels(name) for name in roles.group}
        described = [*filter(None, [roles.category]), *roles.cluster_by, *self.pool_columns]
        labels = {name: data.labels(name) for name in described}
        numbers = {name: data.values(name) for name in (roles.size, roles.instrument) if name}
        numeric = {use.column for use in formula.uses() if not use.as_labels}
        covariates = {
            name: data.values(name) if name in numeric else data.labels(name)
            for name in dict.fromkeys(use.column for use in formula.uses())
        }
        self.controls = tuple(others)  # the keys in `columns` of the other factors after |
        covariates |= others

        if missing == "model":
            labels, numbers = self._from_groups(labels), self._from_groups(numbers)
        needed = [outcome, covariates] if missing == "drop" else []
        self._keep(self._complete([*needed, self._ids, labels, numbers], missing))
        self.pool = self._pools([labels[name] for name in self.pool_columns])
        sizes = numbers[roles.size] if roles.size else None
        self._drop_loners(sizes if implied else None)

        self.size = self._counts if sizes is None else self._true_sizes(sizes)
        self.category, self.levels = self._categories(labels)
        self.clusters = self._clusters(labels)
        self.instruments = None
        if instrument := roles.instrument:
            self.instruments = self._instruments(instrument, numbers[instrument])
        for name in filter(numeric.__contains__, covariates):
            term = name if name.isidentifier() else f"`{name}`"
            self._note_codes(name, covariates[name], "the formula", f"write C({term})")

        as_numbers = numeric | set(outcome)
        with explaining(formula.text):
            self.columns = {
                name: self._for_formula(name, column, as_labels=name not in as_numbers)
                for name, column in (covariates | outcome).items()
            }
        if implied:
            self._add_implied()
        self._gaps = {n: g for n, c in self.columns.items() if (g := c.isna().to_numpy()).any()}
        self.seen = self.positions >= 0
        for gap in self._gaps.values():
            self.seen &= ~gap
        self._note_unseen(covariates)
        for name in self._gaps.keys() & covariates.keys():
            self._share_in_groups(name)

    def __len__(self) -> int:
        return len(self.positions)

    def where(self, member: int) -> str:
        if (position := int(self.positions[member])) < 0:
            return f"{self._data.name}, {self._group_name(self.group[member])}"
        return f"{self._data.name}, {self._data.where(position)}"

    def known(self, columns: Iterable[str]) -> Bools | None:
        """Who has a value in all these columns, or None if everyone has."""
        gaps = [self._gaps[name] for name in columns if name in self._gaps]
        return ~np.logical_or.reduce(gaps) if gaps else None

    def filled(self, values: Floats) -> Floats:
        """Put for each NaN the mean of its pool's known values."""
        if not self._gaps or not (unknown := np.isnan(values)).any():
            return values
        pool = np.zeros_like(self.group) if self.pool is None else self.pool[self.group]
        values = np.where(unknown, 0, values)
        totals, counts = np.bincount(pool, values), np.bincount(pool, ~unknown)
        # A pool with no known value has no outcome either, so any ordinary number will do.
        means = np.where(counts > 0, totals / np.maximum(counts, 1), totals.sum() / counts.sum())
        values[unknown] = means[pool[unknown]]
        return values

    def leave_out(self, values: Floats) -> Floats:
        """Each member's mean of the others' values. Any who are not listed count at the mean."""
        means = (np.bincount(self.group, values) / self._counts)[self.group]
        deviations = values - means
        deviations *= within_slope(self.size)[self.group]
        means -= deviations
        return means

    def _kept(self, column: pd.Series) -> pd.Series:
        if len(column) == len(self.positions):
            return column
        return column.iloc[self.positions].reset_index(drop=True)

    def _keep(self, positions: Ints) -> None:
        self.positions = positions
        self.group = _codes([self._kept(column) for column in self._ids.values()])
        self._counts = np.bincount(self.group)
        self._first = np.empty_like(self._counts)  # a member of each group
        self._first[self.group[::-1]] = np.arange(len(self.group))[::-1]

    def _drop(self, groups: Bools) -> None:
        self._keep(self.positions[~groups[self.group]])
        if self.pool is not None:
            self.pool = pd.factorize(self.pool[~groups])[0]

    def _from_groups(self, columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
        """Fill the gaps of columns that describe whole groups from the groups' other rows."""
        if not any(column.hasnans for column in columns.values()):
            return columns
        group = _codes(list(self._ids.values()))
        return {name: c.fillna(_of_group(c, group)) for name, c in columns.items()}

    def _complete(self, sets: list[dict[str, pd.Series]], missing: Missing) -> Ints:
        columns = (item for columns in sets for item in columns.items())
        gaps = {name: gap for name, column in columns if (gap := column.isna().to_numpy()).any()}
        if not gaps:
            return np.arange(len(self._data))
        incomplete = np.logical_or.reduce(list(gaps.values()))
        if incomplete.all():
            raise DataError(f"{self._data.name}: every row has a missing value ({_causes(gaps)}).")
        fact = f"Dropped {_count(incomplete, 'row')} with missing values ({_causes(gaps)})."
        advice = ""
        if not self._roles.size:
            advice = "Dropped rows change group sizes, and size is what identifies λ."
            if missing == "drop" and gaps.keys() - self._ids.keys():
                advice += f" The QMLE and CMLE can keep them, with {option('missing', 'model')}."
        self.notes.append(Caveat(fact, advice))
        return np.flatnonzero(~incomplete)

    def _pools(self, columns: list[pd.Series]) -> Ints | None:
        """Each group's pool, after leaving out the groups that have more than one."""
        if not columns:
            return None
        pool = _codes([self._kept(column) for column in columns])
        self.pool = pool[self._first]
        spans = np.bincount(self.group, pool != self.pool[self.group]) > 0
        if not spans.any():
            return self.pool
        name = ":".join(self.pool_columns)
        ids = ",".join(dict.fromkeys([*self.pool_columns, *self._roles.group]))
        repeated = f"If the groups' ids repeat across pools, use {option('group', ids)}."
        if 2 * spans.sum() > (groups := (self._counts > 1).sum()):
            raise DataError(
                f"{spans.sum():,} of {groups:,} groups span more than one value of '{name}', but a"
                f" pool holds whole groups. {repeated} If '{name}' describes members, make it a"
                " term, as in C(...), before the |."
            )
        inside = spans[self.group]
        pieces = np.bincount(_codes([self.group[inside], pool[inside]]))
        hint = f" {repeated}" if (pieces > 1).mean() > 0.75 else ""  # They look like groups.
        fact = f"Left out {_count(spans, 'group')} with members in different pools of '{name}'."
        self.notes.append(Caveat(fact, f"A coarser pool would keep them.{hint}"))
        self._drop(spans)
        return self.pool

    def _drop_loners(self, sizes: pd.Series | None) -> None:
        alone = (self._counts if sizes is None else self._true_sizes(sizes)) == 1
        if alone.all():
            raise DataError(
                f"{self._data.name}: every group has one member. Is"
                f" '{', '.join(self._roles.group)}' the group's id, and not the person's?"
            )
        if alone.any():
            fact = f"Dropped {_count(alone, 'group')} of one member, who has no peers in the data."
            self.notes.append(Caveat(fact))
            self._drop(alone)

    def _add_implied(self) -> None:
        if (total := (self.size - self._counts).sum()) > _MOST_IMPLIED:
            raise DataError(
                f"The size column '{self._roles.size}' counts {total:,} members who have no row,"
                f" and the limit is {_MOST_IMPLIED:,}. Is it the size of the group?"
            )
        self.group = np.r_[
            self.group, np.repeat(np.arange(len(self.size)), self.size - self._counts)
        ]
        self.positions = np.r_[self.positions, np.full(total, -1)]
        self.columns = {name: c.reindex(range(len(self))) for name, c in self.columns.items()}
        self._counts = self.size

    def _share_in_groups(self, name: str) -> None:
        """Where a column never varies within a group, a member who lacks it has the group's."""
        column, gap = self.columns[name], self._gaps[name]
        shared = _of_group(column, self.group)
        if (shared == column)[~gap].all():
            self.columns[name], self._gaps[name] = shared, shared.isna().to_numpy()

    def _note_unseen(self, covariates: Iterable[str]) -> None:
        if self.seen.all():
            return
        if not self.seen.any():
            causes = _causes(self._gaps)
            raise DataError(f"{self._data.name}: every row has a missing value ({causes}).")
        fitted = np.bincount(self.group, self.seen) > 0
        if not fitted.all():
            note = f"Left out {_count(~fitted, 'group')} in which nobody has complete data"
            if self.pool is not None and (lost := np.bincount(self.pool, fitted) == 0).any():
                note += f", and with them {_count(lost, 'pool')}"
            self.notes.append(Caveat(f"{note}."))
        unseen, listed = fitted[self.group] & ~self.seen, self.positions >= 0
        gaps = {name: self._gaps[name] & listed for name in covariates if name in self._gaps}
        gaps = {name: gap & unseen for name, gap in (gaps | {"no row": ~listed}).items()}
        if not unseen.any():
            return
        fact = (
            f"Group sizes and peer means include {_count(unseen, 'member')} whose outcome is"
            " unseen, and taken to be missing at random."
        )
        advice = ""
        if (lacking := np.logical_or.reduce(list(gaps.values()))).any() and any(covariates):
            fact += (
                f" The covariates of {lacking.sum():,} are missing ({_causes(gaps)}), and count at"
                f" the {'sample' if self.pool is None else 'pool'}'s mean or the group's own value."
            )
            advice = "That leans on random assignment."
        self.notes.append(Caveat(fact, advice))

    def _group_name(self, group: int) -> str:
        position = self.positions[self._first[group]]
        return ", ".join(f"{name} {label_text(c.iloc[position])}" for name, c in self._ids.items())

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
                f" across schools or years, add that column to {option('group')}."
            )
        return kept.iloc[self._first].reset_index(drop=True)

    def _true_sizes(self, column: pd.Series) -> Ints:
        name = str(self._roles.size)
        given = self._per_group(name, "size", column)
        sizes = pd.to_numeric(given.astype(object), errors="coerce").to_numpy(dtype=float)
        if (wrong := ~((sizes >= self._counts) & (sizes == np.rint(sizes)) & (sizes < 1e9))).any():
            group = int(wrong.argmax())
            raise DataError(
                f"{self.where(self._first[group])}: the size column '{name}' is"
                f" {label_text(given[group])} for {self._group_name(group)}, which has"
                f" {self._counts[group]} rows. It must be a whole number that counts every member."
            )
        return sizes.astype(np.int64)

    def _categories(self, labels: dict[str, pd.Series]) -> tuple[Ints, tuple[str, ...]]:
        if not (name := self._roles.category):
            return np.zeros_like(self._counts), ("all",)
        codes, levels = pd.factorize(self._per_group(name, "category", labels[name]), sort=True)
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

    def _clusters(self, labels: dict[str, pd.Series]) -> Ints | None:
        if not (names := self._roles.cluster_by):
            return None
        return _codes([self._per_group(name, "cluster", labels[name]) for name in names])

    def _instruments(self, name: str, column: pd.Series) -> Floats:
        remedy = f"give it as {option('category')} in place of {option('instrument')}"
        self._note_codes(name, column, "the instrument", remedy)
        values = self._per_group(name, "instrument", column)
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
            # A copy, so that a result does not change with the user's frame.
            return pd.Series(kept.to_numpy(dtype=float, copy=True), copy=False)
        kept = as_levels(kept)
        codes, levels = kept.cat.codes.to_numpy(), len(kept.cat.categories)
        if levels == len(self._counts) > 1 and (codes == codes[self._first][self.group]).all():
            raise fixed_effect_error(f"'{name}' is")
        require_few_levels(kept, f"'{name}'")
        return kept


def _absorbed(
    factors: Sequence[tuple[str, ...]], data: Dataset
) -> tuple[tuple[str, ...], dict[str, pd.Series]]:
    """Return the columns of the factor with the most levels, and each other factor's codes."""
    if len(factors) < 2:
        return factors[0] if factors else (), {}
    codes = {}
    for names in factors:
        columns = [data.labels(name) for name in names]
        gaps = np.logical_or.reduce([column.isna() for column in columns])
        codes[names] = pd.Series(_codes(columns)).mask(gaps)
    largest = max(codes, key=lambda names: codes[names].nunique())
    return largest, {f"| {':'.join(names)}": c for names, c in codes.items() if names != largest}


def _codes(columns: Sequence[pd.Series | Ints]) -> Ints:
    """Number the distinct combinations of values from 0, in the order in which they appear."""
    codes = pd.factorize(columns[0], use_na_sentinel=False)[0]
    for column in columns[1:]:
        inner, levels = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(levels) + inner)[0]
    return codes


def _of_group(column: pd.Series, group: Ints) -> pd.Series:
    """For each row, a value that is known in its group, if there is one."""
    known = np.flatnonzero(column.notna())
    source = np.full(group.max() + 1, -1)
    source[group[known]] = known
    return column.reindex(source[group]).reset_index(drop=True)


def _count(chosen: Bools, noun: str) -> str:
    return counted([int(chosen.sum())], noun)


def _causes(gaps: dict[str, Bools]) -> str:
    return ", ".join(f"{name}: {gap.sum():,}" for name, gap in gaps.items() if gap.any())


def dummies(codes: Ints) -> Floats:
    """(levels − 1, n) dummies for every level but the first."""
    return (codes == np.arange(1, codes.max() + 1)[:, None]).astype(float)


def fixed_effect_error(subject: str) -> DataError:
    return DataError(
        f"{subject} a fixed effect for the group itself, which would absorb the variation between"
        f" groups. Leave it out. The CMLE ({option('estimator', 'cmle')}) allows any group effects"
        " without it."
    )
