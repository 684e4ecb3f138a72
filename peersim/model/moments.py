"""The paper's moment conditions χ, and the errors' cumulants, on which their covariance depends."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from peersim.model.blocks import LAMBDA, Blocks
from peersim.model.equations import between_residuals, within_residuals
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.numerics.linalg import pseudo_inverse, rescaled
from peersim.model.sample import Cells, Sample

# `Cumulants.feasible` stays this share inside the set of possible moments, whose boundary
# (two-point distributions) would make the moments' covariance singular.
_MARGIN = 0.1
_REDUNDANT = 1e-11  # the share of its variance below which a moment is a combination of others


class Cumulants(NamedTuple):
    """Columns are α, then ε by category: each array is (B, 1 + J)."""

    variance: Floats
    third: Floats  # μ₃
    fourth: Floats  # μ₄ − 3σ⁴, which is zero under normality

    def feasible(self) -> Self:
        """Nearby cumulants that some distribution has: μ₄ − σ⁴ > μ₃² / σ²."""
        variance = np.maximum(self.variance, 0)
        fourth = np.maximum(self.fourth, -2 * (1 - _MARGIN) * variance**2)
        limit = np.sqrt((1 - _MARGIN) * variance * (fourth + 2 * variance**2))
        return self._replace(third=np.clip(self.third, -limit, limit), fourth=fourth)


def residuals(sample: Sample, blocks: Blocks, params: Floats) -> tuple[Floats, Floats]:
    """Return ü (rows,) and ū (B·R,). Without between blocks ū is unknown, and given as zero."""
    lam = params[:, LAMBDA]
    beta = params[:, blocks.layout.beta]
    within = within_residuals(sample, lam, beta[:, _varying(sample, blocks)[1:] - 1])
    if not blocks.has_between:
        return within, np.zeros(sample.means.shape[1])
    return within, between_residuals(sample, lam, beta)


def _varying(sample: Sample, blocks: Blocks) -> Ints:
    """Which of the blocks' variables vary within groups."""
    return np.searchsorted(blocks.variables, sample.varying)


def estimate_cumulants(sample: Sample, blocks: Blocks, params: Floats) -> Cumulants:
    """The paper's estimators: averages of f⁽³⁾ and f⁽⁴⁾, given after its limit theorems.

    They hold for the paper's variances: one σ²α or none, and one σ²ε for each category. Without
    between blocks, only the fourth cumulant of ε has a meaning.
    """
    cells = sample.cells
    counts = sample.counts
    m = cells.seen.astype(float)
    alpha_variance = params[:, blocks.layout.group_variance].sum(axis=1, keepdims=True)
    eps_variances = params[:, blocks.layout.error_variance]
    eps_variance = eps_variances.take(cells.category, axis=1)

    # All that follows is (B, C): a sum over a cell's groups. A suffix gives the power.
    within, between = residuals(sample, blocks, params)
    within_3, within_4 = segments.power_sums(within, sample.row_bounds).reshape(2, *counts.shape)
    between_3, between_4 = segments.power_sums(between, sample.group_bounds).reshape(
        2, *counts.shape
    )
    eps_3 = third_of_errors(within_3, m)
    if (m == 2).any():
        eps_3[:, m == 2] = 4 * _pair_products(sample, within, between)
    alpha_3 = between_3 - eps_3 / m**2

    eps_4 = fourth_of_errors(within_4, m, counts, eps_variance)
    from_variances = 3 * (m - 1) / m**3 * eps_variance**2 + 6 / m * alpha_variance * eps_variance
    alpha_4 = between_4 - eps_4 / m**3 - counts * from_variances

    def average(of_alpha: Floats, of_eps: Floats) -> Floats:
        """α's moment over all groups, and ε's over each category's. Shape (B, 1 + J)."""
        alpha = of_alpha.sum(axis=1) / sample.groups
        if not blocks.variance_model.group_effect:
            alpha = np.zeros_like(alpha)
        totals = np.stack([of_eps, counts], axis=1) @ cells.membership
        return np.column_stack([alpha, totals[:, 0] / totals[:, 1]])

    variance = np.hstack([alpha_variance, eps_variances])
    return Cumulants(variance, average(alpha_3, eps_3), average(alpha_4, eps_4) - 3 * variance**2)


def third_of_errors(cubes: Floats, m: Floats) -> Floats:
    """The sum of f⁽³⁾ over some groups of m, from Σ ü³. Pairs get 0."""
    return cubes * np.divide(m, (m - 1) * (m - 2), out=np.zeros_like(m), where=m > 2)


def fourth_of_errors(fourths: Floats, m: Floats, groups: Ints | int, variance: Floats) -> Floats:
    """The sum of f⁽⁴⁾ over so many groups of m, from Σ ü⁴ and σ²ε."""
    from_pairs_of_errors = groups * 3 * (m - 1) * (2 * m - 3) * variance**2
    return (m**2 * fourths - from_pairs_of_errors) / (m**3 - 4 * m**2 + 6 * m - 3)


