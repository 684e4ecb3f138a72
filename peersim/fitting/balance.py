"""`peersim.balance`: was assignment to groups random?"""

import json
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import ndtr

from peersim.data.groups import ids_of
from peersim.data.readers import Dataset, label_text, load
from peersim.data.roles import Names
from peersim.errors import DataError
from peersim.fitting import shown
from peersim.inference.random_assignment import Assignment
from peersim.model.numerics.compiled import Floats, Ints
from peersim.output import Panel, Table, csv_text, render
from peersim.output.numbers import counted, number, some_of
from peersim.settings import Settings, Whole, parse
from peersim.wording import Caveat, option

_FEW_POOLS = 50  # With fewer, the normal distribution is a poor guide to Jochmans' t.
_RELY_ON_PERMUTATIONS = "few pools inform Jochmans' test, so rely on the permutation test."
_MOST_LEVELS = 200
_HEADINGS = ("", "Jochmans' t", "p-value", "Permutation p", "Naive slope", "Members", "Pools")


class _Request(Settings):
    columns: Annotated[Names, Field(min_length=1)]
    group: Annotated[Names, Field(min_length=1)]
    pool: Names = ()
    controls: Names = ()
    permutations: Annotated[Whole, Field(ge=0)]
    seed: Annotated[Whole, Field(ge=0)]


class _Tests(NamedTuple):
    statistic: float
    pvalue: float
    permutation_pvalue: float
    naive_slope: float
    nobs: int
    npools: int


class BalanceResult:
    """The tests of `peersim.balance`. `notes` says what was left out, and what needs care.

    Examples
    --------
    >>> import peersim
    >>> tests = peersim.balance(peersim.example_data(), "baseline", group="team", pool="school")
    >>> list(tests.tidy().index)
    ['baseline']
    """

    def __init__(self, tests: dict[str, _Tests], notes: list[str], request: _Request) -> None:
        self._tests, self._request = tests, request
        self.notes = notes

    def tidy(self) -> pd.DataFrame:
        """A row for each column or level. A figure that does not exist is NaN.

        Returns
        -------
        DataFrame
            With `statistic`, `pvalue`, `permutation_pvalue`, `naive_slope`, `nobs` and `npools`.
        """
        return pd.DataFrame(self._tests.values(), index=pd.Index(self._tests, name="column"))

    def summary(self, format: str = "text") -> shown.Shown:
        """The tests as a table.

        Parameters
        ----------
        format : {"text", "markdown", "latex", "html", "csv", "json"}, default "text"
            CSV and JSON have no notes.

        Returns
        -------
        str
        """
        format = shown.checked_format(format, "json")
        if format in shown.FOR_PROGRAMS:
            exported = shown.Shown(self._exported(format))
            exported.advice = self.notes
            return exported
        table = self._table(
            shown.for_print(self.notes) if format in shown.FOR_PRINT else self.notes
        )
        return shown.show_with(partial(render, [table]), format, shown.advice_in(self.notes))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().html)

    def _exported(self, format: str) -> str:
        if format == "csv":
            return csv_text(self.tidy().reset_index())
        figures = self.tidy().astype(object)
        data = figures.where(figures.notna(), None).to_dict("index")
        return json.dumps(data, indent=2, allow_nan=False) + "\n"

    def _table(self, notes: Sequence[str]) -> Table:
        request = self._request
        rows = [
            [
                name,
                "" if np.isnan(tests.statistic) else number(tests.statistic),
                shown.probability(tests.pvalue),
                shown.probability(tests.permutation_pvalue),
                number(tests.naive_slope),
                f"{tests.nobs:,}",
                f"{tests.npools:,}",
            ]
            for name, tests in self._tests.items()
        ]
        filled = [i for i in range(len(_HEADINGS)) if any(row[i] for row in rows)]
        pools = f"pools ({', '.join(request.pool)})" if request.pool else "the whole sample"
        legend = (
            f"The null is random assignment to groups ({', '.join(request.group)}) within {pools}."
            " The naive slope, of a column on its peer mean, tends to be negative even then."
        )
        if request.controls:
            legend += f" Controls: {', '.join(request.controls)}."
        if request.permutations:
            legend += f" Based on {counted([request.permutations], 'permutation')}."
        return Table(
            "Tests of random assignment",
            [_HEADINGS[i] for i in filled],
            [Panel(None, [[row[i] for i in filled] for row in rows])],
            notes=[legend, *notes],
        )


