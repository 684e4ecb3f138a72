from peersim.simulation.config.design import lambda_variance  # noqa: F401  # MOVED
