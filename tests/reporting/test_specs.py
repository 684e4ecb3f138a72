"""An author's tables and plots: what they show, and what they say under it."""

import csv
import io
import re

import numpy as np
import pytest
from noted import noted, only

import peersim
from peersim import ConfigError
from peersim.output.table import plain
from peersim.studies import reports
from peersim.studies.reports.specs import Reports, TableSpec

SKEWED = {"distribution": "chi_square", "df": 3}
CONFIG = {
    "name": "study",
    "replications": 8,
    "group_size": {"distribution": "uniform", "low": 2, "high": 6},
    "null_lambda": 0,
    "level": 0.9,
    "cases": [{"label": "few", "groups": 30}, {"label": "many", "groups": 60}],
    "sweep": {"lambda": [0, 0.5], "error": ["normal", SKEWED]},
    "estimators": [{"method": "qmle", "intervals": ["lr"]}, "naive_ols"],
}
MAIN = {
    "panels": ["error"],
    "rows": ["case", "lambda"],
    "columns": ["estimator", "statistic"],
    "parameters": ["lambda"],
    "statistics": ["rmse", "bias", "lr_coverage"],
}
ONE = {"where": {"error": "normal", "case": "few"}, "parameters": "lambda", "rows": "lambda"}


@pytest.fixture(scope="module")
def study():
    return peersim.run(CONFIG, jobs=1, progress=False)


def laid_out(study, **keys):
    asked = Reports.of_one(TableSpec.of(keys), list(study._records))
    (table,) = reports.own_tables(study._results, [asked]).values()
    return table


def figure_of(study, query, column="value", **request):
    summary = study.summary(**request).rename(columns={"lambda": "true"})
    return summary.query(f"parameter == 'lambda' and {query}")[column]


def test_every_figure_is_in_its_place(study):
    _, header, *rows = csv.reader(io.StringIO(study.table("csv", **MAIN)))
    assert header[:3] == ["Panel", "Case", "λ"]
    assert header[3:] == [
        "QMLE RMSE",
        "QMLE Bias",
        "QMLE LR coverage",
        "naive_ols RMSE",
        "naive_ols Bias",
    ]
    errors = {"Error: normal": "normal", "Error: χ²(3)": "{distribution: chi_square, df: 3}"}
    body = [row for row in rows if len(row) == len(header)]
    assert len(body) == 8
    for panel, case, true, *cells in body:
        at = f"error == '{errors[panel]}' and case == '{case}' and true == {true}"
        expected = [
            figure_of(study, f"{at} and estimator == '{name}' and statistic == '{statistic}'")
            for name in ("qmle", "naive_ols")
            for statistic in MAIN["statistics"]
        ]
        assert cells == [f"{one.item():z.3f}" for one in expected if len(one)]


def test_nested_columns_get_spanning_heads_and_print_does_not_repeat_a_label(study):
    assert laid_out(study, **MAIN).spanners == [[("", 2), ("QMLE", 3), ("naive_ols", 2)]]
    latex = study.table("latex", **MAIN)
    assert r"\cmidrule(lr){3-5} \cmidrule(lr){6-7}" in latex
    assert len(re.findall("(?m)^few &", latex)) == 2  # once in each panel


def test_the_notes_give_what_has_no_place(study):
    notes = laid_out(study, **MAIN).notes
    assert only(notes, "estimates_of") == {"parameter": "λ", "estimator": None, "truth": ""}
    assert noted(notes, "value_at") == [
        {"value": "30", "at": ["few"]},
        {"value": "60", "at": ["many"]},
    ]
    assert only(notes, "replications") == {"replications": [8]}
    assert "90% LR intervals" in plain(tuple(notes))
    assert "Wald" not in plain(tuple(notes))


@pytest.mark.parametrize(("true", "is_false"), [(0, None), (0.5, True), ([0, 0.5], False)])
def test_a_rejection_rate_is_called_size_or_power(study, true, is_false):
    where = ONE["where"] | {"lambda": true}
    keys = ONE | {"where": where, "statistics": "score_rejection"}
    notes = laid_out(study, **keys).notes
    assert "at the 10% level" in plain(tuple(notes))
    assert [one["is_false"] for one in noted(notes, "null_tested")] == [is_false][: bool(true)]
    assert bool(noted(notes, "true_values_tested")) == (is_false is None)


