from peersim.inference.regression import WEAK_F, FirstStage  # noqa: F401  # MOVED
