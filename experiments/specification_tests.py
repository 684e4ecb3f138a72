"""The size and the power of the Hausman, equal-variances and Hansen tests.

Writes results/specification_tests/.
"""

from typing import Any

import pandas as pd
from common import percentages, results_folder, write_tables

import peersim

SIZES = {"2 to 6": (2, 6), "13 to 25": (13, 25)}
LAWS = {"normal": {"distribution": "normal"}, "t(6)": {"distribution": "student_t", "df": 6}}


def rejections(estimator: dict[str, Any], test: str, key: str, values: list[Any]) -> pd.DataFrame:
    """A row for each design and number of groups, and a column for each value of `key`."""
    configs = [
        {
            "name": f"sizes {sizes}, {name} errors",
            "groups": [50, 200, 800],
            "replications": 2000,
            "group_size": {"distribution": "uniform", "low": low, "high": high},
            "lambda": 0.5,
            "error": law,
            "group_effect": law,
            "estimators": [estimator],
            "sweep": {key: values},
        }
        for sizes, (low, high) in SIZES.items()
        for name, law in LAWS.items()
    ]
    summary = peersim.run(configs).summary().query("parameter == 'lambda'")
    summary["design"] = summary["design"].str.split("[").str[0]
    table = summary.pivot(index=["design", "groups"], columns=["statistic", key], values="value")
    lost = (table["failed"] + table[f"{test}_undefined"]).max(axis=1)
    return percentages(table[f"{test}_rejection"].assign(**{"no test, at most": lost}))


def main() -> None:
    correlated = "group_effect_on_x1", [0, 0.25, 0.5]
    how = (
        "Rejections at the 5% level, in percent, over 2,000 replications. The first column is size."
    )
    write_tables(
        results_folder("specification_tests") / "tables.md",
        {
            "Hausman test, by `group_effect_on_x1`": (
                how,
                rejections({"method": "qmle", "tests": "hausman"}, "hausman", *correlated),
            ),
            "Test of equal variances, by the two variances": (
                how,
                rejections(
                    {"method": "qmle", "tests": "equal_variances"},
                    "equal_variances",
                    "error.variance",
                    [[1, 1], [1, 1.1], [1, 1.3]],
                ),
            ),
            "Hansen's test with `instruments: constant`, by `group_effect_on_x1`": (
                how,
                rejections({"method": "gmm", "instruments": "constant"}, "hansen", *correlated),
            ),
            "Hansen's test with `instruments: cells`, by `group_effect_on_x1`": (
                how,
                rejections({"method": "gmm"}, "hansen", *correlated),
            ),
            "Hansen's test with `instruments: cells`, by the two variances": (
                "As above, but the model is true in every column.",
                rejections({"method": "gmm"}, "hansen", "error.variance", [[1, 2], [0.5, 3]]),
            ),
        },
    )


if __name__ == "__main__":
    main()
