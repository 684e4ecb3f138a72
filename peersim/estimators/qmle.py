from peersim.estimators.maximum_likelihood import Qmle  # noqa: F401  # MOVED
