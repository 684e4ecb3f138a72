from peersim.model.blocks import LAMBDA  # noqa: F401  # MOVED
