from peersim.simulation.distributions import UserSizes  # noqa: F401  # MOVED
