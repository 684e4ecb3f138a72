"""A subset is fitted while everyone counts as a peer."""

import io
import json

import numpy as np
import pandas as pd
import pyfixest
import pytest
from noted import noted, only
from numpy.testing import assert_allclose
from regressions import peer
from typer.testing import CliRunner

import peersim
from peersim import ConfigError, DataError
from peersim.cli.commands import app
from peersim.estimators.permutation import Reshuffles

FORMULA = "y ~ x1 + peer(x1) | school"


@pytest.fixture
def data(pupils):
    rng = np.random.default_rng(1)
    return pupils.assign(
        girl=rng.integers(2, size=len(pupils)),
        first=(~pupils["group"].duplicated()).astype(int),
        town=pupils["school"] // 4,
    )


def with_means(data):
    return data.assign(**{f"mates_{name}": peer(data[name], data["group"]) for name in ("y", "x1")})


REGRESSIONS = {
    "reduced_form": ("y ~ x1 + peer(x1) {}", "y ~ x1 + mates_x1 {}"),
    "naive_ols": ("y ~ x1 + x3 {}", "y ~ mates_y + x1 + x3 {}"),
    "2sls": ("y ~ x1 + x3 {}", "y ~ x1 + x3 {} | mates_y ~ mates_x1"),
}


@pytest.mark.filterwarnings("ignore:.*singleton", "ignore:The inplace keyword")
@pytest.mark.xdist_group("pyfixest")
@pytest.mark.parametrize(
    "subset", ["girl == 1", "first == 1", "category == 1", "x1 > 0 and x3 > 0"]
)
@pytest.mark.parametrize(("effects", "cluster"), [("", "group"), ("| school", "town")])
@pytest.mark.parametrize("estimator", REGRESSIONS)
def test_it_equals_pyfixest_on_peer_means_of_everyone(
    fit, data, estimator, effects, cluster, subset
):
    ours, theirs = (text.format(effects) for text in REGRESSIONS[estimator])
    result = fit(data, ours, estimator=estimator, subset=subset, cluster_by=cluster)
    rows = with_means(data).query(subset)
    expected = pyfixest.feols(theirs, rows, vcov={"CRV1": cluster}).tidy()
    expected = expected.rename({"mates_y": "lambda", "mates_x1": "peer(x1)"})
    found = result.tidy().loc[expected.index, ["estimate", "std_error", "pvalue"]]
    assert_allclose(found, expected[["Estimate", "Std. Error", "Pr(>|t|)"]], 1e-6, 1e-12)
    assert result.nobs == len(rows)


def test_a_named_instrument_is_the_default_one(fit, data):
    options = {"estimator": "2sls", "subset": "girl == 1"}
    default = fit(data, "y ~ x1 | school", **options)
    named = fit(data, "y ~ x1 | school", instrument="peer(x1)", **options)
    assert_allclose(named.tidy(), default.tidy())
    assert_allclose(named.ar_interval(), default.ar_interval())


@pytest.mark.parametrize("estimator", ["qmle", "cmle", "gmm", "graham", "wald"])
def test_a_model_of_whole_groups_takes_only_those(fit, data, estimator):
    formula = "y ~ 1" if estimator == "wald" else "y ~ x1 + C(town)"
    data["y"] = data["y"].mask(data.index % 50 == 0)
    options = {"estimator": estimator, "category": "category", "bounds": "free"}
    if estimator in ("cmle", "graham"):
        del options["bounds"]
    result = fit(data, formula, subset="town > 2", **options)
    filtered = fit(data[data["town"] > 2], formula, **options)
    pd.testing.assert_frame_equal(result.tidy(), filtered.tidy())
    assert result.notes == filtered.notes
    with pytest.raises(ConfigError, match=r"only a subset of whole groups. This one splits 1\d\d"):
        fit(data, formula, subset="girl == 1", **options)


CONDITIONS = {
    "girl": "girl == 1",
    "!girl": "girl == 0",
    "girl == 1 & x1 > 0 | x2 > 1": "(girl == 1 and x1 > 0) or x2 > 1",
    "girl != 1 && (x1 > 0 || x2 > 1)": "girl != 1 and (x1 > 0 or x2 > 1)",
    "not girl == 1 and not(x1 >= 0)": "girl == 0 and x1 < 0",
    "kind in ['a', 'c']": "kind != 'b'",
    "size not in (2, 4) and note != 'a or b'": "size in [3, 6] and x2 < 0",
    "np.maximum(x1, x2) > 0": "x1 > 0 or x2 > 0",
    "group_size() > 3 and x1 > peer(x1)": "size > 3 and x1 > mates_x1",
    "x1 > 0 and x3.notna() or x2.isna()": "x1 > 0",
    "class == 1 and `my x` < 1": "girl == 1 and x2 < 1",
}


