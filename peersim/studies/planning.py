"""How many groups a design needs for the score test to have a given power."""

import json
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import special

from peersim.errors import ConfigError, offer
from peersim.output import FORMATS, Panel, Table, render
from peersim.settings import Number, Settings, Whole, parse
from peersim.simulation.config import limits
from peersim.simulation.config.design import Design
from peersim.simulation.config.experiment import Config, choose_design, designs_of
from peersim.simulation.execution.runner import Resources
from peersim.simulation.summary import LEVEL, share
from peersim.studies.running import run_designs
from peersim.wording import option

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CRITICAL = float(special.ndtri(1 - LEVEL / 2))
_FEWEST_GROUPS = 10
_ROUNDS = 8
_CURVE = (0.25, 0.5, 0.75, 1.5, 2)  # the curve's points, as multiples of the answer


class _Goal(Settings):
    target: Annotated[Number, Field(ge=0.1, le=0.99)]
    max_groups: Annotated[Whole, Field(ge=_FEWEST_GROUPS, le=limits.GROUPS)]


@dataclass(frozen=True, repr=False)
class PowerResult:
    """What `peersim.power` returns.

    `groups` is the number needed, or None if no practical number is enough. `power` is the
    simulated power there, or else at the most groups that were tried. `curve` has the columns
    groups, power, mcse, asymptotic and failed.
    """

    groups: int | None
    power: float
    mcse: float
    target: float
    true_lambda: float
    null_lambda: float
    asymptotic_groups: int
    curve: pd.DataFrame
    notes: list[str]

    def summary(self, format: str = "text") -> str:
        """The answer and the curve as text, markdown, csv, html, latex or json."""
        if format == "json":
            data = vars(self) | {"curve": self.curve.to_dict("records")}
            return json.dumps(data, indent=2, allow_nan=False) + "\n"
        if format not in FORMATS:
            raise ConfigError(f"There is no format '{format}'. {offer([*FORMATS, 'json'])}")
        rows = [
            [f"{row.groups:,}", f"{row.power:.3f}", f"({row.mcse:.3f})", f"{row.asymptotic:.3f}"]
            for row in self.curve.itertuples()
        ]
        table = Table(
            f"Power of the 5% score test of λ = {self.null_lambda:g} when λ = {self.true_lambda:g}",
            ["Groups", "Simulated", "(s.e.)", "Asymptotic"],
            [Panel(None, rows)],
            notes=self.notes,
        )
        return render([table], format)

    def plot(self) -> "Figure":
        """Draw the power curve."""
        from peersim.reporting.plots.by_groups import power_figure

        return power_figure(
            self.curve, self.target, self.groups, self.true_lambda, self.null_lambda
        )

    def __repr__(self) -> str:
        return self.summary()


class _Search:
    """Simulated power by number of groups, guided by the normal approximation.

    There the test's mean is √R times a constant, so each simulated power implies that constant, and
    with it a better guess at R.
    """

    def __init__(self, design: Design, resources: Resources) -> None:
        self.design, self.resources = design, resources
        distance = abs(design.process.lambda_ - design.tested_lambda)
        self.drift = distance / math.sqrt(design.process.lambda_variance())
        self.points: dict[int, dict[str, float]] = {}

    def power(self, groups: int) -> float:
        if groups not in self.points:
            design = self.design.with_groups(groups)
            run = run_designs([design], self.resources, None, False)
            (draws,) = run.draws(design.name, groups).values()
            pvalues = draws.pvalues.get("score", np.full(design.replications, np.nan))
            rate, mean = share(pvalues < LEVEL), self.drift * math.sqrt(groups)
            self.points[groups] = {
                "groups": groups,
                "power": rate.value,  # A failed fit rejects nothing.
                "mcse": rate.mcse,
                "asymptotic": float(
                    special.ndtr(mean - _CRITICAL) + special.ndtr(-mean - _CRITICAL)
                ),
                "failed": float(np.isnan(pvalues).mean()),
            }
        return self.points[groups]["power"]

    def solve(self, target: float, start: int, fewest: int, most: int) -> int:
        """Return the simulated number of groups whose power is nearest the target."""
        close = math.sqrt(target * (1 - target) / self.design.replications)
        groups, low, high = start, fewest - 1, most + 1
        for _ in range(_ROUNDS):
            power = self.power(groups)
            low, high = (groups, high) if power < target else (low, groups)
            if abs(power - target) <= close or high - low <= 1:
                break
            growth = (_needed_mean(target) / _needed_mean(min(max(power, LEVEL), 0.999))) ** 2
            groups = min(max(round(groups * min(growth, 8)), fewest), most)
            if not low < groups < high:
                groups = min(max(round(math.sqrt(low * high)), low + 1), high - 1)
        enough = [groups for groups in self.points if self.power(groups) >= target - close]
        return min(enough, default=max(self.points))


