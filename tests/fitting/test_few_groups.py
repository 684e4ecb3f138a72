"""Wald's tests and intervals where an estimate rests on few groups or clusters."""

import re

import numpy as np
import pandas as pd
import pytest
from noted import noted, only
from numpy.testing import assert_allclose
from regressions import dummies, peer
from scipy import stats

import peersim


def notes_on_few(result):
    return noted(result, "rests_on_few") + noted(result, "too_few_for_wald")


def effective_number(weights, cluster):
    """From each row's weight in an estimate."""
    variances = pd.Series(weights**2).groupby(np.asarray(cluster)).sum()
    return variances.sum() ** 2 / (variances**2).sum()


def weights_of(data, terms, absorbed="school"):
    """Each row's weight in the least-squares coefficients, with dummies for the fixed effects."""
    return np.linalg.pinv(np.hstack([data[terms], dummies(data[absorbed])]))[: len(terms)]


def assert_refers_to_t(row, df):
    assert row.pvalue == pytest.approx(2 * stats.t.sf(abs(row.statistic), df), rel=1e-5)
    assert row.upper - row.estimate == pytest.approx(stats.t.ppf(0.975, df) * row.std_error, 1e-5)


@pytest.mark.parametrize(
    ("estimator", "cluster"), [("qmle", "group"), ("qmle", "school"), ("reduced_form", "group")]
)
@pytest.mark.parametrize("level", ["group", "member"])
def test_a_rare_term_is_referred_to_t(fit, pupils, estimator, cluster, level):
    ids = pupils["group"] if level == "group" else pupils.index // 3.7
    pupils["rare"] = (ids.isin([7, 50, 101, 160, 180])).astype(int)
    options = {"cluster_by": cluster} if cluster == "school" else {}
    result = fit(pupils, "y ~ x1 + x3 + rare | school", estimator=estimator, **options)
    count = effective_number(weights_of(pupils, ["rare", "x1", "x3"])[0], pupils[cluster])
    assert 3 < count < 12
    assert_refers_to_t(result.tidy().loc["rare"], count - 1)
    assert result.wald_test("rare = 0").pvalue == pytest.approx(result.pvalues["rare"])
    (note,) = notes_on_few(result)
    assert (note["total"], note["units"]) == ((50, "clusters") if options else (200, "groups"))
    assert noted(result, "effective_groups")[0] == {"name": "rare", "groups": pytest.approx(count)}
    if not options:
        assert_refers_to_t(result.tidy().loc["x1"], np.inf)


def test_the_cmle_counts_only_what_varies_within_groups(fit, pupils):
    pupils["rare"] = pupils.index.isin([10, 200, 400, 600]).astype(int)
    result = fit(pupils, "y ~ x1 + rare", estimator="cmle")
    count = effective_number(weights_of(pupils, ["rare", "x1"], "group")[0], pupils["group"])
    assert_refers_to_t(result.tidy().loc["rare"], count - 1)


def test_the_lambda_of_2sls_rests_on_the_groups_that_its_instrument_moves(fit, pupils):
    pupils["treated"] = pupils.index.isin([10, 200, 400, 600, 700]).astype(int)
    options = {"estimator": "2sls", "instrument": "peer(treated)", "se": "adjusted"}
    result = fit(pupils, "y ~ treated | school", **options)
    pupils["instrument"] = peer(pupils["treated"], pupils["group"])
    count = effective_number(weights_of(pupils, ["instrument", "treated"])[0], pupils["group"])
    assert_refers_to_t(result.tidy().loc["lambda"], count - 1)


@pytest.mark.parametrize("options", [{}, {"estimator": "reduced_form", "se": "cluster"}])
@pytest.mark.parametrize("holders", [[10], [10, 400], [0, 1]])
def test_two_groups_give_no_test(fit, pupils, options, holders):
    pupils["rare"] = pupils.index.isin(holders).astype(int)
    result = fit(pupils, "y ~ x1 + rare | school", **options)
    row = result.tidy().loc["rare"]
    assert row[["pvalue", "lower", "upper"]].isna().all()
    assert row[["estimate", "std_error"]].notna().all()
    assert "rare" in only(result, "too_few_for_wald")["names"]
    assert "*" not in next(
        line for line in result.summary(stars=True).splitlines() if line.startswith("rare")
    )
    with pytest.raises(peersim.EstimationError, match="too few groups"):
        result.wald_test("rare = 0")


def test_a_rare_reference_level_leaves_the_other_contrasts_alone(fit, pupils):
    pupils["track"] = np.where(pupils["group"] < 2, "a", np.where(pupils["category"], "b", "c"))
    result = fit(pupils, "y ~ x1 + track", estimator="reduced_form")
    assert result.pvalues[["track[T.b]", "track[T.c]"]].isna().all()
    test = result.wald_test("track[T.b] = track[T.c]")
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))


def test_an_effect_rests_on_the_groups_of_its_terms(fit, pupils):
    pupils["rare"] = pupils["group"].isin([7, 50, 101, 160]).astype(int)
    result = fit(pupils, "y ~ x1 + rare | school")
    count = effective_number(weights_of(pupils, ["rare", "x1"])[0], pupils["group"])
    assert_refers_to_t(result.effects().loc["rare"], count - 1)


