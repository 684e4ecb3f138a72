from peersim.model.likelihood.evaluation import derivatives  # noqa: F401  # MOVED
