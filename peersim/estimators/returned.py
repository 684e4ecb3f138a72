"""What a user's estimator returns, in any of the forms that it may have."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from peersim.estimators.estimates import Estimates, Flag
from peersim.model.numerics.compiled import Floats
from peersim.parameters import PEER_EFFECT, is_reserved
from peersim.settings import as_typed
from peersim.user_code.plugins import printable

_A_MAPPING = "a mapping from names to an estimate or to (estimate, standard error)"
_NAMES_A_FIGURE = re.compile(
    r"(?i)(est|estimate|coef|coefficient|param|value|b?se|(std|standard)[._ ]*err(or)?)s?\.?"
)


class Returned(NamedTuple):
    """An estimate that is not finite is NaN, and so is a standard error that is absent or wrong."""

    names: tuple[str, ...]
    params: Floats  # (1, P)
    std_errors: Floats  # (1, P)
    df: Floats  # (1, P) as in `Estimates`
    has_converged: bool

    @classmethod
    def of(cls, result: Any) -> Self:
        pairs = {printable(str(name)): _pair(name, value) for name, value in _items(result)}
        params, errors = np.array(list(pairs.values())).T[:, None]
        fitted = getattr(result, "_estimates", None)
        if not isinstance(fitted, Estimates):
            df = np.full(params.shape, np.inf)
            return cls(tuple(pairs), params, errors, df, _has_converged(result))
        df = fitted.df[:, ~np.isnan(fitted.params[0])]  # The result is one of `peersim.fit`.
        return cls(tuple(pairs), params, errors, df, not fitted.has(Flag.NOT_CONVERGED)[0])

    @property
    def lacking(self) -> list[str]:
        """The parameters that have no estimate."""
        return np.compress(np.isnan(self.params[0]), self.names).tolist()


def _items(result: Any) -> list[tuple[Any, Any]]:
    """Each name, with its estimate or its pair."""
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
