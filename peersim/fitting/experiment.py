"""From a fit to the experiment that draws new outcomes from it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from peersim.errors import EstimationError
from peersim.estimators.estimates import FittedModel, Flag
from peersim.fitting.estimation import Estimation
from peersim.fitting.residuals import Residuals
from peersim.formula import syntax
from peersim.formula.expression import Expression
from peersim.formula.terms import CONSTANT
from peersim.model.numerics.compiled import Floats, Ints
from peersim.notes import Note
from peersim.parameters import PEER_EFFECT, Role
from peersim.readers import as_term, load
from peersim.sample.groups import rows_of
from peersim.sample.roster import Roster
from peersim.simulation.config.design import standard_keys
from peersim.simulation.config.document import Document, from_python
from peersim.simulation.distributions import Distribution
from peersim.simulation.processes.pilot import Pilot
from peersim.simulation.processes.population import Noise, Shape, Variances

_STORED_DIGITS = 10  # A stored run must go on after a refit that differs in the last bits.
ALL_DIGITS = 17
_NOTABLE_RATIO = 1.25  # of two standard errors
_SAME = 1e-8  # Two variances that differ by a smaller share are one.


def document_of(
    fitted: Estimation, tests: tuple[str, ...], keys: dict[str, Any], digits: int = _STORED_DIGITS
) -> Document:
    """The fit's experiment, with so many `digits` of each estimate. `keys` replace its own.

    Its estimator runs these `tests`.
    """

    def rounded(value: float) -> float:
        return float(f"{value:.{digits}g}")

    model = _model_of(fitted)
    estimates = model.as_estimates().in_users_units(fitted.prepared, with_dummies=True)
    values = dict(zip(estimates.names, estimates.params[0].tolist(), strict=True))
    unit = fitted.prepared.basis.outcome_scale**2
    variances = Variances(unit * model.group_variance, unit * model.error_variance)

    frame, roster, subset = _members(fitted)
    groups = fitted.prepared.order.groups
    variance_keys, by_group = _variance_keys(variances, roster, groups, rounded)
    full_mean = fitted.estimator.capabilities.peer_mean == "full"
    pilot = Pilot(
        frame=frame,
        roster=roster,
        left_side=syntax.cut(fitted.formula.text, "~")[0],
        method=fitted.estimator.method,
        subset=subset,
        splits_groups=bool(fitted.prepared.roster.splits_groups.any()),
        cluster_by=list(fitted.roles.cluster_by),
        needs_own_rows=bool(fitted.roles.size) or not _keeps_condition(fitted),
        values={name: rounded(value) for name, value in values.items()},
        variance_keys=variance_keys,
        by_group=by_group,
        residuals=_errors(fitted, values, variances, full_mean=full_mean),
        full_mean=full_mean,
    )
    own = {
        **pilot.model_keys,
        "lambda": pilot.values[PEER_EFFECT.name],
        "estimators": [_estimator_keys(fitted, tests)],
    }
    return replace(from_python(own | standard_keys(keys)), pilot=pilot)


def _model_of(fitted: Estimation) -> FittedModel:
    has_failed = fitted.names_of(Role.PEER_EFFECT) and math.isnan(fitted.peer_effect)
    if fitted.follows_formula and (has_failed or fitted.found.has(Flag.AT_LIMIT)[0]):
        raise EstimationError(
            "The fit has no interior estimate of λ, so there is no model to simulate."
        )
    model = fitted.estimator.fitted_model(fitted.sample, fitted.found)
    if not np.isfinite(model.values).all():
        raise EstimationError(
            "There is no model to simulate: the likelihood gives the variances no value at these"
            " estimates. That takes a λ inside the model's range, and an outcome that varies"
            " within groups."
        )
    if fitted.estimator.takes_frame and fitted.frame is None:
        raise EstimationError(
            f"A simulation gives the function new outcomes, but {fitted.prepared.outcome} is no"
            " column to write them in. Add it to the data as one."
        )
    return model


def _members(fitted: Estimation) -> tuple[pd.DataFrame, Roster, str | None]:
    """A frame of the fit's members, their roster in it, and the condition for any subset."""
    roster = replace(fitted.prepared.roster, notes=(), as_given=None)
    if fitted.frame is not None:  # A function gets all the rows and columns.
        return fitted.frame, roster, None

    columns = _ids(roster)
    columns |= {name: column for name, column in roster.columns.items() if isinstance(name, str)}
    subset = roster.subset
    condition = subset.text if subset and _keeps_condition(fitted) else None
    if subset is not None and roster.splits_groups.any():
        columns = subset.columns | columns
        if not _keeps_condition(fitted):
            condition = load(columns).unused_name("subset")
            columns[condition] = pd.Series(subset.holds, dtype=float)
        roster, _ = replace(roster, subset=None).with_enough_peers()

    formula = roster.formula
    name = formula.outcome.name
    if not formula.outcome.is_column:
        name = load(columns).unused_name(name.replace("`", ""))
        text = f"{as_term(name)} ~{syntax.cut(formula.text, '~')[1]}"
        formula = replace(formula, text=text, outcome=Expression.of_column(name))
    columns[name] = pd.Series(np.where(roster.seen, 0.0, np.nan))  # It says only who is seen.

    # Those whom the QMLE's size column implied now have rows.
    size = roster.roles.size if roster.has_unlisted else None
    roster = replace(
        roster,
        positions=np.arange(len(roster)),
        formula=formula,
        roles=roster.roles.model_copy(update={"size": size, "cluster_by": ()}),
        clusters=None,
        outcome=None,
        subset=None,
        ids={},
    )
    return pd.DataFrame(columns), roster, condition


