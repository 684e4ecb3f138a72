"""What a fit makes of assignment pools, unseen outcomes and members without covariates."""

import numpy as np
import pandas as pd
import pytest
from noted import noted, only

from peersim import DataError

TERMS = "y ~ x1 + peer(x2) + x3"
POOLED = f"{TERMS} | school"
AS_DUMMIES = {"likelihood": "full", "missing": "drop"}


def dropped(result):
    """The terms that were dropped, by the code of the reason."""
    return {figures["reason"].code: figures["terms"] for figures in noted(result, "dropped_terms")}


def assert_same(one, other):
    """`other` may have more parameters."""
    np.testing.assert_allclose(one.params, other.params[one.params.index], 1e-6, 1e-8)


def holes(data, share, seed):
    return np.random.default_rng(seed).random(len(data)) < share


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pools", "dummies"),
    [
        ("school", "C(school)"),
        ("district:wing", "C(school)"),
        ("district^wing", "C(school)"),
        ("school + district", "C(school)"),
        ("shift + school", "C(school) + C(shift)"),
        ("school + kind", "C(school) + kind"),
    ],
)
def test_absorbed_pools_are_dummies_under_the_full_likelihood(fit, pupils, pools, dummies):
    data = pupils.assign(
        y=(pupils.y + 100 * np.sin(pupils.school)).mask(holes(pupils, 0.05, 0)),
        district=pupils.school // 5,
        wing=pupils.school % 5,
        shift=pupils.group % 3,
    )
    absorbed, plain = (
        fit(data, f"{TERMS} | {pools}", **AS_DUMMIES),
        fit(data, f"{TERMS} + {dummies}"),
    )
    assert list(absorbed.params.index[3:]) == ["x1", "peer(x2)", "x3"]
    assert_same(absorbed, plain)
    assert absorbed.loglik == pytest.approx(plain.loglik)
    assert only(absorbed, "absorbed_pools")["pools"] == 50
    assert not dropped(absorbed)
    assert not noted(absorbed, "nearly_collinear")


@pytest.mark.parametrize("options", [{"estimator": "cmle"}, {"estimator": "graham"}])
def test_other_estimators_take_pools_as_dummies(fit, pupils, options):
    data = pupils.assign(y=pupils.y + pupils.school)
    absorbed = fit(data, POOLED, category="category", **options)
    plain = fit(data, f"{TERMS} + C(school)", category="category", **options)
    assert_same(absorbed, plain)
    np.testing.assert_allclose(absorbed.std_errors, plain.std_errors, 1e-6)


@pytest.mark.parametrize("terms", ["kind", "0 + kind", "kind - 1"])
def test_pools_stand_in_for_the_constant(fit, pupils, terms):
    result = fit(pupils, f"y ~ {terms} | school")
    assert list(result.params.index[3:]) == ["kind[T.b]", "kind[T.c]"]


@pytest.mark.parametrize("pools", ["", " | school"])
def test_a_member_without_a_covariate_is_one_filled_in_and_unseen(fit, pupils, pools):
    later = pupils.group.duplicated()
    gaps = {
        name: holes(pupils, 0.05, i) & later for i, name in enumerate(["x1", "x2", "x3", "kind"])
    }
    data = pupils.assign(**{name: pupils[name].mask(gap) for name, gap in gaps.items()})
    result = fit(
        data, f"y ~ x1 + peer(x2) + x3 + peer(kind) + peer(x2 > 0):x3{pools}", missing="model"
    )

    known = pd.DataFrame(
        {
            "x1": data.x1,
            "x2": data.x2,
            **{k: data.kind.eq(k).astype(float).mask(gaps["kind"]) for k in "bc"},
            "up": data.x2.gt(0).astype(float).mask(gaps["x2"]),
        }
    )
    filled = known.fillna(known.groupby(data.school * bool(pools)).transform("mean"))
    lacking = np.logical_or.reduce(list(gaps.values()))
    by_hand = fit(
        pupils.assign(**filled, y=pupils.y.mask(lacking)),
        f"y ~ x1 + peer(x2) + x3 + peer(b) + peer(c) + peer(up):x3{pools}",
        missing="model",
    )
    np.testing.assert_allclose(result.params, by_hand.params, 1e-7)
    assert result.nobs == (~lacking).sum()
    figures = only(result, "filled_covariates")
    assert figures["members"] == lacking.sum()
    assert figures["causes"].startswith(f"x1: {gaps['x1'].sum()},")


