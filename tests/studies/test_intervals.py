"""The confidence sets that an experiment stores, against `fit` on each of its samples."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import peersim
from peersim.errors import ConfigError, DataError
from peersim.inference.sets import ConfidenceSets
from peersim.model.numerics.compiled import Job
from peersim.simulation.config.design import Design
from peersim.simulation.draws import decode, encode, join
from peersim.simulation.execution.chunks import Chunk, compute, remaining

pytestmark = pytest.mark.filterwarnings("ignore::peersim.errors.PeersimWarning")

LEVEL = 0.9
OF_A_FIT = {
    "lr": lambda fit: fit.lr_interval(),
    "score": lambda fit: fit.score_interval(),
    "anderson_rubin": lambda fit: fit.ar_interval(),
    "cautious": lambda fit: [fit.sensitivity().interval],
    "joint": lambda fit: [fit.sensitivity().joint_interval],
}


def sizes(low, high):
    return {"distribution": "uniform", "low": low, "high": high}


def make_roster():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(48), rng.integers(2, 7, 48))
    rows = len(group)
    frame = pd.DataFrame({"g": group, "school": group // 6, "c": group % 2})
    frame[["x", "w", "y"]] = rng.normal(size=(rows, 3))
    frame["f"] = rng.choice(list("abc"), rows, p=[0.6, 0.37, 0.03])
    frame["rare"] = 1.0 * np.isin(group, [3, 9, 20, 31]) + (np.arange(rows) == 0)
    frame["holed"] = frame.x.mask(rng.random(rows) < 0.08)
    frame["lost"] = frame.y.mask(rng.random(rows) < 0.15)
    return frame


def members(rng, groups):
    group = np.repeat(np.arange(groups), rng.integers(2, 6, groups))
    return pd.DataFrame({"g": group, "x": rng.normal(size=len(group))})


PAPER = {"groups": 40, "group_size": sizes(2, 6), "lambda": 0.3, "level": LEVEL}
ROSTER = {"data": make_roster(), "group": "g", "lambda": 0.3, "beta": {"w": 1}, "level": LEVEL}
DRAWN = PAPER | {"variables": {"x": "normal", "noise": "normal", "seen": "x + noise"}}
DRAWN |= {"formula": "y ~ x + peer(x)", "beta": {"x": 1}}
# With this sorting, the row group_means gives an end of the cautious interval.
SORTED = DRAWN | {"formula": "y ~ x + group_mean(noise)", "groups": 300}
SORTED |= {"beta": {"x": 1, "group_mean(noise)": 2}}
ONE_SIZE = {"group_size": sizes(3, 3), "error": {"variance": [0.25, 4]}}
# Each is an experiment, and the QMLE's options.
DESIGNS = {
    "paper": (PAPER, {}),
    "pools and gaps": (PAPER | {"pools": {"groups": 5}, "missing_outcomes": 0.3}, {}),
    "dropped rows": (PAPER | {"missing_outcomes": 0.2, "covariates": "same"}, {}),
    "categories": (PAPER | {"category_from_size": [4], "groups": 20}, {}),
    "large groups": (PAPER | {"group_size": sizes(13, 25), "covariates": "none"}, {}),
    "one size": (PAPER | {"group_size": sizes(4, 4)}, {}),
    "no room": (PAPER | {"groups": 8}, {}),
    "few sizes": (PAPER | {"groups": 14, "group_size": sizes(2, 9)}, {"error_variance": "size"}),
    "own formula": (DRAWN, {"formula": "y ~ seen + peer(noise)"}),
    "sorted": (SORTED, {"formula": "y ~ x + peer(x) + noise"}),
    "tied": (SORTED | ONE_SIZE, {"formula": "y ~ x + peer(x) + noise"}),
    "kept": (ROSTER | {"formula": "lost ~ holed + w + C(f) | school"}, {}),
    "resampled": (ROSTER | {"formula": "y ~ peer(x) + w + C(f) + rare", "groups": 30}, {}),
    "function": (ROSTER | {"data": members, "formula": "y ~ x", "beta": {}, "groups": 30}, {}),
}


def draws_of(config, estimator, *chunks):
    """One estimator's results, computed in these chunks and read back from their archives."""
    design = Design.of(config | {"estimators": [estimator]})
    parts = []
    for numbers in chunks:
        outcome = compute(Chunk(design, design.groups[0], numbers, Job()))
        parts.append(decode(encode(outcome, "here"), "here", numbers))
    (draws,) = join(parts).values()
    return draws


