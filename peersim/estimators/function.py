"""A user's own estimator: a plain function of one sample, and the forms that it may return."""

import inspect
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.random import SeedSequence

from peersim.errors import EstimationError
from peersim.estimators.base import BaseEstimator
from peersim.estimators.declarations import Capabilities, ErrorKind
from peersim.estimators.estimates import Estimates, FittedModel, Flag, best_model_at
from peersim.estimators.maximum_likelihood import Qmle
from peersim.inference.few_groups import wald_ends
from peersim.inference.sets import FUNCTIONS_OWN, ConfidenceSets, SetsByName
from peersim.model.numerics.compiled import Floats
from peersim.model.sample import Sample
from peersim.notes import Note
from peersim.parameters import PEER_EFFECT, is_reserved
from peersim.plugins import UserFunction, printable
from peersim.sample.prepare import Prepared
from peersim.settings import as_typed

_A_MAPPING = (
    "a mapping from names to an estimate or to (estimate, standard error), or (estimate, low, high)"
)
_NAMES_A_FIGURE = re.compile(
    r"(?i)(est|estimate|coef|coefficient|param|value|b?se|(std|standard)[._ ]*err(or)?)s?\.?"
)


class _Figures(NamedTuple):
    """What a function gave for one parameter."""

    estimate: float
    error: float
    interval: ConfidenceSets | None


class Returned(NamedTuple):
    """What a function gave. NaN stands for a figure that is absent or unusable."""

    names: tuple[str, ...]
    params: Floats  # (1, P)
    std_errors: Floats  # (1, P)
    df: Floats  # (1, P) as in `Estimates`
    has_converged: bool
    intervals: dict[str, ConfidenceSets]  # of the parameters that it gave one for

    @classmethod
    def of(cls, result: Any) -> Self:
        given = {printable(str(name)): _figures(name, value) for name, value in _items(result)}
        params = np.array([[one.estimate for one in given.values()]])
        errors = np.array([[one.error for one in given.values()]])
        intervals = {name: one.interval for name, one in given.items() if one.interval is not None}
        fitted = getattr(result, "_estimates", None)
        if isinstance(fitted, Estimates):  # The result is one of `peersim.fit`.
            df = fitted.df[:, ~np.isnan(fitted.params[0])]
            has_converged = not fitted.has(Flag.NOT_CONVERGED)[0]
        else:
            df = np.full(params.shape, np.inf)
            has_converged = _has_converged(result)
        return cls(tuple(given), params, errors, df, has_converged, intervals)

    @property
    def lacking(self) -> list[str]:
        """The parameters that have no estimate."""
        return np.compress(np.isnan(self.params[0]), self.names).tolist()


class FunctionEstimator(UserFunction, BaseEstimator):
    takes_frame: ClassVar[Literal[True]] = True
    capabilities = Capabilities(
        peer_mean="leave_out",
        has_coefficients=True,
        uses_categories=True,
        needs_identified_lambda=True,
        needs_within_variation=True,
        clusters_whole_pools=False,
        takes_pools=False,
        takes_spanning_groups=False,
        takes_split_groups=False,
        takes_true_sizes=False,
        takes_instrument=False,
        gives_covariance=False,
        has_permutation_test=False,
        has_sensitivity=False,
        offers=(),
        tested_through={},
    )
    se: ClassVar[str] = "the function's own"

    @property
    def error_kind(self) -> ErrorKind:
        return ErrorKind(self.se, is_clustered=False, is_adjusted=False)

    @property
    def title(self) -> str:
        return self.name

    def notes(self, prepared: Prepared, estimates: Estimates) -> Iterator[Note]:
        yield Note.of("own_function", name=self.name)
        if estimates.peer_effect is None:
            yield Note.of("function_without_lambda")
        for name, sets in estimates.intervals.items():
            if sets.is_defined[0]:
                yield Note.of("own_interval", name=name, low=sets.lowest[0], high=sets.highest[0])
            else:
                yield Note.of("own_interval_undefined", name=name)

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

    def call(self, sample: pd.DataFrame, seed: SeedSequence) -> Returned:
        """Return the function's estimates, or raise what it raises."""
        generator = {"rng": np.random.default_rng(seed)} if self.takes_rng else {}
        return Returned.of(self.function(sample, **generator, **self.options))

    def confidence_sets(self, found: Returned, level: float) -> SetsByName:
        """Wald's intervals if they were asked for, and any that the function gave."""
        sets = {}
        if "wald" in self.intervals:
            low, high = wald_ends(found.params, found.std_errors, found.df, level)
            by_parameter = map(ConfidenceSets.between, low.T, high.T)
            sets["wald"] = dict(zip(found.names, by_parameter, strict=True))
        if found.intervals:
            sets[FUNCTIONS_OWN] = found.intervals
        return sets


