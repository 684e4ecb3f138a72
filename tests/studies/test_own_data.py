"""Experiments on a researcher's own roster, or on a function that draws one."""

import hashlib
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import peersim
from peersim import ConfigError, IdentificationError, PeersimWarning, RunError
from peersim.simulation.execution import chunks

EXAMPLES = Path(__file__).parents[2] / "configs" / "examples"
POOLED, PLAIN = "math ~ girl + peer(girl) + small | school", "math ~ girl + peer(girl) + small"
ESTIMATORS = [
    {"method": "qmle"},
    {"method": "qmle", "likelihood": "full", "missing": "drop", "categories": False},
    {"method": "qmle", "missing": "model", "formula": "math ~ girl"},
    {"method": "qmle", "formula": "math ~ girl + C(school)"},
    {"method": "qmle", "formula": "I(math / 10) ~ girl | school"},
    {"method": "cmle"},
    {"method": "2sls"},
    {"method": "naive_ols"},
]


@pytest.fixture
def classes():
    return pd.read_csv(EXAMPLES / "classes.csv")


@pytest.fixture
def config(classes):
    return {
        "name": "own",
        "data": classes,
        "formula": POOLED,
        "group": "classroom",
        "category": "small",
        "replications": 4,
        "lambda": 0.3,
        "beta": {"girl": 2, "peer(girl)": 3, "small": 0.5},
        "error": {"variance": [1, 2]},
    }


@pytest.fixture
def project(tmp_path):
    """The example's experiment file, in a folder with its data."""
    (folder := tmp_path / "project").mkdir()
    for name in ("classes.csv", "classes.yaml"):
        shutil.copy(EXAMPLES / name, folder)
    return folder / "classes.yaml"


def rooms(rng, groups):
    room = np.repeat(np.arange(groups), rng.integers(2, 7, groups))
    return pd.DataFrame({"room": room, "x": rng.normal(size=len(room))})


def with_outcome(rng, groups):
    frame = rooms(rng, groups)
    return frame.assign(y=frame.x + rng.normal(size=len(frame)))


DRAWN = {"data": rooms, "groups": 60, "formula": "y ~ x + peer(x)", "group": "room"}
DRAWN |= {"lambda": 0.2, "beta": {"x": 1}, "replications": 4}


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, 70])
@pytest.mark.parametrize("formula", [POOLED, PLAIN])
def test_fit_gives_the_stored_estimates(config, assert_refits, formula, groups):
    keys = {"formula": formula, "estimators": ESTIMATORS} | ({"groups": groups} if groups else {})
    assert_refits(config | keys, formula, group="classroom", category="small")


@pytest.mark.slow
@pytest.mark.parametrize("term", ["center(age)", "gappy", "rare"])
def test_a_resample_is_fitted_as_its_own_data_would_be(config, classes, assert_refits, term):
    age = np.random.default_rng(0).normal(size=len(classes))
    data = classes.assign(age=age, gappy=np.where(age > 1, np.nan, age))
    data["rare"] = (data.classroom == "3a") * age
    formula = f"math ~ girl + {term}"
    keys = {"data": data, "formula": formula, "groups": 40, "beta": {"girl": 1}}
    keys["estimators"] = [{"method": "qmle", "missing": "model"}]
    assert_refits(config | keys, formula, group="classroom", category="small")


@pytest.mark.slow
@pytest.mark.parametrize("data", [rooms, with_outcome])
def test_fit_gives_the_stored_estimates_of_a_function(assert_refits, data):
    assert_refits(DRAWN | {"data": data}, DRAWN["formula"], group="room")


