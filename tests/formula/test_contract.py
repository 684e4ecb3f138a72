"""Every function in the registry, against columns that are made by hand.

A new function needs a line in `CASES`. Its hand-made column shares no code with peersim.
"""

import hashlib
import math
import pickle
import re
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import peersim
from peersim.formula import Formula
from peersim.formula.functions import FUNCTIONS, Dependence, group_function, in_configs
from peersim.formula.members import Members
from peersim.readers import load
from peersim.sample.groups import Roles
from peersim.sample.listing import read_roster
from peersim.sample.reshuffling import QuickColumns, Reshuffler


class Case(NamedTuple):
    term: str
    by_hand: Callable  # from a frame to a column, or to several that span the same as the term's
    words: str  # for print, where x is labelled "age"


def of_row(function):
    return lambda data: data.x.map(function, na_action="ignore")


def of_sample(function):
    """It sees the known values alone."""

    def by_hand(data):
        known = data.x.dropna()
        return pd.DataFrame(function(known.to_numpy()), index=known.index).reindex(data.index)

    return by_hand


def of_group(function, *, with_own=False, fewest=0):
    """With `fewest`, it passes over the gaps. Otherwise they take the mean of their school."""

    def by_hand(data):
        x = data.x if fewest else data.x.fillna(data.groupby("school").x.transform("mean"))
        column = pd.Series(np.nan, data.index)
        for _, values in x.groupby(data.team):
            values = values.to_dict()
            for member in values:
                chosen = [value for who, value in values.items() if with_own or who != member]
                known = [value for value in chosen if not math.isnan(value)]
                if len(known) >= fewest:
                    column[member] = function(known)
        return column

    return by_hand


def truncated_powers(x):
    return np.c_[x, x**2, x**3, np.maximum(x - np.median(x), 0) ** 3]


def cubic_splines(x, ends):
    """One for each knot, with the value 1 there and 0 at the other knots."""
    knots = np.quantile(np.unique(x), np.linspace(0, 1, 4))
    values = np.eye(4)
    if ends == "periodic":
        values = np.eye(3)[[0, 1, 2, 0]]
    return CubicSpline(knots, values, bc_type=ends)(x)[:, 1:]


def bucket(value):
    return int(hashlib.md5(str(value).encode()).hexdigest(), 16) % 2