def _pair_products(sample: Sample, within: Floats, between: Floats) -> Floats:
    """Σ ü²ū over the groups of each cell of pairs, whose ü³ sum to zero and so say nothing."""
    is_pair = np.broadcast_to(sample.cells.seen == 2, sample.counts.shape).ravel()
    deviations = within[np.repeat(is_pair, np.diff(sample.row_bounds))][::2]
    products = deviations**2 * between[np.repeat(is_pair, sample.counts.ravel())]
    bounds = segments.bounds_of(sample.counts.ravel()[is_pair])
    return segments.sums(products[None], bounds).reshape(len(sample), -1)


def excess_covariance(cells: Cells, cumulants: Cumulants) -> tuple[Floats, Floats]:
    """What non-normality adds to the covariance of one group's moments.

    The squares are (ü′ü, mū²). Returns their excess covariance (B, C, 2, 2), and their
    covariance with mū (B, C, 2), which times z̄ is their covariance with m z̄ū.
    """
    m = cells.seen.astype(float)
    eps_3 = cumulants.third.take(1 + cells.category, axis=1)
    eps_4 = cumulants.fourth.take(1 + cells.category, axis=1)
    df = np.column_stack([m - 1, np.ones_like(m)])
    squares = (eps_4 / m)[..., None, None] * (df[:, :, None] * df[:, None, :])
    squares[..., 1, 1] += m**2 * cumulants.fourth[:, :1]
    with_mean = eps_3[..., None] * df
    with_mean[..., 1] += m**2 * cumulants.third[:, :1]
    return squares, with_mean


def group_moments(sample: Sample, blocks: Blocks, params: Floats) -> list[Floats]:
    """Return each group's (u′u − d·ω, z′u) as (B, R, 1 + k): within, then between if used.

    These are the paper's (χʷ, χᶻʷ) and m times its (χᵇ, χᶻᵇ).
    """
    within, between = residuals(sample, blocks, params)
    cells = sample.cells
    variance = blocks.variance(params)
    expected_squares = cells.within_df * variance[:, : len(cells)]
    products = sample.group_products(sample.deviations, within)
    products[..., 0] = sample.group_squares(within) - sample.of_groups(expected_squares)
    of_within = np.zeros((len(sample), sample.groups, len(blocks.variables)))
    of_within[..., _varying(sample, blocks)] = products
    if not blocks.has_between:
        return [of_within]

    mean_residual = between.reshape(len(sample), sample.groups)
    total_residual = cells.seen[sample.group_cell] * mean_residual
    of_between = sample.by_group(sample.means)
    of_between *= total_residual[..., None]
    tau = sample.of_groups(variance[:, len(cells) :])
    of_between[..., 0] = total_residual * mean_residual - tau
    return [of_within, of_between]


