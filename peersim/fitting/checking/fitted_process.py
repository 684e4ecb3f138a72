"""A fitted model as a process: the fit's own groups and covariates, at its estimates."""

from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field, InstanceOf

from peersim.data.template import Template
from peersim.errors import ConfigError
from peersim.fitting.estimating.estimation import Estimation, Rows
from peersim.model.numerics.compiled import Floats
from peersim.parameters import PEER_EFFECT, Role
from peersim.simulation.config.distributions import Distribution
from peersim.simulation.processes.base import Process
from peersim.simulation.processes.formula import column_of
from peersim.simulation.processes.noise import Variances
from peersim.simulation.processes.outcomes import draw_outcomes
from peersim.simulation.processes.records import Shape, TrueModel
from peersim.simulation.processes.streams import Streams
from peersim.simulation.processes.views import View, Viewer
from peersim.wording import option


class _FittedViewer(Viewer):
    process: "FittedProcess"

    def batched(self, batch: Floats, *, exact: bool = True) -> list[View]:
        template = self.process.template
        return [View(np.arange(len(batch)), template.sample(batch), template.prepared)]


class FittedProcess(Process):
    template: InstanceOf[Template] = Field(exclude=True)
    values: dict[str, float] = Field(exclude=True)  # of the parameters that the fit reports
    beta: dict[str, float] = Field(exclude=True)  # by term
    # (R,) for each group of the roster.
    group_variance: InstanceOf[np.ndarray] = Field(exclude=True)
    error_variance: InstanceOf[np.ndarray] = Field(exclude=True)
    full_mean: bool
    rows: InstanceOf[Rows] | None = Field(exclude=True)

    # The draws must not turn on the last bit of an estimate.
    not_in_stream = ("groups", "lambda", "group_effect")
    viewer_class = _FittedViewer

    @classmethod
    def of(cls, fitted: Estimation, error: Distribution) -> Self:
        """`error` gives the errors their shape."""
        if error.moves_with_size:
            raise ConfigError(
                f"{option('error')} takes its variance from the fit, so leave 'size_ratio' out. To"
                f" let the variance move with size, fit with {option('error_variance', 'size')}."
            )
        prepared = fitted.prepared
        model = fitted.model()
        truth = model.as_estimates().in_users_units(prepared, with_dummies=True)
        values = dict(zip(truth.names, truth.params[0].tolist(), strict=True))
        terms = [truth.names[column] for column in truth.parameters.columns(Role.COEFFICIENT)]

        def by_roster_group(variances: Floats) -> Floats:
            """A group with no outcome is never fitted, so any variance will do for it."""
            of_roster = np.ones(len(prepared.roster.size))
            of_roster[prepared.order.groups] = variances
            return of_roster * prepared.basis.outcome_scale**2

        # An experiment's limits do not apply: the CMLE's λ, for one, may be outside (−1, 1).
        return cls.model_construct(
            groups=(prepared.sample.groups,),
            lambda_=values[PEER_EFFECT.name],
            error=error,
            template=Template(prepared, prepared.roster),
            values={name: values[name] for name in fitted.estimates.names if name in values},
            rows=fitted.rows,
            beta={term: values[term] for term in terms},
            group_variance=by_roster_group(model.group_variance),
            error_variance=by_roster_group(model.error_variance),
            full_mean=fitted.estimator.capabilities.peer_mean == "full",
        )

    @cached_property
    def shape(self) -> Shape:
        return Shape.of(self.template.prepared.roster)

    @property
    def true_model(self) -> TrueModel:
        roster = self.template.prepared.roster
        return TrueModel(roster.formula.text, roster.roles)

    def draw(self, streams: Streams, groups: int) -> Floats:
        roster = self.template.prepared.roster
        variances = Variances(self.group_variance, self.error_variance)
        return draw_outcomes(self, streams, roster, self.beta, variances, full_mean=self.full_mean)

    def frame(self, batch: Floats, index: int) -> pd.DataFrame:
        assert self.rows is not None
        frame = self.rows.frame.copy()
        frame[self.rows.outcome] = column_of(
            self.template.prepared.roster, batch[index], len(frame)
        )
        return frame

    def truth(self) -> dict[str, float]:
        return self.values

    def describe(self) -> str:
        shape = self.error.describe()
        return f"The simulation keeps your groups and covariates, and draws {shape} errors."
