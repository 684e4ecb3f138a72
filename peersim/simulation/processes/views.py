from peersim.simulation.processes.base import Viewer  # noqa: F401  # MOVED
from peersim.simulation.processes.coding import View  # noqa: F401  # MOVED
