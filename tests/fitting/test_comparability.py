"""Figures that share a row can be compared, or a note says why not."""

import numpy as np
import pytest

import peersim
from peersim import side_by_side

POOLED = "y ~ x1 + x3 | school"
INCOMPARABLE = "log-likelihoods cannot be compared"


def notes(fits, format="markdown", **options):
    return " ".join(side_by_side(fits, format, **options).split())


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        ({"formula": "y ~ x1 + x3 | school^category"}, "different pools or group-level terms"),
        ({"formula": "y ~ x1 + x3 | school + category"}, "different pools or group-level terms"),
        ({"formula": "y ~ x1 | school"}, "different pools or group-level terms"),
        ({"formula": "y ~ x1 + I(10 * x3) | school"}, "different pools or group-level terms"),
        ({"formula": "I(2 * y) ~ x1 + x3 | school"}, "the outcomes differ"),
        ({"formula": "y ~ gappy + x3 | school"}, "the samples differ"),
        ({"likelihood": "full"}, "they are of different kinds"),
        ({"estimator": "cmle"}, "they are of different kinds"),
    ],
)
def test_log_likelihoods_that_cannot_be_compared(fit, pupils, other, reason):
    pupils["gappy"] = pupils.x1.mask(pupils.index == 20)
    fits = [fit(pupils, POOLED), fit(pupils, **{"formula": POOLED} | other)]
    for format in ("text", "latex", "csv"):
        assert f"{INCOMPARABLE}: " in notes(fits, format)
        assert f"{reason}." in notes(fits, format)


@pytest.mark.parametrize(
    ("options", "other"),
    [
        ({}, "y ~ x3 + x1 + x2 + peer(x2) | school"),
        ({"likelihood": "full"}, "y ~ x1 | school^category"),
        ({"estimator": "cmle"}, "y ~ x1 + x2"),
        ({"estimator": "2sls"}, "I(2 * y) ~ x1 + x3"),
    ],
)
def test_fits_that_can_be_compared_get_no_note(fit, pupils, options, other):
    shuffled = pupils.sample(frac=1, random_state=0)
    text = notes([fit(pupils, POOLED, **options), fit(shuffled, other, **options)])
    assert INCOMPARABLE not in text
    assert "differ" not in text.replace("differences in group size", "")


def test_a_group_level_terms_unit_matters_to_a_restricted_likelihood_but_not_its_origin(
    fit, pupils
):
    base, scaled, shifted = (
        fit(pupils.assign(x3=x3), POOLED) for x3 in (pupils.x3, 100 * pupils.x3, pupils.x3 + 5)
    )
    assert base.loglik - scaled.loglik == pytest.approx(np.log(100))
    assert INCOMPARABLE in notes([base, scaled])
    assert base.loglik == pytest.approx(shifted.loglik)
    assert INCOMPARABLE not in notes([base, shifted])


def test_the_note_names_the_log_likelihoods_that_can_be_compared(fit, pupils):
    fits = [fit(pupils, formula) for formula in (POOLED, "y ~ x1 | school", "y ~ x2 + x3 | school")]
    assert f"{INCOMPARABLE}, except (1) with (3): they are restricted" in notes(fits)


@pytest.mark.parametrize(
    ("terms", "parameters", "is_noted"),
    [
        ("kind", None, True),
        ("kind + peer(kind) + x1 * kind", None, True),
        ("peer(kind)", ["peer(kind)[T.c]"], True),
        ("x1 * kind", ["x1"], True),
        ("kind", ["Intercept"], True),
        ("x1 + kind", ["lambda", "x1"], False),
        ("C(kind, contr.treatment('c'))", None, False),
        ("0 + kind", None, False),
    ],
)
def test_reference_levels_are_named_where_they_differ(fit, pupils, terms, parameters, is_noted):
    fits = [fit(data, f"y ~ {terms}") for data in (pupils, pupils.replace({"kind": {"a": "b"}}))]
    text = notes(fits, parameters=parameters)
    assert text.count("reference level") == is_noted
    assert ("kind = a in (1); kind = b in (2)" in text) == is_noted


