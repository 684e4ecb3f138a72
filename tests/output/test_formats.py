import csv
import html
import io
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from peersim.errors import ConfigError
from peersim.output import FORMATS, SUFFIXES, Panel, Symbol, Table, csv_text, render

LAMBDA = Symbol("λ", r"$\lambda$", "<i>λ</i>")
TABLE = Table(
    ("Estimates of ", LAMBDA),
    ["", LAMBDA, "b"],
    [Panel("50 groups", [["Median", "-0.500", "12.25"], ["SD", "(0.070)", "[1.5]"]])],
    spanners=[[("", 1), ("QMLE", 2)]],
    notes=["A note."],
    number=3,
)
NAMES = [
    r"a_b %&<i>x</i> #$^~\{}|*[]",
    "_a_ *b* `c` ~~d~~ [e](f) &amp;",
    r"a\|b",
    "1. Zoë",
    "- item",
    "two\nlines",
]


def everywhere(name):
    return Table(name, [name, "x"], [Panel(name, [[name, name]])], notes=[name])


def shown_texts(page):
    page = re.sub(r"</?(?!br)\w+[^>]*>", "\0", page).replace("<br>", "\n")
    return [html.unescape(text) for text in page.split("\0")]


def test_text_aligns_decimal_points_under_spanners():
    assert render([TABLE], "text").splitlines() == [
        "Table 3. Estimates of λ",
        "======================",
        "             QMLE",
        "        --------------",
        "              λ      b",
        "----------------------",
        "50 groups",
        "Median  -0.500   12.25",
        "SD      (0.070)  [1.5]",
        "======================",
        "A note.",
    ]


def test_text_wraps_notes():
    table = Table("T", ["a"], [], notes=["word " * 100])
    assert 90 < max(map(len, render([table], "text").splitlines())) <= 100


def test_markdown_folds_spanners_into_headings():
    lines = [line.replace(" ", "") for line in render([TABLE], "markdown").splitlines()]
    assert "||QMLEλ|QMLEb|" in lines
    assert "|SD|(0.070)|[1.5]|" in lines


@pytest.mark.parametrize("name", NAMES)
def test_names_come_out_literally_in_markdown_and_html(name):
    parser = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    from_markdown = parser.render(render([everywhere(name)], "markdown"))
    assert shown_texts(from_markdown).count(name) == 6
    assert shown_texts(render([everywhere(name)], "html")).count(name) == 6


def test_standalone_html_is_a_page_with_trusted_symbols():
    page = render([TABLE], "html", standalone=True)
    assert page.startswith("<!DOCTYPE html>")
    assert "<caption>Table 3. Estimates of <i>λ</i></caption>" in page


def test_table_csv_has_bare_numbers_and_a_panel_column():
    assert render([TABLE], "csv").splitlines()[1:4] == [
        "Panel,,QMLE λ,QMLE b",
        "50 groups,Median,-0.500,12.25",
        "50 groups,SD,0.070,1.5",
    ]


@pytest.mark.parametrize("name", ["=1+1", "+a", "-1+2", "@SUM(A1)", "\t=1"])
def test_formulas_are_guarded_in_csv(name):
    for text in render([everywhere(name)], "csv"), csv_text(pd.DataFrame({name: [name]})):
        cells = {cell for row in csv.reader(io.StringIO(text)) for cell in row}
        assert cells - {"Panel", "x"} == {f"'{name}"}


def test_csv_text_keeps_numbers():
    frame = pd.DataFrame(
        {"n": [1, 2, 3], "x": [0.1 + 0.2, np.nan, -np.inf], "key": ["-0.5", None, "a,b"]}
    )
    assert csv_text(frame) == 'n,x,key\n1,0.30000000000000004,-0.5\n2,,\n3,-inf,"a,b"\n'


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_has_a_suffix_and_takes_an_empty_table(format):
    assert SUFFIXES[format].startswith(".")
    assert "Nothing" in render([Table("Nothing", ["a", "b"], [])], format, standalone=True)


def test_an_unknown_format_gets_the_list():
    with pytest.raises(ConfigError, match=r"Choose from: text, .*latex"):
        render([TABLE], "tex")


def test_ragged_rows_are_refused():
    with pytest.raises(ValueError, match="covers 1 columns of 2"):
        Table("T", ["a", "b"], [Panel(None, [["x"]])])


def test_import_leaves_out_heavy_libraries():
    code = "import sys, peersim.output; sys.exit(bool({'pandas', 'numpy'} & {*sys.modules}))"
    subprocess.run([sys.executable, "-c", code], check=True)
