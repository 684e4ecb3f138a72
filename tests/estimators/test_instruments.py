"""The instruments of 2SLS, its first stage and the Anderson–Rubin test, against dense formulas."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from noted import codes, noted, only
from numpy.testing import assert_allclose
from regressions import adjusted, adjusted_errors, dummies, less_fit, peer
from scipy import stats

import peersim

DATA = Path(__file__).parents[1] / "data"


def draw(seed=0, *, effect=1.0, direct=0.0, groups=120):
    """`effect` is that of x and v on the outcome, and `direct` that of peer(v)."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), rng.integers(2, 7, groups))
    frame = pd.DataFrame(rng.normal(size=(len(group), 3)), columns=["x", "v", "e"])
    frame = frame.assign(g=group, pool=group // 3, town=group // 6, nothing=0)
    frame["w"], shock = rng.normal(size=(2, groups))[:, group]
    frame["lag_x"] = peer(frame.x, frame.g)
    rest = effect * (frame.x + frame.v) + direct * peer(frame.v, frame.g) + frame.e + shock / 2
    same_group = group[:, None] == group
    others = (same_group - np.eye(len(group))) / (same_group.sum(axis=1, keepdims=True) - 1)
    return frame.assign(y=np.linalg.solve(np.eye(len(group)) - 0.3 * others, rest))


@pytest.fixture(scope="module")
def data():
    return draw()


def fit(data, formula="y ~ x + v + w | pool", **options):
    return peersim.fit(formula, data, **{"group": "g", "estimator": "2sls"} | options)


class Dense:
    def __init__(self, data, instruments=("x", "v"), pool="pool", cluster_by=None):
        self.data = data
        self.pool = data[pool]
        self.cluster_by = cluster_by
        self.terms = np.hstack([data[["x", "v", "w"]], dummies(self.pool)])
        self.lag = peer(data.y, data.g).to_numpy()
        given = np.column_stack([peer(data[name], data.g) for name in instruments])
        self.instruments = less_fit(given, self.terms)

    def sums(self, residual):
        if not self.cluster_by:
            residual = adjusted(residual, self.data.g, self.pool)
        return dummies(self.data[self.cluster_by or "g"]).T @ (self.instruments * residual[:, None])

    def pvalue(self, lam):
        residual = less_fit(self.data.y - lam * self.lag, self.terms)
        moments = self.instruments.T @ residual
        sums = self.sums(residual)
        return stats.chi2.sf(moments @ np.linalg.solve(sums.T @ sums, moments), len(moments))

    def strength(self):
        count = self.instruments.shape[1]
        model = sm.OLS(self.lag, np.hstack([self.instruments, self.terms]))
        if self.cluster_by:
            first = model.fit(cov_type="cluster", cov_kwds={"groups": self.data[self.cluster_by]})
            # statsmodels counts the pools that lie within the clusters, and fixest does not.
            factor = (first.df_resid + self.pool.nunique() - 1) / first.df_resid
            return factor * first.f_test(np.eye(count, len(first.params))).fvalue
        sums = self.sums(model.fit().resid)
        moments = self.instruments.T @ self.lag
        return moments @ np.linalg.solve(sums.T @ sums, moments) * (1 - 1 / len(sums)) / count


def test_the_reference_interval():
    stored = json.loads((DATA / "regressions.json").read_text())["pools_and_missing.csv"]
    result = fit(DATA / "pools_and_missing.csv", "y ~ x + w | pool", group="group")
    assert_allclose(result.ar_interval(), [stored["anderson_rubin"]], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("cluster_by", [None, "town"])
@pytest.mark.parametrize("pool", ["pool", "nothing"])
@pytest.mark.parametrize(
    ("instrument", "columns"),
    [(None, "xv"), ("peer(v)", "v"), ("lag_x", "x"), (["peer(v)", "peer(x)", "x", "lag_x"], "xv")],
)
def test_estimates_strength_and_interval(data, instrument, columns, pool, cluster_by):
    formula = "y ~ x + v + w" + " | pool" * (pool == "pool")
    options = {"cluster_by": cluster_by} if cluster_by else {"se": "adjusted"}
    result = fit(data, formula, instrument=instrument, tests="anderson_rubin", **options)
    dense = Dense(data, columns, pool, cluster_by)

    fitted_lag = dense.lag - less_fit(dense.lag, np.hstack([dense.instruments, dense.terms]))
    fitted = np.column_stack([fitted_lag, dense.terms])
    slopes = np.linalg.lstsq(fitted, data.y)[0]
    names = ["lambda", "x", "v", "w"]
    assert_allclose(result.params[names], slopes[:4], rtol=1e-8)
    if not cluster_by:
        residual = data.y.to_numpy() - np.column_stack([dense.lag, dense.terms]) @ slopes
        errors = adjusted_errors(fitted, residual, data.g, dense.pool)
        assert_allclose(result.std_errors[names], errors[:4], rtol=1e-8)

    assert result.first_stage_f == pytest.approx(dense.strength(), rel=1e-8)
    (ends,) = result.ar_interval(0.99)
    assert_allclose([dense.pvalue(end) for end in ends], 0.01, rtol=1e-6)
    saved = json.loads(result.summary("json"))
    assert saved["ar_interval"] == list(map(list, result.ar_interval()))
    (test,) = saved["tests"]
    assert (test["df"], test["pvalue"]) == (len(columns), pytest.approx(dense.pvalue(0)))
    assert only(result, "rests_on_instruments")["count"] == len(columns)


@pytest.mark.slow
def test_the_set_holds_just_what_the_test_accepts_whatever_its_shape():
    shapes = set()
    grid = np.tan(np.linspace(-1.56, 1.56, 41))
    cases = [(0.0, 0.0), (0.1, 0.0), (0.2, 0.0), (1.0, 3.0)]
    for seed, (effect, direct) in enumerate(cases * 3):
        data = draw(seed, effect=effect, direct=direct, groups=60)
        result = fit(data)
        pieces = result.ar_interval()
        dense = Dense(data)
        for lam in grid:
            assert any(low <= lam <= high for low, high in pieces) == (dense.pvalue(lam) >= 0.05)
        shape = {
            "is empty": not pieces,
            "is unbounded": np.isinf(pieces).any(),
            "pieces": len(pieces) > 1,
            "first stage is weak": result.first_stage_f < 10,
        }
        for format in ("text", "markdown"):
            printed = result.summary(format)
            odd = noted(printed, "odd_ar_interval")
            assert shape == {
                "is empty": bool(noted(printed, "empty_ar_interval")),
                "is unbounded": any(note["is_unbounded"] for note in odd),
                "pieces": any(note["pieces"] == len(pieces) for note in odd),
                "first stage is weak": bool(noted(printed, "weak_first_stage")),
            }
        beside = peersim.side_by_side([result], "csv")
        assert f'λ = 0",{dense.pvalue(0):.3f}' in beside.replace("<0.001", f"{dense.pvalue(0):.3f}")
        assert len(json.loads(result.summary("json"))["ar_interval"]) == len(pieces)
        shapes |= {words for words, holds in shape.items() if holds}
    assert shapes == shape.keys()


@pytest.mark.slow
def test_a_note_says_when_disagreement_shortens_the_set():
    """The least statistic, on a grid, is Hansen's test of the two instruments."""
    found = set()
    for direct in np.arange(0, 1.2, 0.1):
        data = draw(1, direct=direct, groups=60)
        dense = Dense(data)
        least = stats.chi2.isf(max(map(dense.pvalue, np.arange(0, 0.8, 0.02))), 2)
        says_so = "short_ar_interval" in codes(fit(data))
        assert says_so == (stats.chi2.isf(0.05, 1) < least < stats.chi2.isf(0.05, 2))
        found.add(says_so)
    assert found == {False, True}


def test_tables_show_that_interval_and_name_the_instruments_in_print(data):
    result = fit(data, "y ~ x + peer(x) + v | pool")
    ((low, high),) = result.ar_interval()
    printed = result.summary("markdown")
    assert f"{low:.4f} |" in printed
    assert f"{high:.4f} |" in printed
    instruments = only(printed, "rests_on_instruments")
    assert instruments["names"] == ["peer(peer(x))", "peer(v)"]
    assert instruments["uses_sizes"]
    assert '"lambda, AR interval",' in result.summary("csv")


def test_with_no_more_clusters_than_instruments_there_is_no_set(data):
    result = fit(data.assign(half=data.pool // 20), cluster_by="half")
    with pytest.raises(peersim.EstimationError, match="more clusters than instruments"):
        result.ar_interval()
    assert "no_ar_interval" in codes(result)
    saved = json.loads(result.summary("json"))
    assert (saved["ar_interval"], saved["first_stage_f"]) == (None, None)


def test_an_instruments_unit_origin_and_gaps(data):
    base = fit(data.drop(index=5), instrument="lag_x")
    changed = (1e8 * (data.lag_x + 1e6)).mask(data.index == 5)
    result = fit(data.assign(lag_x=changed), instrument="lag_x")
    assert_allclose(result.tidy(), base.tidy(), rtol=1e-6)
    assert_allclose(result.ar_interval(), base.ar_interval(), rtol=1e-6)


@pytest.mark.parametrize(
    ("instrument", "message"),
    [
        ("town", "town is constant within groups"),
        ("peer(x) + peer(w)", r"peer\(w\) is constant within groups"),
        ("peer(e)", "needs e among the terms"),
        ("peer_max(e)", "needs e among the terms"),
        ("peer(x:v)", "needs x:v among the terms"),
        ("I(2 * x)", r"the terms and the pools span I\(2 \* x\)"),
        ("peer(y)", "outcome 'y' is also among"),
        ("peer(x) | pool", "The instruments are terms"),
        ("1", "There is no instrument in"),
        ("peer(xx)", "Did you mean 'x'"),
    ],
)
def test_refused_instruments(data, instrument, message):
    with pytest.raises(peersim.PeersimError, match=message):
        fit(data, instrument=instrument)


def test_a_ready_made_instrument_without_its_own_value_is_pointed_out(data):
    without = fit(data, "y ~ v + w | pool", instrument="lag_x")
    assert only(without, "instrument_not_peer_mean") == {"name": "lag_x"}
    assert not noted(fit(data, instrument="lag_x"), "instrument_not_peer_mean")


def test_other_estimators_have_no_such_interval(data):
    with pytest.raises(peersim.ConfigError, match="is for 2SLS"):
        fit(data, estimator="naive_ols").ar_interval()


def test_a_check_is_refused_where_lambda_is_above_one(data):
    result = fit(data.assign(y=data.y + 3 * data.lag_x - data.x * 2), instrument="peer(x)")
    assert result.params["lambda"] > 1
    with pytest.raises(peersim.EstimationError, match="no model to simulate"):
        result.check(10)


def test_a_check_gives_the_intervals_coverage(data):
    check = fit(data, instrument="peer(x)").check(400, progress=False)
    assert 0.92 < check.coverages["anderson_rubin"] < 0.98
    _, coverage = noted(check, "check_coverage")
    assert (coverage["level"], coverage["interval"]) == ("95%", "AR interval")


@pytest.mark.parametrize("instrument", [None, "peer(x1)"])
@pytest.mark.parametrize("design", ["paper", "roster", "resampled"])
@pytest.mark.filterwarnings("ignore:.level. is the confidence level")
def test_an_experiment_tests_its_null_as_a_fit_would(data, design, instrument):
    formula = "y ~ x1 + peer(x2) + x3 | pool"
    roster = data.rename(columns={"x": "x1", "v": "x2", "w": "x3", "g": "group"})
    own = {"data": roster, "formula": formula, "group": "group", "beta": {"x1": 1}}
    sizes = {"distribution": "uniform", "low": 2, "high": 6}
    config = {
        "paper": {"groups": 90, "group_size": sizes, "pools": {"groups": 3}},
        "roster": own,
        "resampled": own | {"groups": 90},
    }[design]
    estimator = {"method": "2sls", "instrument": instrument, "tests": ["anderson_rubin"]}
    config |= {"lambda": 0.3, "replications": 3, "estimators": [estimator]}
    study = peersim.run(config, jobs=1, progress=False)
    stored = study.estimates().query("replication == 2 and parameter == 'lambda'").iloc[0]
    sample = peersim.simulate(config, replication=2)
    result = fit(sample, formula, group="group", instrument=instrument)
    assert result.params["lambda"] == pytest.approx(stored.estimate)
    assert np.abs(np.ravel(result.ar_interval(1 - stored.p_anderson_rubin)) - 0.3).min() < 1e-6
    assert "Anderson–Rubin test" in study.table()


def test_an_instrument_in_a_config_runs_no_code(data):
    estimator = {"method": "2sls", "instrument": "I(x.cumsum())"}
    config = {
        "data": data,
        "formula": "y ~ x",
        "group": "g",
        "lambda": 0,
        "estimators": [estimator],
    }
    with pytest.raises(peersim.PeersimError, match="runs no code"):
        peersim.run(config, jobs=1, progress=False)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [([300] * 3, "too_few_for_ar"), ([840] + [15] * 4, "too_few_in_first_stage")],
)
def test_too_few_clusters_are_not_blamed_on_the_instruments(sizes, cause):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"group": np.arange(2700) // 3, "x": rng.normal(size=2700)})
    frame["town"] = np.repeat(np.arange(len(sizes)), sizes)[frame.group]
    frame["y"] = 3 * frame.x + peer(frame.x, frame.group) + rng.normal(size=2700)
    result = peersim.fit("y ~ x", frame, group="group", estimator="2sls", cluster_by="town")
    assert result.first_stage_f > 10
    assert result.ar_interval() == [(-np.inf, np.inf)] or len(result.ar_interval()) == 2
    assert only(result, "odd_ar_interval")["is_unbounded"]
    figures = only(result, cause)
    assert (figures["units"], figures.get("count", len(sizes))) == ("clusters", len(sizes))
