"""A user's own estimator: a plain function of one sample."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from numpy.random import SeedSequence

from peersim.errors import EstimationError
from peersim.estimators.base import Declarations
from peersim.estimators.estimates import Estimates
from peersim.estimators.fitted_model import FittedModel, best_model_at
from peersim.estimators.qmle import Qmle
from peersim.estimators.returned import Returned
from peersim.model.sample import Sample
from peersim.parameters import PEER_EFFECT
from peersim.user_code.plugins import UserFunction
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

    def call(self, sample: "pd.DataFrame", seed: SeedSequence) -> Returned:
        """Return the function's estimates, or raise what it raises."""
        generator = {"rng": np.random.default_rng(seed)} if self.takes_rng else {}
        return Returned.of(self.function(sample, **generator, **self.options))
