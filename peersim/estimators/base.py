"""What every estimator takes and returns."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import IntFlag, auto
from typing import TYPE_CHECKING, ClassVar, Literal, Self

import numpy as np

from peersim.errors import ConfigError
from peersim.inference.chi_square import ChiSquare
from peersim.inference.covariance import Curvature
from peersim.inference.fit import Intervals, LikelihoodFit
from peersim.inference.registry import TESTS
from peersim.model.blocks import Blocks, all_blocks, within_blocks
from peersim.model.identification import require_identified
from peersim.model.numerics.compiled import Bools, Floats
from peersim.model.numerics.profile import profile
from peersim.model.sample import Cells, Missing, Sample
from peersim.settings import Settings

if TYPE_CHECKING:
    from peersim.data.formula import Formula
    from peersim.data.prepare import Prepared
    from peersim.data.readers import Dataset
    from peersim.data.roles import Roles


class Flag(IntFlag):
    """What a reader should know about one estimate. The values are part of the stored format."""

    ON_BOUND = auto()  # on a bound of the model
    AT_LIMIT = auto()  # at the limit of the likelihood's domain; its standard error is infinite
    SE_FALLBACK = auto()  # the standard error asked for was undefined, and another stands in
    NOT_CONVERGED = auto()


@dataclass(frozen=True, eq=False)
class Estimates:
    """One estimator's results on a batch. A parameter without an estimate is NaN."""

    names: tuple[str, ...]  # (P,)
    params: Floats  # (B, P)
    cov: Floats  # (B, P, P)
    flags: np.ndarray  # (B, P) of Flag
    failure: str  # why this estimator may have no estimate ...
    messages: dict[int, str] = field(default_factory=dict)  # ... or why one replication has none
    tests: dict[str, ChiSquare] = field(default_factory=dict)
    fit: LikelihoodFit | None = None  # of an estimator that maximises a likelihood
    first_stage_f: Floats | None = None  # (B,) of one that has instruments

    def why_failed(self, replication: int) -> str:
        return self.messages.get(replication, self.failure)

    def in_users_units(self, prepared: "Prepared") -> "Estimates":
        """Undo the standardisation, and put the coefficients in the formula's order."""
        order, params, cov = prepared.in_users_units(self.names, self.params, self.cov)
        names = tuple(self.names[i] for i in order)
        return replace(
            self, names=names, params=params, cov=cov, flags=self.flags[:, order], fit=None
        )

    @property
    def std_errors(self) -> Floats:
        """(B, P), NaN where the variance is negative or undefined."""
        variance = np.diagonal(self.cov, axis1=1, axis2=2)
        errors = np.sqrt(np.where(variance > 0, variance, np.nan))
        return np.where(self.flags & Flag.AT_LIMIT, np.inf, errors)


def flags_where(shape: tuple[int, ...], **conditions: Bools) -> np.ndarray:
    """Build (B, P) flags from (B,) or (B, P) conditions, named after the flags."""
    flags = np.zeros(shape, dtype=np.uint8)
    for name, holds in conditions.items():
        flags[holds] |= np.uint8(Flag[name.upper()])
    return flags


