"""A user's own estimator: a plain function of one sample."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from numpy.random import SeedSequence

from peersim.errors import EstimationError
from peersim.estimators.base import Declarations
from peersim.estimators.estimates import Estimates
from peersim.estimators.fitted_model import FittedModel, best_model_at
from peersim.estimators.qmle import Qmle
from peersim.model.sample import Sample
from peersim.parameters import PEER_EFFECT
from peersim.settings import as_typed
from peersim.user_code.plugins import UserFunction, printable
from peersim.wording import Caveat

if TYPE_CHECKING:
    import pandas as pd


class FunctionEstimator(UserFunction, Declarations):
    takes_frame: ClassVar[Literal[True]] = True
    gives_covariance: ClassVar[bool] = False
    se: ClassVar[str] = "the function's own"

    @property
    def title(self) -> str:
        return self.name

    def notes(self, sample: Sample, estimates: Estimates) -> Iterator[str]:
        yield Caveat(
            f"The estimates are those of the function '{self.name}'.",
            "It was given every row. The observations and groups that are counted here are those"
            " with complete data for the formula.",
        )
        if estimates.peer_effect is None:
            yield "The function calls no parameter 'lambda', so there is no multiplier."

    def fitted_model(self, sample: Sample, estimates: Estimates) -> FittedModel:
        """The QMLE's model at the function's λ, with the best values of the rest."""
        lam = estimates.peer_effect
        if lam is None or not abs(lam[0]) < 1:
            raise EstimationError(
                f"There is no model to simulate: '{self.method}' must give an estimate named"
                f" '{PEER_EFFECT.name}', above -1 and below 1."
            )
        return best_model_at(sample, Qmle().blocks(sample), float(lam[0]))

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
        result = {PEER_EFFECT.name: result}
    if not hasattr(result, "items") or not len(result):
        raise TypeError(
            "an estimator must return a mapping from names to an estimate or to (estimate, standard"
            f" error), not {as_typed(result)}"
        )
    return {printable(str(name)): _pair(name, value) for name, value in result.items()}


def _pair(name: object, value: Any) -> tuple[float, float]:
    is_pair = np.iterable(value) and not isinstance(value, str)
    try:
        estimate, error = value if is_pair else (value, None)
        estimate = float(estimate)
        error = np.nan if error is None else float(error)
    except (TypeError, ValueError):
        raise TypeError(
            f"an estimator must give {as_typed(name)} as an estimate or as (estimate, standard"
            f" error), not {as_typed(value)}"
        ) from None
    if not np.isfinite(estimate):
        return np.nan, np.nan
    return estimate, error if error >= 0 else np.nan
