"""A new estimator, process or test is one definition and one line of registration."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import pytest

import peersim
from peersim.estimators import ESTIMATORS, Estimator, Qmle, Wald
from peersim.estimators.estimates import Estimates
from peersim.inference.fit import ChiSquare
from peersim.inference.fit import Test as Registered
from peersim.inference.registry import TESTS
from peersim.parameters import PEER_EFFECT, Parameters
from peersim.sample.groups import Roles
from peersim.simulation.config import design
from peersim.simulation.processes import PROCESSES, Process
from peersim.simulation.processes.population import Shape, TrueModel
from peersim.simulation.processes.streams import generators


class Roommates(Process):
    """Pairs, with no covariates and no group effect."""

    roommates: bool

    @classmethod
    def takes(cls, keys):
        return "roommates" in keys

    @property
    def shape(self):
        return Shape(sizes=np.array([2]), shares=np.array([1.0]))

    @property
    def true_model(self):
        return TrueModel("y ~ 1", Roles(group=("room",)))

    def draw(self, streams, groups):
        noise = np.array([rng.normal(size=(groups, 2)) for rng in generators(streams.for_values)])
        return (noise + self.lambda_ * noise[..., ::-1]) / (1 - self.lambda_**2)

    def frame(self, batch, index):
        return pd.DataFrame({"y": batch[index].ravel(), "room": np.arange(batch[0].size) // 2})

    def truth(self):
        return {"lambda": self.lambda_}

    def describe(self):
        return "Roommates."


class VarianceRatio(Estimator):
    """In pairs, the standard deviations between and within are as 1 + λ to 1 − λ."""

    method: str = "variance_ratio"
    se: Literal["normal"] = "normal"

    title = "Variance ratio"
    capabilities = Wald.capabilities

    def _estimate(self, sample):
        between = 2 * sample.by_group(sample.means[:1]).var(axis=1)
        ratio = np.sqrt(between / sample.group_squares(sample.deviations[0]).mean(axis=1)[:, None])
        lam = (ratio - 1) / (ratio + 1)
        return Estimates(Parameters([PEER_EFFECT]), lam, np.nan * lam[..., None], "")


def doubled_ratio(fit, null, level):
    return ChiSquare(2 * fit.ratio(null), 1, "Doubled ratio", "")


@pytest.fixture
def experiment(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "variance_ratio", VarianceRatio)
    monkeypatch.setattr(design, "PROCESSES", (Roommates, *PROCESSES))
    monkeypatch.setitem(TESTS, "doubled", Registered(doubled_ratio, "doubled", of_lambda=True))
    monkeypatch.setattr(Qmle, "capabilities", replace(Qmle.capabilities, offers=tuple(TESTS)))
    qmle = {"method": "qmle", "group_effect": False, "tests": ["doubled"]}
    keys = {"roommates": True, "lambda": 0.3, "groups": 500, "replications": 4, "null_lambda": 0}
    return keys | {"estimators": ["variance_ratio", qmle]}


def test_experiments_know_all_three(experiment):
    study = peersim.run(experiment, jobs=1, progress=False)
    found = study.estimates().query("parameter == 'lambda'").groupby("estimator")
    qmle, ratio = found.get_group("qmle"), found.get_group("variance_ratio")
    np.testing.assert_allclose(qmle["estimate"], ratio["estimate"], atol=1e-6)
    np.testing.assert_allclose(qmle["estimate"], 0.3, atol=0.08)
    assert (qmle["p_doubled"] < 1e-6).all()


def test_fit_knows_the_estimator_and_the_test_and_claims_nothing_of_them(experiment):
    data = peersim.simulate(experiment)
    ratio = peersim.fit("y ~ 1", data, group="room", estimator="variance_ratio")
    qmle = peersim.fit("y ~ 1", data, group="room", group_effect=False, tests="doubled")
    assert ratio.params["lambda"] == pytest.approx(qmle.params["lambda"], abs=1e-6)
    assert "identified" not in ratio.summary()
    assert "Doubled ratio" in qmle.summary()


class Unclustered(VarianceRatio):
    robust: bool = False  # Other packages have an argument of this name.

    title = "Unclustered"
    capabilities = VarianceRatio.capabilities


def test_a_new_estimators_options_and_limits_are_its_own(experiment, monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "variance_ratio", Unclustered)
    data = peersim.simulate(experiment).eval("floor = room // 5")
    options = {"group": "room", "estimator": "variance_ratio"}
    assert "lambda" in peersim.fit("y ~ 1", data, robust=True, **options).params
    with pytest.raises(peersim.ConfigError, match="has no clustered errors"):
        peersim.fit("y ~ 1", data, cluster_by="floor", **options)
