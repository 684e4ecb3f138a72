import json
import os
import runpy
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import peersim
from peersim import ConfigError, PeersimWarning, RunError


def figures(study, parameter="lambda"):
    rows = study.summary()
    return rows[rows.parameter == parameter].set_index("statistic").value


def uniform(rng, n):
    return rng.uniform(-(3**0.5), 3**0.5, n)


@pytest.mark.parametrize(
    ("result", "median_se"),
    [
        (0.25, np.nan),
        ((0.25, 0.1), 0.1),
        ({"lambda": np.float32(0.25)}, np.nan),
        ({"lambda": np.array([0.25, 0.1])}, 0.1),
        ({"lambda": (0.25, -1)}, np.nan),
    ],
)
def test_what_an_estimator_may_return(small, run_here, result, median_se):
    found = figures(run_here(small | {"estimators": lambda sample: result}))
    assert (found["bias"], found["failed"]) == (-0.25, 0)
    assert found["median_se"] == pytest.approx(median_se, nan_ok=True)


def test_an_estimator_may_return_a_fit(small, run_here):
    def own(sample):
        return peersim.fit("y ~ x1 + peer(x2) + x3", sample, group="group")

    study = run_here(small | {"estimators": [own, "qmle"]}, groups=100, replications=3)
    both = study.estimates().pivot(
        index=["replication", "parameter"], columns="estimator", values="estimate"
    )
    np.testing.assert_allclose(both.own, both.qmle, atol=1e-5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda sample: 1 / 0, "ZeroDivisionError: division by zero"),
        (lambda sample: None, "must return a mapping"),
        (lambda sample: {}, "must return a mapping"),
        (lambda sample: np.inf, "no finite estimate of lambda"),
    ],
)
def test_an_estimator_that_always_fails(small, run_here, tmp_path, function, message):
    study = run_here(small | {"estimators": function}, out=tmp_path)
    assert figures(study)["failed"] == 1
    assert study.failures().replication.tolist() == list(range(12))
    assert message in (tmp_path / "failures.csv").read_text()


def test_a_parameter_that_is_left_out_is_a_listed_failure(small, run_here):
    study = run_here(small | {"estimators": lambda s: {"odd" if len(s) % 2 else "even": 1}})
    assert figures(study, "odd")["failed"] + figures(study, "even")["failed"] == 1
    assert len(study.failures()) == 12


@pytest.mark.parametrize("keys", [{"seed": 5}, {"sweep": {"seed": [1, 2]}, "error": uniform}])
def test_a_failure_is_replayed_by_its_call(small, run_here, keys):
    def picky(sample):
        if len(sample) % 2:
            raise ValueError(sample.y.sum())
        return 0.5

    config = small | keys | {"estimators": [picky, "qmle"], "groups": [20, 30]}
    failures = run_here(config).failures()
    assert set(failures.estimator) == {"picky"}
    last = failures.iloc[-1]
    sample = eval(last.replay, {"peersim": peersim, "config": config})
    assert last.message == f"ValueError: {sample.y.sum()}"


def test_a_distribution_that_raises_fails_only_its_replication(small, run_here, tmp_path):
    def moody(rng, n):
        if n % 3 == 0:
            raise ValueError(f"not {n}")
        return rng.standard_normal(n)

    config = small | {"error": moody}
    study = run_here(config, out=tmp_path)
    failures = study.failures()
    assert 0 < len(failures) < 12
    assert figures(study)["failed"] == len(failures) / 12
    with pytest.raises(ConfigError, match=failures.message[0].split("drawn: ")[1]):
        eval(failures.replay[0], {"peersim": peersim, "config": config})
    with pytest.raises(ConfigError, match="passed from Python"):
        peersim.simulate(tmp_path)


def test_a_distribution_is_scaled_to_its_variance(small):
    keys = {"lambda": 0, "covariates": "none", "beta": 0, "group_effect": {"variance": 0}}
    error = {"distribution": lambda rng, n: rng.choice([-1, 1], n), "variance": 4}
    np.testing.assert_allclose(peersim.simulate(small | keys | {"error": error}).y.abs(), 2)


def test_a_distribution_that_is_not_standardised_warns(small):
    with pytest.warns(PeersimWarning, match="should have mean 0 and variance 1"):
        peersim.simulate(small | {"error": lambda rng, n: rng.exponential(size=n)})


