"""Runs the tests on the columns of a data set, and notes what they left out."""

import re
from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import ndtr

from peersim.data.groups import causes, ids_of
from peersim.data.readers import Dataset, label_text
from peersim.data.repeats import on_repeated_members
from peersim.data.roles import Names
from peersim.errors import DataError
from peersim.inference.random_assignment import MOST_PERMUTATIONS, Assignment
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.output.numbers import counted, some_of
from peersim.settings import Settings, Whole
from peersim.wording import Caveat, option

_FEW_POOLS = 50  # With fewer, the normal distribution is a poor guide to Jochmans' t.
_RELY_ON_PERMUTATIONS = "few pools inform Jochmans' test, so rely on the permutation test."
_MOST_LEVELS = 200


class Request(Settings):
    columns: Annotated[Names, Field(min_length=1)]
    group: Annotated[Names, Field(min_length=1)]
    pool: Names = ()
    controls: Names = ()
    permutations: Annotated[Whole, Field(ge=0, le=MOST_PERMUTATIONS)]
    seed: Annotated[Whole, Field(ge=0)]


class Tests(NamedTuple):
    statistic: float
    pvalue: float
    permutation_pvalue: float
    naive_slope: float
    nobs: int
    npools: int


class Tester:
    """Tests one column after another, and gathers the notes that they share."""

    def __init__(self, data: Dataset, request: Request) -> None:
        self._data = data
        self._request = request
        self._notes: dict[str, list[str]] = {}  # the columns that each is about
        self._repeats: list[Caveat] = []  # at most one note
        self._group = self._ids(request.group, "group")
        self._pool = self._ids(request.pool, "pool") if request.pool else np.zeros_like(self._group)
        controls = [x for name in request.controls for _, x in self._variables(name)]
        self._controls = np.reshape(controls, (-1, len(data))).T
        placed = (self._group >= 0) & (self._pool >= 0)
        self._complete = placed & ~np.isnan(self._controls).any(axis=1)
        self._spans = pd.Series(self._pool[placed]).groupby(self._group[placed]).nunique() > 1
        # Jochmans' correction is for peers who are drawn from one's own pool.
        self._most_span = self._spans.mean() > 0.5

    def tests(self, column: str) -> Iterator[tuple[str, Tests]]:
        """Yield the name and the tests of a column, or of each of its levels."""
        assignment = None
        for name, x in self._variables(column):
            if assignment is None:  # The levels of a column are known in the same rows.
                rows, assignment = self._assignment(column, ~np.isnan(x))
            if not self._repeats:
                self._repeats += on_repeated_members(
                    [(column, x[rows])], self._group[rows], self._request.group
                )
            yield name, self._test(name, assignment, x[rows])

    def notes(self) -> Iterator[str]:
        yield from self._repeats
        spanning = f"{self._spans.sum():,} of {len(self._spans):,} groups"
        repeated = f"If the groups' ids repeat across pools, add the pool to {option('group')}."
        if self._most_span:
            fact = f"Jochmans' test does not hold, as {spanning} have members in several pools."
            yield Caveat(fact, repeated)
        elif self._spans.any():
            yield Caveat(f"Kept the {spanning} that have members in several pools.", repeated)
        for note, names in self._notes.items():
            yield Caveat(f"{some_of(names)}: {note}")

    def _note(self, name: str, note: str) -> None:
        self._notes.setdefault(note, []).append(name)

    def _ids(self, names: Sequence[str], role: str) -> Ints:
        """Number the rows' groups or pools, with −1 where the id is missing."""
        ids = ids_of(self._data, names)
        if ids.max() < 0:
            empty = [name for name in names if self._data.labels(name).isna().all()]
            raise DataError(
                f"{self._data.name}: the {role} column '{' or '.join(empty or names)}' is missing"
                " in every row."
            )
        return ids

    def _why_untestable(self, known: Bools) -> str:
        """The cause of too few groups in every pool: gaps in the data, or else the wrong ids."""
        request = self._request
        gaps = {
            ",".join(request.group): known & (self._group < 0),
            ",".join(request.pool): known & (self._pool < 0),
            ",".join(request.controls): known & np.isnan(self._controls).any(axis=1),
        }
        lost = known & ~self._complete
        if 2 * lost.sum() > known.sum():
            return (
                f"Of those {known.sum():,} rows, {lost.sum():,} have missing values"
                f" ({causes(gaps)})."
            )
        return (
            f"Check that {option('group')} is the group's id, and {option('pool')} the larger unit"
            " within which groups were formed."
        )

    def _variables(self, name: str) -> Iterator[tuple[str, Floats]]:
        """Yield a column of numbers, or else a dummy for each level. NaN is missing."""
        data = self._data
        factor = None if data.find(name) else re.fullmatch(r"C\(\s*`?(.+?)`?\s*\)", name)
        name = factor[1] if factor else name
        column = data.labels(name) if factor else data.values(name)
        if column.isna().all():
            raise DataError(f"{data.name}: column '{name}' is missing in every row.")
        if pd.api.types.is_numeric_dtype(column) and not factor:
            if data.has_value_labels(name, column) and column.nunique() > 2:
                self._note(name, "labelled codes are taken as numbers; C(name) gives each level.")
            yield name, column.to_numpy(dtype=float)
            return
        codes, levels = pd.factorize(column, sort=True)
        if len(levels) > _MOST_LEVELS:
            raise DataError(
                f"{data.name}: column '{name}' has {len(levels):,} levels, and the limit is"
                f" {_MOST_LEVELS}. Leave out an id, and merge the levels of any other column."
            )
        for code, level in enumerate(levels):
            yield f"{name}[{label_text(level)}]", np.where(codes < 0, np.nan, codes == code)

    def _assignment(self, name: str, known: np.ndarray) -> tuple[Ints, Assignment]:
        """Return the rows in which a column can be tested, and how they were assigned."""
        complete = np.flatnonzero(known & self._complete)
        rows = complete[np.bincount(self._group[complete])[self._group[complete]] > 1]
        group = pd.factorize(self._group[rows])[0]
        pool = pd.factorize(self._pool[rows])[0]
        pairs = pd.DataFrame({"group": group, "pool": pool})[np.bincount(pool)[pool] > 2]
        if not pairs.drop_duplicates()["pool"].duplicated().any():
            raise DataError(
                f"{self._data.name}: where '{name}' is known, no pool has members of two groups"
                f" with peers. {self._why_untestable(known)}"
            )
        assignment = Assignment(group, pool, self._controls[rows])
        left_out = {
            "with missing values": len(known) - len(complete),
            "with no peer": len(complete) - len(rows),
            "in pools of one or two (from Jochmans' test only)": len(rows) - assignment.nobs,
        }
        counts = [f"{counted([n], 'row')} {cause}" for cause, n in left_out.items() if n]
        if counts:
            self._note(name, f"left out {', '.join(counts)}.")
        return rows, assignment

    def _test(self, name: str, assignment: Assignment, x: Floats) -> Tests:
        request = self._request
        counts = (assignment.nobs, assignment.npools)
        if not assignment.varies(x):
            self._note(name, "no test, as nothing varies given the pools and any controls.")
            return Tests(np.nan, np.nan, np.nan, np.nan, *counts)
        statistic = permuted = np.nan
        if not self._most_span:
            statistic = assignment.statistic(x)
            if request.pool and (assignment.npools < _FEW_POOLS or np.isnan(statistic)):
                self._note(name, _RELY_ON_PERMUTATIONS)
        if request.permutations:  # A generator for each, so that no column affects another.
            rng = np.random.default_rng(request.seed)
            permuted = assignment.permutation_pvalue(x, request.permutations, rng)
        pvalue = float(2 * ndtr(-abs(statistic)))
        return Tests(statistic, pvalue, permuted, assignment.naive_slope(x), *counts)
