"""A formula that would take all the time or the memory there is, is refused first."""

import numpy as np
import pandas as pd
import pytest

import peersim
from peersim.formula import evaluation

ROW = np.arange(600)
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 4)), columns=list("yxab")).assign(
    room=ROW // 4 + (ROW % 7 == 0), site=lambda data: data.room // 10
)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("bs(x, degree=5000)", "'degree' is 30"),
        ("bs(x, 100000)", "'df' is 200"),
        ("bs(x, knots=np.zeros(100000))", "'knots' is 200"),
        ("poly(x, 1000000000)", "'degree' is 30"),
        ("peer(poly(x, degree=10**9, raw=True))", "'degree' is 30"),
        ("cr(x, df=100000)", "'df' is 200"),
        ("cc(x, 100000)", "'df' is 200"),
        ("hashed(x, 1000000000)", "'levels' is 2,000"),
        ("C(a):C(b)", "columns, and the limit for 600 members is 1,000"),
        ("C(a):C(site)", "at least 9,000 columns"),
        ("peer(C(a):C(b))", "at least 360,000 columns"),
        ("I(peer(C(a):C(b)))", "at least 360,000 columns"),
        ("poly(x, 20):poly(a, 20):poly(b, 20)", "at least 8,001 columns"),
        ("x | site + a + b", "Every row has a level of 'a' to itself"),
    ],
)
def test_refusals(right, message):
    with pytest.raises(peersim.DataError, match=message):
        peersim.fit(f"y ~ {right}", DATA, group="room")


def test_the_dummies_after_the_bar_count_as_columns():
    rng = np.random.default_rng(0)
    pairs = {name: rng.permutation(ROW // 2) for name in "cdef"}
    with pytest.raises(peersim.DataError, match=r"columns, with the dummies after \|"):
        peersim.fit("y ~ x | site + c + d + e + f", DATA.assign(**pairs), group="room")


def test_the_columns_are_counted_exactly(monkeypatch):
    formula = "y ~ C(site) * x + bs(a, df=5, include_intercept=True) + peer(C(b > 0):x)"
    columns = 30 + 4 + 2
    monkeypatch.setattr(evaluation, "_MOST_COLUMNS", columns)
    assert len(peersim.fit(formula, DATA, group="room").params) == 3 + columns
    monkeypatch.setattr(evaluation, "_MOST_COLUMNS", columns - 1)
    with pytest.raises(peersim.DataError, match=f"at least {columns} columns"):
        peersim.fit(formula, DATA, group="room")
