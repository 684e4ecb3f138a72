import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import peersim
from peersim.cli.commands import app

DATA = Path(__file__).parents[1] / "data"
SAMPLE = DATA / "three_categories.csv"
FORMULA = "y ~ x1 + x3 + peer(x2)"


def output(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def fit_json(data, formula, options):
    return json.loads(output("fit", data, formula, "--format", "json", *options.split()))


def command(*arguments):
    words = [sys.executable, "-m", "peersim", "fit", *map(str, arguments)]
    return subprocess.run(words, capture_output=True, encoding="utf-8")


@pytest.mark.slow
def test_the_command_prints_the_reference_values_and_nothing_else():
    options = "--group group --category category --bounds free --format json"
    done = command(SAMPLE, FORMULA, *options.split())
    assert (done.returncode, done.stderr) == (0, "")
    stored = json.loads((DATA / "expected.json").read_text())[SAMPLE.name]["qmle"]
    printed = json.loads(done.stdout)
    assert printed["params"] == pytest.approx(stored["params"], rel=1e-5)
    assert printed["std_errors"] == pytest.approx(stored["se"]["sandwich"], rel=1e-5)


@pytest.mark.slow
def test_bad_input_exits_with_one_line_that_names_the_file():
    done = command(SAMPLE, FORMULA, "--group", "grop")
    assert (done.returncode, done.stdout) == (2, "")
    (line,) = done.stderr.splitlines()
    assert SAMPLE.name in line
    assert "Did you mean 'group'?" in line


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"se": "hessian", "level": 0.9, "tests": "lr,hausman,equal_variances"}),
        (FORMULA, {"score_variance": "groups"}),
        (FORMULA, {"estimator": "cmle", "size": "size", "cluster_by": "school,category"}),
        (FORMULA, {"estimator": "gmm", "moments": "w,zw,zb", "instruments": "size"}),
        (FORMULA, {"estimator": "gmm", "weights": "optimal", "bounds": "free"}),
        (FORMULA, {"estimator": "graham", "instrument": "size", "size": "size"}),
        (
            "y ~ 1",
            {"estimator": "wald", "form": "within", "bounds": "free", "category": "everyone"},
        ),
    ],
)
def test_options_mean_what_they_do_in_python(tmp_path, formula, options):
    data = pd.read_csv(SAMPLE)
    data = data.assign(size=data.groupby("group").y.transform("size") + 1, school=data.group // 6)
    data.assign(everyone=1).to_csv(path := tmp_path / "data.csv", index=False)
    options = {"group": "group", "category": "category", **options}
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in options.items())
    in_python = peersim.fit(formula, path, **options).summary("json")
    assert fit_json(path, formula, flags) == json.loads(in_python)


def test_wald_cells_are_chosen_by_name():
    options = "--group group --estimator wald --cells 3,8 --bounds free"
    assert "the cells 3 (" in fit_json(SAMPLE, "y ~ 1", options)["notes"][0]


@pytest.mark.slow
def test_options_for_reading_a_file(tmp_path):
    path = tmp_path / "data.txt"
    pd.read_csv(SAMPLE).to_csv(path, sep="|", decimal=",", encoding="cp1251", index=False)
    saved = fit_json(path, FORMULA, "--group group --sep | --decimal , --encoding cp1251")
    assert saved["params"] == fit_json(SAMPLE, FORMULA, "--group group")["params"]


@pytest.mark.slow
def test_restrictions_check_and_plot(tmp_path):
    options = f"--group group --restrict x1=x3 --check 20 --seed 3 --plot {tmp_path}/profile.svg"
    printed = fit_json(SAMPLE, FORMULA, options)
    result = peersim.fit(FORMULA, SAMPLE, group="group")
    assert printed["tests"][-1]["statistic"] == result.wald_test("x1 = x3").statistic
    assert printed["check"]["verdict"] == result.check(20, seed=3).verdict
    assert "<svg" in (tmp_path / "profile.svg").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("format", ["text", "markdown", "latex", "csv", "html"])
def test_formats(format):
    printed = output("fit", SAMPLE, FORMULA, "--group", "group", "--format", format)
    assert printed == peersim.fit(FORMULA, SAMPLE, group="group").summary(format)


@pytest.mark.slow
def test_a_simulated_file_gives_its_replications_stored_estimates(tmp_path):
    config = Path(__file__).parents[2] / "configs" / "examples" / "skewed_classes.yaml"
    output("simulate", config, "--groups", 100, "--replication", 1, "--out", tmp_path / "one.csv")
    stored = peersim.run(config, groups=100, replications=2, jobs=1).estimates()
    for estimator, own in stored.query("replication == 1").groupby("estimator", observed=True):
        options = f"--group group --category category --estimator {estimator}"
        printed = fit_json(tmp_path / "one.csv", "y ~ x1 + peer(x2) + x3", options)
        assert list(printed["params"].values()) == pytest.approx(list(own.estimate), rel=1e-6)


@pytest.mark.slow
def test_a_table_for_print_takes_labels_and_leaves_its_advice_on_stderr():
    labels = ["--label", "x2=Age = 10", "--label", "I(x1 > 0)=Tall"]
    done = command(
        SAMPLE, "y ~ I(x1 > 0) + peer(x2)", "--group", "group", "--format", "html", *labels
    )
    assert ">Peer mean of Age = 10<" in done.stdout
    assert ">Tall<" in done.stdout
    assert "To drop it" not in done.stdout
    assert "To drop it, add peer(I(x1 > 0)) + x2 to the formula." in done.stderr


@pytest.mark.slow
def test_the_flags_that_choose_what_a_table_shows():
    fit = (SAMPLE, "y ~ x1 + peer(x2)", "--group", "group")
    assert "cautious interval" in command(*fit).stdout
    assert "identified by" in command(*fit).stdout
    assert "identified by" not in command(*fit, "--no-notes").stdout
    assert "cautious" not in command(*fit, "--no-sensitivity").stdout
    everything = command(*fit, "--sensitivity", "--effects", "--stars", "--digits", "2").stdout
    assert "With peer(x1), x2" in everything
    assert re.search(r"total\(x1\) +\d\.\d\d\*\*\* ", everything)
    printed = fit_json(SAMPLE, "y ~ x1 + peer(x2)", "--group group --sensitivity --effects")
    assert printed["cautious_interval"][0] == printed["sensitivity"]["peer_means"]["lower"]
    assert "total(x1)" in printed["effects"]


def test_a_label_needs_its_sign():
    with pytest.raises(peersim.ConfigError, match="--label takes NAME=TEXT"):
        output("fit", SAMPLE, FORMULA, "--group", "group", "--label", "x1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--level 95", "--level must be below 1"),
        ("--score-variance any", "--score-variance must be"),
        ("--estimator cmle --no-group-effect", "--no-group-effect is an option of qmle"),
        ("--check 50 --error student_t,df=1", "--error's df must be above 2"),
    ],
)
def test_a_refused_option_is_named_by_its_flag(options, message):
    with pytest.raises(peersim.ConfigError, match=f"^{message}"):
        output("fit", SAMPLE, FORMULA, "--group", "group", *options.split())
