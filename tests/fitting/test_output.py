import io
import json
import math
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from noted import noted

import peersim
from peersim.printing import numbers_text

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
    figures = [f"{x:.4f}" for x in (lam.estimate, lam.std_error, *result.lr_interval()[0])]
    assert row(text, "lambda") == [*figures[:2], "<0.001", *figures[2:]]
    ends = [f"{end:.4f}" for end in result.social_multiplier().lr_interval[0]]
    assert row(text, "Social multiplier")[2:] == ends
    assert text.index("\nlambda") < text.index("Social multiplier") < text.index("sigma2_alpha")
    assert f"Log-likelihood (full) {result.loglik:,.3f}" in text
    tests = [result.lr_test(robust=True), result.score_test()]
    assert f"{tests[0]}.\n{tests[1]}." in result.summary(tests=tests)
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
    assert numbers_text(values, error) == written


def test_json(result):
    data = json.loads(result.summary("json", check=result.check(10)))
    assert (data["estimator"], data["nobs"], data["ngroups"]) == ("qmle", 750, 200)
    assert (data["loglik"], data["notes"]) == (result.loglik, result.notes)
    assert data["params"] == result.params.to_dict()
    assert data["std_errors"] == result.std_errors.to_dict()
    assert data["score_interval"] == [list(piece) for piece in result.score_interval()]
    assert data["lr_interval"] == [list(piece) for piece in result.lr_interval()]
    assert [test["name"] for test in data["tests"]] == ["Score test of λ = 0"]
    assert (data["npools"], data["likelihood"]) == (0, "full")
    assert data["check"]["replications"] == 10


def test_csv_is_one_rectangle_with_every_digit(result):
    check = result.check(10)
    text = result.summary("csv", check=check)
    table = pd.read_csv(io.StringIO(text), index_col=0)
    tidy = result.tidy()
    np.testing.assert_allclose(table.loc[tidy.index, tidy.columns], tidy, rtol=1e-12)
    assert tuple(table.loc["lambda, LR interval", ["lower", "upper"]]) == pytest.approx(
        result.lr_interval()[0]
    )
    assert table.loc["nobs", "estimate"] == 750
    assert table.loc["lambda, score set", "check_coverage"] == check.score_coverage
    assert set(result.notes) <= set(table.loc["note", "note"])


@pytest.mark.slow
def test_users_names_stay_text(awkward):
    assert AWKWARD in awkward.summary()
    assert AWKWARD in json.loads(awkward.summary("json"))["params"]
    assert "<b>" not in awkward.summary("html")
    assert r"\input{x}" not in awkward.summary("latex")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, result, tmp_path):
    tables = awkward.summary("latex", check=awkward.check(10))
    labels = {"x2": r"\input{x} & $", "y": "50% ^"}
    tables += peersim.side_by_side({AWKWARD: awkward, "plain": result}, "latex", labels=labels)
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
    ends = [*cmle.conf_int().loc["lambda"], *result.lr_interval()[0]]
    assert " ".join(row(text, "95% interval")) == "[{:.3f}, {:.3f}] [{:.3f}, {:.3f}]".format(*ends)
    assert row(text, "Outcome's mean") == [f"{pupils.y.mean():.4f}"] * 2
    assert row(text, "Likelihood") == ["conditional", "full"]
    (of_cmle,) = [note for note in noted(text, "of_columns") if note["columns"] == ("Within",)]
    assert noted(of_cmle["notes"], "not_estimated_within")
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
