"""The effects that a fit implies, against the model's equations solved group by group."""

import io

import dense
import numpy as np
import pandas as pd
import pytest
from noted import noted, only
from numpy.testing import assert_allclose

import peersim
from peersim.notes import Note


def implied(lam, beta, gamma, sizes):
    """(own, spillover, total), averaged over members in groups of these sizes."""
    effects = []
    for m in sizes:
        peers = dense.weight_matrix(m)
        response = np.linalg.solve(np.eye(m) - lam * peers, beta * np.eye(m) + gamma * peers)[0]
        effects.append([response[0], response[1:].sum(), response.sum()])
    return np.mean(effects, axis=0)


@pytest.mark.parametrize("estimator", ["qmle", "cmle", "gmm", "naive_ols", "2sls"])
@pytest.mark.parametrize(
    ("own", "peer"), [("x1", "peer(x1)"), ("x2", "peer(x2)"), ("x1:x3", "peer(x1):x3")]
)
def test_the_effects_and_their_errors_are_those_of_the_solved_model(
    fit, pupils, estimator, own, peer
):
    result = fit(pupils, "y ~ x1 + peer(x2) + x1:x3 + peer(x1):x3", estimator=estimator)
    names = [name for name in ("lambda", own, peer) if name in result.params]
    sizes = pupils["size"].to_numpy()
    distinct, counts = np.unique(sizes, return_counts=True)

    def effects(point):
        values = dict(zip(names, point, strict=True))
        arguments = values["lambda"], values.get(own, 0), values.get(peer, 0)
        return np.average([implied(*arguments, [m]) for m in distinct], axis=0, weights=counts)

    point = result.params[names].to_numpy()
    gradient = dense.jacobian(effects, point)
    errors = np.sqrt(np.diag(gradient @ result.cov.loc[names, names].to_numpy() @ gradient.T))
    found = result.effects(0.9).loc[[own, peer, f"total({own})"]]
    assert_allclose(found["estimate"], effects(point), rtol=1e-8)
    assert_allclose(found["std_error"], errors, rtol=1e-6)
    if own != "x1:x3":  # A product has heavy tails, and may rest on few groups.
        assert_allclose(found["upper"] - found["estimate"], 1.644854 * errors, rtol=1e-5)
    assert list(found.columns) == list(result.tidy().columns)


@pytest.mark.parametrize("others", ["group_mean(x1)", "peer_sum(x1)", "peer(x1) + peer_sum(x1)"])
@pytest.mark.parametrize("sizes", [(4,), (2, 3, 6)])
def test_a_groups_mean_and_the_peers_sum_count_in_the_effects_of_their_term(
    fit, draw, others, sizes
):
    data = draw(200, sizes)
    result = fit(data, f"y ~ x1 + {others}", category="category")
    b = result.params
    mean, total = b.get("group_mean(x1)", 0), b.get("peer_sum(x1)", 0)
    expected = [
        implied(
            b["lambda"],
            b["x1"] + mean / m,
            b.get("peer(x1)", 0) + (total + mean / m) * (m - 1),
            [m],
        )
        for m in data["size"]
    ]
    effects = result.effects()["estimate"]
    assert list(effects.index) == ["Intercept", "x1", "peer(x1)", "total(x1)"]
    assert_allclose(effects.iloc[1:], np.mean(expected, axis=0))


def test_some_terms_have_only_a_total(fit, pupils):
    result = fit(pupils, "y ~ x1 + peer(x1) + x3 + peer_max(x1)")
    effects = result.effects()["estimate"]
    assert list(effects.index) == ["Intercept", "x1", "peer(x1)", "total(x1)", "x3", "peer_max(x1)"]
    alone = ["Intercept", "x3", "peer_max(x1)"]
    assert_allclose(effects[alone], result.params[alone] / (1 - result.params["lambda"]))


@pytest.mark.parametrize("sizes", [(2,), (2, 3, 4, 6)])
def test_a_ready_made_peer_mean_in_another_unit_gives_the_same_effects(fit, draw, sizes):
    data = draw(sizes=sizes)
    others = data.groupby("group")["x1"].transform("sum") - data["x1"]
    data["percent"] = 100 * others / (data["size"] - 1)
    usual = fit(data, "y ~ peer(x1) + x1", category="category").effects()
    ready = fit(data, "y ~ x1 + percent", category="category").effects()
    assert_allclose(ready, usual, rtol=1e-5)


@pytest.mark.parametrize(("scale", "decimals"), [(1, 3), (1, 2), (100, 0)])
def test_a_rounded_ready_made_share_is_still_the_partner(fit, draw, scale, decimals):
    data = draw(sizes=(4, 7, 8, 12)).eval("girl = x1 > 0").astype({"girl": int})
    others = data.groupby("group")["girl"].transform("sum") - data["girl"]
    data["share"] = (scale * others / (data["size"] - 1)).round(decimals)
    usual = fit(data, "y ~ girl + peer(girl)").effects()
    ready = fit(data, "y ~ girl + share")
    assert_allclose(ready.effects()["estimate"], usual["estimate"], atol=0.03)
    assert not noted(ready, "rests_on_exclusion")


