import numpy as np
import pytest
import statsmodels.formula.api as smf
from noted import codes, only
from scipy import stats

import peersim
from peersim import ConfigError, EstimationError


def test_tidy_holds_the_wald_inference(result):
    table = result.tidy(0.9)
    z = result.params / np.sqrt(np.diag(result.cov))
    np.testing.assert_allclose(table.statistic, z)
    np.testing.assert_allclose(table.pvalue, 2 * stats.norm.sf(abs(z)))
    ends = stats.norm.interval(0.9, result.params, result.std_errors)
    np.testing.assert_allclose(table[["lower", "upper"]].T, ends)


@pytest.mark.slow
def test_the_level_of_the_fit_is_the_default(fit, pupils, result):
    at_90 = fit(pupils, category="category", level=0.9)
    assert at_90.conf_int().equals(result.conf_int(0.9))
    assert at_90.score_interval() == result.score_interval(0.9)


@pytest.mark.parametrize(
    ("text", "rows", "values"),
    [
        ("lambda = 0.3", [{"lambda": 1}], [0.3]),
        ("lambda == -0.2", [{"lambda": 1}], [-0.2]),
        ("x1 = x3 = 1", [{"x1": 1}, {"x3": 1}], [1, 1]),
        ("2 * (x1 - peer( x2 )) - 1 = x3", [{"x1": 2, "peer(x2)": -2, "x3": -1}], [1]),
        ("x3", [{"x3": 1}], [0]),
        ("x1 / -2 - -x3 = 1E-2", [{"x1": -0.5, "x3": 1}], [0.01]),
        (
            "x1 = -2 * peer(x2), lambda = 2.5e-1",
            [{"x1": 1, "peer(x2)": 2}, {"lambda": 1}],
            [0, 0.25],
        ),
        (["`x1` + x3 = 2", "x3 / 2 = 1"], [{"x1": 1, "x3": 1}, {"x3": 0.5}], [2, 1]),
        ("sigma2_eps[0] = sigma2_eps[1]", [{"sigma2_eps[0]": 1, "sigma2_eps[1]": -1}], [0]),
    ],
)
def test_wald_restrictions(result, text, rows, values):
    matrix = np.array([[row.get(name, 0) for name in result.params.index] for row in rows])
    gap = matrix @ result.params - values
    statistic = gap @ np.linalg.solve(matrix @ result.cov.to_numpy() @ matrix.T, gap)
    test = result.wald_test(text)
    assert (test.statistic, test.df) == (pytest.approx(statistic), len(rows))
    assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, len(rows)))


def test_restrictions_take_any_name(fit, pupils):
    result = fit(pupils, "y ~ x1 * C(kind, contr.treatment('b')) + peer(x1:x2) + I(x1**2)")
    for name in result.params.index:
        assert result.wald_test(f"{name} = 0").pvalue == pytest.approx(result.pvalues[name])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lamda = 0", "Did you mean 'lambda'"),
        ("x1 * x3 = 1", "not a list of linear restrictions"),
        ("x1 / 0 = 1", "not a list of linear restrictions"),
        ("x1 = ", "not a list of linear restrictions"),
        ("x1 = 1e999", "not a list of linear restrictions"),
        ("x1 > 0", "not a list of linear restrictions"),
        ("peer(x1) = 0", "'peer\\(x1\\)' is not a parameter"),
        ("", "not a list of linear restrictions"),
        ("x1 = 0, 2 * x1 = 1", "repeat or contradict"),
    ],
)
def test_refused_restrictions(result, text, message):
    with pytest.raises(ConfigError, match=message):
        result.wald_test(text)


def test_no_wald_test_on_a_bound(fit, reference):
    with pytest.raises(EstimationError, match="sigma2_alpha: it is on its bound"):
        fit(reference("negative_variance.csv")).wald_test("sigma2_alpha = 0")


def test_the_social_multiplier(result):
    lam, multiplier = result.params["lambda"], result.social_multiplier()
    assert multiplier.estimate == pytest.approx(1 / (1 - lam))
    assert multiplier.std_error == pytest.approx(result.std_errors["lambda"] / (1 - lam) ** 2)
    np.testing.assert_allclose(
        multiplier.score_interval, 1 / (1 - np.array(result.score_interval()))
    )


def test_no_multiplier_above_one(fit, reference):
    result = fit(reference("negative_variance.csv"), estimator="cmle")
    assert only(result.summary(), "out_of_range")["no_multiplier"]
    with pytest.raises(EstimationError, match="below 1"):
        result.social_multiplier()


