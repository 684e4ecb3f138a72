"""Standalone LaTeX compiles, and every table stays inside its page."""

import os
import re
import shutil
import subprocess

import pytest

from peersim.output import Panel, Table, render
from peersim.output.latex import split
from peersim.paper.comparison import compare, published_figures
from peersim.studies.reports import tables
from peersim.studies.reports.specs import Reports, TableSpec

AWKWARD = [
    r"[a]_b %&<>#$^~\{}|*",
    "*star",
    "two\n\n[lines",
    'Zoë Łódź ą ș þ ệ 中文 😀 \x07 "q" `a`',
    "λ σ² α ε β₁₂ γ² χ² Γ⁻¹ Υ ≤ ≥ − × ∞",
    "W" * 150,
]


@pytest.fixture
def compile_pages(tmp_path):
    """Compile tables, check the log, and return the number of pages."""
    if not shutil.which("pdflatex"):
        if "CI" in os.environ:
            pytest.fail("pdflatex must be installed when CI is set")
        pytest.skip("pdflatex is not installed")

    def run(content):
        source = render(list(content), "latex", standalone=True)
        (tmp_path / "tables.tex").write_text(source, encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "tables.tex"]
        process = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
        log = (tmp_path / "tables.log").read_text(encoding="latin-1")
        assert re.findall(r"(?m)^!.*|Overfull.*|Float too large.*|Missing character.*", log) == []
        assert process.returncode == 0
        return int(re.search(r"\((\d+) pages?,", log)[1])

    return run


def test_the_papers_tables_take_a_page_each(compile_pages, paper_run):
    fits = published_figures().query("parameter == 'lambda' and groups <= 200")
    changes = {
        (fit.design, fit.groups, fit.estimator, "lambda", kind): (0.012, 0.001)
        for fit in fits.itertuples()
        for kind in (["no_se", "at_edge"] if fit.estimator == "qmle" else ["failed"])
    }
    assert compile_pages(tables(paper_run(changes=changes)).values()) == 7


def test_the_comparison(compile_pages, paper_run):
    changes = {("fixed_4_hetero_4", 50, "qmle", "lambda", "sd"): (9.0, 0.01)}
    compile_pages(compare(paper_run("table == 7", changes)).tables(every=True))


def test_awkward_names(compile_pages, design, made_up):
    designs = [design(name, description=name) for name in AWKWARD]
    designs += [design(f"s{name}", family=name, swept={name: name}) for name in AWKWARD]
    rows = [
        (one.name, 50, one.family, one.family, statistic, 0.5)
        for one in designs
        for statistic in ("median", "failed")
    ]
    assert compile_pages(tables(made_up(designs, rows)).values()) == 12


def test_very_wide_and_very_long_tables_are_split(compile_pages):
    spanners = [[("", 1), ("A", 30), ("B", 30)]]
    wide = Table("Wide", ["c"] * 61, [Panel("P", [["r", *["-0.123"] * 60]])], spanners)
    long = Table("Long", ["a", "b"], [Panel("P", [["r", "1.0"]] * 1200)], notes=["word " * 300])
    wordy = Table("Wordy", ["a"], [Panel(None, [["word " * 50]] * 30)], notes=["word " * 3000])
    assert compile_pages([wide]) >= 4
    assert compile_pages([long, wordy]) > 20


def test_pages_filled_to_the_brim_fit(compile_pages):
    spanners = [[("", 1), ("A", 1)]] * 3
    sentence = "Monte Carlo standard errors are in summary.csv. "
    compile_pages(
        Table("Full", ["a", "b"], [Panel("P", [["r", "1.0"]] * rows)], spanners, notes)
        for rows in (45, 200)
        for notes in ([], [sentence] * 30, [sentence * 12] * 5, [sentence.upper() * 8] * 4)
    )


def test_an_authors_wide_and_long_table_keeps_heads_and_errors_with_their_figures(
    compile_pages, design, made_up
):
    designs = [
        design(f"s{k}", family="s", swept={"case": AWKWARD[k % 5] + str(k)}) for k in range(40)
    ]
    rows = [
        (one.name, 50, estimator, "lambda", statistic, -0.5)
        for one in designs
        for estimator in "abcdefg"
        for statistic in ("median", "bias", "rmse")
    ]
    keys = {"rows": "case", "columns": ["estimator", "statistic"], "mcse": True}
    spec = TableSpec.of(keys | {"caption": AWKWARD[0], "label": AWKWARD[0], "notes": AWKWARD[:5]})
    asked = Reports.of_one(spec, [one.name for one in designs])
    (table,) = tables(made_up(designs, rows), [asked]).values()
    pieces = split(table)
    assert {width for piece in pieces for _, width in piece.spanners[0][1:]} == {3}
    assert all(piece.rows[0][0] for piece in pieces)
    assert compile_pages([table]) == len(pieces) > 3
