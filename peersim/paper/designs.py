"""The paper's designs."""

from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from peersim.errors import ConfigError
from peersim.paper.tables import PAPER_TABLES
from peersim.settings import as_typed, listed
from peersim.simulation.config import yaml_file
from peersim.simulation.config.design import Design
from peersim.simulation.store.manifest import config_changes
from peersim.simulation.store.record import DesignRecord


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
        for name in PAPER_TABLES[table]
    ]


@cache
def _resolved(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    document = yaml_file.read(config_folder() / f"{name}.yaml")
    design = Design.of(document.data | {"name": name})
    return design.resolved(), design.resolved(defaults=False)


def paper_designs(designs: Iterable[DesignRecord]) -> list[str]:
    """Name those that are the paper's design of that name, on any seed and at any extent."""
    return [design.name for design in designs if _is_the_papers(design)]


def _is_the_papers(record: DesignRecord) -> bool:
    if not any(record.name in names for names in PAPER_TABLES.values()):
        return False
    changes = config_changes(record.config, *_resolved(record.name))
    return all(key == "seed" or key.endswith(".tests") for key, _, _ in changes)
