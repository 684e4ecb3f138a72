"""Tables and plots in an experiment file: refused early, stored with the run, and written out."""

import pytest

import peersim
from peersim import ConfigError
from peersim.cli.commands import app
from peersim.simulation.execution import workers

DESIGN = """\
replications: 4
group_size: {distribution: uniform, low: 2, high: 6}
groups: [30, 40]
sweep:
  lambda: [0, 0.5]
estimators: [naive_ols, 2sls]
"""
TABLE = """\
tables:
  - name: main
    panels: [groups]
    rows: [lambda]
    columns: [estimator, statistic]
    parameters: [lambda]
    statistics: [bias, rmse]
"""
PLOT = """\
plots:
  - {name: spread, x: groups, statistic: rmse, lines: [estimator], panels: [lambda]}
"""


@pytest.fixture
def file(tmp_path):
    def write(text, name="study"):
        path = tmp_path / f"{name}.yaml"
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def forbid_work(monkeypatch):
    return lambda: monkeypatch.setattr(workers, "compute", lambda chunk: pytest.fail("it ran"))


def run(config, **options):
    return peersim.run(config, jobs=1, progress=False, **options)


def written(folder, inner):
    return sorted(path.name for path in (folder / inner).glob("*"))


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("rows:", "row:", 10, "Did you mean 'rows'"),
        ("rows: [lambda]", "rows: [case]", 10, "'case', which is no dimension"),
        ("rows: [lambda]", "rows: [lambda, groups]", 10, "has a place in 'panels'"),
        ("rows: [lambda]", "rows: []", 8, "'lambda' has 2 values (0, 0.5) and no place"),
        ("parameters: [lambda]", "caption: a", 8, "'parameter' has"),
        ("parameters: [lambda]", "parameters: [lamda]", 12, "Did you mean 'lambda'"),
        ("parameters: [lambda]", "estimators: [qmle]", 12, "not a value of 'estimator'"),
        ("parameters: [lambda]", "where: {lambda: 0.3}", 12, "0.3, which is not a value"),
        ("parameters: [lambda]", "labels: {2sl: IV}", 12, "Did you mean '2sls'"),
        ("parameters: [lambda]", "digits: 12", 12, "at most 9"),
        ("rmse]", "rsme]", 13, "Did you mean 'rmse'"),
        ("rmse]", "lr_coverage]", 13, "'intervals: [lr]'"),
        ("rmse]", "rmse_ratio]", 13, "needs a 'baseline'"),
        ("rmse]", "rmse]\n    baseline: ols", 14, "not a value of 'estimator'"),
        ("rmse]", "rmse]\n  - {name: MAIN}", 14, "also that of another table"),
        ("statistic: rmse, ", "", 15, "'statistic' is required"),
        ("lines: [estimator], ", "", 15, "'estimator' has 2 values"),
    ],
)
def test_bad_input_is_refused_before_any_work(file, forbid_work, tmp_path, old, new, line, words):
    path = file((DESIGN + TABLE + PLOT).replace(old, new))
    forbid_work()
    for attempt in (peersim.Experiment.load, lambda path: run(path, out=tmp_path / "out")):
        with pytest.raises(ConfigError, match=f"study.yaml, line {line}: ") as refusal:
            attempt(path)
        assert words in str(refusal.value)
    assert not (tmp_path / "out").exists()
    assert len(peersim.simulate(path, design="study[lambda=0]"))


def test_a_statistic_that_needs_a_true_value_is_refused_without_one(file):
    own = "estimators: {method: naive_ols, formula: y ~ I(x1 ** 2)}"
    design = DESIGN.replace("estimators: [naive_ols, 2sls]", own)
    table = TABLE.replace("parameters: [lambda]", "parameters: I(x1**2)")
    with pytest.raises(ConfigError, match=r"line 8: .* give the estimator one with 'truth'"):
        peersim.Experiment.load(file(design + table))


@pytest.mark.slow
def test_a_parameter_that_only_a_later_case_has_can_be_shown():
    cases = [
        {"label": "two", "variables": {"z": {"distribution": "bernoulli", "p": 0.5}}},
        {"label": "more", "variables": {"z": {"distribution": "poisson", "mean": 1}}},
    ]
    config = {
        "groups": 50,
        "group_size": {"distribution": "uniform", "low": 2, "high": 6},
        "formula": "y ~ z",
        "lambda": 0,
        "cases": cases,
        "estimators": {"method": "qmle", "formula": "y ~ C(z)"},
        "tables": {"rows": "case", "parameters": "C(z)[T.2]", "statistics": "mean"},
    }
    assert "more" in peersim.run(config, replications=2, jobs=1, progress=False).table()


def test_the_limits_on_cells_and_panels(file):
    many = DESIGN.replace("[30, 40]", str(list(range(30, 130))))
    plot = "{x: lambda, statistic: bias, lines: estimator, panels: groups}"
    with pytest.raises(ConfigError, match="100 panels; the limit is 24"):
        peersim.Experiment.load(file(f"{many}plots: [{plot}]"))
    table = "{rows: [lambda, groups], columns: [estimator, parameter, statistic]}"
    with pytest.raises(ConfigError, match="cells; the limit is 10,000"):
        peersim.Experiment.load(file(f"{many}tables: [{table}]"))


