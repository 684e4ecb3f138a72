"""The members for whom a formula is evaluated: their columns, gaps and peers."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from peersim.data.formula import Formula, explaining
from peersim.data.formula.transforms import as_levels, require_few_levels
from peersim.data.groups import (
    Groups,
    causes,
    dummies,
    fixed_effect_error,
    ids_of,
    known_in_group,
)
from peersim.data.readers import Dataset, as_term
from peersim.data.roles import Roles
from peersim.errors import DataError
from peersim.model.equations import within_slope
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.sample import Missing
from peersim.output.numbers import counted
from peersim.wording import Caveat

_MOST_IMPLIED = 20_000_000  # members without a row; each takes the memory of one


class Members:
    """The rows of the `groups`, and then, if `implied`, those whom only the size column counts."""

    def __init__(
        self,
        data: Dataset,
        formula: Formula,
        roles: Roles,
        outcome: dict[str, pd.Series],
        *,
        missing: Missing,
        implied: bool,
    ) -> None:
        """`outcome` holds the columns whose gaps say whose outcome is unseen."""
        self._data = data
        self.pool_columns, self._other_pools = _absorbed(formula.pools, data)
        numeric = {use.column for use in formula.uses() if not use.as_labels}
        covariates = {
            name: data.values(name) if name in numeric else data.labels(name)
            for name in dict.fromkeys(use.column for use in formula.uses())
        } | self._other_pools
        self.groups = groups = Groups(
            data, roles, self.pool_columns, outcome | covariates, missing=missing, implied=implied
        )
        for name in filter(numeric.__contains__, covariates):
            groups.note_codes(name, covariates[name], "the formula", f"write C({as_term(name)})")
        with explaining(formula.text):
            self.columns = {
                name: self._for_formula(name, column, as_labels=name not in {*numeric, *outcome})
                for name, column in (covariates | outcome).items()
            }

        self.positions, self.group, self._counts = groups.positions, groups.group, groups.counts
        if implied and roles.size:
            self._add_implied(roles.size)
        self._gaps = {n: g for n, c in self.columns.items() if (g := c.isna().to_numpy()).any()}
        self.seen = self.positions >= 0
        for gap in self._gaps.values():
            self.seen &= ~gap
        if not self.seen.any():
            raise DataError(f"{data.name}: every row has a missing value ({causes(self._gaps)}).")
        self.notes = [*groups.notes, *self._on_unseen(list(covariates))]
        for name in self._gaps.keys() & covariates.keys():
            self._share_in_groups(name)

    def __len__(self) -> int:
        return len(self.positions)

    def where(self, member: int) -> str:
        if self.positions[member] < 0:
            return f"{self._data.name}, {self.groups.name(self.group[member])}"
        return self.groups.where(member)

    def known(self, columns: Iterable[str]) -> Bools | None:
        """Who has a value in all these columns, or None if everyone has."""
        gaps = [self._gaps[name] for name in columns if name in self._gaps]
        return ~np.logical_or.reduce(gaps) if gaps else None

    def filled(self, values: Floats) -> Floats:
        """Put for each NaN the mean of its pool's known values."""
        if not self._gaps or not (unknown := np.isnan(values)).any():
            return values
        pools = self.groups.pool
        pool = np.zeros_like(self.group) if pools is None else pools[self.group]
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
        deviations *= within_slope(self.groups.size)[self.group]
        means -= deviations
        return means

    def controls(self) -> dict[str, Floats]:
        """The dummies of the factors after | that are not absorbed."""
        controls = {}
        for name in self._other_pools:
            codes = self.columns[name].cat.codes.to_numpy()
            for level, column in enumerate(dummies(codes), start=1):
                controls[f"{name}[{level}]"] = self.filled(np.where(codes < 0, np.nan, column))
        return controls

    def _for_formula(self, name: str, column: pd.Series, *, as_labels: bool) -> pd.Series:
        groups = self.groups
        kept = groups.kept(column)
        if pd.api.types.is_numeric_dtype(kept) and not as_labels:
            # A copy, so that a result does not change with the user's frame.
            return pd.Series(kept.to_numpy(dtype=float, copy=True), copy=False)
        kept = as_levels(kept)
        codes, levels = kept.cat.codes.to_numpy(), len(kept.cat.categories)
        if levels == len(groups.size) > 1 and (codes == codes[groups.first][groups.group]).all():
            raise fixed_effect_error(f"'{name}' is")
        require_few_levels(kept, f"'{name}'")
        return kept

    def _add_implied(self, size_column: str) -> None:
        absent = self.groups.size - self._counts
        if absent.sum() > _MOST_IMPLIED:
            raise DataError(
                f"The size column '{size_column}' counts {absent.sum():,} members who have no row,"
                f" and the limit is {_MOST_IMPLIED:,}. Is it the size of the group?"
            )
        self.group = np.r_[self.group, np.repeat(np.arange(len(absent)), absent)]
        self.positions = np.r_[self.positions, np.full(absent.sum(), -1)]
        self.columns = {name: c.reindex(range(len(self))) for name, c in self.columns.items()}
        self._counts = self.groups.size

    def _share_in_groups(self, name: str) -> None:
        """Where a column never varies within a group, a member who lacks it has the group's."""
        column, gap = self.columns[name], self._gaps[name]
        shared = known_in_group(column, self.group)
        if (shared == column)[~gap].all():
            self.columns[name], self._gaps[name] = shared, shared.isna().to_numpy()

    def _on_unseen(self, covariates: list[str]) -> Iterator[Caveat]:
        if self.seen.all():
            return
        fitted, pool = np.bincount(self.group, self.seen) > 0, self.groups.pool
        if not fitted.all():
            note = (
                f"Left out {counted([(~fitted).sum()], 'group')} in which nobody has complete data"
                f" ({counted([self._counts[~fitted].sum()], 'member')})"
            )
            if pool is not None and (lost := (np.bincount(pool, fitted) == 0).sum()):
                note += f", and with them {counted([lost], 'pool')}"
            yield Caveat(f"{note}.")
        unseen, listed = fitted[self.group] & ~self.seen, self.positions >= 0
        if unseen.any():
            yield Caveat(
                f"Sizes and peer means include {counted([unseen.sum()], 'member')} whose outcome is"
                " unseen.",
                "Outcomes are taken to be missing at random.",
            )
        gaps = {name: self._gaps[name] & listed for name in covariates if name in self._gaps}
        gaps = {name: gap & unseen for name, gap in (gaps | {"no row": ~listed}).items()}
        if covariates and (lacking := np.logical_or.reduce(list(gaps.values())).sum()):
            yield Caveat(
                f"Filled in the missing covariates of {counted([lacking], 'member')}"
                f" ({causes(gaps)}).",
                f"They take the {'sample' if pool is None else 'pool'}'s mean, or their group's"
                " own value. That leans on random assignment.",
            )


def _absorbed(
    factors: Sequence[tuple[str, ...]], data: Dataset
) -> tuple[tuple[str, ...], dict[str, pd.Series]]:
    """Return the columns of the factor with the most levels, and each other factor's codes."""
    if len(factors) < 2:
        return factors[0] if factors else (), {}
    codes = {names: pd.Series(ids_of(data, names)).replace(-1, np.nan) for names in factors}
    largest = max(codes, key=lambda names: codes[names].nunique())
    return largest, {f"| {':'.join(names)}": c for names, c in codes.items() if names != largest}
