"""`peersim.balance`: was assignment to groups random?"""

from collections.abc import Sequence
from typing import Any

from peersim.data.readers import load
from peersim.fitting.balance.result import BalanceResult
from peersim.fitting.balance.tester import Request, Tester
from peersim.settings import parse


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
    request = parse(Request, {**given, "permutations": permutations, "seed": seed})
    dataset = load(data, sep=sep, decimal=decimal, encoding=encoding, sheet=sheet)
    request = request.model_copy(
        update={key: dataset.split(getattr(request, key)) for key in given}
    )
    with dataset.recalling_notes():
        tester = Tester(dataset, request)
        tests = dict(pair for column in request.columns for pair in tester.tests(column))
    return BalanceResult(tests, [*dataset.notes, *tester.notes()], request)
