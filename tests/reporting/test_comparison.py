import math
from dataclasses import replace

import pytest
from noted import codes, only

from peersim.errors import PeersimError
from peersim.output import render
from peersim.paper.comparison import compare
from peersim.simulation.store.summary import KEYS

MEDIAN = ("small_distinct", 50, "qmle", "lambda", "median")  # published: 0.500
REJECTION = ("small_distinct", 50, "qmle", "lambda", "rejection")  # published: 0.070


@pytest.fixture
def judge(paper_run):
    def figure(keys, value, mcse, done=5000):
        run = paper_run(f"design == '{keys[0]}'", {keys: (value, mcse)}, done)
        return compare(run).figures.set_index(KEYS).loc[keys]

    return figure


def test_the_published_figures_agree_with_themselves(paper_run):
    comparison = compare(paper_run())
    (counts,) = comparison.tables()
    assert counts.title == "1,992 of 1,992 published figures agree"
    assert [row[1] for row in counts.rows] == [*["318"] * 4, *["240"] * 3, "1,992"]
    assert len(comparison.tables(every=True)[1].rows) == 1992
    assert list(comparison.figures) == [
        *["table", *KEYS, "published", "value", "mcse", "tolerance", "agrees", "reason"]
    ]


@pytest.mark.parametrize(("done", "tolerance"), [(5000, 0.0570685), (500, 0.0424524)])
def test_the_tolerance_scales_with_the_replications(judge, done, tolerance):
    assert judge(MEDIAN, 0.5, 0.01, done).tolerance == pytest.approx(tolerance, abs=1e-7)
    assert judge(MEDIAN, 0.5 - tolerance + 1e-6, 0.01, done).agrees
    assert not judge(MEDIAN, 0.5 + tolerance + 1e-6, 0.01, done).agrees


def test_a_rate_of_0_or_1_takes_the_published_rates_error(judge):
    figure = judge(REJECTION, 0.0, 0.0, done=20)
    assert figure.mcse == pytest.approx(math.sqrt(0.07 * 0.93 / 20))
    assert figure.agrees
    assert not judge(REJECTION, 0.0, 0.0, done=5000).agrees
    assert not judge(REJECTION, 1.0, 0.0, done=20).agrees
    assert not judge(MEDIAN, 1.0, 0.0, done=2).agrees


@pytest.mark.parametrize(
    ("value", "mcse"), [(math.nan, 1), (math.inf, math.inf), (0.5, math.nan), (0.5, math.inf)]
)
def test_a_figure_that_is_not_finite_never_agrees(judge, value, mcse):
    assert not judge(MEDIAN, value, mcse).agrees


def test_an_absent_figure_counts_as_a_miss(paper_run):
    run = paper_run()
    comparison = compare(replace(run, summary=run.summary.iloc[1:]))
    assert (comparison.figures["agrees"].sum(), len(comparison.figures)) == (1991, 1992)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        (("fixed_4_hetero_2", 200, "qmle", "beta3", "sd"), "no interior maximum"),
        (("fixed_4_hetero_2", 800, "qmle", "beta3", "sd"), ""),
        (("fixed_4_hetero_2", 50, "qmle", "lambda", "robust_sd"), ""),
        (("sizes_3_5", 50, "cmle", "lambda", "sd"), "unstable s.d."),
        *(
            (("sizes_3_5", 50, "cmle", "lambda", statistic), "")
            for statistic in ("median", "robust_sd", "median_se", "rejection")
        ),
        (("sizes_3_5", 50, "qmle", "lambda", "sd"), ""),
    ],
)
def test_a_reason_is_given_only_where_it_applies(judge, keys, reason):
    assert judge(keys, 9.0, 0.001).reason == reason
    assert judge(keys, 9.0, 10.0).reason == ""


def test_a_partial_run_reports_its_misses_and_what_it_leaves_out(paper_run):
    changes = {("sizes_3_5", 50, "cmle", "lambda", "sd"): (2.0, 0.01)}
    counts, misses = compare(paper_run("table == 5", changes)).tables()
    text = " ".join(render([counts, misses], "text").split())
    assert "239 of 240 published figures agree; the run does not cover 1,752 of" in text
    assert "sizes_3_5 50 CMLE λ S.d. 1.580 2.0000 0.0571 differs: unstable s.d." in text
    assert codes(misses.notes) == ["miss_unstable"]
    rule = only(counts.notes, "agreement_rule")
    assert (rule["replications"], rule["has_fewer"]) == ((5000,), False)


def test_groups_with_nothing_done_are_not_covered(paper_run):
    run = paper_run("table == 1")
    assert len(compare(replace(run, done={**run.done, ("small_distinct", 50): 0})).figures) == 265
    with pytest.raises(PeersimError, match="no replications"):
        compare(replace(run, done=dict.fromkeys(run.done, 0)))


def test_only_the_papers_designs_are_compared(paper_run):
    run = paper_run("table == 1")
    with pytest.raises(PeersimError, match="none of the paper's designs"):
        compare(
            replace(
                run,
                designs=[
                    run.designs[0].model_copy(
                        update={"config": run.designs[0].config | {"lambda": 0.4}}
                    )
                ],
            )
        )