def _keeps_condition(fitted: Estimation) -> bool:
    """Whether any subset can be found anew in other rows. If not, it stays as it was found."""
    subset = fitted.prepared.roster.subset
    if subset is None:
        return True
    return subset.is_by_row and not fitted.has_mask and not subset.reads_outcome


def _ids(roster: Roster) -> dict[str, pd.Series]:
    """The members' ids. One who has no row takes the group's, but none of a second factor."""
    first = roster.positions[roster.first_members]
    rows = np.where(roster.positions < 0, first[roster.group], roster.positions)
    roles = roster.roles
    of_groups = {*roles.group, *roles.cluster_by, *roster.pool_factor, roles.category, roles.size}
    return {
        name: rows_of(column, rows if name in of_groups else roster.positions)
        for name, column in roster.ids.items()
    }


def _variance_keys(
    variances: Variances, roster: Roster, groups: Ints, rounded: Callable[[float], float]
) -> tuple[dict[str, dict[str, Any]], dict[str, Floats]]:
    """The keys that give these groups these variances, and by group any that no keys can."""
    size = roster.size[groups]
    category = roster.category[groups]
    shape = Shape.of(roster)
    keys: dict[str, dict[str, Any]] = {}
    by_group = {}
    for key, own in variances._asdict().items():
        means = pd.Series(own).groupby(category).mean()
        means = means.reindex(range(len(roster.levels)), fill_value=own.mean()).map(rounded)
        is_one = np.allclose(means, means[0], rtol=_SAME, atol=0)
        averages = {"variance": means.tolist()[:1] if is_one else means.tolist()}
        candidates = [averages]
        smallest, largest = own[[size.argmin(), size.argmax()]]
        if smallest > 0:
            ratio = rounded(largest / smallest)
            candidates.append({"variance": [rounded(smallest)], "size_ratio": ratio})
        for candidate in candidates:
            distribution = Distribution.model_construct(**candidate)
            found = Noise(distribution, distribution, shape).variances(size, category)
            if np.allclose(getattr(found, key), own, rtol=_SAME, atol=0):
                keys[key] = candidate
                break
        else:
            keys[key] = averages
            by_group[key] = np.full(len(roster.size), own.mean())
            by_group[key][groups] = own
    return keys, by_group


def _errors(
    fitted: Estimation, values: dict[str, float], variances: Variances, *, full_mean: bool
) -> Floats:
    """The model's predictions of ε, with mean 0 and variance 1."""
    weighted = variances if fitted.estimator.uses_between else None
    lam = values[PEER_EFFECT.name]
    errors = Residuals.at(fitted.prepared, lam, values, weighted, full_mean=full_mean).errors()
    return (errors - errors.mean()) / errors.std()


def _estimator_keys(fitted: Estimation, tests: tuple[str, ...]) -> dict[str, Any]:
    estimator = fitted.estimator
    if estimator.takes_frame:
        return {"method": estimator.function, "label": estimator.name}
    keys = estimator.with_tests(tests).resolved(defaults=False) | {"method": estimator.method}
    keys.pop("subset", None)  # The pilot has it, for every estimator.
    if fitted.roles.size and fitted.takes_option("missing"):  # The size column set its default.
        keys["missing"] = fitted.prepared.roster.missing
    return keys


def cautions(fitted: Estimation) -> Iterator[Note]:
    """Say where the experiment's samples are unlike the fit's data."""
    if abs(fitted.peer_effect) >= 1:
        yield Note.of("pilot_on_bound", value=fitted.peer_effect)
    if len(np.unique(fitted.outcomes)) == 2:
        yield Note.of("pilot_is_binary")
    if fitted.sample.clusters is not None:
        by_group = fitted.refittable.estimate(replace(fitted.sample, clusters=None), None)
        errors = by_group.in_users_units(fitted.prepared).std_errors[0]
        ratios = pd.Series(fitted.estimates.std_errors[0] / errors, fitted.estimates.names)
        ratios = ratios.drop([CONSTANT, *fitted.names_of(Role.VARIANCE)], errors="ignore")
        if ratios.max() > _NOTABLE_RATIO:
            columns = fitted.roles.cluster_by
            figures = {"name": ratios.idxmax(), "ratio": ratios.max()}
            yield Note.of("pilot_has_clusters", columns=columns, **figures)
