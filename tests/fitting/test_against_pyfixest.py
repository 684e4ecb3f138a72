"""A regression with `se: cluster` has pyfixest's default errors, p-values and intervals."""

import numpy as np
import pyfixest
import pytest
from noted import noted
from numpy.testing import assert_allclose
from regressions import peer

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*singleton"),
    pytest.mark.filterwarnings("ignore:The inplace keyword"),
    pytest.mark.xdist_group("pyfixest"),  # It compiles in each process.
]


@pytest.fixture
def data(pupils):
    rng = np.random.default_rng(0)
    return pupils.assign(
        mates_x=peer(pupils["x2"], pupils["group"]),
        mates_y=peer(pupils["y"], pupils["group"]),
        town=pupils["school"] // 4,
        teacher=pupils["group"] % 17,
        month=rng.integers(12, size=len(pupils)),
        club=pupils["school"] * 2 + (rng.random(len(pupils)) < 0.1),  # Some have one member.
    )


def assert_same(result, theirs, names):
    columns = ["Estimate", "Std. Error", "Pr(>|t|)", "2.5%", "97.5%"]
    ours = result.tidy().loc[list(names), ["estimate", "std_error", "pvalue", "lower", "upper"]]
    assert_allclose(ours, theirs.tidy().loc[list(names.values()), columns], rtol=1e-5, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("cluster", ["group", "school", "town", "teacher"])
@pytest.mark.parametrize(
    "effects", ["", "| school", "| school + month", "| school + town", "| school + club"]
)
def test_the_reduced_form(fit, data, effects, cluster):
    options = {"se": "cluster"} if cluster == "group" else {"cluster_by": cluster}
    result = fit(data, f"y ~ x1 + x2 {effects}", estimator="reduced_form", **options)
    theirs = pyfixest.feols(f"y ~ x1 + x2 {effects}", data, vcov={"CRV1": cluster})
    assert_same(result, theirs, {"x1": "x1", "x2": "x2"})


@pytest.mark.parametrize("cluster", ["group", "school"])
def test_a_pool_with_one_outcome_does_not_count(fit, data, cluster):
    data["y"] = data["y"].mask((data["school"] < 5) & data["school"].duplicated())
    result = fit(data, "y ~ x1 + peer(x2) | school", estimator="reduced_form", cluster_by=cluster)
    theirs = pyfixest.feols("y ~ x1 + mates_x | school", data, vcov={"CRV1": cluster})
    assert_same(result, theirs, {"x1": "x1", "peer(x2)": "mates_x"})


@pytest.mark.parametrize("cluster", ["group", "town"])
@pytest.mark.parametrize("effects", ["", "| school"])
def test_naive_ols_and_2sls(fit, data, effects, cluster):
    names = {"lambda": "mates_y", "x2": "x2"}
    result = fit(data, f"y ~ x2 {effects}", estimator="naive_ols", cluster_by=cluster)
    theirs = pyfixest.feols(f"y ~ mates_y + x2 {effects}", data, vcov={"CRV1": cluster})
    assert_same(result, theirs, names)
    result = fit(data, f"y ~ x2 {effects}", estimator="2sls", cluster_by=cluster)
    theirs = pyfixest.feols(f"y ~ x2 {effects} | mates_y ~ mates_x", data, vcov={"CRV1": cluster})
    assert_same(result, theirs, names)


def test_a_rare_term_keeps_the_convention_and_is_named(fit, data):
    data["rare"] = data["group"].isin([7, 50, 101, 160]).astype(int)
    result = fit(data, "y ~ x1 + rare | school", estimator="reduced_form", se="cluster")
    theirs = pyfixest.feols("y ~ x1 + rare | school", data, vcov={"CRV1": "group"})
    assert_same(result, theirs, {"rare": "rare"})
    named = [count["name"] for count in noted(result, "effective_groups")]
    assert "rare" in named
    assert "x1" not in named
