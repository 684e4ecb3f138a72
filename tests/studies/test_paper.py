"""A short run of every one of the paper's designs, against the published figures."""

import pytest

import peersim
from peersim.paper import designs


@pytest.mark.slow
@pytest.mark.parametrize("table", range(1, 8))
def test_a_short_run_agrees_with_the_published_table(table):
    study = peersim.run(designs.configs(table), groups=[50, 400], replications=1000, progress=False)
    figures = study.compare()
    assert set(figures["table"]) == {table}
    assert len(figures) == (106 if table <= 4 else 80)
    assert figures.query("not agrees and reason == ''").empty


def test_the_comparison_can_fail():
    """The t design as the paper describes it is further from Table 6 than noise allows."""
    folder = designs.config_folder()
    described, used = (
        peersim.run(folder / f"{name}.yaml", groups=400, replications=1000, progress=False)
        for name in ("student_t_as_described", "student_t")
    )
    query = "estimator == 'qmle' and parameter == 'beta3' and statistic == 'median_se'"
    (published,) = used.compare().query(query).itertuples()
    assert published.agrees
    gap = described.summary().query(query)["value"].item() - published.published
    assert gap > 3 * published.tolerance
