"""An estimator's keys `cluster_by`, `wald_test` and `permutation_test`, against `fit`."""

import numpy as np
import pytest
import yaml
from noted import noted
from pandas.testing import assert_frame_equal

import peersim
from peersim.errors import ConfigError, EstimationError
from peersim.fitting.permutation import PermutationSettings, permutation_test
from peersim.simulation.execution import chunks

PAPERS = "y ~ x1 + peer(x2) + x3 | pool"
FACTOR = "y ~ x + peer(x) + C(z) | pool"


@pytest.fixture
def pooled(small):
    return small | {"groups": 60, "replications": 4, "pools": {"groups": 4}}


@pytest.fixture
def with_factor(pooled):
    uniform = {"distribution": "uniform", "low": 0, "high": 4, "per": "group"}
    variables = {"x": {"distribution": "normal"}, "u": uniform, "z": "u // 1"}
    return pooled | {"variables": variables, "formula": FACTOR, "beta": {"x": 1}}


def fits(config, formula, group="group", **options):
    samples = (peersim.simulate(config, replication=k) for k in range(config["replications"]))
    return [peersim.fit(formula, sample, group=group, **options) for sample in samples]


def stored(study, parameter, column):
    estimates = study.estimates()
    return list(estimates.loc[estimates.parameter == parameter, column])


def figures(study, statistic):
    summary = study.summary()
    own = summary[summary.statistic == statistic]
    return dict(zip(own.parameter, own.value, strict=True))


@pytest.mark.slow
def test_clustered_errors_intervals_and_tests_are_those_of_fit(pooled, run_here):
    qmle = {"method": "qmle", "cluster_by": "pool", "intervals": "lr"}
    study = run_here(pooled | {"estimators": qmle})
    results = fits(pooled, PAPERS, cluster_by="pool")
    assert stored(study, "beta4", "std_error") == pytest.approx(
        [r.std_errors["x3"] for r in results]
    )
    assert stored(study, "lambda", "lr_lower") == pytest.approx(
        [result.lr_interval()[0][0] for result in results]
    )

    two_stage = {"method": "2sls", "cluster_by": "group", "tests": "anderson_rubin"}
    study = run_here(pooled | {"estimators": two_stage})
    results = fits(pooled, PAPERS, estimator="2sls", cluster_by="group")
    assert stored(study, "lambda", "p_anderson_rubin") == pytest.approx(
        [result._fitted.test("anderson_rubin", pooled["lambda"]).pvalue[0] for result in results]
    )


@pytest.mark.parametrize("resampled", [{}, {"groups": 150}])
@pytest.mark.parametrize("cluster_by", ["school", "team", "district"])
def test_clusters_of_a_roster_are_those_of_its_frames(run_here, resampled, cluster_by):
    pupils = peersim.example_data()
    pupils["district"] = pupils.school.factorize()[0] // 2
    formula = "score ~ baseline + peer(baseline) | school"
    config = {"data": pupils, "formula": formula, "group": "team", "lambda": 0, "replications": 2}
    config |= resampled
    keys = {"cluster_by": cluster_by, "wald_test": "baseline, peer(baseline)"}
    study = run_here(config | {"estimators": {"method": "reduced_form", **keys}})
    results = fits(config, formula, "team", estimator="reduced_form", cluster_by=cluster_by)
    assert stored(study, "baseline", "std_error") == pytest.approx(
        [result.std_errors["baseline"] for result in results]
    )
    assert stored(study, "baseline", "p_wald_test") == pytest.approx(
        [result.wald_test(keys["wald_test"]).pvalue for result in results]
    )


def test_a_factor_stands_for_its_levels_in_a_fit(with_factor):
    (result,) = fits(with_factor | {"replications": 1}, FACTOR)
    levels = [name for name in result.params.index if name.startswith("C(z)")]
    slopes = result.params[levels]
    statistic = slopes @ np.linalg.solve(result.cov.loc[levels, levels], slopes)
    for typed in ("C(z)", "C( z ) = 0"):
        test = result.wald_test(typed)
        assert (test.statistic, test.df) == (pytest.approx(statistic), 3)
    assert result.wald_test("lambda = 0, C(z)").df == 4
    with pytest.raises(ConfigError, match="not a list of linear restrictions"):
        result.wald_test("C(z) = x")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qmle", "reduced_form"])
@pytest.mark.parametrize("clusters", [{}, {"cluster_by": "pool"}])
def test_the_joint_test_of_a_factor_is_that_of_fit(with_factor, run_here, method, clusters):
    study = run_here(
        with_factor | {"estimators": {"method": method, "wald_test": "C(z)", **clusters}}
    )
    results = fits(with_factor, FACTOR, estimator=method, **clusters)
    expected = np.array([result.wald_test("C(z)").pvalue for result in results])
    assert stored(study, "C(z)[T.1]", "p_wald_test") == pytest.approx(expected, rel=1e-5)
    assert figures(study, "wald_test_rejection") == {"C(z)[T.1]": np.mean(expected < 0.05)}


