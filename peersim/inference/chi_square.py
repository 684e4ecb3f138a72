from peersim.inference.fit import ChiSquare  # noqa: F401  # MOVED
