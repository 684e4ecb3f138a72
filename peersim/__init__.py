"""Peer effects with random group effects: estimators, inference and Monte Carlo experiments.

The names here, and the commands, are the whole public interface. Every module below is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from peersim.errors import (
    ConfigError,
    DataError,
    EstimationError,
    IdentificationError,
    PeersimError,
    PeersimWarning,
    RunError,
)

if TYPE_CHECKING:
    from peersim.example import example_data
    from peersim.fitting.balance import balance
    from peersim.fitting.entry import fit
    from peersim.fitting.result import FitResult
    from peersim.fitting.side_by_side import side_by_side
    from peersim.studies.experiment import Experiment
    from peersim.studies.planning import power
    from peersim.studies.replay import simulate
    from peersim.studies.running import load, replicate, run
    from peersim.studies.study import Study

__all__ = [
    "ConfigError",
    "DataError",
    "EstimationError",
    "Experiment",
    "FitResult",
    "IdentificationError",
    "PeersimError",
    "PeersimWarning",
    "RunError",
    "Study",
    "balance",
    "example_data",
    "fit",
    "load",
    "power",
    "replicate",
    "run",
    "side_by_side",
    "simulate",
]

# Each is imported on first use, so that `peersim --help` and a worker's start stay quick.
_HOMES = {
    "Experiment": "studies.experiment",
    "FitResult": "fitting.result",
    "Study": "studies.study",
    "balance": "fitting.balance",
    "example_data": "example",
    "fit": "fitting.entry",
    "load": "studies.running",
    "power": "studies.planning",
    "replicate": "studies.running",
    "run": "studies.running",
    "side_by_side": "fitting.side_by_side",
    "simulate": "studies.replay",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("peersim")
    if name not in _HOMES:
        raise AttributeError(f"module 'peersim' has no attribute '{name}'")
    return getattr(import_module(f"peersim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
