from peersim.fitting.check import CheckResult, CheckSettings  # noqa: F401  # MOVED
