from peersim.simulation.distributions import (
    Distribution,  # noqa: F401  # MOVED
    distribution_from,  # noqa: F401  # MOVED
)
