import io
import shlex
import shutil

import pandas as pd
import pytest

import peersim

pytestmark = pytest.mark.usefixtures("project")

QUICK = "--jobs", 1, "--reps", 10
BASE = "groups: 20\nlambda: 0.5\ngroup_size: {distribution: uniform, low: 2, high: 6}\n"


def test_run_prints_the_tables_that_report_does(command, project):
    ran = command("run", "study.yaml", "--groups", "20, 25", *QUICK)
    assert ran.status == 0
    assert ran.err.splitlines() == [
        "Running 20 replications.",
        "Wrote summary.csv and the tables to results/study.",
    ]
    assert "25 groups, 100 observations on average" in ran.out
    suffixes = {"text": "txt", "markdown": "md", "csv": "csv", "html": "html", "latex": "tex"}
    for format, suffix in suffixes.items():
        stored = (project / f"results/study/tables/study.{suffix}").read_text(encoding="utf-8")
        assert command("report", "results/study", "--format", format).out == stored
    assert command("report", "results/study").out == ran.out
    whole = command("report", "results/study", "--format", "latex", "--standalone").out
    assert whole == (project / "results/study/tables.tex").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run absent.yaml", "absent.yaml: cannot be read"),
        ("run study.yaml bad.yaml", "bad.yaml, line 4: 'sead' is not a key here. Did you mean"),
        ("run broken.yaml", "line 4: 'estimators.method' names a function that fails to load"),
        ("run study.yaml --groups 50-100", "--groups takes whole numbers joined by commas"),
        ("run study.yaml --reps 0", "--reps must be at least 1 (it is 0)."),
        ("power study.yaml --reps 0", "--reps must be at least 1"),
        ("replicate --reps 99999999", "--reps must be at most 10,000,000"),
        ("run stray.yaml --jobs 1", "stray.yaml, line 4: 'jobs' is not a key here"),
        ("balance a.csv x --group g --permutations 1000000000000", "--permutations must be at"),
        ("fit a.csv y~1 --group g --check 20 --jobs 0", "--jobs must be at least 1"),
        ("fit a.csv y~1 --group g --absorb school", "--absorb is not an option of fit. Fixed eff"),
        ("fit a.csv y~1 --group g --vce=robust", "write --cluster-by school; --se chooses"),
        ("fit a.csv y~1 --groups g", "as in --group team"),
        ("fit a.csv y~1 --group g --weights w", "Error: --weights only chooses"),
        ("fit a.csv y~1 --group g --check 0", "--check must be at least 10 (it is 0)."),
        ("fit a.csv y~1 --group g --plot results/a.jpg", "'jpg'. Choose from: png, pdf, svg."),
        ("plot control --format jpg", "'jpg'. Choose from: png, pdf, svg."),
        ("run study.yaml --jobs -1", "--jobs must be at least 1"),
        ("run study.yaml --groups 2", "--groups must be at least 5"),
        ("power study.yaml --max-groups 3", "--max-groups must be at least 10"),
        ("power study.yaml --null-lambda 3", "--null-lambda must be at least -1"),
        ("replicate --tables 1,8", "--tables cannot be '8'. Choose from: 1, 2, 3, 4, 5, 6, 7."),
        ("report control", "holds no peersim run"),
        ("report control --format tex", "Choose from: text, markdown, latex, csv, html."),
        ("compare control", "holds no peersim run"),
        ("simulate study.yaml --out results/a.sav", "Choose from: csv, tsv, parquet, dta, xlsx."),
        ("simulate study.yaml --replication -1 --out results/a.csv", "--replication must be at"),
    ],
)
def test_bad_input_exits_with_2_before_any_work(command, project, arguments, message):
    (project / "bad.yaml").write_text(BASE + "sead: 1")
    (project / "stray.yaml").write_text(BASE + "jobs: 1")
    (project / "broken.yaml").write_text(BASE + "estimators: broken")
    result = command(*arguments.split())
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
    assert not (project / "results").exists()


def test_a_flag_that_a_run_or_a_sweep_rules_out_is_named(command, project):
    command("run", "study.yaml", *QUICK)
    assert "--reps was 10 and cannot fall to 5" in command("run", "study.yaml", "--reps", 5).err
    (project / "swept.yaml").write_text(BASE + "sweep: {replications: [10, 20]}")
    assert "--reps is swept" in command("run", "swept.yaml", *QUICK).err


def test_a_warning_is_one_plain_line(command, project):
    (project / "t.yaml").write_text(BASE + "error: {distribution: student_t, df: 3}")
    assert command("run", "t.yaml", *QUICK).err.startswith("Warning: 'error' is t with df = 3,")


