import io
import json
import math
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import peersim
from peersim.fitting.shown import figures

AWKWARD = "<b>R&D_100%</b> $x$ #1"


@pytest.fixture
def awkward(fit, pupils):
    data = pupils.rename(columns={"x1": AWKWARD})
    data["category"] = data.category.map({0: "=1+1", 1: r"\input{x}|é"})
    return fit(data, f"y ~ `{AWKWARD}` + peer(x2)", category="category", tests="score,hausman")


def row(text, label):
    line = next(line for line in text.splitlines() if line.startswith(label + "  "))
    return line.removeprefix(label).split()


def test_the_text_table(result):
    text, lam = result.summary(), result.tidy().loc["lambda"]
    figures = [f"{lam[column]:.4f}" for column in ("estimate", "std_error", "lower", "upper")]
    assert row(text, "lambda") == [*figures[:2], "<0.001", *figures[2:]]
    assert row(text, "lambda, score set") == [f"{end:.4f}" for end in result.score_interval()[0]]
    assert "750 observations in 200 groups" in text
    assert "0.000" not in text.replace(".\n", " ").split()
    assert repr(result) == repr(text) == text
    assert "<table" in result._repr_html_()


@pytest.mark.parametrize(
    ("values", "error", "written"),
    [
        ([0.12346, -1e-9, math.nan], 0.05, ["0.1235", "0.0000", ""]),
        ([0.000123, math.inf], 0.000045, ["0.000123", "∞"]),
        ([1_000_000.5], 12.0, ["1000000.50"]),
        ([1.234e-9], 2e-10, ["1.234e-09"]),
        ([0.5], math.nan, ["0.5000"]),
    ],
)
def test_numbers_show_what_their_error_allows(values, error, written):
    assert figures(values, error) == written


def test_json(result):
    data = json.loads(result.summary("json", check=result.check(10)))
    assert (data["estimator"], data["nobs"], data["ngroups"]) == ("qmle", 750, 200)
    assert (data["loglik"], data["notes"]) == (result.loglik, result.notes)
    assert data["params"] == result.params.to_dict()
    assert data["std_errors"] == result.std_errors.to_dict()
    assert data["score_interval"] == [list(piece) for piece in result.score_interval()]
    assert data["check"]["replications"] == 10


def test_csv_is_one_rectangle_with_every_digit(result):
    check = result.check(10)
    text = result.summary("csv", check=check)
    table = pd.read_csv(io.StringIO(text), index_col=0)
    tidy = result.tidy()
    np.testing.assert_allclose(table.loc[tidy.index, tidy.columns], tidy, rtol=1e-12)
    assert table.loc["nobs", "estimate"] == 750
    assert table.loc["lambda, score set", "check_coverage"] == check.score_coverage
    assert set(result.notes) <= set(table.loc["note", "note"])


def test_users_names_stay_text(awkward):
    assert AWKWARD in awkward.summary()
    assert AWKWARD in json.loads(awkward.summary("json"))["params"]
    assert "<b>" not in awkward.summary("html")
    assert r"\input{x}" not in awkward.summary("latex")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, result, tmp_path):
    tables = awkward.summary("latex", check=awkward.check(10))
    tables += peersim.side_by_side({AWKWARD: awkward, "plain": result}, "latex")
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "fit.tex").write_text(f"{preamble}\n{tables}\n\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "fit.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout


def test_side_by_side(fit, pupils, result):
    cmle = fit(pupils, category="category", estimator="cmle")
    text = peersim.side_by_side({"Within": cmle, "Both": result})
    assert row(text, "x1") == [f"{each.params['x1']:.4f}" for each in (cmle, result)]
    assert row(text, "x3") == [f"{result.params['x3']:.4f}"]
    assert f"({cmle.std_errors['lambda']:.4f})" in text
    assert text.index("sigma2_alpha") < text.index("sigma2_eps[0]") < text.index("x1")
    assert "Both: The 95% score set for lambda is [" in text
    assert "Within: This estimator uses only variation within groups" in text
    assert "\nx3" not in peersim.side_by_side([cmle, result], parameters=["lambda"])


def test_side_by_side_refusals(result):
    with pytest.raises(peersim.ConfigError, match="Did you mean 'lambda'"):
        peersim.side_by_side([result], parameters=["lamda"])
    with pytest.raises(peersim.ConfigError, match="takes a list of results"):
        peersim.side_by_side([result.params])


def test_a_result_cannot_be_changed_through_what_it_returns(fit, pupils):
    result = fit(pupils)
    before = result.summary("json")
    result.notes.clear()
    result.score_interval().clear()
    params, cov = result.params, result.cov
    params.iloc[0] = cov.iloc[0, 0] = 9
    assert result.summary("json") == before