@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_condition_and_its_mask_give_one_fit(fit, data, condition):
    mask = with_means(data).eval(CONDITIONS[condition])
    data = data.assign(**{"class": data["girl"], "my x": data["x2"]})
    data["note"] = np.where(data["x2"] < 0, "c", "a or b")
    by_text, by_mask = (
        fit(data, FORMULA, estimator="reduced_form", subset=one) for one in (condition, mask)
    )
    assert by_text.nobs == mask.sum()
    assert_allclose(by_text.tidy(), by_mask.tidy())


def test_a_series_is_matched_by_its_index(fit, data):
    data = data.sample(frac=1, random_state=0)
    mask = data["girl"] == 1
    results = [
        fit(data, FORMULA, estimator="reduced_form", subset=one).params
        for one in ("girl == 1", mask.sort_index(), mask.tolist(), mask.astype("boolean"))
    ]
    assert_allclose(results[1:], [results[0]] * 3)


def test_a_series_is_not_matched_to_labels_that_repeat(fit, data):
    with pytest.raises(ConfigError, match="another index"):
        fit(data.set_index(data["school"].to_numpy()), subset=data["girl"] == 1)


def test_values_are_compared_as_they_are_stored(fit, data):
    data["code"] = "00" + (data["girl"] + 1).astype(str)
    data["share"] = np.where(data["girl"], 0.5, 0.3).astype(np.float32)
    for subset in ("code != '001'", "code in ['002']", "share > 0.3"):
        assert fit(data, estimator="reduced_form", subset=subset).nobs == data["girl"].sum()


def test_a_gap_matters_only_where_it_leaves_the_condition_open(fit, data):
    data["age"] = data["x2"].mask(data.index % 4 == 0)
    girl, old, young = data["girl"] == 1, data["age"] > 0, data["age"] <= 0
    for subset, expected in {
        "age > 0 or girl == 1": old | girl,
        "not (age > 0 and girl == 1)": young | ~girl,
    }.items():
        assert fit(data, estimator="reduced_form", subset=subset).nobs == expected.sum()


def test_groups_that_can_have_nobody_in_it_play_no_part(fit, data):
    data["y"] = data["y"].mask(data.index % 7 == 0)
    options = {"formula": "y ~ scale(x1) + peer(x1) + C(town)", "estimator": "reduced_form"}
    both = fit(data, subset="girl == 1 and town > 5", **options)
    filtered = fit(data[data["town"] > 5], subset="girl == 1", **options)
    pd.testing.assert_frame_equal(both.tidy(), filtered.tidy())
    assert both.notes == filtered.notes


def test_dummies_are_against_a_level_that_is_fitted(fit, data):
    result = fit(data, "y ~ kind", estimator="reduced_form", subset="kind != 'a'")
    means = data.groupby("kind")["y"].mean()
    assert result.params["kind[T.c]"] == pytest.approx(means["c"] - means["b"])


def test_subgroups_share_the_unit_of_a_scaled_outcome(fit, data):
    raw, scaled = (
        fit(data, f"{outcome} ~ x1", estimator="reduced_form", subset="girl == 1").params["x1"]
        for outcome in ("y", "scale(y)")
    )
    assert raw / scaled == pytest.approx(data["y"].std())


def test_a_member_who_cannot_be_placed_is_a_peer_only(fit, data):
    data["girl"] = data["girl"].mask(data.index % 10 == 0)
    result = fit(data, FORMULA, estimator="reduced_form", subset="girl != 0")
    known = fit(data, FORMULA, estimator="reduced_form", subset=data["girl"] == 1)
    assert_allclose(result.tidy(), known.tidy())
    assert only(result, "subset_undecided")["members"] == data["girl"].isna().sum()
    assert not noted(known, "members_without_outcome")


def test_the_outcome_need_have_no_value_outside_the_subset(fit, data):
    result = fit(data, "log(y) ~ peer(x1)", estimator="reduced_form", subset="y > 0")
    assert result.nobs == (data["y"] > 0).sum()
    assert noted(result, "subset_on_outcome")


def test_the_trait_that_defines_it_has_no_coefficient(fit, data):
    result = fit(data, "y ~ girl + peer(girl)", estimator="reduced_form", subset="girl == 1")
    assert list(result.params.index) == ["Intercept", "peer(girl)"]
    assert noted(result, "dropped_in_subset")


