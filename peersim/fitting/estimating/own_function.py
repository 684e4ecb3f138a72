"""A fit whose estimator is the user's own function."""

import numpy as np
import pandas as pd

from peersim.data.formula import Formula
from peersim.data.prepare import prepare
from peersim.data.readers import Dataset
from peersim.data.roles import Roles
from peersim.data.whole_frame import as_frame, label_columns
from peersim.errors import EstimationError
from peersim.estimators import FunctionEstimator
from peersim.estimators.estimates import Estimates, Flag
from peersim.fitting.estimating.estimation import Estimation, Rows
from peersim.parameters import Parameters, by_name
from peersim.user_code.plugins import describe_error


def fit_function(
    function: FunctionEstimator, source: object, data: Dataset, formula: Formula, roles: Roles
) -> Estimation:
    """The function never sees the formula, which counts the sample and gives a check its model."""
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
    return Estimation(
        roles, prepared, function, found, estimates=found, data_notes=notes, rows=rows
    )


def _called(function: FunctionEstimator, frame: pd.DataFrame) -> Estimates:
    """A function that requires `rng` gets the same one each time, so that a fit can be repeated."""
    try:
        found = function.call(frame, np.random.SeedSequence(0))
    except Exception as error:
        reason = describe_error(error).rstrip(".")
        raise EstimationError(f"The function '{function.method}' failed: {reason}.") from error
    lacking = ", ".join(found.lacking)
    messages = {0: f"The function gave no finite estimate of {lacking}"} if lacking else {}
    if np.isnan(found.params).all():
        raise EstimationError(f"{messages[0]}.")
    columns = range(len(found.names))
    cov = np.where(np.eye(len(columns), dtype=bool), found.std_errors**2, np.nan)[None]
    flagged = {Flag.NOT_CONVERGED: np.array([not found.has_converged])}
    parameters = Parameters(map(by_name, found.names))
    estimates = Estimates(parameters, found.params, cov, "", messages, flagged)
    return estimates.select(sorted(columns, key=lambda column: column != parameters.peer_effect))
