from peersim.simulation.processes.population import Shape  # noqa: F401, I001  # MOVED
from peersim.simulation.processes.population import TrueModel  # noqa: F401  # MOVED
from peersim.simulation.processes.population import peer_effects  # noqa: F401  # MOVED