@pytest.mark.parametrize(
    ("subset", "error", "cause"),
    [
        ("girl == 2", DataError, "the subset is empty, as no row meets 'girl == 2'"),
        ("gril == 1", DataError, "no column 'gril'. Did you mean 'girl'"),
        ("girl = 1", DataError, "write == to compare"),
        (" ", DataError, "it has no condition"),
        ("kind != 'A'", DataError, "compares 'kind' with 'A', which no row has. Did you mean 'a'"),
        ("kind != 1", DataError, "compares 'kind' with 1, which no row has"),
        ("girl != 'yes' or x1 > 0", DataError, "compares 'girl' with 'yes', which no row has"),
        ("0 < x1 < 1", DataError, r"The subset .* \(a < x\) & \(x < b\)"),
        (np.zeros(750, dtype=bool), DataError, "The subset is empty"),
        ("x1", DataError, "must be true or false"),
        ("kind", DataError, "must be true or false"),
        ("scale(x1) > 0", DataError, "depends on the whole sample"),
        ("open('x', 'w') == 1", DataError, "The subset .* runs no code"),
        ("x1.sum() > 0", DataError, "The subset .* runs no code"),
        ([True, False], ConfigError, "It has 2 values, and the data have 750 rows"),
        (np.arange(750), ConfigError, "It has other values"),
        (pd.Series(True, np.arange(750) + 1), ConfigError, "another index"),
        (True, ConfigError, "must be a condition"),
    ],
)
def test_a_bad_subset_gets_its_cause(fit, data, subset, error, cause):
    with pytest.raises(error, match=cause):
        fit(data, FORMULA, estimator="reduced_form", subset=subset)


def test_a_subset_with_no_outcome_is_empty(fit, data):
    data["y"] = data["y"].mask(data["girl"] == 1)
    with pytest.raises(DataError, match="The subset is empty"):
        fit(data, FORMULA, estimator="reduced_form", subset="girl == 1")


def test_a_function_gets_the_subset_as_an_option(fit, data):
    def mean(frame, subset):
        return {"mean": frame.query(subset)["y"].mean()}

    result = fit(data, "y ~ 1", estimator=mean, subset="girl == 1")
    assert result.params["mean"] == pytest.approx(data["y"][data["girl"] == 1].mean())


@pytest.mark.parametrize(
    ("subset", "is_quick"),
    [("girl == 1", True), ("girl == 1 or x3 > 0", False), ("peer(x2) > 0", False)],
)
def test_a_reshuffle_gives_the_t_of_a_new_fit(fit, data, subset, is_quick):
    options = {"estimator": "reduced_form", "subset": subset}
    fitted = fit(data, FORMULA, **options)._fitted
    reshuffles = Reshuffles(fitted.estimator, fitted.prepared, fitted.estimates, "peer(x1)")
    members = reshuffles.reshuffler.draw(np.random.default_rng(0))
    moved = data.assign(
        **{name: data[name].to_numpy()[members] for name in ("y", "x1", "x2", "girl")}
    )
    expected = fit(moved, FORMULA, **options).tidy()["statistic"]["peer(x1)"]
    assert reshuffles.refitted_t(members) == pytest.approx(expected)
    quick = reshuffles._quick_regression()
    assert (quick is not None) == is_quick
    if is_quick:
        assert abs(quick.t([members])[0]) == pytest.approx(abs(expected))


def test_the_permutation_test_sees_an_effect_only_where_there_is_one(fit, data):
    data["y"] = data["x2"] + 2 * data["girl"] * peer(data["x1"], data["group"])
    girls, boys = (
        fit(data, FORMULA, estimator="reduced_form", subset=one).permutation_test("peer(x1)", 199)
        for one in ("girl == 1", "girl == 0")
    )
    assert girls.pvalue == 0.005
    assert boys.pvalue > 0.05


def test_tables_name_the_subset(fit, data):
    everyone, girls, chosen = (
        fit(data, FORMULA, estimator="reduced_form", subset=one)
        for one in (None, "girl == 1", data["girl"] == 0)
    )
    for format in ("text", "latex", "markdown", "html", "csv"):
        assert "Subset: girl == 1" in girls.summary(format)
        assert "Subset" not in everyone.summary(format)
    assert json.loads(girls.summary("json"))["subset"] == "girl == 1"
    table = peersim.side_by_side([everyone, girls, chosen], "csv")
    (row,) = [line for line in io.StringIO(table) if line.startswith("Subset")]
    assert row.strip() == "Subset,All,girl == 1,chosen rows"
    assert not noted(peersim.side_by_side([everyone, girls]), "different_peers")


def test_the_command_takes_it(fit, data, tmp_path):
    data.to_csv(tmp_path / "pupils.csv", index=False)
    options = ["--group", "group", "--estimator", "reduced_form", "--format", "json"]
    arguments = ["fit", str(tmp_path / "pupils.csv"), FORMULA, "--subset", "kind == 'a'", *options]
    printed = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
    result = fit(data, FORMULA, estimator="reduced_form", subset="kind == 'a'")
    assert printed["params"] == pytest.approx(result.params.to_dict())


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["reduced_form", "2sls"])
def test_a_check_draws_the_outcomes_of_the_peers_too(fit, draw, estimator):
    data = draw(1000, (3, 5))
    result = fit(data, "y ~ x1 + x3", estimator=estimator, subset="kind == 'a'")
    row = result.check(300).table.iloc[0]
    assert 0.8 < row["sd"] / result.std_errors.iloc[0] < 1.25
    assert abs(row["bias"]) < 0.3 * row["sd"]
