"""The answer of `peersim.power`, as figures, as a table and as a plot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from peersim.notes import Note
from peersim.output import Panel, Table
from peersim.parameters import PEER_EFFECT
from peersim.printing import Audience, Page, Printout, Result, json_printout
from peersim.simulation.statistics import size_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class PowerResult(Result):
    """What `peersim.power` returns.

    Attributes
    ----------
    groups : int or None
        The number needed, or None if no practical number is enough.
    power, mcse : float
        The simulated power there, or else at the most groups tried, and its Monte Carlo error.
    target, true_lambda, null_lambda : float
        The power wanted, the design's λ and the λ that is tested.
    asymptotic_groups : int
        The number that the normal approximation alone suggests.
    curve : DataFrame
        A row for each number of groups that was simulated, with the columns `groups`, `power`,
        `mcse`, `asymptotic` and `failed`. The power is among the fits that did not fail, and is NaN
        where most did.
    notes : list of str
        The answer in words, and any reason not to rely on it.
    test : str
        The test's name.
    level : float
        The experiment's `level`. The test's is one less that.
    parameter, estimator : str
        What is tested, and by whom.
    true_value : float or None
        The parameter's, if the design gives it one.
    null_value : float

    Examples
    --------
    >>> plan = peersim.power(config, replications=100, jobs=1)
    >>> plan.groups in plan.curve["groups"].values
    True
    """

    groups: int | None
    power: float
    mcse: float
    target: float
    true_lambda: float
    null_lambda: float
    asymptotic_groups: int
    curve: pd.DataFrame
    notes: list[str]
    test: str
    level: float
    parameter: str
    estimator: str
    true_value: float | None
    null_value: float
    _test_label: str
    _notes: Sequence[Note]

    _exports = ("json",)

    def summary(self, format: str = "text") -> Printout:
        """The answer and the curve as a table.

        Parameters
        ----------
        format : {"text", "markdown", "csv", "html", "latex", "json"}, default "text"

        Returns
        -------
        str
        """
        return self._printout(format)

    def _export(self, format: str) -> Printout:
        curve = self.curve.astype(object).where(self.curve.notna(), None)
        data = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return json_printout(data | {"curve": curve.to_dict("records")})

    def _page(self, audience: Audience) -> Page:
        rows = [
            [f"{row.groups:,}", *_simulated(row.power, row.mcse), f"{row.asymptotic:.3f}"]
            for row in self.curve.itertuples()
        ]
        table = Table(
            f"Power of the {100 * size_of(self.level):g}% {self._test_label} of {self._hypothesis}",
            ["Groups", "Simulated", "(s.e.)", "Asymptotic"],
            [Panel(None, rows)],
            notes=self.notes,
        )
        return Page([table], self._notes)

    @property
    def _hypothesis(self) -> str:
        name = "λ" if self.parameter == PEER_EFFECT.name else self.parameter
        truth = "" if self.true_value is None else f" when {name} = {self.true_value:g}"
        return f"{name} = {self.null_value:g}{truth}"

    def plot(self) -> "Figure":
        """Draw the power curve.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from peersim.studies.reports.plots import power_figure

        title = f"Power to reject {self._hypothesis} ({self._test_label})".replace("= -", "= −")
        return power_figure(self.curve, self.target, self.groups, title, size_of(self.level))


def _simulated(power: float, mcse: float) -> list[str]:
    """A power of 0 or 1 has no estimate of its error."""
    if math.isnan(power):
        return ["n/a", ""]
    return [f"{power:.3f}", f"({mcse:.3f})" if mcse else ""]
