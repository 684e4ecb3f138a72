"""Whether λ can be told from the other parameters, and by what."""

import numpy as np

from peersim.errors import IdentificationError
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.linalg import inverse
from peersim.model.sample import Cells
from peersim.wording import option

# λ is identified if the other parameters leave it at least this share of its information.
# Rounding leaves about 1e-15; groups of 1,000 and 1,001 leave about 1e-7.
_LEAST_SHARE = 1e-11


def require_identified(cells: Cells, gamma: Floats) -> None:
    """Refuse unless Γ (1, P, P) has full rank."""
    if 1 / (gamma[0, 0, 0] * inverse(gamma)[0, 0, 0]) > _LEAST_SHARE:
        return
    sizes = np.unique(cells.size[cells.seen > 0])
    if len(sizes) > 1:
        raise IdentificationError(
            f"λ is not identified: the information matrix is singular with {describe_sizes(cells)}."
            " It takes two group sizes within a category, or two variances at one size."
        )
    raise IdentificationError(
        f"λ is not identified: every group has {sizes[0]} members and the same error variance, and"
        " no individual covariate with an effect enters only as its own value or only as a peer"
        " mean. It takes groups of different sizes, categories with different variances, or such"
        " a covariate. Where groups share no shock, the QMLE can do without the group effect"
        f" ({option('group_effect', False)})."
    )


def describe_sizes(cells: Cells) -> str:
    """For example 'groups of 13 to 17 (small); 22 to 25 (regular)'."""
    spans = [
        " and ".join(map(str, sizes)) if len(sizes) < 3 else f"{sizes[0]} to {sizes[-1]}"
        for sizes in cells.sizes_by_category()
    ]
    if len(spans) > 1:
        spans = [
            f"{span} (category {name})" for span, name in zip(spans, cells.levels, strict=True)
        ]
    return f"groups of {'; '.join(spans)}"


def describe_source(cells: Cells) -> str:
    """Say what identifies λ in the paper's model, given that something does."""
    if any(len(sizes) > 1 for sizes in cells.sizes_by_category()):
        also = " and by the categories' variances" if len(cells.levels) > 1 else ""
        return f"λ is identified by differences in group size{also}: {describe_sizes(cells)}."
    if len(np.unique(cells.size)) > 1:
        return f"λ is identified by the categories' sizes and variances: {describe_sizes(cells)}."
    if len(cells.levels) > 1:
        return (
            f"Every group has {cells.size[0]} members, so λ is identified by differences between"
            f" the variances of the categories ({', '.join(cells.levels)})."
        )
    return (
        f"Every group has {cells.size[0]} members and one error variance, so λ rests on an"
        " exclusion alone: some covariate enters as its own value or as a peer mean, but not both."
    )


def describe_within_source(cells: Cells) -> str:
    """The same for an estimator that uses only the variation within groups."""
    return f"λ is identified by differences in group size: {describe_sizes(cells)}."


def require_two_sizes(cells: Cells, subject: str) -> None:
    if all(len(sizes) < 2 for sizes in cells.sizes_by_category(least_seen=2)):
        where = " within some category" if len(cells.levels) > 1 else ""
        raise IdentificationError(
            f"{subject} cannot identify λ from {describe_sizes(cells)}: it needs two group"
            f" sizes{where}. The QMLE also uses the variation between groups, and may."
        )
