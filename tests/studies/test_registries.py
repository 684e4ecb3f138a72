"""A new statistic or distribution is one entry in its registry, and then shows everywhere."""

import numpy as np
import pandas as pd
import pytest

import peersim
from peersim.simulation.distributions import DISTRIBUTIONS, Distribution
from peersim.simulation.statistics import (
    STATISTICS,
    Scale,
    Statistic,
    has_truth,
    mean,
    median,
    robust_sd,
    statistics,
)

ABSOLUTE_ERROR = Statistic(
    "mae",
    "Mean absolute error",
    lambda draws: mean(np.abs(draws.values - draws.truth)),
    Scale.SPREAD,
    applies=has_truth,
    definition="The absolute error is the distance from the true value.",
)


@pytest.fixture
def registered():
    STATISTICS.append(ABSOLUTE_ERROR)
    yield
    STATISTICS.remove(ABSOLUTE_ERROR)


@pytest.mark.usefixtures("registered")
@pytest.mark.parametrize(
    ("keys", "plot"), [({}, "small_mae"), ({"sweep": {"seed": [0, 1]}}, "small_mae_by_seed")]
)
def test_a_new_statistic_is_in_the_summary_the_tables_and_the_plots(
    small, run_here, tmp_path, keys, plot
):
    study = run_here(small | keys, out=tmp_path)
    estimates = study.estimates().query("parameter == 'lambda'")["estimate"]
    errors = (estimates[:12] - 0.5).abs()
    for summary in (study.summary(), pd.read_csv(tmp_path / "summary.csv")):
        row = summary.query("parameter == 'lambda' and statistic == 'mae'").iloc[0]
        assert (row.value, row.mcse) == pytest.approx((errors.mean(), errors.sem()))

    table = " ".join(study.table().split())
    for text in (ABSOLUTE_ERROR.label, f"{errors.mean():.3f}", ABSOLUTE_ERROR.definition):
        assert text in table

    (axes,) = study.plots()[plot].axes
    assert axes.get_ylabel() == ABSOLUTE_ERROR.label
    assert axes.lines[0].get_ydata()[0] == pytest.approx(errors.mean())
    assert axes.collections  # its Monte Carlo interval


@pytest.mark.usefixtures("registered")
def test_a_new_statistic_leaves_the_papers_tables_alone():
    study = peersim.replicate(1, replications=2, jobs=1, progress=False)
    assert "mae" in set(study.summary()["statistic"])
    assert ABSOLUTE_ERROR.label not in study.table()


def test_the_registry_has_every_statistic_of_a_summary_once(small, run_here):
    estimators = [{"method": "qmle", "tests": ["score", "hausman"]}, "gmm", "2sls"]
    names = set(run_here(small | {"estimators": estimators}).summary()["statistic"])
    assert "hansen_rejection" in names
    assert names <= statistics(*Scale).keys()
    assert len({one.name for one in STATISTICS}) == len(STATISTICS)


def test_the_quantiles_take_values_in_any_order():
    values = np.random.default_rng(0).exponential(size=101)
    assert median(values) == median(np.sort(values))
    assert median(values).value == np.median(values)
    assert robust_sd(values).value == pytest.approx(
        np.ptp(np.quantile(values, [0.25, 0.75])) / 1.35
    )


class TwoPoints(Distribution):
    p: float

    def reshape(self, rng, draws):
        draws[:] = ((rng.random(len(draws)) < self.p) - self.p) / np.sqrt(self.p * (1 - self.p))


def test_a_new_distribution_is_drawn_stored_and_replayed(small, run_here, tmp_path, monkeypatch):
    monkeypatch.setitem(DISTRIBUTIONS, "two_points", TwoPoints)
    keys = {"lambda": 0, "covariates": "none", "beta": 0, "group_effect": {"variance": 0}}
    config = small | keys | {"error": {"distribution": "two_points", "p": 0.2, "variance": 4}}
    assert "two_points" in run_here(config, out=tmp_path).table()
    assert set(peersim.simulate(tmp_path)["y"].round(9)) == {-1, 4}
    with pytest.raises(peersim.RunError, match=r"was 0\.2 and is now 0\.3"):
        run_here(config | {"error": config["error"] | {"p": 0.3}}, out=tmp_path)
