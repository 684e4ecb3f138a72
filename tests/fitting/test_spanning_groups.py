"""Groups whose members are in different levels of a factor after |."""

import numpy as np
import pandas as pd
import pytest
from noted import codes, noted, only
from numpy.testing import assert_allclose
from regressions import adjusted_errors, dummies, less_fit

import peersim
from peersim import DataError

TERMS = "y ~ x1 + peer(x2) + x3"


def with_movers(pupils, every):
    """The first member of some groups attends the next school."""
    moved = (pupils.group % every == 0) & ~pupils.group.duplicated()
    return pupils.assign(school=(pupils.school + moved) % 50)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["reduced_form", "2sls", "naive_ols"])
@pytest.mark.parametrize("every", [1, 3, 40])
@pytest.mark.parametrize("second", ["", "kind"])
def test_a_regression_keeps_every_row_and_equals_the_dummies(fit, pupils, estimator, every, second):
    data = with_movers(pupils, every)
    data.loc[::23, "y"] = np.nan
    data.loc[5::61, "school"] = np.nan
    options = {"estimator": estimator, "se": "cluster"}
    terms = TERMS
    if estimator == "2sls":
        terms, options["instrument"] = "y ~ x1 + x3", "peer(x1)"
    absorbed = fit(data, " + ".join(filter(None, [f"{terms} | school", second])), **options)
    written = fit(data, " + ".join(filter(None, [f"{terms} + C(school)", second])), **options)
    assert absorbed.nobs == written.nobs
    assert_allclose(absorbed.tidy(), written.tidy().loc[absorbed.params.index], rtol=1e-6)


def test_the_adjustment_takes_linked_schools_for_one_pool(fit, pupils):
    data = with_movers(pupils, 40)
    result = fit(data, "y ~ x1 + x3 | school", estimator="reduced_form")
    regressors = np.hstack([data[["x1", "x3"]], dummies(data.school)])
    pool = data.school - (data.school % 10 == 1)
    errors = adjusted_errors(regressors, less_fit(data.y, regressors), data.group, pool)
    assert_allclose(result.std_errors, errors[:2], rtol=1e-7)
    assert result.npools == 45


def test_many_schools_cost_a_dummy_only_for_each_link(fit):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"group": np.arange(15_000) // 3, "school": np.arange(15_000) // 6})
    data[["x", "y"]] = rng.normal(size=(len(data), 2))
    data.loc[::500, "school"] += 1
    result = fit(data, "y ~ x | school", estimator="reduced_form")
    x, y = (data[name] - data.groupby("school")[name].transform("mean") for name in "xy")
    assert (result.nobs, result.params["x"]) == (len(data), pytest.approx(x @ y / (x @ x)))


def test_members_are_reshuffled_within_their_own_school(fit, pupils):
    data = with_movers(pupils, 3)
    result = fit(data, "y ~ x2 + peer(x2) | school", estimator="reduced_form", se="cluster")
    test = result.permutation_test("peer(x2)", 99, progress=False)
    assert test.statistic == pytest.approx(result.tidy().statistic["peer(x2)"])
    assert test.failed == 0


@pytest.mark.parametrize(("every", "is_warned"), [(3, True), (40, False)])
def test_the_qmle_warns_if_it_loses_over_a_tenth(fit, pupils, every, is_warned):
    result = fit(with_movers(pupils, every), f"{TERMS} | school")
    assert ("few_spanning_left_out" in codes(result)) != is_warned
    terms = [figures["term"] for figures in noted(result, "write_as_dummies")]
    assert terms == ["C(school)"] * is_warned
    assert ("Warning:" in result.summary()) == is_warned


def test_an_experiment_warns_of_that_loss_too(pupils):
    config = {"data": with_movers(pupils, 3), "formula": f"{TERMS} | school", "group": "group"}
    with pytest.warns(peersim.PeersimWarning, match=r"C\(school\)"):
        peersim.simulate(config | {"lambda": 0})


def test_a_regression_does_not_take_repeated_ids_for_spanning_groups(fit, pupils):
    hint = 'use group="school,group"'
    with pytest.raises(DataError, match=hint):
        fit(pupils.assign(group=pupils.group % 4), f"{TERMS} | school", estimator="reduced_form")
    some = fit(pupils.assign(group=pupils.group % 190), f"{TERMS} | school", estimator="2sls")
    figures = only(some, "spanning_kept_ids_may_repeat")
    assert (figures["groups"], figures["ids"]) == (10, ["school", "group"])
    assert "Warning:" in some.summary()


@pytest.mark.parametrize("estimator", ["qmle", "reduced_form"])
@pytest.mark.parametrize("factors", ["pupil", "school^grade + pupil", "pupil + desk"])
def test_too_many_members_effects_get_their_real_cause(fit, estimator, factors):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"pupil": np.arange(7200) % 2400, "grade": np.arange(7200) // 2400})
    data["school"] = data.pupil // 60
    data["group"] = data.school * 100 + data.grade * 10 + rng.integers(4, size=len(data))
    data["desk"] = rng.permutation(data.pupil)
    data[["x", "y"]] = rng.normal(size=(len(data), 2))
    with pytest.raises(DataError, match=r"'pupil'.* limit .*2,000") as caught:
        fit(data, f"y ~ x | {factors}", estimator=estimator)
    assert not any(advice in str(caught.value) for advice in ("C(", "group=", "absorb them"))


def test_a_regression_absorbs_a_trait_of_the_members(fit, draw):
    data = draw(60, sizes=(10, 14))
    absorbed, written = (
        fit(data, f"{TERMS} {part}", estimator="reduced_form") for part in ("| kind", "+ kind")
    )
    assert_allclose(absorbed.tidy(), written.tidy().loc[absorbed.params.index], rtol=1e-6)


@pytest.mark.parametrize("estimator", ["qmle", "reduced_form"])
@pytest.mark.parametrize("factors", ["pupil", "school^category + pupil"])
def test_an_effect_for_each_row_gets_its_real_cause(fit, pupils, estimator, factors):
    with pytest.raises(DataError, match="Every row has a level of 'pupil' to itself"):
        fit(pupils.assign(pupil=pupils.index), f"y ~ x1 | {factors}", estimator=estimator)
