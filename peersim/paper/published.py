"""The figures of Kuersteiner, Prucha and Zeng, and the known reasons why a rerun misses some."""

from importlib.resources import files

import pandas as pd

REPLICATIONS = 5000
ROUNDING = 0.0005
STANDARD_ERRORS = 4

_NO_MAXIMUM = "no interior maximum"
_UNSTABLE = "unstable s.d."
REASONS = {
    _NO_MAXIMUM: "With every group of size 4 and at most 400 groups, some samples have no interior "
    "maximum and λ runs to −3. The plain standard deviation of λ and β₃ then depends on where an "
    "optimiser gives up.",
    _UNSTABLE: "A plain standard deviation and its Monte Carlo error rest on the most extreme "
    "estimates, so the tolerance can be too narrow when the replications are few or the tails are "
    "heavy, as the CMLE's can be. Its robust s.d. is the better guide.",
}


def published_figures() -> pd.DataFrame:
    """Return every figure of the seven tables: table, the summary's keys, and value."""
    with files("peersim.paper").joinpath("published.csv").open("rb") as file:
        return pd.read_csv(file)


def known_reason(design: str, groups: int, estimator: str, statistic: str) -> str:
    """Return the key in `REASONS` that would explain a miss of this figure, or nothing."""
    if statistic != "sd":
        return ""
    if estimator == "cmle":
        return _UNSTABLE
    return _NO_MAXIMUM if design.startswith("fixed_4_") and groups <= 400 else ""
