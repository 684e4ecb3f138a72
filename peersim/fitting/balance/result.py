"""The result of `peersim.balance`."""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd

from peersim.fitting import shown
from peersim.fitting.balance.tester import Request, Tests
from peersim.output import Panel, Table, csv_text
from peersim.output.numbers import counted, number

_HEADINGS = ("", "Jochmans' t", "p-value", "Permutation p", "Naive slope", "Members", "Pools")


class BalanceResult:
    """The tests of `peersim.balance`. `notes` says what was left out, and what needs care.

    Examples
    --------
    >>> tests = peersim.balance(pupils, "baseline", group="team", pool="school")
    >>> list(tests.tidy().index)
    ['baseline']
    """

    def __init__(self, tests: dict[str, Tests], notes: list[str], request: Request) -> None:
        self._tests = tests
        self._request = request
        self.notes = notes

    def tidy(self) -> pd.DataFrame:
        """A row for each column or level. A figure that does not exist is NaN.

        Returns
        -------
        DataFrame
            With `statistic`, `pvalue`, `permutation_pvalue`, `naive_slope`, `nobs` and `npools`.
        """
        return pd.DataFrame(self._tests.values(), index=pd.Index(self._tests, name="column"))

    def summary(self, format: str = "text") -> shown.Shown:
        """The tests as a table.

        Parameters
        ----------
        format : {"text", "markdown", "latex", "html", "csv", "json"}, default "text"
            CSV and JSON have no notes.

        Returns
        -------
        str
        """
        format = shown.checked_format(format, "json")
        audience = shown.Audience.of(format)
        if audience is shown.Audience.PROGRAM:
            exported = shown.Shown(self._exported(format))
            exported.advice = self.notes
            return exported
        table = self._table(audience.reads(self.notes))
        return shown.show([table], format, audience.misses(self.notes))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str | None:
        return self.summary().html

    def _exported(self, format: str) -> str:
        if format == "csv":
            return csv_text(self.tidy().reset_index())
        figures = self.tidy().astype(object)
        data = figures.where(figures.notna(), None).to_dict("index")
        return json.dumps(data, indent=2, allow_nan=False) + "\n"

    def _table(self, notes: Sequence[str]) -> Table:
        request = self._request
        rows = [
            [
                name,
                "" if np.isnan(tests.statistic) else number(tests.statistic),
                shown.probability(tests.pvalue),
                shown.probability(tests.permutation_pvalue),
                number(tests.naive_slope),
                f"{tests.nobs:,}",
                f"{tests.npools:,}",
            ]
            for name, tests in self._tests.items()
        ]
        filled = [i for i in range(len(_HEADINGS)) if any(row[i] for row in rows)]
        pools = f"pools ({', '.join(request.pool)})" if request.pool else "the whole sample"
        legend = (
            f"The null is random assignment to groups ({', '.join(request.group)}) within {pools}."
            " The naive slope, of a column on its peer mean, tends to be negative even then."
        )
        if request.controls:
            legend += f" Controls: {', '.join(request.controls)}."
        if request.permutations:
            legend += f" Based on {counted([request.permutations], 'permutation')}."
        return Table(
            "Tests of random assignment",
            [_HEADINGS[i] for i in filled],
            [Panel(None, [[row[i] for i in filled] for row in rows])],
            notes=[legend, *notes],
        )
