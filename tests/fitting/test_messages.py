"""What a fit refuses, and what it tells its reader."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from noted import noted, only

from peersim import ConfigError, DataError, EstimationError, IdentificationError, PeersimError
from peersim.estimators import Qmle
from peersim.estimators.estimates import Flag
from peersim.fitting.diagnostics import shape_notes


def group_mean(d):
    return d.groupby("group").y.transform("mean")


def peer_mean(d):
    return (group_mean(d) * d["size"] - d.y) / (d["size"] - 1)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"group": "grop"}, "no column 'grop'. Did you mean 'group'"),
        ({}, {"category": "kind"}, "category column 'kind' varies within a group: group \\d"),
        ({}, {"cluster_by": "kind"}, "cluster column 'kind' varies within a group"),
        ({}, {"size": "x1", "estimator": "cmle"}, "size column 'x1' varies within a group"),
        ({}, {"instrument": "x1", "estimator": "graham"}, "instrument column 'x1' varies"),
        ({"size": 3}, {"size": "size", "estimator": "cmle"}, "is 3 for group 4, which has 4 rows"),
        ({"size": 9.5}, {"size": "size", "estimator": "cmle"}, "must be a whole number"),
        ({"y": 2.0}, {}, "outcome 'y' is constant\\."),
        ({"y": lambda d: d.x3**2}, {}, "constant within every group"),
        ({"y": lambda d: 2 * d.x1 + d.x3}, {}, "fit the outcome 'y' exactly"),
        ({"x1": lambda d: peer_mean(d).round(6)}, {}, "'x1' is the peers' or the group's mean"),
        ({"x3": group_mean}, {}, "'x3' is the peers' or the group's mean of the outcome 'y'"),
        (
            {"rest": lambda d: group_mean(d) - 3 * d.x3},
            {"formula": "y ~ x3 + rest"},
            "fit the group means of 'y' exactly. Remove any mean of the outcome",
        ),
        ({"x1": lambda d: d.x1.mask(d.index == 7, np.inf)}, {}, "infinite value at index 7"),
        ({"x1": lambda d: d.x1.astype(object).mask(d.index == 7, "?")}, {}, "'\\?' at index 7"),
        ({"y": lambda d: d.y * 1e80}, {}, "Change its unit"),
        ({"x1": lambda d: d.x1 * 1e-200}, {}, "Change its unit"),
        ({"x1": np.nan}, {}, "every row has a missing value \\(x1: 750\\)"),
        ({"group": lambda d: d.index}, {}, "every group has one member"),
        ({"group": lambda d: d.group % 3}, {}, "Too few groups: 3"),
        ({"category": lambda d: d.group == 0}, {"category": "category"}, "'True' has only one"),
        ({}, {"category": "group"}, "use coarser categories"),
        ({"school": 1}, {"cluster_by": "school"}, "clustering needs many"),
        ({}, {"formula": "y ~ C(group)"}, "'group' is a fixed effect for the group itself"),
        ({"room": lambda d: d.group % 4}, {"formula": "y ~ C(school):C(room)"}, "a fixed effect"),
        ({"gamma2": lambda d: d.x1}, {"formula": "y ~ gamma2"}, "name of a parameter"),
    ],
)
def test_refused_data(fit, pupils, columns, options, message):
    with pytest.raises(DataError, match=message):
        fit(pupils.assign(**columns), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "qlme"}, "Did you mean 'qmle'"),
        ({"method": "cmle"}, "with 'estimator'"),
        ({"bound": "free"}, "Did you mean 'bounds'"),
        ({"clusterby": "school"}, "Did you mean 'cluster_by'"),
        ({"Label": "mine"}, "'label' is for experiments"),
        ({"xyz": 1}, "Choose from: group, .* sheet, categories, se, bounds, "),
        (
            {"estimator": "cmle", "bounds": "free"},
            r"option of qmle, gmm, wald, but not of cmle, whose options are: categories, se",
        ),
        ({"se": "robust"}, "'se' must be"),
        ({"level": 95}, "'level' must be below 1"),
        ({"group": None}, "'group' must be"),
        ({"group": []}, "'group' must .* at least 1"),
        ({"category": ["a", "b"]}, "'category' must be"),
        ({"size": "size", "estimator": "gmm"}, "one of qmle, cmle, graham"),
        ({"instrument": "size"}, "for graham and 2sls only"),
        ({"cluster_by": "school", "se": "normal"}, 'needs se="cluster"'),
        ({"estimator": "wald"}, "takes no covariates.*use gmm"),
        ({"tests": "equal_variances"}, "two or more categories"),
    ],
)
def test_refused_options(fit, pupils, options, message):
    with pytest.raises(ConfigError, match=message):
        fit(pupils, **options)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"weights": "x1"}, "no sampling or frequency weights"),
        ({"weights": np.ones(750), "estimator": "gmm"}, "gaussian or optimal .* no sampling"),
        ({"pweight": "x1"}, "no sampling or frequency weights"),
        ({"weights": "Optimal"}, "is an option of gmm, but not of qmle"),
        ({"cluster": "school"}, 'write cluster_by="school"'),
        ({"vcov": {"CRV1": "school"}}, 'write cluster_by="school"'),
        ({"cov_type": "HC1", "estimator": "2sls"}, "se= chooses"),
        ({"absorb": "school"}, r"as in 'y ~ x \| school'"),
        ({"fe": "school"}, r"as in 'y ~ x \| school'"),
        ({"where": "x1 > 0"}, "give subset= a condition"),
        ({"REML": False}, 'likelihood="restricted"'),
        ({"groups": "group", "group": None}, "'groups' is not an option of fit. Name the group's"),
    ],
)
def test_the_arguments_of_other_packages_get_what_to_write(fit, pupils, options, advice):
    with pytest.raises(ConfigError, match=advice):
        fit(pupils, **options)


def test_sizes_past_their_limits_are_refused(result):
    with pytest.raises(ConfigError, match="'lambdas' must list at most 100,000"):
        result.profile(np.zeros(100_001))
    with pytest.raises(ConfigError, match="'replications' must be at most 1,000,000"):
        result.check(10**12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ 1"}, "every group has 4 members.*It takes groups of different sizes"),
        ({"formula": "y ~ x1 + peer(x1) + x3"}, "every group has 4 members"),
        ({"formula": "y ~ x3", "estimator": "gmm"}, "every group has 4 members"),
        ({"estimator": "cmle"}, "needs two group sizes"),
        ({"formula": "y ~ 1", "estimator": "wald"}, "needs two sizes within one category"),
        ({"estimator": "graham"}, "needs an instrument"),
        ({"estimator": "graham", "instrument": "size"}, "instrument 'size' is constant"),
        (
            {"formula": "y ~ C(school)", "estimator": "graham", "instrument": "school"},
            "collinear with the controls",
        ),
    ],
)
def test_designs_that_cannot_identify_lambda(fit, draw, options, message):
    with pytest.raises(IdentificationError, match=message):
        fit(draw(60, (4,)), **options)


def test_a_closed_form_without_a_root_is_a_failed_fit(fit, pupils):
    data = pupils.assign(y=pupils.y * pupils["size"] ** 2)
    with pytest.raises(
        EstimationError, match=r"within form on the cells . and . has no root.*The QMLE"
    ):
        fit(data, "y ~ 1", estimator="wald")


def test_the_notes_say_what_identifies_lambda(fit, draw, pupils):
    assert only(fit(pupils), "identified_by_size")["sizes"] == "2 to 6"
    assert only(fit(draw(60, (4,))), "identified_by_exclusion")["size"] == 4
    assert noted(fit(draw(60, (4,)), category="category"), "identified_by_variances")
    assert noted(fit(pupils, estimator="graham", category="category"), "full_mean_model")


def test_dropped_rows_and_groups_are_counted(fit, pupils):
    holed = pupils.assign(y=pupils.y.mask(pupils.index.isin([0, 4])), unused=np.nan)
    result = fit(holed)
    assert only(result, "dropped_rows") == {
        "rows": 2,
        "causes": "y: 2",
        "changes_sizes": True,
        "can_keep": True,
    }
    assert only(result, "dropped_loners") == {"groups": 1}
    assert (result.nobs, result.ngroups) == (747, 199)
    np.testing.assert_allclose(result.params, fit(pupils.drop(index=[0, 1, 4])).params)
    with_sizes = fit(holed, estimator="cmle", size="size", missing="drop")
    assert not only(with_sizes, "dropped_rows")["changes_sizes"]


@pytest.mark.parametrize(
    ("terms", "dropped"),
    [("peer(x3) + x3", "peer(x3)"), ("x1 + x2 + total", "total"), ("x1 + x2 + single", "single")],
)
def test_collinear_terms_are_dropped_by_name(fit, pupils, terms, dropped):
    total = pupils.x1 + pupils.x2 + 50
    data = pupils.assign(total=total, single=total.astype("float32"))
    result = fit(data, f"y ~ {terms}")
    figures = only(result, "dropped_terms")
    assert (figures["reason"].code, figures["terms"]) == ("dropped_collinear", [dropped])
    np.testing.assert_allclose(result.params, fit(data, f"y ~ {terms} - {dropped}").params)


def test_a_term_that_only_rounding_sets_apart_is_pointed_out(fit, pupils):
    data = pupils.assign(total=(pupils.x1 + pupils.x2).round(7))
    assert only(fit(data, "y ~ x1 + x2 + total"), "nearly_collinear") == {"terms": ["total"]}


def test_the_cmle_names_what_it_cannot_estimate(fit, pupils):
    result = fit(pupils, estimator="cmle")
    assert list(result.params.index) == ["lambda", "sigma2_eps", "x1", "peer(x2)"]
    assert only(result, "not_estimated_within")["terms"] == ["Intercept", "x3"]


def test_bounds_and_negative_variances(fit, reference):
    data = reference("negative_variance.csv")
    bounded = fit(data)
    assert only(bounded, "on_bound") == {"names": ["sigma2_alpha"], "is_ratio": False, "bound": 0}
    assert list(bounded.pvalues.isna()) == [name == "sigma2_alpha" for name in bounded.params.index]
    assert bounded.std_errors["lambda"] == pytest.approx(0.050, abs=2e-3)
    assert only(fit(data, bounds="free"), "negative_variance")["name"] == "sigma2_alpha"


def test_a_search_that_did_not_converge_says_so(fit, pupils, monkeypatch):
    estimate = Qmle.estimate

    def unfinished(*arguments):
        found = estimate(*arguments)
        return replace(found, flagged={Flag.NOT_CONVERGED: np.array([True])})

    monkeypatch.setattr(Qmle, "estimate", unfinished)
    assert noted(fit(pupils), "not_converged")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "seed", "options", "code", "figures"),
    [
        ((2, 3), 3, {}, "second_peak", {"peak": pytest.approx(0.355, abs=5e-4)}),
        ((2, 3), 3, {"cluster_by": "school"}, "rests_on_few", {"total": 3, "units": "clusters"}),
        ((4,), 0, {"bounds": "free"}, "no_interior_maximum", {}),
        ((4,), 0, {}, "few_groups", {"groups": 12}),
        ((4, 5), 0, {"estimator": "graham", "instrument": "x3"}, "weak_instrument", {}),
    ],
)
def test_weak_samples_are_described(fit, draw, sizes, seed, options, code, figures):
    result = fit(draw(12, sizes, seed=seed), "y ~ 1", category="category", **options)
    assert figures.items() <= only(result, code).items()


def test_a_negative_sandwich_falls_back_or_is_left_out(fit, draw):
    data = draw(12, (2, 9), seed=1)
    assert noted(fit(data, "y ~ 1", fallback=False), "no_se")
    result = fit(data, "y ~ 1")
    assert noted(result, "se_fallback")
    assert (result.std_errors > 0).all()


@pytest.mark.parametrize(
    ("pieces", "expected"),
    [
        ([(0.11, 0.51)], {}),
        ([], {"empty_set": {}}),
        (
            [(-1.0, -0.6), (0.1, 0.5)],
            {
                "set_reaches_bound": {"bounds": ["-1"], "reaches_one": False},
                "set_in_pieces": {"pieces": 2},
            },
        ),
        ([(0.1, 1.0)], {"set_reaches_bound": {"bounds": ["+1"], "reaches_one": True}}),
    ],
)
def test_notes_on_a_confidence_set(pieces, expected):
    found = {note.code: note.figures for note in shape_notes("LR interval", pieces)}
    assert found == {code: {"name": "LR interval"} | figures for code, figures in expected.items()}


def nulls(data, path=""):
    if isinstance(data, dict):
        return [n for key, value in data.items() for n in nulls(value, f"{path}.{key}")]
    if isinstance(data, list):
        return [n for value in data for n in nulls(value, path)]
    return [path[1:]] if data is None else []


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.integers(0, 10_000),
    st.sampled_from([(2,), (4,), (2, 3), (2, 9)]),
    st.sampled_from(["qmle", "cmle", "gmm", "graham", "wald"]),
    st.sampled_from(["y ~ 1", "I(y > 1) ~ 1", "exp(y) ~ x1 + peer(x1)"]),
)
def test_tiny_samples_give_a_refusal_or_explain_every_gap(fit, draw, seed, sizes, name, formula):
    try:
        result = fit(draw(8, sizes, seed=seed), formula, category="category", estimator=name)
    except PeersimError:
        return
    assert np.isfinite(result.params).all()
    assert "nan" not in result.summary().lower().split()
    data = json.loads(result.summary("json"))
    for path in nulls(data):
        assert any(note.startswith("null") and path in note for note in data["notes"])


def test_the_fallback_is_judged_in_the_users_units(fit, draw):
    """Here only the intercept's variance is negative, which the standardised basis hides."""
    data = draw(12, (2, 9), seed=13)
    strict = fit(data, "y ~ 1", category="category", fallback=False)
    assert only(strict, "no_se")["names"] == ["Intercept"]
    assert (fit(data, "y ~ 1", category="category").std_errors > 0).all()


