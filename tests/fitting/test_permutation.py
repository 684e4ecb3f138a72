"""The permutation test: its quick path against its slow one, and that against whole new fits."""

import io
import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from noted import noted, only
from typer.testing import CliRunner

import peersim
from peersim.cli.commands import app
from peersim.estimators.permutation import QuickRegression, Reshuffles
from peersim.sample.reshuffling import QuickColumns, Reshuffler


@pytest.fixture(scope="module")
def data(draw):
    """With gaps in the outcome, in a trait, and in a whole group's own value."""
    frame = draw(40)
    rng = np.random.default_rng(0)
    return frame.assign(
        y=frame.y.mask(rng.random(len(frame)) < 0.2) + 1e6,
        x1=frame.x1.mask(rng.random(len(frame)) < 0.05),
        x3=frame.x3.mask(frame.group == 7),
        far=frame.x2 + 1e4,
        year=rng.integers(2, size=len(frame)),
        town=frame.school // 2,
    )


def reduced_form(data, formula="y ~ x1 + peer(x1) + x3 | school", **options):
    return peersim.fit(formula, data, group="group", estimator="reduced_form", **options)


def t_of(result, term):
    return result.tidy().statistic[term]


QUICK = [
    ("y ~ x1 + peer(x1) + x3 | school", "peer(x1)", {}),
    ("y ~ x1 + peer(x1) + x3 | school", "peer(x1)", {"missing": "drop", "se": "cluster"}),
    ("y ~ peer(x1) + x3 + C(category)", "peer(x1)", {"cluster_by": "town"}),
    ("log(y) ~ peer(kind) * x3 + kind | school + year", "peer(kind)[T.b]:x3", {}),
    ("y ~ peer(x2) * group_size() | school", "peer(x2):group_size()", {}),
    ("y ~ far * peer(far) + peer(x1:x2) + scale(x1) | school", "far:peer(far)", {}),
]
SLOW = [
    ("y ~ peer(x1) + peer(peer(x1)) | school", "peer(peer(x1))", {}),
    ("y ~ peer(x1:x3) + I(peer(x2) ** 2) | school", "I(peer(x2) ** 2)", {}),
    ("y ~ peer(x2) + peer_sd(x1) + peer_max(x2) | school", "peer_sd(x1)", {}),
    ("y ~ peer(x2) + I(x2 / group_size()) | school", "peer(x2)", {}),
    ("y - x3 ~ peer(x1) | school", "peer(x1)", {}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "term", "options"), QUICK + SLOW)
def test_a_reshuffle_gives_the_t_of_a_fit_to_the_reshuffled_data(data, formula, term, options):
    fitted = reduced_form(data, formula, **options)._fitted
    roster = fitted.prepared.roster
    reshuffler = Reshuffler(roster)
    rng = np.random.default_rng(1)
    reshuffles = [reshuffler.draw(rng) for _ in range(3)]
    places = data.iloc[roster.positions].reset_index(drop=True)
    expected = []
    for members in reshuffles:
        own = places.loc[members, ["y", "x1", "x2", "far", "kind", "year", "school"]]
        own = own.reset_index(drop=True)
        assert sorted(members) == list(range(len(places)))
        assert own.school.equals(places.school) == ("school" in formula)
        assert own.year.equals(places.year) == ("year" in formula)
        expected.append(t_of(reduced_form(places.assign(**own), formula, **options), term))

    test = Reshuffles(fitted.estimator, fitted.prepared, fitted.estimates, term)
    slow = list(map(test.refitted_t, reshuffles))
    np.testing.assert_allclose(slow, expected, atol=1e-6)
    terms = sorted(fitted.sample.covariates, key=lambda name: name == term)
    columns = QuickColumns.of(reshuffler, terms)
    assert (columns is not None) == ((formula, term, options) in QUICK)
    if columns:
        quick = QuickRegression(fitted.estimator, fitted.prepared, columns).t(reshuffles)
        np.testing.assert_allclose(quick, expected, atol=1e-6)


