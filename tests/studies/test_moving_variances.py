"""Experiments whose variances move with size, or whose σ²α differs by category."""

import json

import numpy as np
import pandas as pd
import pytest
from noted import noted
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from samples import fixed, uniform

import peersim
from peersim import ConfigError, IdentificationError
from peersim.estimators import Qmle
from peersim.simulation.config.experiment import designs_of
from peersim.simulation.config.trials import lambda_variance

BY_SIZE = {"method": "qmle", "error_variance": "size", "group_variance": "size"}
BY_CATEGORY = {"method": "qmle", "group_variance": "category"}
MOVING = {"error": {"size_ratio": 3}, "group_effect": {"variance": 2, "size_ratio": 0.25}}
PAPER = {"groups": 60, "group_size": uniform(3, 9), "lambda": 0.3, "replications": 6}


def rooms(sizes, kinds):
    room = np.repeat(np.arange(len(sizes)), sizes)
    x = np.sin(np.arange(len(room)) ** 2)
    return pd.DataFrame({"room": room, "kind": np.array(kinds)[room], "x": x})


def on_roster(data, **keys):
    roles = {"formula": "y ~ x", "group": "room", "category": "kind"}
    return {"data": data, **roles, "beta": {"x": 1}, "lambda": 0.3, "replications": 6, **keys}


def three_kinds(copies):
    """a has sizes 2 to 5, b has 4 to 8, and c has only 6."""
    return rooms([2, 3, 5, 4, 7, 8, 6] * copies, list("aaabbbc") * copies)


def between(low, high, size, smallest, largest):
    return low + (high - low) * np.log(size / smallest) / np.log(largest / smallest)


def variances_of(sample, group, category):
    """Moment estimates of σ²α and σ²ε by category and size, where y = α + ε and a constant."""
    groups = sample.groupby([category, group]).y.agg(["size", "mean", "var"])
    cells = groups.groupby([category, "size"])
    found = pd.DataFrame({"error": cells["var"].mean(), "effect": cells["mean"].var()})
    found = found.reset_index(names=["category", "m"])
    return found.assign(effect=found.effect - found.error / found.m)


def truth_of(config):
    truth = designs_of(config, check_estimators=False)[0].process.truth()
    return {name: value for name, value in truth.items() if name.startswith("sigma2")}


def by_replication(study):
    found = study.estimates().pivot(index="replication", columns="parameter", values="estimate")
    return found.filter(regex="lambda|sigma2")


def test_the_papers_design_draws_the_variances_asked_for():
    keys = {
        "error": {"distribution": "student_t", "df": 9, "variance": [1, 2], "size_ratio": 3},
        "group_effect": {"variance": [2, 4], "size_ratio": 0.5},
    }
    config = PAPER | keys | {"covariates": "none", "lambda": 0, "category_from_size": [6]}
    found = variances_of(peersim.simulate(config, groups=100_000), "group", "category")
    m = found.m
    assert_allclose(
        found.error, np.where(m < 6, between(1, 3, m, 3, 5), between(2, 6, m, 6, 9)), rtol=0.04
    )
    assert_allclose(found.effect, 2 * found.category * between(1, 0.5, m, 3, 9), rtol=0.07)


@pytest.mark.parametrize("keys", [{}, {"groups": 50_000}])
def test_a_roster_draws_the_variances_asked_for(keys):
    noise = {
        "error": {"variance": [1, 2, 3], "size_ratio": 0.5},
        "group_effect": {"variance": [1, 2, 4], "size_ratio": 2},
    }
    config = on_roster(three_kinds(7000), **noise, **keys) | {"lambda": 0, "beta": {}}
    found = variances_of(peersim.simulate(config), "room", "kind")
    m = found.m
    kinds = [found.category == kind for kind in "abc"]
    errors = np.select(kinds, [between(1, 0.5, m, 2, 5), between(2, 1, m, 4, 8), 3])
    assert_allclose(found.error, errors, rtol=0.06)
    assert_allclose(found.effect, np.select(kinds, [1, 2, 4]) * between(1, 2, m, 2, 8), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "config",
    [
        PAPER | MOVING | {"groups": 30_000, "estimators": BY_SIZE},
        PAPER | {"groups": 30_000, "group_effect": {"variance": [1, 2]}, "estimators": BY_CATEGORY},
        PAPER
        | MOVING
        | {"groups": 30_000, "pools": {"groups": 5}, "missing_outcomes": 0.2}
        | {"category_from_size": [6], "estimators": BY_SIZE},
        on_roster(three_kinds(20), **MOVING, groups=30_000, estimators=BY_SIZE),
    ],
)
def test_large_samples_give_the_true_values(run_here, config):
    found = run_here(config, replications=1).estimates().set_index("parameter")
    found = found.filter(like="sigma2", axis=0)
    true = pd.Series(truth_of(config))[found.index]
    assert (abs(found.estimate - true) < 4 * found.std_error).all()
    assert (found.std_error < 0.1 * true).all()