def test_many_group_level_controls_get_a_warning(fit, draw):
    data = draw(40, (2, 9), seed=1)
    data["school"] = pd.factorize(data["group"])[0] // 4
    assert only(fit(data, "y ~ C(school)"), "many_controls") == {
        "terms": 10,
        "groups": 40,
        "can_absorb": True,
    }
    assert not noted(fit(data, "y ~ x3"), "many_controls")


def test_numpy_values_are_shown_as_plain_ones(fit, pupils, result):
    labels = pd.Index([(np.int64(k), np.str_("a")) for k in pupils.index], tupleize_cols=False)
    calls = {
        "(it is -1.5)": lambda: result.profile(np.array([-1.5])),
        "(it is 1.1)": lambda: result.conf_int(np.float64(1.1)),
        "(it is [0.1, 0.2])": lambda: result.score_test(np.array([0.1, 0.2])),
        "not 'y'.": lambda: fit(pupils, np.str_("y")),
        "not ';'.": lambda: fit(pupils, decimal=np.str_(";")),
        "index (0, 'a')": lambda: fit(pupils.set_axis(labels), "y ~ I(1 / category)"),
        "lacks 6.": lambda: fit(pupils, "y ~ C(size, levels=[2, 3, 4])"),
    }
    for shown, call in calls.items():
        with pytest.raises((ConfigError, DataError)) as caught:
            call()
        assert shown in str(caught.value)
