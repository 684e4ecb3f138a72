"""A user's own estimator: a plain function of one sample."""

import inspect
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import SeedSequence

from peersim.settings import as_typed
from peersim.user_code.plugins import UserFunction, printable

if TYPE_CHECKING:
    import pandas as pd


class FunctionEstimator(UserFunction):
    method: str
    label: str | None = None

    @property
    def name(self) -> str:
        return self.label or self.method

    @cached_property
    def takes_rng(self) -> bool:
        """Whether the function requires a parameter `rng`, after the sample."""
        parameters = self.signature.parameters if self.signature else {}
        return (
            "rng" in list(parameters)[1:]
            and "rng" not in self.options
            and parameters["rng"].default is inspect.Parameter.empty
        )

    def supplied(self) -> tuple[int, tuple[str, ...]]:
        return 1, ("rng",) if self.takes_rng else ()

    def call(self, sample: "pd.DataFrame", seed: SeedSequence) -> dict[str, tuple[float, float]]:
        """Return {parameter: (estimate, standard error)}, or raise what the function raises.

        An estimate that is not finite is NaN, and so is a standard error that is absent or invalid.
        """
        generator = {"rng": np.random.default_rng(seed)} if self.takes_rng else {}
        return _pairs(self.function(sample, **generator, **self.options))


def _pairs(result: Any) -> dict[str, tuple[float, float]]:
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
    return {printable(str(name)): _pair(value) for name, value in result.items()}


def _pair(value: Any) -> tuple[float, float]:
    estimate, error = value if np.iterable(value) else (value, None)
    estimate, error = float(estimate), float(np.nan if error is None else error)
    if not np.isfinite(estimate):
        return np.nan, np.nan
    return estimate, error if error >= 0 else np.nan