def test_which_components_have_true_values():
    assert truth_of(PAPER) == {
        **dict.fromkeys(["sigma2_alpha", "sigma2_alpha[size 3]", "sigma2_alpha[size 9]"], 0.25),
        **dict.fromkeys(["sigma2_eps", "sigma2_eps[size 3]", "sigma2_eps[size 9]"], 1),
    }
    assert truth_of(PAPER | MOVING) == {
        "sigma2_alpha[size 3]": 2,
        "sigma2_alpha[size 9]": 0.5,
        "sigma2_eps[size 3]": 1,
        "sigma2_eps[size 9]": 3,
    }
    equal = truth_of(PAPER | {"error": {"size_ratio": 3}, "group_effect": {"variance": [1, 1]}})
    assert equal["sigma2_alpha"] == equal["sigma2_alpha[2]"] == 1
    assert equal["sigma2_eps[size 9]"] == equal["sigma2_eps[2, size 9]"] == 3

    noise = {"error": {"size_ratio": 3}, "group_effect": {"variance": [1, 2, 4]}}
    assert truth_of(on_roster(three_kinds(5), **noise)) == {
        "sigma2_alpha[a]": 1,
        "sigma2_alpha[b]": 2,
        "sigma2_alpha[c]": 4,
        "sigma2_eps[a, size 2]": 1,
        "sigma2_eps[a, size 5]": 3,
        "sigma2_eps[b, size 4]": 1,
        "sigma2_eps[b, size 8]": 3,
        "sigma2_eps[c]": 1,
    }


def poisson_sizes(rng, groups):
    return 3 + rng.poisson(2, groups)


def poisson_rooms(rng, groups):
    return rooms(poisson_sizes(rng, groups), ["a"] * groups)


RARE_ENDS = {"distribution": "table", "sizes": [3, 4, 6, 8, 9], "weights": [1, 50, 50, 50, 1]}
RARE_ROOMS = rooms([3, 9, *[4, 6, 8] * 30], ["a"] * 92)
WITH_GAPS = RARE_ROOMS.assign(y=np.where(RARE_ROOMS.x > 0.9, np.nan, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "options"),
    [
        (PAPER | {"group_size": RARE_ENDS}, {}),
        (PAPER | {"group_size": RARE_ENDS}, {"formula": "y ~ x1 + x3"}),
        (PAPER | {"missing_outcomes": 0.3}, {}),
        (PAPER | {"missing_outcomes": 0.3}, {"formula": "y ~ x1 + x3"}),
        (PAPER | {"missing_outcomes": 0.3, "group_size": RARE_ENDS}, {"missing": "model"}),
        (PAPER | {"error": {"variance": [1, 1]}}, {"categories": False}),
        (on_roster(RARE_ROOMS, groups=40), {}),
        (on_roster(RARE_ROOMS, groups=40), {"formula": "y ~ scale(x)"}),
        (on_roster(WITH_GAPS), {}),
        (on_roster(WITH_GAPS, groups=40), {"formula": "y ~ scale(x)", "categories": False}),
    ],
)
def test_the_names_are_the_designs_in_every_replication(run_here, config, options):
    study = run_here(config | {"estimators": BY_SIZE | options})
    found = by_replication(study)
    names = {f"sigma2_{kind}[size {m}]" for kind in ("alpha", "eps") for m in (3, 9)}
    assert set(found) == {"lambda", *names}
    assert found.notna().all(axis=None)
    assert names <= set(study.summary().query("statistic == 'bias'").parameter)


