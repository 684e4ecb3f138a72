"""What `FitResult.sensitivity` returns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from peersim.fitting import shown
from peersim.fitting.sensitivity import words
from peersim.fitting.sensitivity.refits import Refits
from peersim.output import csv_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from peersim.fitting.result import FitResult


def frame(refits: Refits) -> pd.DataFrame:
    rows = {row.change.name: [row.estimate, *row.interval] for row in refits.rows}
    columns = ["estimate", "lower", "upper"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("row")


class Sensitivity:
    """Refits of the QMLE that each drop one assumption, with their LR intervals for λ.

    The rows are `as_fitted`, and whichever of these would change the model: `peer_means`,
    `size_effect`, `error_variance`, `group_variance`, `group_variance_by_category` and
    `group_effect`. A row in which λ is not identified, or that could not be computed, has the
    interval (−1, 1).

    Attributes
    ----------
    interval : (float, float)
        The cautious interval, from the lowest of the rows' ends to the highest.
    fits : dict from str to FitResult
        The fit of each row that has one.
    level : float
        The confidence level.
    """

    def __init__(self, refits: Refits, fits: Mapping[str, "FitResult"]) -> None:
        self._refits = refits
        self.interval = refits.interval
        self.fits = dict(fits)
        self.level = refits.level

    def tidy(self) -> pd.DataFrame:
        """Each row's estimate of λ, and the ends of its LR interval.

        Returns
        -------
        pandas.DataFrame
            Indexed by the row's name, with the columns `estimate`, `lower` and `upper`.
        """
        return frame(self._refits)

    def summary(self, format: str = "text") -> shown.Shown:
        """The rows and the cautious interval as a table.

        Parameters
        ----------
        format : {"text", "latex", "html", "markdown", "csv"}, default "text"

        Returns
        -------
        str
        """
        format = shown.checked_format(format)
        audience = shown.Audience.of(format)
        if audience is shown.Audience.PROGRAM:
            rows = self.tidy()
            rows.loc["cautious_interval", ["lower", "upper"]] = self.interval
            return shown.Shown(csv_text(rows.reset_index()))
        verdict = audience.reads([words.main_note(self._refits)])
        return shown.show([words.table(self._refits, verdict=verdict)], format)

    def plot(self) -> "Figure":
        """Draw the rows' intervals one above another, over the cautious interval.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from peersim.fitting.sensitivity.plot import sensitivity_figure

        return sensitivity_figure(self._refits)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary("html")
