"""What the engine asks of a data-generating process, and how an estimator gets its samples."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, PrivateAttr, field_validator, model_validator

from peersim.errors import PeersimError
from peersim.estimators import Estimator
from peersim.fingerprints import digest
from peersim.formula import Formula, require_columns
from peersim.formula.factors import Levels
from peersim.model.blocks import Blocks
from peersim.model.numerics.compiled import Floats
from peersim.plugins import is_function
from peersim.readers import Dataset, load
from peersim.sample.prepare import Prepared
from peersim.sample.roster import Roster
from peersim.settings import InvalidKeyError, Listed, Number, Settings, Whole
from peersim.simulation import limits
from peersim.simulation.distributions import Distribution, distribution_from
from peersim.simulation.processes.coding import Coding, View, all_levels, union_of_levels
from peersim.simulation.processes.population import Noise, Shape, TrueModel
from peersim.simulation.processes.streams import TRIAL_GROUPS, TRIALS, Streams

Groups = Annotated[
    tuple[Annotated[Whole, Field(ge=5, le=limits.GROUPS)], ...],
    Listed,
    Field(min_length=1, max_length=limits.GROUP_COUNTS),
]
_GroupEffect = Annotated[Distribution, BeforeValidator(lambda keys: distribution_from(keys, 0.25))]
_Error = Annotated[Distribution, BeforeValidator(lambda keys: distribution_from(keys, 1))]


def stream_number(keys: dict[str, Any]) -> int:
    """The number of the random streams that these resolved keys choose."""
    for value in keys.values():
        if is_function(value):
            del value["code"]  # Mending a function must not change its replays.
    return int(digest(keys)[:32], 16)


class Viewer:
    """Prepares a process's samples for one estimator, each from its frame as `fit` would."""

    def __init__(self, process: "Process", estimator: Estimator) -> None:
        self.process = process
        self.estimator = estimator

    def batched(self, batch: Any, *, exact: bool = True) -> Iterable[View]:
        """The samples that can be prepared together, which is quicker. The rest are left out.

        Unless they must be `exact`, they may differ a little from what `fit` makes of their frames.
        """
        needs_own_members = self.estimator.permutation_test is not None
        return () if needs_own_members else self._batched(batch, exact)

    def _batched(self, batch: Any, exact: bool) -> Iterable[View]:
        return ()

    def single(self, batch: Any, index: int) -> View:
        """One sample, prepared by itself, but with the design's levels and names."""
        prepared = self.estimator.prepare_roster(self.roster(batch, index, self.coding.levels))
        return self.coding.view(np.array([index]), prepared.sample, prepared, refit=False)

    def formula(self, data: Dataset) -> Formula:
        """The estimator's own formula, or else the true model's."""
        text = self.estimator.formula or self.process.true_model.formula
        return self.process.parse(text, data)

    def roster(self, batch: Any, index: int, levels: Levels) -> Roster:
        """One sample's members and terms, as the estimator counts them."""
        data = load(self.process.frame(batch, index))
        formula = self.formula(data)
        require_columns(formula.outcome, data)
        roles = self.process.true_model.roles.split_for(data)
        return self.estimator.read_roster(data, formula, roles, levels=levels)

    @cached_property
    def coding(self) -> Coding:
        trials = []
        for batch in self.trial_batches():
            with suppress(PeersimError):  # If all fail, the replications say why.
                trials.append(self.estimator.prepare_roster(self.roster(batch, 0, {})))
                if self._shows_everything(trials[-1]):
                    break
        return self.coding_from(trials)

    def _shows_everything(self, trial: Prepared) -> bool:
        """Whether no other trial could have a level, a category or a term that this one lacks."""
        has_categories = len(trial.sample.cells.levels) == len(self.process.shape.categories)
        return has_categories and not trial.roster.factor_levels and not trial.dropped

    def coding_from(self, trials: Sequence[Prepared]) -> Coding:
        """Learn the coding from trial samples. The factors of the true model keep their levels.

        A term that no trial can estimate is redundant, unless its true effect would pass for that
        of another term with a true value.
        """
        truth = self.process.truth()
        dropped = set()
        needed: set[str] = set()
        for trial in trials:
            needed.update(term for term in trial.terms if term not in trial.dropped)
            for term, others in trial.dropped.items():
                dropped.add(term)
                if truth.get(term) and truth.keys() & others:
                    needed.add(term)
        levels = all_levels([trial.roster.factor_levels for trial in trials])
        levels |= self.process.true_model.factor_levels
        categories = union_of_levels(trial.sample.cells.levels for trial in trials)
        cells = self.process.shape.cells
        if not self.estimator.categories:
            cells = cells.merged()
        model = self.estimator.variance_model
        components = cells.component_names(model, categories) if categories else {}
        return Coding(levels, cells, model, components, frozenset(dropped - needed))

    def trial_batches(self) -> Iterator[Any]:
        """A few single samples, the same in every run, from which the levels are learnt."""
        groups = self.process.shape.own_groups or self.process.groups[0]
        for trial in range(min(TRIALS, math.ceil(TRIAL_GROUPS / groups))):
            with suppress(Exception, SystemExit):  # A user's function may fail now and then.
                yield self.process.draw(Streams.of_trial(trial), groups)


