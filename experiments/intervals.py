"""Coverage, length and pieces of the three intervals for λ. Writes results/intervals/."""

from typing import Any

import numpy as np
import pandas as pd
from common import ERRORS, percentages, results_folder, write_tables

import peersim

REPLICATIONS = 2000  # for coverage, which needs only a test of the true λ
WHOLE_SETS = 100  # A score set takes hundreds of tests, so only this many are worked out.
COVERAGE = {"Wald": "rejection", "score set": "score_set_rejection", "LR": "robust_lr_rejection"}


def design(groups: int, low: int, high: int, errors: str, **changes: Any) -> dict[str, Any]:
    return {
        "groups": groups,
        "group_size": {"distribution": "uniform", "low": low, "high": high},
        "covariates": "same",
        "lambda": 0.3,
        "error": ERRORS[errors],
        "replications": REPLICATIONS,
        "estimators": [{"method": "qmle", "tests": ["score_set", "robust_lr"]}],
        **changes,
    }


DESIGNS = {
    "60 groups of 2 to 8": design(60, 2, 8, "normal"),
    "60 groups of 2 to 8, t(6)": design(60, 2, 8, "t(6)"),
    "400 groups of 2 to 6, skewed": design(400, 2, 6, "skewed"),
    "100 groups of 13 to 25": design(100, 13, 25, "normal"),
    "60 groups of 2 to 8 in pools of 4": design(60, 2, 8, "normal", pools={"groups": 4}),
    "300 groups of 2 to 8 in pools of 2, t(6), 20% missing": design(
        300, 2, 8, "t(6)", pools={"groups": 2}, missing_outcomes=0.2
    ),
    "400 groups of 2 to 6, t(6), no covariates, σ²α = 5": design(
        400, 2, 6, "t(6)", covariates="none", group_effect={"variance": 5}
    ),
}


def coverage(config: dict[str, Any], **changes: Any) -> pd.Series:
    summary = peersim.run(config, **changes).summary().query("parameter == 'lambda'")
    found = summary.set_index("statistic")["value"]
    lost = found["failed"] + found.filter(regex="_undefined|no_se").max()
    return pd.Series({name: 1 - found[key] for name, key in COVERAGE.items()} | {"lost": lost})


def whole_sets(config: dict[str, Any]) -> pd.DataFrame:
    """Each interval's length within (−1, 1) and its number of pieces, in the first samples."""
    terms = "1" if config["covariates"] == "none" else "x1 + peer(x2) + x3"
    formula, rows = f"y ~ {terms}{' | pool' if 'pools' in config else ''}", []
    for replication in range(WHOLE_SETS):
        sample = peersim.simulate(config, replication=replication)
        result = peersim.fit(formula, sample, group="group")
        wald = [result.conf_int().loc["lambda"].clip(-1, 1)]
        sets = (wald, result.score_interval(), result.lr_interval())
        for name, pieces in zip(COVERAGE, sets, strict=True):
            length = sum(high - low for low, high in pieces)
            rows.append({"interval": name, "length": length, "pieces": len(pieces)})
    return pd.DataFrame(rows)


def comparison() -> pd.DataFrame:
    tables = {}
    for name, config in DESIGNS.items():
        covers, sets = coverage(config), whole_sets(config).groupby("interval", sort=False)
        lengths = sets["length"].median()
        columns = {
            "covers": covers.map(lambda share: f"{100 * share:.1f}"),
            "median length": lengths.map("{:.3f}".format),
            "over the score set's": (lengths / lengths["score set"]).map("{:.2f}".format),
            "in one piece": sets["pieces"].agg(lambda counts: f"{100 * np.mean(counts == 1):.1f}"),
            "no fit or interval, at most": f"{100 * covers['lost']:.1f}",
        }
        tables[name] = pd.DataFrame(columns, index=list(COVERAGE))
    return pd.concat(tables, names=["design", "interval"]).reset_index()


def within_variances_alone() -> pd.DataFrame:
    """The last design, where the LR interval falls short, with more groups and other errors."""
    *_, config = DESIGNS.values()
    rates = {
        (errors, groups): coverage(config | {"error": ERRORS[errors], "groups": groups})
        for errors, groups in [("normal", 400), ("t(6)", 400), ("t(6)", 4000)]
    }
    table = pd.DataFrame(rates).T.rename(columns={"lost": "no fit or interval, at most"})
    return percentages(table.rename_axis(["errors", "groups"]))


def main() -> None:
    write_tables(
        results_folder("intervals") / "tables.md",
        {
            "The three 95% intervals for λ": (
                "The true λ is 0.3, and x2 = x1. Unless a design says otherwise, the errors are"
                f" normal and σ²α is 0.25. Coverage is in percent of {REPLICATIONS:,} samples, with"
                " a Monte Carlo error of 0.5 points. Lengths and pieces are those of the first"
                f" {WHOLE_SETS}. A length is that of all pieces together, within (−1, 1).",
                comparison(),
            ),
            "Where λ rests on the within variances alone": (
                "Coverage in percent, in groups of 2 to 6 with no covariates and σ²α = 5.",
                within_variances_alone(),
            ),
        },
    )


if __name__ == "__main__":
    main()
