"""What every estimator must do. One that is added to the registry is tried without a word here.

So are three that are unlike the built-in ones: the manual's example, and two defined below.
"""

import csv
import io
import json
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import pytest
from noted import only
from pydantic import Field
from typer.testing import CliRunner

import peersim
from peersim.cli.commands import app
from peersim.estimators import ESTIMATORS, Estimator, NaiveOls, Wald
from peersim.estimators.declarations import ERROR_KINDS, Capabilities, options_of
from peersim.estimators.estimates import Estimates
from peersim.estimators.permutation import Reshuffles
from peersim.model.numerics.linalg import inverse
from peersim.parameters import PEER_EFFECT, Parameter, Parameters, Role, coefficient

SPREAD = Parameter("spread", Role.OTHER, outcome_power=1, lower=0)


class LeastSquares(Estimator):
    """It has no λ."""

    method: str = "least_squares"
    se: Literal["normal"] = "normal"
    lost_df: Annotated[int, Field(description="Degrees of freedom to give up.")] = 0

    title = "Least squares"
    capabilities = replace(Wald.capabilities, has_coefficients=True, uses_categories=False)

    def _estimate(self, sample):
        gram = sample.between_gram.sum(axis=1)
        gram[:, sample.varying[:, None], sample.varying] += sample.within_gram.sum(axis=1)
        bread = inverse(gram[:, 1:, 1:])
        beta = (bread @ gram[:, 1:, :1])[..., 0]
        squares = gram[:, 0, 0] - (beta * gram[:, 0, 1:]).sum(axis=1)
        df = sample.counts @ sample.cells.seen - self.lost_df
        cov = (squares / df)[:, None, None] * bread
        return Estimates(Parameters(map(coefficient, sample.covariates)), beta, cov, "collinear")


class SpreadFirst(NaiveOls):
    """A standard deviation, which has no true value, comes before λ."""

    method: str = "spread_first"

    title = "Spread first"
    capabilities = NaiveOls.capabilities

    def _estimate(self, sample):
        found = super()._estimate(sample)
        spread = np.sqrt(sample.group_squares(sample.deviations[0]).mean(axis=1))
        cov = np.pad(found.cov, [(0, 0), (1, 0), (1, 0)])
        cov[:, 0, 0] = spread**2 / sample.groups
        params = np.column_stack([spread, found.params])
        return Estimates(Parameters([SPREAD, *found.parameters]), params, cov, found.failure)


def manuals_example():
    page = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")
    names = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)\nESTIMATORS\[", page, re.DOTALL)[1], names)
    return names["Within"]


KINDS = ESTIMATORS | {
    "least_squares": LeastSquares,
    "spread_first": SpreadFirst,
    "within": manuals_example(),
}
# Each estimator at its defaults, and then with each other keyword of each option.
VARIANTS = [(name, {}) for name in KINDS] + [("gmm", {"moments": "within"})]
VARIANTS += [
    (name, {key: keyword})
    for name, kind in KINDS.items()
    for key, option in options_of(kind).items()
    for keyword in option.keywords
    if keyword != option.default and not isinstance(option.default, tuple)
]
for _, options in VARIANTS:
    if options == {"instruments": "size"}:  # Sizes tell nothing of the categories here.
        options["categories"] = False
DESIGN = {
    "groups": 800,
    "lambda": 0.3,
    "group_size": {"distribution": "table", "sizes": [2, 3, 6], "weights": [0.6, 0.2, 0.2]},
    "error": {"distribution": "student_t", "df": 8, "variance": [0.5, 2]},
}
TERMS = "x1 * x3 + peer(x2) * kind + peer(x1) + peer(x1:x2) + x1:x2 + x2"
# From the richest down. An estimator gets the first that it does not refuse.
MODELS = [
    {"formula": f"y ~ {TERMS} | school", "category": "category"},
    {"formula": f"y ~ {TERMS}", "category": "category"},
    {"formula": f"y ~ {TERMS}"},
    {"formula": "y ~ 1", "category": "category"},
]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for name, kind in KINDS.items():
        monkeypatch.setitem(ESTIMATORS, name, kind)


@pytest.fixture(scope="module")
def data():
    sample = peersim.simulate(DESIGN)
    rng = np.random.default_rng(0)
    school = rng.permutation(sample.group.max() + 1)[sample.group] // 20
    return sample.assign(school=school, kind=rng.choice(["a", "b", "c"], len(sample)))


def fit(data, name, **options):
    options = {"data": data, "group": "group", "estimator": name, **options}
    for model in MODELS[:-1]:
        with suppress(peersim.ConfigError, peersim.IdentificationError):
            return peersim.fit(**model | options)
    return peersim.fit(**MODELS[-1] | options)


def records(result):
    return {parameter.name: parameter for parameter in result._fitted.estimates.parameters}


def assert_agree(changed, base, scale=1):
    """To a small share of a standard error."""
    expected = base.tidy()[["estimate", "std_error"]].mul(scale, axis=0).dropna()
    gap = (changed.tidy().loc[expected.index, expected.columns] - expected).abs()
    assert (gap.max(axis=1) < 1e-4 * expected.std_error).all(), gap


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), VARIANTS, ids=str)
def test_estimates_follow_the_units_of_y_and_x(data, name, options):
    base = fit(data, name, **options)
    for y_unit, x_unit in [(1e8, 1e-4), (1e-8, 1e8)]:
        changed = fit(data.assign(y=y_unit * data.y, x1=x_unit * data.x1), name, **options)
        scale = {
            key: y_unit**record.outcome_power / x_unit ** ("x1" in key)
            for key, record in records(base).items()
        }
        assert_agree(changed, base, pd.Series(scale))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), VARIANTS, ids=str)
