"""When GMM or the CMLE does better than the QMLE. Writes results/estimator_choice/."""

import numpy as np
import pandas as pd
from common import ROOT, paper_design, results_folder, write_tables

import peersim


def optimal_weights() -> pd.DataFrame:
    """Compare the two estimators on the same samples, which makes their ratio precise."""
    draws = peersim.run(ROOT / "configs" / "examples" / "optimal_gmm.yaml").estimates()
    keys = ["covariates", "error", "groups"]
    wide = draws.query("parameter == 'lambda'").pivot(
        index=[*keys, "replication"], columns="estimator", values="estimate"
    )
    rows = []
    for condition, estimates in wide.groupby(keys):
        squares = (estimates.dropna() - 0.5) ** 2
        mse = squares.mean()
        ratio = np.sqrt(mse["gmm"] / mse["qmle"])
        error = ratio / 2 * (squares["gmm"] / mse["gmm"] - squares["qmle"] / mse["qmle"]).sem()
        failed = [f"{share:.1%}" for share in estimates[["qmle", "gmm"]].isna().mean()]
        rows.append(
            [*condition, f"{np.sqrt(mse['qmle']):.4f}", f"{ratio:.3f} ({error:.3f})", *failed]
        )
    columns = ["QMLE's RMSE", "GMM's over the QMLE's (s.e.)", "QMLE failed", "GMM failed"]
    return pd.DataFrame(rows, columns=[*keys, *columns])


def correlated_effects() -> pd.DataFrame:
    changes = {
        "groups": [200, 1600],
        "replications": 2000,
        "sweep": {"group_effect_on_x1": [0, 0.25, 0.5]},
        "estimators": ["qmle", "cmle"],
    }
    summary = peersim.run(paper_design("small_same", **changes)).summary()
    table = summary.query("parameter == 'lambda'").pivot(
        index=["group_effect_on_x1", "groups", "estimator"], columns="statistic", values="value"
    )
    return table[["bias", "rmse", "coverage", "failed"]].map("{:.3f}".format).reset_index()


def main() -> None:
    write_tables(
        results_folder("estimator_choice") / "tables.md",
        {
            "Optimal GMM against the QMLE": (
                "Root mean squared error of λ in configs/examples/optimal_gmm.yaml, over the"
                " samples in which both have an estimate.",
                optimal_weights(),
            ),
            "Group effects that move with a covariate": (
                "λ in Table 2's design, over 2,000 replications, with 95% Wald intervals.",
                correlated_effects(),
            ),
        },
    )


if __name__ == "__main__":
    main()
