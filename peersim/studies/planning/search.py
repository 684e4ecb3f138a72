"""Simulated power by number of groups, guided by the normal approximation.

There the test's mean is √R times a constant, its drift. So each simulated power implies that
constant, and with it a better guess at R.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import special

from peersim.errors import EstimationError
from peersim.simulation.execution.runner import Resources, run_in_memory
from peersim.simulation.monte_carlo import UNDEFINED, MonteCarloEstimate, median, robust_sd, share
from peersim.simulation.statistics import size_of
from peersim.studies.planning.question import Question

_ROUNDS = 8
_MOST_FAILED = 0.5  # Past this share, the fits that are left say too little about the power.


class Point(NamedTuple):
    """What the replications show at one number of groups."""

    groups: int
    power: MonteCarloEstimate  # among the fits that did not fail, or undefined if most did
    failed: float
    centre: MonteCarloEstimate  # the median of the estimates that are tested
    spread: float  # their robust standard deviation


class Search:
    def __init__(self, question: Question, resources: Resources) -> None:
        self._question = question
        self._resources = resources
        self._size = size_of(question.design.level)
        self._critical = float(special.ndtri(1 - self._size / 2))
        self._causes: Counter[str] = Counter()  # of the failed fits
        self.points: dict[int, Point] = {}

    @property
    def commonest_cause(self) -> str:
        return self._causes.most_common(1)[0][0]

    def at(self, groups: int) -> Point:
        if groups not in self.points:
            question = self._question
            draws = run_in_memory(question.design.with_groups(groups), self._resources)
            rejections = question.rejections(draws)
            failed = np.isnan(rejections)
            for k in draws.replications[failed].tolist():
                self._causes[draws.messages.get(k, "the test had no value").rstrip(".")] += 1
            rate = UNDEFINED if failed.mean() > _MOST_FAILED else share(rejections[~failed] == 1)
            estimates = question.estimates(draws)
            centre, spread = median(estimates), robust_sd(estimates).value
            self.points[groups] = Point(groups, rate, float(failed.mean()), centre, spread)
        return self.points[groups]

    def with_power(self, groups: int) -> Point:
        """The same, unless most fits fail there."""
        point = self.at(groups)
        if math.isnan(point.power.value):
            raise EstimationError(
                f"The power cannot be found: with {groups:,} groups, {point.failed:.0%} of the fits"
                f" failed. The commonest cause: {self.commonest_cause}."
            )
        return point

    def approximate_power(self, drift: float, groups: int) -> float:
        mean = drift * math.sqrt(groups)
        return float(special.ndtr(mean - self._critical) + special.ndtr(-mean - self._critical))

    def approximate_groups(self, drift: float, power: float) -> int:
        return math.ceil((self._needed_mean(power) / drift) ** 2)

    def _needed_mean(self, power: float) -> float:
        """The mean of a normal statistic at which the test has this power."""
        return self._critical + float(special.ndtri(power))

    def solve(self, target: float, start: int, fewest: int, most: int) -> int:
        """Return the simulated number of groups whose power is nearest the target."""
        close = math.sqrt(target * (1 - target) / self._question.design.replications)
        groups = start
        low = fewest - 1  # the most groups that are known to be too few
        high = most + 1  # the fewest that are known to be enough
        for _ in range(_ROUNDS):
            # Where fits fail, more groups may help.
            power = np.nan_to_num(self.at(groups).power.value)
            if power < target:
                low = groups
            else:
                high = groups
            if abs(power - target) <= close or high - low <= 1:
                break
            found = self._needed_mean(min(max(power, self._size), 0.999))
            growth = (self._needed_mean(target) / found) ** 2
            groups = min(max(round(groups * min(growth, 8)), fewest), most)
            if not low < groups < high:
                groups = min(max(round(math.sqrt(low * high)), low + 1), high - 1)
        enough = [one.groups for one in self.points.values() if one.power.value >= target - close]
        return min(enough, default=max(self.points))