def test_terms_that_the_sample_scales_are_named(fit, pupils):
    formula = "y ~ scale(x1) + poly(x2, 2) + log(x3 + 9)"
    whole = fit(pupils, formula)
    assert "units differ: scale(x1), poly(x2, 2)." in notes([whole, fit(pupils[:400], formula)])
    assert "units differ" not in notes([whole, fit(pupils[::-1], formula, estimator="2sls")])


def test_other_groups_and_categories_are_named(fit, pupils, result):
    other = fit(pupils.assign(arm=pupils.school % 2), category="arm")
    assert "different categories: category in (1); arm in (2)" in notes([result, other])
    assert "different categories" not in notes([result, other], parameters=["lambda"])
    wider = fit(pupils, "y ~ x1 + peer(x2)", group="school")
    assert "groups of peers differ: group in (1); school in (2)" in notes([result, wider])


def test_two_cluster_columns_are_one_way(fit, pupils):
    both = fit(pupils, cluster_by=["school", "category"])
    combined = fit(pupils.assign(cell=2 * pupils.school + pupils.category), cluster_by="cell")
    np.testing.assert_allclose(both.std_errors, combined.std_errors)
    for table in (" ".join(both.summary("markdown").split()), notes([both])):
        assert "school × category" in table
        assert "one-way: a cluster is one combination of school and category" in table
    assert "one-way" not in combined.summary()
    by_group = fit(pupils, group=["school", "group"], se="cluster").summary("markdown")
    assert "clustered by school × group" in by_group
    assert "one-way" not in by_group


def test_the_legend_says_where_each_interval_comes_from(fit, draw):
    data = draw(400, full_mean=True)
    graham = fit(data, "y ~ x1 + x3", estimator="graham", category="category")
    without_lambda = fit(data, estimator=lambda frame: {"mean": frame.y.mean()})
    fits = [fit(data, POOLED), graham, fit(data, estimator="cmle"), without_lambda]
    assert "ratio (LR) in (1); γ² in (2); Wald's test in (3)." in notes(fits)
    assert "The interval and p-value of λ come from γ². " in notes([graham, without_lambda])
    assert "the interval and the p-value come from γ²" in graham.summary("markdown")


@pytest.mark.parametrize(
    ("terms", "pool_size", "is_noted"),
    [("| pool", 3, True), ("| pool", 10, True), ("+ C(pool)", 10, True), ("| pool", 50, False)],
)
def test_graham_warns_of_small_pools(terms, pool_size, is_noted):
    sizes = {"distribution": "uniform", "low": 2, "high": 6}
    design = {"groups": 600, "lambda": 0, "group_size": sizes, "category_from_size": [4]}
    data = peersim.simulate(design | {"pools": {"groups": pool_size}})
    roles = {"group": "group", "category": "category"}
    result = peersim.fit(f"y ~ x1 + x3 {terms}", data, estimator="graham", **roles)
    assert ("γ² and λ are biased, either way" in result.summary("markdown")) == is_noted


@pytest.mark.parametrize(
    ("first", "second", "remedy"),
    [
        ({}, {"estimator": "reduced_form"}, 'fit (1) with missing="model"'),
        ({"estimator": "2sls"}, {"missing": "model"}, "drop the same incomplete rows"),
        ({"estimator": "cmle"}, {"estimator": "cmle", "size": "size"}, "the same size="),
        ({"missing": "model"}, {"estimator": "reduced_form"}, None),
        ({}, {"estimator": "reduced_form", "missing": "drop"}, None),
    ],
)
def test_columns_with_other_peers_are_named(fit, pupils, first, second, remedy):
    pupils.loc[::9, ["y", "x1"]] = float("nan")
    fits = [fit(pupils, **options) for options in (first, second)]
    for format in ("text", "latex"):
        table = " ".join(peersim.side_by_side(fits, format, sensitivity=False).split())
        assert ("have different peers" in table) == bool(remedy)
        assert (str(remedy) in table) == bool(remedy and format == "text")
