"""How many groups a design needs for a test of λ to have a given power."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, field_validator
from scipy import special

from peersim.errors import ConfigError, EstimationError, suggest
from peersim.estimators import Qmle
from peersim.formula import syntax
from peersim.inference.registry import TESTS
from peersim.model.variances import LARGEST_RATIO
from peersim.notes import Note
from peersim.output import Panel, Table
from peersim.printing import Audience, Page, Printout, Result, json_printout
from peersim.settings import Number, Settings, Whole, parse, spelling
from peersim.simulation import limits
from peersim.simulation.config.design import Design
from peersim.simulation.config.experiment import (
    Config,
    FilePath,
    choose_design,
    designs_of,
    documents_of,
)
from peersim.simulation.config.trials import lambda_variance
from peersim.simulation.execution.runner import Resources, run_in_memory
from peersim.simulation.monte_carlo import UNDEFINED, largest_share_error, share
from peersim.simulation.processes.population import Noise, true_components
from peersim.simulation.statistics import size_of
from peersim.wording import named, option

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_GROUPS = 10
_TRIAL_GROUPS = 200  # with which to try a user's function, if the experiment gives no number
_ROUNDS = 8
_MOST_FAILED = 0.5  # Past this share, the fits that are left say too little about the power.
_MODEL_OPTIONS = {
    "formula",
    "likelihood",
    "missing",
    "group_effect",
    "error_variance",
    "group_variance",
}
_CURVE = (0.25, 0.5, 0.75, 1.5, 2)  # the curve's points, as multiples of the answer


class _Goal(Settings):
    target: Annotated[Number, Field(ge=0.1, le=0.99)]
    max_groups: Annotated[Whole, Field(ge=_FEWEST_GROUPS, le=limits.GROUPS)]
    test: str

    @field_validator("test")
    @classmethod
    def _check_test(cls, test: str) -> str:
        tests = [name for name in TESTS if TESTS[name].of_lambda]
        if spelling(test) not in tests:
            raise ValueError(f"cannot be '{test:.60}'. {suggest(test, tests)}")
        return spelling(test)


@dataclass(frozen=True, repr=False)
class PowerResult(Result):
    """What `peersim.power` returns.

    Attributes
    ----------
    groups : int or None
        The number needed, or None if no practical number is enough.
    power, mcse : float
        The simulated power there, or else at the most groups tried, and its Monte Carlo error.
    target, true_lambda, null_lambda : float
        The power wanted, the design's λ and the λ that is tested.
    asymptotic_groups : int
        The number that the information matrix alone suggests.
    curve : DataFrame
        A row for each number of groups that was simulated, with the columns `groups`, `power`,
        `mcse`, `asymptotic` and `failed`. The power is among the fits that did not fail, and is NaN
        where most did.
    notes : list of str
        The answer in words, and any reason not to rely on it.
    test : str
        The test's name.
    level : float
        The experiment's `level`. The test's is one less that.

    Examples
    --------
    >>> plan = peersim.power(config, replications=100, jobs=1)
    >>> plan.groups in plan.curve["groups"].values
    True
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
    test: str
    level: float
    _notes: Sequence[Note]

    _exports = ("json",)

    def summary(self, format: str = "text") -> Printout:
        """The answer and the curve as a table.

        Parameters
        ----------
        format : {"text", "markdown", "csv", "html", "latex", "json"}, default "text"

        Returns
        -------
        str
        """
        return self._printout(format)

    def _export(self, format: str) -> Printout:
        curve = self.curve.astype(object).where(self.curve.notna(), None)
        data = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return json_printout(data | {"curve": curve.to_dict("records")})

    def _page(self, audience: Audience) -> Page:
        rows = [
            [f"{row.groups:,}", *_simulated(row.power, row.mcse), f"{row.asymptotic:.3f}"]
            for row in self.curve.itertuples()
        ]
        table = Table(
            f"Power of the {100 * size_of(self.level):g}% {TESTS[self.test].label} of λ ="
            f" {self.null_lambda:g} when λ = {self.true_lambda:g}",
            ["Groups", "Simulated", "(s.e.)", "Asymptotic"],
            [Panel(None, rows)],
            notes=self.notes,
        )
        return Page([table], self._notes)

    def plot(self) -> "Figure":
        """Draw the power curve.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from peersim.studies.reports.plots import power_figure

        lambdas = self.true_lambda, self.null_lambda
        test = TESTS[self.test].label, size_of(self.level)
        return power_figure(self.curve, self.target, self.groups, *lambdas, *test)


def _simulated(power: float, mcse: float) -> list[str]:
    """A power of 0 or 1 has no estimate of its error."""
    if math.isnan(power):
        return ["n/a", ""]
    return [f"{power:.3f}", f"({mcse:.3f})" if mcse else ""]


class _Search:
    """Simulated power by number of groups, guided by the normal approximation.

    There the test's mean is √R times a constant, so each simulated power implies that constant, and
    with it a better guess at R.
    """

    def __init__(self, design: Design, estimator: Qmle, resources: Resources) -> None:
        self.design = design.model_copy(update={"estimators": (estimator,), "is_exact": False})
        self.resources = resources
        self.size = size_of(design.level)
        self.critical = float(special.ndtri(1 - self.size / 2))
        distance = abs(design.process.lambda_ - design.tested_lambda)
        self.drift = distance / math.sqrt(lambda_variance(design.process, estimator))
        self.points: dict[int, dict[str, float]] = {}
        self.causes: Counter[str] = Counter()  # of the failed fits

    @property
    def commonest_cause(self) -> str:
        return self.causes.most_common(1)[0][0]

    def needed_mean(self, power: float) -> float:
        """The mean of a normal statistic at which the test has this power."""
        return self.critical + float(special.ndtri(power))

    def power(self, groups: int) -> float:
        """The rejection rate among the fits that did not fail, or NaN if most did."""
        if groups not in self.points:
            draws = run_in_memory(_with_groups(self.design, groups), self.resources)
            pvalues = next(iter(draws.pvalues.values()), np.full(len(draws.replications), np.nan))
            failed = np.isnan(pvalues)
            for k in draws.replications[failed].tolist():
                self.causes[draws.messages.get(k, "the test had no value").rstrip(".")] += 1
            rate = share(pvalues[~failed] <= self.size)
            if failed.mean() > _MOST_FAILED:
                rate = UNDEFINED
            mean = self.drift * math.sqrt(groups)
            tails = special.ndtr(mean - self.critical) + special.ndtr(-mean - self.critical)
            self.points[groups] = {
                "groups": groups,
                "power": rate.value,
                "mcse": rate.mcse,
                "asymptotic": float(tails),
                "failed": float(failed.mean()),
            }
        return self.points[groups]["power"]

    def solve(self, target: float, start: int, fewest: int, most: int) -> int:
        """Return the simulated number of groups whose power is nearest the target."""
        close = math.sqrt(target * (1 - target) / self.design.replications)
        groups = start
        low = fewest - 1  # the most groups that are known to be too few
        high = most + 1  # the fewest that are known to be enough
        for _ in range(_ROUNDS):
            power = np.nan_to_num(self.power(groups))  # Where fits fail, more groups may help.
            if power < target:
                low = groups
            else:
                high = groups
            if abs(power - target) <= close or high - low <= 1:
                break
            found = self.needed_mean(min(max(power, self.size), 0.999))
            growth = (self.needed_mean(target) / found) ** 2
            groups = min(max(round(groups * min(growth, 8)), fewest), most)
            if not low < groups < high:
                groups = min(max(round(math.sqrt(low * high)), low + 1), high - 1)
        enough = [groups for groups in self.points if self.power(groups) >= target - close]
        return min(enough, default=max(self.points))


def _with_groups(design: Design, groups: int) -> Design:
    process = design.process.model_copy(update={"groups": (groups,)})
    return design.model_copy(update={"process": process})


def _estimator(design: Design, test: str) -> Qmle:
    """The QMLE, with the model of the experiment's first estimator that offers the test."""
    able = (one for one in design.estimators if test in one.capabilities.offers)
    model = next(able, Qmle()).model_dump(include=_MODEL_OPTIONS)
    return Qmle(tests=(test,), **model)