def test_the_outcome_obeys_the_model_with_unseen_members_among_the_peers(config, classes):
    quiet = {"error": {"variance": 1e-8}, "group_effect": {"variance": 0}}
    sample = peersim.simulate(config | quiet)
    assert_frame_equal(sample.drop(columns="math"), classes.drop(columns="math"))
    assert sample.math.isna().equals(classes.math.isna())
    for _, one in sample.groupby("classroom"):
        peers = (1 - np.eye(len(one))) / (len(one) - 1)
        signal = 2 * one.girl + 3 * peers @ one.girl + 0.5 * one.small
        expected = np.linalg.solve(np.eye(len(one)) - 0.3 * peers, signal)
        assert_allclose(one.math.dropna(), expected[one.math.notna()], atol=2e-3)


@pytest.mark.slow
def test_the_estimates_centre_on_the_truth(config, run_here):
    keys = {"groups": 1500, "error": {"distribution": "student_t", "df": 8, "variance": [1, 2]}}
    summary = run_here(config | keys, replications=40).summary()
    bias = summary.query("statistic == 'bias'").set_index("parameter")
    variances = ["sigma2_alpha", "sigma2_eps[0]", "sigma2_eps[1]"]
    assert list(bias.index) == ["lambda", *variances, "girl", "peer(girl)", "small"]
    assert (bias.value.abs() < 4 * bias.mcse).all()


def test_a_resample_has_whole_pools_but_for_the_last(config):
    sample = peersim.simulate(config, groups=50)
    assert sample.groupby("school").classroom.nunique().tolist() == [4] * 12 + [2]
    assert sample.classroom.nunique() == 50


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"groups": 50}])
def test_a_replication_is_the_same_in_any_batch(config, run_here, monkeypatch, keys):
    config |= keys | {"estimators": ["qmle", {"method": "cmle", "missing": "drop"}]}
    together = run_here(config).estimates()
    monkeypatch.setattr(chunks, "_BATCH_ROWS", 1)
    assert_frame_equal(run_here(config).estimates(), together, check_exact=True)


def test_a_file_and_its_frame_give_the_same_numbers(config, run_here):
    from_file = run_here(config | {"data": EXAMPLES / "classes.csv"}).estimates()
    assert_frame_equal(run_here(config).estimates(), from_file, check_exact=True)


def test_a_function_estimator_gets_the_users_columns(config, classes, run_here):
    def look(sample):
        return {"lambda": sample.math.isna().sum(), "girl": sample.pop("note").str.len().mean()}

    keys = {"data": classes.assign(note="abc"), "estimators": look}
    found = run_here(config | keys).estimates().groupby("parameter").estimate.mean()
    assert found.to_dict() == {"lambda": classes.math.isna().sum(), "girl": 3}


def test_coefficients_are_swept_by_their_names(config, classes, run_here):
    keys = {"data": classes.assign(Age=classes.girl * classes.index), "beta": {}}
    keys |= {"formula": "math ~ np.sqrt(Age + 1)", "sweep": {"beta.np.sqrt(Age + 1)": [0, 2]}}
    means = run_here(config | keys).summary().query("statistic == 'mean'")
    slopes = means[means.parameter == "np.sqrt(Age + 1)"]
    assert_allclose(slopes.value, slopes["beta.np.sqrt(Age + 1)"], atol=0.1)


def test_terms_in_a_file_may_differ_only_in_case(classes, run_here, tmp_path):
    classes.assign(x=classes.girl, X=classes.small).to_csv(tmp_path / "cased.csv", index=False)
    (path := tmp_path / "cased.yaml").write_text(
        "{data: cased.csv, formula: math ~ x + X, group: classroom, lambda: 0, replications: 2,"
        " beta: {x: 0, X: 0}, sweep: {beta.x: [10], beta.X: [-20]}}"
    )
    rows = run_here(path).summary().set_index(["statistic", "parameter"]).value
    assert (rows["mean"] - rows["bias"])[["x", "X"]].tolist() == pytest.approx([10, -20])