def fit_of(config, estimator, replication):
    model = Design.of(config).process.true_model
    options = {key: value for key, value in estimator.items() if key != "intervals"}
    return peersim.fit(
        options.pop("formula", model.formula),
        peersim.simulate(config, replication=replication),
        group=list(model.roles.group),
        category=model.roles.category,
        estimator=options.pop("method"),
        level=LEVEL,
        **options,
    )


def assert_equal_to_fits(config, estimator, replications):
    draws = draws_of(config, estimator, replications)
    for row, replication in enumerate(replications):
        fit = fit_of(config, estimator, replication)
        for name in estimator["intervals"]:
            stored = draws.intervals[name]["lambda"].pieces(row)
            assert_allclose(stored, OF_A_FIT[name](fit), atol=1e-7, err_msg=f"{name} {replication}")
    return draws


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_lr_cautious_and_joint_intervals_are_those_of_fit(name):
    config, options = DESIGNS[name]
    estimator = {"method": "qmle", "intervals": ["lr", "cautious", "joint"], **options}
    assert_equal_to_fits(config, estimator, range(2))


@pytest.mark.slow
def test_a_set_in_two_pieces_keeps_them():
    config = PAPER | {"groups": 20, "group_size": sizes(13, 25), "covariates": "same"}
    estimator = {"method": "qmle", "intervals": ["lr"]}
    draws = assert_equal_to_fits(config, estimator, range(612, 614))
    sets = draws.intervals["lr"]["lambda"]
    (_, first_high), (second_low, _) = sets.pieces(0)
    assert not sets.holds((first_high + second_low) / 2)[0]


@pytest.mark.slow
def test_score_sets_are_those_of_fit():
    config = PAPER | {"missing_outcomes": 0.01, "groups": 25}
    estimator = {"method": "qmle", "intervals": ["score"], "missing": "model"}
    assert_equal_to_fits(config, estimator, range(3))


def test_anderson_rubin_sets_are_those_of_fit_however_weak_the_instruments():
    config = PAPER | {"beta": [1, 0.1, 0.1, 1]}
    estimator = {"method": "2sls", "intervals": ["anderson_rubin"]}
    draws = assert_equal_to_fits(config, estimator, range(6))
    assert np.isinf(draws.intervals["anderson_rubin"]["lambda"].length).any()


@pytest.mark.parametrize("method", ["qmle", "cmle", "2sls", "reduced_form"])
def test_wald_intervals_are_those_of_conf_int(method):
    config = ROSTER | {"formula": "y ~ x + peer(x) + w"}
    estimator = {"method": method, "intervals": ["wald"]}
    stored = draws_of(config, estimator, range(2)).intervals["wald"]
    expected = fit_of(config, estimator, 1).conf_int()
    assert list(stored) == list(expected.index)
    assert_allclose([sets.ends[1, 0] for sets in stored.values()], expected, atol=1e-7)


def test_grahams_lambda_takes_over_the_interval_of_gamma2():
    config = PAPER | {"error": {"variance": [0.25, 4]}, "covariates": "none", "groups": 400}
    estimator = {"method": "graham", "intervals": ["wald"]}
    stored = draws_of(config, estimator, range(1)).intervals["wald"]
    gamma2 = fit_of(config, estimator, 0).conf_int().loc["gamma2"].to_numpy()
    assert_allclose(stored["gamma2"].ends[0, 0], gamma2)
    assert_allclose(stored["lambda"].ends[0, 0], 1 - gamma2**-0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "intervals"),
    [
        ("paper", "qmle", "wald,lr,score"),
        ("pools and gaps", "qmle", "cautious,joint"),
        ("few sizes", "qmle", "lr,cautious"),
        ("resampled", "2sls", "wald,anderson_rubin"),
    ],
)
def test_the_ends_do_not_depend_on_the_chunk(name, method, intervals):
    config, options = DESIGNS[name]
    estimator = {"method": method, "intervals": intervals, **options}
    whole = draws_of(config, estimator, range(4))
    cut = draws_of(config, estimator, range(1), range(1, 4))
    for interval, own in whole.intervals.items():
        for parameter, sets in own.items():
            assert_array_equal(cut.intervals[interval][parameter].ends, sets.ends)
    assert_array_equal(draws_of(config, estimator | {"intervals": []}, range(4)).params, cut.params)


