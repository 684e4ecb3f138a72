import math

from noted import only

from peersim.output.table import plain
from peersim.studies.reports import tables


def test_a_design_shows_all_that_it_has(design, made_up):
    figures = {"median": 0.51, "sd": math.inf, "bias": -1e-5, "rmse": math.nan, "lr_rejection": 0.8}
    rows = [("d", 50, "qmle", "lambda", name, value) for name, value in figures.items()]
    rows += [("d", 50, "qmle", "sigma2_eps[2]", "median", 2e7), ("d", 50, "my", "p", "median", -3)]
    table = tables(made_up([design("d", null_lambda=0.0)], rows))["d"]
    assert [plain(column) for column in table.flat_columns()] == [
        "",
        "QMLE λ",
        "QMLE σ²ε,2",
        "my p",
    ]
    assert table.rows == [
        ["True value", "0.500", "", ""],
        ["Median", "0.510", "2.00e+07", "-3.000"],
        ["S.d.", "[∞]", "", ""],
        ["Bias", "0.000", "", ""],
        ["RMSE", "n/a", "", ""],
        ["LR test", "0.800", "", ""],
    ]
    assert plain(table.notes[0]).startswith("Groups of 2 to 6. ")
    assert only(table.notes[0], "null_tested") == {
        "parameter": "λ",
        "nulls": ["0"],
        "is_false": True,
    }


def test_a_parameter_on_a_small_scale_gets_more_decimals(design, made_up):
    figures = {"median": 0.000123, "sd": 0.000045, "rejection": 0.05}
    rows = [("d", 50, "qmle", "p", name, value) for name, value in figures.items()]
    table = tables(made_up([design("d")], rows))["d"]
    assert [row[1] for row in table.rows] == ["0.000123", "[0.000045]", "0.050"]


def test_a_wide_design_is_split_between_estimators(design, made_up):
    rows = [("d", 50, name, f"p{k}", "median", 1) for name in "abc" for k in range(5)]
    result = tables(made_up([design("d")], rows))
    assert {stem: table.spanners[0][1:] for stem, table in result.items()} == {
        "d": [("a", 5), ("b", 5)],
        "d_2": [("c", 5)],
    }


def test_an_estimator_that_always_fails_is_shown(design, made_up):
    rows = [("d", 50, "cmle", "lambda", *one) for one in [("median", math.nan), ("failed", 1.0)]]
    table = tables(made_up([design("d")], rows))["d"]
    assert only(table.notes, "irregular_kind")["label"] == "Failed"
    assert only(table.notes, "irregular_fit")["fit"] == "CMLE"
    assert only(table.notes, "share_at") == {"share": "100.0%", "groups": 50, "is_first": True}


def test_a_design_with_nothing_done_has_no_table(design, made_up):
    assert tables(made_up([design("d")], [], done={("d", 50): 0})) == {}


def test_stems_are_safe_and_distinct(design, made_up):
    names = ["Run", "run", "../é/x", "Table1", "summary", "NUL", "中", "x" * 300]
    rows = [(name, 50, "qmle", "lambda", "median", 0.5) for name in names]
    stems = list(tables(made_up([design(name) for name in names], rows)))
    assert stems == ["Run", "run_2", "e_x", "Table1_2", "summary_2", "NUL_2", "design", "x" * 60]


def test_a_sweep_has_a_row_for_each_design(design, made_up):
    designs = [
        design(f"s[lambda={k}]", family="s", swept={"lambda": f"{k}"}, truth={"lambda": k})
        for k in (0, 0.5)
    ]
    rows = [
        (one.name, groups, "qmle", parameter, "median", one.truth["lambda"] + 1 / groups)
        for one in designs
        for groups in (100, 50)
        for parameter in ("beta1", "lambda")
    ]
    rows.append((designs[0].name, 50, "qmle", "lambda", "failed", 0.0))
    rows.append((designs[1].name, 50, "qmle", "lambda", "failed", 0.01))
    ((stem, table),) = tables(made_up(designs, rows)).items()
    assert stem == "s_qmle_lambda"
    assert table.columns == ["lambda", "True value", "Median", "Failed"]
    assert [panel.title for panel in table.panels] == ["50 groups", "100 groups"]
    assert table.panels[0].rows == [
        ["0", "0.000", "0.020", "0.0%"],
        ["0.5", "0.500", "0.520", "1.0%"],
    ]
