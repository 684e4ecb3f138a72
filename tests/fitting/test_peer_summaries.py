"""group_size(), peer_sd(), peer_min() and peer_max(), against loops over each member's peers."""

import re
import statistics

import numpy as np
import pandas as pd
import pytest
from noted import noted, only

import peersim
from peersim import DataError
from peersim.formula import Formula
from peersim.formula.functions import FUNCTIONS
from peersim.formula.members import Members
from peersim.readers import load
from peersim.sample.groups import Roles
from peersim.sample.listing import read_roster
from peersim.sample.roster import Grouping

# statistics.stdev computes with exact fractions.
LOOPS = {"peer_sd": (statistics.stdev, 2), "peer_min": (min, 1), "peer_max": (max, 1)}


def by_loop(function, values, group):
    summarise, fewest = LOOPS[function]
    values = np.asarray(values, dtype=float)
    group = np.asarray(group)
    found = np.full(len(values), np.nan)
    for i in range(len(values)):
        peers = [j for j in np.flatnonzero(group == group[i]) if j != i]
        known = [float(values[j]) for j in peers if not np.isnan(values[j])]
        if len(known) >= fewest:
            found[i] = summarise(known)
    return found


def roster_of(data, text, missing="model", **roles):
    dataset = load(data)
    formula = Formula.parse(text, dataset, safe=True)
    return read_roster(dataset, formula, Roles(group=("group",), **roles), missing=missing)


def assert_same_fit(result, expected):
    assert (result.nobs, result.ngroups) == (expected.nobs, expected.ngroups)
    np.testing.assert_allclose(result.params, expected.params, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(result.std_errors, expected.std_errors, rtol=1e-5)


@pytest.fixture
def gappy(pupils):
    rng = np.random.default_rng(0)
    lost = rng.random((2, len(pupils)))
    return pupils.assign(y=pupils.y.mask(lost[0] < 0.1), x2=pupils.x2.mask(lost[1] < 0.3))


VALUES = {
    "normal": lambda z: z,
    "far from zero": lambda z: 1e12 + z,
    "outliers": lambda z: np.where(np.abs(z) > 1.5, 1e15 * z, 0.1 + z / 1000),
    "ties": lambda z: 0.1 * z.round() + 0.7,
    "dummy": lambda z: 1.0 * (z > 1),
}


@pytest.mark.parametrize("function", LOOPS)
@pytest.mark.parametrize("kind", VALUES)
def test_the_summaries_are_right_to_rounding(function, kind):
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(150), rng.integers(1, 10, 150)))
    values = VALUES[kind](rng.normal(size=len(group)))
    values[rng.random(len(group)) < 0.2] = np.nan
    members = Members(np.arange(len(group)), group, group >= 0, {}, np.bincount(group), None)
    found = FUNCTIONS[function].compute(members, values)
    np.testing.assert_allclose(found, by_loop(function, values, group), rtol=1e-13, atol=0)


@pytest.mark.parametrize("function", LOOPS)
@pytest.mark.parametrize("rest", ["", " + x2 | school"])
def test_modelled_gaps_give_the_fit_of_a_ready_made_column(fit, gappy, function, rest):
    data = gappy.assign(made=by_loop(function, gappy.x2, gappy.group))
    terms = "y ~ x1 + {0} + x1:{0} + peer({0}) + I({0}**2)" + rest
    result = fit(data, terms.format(f"{function}(x2)"), missing="model")
    assert_same_fit(result, fit(data, terms.format("made"), missing="model"))
    gaps = [*noted(result, "filled_covariates"), *noted(result, "groups_without_data")]
    assert any(f"{function}(x2): " in figures["causes"] for figures in gaps)