@dataclass(frozen=True, eq=False)
class Conditions:
    """M of the moments χ, summed over each of S sets of cells, as functions of P parameters.

    All of a cell's moments are (χʷ, χᶻʷ), and then (χᵇ, χᶻᵇ) if there are between blocks.
    """

    sample: Sample
    blocks: Blocks
    sets: Ints  # (C,) each cell's set
    rows: Ints  # (M,) the moments in use
    columns: Ints  # (P,) the parameters of δ that they estimate

    def observed(self, params: Floats) -> tuple[Floats, Floats]:
        """Return χ (B, S, M, 1) and its derivative (B, S, M, P)."""
        blocks = self.blocks
        weights = np.empty(blocks.gram.shape[:3])  # of (y, z) in u
        weights[..., 0] = blocks.multiplier(params)
        weights[..., 1:] = -params[:, None, blocks.layout.beta]
        cross = (blocks.gram @ weights[..., None])[..., 0]  # (y′u, z′u)
        chi = cross.copy()
        chi[..., 0] = (weights * cross).sum(axis=2) - blocks.df * blocks.variance(params)
        jacobian = self._jacobian(
            y_u=cross[..., 0], z_y=blocks.gram[..., 1:, 0], z_u=cross[..., 1:]
        )
        return self._from_blocks(chi[..., None]), jacobian

    def expected_jacobian(self, params: Floats) -> Floats:
        """The expectation of χ's derivative, if δ = `params` is true. Shape (B, S, M, P)."""
        blocks = self.blocks
        beta = np.ascontiguousarray(params[:, None, blocks.layout.beta, None])
        multiplier = blocks.multiplier(params)
        y_u = blocks.df * blocks.variance(params) / multiplier
        z_y = (blocks.gram[..., 1:, 1:] @ beta)[..., 0] / multiplier[..., None]
        return self._jacobian(y_u, z_y, z_u=np.zeros_like(z_y))

    def covariance(self, params: Floats, cumulants: Cumulants | None) -> Floats:
        """The covariance Ψ of χ; without `cumulants`, the Gaussian one. Shape (B, S, M, M)."""
        sample = self.sample
        blocks = self.blocks
        width = len(blocks.variables)
        kinds = blocks.per_cell
        variance = blocks.variance(params)
        gaussian = blocks.gram * variance[..., None, None]
        gaussian[..., 0, :] = gaussian[..., :, 0] = 0
        gaussian[..., 0, 0] = 2 * blocks.df * variance**2
        psi = np.zeros((*sample.counts.shape, kinds * width, kinds * width))
        for kind, of_kind in enumerate(np.split(gaussian, kinds, axis=1)):
            own = slice(kind * width, (kind + 1) * width)
            psi[..., own, own] = of_kind

        if cumulants is not None:
            squares = slice(None, None, width)  # χʷ and χᵇ
            of_squares, with_mean = excess_covariance(sample.cells, cumulants)
            of_squares *= sample.counts[..., None, None]
            psi[..., squares, squares] += of_squares[..., :kinds, :kinds]
            if blocks.has_between:
                between_products = slice(width + 1, None)  # χᶻᵇ
                skew = with_mean[..., :, None] * sample.covariate_sums[..., None, :]
                psi[..., squares, between_products] = skew
                psi[..., between_products, squares] = skew.mT
        psi = psi * self._scale[:, :, None] * self._scale[:, None, :]
        return self._from_cells(psi.take(self.rows, axis=3))

    def weights(self, params: Floats, *, optimal: bool) -> tuple[Floats, Ints]:
        """Return W = Ψ⁻¹ (B, S, M, M), and the number (B,) of moments that are not redundant."""
        cumulants = None
        if optimal:
            cumulants = estimate_cumulants(self.sample, self.blocks, params).feasible()
        psi = self.covariance(params, cumulants)
        total = np.diagonal(psi.sum(axis=1, keepdims=True), axis1=2, axis2=3)
        scale = np.where(total == 0, 0, 1 / np.sqrt(total))
        inverted, ranks = pseudo_inverse(rescaled(psi, scale), _REDUNDANT)
        return rescaled(inverted, scale), ranks.sum(axis=1)

    def by_group(self, params: Floats) -> Floats:
        """Each group's own χ. Shape (B, R, M)."""
        moments = np.concatenate(group_moments(self.sample, self.blocks, params), axis=2)
        return (moments * self._scale[self.sample.group_cell]).take(self.rows, axis=2)

    def group_terms(self, own: Floats, combination: Floats) -> Floats:
        """Each group's `own` χ times its set's `combination` (B, S, X, M). Shape (B, R, X)."""
        terms = np.empty((*own.shape[:2], combination.shape[2]))
        group_set = self.sets[self.sample.group_cell]
        for b, s in np.ndindex(combination.shape[:2]):
            members = group_set[b] == s
            terms[b, members] = own[b, members] @ combination[b, s].T
        return terms

    def _jacobian(self, y_u: Floats, z_y: Floats, z_u: Floats) -> Floats:
        """χ's derivative, from that of each block's (u′u − dω, z′u). Shape (B, S, M, P)."""
        blocks = self.blocks
        layout = blocks.layout
        jacobian = np.zeros((*blocks.gram.shape[:3], layout.size))
        of_squares = jacobian[..., 0, :]
        of_squares[..., LAMBDA] = 2 * blocks.slope * y_u
        of_squares[..., layout.variances] = -blocks.df[..., None] * blocks.loading
        of_squares[..., layout.beta] = -2 * z_u
        of_products = jacobian[..., 1:, :]
        of_products[..., LAMBDA] = blocks.slope[:, None] * z_y
        of_products[..., layout.beta] = -blocks.gram[..., 1:, 1:]
        return self._from_blocks(jacobian.take(self.columns, axis=3))

    @cached_property
    def _scale(self) -> Floats:
        """The factors (C, all moments) that take m out of the blocks' between moments, for χ."""
        by_kind = [np.ones(len(self.blocks.cells))]
        if self.blocks.has_between:
            by_kind.append(1 / self.blocks.cells.size)
        return np.repeat(np.column_stack(by_kind), len(self.blocks.variables), axis=1)

    def _from_blocks(self, values: Floats) -> Floats:
        """Scale and sum the blocks' moments, from (B, n, 1 + k, X) to (B, S, M, X)."""
        by_cell = np.concatenate(np.split(values, self.blocks.per_cell, axis=1), axis=2)
        return self._from_cells(by_cell * self._scale[..., None])

    def _from_cells(self, values: Floats) -> Floats:
        """Sum the moments in use, from (B, C, all moments, X) to (B, S, M, X)."""
        return segments.sum_by_label(values.take(self.rows, axis=2), self.sets)