def test_origins_move_only_the_terms_that_take_them_up(data, name, options):
    base = fit(data, name, **options)
    with_interactions = {key for key in records(base) if ":" in key}
    own = {key for key, record in records(base).items() if record.role is not Role.COEFFICIENT}
    slopes = records(base).keys() - {"Intercept"}
    # The product of two columns that are both shifted so far would have lost its digits.
    unmoved = own | with_interactions
    for columns, names in [(["y"], slopes), (["x1"], unmoved), (["x2", "x3"], unmoved)]:
        changed = fit(data.assign(**(data[columns] + 1e6)), name, **options)
        assert_agree(changed, base, pd.Series(1, list(names)))


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_the_order_of_rows_and_the_form_of_ids_do_not_matter(data, name):
    can_cluster = "cluster" in options_of(KINDS[name])["se"].keywords
    options = {"cluster_by": "school"} if can_cluster else {}
    base = fit(data, name, **options)
    shuffled = data.sample(frac=1, random_state=0)
    shuffled["name"] = "class " + shuffled.group.astype(str)
    shuffled["wing"], shuffled["room"] = np.divmod(shuffled.group, 4)
    for group in ("name", ["wing", "room"], "wing, room"):
        assert_agree(fit(shuffled, name, group=group, **options), base)


def assert_errors_allow_for_group_shocks(name, se):
    """Errors that took the members to be independent would be about 0.4 of the true ones."""
    config = {
        "groups": 200,
        "group_size": {"distribution": "uniform", "low": 4, "high": 8},
        "group_effect": {"variance": 25},
        "lambda": 0,
        "replications": 200,
        "estimators": [{"method": name, "se": se}],
    }
    found = peersim.run(config, jobs=1, progress=False).estimates().query("parameter == 'beta3'")
    assert found.std_error.mean() > 0.75 * found.estimate.std(), "they ignore clusters"


def assert_errors_are_as_declared(data, name, se):
    """They change with the clusters if their kind is clustered, and a table says so only then."""
    base = fit(data, name, se=se)
    is_clustered = ERROR_KINDS[se].is_clustered
    assert (
        "clustered by group" in " ".join(base.summary(sensitivity=False).split())
    ) == is_clustered
    if ERROR_KINDS[se].is_adjusted:  # These take no other clusters, so are held against the truth.
        assert_errors_allow_for_group_shocks(name, se)
    if not is_clustered or ERROR_KINDS[se].is_adjusted:
        with pytest.raises(peersim.ConfigError, match="cluster_by"):
            fit(data, name, se=se, cluster_by="school")
        return
    coarser = fit(data, name, se=se, cluster_by="school")
    assert "clustered by school" in " ".join(coarser.summary(sensitivity=False).split())
    # A factor for the number of clusters is not enough: other clusters give other errors.
    others = data.assign(district=data.school // 2, region=data.school % 20)
    first, second = (fit(others, name, se=se, cluster_by=unit) for unit in ("district", "region"))
    for one, other in [(base, coarser), (first, second)]:
        assert not np.allclose(one.std_errors, other.std_errors, rtol=1e-6), "they ignore clusters"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "se"),
    [(name, se) for name, kind in KINDS.items() for se in options_of(kind)["se"].keywords],
)
def test_errors_are_clustered_if_they_claim_to_be(data, name, se):
    assert_errors_are_as_declared(data, name, se)


@pytest.mark.parametrize("claim", ["cluster", "adjusted"])
def test_a_false_claim_to_clustered_errors_is_caught(data, monkeypatch, claim):
    class Boastful(LeastSquares):
        se: Literal["cluster", "adjusted"] = "cluster"

        title = "Boastful"
        capabilities = LeastSquares.capabilities

    monkeypatch.setitem(ESTIMATORS, "boastful", Boastful)
    with pytest.raises(AssertionError, match="they ignore clusters"):
        assert_errors_are_as_declared(data, "boastful", claim)