def balance(
    data: Any,
    columns: str | Sequence[str],
    *,
    group: str | Sequence[str],
    pool: str | Sequence[str] | None = None,
    controls: str | Sequence[str] | None = None,
    permutations: int = 2000,
    seed: int = 0,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> BalanceResult:
    """Test whether members were assigned to groups at random, within pools.

    Each column gets the test of Jochmans (2023), a permutation test, and the naive slope of the
    column on its peer mean. Each uses the rows in which that column is known.

    Parameters
    ----------
    data : path, pandas or polars frame, or mapping of columns
        A row for each member.
    columns : str or list of str
        Traits fixed before the assignment. A column of words, or one written as "C(name)", is
        tested level by level.
    group : str or list of str
        The column, or columns, of the group's id.
    pool : str or list of str, optional
        The column, or columns, of the unit within which members were assigned, such as the school.
        Without it there is one pool, and only the permutation test.
    controls : str or list of str, optional
        Columns on which the assignment was allowed to depend. Words and "C(name)" give dummies.
    permutations : int, default 2000
        How often a column is reshuffled within pools. 0 leaves that test out.
    seed : int, default 0
        Seeds the reshuffles.
    sep, decimal, encoding, sheet : optional
        Settle an ambiguous file, as in `fit`.

    Returns
    -------
    BalanceResult
        With `tidy()`, `summary(format)` and `notes`.

    Examples
    --------
    Sixty schools each sort twelve pupils by age into three classes.

    >>> import numpy as np, peersim
    >>> pupil = np.arange(720)
    >>> age = np.sort(np.random.default_rng(0).normal(10, 1, (60, 12))).ravel()
    >>> data = {"school": pupil // 12, "room": pupil // 4, "age": age}
    >>> tests = peersim.balance(data, ["age"], group="room", pool="school").tidy()
    >>> tests[["pvalue", "permutation_pvalue", "nobs", "npools"]].round(3).to_dict("index")
    {'age': {'pvalue': 0.0, 'permutation_pvalue': 0.001, 'nobs': 720, 'npools': 60}}
    """
    given = {"columns": columns, "group": group, "pool": pool, "controls": controls}
    given = {key: names for key, names in given.items() if names is not None}
    request = parse(_Request, {**given, "permutations": permutations, "seed": seed})
    dataset = load(data, sep=sep, decimal=decimal, encoding=encoding, sheet=sheet)
    request = request.model_copy(
        update={key: dataset.split(getattr(request, key)) for key in given}
    )
    with dataset.recalling_notes():
        tester = _Tester(dataset, request)
        tests = dict(pair for column in request.columns for pair in tester.tests(column))
    return BalanceResult(tests, [*dataset.notes, *tester.notes()], request)


class _Tester:
    """Tests one column after another, and gathers the notes that they share."""

    def __init__(self, data: Dataset, request: _Request) -> None:
        self._data, self._request = data, request
        self._notes: dict[str, list[str]] = {}  # the columns that each is about
        self._group = ids_of(data, request.group)
        self._pool = ids_of(data, request.pool) if request.pool else np.zeros_like(self._group)
        controls = [x for name in request.controls for _, x in self._variables(name)]
        self._controls = np.reshape(controls, (-1, len(data))).T
        placed = (self._group >= 0) & (self._pool >= 0)
        self._complete = placed & ~np.isnan(self._controls).any(axis=1)
        self._spans = pd.Series(self._pool[placed]).groupby(self._group[placed]).nunique() > 1
        # Jochmans' correction is for peers who are drawn from one's own pool.
        self._most_span = self._spans.mean() > 0.5

    def tests(self, column: str) -> Iterator[tuple[str, _Tests]]:
        """Yield the name and the tests of a column, or of each of its levels."""
        assignment = None
        for name, x in self._variables(column):
            if assignment is None:  # The levels of a column are known in the same rows.
                rows, assignment = self._assignment(column, ~np.isnan(x))
            yield name, self._test(name, assignment, x[rows])

    def notes(self) -> Iterator[str]:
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
        group, pool = (pd.factorize(ids[rows])[0] for ids in (self._group, self._pool))
        pairs = pd.DataFrame({"group": group, "pool": pool})[np.bincount(pool)[pool] > 2]
        if not pairs.drop_duplicates()["pool"].duplicated().any():
            raise DataError(
                f"{self._data.name}: where '{name}' is known, no pool has members of two groups"
                f" with peers. Check that {option('group')} is the group's id, and"
                f" {option('pool')} the larger unit within which groups were formed."
            )
        assignment = Assignment(group, pool, self._controls[rows])
        left_out = {
            "with missing values": len(known) - len(complete),
            "with no peer": len(complete) - len(rows),
            "in pools of one or two (from Jochmans' test only)": len(rows) - assignment.nobs,
        }
        if causes := [f"{counted([n], 'row')} {cause}" for cause, n in left_out.items() if n]:
            self._note(name, f"left out {', '.join(causes)}.")
        return rows, assignment

    def _test(self, name: str, assignment: Assignment, x: Floats) -> _Tests:
        request, counts = self._request, (assignment.nobs, assignment.npools)
        if not assignment.varies(x):
            self._note(name, "no test, as nothing varies given the pools and any controls.")
            return _Tests(np.nan, np.nan, np.nan, np.nan, *counts)
        statistic = permuted = np.nan
        if not self._most_span:
            statistic = assignment.statistic(x)
            if request.pool and (assignment.npools < _FEW_POOLS or np.isnan(statistic)):
                self._note(name, _RELY_ON_PERMUTATIONS)
        if request.permutations:  # A generator for each, so that no column affects another.
            rng = np.random.default_rng(request.seed)
            permuted = assignment.permutation_pvalue(x, request.permutations, rng)
        pvalue = float(2 * ndtr(-abs(statistic)))
        return _Tests(statistic, pvalue, permuted, assignment.naive_slope(x), *counts)
