"""The paper's two closed forms for λ, each from a pair of cells."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from peersim.errors import ConfigError, IdentificationError
from peersim.estimators.base import Estimator
from peersim.estimators.declarations import Bounds, Capabilities
from peersim.estimators.estimates import Estimates
from peersim.model.equations import BETWEEN_SLOPE, within_slope
from peersim.model.identification import describe_sizes
from peersim.model.information import outer_product
from peersim.model.numerics.compiled import Floats, Ints
from peersim.model.sample import Cells, Sample
from peersim.notes import Note
from peersim.parameters import PEER_EFFECT, Parameters
from peersim.settings import listed

Form = Literal["within", "between"]
_NEEDS = {"within": "two sizes within one category", "between": "two categories at one size"}


def cell_name(cells: Cells, cell: int) -> str:
    """How the option `cells` spells a cell: '4', or '4:urban' where there are categories."""
    category = f":{cells.levels[cells.category[cell]]}" if len(cells.levels) > 1 else ""
    return f"{cells.size[cell]}{category}"


def form_of(cells: Cells, first: int, second: int) -> Form | None:
    same_size = cells.size[first] == cells.size[second]
    if same_size == (cells.category[first] == cells.category[second]):
        return None
    return "between" if same_size else "within"


def _cell_names(given: Any) -> Any:
    """A list, or one text with commas."""
    return [name.strip() for name in given.split(",")] if isinstance(given, str) else listed(given)


_TwoCells = Annotated[
    tuple[str, ...], BeforeValidator(_cell_names), Field(min_length=2, max_length=2)
]


class Wald(Estimator):
    """The paper's closed forms, which compare the variances of two cells: `"wald"`.

    Returns
    -------
    FitResult
        From `fit`: `lambda` alone.

    Examples
    --------
    >>> result = peersim.fit("score ~ 1", pupils, group="team", estimator="wald", bounds="free")
    >>> list(result.params.index)
    ['lambda']
    """

    method: str = "wald"
    form: Annotated[
        Form | None,
        Field(
            description="Whether to compare two sizes in one category, or two categories at one"
            " size. By default, the first if any cells fit it."
        ),
    ] = None
    cells: Annotated[
        _TwoCells | None,
        Field(
            description="The two cells to compare, such as 3,6 or 4:urban,4:rural. By default, the"
            " most populous pair that fits the form."
        ),
    ] = None
    bounds: Bounds = "model"
    se: Literal["cluster"] = "cluster"

    title = "Wald estimator"
    capabilities = Capabilities(
        peer_mean="leave_out",
        has_coefficients=False,
        uses_categories=True,
        needs_identified_lambda=True,
        needs_within_variation=True,
        clusters_whole_pools=False,
        takes_pools=False,
        takes_spanning_groups=False,
        takes_split_groups=False,
        takes_true_sizes=False,
        takes_instrument=False,
        gives_covariance=True,
        has_permutation_test=False,
        has_sensitivity=False,
        offers=(),
        tested_through={},
    )

    def _require(self, cells: Cells, covariates: int, pools: bool) -> None:
        if covariates:
            raise ConfigError(
                "The Wald estimator takes no covariates: use the formula 'y ~ 1', or 'covariates:"
                " none' in an experiment. For covariates or more than two cells, use gmm."
            )
        if not self._pairs(cells).size:
            need = _NEEDS[self.form] if self.form else ", or ".join(_NEEDS.values())
            among = f"cells {' and '.join(self.cells)}" if self.cells else describe_sizes(cells)
            raise IdentificationError(
                f"The Wald estimator cannot identify λ from {among}: it needs {need}."
            )

    def _pairs(self, cells: Cells) -> Ints:
        """The pairs of cells (pairs, 2) that fit the form. Of equal cells only the first counts."""
        candidates = np.unique(cells.first_alike).tolist()
        if self.cells:
            names = {cell_name(cells, cell): cell for cell in candidates}
            missing = set(self.cells) - set(names)
            if missing:
                raise ConfigError(
                    f"There is no cell '{min(missing)}'. The cells are: {', '.join(names)}."
                )
            candidates = [names[name] for name in self.cells]
        for form in [self.form] if self.form else _NEEDS:
            pairs = [pair for pair in combinations(candidates, 2) if form_of(cells, *pair) == form]
            if pairs:
                return np.array(pairs)
        return np.empty((0, 2), dtype=np.int64)

    def chosen_pair(self, sample: Sample) -> Ints:
        """The cells that each replication compares. Shape (B, 2)."""
        cells = sample.cells
        pairs = self._pairs(cells)
        if not pairs.size:
            pairs = np.zeros((1, 2), dtype=np.int64)  # A cell against itself has no root.
        alike = cells.first_alike[:, None] == np.arange(len(cells))
        counts = ((sample.counts * (cells.seen > 0)) @ alike)[:, pairs]
        # The most populous pair is the one whose smaller cell is largest, and then its larger one.
        return pairs[(counts.min(axis=2) * (sample.groups + 1) + counts.max(axis=2)).argmax(axis=1)]

    def rests_on(self, sample: Sample, left_out: Sequence[str]) -> Iterator[Note]:
        cells = sample.cells
        pair = self.chosen_pair(sample)[0]
        counts = [sample.counts[0, cells.first_alike == cell].sum() for cell in pair]
        compared = [
            Note.of("cell", name=cell_name(cells, cell), groups=count)
            for cell, count in zip(pair, counts, strict=True)
        ]
        is_within = form_of(cells, *pair) == "within"
        has_categories = len(cells.levels) > 1
        yield Note.of(
            "compared_cells", cells=compared, is_within=is_within, has_categories=has_categories
        )

    def _estimate(self, sample: Sample) -> Estimates:
        cells = sample.cells
        pair = self.chosen_pair(sample)
        cell = cells.first_alike[sample.group_cell]
        m = cells.seen[sample.group_cell]
        members = [(cell == pair[:, i : i + 1]) & (m > 0) for i in range(2)]

        within = sample.group_squares(sample.deviations[0]) / (m - 1)
        slopes = within_slope(cells.size)[pair]
        if form_of(cells, *pair[0]) == "between":  # (a/b)² = top / bottom
            mean = sample.means[0].reshape(m.shape)
            between = m * (mean - np.average(mean, axis=1, weights=m, keepdims=True)) ** 2
            top = _average(between, members[0]) - _average(between, members[1])
            bottom = _average(within, members[0]) - _average(within, members[1])
            slopes[:, 1] = BETWEEN_SLOPE
        else:  # (a₀/a₁)² = top / bottom
            top = _average(within, members[1])
            bottom = _average(within, members[0])

        # Solve (1 + λw₀) / (1 + λw₁) = ratio, and carry the groups' influences through.
        ratio = np.sqrt(top[:, 0] / bottom[:, 0])
        denominator = slopes[:, 0] - ratio * slopes[:, 1]
        lam = (ratio - 1) / denominator
        solved = np.isfinite(lam) & (1 + lam[:, None] * slopes > 0).all(axis=1)
        populous = np.minimum(members[0].sum(axis=1), members[1].sum(axis=1)) > 1
        solved &= populous
        if self.bounds == "model":
            solved &= np.abs(lam) < 1
        lam = np.where(solved, lam, np.nan)[:, None]
        derivative = (1 + lam * slopes[:, 1:]) * (ratio / denominator / 2)[:, None]
        influence = derivative * (top[:, 1:] / top[:, :1] - bottom[:, 1:] / bottom[:, :1])
        return Estimates(
            Parameters([PEER_EFFECT]),
            lam,
            outer_product(sample, influence[..., None]),
            failure="no two cells fit the form",
            messages={
                b: self._why_unsolved(cells, pair[b], populous[b])
                for b in np.flatnonzero(~solved & (pair[:, 0] != pair[:, 1])).tolist()
            },
        )

    def _why_unsolved(self, cells: Cells, pair: Ints, populous: bool) -> str:
        where = "in (−1, 1)" if self.bounds == "model" else "at which the model is defined"
        fault = f"has no root {where}" if populous else "needs two groups or more in each"
        return (
            f"the {form_of(cells, *pair)} form on the cells {cell_name(cells, pair[0])} and"
            f" {cell_name(cells, pair[1])} {fault} (the options 'form' and 'cells' choose others)"
        )


def _average(values: Floats, members: np.ndarray) -> Floats:
    """The mean of `values` over `members`, then each group's influence on it. Shape (B, 1 + R)."""
    weights = members / members.sum(axis=1, keepdims=True)
    mean = (values * weights).sum(axis=1, keepdims=True)
    return np.hstack([mean, weights * (values - mean)])
