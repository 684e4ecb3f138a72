"""How often the LR and cautious intervals cover λ when one assumption is wrong.

Writes results/sensitivity/. The samples are drawn here, with λ = 0, and fitted as a user would.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from common import results_folder, save_plot, write_tables
from joblib import Parallel, delayed
from matplotlib.figure import Figure

import peersim

DRAWS = 500
CHUNK = 50
MULTIPLES = (0, 0.5, 1, 1.5)  # of a design's departure


class Design(NamedTuple):
    departure: str
    size: float  # of the departure, at the multiple 1
    groups: int
    smallest: int
    largest: int

    @property
    def formula(self) -> str:
        return "y ~ x" if self.departure in (PEER_X, SORTING) else "y ~ x + peer(x)"

    @property
    def sample(self) -> str:
        return f"{self.groups:,} groups of {self.smallest} to {self.largest}"


PEER_X = "Effect of the omitted peer(x), over x's"
SORTING = "Sorting: slope of α on the mean of x"
ERROR = "Fall in σ²ε up to the largest size"
GROUP = "Fall in σ²α up to the largest size"
MEAN = "Fall in the mean up to the largest size"
DESIGNS = [
    Design(PEER_X, 0.5, 400, 2, 8),
    Design(PEER_X, 0.5, 300, 13, 25),
    Design(SORTING, 0.5, 400, 2, 8),
    Design(SORTING, 0.5, 300, 13, 25),
    Design(ERROR, 1 / 6, 2000, 2, 8),
    Design(ERROR, 1 / 6, 300, 13, 25),
    Design(GROUP, 0.5, 2000, 2, 8),
    Design(MEAN, 0.4, 2000, 2, 8),
]


def draw(design: Design, multiple: float, rng: np.random.Generator) -> pd.DataFrame:
    """y = x + α + ε, with σ²α = 0.25 and σ²ε = 1 in the smallest groups, and the departure."""

    def size_of(departure: str) -> float:
        return multiple * design.size if departure == design.departure else 0.0

    sizes = rng.integers(design.smallest, design.largest + 1, design.groups)
    share = np.log(sizes / design.smallest) / np.log(design.largest / design.smallest)
    group = np.repeat(np.arange(design.groups), sizes)
    x = rng.standard_normal(len(group))
    if design.departure == SORTING:
        x += rng.normal(0, 0.5, design.groups)[group]
    total = np.bincount(group, x)
    peer_x = (total[group] - x) / (sizes[group] - 1)
    alpha = rng.normal(0, np.sqrt(0.25 * (1 - size_of(GROUP) * share)))
    alpha += size_of(SORTING) * total / sizes - size_of(MEAN) * share
    error = rng.normal(0, np.sqrt(1 - size_of(ERROR) * share)[group])
    y = x + size_of(PEER_X) * peer_x + alpha[group] + error
    return pd.DataFrame({"group": group, "x": x, "y": y})


def replications(number: int, multiple: float, first: int) -> list[dict[str, float]]:
    """A design's samples have the same random numbers at every multiple."""
    design = DESIGNS[number]
    records = []
    for replication in range(first, first + CHUNK):
        data = draw(design, multiple, np.random.default_rng([number, replication]))
        sensitivity = peersim.fit(design.formula, data, group="group").sensitivity()
        rows = sensitivity.tidy()
        lower, upper = sensitivity.interval
        _, lr_lower, lr_upper = rows.loc["as_fitted"]
        records.append(
            {
                "design": number,
                "multiple": multiple,
                "LR interval": lr_lower <= 0 <= lr_upper,
                "Cautious interval": lower <= 0 <= upper,
                "lr_length": lr_upper - lr_lower,
                "length": upper - lower,
                "lost": rows["estimate"].isna().any(),
            }
        )
    return records


def coverage_table(records: pd.DataFrame) -> pd.DataFrame:
    means = records.groupby(["design", "multiple"]).mean()
    return pd.DataFrame(
        {
            "Departure": DESIGNS[number].departure,
            "Its size": f"{multiple * DESIGNS[number].size:.2f}",
            "Sample": DESIGNS[number].sample,
            "LR interval": f"{100 * row['LR interval']:.1f}",
            "Cautious interval": f"{100 * row['Cautious interval']:.1f}",
            "A row has no fit": f"{100 * row['lost']:.1f}",
        }
        for (number, multiple), row in means.iterrows()
    )


def price_table(records: pd.DataFrame) -> pd.DataFrame:
    """Designs that differ only in their departure share a row."""
    right = records[records["multiple"] == 0]
    designs = [DESIGNS[number] for number in right["design"]]
    lengths = pd.DataFrame(
        {
            "Formula": [f"`{design.formula}`" for design in designs],
            "Sample": [design.sample for design in designs],
            "x is sorted": ["yes" if design.departure == SORTING else "no" for design in designs],
            "LR interval": right["lr_length"],
            "Cautious interval": right["length"],
            "Ratio": right["length"] / right["lr_length"],
        }
    )
    medians = lengths.groupby(["Formula", "Sample", "x is sorted"], sort=False).median()
    return medians.map("{:.2f}".format).reset_index()


def plot(records: pd.DataFrame) -> Figure:
    figure = Figure((7.5, 9), layout="constrained")
    panels = figure.subplots(len(DESIGNS) // 2, 2, sharey=True).ravel()
    for (number, own), axes in zip(records.groupby("design"), panels, strict=True):
        design = DESIGNS[number]
        shares = own.groupby("multiple").mean()
        sizes = shares.index * design.size
        axes.axhline(95, color="0.6", linewidth=0.8)
        axes.plot(sizes, 100 * shares["Cautious interval"], "o-", color="#0072B2")
        axes.plot(sizes, 100 * shares["LR interval"], "s--", color="#D55E00")
        axes.set_title(f"{design.formula}; {design.sample}", fontsize=10)
        axes.set(xlabel=design.departure, ylim=(-3, 103))
    figure.supylabel("Coverage of the 95% interval (%)", fontsize=11)
    names = ["Cautious interval", "LR interval"]
    figure.legend(panels[0].lines[1:], names, loc="outside upper center", ncols=2, frameon=False)
    return figure


def main() -> None:
    chunks = Parallel(n_jobs=-1)(
        delayed(replications)(number, multiple, first)
        for number in range(len(DESIGNS))
        for multiple in MULTIPLES
        for first in range(0, DRAWS, CHUNK)
    )
    records = pd.DataFrame([record for chunk in chunks for record in chunk]).astype(float)
    records["design"] = records["design"].astype(int)
    folder = results_folder("sensitivity")
    sections = {
        "Coverage": (
            f"The percentage of {DRAWS:,} samples in which each 95% interval holds the true λ of 0."
            " Its Monte Carlo error near 95 is 1.0. Each design has one departure from the model,"
            " at four sizes. Trends are linear in the log of group size.",
            coverage_table(records),
        ),
        "The price": (
            "Median lengths, and their median ratio, where the model is right.",
            price_table(records),
        ),
    }
    write_tables(folder / "tables.md", sections)
    save_plot(plot(records), folder / "coverage")


if __name__ == "__main__":
    main()
