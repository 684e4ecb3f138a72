"""How often peersim finds a peer effect in real data that have none. Writes results/placebos/.

    python experiments/placebos.py
    python experiments/placebos.py --data FILE --formula "y ~ x + peer(x) | school" --group room

A placebo reshuffles the members, with their outcomes, among the groups of their pool. The data are
Project STAR's by default. The table for another file is only printed.
"""

import argparse

import numpy as np
import pandas as pd
from common import percentages, results_folder, write_tables
from project_star import star_classes

from peersim.estimators.maximum_likelihood import Qmle
from peersim.formula import Formula
from peersim.readers import load
from peersim.sample.groups import Roles

TESTS = {"robust_lr": "LR interval", "score_set": "Score set", "lr": "Plain LR test"}
FITS = {
    "absorbed": Qmle(tests=tuple(TESTS)),
    "dummies": Qmle(tests=("score_set", "lr"), likelihood="full", missing="drop"),
}


def placebos(members: pd.DataFrame, text: str, group: str, draws: int) -> pd.DataFrame:
    """For each fit, the share of placebos in which each test rejects λ = 0, and the median λ."""
    formula, roles = Formula.parse(text, load(members)), Roles(group=(group,))
    pool = members.groupby(list(formula.pools[0]), dropna=False).ngroup().to_numpy()
    members, pool = members.iloc[pool.argsort(kind="stable")].reset_index(drop=True), np.sort(pool)
    varies = members.groupby(group).nunique(dropna=False).max() > 1
    personal = varies.index[varies]  # What is the same for a whole group stays with the group.

    rng, rows = np.random.default_rng(0), []
    for _ in range(draws):
        moved = members[personal].iloc[np.lexsort([rng.random(len(pool)), pool])]
        placebo = load(members.assign(**moved.reset_index(drop=True)))
        for name, estimator in FITS.items():
            found = estimator.estimate(estimator.prepare(placebo, formula, roles).sample, 0.0)
            pvalues = {TESTS[test]: result.pvalue[0] for test, result in found.tests.items()}
            row = {label: pvalue < 0.05 for label, pvalue in pvalues.items()}
            lost = np.isnan([found.params[0, 0], *pvalues.values()]).any()
            rows.append(row | {"No fit or test": lost, "fit": name, "λ": found.params[0, 0]})
    by_fit = pd.DataFrame(rows).set_index("fit").astype(float).groupby("fit")
    table = percentages(by_fit.mean().drop(columns="λ"))
    return table.assign(**{"Median λ": by_fit["λ"].median().map("{:.3f}".format).to_numpy()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", metavar="FILE", help="a CSV file with a row for each member")
    parser.add_argument("--formula", help="with one pool after |")
    parser.add_argument("--group", metavar="COLUMN", help="its ids must not repeat across pools")
    parser.add_argument("--draws", type=int, default=200)
    arguments = parser.parse_args()

    if own := [value for value in (arguments.data, arguments.formula, arguments.group) if value]:
        if len(own) < 3 or "|" not in arguments.formula:
            parser.error("--data, --group and a --formula that has a | go together")
        members = pd.read_csv(arguments.data)
        table = placebos(members, arguments.formula, arguments.group, arguments.draws)
        print(table.to_markdown(index=False, disable_numparse=True))
        return

    pupils, sections = star_classes(), {}
    for score in ("math", "read"):
        formula = f"{score} ~ free_lunch + peer(free_lunch) | school"
        sections[f"Project STAR, `{formula}`"] = (
            f"The percentage of {arguments.draws:,} placebos in which a 95% interval excludes 0, or"
            " a 5% test rejects it. `dummies` has `likelihood: full` and `missing: drop`.",
            placebos(pupils, formula, "classroom", arguments.draws),
        )
    write_tables(results_folder("placebos") / "tables.md", sections)


if __name__ == "__main__":
    main()
