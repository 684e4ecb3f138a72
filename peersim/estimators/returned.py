from peersim.estimators.function import Returned  # noqa: F401  # MOVED
