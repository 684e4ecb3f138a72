"""`peersim.fit`, and what it answers to arguments that it does not take."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any

from pydantic import BeforeValidator

from peersim.errors import ConfigError, suggest
from peersim.estimators import (
    ENTRY_POINTS,
    ESTIMATORS,
    Estimator,
    FunctionEstimator,
    estimator_from,
    estimators_that,
)
from peersim.estimators.declarations import TERM_TESTS, options_of
from peersim.fitting.estimation import fit_built_in, fit_function
from peersim.fitting.hypotheses import checked_level
from peersim.fitting.result import FitResult
from peersim.formula import Formula
from peersim.plugins import registered
from peersim.readers import load
from peersim.sample.groups import Roles
from peersim.settings import Settings, key_spelling, listed, parse, spelling
from peersim.wording import either, fill, named, option

_FOR_EXPERIMENTS = {
    "method": "Choose the estimator with 'estimator', not 'method'.",
    "formula": "The formula is the first argument of fit.",
    "label": "'label' is for experiments. side_by_side can name fits in a table.",
    "intervals": "'intervals' is for experiments. A fit has conf_int, lr_interval and the like.",
    "truth": "'truth' is for experiments, in which the true values are known.",
    **{key: f"'{key}' is for experiments. A fit has a method of that name." for key in TERM_TESTS},
}
# What to write here in place of the arguments of Stata, fixest, lme4 and statsmodels.
_ADVICE = {
    "weights weight wt sample_weight freq_weights var_weights aweight fweight iweight pweight"
    " aweights fweights pweights": (
        "peersim takes no sampling or frequency weights: each row is one member. Leave it out."
    ),
    "cluster clusters cluster_var cov_kwds": "To cluster, write {--cluster_by:school}.",
    "vcov vce cov_type robust": (
        "The default standard errors allow for shocks that a group shares. To cluster them, write"
        " {--cluster_by:school}; {--se} chooses another kind."
    ),
    "absorb fe fixef fixed_effects entity_effects pool pools strata": (
        "Fixed effects follow | in the formula, as in 'y ~ x | school'."
    ),
    "if where query by split fsplit": "To fit some of the members, give {--subset} a condition.",
    "groups group_id random re re_formula vc_formula": (
        "Name the group's id, as in {--group:team}. The QMLE gives each group a random intercept,"
        " and has no other random effects."
    ),
    "panel_id time time_effects": (
        "For a panel, add the wave's column to {--group} and to the pool, as in"
        " 'y ~ x | school^wave'."
    ),
    "reml": "For REML, write {--likelihood:restricted}.",
    "family link": "The model is linear. A binary outcome gives linear probabilities.",
    "na.action na_action dropna": "{--missing} says what becomes of members with missing values.",
    "alpha conf_level": "Give the confidence level, as in {cli:if(--level 0.95//level=0.95)}.",
}


def fit(
    formula: str,
    data: Any,
    *,
    group: str | Sequence[str] | None = None,
    category: str | None = None,
    size: str | None = None,
    instrument: str | Sequence[str] | None = None,
    estimator: str | Callable[..., Any] = "qmle",
    subset: Any = None,
    cluster_by: str | Sequence[str] | None = None,
    level: float = 0.95,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    **options: Any,
) -> FitResult:
    """Estimate the peer effect λ: that of the others' mean outcome on a member's own.

    The model is outcome = λ · (the others' mean outcome) + covariates · β + group effect + error.

    Parameters
    ----------
    formula : str
        Such as "y ~ x + peer(x) | school". `peer(x)` is the others' mean of x, and what follows `|`
        is the pool within which groups were formed. The outcome's peer mean is always included.
    data : path, or pandas or polars DataFrame
        One row for each member. A file may be CSV, TSV, Excel, Stata, SPSS or Parquet.
    group : str or list of str
        The column, or columns, of the group's id. It is required.
    category : str, optional
        A column that describes groups. Each of its values gets its own error variance.
    size : str, optional
        A column of true group sizes, where some members have no row.
    instrument : str, optional
        For 2sls, formula terms such as "peer(treated)". For graham, a column, which is by default
        the category.
    estimator : str or function, default "qmle"
        A name from docs/estimators.md, or a function. A function gets the data as a pandas frame,
        and `rng` if it requires one. It returns a mapping from names, such as "lambda", to an
        estimate, to (estimate, standard error) or to (estimate, low, high).
    subset : str or mask, optional
        Whom to fit, such as "girl == 1". The others still count as peers. The reduced form, 2SLS
        and naive OLS take any subset, and the other estimators one of whole groups. A function gets
        it as an option.
    cluster_by : str or list of str, optional
        A unit that holds whole groups, by which to cluster the standard errors.
    level : float, default 0.95
        The confidence level of every interval.
    sep, decimal, encoding : str, optional
        A file's separator, decimal mark and text encoding, where it leaves them open.
    sheet : str or int, optional
        An Excel sheet's name, or its number from 1.
    **options
        The estimator's own, such as the QMLE's `se`, `likelihood`, `missing`, `group_effect`,
        `bounds` and `tests`; docs/estimators.md lists them. A function gets them as keywords.

    Returns
    -------
    FitResult

    Raises
    ------
    DataError
        If the data or the formula cannot be used.
    IdentificationError
        If the groups cannot tell λ from the other parameters.
    ConfigError
        If an argument is not valid, or is not for this estimator.
    EstimationError
        If the estimator has no value on this sample.

    Examples
    --------
    >>> import peersim
    >>> pupils = peersim.example_data()
    >>> result = peersim.fit("score ~ baseline + peer(baseline) | school", pupils, group="team")
    >>> ((low, high),) = result.lr_interval()
    >>> 0 < low < high < 0.6
    True
    """
    level = checked_level(level)
    cluster_by = [] if cluster_by is None else listed(cluster_by)
    if instrument is not None and spelling(estimator) in _estimators_with("instrument"):
        options["instrument"] = instrument  # It names terms, and not a column of the groups.
        instrument = None
    # The options come first: the group may have been given under another package's name for it.
    chosen = _estimator(estimator, options, subset, clustered=bool(cluster_by))
    if group is None:
        raise ConfigError(
            f"'group' must be given: the group's id, as in {option('group', 'team')}."
        )
    columns = {"group": group, "category": category, "size": size, "instrument": instrument}
    roles = parse(Roles, {**columns, "cluster_by": cluster_by})
    _require_usable(roles, chosen)
    dataset = load(data, sep=sep, decimal=decimal, encoding=encoding, sheet=sheet)
    with dataset.recalling_notes():
        parsed = Formula.parse(formula, dataset)
        roles = roles.split_for(dataset)
        if chosen.takes_frame:
            fitted = fit_function(chosen, data, dataset, parsed, roles)
        else:
            fitted = fit_built_in(chosen, dataset, parsed, roles, data, subset)
        return FitResult(fitted, level)


def _estimator(
    given: Any, options: dict[str, Any], subset: Any, *, clustered: bool
) -> Estimator | FunctionEstimator:
    if callable(given):
        return _function(given, options, subset, clustered=clustered)
    name = str(given)
    options = {key: value for key, value in options.items() if value is not None}
    kind = ESTIMATORS.get(spelling(name))
    if kind is None:
        functions = registered(ENTRY_POINTS)
        if spelling(name) in functions:
            return _function(name, options, subset, clustered=clustered)
        hint = suggest(name, [*ESTIMATORS, *functions])
        raise ConfigError(f"There is no estimator '{name}'. {hint}")
    for key, value in options.items():
        _require_option(key, value, spelling(name))
    if clustered and "cluster" not in options_of(kind)["se"].keywords:
        raise ConfigError(f"'{name}' has no clustered errors. Leave out {option('cluster_by')}.")
    if clustered and spelling(options.setdefault("se", "cluster")) != "cluster":
        raise ConfigError(
            f"{option('cluster_by')} needs {option('se', 'cluster')}, not '{options['se']}'."
        )
    return parse(
        kind, options, lambda path: either(python=f"Option of {spelling(name)}: ", command="")
    )


class _Choice(Settings):
    estimator: Annotated[FunctionEstimator, BeforeValidator(estimator_from)]


def _function(
    given: Any, options: dict[str, Any], subset: Any, *, clustered: bool
) -> FunctionEstimator:
    if subset is not None:
        options = options | {"subset": subset}
    if clustered:
        raise ConfigError(
            f"A function computes its own standard errors, so {option('cluster_by')} cannot cluster"
            " them. Give it an option of its own for that."
        )
    # An experiment stores its options, so it takes only plain values. A fit can pass any object.
    keys = {"method": given, "options": dict.fromkeys(options)}
    chosen = parse(_Choice, {"estimator": keys}).estimator
    return chosen.model_copy(
        update={"function": partial(chosen.function, **options), "options": {}}
    )


def _require_usable(roles: Roles, estimator: Estimator | FunctionEstimator) -> None:
    if roles.size and not estimator.capabilities.takes_true_sizes:
        raise ConfigError(
            f"'{estimator.method}' assumes that every member is in the data, so it cannot take"
            f" true sizes. Leave out {option('size')}, or use one of"
            f" {estimators_that('takes_true_sizes')}."
        )
    if roles.instrument and not estimator.capabilities.takes_instrument:
        takers = " and ".join(
            [estimators_that("takes_instrument"), *_estimators_with("instrument")]
        )
        raise ConfigError(
            f"{option('instrument')} is for {takers} only. GMM's are chosen with"
            f" {option('instruments')}."
        )


def _estimators_with(key: str) -> list[str]:
    return [name for name, kind in ESTIMATORS.items() if key in options_of(kind)]


def advice_on(argument: str) -> str:
    """What to write instead of another package's argument, or nothing if it is not known."""
    known = (text for names, text in _ADVICE.items() if argument in names.split())
    return str(fill(next(known, ""), {}))


def _require_option(typed: str, value: Any, estimator: str) -> None:
    """Refuse what is no option of the estimator, and say what may have been meant."""
    key = key_spelling(typed)
    own = list(options_of(ESTIMATORS[estimator]))
    takers = _estimators_with(key)
    if advice := advice_on(key):
        if not takers:
            raise ConfigError(f"{named(typed)} is not an option of fit. {advice}")
        # An option may have another package's name, as GMM's `weights` does, but takes keywords.
        keywords = [word for name in takers for word in options_of(ESTIMATORS[name])[key].keywords]
        if keywords and not (isinstance(value, str) and spelling(value) in keywords):
            meaning = f"chooses {' or '.join(keywords)} for {', '.join(takers)}"
            raise ConfigError(f"{named(typed)} only {meaning}. {advice}")
    if key in own:
        return
    if key in _FOR_EXPERIMENTS:
        raise ConfigError(_FOR_EXPERIMENTS[key])
    if takers:
        own = [either(python=name, command=option(name)) for name in own]
        raise ConfigError(
            f"{named(typed)} is an option of {', '.join(takers)}, but not of {estimator}, whose"
            f" options are: {', '.join(own)}."
        )
    shared = inspect.getfullargspec(fit).kwonlyargs
    raise ConfigError(
        f"'{typed}' is not an option of fit or of {estimator}. {suggest(key, [*shared, *own])}"
    )