def test_sets_that_are_in_pieces_empty_or_undefined():
    sets = ConfidenceSets.of([[(-1, -0.5), (0, 0.5)], [(-np.inf, 0)], [], None])
    assert sets.is_defined.tolist() == [True, True, True, False]
    assert_array_equal(sets.length, [1.5, np.inf, 0, np.nan])
    assert_array_equal(sets.lowest, [-1, -np.inf, np.nan, np.nan])
    assert_array_equal(sets.highest, [0.5, 0, np.nan, np.nan])
    assert sets.holds(-0.25).tolist() == [False, True, False, False]
    assert [sets.pieces(row) for row in (1, 2, 3)] == [[(-np.inf, 0)], [], None]


@pytest.mark.parametrize(
    ("returned", "pieces"),
    [
        ((0.1, -0.2, 0.4), [(-0.2, 0.4)]),
        ({"lambda": [0.1, -np.inf, np.inf]}, [(-np.inf, np.inf)]),
        ((0.1, 0.4, -0.2), None),
        ((0.1, np.nan, 0.4), None),
    ],
)
def test_a_function_may_give_an_interval(returned, pieces):
    draws = draws_of(PAPER, {"method": lambda frame: returned}, range(2))
    assert draws.intervals["interval"]["lambda"].pieces(1) == pieces
    assert draws.params.tolist() == [[0.1], [0.1]]
    assert np.isnan(draws.std_errors).all()


def test_a_function_with_standard_errors_has_walds_interval():
    draws = draws_of(PAPER, {"method": lambda frame: (0.1, 2), "intervals": "wald"}, range(1))
    assert_allclose(draws.intervals["wald"]["lambda"].pieces(0), [(-3.18971, 3.38971)], atol=1e-5)


def test_a_fit_shows_a_functions_interval_and_checks_it():
    def around_zero(frame):
        return 0.0, -0.5, 0.25

    fit = peersim.fit("y ~ x", ROSTER["data"], group="g", estimator=around_zero)
    assert any("[-0.5, 0.25]" in note.replace("−", "-") for note in fit.notes)
    check = fit.check(10, progress=False)
    assert check.coverages == {"interval": 1.0}
    assert "function's interval" in check.summary()


def test_an_interval_that_the_estimator_lacks_is_refused():
    with pytest.raises(ConfigError, match=r"cannot have 'lr'.* has wald, anderson_rubin"):
        Design.of(PAPER | {"estimators": [{"method": "2sls", "intervals": ["lr"]}]})
    with pytest.raises(ConfigError, match="'intervals' is for experiments"):
        peersim.fit("y ~ x", ROSTER["data"], group="g", intervals=["lr"])


def test_a_sample_that_cannot_be_drawn_is_a_failure(monkeypatch):
    draw = Design.draw

    def failing(design, groups, numbers):
        if 1 in numbers:
            raise DataError("log(x) is undefined.")
        return draw(design, groups, numbers)

    monkeypatch.setattr(Design, "draw", failing)
    draws = draws_of(PAPER, {"method": "qmle", "intervals": ["lr"]}, range(3))
    assert list(draws.failures()) == [1]
    assert draws.intervals["lr"]["lambda"].is_defined.tolist() == [True, False, True]


@pytest.mark.parametrize(("formula", "length"), [("y ~ seen", 300), ("y ~ scale(seen)", 100)])
def test_only_a_formula_that_cannot_be_batched_shortens_the_chunks(formula, length):
    estimators = [{"method": "qmle", "formula": formula}]
    design = Design.of(DRAWN | {"replications": 300, "estimators": estimators})
    assert len(next(remaining(design, 40, []))) == length
