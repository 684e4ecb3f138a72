"""The changes that drop the QMLE's assumptions, for fits and for experiments alike."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from peersim.estimators.base import Estimator
from peersim.formula.compiler import compile_expression
from peersim.formula.terms import Term
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.sample import Cells, Sample
from peersim.model.variances import VarianceModel
from peersim.output.numbers import some_of
from peersim.sample import group_level
from peersim.sample.partners import Varying, group_means_in, members_traits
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
    is_joint: bool = False  # whether it drops several assumptions, for the joint interval alone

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
_ERROR_VARIANCE = Change(
    "error_variance",
    "Error variance moves with size",
    "the error variance does not move with group size",
    {"error_variance": "size"},
)
_GROUP_VARIANCE = Change(
    "group_variance",
    "Group effects' variance moves with size",
    "the group effects' variance does not move with group size",
    {"group_variance": "size"},
)
_BY_CATEGORY = Change(
    "group_variance_by_category",
    "Group effects' variance differs by category",
    "the group effects' variance is the same in every category",
    {"group_variance": "category"},
)
_GROUP_EFFECT = Change(
    "group_effect",
    "Groups share shocks",
    "the members of a group share no shock",
    {"group_effect": True},
)


def spanned_additions(sample: Sample, terms: Sequence[Varying]) -> Bools:
    """Whether each sample's model spans each of the group-level terms that a change may add."""
    means = group_means_in(sample, members_traits(terms))
    return group_level.spans(sample, np.concatenate([group_level.log_sizes(sample), means], axis=2))


def changes_for(estimator: Estimator, sample: Sample, terms: Sequence[Varying]) -> list[Change]:
    """Each change that would make the model wider, given its `terms` that vary within groups.

    The samples of a batch must agree in their cells' ranges of sizes, and in `spanned_additions`.
    """
    cells = sample.cells
    has_sizes = len(np.unique(cells.size[cells.seen > 0])) > 1
    of_means = [*_peer_means(terms), *_size_effect(sample)]
    of_variances = list(_of_variances(estimator.variance_model, cells, has_sizes))
    of_sorting = list(_group_means(sample, terms))
    changes = [*of_means, *of_variances, *of_sorting]

    label = "All at once"
    if has_sizes:  # σ²α can move with size or with category, but not with both.
        together = [change for change in changes if change is not _BY_CATEGORY]
        if len(cells.levels) > 1 and estimator.variance_model.group_effect:
            label += ", except by category"
    else:  # A trait and its peer mean then span its group mean.
        together = [*of_means, *of_variances]
    return changes if len(together) < 2 else [*changes, _all_at_once(together, label)]


def _peer_means(terms: Sequence[Varying]) -> Iterator[Change]:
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


def _size_effect(sample: Sample) -> Iterator[Change]:
    in_roster = {_LOG_SIZE: lambda roster: np.log(roster.size)[roster.group]}
    if lacking := _unless_spanned(sample, in_roster, group_level.log_sizes(sample)):
        yield Change(
            "size_effect",
            "Group size has an effect of its own",
            "group size has no effect of its own",
            terms=lacking,
        )


def _group_means(sample: Sample, terms: Sequence[Varying]) -> Iterator[Change]:
    terms = members_traits(terms)
    in_roster = {one.group_mean: one.group_means_values for one in terms}
    if lacking := _unless_spanned(sample, in_roster, group_means_in(sample, terms)):
        yield Change(
            "group_means",
            "Sorting on the members' traits",
            "there is no sorting",
            terms=lacking,
        )


def _unless_spanned(
    sample: Sample, in_roster: Mapping[Term, Callable[[Roster], Floats]], in_batch: Floats
) -> dict[Term, Column]:
    """Those of K group-level terms that the model lacks. `in_batch` has the shape (B, R, K)."""
    is_lacking = ~group_level.spans(sample, in_batch)[0]
    values = group_level.as_terms(sample, in_batch.compress(is_lacking, axis=2))
    return {
        term: Column(in_roster[term], partial(group_level.with_term, name=term.name, values=own))
        for term, own in zip(
            compress(in_roster, is_lacking), values.transpose(2, 0, 1), strict=True
        )
    }


def _of_variances(variances: VarianceModel, cells: Cells, has_sizes: bool) -> Iterator[Change]:
    has_sizes_in_category = any(len(sizes) > 1 for sizes in cells.sizes_by_category())
    if has_sizes_in_category and variances.error != "size":
        yield _ERROR_VARIANCE
    if not variances.group_effect:
        yield _GROUP_EFFECT
        return
    if has_sizes and variances.group != "size":
        yield _GROUP_VARIANCE
    if len(cells.levels) > 1 and variances.group != "category":
        yield _BY_CATEGORY


def _all_at_once(changes: Sequence[Change], label: str) -> Change:
    return Change(
        "all_at_once",
        label,
        options={key: value for change in changes for key, value in change.options.items()},
        terms={term: column for change in changes for term, column in change.terms.items()},
        is_joint=True,
    )
