"""The designs of Kuersteiner, Prucha and Zeng (arXiv 2105.04330), and their seven tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from peersim.errors import ConfigError
from peersim.output import Symbol, Text
from peersim.parameters import ERROR_VARIANCE, GROUP_VARIANCE, PEER_EFFECT
from peersim.settings import as_typed, listed
from peersim.simulation.config.design import Design
from peersim.simulation.config.document import from_file
from peersim.simulation.store.differences import config_changes
from peersim.simulation.store.records import DesignRecord

_LAMBDA = PEER_EFFECT.name
ROWS = ("median", "robust_sd", "sd", "median_se", "rejection")
# The paper follows Lee (2007), who gives no standard error for the CMLE's variance.
BLANK_CELLS = {("cmle", ERROR_VARIANCE): ("median_se", "rejection")}

_SAME = Symbol("x₂ = x₁", "$x_2 = x_1$")
_DISTINCT = Symbol("x₂ independent of x₁", "$x_2$ independent of $x_1$")
MODEL_NOTE = (
    "The model is ",
    Symbol(
        "y = β₁ + λ peer(y) + β₂ x₁ + β₃ peer(x₂) + β₄ x₃ + α + ε",
        r"$y_{ir} = \beta_1 + \lambda \bar y_{(-i)r} + \beta_2 x_{1,ir}"
        r" + \beta_3 \bar x_{2,(-i)r} + \beta_4 x_{3,r} + \alpha_r + \varepsilon_{ir}$",
    ),
    ", where ",
    Symbol("peer(·)", "a bar"),
    " denotes the mean over the other members of the group. The covariates are standard normal, "
    "and every β is 1. Group sizes are uniform over their range. The QMLE is not confined to "
    "|λ| < 1 or to a positive variance of α. The Wald test is of the true value.",
)
_NORMAL = "The group effect α and the error ε are normal, with variances 0.25 and 1."
_WITHIN = (
    "Lee's CMLE uses only the variation within groups, so it estimates neither β₁, β₄ nor the "
    "variance of α. As in the paper, no standard error is shown for its variance of ε."
)
_NON_NORMAL = (
    "Both α and ε follow the distribution named: skew normal with shape 2.065, or Student t with 6 "
    "degrees of freedom. The skew-normal columns have variances of 0.25 for α and 1 for ε. The "
    "paper states the same variances for the Student-t columns, but its figures are matched only "
    "when both are multiplied by 0.75, so these columns use 0.1875 and 0.75. Dividing a t(6) draw "
    "by √2 instead of √1.5 would have that effect; this cause is our inference. The design "
    "student_t_as_described has the stated variances."
)
_HETEROSCEDASTIC = (
    "The estimator is the QMLE. The group effect α is normal with variance 0.25. The groups are "
    "split equally among categories, in which ε is normal with the variances in the heading. Each "
    "category's variance is estimated separately, even where they are equal."
)


@dataclass(frozen=True)
class PaperTable:
    """What one of the paper's tables shows. Its rows are `ROWS`."""

    title: Text
    designs: Mapping[str, tuple[str, ...]]  # the headings above each design's columns
    parameters: Mapping[str, tuple[str, ...]]  # by estimator
    remarks: tuple[str, ...]


def _every_parameter(design: str, sizes: str, covariates: Symbol) -> PaperTable:
    return PaperTable(
        (f"Groups of {sizes}, normal errors with one variance, ", covariates),
        {design: ()},
        {
            "qmle": (_LAMBDA, GROUP_VARIANCE, ERROR_VARIANCE, "beta1", "beta2", "beta3", "beta4"),
            "cmle": (_LAMBDA, ERROR_VARIANCE, "beta2", "beta3"),
        },
        (_NORMAL, _WITHIN),
    )


PAPER_TABLES = {
    1: _every_parameter("small_distinct", "2 to 6", _DISTINCT),
    2: _every_parameter("small_same", "2 to 6", _SAME),
    3: _every_parameter("large_distinct", "13 to 25", _DISTINCT),
    4: _every_parameter("large_same", "13 to 25", _SAME),
    5: PaperTable(
        ("Other ranges of group size, normal errors with one variance, ", _SAME),
        {
            f"sizes_{low}_{high}": (f"Sizes {low} to {high}",)
            for low, high in [(3, 5), (4, 8), (8, 30), (10, 22)]
        },
        {"qmle": (_LAMBDA,), "cmle": (_LAMBDA,)},
        (_NORMAL,),
    ),
    6: PaperTable(
        ("Groups of 2 to 6, non-normal errors with one variance, ", _SAME),
        {"skew_normal": ("Skew normal",), "student_t": ("Student t",)},
        {"qmle": (_LAMBDA, "beta3"), "cmle": (_LAMBDA, "beta3")},
        (_NON_NORMAL,),
    ),
    7: PaperTable(
        ("Normal errors whose variance differs by category, ", _SAME),
        {
            "hetero_2": ("Sizes 2 to 6", "{0.5, 1.5}"),
            "hetero_2_equal": ("Sizes 2 to 6", "{1, 1}"),
            "fixed_4_hetero_2": ("Size 4", "{0.5, 1.5}"),
            "fixed_4_hetero_4": ("Size 4", "{0.4, 0.8, 1.2, 1.6}"),
        },
        {"qmle": (_LAMBDA, "beta3")},
        (_HETEROSCEDASTIC,),
    ),
}


def config_folder() -> Path:
    """The configs inside an installed wheel, or else those of the checkout."""
    packaged = Path(__file__).with_name("configs")
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "configs" / "paper"


def configs(tables: int | Sequence[int] | None = None) -> list[Path]:
    """The files of the designs behind these tables, or behind all seven."""
    wanted = list(PAPER_TABLES) if tables is None else listed(tables)
    if not wanted or any(table not in PAPER_TABLES for table in wanted):
        raise ConfigError(
            f"'tables' cannot be {as_typed(wanted)}: the paper's tables are numbered 1 to 7."
        )
    return [
        config_folder() / f"{name}.yaml"
        for table in sorted(set(wanted))
        for name in PAPER_TABLES[table].designs
    ]


@cache
def _resolved(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    document = from_file(config_folder() / f"{name}.yaml")
    design = Design.of(document.data | {"name": name})
    return design.resolved(), design.resolved(defaults=False)


def paper_designs(designs: Iterable[DesignRecord]) -> list[str]:
    """Name those that are the paper's design of that name, on any seed and at any extent."""
    return [design.name for design in designs if _is_the_papers(design)]


def _is_the_papers(record: DesignRecord) -> bool:
    if not any(record.name in table.designs for table in PAPER_TABLES.values()):
        return False
    changes = config_changes(record.config, *_resolved(record.name))
    return all(key == "seed" or key.endswith(".tests") for key, _, _ in changes)