def _missed_variances(noise: Noise, estimator: Qmle) -> dict[str, bool]:
    """For each key that can put a variance outside the QMLE's model, whether it does."""
    misses_effects, misses_errors = (
        len(true_components(components, variance)) < len(components)
        for components, variance in noise.components(estimator.variance_model)
    )
    effects = noise.group_effect
    is_too_steep = not 1 / LARGEST_RATIO <= noise.error.size_ratio <= LARGEST_RATIO
    is_from_ratio = effects.moves_with_size and estimator.group_variance != "size"
    return {
        "group_effect: false": not estimator.group_effect and max(effects.variance) > 0,
        "group_effect.size_ratio": misses_effects and is_from_ratio,
        "group_effect.variance": misses_effects and not is_from_ratio,
        "error.size_ratio": misses_errors or is_too_steep,
    }


def _cautions(design: Design, estimator: Qmle) -> Iterator[Note]:
    """Give the reasons not to rely on the answer."""
    (test,) = estimator.tests
    process = design.process
    *_, after_bar = syntax.split(estimator.formula or process.true_model.formula)
    pools = after_bar is not None
    drops_rows = estimator.treats_missing(pools=pools) == "drop"
    broken = {
        **_missed_variances(process.noise, estimator),
        "missing: drop": drops_rows and process.shape.seen_share < 1,
    }
    for key in [*process.true_model.violations, *filter(broken.get, broken)]:
        yield Note.of("power_of_wrong_model", key=key)
    if pools and estimator.likelihood == "full" and test != "robust_lr":
        yield Note.of("power_of_full_likelihood")
    if not any(test in one.capabilities.offers for one in design.estimators):
        yield Note.of("power_of_default_qmle", estimators=[one.name for one in design.estimators])
    if estimator.formula is not None:
        yield Note.of("power_of_own_formula", formula=estimator.formula)


