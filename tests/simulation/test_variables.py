"""Designs with `variables`: their draws, against plain NumPy, and their refusals."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import peersim

SIZES = {"distribution": "uniform", "low": 2, "high": 6}
VARIABLES = {
    "girl": {"distribution": "bernoulli", "p": 0.3},
    "x": "normal",
    "teacher": {"distribution": "uniform", "low": 1, "high": 2, "per": "group"},
    "wealth": {"distribution": "lognormal", "sigma": 0.5, "per": "pool"},
    "seen": "x * teacher + peer(girl)",
}
CONFIG = {
    "groups": 60,
    "group_size": SIZES,
    "pools": {"groups": 4},
    "variables": VARIABLES,
    "formula": "y ~ x + peer(x) + group_mean(x) + girl:wealth | pool",
    "beta": {"x": 1, "peer(x)": 0.5, "group_mean(x)": -2, "girl:wealth": 3},
    "lambda": 0.4,
}
QUIET = {"jobs": 1, "progress": False}


def peer_matrix(group):
    same = (group[:, None] == group[None, :]) - np.eye(len(group))
    return same / same.sum(axis=1, keepdims=True)


def disturbances(sample, lam=0.4):
    """The pool's effect + α + ε of CONFIG's model, by dense matrices."""
    group, y, x = (sample[name].to_numpy() for name in ("group", "y", "x"))
    peers = peer_matrix(group)
    group_mean = np.array([x[group == one].mean() for one in group])
    signal = x + 0.5 * peers @ x - 2 * group_mean + 3 * sample["girl"] * sample["wealth"]
    return y - lam * peers @ y - signal


def test_the_frame_has_its_ids_the_outcome_and_the_variables():
    sample = peersim.simulate(CONFIG)
    assert list(sample) == ["group", "pool", "y", *VARIABLES]
    assert sample["group"].nunique() == 60
    assert (sample.groupby("pool")["group"].nunique() == 4).all()
    assert set(sample["girl"]) == {0, 1}


def test_a_variable_is_drawn_once_for_each_of_its_units():
    sample = peersim.simulate(CONFIG)
    for name, unit in {"x": sample.index, "teacher": "group", "wealth": "pool"}.items():
        values = sample.groupby(unit)[name]
        assert (values.nunique() == 1).all()
        assert values.first().is_unique


def test_an_expression_is_computed_from_earlier_variables():
    sample = peersim.simulate(CONFIG)
    peers = peer_matrix(sample["group"].to_numpy())
    expected = sample["x"] * sample["teacher"] + peers @ sample["girl"]
    np.testing.assert_allclose(sample["seen"], expected, atol=1e-12)


def test_the_outcome_solves_the_model():
    silent = {"error": {"variance": 1e-8}, "group_effect": {"variance": 0}}
    sample = peersim.simulate(CONFIG | silent | {"pools": {"groups": 4, "variance": 0}})
    assert 0 < np.abs(disturbances(sample)).max() < 1e-3


def numpy_sample(rng, groups):
    """The design of the next test, with code that shares nothing with peersim."""
    sizes = 2 + rng.poisson(2, groups)
    group = np.repeat(np.arange(groups), sizes)
    n = len(group)
    x = rng.normal(size=n)
    girl = rng.random(n) < 0.3
    wealth = rng.lognormal(0, 0.5, groups)[group // 4]
    share = np.where(sizes < 4, 1, 3)[group]  # the categories' variances
    error = np.sqrt(share) * (rng.chisquare(3, n) - 3) / np.sqrt(6)
    shared = rng.uniform(-1, 1, groups)[group] * np.sqrt(3 * 0.5)
    shared += np.sqrt(2) * rng.normal(size=groups)[group // 4]
    peers = peer_matrix(group)
    group_mean = (np.bincount(group, x) / sizes)[group]
    right = x + 0.5 * peers @ x - 2 * group_mean + 3 * girl * wealth + shared + error
    y = np.linalg.solve(np.eye(n) - 0.4 * peers, right)
    y[rng.random(n) < 0.2] = np.nan
    return pd.DataFrame({"group": group, "pool": group // 4, "y": y, "x": x})


def features(sample):
    y = sample["y"]
    within = y - y.groupby(sample["group"]).transform("mean")
    is_small = sample.groupby("group")["x"].transform("size") < 4
    return [
        len(sample),
        y.isna().mean(),
        y.mean(),
        y.groupby(sample["pool"]).mean().var(),
        y.groupby(sample["group"]).mean().var(),
        within[is_small].var(),
        within[~is_small].var(),
        within.skew(),
        y.corr(sample["x"]),
        within.corr(sample["x"]),
    ]


@pytest.mark.slow
def test_the_samples_are_distributed_as_plain_numpys():
    config = CONFIG | {
        "group_size": {"distribution": "poisson", "mean": 4},
        "category_from_size": [4],
        "error": {"distribution": "chi_square", "df": 3, "variance": [1, 3]},
        "group_effect": {"distribution": "uniform", "variance": 0.5},
        "pools": {"groups": 4, "variance": 2},
        "missing_outcomes": 0.2,
    }
    ours = []
    keep = {"method": lambda sample: ours.append(features(sample)) or 0.0}
    peersim.run(config | {"estimators": [keep]}, replications=300, **QUIET)
    rng = np.random.default_rng(0)
    theirs = [features(numpy_sample(rng, 60)) for _ in range(300)]
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 0.001


def test_conditions_share_their_random_numbers():
    sample = peersim.simulate(CONFIG, replication=3)
    more = {"extra": {"distribution": "chi_square", "df": 2}} | VARIABLES
    other = CONFIG | {"variables": more, "lambda": -0.2, "name": "other", "missing_outcomes": 1e-9}
    changed = peersim.simulate(other, replication=3)
    assert changed[[*sample]].drop(columns="y").equals(sample.drop(columns="y"))
    np.testing.assert_allclose(disturbances(changed, -0.2), disturbances(sample), atol=1e-9)


def test_a_variables_parameter_moves_its_draws_smoothly():
    girls = {"girl": {"distribution": "bernoulli", "p": 0.6}, "x": {"mean": 1, "variance": 4}}
    before = peersim.simulate(CONFIG)
    after = peersim.simulate(CONFIG | {"variables": VARIABLES | girls})
    assert (after["girl"] >= before["girl"]).all()
    np.testing.assert_allclose(after["x"], 1 + 2 * before["x"])


@pytest.mark.parametrize("change", [{"seed": 1}, {"replication": 1}, {"groups": 61}])
def test_the_draws_depend_on_the_seed_the_replication_and_the_groups(change):
    first = peersim.simulate(CONFIG)["x"]
    assert not np.isin(peersim.simulate(CONFIG, **change)["x"], first).any()


def test_variables_are_independent_of_one_another_and_of_the_errors():
    names = ["a", "A", "error", "group_effect"]
    keys = {"variables": dict.fromkeys(names, "normal"), "formula": "y ~ 1", "lambda": 0}
    sample = peersim.simulate({"groups": 2500, "group_size": SIZES} | keys)
    correlations = sample[["y", *names]].corr().to_numpy() - np.eye(5)
    assert np.abs(correlations).max() < 4 / np.sqrt(len(sample))


def test_a_list_of_variances_splits_the_groups_equally():
    sample = peersim.simulate(CONFIG | {"error": {"variance": [1, 2, 3]}})
    assert sample.groupby("category")["group"].nunique().to_dict() == {1: 20, 2: 20, 3: 20}


def test_a_variable_can_be_the_category():
    keys = {
        "variables": {"treated": {"distribution": "bernoulli", "p": 0.5, "per": "group"}},
        "category": "treated",
        "error": {"variance": [1, 9]},
        "group_effect": {"variance": 0},
    }
    sample = peersim.simulate(
        {"groups": 2000, "group_size": SIZES, "formula": "y ~ 1", "lambda": 0} | keys
    )
    np.testing.assert_allclose(sample.groupby("treated")["y"].var(), [1, 9], rtol=0.1)


@pytest.mark.parametrize("groups", [None, 40])
def test_a_treatment_is_assigned_anew_on_a_roster(groups):
    pupils = peersim.example_data()
    config = {
        "data": pupils,
        "group": "team",
        "variables": {
            "tutor": {"distribution": "lottery", "count": 15, "per": "group"},
            "help": "tutor * (baseline < 0)",
        },
        "formula": "score ~ baseline + help | school",
        "beta": {"help": 1},
        "lambda": 0,
        "error": {"variance": 1e-8},
        "group_effect": {"variance": 0},
    }
    first, second = (peersim.simulate(config, groups=groups, replication=k) for k in (0, 1))
    for sample in (first, second):
        assert sample.groupby("team")["tutor"].mean().sum() == 15
        expected = (sample["tutor"] * (sample["baseline"] < 0)).where(sample["score"].notna())
        np.testing.assert_allclose(sample["score"], expected, atol=1e-3)
    assert not first["tutor"].equals(second["tutor"])
    if groups is None:
        drawn = ["score", "tutor", "help"]
        assert first.drop(columns=drawn).equals(pupils.drop(columns=drawn[:2]))
        assert first["score"].isna().equals(pupils["score"].isna())


FILE = """\
groups: 50
group_size: {distribution: uniform, low: 2, high: 6}
lambda: 0
formula: y ~ x
variables:
  x: normal
