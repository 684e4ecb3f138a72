"""The changes that each drop one of the QMLE's assumptions, for fits and for experiments alike."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from peersim.estimators.base import Estimator
from peersim.formula.compiler import compile_expression
from peersim.formula.terms import Term
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.sample import Sample
from peersim.output.numbers import some_of
from peersim.sample.partners import Varying, spans_trait, with_trait
from peersim.sample.prepare import Prepared
from peersim.sample.roster import Roster

WHOLE_RANGE = (-1.0, 1.0)  # what a refit allows if it has no interval of its own

_LOG_SIZE = Term.of(compile_expression("log(group_size())", lambda name: False, safe=True))
_OF_EVERY_ROW = {"bounds": "model", "score_variance": "auto", "tests": ()}


class Column(NamedTuple):
    """The two ways to add a term to a model."""

    values: Callable[[Roster], Floats]  # for each member of one data set
    added_to: Callable[[Sample], Sample]  # a batch, in which it must not be collinear


@dataclass(frozen=True)
class Change:
    """Options to set, or terms to add."""

    name: str
    label: str  # of its row in a table
    assumption: str = ""  # that it drops, as it would follow "the assumption that"
    options: dict[str, Any] = field(default_factory=dict)
    terms: dict[Term, Column] = field(default_factory=dict)

    def estimator_from(self, original: Estimator) -> Estimator:
        return original.model_copy(update=_OF_EVERY_ROW | self.options)

    def prepare(self, estimator: Estimator, original: Prepared) -> Prepared:
        """One data set for the changed estimator, or the error with which `fit` would refuse it."""
        if not self.terms:
            estimator.require_sample(original)
            return original
        roster = original.roster
        added = {term: column.values(roster) for term, column in self.terms.items()}
        return estimator.prepare_roster(roster.with_terms(added))

    def widen(self, sample: Sample) -> Sample:
        """A batch with the added terms."""
        for column in self.terms.values():
            sample = column.added_to(sample)
        return sample


AS_FITTED = Change("as_fitted", "As fitted")


def allows_for_size(sample: Sample) -> Bools:
    """Whether the terms and the pools already span the log of group size. Shape (B,)."""
    return spans_trait(sample, np.log(sample.cells.size))


def changes_for(estimator: Estimator, sample: Sample, terms: Sequence[Varying]) -> Iterator[Change]:
    """Each change that would make the model wider, given its `terms` that vary within groups.

    The samples of a batch must agree in their cells' ranges of sizes, and in `allows_for_size`.
    """
    cells = sample.cells
    variances = estimator.variance_model
    has_sizes = len(np.unique(cells.size[cells.seen > 0])) > 1
    partners = {
        one.partner: Column(one.partners_values, one.with_partner)
        for one in terms
        if one.lacks_partner
    }
    if partners:
        names = list(dict.fromkeys(partner.written for partner in partners))
        yield Change(
            "peer_means",
            f"With {some_of(names, 2)}",
            f"{some_of(names)} {'has' if len(names) == 1 else 'have'} no effect",
            terms=partners,
        )
    if has_sizes and not allows_for_size(sample).any():
        log_size = Column(
            lambda roster: np.log(roster.size)[roster.group],
            partial(with_trait, name=_LOG_SIZE.name, trait=np.log(cells.size)),
        )
        yield Change(
            "size_effect",
            "Group size has an effect of its own",
            "group size has no effect of its own",
            terms={_LOG_SIZE: log_size},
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
