"""A user's own estimator: a plain function of one sample."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from peersim.estimators import ESTIMATORS, Estimator
from peersim.simulation.draws import Draws
from peersim.simulation.plugins import UserFunction, choose, describe_error

if TYPE_CHECKING:
    import pandas as pd

# So that a function may return `peersim.fit(...)` or a regression on the sample's own columns.
_BY_TERM = {"Intercept": "beta1", "x1": "beta2", "peer(x2)": "beta3", "x3": "beta4"}


class UserEstimator(UserFunction):
    method: str
    label: str | None = None

    @property
    def name(self) -> str:
        return self.label or self.method

    def apply(self, samples: Iterable["pd.DataFrame"], first: int) -> Draws:
        """Call the function on replications `first`, `first` + 1, ... One that raises has failed."""
        results = []
        for replication, sample in enumerate(samples, first):
            try:
                found = _pairs(self.function(sample, **self.options))
            except (Exception, SystemExit) as error:
                results.append(Draws.failed(replication, describe_error(error)))
                continue
            values = np.array(list(found.values())).reshape(1, len(found), 2)
            values[~np.isfinite(values[..., 0])] = np.nan
            values[..., 1][values[..., 1] < 0] = np.nan
            complete = found and not np.isnan(values[..., 0]).any()
            results.append(
                Draws(
                    np.array([replication]),
                    tuple(found),
                    values[..., 0],
                    values[..., 1],
                    np.zeros((1, len(found)), dtype=np.uint8),
                    messages={} if complete else {replication: "it returned no finite estimate"},
                )
            )
        return Draws.join(results)


def _pairs(result: Any) -> dict[str, tuple[float, float]]:
    """Read what a function returned as {parameter: (estimate, standard error)}."""
    if hasattr(result, "params"):
        errors = getattr(result, "std_errors", getattr(result, "bse", {}))
        result = {name: (value, errors.get(name)) for name, value in result.params.items()}
    elif isinstance(result, Real | tuple):
        result = {"lambda": result}
    elif not isinstance(result, Mapping) and not hasattr(result, "items"):
        raise TypeError(
            "an estimator must return a mapping from names to an estimate or to (estimate, standard"
            f" error), not {type(result).__name__}"
        )
    pairs = {}
    for name, value in result.items():
        estimate, error = value if isinstance(value, tuple | list) else (value, None)
        pairs[_BY_TERM.get(name, str(name))] = (
            float(estimate),
            float(np.nan if error is None else error),
        )
    return pairs


def estimator_from(data: Any) -> Estimator | UserEstimator:
    kinds: dict[str, Any] = dict(ESTIMATORS)
    return choose(data, "method", kinds, UserEstimator, "peersim.estimators")
