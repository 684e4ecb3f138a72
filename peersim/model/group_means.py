"""The between part of the information and of the scores, for field data.

With pools or restriction the groups' residuals are no longer independent, so this works group by
group where `information.py` works cell by cell. The hat matrix H of the terms that are allowed
for is block-diagonal by pool, plus a matrix of rank q, and is never formed.
"""

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.equations import multiplier_ratio, within_slope
from peersim.model.layout import LAMBDA
from peersim.model.numerics.compiled import Floats
from peersim.model.numerics.linalg import inverse_root
from peersim.model.sample import Sample


class GroupMeans:
    """The distribution of the groups' mean outcomes at δ = `params`, each over its own s.d."""

    def __init__(self, sample: Sample, blocks: Blocks, params: Floats) -> None:
        self._sample, self._layout, self._restricted = sample, blocks.layout, blocks.restricted
        layout, cells, cell = blocks.layout, sample.cells, sample.group_cell
        lam, beta = params[:, LAMBDA, None], params[:, layout.beta, None].copy()
        unseen = 1 - cells.seen / cells.size
        rho, rate, _ = (
            np.where((unseen > 0) & (blocks.df[:, blocks.cells :] > 0), x, otherwise)
            for x, otherwise in zip(
                multiplier_ratio(lam, within_slope(cells.size)), (1, 0, 0), strict=True
            )
        )

        def of_groups(values: Floats) -> Floats:
            return values[np.arange(len(sample))[:, None], cell]

        # By cell: τ, and the derivatives of the log of a mean's variance, which is τ / nb².
        loading = np.repeat(blocks.loading[None, blocks.cells :], len(sample), axis=0)
        loading[..., -layout.categories :] *= (1 + unseen * (rho**2 - 1))[..., None]
        tau = (loading * params[:, None, layout.variances]).sum(axis=2)
        growth = 2 * unseen * rho * rate * params[:, layout.errors].take(cells.category, axis=1)
        growth = np.concatenate([(growth + 2 * tau / (1 - lam))[..., None], loading], axis=2)
        self._spread = of_groups(growth * ((cells.seen > 0) / tau)[..., None])  # (B, R, θ)
        weight = of_groups(cells.seen / tau)

        # The residual, and the derivatives of the mean in λ and β, all times b.
        x = sample.by_group(sample.means)
        through_rho = np.zeros(cell.shape)
        if sample.gaps is not None:
            gaps = sample.by_group(sample.gaps)
            x[..., sample.varying[1:]] += of_groups(rho - 1)[..., None] * gaps
            through_rho = of_groups(rate) * (gaps @ beta[:, sample.varying[1:] - 1].copy())[..., 0]
        fitted = (x[..., 1:] @ beta)[..., 0]
        residual = (1 - lam) * x[..., 0] - fitted
        x[..., 0] = fitted / (1 - lam) + through_rho
        root = np.sqrt(weight)[..., None]
        self._residual = root * sample.within_pools(residual[..., None], weight)  # (B, R, 1)
        self._slopes = root * sample.within_pools(x, weight)  # (B, R, 1 + k)

        self._share = sample.pool_shares(weight)[..., None]
        level = self._slopes.take(sample.restricted_for if blocks.restricted else [], axis=2)
        self._basis = level @ inverse_root(level.mT @ level) if level.size else level  # (B, R, q)
        self._leverage = self._share + (self._basis**2).sum(axis=2, keepdims=True)  # H's diagonal

    def _joined(self, of_variance: Floats | float, of_mean: Floats) -> Floats:
        """(B, P, P) the sum of a matrix in λ and the variances, and one in λ and β."""
        layout, slopes = self._layout, np.array(self._layout.slopes)
        joined = np.zeros((len(of_mean), layout.size, layout.size))
        joined[:, slopes[:, None], slopes] = of_mean
        joined[:, layout.theta, layout.theta] += of_variance
        return joined

    @property
    def _expected_square(self) -> Floats | float:
        """Of a residual. Only the restricted likelihood allows for what was fitted."""
        return 1 - self._leverage if self._restricted else 1.0

    def _coupling(self) -> Floats | float:
        """(B, θ, θ) ½ d′(O∘O)d, for `_spread` d and H less its diagonal O, if restricted."""
        if not self._restricted:
            return 0.0
        spread, basis, share = self._spread, self._basis, self._share
        by_basis = [(basis * d[..., None]).mT @ basis for d in np.moveaxis(spread, 2, 0)]
        flat = np.stack(by_basis, axis=1).reshape(len(spread), spread.shape[2], -1)
        total = flat @ flat.mT - (spread * self._leverage**2).mT @ spread
        if self._sample.pools is not None:
            for column in np.moveaxis(np.concatenate([np.sqrt(share), 2**0.5 * basis], 2), 2, 0):
                part = spread * np.sqrt(share) * column[..., None]
                total += part.mT @ self._sample.pool_totals(part)
        return total / 2

    def information(self) -> Floats:
        """(B, P, P) the between part of Γ."""
        own = self._spread * self._expected_square
        return self._joined(own.mT @ own / 2 + self._coupling(), self._slopes.mT @ self._slopes)

    def add_scores(self, scores: Floats) -> Floats:
        """Add each group's between score to `scores` (B, R, P), in place."""
        layout, of_mean = self._layout, self._slopes * self._residual
        scores[..., layout.theta] += self._spread * (self._residual**2 - self._expected_square) / 2
        scores[..., LAMBDA] += of_mean[..., 0]
        scores[..., layout.beta] += of_mean[..., 1:]
        return scores

    def dependence(self) -> Floats:
        """(B, P, P) what Σ ss′ lacks of the score's variance, since groups share fitted terms."""
        return self._joined(self._coupling(), (self._slopes * self._leverage).mT @ self._slopes)