def power(
    config: Config,
    *,
    null_lambda: float | None = None,
    target: float = 0.8,
    test: str = "score",
    replications: int = 4000,
    max_groups: int = 20_000,
    design: str | None = None,
    functions: FilePath | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    progress: bool = True,
) -> PowerResult:
    """Find the number of groups at which the QMLE's `test` has the `target` power.

    Parameters
    ----------
    config : path, mapping or Experiment
        Its `lambda` is the effect to detect. It needs no `groups`, and the groups or pools of
        a file or frame are resampled. Its first QMLE gives the test's `formula`, `likelihood`,
        `missing`, `group_effect`, `error_variance` and `group_variance`. The test is at 5%, or
        one less the experiment's `level`.
    null_lambda : float, optional
        The λ that is tested. By default the experiment's own, or else 0.
    target : float, default 0.8
        The power wanted, from 0.1 to 0.99.
    test : {"score", "score_set", "robust_lr", "lr"}, default "score"
        `robust_lr` is the test that `FitResult.lr_interval` inverts.
    replications : int, default 4000
        At each number of groups that is tried.
    max_groups : int, default 20000
        The most groups to consider.
    design : str, optional
        The design's name, where there are several.
    functions, seed, jobs, progress
        As for `run`.

    Returns
    -------
    PowerResult

    Raises
    ------
    EstimationError
        If most fits fail, so that the power is not known.

    Examples
    --------
    >>> plan = peersim.power(config, replications=100, jobs=1)
    >>> 20 < plan.groups < 500
    True
    """
    goal = parse(_Goal, {"target": target, "max_groups": max_groups, "test": test})
    resources = parse(Resources, {"jobs": jobs, "progress": progress})
    given: dict[str, Any] = {"replications": replications, "seed": seed}
    given |= dict.fromkeys(["null_lambda", "nulls.lambda"], null_lambda)  # It replaces either.
    documents = documents_of(config, functions)
    designs = designs_of(
        documents, check_estimators=False, defaults={"groups": _TRIAL_GROUPS}, **given
    )
    chosen = choose_design(designs, design)
    estimator = _estimator(chosen, goal.test)
    chosen = chosen.model_copy(update={"null_lambda": chosen.null_lambda or 0.0})
    if abs(chosen.process.lambda_ - chosen.tested_lambda) < 1e-12:
        raise ConfigError(
            f"The true λ and the tested λ are both {chosen.tested_lambda:g}, so there is nothing to"
            " detect. Set 'lambda' to the effect that you hope to find, or change"
            f" {option('null_lambda')}."
        )
    size = size_of(chosen.level)
    if goal.target <= size:
        raise ConfigError(
            f"{named('target')} must be above {size:g}: at a 'level' of {chosen.level:g}, the test"
            " rejects that often even if the null is true."
        )

    search = _Search(chosen, estimator, resources)
    shape = chosen.process.shape
    fewest = max(_FEWEST_GROUPS, 2 * len(shape.categories))
    most = max(min(goal.max_groups, int(limits.ROWS / shape.mean_size)), fewest)
    asymptotic = math.ceil((search.needed_mean(goal.target) / search.drift) ** 2)
    groups = search.solve(goal.target, min(max(asymptotic, fewest), most), fewest, most)
    point = search.points[groups]
    if math.isnan(point["power"]):
        raise EstimationError(
            f"The power cannot be found: with {groups:,} groups, {point['failed']:.0%} of the fits"
            f" failed. The commonest cause: {search.commonest_cause}."
        )
    reached = point["power"] >= goal.target - 2 * point["mcse"]
    for multiple in _CURVE if reached else (0.1, 0.3):
        search.power(min(max(round(multiple * groups), fewest), most))

    error = point["mcse"] or largest_share_error(round(replications * (1 - point["failed"])))
    found = Note.of(
        "simulated_power", power=point["power"], error=error, is_bound=not point["mcse"]
    )
    if not reached:
        answer = Note.of("power_not_reached", groups=groups, target=goal.target, power=found)
    elif groups == fewest:
        answer = Note.of("fewest_groups_suffice", groups=groups, power=found)
    else:
        answer = Note.of("groups_needed", groups=groups, target=goal.target, power=found)
    samples = _with_groups(chosen, groups).process.describe()
    basis = Note.of("power_legend", groups=asymptotic, replications=replications, samples=samples)
    notes = [answer, basis, *_cautions(chosen, estimator)]
    curve = pd.DataFrame([search.points[key] for key in sorted(search.points)])
    if most_failed := curve["failed"].max():
        failed = {"most": most_failed, "share": point["failed"], "cause": search.commonest_cause}
        notes.append(Note.of("power_failures", groups=groups, **failed))
    return PowerResult(
        groups if reached else None,
        point["power"],
        point["mcse"],
        goal.target,
        chosen.process.lambda_,
        chosen.tested_lambda,
        asymptotic,
        curve,
        list(map(str, notes)),
        goal.test,
        chosen.level,
        notes,
    )