@pytest.mark.parametrize(
    ("lacking", "se", "message"),
    [
        ("title", Literal["cluster"], 'write title = "..."'),
        ("capabilities", Literal["cluster"], r"Capabilities\(...\), with each of peer_mean, "),
        (None, str, r"write se: Literal\["),
        (None, Literal["cluster"] | str, r"write se: Literal\["),
        (None, Literal["normal"], r"write se: Literal\["),
        (None, Literal["cluster", "bootstrap"], "needs an entry in ERROR_KINDS"),
    ],
)
@pytest.mark.parametrize("base", [Estimator, NaiveOls])
def test_a_class_that_lacks_a_declaration_cannot_be_made(base, lacking, se, message):
    body = {"title": "New", "capabilities": NaiveOls.capabilities, "se": "cluster"}
    body.pop(lacking, None)
    with pytest.raises(TypeError, match=f"The estimator New must declare .*{message}"):
        type("New", (base,), body | {"__annotations__": {"se": se}, "__module__": __name__})


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_it_does_what_it_declares(data, name):
    capabilities = KINDS[name].capabilities
    result = fit(data, name)
    terms = set(result._fitted.prepared.terms)
    assert capabilities.has_coefficients == any(term in result.params for term in terms)
    if capabilities.has_coefficients and result._fitted.estimator.uses_between:
        assert terms <= set(result.params.index)

    def is_changed_by(frame, **options):
        return not np.allclose(fit(frame, name, **options).params, result.params)

    other_categories = data.category.where(data.group % 9 > 0, data.category.max())
    regrouped = data.assign(category=other_categories)
    assert capabilities.uses_categories == is_changed_by(regrouped)
    if capabilities.takes_true_sizes:
        sizes = data.groupby("group").y.transform("size")
        assert is_changed_by(data.assign(n=sizes + (sizes > 2)), size="n")
    if capabilities.has_sensitivity:
        ((low, high),) = result.lr_interval()
        assert tuple(result.sensitivity().tidy().iloc[0]) == (result.params["lambda"], low, high)


@pytest.mark.slow
def test_a_permutation_test_is_of_the_estimators_own_t(data, monkeypatch):
    within = KINDS["within"]
    capabilities = replace(within.capabilities, has_permutation_test=True)
    monkeypatch.setattr(within, "capabilities", capabilities)
    result = peersim.fit("y ~ peer(x1)", data.assign(y=data.x2), group="group", estimator="within")
    fitted = result._fitted
    reshuffles = Reshuffles(fitted.estimator, fitted.prepared, fitted.estimates, "peer(x1)")
    rng = np.random.default_rng(0)
    refits = [reshuffles.refitted_t(reshuffles.reshuffler.draw(rng)) for _ in range(39)]
    test = result.permutation_test("peer(x1)", 39, progress=False)
    assert test.pvalue == (1 + sum(np.abs(refits) >= abs(test.statistic))) / 40


def test_no_capability_has_a_default():
    for name in vars(NaiveOls.capabilities):
        others = {key: value for key, value in vars(NaiveOls.capabilities).items() if key != name}
        with pytest.raises(TypeError, match=name):
            Capabilities(**others)


