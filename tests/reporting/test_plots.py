from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from peersim.errors import PeersimError, PeersimWarning
from peersim.estimators.estimates import Flag
from peersim.fitting.plots import profile_figure
from peersim.notes import Note
from peersim.simulation.draws import Draws
from peersim.studies.reports import all_plots
from peersim.studies.reports.plots import power_figure

REACH = 0.0196  # of a 95% band, at the Monte Carlo error of made-up results
NORMAL = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, 0.5, 0.1)


def rows(statistic, values, design="a", estimator="qmle", parameter="lambda"):
    return [(design, n, estimator, parameter, statistic, value) for n, value in values.items()]


def draws_of(values, flags=0, name="lambda"):
    params = np.array(values, dtype=float)[:, None]
    flags = np.broadcast_to(np.array(flags, dtype=np.uint8), len(params))[:, None]
    return Draws(np.arange(len(params)), (name,), params, np.ones_like(params), flags)


def plots(results, **draws):
    return dict(all_plots(results, lambda *_: draws or {"qmle": draws_of(NORMAL)}))


def lines(axes, name):
    return [line.get_xydata() for line in axes.lines if line.get_label() == name]


def band(axes, x):
    """The lowest and the highest point of the first band or bars at `x`."""
    points = np.concatenate([path.vertices for path in axes.collections[0].get_paths()])
    heights = points[np.isclose(points[:, 0], x), 1]
    return heights.min(), heights.max()


def has_level(axes, y):
    return any(np.allclose(line.get_ydata(), y) for line in axes.lines if len(line.get_ydata()))


def words(figure):
    texts = [*figure.texts, *figure.legends[0].get_texts()]
    return " ".join(" ".join(text.get_text() for text in texts).split())


def has_note(figure, code, **figures):
    """Whether the note with this code and these figures stands under the plot."""
    note = str(Note.of(code, **figures))
    return "".join(note.split()) in "".join(words(figure).split())


def left_out(share, at=""):
    shares = [Note.of("share_left_out", share=share, at=at, groups=50)]
    return [Note.of("shares_of", name="QMLE", shares=shares)]


def test_spread_has_its_values_and_bands(design, made_up):
    results = made_up([design("a")], rows("robust_sd", {50: 0.2, 200: 0.1}))
    figures = plots(results)
    assert list(figures) == ["a_distribution", "a_spread"]
    (axes,) = figures["a_spread"].axes
    assert lines(axes, "QMLE")[0].tolist() == [[50, 0.2], [200, 0.1]]
    assert band(axes, 200) == pytest.approx((0.1 - REACH, 0.1 + REACH), abs=1e-5)


def test_each_test_has_a_panel_with_the_nominal_level(design, made_up):
    summary = rows("rejection", {50: 0.2, 99: 0.01}) + rows("score_rejection", {50: 0.06, 99: 0.05})
    wald, score = plots(made_up([design("a")], summary))["a_rejection"].axes
    assert (wald.get_title(), score.get_title()) == ("Wald test", "Score test")
    assert lines(score, "QMLE")[0][:, 1].tolist() == [0.06, 0.05]
    assert band(wald, 99)[0] == 0
    assert has_level(wald, 0.05)


def test_a_false_null_makes_a_power_curve_of_the_tests_of_lambda_alone(design, made_up):
    summary = rows("rejection", {50: 0.6}) + rows("hausman_rejection", {50: 0.04})
    figures = plots(made_up([design("a", null_lambda=0.0)], summary))
    assert list(figures) == ["a_distribution", "a_power", "a_specification"]
    assert "Power to reject λ = 0 when λ = 0.5" in words(figures["a_power"])
    assert "Power" not in words(figures["a_specification"])


