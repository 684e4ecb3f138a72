"""Refits that each drop one of the QMLE's assumptions, and the cautious interval over them all."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from peersim.errors import ConfigError, EstimationError, IdentificationError, PeersimError
from peersim.fitting.estimation import LR, Estimation
from peersim.formula.compiler import compile_expression
from peersim.formula.terms import Term
from peersim.model.numerics.compiled import Floats
from peersim.output.numbers import some_of
from peersim.sample.partners import spans_group_level

_LOG_SIZE = Term.of(compile_expression("log(group_size())", lambda name: False, safe=True))
WHOLE_RANGE = (-1.0, 1.0)
_OF_EVERY_ROW = {"bounds": "model", "score_variance": "auto", "tests": ()}
_PATIENCE_SECONDS = 1.0  # before a progress bar appears


@dataclass(frozen=True)
class Change:
    """Options to set, or terms to add."""

    name: str
    label: str  # of its row in a table
    assumption: str = ""  # that it drops, as it would follow "the assumption that"
    options: dict[str, Any] = field(default_factory=dict)
    terms: dict[Term, Floats] = field(default_factory=dict)  # each with its values


AS_FITTED = Change("as_fitted", "As fitted")


def changes_for(fitted: Estimation) -> Iterator[Change]:
    """Each change that would make this fit's model wider."""
    cells = fitted.sample.cells
    variances = fitted.refittable.variance_model
    has_sizes = len(np.unique(cells.size)) > 1
    roster = fitted.prepared.roster
    lacking = [one for one in fitted.varying_terms if one.lacks_partner]
    if lacking:
        terms = fitted.left_out
        yield Change(
            "peer_means",
            f"With {some_of(terms, 2)}",
            f"{some_of(terms)} {'has' if len(terms) == 1 else 'have'} no effect",
            terms={one.partner: one.partners_values(roster) for one in lacking},
        )
    log_size = np.log(cells.size[fitted.sample.group_cell[0]])
    if has_sizes and not spans_group_level(fitted.prepared, log_size):
        yield Change(
            "size_effect",
            "Group size has an effect of its own",
            "group size has no effect of its own",
            terms={_LOG_SIZE: np.log(roster.size)[roster.group]},
        )
    has_sizes_in_category = any(len(sizes) > 1 for sizes in cells.sizes_by_category())
    if has_sizes_in_category and variances.error != "size":
        yield Change(
            "error_variance",
            "Error variance moves with size",
            "the error variance does not move with group size",
            {"error_variance": "size"},
        )
    if variances.group_effect and has_sizes and variances.group != "size":
        yield Change(
            "group_variance",
            "Group effects' variance moves with size",
            "the group effects' variance does not move with group size",
            {"group_variance": "size"},
        )
    if variances.group_effect and len(cells.levels) > 1 and variances.group != "category":
        yield Change(
            "group_variance_by_category",
            "Group effects' variance differs by category",
            "the group effects' variance is the same in every category",
            {"group_variance": "category"},
        )
    if not variances.group_effect:
        yield Change(
            "group_effect",
            "Groups share shocks",
            "the members of a group share no shock",
            {"group_effect": True},
        )


class Refit(NamedTuple):
    """One refit. Without an interval of its own, it allows every λ."""

    change: Change
    fitted: Estimation | None
    estimate: float = math.nan
    interval: tuple[float, float] = WHOLE_RANGE
    is_identified: bool = True
    failure: str = ""  # why it could not be computed

    @property
    def length(self) -> float:
        return self.interval[1] - self.interval[0]


@dataclass(frozen=True)
class Refits:
    level: float
    rows: tuple[Refit, ...]  # The first is as fitted.

    @classmethod
    def of(cls, fitted: Estimation, level: float) -> Self:
        if not has_refits(fitted):
            raise ConfigError(
                f"The sensitivity analysis is for the QMLE, and this fit is"
                f" '{fitted.estimator.method}'. Its notes say what any λ of its own rests on."
            )
        changes = [AS_FITTED, *changes_for(fitted)]
        return cls(level, tuple(_row(fitted, change, level) for change in _with_progress(changes)))

    @property
    def interval(self) -> tuple[float, float]:
        lower, upper = zip(*(row.interval for row in self.rows), strict=True)
        return min(lower), max(upper)

    def frame(self) -> pd.DataFrame:
        rows = {row.change.name: [row.estimate, *row.interval] for row in self.rows}
        columns = ["estimate", "lower", "upper"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("row")

    def lengthening(self, row: Refit) -> float:
        """By what share a row lengthens the interval of the model as fitted."""
        lower, upper = self.rows[0].interval
        both = max(upper, row.interval[1]) - min(lower, row.interval[0])
        return both / (upper - lower) - 1


def has_refits(fitted: Estimation) -> bool:
    return fitted.estimator.capabilities.has_sensitivity


def _row(original: Estimation, change: Change, level: float) -> Refit:
    fitted = None
    estimate = math.nan
    try:
        fitted = _refit(original, change)
        assert fitted.found.peer_effect is not None
        estimate = float(fitted.found.peer_effect[0])
        pieces = fitted.interval(LR, level)
        if not pieces:
            raise EstimationError("It has no LR interval.")
    except IdentificationError:
        return Refit(change, None, is_identified=False)
    except (PeersimError, MemoryError, np.linalg.LinAlgError) as error:
        return Refit(change, fitted, estimate, failure=str(error) or "There is too little memory.")
    return Refit(change, fitted, estimate, (pieces[0][0], pieces[-1][1]))


def _refit(original: Estimation, change: Change) -> Estimation:
    """An ordinary fit, which shares whatever the change leaves alone."""
    estimator = original.refittable.model_copy(update=_OF_EVERY_ROW | change.options)
    is_same = estimator == original.estimator.model_copy(update={"tests": ()})
    if change.terms:
        wider = original.prepared.roster.with_terms(change.terms)
        return Estimation.of(estimator, estimator.prepare_roster(wider), original.roles)
    if is_same:
        return replace(original, estimator=estimator)
    estimator.require_sample(original.prepared)
    return Estimation.of(estimator, original.prepared, original.roles)


def _with_progress(changes: Sequence[Change]) -> Iterator[Change]:
    """Yield the changes in turn, and show how far they are once the wait has become long."""
    started = time.monotonic()
    advance = None
    with ExitStack() as stack:
        for done, change in enumerate(changes):
            if advance is not None:
                advance(1)
            elif time.monotonic() - started > _PATIENCE_SECONDS:
                from peersim.simulation.execution.progress import console_for, progress_bar

                console = console_for(progress=True)
                title = "Refitting for the cautious interval"
                advance = stack.enter_context(
                    progress_bar(console, title, len(changes), announce=False)
                )
                advance(done)
            yield change