@pytest.mark.slow
@pytest.mark.parametrize(
    "config", [PAPER | {"group_size": poisson_sizes}, on_roster(poisson_rooms, groups=60)]
)
def test_the_sizes_of_a_function_are_those_of_its_trials(run_here, config):
    study = run_here(config | {"estimators": BY_SIZE})
    assert by_replication(study).shape == (6, 5)
    assert study.failures().empty
    assert len(study.summary().query("statistic == 'bias' and parameter.str.contains('size')")) == 4


@pytest.mark.slow
@pytest.mark.parametrize("options", [BY_SIZE, BY_CATEGORY])
def test_a_resample_that_lacks_a_category_keeps_the_others_names(run_here, options):
    data = rooms([2, 9, *[3, 4, 5, 7] * 15], ["a", "a", *["b"] * 60])
    data["pool"] = data.room // 2  # The two groups of a come together.
    noise = {"error": {"variance": [100, 1]}, "group_effect": {"variance": 0.5}}
    config = on_roster(data, **noise, groups=40, replications=12, estimators=options)
    config["formula"] = "y ~ x | pool"
    study = run_here(config)
    found = by_replication(study)
    lacks_a = [set(peersim.simulate(config, replication=k).kind) == {"b"} for k in range(12)]
    assert 0 < sum(lacks_a) < 12
    assert set(found) - {"lambda"} <= truth_of(config).keys()
    of_a = found.filter(regex=r"\[a").columns
    assert found.loc[lacks_a, of_a].isna().all(axis=None)
    assert found.drop(columns=of_a).notna().all(axis=None)
    assert found.filter(regex=r"eps\[b").lt(5).all(axis=None)
    failures = study.failures().set_index("replication").message[np.flatnonzero(lacks_a)]
    assert failures.str.contains(f"no estimate of {of_a[0]}", regex=False).all()


def test_a_sample_with_only_the_smallest_size_has_all_but_the_other_components(run_here):
    sizes = {"distribution": "table", "sizes": [3, 9], "weights": [1e6, 1]}
    found = by_replication(run_here(PAPER | {"group_size": sizes, "estimators": BY_SIZE}))
    assert found.filter(like="size 9").isna().all(axis=None)
    assert found.filter(regex="lambda|size 3").notna().all(axis=None)


@pytest.mark.slow
def test_fit_gives_the_stored_estimates_where_a_sample_has_the_designs_sizes(assert_refits):
    config = on_roster(three_kinds(12), **MOVING, estimators=[BY_SIZE, BY_CATEGORY])
    assert_refits(config | {"replications": 2}, "y ~ x", group="room", category="kind")


@pytest.mark.slow
def test_a_sweep_is_stored_replayed_and_extended(run_here, tmp_path):
    sweep = {"error.size_ratio": [1, 2], "group_effect.variance": [[1, 2], [0, 1]]}
    config = PAPER | {"name": "s", "sweep": sweep, "estimators": BY_SIZE, "missing_outcomes": 0.1}
    run_here(config, replications=2, out=tmp_path)
    study = run_here(config, replications=3, out=tmp_path)
    assert_frame_equal(study.estimates(), run_here(config, replications=3).estimates())
    design = "s[error.size_ratio=2,group_effect.variance=[0, 1]]"
    assert_frame_equal(
        peersim.simulate(tmp_path, design=design), peersim.simulate(config, design=design)
    )


def test_the_table_describes_the_design_and_labels_the_components(run_here):
    text = " ".join(run_here(PAPER | MOVING | {"estimators": BY_SIZE}).table("markdown").split())
    assert "variance 2 at the smallest size, and 0.25 times that at the largest" in text
    assert "σ²ε (size 9)" in text


