"""How often Wald's tests reject a true zero that rests on few groups. Writes results/few_groups/.

python experiments/few_groups.py [--jobs N]
"""

import argparse
from contextlib import suppress

import numpy as np
import pandas as pd
from common import percentages, results_folder, write_tables
from scipy import stats

import peersim

REPLICATIONS = 1000
GROUPS = 240
SCHOOLS = 40
FITS = {
    "QMLE": {},
    "reduced form": {"estimator": "reduced_form"},
    "QMLE, by school": {"cluster_by": "school"},
    "reduced form, by school": {"estimator": "reduced_form", "cluster_by": "school"},
}
HYPOTHESES = {  # The term whose coefficients are tested together.
    **{f"a dummy of {count} members": f"members{count}" for count in (2, 3, 5, 10, 20)},
    **{f"a dummy of {count} groups": f"groups{count}" for count in (2, 3, 5, 10)},
    "11 dummies of members": "C(month)",
    "11 dummies of groups": "C(subject)",
}


def draw(rng: np.random.Generator, groups: int) -> pd.DataFrame:
    group = np.repeat(np.arange(groups), rng.integers(2, 7, groups))
    members = len(group)
    columns = {"group": group, "school": group % SCHOOLS, "x": rng.normal(size=members)}
    columns |= {f"members{n}": 1 * (rng.permutation(members) < n) for n in (2, 3, 5, 10, 20)}
    columns |= {f"groups{n}": 1 * (rng.permutation(groups) < n)[group] for n in (2, 3, 5, 10)}
    month = rng.integers(12, size=members)
    return pd.DataFrame(columns | {"month": month, "subject": rng.permutation(groups)[group] % 12})


def rejects(sample: pd.DataFrame, term: str, **options: str) -> dict[str, float]:
    """Whether the test that `fit` reports does, and whether χ² would."""
    result = peersim.fit(f"y ~ x + {term} | school", sample, group="group", **options)
    names = [name for name in result.params.index if name.startswith(term)]
    slopes = result.params[names]
    statistic = slopes @ np.linalg.solve(result.cov.loc[names, names], slopes)
    found = {"plain": stats.chi2.sf(statistic, len(names)) < 0.05, "reported": 0, "no test": 1}
    with suppress(peersim.EstimationError):
        found |= {"reported": result.wald_test(names).pvalue < 0.05, "no test": 0}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int)
    jobs = parser.parse_args().jobs
    design = {"data": draw, "formula": "y ~ x | school", "group": "group", "groups": GROUPS}
    design |= {"lambda": 0, "beta": {"x": 1}, "replications": REPLICATIONS}
    rates = {}
    for hypothesis, term in HYPOTHESES.items():
        estimators = [
            {"method": rejects, "label": label, "options": {"term": term} | options}
            for label, options in FITS.items()
        ]
        study = peersim.run(design | {"estimators": estimators}, jobs=jobs)
        if len(study.failures()):
            raise RuntimeError(f"Some fits failed:\n{study.failures()}")
        means = study.summary().query("statistic == 'mean'")
        rates[hypothesis] = means.set_index(["parameter", "estimator"])["value"]
    table = pd.DataFrame(rates).T.rename_axis("tested")
    basis = (
        f"Each figure is a percentage of {REPLICATIONS:,} samples, of {GROUPS} groups of 2 to 6 in"
        f" {SCHOOLS} schools, with normal errors and σ²α = 0.25. Near 5%, its Monte Carlo error is"
        " 0.7. No fit failed."
    )
    sections = {
        "The 5% test that a fit reports rejects": (basis, "reported"),
        "There is no test": ("These samples count above as not rejecting.", "no test"),
        "The normal or χ² would reject": ("The same statistics, in every sample.", "plain"),
    }
    write_tables(
        results_folder("few_groups") / "tables.md",
        {title: (text, percentages(table[key])) for title, (text, key) in sections.items()},
    )


if __name__ == "__main__":
    main()
