"""The likelihood-ratio and score tests of λ, and the confidence sets that they give."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from peersim.inference.covariance import Curvature
from peersim.inference.fit import END, ChiSquare, LikelihoodFit, holds
from peersim.inference.sets import ConfidenceSets, Intervals, Search, Trial, search_together
from peersim.model.blocks import LAMBDA
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.numerics.linalg import quadratic_form

_NO_MAXIMUM = "there is no maximum at that λ"

_GRID = np.linspace(-END, END, 41)
_SAME_PIECE = 0.01  # Two peaks this near differ in the variances, and have no valley between them.
_MAX_STEPS = 100
# In standard errors: a Newton step so short leaves an error of about its square ...
_LAST_STEP = 3e-4
_LAST_BRACKET = 1e-7  # ... but halving has to go all the way.

# A score also vanishes where the likelihood is lowest. A piece of the confidence set is dropped
# if the likelihood-ratio test rejects all of it at the 0.1% level.
_IMPLAUSIBLE = float(special.chdtri(1, 0.001))
# Away from the estimate, c′Υc can fall through zero. Below this share of its value under normal
# errors, it is not believed without the groups' own scores.
_DOUBTFUL = 0.5


def lr_test(fit: LikelihoodFit, null: float, level: float = 0.95) -> ChiSquare:
    """The plain ratio, which assumes normal errors."""
    title = f"Likelihood-ratio test of λ = {null:g}"
    if fit.is_outside_bounds.any():
        title += ", within the model's bounds"
    return ChiSquare(fit.ratio(null), 1, title, _NO_MAXIMUM)


def robust_lr_test(fit: LikelihoodFit, null: float, level: float = 0.95) -> ChiSquare:
    """The restricted likelihood's ratio over κ, whichever likelihood gave the estimate."""
    fit = fit.restricted
    title = f"Robust likelihood-ratio test of λ = {null:g}"
    return ChiSquare(fit.ratio(null) / fit.inflation, 1, title, _NO_MAXIMUM)


def lr_interval(fit: LikelihoodFit, level: float) -> Intervals | None:
    """The pieces of `lr_intervals`, for a batch of one."""
    return lr_intervals(fit, level).pieces(0)


def lr_intervals(fit: LikelihoodFit, level: float) -> ConfidenceSets:
    """The λ₀ in (−1, 1) that the robust ratio does not reject. Without a peak it is undefined."""
    fit = fit.restricted
    return _level_sets(fit, special.chdtri(1, 1 - level) * fit.inflation)


def _trial(fit: LikelihoodFit, figures: Callable[[LikelihoodFit, Floats], np.ndarray]) -> Trial:
    """Give searches the `figures` at their λ. The batch is cut whenever half of them are over."""
    rows = np.arange(len(fit.sample))

    def trial(searching: Ints, lambdas: Floats) -> np.ndarray:
        nonlocal fit, rows
        if 2 * len(searching) <= len(rows):
            fit = fit.take(np.searchsorted(rows, searching))
            rows = searching
        places = np.searchsorted(rows, searching)
        of_all = np.full(len(rows), np.nan)
        of_all[places] = lambdas
        return figures(fit, of_all)[places]

    return trial


def _ratio_and_slope(fit: LikelihoodFit, lambdas: Floats) -> Floats:
    """The likelihood ratio, and the profile's slope. Shape (B, 2)."""
    there = fit.at(lambdas)
    return np.column_stack([2 * (fit.top.peak_loglik - there.loglik), there.score[:, LAMBDA]])


