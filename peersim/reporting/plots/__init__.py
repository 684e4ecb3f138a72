"""Draw a run's results, and power curves."""

from peersim.reporting.plots.catalogue import NothingToDrawError, all_figures
from peersim.reporting.plots.power import power_figure

__all__ = ["NothingToDrawError", "all_figures", "power_figure"]
