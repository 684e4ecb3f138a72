"""An estimator's formula on a design's roster: read once, and then for the rows of each sample."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from peersim.errors import ConfigError, DataError
from peersim.estimators import Estimator
from peersim.formula import Formula
from peersim.formula.factors import Levels, as_levels
from peersim.formula.functions import Dependence
from peersim.formula.members import Variable
from peersim.model.numerics.compiled import Floats
from peersim.sample.groups import codes_of
from peersim.sample.prepare import Prepared
from peersim.sample.roster import Grouping, Roster
from peersim.sample.template import Template
from peersim.simulation.processes.formula import column_of, spellings
from peersim.simulation.processes.ids import Ids
from peersim.simulation.processes.streams import TRIALS, Streams
from peersim.simulation.processes.views import Coding, View, Viewer

if TYPE_CHECKING:
    from peersim.simulation.processes.roster import RosterProcess


class Batch(NamedTuple):
    resamples: list[Grouping] | None
    outcomes: Floats | list[Floats]  # for the members of the roster, or of each resample


class RosterViewer(Viewer):
    """The estimator's members and pools may differ from those of the design."""

    process: "RosterProcess"

    def __init__(self, process: "RosterProcess", estimator: Estimator) -> None:
        super().__init__(process, estimator)
        design = process.example
        formula = self.formula(process.dataset)
        self._drawn = spellings(process.source.outcome, formula, process.dataset)
        if not self._drawn:
            raise ConfigError(
                f"its formula must have '{process.source.outcome}' left of ~. No other column is"
                " drawn anew, so the design's true values say nothing about one."
            )
        prepared = self._whole_data(formula, {})
        if estimator.formula is None and estimator.capabilities.has_coefficients:
            _require_coefficients(process.beta, prepared)
        self.coding = Coding.of([prepared], process, estimator)
        drops_a_level = not prepared.roster.factor_levels.items() <= self.coding.levels.items()
        if drops_a_level:
            prepared = self._whole_data(formula, self.coding.levels)

        roster = prepared.roster
        self._template = Template(prepared, design) if formula.outcome.is_column else None
        # (N,) each of the design's members' place in this roster, or −1.
        self._place = pd.Index(roster.positions).get_indexer(design.positions)

        # What gets new levels in each copy of a pool: the absorbed factor, and other columns.
        ids = Ids(process.dataset, design)
        self._copies_pools = ids.is_within_pools(roster.pool_factor)
        dummies = ids.pool_dummies(formula)
        within_pools = filter(ids.is_within_pools, formula.pools)
        self._second_factors = [factor for factor in within_pools if factor in roster.other_pools]
        self._pool_ids = [use.column for factor in dummies for use in factor.uses()]
        renewed = {factor.name for factor in dummies}
        levels = {name: own for name, own in roster.factor_levels.items() if name not in renewed}
        self._roster = replace(roster, factor_levels=levels)

        has_designs_pools = formula.pools == design.formula.pools and len(formula.pools) == 1
        self._keeps_terms = not self._pool_ids and (has_designs_pools or not formula.pools)
        is_filled_in = not roster.known(use.column for use in formula.uses()).all()
        factors = roster.formula.factors.values()  # with any instruments
        is_by_group = all(factor.depends_on in Dependence.GROUP for factor in factors)
        self._keeps_values = is_by_group and not is_filled_in

    def _whole_data(self, formula: Formula, levels: Levels, trial: int = 0) -> Prepared:
        """Read the data as `fit` would, with a typical outcome."""
        data = self.process.dataset
        design = self.process.example
        outcome = self.process.outcomes(Streams.of_trial(trial), design)[0]
        drawn = dict.fromkeys(self._drawn, column_of(design, outcome, len(data)))
        try:
            roster = self.estimator.read_roster(
                data, formula, design.roles, levels=levels, drawn=drawn
            )
        except DataError:
            if formula.outcome.is_column or trial + 1 == TRIALS:
                raise
            return self._whole_data(formula, levels, trial + 1)  # log(y) fails only on some draws.
        return self.estimator.prepare_roster(roster)

    def batched(self, batch: Batch, *, exact: bool = True) -> list[View]:
        """The whole batch, if its terms can be picked from the roster's.

        Unless they must be `exact`, filled-in values and terms such as scale(x) are picked too.
        """
        resamples, outcomes = batch
        if self._template is None:
            return []
        prepared = self._template.prepared
        if resamples is None:
            sample = self._template.sample(np.asarray(outcomes))
            return [self.coding.view(np.arange(len(sample)), sample, prepared, refit=False)]
        if not self._keeps_terms or (exact and not self._keeps_values):
            return []
        # A resample may lack a category or a level, and is then prepared by itself.
        parts = self._template.resampled(resamples, list(outcomes))
        return [self.coding.view(*part, prepared, refit=True) for part in parts]

    def roster(self, batch: Batch, index: int, levels: Levels) -> Roster:
        """The formula evaluated for one sample. The roster has the `levels` already."""
        roster = self._roster
        design = self.process.example
        resample = None if batch.resamples is None else batch.resamples[index]
        members = design.grouping.members if resample is None else resample.members
        outcome = np.where(design.seen[members], batch.outcomes[index], np.nan)
        is_kept = self._place[members] >= 0
        members = self._place[members[is_kept]]
        if resample is None:
            column = pd.Series(outcome[is_kept], members).reindex(range(len(roster)))
            return roster.regrouped(roster.grouping, dict.fromkeys(self._drawn, column))

        group, copies = pd.factorize(resample.group[is_kept])
        origin = np.empty_like(copies)
        origin[group] = roster.group[members]
        copy = np.zeros_like(copies) if resample.pool is None else resample.pool[copies]
        pool = None
        if roster.pool is not None:
            own = roster.pool[origin]
            pool = codes_of([own, copy] if self._copies_pools else [own])
        columns: dict[Variable, pd.Series] = dict.fromkeys(self._drawn, pd.Series(outcome[is_kept]))
        for factor in self._second_factors:
            codes = roster.columns[factor].cat.codes.to_numpy()[members]
            columns[factor] = as_levels(pd.Series(codes_of([codes, copy[group]])).mask(codes < 0))
        for name in self._pool_ids:  # numbered as in the resample's frame
            is_unknown = roster.columns[name].isna().to_numpy()[members]
            columns[name] = as_levels(pd.Series(copy[group] + 1).mask(is_unknown))
        return roster.regrouped(Grouping(members, group, origin, pool), columns)


def _require_coefficients(beta: dict[str, float], prepared: Prepared) -> None:
    """Refuse an effect of a term that `fit` drops: it would pass for the other terms'."""
    for term, effect in beta.items():
        if effect and term not in prepared.terms:
            raise ConfigError(
                f"'beta' gives {term} an effect, but that term has no coefficient: it is"
                " collinear with the other terms, or the pools absorb it."
            )
