"""Compare a run with the figures that the paper publishes."""

from peersim.reporting.comparison.agreement import NothingToCompareError, compare
from peersim.reporting.comparison.published import published_figures
from peersim.reporting.comparison.report import Comparison

__all__ = ["Comparison", "NothingToCompareError", "compare", "published_figures"]
