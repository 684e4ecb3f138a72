"""The robust ratio's size where a variance moves with size. Writes results/moving_variances/."""

from itertools import product
from typing import Any, NamedTuple

import pandas as pd
from common import ERRORS, percentages, ranges, results_folder, write_tables

import peersim

REPLICATIONS = 2000
BOUND = 0.07  # the most that the test with the right option should reject
GROUPS = {"400 of 2 to 8": (400, 2, 8), "300 of 13 to 25": (300, 13, 25)}
POOLS = {"none": None, "of 4": {"groups": 4}}
RATES = ["with the option", "without"]


class Trend(NamedTuple):
    key: str
    size_ratio: float
    option: str  # of the QMLE, which allows for it


TRENDS = {
    "σ²ε × 1.5": Trend("error", 1.5, "error_variance"),
    "σ²ε × 2/3": Trend("error", 2 / 3, "error_variance"),
    "σ²α × 2": Trend("group_effect", 2, "group_variance"),
    "σ²α × 1/2": Trend("group_effect", 1 / 2, "group_variance"),
}


def design(groups: str, trend: str, lam: float, pools: str, errors: str) -> dict[str, Any]:
    count, low, high = GROUPS[groups]
    key, size_ratio, option = TRENDS[trend]
    qmle = {"method": "qmle", "tests": ["robust_lr"]}
    config = {
        "groups": count,
        "group_size": {"distribution": "uniform", "low": low, "high": high},
        "covariates": "same",
        "lambda": lam,
        "error": ERRORS[errors],
        "group_effect": ERRORS["normal"],
        "pools": POOLS[pools],
        "replications": REPLICATIONS,
        "estimators": [qmle | {"label": RATES[0], option: "size"}, qmle | {"label": RATES[1]}],
    }
    return config | {key: config[key] | {"size_ratio": size_ratio}}


def rejections(config: dict[str, Any]) -> dict[str, float]:
    summary = peersim.run(config).summary().query("parameter == 'lambda'")
    found = summary.pivot(index="estimator", columns="statistic", values="value")
    lost = found["failed"] + found["robust_lr_undefined"]
    return {**found["robust_lr_rejection"], "no fit or test, at most": lost.max()}


def main() -> None:
    settings = product(GROUPS, TRENDS, (0, 0.3), POOLS, ("normal", "t(6)"))
    table = pd.DataFrame({one: rejections(design(*one)) for one in settings}).T
    table = table.rename_axis(["groups", "variance", "λ", "pools", "errors"])
    too_often = (table[RATES[0]] > BOUND).sum()
    write_tables(
        results_folder("moving_variances") / "tables.md",
        {
            "How often the 5% robust ratio rejects the true λ": (
                "One variance moves with the log of size, by the factor shown from the smallest"
                " size to the largest. At the smallest, σ²ε is 1 and σ²α is 0.25; x2 = x1. The"
                " option is `error_variance: size` or `group_variance: size`, whichever is right."
                f" Rates are in percent of {REPLICATIONS:,} samples, with a Monte Carlo error of"
                f" 0.5 points at 5%. With the option, {too_often} of the {len(table)} rates are"
                f" above {BOUND:.0%}.",
                ranges(table[RATES], "groups"),
            ),
            "Every design": ("Rates in percent.", percentages(table)),
        },
    )


if __name__ == "__main__":
    main()