@pytest.mark.slow
def test_a_run_writes_what_is_asked_for_and_an_edit_draws_nothing(file, forbid_work, tmp_path):
    out = tmp_path / "out"
    study = run(file(DESIGN + TABLE + PLOT), out=out)
    assert written(out, "tables") == [f"main.{end}" for end in ("csv", "html", "md", "tex", "txt")]
    assert written(out, "plots") == ["spread.pdf", "spread.png", "spread.svg"]
    loaded = peersim.load(out)
    text = (out / "tables/main.txt").read_text(encoding="utf-8")
    assert loaded.table() == loaded.table(name="main") == study.table() == text
    assert list(loaded.plots()) == ["spread"]

    forbid_work()
    before = [path.read_bytes() for path in sorted(out.glob("plots/*"))]
    run(file(DESIGN + TABLE.replace("main", "../../NUL") + PLOT), out=out)
    assert {name.split(".")[0] for name in written(out, "tables")} == {"NUL_2"}
    assert [path.read_bytes() for path in sorted(out.glob("plots/*"))] == before
    run(file(DESIGN), out=out)
    assert "study_2sls_lambda.tex" in written(out, "tables")
    assert not (out / "plots").exists()


@pytest.mark.slow
def test_report_and_plot_take_a_file_of_specs(file, forbid_work, tmp_path, capsys):
    out = tmp_path / "out"
    run(file(DESIGN), out=out)
    forbid_work()

    def command(*words):
        app([*map(str, words)], standalone_mode=False)
        return capsys.readouterr().out

    alone = command("report", out, "--tables", file(TABLE, "specs"))
    assert alone == command("report", out, "--tables", file(DESIGN + TABLE))
    assert alone.count("Simulation results") == 1
    with pytest.raises(ConfigError, match=r"bad\.yaml, line 7"):
        command("report", out, "--tables", file(TABLE.replace("rmse]", "x]"), "bad"))
    with pytest.raises(ConfigError, match="nothing under the key 'plots'"):
        command("plot", out, "--tables", file(TABLE))
    command("plot", out, "--tables", file(PLOT), "--format", "svg")
    assert written(out, "plots") == ["spread.svg"]


def test_what_only_the_run_shows_does_not_lose_the_run(tmp_path):
    def own(sample):
        return {"slope": sample["y"].mean()}

    good = {"name": "good", "parameters": "slope", "statistics": "mean"}
    sizes = {"distribution": "fixed", "size": 3}
    config = {"groups": 10, "replications": 3, "group_size": sizes, "lambda": 0, "estimators": own}
    with pytest.raises(ConfigError, match=r"Did you mean 'slope'\? The run itself is complete"):
        run(config | {"tables": [good | {"name": "bad", "parameters": "slop"}, good]}, out=tmp_path)
    assert (tmp_path / "tables/good.tex").exists()
    assert peersim.load(tmp_path).completeness == (3, 3)
    assert "slope" in (tmp_path / "summary.csv").read_text()


@pytest.mark.parametrize(
    ("groups", "shown"), [([40, 50], ["groups: 40."]), ([20, 50], ["20 groups", "50 groups"])]
)
def test_other_numbers_of_groups_are_shown_all_the_same(file, tmp_path, groups, shown):
    path = file(DESIGN + TABLE.replace("panels: [groups]", "where: {groups: 40}"))
    run(path, groups=groups, out=tmp_path / "out")
    text = " ".join(peersim.load(tmp_path / "out").table().split())
    assert [words for words in ("groups: 40.", "20 groups", "50 groups") if words in text] == shown


def test_each_file_has_tables_of_its_own_designs(file, tmp_path):
    other = DESIGN.replace("0.5]", "0.25]")
    study = run([file(DESIGN + TABLE), file(other, "other")], out=tmp_path)
    stems = {name.split(".")[0] for name in written(tmp_path, "tables")}
    assert stems == {"main", "other_naive_ols_lambda", "other_2sls_lambda"}
    assert "\n0.25 " not in study.table(name="main")
    with pytest.raises(ConfigError, match=r"other\.yaml, line 8: .* also that of another table"):
        run([file(DESIGN + TABLE), file(other + TABLE, "other")])


def test_an_unfinished_run_shows_what_it_has(file, tmp_path):
    out = tmp_path / "out"
    late = "  - {rows: [lambda], where: {groups: 40}, parameters: beta2, estimators: 2sls,"
    run(file(f"{DESIGN}{TABLE}{late} statistics: bias}}"), out=out)
    for path in [out / "summary.csv", *out.glob("chunks/*/40_*")]:
        path.unlink()
    text = " ".join(peersim.load(out).table().split())
    assert (text.count("Simulation results"), "40 groups" in text) == (1, False)
    assert "unfinished: 8 of its 16 replications" in text
