from peersim.fitting.balance import balance  # noqa: F401  # MOVED