def test_sizes_may_be_those_of_a_real_study(small):
    sizes = [3] * 10 + [8] * 20
    sample = peersim.simulate(small | {"group_size": lambda rng, groups: sizes})
    assert sorted(sample.groupby("group").size()) == sizes


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"group_size": lambda rng, n: np.ones(n)}, "'group_size' failed in each of 20 trials"),
        ({"error": lambda n: np.zeros(n)}, "'error' cannot be called with 2 argument"),
        ({"estimators": {"method": lambda s: 0, "options": {"k": 1}}}, "unexpected keyword"),
    ],
)
def test_a_function_that_cannot_work_is_refused(small, keys, message):
    with pytest.raises(ConfigError, match=message):
        peersim.Experiment(**small | keys)


def test_lambdas_run_in_workers(small, run_here):
    config = small | {
        "groups": [20, 30],
        "group_size": lambda rng, n: 2 + rng.poisson(3, n),
        "error": lambda rng, n: rng.laplace(scale=0.5**0.5, size=n),
        "estimators": ["qmle", {"method": lambda s, k: k * s.y.mean(), "options": {"k": 2}}],
    }
    study = run_here(config, jobs=2)
    assert study.failures().empty
    assert_frame_equal(study.estimates(), run_here(config).estimates(), check_exact=True)


def test_a_function_that_cannot_travel_is_explained(small, run_here):
    lock = threading.Lock()
    with pytest.raises(RunError, match="jobs=1"):
        run_here(small | {"estimators": lambda s: lock.locked()}, groups=[20, 30], jobs=2)


@pytest.mark.slow
def test_a_function_that_kills_every_worker_spares_the_parent(small, run_here):
    parent = os.getpid()

    def deadly(sample):
        if sample.group.max() == 30 and os.getpid() != parent:
            os._exit(1)
        return 0.5

    with pytest.raises(RunError, match="Workers died 3 times"):
        run_here(small | {"estimators": deadly}, groups=[20, 30], jobs=2)


def test_an_edited_function_is_a_different_run(small, run_here, tmp_path):
    run_here(small | {"estimators": lambda sample: 0.1}, out=tmp_path)
    run_here(small | {"estimators": lambda sample: 0.1}, out=tmp_path, replications=13)
    with pytest.raises(RunError, match=r"the function of 'estimators\.<lambda>' has changed"):
        run_here(small | {"estimators": lambda sample: 0.2}, out=tmp_path, replications=13)


def with_default(sample, fit=peersim.fit):
    return fit("y ~ x1", sample, group="group")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("function", [with_default, partial(peersim.fit, "y ~ x1", group="group")])
def test_an_earlier_releases_run_goes_on_with_a_function_that_holds_ours(
    small, run_here, tmp_path, function
):
    config = small | {"estimators": function}
    run_here(config, out=tmp_path, replications=2)
    path = tmp_path / "manifest.json"
    manifest = json.loads(path.read_text())
    (design,) = manifest["designs"]
    design["config"]["estimators"][0]["code"] = "of other bytecode"
    design["helpers"] = dict.fromkeys(design["helpers"], "of other bytecode")
    path.write_text(json.dumps(manifest))
    with pytest.raises(RunError, match="has changed"):
        run_here(config, out=tmp_path, replications=3)

    del manifest["fingerprint_version"]
    path.write_text(json.dumps(manifest))
    other = {"method": lambda sample: 0.1, "label": design["estimators"][0]}
    with pytest.raises(RunError, match="has changed"):
        run_here(small | {"estimators": other}, out=tmp_path)
    with pytest.warns(PeersimWarning, match="may go unseen this once"):
        run_here(config, out=tmp_path, replications=3)
    assert run_here(config, out=tmp_path, replications=4).completeness == (4, 4)


SCRIPT = """
SCALE, calls, log = 1, 0, []
def inner(value, shift=0):
    return 2 * value + shift
class Tool:
    def apply(self, value):
        return inner(value) + 3
def helper(value):
    global calls
    calls += 1
    log.append(lambda: value)
    return SCALE * Tool().apply(value)
def unused():
    return 4
estimators = lambda sample: helper(sample.y.mean())
group_size = lambda rng, n: rng.integers(2, 3 + int(helper(0)), n)
"""


def scripted(key, old="", new=""):
    exec(SCRIPT.replace(old, new), names := {"__name__": "__main__"})
    return {key: names[key]}


