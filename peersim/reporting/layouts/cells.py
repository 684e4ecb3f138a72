"""The text of one figure, with as many decimals as its series needs."""

import math

from peersim.output import numbers
from peersim.reporting import labels
from peersim.reporting.results import Results, Series

_DECIMALS = 3
_MOST_DECIMALS = 9
_RATES = ("coverage", *labels.TESTS)


def figure_cell(results: Results, series: Series, groups: int, statistic: str) -> str:
    """Write a figure of `series`, or nothing if the run does not have it."""
    figure = results.figures(series).get((groups, statistic))
    if figure is None:
        return ""
    decimals = _DECIMALS if statistic in _RATES else _decimals(results, series)
    return numbers.number(figure.value, decimals)


def truth_cell(results: Results, series: Series) -> str:
    """Write the true value of the parameter of `series`, or nothing if it has none."""
    truth = results.design(series.design).truth.get(series.parameter)
    return numbers.number(truth, _decimals(results, series))


def _decimals(results: Results, series: Series) -> int:
    """Use three decimals, or more for a parameter on so small a scale that they hide its spread."""
    spreads = [
        figure.value
        for (_, statistic), figure in results.figures(series).items()
        if statistic == "sd" and 10**-_MOST_DECIMALS < figure.value < math.inf
    ]
    spread = max(spreads, default=1.0)
    return _DECIMALS if spread >= 10**-_DECIMALS else numbers.decimals_showing(spread, 2)
