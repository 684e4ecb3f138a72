from peersim.simulation.draws import Draws  # noqa: F401, I001  # MOVED
from peersim.simulation.draws import DrawsByEstimator  # noqa: F401  # MOVED
from peersim.simulation.draws import join  # noqa: F401  # MOVED
