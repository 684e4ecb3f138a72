"""What each kind of reader is shown."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from noted import noted, only
from scipy import stats

import peersim
from peersim import ConfigError, PeersimWarning, side_by_side
from peersim.fitting import estimation
from peersim.notes import Note

FOR_PRINT = ["latex", "html", "markdown"]
POOLED = "y ~ x1 + peer(x2) | school"


def flat(text):
    return " ".join(text.split())


def cells(table, label):
    line = next(line for line in table.splitlines() if line.startswith(f"{label} & "))
    return line.removesuffix(r" \\").split(" & ")[1:]


@pytest.fixture(scope="module")
def rooms(reference):
    return reference("faults/rooms.csv")


@pytest.mark.slow
def test_print_has_symbols_and_programs_keep_the_names(fit, pupils):
    result = fit(pupils, "y ~ x1 * kind + peer(x1)", category="category")
    labels = {"x1": "R&D <i>", "kind": "Track", "y": "Maths", "category": "Arm"}
    for latex in (
        result.summary("latex", labels=labels),
        side_by_side([result], "latex", labels=labels),
    ):
        assert "\n$\\lambda$ & " in latex
        assert r"$\sigma^2_\varepsilon$ (Arm = 1) & " in latex
        assert r"Peer mean of R\&D \textless{}i" in latex
        assert r"$\times$ Track: b & " in latex
        assert "Maths" in latex
        assert "sigma2" not in latex
    assert "Peer mean of R&amp;D &lt;i&gt;" in result.summary("html", labels=labels)
    terminal = result.summary(labels={"kind": "Track"})
    assert all(f"\n{name} " in terminal for name in ("Track: b", "peer(x1)", "sigma2_alpha"))
    for format in ("csv", "json"):
        assert result.summary(format, labels=labels) == result.summary(format)
    assert side_by_side([result], "csv", labels=labels) == side_by_side([result], "csv")


@pytest.mark.parametrize("format", ["text", "latex", "csv"])
@pytest.mark.parametrize(
    ("labels", "message"),
    [({"peer(x22)": "a"}, r"Did you mean 'peer\(x2\)'"), ({"x1": 1}, "to text"), ("x1", "to text")],
)
def test_wrong_labels_are_refused(result, format, labels, message):
    with pytest.raises(ConfigError, match=message):
        result.summary(format, labels=labels)
    with pytest.raises(ConfigError, match=message):
        side_by_side([result], format, labels=labels)


def test_only_programs_and_those_who_ask_pay_for_the_score_set(fit, pupils, monkeypatch):
    calls = []

    def counting(name):
        return lambda *_: calls.append(name) or [(0.1, 0.5)]

    monkeypatch.setattr(
        estimation, "_INVERSES", {name: counting(name) for name in estimation._INVERSES}
    )
    result = fit(pupils)
    for format in ("text", *FOR_PRINT):
        assert "score set" not in result.summary(format) + side_by_side([result], format)
    assert result.notes
    assert calls == ["robust_lr"] * len(result.sensitivity().fits)
    calls.clear()
    assert json.loads(result.summary("json"))["score_interval"] == [[0.1, 0.5]]
    assert "lambda, score set" in result.summary("csv")
    assert calls == ["score_set"]
    assert "score set" in fit(pupils, tests="score_set").summary("latex")


@pytest.mark.slow
@pytest.mark.parametrize("format", FOR_PRINT)
def test_print_has_each_fact_once_and_no_advice(fit, pupils, format):
    pupils.loc[:1, "y"] = np.nan
    result = fit(pupils)
    for table in (result.summary(format), side_by_side([result, result], format)):
        assert set(only(table, "rows_in_brief")["dropped"]) == {2}
        assert only(table, "likelihood_ratio")["beside_full"]
        assert len(noted(table, "identified_by_size")) == 1
        assert not any(note.has_advice for note in table._notes)
        assert "Score test" not in table
    assert not noted(result.summary(format), "chi_square_test")
    (source,) = [note for note in result._notes if note.code == "identified_by_size"]
    for analysts in (result.summary(), result._repr_html_(), " ".join(result.notes)):
        assert str(source) in flat(analysts)
    asked = fit(pupils, tests="score,hausman")
    for table in (asked.summary(format), side_by_side([asked], format)):
        assert table.count("Score test") == table.count("Hausman test") == 1


@pytest.mark.parametrize("method", ["score_test", "lr_test", "wald_test"])
def test_a_test_that_contradicts_the_interval_says_so(result, method):
    ((low, high),) = result.lr_interval()
    for null in (low - 0.01, low + 0.01, high - 0.01, high + 0.01):
        test = getattr(result, method)(
            f"2 * lambda = {2 * null}" if method == "wald_test" else null
        )
        for pvalue in (0.04, 0.06):
            table = result.summary(tests=[replace(test, pvalue=pvalue)])
            is_mixed = method == "score_test"
            is_at_odds = (pvalue > 0.05) != (low < null < high)
            found = [note["is_mixed"] for note in noted(table, "lr_interval_disagrees")]
            assert found == [is_mixed] * is_at_odds
            for note in noted(table, "test_disagrees"):
                assert note["prefer_interval"] != is_mixed


@pytest.mark.slow
def test_print_has_the_score_test_only_where_it_disagrees(fit, draw):
    seen = set()
    for seed in range(40):
        result = fit(draw(24, lam=0.5, seed=seed), "y ~ x1 + peer(x1)")
        holds_zero = any(low <= 0 <= high for low, high in result.lr_interval())
        is_mixed = holds_zero != (result.score_test().pvalue >= 0.05)
        printed = result.summary("markdown", sensitivity=False)
        says_so = bool(noted(printed, "mixed_evidence"))
        assert ("score test" in flat(printed).lower()) == says_so == is_mixed
        seen.add(is_mixed)
    assert seen == {True, False}


@pytest.mark.slow
def test_stars_follow_the_p_values_that_are_shown(fit, draw):
    def stars(cell):
        return len(cell) - len(cell.rstrip("*"))

    differs_from_wald = False
    for seed in range(6):
        result = fit(draw(40, lam=0.2, seed=seed))
        table = side_by_side([result], "csv", stars=True, digits=1)
        cells = dict(row[:2] for row in csv.reader(table.splitlines()) if len(row) > 1)
        pvalues = result.pvalues.copy()
        pvalues["lambda"] = result.lr_test(robust=True).pvalue
        for name, pvalue in pvalues.items():
            expected = sum(pvalue < level for level in (0.1, 0.05, 0.01))
            assert stars(cells[name]) == (0 if name.startswith("sigma2") else expected)
            assert cells[name].rstrip("*") == f"{result.params[name]:z.1f}"
        differs_from_wald |= (pvalues["lambda"] < 0.05) != (result.pvalues["lambda"] < 0.05)
    assert differs_from_wald
    assert "*" not in result.summary()
    assert "*** p<0.01" in result.summary(stars=True)


@pytest.mark.parametrize("choice", [{"digits": -1}, {"digits": 10**9}, {"stars": [0.05]}])
def test_a_wrong_choice_for_a_table_is_named(result, choice):
    with pytest.raises(ConfigError, match=next(iter(choice))):
        result.summary(**choice)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'level' is the confidence level")
@pytest.mark.parametrize("seed", range(6))
def test_the_printed_p_value_agrees_with_the_interval(fit, draw, seed):
    data = draw(40, lam=0.2, seed=seed)
    pvalue = fit(data).lr_test(robust=True).pvalue
    for alpha in (0.99 * pvalue, min(1.01 * pvalue, 0.9999)):
        result = fit(data, level=1 - alpha, tests="none")
        assert any(low <= 0 <= high for low, high in result.lr_interval()) == (alpha <= pvalue)
        assert not noted(result.summary(), "test_disagrees")


def test_the_score_tests_line_says_when_its_set_drops_zero(fit, pupils):
    result = fit(pupils, tests="score_set")
    accepting = [replace(result.score_test(), pvalue=0.5)]
    note = str(Note.of("score_set_drops_piece", null=0))
    for format in ("text", "latex", "csv", "json"):
        assert note in flat(result.summary(format, tests=accepting))
        assert note not in flat(result.summary(format))


def test_each_piece_of_an_interval_has_a_row(fit, pupils, monkeypatch):
    monkeypatch.setitem(estimation._INVERSES, "robust_lr", lambda *_: [(-1.0, -0.5), (0.2, 0.4)])
    result = fit(pupils)
    text = flat(result.summary())
    assert "lambda, LR interval (piece 2 of 2) 0.2000 0.4000" in text
    assert only(result, "set_reaches_bound")["bounds"] == ["-1"]
    assert only(result.summary(), "open_end")["from_above"]
    assert only(result.summary(), "set_in_pieces")["pieces"] == 2
    assert "[-1.000, -0.500] ∪ [0.200, 0.400]" in side_by_side([result])


def test_a_fit_without_an_lr_interval_shows_walds(fit, pupils, monkeypatch):
    def no_maximum(*_):
        raise peersim.EstimationError("no maximum")

    monkeypatch.setitem(estimation._INVERSES, "robust_lr", no_maximum)
    result = fit(pupils)
    assert f"{result.conf_int().lower['lambda']:.4f}" in result.summary()
    assert noted(side_by_side([result], "latex"), "no_lr_interval")
    assert json.loads(result.summary("json"))["lr_interval"] == []


@pytest.mark.slow
def test_a_long_run_of_dummies_is_folded_unless_asked_for(fit, pupils):
    result = fit(pupils, "y ~ x1 + kind + C(school)")
    assert "C(school) (49 terms)" in result.summary()
    for show in (result.summary, lambda *a, **k: side_by_side([result], *a, **k)):
        assert "kind[T.b]" in show()
        assert "[T.7]" not in show()
        assert "C(school)[T.7]" in show(all_terms=True)
        assert "C(school)[T.7]" in show("csv")
    assert "Seventh" in result.summary(labels={"C(school)[T.7]": "Seventh"})


@pytest.mark.slow
def test_side_by_side_says_what_was_fitted(fit, pupils):
    fits = [
        fit(pupils),
        fit(pupils, "y ~ x1 + C(school)", se="cluster"),
        fit(pupils, POOLED, cluster_by="school"),
    ]
    table = side_by_side(fits, "latex", labels={"school": "School"})
    assert cells(table, "Fixed effects") == ["None", "School", "School"]
    assert cells(table, "Pools") == ["", "", "50"]
    assert cells(table, "Clustered by") == ["", "group", "School"]
    assert cells(table, "Likelihood") == ["full", "full", "restricted"]
    assert (fits[2].se, fits[2].npools) == ("50 clusters", 50)
    assert json.loads(fits[2].summary("json"))["npools"] == 50
    assert "clustered by school (50 clusters)" in flat(fits[2].summary())
    assert not noted(fits[2].summary(), "lr_from_restricted")


def test_a_fallback_says_what_it_is_clustered_by(fit, draw):
    result = fit(draw(12, (2, 9), seed=1).rename(columns={"group": "room"}), "y ~ 1", group="room")
    assert result.se == "sandwich, with a fallback"
    assert cells(side_by_side([result], "latex"), "Clustered by") == ["room"]
    assert "clustered by room, as a fallback" in flat(result.summary())


@pytest.mark.slow
def test_the_plotted_curve_meets_the_cut_off_at_the_intervals_ends(fit, reference):
    result = fit(reference("skewed.csv").eval("y = y ** 3"), level=0.9)
    axes, strip = result.plot_profile().axes
    x, y = axes.lines[0].get_xydata().T
    ((low, high),) = result.lr_interval()
    assert np.interp([low, high], x, y) == pytest.approx(-stats.chi2.ppf(0.9, 1) / 2, abs=1e-5)
    assert (strip.lines[0].get_label(), *strip.lines[0].get_xdata()) == ("LR interval", low, high)


def test_what_keeps_to_the_bounds_says_so_when_the_estimate_does_not(rooms):
    result = peersim.fit("y ~ C(major)", rooms, group="room", bounds="free")
    lam = result.params["lambda"]
    assert lam == pytest.approx(0.7331, abs=1e-4)
    with pytest.warns(PeersimWarning, match="keeps to the model's bounds"):
        assert result.profile([lam]).item() < result.loglik - 200
    with pytest.warns(PeersimWarning, match="keeps to the model's bounds"):
        result.plot_profile()
    assert "within the model's bounds" in result.lr_test(lam).name
    assert noted(result.summary("markdown"), "peak_within_bounds")


def test_the_score_set_has_no_hole_where_the_moments_variance_vanishes(reference):
    result = peersim.fit("y ~ x + peer(x) + w", reference("faults/clean.csv"), group="g")
    ((low, high),) = result.score_interval()
    assert low < result.params["lambda"] < high


def test_grahams_lambda_has_the_interval_and_the_test_of_gamma2(fit, draw):
    data = draw(400, full_mean=True)
    result = fit(data, "y ~ x1 + x3", estimator="graham", category="category")
    gamma = result.conf_int().loc["gamma2"] ** 0.5
    low, high = 1 - 1 / gamma
    pvalue = f"{result.wald_test('gamma2 = 1').pvalue:.3f}"
    assert pvalue != f"{result.pvalues['lambda']:.3f}"
    assert all(part in side_by_side([result]) for part in (f"[{low:.3f}, {high:.3f}]", pvalue))
    assert all(f"{end:.4f}" in result.summary() for end in (low, high, *gamma))


@pytest.mark.parametrize("format", ["text", *FOR_PRINT, "csv"])
def test_a_fit_without_lambda_has_no_rows_or_legend_for_it(fit, pupils, format):
    result = fit(pupils, estimator=lambda frame: {"slope": (0.25, 0.125)})
    for table in (result.summary(format), side_by_side([result], format)):
        assert "0.125" in table
        assert not any(text in table for text in ("Social", "1/(1", "interval", "Wald's"))


def test_a_warning_on_the_profile_points_to_the_callers_line(rooms):
    result = peersim.fit("y ~ C(major)", rooms, group="room", bounds="free")
    with pytest.warns(PeersimWarning) as caught:
        result.profile([0])
    assert caught[0].filename == __file__
