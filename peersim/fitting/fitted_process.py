"""A fitted model as a process: the fit's own groups and covariates, at its estimates."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field, InstanceOf

from peersim.data.prepare import Prepared
from peersim.data.template import Template
from peersim.errors import EstimationError
from peersim.estimators import Estimator
from peersim.estimators.base import Estimates, Flag
from peersim.estimators.graham import instruments_of, variance_terms
from peersim.fitting.estimation import Estimation, Rows
from peersim.model.layout import LAMBDA
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.numerics.profile import profile
from peersim.simulation.config.distributions import Distribution
from peersim.simulation.processes.base import Process, View
from peersim.simulation.processes.formula import column_of
from peersim.simulation.processes.outcomes import draw_outcomes
from peersim.simulation.processes.streams import Streams


class FittedProcess(Process):
    template: InstanceOf[Template] = Field(exclude=True)
    values: dict[str, float] = Field(exclude=True)  # of the parameters that the fit reports
    beta: dict[str, float] = Field(exclude=True)  # by term
    error_variance: InstanceOf[np.ndarray] = Field(exclude=True)  # of each group of the roster
    full_mean: bool
    rows: InstanceOf[Rows] | None = Field(exclude=True)

    # The draws must not turn on the last bit of an estimate.
    not_in_stream = ("groups", "lambda", "group_effect")

    @classmethod
    def of(cls, fitted: Estimation, error: Distribution) -> Self:
        """`error` gives the errors their shape."""
        model = fitted.model()
        prepared, estimator, found = model.prepared, model.estimator, model.found
        assert not estimator.takes_frame
        if found.flags[0, LAMBDA] & Flag.AT_LIMIT or np.isnan(found.params).any():
            raise EstimationError(
                "The fit has no interior estimate of λ, so there is no model to simulate."
            )
        read = _from_likelihood if estimator.peer_mean == "leave_out" else _from_variances
        params, beta, effect_variance, variances = read(estimator, prepared, found)
        truth = replace(found, params=params).in_users_units(prepared)
        values = dict(zip(truth.names, truth.params[0].tolist(), strict=True))
        unit = prepared.basis.outcome_scale**2
        error_variance = np.full(len(prepared.roster.size), unit)
        error_variance[prepared.order.groups] = unit * variances
        # An experiment's limits do not apply: the CMLE's λ, for one, may be outside (−1, 1).
        return cls.model_construct(
            groups=(prepared.sample.groups,),
            lambda_=float(params[0, LAMBDA]),
            group_effect=Distribution.model_construct(variance=(unit * effect_variance,)),
            error=error,
            template=Template(prepared, prepared.roster),
            values={name: values[name] for name in fitted.estimates.names if name in values},
            rows=fitted.rows,
            beta=beta,
            error_variance=error_variance,
            full_mean=estimator.peer_mean == "full",
        )

    def draw(self, streams: Streams, groups: int) -> Floats:
        roster, variance = self.template.prepared.roster, self.error_variance
        return draw_outcomes(self, streams, roster, self.beta, variance, full_mean=self.full_mean)

    def views(self, batch: Floats, estimator: Estimator) -> list[View]:
        return [View(np.arange(len(batch)), self.template.sample(batch), self.template.prepared)]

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

    def size_table(self) -> tuple[Ints, Floats]:
        sizes, counts = np.unique(self.template.prepared.roster.size, return_counts=True)
        return sizes, counts / counts.sum()

    @property
    def categories(self) -> int:
        return len(self.template.prepared.roster.levels)

    @property
    def variables(self) -> int:
        return len(self.template.prepared.sample.means)


# The fit's parameters, β by term in the user's units, σ²α, and σ²ε (R,) in the sample's order.
_Model = tuple[Floats, dict[str, float], float, Floats]


def _from_likelihood(estimator: Estimator, prepared: Prepared, found: Estimates) -> _Model:
    """Parameters that the estimator leaves out take their best values at its λ."""
    sample = prepared.sample
    blocks, lam = estimator.blocks(sample), found.params[0, LAMBDA]
    names, layout = blocks.names(sample), blocks.layout
    params = profile(blocks, lam).params[0]
    estimated = [names.index(name) for name in found.names]
    params[estimated] = found.params[0]
    params[layout.effect] = np.maximum(params[layout.effect], 0)
    mix, shift = prepared.basis.coefficient_map(layout.coefficients)
    beta = dict(zip(names[layout.beta], mix @ params[layout.beta] + (1 - lam) * shift, strict=True))
    variances = params[layout.errors][sample.cells.category[sample.group_cell[0]]]
    return params[None, estimated], beta, float(params[layout.effect].sum()), variances


def _from_variances(estimator: Estimator, prepared: Prepared, found: Estimates) -> _Model:
    """In Graham's model σ²ε is linear in the instruments, and the controls play no part."""
    sample = prepared.sample
    between, within, variance = (term[0] for term in variance_terms(sample))
    instruments = np.column_stack([np.ones_like(variance), instruments_of(sample)[0]])
    predicted = instruments @ np.linalg.lstsq(instruments, variance)[0]
    gamma2 = found.params[0, found.names.index("gamma2")]
    effect_variance = max(float((between / gamma2 - within).mean()), 0.0)
    return found.params, {}, effect_variance, np.maximum(predicted, variance.mean() / 100)