def test_the_score_set_inverts_the_score_test(result):
    ((low, high),) = result.score_interval(0.9)
    assert [result.score_test(end).pvalue for end in (low, high)] == pytest.approx([0.1, 0.1], 1e-3)
    assert result.score_test(result.params["lambda"]).statistic == pytest.approx(0, abs=1e-8)


def test_the_profile_at_zero_is_a_random_effects_model(fit, pupils):
    result = fit(pupils, "y ~ x1 + x3")
    mixed = smf.mixedlm("y ~ x1 + x3", pupils, groups="group").fit(reml=False)
    assert result.profile([0]).item() == pytest.approx(mixed.llf, abs=1e-4)
    assert result.lr_test().statistic == pytest.approx(2 * (result.loglik - mixed.llf), abs=1e-3)
    profile = result.profile()
    assert (profile.idxmax(), profile.max()) == pytest.approx(
        (result.params["lambda"], result.loglik)
    )


def test_hausmans_test_finds_group_effects_that_move_with_a_covariate(fit, draw):
    data = draw(800)
    test = fit(data, category="category").hausman_test()
    assert test.df == 3
    assert test.pvalue > 0.01
    data["y"] += 2 * data.groupby("group").x1.transform("mean")
    assert fit(data, category="category").hausman_test().pvalue < 1e-4


@pytest.mark.parametrize("estimator", ["qmle", "cmle"])
def test_equal_variances(fit, pupils, estimator):
    unequal = fit(pupils, category="category", estimator=estimator).equal_variances_test()
    assert (unequal.df, unequal.pvalue < 1e-4) == (1, True)
    alike = pupils.query("category == 0").eval("category = school % 3")
    equal = fit(alike, category="category", estimator=estimator).equal_variances_test()
    assert (equal.df, equal.pvalue > 0.01) == (2, True)


def test_hansens_test_finds_variances_that_were_wrongly_pooled(fit, draw):
    data = draw(800)
    assert fit(data, category="category", estimator="gmm").hansen_test().pvalue > 0.01
    mixed = data[(data.category == 1) == data["size"].isin([3, 6])]
    assert fit(mixed, estimator="gmm").hansen_test().pvalue < 1e-4


def test_a_clustered_fit_says_that_hansens_test_is_not(fit, draw):
    data = draw(200)
    data["school"] = data["group"] // 4
    for options in ({}, {"cluster_by": "school"}):
        result = fit(data, estimator="gmm", **options)
        assert ("hansen_not_clustered" in codes(result)) == bool(options)


@pytest.mark.parametrize(
    "method",
    ["score_interval", "score_test", "lr_test", "hausman_test", "profile", "plot_profile"],
)
def test_methods_of_the_qmle_say_so(fit, pupils, method):
    with pytest.raises(ConfigError, match="is for the QMLE, and this fit is 'cmle'"):
        getattr(fit(pupils, estimator="cmle"), method)()


def test_refused_arguments(result):
    for call in (
        result.hansen_test,
        lambda: result.conf_int(95),
        lambda: result.score_test(1),
        lambda: result.profile([0, 2]),
        lambda: result.check(3),
        lambda: result.summary("pdf"),
    ):
        with pytest.raises(ConfigError):
            call()


def test_an_estimate_on_the_bound_can_be_profiled_and_tested(fit, draw):
    result = fit(draw(sizes=(3, 4, 6), lam=-1.3))
    lam = result.params["lambda"]
    assert lam == -1
    assert result.profile([lam]).to_dict() == {-1: pytest.approx(result.loglik)}
    assert result.lr_test(lam).statistic == pytest.approx(0, abs=1e-6)
    near = result.score_test(-1 + 1e-9).statistic
    assert result.score_test(lam).statistic == pytest.approx(near, rel=1e-5)


@pytest.mark.parametrize("method", ["profile", "score_test", "lr_test"])
def test_the_bound_is_refused_with_its_reason_where_a_group_is_a_pair(result, method):
    with pytest.raises(ConfigError, match="not defined at λ = -1 when a group has two members"):
        getattr(result, method)(-1)


@pytest.mark.parametrize("method", ["conf_int", "tidy", "lr_interval", "effects"])
def test_a_level_below_a_half_is_warned_of(fit, pupils, result, method):
    with pytest.warns(peersim.PeersimWarning, match=r"5% intervals.* give 0\.95") as caught:
        getattr(result, method)(0.05)
    assert caught[0].filename == __file__
    with pytest.warns(peersim.PeersimWarning, match="10% intervals"):
        fit(pupils, level=0.1)
