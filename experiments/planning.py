"""Whether the number of groups from `peersim.power` holds up. Writes results/planning/."""

import pandas as pd
from common import paper_design, results_folder, write_tables

import peersim

CASES = [
    ("small_distinct", 0.1, 0.8),
    ("small_same", 0.3, 0.8),
    ("small_same", 0.5, 0.9),
    ("large_distinct", 0.3, 0.8),
    ("large_same", 0.5, 0.8),
    ("student_t", 0.3, 0.5),
    ("fixed_4_hetero_2", 0.4, 0.8),
]


def main() -> None:
    rows = []
    for name, effect, target in CASES:
        config = paper_design(name, null_lambda=0, estimators=["qmle"]) | {"lambda": effect}
        plan = peersim.power(config, target=target)
        summary = peersim.run(config, groups=plan.groups, seed=1).summary()
        found = summary.query("statistic == 'score_rejection'")["value"].item()
        rows.append([name, effect, target, plan.asymptotic_groups, plan.groups, f"{found:.3f}"])
    columns = ["design", "true λ", "target", "groups, asymptotic", "groups", "power, separate run"]
    explanation = (
        "The groups that the score test of λ = 0 needs, and its power there in 5,000 replications"
        " on another seed. The Monte Carlo error of a power is at most 0.007."
    )
    write_tables(
        results_folder("planning") / "tables.md",
        {"Planned and actual power": (explanation, pd.DataFrame(rows, columns=columns))},
    )


if __name__ == "__main__":
    main()