@pytest.mark.parametrize(
    ("left_out", "named"),
    [("panels", ["error"]), ("rows", ["case", "lambda"]), ("parameters", ["parameter"])],
)
def test_a_dimension_with_no_place_is_refused_by_name(study, left_out, named):
    with pytest.raises(ConfigError) as refusal:
        study.table(**MAIN | {left_out: None})
    assert re.findall(r"'(\w+)' has \d+ values", str(refusal.value)) == named


@pytest.mark.parametrize(
    "typed",
    [
        SKEWED,
        {"df": 3.0, "Distribution": "Chi-square"},
        "chi_square",
        "χ²(3)",
        "{distribution: chi_square, df: 3}",
    ],
)
@pytest.mark.parametrize("true", [0.5, "0.50"])
def test_values_are_matched_as_users_write_them(study, typed, true):
    table = laid_out(study, **MAIN, where={"error": typed, "lambda": true})
    assert [plain(panel.title) for panel in table.panels] == ["Error: χ²(3)"]
    assert [row[1] for row in table.rows] == ["0.5", "0.5"]


def test_where_gives_the_order_and_labels_give_the_words(study):
    labels = {"chi_square": "Skewed", "case": "Sample", "qmle": "Ours", "lambda": {0.5: "strong"}}
    table = laid_out(
        study,
        **MAIN,
        where={"error": [SKEWED, "normal"], "lambda": [0.5, 0]},
        labels=labels | {"lr_coverage": "Covers"},
    )
    assert [plain(panel.title) for panel in table.panels] == ["Skewed", "Error: normal"]
    assert [row[1] for row in table.rows[:2]] == ["strong", "0"]
    assert [plain(one) for one in table.flat_columns()[::4]] == ["Sample", "Ours Covers"]
    assert "Covers is the share" in plain(tuple(table.notes))


def test_a_number_with_many_digits_is_found_as_it_was_typed():
    study = peersim.run(CONFIG | {"sweep": {"lambda": [0, 2 / 3]}}, jobs=1, progress=False)
    keys = MAIN | {"panels": [], "where": {"lambda": str(2 / 3)}, "labels": {str(2 / 3): "2/3"}}
    assert [row[1] for row in laid_out(study, **keys).rows] == ["2/3", "2/3"]


def test_digits_percent_and_monte_carlo_errors(study):
    keys = ONE | {"columns": "statistic", "statistics": ["bias", "coverage"], "estimators": "qmle"}
    table = laid_out(study, **keys, digits={"bias": 5}, percent=True, mcse=True)
    at = "error == 'normal' and case == 'few' and true == 0 and estimator == 'qmle'"
    for row, column, form in zip(table.rows, ("value", "mcse"), ("{}", "({})"), strict=False):
        bias, coverage = figure_of(study, f"{at} and statistic in ['bias', 'coverage']", column)
        assert row[1:] == [form.format(f"{bias:.5f}"), form.format(f"{100 * coverage:.1f}")]
    assert all(
        re.fullmatch(r"-?\d\.\d", one) for one in laid_out(study, **keys, digits=1).rows[0][1:]
    )


def test_a_ratio_is_computed_on_request(study):
    keys = ONE | {"statistics": "rmse_ratio", "estimators": "naive_ols", "baseline": "qmle"}
    at = "error == 'normal' and case == 'few' and estimator == 'naive_ols'"
    request = {"statistics": ["rmse_ratio"], "baseline": "qmle"}
    expected = figure_of(study, f"{at} and statistic == 'rmse_ratio'", **request)
    assert [row[1] for row in laid_out(study, **keys).rows] == [f"{one:.3f}" for one in expected]


def test_a_range_has_the_lowest_and_the_highest_figure(study):
    keys = {"rows": "estimator", "parameters": "lambda", "statistics": "rmse"}
    table = laid_out(study, **keys, range_over="design")
    values = figure_of(study, "estimator == 'qmle' and statistic == 'rmse'")
    assert table.rows[0] == ["QMLE", f"{values.min():.3f} to {values.max():.3f}"]
    assert set(only(table.notes, "range_cells")["settings"]) == {8}


