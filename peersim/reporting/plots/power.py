"""The power curve of a planned study."""

import pandas as pd
from matplotlib.figure import Figure

from peersim.output import numbers
from peersim.output.figures import REFERENCE, THRESHOLD, add_footer, label, new_figure, series_style
from peersim.reporting.plots import scales
from peersim.reporting.plots.curves import BANDS, Curve
from peersim.reporting.plots.measures import NOMINAL, power_title


def power_figure(
    curve: pd.DataFrame, target: float, groups: int | None, true_lambda: float, null_lambda: float
) -> Figure:
    """Draw the score test's simulated and asymptotic power, and the `groups` that reach `target`.

    `curve` has the columns groups, power, mcse and asymptotic.
    """
    curve = curve.sort_values("groups")
    counts = curve["groups"].tolist()
    figure, (axes,) = new_figure(f"{power_title([null_lambda], [true_lambda])} (score test)")
    simulated = Curve.simulated("Simulated", 0, counts, curve[["power", "mcse"]].to_numpy())
    style = series_style(1, zorder=1.8)
    legend = {
        simulated.name: simulated.draw(axes, limits=(0, 1)),
        "Asymptotic": axes.plot(counts, curve["asymptotic"], label="Asymptotic", **style)[0],
    }
    goal = f"Target of {100 * target:g}%" + (", not reached" if groups is None else "")
    legend[goal] = axes.axhline(target, **THRESHOLD)
    if groups is not None:
        needed = f"{numbers.counted([groups], 'group')} needed"
        legend[needed] = axes.axvline(groups, linestyle="-.", **REFERENCE)
    scales.groups_axis(axes, counts)
    scales.rate_axis(axes, 1)
    label(axes, x=scales.GROUPS, y="Power")
    add_footer(figure, legend, f"{NOMINAL} {BANDS}")
    return figure