@pytest.mark.parametrize("function", LOOPS)
def test_dropping_goes_on_until_every_member_has_the_term(fit, gappy, function):
    kept = gappy.dropna(subset="y")
    made = by_loop(function, kept.x2, kept.group)
    while np.isnan(made).any():
        kept = kept[~np.isnan(made)]
        made = by_loop(function, kept.x2, kept.group)
    terms = "y ~ scale(x1) + peer(x1) + C(group_size()) + {}"
    result = fit(gappy, terms.format(f"{function}(x2)"))
    assert_same_fit(result, fit(kept.assign(made=made), terms.format("made")))
    assert kept.x2.hasnans


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["drop", "model"])
def test_a_pair_has_no_standard_deviation(fit, pupils, missing):
    result = fit(pupils, "y ~ x1 + peer_sd(x1)", missing=missing)
    assert result.ngroups == 150
    assert "50 groups" in " ".join(result.notes)
    assert "so a pair has none" in " ".join(result.summary().split())
    assert "Dropped 100 members" in result.summary("markdown")
    assert "lack of peers" in result.summary("markdown")
    with pytest.raises(DataError, match="so a pair has none"):
        fit(pupils.groupby("group").head(2), "y ~ x1 + peer_sd(x1)", missing=missing)
    for data, term in [
        (pupils[pupils["size"] > 2], "peer_sd(x1)"),
        (pupils, "I(peer_sd(x1).fillna(0))"),
    ]:
        result = fit(data, f"y ~ x1 + {term}", missing=missing)
        assert result.nobs == len(data)
        assert "pair" not in result.summary()


@pytest.mark.parametrize(
    ("inside", "values"),
    [
        ("x1 > 0", lambda d: d.x1 > 0),
        ("flag", lambda d: d.flag),
        ("kind == 'a'", lambda d: d.kind == "a"),
        ("x1:x2", lambda d: d.x1 * d.x2),
        ("x2 / group_size()", lambda d: d.x2 / d["size"]),
    ],
)
def test_what_is_summarised_may_be_computed(gappy, inside, values):
    data = gappy.assign(flag=gappy.x1 > 1)
    roster = roster_of(data, f"y ~ 0 + peer_max({inside})")
    (found,) = map(roster.values.get, roster.terms)
    expected = by_loop("peer_max", values(data), data.group)
    np.testing.assert_array_equal(roster.seen, ~np.isnan(expected) & data.y.notna())
    np.testing.assert_allclose(found[roster.seen], expected[roster.seen])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ peer_sd(kind)", "needs numbers, but kind is categorical"),
        ("y ~ peer_max(C(category))", "C(category) is categorical"),
        ("y ~ peer_min(poly(x1, 2))", "needs one column"),
        ("y ~ peer_max(y)", "The outcome 'y' is also among the covariates"),
        ("y ~ x1:log(peer_sd(y))", "The outcome 'y' is also among the covariates"),
        ("y ~ peer_sd(x1, x2)", "peer_sd() takes one term"),
        ("y ~ peer_min()", "peer_min() takes one term"),
        ("y ~ peer_max(1)", "not a constant"),
        ("y ~ peer_sd(x1 * 1e200)", "Change its unit"),
        ("y ~ group_size(group)", "takes nothing"),
        ("y ~ peer(max(x1))", "peer_max(x1)"),
        ("y ~ peer(x1.std())", "peer_sd(x1)"),
        ("y ~ peer_std(x1)", "Did you mean 'peer_sd'"),
    ],
)
def test_refusals(fit, pupils, formula, message):
    with pytest.raises(DataError, match=re.escape(message)):
        fit(pupils, formula)


def test_a_summary_of_a_part_of_the_outcome_is_pointed_out(fit, pupils):
    figures = only(fit(pupils, "y - x2 ~ x1 + peer_max(x2)"), "peers_part_of_outcome")
    assert figures == {"summary": "peer maximum", "columns": ["x2"], "outcome": "y - x2"}


