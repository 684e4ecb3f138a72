"""The size and the power of the tests of λ, in the paper's designs. Writes results/score_test/."""

import numpy as np
import pandas as pd
from common import ROOT, paper_design, percentages, ranges, results_folder, save_plot, write_tables
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

import peersim

DESIGNS = sorted(
    path.stem
    for path in (ROOT / "configs" / "paper").glob("*.yaml")
    if "described" not in path.stem
)
PAPER = {"method": "qmle", "label": "paper", "bounds": "free", "fallback": False}
ESTIMATORS = [
    {"method": "qmle", "tests": ["score", "score_set", "lr"]},
    PAPER | {"score_variance": "moments"},
    {"method": "qmle", "label": "groups", "se": "normal", "score_variance": "groups"},
    {
        "method": "qmle",
        "label": "restricted",
        "likelihood": "restricted",
        "se": "normal",
        "tests": ["lr", "robust_lr"],  # The second is the same whichever gives the estimate.
    },
]
TESTS = {
    ("paper", "rejection"): "Wald, paper",
    ("qmle", "rejection"): "Wald, bounded",
    ("qmle", "score_rejection"): "Score",
    ("qmle", "score_set_rejection"): "Score set",
    ("paper", "score_rejection"): "Score, moments",
    ("groups", "score_rejection"): "Score, groups",
    ("qmle", "lr_rejection"): "LR",
    ("restricted", "lr_rejection"): "LR, restricted",
    ("restricted", "robust_lr_rejection"): "Robust LR",
}
INTERVALS = {"Wald, bounded": "Wald", "Score set": "Score set", "Robust LR": "LR"}
STYLES = {
    "Wald, paper": {"color": "#D55E00", "marker": "s", "linestyle": "--", "mfc": "white"},
    "Score": {"color": "#0072B2", "marker": "o", "linestyle": "-"},
    "Robust LR": {"color": "#009E73", "marker": "^", "linestyle": "-"},
}
NULL = 0.5


def rejections(study: peersim.Study, key: str) -> pd.DataFrame:
    """Rejection rates of the true λ: rows by `key` and groups, and a column for each test."""
    summary = study.summary().query("parameter == 'lambda'")
    rates = summary.pivot(index=[key, "groups"], columns=["estimator", "statistic"], values="value")
    lost = {
        "No score test": rates["qmle"].eval("failed + score_undefined"),
        "No robust LR": rates["restricted"].eval("failed + robust_lr_undefined"),
    }
    return rates[list(TESTS)].set_axis(TESTS.values(), axis=1).assign(**lost)


def size() -> pd.DataFrame:
    designs = [paper_design(name, estimators=ESTIMATORS) for name in DESIGNS]
    return rejections(peersim.run(designs), "design")


def size_with_unequal_variances() -> pd.DataFrame:
    """Beyond the paper: two categories whose variances differ by more than in its designs."""
    sweep = {"error.variance": [[0.5, 3], [0.1, 10]]}
    design = paper_design("hetero_2", groups=[50, 100, 400], estimators=ESTIMATORS, sweep=sweep)
    return rejections(peersim.run(design), "error.variance")[list(TESTS.values())]


def power() -> pd.DataFrame:
    """Power at the critical values that give each test a true size of exactly 5%."""
    changes = {
        "groups": [50, 200],
        "null_lambda": NULL,
        "sweep": {"lambda": [-0.3, 0.1, 0.3, 0.4, NULL, 0.6, 0.7, 0.8]},
        "estimators": [PAPER],
    }
    names = ("small_same", "large_same", "fixed_4_hetero_2")
    draws = peersim.run([paper_design(name, **changes) for name in names]).estimates()
    draws = draws.query("parameter == 'lambda'")
    draws = draws.assign(
        design=draws["design"].str.split("[").str[0], true=draws["lambda"].astype(float)
    )
    evidence = {
        "Wald, paper": (draws["estimate"] - NULL).abs() / draws["std_error"],
        "Score": 1 - draws["p_score"],
    }
    rates = {}
    condition = [draws["design"], draws["groups"]]
    for test, values in evidence.items():
        values = values.fillna(0)  # A test without a value rejects nothing.
        under_null = values.where(draws["true"] == NULL).groupby(condition)
        critical = under_null.transform("quantile", 0.95)
        rates[test] = (values > critical).groupby([*condition, draws["true"]]).mean()
    return pd.DataFrame(rates)