def _level_sets(fit: LikelihoodFit, critical: Floats | float) -> ConfidenceSets:
    """The λ in (−1, 1) whose likelihood ratio is at most `critical`."""
    peak = fit.peak.clip(-END, END)
    rival = fit.top.rival_lambda.clip(-END, END)
    is_high = 2 * (fit.top.peak_loglik - fit.top.rival_loglik) <= critical
    rival[~(is_high & (np.abs(rival - peak) > _SAME_PIECE))] = np.nan
    error = np.fmin(np.sqrt(fit.curvature.gamma_inverse[:, LAMBDA, LAMBDA]), 1)
    figures = np.column_stack([peak, rival, error, np.full(len(peak), critical)])
    searches = [_LevelSet(*own).search() for own in figures.tolist()]
    return search_together(searches, _trial(fit, _ratio_and_slope))


class _LevelSet(NamedTuple):
    """One replication's search for the λ whose likelihood ratio is at most `critical`."""

    peak: float
    rival: float  # a second peak that is high enough and stands apart, or else NaN
    error: float  # λ's standard error, which sets the scale
    critical: float

    def search(self) -> Search[Intervals | None]:
        """Each piece holds a peak. So without a rival, seek two ends outwards from the peak."""
        if math.isnan(self.peak):
            return None
        rivals = [] if math.isnan(self.rival) else [self.rival]
        if not rivals:
            low = yield from self._end(self.peak, -END)
            high = yield from self._end(self.peak, END)
            accepts_zero = yield from self._accepts(0.0)
            if accepts_zero == (low <= 0 <= high):  # Tables test 0, and must agree with the set.
                return [(low, high)]

        points = sorted({self.peak, *rivals, *_GRID.tolist(), 0.0})
        is_accepted = {}
        for lam in points:
            is_accepted[lam] = yield from self._accepts(lam)
        ends = [-1.0] if is_accepted[points[0]] else []
        for left, right in pairwise(points):
            if is_accepted[left] != is_accepted[right]:
                inside, outside = (left, right) if is_accepted[left] else (right, left)
                ends.append((yield from self._end(inside, outside)))
        if is_accepted[points[-1]]:
            ends.append(1.0)
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _accepts(self, lam: float) -> Search[bool]:
        if lam == self.peak:
            return True
        ratio, _ = yield lam
        return bool(ratio <= self.critical)

    def _end(self, inside: float, limit: float) -> Search[float]:
        """Where the set ends, between a point `inside` it and a `limit`: ±1 if it holds ±END.

        This is Newton's method on the ratio's root, which is nearly linear on each side of a peak.
        """
        direction = math.copysign(1, limit - inside if limit != inside else limit)
        target = math.sqrt(self.critical)
        outside = None
        lam = inside + direction * target * self.error
        for _ in range(_MAX_STEPS):
            if outside is None and not direction * inside < direction * lam < direction * limit:
                lam = limit
            elif outside is not None and not min(inside, outside) < lam < max(inside, outside):
                lam = (inside + outside) / 2
                if abs(outside - inside) < _LAST_BRACKET * self.error:
                    break

            ratio, slope = yield lam
            root = 0.0 if ratio < 0 else math.sqrt(ratio)
            excess = root - target
            if not excess <= 0:  # A λ at which there is no maximum is rejected.
                outside = lam
            elif lam == limit:
                return direction
            else:
                inside = lam
            step = float(excess * root / slope)
            lam += step
            if abs(step) < _LAST_STEP * min(self.error, 1 - abs(lam)) and abs(excess) < _LAST_STEP:
                break
        return lam


def score_test(fit: LikelihoodFit, null: float, level: float = 0.95) -> ChiSquare:
    title = f"Score test of λ = {null:g}"
    return ChiSquare(_score_statistic(fit, null), 1, title, "the information is singular at that λ")