class Process(Settings):
    """Draws samples, and knows their true parameters. Its fields are keys of an experiment.

    A subclass writes the six abstract members, and `takes` if experiments can name it.
    """

    groups: Groups
    lambda_: Annotated[Number, Field(alias="lambda")]
    group_effect: _GroupEffect = Distribution(variance=(0.25,))
    error: _Error = Distribution(variance=(1,))

    # A key decides the random numbers only off its default, so adding one changes no stored run.
    always_in_stream: ClassVar[tuple[str, ...]] = ()
    not_in_stream: ClassVar[tuple[str, ...]] = ("groups",)
    viewer_class: ClassVar[type[Viewer]] = Viewer  # or a subclass that needs no frames
    _viewers: dict[str, Viewer] = PrivateAttr(default_factory=dict)  # Copies share them.

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @property
    @abstractmethod
    def true_model(self) -> TrueModel: ...

    @abstractmethod
    def draw(self, streams: Streams, groups: int) -> Any:
        """Draw a batch of samples, in whatever form `frame` and the viewer take."""

    @abstractmethod
    def frame(self, batch: Any, index: int) -> pd.DataFrame:
        """One sample of a batch, as a researcher would have it."""

    @abstractmethod
    def truth(self) -> dict[str, float]:
        """The true values, by the parameters' names."""

    @abstractmethod
    def describe(self) -> str:
        """One sentence, for the notes of a table."""

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        """Whether an experiment with these keys means this process."""
        return False

    # A subclass may override these six.

    def allows(self, lam: float) -> bool:
        return -1 < lam < 1

    def parse(self, text: str, data: Dataset) -> Formula:
        """Read the true model's formula or an estimator's. In a config, neither may run code."""
        return Formula.parse(text, data, safe=True)

    def warnings(self) -> Iterator[str]:
        """Yield the warnings to give before a run."""
        for key, distribution in self.distributions.items():
            yield from distribution.warnings(key)

    def used_by(self, formulas: Sequence[str], *, gives_frames: bool) -> Self:
        """The process, told of its estimators' own formulas, and whether anyone gets its frames."""
        return self

    def expected_blocks(self, estimator: Estimator) -> tuple[Blocks, Floats] | None:
        """One group's expected likelihood and its δ (1, P), if they are known without trials."""
        return None

    @property
    def data_file(self) -> Path | None:
        return None

    # The rest serve every process as they are.

    @property
    def distributions(self) -> dict[str, Distribution]:
        return {"group_effect": self.group_effect, "error": self.error}

    @property
    def noise(self) -> Noise:
        return Noise(self.group_effect, self.error, self.shape)

    def viewer(self, estimator: Estimator) -> Viewer:
        key = estimator.model_dump_json()
        if key not in self._viewers:
            self._viewers[key] = self.viewer_class(self, estimator)
        return self._viewers[key]

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        keys = super().resolved(defaults=defaults)
        given = keys.keys() & self.distributions.keys()
        return keys | {key: self.distributions[key].resolved(defaults=defaults) for key in given}

    def stream_key(self) -> int:
        """A number that depends on the process, but not on how many groups it draws."""
        chosen = {*self.resolved(defaults=False), *self.always_in_stream} - {*self.not_in_stream}
        return stream_number({key: one for key, one in self.resolved().items() if key in chosen})

    @field_validator("groups")
    @classmethod
    def _sort_groups(cls, groups: tuple[int, ...]) -> tuple[int, ...]:
        if len(set(groups)) < len(groups):
            raise ValueError("must list each number of groups once")
        return tuple(sorted(groups))

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        if not self.allows(self.lambda_):
            problem = f"must be above -1 and below 1 (it is {self.lambda_:g})"
            raise InvalidKeyError(problem, "lambda")
        if min(self.error.variance) < 1e-50:
            raise InvalidKeyError("must be above 0 (at least 1e-50)", "error", "variance")
        if min(self.error.extreme_variances) < 1e-50:
            raise InvalidKeyError("must leave a variance of at least 1e-50", "error", "size_ratio")
        return self

    def _check_variance_counts(self, categories: int, alternative: str) -> None:
        for key, distribution in self.distributions.items():
            if len(distribution.variance) not in (1, categories):
                raise InvalidKeyError(f"must be one number, {alternative}", key, "variance")

    def _check_signals(self, **signals: float) -> None:
        """`signals` has, by key, the size of each part of the outcome besides α and ε."""
        signals["group_effect"] = math.sqrt(max(self.group_effect.extreme_variances))
        errors = math.sqrt(min(self.error.extreme_variances))
        for key, signal in signals.items():
            if signal > limits.SIGNAL_TO_NOISE * errors:
                raise InvalidKeyError(
                    f"must be at most {limits.SIGNAL_TO_NOISE:,.0f} times the error's standard"
                    " deviation in size, or rounding would swamp the errors",
                    key,
                )

    def check_sample_size(self, members: float) -> None:
        """Refuse samples with so many members on average, if they are too large."""
        if members > limits.ROWS:
            problem = f"gives samples of {members:,.0f} members; the limit is {limits.ROWS:,}"
            raise InvalidKeyError(problem, "groups")

    def check_size_ratios(self) -> None:
        """Refuse a `size_ratio` that has no smallest and largest size to move between."""
        for key, distribution in self.distributions.items():
            if not distribution.moves_with_size:
                continue
            if not self.shape.has_known_sizes:
                problem = (
                    "needs the design's smallest and largest group size, which are unknown where a"
                    " function draws the groups, or their sizes are Poisson"
                )
                raise InvalidKeyError(problem, key, "size_ratio")
            cells = self.shape.cells if key == "error" else self.shape.cells.merged()
            if all(len(sizes) == 1 for sizes in cells.sizes_by_category()):
                where = " within some category" if len(cells.levels) > 1 else ""
                raise InvalidKeyError(f"needs groups of different sizes{where}", key, "size_ratio")
