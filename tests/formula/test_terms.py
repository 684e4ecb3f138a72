"""What a term is comes from its record or its values, however it is spelt or was made."""

import numpy as np
import pandas as pd
import pytest
from noted import noted, only

import peersim
from peersim import DataError
from peersim.formula.functions import FUNCTIONS, Dependence, GroupFunction

REDUCED = {"estimator": "reduced_form"}


def peers(data, values):
    by_team = values.groupby(data.team)
    return (by_team.transform("sum") - values.fillna(0)) / (
        by_team.transform("count") - values.notna()
    )


def outcomes(data, push, lam):
    """Solve each team's equations y = λ·peer(y) + push."""
    y = pd.Series(0.0, data.index)
    for rows in data.groupby("team").indices.values():
        others = (1 - np.eye(len(rows))) / (len(rows) - 1)
        y[rows] = np.linalg.solve(np.eye(len(rows)) - lam * others, push[rows])
    return y


def teams(seed=0, count=300, sizes=(3, 9)):
    rng = np.random.default_rng(seed)
    team = np.repeat(np.arange(count), rng.integers(*sizes, count))
    x, z, error = rng.normal(size=(3, len(team)))
    data = pd.DataFrame({"team": team, "school": team // 6, "x": x, "z": z})
    data = data.assign(girl=rng.integers(0, 2, len(team)), race=rng.choice([*"abc"], len(team)))
    push = data.x + 0.5 * peers(data, data.x) + error + rng.normal(0, 0.5, count)[team]
    return data.assign(y=outcomes(data, push, 0.3))


@pytest.fixture(scope="module")
def data():
    return teams()


def fit(formula, data, **options):
    return peersim.fit(formula, data, group="team", **options)


@pytest.mark.parametrize("term", ["x:peer(z)", "I(x * peer(z))", "x:peer_max(z)"])
def test_a_term_with_an_own_value_has_an_own_effect(data, term):
    result = fit(f"y ~ x + z + {term}", data)
    sizes = data.groupby("team").team.transform("size")
    others = {m: (1 - np.eye(m)) / (m - 1) for m in sizes.unique()}
    own = {m: np.linalg.inv(np.eye(m) - result.params["lambda"] * others[m])[0, 0] for m in others}
    expected = result.params[term] * sizes.map(own).mean()
    assert result.effects().estimate[term] == pytest.approx(expected)


def test_a_function_that_compares_the_member_has_an_own_effect(data, monkeypatch):
    def lead(members, values):
        return values - members.peer_means(values)

    entry = GroupFunction("lead", lead, Dependence.GROUP, "Lead", compares_member=True)
    monkeypatch.setitem(FUNCTIONS, "lead", entry)
    found, by_hand = (fit(f"y ~ {term}", data).effects() for term in ("lead(x)", "I(x - peer(x))"))
    assert list(found.index[1:]) == ["lead(x)", "peer(lead(x))", "total(lead(x))"]
    np.testing.assert_allclose(found, by_hand)


@pytest.mark.parametrize(
    ("terms", "shared"),
    [
        ("x + I(x**2)", ["x"]),
        ("x + peer(x) * girl", ["girl", "x"]),
        ("x + peer_max(x)", ["x"]),
        ("x + group_mean(x)", []),  # It counts in the effects of x.
        ("x + peer(x) + race + peer(race)", []),
    ],
)
def test_a_table_of_effects_says_which_terms_are_held_fixed(data, terms, shared):
    table = fit(f"y ~ {terms}", data).summary("markdown", effects=True, sensitivity=False)
    assert only(table, "effects_legend")["shared"] == shared


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["drop", "model"])
@pytest.mark.parametrize("gap", ["x", "y"])
@pytest.mark.parametrize("decimals", [2, 12])
def test_a_hand_made_mean_is_paired_despite_gaps(data, missing, gap, decimals):
    gappy = data.assign(**{gap: data[gap].mask(data.index % 50 == 0)})
    gappy["mates"] = peers(gappy, gappy.x).round(decimals)
    by_hand, right = (
        fit(f"y ~ x + {term} | school", gappy, missing=missing) for term in ("mates", "peer(x)")
    )
    totals = [result.effects().estimate["total(x)"] for result in (by_hand, right)]
    assert totals[0] == pytest.approx(totals[1], rel=0.05)
    assert "peer_means" not in by_hand.sensitivity().fits
    # Without the rows that lack x, or with those that lack y, the column is the fit's own mean.
    has_other_rows = (gap, missing) in [("x", "model"), ("y", "drop")]
    assert noted(by_hand, "hand_made_mean") == [{"name": "mates", "of": "x"}] * has_other_rows


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_traits_that_describe_a_class_are_not_each_others_peer_mean(seed):
    data = teams(seed, sizes=(15, 25))
    repeats = np.random.default_rng(seed).random((2, len(data))) < 0.05
    data["age"], data["years"] = data.team.to_numpy() % 12 + repeats + [[6], [1]]
    assert "peer_means" in fit("y ~ age + years", data).sensitivity().fits


@pytest.mark.parametrize("of_peers", [True, False])
@pytest.mark.parametrize("flaw", ["rounded", "blank", "rescaled"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + made", {}),
        ("y ~ x + made:girl | school", REDUCED),
        ("y ~ x", {"estimator": "2sls", "instrument": "made"}),
    ],
)
def test_a_mean_of_the_outcome_is_refused(data, of_peers, flaw, formula, options):
    made = peers(data, data.y) if of_peers else data.groupby("team").y.transform("mean")
    flawed = {
        "rounded": data.assign(made=made.round(1)),
        "blank": data.assign(made=made, x=data.x.mask(data.index == 5)),
        "rescaled": data.assign(made=50 + 10 * made),
    }
    with pytest.raises(DataError, match="'made' is the peers' or the group's mean of the outcome"):
        fit(formula, flawed[flaw], **options)


@pytest.mark.parametrize("noise", [0.03, 0.3])
def test_the_peers_mean_of_an_earlier_score_is_a_proper_term(data, noise):
    earlier = data.y + np.random.default_rng(1).normal(0, noise, len(data))
    data = data.assign(earlier=earlier, made=peers(data, earlier).round(2))
    assert "made" in fit("y ~ earlier + made", data, **REDUCED).params


def test_the_year_of_a_panel_is_no_mean_of_a_trend():
    """In a balanced panel, the other years' mean of a price index falls in line with the year."""
    panel = pd.MultiIndex.from_product([range(48), range(85, 96)], names=["team", "year"])
    panel = panel.to_frame(index=False)
    panel["prices"] = 1.04**panel.year
    panel["x"] = np.random.default_rng(1).normal(size=len(panel))
    assert "year" in fit("prices ~ year + peer(x)", panel, **REDUCED).params


@pytest.mark.slow
@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("x * girl", "girl * x"),
        ("race", "C(race)"),
        ("race", "C(race, contr.treatment('a'))"),
        ("C(girl) * race", "C(race) * C(girl)"),
        ("peer(x:girl)", "peer(girl:x)"),
        ("x * race + peer(race)", "C(race) * x + peer(C(race))"),
    ],
)
def test_one_term_has_one_row_however_it_is_spelt(data, one, other):
    first, second = (fit(f"y ~ {terms}", data, **REDUCED) for terms in (one, other))
    for format in ("text", "markdown", "latex", "html"):
        mixed = peersim.side_by_side([first, second], format)
        assert mixed == peersim.side_by_side([first, first], format)
    for_programs = peersim.side_by_side([first, second], "csv")
    assert all(name in for_programs for name in [*first.params.index, *second.params.index])


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("race", "C(race, contr.treatment('b'))"),
        ("peer(race)", "peer(C(race, levels=['b', 'a', 'c']))"),
        ("C(race, contr.diff)", "C(race, contr.diff(backward=False))"),
    ],
)
def test_other_contrasts_have_rows_of_their_own(data, one, other):
    fits = [fit(f"y ~ {terms}", data, **REDUCED) for terms in (one, other)]
    table = peersim.side_by_side(fits)
    assert all(f"\n{name} " in table for result in fits for name in result.params.index)


def test_a_column_is_not_a_function_for_being_named_like_one(data):
    data = data.assign(**{"peer(z)": data.z, "scale(w): a[1]": data.girl})
    result = fit("y ~ `peer(z)` + `scale(w): a[1]`", data, **REDUCED)
    assert "Peer mean" not in result.summary("html")
    assert ">scale(w): a[1]<" in result.summary("html")
    with pytest.raises(peersim.ConfigError, match="no permutation test"):
        result.permutation_test("peer(z)")


def test_the_peers_sum_of_a_factor_counts_every_level(data):
    counts = {level: peers(data, 1.0 * (data.race == level)) for level in "abc"}
    others = data.groupby("team").team.transform("size") - 1
    made = data.assign(**{level: share * others for level, share in counts.items()})
    found = fit("y ~ peer_sum(race)", data, **REDUCED).params
    np.testing.assert_allclose(found, fit("y ~ a + b + c", made, **REDUCED).params)
