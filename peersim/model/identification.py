"""Whether λ can be told from the other parameters, and the errors that say why not."""

import numpy as np

from peersim.errors import IdentificationError
from peersim.model.blocks import LAMBDA, Blocks
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.numerics.linalg import inverse
from peersim.model.sample import Cells
from peersim.wording import option

# λ is identified if the other parameters leave it at least this share of its information.
# Rounding leaves about 1e-15; groups of 1,000 and 1,001 leave about 1e-7.
_LEAST_SHARE = 1e-11


def has_full_rank(gamma: Floats) -> Bools:
    """Whether each Γ (B, P, P) tells λ from the other parameters."""
    share_left = 1 / (gamma[:, LAMBDA, LAMBDA] * inverse(gamma)[:, LAMBDA, LAMBDA])
    return share_left > _LEAST_SHARE


def require_identified(blocks: Blocks, gamma: Floats) -> None:
    """Refuse unless Γ (1, P, P) has full rank."""
    if has_full_rank(gamma)[0]:
        return
    cells = blocks.cells
    if not blocks.has_papers_variances:
        raise IdentificationError(
            f"λ is not identified once {_describe_freedom(blocks)}: with {describe_sizes(cells)},"
            " that can mimic any λ. Hold a variance constant."
        )
    sizes = np.unique(cells.size[cells.seen > 0])
    reduced_form = option("estimator", "reduced_form")
    remedy = f"The effects of the peers' traits need no λ: use {reduced_form}."
    if len(sizes) > 1:
        raise IdentificationError(
            f"λ is not identified: the information matrix is singular with {describe_sizes(cells)}."
            " It takes two group sizes within a category, or two variances at one size."
            f" {remedy}"
        )
    raise IdentificationError(
        f"λ is not identified: every group has {sizes[0]} members and the same error variance, and"
        " no individual covariate with an effect, whose group means differ, enters only as its own"
        " value or only as a peer mean. It takes groups of different sizes, categories with"
        " different variances, or such a covariate. Where groups share no shock, the QMLE can do"
        f" without the group effect ({option('group_effect', False)}). {remedy}"
    )


def size_span(sizes: list[int]) -> str:
    """For example '13 to 17', or '2 and 4'."""
    return " and ".join(map(str, sizes)) if len(sizes) < 3 else f"{sizes[0]} to {sizes[-1]}"


def describe_sizes(cells: Cells) -> str:
    """For example 'groups of 13 to 17 (small); 22 to 25 (regular)'."""
    spans = list(map(size_span, cells.sizes_by_category()))
    if len(spans) > 1:
        spans = [
            f"{span} (category {name})" for span, name in zip(spans, cells.levels, strict=True)
        ]
    return f"groups of {'; '.join(spans)}"


def _describe_freedom(blocks: Blocks) -> str:
    """How the variances are richer than the paper's, as in 'σ²ε may move with group size'."""
    freedoms = []
    if len(blocks.error_components) > len(blocks.cells.levels):
        freedoms.append("the error variance may move with group size")
    if len(blocks.group_components) > 1:
        by_size = blocks.variance_model.group == "size"
        how = "move with group size" if by_size else "differ by category"
        freedoms.append(f"the group effects' variance may {how}")
    return " and ".join(freedoms)


def require_two_sizes(cells: Cells, subject: str) -> None:
    if all(len(sizes) < 2 for sizes in cells.sizes_by_category(least_seen=2)):
        where = " within some category" if len(cells.levels) > 1 else ""
        raise IdentificationError(
            f"{subject} cannot identify λ from {describe_sizes(cells)}: it needs two group"
            f" sizes{where}. The QMLE also uses the variation between groups, and may."
        )
