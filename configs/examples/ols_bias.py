"""Your own estimator in an experiment: OLS on the leave-out mean, beside the QMLE.

Members of a group share its random effect and move one another's outcomes, so a regression on
the peers' mean outcome finds a large peer effect even where there is none. More groups do not help.

    python configs/examples/ols_bias.py
"""

import numpy as np
import pandas as pd

import peersim


def ols(sample: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """Regress y on its leave-out mean and the covariates, with errors clustered by group."""
    groups = sample.groupby("group")
    others = groups["y"].transform("size") - 1
    peer_y, peer_x2 = ((groups[x].transform("sum") - sample[x]) / others for x in ("y", "x2"))
    z = np.column_stack([peer_y, np.ones(len(sample)), sample["x1"], peer_x2, sample["x3"]])

    bread = np.linalg.inv(z.T @ z)
    estimates = bread @ z.T @ sample["y"].to_numpy()
    residuals = sample["y"].to_numpy() - z @ estimates
    scores = pd.DataFrame(z * residuals[:, None]).groupby(sample["group"]).sum().to_numpy()
    errors = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))

    names = ["lambda", "beta1", "beta2", "beta3", "beta4"]
    return {name: (estimates[i], errors[i]) for i, name in enumerate(names)}


EXPERIMENT = peersim.Experiment(
    name="ols_bias",
    groups=[100, 400],
    replications=200,
    group_size={"distribution": "uniform", "low": 2, "high": 6},
    estimators=[ols, "qmle"],
    sweep={"lambda": [0, 0.5]},
)

if __name__ == "__main__":
    print(peersim.run(EXPERIMENT).table())