@pytest.mark.parametrize("terms", ["x1 * x3", "x1 * kind", "x1 * x2 + peer(x1:x2) + peer(x2)"])
def test_a_product_takes_the_filled_in_covariate_whatever_its_origin(fit, pupils, terms):
    x1, formula = pupils.x1.mask(holes(pupils, 0.15, 0)), f"y ~ {terms} | school"
    filled = x1.fillna(x1.groupby(pupils.school).transform("mean"))
    result = fit(pupils.assign(x1=x1), formula)
    assert_same(result, fit(pupils.assign(x1=filled, y=pupils.y.mask(x1.isna())), formula))
    moved = fit(pupils.assign(x1=x1 + 500), formula)
    assert moved.params["lambda"] == pytest.approx(result.params["lambda"], abs=1e-6)


def test_size_counts_members_who_have_no_row(fit, pupils):
    gone = holes(pupils, 0.2, 0)
    blank = pupils.assign(**{name: pupils[name].mask(gone) for name in ("y", "x1", "x2", "x3")})
    result = fit(pupils[~gone], POOLED, size="size")
    assert_same(result, fit(blank, POOLED))
    assert result.ngroups == pupils[~gone].group.nunique()
    assert "no row:" in only(result, "filled_covariates")["causes"]


def test_a_row_takes_its_pool_and_category_from_its_group(fit, pupils):
    later = pupils.group.duplicated()
    data = pupils.assign(school=pupils.school.mask(later), category=pupils.category.mask(later))
    assert_same(fit(data, POOLED, category="category"), fit(pupils, POOLED, category="category"))


def test_a_pool_in_which_a_covariate_is_never_known_is_left_out(fit, pupils):
    result = fit(pupils.assign(x2=pupils.x2.mask(pupils.school == 3)), POOLED)
    assert_same(result, fit(pupils[pupils.school != 3], POOLED))
    members = (pupils.school == 3).sum()
    figures = only(result, "groups_without_data")
    assert (figures["members"], figures["pools"]) == (members, 1)


def test_a_category_without_an_outcome_has_no_variance(fit, pupils):
    lost = pupils.school == 3
    data = pupils.assign(y=pupils.y.mask(lost), category=pupils.category.mask(lost, -1))
    result = fit(data, POOLED, category="category")
    assert_same(result, fit(pupils[~lost], POOLED, category="category"))


def test_the_cmle_counts_unseen_members_among_the_peers(fit, pupils):
    data = pupils.assign(y=pupils.y.mask(holes(pupils, 0.2, 0)))
    peers = (data.groupby("group").x2.transform("sum") - data.x2) / (data["size"] - 1)
    by_hand = fit(data.assign(peers=peers), "y ~ x1 + peers", estimator="cmle", size="size")
    np.testing.assert_allclose(fit(data, POOLED, estimator="cmle").params, by_hand.params, 1e-7)


def test_groups_that_span_pools_are_left_out(fit, pupils):
    spans = pupils.group % 10 == 0
    moved = spans & ~pupils.group.duplicated()
    result = fit(pupils.assign(school=pupils.school.mask(moved, 49 - pupils.school)), POOLED)
    assert_same(result, fit(pupils[~spans], POOLED))
    assert only(result, "few_spanning_left_out") == {
        "groups": 20,
        "members": 75,
        "pool": "school",
        "ids": [],
    }


def test_ids_that_repeat_across_pools_are_pointed_out(fit, pupils):
    hint = 'use group="school,group"'
    result = fit(pupils.assign(group=pupils.group % 190), POOLED)
    assert only(result, "few_spanning_left_out")["ids"] == ["school", "group"]
    repeated = pupils.assign(group=pupils.group % 4)
    with pytest.raises(DataError, match=f"4 of 4 groups span .* {hint}"):
        fit(repeated, POOLED)
    assert_same(fit(repeated, POOLED, group="school,group"), fit(pupils, POOLED))


def test_terms_that_the_pools_absorb_are_named(fit, pupils):
    data = pupils.assign(budget=1e6 + np.sin(pupils.school), twice=2 * pupils.x3)
    result = fit(data, f"{TERMS} + budget + peer(budget) + twice | school")
    assert dropped(result) == {
        "dropped_absorbed": ["budget", "peer(budget)"],
        "dropped_collinear": ["twice"],
    }
    assert_same(result, fit(pupils, POOLED))


