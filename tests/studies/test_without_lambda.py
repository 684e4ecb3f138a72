"""Experiments work with an estimator that has coefficients only."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pytest
import statsmodels.formula.api as smf
from noted import noted, only

import peersim
from peersim.estimators import ESTIMATORS, Estimator, ReducedForm
from peersim.estimators.estimates import Estimates
from peersim.inference.fit import ChiSquare
from peersim.parameters import Parameters, coefficient


class LeastSquares(Estimator):
    method: str = "least_squares"
    se: Literal["normal"] = "normal"

    title = "Least squares"
    capabilities = replace(ReducedForm.capabilities, takes_pools=False, takes_spanning_groups=False)

    def _estimate(self, sample):
        gram = sample.between_gram.sum(axis=1)
        gram[:, sample.varying[:, None], sample.varying] += sample.within_gram.sum(axis=1)
        inverse = np.linalg.inv(gram[:, 1:, 1:])
        beta = (inverse @ gram[:, 1:, :1])[..., 0]
        tests = {"hansen": ChiSquare(np.full(len(sample), 9.0), 1, "Hansen test", "")}
        parameters = Parameters(map(coefficient, sample.covariates))
        return Estimates(parameters, beta, inverse, "", tests=tests)


@pytest.fixture
def config(small, monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "least_squares", LeastSquares)
    return small | {"estimators": "least_squares", "replications": 3}


def words(study):
    return " ".join(study.table().split())


@pytest.mark.parametrize(
    "keys", [{}, {"missing_outcomes": 0.2}, {"group_size": {"distribution": "fixed", "size": 3}}]
)
def test_a_stored_run_has_its_coefficients_and_its_tests(config, run_here, tmp_path, keys):
    run_here(config | keys, out=tmp_path)
    study = peersim.load(tmp_path)
    found = study.estimates().query("replication == 1").set_index("parameter")
    sample = peersim.simulate(tmp_path, replication=1).dropna()
    x2 = sample.groupby("group").x2
    sample["peers"] = (x2.transform("sum") - sample.x2) / (x2.transform("size") - 1)
    expected = smf.ols("y ~ x1 + peers + x3", sample[x2.transform("size") > 1]).fit().params
    assert list(found.index) == ["beta1", "beta2", "beta3", "beta4"]
    np.testing.assert_allclose(found.estimate, expected)
    assert found.p_hansen.count() == 1
    assert "Hansen test 1.000" in words(study)


@pytest.mark.parametrize("groups", [None, 50])
def test_a_roster_gives_the_users_units(config, run_here, groups):
    keys = {"data": peersim.example_data().dropna(), "formula": "score ~ baseline", "group": "team"}
    config = config | keys | {"beta": {"baseline": 7}, "groups": groups}
    del config["group_size"]
    found = run_here(config).estimates().query("replication == 0").estimate
    sample = peersim.simulate(config).dropna()
    np.testing.assert_allclose(found, smf.ols("score ~ baseline", sample).fit().params)


def test_its_coefficients_have_true_values_only_where_lambda_is_0(config, run_here, notes_of):
    study = run_here(config | {"null_lambda": 0})
    assert not {"bias", "coverage", "rejection"} & set(study.summary().statistic)
    assert "True value" not in words(study)
    assert only(notes_of(study), "no_lambda") == {"estimators": ["least_squares"]}
    assert not noted(notes_of(study), "null_tested")

    study = run_here(config | {"lambda": 0})
    assert "True value 1.000 1.000 1.000 1.000" in words(study)
    assert "Bias" in words(study)
    assert not noted(notes_of(study), "no_lambda")


def test_a_sweep_has_a_table_for_each_coefficient(config, run_here, tmp_path):
    keys = {"sweep": {"lambda": [0, 0.5]}, "estimators": ["qmle", "least_squares"]}
    study = run_here(config | keys, out=tmp_path)
    stems = {path.stem for path in (tmp_path / "tables").iterdir()}
    assert stems == {"small_qmle_lambda", *(f"small_least_squares_beta{k}" for k in (1, 2, 3, 4))}
    biased = study.summary().query("estimator == 'least_squares' and statistic == 'bias'")
    assert set(biased["lambda"]) == {0}
    assert "small_bias_by_lambda" in study.plots()


def test_plots_need_a_lambda_and_power_is_the_qmles(config, run_here):
    with pytest.raises(peersim.PeersimError, match="Plots are of λ"):
        run_here(config).plots()
    options = {"replications": 20, "max_groups": 20, "jobs": 1, "progress": False}
    of_qmle = peersim.power(config | {"estimators": "qmle"}, **options)
    with pytest.warns(peersim.PeersimWarning, match="power of the default QMLE"):
        plan = peersim.power(config, **options)
    assert plan.summary().startswith(of_qmle.summary())
    assert plan.notes[:-1] == of_qmle.notes
    assert only(plan, "power_of_default_qmle") == {"estimators": ["least_squares"]}
