"""A study's measures, against plain NumPy on its single replications."""

import shutil

import numpy as np
import pytest
from scipy import stats

import peersim
from peersim.simulation.config.experiment import designs_of
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.requests import (
    Hypothesis,
    NullConditions,
    planned_statistics,
    require_statistics,
)

SIZES = {"distribution": "uniform", "low": 2, "high": 6}
BASE = {"name": "s", "groups": 300, "replications": 100, "group_size": SIZES, "lambda": 0.1}
POWER = BASE | {"null_lambda": 0, "sweep": {"lambda": [0, 0.1]}}


def run(config, **options):
    return peersim.run(config, jobs=1, progress=False, **options)


def records(*configs):
    return [DesignRecord.of(design) for design in designs_of(list(configs))]


def figures(summary, query="parameter == 'lambda'"):
    return summary.query(query).set_index("statistic")["value"]


def robust_sd(values):
    return stats.iqr(values) / 1.35


def outcome_mean(sample):
    """A mean with an interval, which fails in some samples and has no upper end in others."""
    y = sample["y"]
    if y.iloc[0] > y.quantile(0.8):
        raise ValueError("no fit")
    upper = np.inf if y.iloc[1] > y.quantile(0.8) else y.mean() + y.sem()
    return {"lambda": (y.mean() - 1, y.mean() - 1 - y.sem(), upper - 1)}


@pytest.fixture(scope="module")
def study():
    qmle = {"method": "qmle", "intervals": ["wald", "lr"]}
    config = BASE | {"level": 0.8, "nulls": {"beta2": 0.9}, "replications": 60}
    return run(config | {"estimators": [qmle, outcome_mean]})


@pytest.fixture(scope="module")
def power():
    return run(POWER)


def test_the_level_and_the_nulls_govern_tests_and_coverage(study):
    fits = study.estimates().query("parameter == 'beta2'")
    found = figures(study.summary(), "parameter == 'beta2'")
    reach = stats.norm.ppf(0.9) * fits.std_error
    assert found["rejection"] == pytest.approx(((fits.estimate - 0.9).abs() > reach).mean())
    assert found["coverage"] == pytest.approx(((fits.estimate - 1).abs() <= reach).mean())
    assert found["wald_coverage"] == found["coverage"]

    fits = study.estimates().query("parameter == 'lambda' and estimator == 'qmle'")
    found = figures(study.summary(), "parameter == 'lambda' and estimator == 'qmle'")
    assert found["score_rejection"] == pytest.approx((fits.p_score < 0.2).mean())


def test_definitions_give_the_level_and_whose_coverage_it_is(study):
    known = study._results.statistics
    assert "80% Wald" in known["coverage"].definition
    assert "20%" in known["rejection"].definition
    assert "80%" in known["lr_coverage"].definition
    assert "se_ratio" in known
    assert "cautious_length" not in known


@pytest.mark.parametrize(("estimator", "name"), [("qmle", "lr"), ("outcome_mean", "interval")])
def test_coverage_and_length_are_those_of_the_stored_ends(study, estimator, name):
    query = f"parameter == 'lambda' and estimator == '{estimator}'"
    fits = study.estimates().query(query).dropna(subset="estimate")
    lower, upper = fits[f"{name}_lower"], fits[f"{name}_upper"]
    covers = (lower <= 0.1) & (upper >= 0.1)
    found = figures(study.summary(), query)
    assert (fits[f"{name}_pieces"] == 1).all()
    assert (fits[f"{name}_covers"] == covers).all()
    assert found[f"{name}_coverage"] == pytest.approx(covers.mean())
    assert found[f"{name}_length"] == pytest.approx(np.median(upper - lower))
    assert found[f"{name}_missing"] == 0


