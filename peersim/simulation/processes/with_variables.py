"""Processes with `variables`, which draw a whole batch as one frame, and read it as `fit` would.

Every draw has a stream that is named after it. So designs share their random numbers, whatever
their other keys.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.random import Generator
from pydantic import Field
from scipy import special

from peersim.errors import ConfigError, DataError, PeersimError, suggest, without_values
from peersim.formula import Formula, explaining, syntax
from peersim.formula.functions import Dependence
from peersim.formula.members import Members
from peersim.model.numerics import segments
from peersim.model.numerics.compiled import Floats, Ints
from peersim.readers import Dataset, load
from peersim.sample.groups import Roles
from peersim.sample.listing import read_roster
from peersim.sample.roster import Grouping, Roster
from peersim.settings import InvalidKeyError, Listed
from peersim.simulation.distributions import Distribution, Unit
from peersim.simulation.processes.formula import (
    FormulaProcess,
    column_of,
    errors_under_key,
    fullest_of,
    multipliers,
    outcome_column,
    signal_of,
    solve,
)
from peersim.simulation.processes.groups import DrawnGroups
from peersim.simulation.processes.population import Shape
from peersim.simulation.processes.roster import OnRoster
from peersim.simulation.processes.stacked import FrameBatch, StackViewer, can_be_read_together
from peersim.simulation.processes.streams import TRIAL_GROUPS, TRIALS, Streams, generators
from peersim.simulation.processes.variables import (
    MOST_VALUES,
    Definitions,
    Units,
    VariableError,
    Variables,
)


class VariablesProcess(FormulaProcess):
    """A subclass says who the members are. This draws their variables and their outcome."""

    variables: Definitions = Field(default_factory=dict)

    viewer_class = StackViewer

    @property
    @abstractmethod
    def checked_variables(self) -> Variables: ...

    @property
    @abstractmethod
    def outcome(self) -> str:
        """The name of its column."""

    @abstractmethod
    def draw_members(self, streams: Streams, groups: int) -> tuple[FrameBatch, Units]:
        """The rows of a batch, before it has its variables. An outcome that is not seen is NaN."""

    @property
    def pool_variance(self) -> float:
        return 0.0

    def stream_key(self) -> int:
        return 0

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        variables = {
            name: one if isinstance(one, str) else one.resolved(defaults=defaults)
            for name, one in self.variables.items()
        }
        return super().resolved(defaults=defaults) | {"variables": variables}

    def check_sample_size(self, members: float) -> None:
        super().check_sample_size(members)
        values = members * len(self.variables)
        if values > MOST_VALUES:
            problem = f"has {values:,.0f} values in a sample; the limit is {MOST_VALUES:,}"
            raise InvalidKeyError(problem, "variables")

    def formula_of_ids(self, data: Dataset, *, with_pools: bool) -> Formula:
        """The true formula without its terms, which can be read before the variables are drawn."""
        with errors_under_key("formula"), explaining(self.formula):
            left, _, pools = syntax.split(self.formula)
            text = f"{left}~ 1 |{pools}" if with_pools and pools else f"{left}~ 1"
            return Formula.parse(text, data, safe=True)

    def describe_model(self) -> str:
        return "; ".join([*self.checked_variables.describe(), super().describe_model()])

    def with_variables(self, shape: Shape) -> Shape:
        """The shape of its samples, from that of their groups."""
        formulas = self.checked_variables.expressions.values()
        is_by_group = all(formula.outcome.depends_on in Dependence.GROUP for formula in formulas)
        is_drawn = self.category in self.variables
        return replace(
            shape,
            categories=self.example.levels if is_drawn else shape.categories,
            sizes_by_category=() if is_drawn else shape.sizes_by_category,
            variables=shape.variables + len(self.variables),
            is_batched=shape.is_batched and is_by_group and can_be_read_together(self.example),
        )

    def draw_covariates(self, streams: Streams, groups: int) -> tuple[FrameBatch, Units]:
        variables = self.checked_variables
        batch, units = self.draw_members(streams, groups)
        columns = dict(batch.frame.items())
        columns |= variables.draw(streams, units, load(batch.frame))
        return batch._replace(frame=pd.DataFrame(columns, copy=False)), units

    def draw(self, streams: Streams, groups: int) -> FrameBatch:
        batch, units = self.draw_covariates(streams, groups)
        roster = batch.read(self.example, partial(read_roster, missing="model"))

        def of_roster(values: Floats) -> Floats:
            has_every_row = len(roster) == units.rows
            return values if has_every_row else units.as_column(values)[roster.positions]

        def standardised(key: str, per: Unit) -> Floats:
            return of_roster(_standardised(self.distributions[key], streams.named(key), units, per))

        variances = self.variances_of(roster)
        error_sd = np.sqrt(variances.error)
        errors = standardised("error", "member")
        effects = np.empty((1, len(roster.size)))
        effects[0, roster.group] = standardised("group_effect", "group")
        effects *= np.sqrt(variances.group_effect)
        signal = signal_of(roster, self.beta, slice(None))
        if self.pool_variance:
            pool_effects = units.draw(streams.named("pools"), "pool")
            signal += np.sqrt(self.pool_variance) * of_roster(pool_effects)
        unlisted = np.zeros_like(effects)
        within, between = multipliers(self.lambda_, roster.size)
        solve(
            errors[None],
            signal,
            error_sd,
            effects,
            unlisted,
            roster.group,
            roster.size,
            within,
            between,
        )
        batch.frame[self.outcome] = column_of(roster, errors, units.rows)
        return batch

    def frame(self, batch: FrameBatch, index: int) -> pd.DataFrame:
        return batch.part(index, index + 1).frame.copy()


def _standardised(distribution: Distribution, streams: Streams, units: Units, per: Unit) -> Floats:
    def transform(rng: Generator, normals: Floats) -> Floats:
        distribution.reshape(rng, normals)
        return normals

    return units.draw(streams, per, None if distribution.is_normal else transform)


@contextmanager
def _refusing_trial() -> Iterator[None]:
    """Report why a trial sample cannot be drawn, as a fault of a variable or of the formula."""
    try:
        yield
    except VariableError as error:
        raise InvalidKeyError(f"is refused: {error}", "variables", error.name) from None
    except PeersimError as error:
        raise InvalidKeyError(f"is refused. {without_values(error)}", "formula") from None


class VariablesInDrawnGroups(VariablesProcess, DrawnGroups):
    """The ids are `group` and `pool`, and any categories that the keys make are in `category`."""

    group: Annotated[tuple[Literal["group"], ...], Listed, Field(exclude=True)] = ("group",)

    foreign_keys: ClassVar[dict[str, str]] = dict.fromkeys(
        ("covariates", "group_effect_on_x1", "peer_mean"),
        "is for the paper's design. Here 'variables' and 'formula' say what the model is",
    )

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        has_model = "variables" in keys or {"formula", "group_size"} <= keys.keys()
        return has_model and "data" not in keys

    @property
    def pool_variance(self) -> float:
        return self.pools.variance if self.pools else 0.0

    @property
    def makes_categories(self) -> bool:
        """Whether its keys do, and not a variable."""
        return len(self.levels) > 1 and self.category not in self.variables

    @property
    def roles(self) -> Roles:
        return Roles(
            group=self.group, category="category" if self.makes_categories else self.category
        )

    @cached_property
    def _ids(self) -> list[str]:
        has = {"group": True, "category": self.makes_categories, "pool": self.pools is not None}
        return [name for name in has if has[name]]

    @cached_property
    def outcome(self) -> str:
        data = load(dict.fromkeys(self._ids, (0,)))
        outcome = outcome_column(self.formula_of_ids(data, with_pools=False), data)
        if outcome in self._ids:
            raise InvalidKeyError(f"cannot have '{outcome}' left of ~: it is an id", "formula")
        return outcome

    @cached_property
    def checked_variables(self) -> Variables:
        if self.category not in (None, *self.variables, *self._ids):
            hint = suggest(str(self.category), self.variables)
            raise InvalidKeyError(f"must name a variable. {hint}", "category")
        drawn = self.variables.get(self.category or "")
        if isinstance(drawn, Distribution) and drawn.per == "member":
            problem = f"names '{self.category}', which varies within a group. Give it 'per: group'"
            raise InvalidKeyError(problem, "category")
        if self.category in self.variables and self.category_from_size:
            raise InvalidKeyError("cannot go with 'category': keep one", "category_from_size")
        self.check_sample_size(self.groups[-1] * self.shape_of_groups().mean_size)
        data = load(dict.fromkeys(self._ids, (0,)))
        has_pools = self.pools is not None
        return Variables(
            self.variables, data, outcome=self.outcome, ids=self._ids, has_pools=has_pools
        )

    @cached_property
    def example(self) -> Roster:
        """From several trials, if one may lack a level or a category."""
        groups = self.groups[0]
        trials: list[Roster] = []
        with _refusing_trial():
            for trial in range(TRIALS):
                try:
                    batch, _ = self.draw_covariates(Streams.of_trial(trial), groups)
                    trials.append(self.read(load(batch.frame)))
                except DataError:
                    if trial + 1 == TRIALS and not trials:
                        raise
                    continue
                may_lack_levels = trials[0].factor_levels or self.category in self.variables
                if not may_lack_levels or len(trials) * groups >= TRIAL_GROUPS:
                    break
        return fullest_of(trials)

    @cached_property
    def shape(self) -> Shape:
        shape = self.shape_of_groups()
        if not self.makes_categories:
            shape = replace(shape, categories=self.example.levels, sizes_by_category=())
        return self.with_variables(replace(shape, variables=1 + len(self.example.terms)))

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if self.pool_variance and not self.example.formula.pools:
            yield (
                "The pools have effects, which 'formula' does not absorb, so the groups of a pool"
                " are not independent. End it with | pool, or set 'pools.variance' to 0."
            )

    def describe(self) -> str:
        parts = [self.group_size.describe()]
        parts += self.describe_categories() if self.makes_categories else []
        parts += [*self.describe_pools_and_gaps(), self.describe_model()]
        return f"Groups of {'; '.join(parts)}."

    def draw_members(self, streams: Streams, groups: int) -> tuple[FrameBatch, Units]:
        sizes = self.group_size.draw_each(
            generators(streams.named("group_size").for_groups), groups
        )
        group = np.repeat(np.arange(sizes.size), sizes.ravel())
        number = np.broadcast_to(np.arange(groups), sizes.shape)  # of each group in its sample
        ids = {"group": number}
        if self.makes_categories:
            ids["category"] = self._categories(streams.named("category"), sizes)
        pool = None
        if self.pools:
            ids["pool"] = number // self.pools.groups
            pool = segments.through_batch(ids["pool"]).ravel()
        rows = len(group)
        members = Members(
            np.arange(rows), group, np.ones(rows, dtype=bool), {}, sizes.ravel(), pool
        )
        units = Units(members, segments.bounds_of(sizes.sum(axis=1)), rows)

        columns: dict[str, np.ndarray] = {
            name: (codes + 1).ravel()[group] for name, codes in ids.items()
        }
        columns[self.outcome] = np.zeros(rows)
        if self.missing_outcomes:
            normals = units.draw(streams.named("missing_outcomes"))
            columns[self.outcome][normals < special.ndtri(self.missing_outcomes)] = np.nan
        return FrameBatch(pd.DataFrame(columns, copy=False), units.bounds, groups, members), units

    def _categories(self, streams: Streams, sizes: Ints) -> Ints:
        """By size, or else at random in equal shares. Shape (B, R)."""
        if self.category_from_size:
            return self.category_by_size(sizes)
        places = [rng.permutation(sizes.shape[1]) for rng in generators(streams.for_groups)]
        return np.array(places) % len(self.levels)


class VariablesOnRoster(OnRoster, VariablesProcess):
    """A variable is added to the data, or replaces their column of its name."""

    _variables: Variables

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        return "data" in keys and keys.get("variables") is not None

    @cached_property
    def dataset(self) -> Dataset:
        """With one trial's variables."""
        data = self.load()
        formula = self.formula_of_ids(data, with_pools=True)
        with errors_under_key("data"):
            roles = Roles(group=self.group).split_for(data)
            roster = read_roster(data, formula, roles, missing="model")
        variables = Variables(
            self.variables,
            data,
            outcome=outcome_column(formula, data),
            ids=[data.header(name) for names in (roles.group, *formula.pools) for name in names],
            has_pools=roster.pool is not None,
        )
        self._variables = variables
        units = _units(roster, [roster.grouping], [roster.positions], [len(data)])
        with _refusing_trial():
            return data.with_columns(variables.draw(Streams.of_trial(0), units, data))

    @cached_property
    def checked_variables(self) -> Variables:
        _ = self.dataset
        return self._variables

    @cached_property
    def shape(self) -> Shape:
        """It must not read `source`, which depends on estimators that are not known yet."""
        data = self.dataset
        shape = Shape.of(self.example)
        has_gaps = any(data.values(name).hasnans for name in self.checked_variables.inputs)
        width = max(shape.variables, len(data.columns))
        return self.with_variables(replace(shape, variables=width, is_batched=not has_gaps))

    @property
    def outcome(self) -> str:
        return self.source.outcome

    @property
    def drawn_columns(self) -> set[str]:
        return super().drawn_columns | self.variables.keys()

    def formulas(self, data: Dataset) -> list[Formula]:
        return [*super().formulas(data), *self.checked_variables.expressions.values()]

    def draw_members(self, streams: Streams, groups: int) -> tuple[FrameBatch, Units]:
        roster = self.example
        source = self.source
        if self.groups:
            if any(name and name not in source.frame for name in source.ids):
                raise ConfigError(
                    "With 'variables', each copy of a resampled group or pool needs a new id, but a"
                    " formula or a variable reads the ids' values. Give it a copy of that column."
                )
            rngs = generators(streams.named("groups").for_groups)
            groupings = [roster.resample(rng, groups) for rng in rngs]
            outcome = np.where(roster.seen, 0.0, np.nan)
            frames = [self.resampled_frame(one, outcome[one.members]) for one in groupings]
            positions = [np.arange(len(frame)) for frame in frames]
        else:
            groupings = [roster.grouping] * len(streams)
            unseen = column_of(roster, np.zeros(len(roster)), len(source.frame))
            frames = [source.frame.assign(**{source.outcome: unseen})] * len(streams)
            positions = [roster.positions] * len(streams)
        rows = list(map(len, frames))
        bounds = segments.bounds_of(np.array(rows))
        batch = FrameBatch(pd.concat(frames, ignore_index=True), bounds, groups)
        return batch, _units(roster, groupings, positions, rows)


def _units(
    roster: Roster, groupings: Sequence[Grouping], positions: Sequence[Ints], rows: Sequence[int]
) -> Units:
    """Join samples of a roster. Each has so many `rows`, and its members at these `positions`."""

    def through_batch(numbers: Sequence[Any], counts: Sequence[int]) -> Ints:
        starts = segments.bounds_of(np.array(counts))
        return np.concatenate([own + start for own, start in zip(numbers, starts, strict=False)])

    group = through_batch([one.group for one in groupings], [len(one.origin) for one in groupings])
    pools = [one.pool for one in groupings if one.pool is not None]
    members = Members(
        positions=through_batch(positions, rows),
        group=group,
        seen=np.ones(len(group), dtype=bool),
        columns={},
        size=np.bincount(group),
        pool=through_batch(pools, [own.max() + 1 for own in pools]) if pools else None,
    )
    return Units(members, segments.bounds_of(np.array(list(map(len, positions)))), sum(rows))