@pytest.mark.slow
def test_a_stored_run_knows_its_data_and_holds_none_of_it(project, run_here, tmp_path):
    data, out = project.with_suffix(".csv"), project.parent / "run"
    run_here(project, replications=3, out=out)
    (design,) = json.loads((out / "manifest.json").read_text())["designs"]
    assert design["config"]["data"]["sha256"] == hashlib.sha256(data.read_bytes()).hexdigest()
    texts = [path.read_text() for path in out.rglob("*.[cjmt][sde]*[vnd]")]
    assert not any(re.search(r"\b17b\b", text) for text in texts)  # A checksum may hold it.

    moved = project.parent.rename(tmp_path / "moved")
    project, data, out = moved / project.name, moved / data.name, moved / "run"
    extended = run_here(project, replications=5, out=out, jobs=2)
    assert_frame_equal(extended.estimates(), run_here(project, replications=5).estimates())
    replayed = peersim.simulate(out, groups=96, replication=4)
    assert_frame_equal(replayed, peersim.simulate(project, replication=4))
    with pytest.raises(RunError, match="the groups were kept as they are"):
        run_here(project, replications=5, groups=96, out=out)

    data.write_text(data.read_text() + "24,24d,0,1,500\n")
    with pytest.raises(RunError, match="the data have changed"):
        run_here(project, replications=5, out=out)
    with pytest.raises(RunError, match="has changed since the run"):
        peersim.simulate(out)
    data.unlink()
    assert peersim.load(out).table() == extended.table()
    with pytest.raises(RunError, match="which is not there"):
        peersim.simulate(out)


def test_a_changed_frame_is_not_resumed(config, classes, run_here, tmp_path):
    run_here(config, out=tmp_path)
    run_here(config | {"data": classes.copy()}, replications=5, out=tmp_path)
    with pytest.raises(RunError, match="the data have changed"):
        run_here(config | {"data": classes.assign(girl=1 - classes.girl)}, out=tmp_path)


@pytest.mark.parametrize("where", ["design", "estimator", "paper"])
def test_a_formula_runs_no_code(config, small, tmp_path, where):
    formula = f"math ~ I(open({str(tmp_path / 'made')!r}, 'w').write('x') + girl)"
    own = {"estimators": {"method": "qmle", "formula": formula}}
    keys = {
        "design": config | {"formula": formula},
        "estimator": config | own,
        "paper": small | own,
    }
    with pytest.raises(peersim.PeersimError, match="open"):
        peersim.Experiment(**keys[where])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"beta": {"gril": 1}}, r"'beta\.gril' is not a coefficient.*Did you mean 'girl'"),
        ({"beta": {"Intercept": 1}}, r"'beta\.Intercept' is not a coefficient"),
        ({"beta": [1, 2]}, "'beta' must name its terms"),
        ({"formula": f"{PLAIN} + I(2 * girl)", "beta": {"I(2 * girl)": 1}}, "no coefficient"),
        ({"error": {"variance": [1, 2, 3]}}, "one for each value of 'small': 0, 1"),
        ({"formula": "log(math) ~ girl", "beta": {}}, "a plain name left of ~"),
        ({"group_size": 4}, "'group_size' is for groups that are drawn"),
        ({"data": "nowhere.csv"}, "no such file"),
        ({"group": "class"}, "no column 'class'"),
        ({"estimators": "gmm"}, "estimator 'gmm'.*cannot absorb pools"),
    ],
)
def test_refusals(config, keys, message):
    with pytest.raises(ConfigError, match=message):
        peersim.Experiment(**config | keys)


@pytest.mark.parametrize("outcome", ["pretest", "I(2 * pretest)"])
def test_an_estimators_formula_must_fit_the_outcome_that_is_drawn(config, classes, outcome):
    keys = {"estimators": {"method": "qmle", "formula": f"{outcome} ~ girl"}}
    with pytest.raises(ConfigError, match="'qmle': its formula must have 'math' left of ~"):
        peersim.Experiment(**config | keys | {"data": classes.assign(pretest=classes.math)})