def _items(result: Any) -> list[tuple[Any, Any]]:
    """Each name, with its estimate and any further figures."""
    if isinstance(result, Real | tuple):
        return [(PEER_EFFECT.name, result)]
    if hasattr(result, "columns") and not _has_parameters_as_columns(result):
        raise TypeError(
            f"an estimator must return {_A_MAPPING}, not a frame. From one with a row for each"
            " parameter, make dict(zip(names, zip(estimates, errors)))"
        )
    if hasattr(result, "params") and not hasattr(result, "columns"):
        return _of_fit(result)
    if not hasattr(result, "items") or not len(result):
        raise TypeError(f"an estimator must return {_A_MAPPING}, not {as_typed(result)}")
    return list(result.items())


def _has_parameters_as_columns(frame: Any) -> bool:
    """Whether it is clear that its rows are the estimates and any errors, and not parameters."""
    columns = list(map(str, frame.columns))
    rows = list(getattr(frame, "index", ()))
    if any(map(is_reserved, columns)):
        return True
    if rows == list(range(len(rows))):
        return bool(rows) and not any(map(_NAMES_A_FIGURE.fullmatch, columns))
    return any(_NAMES_A_FIGURE.fullmatch(str(row)) for row in rows)


def _of_fit(result: Any) -> list[tuple[Any, Any]]:
    if not hasattr(result.params, "items") or np.ndim(result.params) > 1 or not len(result.params):
        raise TypeError(
            "the fit that the estimator returned has no name for each of its estimates. Fit it with"
            f" a formula or on a pandas frame, or return {_A_MAPPING}"
        )
    errors = getattr(result, "std_errors", getattr(result, "bse", {}))
    return [(name, (value, errors.get(name))) for name, value in result.params.items()]


def _has_converged(result: Any) -> bool:
    """statsmodels says so in one of two places, by the kind of model."""
    if not hasattr(result, "params"):
        return True
    report = getattr(result, "mle_retvals", None)
    by_optimiser = report.get("converged", True) if isinstance(report, Mapping) else True
    return bool(by_optimiser and getattr(result, "converged", True))


def _figures(name: object, value: Any) -> _Figures:
    """A negative error, or ends that are NaN or the wrong way round, count as undefined."""
    is_several = np.iterable(value) and not isinstance(value, str)
    try:
        first, *others = value if is_several else (value, None)
        estimate = float(first)
        rest = np.array([np.nan if other is None else float(other) for other in others])
        if len(rest) not in (1, 2):
            raise ValueError
    except (TypeError, ValueError):
        raise TypeError(
            f"an estimator must give {as_typed(name)} as an estimate or as (estimate, standard"
            f" error), or (estimate, low, high), not {as_typed(value)}"
        ) from None
    if not np.isfinite(estimate):
        estimate = rest[:] = np.nan
    if len(rest) == 2:
        return _Figures(estimate, np.nan, ConfidenceSets.between(rest[:1], rest[1:]))
    return _Figures(estimate, rest[0] if rest[0] >= 0 else np.nan, None)
