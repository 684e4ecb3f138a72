"""Linear combinations, and Hansen's test of 2SLS, against other packages."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IVGMM
from numpy.testing import assert_allclose
from regressions import peer
from typer.testing import CliRunner

from peersim import ConfigError, EstimationError, PeersimWarning
from peersim.cli.commands import app

FORMULA = "y ~ x1 * girl + peer(x1) + peer(x1):girl"
SUM = "peer(x1) + peer(x1):girl"


@pytest.fixture
def data(pupils):
    means = {f"mates_{name}": peer(pupils[name], pupils["group"]) for name in ("y", "x1", "x2")}
    return pupils.assign(girl=(pupils["kind"] == "a").astype(int), **means)


@pytest.fixture
def reduced(fit, data):
    return fit(data, FORMULA, estimator="reduced_form", cluster_by="school")


def test_a_combination_is_statsmodels_t_test(reduced, data):
    model = smf.ols(FORMULA.replace("peer(x1)", "mates_x1"), data)
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": data["school"]}, use_t=True)
    test = theirs.t_test("mates_x1 + mates_x1:girl, x1 - 2 * girl = 1")
    found = reduced.linear_combination([SUM, "x1 - 2*girl - 1"], level=0.9)
    assert list(found.index) == [SUM, "x1 - 2*girl - 1"]
    assert_allclose(found["estimate"], test.effect - [0, 1])
    assert_allclose(found[["std_error", "pvalue"]], np.c_[test.sd, test.pvalue])
    assert_allclose(found[["lower", "upper"]], test.conf_int(0.1) - [[0], [1]])


@pytest.mark.parametrize("estimator", ["qmle", "cmle", "gmm", "2sls", "reduced_form"])
def test_it_agrees_with_the_table_and_with_walds_test(fit, draw, estimator):
    result = fit(draw(40), "y ~ x1 + x2 + peer(x2)", estimator=estimator)
    each = result.linear_combination(", ".join(result.params.index))
    pd.testing.assert_frame_equal(each, result.tidy())
    pvalue = result.linear_combination("x2 + peer(x2)")["pvalue"].item()
    assert pvalue == pytest.approx(result.wald_test("x2 + peer(x2) = 0").pvalue)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "peer(x1) + peer(x1):gril",
            r"not a parameter of this fit. Did you mean 'peer\(x1\):girl'",
        ),
        ("lambda + x1", "'lambda' is not a parameter"),
        ("x1 * girl", "not a linear combination"),
        ("x1 - x1", "not a linear combination"),
        ("", "not a linear combination"),
        ("x1 = girl", "An equation is for a Wald test"),
        ([], "nothing to combine"),
    ],
)
def test_a_bad_combination_gets_its_cause(reduced, text, cause):
    with pytest.raises(ConfigError, match=cause):
        reduced.linear_combination(text)


def test_an_interactions_factors_may_come_in_any_order(reduced):
    both = reduced.linear_combination([SUM, "peer(x1) + girl:peer(x1)"])
    assert_allclose(both.iloc[0], both.iloc[1])
    assert "+ Peer mean of x1 × girl" in reduced.summary("markdown", combine=both.index[1])


def test_sums_of_coefficients_do_not_stand_among_effects(result):
    with pytest.raises(ConfigError, match="Leave one of them out"):
        result.summary(effects=True, combine="x1 + x3")


def test_every_format_has_the_row(reduced):
    (row,) = reduced.linear_combination(SUM).to_dict("records")
    assert json.loads(reduced.summary("json", combine=SUM))["combinations"] == {SUM: row}
    table = pd.read_csv(io.StringIO(reduced.summary("csv", combine=SUM)), index_col=0)
    assert table.loc[SUM, "estimate"] == pytest.approx(row["estimate"])
    assert SUM in reduced.summary(combine=SUM)
    labelled = reduced.summary("markdown", combine=SUM, labels={"x1": "age"})
    assert "Peer mean of age + Peer mean of age × girl" in labelled


@pytest.mark.parametrize("subset", [None, "girl == 0"])
@pytest.mark.parametrize("cluster", ["group", "school"])
@pytest.mark.parametrize("has_pools", [False, True])
def test_hansens_test_is_that_of_linearmodels(fit, data, has_pools, cluster, subset):
    data["town"] = data["school"] // 10
    formula = "y ~ x1 + x2 + x3" + " | town" * has_pools
    options = {"instrument": "peer(x1) + peer(x2)", "cluster_by": cluster, "subset": subset}
    test = fit(data, formula, estimator="2sls", **options).hansen_test()
    model = IVGMM.from_formula(
        "y ~ 1 + x1 + x2 + x3 + [mates_y ~ mates_x1 + mates_x2]" + " + C(town)" * has_pools,
        rows := data.query(subset) if subset else data,
        weight_type="clustered",
        clusters=rows[cluster],
    )
    theirs = model.fit().j_stat
    assert (test.statistic, test.df, test.pvalue) == pytest.approx(
        (theirs.stat, theirs.df, theirs.pval)
    )


def test_hansens_test_warns_where_pools_hold_few_groups(fit, data):
    data["pair"] = data["group"] // 2
    options = {"formula": "y ~ x1 + x2 | pair", "estimator": "2sls"}
    data["y"] += 0.5 * data["mates_x2"]  # so that the instruments are valid
    adjusted = fit(data, se="adjusted", **options).hansen_test()
    with pytest.warns(PeersimWarning, match=f"rejects too often.*{adjusted.pvalue:.3f}"):
        fit(data, **options).hansen_test()


def test_one_instrument_leaves_nothing_to_test(fit, data):
    with pytest.raises(EstimationError, match="it takes two instruments or more"):
        fit(data, "y ~ x1", estimator="2sls").hansen_test()


def test_the_command_has_both(fit, data, tmp_path):
    data.to_csv(tmp_path / "pupils.csv", index=False)
    options = [
        "--group",
        "group",
        "--estimator",
        "2sls",
        "--format",
        "json",
        "--hansen",
        "--combine",
        "x1+x2",
    ]
    arguments = ["fit", str(tmp_path / "pupils.csv"), "y ~ x1 + x2", *options]
    printed = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
    result = fit(data, "y ~ x1 + x2", estimator="2sls")
    assert printed["tests"][0]["pvalue"] == pytest.approx(result.hansen_test().pvalue)
    total = printed["combinations"]["x1+x2"]["estimate"]
    assert total == pytest.approx(result.params["x1"] + result.params["x2"])