def test_a_design_is_refused_only_for_an_estimator_that_cannot_work():
    pairs = pd.DataFrame({"room": np.arange(100) // 2, "x": np.sin(np.arange(100))})
    config = {"data": pairs, "formula": "y ~ x + peer(x)", "group": "room", "lambda": 0.2}
    paper = {"groups": 50, "group_size": {"distribution": "fixed", "size": 2}, "lambda": 0.2}
    able = [{"method": "qmle", "group_effect": False}, "naive_ols", lambda sample: 0]
    # With no effect of x, leaving out its peer mean identifies nothing.
    for keys in (config, config | {"formula": "y ~ x"}, paper | {"covariates": "same"}):
        peersim.Experiment(**keys, estimators=able)
        with pytest.raises(IdentificationError, match="estimator 'qmle': λ is not identified"):
            peersim.Experiment(**keys)
        assert len(peersim.simulate(keys)) == 100  # Drawing a sample needs no estimator.


def test_a_functions_own_outcome_is_kept_and_has_only_the_truths_that_are_named(run_here):
    config = DRAWN | {"data": lambda rng, groups: with_outcome(np.random.default_rng(1), groups)}
    assert_frame_equal(peersim.simulate(config), with_outcome(np.random.default_rng(1), 60))
    biased = run_here(config).summary().query("statistic == 'bias'").parameter
    assert set(biased) == {"lambda", "Intercept", "x", "peer(x)"}


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rng, groups: None, "must return a data frame with a row for each member"),
        (lambda rng, groups: rooms(rng, groups).drop(columns="room"), "no column 'room'"),
        (lambda rng, groups: rooms(rng, groups).drop(columns="x"), "no column 'x'"),
        (lambda groups: None, "cannot be called with 2 argument"),
    ],
)
def test_a_function_that_returns_the_wrong_thing(function, message):
    with pytest.raises(ConfigError, match=message):
        peersim.Experiment(**DRAWN | {"data": function})


def test_a_function_that_no_package_registers():
    with pytest.raises(ConfigError, match=r"No package registers any under peersim\.processes"):
        peersim.Experiment(**DRAWN | {"data": {"process": "tracked"}})


def test_a_function_that_fails_now_and_then_is_counted(run_here):
    def moody(rng, groups, share):
        return None if rng.random() < share else rooms(rng, 2 * groups)

    data = {"process": moody, "options": {"share": 0.5}}
    with pytest.warns(PeersimWarning, match="asked for 60 groups, but gave 120"):
        failures = run_here(DRAWN | {"data": data}, replications=12).failures()
    assert 0 < len(failures) < 12
    assert failures.message.str.contains("must return a data frame").all()


def test_the_first_guess_of_power_has_the_variance_of_a_large_resample(config, run_here):
    plan = peersim.power(config, replications=1, max_groups=10, jobs=1, progress=False)
    config |= {"groups": 20_000, "estimators": {"method": "qmle", "se": "normal"}}
    error = run_here(config).estimates().query("parameter == 'lambda'").std_error.mean()
    # A 5% test has a power of 0.8 where the truth is 2.8 standard errors from the null.
    assert plan.asymptotic_groups == pytest.approx(20_000 * (2.8 * error / 0.3) ** 2, rel=0.15)


@pytest.mark.slow
def test_power_says_how_far_a_pilot_must_grow(config, run_here):
    config |= {"beta": {"girl": 20}, "lambda": 0.5}
    plan = peersim.power(config, test="robust_lr", replications=300, jobs=1, progress=False)
    keys = {"null_lambda": 0, "estimators": {"method": "qmle", "tests": "robust_lr"}}
    summary = run_here(config | keys, groups=plan.groups, replications=400, seed=9).summary()
    found = summary.query("statistic == 'robust_lr_rejection'").value.item()
    assert found == pytest.approx(0.8, abs=0.1)
    assert "robust LR test" in plan.summary()