def test_the_levels_of_an_absorbed_factor_are_counted(fit, pupils):
    (levels,) = dropped(fit(pupils, "y ~ x1 + C(school) | school"))["dropped_absorbed"]
    assert (levels.code, levels.figures) == ("levels_of_term", {"levels": 49, "term": "C(school)"})


@pytest.mark.parametrize("pools", ["", " | school"])
def test_a_level_that_only_unseen_members_have_is_dropped(fit, pupils, pools):
    absent = holes(pupils, 0.1, 0)
    data = pupils.assign(y=pupils.y.mask(absent), absent=absent)
    result = fit(data, f"{TERMS} + absent{pools}", missing="model")
    assert dropped(result) == {"dropped_without_outcomes": ["absent"]}
    assert_same(result, fit(data, TERMS + pools, missing="model"))


def test_an_outcome_that_is_set_aside_is_not_evaluated(fit, pupils):
    lacking = holes(pupils, 0.1, 0)
    data = pupils.assign(wage=np.exp(pupils.y) * ~lacking, x1=pupils.x1.mask(lacking))
    assert_same(fit(data, "log(wage) ~ x1 | school"), fit(data, "y ~ x1 | school"))


def test_dropped_rows_point_to_the_alternative(fit, pupils):
    figures = only(fit(pupils.assign(y=pupils.y.mask(pupils.index == 9))), "dropped_rows")
    assert figures["changes_sizes"]
    assert figures["can_keep"]


