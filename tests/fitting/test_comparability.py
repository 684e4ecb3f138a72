"""Figures that share a row can be compared, or a note says why not."""

import numpy as np
import pytest
from noted import codes, noted, only

import peersim
from peersim import side_by_side

POOLED = "y ~ x1 + x3 | school"
INCOMPARABLE = "different_likelihoods"


def table(fits, format="markdown", **options):
    return side_by_side(fits, format, **options)


def by_column(printed, code):
    """Each value that the one note with this code names, with the headings of its columns."""
    (values,) = only(printed, code).values()
    return {str(one["value"]): one["columns"] for one in noted(values, "in_columns")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "reason"),
    [
        ({"formula": "y ~ x1 + x3 | school^category"}, "other_restrictions"),
        ({"formula": "y ~ x1 + x3 | school + category"}, "other_restrictions"),
        ({"formula": "y ~ x1 | school"}, "other_restrictions"),
        ({"formula": "y ~ x1 + I(10 * x3) | school"}, "other_restrictions"),
        ({"formula": "I(2 * y) ~ x1 + x3 | school"}, "other_outcomes"),
        ({"formula": "y ~ gappy + x3 | school"}, "other_samples"),
        ({"likelihood": "full"}, "other_kinds"),
        ({"estimator": "cmle"}, "other_kinds"),
    ],
)
def test_log_likelihoods_that_cannot_be_compared(fit, pupils, other, reason):
    pupils["gappy"] = pupils.x1.mask(pupils.index == 20)
    fits = [fit(pupils, POOLED), fit(pupils, **{"formula": POOLED} | other)]
    for format in ("text", "latex", "csv"):
        figures = only(table(fits, format), INCOMPARABLE)
        assert (codes(figures["reasons"]), figures["alike"]) == ([reason], [])


@pytest.mark.slow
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
    printed = table([fit(pupils, POOLED, **options), fit(shuffled, other, **options)])
    assert not [code for code in codes(printed) if code.startswith("different_")]


def test_a_group_level_terms_unit_matters_to_a_restricted_likelihood_but_not_its_origin(
    fit, pupils
):
    base, scaled, shifted = (
        fit(pupils.assign(x3=x3), POOLED) for x3 in (pupils.x3, 100 * pupils.x3, pupils.x3 + 5)
    )
    assert base.loglik - scaled.loglik == pytest.approx(np.log(100))
    assert noted(table([base, scaled]), INCOMPARABLE)
    assert base.loglik == pytest.approx(shifted.loglik)
    assert not noted(table([base, shifted]), INCOMPARABLE)


def test_the_note_names_the_log_likelihoods_that_can_be_compared(fit, pupils):
    fits = [fit(pupils, formula) for formula in (POOLED, "y ~ x1 | school", "y ~ x2 + x3 | school")]
    printed = table(fits)
    assert only(printed, "alike_columns") == {"columns": ["(1)", "(3)"]}
    assert noted(printed, "other_restrictions")


@pytest.mark.slow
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
    printed = table(fits, parameters=parameters)
    assert len(noted(printed, "different_references")) == is_noted
    if is_noted:
        levels = by_column(printed, "different_references")
        assert levels == {"kind = a": ["(1)"], "kind = b": ["(2)"]}


def test_terms_that_the_sample_scales_are_named(fit, pupils):
    formula = "y ~ scale(x1) + poly(x2, 2) + log(x3 + 9)"
    whole = fit(pupils, formula)
    printed = table([whole, fit(pupils[:400], formula)])
    assert only(printed, "different_scales") == {"terms": ["scale(x1)", "poly(x2, 2)"]}
    assert not noted(
        table([whole, fit(pupils[::-1], formula, estimator="2sls")]), "different_scales"
    )


@pytest.mark.slow
def test_other_groups_and_categories_are_named(fit, pupils, result):
    other = fit(pupils.assign(arm=pupils.school % 2), category="arm")
    assert by_column(table([result, other]), "different_categories") == {
        "category": ["(1)"],
        "arm": ["(2)"],
    }
    assert not noted(table([result, other], parameters=["lambda"]), "different_categories")
    wider = fit(pupils, "y ~ x1 + peer(x2)", group="school")
    assert by_column(table([result, wider]), "different_groups") == {
        "group": ["(1)"],
        "school": ["(2)"],
    }


def test_two_cluster_columns_are_one_way(fit, pupils):
    both = fit(pupils, cluster_by=["school", "category"])
    combined = fit(pupils.assign(cell=2 * pupils.school + pupils.category), cluster_by="cell")
    np.testing.assert_allclose(both.std_errors, combined.std_errors)
    for printed in (both.summary("markdown"), table([both])):
        assert "school × category" in printed
        assert only(printed, "one_way_clustering") == {"columns": ("school", "category")}
    assert not noted(combined, "one_way_clustering")
    by_group = fit(pupils, group=["school", "group"], se="cluster").summary("markdown")
    assert "clustered by school × group" in by_group
    assert not noted(by_group, "one_way_clustering")


def test_the_legend_says_where_each_interval_comes_from(fit, draw):
    data = draw(400, full_mean=True)
    graham = fit(data, "y ~ x1 + x3", estimator="graham", category="category")
    without_lambda = fit(data, estimator=lambda frame: {"mean": frame.y.mean()})
    fits = [fit(data, POOLED), graham, fit(data, estimator="cmle"), without_lambda]
    assert by_column(table(fits), "columns_legend") == {
        "the robust likelihood ratio (LR)": ["(1)"],
        "γ²": ["(2)"],
        "Wald's test": ["(3)"],
    }
    assert only(table([graham, without_lambda]), "columns_legend") == {"sources": ["γ²"]}
    assert only(graham.summary("markdown"), "interval_legend")["source"] == "γ²"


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
    assert ("graham_is_biased" in codes(result.summary("markdown"))) == is_noted


@pytest.mark.parametrize(
    ("first", "second", "remedy"),
    [
        ({}, {"estimator": "reduced_form"}, ("keep_missing", {"columns": ["(1)"]})),
        ({"estimator": "2sls"}, {"missing": "model"}, ("drop_missing", {})),
        ({"estimator": "cmle"}, {"estimator": "cmle", "size": "size"}, ("give_same_rows", {})),
        ({"missing": "model"}, {"estimator": "reduced_form"}, None),
        ({}, {"estimator": "reduced_form", "missing": "drop"}, None),
    ],
)
def test_columns_with_other_peers_are_named(fit, pupils, first, second, remedy):
    pupils.loc[::9, ["y", "x1"]] = float("nan")
    fits = [fit(pupils, **options) for options in (first, second)]
    for format in ("text", "latex"):
        printed = table(fits, format, sensitivity=False)
        found = [note["remedy"] for note in noted(printed, "different_peers")]
        assert [(one.code, one.figures) for one in found] == ([remedy] if remedy else [])
        for one in found:
            assert (str(one) in " ".join(printed.split())) == (format == "text")
