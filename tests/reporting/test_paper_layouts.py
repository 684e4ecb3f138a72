from dataclasses import replace

import pytest
from noted import only

from peersim.output import render
from peersim.output.table import plain
from peersim.paper.comparison import published_figures
from peersim.paper.designs import PAPER_TABLES
from peersim.studies.reports import tables


def test_paper_tables_name_the_published_designs():
    published = published_figures().groupby("table").design.unique()
    own = {number: tuple(table.designs) for number, table in PAPER_TABLES.items()}
    assert {number: tuple(names) for number, names in published.items()} == own


@pytest.mark.parametrize("number", PAPER_TABLES)
def test_every_published_figure_is_in_its_place(paper_run, number):
    table = tables(paper_run())[f"table{number}"]
    shown = [cell for row in table.rows[1:] for cell in row[1:] if cell]
    brackets = {"robust_sd": "({:.3f})", "sd": "[{:.3f}]"}
    assert shown == [
        brackets.get(row.statistic, "{:.3f}").format(row.value)
        for row in published_figures().query(f"table == {number}").itertuples()
    ]


def test_table_1_has_the_papers_headings(paper_run):
    table = tables(paper_run())["table1"]
    assert table.spanners == [[("", 1), ("QMLE", 7), ("CMLE", 4)]]
    assert " ".join(map(plain, table.columns[1:])) == "λ σ²α σ²ε β₁ β₂ β₃ β₄ λ σ²ε β₂ β₃"
    assert table.rows[0][:4] == ["True value", "0.500", "0.250", "1.000"]
    assert table.panels[6].title == "1,600 groups, 6,400 observations on average"
    precision = only(table.notes, "precision")
    assert (set(precision["replications"]), precision["unfinished"]) == ({5000}, [])
    assert (precision["rate_error"], precision["is_bound"]) == (0.001, False)
    assert only(table.notes, "in_summary") == {"in_folder": True, "is_finished": True}


def test_equal_headings_under_different_ones_stay_apart(paper_run):
    table = tables(paper_run("design in ['hetero_2', 'fixed_4_hetero_2']"))["table7"]
    assert table.spanners[1] == [("", 1), ("{0.5, 1.5}", 2), ("{0.5, 1.5}", 2)]


def test_the_cmles_variance_shows_no_standard_error(paper_run):
    keys = ("small_same", 50, "cmle", "sigma2_eps")
    changes = {(*keys, "median_se"): (7.777, 0.1), (*keys, "rejection"): (0.777, 0.1)}
    table = tables(paper_run(changes=changes))["table2"]
    assert "777" not in render([table], "text")
    assert only(table.notes, "precision")["rate_error"] == 0.001


def test_a_partial_run_has_only_its_tables_columns_and_panels(paper_run):
    result = tables(paper_run("design == 'student_t' and groups == 100"))
    assert list(result) == ["table6"]
    assert result["table6"].spanners[0] == [("", 1), ("Student t", 4)]
    assert len(result["table6"].panels) == 2
    assert "0.1875 and 0.75" in plain(tuple(result["table6"].notes))


def test_an_unfinished_run_says_how_complete_it_is(paper_run):
    run = paper_run("table == 1 and groups <= 100")
    done = {("small_distinct", 50): 5000, ("small_distinct", 100): 250, ("small_distinct", 200): 0}
    table = tables(replace(run, done=done))["table1"]
    assert only(table.notes, "unfinished") == {"done": 5250, "planned": 15_000}
    precision = only(table.notes, "precision")
    assert (set(precision["replications"]), precision["not_begun"]) == ({250, 5000}, ["200"])
    assert only(table.notes, "in_summary") == {"in_folder": True, "is_finished": False}
    assert table.panels[-1].title.endswith("(250 replications so far)")


def test_one_failed_fit_is_shown(paper_run):
    changes = {
        ("sizes_3_5", 50, "cmle", "lambda", "failed"): (0.0002, 0.0002),
        ("sizes_3_5", 50, "qmle", "lambda", "at_edge"): (0.0, 0.0),
    }
    notes = tables(paper_run(changes=changes))["table5"].notes
    assert only(notes, "irregular_kind")["label"] == "Failed"
    assert only(notes, "irregular_fit")["fit"] == "Sizes 3 to 5, CMLE"
    assert only(notes, "share_at") == {"share": "0.02%", "groups": 50, "is_first": True}


def test_a_changed_design_is_not_passed_off_as_the_papers(paper_run):
    run = paper_run("table == 1")
    changed = replace(
        run,
        designs=[
            run.designs[0].model_copy(update={"config": run.designs[0].config | {"lambda": 0.4}})
        ],
    )
    assert list(tables(changed)) == ["small_distinct"]
