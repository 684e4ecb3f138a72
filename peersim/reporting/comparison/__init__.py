"""Compare a run with the figures that the paper publishes."""

from peersim.reporting.comparison.agreement import compare
from peersim.reporting.comparison.published import published_figures
from peersim.reporting.comparison.report import Comparison

__all__ = ["Comparison", "compare", "published_figures"]