CASES = {
    "peer": Case("peer(x)", of_group(statistics.fmean), "Peer mean of age"),
    "peer_sum": Case("peer_sum(x)", of_group(math.fsum), "Peer sum of age"),
    "peer_sd": Case("peer_sd(x)", of_group(statistics.stdev, fewest=2), "Peer s.d. of age"),
    "peer_min": Case("peer_min(x)", of_group(min, fewest=1), "Peer minimum of age"),
    "peer_max": Case("peer_max(x)", of_group(max, fewest=1), "Peer maximum of age"),
    "group_mean": Case(
        "group_mean(x)", of_group(statistics.fmean, with_own=True), "Group mean of age"
    ),
    "group_size": Case(
        "group_size()", lambda data: data.groupby("team").team.transform("size"), "Group size"
    ),
    "C": Case("C(x > 1)", of_row(lambda x: float(x > 1)), "x > 1: True"),
    "I": Case("I(x**2)", of_row(lambda x: x * x), "I(x ** 2)"),
    "log": Case("log(x)", of_row(math.log), "log(age)"),
    "ln": Case("ln(x)", of_row(math.log), "ln(age)"),
    "log2": Case("log2(x)", of_row(math.log2), "log2(age)"),
    "log10": Case("log10(x)", of_row(math.log10), "log10(age)"),
    "exp": Case("exp(x)", of_row(math.exp), "exp(age)"),
    "exp2": Case("exp2(x)", of_row(lambda x: 2**x), "exp2(age)"),
    "exp10": Case("exp10(x)", of_row(lambda x: 10**x), "exp10(age)"),
    "sqrt": Case("sqrt(x)", of_row(math.sqrt), "sqrt(age)"),
    "abs": Case("abs(x - 1)", of_row(lambda x: abs(x - 1)), "abs(x - 1)"),
    "hashed": Case("hashed(x, 2)", of_row(bucket), "hashed(x, 2): 0"),
    "center": Case("center(x)", of_sample(lambda x: x - x.mean()), "center(age)"),
    "scale": Case("scale(x)", of_sample(lambda x: (x - x.mean()) / x.std(ddof=1)), "scale(age)"),
    "standardize": Case(
        "standardize(x)", of_sample(lambda x: (x - x.mean()) / x.std()), "standardize(age)"
    ),
    "poly": Case("poly(x, 2)", of_sample(lambda x: np.c_[x, x**2]), "poly(x, 2): 2"),
    "bs": Case("bs(x, df=4)", of_sample(truncated_powers), "bs(x, df=4): 2"),
    "cc": Case("cc(x, df=3)", of_sample(lambda x: cubic_splines(x, "periodic")), "cc(x, df=3): 1"),
    "cr": Case("cr(x, df=4)", of_sample(lambda x: cubic_splines(x, "natural")), "cr(x, df=4): 1"),
    "cs": Case("cs(x, df=4)", of_sample(lambda x: cubic_splines(x, "natural")), "cs(x, df=4): 1"),
    "np.log": Case("np.log(x)", of_row(math.log), "np.log(age)"),
    "np.exp": Case("np.exp(x)", of_row(math.exp), "np.exp(age)"),
    "np.sqrt": Case("np.sqrt(x)", of_row(math.sqrt), "np.sqrt(age)"),
    "np.abs": Case("np.abs(x - 1)", of_row(lambda x: abs(x - 1)), "np.abs(x - 1)"),
    "np.maximum": Case("np.maximum(x, 1)", of_row(lambda x: max(x, 1)), "np.maximum(x, 1)"),
    "np.minimum": Case("np.minimum(x, 1)", of_row(lambda x: min(x, 1)), "np.minimum(x, 1)"),
    "np.where": Case("np.where(x > 1, x, 0)", of_row(lambda x: x * (x > 1)), "np.where(x > 1"),
}

WITH_A_LIST = {"C": "C(x > 1, levels=[True, False])", "bs": "bs(x, knots=[1])"}

