"""What a design implies in expectation: whether it identifies λ, and how precisely."""

from collections.abc import Iterator

import numpy as np

from peersim.errors import PeersimError
from peersim.estimators import Estimator
from peersim.model.blocks import Blocks, all_blocks
from peersim.model.equations import within_slope
from peersim.model.identification import require_identified
from peersim.model.information import expected_information
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.linalg import inverse
from peersim.model.sample import Cells
from peersim.simulation.config.design import Design


def _one_group(design: Design, *, pooled: bool = False) -> tuple[Cells, Blocks, Floats]:
    """Return the cells, the expected blocks of one group, and δ. Only z's part is filled in."""
    sizes, shares = design.group_size.table()
    cells = design.cells(sizes)
    shares = shares[np.searchsorted(sizes, cells.size)]
    shares /= shares.sum()
    variances = design.error_variances
    if pooled:
        cells, variances = cells.pooled(), variances.mean(keepdims=True)

    m, k = cells.size, len(design.coefficients)
    within, between = np.zeros((2, len(cells), 1 + k, 1 + k))
    between[:, 1, 1] = m
    if design.covariates != "none":
        correlation = np.array([[1, same := design.covariates == "same"], [same, 1]])
        scale = np.column_stack([np.ones(len(cells)), -within_slope(m)])
        within[:, 2:4, 2:4] = (m - 1)[:, None, None] * correlation
        within[:, 2:4, 2:4] *= scale[:, :, None] * scale[:, None, :]
        between[:, 2:4, 2:4] = correlation
        between[:, 4, 4] = m
    grams = [(gram * shares[:, None, None])[None] for gram in (within, between)]
    blocks = all_blocks(cells, shares[None], grams[0], grams[1], np.arange(1 + k))
    params = [
        design.lambda_,
        *design.group_effect.variance,
        *variances,
        0,
        *design.coefficients[1:],
    ]
    return cells, blocks, np.array([params])  # The intercept has no bearing on λ's precision.


def lambda_variance(design: Design) -> float:
    """The QMLE's asymptotic variance of λ under normal errors, times the number of groups."""
    _, blocks, params = _one_group(design)
    return float(inverse(expected_information(blocks, params))[0, 0, 0])


def vet(design: Design) -> None:
    """Refuse a design in which λ is not identified, or one of its estimators cannot work."""
    cells, blocks, params = _one_group(design)
    require_identified(cells, blocks, params)
    for estimator in design.methods:
        if not isinstance(estimator, Estimator):
            continue
        try:
            own_cells = cells if estimator.categories else cells.pooled()
            estimator.require(own_cells, len(design.coefficients) - 1)
            if estimator.uses_likelihood_rank and not estimator.categories:
                require_identified(*_one_group(design, pooled=True))
        except PeersimError as error:
            raise type(error)(f"estimator '{estimator.name}': {error}") from None


def doubts_about_laws(design: Design) -> Iterator[str]:
    """Yield a warning for each law that the theory, or the design's true values, may not fit."""
    for key, law in (("group_effect", design.group_effect), ("error", design.error)):
        if doubt := law.doubt():
            yield f"'{key}' {doubt}"
