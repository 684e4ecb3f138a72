from peersim.fitting.hypotheses import AnyTest  # noqa: F401  # MOVED