@pytest.mark.parametrize("undefined", [np.nan, np.inf, 1e308])
def test_undefined_figures_leave_gaps_and_lone_points_get_bars(design, made_up, undefined):
    summary = rows("robust_sd", {50: undefined, 100: 0.1})
    figure = plots(made_up([design("a")], summary))["a_spread"]
    figure.draw_without_rendering()
    np.testing.assert_equal(lines(figure.axes[0], "QMLE")[0][:, 1], [np.nan, 0.1])
    assert band(figure.axes[0], 100) == pytest.approx((0.1 - REACH, 0.1 + REACH), abs=1e-5)


def test_estimators_without_estimates_of_lambda_are_left_out(design, made_up):
    summary = rows("robust_sd", {50: 0.1}) + rows("robust_sd", {50: 1}, "a", "graham", "gamma2")
    summary += rows("robust_sd", {50: np.nan}, "a", "mine") + rows("failed", {50: 1}, "a", "mine")
    figures = plots(
        made_up([design("a")], summary),
        qmle=draws_of(NORMAL),
        graham=draws_of(NORMAL, name="gamma2"),
        mine=Draws.failed(0, "no luck"),
    )
    for figure in figures.values():
        every_fit = Note.of("failed_share", most=None, name="mine")
        assert has_note(figure, "failures_left_out", estimators=[every_fit])
        assert not lines(figure.axes[0], "mine") + lines(figure.axes[0], "graham")


def test_many_estimators_share_several_panels(design, made_up):
    names = [f"_e${k}^$" for k in range(10)]
    summary = [row for name in names for row in rows("robust_sd", {50: 0.1, 99: 0.1}, "a", name)]
    figures = plots(made_up([design("a")], summary), **dict.fromkeys(names, draws_of(NORMAL)))
    counts = {}
    for name, figure in figures.items():
        figure.draw_without_rendering()
        counts[name] = [sum(len(lines(axes, n)) for n in names) for axes in figure.axes]
    assert counts == {"a_spread": [4, 4, 2], "a_distribution": [4, 4, 4, 4, 2, 2]}


def test_at_one_number_of_groups_the_estimators_stand_side_by_side(design, made_up):
    summary = [row for name in "uvwxy" for row in rows("rejection", {96: 0.1}, "a", name)]
    (axes,) = plots(made_up([design("a")], summary))["a_rejection"].axes
    places = [lines(axes, name)[0][0, 0] for name in "uvwxy"]
    low, high = axes.get_xlim()
    assert (np.diff([low, *places, high]) > 0.1 * (high - low)).all()
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["96"]


def test_the_distribution_is_a_density_at_a_few_numbers_of_groups(design, made_up):
    results = made_up([design("a")], rows("median", dict.fromkeys([10, 20, 30, 40, 50], 0.5)))
    grid = plots(results)["a_distribution"].axes
    assert [axes.get_title() for axes in grid] == ["10 groups", "30 groups", "50 groups"]
    x, density = lines(grid[0], "QMLE")[0].T
    assert density == pytest.approx(stats.norm.pdf(x, 0.5, 0.1), abs=0.06)
    assert grid[0].lines[-1].get_xdata() == [0.5, 0.5]


def test_tails_and_piles_are_counted_and_do_not_stretch_the_axis(design, made_up):
    values = [*NORMAL, *[-3] * 800, *np.geomspace(1e3, 1e300, 199), np.inf, np.nan]
    draws = draws_of(values, flags=[Flag.AT_LIMIT * (value == -3) for value in values])
    figure = plots(made_up([design("a")], rows("median", {50: 0.5})), qmle=draws)["a_distribution"]
    low, high = figure.axes[0].get_xlim()
    assert 0 < low < high < 1
    assert has_note(figure, "piles", estimators=left_out("16.0%", at="−3"))
    assert has_note(figure, "off_axis", estimators=left_out("4.0%"), has_piles=True)
    x, density = lines(figure.axes[0], "QMLE")[0].T
    assert np.trapezoid(density, x) == pytest.approx(0.8, abs=0.005)