@pytest.mark.parametrize("config", [PAPER, on_roster(three_kinds(5))])
@pytest.mark.parametrize("error", [{}, {"variance": 2}])
def test_a_ratio_of_1_changes_nothing(run_here, tmp_path, config, error):
    def stored(name, **keys):
        run_here(config | keys, out=tmp_path / name)
        return json.loads((tmp_path / name / "manifest.json").read_text(encoding="utf-8"))

    plain = stored("plain", **({"error": error} if error else {}))
    assert stored("one", error=error | {"size_ratio": 1})["designs"] == plain["designs"]
    assert "size_ratio" not in json.dumps(plain)
    with pytest.raises(peersim.RunError, match=r"'error\.size_ratio' was null and is now 2"):
        stored("plain", error=error | {"size_ratio": 2})


@pytest.mark.parametrize("key", ["error", "group_effect"])
@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (PAPER | {"group_size": fixed(4)}, "needs groups of different sizes"),
        (on_roster(rooms([4] * 20, ["a"] * 20)), "needs groups of different sizes"),
        (PAPER | {"group_size": poisson_sizes}, "unknown where a function draws"),
        (on_roster(poisson_rooms, groups=60), "unknown where a function draws"),
    ],
)
def test_a_ratio_needs_known_and_different_sizes(config, cause, key):
    with pytest.raises(ConfigError, match=rf"'{key}\.size_ratio' .*{cause}"):
        peersim.simulate(config | {key: {"size_ratio": 2}})


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (PAPER | {"error": {"size_ratio": 0}}, "'error.size_ratio' must leave a variance"),
        (PAPER | {"group_effect": {"size_ratio": -1}}, "must be at least 0"),
        (PAPER | {"group_effect": {"size_ratio": 1e12}}, "rounding would swamp"),
        (
            PAPER | {"group_size": uniform(3, 4), "category_from_size": 4} | MOVING,
            "'error.size_ratio' needs groups of different sizes within some category",
        ),
        (
            PAPER | {"error": {"variance": [1, 2, 3]}, "group_effect": {"variance": [1, 2]}},
            "'group_effect.variance' must be one number, or one for each of the 3 categories",
        ),
        (
            on_roster(three_kinds(5), group_effect={"variance": [1, 2]}),
            "'group_effect.variance' must be one number, or one for each value of 'kind'",
        ),
    ],
)
def test_other_faults_are_refused(config, message):
    with pytest.raises(ConfigError, match=message):
        peersim.simulate(config)


def test_a_check_takes_no_ratio():
    result = peersim.fit("y ~ x1", peersim.simulate(PAPER), group="group")
    with pytest.raises(ConfigError, match="leave 'size_ratio' out"):
        result.check(10, error={"size_ratio": 2})


def test_an_option_that_leaves_lambda_unidentified_is_refused_before_the_run():
    config = PAPER | {"group_size": uniform(3, 4), "covariates": "none"} | MOVING
    peersim.Experiment(**config)
    with pytest.raises(IdentificationError, match="may move with group size"):
        peersim.Experiment(**config, estimators=BY_SIZE)


@pytest.mark.parametrize(
    ("noise", "options"),
    [(MOVING, BY_SIZE), ({"group_effect": {"variance": [0.1, 2]}}, BY_CATEGORY)],
)
def test_the_expected_information_is_a_large_samples(noise, options):
    (design,) = designs_of(PAPER | noise | {"covariates": "same"})
    estimator = Qmle(**options, se="normal", tests=())
    found = estimator.estimate(design.draw(200_000, range(1)).whole)
    expected = lambda_variance(design.process, estimator)
    assert 200_000 * found.cov[0, 0, 0] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("noise", "options", "keys"),
    [
        (MOVING, BY_SIZE, []),
        (MOVING, "qmle", ["group_effect.size_ratio", "error.size_ratio"]),
        ({"error": {"size_ratio": 20}}, BY_SIZE, ["error.size_ratio"]),
        ({"group_effect": {"variance": [0, 1]}}, BY_CATEGORY, []),
        ({"group_effect": {"variance": [0, 1]}}, BY_SIZE, ["group_effect.variance"]),
    ],
)
def test_power_warns_of_a_variance_outside_the_qmles_model(noise, options, keys):
    config = PAPER | noise | {"estimators": options}
    plan = peersim.power(config, replications=10, max_groups=40, jobs=1, progress=False)
    assert [note["key"] for note in noted(plan, "power_of_wrong_model")] == keys
