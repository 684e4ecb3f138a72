"""Least squares of the outcome on its peer mean and the covariates, with or without instruments."""

import numpy as np

from peersim.inference.covariance import sandwich
from peersim.model.equations import between_residuals, within_residuals, within_slope
from peersim.model.information import outer_product
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.numerics.linalg import generalised_inverse, inverse
from peersim.model.sample import Sample


def two_stage(sample: Sample, peers: Ints) -> tuple[Floats, Floats]:
    """Return (λ, β) and their clustered covariance. Pools are absorbed.

    The instruments are z, and the peer means of the variables `peers` of v = (y, z); with y alone,
    that is ordinary least squares. A peer mean has its variable's group mean, and −w times its
    deviation, so all that is needed follows from the sample's own sums.
    """
    size, width, varying = len(sample), len(sample.means), sample.varying
    seen = sample.cells.seen[sample.group_cell].astype(float)
    means = sample.within_pools(sample.by_group(sample.means), seen)
    factors = np.stack([np.ones(len(sample.cells)), -within_slope(sample.cells.size)])

    # The Gram matrix of (v, peer(v)).
    gram = np.tile((means * seen[..., None]).mT @ means, (1, 2, 2))
    within = sample.within_gram.reshape(size, len(sample.cells), -1)
    for i, j in np.ndindex(2, 2):
        part = ((factors[i] * factors[j]) @ within).reshape(size, len(varying), -1)
        gram[:, i * width + varying[:, None], j * width + varying] += part
    regressors, instruments = np.r_[width, 1:width], np.r_[1:width, width + peers]
    with_instruments = gram.take(instruments, axis=1)
    cross = with_instruments.take(regressors, axis=2)
    first_stage = generalised_inverse(with_instruments.take(instruments, axis=2)) @ cross
    bread = inverse(first_stage.mT @ cross)
    slopes = (bread @ first_stage.mT @ with_instruments[..., :1].copy())[..., 0]

    # Each group's sum of (v, peer(v)) times the residual.
    lam, beta = slopes[:, 0], slopes[:, 1:]
    residual = between_residuals(sample, lam, beta).reshape(size, -1, 1)
    sums = np.tile(means * seen[..., None] * sample.within_pools(residual, seen), 2)
    residual = within_residuals(sample, lam, beta[:, varying[1:] - 1])
    own = sample.group_products(sample.deviations, residual)
    for i in range(2):
        sums[..., i * width + varying] += own * factors[i][sample.group_cell][..., None]
    scores = sums.take(instruments, axis=2) @ first_stage
    factor = small_sample_factor(sample, seen > 0, seen.sum(axis=1), width)
    return slopes, factor * sandwich(bread, outer_product(sample, scores))


def small_sample_factor(sample: Sample, used: np.ndarray, rows: Floats, regressors: int) -> Floats:
    """(B, 1, 1) G/(G − 1) · (N − 1)/(N − K), for the `used` (B, R) groups. K counts the pools."""
    clusters = used.sum(axis=1) if sample.clusters is None else sample.clusters.max() + 1
    fitted = regressors + np.rint(sample.pool_shares(used.astype(float)).sum(axis=1))
    return (clusters * (rows - 1) / ((clusters - 1) * (rows - fitted)))[:, None, None]
