from peersim.estimators.declarations import Option, options_of  # noqa: F401  # MOVED
