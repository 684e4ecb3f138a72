"""How often the regressions' tests reject a true zero. Writes results/regressions/.

python experiments/regressions.py [--jobs N]
"""

import argparse
from typing import Any

import pandas as pd
from common import ERRORS, percentages, results_folder, write_tables

import peersim
from peersim.inference.few_groups import FEW

REPLICATIONS = 10_000
FOR_CONVENTIONAL = 2000  # That test takes a whole fit in each sample, and is far from its level.
PERMUTATIONS = 199  # A 5% test is exact if 20 divides one more than this.
FORMULA = "y ~ x1 + peer(x2) + x3 | pool"
DESIGNS = [  # groups, their sizes, groups in a pool
    (200, (4, 4), 2),
    (200, (2, 6), 4),
    (120, (2, 6), 2),
    (120, (2, 6), 4),
    (120, (13, 25), 2),
    (300, (13, 25), 4),
    (40, (2, 6), 10),
    (24, (13, 25), 3),
]


def permutation(sample: pd.DataFrame) -> dict[str, float]:
    result = peersim.fit(FORMULA, sample, group="group", estimator="reduced_form")
    test = result.permutation_test("peer(x2)", PERMUTATIONS, progress=False)
    return {"rejects": test.pvalue <= 0.05}


def conventional(sample: pd.DataFrame) -> dict[str, float]:
    """With `cluster_by`, the Anderson–Rubin test makes no adjustment."""
    result = peersim.fit(FORMULA, sample, group="group", estimator="2sls", cluster_by="group")
    return {"rejects": not any(low <= 0 <= high for low, high in result.ar_interval())}


def figure(
    config: dict[str, Any], estimator: Any, what: tuple[str, str], jobs: int | None
) -> float:
    """One statistic of one parameter, from a run in which every fit must succeed."""
    replications = FOR_CONVENTIONAL if estimator is conventional else REPLICATIONS
    keys = {"estimators": [estimator], "replications": replications}
    summary = peersim.run(config | keys, jobs=jobs).summary()
    own = summary[summary["parameter"] == what[0]]
    lost = own[own["statistic"].str.contains("failed|no_se|undefined")]
    if callable(estimator):  # It gives no standard error.
        lost = lost[lost["statistic"] == "failed"]
    if what[1] != "rejection":  # An estimate that rests on too few groups loses only Wald's test.
        lost = lost[lost["statistic"] != "wald_undefined"]
    if lost["value"].any():
        raise RuntimeError(f"Some fits have no test:\n{lost}")
    return summary.set_index(["parameter", "statistic"])["value"][what]


def rejections(
    groups: int, sizes: tuple[int, int], pool: int, jobs: int | None
) -> dict[str, float]:
    design = {
        "groups": groups,
        "group_size": {"distribution": "uniform", "low": sizes[0], "high": sizes[1]},
        "pools": {"groups": pool},
        "lambda": 0,
        "error": ERRORS["t(6)"],
    }
    no_peer_effect = design | {"covariates": "same", "beta": [1, 1, 0, 1]}
    strong = design | {"covariates": "distinct", "beta": [1, 1, 1, 1]}
    irrelevant = design | {"covariates": "distinct", "beta": [1, 0, 0, 1]}
    t_test = ("beta3", "rejection")
    share = ("rejects", "mean")
    two_stage = {"method": "2sls", "tests": ["anderson_rubin"]}
    ar_test = ("lambda", "anderson_rubin_rejection")
    runs = {
        "t, conventional": (no_peer_effect, {"method": "reduced_form", "se": "cluster"}, t_test),
        "t, adjusted": (no_peer_effect, "reduced_form", t_test),
        "permutation": (no_peer_effect, permutation, share),
        "AR, conventional": (strong, conventional, share),
        "AR, strong": (strong, two_stage, ar_test),
        "AR, irrelevant": (irrelevant, two_stage, ar_test),
    }
    return {
        name: figure(*run, jobs) if name != "permutation" or groups < FEW else float("nan")
        for name, run in runs.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int)
    jobs = parser.parse_args().jobs
    rates = {}
    for groups, (low, high), pool in DESIGNS:
        sizes = f"{groups} of {low}" + (f" to {high}" if high > low else "")
        rates[sizes, pool] = rejections(groups, (low, high), pool, jobs)
    table = pd.DataFrame(rates).T.rename_axis(["groups", "in a pool"])
    explanation = (
        "The percentage of samples in which a 5% test rejects a true zero, with t(6) errors and"
        " σ²α = 0.25. The first three columns test the reduced form's peer(x), beside x. The others"
        " are Anderson–Rubin tests of λ, with two instruments: without the adjustment, and then"
        " with it, where the instruments are strong and where they have no bearing on the outcome."
        f" The permutation test has {PERMUTATIONS} reshuffles. The conventional AR test has"
        f" {FOR_CONVENTIONAL:,} samples, and the others {REPLICATIONS:,}. Near 5%, their Monte"
        " Carlo errors are 0.5 and 0.2. No fit failed."
    )
    write_tables(
        results_folder("regressions") / "tables.md",
        {"Size of the regressions' tests": (explanation, percentages(table))},
    )


if __name__ == "__main__":
    main()
