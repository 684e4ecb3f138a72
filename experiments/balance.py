"""How often the tests of random assignment reject when it is random. Writes results/balance/."""

import numpy as np
import pandas as pd
from common import percentages, results_folder, write_tables

from peersim.inference.random_assignment import Assignment

REPLICATIONS = 2000
PERMUTATIONS = 39  # A two-sided 5% test is exact if 40 divides one more than this.
TRAITS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "binary, 30%": lambda rng, n: (rng.random(n) < 0.3).astype(float),
    "exponential": lambda rng, n: rng.exponential(size=n),
}
DESIGNS = [  # pools, groups in a pool, group sizes, trait, whether there is a control
    (50, 4, (2, 2), "normal", False),
    (50, 3, (2, 6), "normal", False),
    (50, 3, (2, 6), "binary, 30%", False),
    (50, 3, (2, 6), "exponential", False),
    (50, 3, (2, 6), "normal", True),
    (50, 2, (10, 20), "normal", False),
    (100, 2, (2, 6), "binary, 30%", False),
    (200, 3, (3, 3), "normal", False),
]


def naive_statistic(x: np.ndarray, group: np.ndarray, pool: np.ndarray) -> float:
    """The t statistic of x on its peer mean and the pools, clustered by pool."""
    peers = (np.bincount(group, x)[group] - x) / (np.bincount(group)[group] - 1)
    own, peers = (v - (np.bincount(pool, v) / np.bincount(pool))[pool] for v in (x, peers))
    residuals = own - peers * (peers @ own) / (peers @ peers)
    return peers @ own / np.linalg.norm(np.bincount(pool, peers * residuals))


def main() -> None:
    rng, rates = np.random.default_rng(0), {}
    for pools, groups, (low, high), trait, controlled in DESIGNS:
        group = np.repeat(np.arange(pools * groups), rng.integers(low, high + 1, pools * groups))
        pool = group // groups
        controls = rng.normal(size=(len(group), int(controlled)))
        assignment, rejections = Assignment(group, pool, controls), []
        for _ in range(REPLICATIONS):
            x = TRAITS[trait](rng, len(group)) + rng.normal(size=pools)[pool] + controls.sum(axis=1)
            rejections.append(
                {
                    "Jochmans": abs(assignment.statistic(x)) > 1.96,
                    "permutation": assignment.permutation_pvalue(x, PERMUTATIONS, rng) <= 0.05,
                    "naive": abs(naive_statistic(x, group, pool)) > 1.96,
                }
            )
        sizes = f"{groups} of {low}" + (f" to {high}" if high > low else "")
        rates[pools, sizes, trait + ", with a control" * controlled] = pd.DataFrame(
            rejections
        ).mean()
    table = pd.DataFrame(rates).T.rename_axis(["pools", "groups in a pool", "trait"])
    explanation = (
        f"The percentage of {REPLICATIONS:,} random assignments in which a 5% test rejects. The"
        " Monte Carlo error near 5% is 0.5. The naive test is the t test of the slope on the peer"
        " mean, with the pools' effects and errors clustered by pool."
    )
    write_tables(
        results_folder("balance") / "tables.md",
        {"Size of the tests of random assignment": (explanation, percentages(table))},
    )


if __name__ == "__main__":
    main()
