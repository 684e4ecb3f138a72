"""Decide which figures of a run agree with the published ones."""

import numpy as np
import pandas as pd

from peersim.errors import PeersimError
from peersim.reporting import notes
from peersim.reporting.comparison import published
from peersim.reporting.comparison.report import Comparison
from peersim.reporting.results import KEYS, Results


class NothingToCompareError(PeersimError):
    """The run covers no published figure."""


def compare(results: Results) -> Comparison:
    """Compare the run's copies of the paper's designs with the published figures."""
    paper = published.published_figures().rename(columns={"value": "published"})
    figures = _covered(results, paper)
    done = np.array([results.done[pair] for pair in _pairs(figures, "groups")])

    # A rate of exactly 0 or 1 has no estimated error, so take that of the published rate.
    rates = figures[(figures["statistic"] == "rejection") & figures["value"].isin([0, 1])]
    rate = rates.loc[rates["mcse"] == 0, "published"]
    figures.loc[rate.index, "mcse"] = np.sqrt(rate * (1 - rate) / done[rate.index])

    noise = figures["mcse"] * np.sqrt(1 + done / published.REPLICATIONS)
    figures["tolerance"] = published.ROUNDING + published.STANDARD_ERRORS * noise
    finite = np.isfinite(figures["value"]) & np.isfinite(figures["mcse"])
    close = (figures["value"] - figures["published"]).abs() <= figures["tolerance"]
    figures["agrees"] = finite & close
    figures["reason"] = [
        published.known_reason(row.design, row.groups, row.estimator, row.statistic)
        if missed
        else ""
        for row, missed in zip(figures.itertuples(), finite & ~close, strict=True)
    ]
    return Comparison(
        figures,
        uncovered=len(paper) - len(figures),
        replications=tuple(np.unique(done).tolist()),
        remarks=tuple(notes.unfinished(results)),
    )


def _covered(results: Results, paper: pd.DataFrame) -> pd.DataFrame:
    """Put the run's value beside each published figure that it should have; NaN if it has none."""
    designs = [design.name for design in results.designs if design.paper]
    if not paper["design"].isin(designs).any():
        raise NothingToCompareError(
            "This run has none of the paper's designs, so there is nothing to compare. A design "
            "counts only if it and its estimators are exactly the paper's; `peersim replicate` "
            "runs those."
        )
    fitted = {(one.design, one.estimator) for name in designs for one in results.series(name)}
    covered = [
        bool(results.done.get(place)) and fit in fitted
        for place, fit in zip(_pairs(paper, "groups"), _pairs(paper, "estimator"), strict=True)
    ]
    if not any(covered):
        raise NothingToCompareError(
            "This run has no replications at the numbers of groups that the paper reports "
            f"({', '.join(map(str, paper['groups'].unique()))}), so there is nothing to compare."
        )
    ours = results.summary[[*KEYS, "value", "mcse"]].astype({"value": float, "mcse": float})
    return paper[covered].merge(ours, on=KEYS, how="left", validate="one_to_one")


def _pairs(frame: pd.DataFrame, column: str) -> list[tuple]:
    """Return each row's design together with its value in `column`."""
    return list(zip(frame["design"], frame[column], strict=True))