@pytest.mark.parametrize(
    ("options", "counted"),
    [
        ({"missing": "drop"}, lambda d: d.groupby("group").y.transform("count")),
        ({"missing": "model"}, lambda d: d.groupby("group").y.transform("size")),
        ({"size": "size"}, lambda d: d["size"]),
        ({"size": "size", "estimator": "cmle"}, lambda d: d["size"]),
    ],
)
def test_group_size_is_what_the_fit_counts(fit, gappy, options, counted):
    data = gappy[gappy.index % 9 > 0]
    data = data.assign(group_size=counted(data))
    for terms in ("x1 + log({0}) + x1:{0} + peer(x1:{0})", "x1 + C({0})"):
        result = fit(data, "y ~ " + terms.format("group_size()"), **options)
        assert_same_fit(result, fit(data, "y ~ " + terms.format("group_size"), **options))


def test_the_reference_size_is_one_that_is_fitted(fit, pupils):
    formula = "y ~ x1 + peer_sd(x1) + C(group_size()) | school"
    result = fit(pupils, formula)
    expected = fit(pupils[pupils["size"] > 2], formula)
    assert list(result.params.index) == list(expected.params.index)
    assert_same_fit(result, expected)


@pytest.mark.parametrize("missing", ["drop", "model"])
def test_a_reshuffle_has_its_own_terms_and_gaps(gappy, missing):
    roster = roster_of(gappy, "y ~ peer_sd(x2) + x1:group_size()", missing)
    members = np.random.default_rng(0).permutation(len(roster))
    shuffled = roster.regrouped(Grouping(members, roster.group, np.arange(len(roster.size)), None))
    data = gappy.iloc[roster.positions[members]]
    expected = by_loop("peer_sd", data.x2, roster.group)
    has_term = pd.Series(~np.isnan(expected))
    if missing == "drop":
        has_term = has_term.groupby(roster.group).transform("all")
    seen = has_term.to_numpy() & data.y.notna().to_numpy()

    np.testing.assert_array_equal(shuffled.seen, seen)
    assert (seen != roster.seen[members]).any()
    np.testing.assert_allclose(shuffled.values["peer_sd(x2)"][seen], expected[seen])
    np.testing.assert_allclose(shuffled.outcome[seen], data.y[seen])
    sizes = np.bincount(roster.group)[roster.group]
    np.testing.assert_allclose(shuffled.values["x1:group_size()"][seen], (data.x1 * sizes)[seen])


def test_a_roster_knows_which_terms_involve_the_peers(pupils):
    terms = "`peer(z)` + group_size() + peer(kind) + exp(peer_min(x1)) + x1:peer_sd(x2)"
    roster = roster_of(pupils.assign(**{"peer(z)": pupils.x3}), f"y ~ {terms}")
    assert tuple(name for name, term in roster.terms.items() if term.involves_peers) == (
        "peer(kind)[T.b]",
        "peer(kind)[T.c]",
        "exp(peer_min(x1))",
        "x1:peer_sd(x2)",
    )


@pytest.mark.parametrize("groups", [None, 150])
@pytest.mark.parametrize("missing", ["drop", "model"])
def test_an_experiment_gives_the_fit_of_its_sample(fit, gappy, groups, missing):
    formula = "y ~ x1 + peer_sd(x1) + peer_max(x2) + log(group_size()) | school"
    design = {
        "data": gappy,
        "formula": formula,
        "group": "group",
        "groups": groups,
        "lambda": 0.3,
        "beta": {"peer_sd(x1)": 1, "peer_max(x2)": -1, "log(group_size())": 2},
        "estimators": [{"method": "qmle", "missing": missing}],
    }
    summary = peersim.run(design, replications=1, jobs=1, progress=False).summary()
    means = summary.query("statistic == 'mean'").set_index("parameter").value
    expected = fit(peersim.simulate(design), formula, missing=missing).params
    np.testing.assert_allclose(means[expected.index], expected, rtol=1e-5, atol=1e-7)


def test_tables_for_print_name_them_in_words(fit, pupils):
    formula = "y ~ peer_sd(x1) + peer_min(x1:x2) + log(group_size()) + peer_max(x2):group_size()"
    table = fit(pupils, formula).summary("html", labels={"x1": "age"})
    for label in (
        "Peer s.d. of age",
        "Peer minimum of (age × x2)",
        "log(Group size)",
        "Peer maximum of x2 × Group size",
    ):
        assert label in table