@pytest.mark.parametrize("typed", ["x1 = x3, peer(x2) = 1", ["beta2 = beta4", "beta3 = 1"]])
@pytest.mark.parametrize("own", [{}, {"formula": PAPERS}])
def test_the_papers_terms_go_by_either_name(pooled, run_here, typed, own):
    study = run_here(pooled | {"estimators": {"method": "qmle", "wald_test": typed, **own}})
    expected = [result.wald_test("x1 = x3, peer(x2) = 1").pvalue for result in fits(pooled, PAPERS)]
    assert stored(study, "beta2", "p_wald_test") == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_test_that_fit_refuses_is_counted(with_factor, run_here):
    rare = {"x": {"distribution": "normal"}, "z": {"distribution": "lottery", "count": 2}}
    config = with_factor | {"variables": rare, "replications": 2}
    study = run_here(config | {"estimators": {"method": "qmle", "wald_test": "C(z)"}})
    for result in fits(config, FACTOR):
        with pytest.raises(EstimationError, match="too few groups"):
            result.wald_test("C(z)")
    assert figures(study, "wald_test_undefined") == {"C(z)[T.1]": 1}
    assert figures(study, "failed")["C(z)[T.1]"] == 0


def test_the_permutation_test_is_that_of_fit_and_rejects_at_the_size(pooled, run_here):
    def by_fit(sample, rng):
        result = peersim.fit(PAPERS, sample, group="group", estimator="reduced_form")
        settings = PermutationSettings.model_construct(permutations=19, seed=rng, progress=False)
        return {"pvalue": permutation_test(result._fitted, "peer(x2)", settings).pvalue}

    keys = {"method": "reduced_form", "permutation_test": {"term": "peer(x2)", "permutations": 19}}
    config = pooled | {"replications": 6, "lambda": 0, "beta": [1, 1, 0.3, 1]}
    study = run_here(config | {"estimators": [keys, by_fit]})
    expected = stored(study, "pvalue", "estimate")
    assert stored(study, "beta3", "p_permutation_test") == expected
    at_the_size = np.mean(np.array(expected) == 0.05)
    assert 0 < at_the_size < 1
    assert figures(study, "permutation_test_rejection") == {"beta3": at_the_size}


@pytest.mark.slow
def test_pvalues_do_not_depend_on_the_batch(with_factor, run_here, monkeypatch, tmp_path):
    estimators = [
        {"method": "qmle", "wald_test": "C(z)"},
        {"method": "reduced_form", "permutation_test": "peer(x)"},
    ]
    config = with_factor | {"estimators": estimators}
    whole = run_here(config).estimates()
    monkeypatch.setattr(chunks, "_BATCH_ROWS", 1)
    run_here(config, replications=1, out=tmp_path)
    run_here(config, out=tmp_path)
    assert_frame_equal(peersim.load(tmp_path).estimates(), whole, check_exact=True)


@pytest.mark.slow
def test_tables_say_what_is_tested(pooled, run_here, notes_of):
    keys = {"method": "reduced_form", "wald_test": "x3, x1", "permutation_test": "beta3"}
    config = pooled | {"estimators": keys, "replications": 1}
    for sweep in ({}, {"sweep": {"lambda": [0, 0.1]}}):
        notes = notes_of(run_here(config | sweep))
        said = {(note["test"], *note["of"]) for note in noted(notes, "terms_tested")}
        assert said == {("permutation test", "beta3"), ("joint Wald test", "x3, x1")}
        assert not noted(notes, "specification_tested")
    # The test has one parameter, so that dimension needs no place.
    table = {"rows": "estimator", "statistics": "permutation_test_rejection"}
    assert "The permutation test is of beta3." in run_here(config | {"tables": table}).table("html")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("wald_test: x4", "'estimators.wald_test' is refused. 'x4' is not a parameter"),
        ("wald_test: x1 * x3", "'estimators.wald_test' is refused. .* not a list of linear"),
        ("wald_test: __import__('os')", "'estimators.wald_test' .* not a parameter"),
        ("permutation_test: x1", "'estimators.permutation_test' .* has no peer"),
        ("permutation_test: {term: beta3, permutations: 9}", "a 5% test can never reject"),
        ("permutation_test: {terms: beta3}", "Did you mean 'term'"),
        ("cluster_by: school", "'estimators.cluster_by' is refused. .*'school'"),
        ("cluster_by: x1", "'estimators.cluster_by' is refused. .*x1"),
        ("cluster_by: pool\n    se: adjusted", "needs 'se: cluster', not 'adjusted'"),
    ],
)
def test_a_bad_key_is_refused_with_its_line(pooled, tmp_path, keys, message):
    text = f"estimators:\n  - method: reduced_form\n    {keys}\n{yaml.safe_dump(pooled)}"
    (tmp_path / "bad.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(ConfigError, match=f"line 3: .*{message}"):
        peersim.run(tmp_path / "bad.yaml")


def test_a_test_that_nobody_has_is_refused_before_the_run(pooled):
    with pytest.raises(ConfigError, match="is for reduced_form, and not for qmle"):
        peersim.Experiment(**pooled, estimators={"method": "qmle", "permutation_test": "beta3"})
    with pytest.raises(ConfigError, match="give an estimator the key 'wald_test'"):
        peersim.run(pooled | {"tables": {"rows": "parameter", "statistics": "wald_test_rejection"}})