def test_ratios_are_of_the_replications_that_both_fitted(study):
    fits = study.estimates().query("parameter == 'lambda'")
    wide = fits.pivot(index="replication", columns="estimator", values="estimate")
    both = wide.dropna()
    assert 0 < len(both) < len(wide)
    names = ["rmse_ratio", "robust_sd_ratio", "se_ratio", "q05", "q75"]
    summary = study.summary(statistics=names, baseline="outcome_mean")
    found = figures(summary, "parameter == 'lambda' and estimator == 'qmle'")
    rmse = np.sqrt(((both - 0.1) ** 2).mean())
    expected = [
        rmse.qmle / rmse.outcome_mean,
        robust_sd(both.qmle) / robust_sd(both.outcome_mean),
        fits.query("estimator == 'qmle'").std_error.median() / robust_sd(wide.qmle),
        *wide.qmle.quantile([0.05, 0.75]),
    ]
    assert found[names].tolist() == pytest.approx(expected)
    own = summary.query("estimator == 'outcome_mean' and statistic == 'rmse_ratio'")
    assert own[["value", "mcse"]].to_numpy().tolist() == [[1, 0]]

    usual = summary[~summary.statistic.isin(names)].reset_index(drop=True)
    assert usual.equals(study.summary())


def test_size_adjusted_power_takes_its_critical_value_from_the_null(power):
    fits = power.estimates().query("parameter == 'lambda'")
    fits = fits.assign(t=(fits.estimate / fits.std_error).abs(), score=-fits.p_score)
    null, other = (fits[fits["lambda"] == value] for value in (0, 0.1))
    summary = power.summary(["adjusted_rejection", "score_adjusted_rejection"])
    for name, column in [("adjusted_rejection", "t"), ("score_adjusted_rejection", "score")]:
        rows = summary[summary.statistic == name]
        critical = np.sort(null[column])[94]
        assert rows.parameter.tolist() == ["lambda"] * 2
        assert rows.value.tolist() == pytest.approx([0.05, (other[column] > critical).mean()])


@pytest.mark.slow
def test_the_null_condition_may_be_another_files_and_give_no_null(power):
    files = [BASE | {"name": "null", "lambda": 0}, BASE | {"null_lambda": 0}]
    found, expected = (
        one.summary("adjusted_rejection").query("statistic == 'adjusted_rejection'")
        for one in (run(files), power)
    )
    assert found.value.tolist() == expected.value.tolist()


@pytest.mark.slow
def test_a_coefficient_has_size_adjusted_power_and_a_label_stays_text():
    cases = [{"label": "0", "beta": [1, 0, 1, 1]}, {"label": "0.05", "beta": [1, 0.05, 1, 1]}]
    study = run(BASE | {"nulls": {"beta2": 0}, "cases": cases})
    fits = study.estimates().query("parameter == 'beta2'")
    t = (fits.estimate / fits.std_error).abs()
    critical = np.sort(t[fits.case == "0"])[94]
    rows = study.summary(["adjusted_rejection"]).query("statistic == 'adjusted_rejection'")
    assert rows.case.tolist() == ["0", "0.05"]
    assert rows.value.tolist() == pytest.approx([0.05, (t[fits.case == "0.05"] > critical).mean()])


def test_the_null_condition_agrees_in_every_other_setting():
    sweep = {"lambda": [0, 0.1], "null_lambda": [0, 0.1], "error.variance": [1, 2], "seed": [0, 1]}
    designs = records(BASE | {"sweep": sweep})
    for design in designs:
        null = NullConditions(designs).of(Hypothesis(design, 300, "qmle", "lambda"))
        assert null.swept == design.swept | {"lambda": design.swept["null_lambda"]}


def test_a_sweep_of_the_tested_value_takes_the_test_of_the_true_one():
    false, true = records(BASE | {"sweep": {"null_lambda": [0, 0.1]}})
    assert NullConditions([false, true]).of(Hypothesis(false, 300, "qmle", "lambda")) is true


def test_a_null_that_is_nowhere_true_leaves_the_others_their_power():
    summary = run(POWER | {"nulls": {"beta2": 0}, "replications": 20}).summary("adjusted_rejection")
    rows = summary.query("statistic == 'adjusted_rejection'")
    assert rows.groupby("parameter").value.count().to_dict() == {"lambda": 2, "beta2": 0}


_FEWER = [{"label": "null", "lambda": 0, "groups": 100}, {"label": "other"}]
_NOISIER = [{"label": "null", "lambda": 0, "error": {"variance": 2}}, {"label": "other"}]


