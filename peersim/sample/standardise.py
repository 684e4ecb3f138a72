from peersim.sample.columns import triangle  # noqa: F401  # MOVED