def test_a_clusters_pools_are_whole(fit, pupils):
    data = pupils.assign(district=pupils.school // 2, half=pupils.group // 2)
    assert only(fit(data, POOLED, cluster_by="district"), "rests_on_few")["total"] == 25
    assert fit(data, POOLED, cluster_by="half", estimator="cmle").std_errors.notna().all()
    with pytest.raises(DataError, match='whole pools: use cluster_by="school"'):
        fit(data, POOLED, cluster_by="half")


@pytest.mark.parametrize(
    ("columns", "formula", "message"),
    [
        ({}, "y ~ x1 | group", "pool 'group' is a fixed effect for the group itself"),
        ({}, "y ~ x1 | kind", "a pool holds whole groups"),
        ({}, "y ~ x1 | schol", "no column 'schol'. Did you mean 'school'"),
        ({"y": lambda d: d.school}, POOLED, "constant within every pool"),
        ({"y": np.nan}, POOLED, "every row has a missing value"),
        ({"y": lambda d: d.y.mask(d.group.duplicated())}, POOLED, "No group has two members"),
        ({"x1": lambda d: d.x1.mask(d.index < 9)}, "y ~ log(x1) | school", r"\d\d?: 'log.* undef"),
    ],
)
def test_refusals(fit, pupils, columns, formula, message):
    with pytest.raises(DataError, match=message):
        fit(pupils.assign(**columns), formula)


def test_groups_that_are_alone_in_their_pools_get_the_remedy_for_that(fit, pupils):
    def sharing(groups):
        return pupils.assign(school=pupils.group.clip(lower=groups - 1))

    remedy = "groups are alone in their pool, whose effect absorbs their mean. Use a coarser pool"
    with pytest.raises(DataError, match=f"198 of 200 {remedy}"):
        fit(sharing(2), "y ~ x1 + x3 | school")
    result = fit(sharing(60), "y ~ x1 + x3 | school")
    assert only(result, "lone_groups") == {"alone": 140, "groups": 200}
    assert not noted(fit(sharing(2), "y ~ x1 + x3 | school", estimator="cmle"), "lone_groups")
    assert fit(pupils, "y ~ x1 + x3 | school").summary().count("50 pools") == 1


@pytest.mark.parametrize("missing", ["drop", "model"])
@pytest.mark.parametrize("likelihood", ["full", "restricted"])
def test_pools_without_any_term_give_the_fit_of_their_dummies(fit, pupils, likelihood, missing):
    data = pupils.assign(y=pupils.y.mask(pupils.index % 9 == 0))
    absorbed, dummies = (
        fit(data, formula, likelihood=likelihood, missing=missing)
        for formula in ("y ~ 1 | school", "y ~ C(school)")
    )
    assert absorbed.params.tolist() == pytest.approx(dummies.params.iloc[:3].tolist(), rel=1e-5)
    assert absorbed.loglik == pytest.approx(dummies.loglik)


@pytest.mark.parametrize("pools", ["school + other", "other + school"])
@pytest.mark.parametrize("other", ["month", "district"])
def test_the_factor_that_holds_whole_groups_is_absorbed(fit, pupils, pools, other):
    data = pupils[pupils.school < 10]
    columns = {"month": data.index % 12, "district": 2 * data.school + (data.index % 13 == 0)}
    data = data.assign(other=columns[other])
    result = fit(data, f"{TERMS} | {pools}", cluster_by="school")
    assert (result.ngroups, result.npools) == (data.group.nunique(), 10)
    assert_same(result, fit(data, f"{TERMS} + C(other) | school"))


def test_a_few_groups_that_span_do_not_hand_the_pools_to_a_members_trait(fit, pupils):
    data = pupils.assign(school=pupils.school.mask(pupils.index == 0, 7), day=pupils.index % 90)
    assert fit(data, f"{POOLED} + day").npools == 50


@pytest.mark.parametrize("other", ["year", "year^shift"])
def test_a_row_takes_a_second_factor_from_its_group(fit, pupils, other):
    data = pupils.assign(year=pupils.group % 3, shift=pupils.group % 2)
    gappy = data.assign(year=data.year.mask(data.group.duplicated() & holes(data, 0.3, 0)))
    result = fit(gappy, f"{POOLED} + {other}")
    assert result.nobs == len(data)
    assert_same(result, fit(data, f"{POOLED} + {other}"))

    lost = data.group % 10 == 0
    result = fit(data.assign(year=data.year.mask(lost)), f"{POOLED} + {other}")
    assert (
        only(result, "groups_without_data")["causes"] == f"{other.replace('^', ':')}: {lost.sum()}"
    )


def test_a_members_own_second_factor_is_not_taken_from_others(fit, pupils):
    gap = holes(pupils, 0.1, 0)
    result = fit(pupils.assign(kind=pupils.kind.mask(gap)), f"{POOLED} + kind")
    assert result.nobs == (~gap).sum()


@pytest.mark.parametrize(
    ("term", "is_noted"),
    [
        ("school:x1", True),
        ("kind:school", True),
        ("peer(x1):school", True),
        ("peer(school:x1)", True),
        ("school", False),  # The pools absorb it.
        ("I(school * x1)", False),
        ("C(school):x1", False),
        ("place:x1", False),
    ],
)
def test_an_id_in_a_product_is_pointed_out(fit, pupils, term, is_noted):
    result = fit(pupils.assign(place=pupils.index % 5), f"{TERMS} + {term} | school")
    found = [(figures["term"], figures["is_term"]) for figures in noted(result, "id_as_slope")]
    assert found == ([("school", False)] if is_noted else [])


@pytest.mark.parametrize("pools", ["", " | school"])
@pytest.mark.parametrize(
    ("formula", "by_hand"),
    [
        ("I(z.isna()) ~ x1", "gone ~ x1"),
        ("1 - z.notnull() ~ x1", "gone ~ x1"),
        ("np.isnan(z - x2) ~ x1", "gone ~ x1"),
        ("np.where(z.isna(), 0, z) ~ x1", "zeroed ~ x1"),
        ("y ~ z.fillna(0) + peer(z.isna())", "y ~ zeroed + peer(gone)"),
    ],
)
def test_a_formula_that_deals_with_gaps_sees_them(fit, pupils, formula, by_hand, pools):
    z = pupils.x2.pow(2).mask(holes(pupils, 0.2, 0))
    data = pupils.assign(z=z, gone=z.isna(), zeroed=z.fillna(0))
    result = fit(data, formula + pools)
    assert result.nobs == len(data)
    np.testing.assert_allclose(result.params, fit(data, by_hand + pools).params, 1e-7)


def test_any_other_gap_still_counts(fit, pupils):
    gap = holes(pupils, 0.1, 1)
    data = pupils.assign(z=pupils.x2.mask(holes(pupils, 0.2, 0)), y=pupils.y.mask(gap))
    assert fit(data, "z.isna() + (y > 0) ~ x1 | school").nobs == (~gap).sum()


def test_missing_outcomes_are_counted_apart_from_missing_covariates(fit, pupils):
    pupils.loc[pupils.index[pupils["size"] == 6][::12], "y"] = np.nan
    pupils.loc[pupils.index[pupils["size"] == 6][::8], "x1"] = np.nan
    missing = pupils.y.isna().sum()
    set_aside = (pupils.x1.isna() & pupils.y.notna()).sum()
    result = fit(pupils, POOLED)
    assert only(result, "outcome_missing") == {"members": missing}
    assert only(result, "outcome_set_aside") == {"members": set_aside}