every_function = pytest.mark.parametrize("name", FUNCTIONS)
every_group_function = pytest.mark.parametrize("name", list(filter(group_function, FUNCTIONS)))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    team = np.repeat(np.arange(60), rng.integers(5, 9, 60))
    x, z = rng.uniform(0.2, 2, (2, len(team)))
    y = x + z + rng.normal(size=60)[team] + rng.normal(size=len(team))
    return pd.DataFrame({"team": team, "school": team // 6, "x": x, "z": z, "y": y})


def formula_with(term):
    return f"y ~ z + peer(z) + {term} | school"


def fit(term, data, **options):
    return peersim.fit(formula_with(term), data, group="team", **options)


def fit_by_hand(name, data, **options):
    made = pd.DataFrame(CASES[name].by_hand(data))
    made.columns = [f"made{column}" for column in range(made.shape[1])]
    return fit(" + ".join(made), data.join(made), **options)


def assert_same_fit(found, by_hand):
    """Of several columns, only the span is made by hand."""
    assert (found.nobs, len(found.params)) == (by_hand.nobs, len(by_hand.params))
    names = [name for name in found.params.index if name in by_hand.params]
    np.testing.assert_allclose(found.tidy().loc[names], by_hand.tidy().loc[names], atol=1e-6)
    if len(names) == len(found.params) - 1:
        ours, theirs = (result.params.drop(names).abs().item() for result in (found, by_hand))
        assert ours == pytest.approx(theirs, rel=1e-5)


def roster_of(name, data, **options):
    dataset = load(data)
    formula = Formula.parse(f"y ~ {CASES[name].term} | school", dataset)
    return read_roster(dataset, formula, Roles(group="team"), **options)


def assert_same_columns(found, name, data):
    """Each set of columns, with a constant, spans the other."""
    made = np.column_stack([CASES[name].by_hand(data), np.ones(len(data))])
    found = np.column_stack([*found, np.ones(len(data))])
    for one, other in ((found, made), (made, found)):
        np.testing.assert_allclose(other @ np.linalg.lstsq(other, one)[0], one, atol=1e-8)
    if found.shape[1] == 2:
        np.testing.assert_allclose(found, made, atol=1e-12)


def moved(data, grouping):
    frame = data.iloc[grouping.members].reset_index(drop=True)
    return frame.assign(team=grouping.group, school=grouping.pool[grouping.group])


def test_every_function_has_a_hand_made_column():
    assert list(FUNCTIONS) == [function.name for function in FUNCTIONS.values()]
    assert CASES.keys() == FUNCTIONS.keys()


@pytest.mark.slow
@every_function
def test_a_fit(name, data):
    found = fit(CASES[name].term, data)
    assert_same_fit(found, fit_by_hand(name, data))
    assert pickle.loads(pickle.dumps(found)).params.equals(found.params)


@pytest.mark.slow
@every_function
@pytest.mark.parametrize("missing", ["drop", "model"])
def test_a_fit_with_gaps(name, missing, data):
    gappy = data.assign(x=data.x.mask(data.index % 17 == 0), y=data.y.mask(data.index % 23 == 0))
    function = group_function(name)
    needs_own_value = not function or (function.takes_term and not function.fewest_peers)
    kept = gappy.assign(y=gappy.y.mask(gappy.x.isna() & needs_own_value))
    if missing == "drop":
        kept = kept.dropna(subset="y")
    found = fit(CASES[name].term, gappy, missing=missing)
    assert_same_fit(found, fit_by_hand(name, kept, missing=missing))


@pytest.mark.slow
@every_function
def test_a_reshuffle(name, data):
    roster = roster_of(name, data)
    reshuffler = Reshuffler(roster)
    members = reshuffler.draw(np.random.default_rng(1))
    shuffled = moved(data, roster.grouping._replace(members=members))
    anew = reshuffler.regrouped(members)
    assert_same_columns(map(anew.values.get, anew.terms), name, shuffled)
    quick = QuickColumns.of(reshuffler, list(roster.terms))
    if quick is not None:
        assert_same_columns(quick.after(members)[1:], name, shuffled)


@every_function
def test_a_reshuffle_with_gaps(name, data):
    """The gaps move with the members, so the quick columns must not rest on who has them."""
    gappy = data.assign(x=data.x.mask(data.index % 17 == 0), y=data.y.mask(data.index % 23 == 0))
    roster = roster_of(name, gappy, missing="model")
    reshuffler = Reshuffler(roster)
    members = reshuffler.draw(np.random.default_rng(1))
    anew = reshuffler.regrouped(members)
    quick = QuickColumns.of(reshuffler, list(roster.terms))
    if quick is not None:
        expected = [anew.values[term] for term in roster.terms]
        np.testing.assert_allclose(quick.after(members)[1:], expected, atol=1e-10)


@pytest.mark.slow
@every_group_function
def test_a_permutation_test(name, data):
    term = CASES[name].term
    tested, made = (term, "made0") if FUNCTIONS[name].takes_term else ("peer(z)", "peer(z)")

    def t_by_hand(frame):
        row = fit_by_hand(name, frame, estimator="reduced_form").tidy().loc[made]
        return abs(row.estimate / row.std_error)

    roster = roster_of(name, data)
    rng = np.random.default_rng(2)
    draws = [roster.grouping._replace(members=Reshuffler(roster).draw(rng)) for _ in range(9)]
    as_large = sum(t_by_hand(moved(data, draw)) >= t_by_hand(data) for draw in draws)
    result = fit(term, data, estimator="reduced_form")
    assert result.permutation_test(tested, 9, seed=2, progress=False).pvalue == (1 + as_large) / 10


@every_function
def test_a_resample(name, data):
    roster = roster_of(name, data)
    grouping = roster.resample(np.random.default_rng(3), 40)
    anew = roster.regrouped(grouping)
    assert_same_columns(map(anew.values.get, anew.terms), name, moved(data, grouping))


@pytest.mark.slow
@every_function
@pytest.mark.parametrize("groups", [None, 45])
def test_a_config(name, groups, data):
    """With `groups`, each replication is a resample."""
    formula = formula_with(CASES[name].term)
    design = {"data": data, "formula": formula, "group": "team", "groups": groups, "lambda": 0.3}
    design |= {"estimators": ["qmle"]}
    if not FUNCTIONS[name].in_configs:
        with pytest.raises(peersim.PeersimError, match="runs no code"):
            peersim.simulate(design)
        return
    summary = peersim.run(design, replications=1, jobs=1, progress=False).summary()
    estimates = summary.query("statistic == 'mean'").set_index("parameter").value
    by_hand = fit_by_hand(name, peersim.simulate(design)).params
    shared = by_hand.index.intersection(estimates.index)
    np.testing.assert_allclose(estimates[shared], by_hand[shared], atol=1e-6)
    if len(shared) == len(by_hand) - 1:
        assert estimates.drop(shared).item() == pytest.approx(by_hand["made0"], rel=1e-5)


@pytest.mark.slow
@every_function
def test_its_words_in_a_table(name, data):
    result = fit(f"{CASES[name].term} + x:z", data, estimator="reduced_form")
    rows = result.summary("html", labels={"x": "age"}).replace("&gt;", ">")
    assert f">{CASES[name].words}" in rows


@pytest.mark.slow
@every_function
def test_what_it_depends_on(name, data):
    """A fast path trusts this declaration, so the data are changed in each of the ways."""

    def values(frame):
        roster = roster_of(name, frame)
        return np.column_stack([roster.values[term] for term in roster.terms])

    whole = values(data)
    change = values(data[data.team < 30]) - whole[data.team < 30]
    other_teams = data.groupby("school").team.transform(np.roll, 3)
    depends = {
        Dependence.GROUP: not np.allclose(values(data.assign(team=other_teams)), whole),
        Dependence.SAMPLE: not np.allclose(change, 0),
        Dependence.UNIT: not np.allclose(change, change[0]),  # more than its origin changes
        Dependence.ORDER: not np.allclose(values(data[::-1]), whole[::-1]),
    }
    assert {kind: kind in FUNCTIONS[name].depends_on for kind in depends} == depends


@every_group_function
def test_what_a_function_of_the_group_declares(name, data):
    function = FUNCTIONS[name]
    team = data.team.to_numpy()
    members = Members(data.index.to_numpy(), team, team >= 0, {}, np.bincount(team), None)

    def compute(values):
        arguments = [np.asarray(values, dtype=float)] if function.takes_term else []
        return function.compute(members, *arguments)

    assert function.is_group_level == (pd.Series(compute(data.x)).groupby(team).nunique() < 2).all()
    is_first = ~data.team.duplicated()
    feels_own_value = not np.allclose(
        compute(data.x + is_first)[is_first], compute(data.x)[is_first]
    )
    assert function.compares_member == (feels_own_value and not function.is_group_level)
    assert [one.label for one in map(group_function, FUNCTIONS) if one].count(function.label) == 1
    level = np.random.default_rng(0).integers(3, size=len(data))
    assert function.is_mean == np.allclose(sum(compute(level == k) for k in range(3)), 1)
    if function.fewest_peers:
        is_known = data.groupby("team").cumcount() < data.team % 6
        known_peers = is_known.groupby(team).transform("sum") - is_known
        has_value = ~np.isnan(compute(data.x.where(is_known)))
        np.testing.assert_array_equal(has_value, known_peers >= function.fewest_peers)


@pytest.mark.parametrize("name", [name for name in in_configs() if name in FUNCTIONS])
def test_a_config_gives_lists_only_to_functions_that_need_them(name, data):
    assert FUNCTIONS[name].takes_lists == (name in WITH_A_LIST)
    if name in WITH_A_LIST:
        formula = Formula.parse(f"y ~ {WITH_A_LIST[name]}", load(data), safe=True)
        assert read_roster(load(data), formula, Roles(group="team")).terms


def test_configs_have_the_functions_that_the_manual_lists():
    page = (Path(__file__).parents[2] / "docs" / "formulas.md").read_text(encoding="utf-8")
    section = page.partition("## Formulas in a config")[2].partition("\n## ")[0]
    table = "".join(line for line in section.splitlines() if line.startswith("|"))
    assert set(re.findall("`(.+?)`", table)) == set(in_configs())