@pytest.mark.parametrize("values", [[0.3], [0.5] * 9, [0.3] * 9, [1e300, 0.4], [1e50, 2e50, 3e50]])
def test_degenerate_estimates_can_be_drawn(design, made_up, values):
    results = made_up([design("a")], rows("median", {50: 0.5}))
    figure = plots(results, qmle=draws_of(values))["a_distribution"]
    figure.draw_without_rendering()
    low, high = figure.axes[0].get_xlim()
    assert low < 0.5 < high


def test_a_distribution_says_where_most_fits_failed(design, made_up):
    summary = rows("median", {50: 0.5, 200: 0.5}) + rows("failed", {50: 0.2, 200: 0.1})
    figure = plots(made_up([design("a")], summary))["a_distribution"]
    assert has_note(figure, "worst_at", name="QMLE", condition="50 groups")


def test_a_run_without_draws_warns_once(design, made_up):
    summary = rows("robust_sd", {50: 0.2, 99: 0.1}) + rows("robust_sd", {50: 0.2}, "b")
    with pytest.warns(PeersimWarning, match="distributions are left out") as caught:
        figures = dict(all_plots(made_up([design("a"), design("b")], summary), lambda *_: {}))
    assert (list(figures), len(caught)) == (["a_spread", "b_spread"], 1)


def test_an_unfinished_run_shows_what_is_done(design, made_up):
    results = made_up([design("a")], rows("robust_sd", {50: 0.2}), {("a", 50): 40, ("a", 99): 0})
    assert "40 of its 200 replications" in words(plots(results)["a_spread"])
    with pytest.raises(PeersimError, match=r"nothing to draw\. The run is unfinished"):
        plots(replace(results, done={("a", 50): 0}))


def test_stems_are_safe_and_distinct(design, made_up):
    names = ["../A b", "a/b"]
    summary = [row for name in names for row in rows("median", {50: 0.5}, name)]
    figures = plots(made_up([design(name) for name in names], summary))
    assert list(figures) == ["A_b_distribution", "a_b_distribution_2"]


@pytest.fixture
def sweep(design, made_up):
    """Build the figures of a sweep whose robust s.d. is the sum of the swept values' positions."""

    def build(**keys):
        designs, summary = [], []
        for choice in product(*(enumerate(values, start=1) for values in keys.values())):
            positions, values = zip(*choice, strict=True)
            swept = dict(zip(keys, map(str, values), strict=True))
            designs.append(design(f"s{positions}", swept=swept, family="s"))
            summary += rows("robust_sd", {50: sum(positions)}, designs[-1].name)
        return plots(made_up(designs, summary))

    return build


def test_a_small_sweep_has_a_line_for_each_setting_of_the_other_keys(sweep):
    figures = sweep(size=[10, 2], error=["normal", "t"])
    assert list(figures) == ["s_spread_by_size", "s_spread_by_error"]
    assert lines(figures["s_spread_by_size"].axes[0], "Error: t")[0].tolist() == [[2, 4], [10, 3]]
    (axes,) = figures["s_spread_by_error"].axes
    assert [text.get_text() for text in axes.get_xticklabels()] == ["normal", "t"]
    assert lines(axes, "Size = 2")[0][:, 1].tolist() == [3, 4]


def test_a_large_sweep_shows_the_median_and_the_range(sweep):
    figure = sweep(a=range(20), b=range(15))["s_spread_by_a"]
    assert lines(figure.axes[0], "QMLE")[0][0].tolist() == [0, 9]
    assert band(figure.axes[0], 0) == (2, 16)
    assert has_note(figure, "range_bands", settings=15, keys=["b"])


def test_long_swept_values_are_wrapped_or_slanted_or_listed_in_the_note(sweep):
    def ticks(*values):
        figure = sweep(error=values)["s_spread_by_error"]
        return figure, figure.axes[0].get_xticklabels()

    _, wrapped = ticks(*(f"errors of the kind number {k}" for k in range(3)))
    assert wrapped[0].get_text() == "errors of the kind\nnumber 0"
    _, slanted = ticks(*(f"distribution_{k}" for k in range(8)))
    assert (slanted[7].get_text(), slanted[7].get_rotation() > 0) == ("distribution_7", True)
    figure, _ = ticks("a" * 40, "b")
    assert has_note(figure, "numbered_ticks", key="Error", values=[f"(1) {'a' * 40}", "(2) b"])