@pytest.mark.slow
@pytest.mark.parametrize("key", ["estimators", "group_size"])
@pytest.mark.parametrize(
    ("old", "new", "name"),
    [("2 *", "5 *", "inner"), ("shift=0", "shift=1", "inner"), ("+ 3", "+ 4", "Tool.apply")],
)
def test_so_is_one_whose_helper_was_edited(small, run_here, tmp_path, key, old, new, name):
    run_here(small | scripted(key), out=tmp_path)
    with pytest.raises(RunError, match=f"the function '{name}' has changed"):
        run_here(small | scripted(key, old, new), out=tmp_path, replications=13)


@pytest.mark.filterwarnings("error")
def test_only_a_changed_constant_warns(small, run_here, tmp_path):
    config = small | scripted("estimators")
    run_here(config, out=tmp_path)
    run_here(config, out=tmp_path, replications=13)  # Its counter and its log have grown.
    run_here(small | scripted("estimators", "return 4", "return 5"), out=tmp_path, replications=14)
    with pytest.warns(PeersimWarning, match="started with another value of SCALE, which"):
        run_here(small | scripted("estimators", "= 1, 0", "= 2, 0"), out=tmp_path, replications=15)


def test_the_example_shows_the_bias_of_ols(run_here):
    example = runpy.run_path(Path(__file__).parents[2] / "configs/examples/ols_bias.py")
    rows = run_here(example["EXPERIMENT"], groups=400, replications=20).summary()
    bias = rows.query("parameter == 'lambda' and statistic == 'bias'").groupby("estimator").value
    assert bias.min()["ols"] > 0.15
    assert bias.get_group("qmle").abs().max() < 0.03


@pytest.mark.slow
def test_an_estimator_gets_a_generator_for_each_replication(small, run_here, tmp_path):
    config = small | {"estimators": lambda sample, rng: rng.random()}
    whole = run_here(config, replications=120, groups=[20, 30]).estimates()
    assert whole.estimate.nunique() == 240
    run_here(config, replications=7, groups=20, out=tmp_path)
    grown = run_here(config, replications=120, groups=[20, 30], out=tmp_path, jobs=2)
    assert_frame_equal(grown.estimates(), whole, check_exact=True)
    assert not set(run_here(config, seed=1).estimates().estimate) & set(whole.estimate)


@pytest.mark.parametrize(
    "estimator",
    [lambda sample, rng=3: rng, {"method": lambda sample, rng: rng, "options": {"rng": 3}}],
)
def test_an_rng_that_has_a_value_keeps_it(small, run_here, estimator):
    assert set(run_here(small | {"estimators": estimator}).estimates().estimate) == {3}


@pytest.mark.parametrize("key", ["estimators", "error", "group_size"])
def test_a_captured_generator_warns(small, run_here, key):
    own = np.random.default_rng(5)
    functions = {
        "estimators": lambda sample: own.random(),
        "error": lambda rng, n: own.standard_normal(n),
        "group_size": lambda rng, n: own.integers(2, 6, n),
    }
    with pytest.warns(PeersimWarning, match="generator that was made outside it"):
        run_here(small | {key: functions[key]})


def raising(key, errors):
    """A function for `key` that raises the last of `errors`, if any, on samples of 30 groups."""

    def check(is_due):
        if is_due and errors:
            raise errors[-1]

    return {
        "estimators": lambda sample: check(sample.group.max() == 30) or sample.y.mean(),
        "group_effect": lambda rng, n: check(n == 30) or rng.standard_normal(n),
        "group_size": lambda rng, n: check(n == 30) or rng.integers(2, 6, n),
    }[key]


@pytest.mark.parametrize("key", ["estimators", "group_effect", "group_size"])
def test_a_lack_of_memory_stops_a_run_that_then_resumes(small, run_here, tmp_path, key):
    errors = [MemoryError()]
    config = small | {"groups": [20, 30], key: raising(key, errors)}
    with pytest.raises(MemoryError):
        run_here(config, out=tmp_path)
    assert peersim.load(tmp_path).completeness == (12, 24)
    errors.clear()
    assert run_here(config, out=tmp_path).failures().empty


@pytest.mark.parametrize("key", ["estimators", "group_effect", "group_size"])
def test_an_undecodable_message_is_escaped(small, run_here, tmp_path, key):
    function = raising(key, [OSError("no caf\udce9.csv")])
    run_here(small | {"groups": [20, 30], key: function}, out=tmp_path)
    assert (tmp_path / "failures.csv").read_text().count(r"OSError: no caf\udce9.csv") == 12