"""


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("  z: x + nois\n  noise: normal", "'variables.z' uses 'nois', which is not a variable"),
        ("  z: z + 1", "'variables.z' is circular: it uses itself"),
        ("  z: w\n  w: z", "'variables.z' uses 'w', which comes later"),
        ("  z: peer(y)", "'variables.z' is circular: it uses the outcome"),
        ("  y: normal", "'variables.y' is the outcome"),
        ("  group: normal", "'variables.group' is a column that says who is where"),
        ("  normal: x", "'variables.normal' is the name of a distribution"),
        ("  a.b: x", "must be named by a letter"),
        ("  z: [1, 2]", "'variables.z' must be a distribution"),
        ("  z:", "'variables.z' must be a distribution"),
        ("  z: {distribution: gama}", "'variables.z.distribution' cannot be 'gama'"),
        ("  z: {distribution: student_t, df: 1}", "has no variance"),
        ("  z: {per: pool}", "'variables.z.per' cannot be 'pool': the design has no pools"),
        ("  z: {variance: [1, 2]}", "'variables.z.variance' must be one number"),
        ("  z: {distribution: lottery, count: 50, per: group}", "below the sample's 50 groups"),
        ("  z: log(x)", "'log(x)' is undefined for some member"),
        ("  z: C(x > 0)", "must be one number for each member"),
        ("  z: x +", "'variables.z' is refused"),
        ("  z: __import__('os').getcwd()", "runs no code"),
        ("  z: x.__class__", "runs no code"),
        ("category: w", "'category' must name a variable"),
        ("category: x", "'category' names 'x', which varies within a group"),
        ("  z: laplace", "write {distribution: laplace}"),
        ("beta: {z: 1}", "'beta.z' is not a coefficient of the formula"),
        ("covariates: same", "'covariates' is for the paper's design"),
    ],
)
def test_a_fault_is_refused_with_its_key_and_line(tmp_path, lines, message):
    path = tmp_path / "study.yaml"
    path.write_text(f"{FILE}{lines}\n", encoding="utf-8")
    with pytest.raises(peersim.ConfigError) as caught:
        peersim.Experiment.load(path)
    assert "study.yaml, line 7: " in str(caught.value)
    assert message in str(caught.value)


def test_an_unknown_variable_in_an_estimators_formula_is_refused_with_its_line(tmp_path):
    path = tmp_path / "study.yaml"
    path.write_text(FILE + "estimators: [cmle, {method: qmle, formula: y ~ w}]", encoding="utf-8")
    with pytest.raises(peersim.DataError, match=r"study\.yaml, line 7: .*there is no column 'w'"):
        peersim.Experiment.load(path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"formula": "y ~ w"}, "'formula' is refused.*no column 'w'"),
        ({"variables": {f"x{i}": "normal" for i in range(101)}}, "'variables' .* at most 100"),
        ({"groups": 10**6, "group_size": {"distribution": "fixed", "size": 99}}, "'groups' gives"),
        (
            {"groups": 10**6, "variables": {f"x{i}": "normal" for i in range(99)}},
            "'variables' has 396,000,000 values",
        ),
        ({"error": {"variance": [1, 2]}, "category": "x"}, "varies within a group"),
    ],
)
def test_a_design_that_cannot_be_drawn_is_refused(keys, message):
    with pytest.raises(peersim.ConfigError, match=message):
        peersim.Experiment(**yaml.safe_load(FILE) | keys)


def test_pools_that_the_formula_does_not_absorb_give_a_warning():
    with pytest.warns(peersim.PeersimWarning, match="does not absorb"):
        peersim.simulate(CONFIG | {"formula": "y ~ x", "beta": {}})
