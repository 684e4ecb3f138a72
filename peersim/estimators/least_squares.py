"""The regressions: the reduced form, naive least squares on peer(y), and 2SLS."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from peersim.errors import ConfigError, IdentificationError
from peersim.estimators.base import Estimator, LambdaInference
from peersim.estimators.declarations import Capabilities, MissingOption
from peersim.estimators.estimates import Estimates
from peersim.formula import Formula
from peersim.formula.terms import Term
from peersim.inference.registry import ALL_TESTS, ANDERSON_RUBIN
from peersim.inference.regression import WEAK_F, FirstStage, regress
from peersim.inference.variables import Clustering, Variables
from peersim.model.blocks import Blocks, all_blocks
from peersim.model.numerics.linalg import quadratic_form
from peersim.model.sample import Cells, Missing, Sample
from peersim.notes import Note
from peersim.parameters import PEER_EFFECT, Parameters, coefficient
from peersim.readers import Dataset
from peersim.sample.groups import Roles
from peersim.sample.prepare import Prepared
from peersim.sample.roster import Roster
from peersim.settings import Keywords, listed

_ALIKE = 0.99  # a correlation
_NEEDS = (
    "a covariate that varies within groups, and either groups of different sizes or a covariate"
    " that enters only as its own value or only as a peer mean, and whose group means differ"
)
_Terms = Annotated[str, BeforeValidator(lambda terms: " + ".join(map(str, listed(terms))))]


class ReducedForm(Estimator):
    """Least squares on the formula's terms alone: `"reduced_form"`.

    Under random assignment, the coefficient of `peer(x)` is the effect of the peers' x through
    every channel. That needs no variation in size, and no assumption on variances.

    Returns
    -------
    FitResult
        From `fit`: the coefficients, and `permutation_test`.

    Examples
    --------
    >>> result = peersim.fit(formula, pupils, group="team", estimator="reduced_form")
    >>> list(result.params.index)
    ['baseline', 'peer(baseline)', 'tutor']
    """

    method: str = "reduced_form"
    se: Clustering = "adjusted"
    missing: MissingOption = "model"

    title = "Reduced form"
    capabilities = Capabilities(
        peer_mean="leave_out",
        has_coefficients=True,
        uses_categories=False,
        needs_identified_lambda=False,
        needs_within_variation=False,
        clusters_whole_pools=False,
        takes_pools=True,
        takes_spanning_groups=True,
        takes_split_groups=True,
        takes_true_sizes=False,
        takes_instrument=False,
        gives_covariance=True,
        has_permutation_test=True,
        has_sensitivity=False,
        offers=(),
        tested_through={},
    )
    remedy = "Drop a term."

    def treats_missing(self, *, pools: bool, sizes: bool = False) -> Missing:
        return self.missing or "model"

    def blocks(self, sample: Sample) -> Blocks:
        """For a check. The full likelihood would make too little of the shocks in small pools."""
        return all_blocks(sample, restricted=True)

    def _require(self, cells: Cells, covariates: int, pools: bool) -> None:
        if not covariates:
            raise ConfigError(
                "The reduced form has no term to estimate. It takes the peers' traits, as in"
                " 'y ~ x + peer(x)', and they must vary within any pools."
            )

    def _estimate(self, sample: Sample) -> Estimates:
        variables = Variables.of(sample)
        found = regress(variables, variables.columns(range(1, len(sample.means))), self.se)
        return Estimates(
            Parameters(map(coefficient, sample.covariates)),
            found.slopes,
            found.cov,
            failure="the terms are collinear",
            influence=found.influence,
            residual_squares=quadratic_form(variables.gram, found.residual[..., 0]),
        )

    def notes(self, prepared: Prepared, estimates: Estimates) -> Iterator[Note]:
        yield Note.of("reduced_form", has_pools=prepared.sample.pools is not None)


class NaiveOls(Estimator):
    """Least squares on the peers' mean outcome: `"naive_ols"`. It is inconsistent.

    Returns
    -------
    FitResult
        From `fit`: `lambda` and the coefficients.

    Examples
    --------
    >>> result = peersim.fit(formula, pupils, group="team", estimator="naive_ols")
    >>> round(float(result.params["lambda"]), 2)
    0.59
    """

    method: str = "naive_ols"
    se: Clustering = "cluster"

    title = "Naive OLS"
    capabilities = Capabilities(
        peer_mean="leave_out",
        has_coefficients=True,
        uses_categories=False,
        needs_identified_lambda=False,
        needs_within_variation=True,
        clusters_whole_pools=False,
        takes_pools=True,
        takes_spanning_groups=True,
        takes_split_groups=True,
        takes_true_sizes=False,
        takes_instrument=False,
        gives_covariance=True,
        has_permutation_test=False,
        has_sensitivity=False,
        offers=(),
        tested_through={},
    )

    def _estimate(self, sample: Sample) -> Estimates:
        variables = Variables.of(sample, peer_means_of=sample.varying[:1])
        width = len(sample.means)  # peer(y) comes after v = (y, z).
        found = regress(variables, variables.columns([width, *range(1, width)]), self.se)
        failure = "the peers' mean outcome is collinear with the other terms"
        parameters = Parameters([PEER_EFFECT, *map(coefficient, sample.covariates)])
        return Estimates(parameters, found.slopes, found.cov, failure, influence=found.influence)

    def notes(self, prepared: Prepared, estimates: Estimates) -> Iterator[Note]:
        yield Note.of("naive_ols")


class TwoSls(Estimator):
    """Two-stage least squares, with the peers' traits as instruments: `"2sls"`.

    Returns
    -------
    FitResult
        From `fit`: `lambda` and the coefficients, `first_stage_f`, and `ar_interval`.

    Examples
    --------
    >>> options = {"estimator": "2sls", "instrument": "peer(baseline)"}
    >>> result = peersim.fit("score ~ baseline + tutor | school", pupils, group="team", **options)
    >>> result.first_stage_f > 10
    True
    """

    method: str = "2sls"
    se: Clustering = "cluster"
    instrument: Annotated[
        _Terms | None,
        Field(
            description="Formula terms, such as peer(treated). By default, the peer mean of every"
            " term that varies within groups."
        ),
    ] = None
    tests: Annotated[
        tuple[Literal["anderson_rubin"], ...],
        Keywords,
        Field(description="The test that holds with weak instruments."),
    ] = ()

    title = "2SLS"
    capabilities = Capabilities(
        peer_mean="leave_out",
        has_coefficients=True,
        uses_categories=False,
        needs_identified_lambda=True,
        needs_within_variation=True,
        clusters_whole_pools=False,
        takes_pools=True,
        takes_spanning_groups=True,
        takes_split_groups=True,
        takes_true_sizes=False,
        takes_instrument=False,
        gives_covariance=True,
        has_permutation_test=False,
        has_sensitivity=False,
        offers=(ANDERSON_RUBIN,),
        tested_through={},
    )
    remedy = (
        "Categories with different variances may let the QMLE find λ. The reduced form needs none."
    )

    @property
    def has_own_terms(self) -> bool:
        return super().has_own_terms or self.instrument is not None

    def read_roster(self, data: Dataset, formula: Formula, roles: Roles, **options: Any) -> Roster:
        if self.instrument is not None:
            formula = formula.with_instruments(self.instrument, data)
        return super().read_roster(data, formula, roles, **options)

    def _require(self, cells: Cells, covariates: int, pools: bool) -> None:
        if not covariates:
            raise IdentificationError(f"2SLS has no instrument for λ: it needs {_NEEDS}.")

    def _estimate(self, sample: Sample) -> Estimates:
        # After v = (y, z) come peer(y), and then the instruments.
        is_default = self.instrument is None
        variables = Variables.of(sample, sample.varying if is_default else sample.varying[:1])
        width = len(sample.means)
        terms = variables.columns(range(1, width))
        peer_outcome = variables.columns([width])
        instruments = variables.columns(range(width + 1, len(variables.means)))
        first_stage = FirstStage.of(variables, terms, peer_outcome, instruments)
        regressors = np.concatenate([peer_outcome, terms], axis=2)
        fitted = np.concatenate([first_stage.fitted(), terms], axis=2)
        found = regress(variables, regressors, self.se, fitted)
        return Estimates(
            Parameters([PEER_EFFECT, *map(coefficient, sample.covariates)]),
            np.where(first_stage.count[:, None] > 0, found.slopes, np.nan),
            found.cov,
            failure=f"it has no instrument for λ, which takes {_NEEDS}",
            influence=found.influence,
            first_stage_f=first_stage.strength(),
            first_stage=first_stage,
        )

    def lambda_inference(self, estimates: Estimates, level: float) -> LambdaInference | None:
        assert estimates.first_stage is not None
        pieces = estimates.first_stage.interval(level).pieces(0)
        if pieces is None:
            return None
        pvalue = float(estimates.first_stage.anderson_rubin(0.0).pvalue[0])
        test = ALL_TESTS[ANDERSON_RUBIN]
        return LambdaInference(pieces, pvalue, str(test.interval), f"the {test.label} (AR)")

    def notes(self, prepared: Prepared, estimates: Estimates) -> Iterator[Note]:
        assert estimates.first_stage is not None
        assert estimates.first_stage_f is not None
        roster = prepared.roster
        varying = [roster.covariates[name] for name in prepared.sample.varying_covariates]
        given = [roster.instrument_terms[name] for name in prepared.sample.instrument_names]
        instruments = given or [term.peer_mean() for term in varying]
        used = [instruments[column] for column in estimates.first_stage.independent()]
        yield Note.of(
            "rests_on_instruments",
            count=len(used),
            names=[term.label.name for term in used],
            uses_sizes=any(term.is_of_peers_of_peers for term in used),
            can_choose=not given and len(used) > 1,
        )
        strength = estimates.first_stage_f[0]
        if strength < WEAK_F:
            yield Note.of("weak_first_stage", strength=strength, least=WEAK_F)
        # A formula's peer(x) is refused as an instrument without x, but a column hides its origin.
        for term in given:
            if not (term.involves_peers or _is_like_a_peer_mean(term, varying, roster)):
                yield Note.of("instrument_not_peer_mean", name=term.name)


def _is_like_a_peer_mean(instrument: Term, terms: list[Term], roster: Roster) -> bool:
    values = roster.values[instrument.name][roster.seen]
    peer_means = (roster.peer_means(roster.values[term.name])[roster.seen] for term in terms)
    return any(abs(np.corrcoef(values, mean)[0, 1]) > _ALIKE for mean in peer_means)