@pytest.mark.slow
def test_the_pvalue_is_that_of_every_possible_assignment():
    """Two of the pools have a choice: 3 ways to pair four members, and 15 to pair six."""
    rng = np.random.default_rng(2)
    pool = np.repeat(np.arange(6), [4, 6, 2, 2, 2, 2])
    data = pd.DataFrame({"school": pool, "group": np.arange(18) // 2})
    data = data.assign(x=rng.normal(size=18), y=rng.normal(size=18))

    def pairings(members):
        orders = (np.reshape(order, (-1, 2)) for order in permutations(members))
        return {tuple(np.ravel(sorted(np.sort(pairs).tolist()))) for pairs in orders}

    ts = []
    for first in pairings(range(4)):
        for second in pairings(range(4, 10)):
            moved = data.iloc[[*first, *second, *range(10, 18)]].assign(group=data.group.to_numpy())
            ts.append(abs(t_of(reduced_form(moved, "y ~ peer(x) | school"), "peer(x)")))
    test = reduced_form(data, "y ~ peer(x) | school").permutation_test("peer(x)", 20_000)
    exact = np.mean(np.array(ts) >= abs(test.statistic) - 1e-9)
    assert 0.1 < exact < 0.9
    assert test.pvalue == pytest.approx(
        exact, abs=0.012
    )  # Without its ties it would be 0.022 less.


@pytest.mark.slow
def test_neither_the_path_nor_the_batch_changes_the_result(data, monkeypatch):
    """Two rare traits meet in the same group in some reshuffles only, and else there is no term."""
    rare = data.assign(a=data.index.isin([4, 20]), b=data.index.isin([5, 21]))
    rare[["y", "x1"]] = rare[["y", "x1"]].fillna(rare.mean(numeric_only=True))
    result = reduced_form(rare, "y ~ peer(x1) + peer(a):peer(b) + a:peer(b) | school")
    terms = ["peer(x1)", "peer(a):peer(b)"]
    quick = [result.permutation_test(term, 30, seed=3) for term in terms]
    assert quick[0].failed == 0 < quick[1].failed < 30
    assert quick[1].pvalue >= (1 + quick[1].failed) / 31
    assert quick[1]._line.figures["failed"] == quick[1].failed
    monkeypatch.setattr("peersim.estimators.permutation._BATCH", 1)
    assert [result.permutation_test(term, 30, seed=3) for term in terms] == quick
    monkeypatch.setattr(QuickColumns, "of", lambda *arguments: None)
    assert [result.permutation_test(term, 30, seed=3) for term in terms] == quick


def test_every_format_of_the_command_shows_it(data, tmp_path):
    data.to_csv(tmp_path / "data.csv")
    test = reduced_form(data).permutation_test("peer(x1)", 99, seed=4)
    flags = "--group group --estimator reduced_form --permute peer(x1) --permutations 99 --seed 4"

    def printed(format):
        words = ["fit", str(tmp_path / "data.csv"), "y ~ x1 + peer(x1) + x3 | school"]
        words += [*flags.split(), "--format", format]
        return CliRunner().invoke(app, words, catch_exceptions=False).stdout

    for format in ("text", "markdown"):
        assert str(test) in " ".join(printed(format).split())
    assert json.loads(printed("json"))["tests"] == [pytest.approx(vars(test))]
    rows = pd.read_csv(io.StringIO(printed("csv")), index_col="parameter")
    assert rows.pvalue[test.name] == test.pvalue


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["x1"], r"has no peer\(\) or the like.*peer\(x1\)"),
        (["peer(x)"], r"has no coefficient in this fit. Did you mean 'peer\(x1\)'"),
        (["peer(x1)", 0], "'permutations' must be at least 1"),
        (["peer(x1)", 10, -1], "'seed' must be at least 0"),
    ],
)
def test_refusals(data, arguments, message):
    with pytest.raises(peersim.ConfigError, match=message):
        reduced_form(data).permutation_test(*arguments)


def test_only_the_reduced_form_has_it(result):
    with pytest.raises(peersim.ConfigError, match="is for reduced_form"):
        result.permutation_test("peer(x2)")


def test_it_is_neither_run_nor_recommended_where_nobody_can_change_groups(draw):
    frame = draw(40).eval("year = group % 4")  # A school has one group in each year.
    stuck = reduced_form(frame, "y ~ x1 + peer(x1) | school + year")
    with pytest.raises(peersim.ConfigError, match="school and year, and no cell has two groups"):
        stuck.permutation_test("peer(x1)")
    assert not any(note["term"] for note in noted(stuck, "few_groups_for_tests"))
    free = reduced_form(frame, "y ~ x1 + peer(x1) | school")
    assert only(free, "few_groups_for_tests")["term"] == "peer(x1)"
