"""The assumptions that a fit of the QMLE makes, each with the change that drops it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from peersim.data.partners import Varying, partner_column, spans_group_level
from peersim.data.roster import Roster
from peersim.fitting.estimating.estimation import Estimation
from peersim.model.numerics.compiled import Floats
from peersim.output.numbers import some_of
from peersim.wording import option

_LOG_SIZE = "log(group_size())"


@dataclass(frozen=True)
class Change:
    """Options to set, or terms to add."""

    name: str
    label: str  # of its row in a table
    assumption: str = ""  # that it drops, as it would follow "the assumption that"
    options: dict[str, Any] = field(default_factory=dict)
    terms: tuple[str, ...] = ()  # as they are written in a formula
    partners_of: tuple[Varying, ...] = ()

    @property
    def how(self) -> str:
        """What the user writes to make it."""
        if self.terms:
            return f"add {' + '.join(self.terms)} to the formula"
        return f"use {' and '.join(option(key, value) for key, value in self.options.items())}"

    def columns(self, roster: Roster) -> dict[str, Floats]:
        """The terms that it adds, by name."""
        if _LOG_SIZE in self.terms:
            return {_LOG_SIZE: np.log(roster.size)[roster.group]}
        return {term.partner: partner_column(term, roster) for term in self.partners_of}


AS_FITTED = Change("as_fitted", "As fitted")


def changes_for(fitted: Estimation) -> Iterator[Change]:
    """Each change that would make this fit's model wider."""
    cells = fitted.sample.cells
    variances = fitted.refittable.variance_model
    has_sizes = len(np.unique(cells.size)) > 1
    lacking = tuple(term for term in fitted.varying_terms if term.lacks_partner)
    if lacking:
        terms = fitted.left_out
        yield Change(
            "peer_means",
            f"With {some_of(terms, 2)}",
            f"{some_of(terms)} {'has' if len(terms) == 1 else 'have'} no effect",
            terms=terms,
            partners_of=lacking,
        )
    log_size = np.log(cells.size[fitted.sample.group_cell[0]])
    if has_sizes and not spans_group_level(fitted.prepared, log_size):
        yield Change(
            "size_effect",
            "Group size has an effect of its own",
            "group size has no effect of its own",
            terms=(_LOG_SIZE,),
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