def test_a_spillover_is_named_for_the_unit_that_it_is_in(fit, pupils):
    plain = fit(pupils, "y ~ x1 + peer(x1)").effects()["estimate"]
    mixed = fit(pupils, "y ~ I(10 * x1) + peer(x1)").effects()["estimate"]
    assert "peer(x1)" not in mixed
    assert mixed["peer(I(10 * x1))"] == pytest.approx(plain["peer(x1)"] / 10)


@pytest.mark.parametrize(
    "terms",
    [
        "C(kind, contr.treatment('c')) + peer(kind)",
        "x1 + x2 + peer(I(x1 + x2))",
        "x1 + peer(kind) | school + kind",
    ],
)
def test_effects_are_refused_where_a_partner_is_not_one_term(fit, pupils, terms):
    with pytest.raises(peersim.ConfigError, match="in the model, but not as one term"):
        fit(pupils, f"y ~ {terms}").effects()


def test_a_balanced_treatment_has_effects(fit, draw):
    data = draw(sizes=(4,))
    data["treated"] = data.index % 2
    result = fit(data, "y ~ x1 + treated")
    lam, beta = result.params[["lambda", "treated"]]
    found = result.effects().loc[["treated", "peer(treated)", "total(treated)"], "estimate"]
    assert_allclose(found, implied(lam, beta, 0, [4]))


def test_effects_that_come_from_lambda_alone_are_not_said_to_be_stable(fit, draw):
    assert only(fit(draw(12), "y ~ x1"), "wide_lr_interval")["effects_move"]


def test_members_without_an_outcome_count_in_the_size_but_not_in_the_average(fit, pupils):
    pupils.loc[(pupils["size"] > 3) & (pupils.index % 2 == 0), "y"] = np.nan
    result = fit(pupils, "y ~ kind + peer(kind) | school")
    lam, beta, gamma = result.params[["lambda", "kind[T.b]", "peer(kind)[T.b]"]]
    found = result.effects().loc[["kind[T.b]", "peer(kind)[T.b]", "total(kind[T.b])"], "estimate"]
    assert_allclose(found, implied(lam, beta, gamma, pupils.dropna()["size"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("score", "term", "estimate", "error"),
    [
        ("math", "peer(girl)", 21.03, 9.77),
        ("math", "small", 8.11, 2.33),
        ("read", "small", 5.25, 1.46),
    ],
)
def test_project_star(star, score, term, estimate, error):
    formula = f"{score} ~ girl + peer(girl) + small | school"
    result = peersim.fit(formula, star, group="classroom", category="small")
    found = result.effects().loc[term, ["estimate", "std_error"]]
    assert_allclose(found, [estimate, error], atol=0.006)
    assert noted(result, "wide_lr_interval")
    table = result.summary(effects=True, digits=2)
    assert f"{estimate:.2f}" in table
    assert not noted(table, "wide_lr_interval")


def test_a_total_stays_beside_its_term_after_a_reduced_form(star):
    formula = "math ~ girl + peer(girl) + small | school"
    fits = [
        peersim.fit(formula, star, group="classroom", estimator=name)
        for name in ("reduced_form", "qmle")
    ]
    table = peersim.side_by_side(fits, effects=True, sensitivity=False)
    assert table.index("\npeer(girl)") < table.index("\ntotal(girl)") < table.index("\nsmall")


def test_a_fit_without_an_equilibrium_or_without_coefficients_is_refused(fit, draw, pupils):
    pairs = draw(sizes=(2, 3), lam=0.0, effect=3)
    pairs["y"] -= 0.99 * pairs.groupby("group")["y"].transform("mean")
    with pytest.raises(peersim.EstimationError, match="only if it is above -1"):
        fit(pairs, "y ~ x1", estimator="naive_ols").effects()
    with pytest.raises(peersim.ConfigError, match="does not have both"):
        fit(pupils, "y ~ 1", estimator="graham", category="category").effects()


def test_the_effects_carry_the_warning_of_a_weak_first_stage(fit, pupils, recwarn):
    strong = fit(pupils, "y ~ x1 + x3", estimator="2sls")
    assert strong.first_stage_f > 10
    strong.effects()
    assert not recwarn

    weak = fit(pupils, "y ~ x1 + peer(x1) + x3", estimator="2sls")
    assert weak.first_stage_f < 10
    with pytest.warns(peersim.PeersimWarning, match="first stage is weak"):
        weak.effects()
    assert only(weak.summary("markdown", effects=True), "weak_first_stage")["strength"] < 10


def test_csv_has_the_effects_and_their_legend(fit, pupils):
    result = fit(pupils, "y ~ x1 + I(x1**2)")
    table = pd.read_csv(io.StringIO(result.summary("csv", effects=True)), index_col=0)
    effects = result.effects()
    np.testing.assert_allclose(table.loc[effects.index, effects.columns], effects, rtol=1e-12)
    assert str(Note.of("effects_legend", shared=["x1"])) in set(table.loc["note", "note"])