def test_failed_fits_show_even_for_an_estimator_with_no_cell():
    def sometimes(sample):
        if sample["group"].nunique() == 30 and len(sample) % 2:
            raise ValueError("odd")
        return {"slope": (1.0, 0.0, 2.0)}

    def never(sample):
        raise ValueError("no")

    config = CONFIG | {"sweep": {}, "lambda": 0, "estimators": [sometimes, never]}
    study = peersim.run(config, jobs=1, progress=False)
    keys = {"rows": "case", "columns": "estimator", "parameters": "slope"}
    table = laid_out(study, **keys, statistics="interval_length")
    assert [row[1:] for row in table.rows] == [["2.000"], ["2.000"]]
    share = len(study.failures().query("estimator == 'sometimes'")) / 8
    assert [one["most"] for one in noted(table.notes, "failed_share")] == [f"{share:.1%}", None]
    assert only(table.notes, "worst_at") == {"name": "sometimes", "condition": "few"}


@pytest.mark.slow
def test_failed_fits_show_that_are_only_behind_a_figure():
    def flaky(sample):
        if sample["y"].mean() < 1.5 and sample["x1"].iloc[0] > 0:  # only where λ is 0
            raise ValueError("it gave up")
        return sample["y"].iloc[0], 1

    config = CONFIG | {"sweep": {"lambda": [0, 0.8]}, "estimators": ["qmle", flaky]}
    study = peersim.run(config, replications=40, jobs=1, progress=False)
    keys = {"rows": "case", "parameters": "lambda", "baseline": "flaky"}
    for true, estimator, statistic in [
        (0, "qmle", "rmse_ratio"),
        (0.8, "flaky", "adjusted_rejection"),
    ]:
        shown = {"where": {"lambda": true}, "estimators": estimator, "statistics": statistic}
        assert "for flaky" in plain(tuple(laid_out(study, **keys, **shown).notes))
    shown = {"where": {"lambda": 0.8}, "statistics": "rmse_ratio", "estimators": "qmle"}
    assert not noted(laid_out(study, **keys, **shown).notes, "failures_left_out")


def test_cases_may_differ_in_their_estimators():
    cases = [{"label": "a"}, {"label": "b", "estimators": ["reduced_form", "naive_ols"]}]
    config = CONFIG | {"cases": cases, "sweep": {}, "lambda": 0, "groups": 30}
    study = peersim.run(config | {"estimators": "naive_ols"}, jobs=1, progress=False)
    keys = {"rows": "case", "columns": ["estimator", "parameter"], "statistics": "bias"}
    table = laid_out(study, **keys, parameters=["lambda", "beta2"])
    assert table.spanners[1] == [("", 1), ("naive_ols", 2), ("reduced_form", 1)]
    assert [[bool(cell) for cell in row[1:]] for row in table.rows] == [[1, 1, 0], [1, 1, 1]]


def test_a_value_is_described_without_a_key_that_is_swept_inside_it():
    sweep = {"error": ["normal", SKEWED], "error.size_ratio": [2, 2 / 3]}
    config = CONFIG | {"groups": 30, "cases": None, "lambda": 0, "sweep": sweep}
    study = peersim.run(config | {"estimators": "naive_ols"}, jobs=1, progress=False)
    keys = {"rows": list(sweep), "parameters": "lambda", "statistics": "bias"}
    _, _, *rows = csv.reader(io.StringIO(study.table("csv", labels={2 / 3: "2/3"}, **keys)))
    expected = [["normal", "2"], ["normal", "2/3"], ["χ²(3)", "2"], ["χ²(3)", "2/3"]]
    assert [row[:2] for row in rows[:4]] == expected


def test_the_default_tables_of_a_sweep_include_a_parameter_with_a_null():
    config = CONFIG | {"sweep": {}, "lambda": 0, "estimators": "naive_ols", "nulls": {"beta3": 0}}
    tables = reports.tables(peersim.run(config, jobs=1, progress=False)._results)
    assert list(tables) == ["study_naive_ols_lambda", "study_naive_ols_beta3"]
    tested = only(tables["study_naive_ols_beta3"].notes, "null_tested")
    assert tested == {"parameter": "β₃", "nulls": ["0"], "is_false": True}