def _needed_mean(power: float) -> float:
    return _CRITICAL + float(special.ndtri(power))


def _doubts(design: Design) -> list[str]:
    return [
        f"Do not plan on this: with '{key}' the QMLE's model is wrong. The test may then reject a"
        " true λ far more than 5% of the time, and its bias is counted here as power."
        for key in design.process.violations()
    ]


def power(
    config: Config,
    *,
    null_lambda: float | None = None,
    target: float = 0.8,
    replications: int = 4000,
    max_groups: int = 20_000,
    design: str | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    progress: bool = True,
) -> PowerResult:
    """Find the number of groups at which the QMLE's 5% score test has the `target` power.

    The test is of λ = `null_lambda`, which defaults to the experiment's own, or else to 0. The
    experiment's `groups` and `estimators` play no part; `design` chooses one design of a sweep.
    """
    goal = parse(_Goal, {"target": target, "max_groups": max_groups})
    resources = parse(Resources, {"jobs": jobs, "progress": progress})
    overrides = {"null_lambda": null_lambda, "replications": replications, "seed": seed}
    chosen = choose_design(designs_of(config, estimators=["qmle"], **overrides), design)
    chosen = chosen.model_copy(update={"null_lambda": chosen.null_lambda or 0.0})
    if abs(chosen.process.lambda_ - chosen.tested_lambda) < 1e-12:
        raise ConfigError(
            f"The true λ and the tested λ are both {chosen.tested_lambda:g}, so there is nothing to"
            " detect. Set 'lambda' to the effect that you hope to find, or change"
            f" {option('null_lambda')}."
        )

    search = _Search(chosen, resources)
    fewest = max(_FEWEST_GROUPS, 2 * chosen.process.categories)
    most = max(min(goal.max_groups, int(limits.ROWS / chosen.process.mean_size)), fewest)
    asymptotic = math.ceil((_needed_mean(goal.target) / search.drift) ** 2)
    groups = search.solve(goal.target, min(max(asymptotic, fewest), most), fewest, most)
    point = search.points[groups]
    reached = point["power"] >= goal.target - 2 * point["mcse"]
    for multiple in _CURVE if reached else (0.1, 0.3):
        search.power(min(max(round(multiple * groups), fewest), most))

    found = f"{point['power']:.3f} (Monte Carlo error {point['mcse']:.3f})"
    if not reached:
        notes = [
            f"No practical number of groups is enough for a power of {goal.target:g}: with"
            f" {groups:,} it is {found}. Smaller or more varied groups would help, and"
            f" {option('max_groups')} looks further."
        ]
    elif groups == fewest:
        notes = [f"{groups} groups, the fewest that are tried, already give a power of {found}."]
    else:
        notes = [
            f"{groups:,} groups are needed for a power of {goal.target:g}: simulated, {found}."
        ]
    notes.append(
        f"The information matrix alone suggests {asymptotic:,}. Each point has {replications:,}"
        f" replications. {chosen.process.describe()}"
    )
    notes += _doubts(chosen)
    curve = pd.DataFrame([search.points[key] for key in sorted(search.points)])
    if curve["failed"].any():
        notes.append(
            f"Up to {curve['failed'].max():.2%} of fits failed, and count as not rejecting."
        )
    return PowerResult(
        groups if reached else None,
        point["power"],
        point["mcse"],
        goal.target,
        chosen.process.lambda_,
        chosen.tested_lambda,
        asymptotic,
        curve,
        notes,
    )
