"""The exclusion bias of Caeyers and Fafchamps, from the example's own file."""

from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "configs" / "examples" / "exclusion_bias.yaml"
POOL_SIZES_AND_PEERS = [(10, 1), (20, 4), (20, 9), (50, 4)]  # of its cases, in order


@pytest.mark.slow
def test_naive_ols_has_the_published_limit_and_the_qmle_no_bias(run_here):
    summary = run_here(EXAMPLE, replications=200).summary()
    means = summary.query("parameter == 'lambda' and statistic == 'mean'")
    cases = means["case"].unique()
    means = means.set_index(["estimator", "case"])
    for case, (n, k) in zip(cases, POOL_SIZES_AND_PEERS, strict=True):
        for estimator, limit in {"Naive OLS": -k / (n - k), "QMLE": 0}.items():
            mean = means.loc[estimator, case]
            assert mean["mcse"] < 0.01  # so that 0 and the limit can be told apart
            assert mean["value"] == pytest.approx(limit, abs=4 * mean["mcse"])