@pytest.mark.parametrize("name", KINDS)
def test_a_fit_gives_what_an_experiment_stored(name):
    """The experiment fits raw columns, so this also shows that each record tells the truth."""
    config = DESIGN | {"replications": 2, "estimators": [name]}
    formula = "y ~ x1 + peer(x2) + x3"
    try:
        study = peersim.run(config, jobs=1, progress=False)
    except peersim.ConfigError:
        config["covariates"] = "none"
        formula = "y ~ 1"
        study = peersim.run(config, jobs=1, progress=False)
    stored = study.estimates().query("replication == 1")
    sample = peersim.simulate(config, replication=1)
    result = fit(sample, name, formula=formula, category="category")
    in_order = np.argsort(stored.estimate.to_numpy())
    found = result.tidy().sort_values("estimate")
    np.testing.assert_allclose(found.estimate, stored.estimate.iloc[in_order], 1e-6, 1e-7)
    np.testing.assert_allclose(found.std_error, stored.std_error.iloc[in_order], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_a_check_draws_from_the_fit_and_every_table_shows_it(data, name):
    result = fit(data.assign(y=100 * data.y), name)
    check = result.check(10, progress=False)
    without_truth = {"spread", "residual_sd"} & set(result.params.index)
    assert set(check.table.index) == set(result.params.index) - without_truth
    np.testing.assert_allclose(check.table["true"], result.params[check.table.index], rtol=1e-6)
    assert set(only(check, "check_simulation")["without_truth"]) == without_truth

    first = check.table.index[0]
    test = result.wald_test(f"{first} = 0")
    assert test.pvalue == pytest.approx(result.pvalues[first])
    extras = {"tests": [test], "check": check}
    for format in ("text", "markdown", "latex", "html"):
        assert "Wald test of" in result.summary(format, **extras)
        assert "Coverage" in result.summary(format, **extras)
    saved = json.loads(result.summary("json", **extras))
    assert saved["params"] == result.params.to_dict()
    assert saved["check"]["parameters"].keys() == set(check.table.index)
    rows = pd.read_csv(io.StringIO(result.summary("csv", **extras)), index_col="parameter")
    np.testing.assert_allclose(rows.estimate[result.params.index], result.params)
    assert ("multiplier" in result.summary()) <= ("lambda" in result.params)


@pytest.mark.slow
def test_all_stand_side_by_side(data):
    fits = {name: fit(data, name) for name in KINDS}
    for format in ("text", "markdown", "latex", "html"):
        assert "λ = 0" in peersim.side_by_side(fits, format).replace(r"$\lambda$", "λ")
        assert "λ" not in peersim.side_by_side([fits["least_squares"]] * 2, format)
    rows = {
        row[0]: row[1:] for row in csv.reader(io.StringIO(peersim.side_by_side(fits, "csv"))) if row
    }
    for column, result in enumerate(fits.values()):
        for key in ("lambda", "spread", "x1"):
            shown = float(rows[key][column] or "nan")
            assert shown == pytest.approx(result.params.get(key, np.nan), abs=1e-4, nan_ok=True)


def test_an_estimator_without_lambda_gives_the_users_coefficients(data):
    data = data.assign(y=100 * data.y + 7, x1=data.x1 + 3)
    result = fit(data, "least_squares", formula="y ~ x1 + x3")
    regressors = np.column_stack([np.ones(len(data)), data.x1, data.x3])
    np.testing.assert_allclose(result.params, np.linalg.lstsq(regressors, data.y)[0])
    check = result.check(200, progress=False)
    assert only(check, "check_bias") == {"names": []}
    coverage = only(check, "check_coverage")
    assert coverage["lowest"] in ("x3", "Intercept")
    assert coverage["is_narrow"]


def test_a_check_needs_some_true_value(data, monkeypatch):
    estimate = SpreadFirst._estimate
    monkeypatch.setattr(SpreadFirst, "_estimate", lambda *given: estimate(*given).select([0]))
    with pytest.raises(peersim.EstimationError, match="gives spread no true value"):
        fit(data, "spread_first").check(10)


def test_the_command_takes_its_options_and_its_help_from_the_registry(data, tmp_path):
    def command(*arguments):
        return CliRunner().invoke(app, ["fit", *arguments], catch_exceptions=False).stdout

    help = " ".join(command("--help").split())
    assert f"One of {', '.join(KINDS)}." in help
    assert "--lost-df VALUE Degrees of freedom to give up. For least_squares: by default 0." in help

    data.to_csv(tmp_path / "data.csv")
    flags = "--group group --estimator least_squares --lost-df 500 --format json"
    printed = json.loads(command(str(tmp_path / "data.csv"), "y ~ x1", *flags.split()))
    in_python = fit(data, "least_squares", formula="y ~ x1", lost_df=500)
    assert printed["std_errors"] == pytest.approx(in_python.std_errors.to_dict())


def with_record(found, column, record):
    parameters = list(found.parameters)
    parameters[column] = record
    return replace(found, parameters=Parameters(parameters))


BREACHES = [
    ("`Parameter` records", lambda found: replace(found, parameters=tuple(found.parameters))),
    ("`Parameter` records", lambda found: replace(found, parameters=Parameters(found.names))),
    ("have one name", lambda found: with_record(found, 1, PEER_EFFECT)),
    (r"have the shape \(4,\)", lambda found: replace(found, params=found.params[0])),
    (r"covariances \(1, 4\)", lambda found: replace(found, cov=found.std_errors)),
    ("record PEER_EFFECT", lambda found: with_record(found, 0, replace(PEER_EFFECT, name="rho"))),
    ("record PEER_EFFECT", lambda found: with_record(found, 0, replace(SPREAD, name="lambda"))),
    (
        "record from `coefficient`",
        lambda found: with_record(found, 1, replace(found.parameters[1], outcome_power=0)),
    ),
    ("coefficients of all", lambda found: found.select([0, 1])),
    ("it gives .*beta", lambda found: with_record(found, 1, coefficient("beta"))),
]


@pytest.mark.parametrize(("message", "spoil"), BREACHES)
def test_a_breach_of_the_contract_is_named(data, monkeypatch, message, spoil):
    estimate = NaiveOls._estimate
    monkeypatch.setattr(NaiveOls, "_estimate", lambda *given: spoil(estimate(*given)))
    with pytest.raises(TypeError, match=f"'naive_ols' breaks its contract: .*{message}"):
        fit(data, "naive_ols", formula="y ~ x1 + x3")