def cmle_under_heavy_tails() -> pd.DataFrame:
    estimators = [{"method": "cmle", "label": se, "se": se} for se in ("normal", "cluster")]
    summary = peersim.run(paper_design("student_t", estimators=estimators)).summary()
    rates = summary.query("parameter == 'lambda' and statistic == 'rejection'")
    return rates.pivot(index="groups", columns="estimator", values="value")[["normal", "cluster"]]


def size_figure(rates: pd.DataFrame) -> Figure:
    figure = Figure((8.5, 3.3), layout="constrained")
    titles = ("The paper's Wald test", "The robust score test", "The robust LR test")
    for axes, (test, style), title in zip(
        figure.subplots(1, 3, sharey=True), STYLES.items(), titles, strict=True
    ):
        margin = 1.96 * np.sqrt(0.05 * 0.95 / 5000)
        axes.axhspan(0.05 - margin, 0.05 + margin, color="0.85", linewidth=0)
        for _, line in rates[test].unstack("design").items():
            axes.plot(line, markersize=3, linewidth=0.8, **style)
        groups = line.index
        axes.set(xscale="log", ylim=(0, None), title=title, xlabel="Number of groups")
        axes.set_xticks(groups, [f"{count:,}" for count in groups])
        axes.xaxis.set_minor_locator(NullLocator())
    figure.axes[0].set_ylabel("Rejections of a true λ")
    figure.supxlabel(
        "5% tests. One line for each of the paper's 14 designs, 5,000 samples a point.\n"
        "A test of exact size would stay in the grey band 95% of the time.",
        fontsize=8,
    )
    return figure


def power_figure(rates: pd.DataFrame) -> Figure:
    figure = Figure((7, 4.6), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey=True)
    panels = rates.groupby(["groups", "design"])
    for axes, ((groups, design), panel) in zip(grid.flat, panels, strict=True):
        for test, line in panel.droplevel([0, 1]).items():
            axes.plot(line, label=test, markersize=4, **STYLES[test])
        axes.axhline(0.05, color="0.4", linewidth=0.7)
        axes.set_title(f"{design}, {groups} groups", fontsize=9)
    grid[1, 1].set_xlabel("True λ")
    figure.supylabel(f"Power against λ = {NULL}, at a true size of 5%", fontsize=10)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def main() -> None:
    folder, sizes, powers = results_folder("score_test"), size(), power()
    one_size = sizes.index.get_level_values("design").str.startswith("fixed")
    kind = np.where(one_size, "all equal (12)", "varying (72)")
    coverage = 1 - sizes[list(INTERVALS)].rename(columns=INTERVALS)
    write_tables(
        folder / "tables.md",
        {
            "Coverage over the paper's 84 conditions": (
                "Lowest and highest percentage of samples in which a 95% interval holds the true λ:"
                " 100 less the size of the test that it inverts.",
                ranges(coverage, np.full(len(coverage), "covers")),
            ),
            "Size over the paper's 84 conditions": (
                "Lowest and highest rejection rate of a true λ at the 5% level, in percent. Each"
                " has 5,000 replications, so a Monte Carlo error of 0.3 points near 5%.",
                ranges(sizes, kind),
            ),
            "Size by the number of groups": (
                "The same, over the 14 designs. The LR interval inverts the robust LR test, which"
                " is the restricted likelihood's ratio over κ.",
                ranges(sizes, "groups"),
            ),
            "The CMLE under t(6) errors": (
                "Rejections of a true λ by the Wald test, in percent, by kind of standard error.",
                percentages(cmle_under_heavy_tails()),
            ),
            "Power at equal size": (
                f"Rejections of λ = {NULL}, in percent, with each test's critical value set to give"
                " a true size of 5% in that design.",
                percentages(
                    powers.stack().unstack("true").rename_axis(["design", "groups", "test"])
                ),
            ),
            "Size with variances that differ more than the paper's": (
                "In percent, in the design `hetero_2`.",
                percentages(size_with_unequal_variances()),
            ),
            "Size in each condition": ("In percent.", percentages(sizes)),
        },
    )
    for name, figure in {"size": size_figure(sizes), "power": power_figure(powers)}.items():
        for axes in figure.axes:
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        save_plot(figure, folder / name)


if __name__ == "__main__":
    main()