def _score_statistic(fit: LikelihoodFit, null: Floats | float) -> Floats:
    """(c′s)² / V, where c is λ's row of Γ⁻¹.

    V is c′Υc, from the estimated moments, or Σ (c′sᵣ)², from the groups' own scores. Where the
    first is doubtfully small, the larger of the two is taken.
    """
    at_null = fit.at(null)
    curvature = Curvature(fit.sample, fit.blocks, at_null.params)
    row = np.ascontiguousarray(curvature.gamma_inverse[:, LAMBDA])
    variance = np.zeros(len(row))
    if not _prefers_groups(fit):
        variance = quadratic_form(curvature.upsilon, row)
    if (doubtful := variance < _DOUBTFUL * row[:, LAMBDA]).any():
        by_groups = curvature.take(doubtful).variance_of(row[doubtful][:, :, None])
        variance[doubtful] = np.maximum(variance[doubtful], by_groups[:, 0, 0])
    return (row * at_null.score).sum(axis=1) ** 2 / variance


def _prefers_groups(fit: LikelihoodFit) -> bool:
    """Whether to use the groups' own scores. Only they can be summed over clusters.

    c′Υc over-rejects where λ leans on differences between the categories' variances.
    results/score_test/ has the measurements.
    """
    if fit.sample.clusters is not None or fit.score_variance == "groups":
        return True
    is_simple = fit.blocks.is_the_papers and len(fit.sample.cells.levels) == 1
    return fit.score_variance == "auto" and not is_simple


def score_set(fit: LikelihoodFit, level: float) -> Intervals | None:
    """The pieces of `score_sets`, for a batch of one."""
    return score_sets(fit, level).pieces(0)


def score_sets(fit: LikelihoodFit, level: float) -> ConfidenceSets:
    """The λ₀ in (−1, 1) that the score test does not reject. Without a peak it is undefined."""
    critical = special.chdtri(1, 1 - level)
    plausible = _level_sets(fit, _IMPLAUSIBLE)
    searches = [_score_search(fit.grid(b), plausible.pieces(b)) for b in range(len(plausible))]
    trial = _trial(fit, lambda some, nulls: _score_statistic(some, nulls) <= critical)
    return search_together(searches, trial)


def _score_search(grid: list[float], plausible: Intervals | None) -> Search[Intervals | None]:
    """One replication's search. It is sent whether the test accepts each λ."""
    if plausible is None:
        return None
    pieces: Intervals = []
    tried = -1  # the last place on the grid
    for seed in range(len(grid)):
        # The test takes a pass over the data, so try only pieces that could be kept.
        if seed <= tried or not holds(plausible, grid[seed]):
            continue
        if (yield grid[seed]):
            low, _ = yield from _score_end(grid, seed, -1)
            high, tried = yield from _score_end(grid, seed, 1)
            pieces.append((low, high))
    return pieces


def _score_end(grid: list[float], place: int, direction: int) -> Search[tuple[float, int]]:
    """Walk from an accepted place to its piece's end. Return that, and the last place tried."""
    while 0 <= place + direction < len(grid):
        inside = grid[place]
        place += direction
        outside = grid[place]
        if (yield outside):
            continue
        # The statistic jumps where its variance changes form, so only bisection is safe.
        while abs(outside - inside) > 1e-7:
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if (yield middle) else (inside, middle)
        return inside, place
    return float(direction), place


def score_set_test(fit: LikelihoodFit, null: float, level: float = 0.95) -> ChiSquare:
    """The score test, made to reject also where `score_set` drops the piece holding `null`."""
    test = score_test(fit, null)
    is_plausible = fit.ratio(null) < _IMPLAUSIBLE
    for b in np.flatnonzero((test.pvalue >= 1 - level) & ~is_plausible):
        if not _keeps_piece(fit.take(np.array([b])), null, level):
            test.statistic[b] = np.inf
    return test


def _keeps_piece(fit: LikelihoodFit, inside: float, level: float) -> bool:
    """Whether the accepted piece around `inside` reaches a plausible λ, for a batch of one."""
    grid = np.array(fit.grid())
    sides = [grid[grid > inside], grid[grid < inside][::-1]]
    for side in sides if fit.peak[0] > inside else sides[::-1]:
        for null in side:
            if not score_test(fit, null).pvalue[0] >= 1 - level:
                break
            if fit.ratio(null)[0] < _IMPLAUSIBLE:
                return True
    return False
