"""`peersim.fit`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from peersim.errors import ConfigError, EstimationError, suggest
from peersim.estimators import ESTIMATORS, Estimator, Graham, Qmle
from peersim.estimators.profile import restricted
from peersim.fitting.files import Dataset, load
from peersim.fitting.fitted import Fitted
from peersim.fitting.formula import Model
from peersim.fitting.prepare import Prepared, prepare
from peersim.fitting.result import FitResult, Inference
from peersim.fitting.rows import Roles
from peersim.model.blocks import blocks_of
from peersim.model.identification import require_identified
from peersim.settings import listed, parse, spelling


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
    level = parse(Inference, {"level": level}).level
    chosen = _estimator(estimator, options, clustered=bool(cluster_by))
    _check_roles(chosen, size, instrument)
    model = Model.parse(formula)
    dataset = load(data, sep=sep, decimal=decimal, encoding=encoding, sheet=sheet)
    roles = Roles(
        _columns(dataset, group),
        category if chosen.categories else None,
        size,
        instrument,
        _columns(dataset, cluster_by) if cluster_by else (),
    )
    prepared = prepare(dataset, model, roles, instrumented=isinstance(chosen, Graham))
    _require_estimable(chosen, prepared)

    tests: Sequence[str] = ()
    if isinstance(chosen, Qmle):  # The result runs them when it is printed.
        tests, chosen = chosen.tests, chosen.model_copy(update={"tests": ()})
    estimates = chosen.estimate(prepared.sample)
    if np.isnan(estimates.params).all():
        raise EstimationError(f"The fit of '{chosen.method}' failed: {estimates.failure}.")
    return FitResult(Fitted(formula, prepared, chosen, estimates), level, tests)


def _estimator(name: str, options: dict[str, Any], *, clustered: bool) -> Estimator:
    if (kind := ESTIMATORS.get(spelling(str(name)))) is None:
        raise ConfigError(f"There is no estimator '{name}'. {suggest(str(name), ESTIMATORS)}")
    options = {key: value for key, value in options.items() if value is not None}
    if "method" in options:
        raise ConfigError("Choose the estimator with 'estimator', not 'method'.")
    if clustered and spelling(options.setdefault("se", "cluster")) != "cluster":
        raise ConfigError(f"'cluster_by' needs se=cluster, but se is '{options['se']}'.")
    return parse(kind, options, lambda path: f"Option of {spelling(name)}: ")


def _check_roles(estimator: Estimator, size: str | None, instrument: str | None) -> None:
    if size and not estimator.takes_true_sizes:
        raise ConfigError(
            f"'{estimator.method}' assumes that every member is in the data, so it cannot take true"
            " sizes. Leave out --size, or use cmle or graham."
        )
    if instrument and not isinstance(estimator, Graham):
        raise ConfigError("--instrument is for graham only. GMM's are chosen with --instruments.")


def _columns(dataset: Dataset, names: str | Sequence[str]) -> list[str]:
    """Accept 'school,class' for two columns, unless one column has that name."""
    if isinstance(names, str) and dataset.find(names) is None:
        return [name.strip() for name in names.split(",")]
    if not listed(names) or not all(isinstance(name, str) for name in listed(names)):
        raise ConfigError("'group' and 'cluster_by' take the name of a column, or a list of names.")
    return listed(names)


def _require_estimable(estimator: Estimator, prepared: Prepared) -> None:
    sample = prepared.sample
    if sample.instruments is None:  # With an instrument, Graham's estimator needs no categories.
        estimator.require(sample.cells, prepared.slopes)
    if estimator.uses_likelihood_rank:
        blocks = blocks_of(sample)
        params = restricted(blocks, np.zeros(1))[0]
        if np.isfinite(params).all():  # Otherwise the fit itself says what is wrong.
            require_identified(sample.cells, blocks, params)
