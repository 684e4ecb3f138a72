"""`peersim.balance`: tests of whether assignment to groups was random."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import ndtr

from peersim.errors import DataError
from peersim.formula.syntax import column_in_dummies
from peersim.inference.random_assignment import MOST_PERMUTATIONS, Assignment
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.notes import Note
from peersim.output import Panel, Table, csv_text
from peersim.output.numbers import number
from peersim.printing import Audience, Page, Printout, Result, json_printout, probability
from peersim.readers import Dataset, label_text, load
from peersim.sample.groups import Names, causes, ids_of
from peersim.sample.repeats import on_repeated_members
from peersim.settings import Settings, Whole, parse
from peersim.wording import option

_FEW_POOLS = 50  # With fewer, the normal distribution is a poor guide to Jochmans' t.
_MOST_LEVELS = 200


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
) -> "BalanceResult":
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
        How often a column is reshuffled within pools, up to 10,000,000. 0 leaves that test out.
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
    design = request.model_dump(exclude={"columns", "seed"})
    notes = [*dataset.notes, *tester.notes()]
    return BalanceResult(tests, Note.of("balance_legend", **design), notes)


class _Request(Settings):
    columns: Annotated[Names, Field(min_length=1)]
    group: Annotated[Names, Field(min_length=1)]
    pool: Names = ()
    controls: Names = ()
    permutations: Annotated[Whole, Field(ge=0, le=MOST_PERMUTATIONS)]
    seed: Annotated[Whole, Field(ge=0)]


class _ColumnTests(NamedTuple):
    statistic: float
    pvalue: float
    permutation_pvalue: float
    naive_slope: float
    nobs: int
    npools: int


class BalanceResult(Result):
    """The tests of `peersim.balance`. `notes` says what was left out, and what needs care.

    Examples
    --------
    >>> tests = peersim.balance(pupils, "baseline", group="team", pool="school")
    >>> list(tests.tidy().index)
    ['baseline']
    """

    _exports = ("csv", "json")

    def __init__(self, tests: dict[str, _ColumnTests], legend: Note, notes: list[Note]) -> None:
        self._tests = tests
        self._legend = legend
        self._notes = notes
        self.notes = list(map(str, notes))

    def tidy(self) -> pd.DataFrame:
        """A row for each column or level. A figure that does not exist is NaN.

        Returns
        -------
        DataFrame
            With `statistic`, `pvalue`, `permutation_pvalue`, `naive_slope`, `nobs` and `npools`.
        """
        return pd.DataFrame(self._tests.values(), index=pd.Index(self._tests, name="column"))

    def summary(self, format: str = "text") -> Printout:
        """The tests as a table.

        Parameters
        ----------
        format : {"text", "markdown", "latex", "html", "csv", "json"}, default "text"
            CSV and JSON have no notes.

        Returns
        -------
        str
        """
        return self._printout(format)

    def _export(self, format: str) -> Printout:
        if format == "csv":
            printout = Printout(csv_text(self.tidy().reset_index()))
        else:
            figures = self.tidy().astype(object)
            printout = json_printout(figures.where(figures.notna(), None).to_dict("index"))
        printout.advice = self.notes
        return printout

    def _page(self, audience: Audience) -> Page:
        tests = self.tidy()
        columns = {
            "": list(tests.index),
            "Jochmans' t": ["" if np.isnan(t) else number(t) for t in tests.statistic],
            "p-value": list(map(probability, tests.pvalue)),
            "Permutation p": list(map(probability, tests.permutation_pvalue)),
            "Naive slope": list(map(number, tests.naive_slope)),
            "Members": [f"{count:,}" for count in tests.nobs],
            "Pools": [f"{count:,}" for count in tests.npools],
        }
        filled = {heading: cells for heading, cells in columns.items() if any(cells)}
        panel = Panel(None, list(zip(*filled.values(), strict=True)))
        notes = [self._legend, *audience.reads(self._notes)]
        title = "Tests of random assignment"
        table = Table(title, list(filled), [panel], notes=list(map(str, notes)))
        return Page([table], notes, audience.misses(self._notes))


class _Tester:
    """Tests one column after another, and gathers the notes that they share."""

    def __init__(self, data: Dataset, request: _Request) -> None:
        self._data = data
        self._request = request
        self._remarks: dict[Note, list[str]] = {}  # the columns that each is about
        self._repeats: list[Note] = []  # at most one note
        self._group = self._ids(request.group, "group")
        self._pool = self._ids(request.pool, "pool") if request.pool else np.zeros_like(self._group)
        controls = [x for name in request.controls for _, x in self._variables(name)]
        self._controls = np.reshape(controls, (-1, len(data))).T
        placed = (self._group >= 0) & (self._pool >= 0)
        self._complete = placed & ~np.isnan(self._controls).any(axis=1)
        self._spans = pd.Series(self._pool[placed]).groupby(self._group[placed]).nunique() > 1
        # Jochmans' correction is for peers who are drawn from one's own pool.
        self._most_span = self._spans.mean() > 0.5

    def tests(self, column: str) -> Iterator[tuple[str, _ColumnTests]]:
        """Yield the name and the tests of a column, or of each of its levels."""
        assignment = None
        for name, x in self._variables(column):
            if assignment is None:  # The levels of a column are known in the same rows.
                rows, assignment = self._assignment(column, ~np.isnan(x))
            if not self._repeats:
                traits = [(column, x[rows])]
                self._repeats += on_repeated_members(traits, self._group[rows], self._request.group)
            yield name, self._test(name, assignment, x[rows])

    def notes(self) -> Iterator[Note]:
        yield from self._repeats
        counts = {"spanning": self._spans.sum(), "groups": len(self._spans)}
        if self._most_span:
            yield Note.of("balance_most_span", **counts)
        elif self._spans.any():
            yield Note.of("balance_some_span", **counts)
        for remark, columns in self._remarks.items():
            yield Note.of("balance_columns", columns=columns, remark=remark)

    def _remark(self, column: str, remark: Note) -> None:
        self._remarks.setdefault(remark, []).append(column)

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
        factor = None if data.find(name) else column_in_dummies(name)
        name = factor or name
        column = data.labels(name) if factor else data.values(name)
        if column.isna().all():
            raise DataError(f"{data.name}: column '{name}' is missing in every row.")
        if pd.api.types.is_numeric_dtype(column) and not factor:
            if data.has_value_labels(name, column) and column.nunique() > 2:
                self._remark(name, Note.of("labelled_codes"))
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
        left_out = [
            Note.of("rows_with_gaps", rows=len(known) - len(complete)),
            Note.of("rows_without_peer", rows=len(complete) - len(rows)),
            Note.of("rows_in_small_pools", rows=len(rows) - assignment.nobs),
        ]
        left_out = [cause for cause in left_out if cause.figures["rows"]]
        if left_out:
            self._remark(name, Note.of("rows_left_out", causes=left_out))
        return rows, assignment

    def _test(self, name: str, assignment: Assignment, x: Floats) -> _ColumnTests:
        request = self._request
        counts = (assignment.nobs, assignment.npools)
        if not assignment.varies(x):
            self._remark(name, Note.of("nothing_varies"))
            return _ColumnTests(np.nan, np.nan, np.nan, np.nan, *counts)
        statistic = permuted = np.nan
        if not self._most_span:
            statistic = assignment.statistic(x)
            if request.pool and (assignment.npools < _FEW_POOLS or np.isnan(statistic)):
                self._remark(name, Note.of("few_pools"))
        if request.permutations:  # A generator for each, so that no column affects another.
            rng = np.random.default_rng(request.seed)
            permuted = assignment.permutation_pvalue(x, request.permutations, rng)
        pvalue = float(2 * ndtr(-abs(statistic)))
        return _ColumnTests(statistic, pvalue, permuted, assignment.naive_slope(x), *counts)