class Estimator(Settings):
    """An estimator and its options, which are the same in experiments and in `fit`.

    A subclass writes `_estimate`, and overrides what it needs of the declarations. Callers read
    those, and never ask which estimator they have.
    """

    method: str
    label: str | None = None
    formula: str | None = None  # in an experiment, to fit another model than the true one
    categories: bool = True
    se: str

    title: ClassVar[str]
    peer_mean: ClassVar[Literal["leave_out", "full"]] = "leave_out"  # of the model that it assumes
    has_coefficients: ClassVar[bool] = True  # whether its parameters end with β
    is_consistent: ClassVar[bool] = True  # If not, it is run even where λ is not identified.
    takes_frame: ClassVar[Literal[False]] = False  # It takes a `Sample`, unlike a user's function.
    gives_covariance: ClassVar[bool] = True
    takes_pools: ClassVar[bool] = False
    clusters_whole_pools: ClassVar[bool] = False  # whether a cluster may not cut across pools
    takes_true_sizes: ClassVar[bool] = False
    takes_instrument: ClassVar[bool] = False
    offers: ClassVar[tuple[str, ...]] = ()  # which of `TESTS` can be run on its `fit`
    remedy: ClassVar[str] = "The QMLE uses more of the variation in the data, and may succeed."

    @property
    def name(self) -> str:
        return self.label or self.method

    @property
    def uses_between(self) -> bool:
        """Whether the estimator uses the variation between groups."""
        return True

    @property
    def has_group_effect(self) -> bool:
        """Whether its model lets the members of a group share a shock."""
        return True

    @property
    def needs_full_rank(self) -> bool:
        """Whether it works only where the information matrix of its `blocks` has full rank."""
        return False

    @property
    def reported_tests(self) -> tuple[str, ...]:
        """Which of those that it `offers` were asked for."""
        return ()

    def with_tests(self, tests: tuple[str, ...]) -> Self:
        """The same estimator, asked for these of the tests that it `offers`."""
        return self.model_copy(update={"tests": tests}) if tests else self

    def treats_missing(self, *, pools: bool, sizes: bool = False) -> Missing:
        """What becomes of a member with no outcome, in data with pools or with true sizes."""
        return "drop"

    def blocks(self, sample: Sample) -> Blocks:
        """The likelihood of the model that it estimates."""
        return all_blocks(sample) if self.uses_between else within_blocks(sample)

    def prepare(self, data: "Dataset", formula: "Formula", roles: "Roles") -> "Prepared":
        """Make the sample that it takes from a data set, or refuse one on which it cannot work."""
        from peersim.data.prepare import prepare

        prepared = prepare(
            data,
            formula,
            roles if self.categories else roles.model_copy(update={"category": None}),
            missing=self.treats_missing(pools=bool(formula.pools), sizes=bool(roles.size)),
            within_only=not self.uses_between,
            instrumented=self.takes_instrument,
            whole_pools=self.clusters_whole_pools,
        )
        sample = prepared.sample
        if sample.instruments is None:  # Instruments are checked already, and need no categories.
            self.require(sample.cells, prepared.slopes, pools=sample.pools is not None)
        if self.needs_full_rank:
            with np.errstate(all="ignore"):
                blocks = self.blocks(sample)
                params = profile(replace(blocks, field=None), 0.0).params  # any ordinary point
                if np.isfinite(params).all():  # Otherwise the fit itself says what is wrong.
                    require_identified(sample.cells, Curvature(sample, blocks, params).gamma)
        return prepared

    def require(self, cells: Cells, covariates: int, *, pools: bool = False) -> None:
        """Refuse cells, pools, or a number of covariates besides a constant, that cannot work."""
        if pools and not self.takes_pools:
            raise ConfigError(
                f"'{self.method}' cannot absorb pools: its moment conditions take the groups to be"
                " independent, and those of a pool share its estimated effect. Use qmle or cmle."
            )
        self._require(cells, covariates, pools)
        for test in self.reported_tests:
            TESTS[test].require(cells)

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
            if null_lambda is None or found.fit is None:
                return found
            asked = {t: TESTS[t].run(found.fit, null_lambda, level) for t in self.reported_tests}
            return replace(found, tests=found.tests | asked)

    @abstractmethod
    def _estimate(self, sample: Sample) -> Estimates: ...

    def lambda_inference(
        self, estimates: Estimates, level: float
    ) -> tuple[Intervals, float] | None:
        """One fit's interval for λ and p-value of λ = 0, if it has better ones than λ's Wald's."""
        return None

    def notes(self, sample: Sample, estimates: Estimates) -> Iterator[str]:
        """What the reader of one fit should know about the method, and what λ rests on."""
        yield from ()
