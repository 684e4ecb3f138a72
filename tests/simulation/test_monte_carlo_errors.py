"""Every statistic's Monte Carlo error is the spread of its figure over repeated runs.

The test tries everything in the registry. A statistic that has no figure, or one that never varies,
on these draws fails it: give `draws_of` what that statistic needs.
"""

import numpy as np
import pytest
from scipy import special

from peersim.estimators.estimates import Flag
from peersim.inference.sets import INTERVALS, ConfidenceSets
from peersim.simulation.draws import Draws
from peersim.simulation.statistics import ParameterDraws, Scale, statistics

RUNS = 800  # The standard deviation over these is itself uncertain by 2.5% or more.
REPLICATIONS = 1000
EVERY = statistics(*Scale)
TESTS = {one.test for one in EVERY.values()} - {"", "wald"}
LAWS = {
    "skewed": lambda rng, shape: (rng.gamma(3, size=shape) - 3) / np.sqrt(3),
    "heavy": lambda rng, shape: rng.standard_t(7, size=shape),
}


def draws_of(noise, truth, chance):
    """Estimates of λ with every test and interval. `chance` (8, n) picks the irregular fits."""
    estimates = np.where(chance[0] < 0.05, np.nan, truth + noise)
    errors = 0.8 * np.exp(0.2 * noise + 0.3 * chance[1])  # They move with the estimates.
    errors[chance[1] > 0.95] = np.inf
    errors[chance[2] < 0.05] = np.nan
    flags = Flag.ON_BOUND * (chance[3] < 0.1) + Flag.SE_FALLBACK * (chance[4] < 0.2)
    flags += Flag.NOT_CONVERGED * (chance[5] < 0.05)
    df = np.where(chance[6] < 0.05, np.nan, np.inf)
    pvalues = 2 * special.ndtr(-np.abs(estimates) / errors)
    reach = np.where(chance[7] < 0.3, np.inf, 1.5 * errors)
    whole = ConfidenceSets.between(estimates - reach, estimates + reach)
    below = ConfidenceSets.between(estimates - reach, estimates - errors)
    above = ConfidenceSets.between(estimates, estimates + reach)
    (split,) = np.nonzero((chance[7] > 0.9) & np.isfinite(errors))
    in_two = ConfidenceSets(np.hstack([below.ends, above.ends])).take(split)
    sets = ConfidenceSets.placed(len(noise), [(np.arange(len(noise)), whole), (split, in_two)])
    draws = Draws(
        np.arange(len(noise)),
        ("lambda",),
        estimates[:, None],
        errors[:, None],
        flags.astype(np.uint8)[:, None],
        dict.fromkeys(TESTS, pvalues),
        df=df[:, None],
        intervals={name: {"lambda": sets} for name in INTERVALS},
    )
    return ParameterDraws(draws, "lambda", truth, tested=0)


def repeated_runs(law):
    """The skewed law's conditions share their random numbers. The other's are independent."""
    rng = np.random.default_rng(0)
    runs = []
    for _ in range(RUNS):
        noise, second, third = LAWS[law](rng, (3, REPLICATIONS))
        chance, other_chance = rng.random((2, 8, REPLICATIONS))
        draws = draws_of(noise, 0.5, chance)
        draws.baseline = draws_of(noise + 0.3 * second, 0.7, other_chance)
        if law == "skewed":
            draws.under_null = draws_of(noise, 0, chance)
        else:
            draws.under_null = draws_of(third[:600], 0, other_chance[:, :600])
        runs.append(draws)
    return runs


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
def test_the_mean_error_is_the_spread_between_runs(law):
    runs = repeated_runs(law)
    ratios = {}
    for name, statistic in EVERY.items():
        assert statistic.applies(runs[0]), name
        values, errors = np.array([statistic.compute(run) for run in runs]).T
        ratios[name] = errors.mean() / values.std(ddof=1)
    assert ratios == pytest.approx(dict.fromkeys(EVERY, 1), abs=0.15)