def test_an_authors_text_stays_text(study):
    text = r"<b>50% \input{x} & $y$"
    keys = MAIN | {"caption": text, "notes": text, "labels": {"few": text}, "label": r"tab:a_1}\x%"}
    latex = study.table("latex", **keys)
    assert r"\input" not in latex
    assert r"\label{tab:a_1--x-}" in latex
    assert "<b>" not in study.table("html", **keys) + study.table("markdown", **keys)
    assert study.table(**keys).count(text) >= 3


def test_a_plot_has_the_figures_their_errors_and_the_nominal_level(study):
    figure = study.plot(x="case", statistic="lr_coverage", lines="lambda", panels="error")
    assert [axes.get_title() for axes in figure.axes] == ["Error: normal", "Error: χ²(3)"]
    axes = figure.axes[0]
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["few", "many"]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Case", "LR coverage")
    lines = {line.get_label(): list(line.get_ydata()) for line in axes.lines}
    at = "error == 'normal' and true == 0 and statistic == 'lr_coverage'"
    assert lines["λ = 0"] == figure_of(study, at).tolist()
    assert [0.9, 0.9] in lines.values()
    lows = [bar[0, 1] for bar in axes.collections[0].get_segments()]
    expected = figure_of(study, at) - 1.959964 * figure_of(study, at, "mcse")
    assert lows == pytest.approx(expected.tolist())


def test_coverages_share_an_axis_and_a_share_of_sets_has_no_nominal_level(study):
    keys = {"x": "case", "lines": "statistic", "estimators": "qmle"}
    keys["where"] = {"error": "normal", "lambda": 0}
    (axes,) = study.plot(statistics=["coverage", "lr_coverage"], **keys).axes
    assert axes.get_ylabel() == "Coverage"
    (axes,) = study.plot(statistics="lr_in_pieces", **keys).axes
    assert [0.9, 0.9] not in [list(line.get_ydata()) for line in axes.lines]


def test_a_plot_is_of_lambda_unless_it_says_otherwise_and_numbers_keep_their_places(study):
    keys = {"statistic": "bias", "estimators": "qmle", "where": {"error": "normal", "lambda": 0}}
    (axes,) = study.plot(x="groups", **keys).axes
    at = "error == 'normal' and true == 0 and estimator == 'qmle' and statistic == 'bias'"
    np.testing.assert_equal(axes.lines[0].get_data(), [[30, 60], figure_of(study, at)])
    assert axes.get_xscale() == "log"
    several = study.plot(x="groups", panels="parameter", parameters=["beta2", "lambda"], **keys)
    assert [axes.get_title() for axes in several.axes] == ["β₂", "λ"]
    assert several.axes[0].get_ylim() != several.axes[1].get_ylim()


@pytest.mark.slow
def test_the_defaults_cope_with_cases_and_show_stored_intervals(study):
    table = reports.tables(study._results)["study_qmle_lambda"]
    assert {"Wald coverage", "LR coverage", "LR length"} <= set(table.columns)
    assert [row[:3] for row in table.rows[:2]] == [["few", "0", "normal"], ["few", "0", "χ²(3)"]]
    figure = next(one for name, one in study._all_plots() if name == "study_lr_coverage_by_case")
    assert [len(line.get_xdata()) for line in figure.axes[0].lines[:4]] == [2] * 4


@pytest.mark.slow
def test_each_case_is_shown_with_its_own_design_and_level():
    cases = [{"label": "a"}, {"label": "b", "error": "lognormal", "level": 0.8}]
    config = CONFIG | {"groups": 30, "cases": cases, "sweep": {"lambda": 0}}
    study = peersim.run(config, jobs=1, progress=False)
    notes = reports.tables(study._results)["study_qmle_lambda"].notes
    described = [note["description"] for note in noted(notes, "case_legend")]
    assert ["lognormal" in one for one in described] == [False, True]
    assert "90% (a), 80% (b)" in plain(tuple(notes))

    figure = study.plot(x="estimator", statistic="coverage", panels="case")
    for axes, level in zip(figure.axes, (0.9, 0.8), strict=True):
        across = [line for line in axes.lines if list(line.get_xdata()) == [0, 1]]
        assert [line.get_ydata()[0] for line in across if line.get_marker() == "None"] == [level]