def test_with_few_clusters_lambda_and_the_multiplier_use_t(fit, pupils):
    result = fit(pupils.assign(town=pupils["group"] // 25), cluster_by="town")
    assert_refers_to_t(result.tidy().loc["lambda"], 7)
    multiplier = result.social_multiplier()
    reach = multiplier.conf_int[1] - multiplier.estimate
    assert reach == pytest.approx(stats.t.ppf(0.975, 7) * multiplier.std_error)


def test_errors_from_the_model_keep_the_normal(fit, pupils):
    result = fit(pupils.assign(rare=1 * (pupils["group"] < 2)), "y ~ x1 + rare")
    assert_refers_to_t(result.tidy().loc["rare"], np.inf)
    assert not notes_on_few(result)


@pytest.mark.parametrize(
    ("formula", "estimator"),
    [
        ("y ~ x1 + x3 + category | school", "qmle"),  # No term is rare.
        ("y ~ x1 + x3 + C(school) - 1", "reduced_form"),  # A table folds these dummies.
    ],
)
def test_the_note_is_left_out_where_nobody_needs_it(fit, pupils, formula, estimator):
    assert not notes_on_few(fit(pupils, formula, estimator=estimator))


def test_a_joint_test_is_hotellings_with_the_dense_count(fit, pupils):
    pupils["month"] = np.random.default_rng(0).integers(6, size=len(pupils))
    result = fit(pupils, "y ~ C(month) | school", estimator="reduced_form", cluster_by="school")
    months = pd.get_dummies(pupils["month"], drop_first=True, dtype=float)
    weights = weights_of(pupils.join(months), list(months))
    weights = np.linalg.solve(np.linalg.cholesky(weights @ weights.T), weights)
    shares = [weights[:, rows] @ weights[:, rows].T for rows in dummies(pupils["school"]).T > 0]
    count = 5 * 6 / sum(np.trace(share @ share) + np.trace(share) ** 2 for share in shares)

    test = result.wald_test(list(result.params.index))
    assert_allclose(test.statistic, result.params @ np.linalg.solve(result.cov, result.params))
    expected = stats.f.sf(test.statistic * (count - 5) / (5 * (count - 1)), 5, count - 5)
    assert test.pvalue == pytest.approx(expected, rel=1e-5)
    assert (test._line.figures["df"], test._line.figures["denominator_df"]) == (
        5,
        round(count - 5, 1),
    )


@pytest.mark.slow
def test_rare_dummies_and_joint_tests_hold_their_level(fit, pupils):
    """The normal and χ² reject 16% and 24% of the time here."""
    rng = np.random.default_rng(1)
    pupils["rare"] = pupils.index.isin([10, 200, 400]).astype(int)
    pupils["month"] = rng.integers(12, size=len(pupils))
    pupils["town"] = pupils["group"] // 5
    pvalues = []
    for _ in range(150):
        pupils["y"] = rng.normal(size=200)[pupils["group"]] / 2 + rng.normal(size=len(pupils))
        rare = fit(pupils, "y ~ rare | town", estimator="reduced_form")
        months = fit(pupils, "y ~ C(month) | town", estimator="reduced_form", cluster_by="town")
        pvalues.append([rare.pvalues["rare"], months.wald_test(list(months.params.index)).pvalue])
    assert np.isfinite(pvalues).all()
    assert (np.mean(np.less(pvalues, 0.05), axis=0) <= 0.1).all()


@pytest.mark.parametrize("reference", [0, 9])
def test_a_joint_test_is_no_better_than_its_weakest_direction(fit, pupils, reference):
    pupils["level"] = np.random.default_rng(0).integers(8, size=len(pupils))
    formula = f"y ~ C(level, contr.treatment({reference})) | school"

    def joint(holders):
        pupils.loc[holders, "level"] = 9
        result = fit(pupils, formula, estimator="reduced_form")
        return result.wald_test(list(result.params.index))

    with pytest.raises(peersim.EstimationError, match="too few groups"):
        joint([100])
    df = float(re.search(r"F\(8, (.*)\)", str(joint([100, 300, 500])))[1])
    assert df == pytest.approx(8 * (3 - 1), rel=0.3)


def test_the_two_groups_of_a_pool_count_as_one(fit, pupils):
    pupils["pair"] = pupils["group"] // 2
    pupils["treated"] = pupils["group"].isin([0, 16, 32, 48, 64]).astype(int)
    result = fit(pupils, "y ~ treated | pair", estimator="reduced_form")
    count = effective_number(weights_of(pupils, ["treated"], "pair")[0], pupils["pair"])
    assert count == pytest.approx(5)
    assert_refers_to_t(result.tidy().loc["treated"], count - 1)
    assert result.wald_test("treated = 0").pvalue == pytest.approx(result.pvalues["treated"])


def test_a_conventional_test_of_a_folded_level_is_named(fit, pupils):
    pupils["level"] = np.random.default_rng(0).integers(12, size=len(pupils))
    pupils.loc[[5, 300, 600], "level"] = 99
    result = fit(pupils, "y ~ C(level) | school", estimator="reduced_form", se="cluster")
    assert noted(result, "effective_groups")[0]["name"] == "C(level)[T.99]"