def test_report_and_compare_on_whole_copied_and_unfinished_runs(command, project):
    ran = command("replicate", "--tables", 2, *QUICK)
    tables, comparison = command("report", "results").out, command("compare", "results").out
    assert tables.startswith("Table 2.")
    assert ran.out == f"{tables}\n{comparison}"

    shutil.copytree("results", "copy", ignore=shutil.ignore_patterns("chunks"))
    assert (command("report", "copy").out, command("compare", "copy").out) == (tables, comparison)

    for path in [project / "results/summary.csv", *project.glob("results/chunks/*/1600_*")]:
        path.unlink()
    assert "unfinished: 50 of 60 replications (83%)" in command("report", "results").err
    partial = command("compare", "results")
    assert partial.status == 0
    assert "unfinished" in partial.out
    for printed in (partial.out, command("report", "results").out):
        assert "at each number of groups" not in " ".join(printed.split())


def test_compare_needs_a_design_of_the_paper(command):
    command("run", "study.yaml", *QUICK)
    assert command("compare", "results/study").status == 2


@pytest.mark.parametrize(("error", "is_packages"), [("lognormal", True), ("normal", False)])
def test_a_package_keeps_a_name_that_was_built_in_later(project, error, is_packages):
    sizes = {"distribution": "uniform", "low": 2, "high": 6}
    config = {"groups": 50, "group_size": sizes, "lambda": 0, "covariates": "none"}
    sample = peersim.simulate(config | {"error": error, "group_effect": {"variance": 0}})
    assert (sample["y"].round(9).nunique() == 2) == is_packages


def test_the_printed_command_replays_a_failure_with_registered_functions(command, project):
    (project / "own.yaml").write_text(
        "name: it's <mine>\ngroups: 20\nerror: coin\nestimators: picky\n"
        "group_size: {distribution: pairs_or, options: {size: 5}}\n"
        "sweep: {lambda: [0, 0.5], seed: [3]}\n"
    )
    ran = command("run", "own.yaml", *QUICK, "--out", "my results")
    failures = pd.read_csv("my results/failures.csv")
    assert (ran.status, len(failures)) == (0, 20)
    assert failures.replay[0] in ran.err
    last = failures.iloc[-1]
    assert command(*shlex.split(last.replay)[1:]).status == 0
    sample = pd.read_csv("sample.csv")
    assert last.message == f"ValueError: {round(sample.y.sum(), 8)}"
    assert set(sample.groupby("group").size()) == {2, 5}


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("a.csv", pd.read_csv),
        ("a.tsv", pd.read_table),
        ("a.dta", pd.read_stata),
        ("a.parquet", pd.read_parquet),
        ("new/a.XLSX", lambda path: pd.read_excel(path, engine="openpyxl")),
    ],
)
def test_simulate_writes_the_sample(command, name, read):
    command("simulate", "study.yaml", "--groups", 9, "--replication", 3, "--seed", 2, "--out", name)
    sample = peersim.simulate("study.yaml", groups=9, replication=3, seed=2)
    assert list(sample) == ["group", "category", "y", "x1", "x2", "x3"]
    pd.testing.assert_frame_equal(read(name), sample, check_dtype=False, rtol=1e-13)


def test_help_loads_no_numerical_library(start, finish):
    process = start("-X", "importtime", "-m", "peersim", "--help")
    assert "numpy" not in finish(process)
    assert process.returncode == 0


def test_the_help_of_report_points_to_the_tidy_data(command):
    assert "DIR/summary.csv" in command("report", "--help").out


def test_simulate_replaces_its_file(command, project):
    (project / "a.csv").write_text("old\n" * 10_000)
    assert command("simulate", "study.yaml", "--out", "a.csv").status == 0
    assert "old" not in (project / "a.csv").read_text()


def test_a_registered_process_is_swept_and_replayed(project, command):
    (project / "own.yaml").write_text(
        "{data: rooms, formula: y ~ 1, group: room, groups: 30, lambda: 0.2, replications: 3,"
        " sweep: {data.options.most: [4, 9]}}"
    )
    assert command("run", "own.yaml", "--out", "out", "--jobs", "1").status == 0
    which = "--design", "own[data.options.most=9]", "--replication", "2"
    assert command("simulate", "out", *which, "--out", "stored.csv").status == 0
    assert command("simulate", "own.yaml", *which, "--out", "fresh.csv").status == 0
    assert (project / "stored.csv").read_text() == (project / "fresh.csv").read_text()
    assert pd.read_csv("stored.csv").groupby("room").y.count().max() > 4


def test_simulate_keeps_the_users_text_and_never_replaces_their_data(project, command):
    command("simulate", "study.yaml", "--out", "rows.csv")
    pd.read_csv("rows.csv").assign(note="=1+1").to_csv("rows.csv", index=False)
    before = (project / "rows.csv").read_bytes()
    (project / "own.yaml").write_text("{data: rows.csv, formula: y ~ x1, group: group, lambda: 0}")
    assert "own data" in command("simulate", "own.yaml", "--out", "rows.csv").err
    assert (project / "rows.csv").read_bytes() == before
    assert command("simulate", "own.yaml", "--out", "sample.xlsx").status == 0
    assert set(pd.read_excel("sample.xlsx", engine="openpyxl").note) == {"=1+1"}


def test_the_example_data_are_the_same_in_the_shell_as_in_python(command):
    printed = pd.read_csv(io.StringIO(command("example-data").out))
    pd.testing.assert_frame_equal(printed, peersim.example_data())
