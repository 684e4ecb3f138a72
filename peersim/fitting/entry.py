"""`peersim.fit`."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from peersim.data.formula import Formula
from peersim.data.readers import load
from peersim.data.roles import Roles
from peersim.errors import ConfigError, EstimationError, suggest
from peersim.estimators import ESTIMATORS, Estimator
from peersim.fitting.fitted import Fitted
from peersim.fitting.result import FitResult, checked_level
from peersim.settings import key_spelling, parse, spelling
from peersim.wording import option

_FOR_EXPERIMENTS = {
    "method": "Choose the estimator with 'estimator', not 'method'.",
    "formula": "The formula is the first argument of fit.",
    "label": "'label' is for experiments. side_by_side can name fits in a table.",
}


def fit(
    formula: str,
    data: Any,
    *,
    group: str | Sequence[str],
    category: str | None = None,
    size: str | None = None,
    instrument: str | None = None,
    estimator: str = "qmle",
    cluster_by: str | Sequence[str] | None = None,
    level: float = 0.95,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    **options: Any,
) -> FitResult:
    """Estimate the peer effect λ in `formula`, such as "y ~ x1 + peer(x2) + x3".

    `data` is a file's path, or a pandas or polars frame; `sep`, `decimal`, `encoding` and `sheet`
    settle an ambiguous file. `group` names the column, or columns, of the group's id. Each value of
    `category` gets its own error variance. `size` holds true group sizes, for cmle and graham, and
    `instrument` is for graham. `cluster_by` names a coarser unit for clustered standard errors.

    `estimator` is qmle, cmle, gmm, graham or wald, and `options` are its own, such as `se` and
    `bounds`; docs/estimators.md lists them.
    """
    level = checked_level(level)
    named = {"group": group, "category": category, "size": size, "instrument": instrument}
    roles = parse(Roles, {**named, "cluster_by": () if cluster_by is None else cluster_by})
    chosen = _estimator(estimator, options, clustered=bool(roles.cluster_by))
    _require_usable(roles, chosen)
    dataset = load(data, sep=sep, decimal=decimal, encoding=encoding, sheet=sheet)
    parsed, roles = Formula.parse(formula, dataset), roles.split_for(dataset)
    prepared = chosen.prepare(dataset, parsed, roles)
    estimates = chosen.estimate(prepared.sample, None)
    if np.isnan(estimates.params).all():
        reason = estimates.why_failed(0)
        raise EstimationError(f"The fit of '{chosen.method}' failed: {reason}. {chosen.remedy}")
    return FitResult(Fitted(parsed, roles, prepared, chosen, estimates), level)


def _estimator(name: str, options: dict[str, Any], *, clustered: bool) -> Estimator:
    if (kind := ESTIMATORS.get(spelling(str(name)))) is None:
        raise ConfigError(f"There is no estimator '{name}'. {suggest(str(name), ESTIMATORS)}")
    options = {key: value for key, value in options.items() if value is not None}
    for key in options:
        _require_option(key, spelling(name))
    if clustered and spelling(options.setdefault("se", "cluster")) != "cluster":
        raise ConfigError(
            f"{option('cluster_by')} needs {option('se', 'cluster')}, not '{options['se']}'."
        )
    return parse(kind, options, lambda path: f"Option of {spelling(name)}: ")


def _require_usable(roles: Roles, estimator: Estimator) -> None:
    def able(declaration: str) -> str:
        return ", ".join(name for name, kind in ESTIMATORS.items() if getattr(kind, declaration))

    if roles.size and not estimator.takes_true_sizes:
        raise ConfigError(
            f"'{estimator.method}' assumes that every member is in the data, so it cannot take"
            f" true sizes. Leave out {option('size')}, or use one of {able('takes_true_sizes')}."
        )
    if roles.instrument and not estimator.takes_instrument:
        raise ConfigError(
            f"{option('instrument')} is for {able('takes_instrument')} only. GMM's are chosen with"
            f" {option('instruments')}."
        )


def _options_of(estimator: str) -> list[str]:
    return [key for key in ESTIMATORS[estimator].key_types() if key not in _FOR_EXPERIMENTS]


def _require_option(typed: str, estimator: str) -> None:
    key, own = key_spelling(typed), _options_of(estimator)
    if key in own:
        return
    if key in _FOR_EXPERIMENTS:
        raise ConfigError(_FOR_EXPERIMENTS[key])
    if others := [name for name in ESTIMATORS if key in _options_of(name)]:
        raise ConfigError(
            f"'{typed}' is an option of {', '.join(others)}, but not of {estimator}, whose options"
            f" are: {', '.join(own)}."
        )
    shared = inspect.getfullargspec(fit).kwonlyargs
    raise ConfigError(
        f"'{typed}' is not an option of fit or of {estimator}. {suggest(key, [*shared, *own])}"
    )
