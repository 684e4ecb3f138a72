from peersim.fitting.balance import BalanceResult  # noqa: F401  # MOVED
