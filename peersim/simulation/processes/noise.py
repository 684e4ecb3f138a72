from peersim.simulation.processes.population import Noise  # noqa: F401, I001  # MOVED
from peersim.simulation.processes.population import Variances  # noqa: F401  # MOVED
from peersim.simulation.processes.population import true_components  # noqa: F401  # MOVED
