"""The estimators, behind the one interface of `base.Estimator`."""

from typing import Any

from peersim.estimators.base import Estimator
from peersim.estimators.function import FunctionEstimator
from peersim.estimators.gmm import Gmm
from peersim.estimators.graham import Graham
from peersim.estimators.least_squares import NaiveOls, ReducedForm, TwoSls
from peersim.estimators.maximum_likelihood import Cmle, Qmle
from peersim.estimators.wald import Wald
from peersim.plugins import choose

ENTRY_POINTS = "peersim.estimators"  # under which packages register functions
ESTIMATORS: dict[str, type[Estimator]] = {
    "qmle": Qmle,
    "cmle": Cmle,
    "gmm": Gmm,
    "graham": Graham,
    "wald": Wald,
    "naive_ols": NaiveOls,
    "2sls": TwoSls,
    "reduced_form": ReducedForm,
}


def estimators_that(capability: str) -> str:
    """List the estimators that have a capability such as `takes_pools`, for a message."""
    able = (name for name, kind in ESTIMATORS.items() if getattr(kind.capabilities, capability))
    return ", ".join(able)


def estimator_from(data: Any) -> Estimator | FunctionEstimator:
    """Check an estimator as users give it: a name, a function, or either with its options."""
    kinds: dict[str, Any] = dict(ESTIMATORS)
    return choose(data, "method", kinds, FunctionEstimator, ENTRY_POINTS)
