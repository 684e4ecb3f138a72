"""A fit whose estimator is the user's own function."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from peersim.data.formula import Formula
from peersim.data.prepare import prepare
from peersim.data.readers import Dataset
from peersim.data.roles import Roles
from peersim.errors import EstimationError
from peersim.estimators import FunctionEstimator
from peersim.estimators.base import Estimates, flags_where
from peersim.estimators.qmle import Qmle
from peersim.fitting.estimation import Estimation, Rows
from peersim.model.numerics.profile import profile
from peersim.simulation.processes.formula import as_frame, label_columns
from peersim.user_code.plugins import describe_error


@dataclass(frozen=True, eq=False)
class FunctionEstimation(Estimation):
    """The function never sees the formula, which counts the sample and gives a check its model."""

    reading_notes: tuple[str, ...] = field(kw_only=True)

    @classmethod
    def of_function(
        cls,
        function: FunctionEstimator,
        source: object,
        data: Dataset,
        formula: Formula,
        roles: Roles,
    ) -> "FunctionEstimation":
        prepared = prepare(data, formula, roles, missing="model")
        notes = tuple(data.notes)  # before those on columns that may play no part
        frame = as_frame(source, data, label_columns(formula, roles, data)).copy()
        rows = None
        if formula.outcome.is_column:
            (use,) = formula.outcome.uses()
            outcome = data.header(use.column)
            frame[outcome] = data.values(outcome).to_numpy(dtype=float)
            rows = Rows(frame, outcome)
        found = _called(function, frame.copy())
        return cls(formula, roles, prepared, function, found, rows, reading_notes=notes)

    @cached_property
    def estimates(self) -> Estimates:
        return self.found

    @property
    def npools(self) -> int:
        return 0

    @property
    def pools(self) -> list[str]:
        return []

    @property
    def terms(self) -> tuple[str, ...] | None:
        return None

    def notes(self) -> list[str]:
        return [*self.reading_notes, *self.estimator.notes(self.sample, self.found)]

    def model(self) -> Estimation:
        """The QMLE's model at the function's λ, with the best values of the rest."""
        lam = dict(zip(self.found.names, self.found.params[0], strict=True)).get("lambda", np.nan)
        if not abs(lam) < 1:
            raise EstimationError(
                f"There is no model to simulate: '{self.estimator.method}' must give an estimate"
                " named 'lambda', above -1 and below 1."
            )
        if self.rows is None:
            raise EstimationError(
                f"A check gives the function new outcomes, but {self.prepared.outcome} is no column"
                " to write them in. Add it to the data as one."
            )
        qmle = Qmle(missing="model")
        blocks = qmle.blocks(self.sample)
        params = profile(blocks, lam).params
        cov = np.full((1, *params.shape[1:] * 2), np.nan)
        found = Estimates(blocks.names(self.sample), params, cov, flags_where(params.shape), "")
        return Estimation(self.formula, self.roles, self.prepared, qmle, found)


def _called(function: FunctionEstimator, frame: pd.DataFrame) -> Estimates:
    """A function that requires `rng` gets the same one each time, so that a fit can be repeated."""
    try:
        pairs = function.call(frame, np.random.SeedSequence(0))
    except Exception as error:
        reason = describe_error(error).rstrip(".")
        raise EstimationError(f"The function '{function.method}' failed: {reason}.") from error
    names = tuple(sorted(pairs, key=lambda name: name != "lambda"))
    params, errors = np.array([pairs[name] for name in names]).T[:, None]
    cov = np.where(np.eye(len(names), dtype=bool), errors**2, np.nan)[None]
    lacking = ", ".join(name for name in names if np.isnan(pairs[name][0]))
    messages = {0: f"The function gave no finite estimate of {lacking}"} if lacking else {}
    if np.isnan(params).all():
        raise EstimationError(f"{messages[0]}.")
    return Estimates(names, params, cov, flags_where(params.shape), "", messages)
