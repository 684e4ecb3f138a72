"""The one interface of all estimators. Callers read it, and never ask which estimator they have."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, get_origin

import numpy as np
from pydantic import Field, field_validator, model_validator

from peersim.errors import ConfigError
from peersim.estimators.declarations import (
    ERROR_KINDS,
    TERM_TESTS,
    Capabilities,
    ErrorKind,
    PermutationKeys,
    options_of,
)
from peersim.estimators.estimates import Estimates, FittedModel, Flag, best_model_at, contract_fault
from peersim.formula import Formula, require_columns
from peersim.inference.covariance import Curvature
from peersim.inference.few_groups import Influence
from peersim.inference.registry import ALL_TESTS
from peersim.inference.sets import ConfidenceSets, Intervals
from peersim.inference.variables import Variables
from peersim.model.blocks import Blocks, all_blocks, within_blocks
from peersim.model.identification import has_full_rank, require_identified
from peersim.model.numerics.compiled import Bools
from peersim.model.sample import Cells, Missing, Sample
from peersim.model.search.profile import profile
from peersim.model.variances import PAPERS_VARIANCES, VarianceModel
from peersim.notes import Note
from peersim.parameters import Role
from peersim.readers import Dataset
from peersim.sample.groups import Names, Roles
from peersim.sample.hand_made import refuse_mean_outcome
from peersim.sample.listing import read_roster
from peersim.sample.prepare import Prepared, standardise
from peersim.sample.roster import Roster
from peersim.settings import (
    InvalidKeyError,
    Keywords,
    Number,
    Settings,
    as_typed,
    key_spelling,
    spelling,
)
from peersim.wording import counted, option


class LambdaInference(NamedTuple):
    """An interval for λ and the p-value of λ = 0 that agrees with it, in words for a legend."""

    interval: Intervals
    pvalue: float
    name: str  # of the interval
    source: str  # what both "come from"


class BaseEstimator(Settings):
    """What fits and tables may ask of any estimator, whether built in or a user's function."""

    method: str
    label: str | None = None
    # In an experiment: the confidence sets to store, and true values for parameters that have none.
    intervals: Annotated[tuple[str, ...], Keywords] = ()
    truth: dict[str, Number] = Field(default_factory=dict)

    capabilities: ClassVar[Capabilities]

    @field_validator("intervals")
    @classmethod
    def _check_intervals(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        own = cls.capabilities.intervals
        for name in names:
            if name not in own:
                raise ValueError(f"cannot have '{name:.60}': this estimator has {', '.join(own)}")
        return tuple(dict.fromkeys(names))

    @property
    def name(self) -> str:
        return self.label or self.method

    @property
    @abstractmethod
    def error_kind(self) -> ErrorKind:
        """What its standard errors mean."""

    @property
    def can_adjust_errors(self) -> bool:
        se = options_of(type(self)).get("se")
        return se is not None and "adjusted" in se.keywords

    @property
    def uses_between(self) -> bool:
        """Whether the estimator uses the variation between groups."""
        return True

    @property
    def reported_tests(self) -> tuple[str, ...]:
        """The tests that its option `tests` asks for, if it has that option."""
        return getattr(self, "tests", ())

    @property
    def term_tests(self) -> list[str]:
        """Those of `TERM_TESTS` that it asks of an experiment."""
        return [test for test in TERM_TESTS if getattr(self, test, None)]

    def with_tests(self, tests: tuple[str, ...]) -> Self:
        """The same estimator, asked for these tests and for no other test or stored interval."""
        asked = {"tests": tests, "intervals": (), "wald_test": (), "permutation_test": None}
        return self.model_copy(update={key: asked[key] for key in asked if hasattr(self, key)})

    def wald_intervals(self, estimates: Estimates, level: float) -> dict[str, ConfidenceSets]:
        """Wald's intervals in a batch, by parameter."""
        low, high = estimates.wald_ends(level)
        return dict(zip(estimates.names, map(ConfidenceSets.between, low.T, high.T), strict=True))

    def lambda_inference(self, estimates: Estimates, level: float) -> LambdaInference | None:
        """What tables should show for one fit's λ, if it has something better than Wald's."""
        return None

    def rests_on(self, sample: Sample, left_out: Sequence[str]) -> Iterator[Note]:
        """What λ rests on, for print. `left_out` are the partners that terms lack."""
        yield from ()

    def notes(self, prepared: Prepared, estimates: Estimates) -> Iterator[Note]:
        """What else the reader of one fit should know about the method."""
        yield from ()


class Estimator(BaseEstimator):
    """A built-in estimator. Its fields are its options, the same in experiments and in `fit`.

    A subclass declares its `title`, its `capabilities` and the keywords of `se`, and writes
    `_estimate`. It overrides what it needs of the rest.
    """

    # In an experiment: another model than the true one, and what `fit` and its result take.
    formula: str | None = None
    subset: str | None = None
    cluster_by: Names = ()
    wald_test: Names = ()
    permutation_test: PermutationKeys | None = None

    categories: Annotated[
        bool, Field(description="Whether to use the categories, or to merge them into one.")
    ] = True
    se: Annotated[str, Field(description="The kind of standard error.")]

    title: ClassVar[str]
    takes_frame: ClassVar[Literal[False]] = False  # It takes a `Sample`, unlike a user's function.
    remedy: ClassVar[str] = "The QMLE uses more of the variation in the data, and may succeed."

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        lacking = list(_lacking_declarations(cls))
        if lacking:
            raise TypeError(f"The estimator {cls.__name__} must declare {'; and '.join(lacking)}.")

    @model_validator(mode="before")
    @classmethod
    def _cluster_errors(cls, given: Any) -> Any:
        keys = {key_spelling(key): value for key, value in given.items()}
        if not keys.get("cluster_by"):
            return given
        if spelling(keys.get("se", "cluster")) != "cluster":
            raise InvalidKeyError(f"needs 'se: cluster', not {as_typed(keys['se'])}", "cluster_by")
        return given if "se" in keys else {**given, "se": "cluster"}

    @property
    def error_kind(self) -> ErrorKind:
        return ERROR_KINDS[self.se]

    @property
    def needs_full_rank(self) -> bool:
        """Whether it works only where the information matrix of its `blocks` has full rank."""
        return False

    @property
    def has_own_terms(self) -> bool:
        """Whether an experiment must evaluate terms, a subset or clusters of its own for it."""
        return self.formula is not None or self.subset is not None or bool(self.cluster_by)

    @property
    def variance_model(self) -> VarianceModel:
        """What its model lets the variances depend on."""
        return PAPERS_VARIANCES

    def treats_missing(self, *, pools: bool, sizes: bool = False) -> Missing:
        """What becomes of a member with no outcome, in data with pools or with true sizes."""
        return "drop"

    def blocks(self, sample: Sample) -> Blocks:
        """The likelihood of the model that it estimates."""
        return all_blocks(sample) if self.uses_between else within_blocks(sample)

    def prepare(self, data: Dataset, formula: Formula, roles: Roles) -> Prepared:
        """Make the sample that it takes from a data set, or refuse one on which it cannot work."""
        require_columns(formula.outcome, data)
        roster = self.read_roster(data, formula, roles)
        refuse_mean_outcome(roster)
        return self.prepare_roster(roster)

    def read_roster(self, data: Dataset, formula: Formula, roles: Roles, **options: Any) -> Roster:
        """The members that it counts. `options` are those of `listing.read_roster`."""
        if self.cluster_by:
            roles = roles.model_copy(update={"cluster_by": data.split(self.cluster_by)})
        roster = read_roster(
            data,
            formula,
            roles if self.categories else roles.model_copy(update={"category": None}),
            missing=self.treats_missing(pools=bool(formula.pools), sizes=bool(roles.size)),
            # The other estimators take the members who have no row to be like those who have one.
            implied=self.uses_between and not self.capabilities.takes_instrument,
            spanning=self.capabilities.takes_spanning_groups,
            subset=self.subset,
            **options,
        )
        if self.subset is not None and not self.capabilities.takes_split_groups:
            self._require_whole_groups(roster)
        return roster

    def _require_whole_groups(self, roster: Roster) -> None:
        if split := int(roster.splits_groups.sum()):
            raise ConfigError(
                f"'{self.method}' models the outcomes of a whole group together, so it takes only a"
                f" subset of whole groups. This one splits {counted([split], 'group')}. For an"
                " effect on some members, interact the terms with their trait, or use a regression"
                f" such as {option('estimator', 'reduced_form')}."
            )

    def prepare_roster(self, roster: Roster) -> Prepared:
        """The same as `prepare`, from members that are already read."""
        prepared = standardise(
            roster,
            within_only=not self.uses_between,
            instrumented=self.capabilities.takes_instrument,
            whole_pools=self.capabilities.clusters_whole_pools,
            needs_within_variation=self.capabilities.needs_within_variation,
            uses_categories=self.capabilities.uses_categories,
        )
        self.require_sample(prepared)
        return prepared

    def require_sample(self, prepared: Prepared) -> None:
        """Refuse a sample on which it cannot work."""
        sample = prepared.sample
        if sample.instruments is None:  # Instruments are checked already, and need no categories.
            self.require(sample.cells, prepared.slopes, pools=sample.pools is not None)
        if self.needs_full_rank:
            with np.errstate(all="ignore"):
                at_zero = self._curvature_at_zero(sample)
                if np.isfinite(at_zero.params).all():  # Otherwise the fit says what is wrong.
                    require_identified(at_zero.blocks, at_zero.completed_gamma)

    def identifies(self, sample: Sample) -> Bools:
        """Which samples of a batch have the full rank that `require_sample` asks. Shape (B,)."""
        at_zero = self._curvature_at_zero(sample)
        return has_full_rank(at_zero.completed_gamma) | np.isnan(at_zero.params).any(axis=1)

    def _curvature_at_zero(self, sample: Sample) -> Curvature:
        """Any ordinary point shows the rank of the information matrix."""
        blocks = self.blocks(sample)
        return Curvature(sample, blocks, profile(replace(blocks, extension=None), 0.0).params)

    def require(self, cells: Cells, covariates: int, *, pools: bool = False) -> None:
        """Refuse cells, pools, or a number of covariates besides a constant, that cannot work."""
        if pools and not self.capabilities.takes_pools:
            raise ConfigError(
                f"'{self.method}' cannot absorb pools: it takes the groups to be independent, and"
                " those of a pool share its estimated effect. Use qmle or cmle."
            )
        self._require(cells, covariates, pools)
        for test in self.reported_tests:
            ALL_TESTS[test].require(cells, self.variance_model)

    def _require(self, cells: Cells, covariates: int, pools: bool) -> None:
        pass

    def estimate(
        self, sample: Sample, null_lambda: float | None = 0.0, level: float = 0.95
    ) -> Estimates:
        """Fit every sample of the batch, and run the tests that were asked for.

        Tests of λ are tests of `null_lambda`. With None, the tests are left to the caller.
        """
        with np.errstate(all="ignore"):  # A failed replication is NaN, and is counted as such.
            found = self._estimate(sample if self.categories else sample.merged())
            fault = contract_fault(found, sample)
            if fault:
                raise TypeError(f"The estimator '{self.method}' breaks its contract: {fault}.")
            found = replace(found, influence=found.influence or self._influence(sample, found))
            tested = found.fit or found.first_stage
            if null_lambda is None or tested is None:
                return found
            asked = {t: ALL_TESTS[t].run(tested, null_lambda, level) for t in self.reported_tests}
            return replace(found, tests=found.tests | asked)

    @abstractmethod
    def _estimate(self, sample: Sample) -> Estimates:
        """Fit every sample of the batch. One that fails gets NaN."""

    def _influence(self, sample: Sample, found: Estimates) -> Influence | None:
        """The influence of least squares on its terms, unless all errors come from the model."""
        lacks_upsilon = found.fit is not None and not found.fit.blocks.is_the_papers
        uses_scores = self.se == "cluster" or (self.se == "sandwich" and lacks_upsilon)
        applies = uses_scores | found.has(Flag.SE_FALLBACK)
        if not applies.any():
            return None
        first = np.zeros(1, dtype=np.int64)
        variables = Variables.of(sample.take(first) if sample.has_fixed_covariates else sample)
        if not self.uses_between:
            variables = replace(variables, means=np.zeros_like(variables.means), pools=None)
        slopes = found.parameters.columns(Role.COEFFICIENT)
        terms = [1 + sample.covariates.index(found.names[column]) for column in slopes]
        mix = np.eye(len(found.names)).take(slopes, axis=0)
        return Influence(variables, variables.columns(terms), mix, applies)

    def fitted_model(self, sample: Sample, estimates: Estimates) -> FittedModel:
        """The model that one fit stands for.

        It has the fit's λ, or 0 if there is none, and its β and variances. Those that the estimator
        leaves out take the values that the likelihood finds best at that λ.
        """
        lam = 0.0 if estimates.peer_effect is None else float(estimates.peer_effect[0])
        return best_model_at(sample, self.blocks(sample), lam, estimates)


def _lacking_declarations(kind: type[Estimator]) -> Iterator[str]:
    """Say what a class must still write. It may not inherit its title or its capabilities."""
    if not isinstance(vars(kind).get("title"), str):
        yield 'its name in tables: write title = "..."'
    if not isinstance(vars(kind).get("capabilities"), Capabilities):
        keys = ", ".join(field.name for field in fields(Capabilities))
        yield f"what it can do: write capabilities = Capabilities(...), with each of {keys}"
    se = options_of(kind)["se"]
    is_literal = get_origin(kind.model_fields["se"].annotation) is Literal
    if not (is_literal and se.default in se.keywords and set(se.keywords) <= set(ERROR_KINDS)):
        yield (
            'its kinds of standard error: write se: Literal["normal"] = "normal", with any of'
            f" {', '.join(ERROR_KINDS)}. Another kind needs an entry in ERROR_KINDS"
        )
