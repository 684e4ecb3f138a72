"""Size and coverage with pools and missing outcomes. Writes results/pools/."""

from itertools import product
from typing import Any

import pandas as pd
from common import ERRORS, percentages, ranges, results_folder, write_tables

import peersim

REPLICATIONS = 2000
KEYS = ["groups in a pool", "missing", "errors"]
FITS = {
    "absorbed": {"tests": ["score", "robust_lr", "hausman"]},
    "dropped rows": {"missing": "drop"},
    "dummies": {"likelihood": "full", "missing": "drop"},  # the same fit as with C(pool)
}
STATISTICS = {
    ("lambda", "score_rejection"): "Score test rejects",
    ("lambda", "robust_lr_coverage"): "LR interval covers",
    ("lambda", "hausman_rejection"): "Hausman test rejects",
    ("beta2", "coverage"): "Wald covers, x1",
    ("beta3", "coverage"): "Wald covers, peer(x2)",
    ("beta4", "coverage"): "Wald covers, x3",
    ("lambda", "lost"): "No fit or test",
}


def design(pool: int, missing: float, errors: str, *, pairs: bool) -> dict[str, Any]:
    """400 groups of 2 to 6, or 400 pairs that have no group effect and are fitted without one."""
    fits = [
        {"method": "qmle", "label": label, **options}
        for label, options in FITS.items()
        if missing or label != "dropped rows"
    ]
    config = {
        "name": f"{pool}_{missing}_{errors}",
        "groups": 400,
        "replications": REPLICATIONS,
        "group_size": {"distribution": "uniform", "low": 2, "high": 6},
        "covariates": "same",
        "lambda": 0.3,
        "error": ERRORS[errors],
        "group_effect": ERRORS[errors] | {"variance": 0.25},
        "pools": {"groups": pool},
        "missing_outcomes": missing,
        "estimators": fits,
    }
    if pairs:
        fits[0]["tests"] = ["score", "robust_lr"]  # The Hausman test needs two sizes.
        config["group_size"] = {"distribution": "fixed", "size": 2}
        config["group_effect"] = {"variance": 0}
        config["estimators"] = [fit | {"group_effect": False} for fit in fits]
    return config


def measure(conditions: list[tuple[int, float, str]], *, pairs: bool = False) -> pd.DataFrame:
    """A row for each condition and fit, and a column for each parameter and statistic."""
    tables = {}
    for pool, missing, errors in conditions:
        summary = peersim.run(design(pool, missing, errors, pairs=pairs)).summary()
        table = summary.pivot(index="estimator", columns=["parameter", "statistic"], values="value")
        of_lambda = table["lambda"]
        table["lambda", "robust_lr_coverage"] = 1 - of_lambda["robust_lr_rejection"]
        undefined = of_lambda.filter(regex="_undefined|no_se").max(axis=1)
        table["lambda", "lost"] = of_lambda["failed"] + undefined
        tables[pool, f"{missing:.0%}", errors] = table
    return pd.concat(tables, names=[*KEYS, "fit"])


def rates(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: table[key] for key, name in STATISTICS.items() if key in table})


def in_full(table: pd.DataFrame) -> pd.DataFrame:
    spread = table["lambda"][["median", "robust_sd"]].map("{:.3f}".format)
    spread = spread.set_axis(["Median λ", "Robust s.d."], axis=1).reset_index(drop=True)
    return percentages(rates(table)).join(spread)


def wald_closely() -> pd.DataFrame:
    """Wald's coverage in one of its worst conditions, with one thing changed at a time."""
    qmle = {"method": "qmle", "tests": []}
    config = design(4, 0.3, "normal", pairs=False) | {"estimators": [qmle]}
    changes = {
        "none": {},
        "se: normal": {"estimators": [qmle | {"se": "normal"}]},
        "x2 independent of x1": {"covariates": "distinct"},
        "1,600 groups": {"groups": 1600},
    }
    covered = {
        name: peersim.run(config | change, replications=5 * REPLICATIONS)
        .summary()
        .set_index(["parameter", "statistic"])["value"]
        for name, change in changes.items()
    }
    return percentages(rates(pd.DataFrame(covered).T).rename_axis("change"))


def main() -> None:
    groups = measure(list(product([2, 4, 10], [0, 0.3], ERRORS)))
    pairs = measure(list(product([2, 10], [0, 0.3], ERRORS)), pairs=True)
    how = (
        "Lowest and highest percentage over the conditions below, for 5% tests and 95% intervals."
        f" Each has {REPLICATIONS:,} replications, so a Monte Carlo error of 0.5 points."
    )
    fits = (
        " The true λ is 0.3, x2 = x1, and x3 is the same for a whole group. `absorbed` is the"
        " default with `| pool`: the restricted likelihood, and `missing: model`. `dropped rows`"
        " has `missing: drop`. `dummies` has `likelihood: full` as well, which is the fit with"
        " `C(pool)`."
    )
    write_tables(
        results_folder("pools") / "tables.md",
        {
            "400 groups of 2 to 6": (how + fits, ranges(rates(groups), "fit")),
            "400 pairs, with `group_effect: false`": (how, ranges(rates(pairs), "fit")),
            "Wald's intervals, closely": (
                "Coverage in percent, for `absorbed` in pools of 4 with 30% missing and normal"
                f" errors. {5 * REPLICATIONS:,} replications give a Monte Carlo error of 0.25"
                " points.",
                wald_closely(),
            ),
            "Groups of 2 to 6, in each condition": ("Rates are in percent.", in_full(groups)),
            "Pairs, in each condition": ("Rates are in percent.", in_full(pairs)),
        },
    )


if __name__ == "__main__":
    main()
