"""A user's own estimator: a plain function of one sample."""

from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from peersim.estimators import ESTIMATORS, Estimator
from peersim.settings import as_typed
from peersim.simulation.config.plugins import UserFunction, choose, describe_error
from peersim.simulation.store.draws import Draws

if TYPE_CHECKING:
    import pandas as pd

# So that a function may return `peersim.fit(...)` or a regression on the sample's own columns.
_BY_TERM = {"Intercept": "beta1", "x1": "beta2", "peer(x2)": "beta3", "x3": "beta4"}


class UserEstimator(UserFunction):
    method: str
    label: str | None = None

    arguments: ClassVar[int] = 1

    @property
    def name(self) -> str:
        return self.label or self.method

    def apply(self, samples: Iterable["pd.DataFrame"], first: int) -> Draws:
        """Call the function on each replication from `first` on. One that raises has failed."""
        return Draws.join([self._one(sample, k) for k, sample in enumerate(samples, first)])

    def _one(self, sample: "pd.DataFrame", replication: int) -> Draws:
        try:
            found = _pairs(self.function(sample, **self.options))
        except (Exception, SystemExit) as error:
            return Draws.failed(replication, describe_error(error))
        estimates, errors = np.reshape(list(found.values()), (1, -1, 2)).transpose(2, 0, 1)
        finite = np.isfinite(estimates)
        missing = ", ".join(name for name, ok in zip(found, finite[0], strict=True) if not ok)
        return Draws(
            np.array([replication]),
            tuple(found),
            np.where(finite, estimates, np.nan),
            np.where(finite & (errors >= 0), errors, np.nan),
            np.zeros(estimates.shape, dtype=np.uint8),
            messages={replication: f"it gave no finite estimate of {missing}"} if missing else {},
        )


def _pairs(result: Any) -> dict[str, tuple[float, float]]:
    """Read what a function returned as {parameter: (estimate, standard error)}."""
    if hasattr(result, "params"):
        errors = getattr(result, "std_errors", getattr(result, "bse", {}))
        result = {name: (value, errors.get(name)) for name, value in result.params.items()}
    elif isinstance(result, Real | tuple):
        result = {"lambda": result}
    if not hasattr(result, "items") or not len(result):
        raise TypeError(
            "an estimator must return a mapping from names to an estimate or to (estimate, standard"
            f" error), not {as_typed(result)}"
        )
    pairs = {}
    for name, value in result.items():
        estimate, error = value if np.iterable(value) else (value, None)
        pairs[_BY_TERM.get(name, str(name))] = (
            float(estimate),
            float(np.nan if error is None else error),
        )
    return pairs


def estimator_from(data: Any) -> Estimator | UserEstimator:
    kinds: dict[str, Any] = dict(ESTIMATORS)
    return choose(data, "method", kinds, UserEstimator, "peersim.estimators")