@pytest.mark.parametrize(
    ("keys", "name", "baseline", "cause"),
    [
        ({}, "rmse_rato", None, "Did you mean 'rmse_ratio'"),
        ({}, "rmse_ratio", None, "needs a 'baseline'"),
        ({}, "rmse_ratio", "qlme", "Did you mean 'qmle'"),
        ({}, "lr_coverage", None, r"'intervals: \[lr\]'"),
        ({}, "interval_length", None, "a function that returns"),
        ({}, "lr_adjusted_rejection", None, r"'tests: \[lr\]'"),
        ({}, "adjusted_rejection", None, "only true values are tested"),
        ({"nulls": {"beta2": 0}}, "score_adjusted_rejection", None, "Give 'null_lambda',"),
        ({"nulls": {"beta2": 0}}, "adjusted_rejection", None, "in which beta2 is 0"),
        ({"null_lambda": 0}, "score_adjusted_rejection", None, "in which lambda is 0"),
        ({"null_lambda": 0, "cases": _FEWER}, "adjusted_rejection", None, "at 300 groups"),
        ({"null_lambda": 0, "cases": _NOISIER}, "adjusted_rejection", None, "has none for"),
    ],
)
def test_a_request_is_refused_with_its_cause_before_any_work(keys, name, baseline, cause):
    with pytest.raises(peersim.ConfigError, match=cause):
        require_statistics(records(BASE | keys), [name], baseline)


def test_the_records_foresee_every_statistic_of_the_run(study):
    assert set(study.summary().statistic) <= set(planned_statistics(study._results.designs))


def test_a_function_that_gives_no_interval_is_found_out_by_its_draws():
    study = run(BASE | {"replications": 2, "estimators": lambda sample: {"lambda": 0.0}})
    with pytest.raises(peersim.ConfigError, match="a function that returns"):
        study.summary(["interval_coverage"])


def test_a_parameter_needs_a_true_value_which_the_estimator_may_give():
    estimator = {"method": "reduced_form", "intervals": ["wald"]}
    config = BASE | {"replications": 10}
    with pytest.raises(peersim.ConfigError, match="'truth'"):
        run(config | {"estimators": [estimator]}).summary(["wald_coverage"])

    study = run(config | {"estimators": [estimator | {"truth": {"beta2": 1.01}}]})
    fits = study.estimates().query("parameter == 'beta2'")
    found = figures(study.summary(), "parameter == 'beta2'")
    assert found["bias"] == pytest.approx(fits.estimate.mean() - 1.01)
    assert (
        found["wald_coverage"] == fits.wald_covers.mean() == pytest.approx(1 - found["rejection"])
    )


def test_a_run_without_its_chunks_gives_only_what_it_stored(tmp_path):
    expected = run(BASE | {"replications": 5}, out=tmp_path).summary()
    shutil.rmtree(tmp_path / "chunks")
    assert peersim.load(tmp_path).summary(["bias"]).value.equals(expected.value)
    with pytest.raises(peersim.ConfigError, match="chunks/"):
        peersim.load(tmp_path).summary(["se_ratio"])


@pytest.mark.slow
def test_a_swept_coefficient_of_drawn_variables_has_size_adjusted_power():
    keys = {"variables": {"x": {"distribution": "normal"}}, "formula": "y ~ x + peer(x)"}
    keys |= {"beta": {"x": 1}, "nulls": {"peer(x)": 0}, "sweep": {"beta.peer(x)": [0, 0.2]}}
    study = run(BASE | keys | {"groups": 100})
    fits = study.estimates().query("parameter == 'peer(x)'")
    t = (fits.estimate / fits.std_error).abs().to_numpy().reshape(2, -1)
    rows = study.summary(["adjusted_rejection"]).query("statistic == 'adjusted_rejection'")
    assert rows.parameter.tolist() == ["peer(x)"] * 2
    assert rows.value.tolist() == pytest.approx((t > np.sort(t[0])[94]).mean(axis=1))


def test_the_share_of_sets_in_pieces_is_given_on_request():
    estimators = [{"method": "qmle", "tests": [], "intervals": ["score"]}]
    study = run(BASE | {"groups": 40, "replications": 20, "estimators": estimators})
    is_split = study.estimates().query("parameter == 'lambda'")["score_pieces"] > 1
    found = figures(study.summary(statistics=["score_in_pieces"]))
    assert 0 < found["score_in_pieces"] == is_split.mean() < 1
    assert "score_in_pieces" not in figures(study.summary())
