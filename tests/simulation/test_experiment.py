import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest

from peersim import ConfigError, Experiment
from peersim.simulation.config.experiment import choose_design, designs_of

SIZES = {"distribution": "uniform", "low": 2, "high": 6}
BASE = {"groups": 50, "group_size": SIZES, "lambda": 0.5}


def test_a_sweep_is_every_combination():
    sweep = {"lambda": [0, 0.5], "error.variance": [1, [0.5, 1.5]]}
    designs = designs_of(BASE | {"name": "s", "error": "normal", "sweep": sweep})
    assert [(one.name, one.process.lambda_, len(one.process.levels)) for one in designs] == [
        ("s[lambda=0,error.variance=1]", 0, 1),
        ("s[lambda=0,error.variance=[0.5, 1.5]]", 0, 2),
        ("s[lambda=0.5,error.variance=1]", 0.5, 1),
        ("s[lambda=0.5,error.variance=[0.5, 1.5]]", 0.5, 2),
    ]


def test_numpy_and_pandas_values_are_plain_values():
    numeric = Experiment(
        groups=pd.Series([50, 100]),
        group_size={**SIZES, "low": np.int64(2)},
        beta=np.ones(4),
        seed=np.array(3),
        sweep={"lambda_": np.float32([0.3]), "error.variance": np.array([[0.5, 1.5]])},
    )
    sweep = {"lambda": [0.3], "error.variance": [[0.5, 1.5]]}
    plain = BASE | {"groups": [50, 100], "beta": [1, 1, 1, 1], "seed": 3, "sweep": sweep}
    assert designs_of(numeric) == designs_of(plain)


def test_names_hold_no_rounding_noise_or_addresses():
    def distribution(rng, n, scale):
        return scale * rng.standard_normal(n)

    sweep = {"lambda": [3 * 0.1], "error": [partial(distribution, scale=1)]}
    assert Experiment(**BASE, name="s", sweep=sweep).designs == ["s[lambda=0.3,error=distribution]"]


def test_an_experiment_keeps_its_own_copy():
    sizes = dict(SIZES)
    experiment = Experiment(groups=50, group_size=sizes, lambda_=0.5)
    sizes["high"] = 60
    assert designs_of(experiment)[0].process.shape.mean_size == 4


def test_arguments_replace_keys_but_not_swept_ones():
    (design,) = designs_of(BASE, groups=range(20, 40, 10), seed=None)
    assert (design.groups, design.seed) == ((20, 30), 0)
    with pytest.raises(ConfigError, match="'seed' is swept"):
        designs_of(BASE | {"sweep": {"seed": [1, 2]}}, seed=3)


def test_designs_are_told_apart_by_name():
    with pytest.raises(ConfigError, match="two designs are named 'experiment'"):
        designs_of([BASE, BASE])
    designs = designs_of([BASE | {"name": "first"}, BASE | {"name": "second"}])
    assert choose_design(designs, "second") is designs[1]
    with pytest.raises(ConfigError, match="name one with design="):
        choose_design(designs, None)


def endless():
    mapping = {}
    mapping["variance"] = mapping
    return mapping


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        ({"groups": 10**7}, "at most 1,000,000"),
        ({"groups": range(5, 200)}, "at most 100"),
        ({"group_size": {**SIZES, "high": 10**9}}, "at most 10,000"),
        ({"groups": 10**6, "group_size": {**SIZES, "high": 100}}, "limit is 20,000,000"),
        ({"sweep": {"seed": range(100), "replications": range(1, 100)}}, "9,900 designs"),
        ({"sweep": {"seed": range(10**15)}}, "50,000 values"),
        ({"groups": itertools.count(5)}, "50,000 values"),
        ({"beta": np.broadcast_to(1.0, 10**12)}, "50,000 values"),
        ({"error": endless()}, "20 levels"),
    ],
)
def test_limits(keys, limit):
    with pytest.raises(ConfigError, match=limit):
        designs_of(BASE | keys)


def test_the_random_stream_depends_on_the_process_alone():
    def key(**keys):
        return designs_of(BASE | keys)[0].process.stream_key()

    others = {"name": "x", "replications": 7, "estimators": "cmle", "null_lambda": 0, "groups": 9}
    assert key() == key(**others) == key(beta=[1, 1, 1, 1], error="normal")
    assert key() != key(covariates="same")


def test_the_keys_on_offer_are_those_that_a_user_may_write():
    with pytest.raises(ConfigError, match=r"Choose from: name, groups, .*, estimators, sweep, "):
        Experiment(**BASE, xyz=1)
    with pytest.raises(ConfigError, match=r"Choose from: method, label, .*truth, options\."):
        Experiment(**BASE, estimators={"method": lambda sample: 0, "xyz": 1})