def test_published_figures_are_set_against_ours(paper_run):
    changes = {
        ("small_same", 50, "qmle", "lambda", "median"): (0.9, 0.001),
        ("small_same", 50, "qmle", "lambda", "sd"): (np.inf, np.nan),
    }
    name, figure = next(all_plots(paper_run("table == 2", changes), lambda *_: {}))
    assert name == "published"
    (agreeing,), (differing,) = (lines(figure.axes[0], name) for name in ("Agrees", "Differs"))
    assert (agreeing[:, 0] == agreeing[:, 1]).all()
    assert differing[:, 1].tolist() == [0.9]
    assert has_note(
        figure, "published_legend", errors=4, replications=5000, unfinished=[], hidden=1
    )


@pytest.mark.parametrize(("groups", "verdict"), [(80, "80 groups needed"), (None, "not reached")])
def test_power_curve(groups, verdict):
    curve = pd.DataFrame({"groups": [40, 80], "power": [0.5, 0.99], "asymptotic": [0.6, 1]})
    figure = power_figure(curve.assign(mcse=0.01), 0.8, groups, "Power to reject λ = 0", 0.05)
    (axes,) = figure.axes
    assert lines(axes, "Simulated")[0].tolist() == [[40, 0.5], [80, 0.99]]
    assert lines(axes, "Asymptotic")[0][:, 1].tolist() == [0.6, 1]
    assert band(axes, 80) == pytest.approx((0.99 - REACH, 1), abs=1e-5)
    assert has_level(axes, 0.8)
    assert verdict in words(figure)


def profile(peak, error):
    lambdas = np.union1d(np.linspace(-0.999, 0.999, 201), peak + error * np.linspace(-4, 4, 17))
    lambdas = lambdas[np.abs(lambdas) < 1]
    return pd.Series(-1000 - ((lambdas - peak) / error) ** 2 / 2, lambdas)


def test_a_narrow_profile_fills_the_axis():
    sets = {"score set": [(0.29979, 0.3002)], "Wald": [(0.2998, 0.3002)]}
    figure = profile_figure(profile(0.3, 1e-4), 0.3, sets, 0.95)
    axes, strip = figure.axes
    x, y = lines(axes, "Profile")[0].T
    assert np.interp([0.3, 0.3002], x, y) == pytest.approx([0, -2], abs=1e-3)
    assert np.ptp(axes.get_xlim()) < 1e-3
    assert has_level(axes, -stats.chi2.ppf(0.95, 1) / 2)
    assert lines(strip, "Wald")[0][:, 0].tolist() == [0.2998, 0.3002]
    assert "95% score set: [0.29979, 0.30020]" in words(figure)


def test_pieces_an_infinite_interval_and_an_estimate_outside_the_model():
    pieces = [(-1.0, -0.2), (0.6, 1.0)]
    sets = {"Score": pieces, "Wald interval": [(-np.inf, np.inf)]}
    figure = profile_figure(profile(-3, 2), -3, sets, 0.9)
    strip = figure.axes[1]
    assert [tuple(line[:, 0]) for line in lines(strip, "Score")] == pieces
    assert tuple(lines(strip, "Wald interval")[0][:, 0]) == strip.get_xlim()
    assert strip.get_xlim()[0] < -3
    assert "90% Wald interval: (−∞, ∞)" in words(figure)


@pytest.mark.parametrize("points", [0, 1, None])
def test_an_empty_set_and_an_undefined_interval_are_named(points):
    sets = {"score set": [], "Wald interval": [(np.nan, np.nan)]}
    figure = profile_figure(profile(0.3, 0.1).iloc[:points], 0.3, sets, 0.95)
    figure.draw_without_rendering()
    assert "score set: none 95% Wald interval: none" in words(figure)
