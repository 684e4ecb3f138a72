"""Every estimator of λ on the same samples. Writes results/all_estimators/."""

import pandas as pd
import yaml
from common import ROOT, results_folder, save_plot, write_tables
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import peersim

NAMES = {
    "naive_ols": "Naive OLS",
    "2sls": "2SLS",
    "graham": "Graham",
    "cmle": "CMLE",
    "gmm": "GMM",
    "dummies": "QMLE, dummies",
    "qmle": "QMLE",
}
QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}


def configs() -> dict[str, dict]:
    path = ROOT / "configs" / "examples" / "all_estimators.yaml"
    plain = yaml.safe_load(path.read_text(encoding="utf-8"))
    dummies = {"method": "qmle", "label": "dummies", "likelihood": "full", "tests": []}
    estimators = [name for name in plain["estimators"] if name != "gmm"]  # It takes no pools.
    pooled = plain | {"pools": {"groups": 3}, "estimators": [*estimators, dummies]}
    return {"no pools": plain, "pools of 3 groups": pooled}


def measure(config: dict) -> pd.DataFrame:
    """λ's quantiles, coverage and failures, by the true λ and the estimator."""
    study, keys = peersim.run(config), ["lambda", "estimator"]
    estimates = study.estimates().query("parameter == 'lambda'").groupby(keys)["estimate"]
    summary = study.summary().query("parameter == 'lambda'")
    found = summary.pivot(index=keys, columns="statistic", values="value")
    return pd.DataFrame(
        {label: estimates.quantile(q) for label, q in QUANTILES.items()}
        | {
            "robust s.d.": found["robust_sd"],
            "covers": (1 - found["robust_lr_rejection"]).fillna(found["coverage"]),
            "failed": found["failed"],
        }
    ).reindex(list(NAMES), level="estimator")


def draw_panel(axes: Axes, panel: pd.DataFrame, truth: float) -> None:
    axes.axvline(truth, color="0.3", linewidth=0.8, linestyle="--")
    for place, (name, row) in enumerate(panel.iterrows()):
        colour = "#0072B2" if name == "qmle" else "0.45"
        axes.hlines(place, row["5%"], row["95%"], colour, linewidth=1.2)
        axes.hlines(place, row["25%"], row["75%"], colour, linewidth=5)
        axes.plot(row["median"], place, "|", color="black", markersize=10)
    places = range(len(panel))
    axes.set_yticks(places, [NAMES[name] for name in panel.index])
    axes.set(xlim=(-0.7, 0.8), ylim=(len(panel) - 0.5, -0.5))
    coverage = axes.secondary_yaxis("right")
    coverage.set_yticks(places, [f"{share:.0%}" for share in panel["covers"]])
    for side in (axes, coverage):
        side.tick_params(axis="y", length=0)
    coverage.spines["right"].set_visible(False)
    axes.spines["left"].set_visible(False)
    axes.text(1.06, 1, "covers", transform=axes.transAxes, ha="center", va="bottom", fontsize=8)


def plot(table: pd.DataFrame) -> Figure:
    figure = Figure((8.5, 5.4), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True)
    for axes, ((pools, truth), panel) in zip(
        grid.flat, table.groupby(["pools", "true λ"]), strict=True
    ):
        draw_panel(axes, panel.droplevel(["pools", "true λ"]), truth)
        axes.set_title(f"True λ = {truth:g}, {pools}", fontsize=10)
    for axes in grid[:, 1]:
        axes.tick_params(labelleft=False)
    for axes in grid[1]:
        axes.set_xlabel("Estimate of λ")
    figure.supxlabel(
        "The median, the middle half and the middle 90% of 1,000 estimates, from 300 groups of 2"
        " to 6. The dashed line is the truth.\nCoverage is that of the 95% LR interval for the"
        " QMLE, and of Wald's for the rest. "
        "\nGraham's λ is that of the full-mean model, and with pools its range runs off the axis.",
        fontsize=8,
    )
    return figure


def main() -> None:
    tables = {pools: measure(config) for pools, config in configs().items()}
    table = pd.concat(tables, names=["pools", "true λ", "estimator"])
    folder = results_folder("all_estimators")
    explanation = (
        "Quantiles of the estimate of λ in configs/examples/all_estimators.yaml, over 1,000"
        " replications. `covers` is the share of 95% intervals that hold the true λ: the LR"
        " interval for `qmle`, and Wald's for the rest. `dummies` is the QMLE with"
        " `likelihood: full`. Graham's λ is that of the full-mean model, which is the true one only"
        " where λ is 0."
    )
    shown = table.map("{:.3f}".format).reset_index()
    write_tables(folder / "tables.md", {"Every estimator": (explanation, shown)})
    save_plot(plot(table), folder / "estimates")


if __name__ == "__main__":
    main()
